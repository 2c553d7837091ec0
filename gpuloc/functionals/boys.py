"""Foster-Boys: o_F = x, y, z. With h = x² this minimizes Σ_i <r²>_i − <r>_i²."""

import numpy as np

from gpuloc.device import Array, diagonal_of, fetch
from gpuloc.functionals.job import Built, Form, Job
from gpuloc.integrals import moments
from gpuloc.linalg import Panels, inner
from gpuloc.operators.banded import few_matrices, few_matrices_bytes


def form(job: Job) -> Form | None:
    if job.rank:
        return None
    batch = job.budget.batch
    building = moments.bytes_needed(job.nao, job.n, batch) + 68 * job.n**2
    return Form(
        max(few_matrices_bytes(job.n, 3, batch, job.large), building) + 12 * job.n**2,
        _build,
        "factored",
    )


def _build(job: Job) -> Built:
    shells, accuracy, batch = job.shells, job.accuracy, job.budget.batch
    origin = job.device.put(shells.origin)[:, None]
    matrices = moments.matrices(shells, job.sorted_coeff, accuracy, batch)
    second = float(matrices[4].diagonal().sum())
    # Only for x² are the orbitals independent of the origin.
    shift = job.device.xp.zeros((3, 1)) if job.h.exponent == 2 else origin
    dipoles = matrices[1:4]
    if job.h.exponent != 2:
        dipoles += shift[:, None] * matrices[0]
    operators = few_matrices(dipoles, batch, job.large)
    # The overlap differs from 1 only where the coefficients were rounded, and then by little.
    diagonal_of(matrices[0])[...] -= 1
    excess = Panels.of(matrices[0], precise=not job.large)

    def report(rotation: Array) -> tuple[float, float]:
        found = np.concatenate(
            [moments.expectations([excess], rotation, accuracy), operators.expectations(rotation)]
        )
        centres, central = (
            found[1:] + (to - shift) * (1 + found[0])
            for to in (origin, job.device.xp.zeros((3, 1)))
        )
        total = job.h.value(centres).sum()
        value, squares = fetch(total, inner(central, central))
        return value, second - squares

    return Built(operators, report)
