"""Basis functions as files define them, and as PySCF does.

A file's standard function is a contraction of normalized primitives, itself normalized, and so
is each Cartesian component. Pure components run m = 0, +1, −1, +2, … PySCF sorts an atom's shells
by l, runs m = −l … l, and from d upward normalizes only a Cartesian shell's radial part.
"""

import contextlib
import io
from collections import defaultdict
from collections.abc import Sequence
from functools import cache
from math import pi, prod
from typing import Any

import numpy as np
from pyscf import gto
from pyscf.data.elements import ELEMENTS

from gpuloc.errors import InputError
from gpuloc.io.contents import Shell
from gpuloc.linalg.dense import block_diagonal

Powers = tuple[int, int, int]

_LISTED = {
    2: "xx,yy,zz,xy,xz,yz",
    3: "xxx,yyy,zzz,xyy,xxy,xxz,xzz,yzz,yyz,xyz",
    4: "xxxx,yyyy,zzzz,xxxy,xxxz,xyyy,yyyz,xzzz,yzzz,xxyy,xxzz,yyzz,xxyz,xyyz,xyzz",
}
_WFX_F = "xxx,yyy,zzz,xxy,xxz,yyz,xyy,xzz,yzz,xyz"


def odd_factorial(*powers: int) -> int:
    """Π (2n − 1)!!, to which the squared norm of x^a y^b z^c exp(−αr²) is proportional."""
    return prod(prod(range(1, 2 * n, 2)) for n in powers)


@cache
def cartesian_powers(l: int, order: str) -> tuple[Powers, ...]:
    """The components of a shell in the order "pyscf", "molden", "gaussian" or "wfx"."""
    lexical = tuple((a, b, l - a - b) for a in range(l, -1, -1) for b in range(l - a, -1, -1))
    if order == "pyscf" or l < 2:
        return lexical
    if l > (3 if order == "gaussian" else 4):
        return lexical[::-1]
    names = _WFX_F if (order, l) == ("wfx", 3) else _LISTED[l]
    return tuple((name.count("x"), name.count("y"), name.count("z")) for name in names.split(","))


def magnetic_numbers(l: int) -> list[int]:
    return [0] + [sign * m for m in range(1, l + 1) for sign in (1, -1)]


def primitive_norms(l: int, exponents: np.ndarray) -> np.ndarray:
    """The factors that normalize x^l exp(−αr²)."""
    return (2 * exponents / pi) ** 0.75 * np.sqrt((4 * exponents) ** l / odd_factorial(l))


def contraction_norm(shell: Shell) -> float:
    """The norm of the shell's sum of normalized primitives."""
    a, c = shell.exponents, shell.coefficients
    overlap = (2 * np.sqrt(np.outer(a, a)) / np.add.outer(a, a)) ** (shell.l + 1.5)
    square = c @ overlap @ c
    if not square > 1e-14 * (c @ c):
        raise InputError(f"the primitives of a shell on atom {shell.atom + 1} cancel out")
    return float(np.sqrt(square))


def is_cartesian(shells: Sequence[Shell]) -> bool:
    """PySCF can't mix the two kinds, so one Cartesian shell makes the molecule Cartesian."""
    return any(shell.l > 1 and not shell.pure for shell in shells)


@cache
def _block(l: int, pure: bool, cart: bool, order: str) -> np.ndarray:
    """(PySCF's functions, the file's functions) for one shell."""
    if l < 2:
        return np.eye(2 * l + 1)
    if pure:
        harmonics = gto.cart2sph(l) if cart else np.eye(2 * l + 1)
        return harmonics[:, [l + m for m in magnetic_numbers(l)]]
    lexical = cartesian_powers(l, "pyscf")
    norms = np.sqrt([4 * pi * odd_factorial(*p) / odd_factorial(l + 1) for p in lexical])
    return np.diag(1 / norms)[:, [lexical.index(p) for p in cartesian_powers(l, order)]]


def to_pyscf(shells: Sequence[Shell], order: str, *, sort: bool = True) -> Any:
    """Sparse T: coefficients C over the file's standard functions are T @ C over PySCF's.

    With `sort`, PySCF's functions are those of `build_molecule`; else shells keep their order.
    """
    cart = is_cartesian(shells)
    blocks = [_block(shell.l, shell.pure, cart, order) for shell in shells]
    matrix = block_diagonal(blocks)
    matrix.eliminate_zeros()
    if not sort:
        return matrix
    keys = np.repeat([(s.atom, s.l) for s in shells], [len(block) for block in blocks], axis=0)
    return matrix[np.lexsort((keys[:, 1], keys[:, 0]))]


def build_molecule(
    elements: np.ndarray, charges: np.ndarray, coords: np.ndarray, shells: Sequence[Shell]
) -> Any:
    """A neutral `Mole`. A core is taken off its nucleus by an ECP with no potential."""
    bases: list[list[Any]] = [[] for _ in elements]
    for shell in sorted(shells, key=lambda shell: shell.l):
        pairs = zip(shell.exponents.tolist(), shell.coefficients.tolist(), strict=True)
        bases[shell.atom].append([shell.l, *([a, c] for a, c in pairs if c)])
    # A centre with no functions is named X, or PySCF would lend it the basis of its element.
    symbols = [
        "X" if not (z and basis) else ELEMENTS[z] if charge else f"X-{ELEMENTS[z]}"
        for z, charge, basis in zip(elements, charges, bases, strict=True)
    ]
    kinds = defaultdict(set)
    for symbol, charge, basis in zip(symbols, charges, bases, strict=True):
        kinds[symbol].add(repr((charge, basis)))
    mol = gto.Mole(verbose=0, unit="Bohr", cart=is_cartesian(shells), spin=None)
    mol.atom, mol.basis, mol.ecp = [], {}, {}
    for atom, symbol in enumerate(symbols):
        label = symbol if len(kinds[symbol]) == 1 else f"{symbol}{atom + 1}"
        mol.atom.append((label, coords[atom].tolist()))
        if bases[atom]:
            mol.basis[label] = bases[atom]
            if 0 < charges[atom] < elements[atom]:
                core = int(elements[atom] - charges[atom])
                mol.ecp[label] = [core, [[-1, [[], [], [[1.0, 0.0]]]]]]
    with contextlib.redirect_stderr(io.StringIO()):  # PySCF prints a line for each bare centre
        return mol.build(dump_input=False, parse_arg=False)


def from_pyscf(mol: Any, order: str) -> tuple[tuple[Shell, ...], Any]:
    """A molecule's basis as standard shells, and the sparse inverse of their `to_pyscf`.

    Each column of a general contraction becomes a shell, and shells are grouped by atom.
    """
    shells, norms = [], []
    for index in range(mol.nbas):
        atom, l = int(mol.bas_atom(index)), int(mol.bas_angular(index))
        for column in mol.bas_ctr_coeff(index).T:
            shell = Shell(
                atom, l, not mol.cart, mol.bas_exp(index)[column != 0], column[column != 0]
            )
            norms.append(contraction_norm(shell))
            shells.append(shell._replace(coefficients=shell.coefficients / norms[-1]))
    inverse = to_pyscf(shells, order, sort=False).T.tocsr()  # a scaled permutation
    inverse.data = 1 / inverse.data
    sizes = [shell.size for shell in shells]
    inverse = inverse.multiply(np.repeat(norms, sizes)).tocsr()
    rows = np.argsort(np.repeat([shell.atom for shell in shells], sizes), kind="stable")
    return tuple(sorted(shells, key=lambda shell: shell.atom)), inverse[rows]
