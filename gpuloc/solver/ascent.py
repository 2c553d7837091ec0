"""The outer loop, which takes one start to a verified maximum.

Each stage has one job. The sweeps make the large rotations, the Newton steps converge, the search
looks for higher maxima nearby, and the stability test says whether the end is a maximum.
"""

from collections.abc import Callable
from enum import Enum

from gpuloc.device import Array, threads_for
from gpuloc.operators import Operators, Point
from gpuloc.solver.jacobi import jacobi_sweep
from gpuloc.solver.multistart.rivals import SubspaceSearch
from gpuloc.solver.multistart.rounds import follow_doubt, search_is_due, search_round
from gpuloc.solver.parameters import NEWTON
from gpuloc.solver.sequential import sequential_sweep
from gpuloc.solver.stability import check_stability
from gpuloc.solver.state import OptimizerState, Settings
from gpuloc.solver.ties import TieBreaker, break_ties
from gpuloc.solver.tournament import opening_sweeps
from gpuloc.solver.trust_region import TrustRegion
from gpuloc.solver.walk import Walk

_PLAIN_SWEEPS = {"jacobi": jacobi_sweep, "sequential": sequential_sweep}


class Stop(Enum):
    """Why a start ended."""

    MAXIMUM = "the stability test shows a maximum"
    NOTHING_TO_TURN = "there is a single orbital, or the operators vanish"
    OUT_OF_STEPS = "the steps ran out before the gradient vanished"
    SADDLE = "the steps ran out at a saddle"
    UNVERIFIED = "the gradient vanishes, but the stability test can't tell what the point is"

    @property
    def converged(self) -> bool:
        return self is not Stop.OUT_OF_STEPS

    @property
    def stable(self) -> bool:
        return self in (Stop.MAXIMUM, Stop.NOTHING_TO_TURN)


def ascend(
    walk: Walk, ties: TieBreaker | None = None, search: SubspaceSearch | None = None
) -> Stop:
    """Take `walk` to a maximum.

    Args:
        ties: an operator that orients the orbitals that L leaves undetermined.
        search: looks for higher maxima on the way.
    """
    if walk.operators.n < 2 or walk.point.scale == 0:
        return Stop.NOTHING_TO_TURN
    newton = walk.settings.solver == "tournament"
    if newton:
        opening_sweeps(walk)
    walk.state.sweeping = False
    step = TrustRegion(walk, _block_maximum).step if newton else lambda: _plain_sweep(walk)
    while True:
        _converge(walk, step, search)
        if not walk.stationary:
            return Stop.OUT_OF_STEPS
        if walk.steps_left and search and search.in_doubt:
            follow_doubt(walk, search, lambda rival: TrustRegion(rival, _block_maximum))
            continue
        if walk.steps_left and ties is not None:
            break_ties(walk, ties)
            ties = None
            continue
        if newton and not walk.screened and not _settle(walk, step):
            continue
        stable, higher = check_stability(walk)
        if higher is None:
            return Stop.MAXIMUM if stable else Stop.UNVERIFIED
        if not walk.steps_left:
            return Stop.SADDLE
        walk.state.radius = max(walk.state.radius, NEWTON.troubled_angle)
        walk.accept(higher, "saddle")
        del higher
        if search and not walk.screened:
            search.revisit()


def _converge(walk: Walk, step: Callable[[], None], search: SubspaceSearch | None) -> None:
    """Take steps until the gradient vanishes or they run out, and search when that is due."""
    while True:
        while search and walk.steps_left and search_is_due(walk, search):
            search_round(walk, search)
        if walk.point.error > 1.5 * walk.final_error and (walk.stationary or not walk.steps_left):
            walk.refine()
        # The round-off in the gradient is an estimate, so below it the steps go on while they help.
        spent = walk.point.gradient_norm <= walk.tolerance or walk.stalled
        if not walk.steps_left or (walk.stationary and spent):
            return
        step()


def _settle(walk: Walk, step: Callable[[], None]) -> bool:
    """Bring the soft modes near their best angles. False if that raised the gradient again.

    A gradient within the tolerance leaves a soft mode far from its best angle, by an amount that
    depends on rounding. Without these steps, symmetric orbitals come out visibly unlike.
    """
    for _ in range(NEWTON.most_settling_steps):
        point = walk.point
        if not walk.steps_left or point.gradient_norm <= point.roundoff:
            break
        if walk.model().largest_angle(point.gradient) <= NEWTON.settled_angle * walk.settings.tol:
            break
        del point
        step()
    return walk.stationary


def _plain_sweep(walk: Walk) -> None:
    with walk.state.timed("sweeps"):
        rotation = _PLAIN_SWEEPS[walk.settings.solver](walk.point)
    walk.accept(walk.at(rotation), "sweep")


def _block_maximum(operators: Operators, start: Point, batch: int) -> Array:
    """The rotation to the maximum of a small block's own operators."""
    settings = Settings(tol=1e-5, max_steps=30, batch=batch)
    walk = Walk(operators, start, settings, OptimizerState(sweeping=False))
    with threads_for(operators.n):
        ascend(walk)
    return walk.point.rotation
