"""Factorizations with pivoting, which CuPy lacks."""

import numpy as np
import scipy.linalg

from gpuloc.device import LANES, Array, compiler, namespace, to_host
from gpuloc.linalg.panels import unpacked

_SOURCE = "linalg/pivoting"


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
    if not compiler.available(_SOURCE, matrices):
        return [_skeleton(unpacked(matrix, (rows, width)), least) for matrix in matrices]
    most = min(rows, width)
    factors = xp.empty((count, most, width))
    pivots, ranks = xp.empty((count, most), np.int64), xp.empty(count, np.int64)
    if xp is np:
        sizes = count, chunks, rows, most
        compiler.run(_SOURCE, "pivoted_qr", matrices, *sizes, least, factors, pivots, ranks)
    else:
        squares = [xp.empty((count, width)) for _ in range(2)]
        ranks.fill(0)
        for step in range(-1, most):
            arguments = (matrices, rows, most, least, step, *squares, factors, pivots, ranks)
            compiler.launch(_SOURCE, "gram_schmidt_step", (chunks, count), 128, *arguments)
            squares.reverse()
    return [(pivots[k, :r], factors[k, :r]) for k, r in enumerate(to_host(ranks).tolist())]


def _skeleton(matrix: np.ndarray, least: float) -> tuple[np.ndarray, np.ndarray]:
    triangle, order = scipy.linalg.qr(matrix, mode="r", pivoting=True)
    rank = int((abs(triangle.diagonal()) > least).sum())
    factor = np.empty((rank, len(order)))
    factor[:, order] = triangle[:rank] / triangle.diagonal()[:rank, None]
    return order[:rank].astype(np.int64), factor


def cholesky_pivots(gram: Array, count: int) -> Array:
    """The first `count` pivots of the Cholesky factorization of `gram`, whose rank is `count`.

    Each pivot depends on the one before, which suits LAPACK on the host better than a GPU.
    """
    matrix = to_host(gram)
    factorize = scipy.linalg.get_lapack_funcs("pstrf", (matrix,))
    # Past the rank only rounding is left, and this tolerance stops the work there.
    tolerance = 100 * np.finfo(matrix.dtype).eps * matrix.diagonal().max()
    pivots = factorize(matrix.T, tol=tolerance)[1][:count] - 1
    return namespace(gram).asarray(pivots.astype(np.int64))
