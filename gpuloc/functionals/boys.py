"""Foster-Boys: o_F = x, y, z. With h = x² this minimizes Σ_i <r²>_i − <r>_i²."""

from gpuloc.device import Array
from gpuloc.functionals.job import Built, Job, Plan
from gpuloc.integrals import moments
from gpuloc.operators import Dense


def plan(job: Job) -> Plan | None:
    if job.rank:
        return None
    device, batch = job.device, job.budget.batch

    def build() -> Built:
        orbitals = device.put(job.orbitals)
        dipoles = moments.moment_matrices(job.mol, orbitals, device, ("int1e_r",))
        second = moments.second_moment(job.mol, orbitals, device)
        metric = (orbitals.T @ device.put(job.dual))[None]
        centre = device.put(moments.centre(job.mol))[:, None]

        def report(rotation: Array) -> tuple[float, float]:
            centred = moments.expectations(dipoles, rotation)
            positions = centred + centre * moments.expectations(metric, rotation)
            return float(job.h.value(positions).sum()), second - float((centred**2).sum())

        # Only for x² are the orbitals independent of the origin.
        matrices = dipoles if job.h.exponent == 2 else dipoles + centre[:, :, None] * metric
        return Built(Dense(matrices, batch, storage="factored"), report)

    memory = Dense.bytes_needed(job.n, 3, batch) + moments.bytes_needed(*job.orbitals.shape)
    return Plan(memory, build)
