"""Building a wavefunction from a file's contents, which may have several interpretations.

Atoms and orbitals keep the file's order, so the occupied orbitals needn't come first. Zero vectors
that pad a set are dropped. Functions go up to l = 7, and a basis that mixes pure and Cartesian
shells becomes Cartesian. `mo_energy` is NaN where the file has no energies, or has a stand-in for
them: zeros, a count or the occupations.

| format | notes |
|---|---|
| Molden | The layouts of Dalton and TeraChem, and CFOUR's UHF, are tested only on imitations. |
| fchk | Natural occupations that are stored as energies are recognized. |
| wfx | The basis is the file's Cartesian primitives, uncontracted. Core densities are ignored. |
| ORCA's JSON | It needs the basis set and the MO coefficients. ECPs give only their cores' sizes. |
| PySCF | The SCF orbitals are read, or else the MCSCF ones. Strings are never evaluated. |
"""

import itertools
from collections.abc import Iterable, Iterator
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from gpuloc.errors import InputError
from gpuloc.io import cores, occupations, subsets
from gpuloc.io.canonical import localized_columns
from gpuloc.io.census import Census
from gpuloc.io.contents import BOHR_PER_ANGSTROM, Contents, Orbitals, validate
from gpuloc.io.dialects import Dialect, best_dialect
from gpuloc.io.orthonormal import check_memory, tighten_all
from gpuloc.io.rounding import explained_error
from gpuloc.io.saving import MARK
from gpuloc.io.shells import build_molecule
from gpuloc.wavefunction import Wavefunction

Notes = tuple[str, ...]


def wavefunction(
    mol: Any, sets: list[Orbitals], title: str, notes: Notes, **marks: Any
) -> Wavefunction:
    coeff, occ, energy = sets[0] if len(sets) == 1 else zip(*sets, strict=True)
    return Wavefunction(mol, coeff, occ, energy, title=title, notes=notes, **marks)


def _last_resorts(contents: Contents) -> Iterator[Contents]:
    """Readings that contradict the file. One is accepted only if its orbitals are orthonormal."""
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
        # A reading that scores this badly would fail the full test, which is expensive.
        if failures and dialect.score > 0.01:
            continue
        explained = partial(explained_error, contents, dialect)
        try:
            return contents, dialect, *tighten_all(sets, dialect.overlap, explained)
        except InputError as error:
            failures.append((dialect.score, str(error)))
    raise InputError(
        f"{min(failures)[1]}, in the nearest of the known dialects; the file is damaged or "
        "cut off, or its orbitals don't belong to its basis and geometry"
    )


class _Electrons(NamedTuple):
    """What the orbitals of a file turn out to describe."""

    sets: list[Orbitals]
    charges: np.ndarray
    charge: int | None
    spin: int | None
    partial: bool = False
    repairs: Notes = ()
    notes: Notes = ()
    from_xtb: bool = False


def _census(contents: Contents, dialect: Dialect, sets: list[Orbitals]) -> Census:
    # A nucleus with no functions is a point charge or a force-field atom.
    has_basis = np.isin(np.arange(len(contents.elements)), [s.atom for s in contents.shells])
    declared = np.where(has_basis, contents.charges.round(), 0).astype(int)
    mol = build_molecule(contents.elements, declared, contents.coords, dialect.shells)
    return Census(mol, dialect.overlap, sets, contents.elements)


def _net_charge(contents: Contents, charges: np.ndarray, electrons: int) -> tuple[int, Notes]:
    charge, stated = round(charges.sum()) - electrons, contents.charge
    if stated == charge:
        return charge, ()
    # A file that ends among its occupied orbitals looks like a cation's.
    open_ended = stated is None and charge > 0 and all(each.occ.all() for each in contents.sets)
    atoms = np.count_nonzero(charges)
    if atoms > 1 and abs(charge) > subsets.largest_charge(atoms, open_ended=open_ended):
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


def _whole_state(
    contents: Contents, dialect: Dialect, sets: list[Orbitals], census: Census
) -> _Electrons | None:
    """The state that these orbitals make, or None if some of its occupied ones are missing."""
    gaps = not subsets.spans_basis(contents, census, sets)
    only_beta = not sets[0].occ.size
    if only_beta or contents.electrons is not None or (gaps and subsets.lacks_cores(census)):
        return None
    repairs: Notes = ()
    if occupations.may_be_halved(contents):
        doubled = [sets[0]._replace(occ=2 * sets[0].occ)]
        closed = _census(contents, dialect, doubled)
        kind = occupations.lone_set_is(contents, cores.infer_charges(closed, contents.charge))
        if kind == "one spin":
            return None
        if kind == "half":
            sets, census = doubled, closed
            repairs = ("doubled the occupations, written for one spin of a closed shell",)
    charges = cores.infer_charges(census, contents.charge)
    as_stated = contents.charge == round(charges.sum() - census.total)
    if gaps and not as_stated and subsets.lacks_electrons(census, charges, census.total):
        return None
    repairs += cores.describe(contents.elements, contents.charges.round(), charges)

    # xtb's files don't name it, but no other program has raw primitives, a minimal basis and no
    # core at all.
    cored = (charges < contents.charges)[contents.elements > 2]
    minimal = np.bincount([shell.atom for shell in contents.shells]).max() <= 3
    xtb = dialect.raw and bool(minimal) and cored.size > 0 and bool(cored.all())
    sets, smearing = occupations.without_smearing(sets, expected=xtb)
    electrons, spin, guessed = occupations.electrons_and_spin(sets, contents.spin)
    charge, doubts = _net_charge(contents, charges, electrons)
    return _Electrons(
        sets,
        charges,
        charge,
        spin,
        repairs=repairs + smearing + doubts,
        notes=guessed,
        from_xtb=xtb,
    )


def _part_of_a_state(
    contents: Contents, dialect: Dialect, sets: list[Orbitals], census: Census
) -> _Electrons:
    """The orbitals as they are. The charge and spin are known only if the file states them."""
    if subsets.looks_cut(contents, census, sets, raw=dialect.raw):
        raise InputError(
            f"at the end of the file: its {census.total:.0f} electrons leave a net charge of "
            f"{census.declared.sum() - census.total:+.0f}; it is cut off between two orbitals"
        )
    charges = cores.charges_from_basis(census)
    charge = contents.charge
    if contents.electrons is not None:
        charge = int(charges.sum()) - contents.electrons
    if len(sets) == 1 and subsets.lacks_cores(census):
        sets = [subsets.without_stand_ins(sets[0], charges.sum())]
    note = (
        "the file holds only some of the occupied orbitals (an active space or one spin, unless "
        "it is cut off), so no charge, spin or oxidation state is inferred from them"
    )
    repairs = (*cores.describe(contents.elements, contents.charges.round(), charges), note)
    return _Electrons(sets, charges, charge, contents.spin, partial=True, repairs=repairs)


def assemble(readings: Iterable[Contents]) -> tuple[Wavefunction, Notes]:
    """The wavefunction, and those of its notes that are repairs."""
    contents, dialect, sets, notes = _resolve(readings)
    if contents.literal:
        found = _Electrons(sets, contents.charges, contents.charge, contents.spin, contents.partial)
    else:
        evidence = contents, dialect, sets, _census(contents, dialect, sets)
        found = _whole_state(*evidence) or _part_of_a_state(*evidence)
    mol = build_molecule(contents.elements, found.charges, contents.coords, dialect.shells)
    mol.charge = found.charge or 0
    mol.spin = mol.nelectron % 2 if found.spin is None else found.spin
    # Neither localized nor natural orbitals diagonalize the Fock matrix.
    localized = contents.localized or MARK in contents.title
    noncanonical = tuple(
        tuple(range(len(each.occ))) if localized else occupations.fractional(each.occ)
        for each in found.sets
    )
    repairs = contents.repairs + dialect.repairs + found.repairs
    notes = repairs + notes + found.notes
    mixed = noncanonical if localized else ()
    # xtb writes canonical orbitals alone, and no trial Fock matrix resembles its own.
    if not (contents.literal or found.from_xtb or any(noncanonical)):
        noncanonical = tuple(localized_columns(mol, dialect.overlap, found.sets, found.partial))
    marks = {"partial": found.partial, "noncanonical": noncanonical, "mixed": mixed}
    return wavefunction(mol, found.sets, contents.title, notes, **marks), repairs
