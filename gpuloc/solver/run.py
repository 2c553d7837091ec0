"""Running each start, or going on from a checkpoint, and keeping the best end."""

import logging
import math
from collections.abc import Callable
from dataclasses import dataclass

from gpuloc.device import Array
from gpuloc.operators import Objective, Operators
from gpuloc.result import Rival
from gpuloc.solver.ascent import ascend
from gpuloc.solver.multistart.rivals import OrderAndSign, SubspaceSearch
from gpuloc.solver.multistart.rounds import survey
from gpuloc.solver.parameters import NEWTON, SWEEPS
from gpuloc.solver.rotations import orthogonalized
from gpuloc.solver.state import OptimizerState, Settings, StartResult
from gpuloc.solver.ties import TieBreaker
from gpuloc.solver.walk import Walk

logger = logging.getLogger(__name__)

_ORTHOGONALITY = 1e-14


@dataclass(frozen=True, eq=False)
class Outcome:
    """The best start's rotation, result and rivals, and (value, starts) of each maximum."""

    rotation: Array
    best: StartResult
    maxima: list[tuple[float, int]]
    rivals: list[Rival]


def maximize(
    operators: Operators,
    h: Objective,
    start: Callable[[int], Array],
    settings: Settings,
    state: OptimizerState,
    order_and_sign: OrderAndSign,
    ties: TieBreaker | None = None,
    extra_start: Callable[[], Array] | None = None,
) -> Outcome:
    """Run the starts that `state` hasn't finished.

    Args:
        start: gives the rotation of each start, by its number.
        ties: an operator that orients the orbitals that L leaves undetermined.
        extra_start: gives a rotation that becomes one more start if it is above every end.
        order_and_sign: with it, a start that leads searches its soft subspaces for higher maxima.
    """
    rivals: list[Rival] | None = None

    def run(start: Callable[[int], Array]) -> None:
        nonlocal rivals
        ends = (end.value + _resolution(end.value, settings) for end in state.finished)
        floor = max(ends, default=-math.inf)
        search = SubspaceSearch(order_and_sign, settings.batch, floor) if settings.search else None
        walk = _begin(operators, h, start, settings, state)
        stop = ascend(walk, ties, search)
        logger.info("start %d ends: %s", len(state.finished) + 1, stop.value)
        rotation, value = walk.point.rotation, walk.point.value
        outcome = walk.point.gradient_norm, stop.converged, stop.stable
        del walk
        if operators.large or operators.expensive_gradient:
            # The steps kept the rotation only as orthogonal as their gradients needed.
            with state.timed("gradients"):
                rotation = orthogonalized(rotation, _ORTHOGONALITY)
                value = operators.value(rotation, h)
        result = StartResult(value, *outcome)
        state.finished.append(result)
        if _best(state.finished, settings) is result:
            state.best, rivals = rotation, search.rivals if search else []
        state.next_start()
        state.save(state)

    if state.finished and not _still_holds(operators, h, settings, state):
        state.forget()
    _reopen(state, settings)
    while len(state.finished) < settings.starts or state.rotation is not None:
        run(start)
    if extra_start is not None and settings.max_steps:
        rotation, best = extra_start(), _best(state.finished, settings).value
        with state.timed("gradients"):
            value = operators.value(rotation, h)
        if value > best + 0.1 * _resolution(best, settings):
            run(lambda _: rotation)
    maxima: list[tuple[float, int]] = []
    for value in sorted((e.value for e in state.finished if e.stable), reverse=True):
        if maxima and maxima[-1][0] - value <= _resolution(value, settings):
            maxima[-1] = (maxima[-1][0], maxima[-1][1] + 1)
        else:
            maxima.append((value, 1))
    chosen = _best(state.finished, settings)
    if rivals is None and settings.search and chosen.stable and operators.n > 1:
        # The best start came from a checkpoint, which doesn't keep its rivals.
        search, point = SubspaceSearch(order_and_sign, settings.batch), operators.at(state.best, h)
        survey(Walk(operators, point, settings, state), search)
        rivals = search.rivals
    return Outcome(state.best, chosen, maxima, rivals if rivals and chosen.stable else [])


def _begin(
    operators: Operators,
    h: Objective,
    start: Callable[[int], Array],
    settings: Settings,
    state: OptimizerState,
) -> Walk:
    """The walk of the running start, from where a checkpoint left it or from its beginning."""
    resumed = state.rotation is not None
    with state.timed("start"):
        rotation = state.rotation if resumed else start(len(state.finished))
    with state.timed("gradients"):
        error = SWEEPS.gradient_error if state.sweeping else NEWTON.largest_error
        point = operators.at(rotation, h, error)
    h.check(point.diagonals)
    if point.error and point.gradient_norm < 3 * point.error:
        with state.timed("gradients"):
            point = operators.at(rotation, h, settings.final_error)
    if not resumed:
        state.step("start", point)
    return Walk(operators, point, settings, state)


def _still_holds(
    operators: Operators, h: Objective, settings: Settings, state: OptimizerState
) -> bool:
    """Whether a restored best rotation is as near to stationary for these operators as it was."""
    with state.timed("gradients"):
        point = operators.at(state.best, h, settings.final_error)
    recorded = _best(state.finished, settings).gradient_norm
    return point.gradient_norm <= 2 * max(recorded, settings.tol, point.roundoff)


def _reopen(state: OptimizerState, settings: Settings) -> None:
    """Go back to the first restored start that used up its steps, if it may now take more."""
    for number, result in enumerate(state.finished):
        if result.stable or state.steps_of(number) >= settings.max_steps:
            continue
        # Only the best start's rotation was kept.
        best = state.finished.index(_best(state.finished, settings))
        rotation = state.best
        state.next_start()
        if best == number == 0:
            state.history = [step for step in state.history if step.start == 0]
            state.finished, state.best = [], None
            state.rotation, state.sweeping = rotation, state.history[-1].phase != "newton"
        elif best < number:
            state.history = [step for step in state.history if step.start < number]
            del state.finished[number:]
        else:
            state.forget()
        return


def _resolution(value: float, settings: Settings) -> float:
    """The least difference of two values that means distinct maxima."""
    return max(2 * settings.tol * min(1.0, 100 * abs(value)), 1e-13 * abs(value))


def _best(finished: list[StartResult], settings: Settings) -> StartResult:
    """The highest; among equals a verified one, and then the earliest."""
    best = finished[0]
    for result in finished[1:]:
        margin = _resolution(result.value, settings)
        if result.value > best.value + (-margin if result.stable > best.stable else margin):
            best = result
    return best
