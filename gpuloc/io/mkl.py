"""Molekel's mkl files, as ORCA's orca_2mkl writes them."""

from collections.abc import Iterator

import numpy as np

from gpuloc.io.contents import BOHR_PER_ANGSTROM, LETTERS, Contents, Orbitals, Shell, element_of
from gpuloc.io.parsing import Passage, Records, quoted, split_at
from gpuloc.io.text import PathLike, read_text


def _sections(text: str) -> Records:
    sections, opened = Records(), None
    for heading, body in split_at(r"(\$\w+)", text):
        name = heading[1].lower()
        if name in sections:
            raise body.error(f"a second {heading[1]} section; give one molecule a file")
        opened = None if name in ("$end", "$mkl") else (heading[1], body)
        if opened:
            sections[name] = body
    if opened:
        raise opened[1].error(f"{opened[0]} has no $END; is the file cut off?")
    return sections


def _shells(section: Passage) -> tuple[Shell, ...]:
    atom = 0
    found: list[tuple[Passage, int, str, int, list[np.ndarray]]] = []
    for line in section.lines():
        words = line.text.lower().split()
        if words == ["$$"]:
            atom += 1
        elif len(words) > 1 and words[1] in (*LETTERS, "sp"):
            found.append((line, atom, words[1], line.holding(words[0]).integer(), []))
        elif found:
            found[-1][-1].append(line.numbers(1 + len(found[-1][2]), "the primitive"))
        else:
            raise line.error(f"expected a shell, found {quoted(line.text)}")
    shells = []
    for line, atom, kind, size, rows in found:
        if not rows:
            raise line.error("the shell has no primitives")
        exponents, *columns = np.array(rows).T
        for l, column in zip(map(LETTERS.index, kind), columns, strict=True):
            shells.append(Shell(atom, l, l > 1 and size == 2 * l + 1, exponents, column))
    return tuple(shells)


def _orbitals(sections: Records, spin: str, functions: int) -> Orbitals:
    """Read blocks of orbitals: a line of symmetries, one of energies, and one per function."""
    section = sections.need(f"$COEFF_{spin}")
    lines = list(section.lines())
    blocks = []
    for start in range(0, len(lines), functions + 2):
        labels, *rows = lines[start : start + functions + 2]
        if len(rows) <= functions:
            raise labels.error(f"these orbitals have too few lines for {functions} functions")
        width = len(rows[0].numbers())
        block = rows[0].holding("\n".join(row.text for row in rows))
        blocks.append(block.numbers(width * len(rows), "the block").reshape(-1, width))
    if not blocks:
        raise section.error(f"$COEFF_{spin} is empty")
    table = np.hstack(blocks)
    occ = sections.need(f"$OCC_{spin}").numbers(table.shape[1], f"$OCC_{spin}")
    return Orbitals(table[1:], occ, table[0])


def read(path: PathLike) -> Iterator[Contents]:
    sections = _sections(read_text(path))
    state = sections.need("$CHAR_MULT")
    charge, multiplicity = state.integers(2, "$CHAR_MULT").tolist()
    elements, coords = [], []
    for line in sections.need("$COORD").lines():
        label, *rest = line.text.split(maxsplit=1)
        if not element_of(label) and label != "0":
            raise line.error(f"{quoted(label)} is no element")
        elements.append(element_of(label))
        coords.append(line.holding("".join(rest)).numbers(3, "the atom, after its element,"))
    shells = _shells(sections.need("$BASIS"))
    functions = sum(shell.size for shell in shells)
    spins = ("ALPHA", "BETA") if "$coeff_beta" in sections else ("ALPHA",)
    sets = tuple(_orbitals(sections, spin, functions) for spin in spins)
    occ = sets[0].occ
    if len(sets) == 1 and occ.max() < 1.15 and round(occ.sum()) > multiplicity - 1:
        sections.need("$COEFF_BETA")
    numbers = np.array(elements, int)
    coords_in_bohr = np.array(coords) * BOHR_PER_ANGSTROM
    yield Contents(
        numbers, numbers, coords_in_bohr, shells, sets, charge=charge, spin=multiplicity - 1
    )
