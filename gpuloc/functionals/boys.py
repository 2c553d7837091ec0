"""Foster-Boys: o_F = x, y, z. With h = x² this minimizes Σ_i <r²>_i − <r>_i²."""

from gpuloc.device import Array, diagonal_of, fetch, fused, joined
from gpuloc.functionals.job import Built, Job, Plan
from gpuloc.integrals import moments
from gpuloc.linalg import Panels, inner
from gpuloc.operators.banded import few_matrices, few_matrices_bytes
from gpuloc.operators.protocol import LARGE


def plan(job: Job) -> Plan | None:
    if job.rank:
        return None
    batch = job.budget.batch
    building = moments.bytes_needed(job.nao, job.n, batch) + 68 * job.n**2
    return Plan(max(few_matrices_bytes(job.n, 3, batch), building) + 12 * job.n**2, _build)


def _build(job: Job) -> Built:
    shells, accuracy, batch = job.shells, job.accuracy, job.budget.batch
    origin = job.device.put(shells.origin)[:, None]
    matrices = moments.matrices(shells, job.coeff, accuracy, batch)
    second = float(fused(lambda d: d.sum(), matrices[4].diagonal()))
    # Only for x² are the orbitals independent of the origin.
    shift = job.device.xp.zeros((3, 1)) if job.h.exponent == 2 else origin
    dipoles = matrices[1:4]
    if job.h.exponent != 2:
        fused(lambda r, shift, s: r + shift * s, dipoles, shift[:, None], matrices[0], out=dipoles)
    operators = few_matrices(dipoles, batch)
    # The overlap differs from 1 only where the coefficients were rounded, and then by little.
    fused(lambda norms: norms - 1, diagonal_of(matrices[0]), out=diagonal_of(matrices[0]))
    excess = Panels.of(matrices[0], precise=job.n <= LARGE)

    def report(rotation: Array) -> tuple[float, float]:
        found = joined(
            [moments.expectations([excess], rotation, accuracy), operators.expectations(rotation)]
        )
        centres, central = (
            fused(
                lambda r, to, shift, s: r + (to - shift) * (1 + s), found[1:], to, shift, found[0]
            )
            for to in (origin, job.device.xp.zeros((3, 1)))
        )
        total = fused(lambda values: values.sum(), job.h.value(centres))
        value, squares = fetch(total, inner(central, central))
        return value, second - squares

    return Built(operators, report)
