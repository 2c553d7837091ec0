"""cuBLAS, by NumPy and SciPy. Its matrices are stored by columns."""

import numpy as np
from scipy import linalg

from tests.gpu.runtime.boundary import mocks, mocks_both_precisions, succeed
from tests.gpu.runtime.cudart import create_handle
from tests.gpu.runtime.machine import cell, machine, on_device

# By cudaDataType.
DTYPES = {0: "float32", 1: "float64"}
LOWER = 0
_COMPUTE_TF32 = 77


def stack(address, dtype, rows, columns, leading, step=0, count=1):
    """(count, rows, columns): matrices that begin `step` elements apart."""
    if leading < max(1, rows):
        raise ValueError(f"a leading dimension of {leading} for {rows} rows")
    return on_device(address, dtype, (count, rows, columns), (step, 1, leading))


def matrix(address, dtype, rows, columns, leading):
    return stack(address, dtype, rows, columns, leading)[0]


def listed(table, count, *layout):
    """The matrices whose addresses stand in a table on the device."""
    return [matrix(address, *layout) for address in on_device(table, np.int64, (count,)).tolist()]


def _scalar(address, dtype):
    return cell(address, np.ctypeslib.as_ctypes_type(dtype)).value


def _operand(address, dtype, transposed, rows, columns, *layout):
    if transposed:
        return stack(address, dtype, columns, rows, *layout).mT
    return stack(address, dtype, rows, columns, *layout)


def _as_tf32(array):
    """Rounded to the 10 bits of mantissa that tensor cores keep."""
    return ((array.view(np.uint32) + 0x1000) & 0xFFFFE000).view(np.float32)


def _multiply(alpha, left, right, beta, out):
    alpha, beta = _scalar(alpha, out.dtype), _scalar(beta, out.dtype)
    with np.errstate(all="ignore"):
        kept = beta * out if beta else None
        np.matmul(right.mT, left.mT, out=out.mT)
        if alpha != 1:
            out *= alpha
        if beta:
            out += kept


@mocks("cublasGemmStridedBatchedEx")
def gemm_strided(_handle, turn_a, turn_b, m, n, k, alpha, *rest):
    (a, kind, *a_layout), (b, _, *b_layout) = rest[:4], rest[4:8]
    beta, c, _, *c_layout, count, compute, _algorithm = rest[8:]
    dtype = DTYPES[kind]
    machine.launch(f"cublas gemm {dtype}", dtype, count * m * n * k)
    left = _operand(a, dtype, turn_a, m, k, *a_layout, count)
    right = _operand(b, dtype, turn_b, k, n, *b_layout, count)
    if compute == _COMPUTE_TF32:
        left, right = _as_tf32(left), _as_tf32(right)
    _multiply(alpha, left, right, beta, stack(c, dtype, m, n, *c_layout, count))


@mocks("cublasGemmEx")
def gemm_typed(*arguments):
    head, a, b, c, modes = np.split(np.array(arguments, object), [7, 10, 13, 17])
    gemm_strided(*head, *a, 0, *b, 0, *c, 0, 1, *modes)


@mocks_both_precisions("cublas{}gemm")
def gemm(dtype, _handle, turn_a, turn_b, m, n, k, alpha, a, lda, b, ldb, beta, c, ldc):
    machine.launch(f"cublas gemm {dtype}", dtype, m * n * k)
    left, right = _operand(a, dtype, turn_a, m, k, lda), _operand(b, dtype, turn_b, k, n, ldb)
    _multiply(alpha, left, right, beta, stack(c, dtype, m, n, ldc))


@mocks_both_precisions("cublas{}gemmBatched")
def gemm_listed(
    dtype, _handle, turn_a, turn_b, m, n, k, alpha, a, lda, b, ldb, beta, c, ldc, count
):
    machine.launch(f"cublas gemm {dtype}", dtype, count * m * n * k)
    tables = [on_device(table, np.int64, (count,)).tolist() for table in (a, b, c)]
    for a, b, c in zip(*tables, strict=True):
        left, right = _operand(a, dtype, turn_a, m, k, lda), _operand(b, dtype, turn_b, k, n, ldb)
        _multiply(alpha, left, right, beta, stack(c, dtype, m, n, ldc))


def _substitute(side, fill, turn, unit, alpha, triangles, targets):
    dtype, (m, n) = targets[0].dtype, targets[0].shape
    machine.launch(f"cublas trsm {dtype}", dtype, len(targets) * m * n * (n if side else m) / 2)
    (solve,) = linalg.get_blas_funcs(["trsm"], dtype=dtype)
    options = {"side": side, "lower": fill == LOWER, "trans_a": turn, "diag": unit}
    for triangle, target in zip(triangles, targets, strict=True):
        target[...] = solve(_scalar(alpha, dtype), triangle, target, **options)


@mocks_both_precisions("cublas{}trsm")
def trsm(dtype, _handle, side, fill, turn, unit, m, n, alpha, a, lda, b, ldb):
    size = n if side else m
    triangles, targets = stack(a, dtype, size, size, lda), stack(b, dtype, m, n, ldb)
    _substitute(side, fill, turn, unit, alpha, triangles, targets)


@mocks_both_precisions("cublas{}trsmBatched")
def trsm_listed(dtype, _handle, side, fill, turn, unit, m, n, alpha, a, lda, b, ldb, count):
    size = n if side else m
    triangles, targets = (
        listed(a, count, dtype, size, size, lda),
        listed(b, count, dtype, m, n, ldb),
    )
    _substitute(side, fill, turn, unit, alpha, triangles, targets)


def lapack(name, dtype):
    return linalg.get_lapack_funcs([name], dtype=dtype)[0]


def factor_lu(matrices, pivots, info):
    """In place. CUDA counts pivots from 1, and SciPy from 0."""
    dtype, count, n = matrices[0].dtype, len(matrices), min(matrices[0].shape)
    machine.launch(f"getrf {dtype}", dtype, count * n**3 / 3)
    pivots, info = on_device(pivots, np.int32, (count, n)), on_device(info, np.int32, (count,))
    for k, square in enumerate(matrices):
        square[...], pivots[k], info[k] = lapack("getrf", dtype)(square)
    pivots += 1


def solve_lu(factors, pivots, turn, targets):
    dtype, count, (n, width) = targets[0].dtype, len(targets), targets[0].shape
    machine.launch(f"getrs {dtype}", dtype, count * n * n * width)
    pivots = on_device(pivots, np.int32, (count, n)) - 1
    for factor, order, target in zip(factors, pivots, targets, strict=True):
        target[...] = lapack("getrs", dtype)(factor, order, target, trans=turn)[0]


@mocks_both_precisions("cublas{}getrfBatched")
def getrf_listed(dtype, _handle, n, a, lda, pivots, info, count):
    factor_lu(listed(a, count, dtype, n, n, lda), pivots, info)


@mocks_both_precisions("cublas{}getrsBatched")
def getrs_listed(dtype, _handle, turn, n, width, a, lda, pivots, b, ldb, info, count):
    solve_lu(
        listed(a, count, dtype, n, n, lda), pivots, turn, listed(b, count, dtype, n, width, ldb)
    )
    cell(info).value = 0


@mocks_both_precisions("cublas{}getriBatched")
def getri_listed(dtype, _handle, n, a, lda, pivots, c, ldc, info, count):
    inverses = listed(c, count, dtype, n, n, ldc)
    for inverse in inverses:
        inverse[...] = np.eye(n)
    solve_lu(listed(a, count, dtype, n, n, lda), pivots, 0, inverses)
    on_device(info, np.int32, (count,)).fill(0)


@mocks("cublasGetPointerMode", "cublasGetMathMode")
def get_mode(_handle, out):
    cell(out).value = 0


@mocks("cublasSetPointerMode", "cublasSetMathMode")
def set_mode(_handle, mode):
    if mode:
        raise NotImplementedError("only the default mode is mocked")


@mocks("cublasGetVersion")
def version(_handle, out):
    cell(out).value = 120901


mocks("cublasCreate")(create_handle)
succeed("cublasDestroy", "cublasSetStream")
