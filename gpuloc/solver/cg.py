"""Preconditioned conjugate gradients for A x = b, where A need not be positive.

The iteration is truncated at a bound on x and at a direction of non-positive curvature, as in
Steihaug, "The conjugate gradient method and trust regions in large scale optimization" (1983).
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

from gpuloc.device import Array, namespace


def dot(first: Array, second: Array) -> float:
    """The inner product of two vectors over pairs, in which each pair stands twice."""
    return 0.5 * float(first.ravel() @ second.ravel())


@dataclass(frozen=True, eq=False)
class Solution:
    """Where the iteration ended.

    Attributes:
        step: x.
        residual: b − A x.
        solved: whether the residual got as small as was asked.
        indefinite: the direction p with pᵀAp ≤ 0 at which it stopped, if it met one.
    """

    step: Array
    residual: Array
    solved: bool = False
    indefinite: Array | None = None


def conjugate_gradients(
    product: Callable[[Array], Array],
    precondition: Callable[[Array], Array],
    target: Array,
    *,
    relative: float = 0.0,
    absolute: float = 0.0,
    largest: float = math.inf,
    bound: float = math.inf,
    limit: int,
) -> Solution:
    """Iterate from 0 until the residual is small, or an element of x reaches `bound`.

    The residual is small once its M⁻¹ norm is within `relative` of the first or below
    `absolute`, and no element of it is above `largest`.
    """
    xp = namespace(target)
    step, residual = xp.zeros_like(target), target.copy()
    direction = precondition(residual)
    size = dot(residual, direction)
    goal = max(relative**2 * size, absolute**2)
    # An upper bound on the largest element of the step, which spares most searches for it.
    reach = 0.0
    for _ in range(limit):
        # Each pair stands with both signs, so the largest element is the largest in size.
        if size <= 0 or (size <= goal and float(residual.max()) <= largest):
            return Solution(step, residual, solved=True)
        image = product(direction)
        curvature = dot(direction, image)
        if curvature <= 0 and bound == math.inf:
            return Solution(step, residual, indefinite=direction)
        length = size / curvature if curvature > 0 else math.inf
        if bound < math.inf:
            reach += length * float(direction.max())
            if reach > bound:
                room = float(((bound - step) / xp.maximum(direction, 1e-30)).min())
                if room < length:
                    return Solution(step + room * direction, residual - room * image)
                reach = float((step + length * direction).max())
        step += length * direction
        residual -= length * image
        preconditioned = precondition(residual)
        size, last = dot(residual, preconditioned), size
        direction *= size / last
        direction += preconditioned
    return Solution(step, residual)
