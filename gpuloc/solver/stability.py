"""The stability test, which tells a maximum from a saddle and finds the way up from a saddle."""

import logging
import math

import numpy as np

from gpuloc.device import Array
from gpuloc.operators import Point
from gpuloc.solver.cg import dot
from gpuloc.solver.model import Model, Proposal
from gpuloc.solver.parameters import NEWTON
from gpuloc.solver.trust_region import try_step
from gpuloc.solver.walk import Walk

logger = logging.getLogger(__name__)


def check_stability(walk: Walk) -> tuple[bool, Point | None]:
    """Look for a direction in which L curves upward from the walk's stationary point.

    Returns:
        Whether the point is shown to be a maximum, and a higher point if it is a saddle.
    """
    state = walk.state
    state.progress("stability", "testing the Hessian")
    with state.timed("stability"):
        model = walk.whole_model()
    tolerance = walk.zero_curvature
    for attempt in range(6):
        with state.timed("stability"):
            found = model.test(tolerance, walk.settings.seed, state.steps, attempt)
        if found.indefinite is None:
            return found.solved, None
        direction = found.indefinite / float(found.indefinite.max())
        curvature = dot(direction, model.hessian(direction)) / dot(direction, direction)
        logger.debug("curvature %.2e found by the stability test", curvature)
        higher = _way_up(walk, model, direction.astype(np.float64))
        if higher is not None:
            return False, higher
        # L doesn't rise that way, so the curvature came from rounding or the residual gradient.
        tolerance = 3 * max(tolerance, curvature)
        if tolerance > 1e3 * walk.zero_curvature:
            break
    return False, None


def _way_up(walk: Walk, model: Model, direction: Array) -> Point | None:
    """A point along ±`direction` that is higher than the gradient alone would make it."""
    slope = dot(walk.point.gradient, direction)
    for angle in NEWTON.escape_angles:
        step = math.copysign(angle, slope) * direction
        trial, actual = try_step(walk, model, Proposal(step, 0.0, angle))
        if actual > max(walk.point.roundoff * angle, 0.1 * walk.zero_curvature * angle**2):
            return trial
    return None
