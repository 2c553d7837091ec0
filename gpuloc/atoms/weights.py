"""Fuzzy atoms: the share w_A(r) of each point of space that belongs to atom A, Σ_A w_A = 1."""

from typing import Any

import numpy as np
from pyscf.data.elements import CONFIGURATION
from pyscf.data.radii import BRAGG
from scipy.spatial.distance import cdist

from gpuloc.atoms.basis import Kind, atomic_numbers, kinds
from gpuloc.atoms.minimal import explicit_shells, reference_radials

_REACH = 14.0  # bohr; atoms farther than this from A don't shape w_A.


def _neighbours(coords: np.ndarray, real: np.ndarray, atom: int) -> np.ndarray:
    return np.flatnonzero(real & (np.linalg.norm(coords - coords[atom], axis=1) < _REACH))


class Becke:
    """Becke's cells, with Treutler's adjustment for the atoms' Bragg radii, as in PySCF."""

    def __init__(self, mol: Any) -> None:
        numbers = atomic_numbers(mol)
        self._coords, self._real, self._sizes = mol.atom_coords(), numbers > 0, BRAGG[numbers]

    def __call__(self, atom: int, points: np.ndarray) -> np.ndarray:
        near = _neighbours(self._coords, self._real, atom)
        coords, ratio = self._coords[near], np.sqrt(self._sizes[near] / self._sizes[near, None])
        distances = cdist(points, coords)
        gaps = cdist(coords, coords) + np.eye(len(near))
        shifts = (0.25 * (ratio - ratio.T)).clip(-0.5, 0.5)

        def step(mu: np.ndarray, shift: np.ndarray) -> np.ndarray:
            mu += shift * (1 - mu * mu)
            for _ in range(3):
                mu *= 1.5 - 0.5 * mu * mu
            return 0.5 - 0.5 * mu

        def cell(b: int, rows: np.ndarray) -> np.ndarray:
            # The factor 2 cancels the step of ½ between the atom and itself.
            mu = (distances[rows, b, None] - distances[rows]) / gaps[b]
            return 2 * step(mu, shifts[b]).prod(axis=1)

        centre = int(np.searchsorted(near, atom))
        own = cell(centre, np.arange(len(points)))
        live = np.flatnonzero(own > 1e-11)
        # A cell function is at most its step against the nearest atom, which rules most out.
        nearest = distances[live].argmin(axis=1)
        mu = (distances[live] - distances[live, nearest, None]) / gaps[nearest]
        bounds = step(mu, -shifts[nearest])
        total = own.copy()
        for b in range(len(near)):
            rows = live[bounds[:, b] * own[live] > 1e-9]
            if b != centre and len(rows):
                total[rows] += cell(b, rows)
        shares = np.zeros(len(points))
        shares[live] = own[live] / np.maximum(total[live], 1e-3)
        return shares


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
