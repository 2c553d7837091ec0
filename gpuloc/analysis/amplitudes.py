"""Orbitals' amplitudes in orthonormal atomic orbitals.

These are the IAOs, whose cost grows as the cube of the size. A large protein takes the
symmetrically orthogonalized reference functions instead, S₂^(−1/2) S₂₁ C, which are the IAOs
but for their slight polarization, and which can be found one neighbourhood at a time.
"""

from collections.abc import Iterator
from functools import cached_property

import numpy as np
from scipy.spatial import KDTree

from gpuloc.analysis.integrals import Integrals
from gpuloc.atoms import iao
from gpuloc.atoms.iao_amplitudes import iao_amplitudes
from gpuloc.atoms.minimal import Reference
from gpuloc.device import Array, to_host, with_all_threads
from gpuloc.errors import InputError
from gpuloc.linalg.dense import eigh

MOST_IAOS = 1500
_ATOMS_PER_GROUP = 100
_BUFFER = 7.0  # bohr; a function's orthogonalizing tails are cut off beyond this.
_IAO_ACCURACY = 1e-11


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

    def __init__(self, integrals: Integrals, minimal: Reference) -> None:
        self._integrals, self._mol, self._minimal = integrals, integrals.mol, minimal
        self.polarized = len(minimal.atoms) <= MOST_IAOS

    @cached_property
    def _overlap(self) -> np.ndarray:
        return self._mol.intor_symmetric("int1e_ovlp")

    @cached_property
    def _bands(self) -> list[tuple[np.ndarray, Array, Array]]:
        """S₂^(−1/2) (m, m), as the rows, columns and values of each group of atoms."""
        owners, coords = self._minimal.atoms, self._mol.atom_coords()
        put, bands = self._integrals.device.put, []
        for group in compact_groups(coords, np.unique(owners)):
            near = np.flatnonzero((KDTree(coords[group]).query(coords)[0] < _BUFFER)[owners])
            block = self._minimal.overlap[np.ix_(near, near)]
            # Subnormal numbers would slow the products a hundredfold.
            values, axes = eigh(put((block * (np.abs(block) > 1e-9)).astype(np.float32)))
            if float(values[0]) < 1e-5:
                raise InputError("the minimal basis is singular; do two atoms coincide?")
            inside = np.flatnonzero(np.isin(owners[near], group))
            band = (axes.take(put(inside), axis=0) / np.sqrt(values)) @ axes.T
            bands.append((near[inside], put(near), band.astype(np.float64)))
        return bands

    def _in_iaos(self, coeff: np.ndarray, occupied: np.ndarray) -> np.ndarray:
        """By the engine's screened form where that serves, and otherwise by PySCF's integrals."""
        integrals = self._integrals
        if integrals.error and occupied.all():
            with with_all_threads(integrals.device.xp):
                found = iao_amplitudes(
                    self._mol, integrals.shells, integrals.put(coeff), None, _IAO_ACCURACY
                )
            if found is not None:
                return to_host(found[0])[np.argsort(found[1])]
        iaos = iao.build(self._mol, coeff[:, occupied], self._overlap)
        return iaos.coeff.T @ (self._overlap @ coeff)

    def __call__(self, coeff: np.ndarray, occupied: np.ndarray) -> np.ndarray:
        """The amplitudes of `coeff`; its columns `occupied` (a mask) define the IAOs.

        Raises:
            InputError: the minimal basis can't describe those columns.
        """
        if self.polarized:
            return self._in_iaos(coeff, occupied)
        overlaps = self._integrals.overlaps_with(self._minimal.mol, coeff)
        amplitudes = np.empty(overlaps.shape)
        for rows, columns, band in self._bands:
            amplitudes[rows] = to_host(band @ overlaps.take(columns, axis=0))
        weights = (amplitudes**2).sum(axis=0)
        if weights[occupied].min(initial=1) < iao.LEAST_WEIGHT:
            raise InputError("some of these orbitals lie mostly outside the minimal basis")
        # Polarization would make up what the occupied orbitals lack.
        return amplitudes / np.sqrt(np.where(occupied, weights, 1))
