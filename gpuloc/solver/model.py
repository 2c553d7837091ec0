"""The second-order model of L at a point: Newton steps, and the test for a saddle."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from gpuloc.device import Array, namespace, normal_noise
from gpuloc.operators import Point
from gpuloc.solver.cg import Solution, conjugate_gradients, dot
from gpuloc.solver.preconditioner import Modes

# The chance that the stability test passes a saddle whose curvature is above its tolerance.
MISS = 1e-3


@dataclass(frozen=True, eq=False)
class Proposal:
    """A step K, the gain that the model predicts for it, and its largest angle."""

    step: Array
    gain: float
    angle: float


class Model:
    """Hessian products and their preconditioner.

    Args:
        flat: curvatures smaller than this count as zero.
    """

    def __init__(self, point: Point, dtype: Any, flat: float, batch: int) -> None:
        self.hessian = point.hessian(dtype)
        self.modes = Modes(point, dtype, batch)
        self.dtype = dtype
        self.flat = flat
        self.n = point.n

    def refresh(self, point: Point) -> None:
        """Take the Hessian of a nearby point, and keep the preconditioner."""
        del self.hessian  # Two at once would double the peak.
        self.hessian = point.hessian(self.dtype)

    def relax(self, gradient: Array, angle: float) -> Proposal:
        """A short step that mends what a step of this `angle` did to the stiff modes."""
        # The model is stale for the soft modes, so a shift holds them still.
        shift = float(gradient.max()) / (0.5 * angle)
        return self.propose(gradient, min(0.05, 0.3 * angle), 0.1, math.inf, shift)

    def propose(
        self, gradient: Array, radius: float, relative: float, largest: float, shift: float = 0.0
    ) -> Proposal:
        """A Newton step that turns no mode by much more than `radius`.

        Each mode of a group is damped by itself, so one awkward atom doesn't hold back the rest
        of a protein. `relative` and `largest` bound the gradient that the model leaves, and
        `shift` stiffens every mode.
        """
        xp, modes = namespace(gradient), self.modes
        target = gradient.astype(self.dtype)
        force = modes.project(target)
        stiffness = xp.maximum(abs(modes.stiffness), abs(force) / radius) + 0.1 * self.flat
        damping = (stiffness - modes.stiffness).astype(self.dtype)
        # A mode that curves upward is pushed the whole way, where its gradient alone would creep.
        push = xp.where(force < 0, -radius, radius) * stiffness - force
        if radius > 0.05:
            target = modes.place(push * (modes.stiffness < -10 * self.flat), target, add=True)
        within = (1 / (stiffness + shift)).astype(self.dtype)
        between = xp.maximum(modes.diagonal, abs(gradient) / radius) + (self.flat + shift)
        between = (1 / between).astype(self.dtype)

        def damped(step: Array) -> Array:
            image = self.hessian(step)
            image = shift * step - image if shift else -image
            return modes.place(damping * modes.project(step), image, add=True)

        solution = conjugate_gradients(
            damped,
            lambda residual: modes.scale(residual, within, between),
            target,
            relative=relative,
            largest=largest,
            bound=1.5 * radius,
            limit=max(60, min(400, 20_000 // self.n)),
        )
        step = solution.step
        along = modes.project(step)
        curvature = float((damping * along * along).sum()) - dot(step, target - solution.residual)
        curvature += shift * dot(step, step)
        step = step.astype(np.float64)
        return Proposal(step, dot(gradient, step) + 0.5 * curvature, float(step.max()))

    def test(self, tolerance: float, *key: int) -> Solution:
        """Look for a direction whose curvature is above `tolerance`.

        Conjugate gradients on (tolerance − H) x = b can't shrink the part of b along such a
        direction without meeting it. In the metric M that part is a standard normal number, so
        a residual below MISS rules it out but for a chance of about MISS.
        """
        modes = self.modes
        xp = namespace(modes.diagonal)
        within, between = abs(modes.stiffness) + tolerance, modes.diagonal + tolerance
        noise = xp.tril(normal_noise(xp, (self.n, self.n), *key), -1)
        target = modes.scale((noise - noise.T).astype(self.dtype), within**0.5, between**0.5)
        within, between = (1 / within).astype(self.dtype), (1 / between).astype(self.dtype)
        return conjugate_gradients(
            lambda step: tolerance * step - self.hessian(step),
            lambda residual: modes.scale(residual, within, between),
            target.astype(self.dtype),
            absolute=MISS,
            limit=3000,
        )
