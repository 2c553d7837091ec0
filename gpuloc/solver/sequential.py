"""The plain sweep of Knizia and Sayfutyarova, one pair at a time, as a reference."""

from gpuloc.device import Array
from gpuloc.operators import Point
from gpuloc.solver.tournament import safeguard


def sequential_sweep(point: Point) -> Array:
    """The rotation after one visit to every pair i > j, on the whole (n, n, F) tensor."""
    xp, n, h = point.xp, point.n, point.h
    tensor = point.blocks(xp.arange(n)[None], 0.0)[0]
    rotation = point.rotation.copy()
    for i in range(n):
        for j in range(i):
            elements = xp.stack([tensor[i, i], tensor[j, j], tensor[i, j]])
            slope, curvature = h.slope(elements[:2]), h.curvature(elements[:2])
            change = slope[0] - slope[1]
            a = elements[2] ** 2 * curvature.sum(0) / 4 - (elements[0] - elements[1]) * change / 8
            a, b = a.sum(), (elements[2] * change).sum() / 2
            angle = xp.arctan2(b, -a) / 4 * (xp.hypot(a, b) > point.roundoff)
            if h.exponent not in (2, 3):
                angle = safeguard(elements, angle, h)
            c, s = xp.cos(angle), xp.sin(angle)
            for rows in (tensor, tensor.swapaxes(0, 1), rotation.T):
                rows[i], rows[j] = c * rows[i] + s * rows[j], c * rows[j] - s * rows[i]
    return rotation
