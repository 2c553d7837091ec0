"""Nuclear distance localization: o_F = Σ_{A in F} |r − R_A|², maximizing +Σ h.

Each operator is a mixture of five: r², x, y, z and 1. For h = x² only the mixtures' inner
products count, so they fold into four operators and a constant.
"""

import numpy as np

from gpuloc.device import Array
from gpuloc.functionals.job import Built, Job, Plan
from gpuloc.integrals import moments
from gpuloc.operators import Dense


def plan(job: Job) -> Plan | None:
    if job.rank:
        return None
    device, batch, n = job.device, job.budget.batch, job.n
    coords = job.mol.atom_coords() - moments.centre(job.mol)
    by_atom = np.column_stack([np.ones(len(coords)), -2 * coords, (coords**2).sum(1)])
    mix = np.array([by_atom[atoms].sum(0) for atoms in job.nuclei()])

    def build() -> Built:
        xp, names = device.xp, ("int1e_r2", "int1e_r", "int1e_ovlp")
        matrices = moments.moment_matrices(job.mol, device.put(job.orbitals), device, names)
        weights = device.put(mix)
        if job.h.exponent != 2:
            return Built(Dense(matrices, batch, weights, storage="factored"))
        folded = device.put(np.linalg.qr(mix, mode="r")) @ matrices.reshape(5, -1)
        diagonals = folded[:, :: n + 1]
        diagonals -= diagonals.mean(1, keepdims=True)
        # The fifth is the overlap matrix, a constant unless the orbitals were rounded.
        if len(folded) == 5 and float(abs(folded[4]).max()) < 1e-6:
            folded = folded[:4]

        def report(rotation: Array) -> tuple[float, None]:
            distances = weights @ moments.expectations(matrices, rotation)
            return float(job.h.value(distances).sum()), None

        folded = xp.ascontiguousarray(folded).reshape(-1, n, n)
        return Built(Dense(folded, batch, storage="factored"), report)

    memory = Dense.bytes_needed(n, 8, batch) + moments.bytes_needed(*job.orbitals.shape)
    return Plan(memory + 80 * n * len(mix), build)
