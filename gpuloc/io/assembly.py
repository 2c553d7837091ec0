"""From the readings of a file to the one wavefunction that they can mean."""

import itertools
from collections.abc import Iterable, Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from gpuloc.errors import InputError
from gpuloc.io import cores, occupations
from gpuloc.io.contents import BOHR_PER_ANGSTROM, Contents, Orbitals, validate
from gpuloc.io.dialects import Dialect, best_dialect
from gpuloc.io.orthonormal import check_memory, tighten_all
from gpuloc.io.shells import build_molecule
from gpuloc.wavefunction import Wavefunction

Notes = tuple[str, ...]


def wavefunction(mol: Any, sets: list[Orbitals], title: str, notes: Notes) -> Wavefunction:
    coeff, occ, energy = sets[0] if len(sets) == 1 else zip(*sets, strict=True)
    return Wavefunction(mol, coeff, occ, energy, title, notes)


def _last_resorts(contents: Contents) -> Iterator[Contents]:
    """Readings that contradict the file, and that only orthonormality can vouch for."""
    if occupations.may_be_halved(contents) and len(contents.sets[0].occ) % 2 == 0:
        both, half = contents.sets[0], len(contents.sets[0].occ) // 2
        yield replace(
            contents,
            sets=(both.take(slice(half)), both.take(slice(half, None))),
            repairs=(*contents.repairs, "took the second half of the α orbitals for β ones"),
        )
    for unit, factor in (("ångström", BOHR_PER_ANGSTROM), ("bohr", 1 / BOHR_PER_ANGSTROM)):
        repairs = (*contents.repairs, f"took the coordinates to be in {unit}")
        yield replace(contents, coords=contents.coords * factor, repairs=repairs)


def _resolve(readings: Iterable[Contents]) -> tuple[Contents, Dialect, list[Orbitals], Notes]:
    """The first reading whose orbitals are orthonormal in some dialect."""
    tidied = (occupations.tidy(contents) for contents in readings)
    first = next(tidied)
    failures: list[tuple[float, str]] = []
    for contents in itertools.chain([first], tidied, _last_resorts(first)):
        validate(contents)
        functions = sum(shell.size for shell in contents.shells)
        check_memory(functions, sum(each.occ.size for each in contents.sets))
        dialect = best_dialect(contents)
        sets = [each._replace(coeff=dialect.transform @ each.coeff) for each in contents.sets]
        if failures and dialect.score > 0.01:  # hopeless, and the full test is the costly part
            continue
        try:
            return contents, dialect, *tighten_all(sets, dialect.overlap)
        except InputError as error:
            failures.append((dialect.score, str(error)))
    raise InputError(
        f"{min(failures)[1]}, in the nearest of the known dialects; the file is damaged or "
        "cut off, or its orbitals don't belong to its basis and geometry"
    )


def _nuclear_charges(contents: Contents, dialect: Dialect, sets: list[Orbitals]) -> np.ndarray:
    if contents.literal:
        return contents.charges
    # A nucleus with no functions is a point charge or a force-field atom.
    has_basis = np.isin(np.arange(len(contents.elements)), [s.atom for s in contents.shells])
    declared = np.where(has_basis, contents.charges.round(), 0).astype(int)
    mol = build_molecule(contents.elements, declared, contents.coords, dialect.shells)
    return cores.infer_charges(
        mol, dialect.overlap, sets, contents.elements, declared, contents.charge
    )


def _net_charge(contents: Contents, charges: np.ndarray, electrons: int) -> tuple[int, Notes]:
    charge, stated = round(charges.sum()) - electrons, contents.charge
    if stated == charge:
        return charge, ()
    # A file that ends among its occupied orbitals looks like a cation's.
    open_ended = stated is None and charge > 0 and all(each.occ.all() for each in contents.sets)
    atoms = np.count_nonzero(charges)
    if atoms > 1 and abs(charge) > (4 + atoms / 20 if open_ended else 8 + atoms / 10):
        raise InputError(
            f"at the end of the file: its {electrons} electrons leave a net charge of {charge:+d}; "
            f"it is cut off, or else {cores.ADVICE}"
        )
    if stated is None:
        doubt = (
            f"the electrons give a charge of {charge:+d}; with no empty orbital after them, "
            "a file cut off between orbitals would look the same"
        )
        return charge, (doubt,) if open_ended else ()
    return charge, (f"the file states a charge of {stated:+d}; its electrons give {charge:+d}",)


def assemble(readings: Iterable[Contents]) -> tuple[Wavefunction, Notes]:
    """The wavefunction, and those of its notes that are repairs."""
    contents, dialect, sets, notes = _resolve(readings)
    repairs = contents.repairs + dialect.repairs

    if occupations.may_be_halved(contents):
        doubled = [sets[0]._replace(occ=2 * sets[0].occ)]
        if occupations.is_halved(contents, _nuclear_charges(contents, dialect, doubled)):
            sets = doubled
            repairs += ("doubled the occupations, written for one spin of a closed shell",)
    charges = _nuclear_charges(contents, dialect, sets)
    repairs += cores.describe(contents.elements, contents.charges.round(), charges)
    mol = build_molecule(contents.elements, charges, contents.coords, dialect.shells)
    if contents.literal:
        mol.charge, mol.spin = contents.charge, contents.spin
        return wavefunction(mol, sets, contents.title, repairs + notes), repairs

    # xtb doesn't sign its files, but no other program has raw primitives and no core at all.
    cored = (charges < contents.charges)[contents.elements > 2]
    xtb = dialect.raw and cored.size > 0 and bool(cored.all())
    sets, smearing = occupations.without_smearing(sets, expected=xtb)
    electrons, mol.spin, guessed = occupations.electrons_and_spin(sets, contents.spin)
    mol.charge, doubts = _net_charge(contents, charges, electrons)
    repairs += smearing + doubts
    return wavefunction(mol, sets, contents.title, repairs + notes + guessed), repairs
