"""Multiwfn's mwfn files."""

import re
from collections.abc import Iterator

import numpy as np

from gpuloc.errors import InputError
from gpuloc.io.contents import BOHR_PER_ANGSTROM, Contents, Orbitals, split_shells
from gpuloc.io.parsing import Passage, Records, key_of, split_at
from gpuloc.io.text import PathLike, read_text

_OF_AN_ORBITAL = ("type", "energy", "occ", "sym", "$coeff")
_UNRESTRICTED = (1, 4)


def _records(text: str) -> tuple[Records, list[tuple[Passage, Records]]]:
    """The file's own records, and each orbital's index and records."""
    general, name = Records(), ""
    orbitals: list[tuple[Passage, Records]] = []
    for heading, body in split_at(r"(\w+)[ \t]*=|(\$[^\n]*)|#[^\n]*", text):
        name = key_of(heading[1] or heading[2] or "")
        if name == "index":
            orbitals.append((body, Records()))
        elif name:
            (orbitals[-1][1] if orbitals and name in _OF_AN_ORBITAL else general)[name] = body
    if shape := re.search(r"dim ?= ?(\d{1,9}) (\d{1,9}) lower ?= ?([01])", name):
        # The matrices at the end are not used, but they show whether the file is whole.
        rows, columns, lower = map(int, shape.groups())
        body.numbers(rows * (rows + 1) // 2 if lower else rows * columns, "the last matrix")
    return general, orbitals


def _orbital_sets(
    records: Records, orbitals: list[tuple[Passage, Records]], functions: int
) -> tuple[Orbitals, ...]:
    spins = 2 if records.need("Wfntype").integer() in _UNRESTRICTED else 1
    each = records.need("Nindbasis").integer()
    if len(orbitals) != spins * each or not orbitals:
        raise InputError(
            f"at the end of the file: found {len(orbitals)} orbitals, not {spins * each}; "
            "is the file cut off?"
        )
    for index, fields in orbitals:
        if not {"$coeff", "occ", "energy"} <= fields.keys():
            raise index.error("the orbital lacks Energy, Occ or $Coeff; is the file cut off?")
    every = Orbitals(
        np.array([fields["$coeff"].numbers(functions, "$Coeff") for _, fields in orbitals]).T,
        np.array([fields["occ"].number("Occ") for _, fields in orbitals]),
        np.array([fields["energy"].number("Energy") for _, fields in orbitals]),
    )
    return tuple(every.take(slice(spin * each, (spin + 1) * each)) for spin in range(spins))


def read(path: PathLike) -> Iterator[Contents]:
    records, orbitals = _records(read_text(path))
    if "ndim" in records and records["ndim"].integer():
        raise records["ndim"].error("a periodic cell; only molecules can be localized")
    centres = records.need("$Centers")
    # Index, name, atomic number, nuclear charge, x, y, z.
    rows = [
        line.holding(" ".join(line.text.split()[2:])).numbers(5, "the atom, after its name,")
        for line in centres.lines()
    ]
    if not rows or len(rows) != records.need("Ncenter").integer():
        raise centres.error(f"{len(rows)} atoms, which is not Ncenter; is the file cut off?")
    atoms = np.array(rows)
    shells = split_shells(
        records.need("$Shell types").integers(),
        records.need("$Shell centers").integers(),
        records.need("$Shell contraction degrees").integers(),
        records.need("$Primitive exponents").numbers(),
        records.need("$Contraction coefficients").numbers(),
    )
    alpha, beta = (records.need(name).number() for name in ("Naelec", "Nbelec"))
    yield Contents(
        atoms[:, 0].clip(0, 1000).astype(int),
        atoms[:, 1],
        atoms[:, 2:] * BOHR_PER_ANGSTROM,
        shells,
        _orbital_sets(records, orbitals, sum(shell.size for shell in shells)),
        order="gaussian",
        charge=round(records.need("Charge").number()),
        spin=round(alpha - beta),
    )
