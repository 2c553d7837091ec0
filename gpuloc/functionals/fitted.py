"""Edmiston-Ruedenberg and von Niessen: o_F = Σ_P J^(−1/2)_FP (P|ij).

With h = x², L is the fitted Σ_i (ii|ii) in the Coulomb metric, and Σ_i ∫ φ_i⁴ in the overlap
metric.
"""

import numpy as np

from gpuloc.atoms.auxiliary import auxiliary_mol
from gpuloc.functionals.job import Built, Job, Plan
from gpuloc.operators import Dense


def plan_er(job: Job) -> Plan | None:
    return _plan(job, "coulomb")


def plan_vn(job: Job) -> Plan | None:
    return _plan(job, "overlap")


def _plan(job: Job, metric: str) -> Plan | None:
    from gpuloc.integrals import fitting  # PySCF's density fitting is slow to load.

    auxmol = auxiliary_mol(job.mol, metric, job.auxbasis, mo_coeff=job.on_host(job.coeff))
    share, batch = job.share(auxmol.nao), job.budget.batch
    if share.start == share.stop:
        return None

    def build(job: Job) -> Built:
        coeff = job.coeff[job.device.put(np.argsort(job.shells.order))]
        densities = fitting.fitted_densities(
            job.mol, auxmol, metric, coeff, share, job.device, job.budget.batch, job.progress
        )
        return Built(Dense(densities, job.budget.batch))

    memory = Dense.bytes_needed(job.n, share.stop - share.start, batch)
    return Plan(memory + fitting.bytes_needed(job.nao, auxmol.nao, batch, job.device), build)
