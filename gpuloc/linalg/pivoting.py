"""Factorizations with pivoting. CuPy has none, so a GPU runs kernels of our own."""

import numpy as np
import scipy.linalg

from gpuloc.device import LANES, Array, as_contiguous, compiler, diagonal_of, namespace, to_host
from gpuloc.linalg.panels import unpacked

_TEAM = 256


def skeletons(matrices: Array, least: float) -> list[tuple[Array, Array]]:
    """The columns that span each matrix, by QR with column pivoting.

    Args:
        matrices: (count, chunks, rows, 16), each cut into chunks of columns. They are used up.
        least: the length of what may be left of any other column.

    Returns:
        For each matrix, its pivot columns (rank,) and its factor R (rank, columns). Each row of R
        is divided by its pivot, so R[:, pivots] is upper triangular with a unit diagonal.
    """
    xp, (count, chunks, rows, _) = namespace(matrices), matrices.shape
    width = chunks * LANES
    if not compiler.available("linalg/pivoting", matrices):
        return [_skeleton(unpacked(matrix, (rows, width)), least) for matrix in matrices]
    most = min(rows, width)
    factors = xp.empty((count, most, width))
    pivots, ranks = xp.empty((count, most), np.int64), xp.empty(count, np.int64)
    scratch = xp.zeros((count, width + rows)), xp.empty((count, _TEAM), np.int32)
    arguments = (matrices, count, chunks, rows, most, least, *scratch, factors, pivots, ranks)
    compiler.on_either("linalg/pivoting", "pivoted_qr", count * _TEAM, *arguments, block=_TEAM)
    return [(pivots[k, :r], factors[k, :r]) for k, r in enumerate(to_host(ranks).tolist())]


def _skeleton(matrix: np.ndarray, least: float) -> tuple[np.ndarray, np.ndarray]:
    triangle, order = scipy.linalg.qr(matrix, mode="r", pivoting=True)
    rank = int((abs(triangle.diagonal()) > least).sum())
    factor = np.empty((rank, len(order)))
    factor[:, order] = triangle[:rank] / triangle.diagonal()[:rank, None]
    return order[:rank].astype(np.int64), factor


def cholesky_pivots(gram: Array, count: int) -> Array:
    """The first `count` pivots of the Cholesky factorization of `gram`, whose rank is `count`."""
    xp = namespace(gram)
    if xp is np:
        factorize = scipy.linalg.get_lapack_funcs("pstrf", (gram,))
        # Past the rank only rounding is left, and this tolerance stops the work there.
        tolerance = 100 * np.finfo(gram.dtype).eps * gram.diagonal().max()
        return (factorize(gram.T, tol=tolerance)[1][:count] - 1).astype(np.int64)
    gram, pivots = as_contiguous(gram, np.float64), xp.empty(count, np.int64)
    residual = as_contiguous(diagonal_of(gram), copy=True)
    room = residual, xp.empty((count, len(gram))), xp.empty(_TEAM, np.int32)
    arguments = (gram, len(gram), count, *room, pivots)
    compiler.on_either("linalg/pivoting", "cholesky_pivots", _TEAM, *arguments, block=_TEAM)
    return pivots
