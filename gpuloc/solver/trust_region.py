"""The second-order finish: trust-region Newton steps until a maximum is verified."""

import logging
import math
from collections.abc import Callable

import numpy as np

from gpuloc.device import Array, threads_for
from gpuloc.operators import Driver, Operators, Point
from gpuloc.operators.protocol import SINGLE
from gpuloc.solver.cg import dot
from gpuloc.solver.local import TROUBLE, patched_rotation, troubled_patches
from gpuloc.solver.model import Model
from gpuloc.solver.rotations import cayley
from gpuloc.solver.shells import reorient_shells
from gpuloc.solver.state import Record, Settings
from gpuloc.solver.ties import break_ties

logger = logging.getLogger(__name__)
WIDEST = 0.5


def direct_rise(before: Point, after: Point) -> float:
    """L(after) − L(before) term by term, never as a difference of totals."""
    return float((after.h.value(after.diagonals) - before.h.value(before.diagonals)).sum())


def rise(before: Point, after: Point, step: Array) -> float:
    """`direct_rise`, or where that is noise, the trapezoid rule on the two gradients."""
    direct = direct_rise(before, after)
    noise = max(before.value_noise, after.value_noise)
    return direct if abs(direct) > 10 * noise else 0.5 * dot(before.gradient + after.gradient, step)


class Finish:
    """Takes `point` to a maximum. Afterwards `converged` and `stable` say what was shown."""

    def __init__(
        self, operators: Operators, point: Point, settings: Settings, record: Record
    ) -> None:
        self.operators, self.settings, self.record = operators, settings, record
        self.point = point
        self.h: Driver = point.h
        self.dtype: type = np.float32 if point.n > SINGLE else np.float64
        self.converged = self.stable = False
        self._model: Model | None = None
        self._drift = 0.0
        self._stalled = False
        self._patchings = 6 if point.n > SINGLE else 0

    @property
    def tolerance(self) -> float:
        # Operators in tiny units must not pass for converged at once.
        return self.settings.tol * min(1.0, 100 * self.point.scale)

    @property
    def flat(self) -> float:
        """The curvature that can't be told from none."""
        least = 1e-6 * min(1.0, 100 * self.point.scale)
        return max(least * (10 if self.dtype is np.float32 else 1), self.point.noise, 1e-300)

    def run(self, climb: Callable[[], None] | None = None, ties: Array | None = None) -> None:
        """Iterate with `climb`, by default a Newton step, while steps remain.

        The operator `ties` orients the orbitals that L leaves undetermined.
        """
        shells = self.settings.shells
        while True:
            # Late enough for the shells' surroundings to be right, and before the dear last digits.
            if shells and self.point.gradient_norm < 1e-2 and not self._exhausted():
                shells = False
                self._reorient()
            if self.point.error and (self._near() or self._exhausted()):
                self._refine(0.0)
            self.converged = self._near()
            if self.converged and (self._settled() or self._exhausted()):
                if ties is not None and not self._exhausted():
                    self._orient(ties)
                    ties = None
                elif not self._leave_saddle():
                    return
            elif self._exhausted():
                return
            else:
                (climb or self._newton_step)()

    def accept(self, point: Point, phase: str, angle: float = math.inf) -> None:
        self._stalled = point.gradient_norm > 0.5 * self.point.gradient_norm
        self.point.release()
        self.point = point
        self._drift += angle
        # A model stays good while the orbitals hardly move.
        if self._drift > (1e-2 if self.operators.costly else 3e-3) or self._stalled:
            self._model = None
        self.record.step(phase, point)

    def _orient(self, ties: Array) -> None:
        rotation = break_ties(self.point, ties, 0.1 * self.tolerance)
        if rotation is not None:
            with self.record.timed("gradients"):
                trial = self.operators.at(rotation, self.h)
            if direct_rise(self.point, trial) > -self.tolerance:
                self.accept(trial, "ties")

    def _near(self) -> bool:
        return self.point.gradient_norm <= max(self.tolerance, self.point.noise)

    def _settled(self) -> bool:
        """Under the rounding floor's estimate, go on for as long as steps still help."""
        return self.point.gradient_norm <= self.tolerance or self._stalled

    def _exhausted(self) -> bool:
        return self.record.steps >= self.settings.max_steps

    def _refine(self, error: float) -> None:
        with self.record.timed("gradients"):
            self.point = self.operators.at(self.point.rotation, self.h, error)

    def _current_model(self) -> Model:
        if self._model is None:
            with self.record.timed("hessian"):
                self._model = Model(self.point, self.dtype, self.flat, self.settings.batch)
            self._drift = 0.0
        return self._model

    def _move(self, point: Point, step: Array, error: float) -> Point:
        with self.record.timed("gradients"):
            return self.operators.at(point.rotation @ cayley(step), self.h, error)

    def _newton_step(self) -> None:
        record, size = self.record, self.point.gradient_norm
        if self.point.error > min(1e-3, 0.1 * size):
            self._refine(min(1e-3, 1e-3 * size))
            return
        point, model, radius = self.point, self._current_model(), record.radius
        relative = min(0.1, max(size, 1e-3, 0.1 * self.tolerance / size))
        if self.operators.costly:
            relative = 0.003
        with record.timed("hessian"):
            largest = max((0.003 if self.operators.costly else 0.3) * size, 0.3 * self.tolerance)
            proposal = model.propose(point.gradient, radius, relative, largest)
        angle = proposal.angle
        # The new gradient is of second order in the step, and needs to be known to a few digits.
        error = min(1e-3, 1e-3 * size, 1e-2 * angle**2)
        if angle > TROUBLE and self._patchings and self._patch(proposal.step, error):
            return
        point.release()
        trial = self._move(point, proposal.step, error)
        gain = rise(point, trial, proposal.step)
        logger.debug("angle %.1e, gain %.2e of %.2e", angle, gain, proposal.gain)
        if gain < 0.5 * proposal.gain and angle > 0.02:
            trial, gain = self._correct(model, trial, gain, proposal.gain, angle, error)
        # The slope along this step is about the tolerance, so it can't have mattered much.
        slight = proposal.gain < 30 * self.tolerance * angle
        if slight and trial.gradient_norm > 0.5 * size:
            self._sharpen()
        if slight and trial.gradient_norm > 0.5 * size and angle > 1e-4:
            trial, gain = self._polish(model, trial, gain)
        unresolved = abs(proposal.gain) <= 10 * max(point.noise, point.error) * angle
        if unresolved and trial.gradient_norm < size:
            self.accept(trial, "newton", angle)
            return
        if gain < 0.25 * proposal.gain or gain <= 0:
            record.radius = max(0.3 * min(angle, radius), 1e-9)
        elif gain > 0.6 * proposal.gain:
            record.radius = min(WIDEST, max(radius, 2.5 * angle, min(10 * radius, 0.01)))
        if gain > 0:
            self.accept(trial, "newton", angle)
        else:
            self._stalled = True
            record.step("newton", point)
        if self._stalled and angle < 1e-3:
            self._sharpen()

    def _sharpen(self) -> None:
        if self.dtype is np.float32:
            self.dtype, self._model = np.float64, None

    def _solve(self, operators: Operators, start: Point) -> Array:
        """The rotation to a patch's own maximum."""
        settings = Settings(tol=1e-5, max_steps=30, batch=self.settings.batch)
        finish = Finish(operators, start, settings, Record())
        with threads_for(operators.n):
            finish.run()
        return finish.point.rotation

    def _reorient(self) -> None:
        with self.record.timed("patches"):
            rotation = reorient_shells(self.point, self._solve, self.settings.batch)
        if rotation is not None:
            with self.record.timed("gradients"):
                trial = self.operators.at(rotation, self.h, self.point.error)
            # The neighbours have yet to relax, so an inexact value may hide the gain.
            if direct_rise(self.point, trial) > -trial.n * trial.error:
                self.accept(trial, "newton")

    def _patch(self, step: Array, error: float) -> bool:
        """Take `step`, but solve outright where it is long. True if that raised L."""
        point, batch = self.point, self.settings.batch

        with self.record.timed("patches"):
            most = point.n // (30 if self.operators.costly else 100)
            rotation = patched_rotation(
                point, step, troubled_patches(step, most), self._solve, batch
            )
        point.release()
        with self.record.timed("gradients"):
            trial = self.operators.at(rotation, self.h, error)
        self._patchings -= 1
        if direct_rise(point, trial) <= 0:
            self._patchings = 0
            return False
        self.accept(trial, "newton")
        return True

    def _correct(
        self, model: Model, trial: Point, gain: float, hoped: float, angle: float, error: float
    ) -> tuple[Point, float]:
        """Let the stiff modes relax after a long step, as a soft mode's valley is curved."""
        for _ in range(2):
            with self.record.timed("hessian"):
                proposal = model.relax(trial.gradient, angle)
            if gain + proposal.gain < 0:
                break
            relaxed = self._move(trial, proposal.step, error)
            more = rise(trial, relaxed, proposal.step)
            logger.debug("relaxed by %.1e, gain %.2e of %.2e", proposal.angle, more, proposal.gain)
            if more <= 0:
                break
            trial, gain = relaxed, gain + more
            if gain > 0.5 * hoped:
                break
        return trial, gain

    def _polish(self, model: Model, trial: Point, gain: float) -> tuple[Point, float]:
        """Converge the stiff modes alone, since a step along a flat one stirs them up again."""
        while (size := trial.gradient_norm) > self.tolerance:
            with self.record.timed("hessian"):
                proposal = model.propose(trial.gradient, 1e-3, 0.01, 0.03 * size, size**0.5)
            polished = self._move(trial, proposal.step, 0.0)
            if polished.gradient_norm > 0.7 * size:
                break
            trial, gain = polished, gain + rise(trial, polished, proposal.step)
        return trial, gain

    def _leave_saddle(self) -> bool:
        """Test the Hessian. True if the point was a saddle and has been left."""
        if self._model is not None and self._drift:
            # An earlier point's preconditioner will do, but the verdict needs this Hessian.
            with self.record.timed("stability"):
                self._model.refresh(self.point)
        tolerance = self.flat
        for attempt in range(6):
            model = self._current_model()
            self.record.progress("stability", "testing the Hessian")
            with self.record.timed("stability"):
                found = model.test(tolerance, self.settings.seed, self.record.steps, attempt)
            if found.downhill is None:
                self.stable = found.solved
                return False
            direction = found.downhill / float(found.downhill.max())
            curvature = dot(direction, model.hessian(direction)) / dot(direction, direction)
            better = self._search(model, direction.astype(np.float64))
            if better is not None:
                if self._exhausted():
                    return False
                self.record.radius = max(self.record.radius, 0.1)
                self.accept(better, "saddle")
                self.converged = False
                return True
            # L doesn't rise that way, so the curvature was the residual gradient's or rounding's.
            tolerance = 3 * max(tolerance, curvature)
            if tolerance > 1e3 * self.flat:
                break
        return False

    def _search(self, model: Model, direction: Array) -> Point | None:
        """A point along ±`direction` that is higher than the gradient alone would make it."""
        slope = dot(self.point.gradient, direction)
        for angle in (0.4, 0.1, 0.025, 0.005):
            step = math.copysign(angle, slope) * direction
            trial = self._move(self.point, step, 0.0)
            gain = rise(self.point, trial, step)
            if gain <= 0 and angle > 0.02:
                trial, gain = self._correct(model, trial, gain, 0.0, angle, 0.0)
            if gain > max(self.point.noise * angle, 0.1 * self.flat * angle**2):
                return trial
        return None
