"""Høyvik and Jørgensen's functionals, which minimize powers of each orbital's central moments.

    variance:       Σ_i (<r²>_i − <r>_i²)^p
    fourth-moment:  Σ_i <|r − <r>_i|⁴>_i^p

A power above 1 weighs the least local orbital most (Chem. Rev. 116, 3306, 2016). All moments are
taken about the centre of the atoms, so the molecule's place doesn't cost any digits.
"""

from functools import partial

import numpy as np

from gpuloc.device import Array, diagonal_of
from gpuloc.functionals.job import Built, Form, Job
from gpuloc.integrals import moments
from gpuloc.linalg import maximum
from gpuloc.linalg.dense import eigh
from gpuloc.operators.banded import few_matrices, few_matrices_bytes
from gpuloc.operators.central_moments import PRODUCTS, MomentFunction

# Orbitals that are orthonormal to this need no correction.
_ORTHONORMAL = 1e-9


def form_variance(job: Job) -> Form | None:
    return _form(job, 2, 4)


def form_fourth(job: Job) -> Form | None:
    return _form(job, 4, 13)


def _form(job: Job, order: int, count: int) -> Form | None:
    if job.rank:
        return None
    n, batch = job.n, job.budget.batch
    building = moments.bytes_needed(job.nao, n, batch) + (48 + 20 * count) * n * n
    solving = few_matrices_bytes(n, count, batch, job.large)
    # A small set's responses are formed for all its pairs and operators at once.
    solving += 0 if job.large else 64 * count * n * n
    return Form(max(building, solving), partial(_build, order=order), "factored")


def _build(job: Job, order: int) -> Built:
    batch, objective = job.budget.batch, MomentFunction(job.h, order)
    low = moments.matrices(job.shells, job.sorted_coeff, job.accuracy, batch)
    matrices = low[1:] if order == 2 else np.concatenate([low[1:4], _high_moments(job)])
    _orthonormalize(matrices, low[0])
    operators = few_matrices(matrices, batch, job.large)
    # The traces of r², which is one operator or the sum of three.
    total = float(diagonal_of(matrices)[[3] if order == 2 else [3, 6, 8]].sum())

    def report(rotation: Array) -> tuple[float, float]:
        diagonals = operators.expectations(rotation)
        value = float(objective.value(diagonals.T).sum())
        return value, total - float(np.square(diagonals[:3]).sum())

    return Built(operators, report, objective)


def _orthonormalize(matrices: Array, overlap: Array) -> None:
    """Take `matrices` to Löwdin's orthonormal form of orbitals whose coefficients were rounded.

    An error of 10⁻⁴ in a norm would otherwise enter a moment times the orbital's distance squared.
    """
    diagonal_of(overlap)[...] -= 1
    if float(maximum(abs(overlap))) > _ORTHONORMAL:
        values, axes = eigh(overlap)
        root = (axes / np.sqrt(1 + values)) @ axes.T
        for matrix in matrices:
            matrix[...] = root @ matrix @ root


def _high_moments(job: Job) -> Array:
    """(10, n, n) the six of `PRODUCTS`, r² times x, y and z, and r⁴, from PySCF's integrals."""
    shells, coeff, mol = job.shells, job.sorted_coeff, job.shells.mol
    out = job.device.xp.zeros((10, job.n, job.n))
    width = max(1, job.budget.batch // (8 * 47 * job.nao))
    with mol.with_common_origin(shells.origin):
        for part in moments.shell_ranges(shells, width):
            rows = slice(*shells.starts[[part.start, part.stop]].tolist())
            span = (part.start, part.stop, 0, mol.nbas)
            second = mol.intor("int1e_rr", shls_slice=span).reshape(3, 3, -1, job.nao)
            third = mol.intor("int1e_rrr", shls_slice=span).reshape(3, 3, 3, -1, job.nao)
            fourth = mol.intor("int1e_r4", shls_slice=span)
            slabs = [*(second[axes] for axes in PRODUCTS), *third.trace(0, 0, 1), fourth]
            for matrix, slab in zip(out, slabs, strict=True):
                matrix += coeff[rows].T @ (job.device.put(slab) @ coeff)
    return out
