"""The point that one start has reached, and the means of moving it that all stages share."""

import logging
import math

from gpuloc.device import Array
from gpuloc.linalg import inner
from gpuloc.operators import Operators, Point
from gpuloc.solver.model import Model, NearModel, WholeModel
from gpuloc.solver.parameters import NEWTON
from gpuloc.solver.rotations import orthogonalized, retract
from gpuloc.solver.state import OptimizerState, Settings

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


class Walk:
    """The current point of one start, its tolerances, and the model of L around it.

    Attributes:
        screened: whether a gradient is computed only as accurately as its use needs.
        near: whether the steps come from the near model. A screened walk uses it for as long as
            its steps converge, and the whole Hessian after that.
        stalled: whether the last step failed to halve the gradient.
        last_angle: the largest angle of the last step, or infinity if it was no Newton step.
    """

    def __init__(
        self, operators: Operators, point: Point, settings: Settings, state: OptimizerState
    ) -> None:
        self.operators, self.point, self.settings, self.state = operators, point, settings, state
        self.screened = self.near = point.large or operators.expensive_gradient
        self.stalled, self.last_angle = False, math.inf
        self._near: NearModel | None = None
        self._whole: WholeModel | None = None
        # The angle by which the orbitals have turned since the near model was made.
        self._drift = 0.0

    @property
    def unit(self) -> float:
        """The factor on all tolerances that keeps operators in tiny units from passing at once."""
        return min(1.0, 100 * self.point.scale)

    @property
    def tolerance(self) -> float:
        """The bound on the gradient. A screened gradient leaves room for its own error."""
        margin = NEWTON.error_margin * NEWTON.final_error if self.screened else 0.0
        return self.settings.tol * self.unit * (1 - margin)

    @property
    def final_error(self) -> float:
        """The error of a gradient that can show convergence."""
        return max(self.settings.final_error * self.unit, NEWTON.final_error * self.point.roundoff)

    @property
    def zero_curvature(self) -> float:
        least = NEWTON.zero_curvature_single if self.screened else NEWTON.zero_curvature
        return max(least * self.unit, self.point.roundoff, 1e-300)

    @property
    def resolution(self) -> float:
        """The least difference in L that tells two maxima apart."""
        return max(2 * self.tolerance, 10 * self.point.roundoff)

    @property
    def stationary(self) -> bool:
        return self.point.gradient_norm <= max(self.tolerance, self.point.roundoff)

    @property
    def steps_left(self) -> bool:
        return self.state.steps < self.settings.max_steps

    def at(self, rotation: Array, error: float = 0.0) -> Point:
        """The point there, with a gradient that is good to `error` or can show convergence."""
        with self.state.timed("gradients"):
            return self.operators.at(rotation, self.point.h, max(error, self.final_error))

    def turned(self, point: Point, step: Array, error: float) -> Array:
        """The rotation that `step` leads to from `point`."""
        with self.state.timed("rotations"):
            return retract(point.rotation, step, self._orthogonality(error))

    def moved(self, point: Point, step: Array, error: float = 0.0) -> Point:
        return self.at(self.turned(point, step, error), error)

    def refine(self, error: float = 0.0) -> None:
        """Evaluate the current point again, with a smaller error."""
        with self.state.timed("rotations"):
            rotation = orthogonalized(self.point.rotation, self._orthogonality(error))
        self.point = self.at(rotation, error)

    def accept(self, point: Point, phase: str, angle: float = math.inf) -> None:
        """Make `point` the current one. `angle` is the largest of a Newton step that led to it."""
        self.stalled = point.gradient_norm > NEWTON.stall * self.point.gradient_norm
        self.point.release()
        self.point, self.last_angle = point, angle
        self._drift += angle
        self._whole = None
        if self._drift > NEWTON.near_model_drift:
            self._near = None
        self.state.step(phase, point)

    def model(self) -> Model:
        """The model for the next step."""
        with self.state.timed("hessian"):
            return self.near_model() if self.near else self.whole_model()

    def near_model(self) -> NearModel:
        """The Hessian among near pairs. It is made anew only after the orbitals have turned."""
        if self._near is None:
            sizes = self.settings.neighbours, self.settings.batch
            self._near, self._drift = NearModel.at(self.point, self.zero_curvature, *sizes), 0.0
        return self._near

    def whole_model(self) -> WholeModel:
        """This very point's whole Hessian."""
        if self._whole is None and self.screened:
            self._whole = WholeModel.screened(self.point, self.near_model())
        elif self._whole is None:
            self._whole = WholeModel.exact(self.point, self.zero_curvature, self.settings.batch)
        return self._whole

    def use_whole_hessian(self) -> None:
        """Leave the near model, whose error has come to matter for some nearly flat mode."""
        if self.near:
            logger.debug("the steps go on with the whole Hessian")
            self.near = False

    def _orthogonality(self, error: float) -> float:
        """How nearly orthogonal a rotation must be for a gradient that is good to `error`."""
        # A loss of orthogonality changes the gradient in proportion to the terms that cancel in it.
        return max(error, self.final_error) / self.point.scale if self.screened else 0.0
