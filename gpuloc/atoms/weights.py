"""Fuzzy atoms: the weight w_A(r) with which each point of space belongs to atom A, Σ_A w_A = 1."""

from typing import Any

import numpy as np
from pyscf import gto
from pyscf.data.elements import CONFIGURATION
from pyscf.dft import gen_grid
from scipy.spatial.distance import cdist

from gpuloc.atoms.basis import Kind, atomic_numbers, kinds
from gpuloc.atoms.minimal import explicit_shells, reference_radials

# Only the atoms nearest to A shape w_A: about this many, and none beyond this distance in bohr.
_NEIGHBOURS, _REACH = 50, 20.0
_FAINT = 1e-7  # A smaller weight counts as zero.
_STEP = 0.005  # The spacing of the free atoms' tables, in √(r/bohr).


def _neighbours(coords: np.ndarray, real: np.ndarray, atom: int) -> np.ndarray:
    distances = np.where(real, np.linalg.norm(coords - coords[atom], axis=1), np.inf)
    # The margin makes sure that atoms at equal distances are all kept, or all left out.
    return np.flatnonzero(distances < min(np.sort(distances)[:_NEIGHBOURS][-1] + 1e-3, _REACH))


class Becke:
    """Becke's cells with no adjustment for the atoms' sizes, as in PySCF's Pipek–Mezey."""

    def __init__(self, mol: Any) -> None:
        self._coords, self._real = mol.atom_coords(), atomic_numbers(mol) > 0

    def __call__(self, atom: int, points: np.ndarray) -> np.ndarray:
        near = _neighbours(self._coords, self._real, atom)
        # The atom's own cell function is cheap, and shows where the others are needed.
        distances = cdist(points, self._coords[near])
        gaps = np.linalg.norm(self._coords[near] - self._coords[atom], axis=1)
        mu = (distances[:, near == atom] - distances[:, near != atom]) / gaps[near != atom]
        for _ in range(3):
            mu *= 1.5 - 0.5 * mu * mu
        live = (0.5 - 0.5 * mu).prod(axis=1) > _FAINT
        # PySCF partitions a grid for each label; only the centre is given a real one.
        cluster = [("X1" if b == atom else "X2", self._coords[b]) for b in near]
        grids = {
            "X1": (points[live] - self._coords[atom], np.ones(live.sum())),
            "X2": (np.zeros((1, 3)), np.ones(1)),
        }
        markers = gto.M(atom=cluster, unit="Bohr", basis=[[0, [1.0, 1.0]]], verbose=0)
        parts = gen_grid.get_partition(markers, grids, radii_adjust=None, concat=False)[1]
        shares = np.zeros(len(points))
        shares[live] = parts[np.searchsorted(near, atom)]
        return shares


def _log_density(kind: Kind, radii: np.ndarray) -> np.ndarray:
    """log ρ of the neutral, spherical atom's explicit electrons, up to a common constant."""
    shells, density = explicit_shells(kind), np.full(len(radii), 1e-300)
    for l, radial in reference_radials(kind).items():
        below = np.array([shell.n - l - 1 for shell in shells if shell.l == l])
        electrons = (CONFIGURATION[kind.number][l] - below * (4 * l + 2)).clip(0, 4 * l + 2)
        density += radial.values(radii) ** 2 @ electrons
    logs = np.log(density)
    # Gaussians decay too fast, so the tail is continued as an exponential, as in a real atom.
    last = max(1, np.flatnonzero(density >= min(1e-5, density.max()))[-1])
    slope = (logs[last] - logs[last - 1]) / (radii[last] - radii[last - 1])
    logs[last:] = logs[last] + slope * (radii[last:] - radii[last])
    return logs


class Hirshfeld:
    """Weights in proportion to the free atoms' densities, taken from the minimal basis."""

    def __init__(self, mol: Any) -> None:
        self._coords, self._real = mol.atom_coords(), atomic_numbers(mol) > 0
        radii = np.arange(0, 10, _STEP) ** 2
        self._tables = np.zeros((mol.natm, len(radii)))
        for kind in kinds(mol):
            if explicit_shells(kind):
                self._tables[kind.atoms] = _log_density(kind, radii)
            else:  # A centre with no functions, such as an embedding potential, has no density.
                self._real[kind.atoms] = False

    def __call__(self, atom: int, points: np.ndarray) -> np.ndarray:
        if not self._real[atom]:
            return np.zeros(len(points))
        near = _neighbours(self._coords, self._real, atom)
        size = self._tables.shape[1]
        place = (np.sqrt(cdist(self._coords[near], points)) / _STEP).clip(max=size - 2)
        below = place.astype(int)
        place -= below
        below += size * near[:, None]
        logs = (1 - place) * self._tables.take(below) + place * self._tables.take(below + 1)
        densities = np.exp(logs - logs.max(axis=0))
        shares = densities[np.searchsorted(near, atom)] / densities.sum(axis=0)
        return np.where(shares > _FAINT, shares, 0)
