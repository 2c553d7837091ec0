"""Pipek-Mezey pre-localization: cheap local orbitals, for screening and for finding a region.

It uses Löwdin's charges, which are well behaved in any basis.
"""

import numpy as np

from gpuloc.atoms import populations
from gpuloc.device import Array, with_all_threads
from gpuloc.functionals import Job
from gpuloc.functionals.populations import factored
from gpuloc.integrals import moments
from gpuloc.linalg import Panels, multiply, normal_noise
from gpuloc.linalg.dense import highest_eigenvalue, polynomial_times
from gpuloc.operators import Factored, HFunction
from gpuloc.solver import OptimizerState, Settings
from gpuloc.solver.parameters import SWEEPS
from gpuloc.solver.tournament import tournaments
from gpuloc.solver.walk import Walk

# In a large basis S^½ C is taken as (S + shift)^(−½) S C, by a polynomial of this degree. That is
# good to a few percent, and needs no diagonalization.
_SHIFT, _DEGREE, _TERM_ERROR = 0.02, 18, 4e-3
# The overlaps and the populations are good to this.
_ERROR = 1e-3
_MOST_PASSES, _SETTLED = 200, 1e-3
# Orbitals that lie on one atom turn freely and may never settle, so the passes also end once one
# gains less than this for each orbital.
_LEAST_GAIN = 1e-4


class PreLocalizer:
    def __init__(self, job: Job) -> None:
        self.job = job
        atoms = list(job.shells.atom_order[:, None])
        self.operators = factored(job, atoms, *_lowdin_factors(job))

    @staticmethod
    def bytes_needed(job: Job) -> int:
        nao, n = job.nao, job.n
        root = 5 * nao * nao + 52 * nao * n if job.accuracy else 8 * nao * (7 * nao + 4 * n)
        return max(root, Factored.bytes_needed(n, job.mol.natm, nao, 1, job.large))

    def populations(self, rotation: Array) -> Array:
        """(n, atoms) Löwdin populations, with the atoms in `Shells.atom_order`."""
        return self.operators.at(rotation, HFunction.power(2), _ERROR).diagonals

    def improve(self, rotation: Array) -> Array:
        """Rough local orbitals from `rotation`."""
        point = self.operators.at(rotation, HFunction.power(2), SWEEPS.gradient_error)
        state = OptimizerState(progress=lambda _, detail: self.job.progress("start", detail))
        walk = Walk(self.operators, point, Settings(batch=self.job.budget.batch), state)
        del point
        with with_all_threads(walk.point.xp):
            tournaments(walk, _MOST_PASSES, _SETTLED, _LEAST_GAIN * walk.point.n)
        return walk.point.rotation


def _lowdin_factors(job: Job) -> tuple[Array, None, np.ndarray]:
    shells = job.shells
    if not job.accuracy:
        overlap = job.mol.intor_symmetric("int1e_ovlp")
        found = populations.factors(job.mol, job.mo_coeff, "lowdin", overlap=overlap)
        return job.device.put(found.left), None, found.atoms
    slabs = moments.slabs(shells, shells, 1, 0.1 * _ERROR, job.budget.batch)
    overlap = Panels.of_slabs(job.device.xp, (job.nao, job.nao), (slab[0] for _, slab in slabs))
    noise = normal_noise(job.device.xp, (job.nao, 1), 0)
    high = highest_eigenvalue(lambda vector: multiply(overlap, vector, 1e-7), noise)
    interval, right = (0.0, high), job.rough_s_coeff
    left = polynomial_times(
        overlap, right, lambda x: (x + _SHIFT) ** -0.5, interval, _DEGREE, _TERM_ERROR
    )
    left /= job.device.xp.sqrt((left * left).sum(0))
    return left, None, shells.ao_atoms
