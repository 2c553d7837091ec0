"""Dense linear algebra for which NumPy and CuPy differ, and functions of sparse matrices."""

import importlib
import math
from collections.abc import Callable

import numpy as np
import scipy.linalg
from numpy.polynomial import chebyshev

from gpuloc.device.arrays import Array, namespace, normal_noise, to_host
from gpuloc.device.panels import Panels, multiply

# A matrix is too nearly singular if its least pivot or eigenvalue is below this share of the scale.
_SINGULAR = 1e-7
# Up to this size, or above this condition number, diagonalizing is faster than a polynomial.
_DIAGONALIZED, _CONDITION = 1500, 200


def cholesky(matrix: Array) -> Array:
    """The lower triangular L with L Lᵀ = `matrix`.

    Raises:
        LinAlgError: the matrix is not clearly positive.
    """
    xp = namespace(matrix)
    factor = xp.linalg.cholesky(matrix)
    # CuPy doesn't raise. It leaves NaN, or the pivot that failed, on the diagonal.
    if not float((factor.diagonal() / abs(matrix.diagonal()) ** 0.5).min()) > _SINGULAR**0.5:
        raise np.linalg.LinAlgError("the matrix is not positive")
    return factor


def solve_triangular(factor: Array, right: Array, transposed: bool = False) -> Array:
    """L⁻¹ or L⁻ᵀ times `right`, for a lower triangular L."""
    library = (
        scipy.linalg if namespace(factor) is np else importlib.import_module("cupyx.scipy.linalg")
    )
    return library.solve_triangular(factor, right, int(transposed), lower=True, check_finite=False)


def eigh(matrix: Array) -> tuple[Array, Array]:
    """Eigenvalues and eigenvectors in the matrix's own precision, which NumPy's would raise."""
    xp = namespace(matrix)
    if xp is np:
        return scipy.linalg.eigh(matrix.T, driver="evd", check_finite=False)  # type: ignore[no-any-return]
    return xp.linalg.eigh(matrix)  # type: ignore[no-any-return]


def inverse_root_times(matrix: Array, right: Array, error: float) -> Array:
    """matrix^(−1/2) right, with elements good to about `error`, or to rounding if that is 0."""
    if error and len(matrix) > _DIAGONALIZED:
        packed = Panels.of(matrix)
        low, high = spectrum(packed)
        if low * _CONDITION > high:
            ratio = math.sqrt(high / low)
            degree = math.ceil(math.log(error) / math.log((ratio - 1) / (ratio + 1)))
            return polynomial_times(packed, right, lambda x: x**-0.5, (low, high), degree, error)
    values, axes = eigh(matrix)
    if not float(values[0] / values[-1]) > _SINGULAR:
        raise np.linalg.LinAlgError("the matrix is not positive")
    return (axes / values**0.5) @ (axes.T @ right)


def spectrum(matrix: Panels, steps: int = 30) -> tuple[float, float]:
    """Bounds on the eigenvalues of a positive matrix, from Lanczos' iteration with a margin."""
    xp, size = namespace(matrix.norms), matrix.shape[0]
    vector, last = normal_noise(xp, (size, 1), 0), xp.zeros((size, 1))
    vector /= xp.sqrt((vector * vector).sum())
    entries, length = [], xp.zeros(())
    for _ in range(min(steps, size)):
        image = multiply(matrix, vector, 1e-7) - length * last
        along = (image * vector).sum()
        image -= along * vector
        length = xp.sqrt((image * image).sum())
        vector, last = image / (length + 1e-300), vector
        entries += [along, length]
    numbers = to_host(xp.stack(entries))
    values = scipy.linalg.eigvalsh_tridiagonal(numbers[::2], numbers[1:-1:2])
    return 0.85 * values[0], 1.03 * values[-1]


def polynomial_times(
    matrix: Panels,
    right: Array,
    function: Callable[[np.ndarray], np.ndarray],
    interval: tuple[float, float],
    degree: int,
    error: float,
) -> Array:
    """f(matrix) right, by Clenshaw's sum of the Chebyshev series of f over `interval`.

    The sum begins with the smallest terms, so its early products are screened the most.
    """
    centre, radius = (interval[1] + interval[0]) / 2, (interval[1] - interval[0]) / 2
    terms = chebyshev.chebinterpolate(lambda x: function(centre + radius * x), degree).tolist()
    right = namespace(right).ascontiguousarray(right)
    latest, earlier = terms[-1] * right, 0 * right
    for order in range(degree - 1, -1, -1):
        factor = (2 if order else 1) / radius
        image = multiply(matrix, latest, error * radius / degree**0.5)
        image *= factor
        image -= earlier
        image -= (factor * centre) * latest
        image += terms[order] * right
        latest, earlier = image, latest
    return latest
