"""Preconditioned conjugate gradients for A x = b, where A need not be positive.

The iteration is truncated at a bound on x and at a direction of non-positive curvature, as in
Steihaug, "The conjugate gradient method and trust regions in large scale optimization" (1983).
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

from gpuloc.device import Array, as_contiguous, namespace, sync_interval
from gpuloc.linalg import inner
from gpuloc.solver.kernels import kernels
from gpuloc.solver.kernels.cpu import INDEFINITE, RUNNING, SOLVED


def dot(first: Array, second: Array) -> float:
    """The inner product of two vectors over pairs, in which each pair stands twice."""
    return 0.5 * float(inner(first, second))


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
    usual: int,
) -> Solution:
    """Iterate from 0 until the residual is small, or an element of x reaches `bound`.

    The residual is small once its M⁻¹ norm is within `relative` of the first or below
    `absolute`, and no element of it is above `largest`.

    Args:
        limit: the most iterations.
        usual: how many are worth running blindly, where asking whether they have ended means a
            wait for the device. Those that come after the end change nothing.
    """
    xp, kernel, look = namespace(target), kernels(target), sync_interval(target, usual)
    step, direction = (xp.zeros(target.shape, target.dtype) for _ in range(2))
    residual, state = as_contiguous(target, copy=True), xp.zeros(3)
    goals, status = (relative, absolute, largest), RUNNING
    kernel.cg_direction(state, direction, residual, precondition(residual), *goals)
    for count in range(1, limit + 1):
        kernel.cg_step(state, step, residual, direction, product(direction), bound)
        kernel.cg_direction(state, direction, residual, precondition(residual), *goals)
        if count % look == 0 or count == limit:
            status = int(state[2])
            if status != RUNNING:
                break
    return Solution(step, residual, status == SOLVED, direction if status == INDEFINITE else None)
