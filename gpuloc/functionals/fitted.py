"""Edmiston-Ruedenberg and von Niessen: o_F = Σ_P J^(−1/2)_FP (P|ij).

With h = x², L is the fitted Σ_i (ii|ii) in the Coulomb metric, and Σ_i ∫ φ_i⁴ in the overlap
metric.
"""

from gpuloc.atoms.auxiliary import auxiliary_mol
from gpuloc.functionals.job import Built, Form, Job
from gpuloc.operators import Dense


def form_er(job: Job) -> Form | None:
    return _form(job, "coulomb")


def form_vn(job: Job) -> Form | None:
    return _form(job, "overlap")


def _form(job: Job, metric: str) -> Form | None:
    from gpuloc.integrals import fitting  # PySCF's density fitting is slow to load.

    auxmol = auxiliary_mol(job.mol, metric, job.auxbasis, mo_coeff=job.mo_coeff)
    share, batch = job.share(auxmol.nao), job.budget.batch
    if share.start == share.stop:
        return None

    def build(job: Job) -> Built:
        coeff = job.orbitals.unsorted(job.sorted_coeff)
        densities = fitting.fitted_densities(
            job.mol, auxmol, metric, coeff, share, job.device, job.budget.batch, job.progress
        )
        return Built(Dense(densities, job.budget.batch, large=job.large))

    memory = Dense.bytes_needed(job.n, share.stop - share.start, batch, job.large)
    return Form(memory + fitting.bytes_needed(job.nao, auxmol.nao, batch, job.device), build)
