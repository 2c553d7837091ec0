"""What every reader returns: a text file's contents, before its conventions are known."""

import re
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from pyscf.data.elements import ELEMENTS
from pyscf.data.nist import BOHR

from gpuloc.errors import InputError

BOHR_PER_ANGSTROM = 1 / BOHR
MAX_L = 7
LETTERS = "spdfghik"
_NUMBERS = {symbol.lower(): z for z, symbol in enumerate(ELEMENTS) if z}


class Shell(NamedTuple):
    """A contracted shell, with its coefficients as written; `pure` matters from d upward."""

    atom: int
    l: int
    pure: bool
    exponents: np.ndarray
    coefficients: np.ndarray

    @property
    def size(self) -> int:
        return 2 * self.l + 1 if self.pure else (self.l + 1) * (self.l + 2) // 2


class Orbitals(NamedTuple):
    """One spin's orbitals, or a restricted set: coeff is (functions, n), the others (n,)."""

    coeff: np.ndarray
    occ: np.ndarray
    energy: np.ndarray

    def take(self, columns: np.ndarray | slice) -> "Orbitals":
        return Orbitals(self.coeff[:, columns], self.occ[columns], self.energy[columns])


def needed_orbitals(occ: np.ndarray) -> int:
    """How many leading orbitals describe the state: up to the last filled one, and one more."""
    return min(len(occ), int(np.flatnonzero(occ).max(initial=len(occ) * (not occ.any()))) + 2)


@dataclass(frozen=True, eq=False)
class Contents:
    """One reading of a file, that is, one way to interpret it.

    Attributes:
        elements: (atoms,) atomic numbers; 0 for a centre of no element.
        charges: (atoms,) nuclear charges as declared; 0 for a ghost.
        coords: (atoms, 3) in bohr.
        shells: in the order of the coefficients' rows.
        sets: one set of orbitals, or α and β. Rows missing at the end are zero.
        order: whose order the Cartesian components follow, "molden" or "gaussian".
        charge, spin: the net charge and nα − nβ, if the file states them.
        electrons: the number of electrons, if the file states more than its orbitals hold.
        halved: whether the writer gives a closed shell occupations of 1; None if unknown.
        literal: gpuloc wrote the file, so nothing is left to infer.
        partial, localized: gpuloc's own marks that orbitals are missing, or were localized.
        left_out: how many empty orbitals of the largest set were not read.
        repairs: how this reading departs from what the file declares.
    """

    elements: np.ndarray
    charges: np.ndarray
    coords: np.ndarray
    shells: tuple[Shell, ...]
    sets: tuple[Orbitals, ...]
    title: str = ""
    order: str = "molden"
    charge: int | None = None
    spin: int | None = None
    electrons: int | None = None
    halved: bool | None = None
    literal: bool = False
    partial: bool = False
    localized: bool = False
    left_out: int = 0
    repairs: tuple[str, ...] = ()


def without_virtuals(contents: Contents) -> Contents:
    """The same reading with only the `needed_orbitals` of each set."""
    sets = tuple(each.take(slice(needed_orbitals(each.occ))) for each in contents.sets)
    before, after = (max(len(each.occ) for each in group) for group in (contents.sets, sets))
    return replace(contents, sets=sets, left_out=contents.left_out + before - after)


def element_of(label: str) -> int:
    """The atomic number in a label such as "Fe", "FE2", "H_1" or "26"; 0 if it names none."""
    if label.isdecimal() and len(label) <= 3:
        return int(label) if int(label) < len(ELEMENTS) else 0
    letters = re.match(r"[a-z]*", label.lower())
    return _NUMBERS.get(letters.group() if letters else "", 0)


def split_shells(
    types: np.ndarray,
    centres: np.ndarray,
    lengths: np.ndarray,
    exponents: np.ndarray,
    coefficients: np.ndarray,
    p_coefficients: np.ndarray | None = None,
) -> tuple[Shell, ...]:
    """Shells from Gaussian's flat tables: type l is Cartesian, −l pure and −1 an sp pair."""
    if not len(types) == len(centres) == len(lengths):
        raise InputError("the tables of shell types, centres and lengths differ in size")
    columns = [exponents, coefficients] + ([] if p_coefficients is None else [p_coefficients])
    if (lengths < 1).any() or any(len(column) != lengths.sum() for column in columns):
        raise InputError("the shells' lengths don't match the tables of primitives")
    shells = []
    for kind, centre, length, stop in zip(types, centres, lengths, lengths.cumsum(), strict=True):
        rows, atom = slice(stop - length, stop), int(centre) - 1
        l = 0 if kind == -1 else abs(int(kind))
        shells.append(Shell(atom, l, bool(kind < -1), exponents[rows], coefficients[rows]))
        if kind == -1:
            if p_coefficients is None:
                raise InputError("there are sp shells, but no coefficients for their p parts")
            shells.append(Shell(atom, 1, False, exponents[rows], p_coefficients[rows]))
    return tuple(shells)


def validate(contents: Contents) -> None:
    """Raise `InputError` on values that no molecule or basis has."""
    atoms = len(contents.elements)
    if not atoms or len(contents.charges) != atoms or contents.coords.shape != (atoms, 3):
        raise InputError("the lists of atoms, charges and coordinates are empty or differ in size")
    for number, (z, charge) in enumerate(zip(contents.elements, contents.charges, strict=True), 1):
        if not 0 <= z < len(ELEMENTS):
            raise InputError(f"atom {number}: no element has the atomic number {z}")
        if not 0 <= charge <= z or abs(charge - round(charge)) > 1e-6:
            raise InputError(
                f"atom {number}: the nuclear charge {charge:g} is no whole number from 0 to {z}"
            )
    if abs(contents.coords).max() > 1e7:
        raise InputError("an atom lies over 1e7 bohr from the origin")
    if not contents.shells:
        raise InputError("there is no basis set")
    for number, shell in enumerate(contents.shells, 1):
        if not 0 <= shell.atom < atoms:
            raise InputError(f"shell {number} is on atom {shell.atom + 1} of {atoms}")
        where = f"shell {number}, on atom {shell.atom + 1},"
        if shell.l > MAX_L:
            raise InputError(f"{where} has l = {shell.l}; the limit is {MAX_L}")
        if not 1e-12 < shell.exponents.min() <= shell.exponents.max() < 1e15:
            raise InputError(f"{where} has an exponent outside 1e-12 to 1e15")
        if not 1e-30 < abs(shell.coefficients).max() < 1e30:
            raise InputError(f"{where} has no usable contraction coefficients")
        if np.count_nonzero(shell.coefficients) > 64:  # the integral library's limit
            raise InputError(f"{where} has more than 64 primitives")
