"""Molden files in the standard dialect, laid out so that each common viewer reads them rightly.

IboView needs a bracket in the line after the first, and takes any [Title] section for a sign of
Turbomole's dialect. Multiwfn takes "orca" or "cfour" anywhere in the header for a sign of theirs.
So the title stands in gpuloc's own line, with such words in percent-encoding.
"""

import itertools
import re
from typing import BinaryIO

import numpy as np
from pyscf.data.elements import ELEMENTS

from gpuloc.extras import VERSION
from gpuloc.io.contents import LETTERS, Contents
from gpuloc.io.digits import scientific

FORMAT = 2
# What readers take for a section, a field, or the name of a program with its own dialect.
_TELLING = re.compile(
    r"[][%=]|o(?=rca)|c(?=four|p2k|rystal)|t(?=urbomole|m2molden|erachem)|m(?=ol(pro|cas|den2)|rcc)"
    r"|x(?=tb)|n(?=wchem)|p(?=si4)|d(?=alton)|b(?=df)",
    re.IGNORECASE,
)


def _stamp(contents: Contents) -> str:
    count = sum(len(each.occ) for each in contents.sets)
    title = _TELLING.sub(lambda found: f"%{ord(found[0]):02X}", contents.title)
    return (
        f"made by gpuloc {VERSION} format [{FORMAT}] "
        f"charge {contents.charge} spin {contents.spin} orbitals {count}"
        f"{' partial' * contents.partial}{' localized' * contents.localized}"
        + f" title [{title}]"
        * bool(title)
    )


def _valence_section(elements: np.ndarray, charges: np.ndarray) -> list[str]:
    """Multiwfn's [Nval], for each element whose real atoms all have the same ECP."""
    entries = []
    for element in np.unique(elements):
        own = np.unique(charges[(elements == element) & (charges > 0)])
        if len(own) == 1 and own[0] < element:
            entries.append(f"{ELEMENTS[element]} {own[0]}")
    return ["[Nval]", *entries] if entries else []


def _header(contents: Contents) -> list[str]:
    # IOData knows no name for a centre without an element, so that becomes a ghost hydrogen.
    elements = np.maximum(contents.elements, 1)
    lines = ["[Molden Format]", _stamp(contents), "[Atoms] AU"]
    atoms = zip(elements, contents.charges, contents.coords, strict=True)
    for index, (element, charge, (x, y, z)) in enumerate(atoms, 1):
        number = element if charge else 0
        lines.append(f"{ELEMENTS[element]:2} {index:5} {number:3} {x:21.14f} {y:21.14f} {z:21.14f}")
    lines += _valence_section(elements, contents.charges)
    lines.append("[GTO]")
    for atom, shells in itertools.groupby(contents.shells, lambda shell: shell.atom):
        lines.append(f"{atom + 1:4} 0")
        for shell in shells:
            lines.append(f" {LETTERS[shell.l]} {len(shell.exponents):3} 1.00")
            pairs = zip(shell.exponents, shell.coefficients, strict=True)
            lines += [f" {a:22.14E} {c:22.14E}" for a, c in pairs]
        lines.append("")
    if contents.shells[0].pure:
        lines += ["[5D]", "[7F]", "[9G]"]
    if (cores := elements - contents.charges).any():
        lines += ["[Core]", *(f"{atom + 1} : {cores[atom]}" for atom in np.flatnonzero(cores))]
    return [*lines, "[MO]", ""]


def write(file: BinaryIO, contents: Contents, labels: list[list[str]] | None) -> None:
    file.write("\n".join(_header(contents)).encode())
    functions = len(contents.sets[0].coeff)
    width = max(5, len(str(functions)))
    template = "".join(f"{row:{width}}{'':20}\n" for row in range(1, functions + 1))
    block = np.frombuffer(template.encode(), np.uint8).reshape(functions, -1).copy()
    for spin, each in enumerate(contents.sets):
        for index, column in enumerate(each.coeff.T):
            label = labels[spin][index].replace(" ", "_") if labels else ""
            file.write(
                f" Sym= {label or 'A'}\n Ene= {each.energy[index]:.10f}\n"
                f" Spin= {('Alpha', 'Beta')[spin]}\n Occup= {each.occ[index]:.10f}\n".encode()
            )
            block[:, width:-1] = scientific(column, 12)
            file.write(block.data)
