"""Correcting the near model by what the last steps showed of the whole Hessian.

This is the two-loop recursion of limited-memory BFGS (Nocedal, "Updating quasi-Newton matrices with
limited storage", 1980), with the near model as its first guess of the Hessian.
"""

from collections import deque
from collections.abc import Callable

import numpy as np

from gpuloc.device import Array, as_contiguous, fetch
from gpuloc.linalg import inner, maximum
from gpuloc.solver.model import Proposal


class Secants:
    """The latest steps s, the fall y of the gradient over each, and their products sᵀy."""

    def __init__(self, count: int) -> None:
        self._pairs: deque[tuple[Array, Array, Array]] = deque(maxlen=count)

    def clear(self) -> None:
        self._pairs.clear()

    def add(self, step: Array, before: Array, after: Array) -> None:
        """Remember a `step` that changed the gradient from `before` to `after`."""
        step, fall = as_contiguous(step, np.float32), as_contiguous(before - after, np.float32)
        # A step along which L didn't curve downward gets no weight.
        curvature = inner(step, fall).astype(float)
        weight = (curvature > 0) / (abs(curvature) + 1e-300)
        self._pairs.append((step, fall, weight))

    def propose(self, solve: Callable[[Array], Proposal], gradient: Array) -> Proposal:
        """The step for `gradient`, where `solve` gives the model's own for any gradient."""
        if not self._pairs:
            return solve(gradient)
        rest, lengths = as_contiguous(gradient, np.float32), []
        for step, fall, weight in reversed(self._pairs):
            lengths.append(inner(step, rest) * weight)
            rest = rest - lengths[-1].astype(np.float32) * fall
        out = as_contiguous(solve(rest).step, np.float32)
        for (step, fall, weight), length in zip(self._pairs, reversed(lengths), strict=True):
            out = out + (length - inner(fall, out) * weight).astype(np.float32) * step
        out = as_contiguous(out, np.float64)
        slope, angle = fetch(inner(gradient, out), maximum(out))
        return Proposal(out, 0.25 * slope, angle)
