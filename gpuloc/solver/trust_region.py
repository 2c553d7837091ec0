"""Newton steps within a trust region.

This is the Riemannian trust-region method of Absil, Baker and Gallivan, "Trust-region methods on
Riemannian manifolds" (2007), on the orthogonal group. Its subproblems are solved by Steihaug's
truncated conjugate gradients, and its region bounds the largest angle.
"""

import logging
import math

from gpuloc.device import Array
from gpuloc.operators import Point
from gpuloc.solver.local import Solve, solved_blocks, troubled_blocks
from gpuloc.solver.model import Model, Proposal
from gpuloc.solver.parameters import NEWTON, SEARCH
from gpuloc.solver.walk import Walk, direct_increase, increase

logger = logging.getLogger(__name__)


class TrustRegion:
    """Takes one Newton step of a walk at a time. The radius is kept in the walk's state.

    Args:
        solve_block: gives the rotation to the maximum of a small block's own operators.

    Attributes:
        predicted: the increase of L that the model predicted for the last step.
    """

    def __init__(self, walk: Walk, solve_block: Solve) -> None:
        self.walk, self.predicted = walk, math.inf
        self._solve_block = solve_block
        self._blocks_help = walk.near

    def step(self) -> None:
        """Propose a step, try it, and keep it if it raises L."""
        walk, point = self.walk, self.walk.point
        size = point.gradient_norm
        error = min(NEWTON.largest_error, NEWTON.relative_error * size)
        if point.error > max(min(NEWTON.largest_error, 0.1 * size), 2 * walk.final_error):
            walk.refine(error)
            return
        model = walk.model()
        proposal = self._propose(model)
        angle, predicted = proposal.angle, proposal.predicted
        if walk.near and self._near_model_fails(proposal):
            walk.use_whole_hessian()
            return
        self.predicted = predicted
        early = NEWTON.early_final_error if walk.operators.expensive_gradient else 1
        if size <= 30 * early * walk.tolerance:
            # A step that may well converge gets a gradient that can show it.
            error = 0.0
        troubled = angle > NEWTON.troubled_angle and self._blocks_help
        if troubled and self._solve_blocks(proposal.step, error):
            return
        point.release()
        trial, actual = try_step(walk, model, proposal, error)
        logger.debug("angle %.1e, increase %.2e of %.2e", angle, actual, predicted)
        # Where the increase is lost in the rounding of L, the gradient alone judges the step.
        unresolved = abs(predicted) <= 10 * max(point.roundoff, point.error) * angle
        if unresolved and trial.gradient_norm < size:
            walk.accept(trial, "newton", angle)
            return
        self._resize(proposal, actual)
        if actual > 0:
            walk.accept(trial, "newton", angle)
        else:
            walk.stalled = True
            walk.state.step("newton", point)
            if angle < NEWTON.long_step:
                walk.use_whole_hessian()

    def _near_model_fails(self, proposal: Proposal) -> bool:
        """Whether the steps make no headway, though L is quadratic over them or almost flat."""
        walk, angle = self.walk, proposal.angle
        slow = proposal.predicted > NEWTON.stall * self.predicted
        # While the gradient is far above the tolerance, a long step only swings along a flat mode.
        slope = max(proposal.predicted / (angle + 1e-300), 0.1 * walk.point.gradient_norm)
        flat = slope < NEWTON.flat_slope * walk.tolerance
        stalled = walk.stalled and walk.last_angle < math.inf
        return stalled and slow and (angle < NEWTON.long_step or flat)

    def _propose(self, model: Model) -> Proposal:
        walk, size = self.walk, self.walk.point.gradient_norm
        if walk.near:
            relative = share = NEWTON.near_solve
        else:
            # A solve that tightens with the gradient gives superlinear convergence.
            relative, share = min(NEWTON.loosest_solve, max(size, 0.1 * walk.tolerance / size)), 0.3
        largest = max(share * size, 0.3 * walk.tolerance)
        propose = model.propose_past_flat_modes if walk.near or walk.stalled else model.propose
        with walk.state.timed("hessian"):
            return propose(walk.point.gradient, walk.state.radius, relative, largest)

    def _resize(self, proposal: Proposal, actual: float) -> None:
        state, angle = self.walk.state, proposal.angle
        if actual < NEWTON.poor_ratio * proposal.predicted or actual <= 0:
            state.radius = max(NEWTON.shrink * min(angle, state.radius), 1e-9)
        elif actual > NEWTON.good_ratio * proposal.predicted:
            state.radius = min(NEWTON.largest_radius, max(state.radius, NEWTON.grow * angle))

    def _solve_blocks(self, step: Array, error: float) -> bool:
        """Take `step`, but solve outright where it is long. False if that lowered L.

        Without this, the few orbitals of a metal's shell hold a whole protein to short steps.
        """
        walk, point, step = self.walk, self.walk.point, step.copy()
        with walk.state.timed("blocks"):
            most = max(1, point.n // (30 if walk.operators.expensive_gradient else 100))
            blocks = troubled_blocks(step, 0.3 * NEWTON.troubled_angle, most)
            accuracy = min(max(error, SEARCH.accuracy), NEWTON.largest_error)
            turns = solved_blocks(point, blocks, self._solve_block, accuracy, walk.settings.batch)
        for members, _ in turns:
            step[members[:, None], members] = 0
        point.release()
        rotation = walk.turned(point, step, error)
        for members, turn in turns:
            rotation[:, members] = rotation[:, members] @ turn
        trial = walk.at(rotation, error)
        gain = direct_increase(point, trial)
        # Early values are so rough that they hide the gain of a core shell's rotation.
        if gain <= -max(point.value_roundoff, trial.value_roundoff):
            self._blocks_help = False
            return False
        walk.accept(trial, "newton")
        # Blocks are solved less accurately than the whole must be, so they end once they stall.
        self._blocks_help = gain > walk.resolution or not walk.stalled
        return True


def try_step(
    walk: Walk, model: Model, proposal: Proposal, error: float = 0.0
) -> tuple[Point, float]:
    """The point that `proposal` leads to, and the increase of L.

    A soft mode's valley is curved, so a long straight step climbs its wall. If such a step gains
    much less than was predicted, the stiff modes are let relax before it is judged.
    """
    trial = walk.moved(walk.point, proposal.step, error)
    actual = increase(walk.point, trial, proposal.step)
    for _ in range(2 if proposal.angle > NEWTON.long_step else 0):
        if actual > NEWTON.poor_ratio * proposal.predicted:
            break
        with walk.state.timed("hessian"):
            mending = model.relax(trial.gradient, proposal.angle)
        if actual + mending.predicted < 0:
            break
        relaxed = walk.moved(trial, mending.step, error)
        more = increase(trial, relaxed, mending.step)
        logger.debug("relaxed by %.1e, increase %.2e", mending.angle, more)
        if more <= 0:
            break
        trial, actual = relaxed, actual + more
    return trial, actual
