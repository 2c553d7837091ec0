"""Nuclear potential localization: o_F = Σ_{A in F} Z_A / |r − R_A|."""

import numpy as np

from gpuloc.functionals.job import Built, Job, Plan
from gpuloc.integrals.nuclear import Potentials
from gpuloc.integrals.pairs import ShellPairs
from gpuloc.operators import Dense, Screened

# With more orbitals than this, the screened form is faster than the dense one.
DENSE_ORBITALS = 150


def plan(job: Job) -> Plan | None:
    nuclei = job.nuclei()
    own = nuclei[job.share(len(nuclei))]
    if not own:
        return None
    n, nao, batch = job.n, len(job.orbitals), job.budget.batch
    # Every rank plans for the largest share, so that all choose the same form.
    count = -(-len(nuclei) // job.ranks)
    pairs = ShellPairs(job.mol, job.orbitals)
    potentials = Potentials(pairs, own, job.device)
    # Up to four workers each hold one shell's integrals with every nucleus.
    transient = pairs.sizes.nbytes + 32 * int(pairs.widths.max()) * nao * sum(map(len, own))
    # GPU4PySCF makes one whole AO matrix at a time, with copies and index arrays beside it.
    whole_matrices = 48 * nao * nao if job.device.is_gpu else 0
    transient += whole_matrices

    def dense() -> Built:
        return Built(Dense(potentials.dense(job.orbitals, batch, job.progress), batch))

    whole = Plan(Dense.bytes_needed(n, count, batch) + transient, dense)
    if n <= 2 or (n <= DENSE_ORBITALS and job.budget.fits(whole.memory)):
        return whole
    layouts = pairs.layouts()
    stored = sum(t.count * (48 + count * np.dtype(t.dtype).itemsize) for t in layouts)

    def screened() -> Built:
        scaled = job.device.put(job.orbitals / pairs.norms[:, None])
        return Built(Screened(potentials.tiles(layouts, job.progress), scaled, batch))

    memory = Screened.bytes_needed(n, count, nao, len(layouts), stored, batch)
    memory = max(memory, stored + whole_matrices)
    if job.budget.fits(memory) or memory < whole.memory:
        return Plan(memory, screened, needs_local_start=True)
    return whole
