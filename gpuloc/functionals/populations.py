"""Pipek-Mezey and IBO: o_F is the population operator of fragment F."""

import numpy as np

from gpuloc.atoms import populations
from gpuloc.atoms.iao_amplitudes import iao_amplitudes
from gpuloc.atoms.lowdin_amplitudes import lowdin_amplitudes
from gpuloc.atoms.minimal import reference
from gpuloc.device import Array
from gpuloc.functionals.job import Built, Form, Job
from gpuloc.linalg.factorization import DIAGONALIZED
from gpuloc.operators import Factored


def form_pm(job: Job) -> Form | None:
    return _form(job, job.charges or "mulliken")


def form_ibo(job: Job) -> Form | None:
    return _form(job, "iao")


def _form(job: Job, charges: str) -> Form | None:
    share = job.share(len(job.fragments))
    fragments, n, nao = job.compact(job.fragments[share]), job.n, job.nao
    if not fragments:
        return None

    def build(job: Job) -> Built:
        return Built(factored(job, fragments, *_factors(job, charges)))

    rows, building = nao, 8 * nao * (7 * nao + 4 * n)
    if charges == "mulliken":
        building = 32 * nao * n
    elif charges == "iao":
        rows = len(reference(job.mol).atoms)
        building = 8 * max(2 * nao * (nao + rows), 5 * rows * (rows + n)) + 16 * nao * n
    sides = 2 if charges == "mulliken" else 1
    solving = Factored.bytes_needed(n, len(fragments), rows // job.ranks, sides, job.large)
    return Form(max(solving, building), build, "factored")


def _factors(job: Job, charges: str) -> tuple[Array, Array | None, np.ndarray]:
    """The two factors on the device, as `populations.Factors` describes them, and their atoms."""
    if charges == "mulliken":
        return job.sorted_coeff, job.s_coeff, job.shells.ao_atoms
    if charges == "iao":
        defining = None if job.occupied is None else job.occupied.coeff
        arguments = (job.mol, job.shells, job.sorted_coeff, defining, job.accuracy)
        if found := iao_amplitudes(*arguments):
            return found[0], None, reference(job.mol).atoms[found[1]]
    if charges.endswith("lowdin") and job.accuracy and job.nao > DIAGONALIZED:
        meta = charges == "meta-lowdin"
        if found := lowdin_amplitudes(job.mol, job.shells, job.s_coeff, meta, job.accuracy):
            return found[0], None, found[1]
    occupied = None if job.occupied is None else job.occupied.on_host()
    overlap = job.mol.intor_symmetric("int1e_ovlp")
    left, _, atoms = populations.factors(
        job.mol, job.mo_coeff, charges, overlap=overlap, occupied=occupied
    )
    # The rank of a fuzzy atom's operator is only known now.
    needed = Factored.bytes_needed(job.n, len(job.fragments), len(atoms) // job.ranks, 1, job.large)
    job.budget.require(needed, f"{charges} charges")
    return job.device.put(left), None, atoms


def factored(
    job: Job, fragments: list[np.ndarray], left: Array, right: Array | None, atoms: np.ndarray
) -> Factored:
    """The population operators of `fragments`, from factors whose rows belong to `atoms`."""
    fragment_of = np.full(job.mol.natm, -1)
    for number, members in enumerate(fragments):
        fragment_of[members] = number
    owners = fragment_of[atoms]
    rows = np.argsort(owners, kind="stable")[(owners < 0).sum() :]
    chosen = job.device.put(rows)
    right = None if right is None else right.take(chosen, axis=0)
    return Factored(left.take(chosen, axis=0), right, owners[rows], len(fragments), job.large)
