"""Molden files in the standard dialect, laid out so that PySCF and IOData read them too."""

import itertools
from typing import BinaryIO

import numpy as np
from pyscf.data.elements import ELEMENTS

from gpuloc.extras import VERSION
from gpuloc.io.contents import LETTERS, Contents
from gpuloc.io.digits import scientific


def _header(contents: Contents) -> list[str]:
    count = sum(len(each.occ) for each in contents.sets)
    lines = [
        "[Molden Format]",
        f"made by gpuloc {VERSION} "
        f"charge {contents.charge} spin {contents.spin} orbitals {count}"
        f"{' partial' * contents.partial}{' localized' * contents.localized}",
    ]
    if contents.title:
        lines += ["[Title]", " " + contents.title.replace("[", "(").replace("]", ")")]
    lines.append("[Atoms] AU")
    # IOData knows no name for a centre without an element, so that becomes a ghost hydrogen.
    elements = np.maximum(contents.elements, 1)
    atoms = zip(elements, contents.charges, contents.coords, strict=True)
    for index, (element, charge, (x, y, z)) in enumerate(atoms, 1):
        lines.append(f"{ELEMENTS[element]:2} {index:5} {charge:3} {x:21.14f} {y:21.14f} {z:21.14f}")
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
