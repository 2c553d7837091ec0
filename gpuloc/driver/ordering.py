"""The order and phase of the result, and the orientation of orbitals that L leaves free.

All are made from the orbitals' populations and from their values at points fixed to the molecule.
So they don't change when the molecule is moved or turned, or when the input orbitals are mixed.
"""

from functools import cached_property

import numpy as np

from gpuloc.device import Array, as_contiguous, fetch, namespace
from gpuloc.driver.scdm import irregular, like_atoms
from gpuloc.functionals import Job
from gpuloc.integrals import moments
from gpuloc.linalg import Panels, multiply, segment_sums

# In bohr, in the molecule's own frame, and on none of its likely symmetry elements.
_PROBES = np.array([[0.11, 0.17, 0.23], [0.71, 0.43, 0.59]])
# Populations and values are compared to no more digits than this.
_ACCURACY = 1e-6


def _turned(job: Job, matrix: Array, rotation: Array) -> Array:
    """`matrix @ rotation`, to the few digits that are needed here."""
    if not job.accuracy:
        return matrix @ rotation
    # Screening a large matrix for a few columns would take longer than the whole product.
    if 4 * rotation.shape[1] < len(rotation):
        return as_contiguous(matrix @ as_contiguous(rotation, matrix.dtype), np.float64)
    left, right = (Panels.of(m, precise=False) for m in (matrix.T, rotation))
    return multiply(left, right, _ACCURACY)


def populations(job: Job, rotation: Array | None = None) -> Array:
    """(atoms, n) Mulliken populations after `rotation`, with the atoms in `Shells.atom_order`."""
    sides = [job.sorted_coeff, job.rough_s_coeff]
    if rotation is not None:
        sides = [_turned(job, side, rotation) for side in sides]
    bounds = job.device.put(job.shells.atom_bounds)
    return segment_sums(sides[0] * sides[1], bounds)


class Ordering:
    """For rotations of a job's orbitals."""

    def __init__(self, job: Job) -> None:
        self.job, self.accuracy = job, _ACCURACY * bool(job.accuracy)
        self.weights = job.device.put(1 + irregular(len(_PROBES) * job.mol.natm))[:, None]

    @cached_property
    def probes(self) -> Array:
        """(points, n) the orbitals' values at two points near each atom."""
        job, coords = self.job, self.job.mol.atom_coords()
        points = job.shells.points((coords[:, None] + _PROBES @ _frame(coords)).reshape(-1, 3))
        batch = job.budget.batch
        values = moments.overlaps(job.shells, points, job.sorted_coeff, self.accuracy, batch)
        return as_contiguous(values, np.float32 if self.accuracy else None)

    def tie_breaker(self, rotation: Array) -> Array:
        """The bare atoms' Hamiltonians among some columns of a rotation.

        They tell core from valence and s from p. A trace of the probes sets apart the members of a
        p or d shell.
        """
        job, put, accuracy = self.job, self.job.device.put, 1e3 * self.job.accuracy
        coeff, probes = job.sorted_coeff @ rotation, _turned(job, self.probes, rotation)
        images = job.device.xp.empty(coeff.shape)
        for aos, energy in like_atoms(job.shells, ("int1e_kin", "int1e_nuc")):
            own = put(aos)
            own_images = put(energy) @ coeff.take(own, axis=0)
            images[own.reshape(-1)] = own_images.reshape(-1, coeff.shape[1])
        weighted = 0.0001 * self.weights * probes
        matrix = multiply(probes, weighted, accuracy, symmetric=True)
        return multiply(coeff, images, accuracy, onto=matrix, symmetric=True)

    def arrange(self, rotation: Array) -> Array:
        """The rotation with its columns ordered and signed."""
        return sorted_columns(rotation, *self.order_and_sign(rotation))

    def order_and_sign(self, rotation: Array) -> tuple[np.ndarray, np.ndarray]:
        """For some or all columns of a rotation, the numbers to sort them by and their signs.

        Orbitals come by their leading atom, and there by falling population.
        """
        job, put, atoms = self.job, self.job.device.put, self.job.shells.atom_order
        bias = put(1 + 1e-3 * irregular(job.mol.natm)[atoms])[:, None]
        shares = populations(job, rotation) * bias
        values = _turned(job, self.probes, rotation)
        leading, share, size, skew = fetch(
            shares.argmax(0),
            shares.max(0),
            (self.weights * values * values).sum(0),
            (self.weights * values * values * values).sum(0),
        )
        keys = atoms[leading] - 0.1 * np.tanh(share) - 2e-4 * size / (1 + size)
        return keys, np.where(skew < 0, -1.0, 1.0)


def sorted_columns(rotation: Array, keys: np.ndarray, signs: np.ndarray) -> Array:
    """The rotation with its columns times `signs`, in the order of `keys`."""
    xp, order = namespace(rotation), np.argsort(keys)
    return rotation.take(xp.asarray(order), axis=1) * xp.asarray(signs[order])


def _frame(coords: np.ndarray) -> np.ndarray:
    """Right-handed axes, as rows, along the first atoms that aren't on one line."""
    axes: list[np.ndarray] = []
    for vector in (*(coords - coords[0]), *np.eye(3)):
        vector = vector - sum(axis * (axis @ vector) for axis in axes)
        if np.linalg.norm(vector) > 0.2:
            axes.append(vector / np.linalg.norm(vector))
        if len(axes) == 2:
            break
    return np.array([*axes, np.cross(axes[0], axes[1])])
