"""Population operators of fuzzy atoms, <i| w_A |j>, each on its own atom's grid.

Each grid is turned to face its atom's neighbours, so that it moves with the molecule and the
operators don't depend on the molecule's orientation.
"""

from collections.abc import Iterator
from functools import cache
from typing import Any

import numpy as np
import scipy.linalg
import scipy.spatial
from pyscf import gto
from pyscf.dft import gen_grid, radi
from scipy.linalg.lapack import dpstrf

from gpuloc.atoms.basis import atomic_numbers
from gpuloc.atoms.minimal import period
from gpuloc.atoms.weights import Becke, Hirshfeld
from gpuloc.errors import InputError

_RANK_CUTOFF = 1e-6  # Eigenvalues of an operator below this are under the quadrature's error.
_NEGLIGIBLE = 1e-7  # A function with less of its norm than this on a block is left out there.
_RADII_A_BLOCK = 6


def _frame(offsets: np.ndarray) -> np.ndarray:
    """(3, 3) axes as rows, from the nearest atom and the nearest that is out of line with it."""
    distances = np.linalg.norm(offsets, axis=1)
    axes: list[np.ndarray] = []
    for _ in range(2):
        rest = offsets - sum(np.outer(offsets @ axis, axis) for axis in axes)
        lengths = np.linalg.norm(rest, axis=1)
        usable = lengths > 1e-3
        if not usable.any():
            break
        # Near ties go to the first in the list, so that rounding never makes the choice.
        chosen = np.argmax(usable & (distances < distances[usable].min() + 1e-3))
        axes.append(rest[chosen] / lengths[chosen])
    if not axes:
        return np.eye(3)
    return np.vstack([*axes, scipy.linalg.null_space(np.array(axes)).T])


@cache
def _atomic_grid(number: int) -> list[tuple[np.ndarray, np.ndarray]]:
    """Blocks of (points, volumes) around the origin, from the inside out."""
    radii, widths = radi.treutler_ahlrichs(30 + 10 * period(number), number)
    spheres = []
    for radius, width in zip(radii, widths, strict=True):
        # Near the nucleus, orbital products have only low angular momenta.
        sphere = gen_grid.MakeAngularGrid(50 if radius < 0.1 else 110 if radius < 0.6 else 434)
        spheres.append((radius * sphere[:, :3], 4 * np.pi * radius**2 * width * sphere[:, 3]))
    blocks = [spheres[i : i + _RADII_A_BLOCK] for i in range(0, len(spheres), _RADII_A_BLOCK)]
    return [(np.vstack([p for p, _ in b]), np.concatenate([v for _, v in b])) for b in blocks]


class _Sampler:
    """The basis functions that matter on a block of points."""

    def __init__(self, mol: Any) -> None:
        self._mol = mol
        self._part = mol.copy(deep=False)
        self._sizes = np.diff(mol.ao_loc_nr())
        self._softest = np.array([mol.bas_exp(shell).min() for shell in range(mol.nbas)])

    def __call__(self, points: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The indices of k functions, and their (points, k) values times √weights."""
        squares = scipy.spatial.distance.cdist(self._mol.atom_coords(), points, "sqeuclidean")
        nearest = squares.min(axis=1)[self._mol._bas[:, gto.ATOM_OF]]
        # A shell's amplitude is bounded by its most diffuse Gaussian; the margin covers r^l.
        shells = 2 * self._softest * nearest < np.log(100 * weights.sum() / _NEGLIGIBLE)
        if not shells.any():
            return np.zeros(0, dtype=int), np.zeros((len(points), 0))
        self._part._bas = self._mol._bas[shells]
        values = self._part.eval_gto("GTOval", points) * np.sqrt(weights)[:, None]
        return np.flatnonzero(np.repeat(shells, self._sizes)), values


def _operators(mol: Any, mo_coeff: np.ndarray, charges: str) -> Iterator[tuple[int, np.ndarray]]:
    """Each atom that has a population, and (rank, n) rows whose Gram matrix is its operator."""
    numbers, coords = atomic_numbers(mol), mol.atom_coords()
    share = Becke(mol) if charges == "becke" else Hirshfeld(mol)
    sample = _Sampler(mol)
    for atom in np.flatnonzero(numbers).tolist():
        frame = _frame(coords[numbers > 0] - coords[atom])
        blocks = _atomic_grid(int(numbers[atom]))
        points = np.vstack([p for p, _ in blocks]) @ frame + coords[atom]
        weights = np.concatenate([v for _, v in blocks]) * share(atom, points)
        edges = np.cumsum([len(v) for _, v in blocks])[:-1]
        pieces = []
        for p, w in zip(np.split(points, edges), np.split(weights, edges), strict=True):
            keep = w > 0
            if keep.any():
                functions, values = sample(p[keep], w[keep])
                pieces.append((functions, values.T @ values))
        if not any(len(functions) for functions, _ in pieces):
            continue  # A centre with no functions of its own may have no population in any orbital.
        used = np.unique(np.concatenate([functions for functions, _ in pieces]))
        matrix = np.zeros((len(used), len(used)))
        for functions, piece in pieces:
            where = np.searchsorted(used, functions)
            matrix[np.ix_(where, where)] += piece
        factor, pivots, rank, _ = dpstrf(matrix, tol=1e-14)
        rows = np.triu(factor[:rank]) @ mo_coeff[used[pivots - 1]]
        values, axes = np.linalg.eigh(rows @ rows.T)
        yield atom, axes[:, values > _RANK_CUTOFF].T @ rows


def fuzzy_atoms(mol: Any, mo_coeff: np.ndarray, charges: str) -> tuple[np.ndarray, np.ndarray]:
    """(m, n) factors of the "becke" or "hirshfeld" operators, and each row's atom (m,).

    The quadrature's error in Σ_A <i| w_A |j> = δ_ij is distributed symmetrically, so that the
    operators sum to the identity.
    """
    if mo_coeff.shape[1] == 0 or not atomic_numbers(mol).any():
        return np.zeros((0, mo_coeff.shape[1])), np.zeros(0, dtype=int)
    found = dict(_operators(mol, mo_coeff, charges))
    atoms, parts = list(found), list(found.values())
    left = np.vstack([np.zeros((0, mo_coeff.shape[1])), *parts])
    values, axes = np.linalg.eigh(left.T @ left)
    if not 0.5 < values[0] <= values[-1] < 2:
        worst = values[0] if values[0] <= 0.5 else values[-1]
        raise InputError(
            f"the atomic grids integrate one of these orbitals to {worst:.2f} in place of 1: "
            f"it is too diffuse, too tight or too far from the atoms for {charges} charges"
        )
    return left @ (axes / np.sqrt(values) @ axes.T), np.repeat(atoms, [len(p) for p in parts])
