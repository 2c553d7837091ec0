"""The order and phase of the result, and the orientation of orbitals that L leaves free.

All are made from the orbitals' populations and from their values at points fixed to the molecule.
So they don't change when the molecule is moved or turned, or when the input orbitals are mixed.
"""

from functools import cached_property

import numpy as np

from gpuloc.device import Array, kernels, multiply
from gpuloc.driver.guess import irregular, like_atoms
from gpuloc.functionals import Job
from gpuloc.integrals import moments

# In bohr, in the molecule's own frame, and on none of its likely symmetry elements.
_PROBES = np.array([[0.11, 0.17, 0.23], [0.71, 0.43, 0.59]])
# Populations and values are compared to no more digits than this.
_ACCURACY = 1e-6


def populations(job: Job, rotation: Array | None = None) -> Array:
    """(atoms, n) Mulliken populations after `rotation`, with the atoms in `Shells.atom_order`."""
    sides = [job.coeff, job.rough_s_coeff]
    if rotation is not None:
        sides = [multiply(side.T, rotation, _ACCURACY * bool(job.accuracy)) for side in sides]
    bounds = job.device.put(job.shells.atom_bounds)
    return kernels(job.coeff).segment_sums(sides[0] * sides[1], bounds)


class Ordering:
    """For rotations of a job's orbitals."""

    def __init__(self, job: Job) -> None:
        self.job, self.accuracy = job, _ACCURACY * bool(job.accuracy)
        self.weights = job.device.put(1 + irregular(len(_PROBES) * job.mol.natm))

    @cached_property
    def probes(self) -> Array:
        """(points, n) the orbitals' values at two points near each atom."""
        job, coords = self.job, self.job.mol.atom_coords()
        points = job.shells.points((coords[:, None] + _PROBES @ _frame(coords)).reshape(-1, 3))
        batch = job.budget.batch
        return moments.overlaps(job.shells, points, job.coeff, self.accuracy, batch)

    def tie_breaker(self) -> Array:
        """(n, n) the bare atoms' Hamiltonians, which tell core from valence and s from p.

        A trace of the probes sets apart the members of a p or d shell.
        """
        job, put = self.job, self.job.device.put
        images = job.device.xp.empty_like(job.coeff)
        for aos, energy in like_atoms(job.shells, ("int1e_kin", "int1e_nuc")):
            own = put(aos)
            images[own] = put(energy) @ job.coeff.take(own, axis=0)
        matrix = multiply(self.probes, 1e-4 * self.weights[:, None] * self.probes, job.accuracy)
        return matrix + multiply(job.coeff, images, job.accuracy)

    def arrange(self, rotation: Array) -> Array:
        """The rotation with its columns ordered and signed.

        Orbitals come by their leading atom, and there by falling population.
        """
        job, xp, put = self.job, self.job.device.xp, self.job.device.put
        shares = populations(job, rotation).take(put(np.argsort(job.shells.atom_order)), axis=0)
        shares *= put(1 + 1e-3 * irregular(job.mol.natm))[:, None]
        values = multiply(self.probes.T, rotation, self.accuracy)
        size = self.weights @ (values * values)
        key = shares.argmax(0) - 0.1 * xp.tanh(shares.max(0)) - 2e-4 * size / (1 + size)
        signs = xp.where(self.weights @ (values * values * values) < 0, -1.0, 1.0)
        return xp.take(rotation * signs, xp.argsort(key), axis=1)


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
