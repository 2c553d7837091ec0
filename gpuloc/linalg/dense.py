"""Dense linear algebra for which NumPy and CuPy differ, and functions of sparse matrices."""

import importlib
from collections.abc import Callable

import numpy as np
import scipy.linalg
import scipy.sparse
from numpy.polynomial import chebyshev

from gpuloc.device import Array, as_contiguous, fetch, namespace
from gpuloc.linalg.panels import Panels, each_strip, multiply
from gpuloc.linalg.sums import inner

# A matrix is too nearly singular if its least pivot or eigenvalue is below this share of the scale.
SINGULAR = 1e-7
# This many steps of Lanczos' iteration find an extreme eigenvalue to well within this factor.
_LANCZOS_STEPS, _SLACK = 12, 1.25


def cholesky(matrix: Array, overwrite: bool = False, scales: Array = None) -> Array:
    """The lower triangular L with L Lᵀ = `matrix`, which `overwrite` allows to be used up.

    Each pivot is judged against its entry of `scales`, by default the matrix's diagonal.

    Raises:
        LinAlgError: the matrix is not clearly positive.
    """
    xp = namespace(matrix)
    diagonal = as_contiguous(matrix.diagonal() if scales is None else scales, copy=True)
    if xp is np:
        # LAPACK reads a symmetric matrix as well in either order, which saves NumPy's copies.
        factor = scipy.linalg.cholesky(
            matrix.T, lower=True, overwrite_a=overwrite, check_finite=False
        )
    else:
        factor = xp.linalg.cholesky(matrix)
    # CuPy doesn't raise. It leaves NaN, or the pivot that failed, on the diagonal.
    least = (factor.diagonal() / np.sqrt(abs(diagonal))).min()
    if not float(least) > SINGULAR**0.5:
        raise np.linalg.LinAlgError("the matrix is not positive")
    return factor


def solve_triangular(factor: Array, right: Array, overwrite: bool = False) -> Array:
    """L⁻¹ times `right`, for a lower triangular L. With `overwrite`, it is used up."""
    if namespace(factor) is not np:
        library = importlib.import_module("cupyx.scipy.linalg")
        factor, right = as_contiguous(factor.T).T, as_contiguous(right.T, copy=not overwrite).T
        return library.solve_triangular(factor, right, 0, True, overwrite_b=True)
    # To BLAS, a matrix that lies by rows is its transpose, which is divided from the right.
    solve, by_rows = scipy.linalg.get_blas_funcs("trsm", (factor, right)), right.flags.c_contiguous
    options = {"lower": True, "overwrite_b": overwrite, "trans_a": by_rows}
    if by_rows:
        return solve(1.0, factor, right.T, side=1, **options).T
    return solve(1.0, factor, right, **options)


def eigh(matrix: Array) -> tuple[Array, Array]:
    """Eigenvalues and eigenvectors in the matrix's own precision, which NumPy's would raise."""
    xp = namespace(matrix)
    if xp is np:
        return scipy.linalg.eigh(matrix.T, driver="evd", check_finite=False)
    return xp.linalg.eigh(matrix)


def row_space(matrices: Array) -> Array:
    """(B, columns, rows): columns, orthonormal or zero, that span each matrix's rows."""
    xp = namespace(matrices)
    if xp is np:
        return np.linalg.qr(matrices.swapaxes(1, 2))[0]
    # CuPy's QR takes the matrices one at a time, and waits for each.
    squares = (matrices * matrices).sum(2)[:, :, None]
    rows = matrices / np.sqrt(squares + 1e-300)
    columns = as_contiguous(rows.swapaxes(1, 2))
    values, axes = xp.linalg.eigh(rows @ columns)
    # Weaker directions would come out far from orthogonal.
    scaled = axes * (values[:, None] > 1e-10) / np.sqrt(abs(values[:, None]) + 1e-300)
    return columns @ scaled


def highest_eigenvalue(product: Callable[[Array], Array], vector: Array) -> float:
    """A bound on a symmetric operator's eigenvalues, by Lanczos' iteration from a random vector."""
    xp, size, last = namespace(vector), vector.size, 0 * vector
    vector = vector / np.sqrt(inner(vector, vector))
    entries, square = [], xp.zeros(())
    for _ in range(min(_LANCZOS_STEPS, size)):
        image = product(vector)
        along = inner(image, vector)
        image = image - along * vector - np.sqrt(square) * last
        square = inner(image, image)
        vector, last = image / np.sqrt(square + 1e-300), vector
        entries += [along, square]
    numbers = np.array(fetch(*entries))
    values = scipy.linalg.eigvalsh_tridiagonal(numbers[::2], numbers[1:-1:2] ** 0.5)
    return _SLACK * float(values[-1])


def polynomial_times(
    matrix: Panels,
    right: Array,
    function: Callable[[Array], Array],
    interval: tuple[float, float],
    degree: int,
    error: float,
) -> Array:
    """f(matrix) right, by Clenshaw's sum of the Chebyshev series of f over `interval`.

    The sum begins with the smallest terms, so its early products are screened the most. They are
    all in float32.
    """
    centre, radius = (interval[1] + interval[0]) / 2, (interval[1] - interval[0]) / 2
    terms = chebyshev.chebinterpolate(lambda x: function(centre + radius * x), degree).tolist()
    out = namespace(right).empty(right.shape)

    def one(part: slice) -> None:
        own = as_contiguous(right[:, part], np.float64)
        latest, earlier = terms[-1] * own, 0 * own
        for order in range(degree - 1, -1, -1):
            factor = (2 if order else 1) / radius
            earlier[...] = terms[order] * own - factor * centre * latest - earlier
            rough = Panels.of(latest, precise=False)
            multiply(matrix, rough, error * radius / degree**0.5, scale=factor, onto=earlier)
            latest, earlier = earlier, latest
        out[:, part] = latest

    each_strip(one, right)
    return out


def block_diagonal(blocks: list[np.ndarray]) -> scipy.sparse.csr_array:
    """The sparse matrix with these dense blocks, on the host."""
    # Given one sparse array, every version of SciPy returns an array, and none warns.
    first = scipy.sparse.coo_array(blocks[0])
    return scipy.sparse.csr_array(scipy.sparse.block_diag([first, *blocks[1:]]))
