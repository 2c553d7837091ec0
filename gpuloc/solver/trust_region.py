"""The second-order finish: trust-region Newton steps until a maximum is verified.

This is the Riemannian trust-region method of Absil, Baker and Gallivan, "Trust-region methods on
Riemannian manifolds" (2007), on the orthogonal group. Its subproblems are solved by Steihaug's
truncated conjugate gradients, and its region bounds the largest angle.
"""

import logging
import math
from collections.abc import Callable
from functools import partial

import numpy as np

from gpuloc.device import Array, threads_for
from gpuloc.linalg import inner
from gpuloc.operators import Objective, Operators, Point
from gpuloc.solver.cg import dot
from gpuloc.solver.local import solved_blocks, troubled_blocks
from gpuloc.solver.model import Model, NearModel, WholeModel
from gpuloc.solver.multistart.rivals import SubspaceSearch
from gpuloc.solver.multistart.subspaces import Links
from gpuloc.solver.parameters import NEWTON, SEARCH
from gpuloc.solver.preconditioner import Modes
from gpuloc.solver.rotations import orthogonalized, retract
from gpuloc.solver.secants import Secants
from gpuloc.solver.state import OptimizerState, Settings
from gpuloc.solver.ties import TieBreaker, break_ties

logger = logging.getLogger(__name__)


def direct_increase(before: Point, after: Point) -> float:
    """L(after) − L(before) term by term, never as a difference of totals."""
    return float((after.h.value(after.diagonals) - before.h.value(before.diagonals)).sum())


def increase(before: Point, after: Point, step: Array) -> float:
    """L(after) − L(before), or where that is round-off, the trapezoid rule on the gradients."""
    roundoff = 10 * max(before.value_roundoff, after.value_roundoff)
    if abs(after.value - before.value) > roundoff:
        return after.value - before.value
    return 0.25 * float(inner(before.gradient + after.gradient, step))


class TrustRegion:
    """Takes `point` to a maximum. Afterwards `converged` and `stable` say what was shown.

    A large set, or one whose gradients are expensive, takes its steps from the near model for as
    long as they converge. The stability test always uses the whole Hessian.
    """

    def __init__(
        self, operators: Operators, point: Point, settings: Settings, state: OptimizerState
    ) -> None:
        self.operators, self.settings, self.state = operators, settings, state
        self.point = point
        self.h: Objective = point.h
        self.converged = self.stable = False
        self._screened = self._near = point.large or operators.expensive_gradient
        self._model: Model | None = None
        self._drift = 0.0
        self._stalled, self._stalls = False, 0
        self._secants = Secants(NEWTON.secants[operators.expensive_gradient])
        self._last_predicted = self._last_angle = math.inf
        self._block_solves = NEWTON.most_block_solves if self._near else 0

    @property
    def tolerance(self) -> float:
        # Operators in tiny units must not pass for converged at once.
        tolerance = self.settings.tol * min(1.0, 100 * self.point.scale)
        # Where the gradient is screened, the exact one must be within the tolerance too.
        return tolerance * (1 - NEWTON.error_margin * NEWTON.final_error * self._screened)

    @property
    def zero_curvature(self) -> float:
        least = NEWTON.zero_curvature_single if self._near else NEWTON.zero_curvature
        return max(least * min(1.0, 100 * self.point.scale), self.point.roundoff, 1e-300)

    @property
    def _resolution(self) -> float:
        """The least difference in L that tells two maxima apart."""
        return max(2 * self.tolerance, 10 * self.point.roundoff)

    def run(
        self,
        climb: Callable[[], None] | None = None,
        ties: TieBreaker | None = None,
        search: SubspaceSearch | None = None,
    ) -> None:
        """Iterate with `climb`, by default a Newton step, while steps remain.

        The operator `ties` orients the orbitals that L leaves undetermined, and `search` looks
        for higher maxima on the way.
        """
        settling = 0 if climb or self._screened else NEWTON.most_settling_steps
        while True:
            while search and self._ready_for(search) and self._steps_left():
                self.search_round(search)
            inexact = self.point.error > 1.5 * self._final_error()
            if inexact and (self._stationary() or not self._steps_left()):
                self._refine(0.0)
            self.converged = self._stationary()
            # Under the round-off floor's estimate, steps go on for as long as they still help.
            settled = self.point.gradient_norm <= self.tolerance or self._stalled
            if self.converged and (settled or not self._steps_left()):
                if search and search.in_doubt and self._steps_left():
                    self._decide(search)
                elif ties is not None and self._steps_left():
                    self._orient(ties)
                    ties = None
                elif settling and self._steps_left() and self._unsettled():
                    settling -= 1
                    self._newton_step()
                elif not self._leave_saddle():
                    return
                elif search and not self._screened:
                    search.revisit()
            elif not self._steps_left():
                return
            else:
                (climb or self._newton_step)()

    def accept(
        self, point: Point, phase: str, angle: float = math.inf, gaining: bool = False
    ) -> None:
        """Move to `point`. With `gaining`, the step counts as progress whatever its gradient."""
        halved = point.gradient_norm <= NEWTON.stall * self.point.gradient_norm
        self._stalled = not (halved or gaining)
        if angle > NEWTON.secant_angle:
            self._secants.clear()
        self.point.release()
        self.point = point
        self._drift, self._last_angle = self._drift + angle, angle
        allowed = NEWTON.near_model_drift if self._near else NEWTON.model_drift
        # A new near model would have the same faults, which the secants mend instead.
        if self._drift > allowed or (self._stalled and not self._near):
            self._model = None
        self.state.step(phase, point)

    def _stationary(self) -> bool:
        return self.point.gradient_norm <= max(self.tolerance, self.point.roundoff)

    def _ready_for(self, search: SubspaceSearch) -> bool:
        if not search.due or self.point.value <= search.floor:
            return False
        limit = SEARCH.gradient * min(1.0, 100 * self.point.scale)
        still = self._screened and self._last_angle < SEARCH.angle
        return self.point.gradient_norm < limit or still or self._stationary()

    def _unsettled(self) -> bool:
        if self.point.gradient_norm <= self.point.roundoff:
            return False
        angle = self._current_model().largest_angle(self.point.gradient)
        return angle > NEWTON.settled_angle * self.settings.tol

    def _steps_left(self) -> bool:
        return self.state.steps < self.settings.max_steps

    def _final_error(self) -> float:
        return max(
            self.settings.final_error * min(1.0, 100 * self.point.scale),
            NEWTON.final_error * self.point.roundoff,
        )

    def _at(self, rotation: Array, error: float) -> Point:
        """The point there, with a gradient that is good to `error` or can show convergence."""
        with self.state.timed("gradients"):
            return self.operators.at(rotation, self.h, max(error, self._final_error()))

    def _turned(self, point: Point, step: Array, error: float) -> Array:
        with self.state.timed("rotations"):
            return retract(point.rotation, step, self._orthogonality(error))

    def _orthogonality(self, error: float) -> float:
        """How nearly orthogonal a rotation must be for a gradient that is good to `error`."""
        # A loss of orthogonality changes the gradient in proportion to the terms that cancel in it.
        return max(error, self._final_error()) / self.point.scale if self._screened else 0.0

    def _refine(self, error: float) -> None:
        """Evaluate the same point again, with a smaller error."""
        with self.state.timed("rotations"):
            rotation = orthogonalized(self.point.rotation, self._orthogonality(error))
        self.point = self._at(rotation, error)

    def _move(self, point: Point, step: Array, error: float) -> Point:
        return self._at(self._turned(point, step, error), error)

    def _current_model(self) -> Model:
        if self._model is None:
            point, batch, zero = self.point, self.settings.batch, self.zero_curvature
            with self.state.timed("hessian"):
                if self._near:
                    self._model = NearModel.at(point, zero, batch)
                else:
                    modes = Modes.of_all_pairs(point, np.float64, batch)
                    self._model = WholeModel.at(point, modes, zero, self._screened)
            self._drift = 0.0
        return self._model

    def _use_whole_hessian(self) -> None:
        """Leave the near model, whose error has come to matter for some nearly flat mode."""
        if self._near:
            logger.debug("the steps go on with the whole Hessian")
            self._near, self._model = False, None
            self._secants.clear()

    def _newton_step(self) -> None:
        state, size = self.state, self.point.gradient_norm
        error = min(NEWTON.largest_error, NEWTON.relative_error * size)
        if self.point.error > max(min(NEWTON.largest_error, 0.1 * size), 2 * self._final_error()):
            self._refine(error)
            return
        point, model, radius = self.point, self._current_model(), state.radius
        relative = max(size, NEWTON.tightest_solve, 0.1 * self.tolerance / size)
        relative = NEWTON.near_solve if self._near else min(NEWTON.loosest_solve, relative)
        largest = max((NEWTON.near_solve if self._near else 0.3) * size, 0.3 * self.tolerance)
        with state.timed("hessian"):
            stuck = self._stalled and not self._near
            propose = model.propose_past_flat_modes if stuck else model.propose
            solve = partial(propose, radius=radius, relative=relative, largest=largest)
            proposal = self._secants.propose(solve, point.gradient)
        angle, predicted = proposal.angle, proposal.predicted
        gaining = self._near and 0 < predicted < NEWTON.near_stall * self._last_predicted < math.inf
        self._last_predicted = predicted
        # A step that may well converge gets a gradient that can show it.
        early = NEWTON.early_final_error if self.operators.expensive_gradient else 1
        error *= size > 30 * early * self.tolerance
        troubled = angle > NEWTON.troubled_angle and self._block_solves
        if troubled and self._solve_blocks(proposal.step, error):
            return
        point.release()
        trial = self._move(point, proposal.step, error)
        actual = increase(point, trial, proposal.step)
        logger.debug("angle %.1e, increase %.2e of %.2e", angle, actual, predicted)
        if actual < NEWTON.correction_ratio * predicted and angle > NEWTON.long_step:
            trial, actual = self._correct(model, trial, actual, predicted, angle, error)
            self._secants.clear()
        elif self._near:
            self._secants.add(proposal.step, point.gradient, trial.gradient)
        # The slope along such a step is about the tolerance, so it can't have mattered much.
        slight = predicted < 30 * self.tolerance * angle
        if slight and not gaining and trial.gradient_norm > NEWTON.stall * size:
            self._use_whole_hessian()
            if angle > 1e-4:
                trial, actual = self._polish(model, trial, actual)
        unresolved = abs(predicted) <= 10 * max(point.roundoff, point.error) * angle
        if unresolved and trial.gradient_norm < size:
            self.accept(trial, "newton", angle, gaining)
            return
        if actual < NEWTON.poor_ratio * predicted or actual <= 0:
            state.radius = max(NEWTON.shrink * min(angle, radius), 1e-9)
        elif actual > NEWTON.good_ratio * predicted:
            recovered = min(10 * radius, NEWTON.recovered_radius)
            state.radius = min(NEWTON.largest_radius, max(radius, NEWTON.grow * angle, recovered))
        if actual > 0:
            self.accept(trial, "newton", angle, gaining)
        else:
            self._stalled = True
            self._secants.clear()
            state.step("newton", point)
        self._stalls += self._stalled
        if self._stalled and (angle < NEWTON.short_step or self._stalls >= NEWTON.most_stalls):
            self._use_whole_hessian()

    def _solve(self, operators: Operators, start: Point) -> Array:
        """The rotation to a block's own maximum."""
        settings = Settings(tol=1e-5, max_steps=30, batch=self.settings.batch)
        block = TrustRegion(operators, start, settings, OptimizerState())
        with threads_for(operators.n):
            block.run()
        return block.point.rotation

    def _orient(self, ties: TieBreaker) -> None:
        rotation = break_ties(self.point, ties, 0.1 * self.tolerance)
        if rotation is not None:
            trial = self._at(rotation, 0.0)
            if direct_increase(self.point, trial) > -self.tolerance:
                self.accept(trial, "ties")

    def search_round(self, search: SubspaceSearch, move: bool = True) -> None:
        """Make one round of `search`, and with `move`, go to what it finds."""
        point, model = self.point, self._current_model() if self._near else None
        with self.state.timed("search"):
            if self._screened and not isinstance(model, NearModel):
                model = NearModel.at(point, self.zero_curvature, self.settings.batch)
            links = Links.of(point, model if isinstance(model, NearModel) else None)
            rotation = search.round(point, links, self._resolution, self._screened)
        del model
        if rotation is not None and move:
            trial = self._at(rotation, point.error)
            # The neighbours have yet to relax, so an inexact value may hide the increase.
            if direct_increase(point, trial) > -trial.n * trial.error:
                self.accept(trial, "search")

    def _decide(self, search: SubspaceSearch) -> None:
        """Follow a rival that is too close to call, and move there if it ends higher."""
        other = self

        def gain_of(rotation: Array) -> float:
            nonlocal other
            start = self.operators.at(rotation, self.h)
            other = TrustRegion(self.operators, start, self.settings, OptimizerState())
            for _ in range(SEARCH.deciding_steps):
                if other._last_predicted > self._resolution and not other._stationary():
                    other._newton_step()
            return direct_increase(self.point, other.point)

        with self.state.timed("search"):
            higher = search.decide(self.point.rotation, gain_of, self._resolution)
        if higher:
            self.accept(other.point, "search")

    def _solve_blocks(self, step: Array, error: float) -> bool:
        """Take `step`, but solve outright where it is long. False if that lowered L."""
        point, step = self.point, step.copy()
        with self.state.timed("blocks"):
            most = max(1, point.n // (30 if self.operators.expensive_gradient else 100))
            blocks = troubled_blocks(step, 0.3 * NEWTON.troubled_angle, most)
            accuracy = min(max(error, SEARCH.accuracy), NEWTON.largest_error)
            turns = solved_blocks(point, blocks, self._solve, accuracy, self.settings.batch)
        for members, _ in turns:
            step[members[:, None], members] = 0
        point.release()
        rotation = self._turned(point, step, error)
        for members, turn in turns:
            rotation[:, members] = rotation[:, members] @ turn
        trial = self._at(rotation, error)
        self._block_solves -= 1
        # Early values are so rough that they hide the gain of a core shell's rotation.
        if direct_increase(point, trial) <= -max(point.value_roundoff, trial.value_roundoff):
            self._block_solves = 0
            return False
        self.accept(trial, "newton")
        return True

    def _correct(
        self,
        model: Model,
        trial: Point,
        actual: float,
        predicted: float,
        angle: float,
        error: float,
    ) -> tuple[Point, float]:
        """Let the stiff modes relax after a long step, as a soft mode's valley is curved."""
        for _ in range(2):
            with self.state.timed("hessian"):
                proposal = model.relax(trial.gradient, angle)
            if actual + proposal.predicted < 0:
                break
            relaxed = self._move(trial, proposal.step, error)
            more = increase(trial, relaxed, proposal.step)
            logger.debug("relaxed by %.1e, increase %.2e", proposal.angle, more)
            if more <= 0:
                break
            trial, actual = relaxed, actual + more
            if actual > NEWTON.correction_ratio * predicted:
                break
        return trial, actual

    def _polish(self, model: Model, trial: Point, actual: float) -> tuple[Point, float]:
        """Converge the stiff modes alone, since a step along a flat one stirs them up again."""
        while (size := trial.gradient_norm) > self.tolerance:
            with self.state.timed("hessian"):
                proposal = model.propose(trial.gradient, 1e-3, 0.01, 0.03 * size, size**0.5)
            polished = self._move(trial, proposal.step, 0.0)
            if polished.gradient_norm > 0.7 * size:
                break
            trial, actual = polished, actual + increase(trial, polished, proposal.step)
        return trial, actual

    def _whole_model(self) -> tuple[WholeModel, NearModel | None]:
        """This very point's whole Hessian, and the near model if one is in use.

        An earlier point's near model or modes will do as the preconditioner.
        """
        self._secants.clear()
        model = self._current_model()
        if isinstance(model, WholeModel) and not self._drift:
            return model, None
        modes, near = model.modes, model if isinstance(model, NearModel) else None
        if near is not None:
            modes = modes.widened(near.pairs, self.point.distances)
        # Two Hessians at once would double the peak memory.
        self._model = None
        del model
        return WholeModel.at(self.point, modes, self.zero_curvature, self._screened), near

    def _leave_saddle(self) -> bool:
        """Test the Hessian. True if the point was a saddle and has been left."""
        self.state.progress("stability", "testing the Hessian")
        with self.state.timed("stability"):
            model, near = self._whole_model()
        tolerance = self.zero_curvature
        for attempt in range(6):
            with self.state.timed("stability"):
                found = model.test(
                    tolerance, self.settings.seed, self.state.steps, attempt, near=near
                )
            if found.indefinite is None:
                self.stable = found.solved
                return False
            # L has positive curvature along this direction.
            direction = found.indefinite / float(found.indefinite.max())
            curvature = dot(direction, model.hessian(direction)) / dot(direction, direction)
            logger.debug("curvature %.2e found by the stability test", curvature)
            better = self._search(model, direction.astype(np.float64))
            if better is not None:
                if not self._steps_left():
                    return False
                self.state.radius = max(self.state.radius, 0.1)
                self.accept(better, "saddle")
                self.converged = False
                return True
            # L doesn't rise that way, so the curvature was the residual gradient's or rounding's.
            tolerance = 3 * max(tolerance, curvature)
            if tolerance > 1e3 * self.zero_curvature:
                break
        return False

    def _search(self, model: Model, direction: Array) -> Point | None:
        """A point along ±`direction` that is higher than the gradient alone would make it."""
        point, slope = self.point, dot(self.point.gradient, direction)
        for angle in NEWTON.escape_angles:
            step = math.copysign(angle, slope) * direction
            trial = self._move(point, step, 0.0)
            actual = increase(point, trial, step)
            if actual <= 0 and angle > NEWTON.long_step:
                trial, actual = self._correct(model, trial, actual, 0.0, angle, 0.0)
            if actual > max(point.roundoff * angle, 0.1 * self.zero_curvature * angle**2):
                return trial
        return None
