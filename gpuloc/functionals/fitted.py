"""Edmiston-Ruedenberg and von Niessen: o_F = Σ_P J^(−1/2)_FP (P|ij).

With h = x², L is the fitted Σ_i (ii|ii) in the Coulomb metric, and Σ_i ∫ φ_i⁴ in the overlap
metric.
"""

from gpuloc.atoms.auxiliary import auxiliary_mol
from gpuloc.functionals.job import Built, Job, Plan
from gpuloc.operators import Dense


def plan_er(job: Job) -> Plan | None:
    return _plan(job, "coulomb")


def plan_vn(job: Job) -> Plan | None:
    return _plan(job, "overlap")


def _plan(job: Job, metric: str) -> Plan | None:
    from gpuloc.integrals import fitting  # PySCF's density fitting is slow to load.

    auxmol = auxiliary_mol(job.mol, metric, job.auxbasis, mo_coeff=job.orbitals)
    share, batch = job.share(auxmol.nao), job.budget.batch
    if share.start == share.stop:
        return None

    def build() -> Built:
        densities = fitting.fitted_densities(
            job.mol, auxmol, metric, job.orbitals, share, job.device, batch, job.progress
        )
        return Built(Dense(densities, batch))

    memory = Dense.bytes_needed(job.n, share.stop - share.start, batch)
    return Plan(memory + fitting.bytes_needed(len(job.orbitals), auxmol.nao, batch), build)
