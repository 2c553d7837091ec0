"""Nuclear distance localization: o_F = Σ_{A in F} |r − R_A|², maximizing +Σ h.

Each operator is a mixture of five: 1, x, y, z and r². For h = x² only the mixtures' inner
products count, so they fold into four operators and a constant.
"""

import numpy as np

from gpuloc.device import Array
from gpuloc.functionals.job import Built, Form, Job
from gpuloc.integrals import moments
from gpuloc.operators import Dense
from gpuloc.operators.banded import few_matrices, few_matrices_bytes


def form(job: Job) -> Form | None:
    if job.rank:
        return None
    n, batch = job.n, job.budget.batch
    solving = (few_matrices_bytes if job.h.exponent == 2 else Dense.bytes_needed)(
        n, 5, batch, job.large
    )
    building = moments.bytes_needed(job.nao, n, batch)
    return Form(
        max(solving, building) + 40 * n * n + 80 * n * len(job.fragments), _build, "factored"
    )


def _build(job: Job) -> Built:
    device, batch, n, coords = job.device, job.budget.batch, job.n, job.shells.coords
    by_atom = np.column_stack([(coords**2).sum(1), -2 * coords, np.ones(len(coords))])
    mix = np.array([by_atom[atoms].sum(0) for atoms in job.nuclei()])
    # Every nucleus adds to an element's weight in the gradient, so the elements need more digits.
    accuracy = job.accuracy / len(coords)
    matrices = moments.matrices(job.shells, job.sorted_coeff, accuracy, batch)
    weights = device.put(mix)
    if job.h.exponent != 2:
        return Built(few_matrices(matrices, batch, job.large, weights))
    # With the columns reversed, the last folded operator is a multiple of the overlap alone.
    triangle = np.linalg.qr(mix[:, ::-1]).R[:, ::-1].copy()
    folded = device.put(triangle) @ matrices.reshape(5, -1)
    diagonals = folded[:, :: n + 1]
    diagonals -= diagonals.mean(1, keepdims=True)
    # The fifth is the overlap matrix, a constant unless the orbitals were rounded.
    if len(folded) == 5 and float(abs(folded[4]).max()) < 1e-6:
        folded = folded[:4]

    def report(rotation: Array) -> tuple[float, None]:
        distances = weights @ moments.expectations(matrices, rotation, job.accuracy)
        return float(job.h.value(distances).sum()), None

    return Built(few_matrices(folded.reshape(-1, n, n), batch, job.large), report)
