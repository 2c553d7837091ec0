"""Nuclear potential localization: o_F = Σ_{A in F} Z_A / |r − R_A|."""

import numpy as np

from gpuloc.device import Array, with_all_threads
from gpuloc.functionals.job import Built, Form, Job
from gpuloc.integrals import far_field, nuclear
from gpuloc.integrals.pairs import ShellPairs
from gpuloc.operators import Dense, Screened

# The screened form is faster than the dense one for a large set. So it is for a region of a
# protein, where transforming whole AO matrices takes more multiply-adds than this.
DENSE_WORK = 3e10
# The rounding of a tile's factors allows no smaller error in its integrals than this.
_BEST_ACCURACY = 3e-12
# An integral is judged by its part in all the orbitals together. In a set of fewer than this,
# each orbital has more of what is left out, so less may be.
_MANY = 100


def form(job: Job) -> Form | None:
    nuclei = job.nuclei()
    own = nuclei[job.share(len(nuclei))]
    if not own:
        return None
    n, nao, batch, shells = job.n, job.nao, job.budget.batch, job.shells
    # Every rank plans for the largest share, so that all choose the same form.
    count = -(-len(nuclei) // job.ranks)
    # A tighter tolerance than the default gets more accurate integrals.
    accuracy = max(10 * job.accuracy, _BEST_ACCURACY) if job.accuracy else far_field.ACCURACY
    # An error in an integral enters the gradient times the slope of h, so a steeper h than x² needs
    # better integrals. An element of the operators is at most about Z², in a 1s orbital.
    largest = np.float64(max(job.mol.atom_charges())) ** 2
    steepness = max(
        1.0, abs(float(job.h.slope(job.device.put(np.array([largest])))[0])) / (2 * largest)
    )
    needed = max(accuracy * min(1.0, n / _MANY) / steepness, np.finfo(float).eps)
    accuracy = max(needed, _BEST_ACCURACY)
    steep = steepness > 1 and needed < accuracy
    potentials = nuclear.Potentials(shells, least=0.01 * needed)
    # A rotation of the orbitals leaves these as they are.
    pairs = ShellPairs.of(shells, job.sorted_coeff, batch, needed)

    def scaled(job: Job) -> Array:
        shell_of = np.repeat(np.arange(shells.mol.nbas), np.diff(shells.starts))
        return job.sorted_coeff / pairs.norms.take(job.device.put(shell_of), axis=0)[:, None]

    def dense(job: Job) -> Built:
        tensor = nuclear.tensor(potentials, pairs, own, scaled(job), job.budget.batch, job.progress)
        return Built(Dense(tensor, job.budget.batch, large=job.large))

    def screened(job: Job) -> Built:
        with with_all_threads(job.device.xp):
            tiles = far_field.build(
                potentials, pairs, own, job.budget.batch, job.progress, accuracy
            )
        bounds = job.device.put(shells.atom_bounds)
        operators = Screened(tiles, scaled(job), bounds, job.budget.batch, job.large)
        return Built(operators, gradient_error=steep * steepness * operators.least_error)

    whole = Form(
        Dense.bytes_needed(n, count, batch, job.large) + nuclear.tensor_bytes(pairs, nao, n), dense
    )
    # The integrals of whole matrices cost as much as transforming some 40 orbitals, however few
    # there are, as in a protein's open shell.
    work = nao * nao * max(n, 40) * count
    small = not job.large and work <= DENSE_WORK
    # Tiles can't hold the integrals as accurately as a steep h needs, so that is worth more work.
    worth = steep and work <= 100 * DENSE_WORK
    if (small or worth) and job.budget.fits(whole.memory):
        return whole
    stored, building = far_field.bytes_needed(pairs, job.mol.natm, count, batch, accuracy)
    memory = stored + max(building, Screened.bytes_needed(n, count, nao, batch, job.large))
    if job.budget.fits(memory) or memory < whole.memory:
        return Form(memory, screened, "screened")
    return whole
