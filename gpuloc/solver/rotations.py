"""Making orthogonal matrices."""

import math
from typing import Any

from gpuloc.device import Array, as_contiguous, diagonal_of, namespace
from gpuloc.linalg import Panels, multiply, normal_noise
from gpuloc.linalg.panels import FEW_COLUMNS

# Up to this sum of a column's angles, 1 + K + K²/2 is near enough to orthogonal to be made so.
_LONGEST_SERIES = 3.0
# A product in float32 is good to about this share of its largest term.
_SINGLE_ERROR = 3e-7


def retract(rotation: Array, step: Array, accuracy: float) -> Array:
    """`rotation` times exp(`step`) to second order, and orthogonal to about `accuracy`.

    Unless that is 0, the products are screened, which suits a large set of local orbitals.
    """
    xp, n = namespace(step), len(step)
    spread = float(abs(step).sum(0).max())
    if not accuracy or n <= FEW_COLUMNS:
        unit = xp.eye(n)
        # Where the series' loss of orthogonality, K⁴/4, is below rounding, it is much cheaper.
        if spread < 2e-4:
            return rotation @ (unit + step + 0.5 * (step @ step))
        return rotation @ xp.linalg.solve(unit - 0.5 * step, unit + 0.5 * step)
    if spread > _LONGEST_SERIES:
        half = retract(xp.eye(n), 0.5 * step, accuracy)
        return orthogonalized(
            multiply(rotation.T, multiply(half.T, half, accuracy), accuracy), accuracy
        )
    change = step
    # No element of K² is above the square of a column's sum.
    if spread * spread > accuracy:
        own = Panels.of(step, precise=spread * spread * _SINGLE_ERROR > accuracy)
        change = multiply(
            own, own, accuracy, scale=-0.5, onto=as_contiguous(step, copy=True), symmetric=True
        )
        del own
    precise = spread * _SINGLE_ERROR > accuracy
    change = Panels.of(change, precise=precise)
    turned = as_contiguous(rotation, copy=True)
    multiply(Panels.of(rotation.T, precise=precise), change, accuracy, onto=turned)
    del change
    return _orthogonalize(turned, accuracy)


def orthogonalized(matrix: Array, accuracy: float) -> Array:
    """The nearly orthogonal `matrix` made so to about `accuracy`, by Newton-Schulz iteration."""
    return _orthogonalize(as_contiguous(matrix, copy=True), accuracy)


def _orthogonalize(matrix: Array, accuracy: float) -> Array:
    """`orthogonalized`, in place."""
    accuracy = max(accuracy, 1e-16)
    for _ in range(50):
        own = Panels.of(matrix, precise=accuracy < _SINGLE_ERROR)
        excess = multiply(own, own, accuracy, symmetric=True)
        diagonal_of(excess)[...] -= 1
        del own
        excess = Panels.of(excess, precise=False)
        multiply(Panels.of(matrix.T, precise=False), excess, 2 * accuracy, scale=-0.5, onto=matrix)
        # Each iteration squares the error, but for what float32 rounds off.
        error = float(excess.norms.max())
        if error * max(2.5 * error, _SINGLE_ERROR) < accuracy:
            break
    return matrix


def polish(rotation: Array, times: int = 1) -> Array:
    """Square the distance of nearly orthogonal matrices from orthogonal ones, `times` over."""
    for _ in range(times):
        cube = rotation @ (as_contiguous(rotation.swapaxes(-1, -2)) @ rotation)
        rotation = 1.5 * rotation - 0.5 * cube
    return rotation


def random_rotation(xp: Any, n: int, degrees: float, *key: int) -> Array:
    """exp(X), where X is antisymmetric with normal entries of deviation `degrees`."""
    # CuPy has no matrix exponential outside cupyx, so the series is summed here, for both devices.
    generator = math.radians(degrees) * xp.tril(normal_noise(xp, (n, n), *key), -1)
    # The spectral radius of X is close to 2 σ √n.
    halvings = max(0, math.ceil(math.log2(8 * math.radians(degrees) * math.sqrt(n) + 1e-9)))
    generator = (generator - generator.T) / 2**halvings
    rotation = unit = xp.eye(n)
    for order in range(12, 0, -1):
        rotation = unit + generator @ rotation / order
    for _ in range(halvings):
        rotation = rotation @ rotation
    return polish(rotation)
