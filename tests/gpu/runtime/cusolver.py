"""cuSOLVER, by LAPACK.

Each factorization counts as a wait, though not all of them block on every card. Multiply-adds are
the leading terms of LAPACK's operation counts. As on a card, bad input raises nothing.
"""

import ctypes

import numpy as np

from tests.gpu.runtime.boundary import mocks, mocks_both_precisions, succeed
from tests.gpu.runtime.cublas import (
    DTYPES,
    LOWER,
    factor_lu,
    lapack,
    listed,
    matrix,
    solve_lu,
    stack,
)
from tests.gpu.runtime.cudart import create_handle
from tests.gpu.runtime.machine import cell, machine, on_device


def _called(name, dtype, multiply_adds, info, count=1):
    """Count the call. Returns its status on the device, set to success."""
    machine.launch(f"cusolver {name} {dtype}", dtype, count * multiply_adds)
    machine.wait()
    status = on_device(info, np.int32, (count,))
    status.fill(0)
    return status


def _diagonalize(dtype, with_vectors, fill, n, a, lda, w, info, count=1):
    status = _called("syev", dtype, n**3 * (7 if with_vectors else 2) / 3, info, count)
    values = on_device(w, dtype, (count, n))
    for k, square in enumerate(stack(a, dtype, n, n, lda, n * lda, count)):
        values[k], vectors, status[k] = lapack("syevd", dtype)(square, lower=fill == LOWER)
        square[...] = vectors if with_vectors else np.nan


@mocks("cusolverDnXsyevd")
def syevd(_handle, _params, job, fill, n, kind, a, lda, _kind, w, *rest):
    _diagonalize(DTYPES[kind], job, fill, n, a, lda, w, info=rest[-1])


@mocks("cusolverDnXsyevBatched")
def syev_batched(_handle, _params, job, fill, n, kind, a, lda, _kind, w, *rest):
    _diagonalize(DTYPES[kind], job, fill, n, a, lda, w, info=rest[-2], count=rest[-1])


@mocks_both_precisions("cusolverDn{}syevj", "cusolverDn{}syevjBatched")
def syevj(dtype, _handle, job, fill, n, a, lda, w, _work, _size, info, _params, count=1):
    _diagonalize(dtype, job, fill, n, a, lda, w, info, count)


def _cholesky(matrices, fill, info):
    dtype, n = matrices[0].dtype, len(matrices[0])
    status = _called("potrf", dtype, n**3 / 6, info, len(matrices))
    for k, square in enumerate(matrices):
        square[...], status[k] = lapack("potrf", dtype)(square, lower=fill == LOWER, clean=False)
        if status[k]:
            square[status[k] - 1 :, status[k] - 1 :] = np.nan


@mocks_both_precisions("cusolverDn{}potrf")
def potrf(dtype, _handle, fill, n, a, lda, _work, _size, info):
    _cholesky(stack(a, dtype, n, n, lda), fill, info)


@mocks_both_precisions("cusolverDn{}potrfBatched")
def potrf_listed(dtype, _handle, fill, n, a, lda, info, count):
    _cholesky(listed(a, count, dtype, n, n, lda), fill, info)


@mocks_both_precisions("cusolverDn{}getrf")
def getrf(dtype, _handle, m, n, a, lda, _work, pivots, info):
    factor_lu(stack(a, dtype, m, n, lda), pivots, info)
    machine.wait()


@mocks_both_precisions("cusolverDn{}getrs")
def getrs(dtype, _handle, turn, n, width, a, lda, pivots, b, ldb, info):
    solve_lu(stack(a, dtype, n, n, lda), pivots, turn, stack(b, dtype, n, width, ldb))
    on_device(info, np.int32, (1,)).fill(0)


@mocks_both_precisions("cusolverDn{}geqrf")
def geqrf(dtype, _handle, m, n, a, lda, tau, _work, _size, info):
    k = min(m, n)
    _called("geqrf", dtype, m * n * k - k**3 / 3, info)
    factors = matrix(a, dtype, m, n, lda)
    factors[...], on_device(tau, dtype, (k,))[...] = lapack("geqrf", dtype)(factors)[:2]


@mocks_both_precisions("cusolverDn{}orgqr")
def orgqr(dtype, _handle, m, n, k, a, lda, tau, _work, _size, info):
    _called("orgqr", dtype, m * n * k - k**3 / 3, info)
    factors = matrix(a, dtype, m, n, lda)
    factors[...] = lapack("orgqr", dtype)(factors, on_device(tau, dtype, (k,)))[0]


@mocks_both_precisions("cusolverDn{}gesvd")
def gesvd(dtype, _handle, job, _job, m, n, a, lda, s, u, ldu, vt, ldvt, *rest):
    if m < n:
        raise ValueError("cuSOLVER's gesvd needs at least as many rows as columns")
    _called("gesvd", dtype, 3 * m * n * n + 4 * n**3, info=rest[-1])
    found = lapack("gesvd", dtype)(matrix(a, dtype, m, n, lda), full_matrices=job == b"A")
    on_device(s, dtype, (n,))[...] = found[1]
    if job != b"N":
        matrix(u, dtype, *found[0].shape, ldu)[...] = found[0]
        matrix(vt, dtype, n, n, ldvt)[...] = found[2]


def _workspace(place):
    """Answers a query for workspace, whose output is the argument at `place`."""

    def query(_dtype, *arguments):
        cell(arguments[place]).value = 1

    return query


for _name in ("potrf", "getrf", "geqrf", "orgqr", "gesvd"):
    mocks_both_precisions(f"cusolverDn{{}}{_name}_bufferSize")(_workspace(-1))
for _name in ("syevj", "syevjBatched"):
    mocks_both_precisions(f"cusolverDn{{}}{_name}_bufferSize")(_workspace(7))


@mocks("cusolverDnXsyevd_bufferSize", "cusolverDnXsyevBatched_bufferSize")
def syev_workspace(_handle, _params, _job, _fill, n, kind, *rest):
    """As much as LAPACK's syevd takes, so that a plan which forgets it runs short here too."""
    on_gpu, on_host, count = (*rest[5:], 1)[:3]
    cell(on_gpu, ctypes.c_size_t).value = 2 * count * n * n * np.dtype(DTYPES[kind]).itemsize
    cell(on_host, ctypes.c_size_t).value = 0


@mocks("cusolverGetProperty")
def version(part, out):
    cell(out).value = (11, 7, 5)[part]


mocks("cusolverDnCreate", "cusolverDnCreateParams", "cusolverDnCreateSyevjInfo")(create_handle)
succeed("cusolverDnDestroy", "cusolverDnDestroyParams", "cusolverDnDestroySyevjInfo")
succeed("cusolverDnSetStream")
