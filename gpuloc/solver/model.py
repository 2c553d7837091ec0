"""Second-order models of L at a point: Newton steps, and the test for a saddle."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from gpuloc.device import Array, namespace, normal_noise
from gpuloc.operators import Point
from gpuloc.operators.near import NearPairs
from gpuloc.solver.cg import Solution, conjugate_gradients, dot
from gpuloc.solver.parameters import NEWTON
from gpuloc.solver.preconditioner import Modes


@dataclass(frozen=True, eq=False)
class Proposal:
    """A step K, the increase of L that the model predicts for it, and its largest angle."""

    step: Array
    predicted: float
    angle: float


@dataclass(frozen=True, eq=False, kw_only=True)
class Model:
    """Hessian products and their preconditioner, over vectors of pairs.

    Attributes:
        zero_curvature: curvatures smaller than this count as zero.
    """

    hessian: Callable[[Array], Array]
    modes: Modes
    zero_curvature: float

    def largest_angle(self, gradient: Array) -> float:
        """About the largest Newton step of a group's mode that is not flat."""
        stiffness = self.modes.stiffness
        angles = abs(self.modes.project(gradient)) / abs(stiffness).clip(1e-300)
        return float((angles * (stiffness > 30 * self.zero_curvature)).max())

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
        xp, modes, dtype = namespace(gradient), self.modes, self.modes.vectors.dtype
        target = gradient.astype(dtype)
        force = modes.project(target)
        stiffness = xp.maximum(abs(modes.stiffness), abs(force) / radius)
        stiffness += 0.1 * self.zero_curvature
        damping = (stiffness - modes.stiffness).astype(dtype)
        if radius > 0.05:
            # A mode that curves upward is pushed the whole way, as its gradient alone would creep.
            push = xp.where(force < 0, -radius, radius) * stiffness - force
            upward = modes.stiffness < -10 * self.zero_curvature
            target = modes.place(push * upward, target, add=True)
        within = (1 / (stiffness + shift)).astype(dtype)
        between = xp.maximum(modes.diagonal, abs(gradient) / radius) + (self.zero_curvature + shift)
        between = (1 / between).astype(dtype)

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
            limit=max(60, min(400, 20_000 // len(gradient))),
        )
        step = solution.step
        along = modes.project(step)
        curvature = float((damping * along * along).sum()) - dot(step, target - solution.residual)
        curvature += shift * dot(step, step) if shift else 0
        step = step.astype(np.float64)
        return Proposal(step, dot(gradient, step) + 0.5 * curvature, float(step.max()))


@dataclass(frozen=True, eq=False, kw_only=True)
class WholeModel(Model):
    """The whole Hessian, over all pairs."""

    @classmethod
    def at(cls, point: Point, modes: Modes, zero_curvature: float, screened: bool) -> "WholeModel":
        """With `screened`, each product is only as accurate as the conjugate gradients need."""
        product: Any = point.hessian(modes.vectors.dtype.type)
        if not screened:
            return cls(hessian=product, modes=modes, zero_curvature=zero_curvature)
        softness = (modes.softest() + zero_curvature).astype(np.float64) ** 0.5

        def hessian(step: Array) -> Array:
            # The root mean square of the step's elements, in the preconditioner's norm.
            size = (step * modes.scale(step, abs(modes.stiffness), modes.diagonal)).mean() ** 0.5
            return product(step, NEWTON.product_error * size * softness)

        return cls(hessian=hessian, modes=modes, zero_curvature=zero_curvature)

    def test(self, tolerance: float, *key: int) -> Solution:
        """Look for a direction whose curvature is above `tolerance`.

        Conjugate gradients on (tolerance − H) x = b can't shrink the part of b along such a
        direction without meeting it. In the metric M that part is a standard normal number, so
        a residual below `NEWTON.miss` rules it out but for a chance of about that size.
        """
        modes, dtype = self.modes, self.modes.vectors.dtype
        xp = namespace(modes.diagonal)
        within, between = abs(modes.stiffness) + tolerance, modes.diagonal + tolerance
        noise = xp.tril(normal_noise(xp, modes.diagonal.shape, *key).astype(dtype), -1)
        target = modes.scale(noise - noise.T, within**0.5, between**0.5)
        within, between = (1 / within).astype(dtype), 1 / between
        del noise
        return conjugate_gradients(
            lambda step: tolerance * step - self.hessian(step),
            lambda residual: modes.scale(residual, within, between),
            target,
            absolute=NEWTON.miss,
            limit=3000,
        )


@dataclass(frozen=True, eq=False, kw_only=True)
class NearModel(Model):
    """The Hessian among near pairs, and its diagonal alone for all others.

    A far pair's own curvature grows with its distance and its couplings don't, so each step
    still cuts its gradient about tenfold. A product costs n S² for S neighbours, not n³.

    Attributes:
        far_stiffness: (n, n) float32, the curvature −2D of each pair, made positive.
    """

    pairs: NearPairs
    far_stiffness: Array

    @classmethod
    def at(cls, point: Point, zero_curvature: float, batch: int) -> "NearModel":
        pairs = NearPairs.of(point.closeness())
        blocks = point.near_hessian(pairs, batch)
        distances = pairs.gather(point.distances).astype(np.float32)

        def hessian(step: Array) -> Array:
            out = (blocks @ step[:, :, None])[:, :, 0]
            out -= distances * step
            return out - out.take(pairs.mirrors)

        return cls(
            hessian=hessian,
            modes=Modes.of_near_pairs(point, pairs, blocks),
            zero_curvature=zero_curvature,
            pairs=pairs,
            far_stiffness=(2 * abs(point.distances)).astype(np.float32),
        )

    def propose(
        self, gradient: Array, radius: float, relative: float, largest: float, shift: float = 0.0
    ) -> Proposal:
        xp, pairs = namespace(gradient), self.pairs
        near = super().propose(pairs.gather(gradient), radius, relative, largest, shift)
        stiffness = xp.maximum(self.far_stiffness, abs(gradient) / radius)
        stiffness += self.zero_curvature + shift
        step = gradient / stiffness
        flat, places = step.reshape(-1), pairs.places
        far_only = flat.take(places) * (1 - pairs.live)
        flat[places] = far_only
        predicted = near.predicted + 0.5 * dot(gradient, step)
        flat[places] = far_only + near.step
        return Proposal(step, predicted, float(step.max()))
