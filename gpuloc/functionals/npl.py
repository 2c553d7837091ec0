"""Nuclear potential localization: o_F = Σ_{A in F} Z_A / |r − R_A|."""

import numpy as np

from gpuloc.device import Array, with_all_threads
from gpuloc.functionals.job import Built, Job, Plan
from gpuloc.integrals import far_field, nuclear
from gpuloc.integrals.pairs import ShellPairs
from gpuloc.operators import Dense, Screened

# With more orbitals than this, the screened form is faster than the dense one. So it is for a
# region of a protein, where transforming whole AO matrices takes more multiply-adds than this.
DENSE_ORBITALS = 150
_DENSE_WORK = 3e10
# The rounding of a tile's factors allows no smaller error in its integrals than this.
_BEST_ACCURACY = 3e-12


def plan(job: Job) -> Plan | None:
    nuclei = job.nuclei()
    own = nuclei[job.share(len(nuclei))]
    if not own:
        return None
    n, nao, batch, shells = job.n, job.nao, job.budget.batch, job.shells
    # Every rank plans for the largest share, so that all choose the same form.
    count = -(-len(nuclei) // job.ranks)
    # A tighter tolerance than the default gets more accurate integrals.
    accuracy = max(10 * job.accuracy, _BEST_ACCURACY) if job.accuracy else far_field.ACCURACY
    potentials = nuclear.Potentials(shells, least=0.01 * accuracy)
    # A rotation of the orbitals leaves these as they are.
    pairs = ShellPairs.of(shells, job.coeff, batch, accuracy)

    def scaled(job: Job) -> Array:
        shell_of = np.repeat(np.arange(shells.mol.nbas), np.diff(shells.starts))
        return job.coeff / pairs.norms.take(job.device.put(shell_of), axis=0)[:, None]

    def dense(job: Job) -> Built:
        tensor = nuclear.tensor(potentials, pairs, own, scaled(job), job.budget.batch, job.progress)
        return Built(Dense(tensor, job.budget.batch))

    def screened(job: Job) -> Built:
        with with_all_threads(job.device.xp):
            tiles = far_field.build(
                potentials, pairs, own, job.budget.batch, job.progress, accuracy
            )
        bounds = job.device.put(shells.atom_bounds)
        return Built(Screened(tiles, scaled(job), bounds, job.budget.batch))

    whole = Plan(Dense.bytes_needed(n, count, batch) + nuclear.tensor_bytes(pairs, nao, n), dense)
    small = n <= DENSE_ORBITALS and nao * nao * n * count <= _DENSE_WORK
    if n <= 2 or (small and job.budget.fits(whole.memory)):
        return whole
    stored, building = far_field.bytes_needed(pairs, job.mol.natm, count, batch, accuracy)
    memory = stored + max(building, Screened.bytes_needed(n, count, nao, batch))
    if job.budget.fits(memory) or memory < whole.memory:
        return Plan(memory, screened, needs_local_orbitals=True)
    return whole
