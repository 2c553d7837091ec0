"""Orbitals' amplitudes in orthonormal atomic orbitals.

These are the IAOs, whose cost grows as the cube of the size. A large protein takes the
symmetrically orthogonalized reference functions instead, S₂^(−1/2) S₂₁ C, which are the IAOs
but for their slight polarization, and which can be found one neighbourhood at a time.
"""

from collections.abc import Iterator
from functools import cached_property
from typing import Any

import numpy as np
from scipy.spatial import KDTree

from gpuloc.atoms import iao
from gpuloc.atoms.minimal import Reference, cross_overlap
from gpuloc.errors import InputError

MOST_IAOS = 1500
_ATOMS_PER_GROUP = 100
_BUFFER = 7.0  # bohr; a function's orthogonalizing tails are cut off beyond this.
_NEGLIGIBLE = 1e-4  # AOs that overlap a group's functions less are left out of its band.


def compact_groups(coords: np.ndarray, atoms: np.ndarray) -> Iterator[np.ndarray]:
    """Compact groups of `atoms`, by halving along the longest axis."""
    if len(atoms) <= _ATOMS_PER_GROUP:
        yield atoms
        return
    offsets = coords[atoms] - coords[atoms].mean(axis=0)
    order = np.argsort(offsets @ np.linalg.eigh(offsets.T @ offsets)[1][:, -1])
    for half in np.array_split(atoms[order], 2):
        yield from compact_groups(coords, half)


class Projector:
    """Gives (m, n) amplitudes for orbitals (nao, n) of one molecule."""

    def __init__(self, mol: Any, minimal: Reference) -> None:
        self._mol, self._minimal = mol, minimal
        self.polarized = len(minimal.atoms) <= MOST_IAOS

    @cached_property
    def _overlap(self) -> np.ndarray:
        return self._mol.intor_symmetric("int1e_ovlp")

    @cached_property
    def _bands(self) -> list[tuple[np.ndarray, np.ndarray, np.ndarray]]:
        """S₂^(−1/2) S₂₁ (m, nao), as the (rows, columns, values) of each group of atoms."""
        owners, coords = self._minimal.atoms, self._mol.atom_coords()
        cross = np.ascontiguousarray(cross_overlap(self._mol, self._minimal).T, dtype=np.float32)
        # Subnormal numbers would slow the products a hundredfold.
        cross[np.abs(cross) < _NEGLIGIBLE**2] = 0
        bands = []
        for group in compact_groups(coords, np.unique(owners)):
            rows = np.flatnonzero((KDTree(coords[group]).query(coords)[0] < _BUFFER)[owners])
            block = self._minimal.overlap[np.ix_(rows, rows)]
            values, axes = np.linalg.eigh((block * (np.abs(block) > 1e-9)).astype(np.float32))
            if values[0] < 1e-5:
                raise InputError("the minimal basis is singular; do two atoms coincide?")
            own, near = np.isin(owners[rows], group), cross[rows]
            columns = np.flatnonzero(np.abs(near).max(axis=0) > _NEGLIGIBLE)
            band = (axes[own] / np.sqrt(values)) @ axes.T @ near[:, columns]
            kept = np.abs(band).max(axis=0) > _NEGLIGIBLE
            bands.append((rows[own], columns[kept], band[:, kept]))
        return bands

    def __call__(self, coeff: np.ndarray, occupied: np.ndarray) -> np.ndarray:
        """The amplitudes of `coeff`; its columns `occupied` (a mask) define the IAOs.

        Raises:
            InputError: the minimal basis can't describe those columns.
        """
        if self.polarized:
            iaos = iao.build(self._mol, coeff[:, occupied], self._overlap)
            return iaos.coeff.T @ (self._overlap @ coeff)
        single, amplitudes = (
            coeff.astype(np.float32),
            np.empty((len(self._minimal.l), len(occupied))),
        )
        single[np.abs(single) < _NEGLIGIBLE**2] = 0
        for rows, columns, band in self._bands:
            amplitudes[rows] = band @ single[columns]
        weights = (amplitudes**2).sum(axis=0)
        if weights[occupied].min(initial=1) < iao.LEAST_WEIGHT:
            raise InputError("some of these orbitals lie mostly outside the minimal basis")
        # Polarization would make up what the occupied orbitals lack.
        return amplitudes / np.sqrt(np.where(occupied, weights, 1))
