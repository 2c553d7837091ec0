"""Second-order models of L at a point: Newton steps, and the test for a saddle."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np

from gpuloc.device import Array, as_contiguous, fetch, namespace
from gpuloc.linalg import inner, maximum, normal_noise, put_where
from gpuloc.linalg.dense import highest_eigenvalue
from gpuloc.operators import Point
from gpuloc.operators.near import NearPairs
from gpuloc.solver.cg import Solution, conjugate_gradients
from gpuloc.solver.kernels import kernels
from gpuloc.solver.parameters import NEWTON
from gpuloc.solver.preconditioner import Modes, far_stiffness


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
        usual_iterations: `usual` of `conjugate_gradients`.
        least_shift: stiffens every mode, so that the steps don't chase the products' rounding.
    """

    hessian: Callable[[Array], Array]
    modes: Modes
    zero_curvature: float
    usual_iterations: int
    least_shift: float = 0.0

    def largest_angle(self, gradient: Array) -> float:
        """About the largest Newton step of a group's mode that is not flat."""
        least, stiffness = 30 * self.zero_curvature, self.modes.stiffness
        angles = abs(self.modes.project(gradient)) / np.maximum(stiffness, least)
        return float((angles * (stiffness > least)).max())

    def relax(self, gradient: Array, angle: float) -> Proposal:
        """A short step that mends what a step of this `angle` did to the stiff modes."""
        # The model is stale for the soft modes, so a shift holds them still.
        shift = float(gradient.max()) / (0.5 * angle)
        return self.propose(gradient, min(0.05, 0.3 * angle), 0.1, math.inf, shift)

    def propose_past_flat_modes(
        self, gradient: Array, radius: float, relative: float, largest: float
    ) -> Proposal:
        """`propose`, or a better step if a nearly flat mode cut the conjugate gradients short.

        Such a mode can swing to the region's edge in every step, before the modes that L depends
        on have moved. A shift that makes the swing cost what the step gained holds it still.
        """
        plain = self.propose(gradient, radius, relative, largest)
        if plain.angle < 0.99 * NEWTON.overshoot * radius or plain.predicted <= 0:
            return plain
        shift = plain.predicted / plain.angle**2
        shifted = self.propose(gradient, radius, relative, largest, shift)
        return shifted if shifted.predicted > NEWTON.shift_gain * plain.predicted else plain

    def propose(
        self, gradient: Array, radius: float, relative: float, largest: float, shift: float = 0.0
    ) -> Proposal:
        """A Newton step that turns no mode by much more than `radius`.

        Each mode of a group is damped by itself, so one awkward atom doesn't hold back the rest
        of a protein. `relative` and `largest` bound the gradient that the model leaves, and
        `shift` stiffens every mode.
        """
        shift = max(shift, self.least_shift)
        step, increase = self._solve(gradient, radius, relative, largest, shift)
        return Proposal(step, *fetch(increase, maximum(step)))

    def _preconditioner(
        self, shift: float, within: Array, between: Array
    ) -> Callable[[Array], Array]:
        """Roughly (shift − H)⁻¹, for M⁻¹ given as `within` and `between`."""
        return partial(self.modes.scale, within=within, between=between)

    def _solve(
        self, gradient: Array, radius: float, relative: float, largest: float, shift: float
    ) -> tuple[Array, Array]:
        """The step and its predicted increase, both still on the device."""
        modes, dtype, zero = self.modes, self.modes.vectors.dtype, self.zero_curvature
        target, own = as_contiguous(gradient, dtype, copy=True), modes.stiffness
        force = modes.project(target)
        stiffness = np.maximum(abs(own), abs(force) / radius) + 0.1 * zero
        damping = (stiffness - own).astype(dtype)
        if radius > 0.05:
            # A mode that curves upward is pushed the whole way, as its gradient alone would creep.
            push = (np.where(force < 0, -radius, radius) * stiffness - force) * (own < -10 * zero)
            modes.add(push, target)
        within = (1 / (stiffness + shift)).astype(dtype)
        between = (
            1 / (np.maximum(modes.diagonal, abs(gradient) / radius) + (zero + shift))
        ).astype(dtype)

        def damped(step: Array) -> Array:
            image = shift * step - self.hessian(step)
            return modes.add_scaled(step, damping, as_contiguous(image))

        solution = conjugate_gradients(
            damped,
            self._preconditioner(shift, within, between),
            target,
            relative=relative,
            largest=largest,
            bound=NEWTON.overshoot * radius,
            limit=max(60, min(400, 20_000 // len(gradient))),
            usual=self.usual_iterations,
        )
        step = as_contiguous(solution.step, np.float64)
        # The model's curvature along the step follows from the residual, less the damping.
        twice = (step * (gradient + 0.5 * (shift * step - target + solution.residual))).sum()
        damped_part = (damping * np.square(modes.project(solution.step))).sum()
        return step, 0.5 * (twice + damped_part)


@dataclass(frozen=True, eq=False, kw_only=True)
class WholeModel(Model):
    """The whole Hessian, over all pairs.

    Attributes:
        near: the near model, if the products are screened. As their preconditioner, it cuts their
            number severalfold.
    """

    near: "NearModel | None" = None

    @classmethod
    def exact(cls, point: Point, zero_curvature: float, batch: int) -> "WholeModel":
        """In float64, for a small job."""
        return cls(
            hessian=point.hessian(np.float64),
            modes=Modes.of_all_pairs(point, batch),
            zero_curvature=zero_curvature,
            usual_iterations=NEWTON.cheap_products,
        )

    @classmethod
    def screened(cls, point: Point, near: "NearModel") -> "WholeModel":
        """With products that are only as accurate as the conjugate gradients need."""
        modes, zero_curvature = near.modes.widened(near.pairs, point.distances), near.zero_curvature
        product, dtype = point.hessian(np.float32), np.float32
        softest = modes.softest()
        within = abs(modes.stiffness).astype(dtype)

        def hessian(step: Array) -> Array:
            # The root mean square of the step's elements, in the preconditioner's norm.
            square = inner(step, modes.scale(step, within, modes.diagonal))
            share = np.float64(NEWTON.product_error / point.n)
            error = share * np.sqrt((softest + zero_curvature) * square)
            return product(step, error)

        return cls(
            hessian=hessian,
            modes=modes,
            zero_curvature=zero_curvature,
            usual_iterations=NEWTON.expensive_products,
            least_shift=zero_curvature,
            near=near,
        )

    def _preconditioner(
        self, shift: float, within: Array, between: Array
    ) -> Callable[[Array], Array]:
        if self.near is None:
            return super()._preconditioner(shift, within, between)
        return self.near.inverse(shift, within, between)

    def test(self, tolerance: float, *key: int) -> Solution:
        """Look for a direction whose curvature is above `tolerance`.

        Conjugate gradients on (tolerance − H) x = b can't shrink the part of b along such a
        direction without meeting it. In the metric M that part is a standard normal number, so
        a residual below `NEWTON.miss` rules it out but for a chance of about that size.

        That holds for any positive preconditioner.
        """
        modes, dtype = self.modes, self.modes.vectors.dtype
        stiffness = modes.stiffness, modes.diagonal
        noise = normal_noise(namespace(stiffness[1]), stiffness[1].shape, *key, dtype=dtype)
        noise = (noise - noise.T) * 0.5**0.5
        roots = (np.sqrt(abs(k) + tolerance).astype(dtype) for k in stiffness)
        target = modes.scale(noise, *roots)
        within, between = ((1 / (abs(k) + tolerance)).astype(dtype) for k in stiffness)
        del noise
        return conjugate_gradients(
            lambda step: tolerance * step - self.hessian(step),
            self._preconditioner(tolerance, within, between),
            target,
            # The polynomial can be smaller than M⁻¹, by about this factor squared.
            absolute=NEWTON.miss / (1 if self.near is None else self.near.highest**0.5),
            limit=3000,
            usual=self.usual_iterations,
        )


@dataclass(frozen=True, eq=False, kw_only=True)
class NearModel(Model):
    """The Hessian among near pairs, and its diagonal alone for all others.

    A far pair's own curvature grows with its distance and its couplings don't, so each step
    still cuts its gradient about tenfold. A product costs n S² for S neighbours, not n³.

    Attributes:
        far_stiffness: (n, n) float32, the curvature −2D of each pair, made positive.
        blocks: `Point.near_hessian`.
    """

    pairs: NearPairs
    far_stiffness: Array
    blocks: Array

    @classmethod
    def at(cls, point: Point, zero_curvature: float, slots: int, batch: int) -> "NearModel":
        pairs = NearPairs.of(point.closeness(), slots)
        blocks = point.near_hessian(pairs, batch)
        curvatures = as_contiguous(2 * pairs.gather(point.distances), np.float32)

        def hessian(step: Array) -> Array:
            return kernels(step).near_product(blocks, step, pairs.mirrors, curvatures)

        return cls(
            hessian=hessian,
            modes=Modes.of_near_pairs(point, pairs, blocks),
            zero_curvature=zero_curvature,
            pairs=pairs,
            far_stiffness=far_stiffness(point.distances),
            usual_iterations=NEWTON.cheap_products,
            blocks=blocks,
        )

    def propose(
        self, gradient: Array, radius: float, relative: float, largest: float, shift: float = 0.0
    ) -> Proposal:
        pairs, floor = self.pairs, self.zero_curvature + shift
        near, increase = self._solve(pairs.gather(gradient), radius, relative, largest, shift)
        step = gradient / (np.maximum(self.far_stiffness, abs(gradient) / radius) + floor)
        places, live = pairs.places, pairs.is_pair
        put_where(step, places, 0.0, live)
        far = inner(gradient, step)
        put_where(step, places, near, live)
        increase, far, angle = fetch(increase, far, maximum(step))
        return Proposal(step, increase + 0.25 * far, angle)

    @cached_property
    def highest(self) -> float:
        """A bound on the eigenvalues of M⁻¹(−H), beyond which Chebyshev's iteration diverges."""
        modes, mirrors = self.modes, self.pairs.mirrors
        within, between = (
            ((abs(k) + self.zero_curvature) ** -0.5).astype(np.float32)
            for k in (modes.stiffness, modes.diagonal)
        )

        def product(vector: Array) -> Array:
            scaled = modes.scale(as_contiguous(vector, np.float32), within, between)
            return -modes.scale(self.hessian(scaled), within, between)

        noise = normal_noise(namespace(mirrors), mirrors.shape, 0, dtype=np.float32)
        return max(1.0, highest_eigenvalue(product, noise - noise.take(mirrors)))

    def inverse(self, shift: float, within: Array, between: Array) -> Callable[[Array], Array]:
        """Roughly (shift − H)⁻¹ over all pairs, for M⁻¹ given as `within` and `between` (n, n).

        Among the near pairs it takes a fixed number of steps of Chebyshev's iteration. Their
        number is odd, which makes the operator positive whatever the Hessian is.
        """
        # So many steps serve the eigenvalues from `low` up. Lower ones only cost products.
        pairs, high, low = self.pairs, self.highest, self.highest * (2 / NEWTON.near_degree) ** 2
        places, live = pairs.places, pairs.is_pair
        scale = partial(self.modes.scale, within=within, between=pairs.gather(between))
        centre, radius = (high + low) / 2, (high - low) / 2

        def apply(vector: Array) -> Array:
            target, rho = pairs.gather(vector), radius / centre
            change, kernel = scale(target) / centre, kernels(vector)
            solution = change.copy()
            for _ in range(NEWTON.near_degree - 1):
                residual = kernel.shifted_residual(target, solution, self.hessian(solution), shift)
                last, rho = rho, 1 / (2 * centre / radius - rho)
                kernel.chebyshev_step(
                    solution, change, scale(residual), rho * last, 2 * rho / radius
                )
            out = as_contiguous(vector * between)
            put_where(out, places, solution, live)
            return out

        return apply
