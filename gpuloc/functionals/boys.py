"""Foster-Boys: o_F = x, y, z. With h = x² this minimizes Σ_i <r²>_i − <r>_i²."""

from gpuloc.device import Array, fetch, fused, packed
from gpuloc.device.linalg import inner
from gpuloc.functionals.job import Built, Job, Plan
from gpuloc.integrals import moments
from gpuloc.operators.banded import few_matrices, few_matrices_bytes


def plan(job: Job) -> Plan | None:
    if job.rank:
        return None
    batch = job.budget.batch
    building = moments.bytes_needed(job.nao, job.n, batch)
    return Plan(max(few_matrices_bytes(job.n, 3, batch), building) + 32 * job.n**2, _build)


def _build(job: Job) -> Built:
    shells, accuracy, batch = job.shells, job.accuracy, job.budget.batch
    origin = job.device.put(shells.origin)[:, None]
    matrices = moments.matrices(shells, job.coeff, accuracy, batch)
    second = float(fused(lambda d: d.sum(), matrices[4].diagonal()))
    matrices = packed(matrices[:4], copy=True)
    # Only for x² are the orbitals independent of the origin.
    dipoles = matrices[1:] if job.h.exponent == 2 else matrices[1:] + origin[:, None] * matrices[0]

    def report(rotation: Array) -> tuple[float, float]:
        found = moments.expectations(matrices, rotation, accuracy)
        centres = fused(lambda r, origin, norms: r + origin * norms, found[1:], origin, found[0])
        value, squares = fetch(
            fused(lambda values: values.sum(), job.h.value(centres)), inner(found[1:], found[1:])
        )
        return value, second - squares

    return Built(few_matrices(dipoles, batch), report)
