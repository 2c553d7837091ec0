"""The whole search: for each start, tournaments and then the finish; the best is kept."""

from collections.abc import Callable
from dataclasses import dataclass

from gpuloc.device import Array, threads_for
from gpuloc.operators import Driver, Operators, Point
from gpuloc.solver.sequential import sequential_sweep
from gpuloc.solver.state import Ending, Record, Settings
from gpuloc.solver.tournament import tournament_pass
from gpuloc.solver.trust_region import Finish

# The gradient's error that is good enough for choosing patches.
ROUGH = 3e-2
# Tournaments end once a pass replaces less than this share of an orbital, on average.
_QUIET = 2e-3
_MOST_PASSES = 60


@dataclass(frozen=True, eq=False)
class Outcome:
    """The best start's rotation and ending, and (value, starts) of each distinct maximum."""

    rotation: Array
    ending: Ending
    maxima: list[tuple[float, int]]


def maximize(
    operators: Operators,
    h: Driver,
    start: Callable[[int], Array],
    settings: Settings,
    record: Record,
    ties: Array | None = None,
) -> Outcome:
    """Run the starts that `record` hasn't finished.

    `start(k)` gives the rotation of start k, and the operator `ties` orients the orbitals that
    L leaves undetermined.
    """
    if record.endings and not _still_holds(operators, h, settings, record):
        record.forget()
    while len(record.endings) < settings.starts:
        with threads_for(operators.n):
            finish = _one_start(operators, h, start, settings, record, ties)
        point = finish.point
        point.release()
        with record.timed("gradients"):
            value = point.final_value()
        ending = Ending(value, point.gradient_norm, finish.converged, finish.stable)
        record.endings.append(ending)
        if _best(record.endings, settings) is ending:
            record.best = point.rotation
        record.next_start()
        record.save(record)
        del finish, point
    maxima: list[tuple[float, int]] = []
    for value in sorted((e.value for e in record.endings if e.stable), reverse=True):
        if maxima and maxima[-1][0] - value <= _resolution(value, settings):
            maxima[-1] = (maxima[-1][0], maxima[-1][1] + 1)
        else:
            maxima.append((value, 1))
    return Outcome(record.best, _best(record.endings, settings), maxima)


def tournaments(
    operators: Operators, point: Point, record: Record, batch: int, passes: int, quiet: float
) -> Point:
    """Up to `passes` passes, until one replaces less than `quiet` of an orbital."""
    for _ in range(passes):
        with record.timed("tournament"):
            rotation, moved = tournament_pass(point, batch)
        point.release()
        with record.timed("gradients"):
            point = operators.at(rotation, point.h, ROUGH if moved > quiet else 1e-3)
        record.sweeping = moved > quiet
        record.step("sweep", point)
        if not record.sweeping:
            break
    return point


def _one_start(
    operators: Operators,
    h: Driver,
    start: Callable[[int], Array],
    settings: Settings,
    record: Record,
    ties: Array | None,
) -> Finish:
    resumed = record.rotation is not None
    with record.timed("start"):
        rotation = record.rotation if resumed else start(len(record.endings))
    with record.timed("gradients"):
        point = operators.at(rotation, h, ROUGH if record.sweeping else 0.0)
    h.check(point.diagonals)
    if not resumed:
        record.step("start", point)
    # Orbitals that are stationary already go straight to the stability test.
    if record.sweeping and point.gradient_norm > settings.tol and not settings.sequential:
        passes = min(_MOST_PASSES, settings.max_steps) - record.steps
        quiet = _QUIET * (5 if operators.costly else 1)
        point = tournaments(operators, point, record, settings.batch, passes, quiet)
    record.sweeping = False
    finish = Finish(operators, point, settings, record)
    del point

    def plain_sweep() -> None:
        with record.timed("sweeps"):
            finish.accept(operators.at(sequential_sweep(finish.point), h), "sweep")

    if operators.n < 2 or finish.point.scale == 0:
        # Nothing can turn, or the operators vanish.
        finish.converged = finish.stable = True
    else:
        finish.run(plain_sweep if settings.sequential else None, ties)
    return finish


def _still_holds(operators: Operators, h: Driver, settings: Settings, record: Record) -> bool:
    """Whether a restored best rotation is as near to stationary for these operators as it was."""
    with record.timed("gradients"):
        point = operators.at(record.best, h)
    recorded = _best(record.endings, settings).gradient_norm
    return point.gradient_norm <= 2 * max(recorded, settings.tol, point.noise)


def _resolution(value: float, settings: Settings) -> float:
    """The least difference of two values that means distinct maxima."""
    return max(2 * settings.tol * min(1.0, 100 * abs(value)), 1e-13 * abs(value))


def _best(endings: list[Ending], settings: Settings) -> Ending:
    """The highest; among equals a verified one, and then the earliest."""
    best = endings[0]
    for ending in endings[1:]:
        margin = _resolution(ending.value, settings)
        if ending.value > best.value + (-margin if ending.stable > best.stable else margin):
            best = ending
    return best
