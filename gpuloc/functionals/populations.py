"""Pipek-Mezey and IBO: o_F is the population operator of fragment F."""

import numpy as np

from gpuloc.atoms.populations import factors
from gpuloc.functionals.job import Built, Job, Plan
from gpuloc.operators import Factored

# (nao, nao) matrices that building each kind of charge holds at once.
_SQUARES = {"mulliken": 0, "iao": 6}


def plan_pm(job: Job) -> Plan | None:
    return plan(job, job.charges or "mulliken")


def plan_ibo(job: Job) -> Plan | None:
    return plan(job, "iao")


def plan(job: Job, charges: str, rough: bool = False) -> Plan | None:
    share = job.share(len(job.fragments))
    count, (nao, n) = share.stop - share.start, job.orbitals.shape
    if not count:
        return None
    fragment_of = np.full(job.mol.natm, -1)
    for number, atoms in enumerate(job.fragments[share]):
        fragment_of[atoms] = number

    def build() -> Built:
        found = factors(
            job.mol, job.orbitals, charges, overlap=job.overlap, occupied=job.occupied, rough=rough
        )
        owners = fragment_of[found.atoms]
        rows = np.argsort(owners, kind="stable")[(owners < 0).sum() :]
        # The rank of a fuzzy atom's operator is only known now.
        job.budget.require(Factored.bytes_needed(n, count, len(rows), 1), f"{charges} charges")
        left = job.device.put(found.left[rows])
        right = None if found.right is None else job.device.put(found.right[rows])
        return Built(Factored(left, right, owners[rows], count))

    solving = Factored.bytes_needed(n, count, nao // job.ranks, 2 if charges == "mulliken" else 1)
    building = 8 * nao * (_SQUARES.get(charges, 7) * nao + 4 * n)
    return Plan(max(solving, 0 if job.device.is_gpu else building), build)
