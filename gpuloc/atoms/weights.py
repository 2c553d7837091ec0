"""Fuzzy atoms: the share w_A(r) of each point of space that belongs to atom A, Σ_A w_A = 1."""

from typing import Any

import numpy as np
from pyscf.data.elements import CONFIGURATION
from scipy.spatial.distance import cdist

from gpuloc.atoms.basis import Kind, atomic_numbers, kinds
from gpuloc.atoms.minimal import explicit_shells, reference_radials

_REACH = 14.0  # bohr; atoms farther than this from A don't shape w_A.
_FAINT = 1e-8


def _neighbours(coords: np.ndarray, real: np.ndarray, atom: int) -> np.ndarray:
    return np.flatnonzero(real & (np.linalg.norm(coords - coords[atom], axis=1) < _REACH))


def _step(mu: np.ndarray) -> np.ndarray:
    """Becke's smooth step, from 1 at μ = −1 to 0 at μ = 1. It overwrites `mu`."""
    for _ in range(3):
        mu *= 1.5 - 0.5 * mu * mu
    return 0.5 - 0.5 * mu


class Becke:
    """Becke's cells with no adjustment for the atoms' sizes, as in PySCF's Pipek–Mezey."""

    def __init__(self, mol: Any) -> None:
        self._coords, self._real = mol.atom_coords(), atomic_numbers(mol) > 0

    def __call__(self, atom: int, points: np.ndarray) -> np.ndarray:
        near = _neighbours(self._coords, self._real, atom)
        distances = cdist(points, self._coords[near])
        gaps = cdist(self._coords[near], self._coords[near]) + np.eye(len(near))

        def cell(b: int, rows: np.ndarray) -> np.ndarray:
            # The factor 2 cancels the step of ½ between the atom and itself.
            return 2 * _step((distances[rows, b, None] - distances[rows]) / gaps[b]).prod(axis=1)

        # A cell function is at most its step against the nearest atom, which rules most out.
        nearest = distances.argmin(axis=1)
        bounds = _step((distances - distances.min(axis=1, keepdims=True)) / gaps[nearest])
        centre = int(np.searchsorted(near, atom))
        live = np.flatnonzero(bounds[:, centre] > _FAINT)
        own = np.zeros(len(points))
        own[live] = cell(centre, live)
        total = own.copy()
        for b in range(len(near)):
            rows = live[bounds[live, b] * own[live] > _FAINT]
            if b != centre and len(rows):
                total[rows] += cell(b, rows)
        # Where every other cell was too faint to count, so is this one.
        return np.divide(own, total, out=np.zeros_like(own), where=own > 2 * _FAINT)


def _log_density(kind: Kind, radii: np.ndarray) -> np.ndarray:
    """log ρ of the neutral, spherical atom's explicit electrons, up to a common constant."""
    shells, density = explicit_shells(kind), np.full(len(radii), 1e-300)
    for l, radial in reference_radials(kind).items():
        below = np.array([shell.n - l - 1 for shell in shells if shell.l == l])
        electrons = (CONFIGURATION[kind.number][l] - below * (4 * l + 2)).clip(0, 4 * l + 2)
        density += radial.values(radii) ** 2 @ electrons
    logs = np.log(density)
    # Gaussians die too fast: the tail goes on as the exponential that an atom has.
    last = max(1, np.flatnonzero(density >= min(1e-5, density.max()))[-1])
    slope = (logs[last] - logs[last - 1]) / (radii[last] - radii[last - 1])
    logs[last:] = logs[last] + slope * (radii[last:] - radii[last])
    return logs


class Hirshfeld:
    """Shares in proportion to the free atoms' densities, taken from the minimal basis."""

    def __init__(self, mol: Any) -> None:
        self._coords, self._real = mol.atom_coords(), atomic_numbers(mol) > 0
        self._radii = np.geomspace(1e-4, 100, 4000)
        self._tables = {}
        for kind in kinds(mol):
            if kind.number:
                self._tables.update(dict.fromkeys(kind.atoms, _log_density(kind, self._radii)))

    def __call__(self, atom: int, points: np.ndarray) -> np.ndarray:
        near = _neighbours(self._coords, self._real, atom)
        distances = cdist(self._coords[near], points)
        logs = np.array(
            [
                np.interp(r, self._radii, self._tables[b])
                for b, r in zip(near, distances, strict=True)
            ]
        )
        densities = np.exp(logs - logs.max(axis=0))
        return densities[np.searchsorted(near, atom)] / densities.sum(axis=0)
