"""The whole search: for each start, tournaments and then the finish; the best is kept."""

import math
from collections.abc import Callable
from dataclasses import dataclass

from gpuloc.device import Array
from gpuloc.operators import Objective, Operators, Point
from gpuloc.result import Rival
from gpuloc.solver.jacobi import jacobi_sweep
from gpuloc.solver.multistart.rivals import OrderAndSign, SubspaceSearch
from gpuloc.solver.parameters import SWEEPS
from gpuloc.solver.rotations import orthogonalized
from gpuloc.solver.sequential import sequential_sweep
from gpuloc.solver.state import OptimizerState, Settings, StartResult
from gpuloc.solver.ties import TieBreaker
from gpuloc.solver.tournament import tournament_pass
from gpuloc.solver.trust_region import TrustRegion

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
        rival: gives a rotation that becomes one more start if it is higher than all have ended.
        order_and_sign: with it, a start that leads searches its soft subspaces for higher maxima.
    """
    rivals: list[Rival] | None = None

    def run(start: Callable[[int], Array]) -> None:
        nonlocal rivals
        ends = (end.value + _resolution(end.value, settings) for end in state.finished)
        floor = max(ends, default=-math.inf)
        search = SubspaceSearch(order_and_sign, settings.batch, floor) if settings.search else None
        finish = _one_start(operators, h, start, settings, state, ties, search)
        rotation, value = finish.point.rotation, finish.point.value
        outcome = finish.point.gradient_norm, finish.converged, finish.stable
        del finish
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
        TrustRegion(operators, point, settings, state).search_round(search, move=False)
        rivals = search.rivals
    return Outcome(state.best, chosen, maxima, rivals if rivals and chosen.stable else [])


def tournaments(
    operators: Operators,
    point: Point,
    state: OptimizerState,
    batch: int,
    passes: int,
    settled: float,
    least_gain: float = -math.inf,
    tied: bool = False,
) -> Point:
    """Up to `passes` passes, until one replaces less than `settled` of an orbital.

    They also end once one raises L by less than `least_gain`. With `tied`, L may be unable to tell
    some orbitals apart, and they end once they only stir those.
    """
    moved, best_gain = math.inf, 0.0
    for _ in range(passes):
        before, moved_before = point.value, moved
        with state.timed("tournament"):
            rotation, moved = tournament_pass(point, batch)
        point.release()
        with state.timed("gradients"):
            point = operators.at(
                rotation, point.h, SWEEPS.gradient_error if moved > settled else 1e-3
            )
        gain = point.value - before
        best_gain = max(best_gain, gain)
        idle = 0.5 * moved_before < moved < SWEEPS.stirred and gain < SWEEPS.idle * best_gain
        state.sweeping = moved > settled and gain >= least_gain and not (tied and idle)
        state.step("sweep", point)
        if not state.sweeping:
            break
    return point


def _one_start(
    operators: Operators,
    h: Objective,
    start: Callable[[int], Array],
    settings: Settings,
    state: OptimizerState,
    ties: TieBreaker | None,
    search: SubspaceSearch | None,
) -> TrustRegion:
    resumed = state.rotation is not None
    with state.timed("start"):
        rotation = state.rotation if resumed else start(len(state.finished))
    with state.timed("gradients"):
        point = operators.at(rotation, h, SWEEPS.gradient_error if state.sweeping else 1e-3)
    h.check(point.diagonals)
    if point.error and point.gradient_norm < 3 * point.error:
        with state.timed("gradients"):
            point = operators.at(rotation, h, settings.final_error)
    del rotation
    if not resumed:
        state.step("start", point)
    # Orbitals that are stationary already go straight to the stability test.
    if state.sweeping and point.gradient_norm > settings.tol and settings.solver == "tournament":
        passes = min(SWEEPS.most_passes, settings.max_steps) - state.steps
        settled = SWEEPS.settled_if_expensive if operators.expensive_gradient else SWEEPS.settled
        point = tournaments(
            operators, point, state, settings.batch, passes, settled, tied=bool(ties)
        )
    state.sweeping = False
    finish = TrustRegion(operators, point, settings, state)
    del point

    def plain_sweep() -> None:
        with state.timed("sweeps"):
            finish.accept(
                operators.at(
                    (jacobi_sweep if settings.solver == "jacobi" else sequential_sweep)(
                        finish.point
                    ),
                    h,
                ),
                "sweep",
            )

    if operators.n < 2 or finish.point.scale == 0:
        # Nothing can turn, or the operators vanish.
        finish.converged = finish.stable = True
    else:
        finish.run(plain_sweep if settings.solver != "tournament" else None, ties, search)
    return finish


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
