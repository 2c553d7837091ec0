"""The minimal reference basis: the free atom's core and valence shells, less those in an ECP.

The radial functions are those of PySCF's MINAO, corrected, where it has the shells: H–Kr but K, and
Y–Xe and Hf–Rn with an ECP. Elsewhere they are the leading contractions of ANO-RCC. Under a larger
ECP than they were made for, they are projected into the atom's own basis.
"""

from dataclasses import dataclass
from functools import cache, cached_property
from typing import Any, NamedTuple

import numpy as np
from pyscf import gto
from pyscf.data.elements import ELEMENTS

from gpuloc.atoms.basis import Kind, Radial, kinds, library_radials, with_basis
from gpuloc.errors import InputError
from gpuloc.linalg.dense import block_diagonal

HEAVIEST = 96  # ANO-RCC ends at Cm.
_NOBLE_GASES = (2, 10, 18, 36, 54, 86, 118)


class Shell(NamedTuple):
    """An atomic shell, such as 3d, and whether it lies below the valence."""

    n: int
    l: int
    core: bool


@dataclass(frozen=True, eq=False)
class Reference:
    """A molecule's minimal basis, always of spherical functions, in PySCF's order of m.

    Attributes:
        mol: a `Mole` on the same atoms that holds the m functions.
        atoms: (m,) each function's atom, ascending.
        n: (m,) its principal quantum number.
        l: (m,) its angular momentum.
        core: (m,) whether it is a core function.
    """

    mol: Any
    atoms: np.ndarray
    n: np.ndarray
    l: np.ndarray
    core: np.ndarray

    @cached_property
    def overlap(self) -> np.ndarray:
        """(m, m) the functions' overlap."""
        return self.mol.intor_symmetric("int1e_ovlp")


def period(number: int) -> int:
    """The element's row in the periodic table."""
    return 1 + sum(number > z for z in _NOBLE_GASES)


def group(number: int) -> int:
    """The element's column, 1 to 18; lanthanides and actinides count as 3."""
    row = period(number)
    from_left = number - (0, *_NOBLE_GASES)[row - 1]
    if from_left <= 2 and number != 2:
        return from_left
    return max(3, 18 - (_NOBLE_GASES[row - 1] - number))


def has_valence_f(number: int) -> bool:
    """Whether the element's f shell is part of its valence: Ce–Yb, and Th onwards."""
    return 58 <= number <= 70 or 90 <= number <= 102


def element_shells(number: int) -> list[Shell]:
    """All shells of the element, by n and then l.

    The valence is ns, with np from group 13 on, (n−1)d in groups 3 to 12, and (n−2)f in the f
    block. All below it is core, a transition metal's (n−1)s and (n−1)p included.
    """
    row, column = period(number), group(number)
    shells = []
    for n in range(1, row + 1):
        shells.append(Shell(n, 0, n < row))
        if n >= 2 and (n < row or column >= 13):
            shells.append(Shell(n, 1, n < row))
        if n >= 3 and (n < row - 1 or (n == row - 1 and column >= 3)):
            shells.append(Shell(n, 2, n < row - 1 or column >= 13))
        if n >= 4 and (n < row - 2 or (n == row - 2 and column >= 3 and number not in (57, 89))):
            shells.append(Shell(n, 3, n < row - 2 or not has_valence_f(number)))
    return shells


def frozen_shells(kind: Kind) -> list[Shell]:
    """The shells that the atom's ECP replaces.

    Cores fill by n and then l, but for an open f shell, which may be left out (a xenon core)
    or frozen with however many electrons it has (f-in-core ECPs, xTB).
    """
    shells = element_shells(kind.number) if kind.core else []
    open_f = [s for s in shells if s.l == 3 and s.n == period(kind.number) - 2]
    if open_f and group(kind.number) == 3:
        below = [s for s in shells if s < open_f[0]]
        semicore = [s for s in shells if s.n == open_f[0].n + 1 and s.l < 2]
        extra = kind.core - sum(4 * s.l + 2 for s in below)
        most_f = min(14, kind.number - _NOBLE_GASES[period(kind.number) - 2] - 2)
        # Eight more electrons are 5s5p or 4f⁸; only an explicit 4f shell needs tight f functions.
        tight_f = 3 in kind.radials and kind.radials[3].exponents.max() > 10
        if extra == 8 and (tight_f or most_f < 8):
            return below + semicore
        if extra > 0:
            return below + open_f + (semicore if extra > most_f and extra > 8 else [])
    frozen, left = [], kind.core
    for shell in shells:
        left -= 4 * shell.l + 2
        if left < 0:
            break
        frozen.append(shell)
    return frozen


def explicit_shells(kind: Kind) -> list[Shell]:
    """The atom's reference shells, by l and then n: outside the ECP, and held by its basis."""
    if kind.number == 0:
        return []
    frozen = frozen_shells(kind)
    shells = [s for s in element_shells(kind.number) if s not in frozen]
    return [
        shell
        for l, own in kind.radials.items()
        for shell in [s for s in shells if s.l == l][-own.coeff.shape[1] :]
    ]


@cache
def _library(name: str, number: int) -> dict[int, Radial]:
    if number > HEAVIEST:
        raise InputError(
            f"there are no reference atomic orbitals for {ELEMENTS[number]}: "
            f"they end at {ELEMENTS[HEAVIEST]}"
        )
    return library_radials(name, number)


def natural_radials(number: int) -> dict[int, Radial]:
    """The element's all-electron atomic natural orbitals by l, the occupied ones first."""
    return _library("ano", number)


def _minao(number: int) -> dict[int, Radial]:
    # For the d shells of Y, Zr, Nb, Hf and Ta, and the outer s of Nb–Pd, Os and Pt, MINAO holds a
    # correlating function of its parent basis in place of the atomic orbital.
    return _library("cc-pvtz-pp" if number > 36 and group(number) <= 10 else "minao", number)


def reference_radials(kind: Kind) -> dict[int, Radial]:
    """The radial functions of `explicit_shells(kind)`, by l."""
    z, shells = kind.number, explicit_shells(kind)
    if not shells:
        return {}
    # MINAO's heavy elements are pseudo-orbitals, which start at the shell n = period − 1.
    pseudo = (39 <= z <= 54 and kind.core >= 28) or (72 <= z <= 86 and kind.core >= 60)
    table = _minao(z) if pseudo or (z <= 36 and z != 19) else natural_radials(z)
    radials = {
        l: table[l].columns(
            [s.n - (period(z) - 1 if pseudo else l + 1) for s in shells if s.l == l]
        )
        for l in sorted({s.l for s in shells})
    }
    if kind.core > ((28 if z <= 54 else 60) if pseudo else 0):
        # These functions have inner nodes that the atom's pseudo-orbitals lack.
        return {l: radial.within(kind.radials[l]) for l, radial in radials.items()}
    return radials


def reference(mol: Any) -> Reference:
    """The minimal basis of `mol`. Ghost atoms have no functions in it."""
    bases, rows = [], []
    for kind in kinds(mol):
        bases.append((kind, [radial.shell() for radial in reference_radials(kind).values()]))
        functions = [s for s in explicit_shells(kind) for _ in range(2 * s.l + 1)]
        rows += [(atom, *shell) for atom in kind.atoms for shell in functions]
    rows.sort(key=lambda row: row[0])
    atoms, n, l, core = np.array(rows, dtype=int).reshape(-1, 4).T
    return Reference(with_basis(mol, bases, cart=False), atoms, n, l, core.astype(bool))


def cross_overlap(mol: Any, minimal: Reference) -> np.ndarray:
    """(nao, m) overlap of the basis of `mol`, Cartesian or not, with the reference functions."""
    if not mol.cart or not (minimal.mol._bas[:, gto.ANG_OF] > 1).any():
        name = "int1e_ovlp_cart" if mol.cart else "int1e_ovlp_sph"
        return gto.intor_cross(name, mol, minimal.mol)
    shells = minimal.mol._bas[:, [gto.ANG_OF, gto.NCTR_OF]].tolist()
    blocks = {l: gto.cart2sph(l, normalized="sp") for l in range(4)}
    spherical = block_diagonal([blocks[l] for l, count in shells for _ in range(count)])
    return gto.intor_cross("int1e_ovlp_cart", mol, minimal.mol) @ spherical.tocsr()


def core_orbital_count(mol: Any) -> int:
    """How many orbitals of each spin lie below the valence, not counting those in ECPs."""
    return sum(
        len(kind.atoms) * (2 * shell.l + 1)
        for kind in kinds(mol)
        for shell in explicit_shells(kind)
        if shell.core
    )
