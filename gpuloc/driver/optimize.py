"""Running the solver on operators that are built, and putting its outcome into a Result."""

import logging
import warnings
from collections.abc import Callable
from dataclasses import replace
from typing import TypeVar

import numpy as np

from gpuloc.device import Array, Budget, Device, threads_for, with_all_threads
from gpuloc.device.devices import out_of_memory
from gpuloc.device.memory import ADVICE
from gpuloc.driver.options import Options
from gpuloc.driver.ordering import sorted_columns
from gpuloc.errors import ConvergenceWarning, MemoryLimitError
from gpuloc.functionals.job import Built
from gpuloc.operators.near import SLOTS
from gpuloc.result import Maximum, Result, renumbered
from gpuloc.solver import OptimizerState, Settings, maximize
from gpuloc.solver.multistart import OrderAndSign
from gpuloc.solver.ties import TieBreaker

logger = logging.getLogger(__name__)
_Out = TypeVar("_Out")


def optimize(
    built: Built,
    options: Options,
    state: OptimizerState,
    *,
    method: str,
    device: Device,
    batch: int,
    search: bool,
    neighbours: int = SLOTS,
    start: Callable[[int], Array],
    order_and_sign: OrderAndSign,
    ties: TieBreaker | None = None,
    extra_start: Callable[[], Array] | None = None,
) -> Result:
    """A Result with no `mo_coeff` yet, whose rotation is on the device and in any order.

    `solver.maximize` describes the last four arguments.
    """
    operators = built.operators
    settings = Settings(
        tol=options.tol,
        max_steps=options.most_steps,
        starts=options.starts,
        seed=options.seed,
        solver=options.solver,
        search=search,
        neighbours=neighbours,
        batch=batch,
    )
    sign = -1 if options.minimize or built.minimized else 1
    objective = built.minimized.negated() if built.minimized else options.signed
    screened = (operators.large and operators.storage != "dense") or operators.expensive_gradient
    with with_all_threads(device.xp) if screened else threads_for(operators.n):
        outcome = maximize(
            operators, objective, start, settings, state, order_and_sign, ties, extra_start
        )
    best = outcome.best
    value, spread = sign * best.value, None
    if built.report is not None:
        value, spread = built.report(outcome.rotation)
    # Centring and folding change L by a constant.
    shift = value - sign * best.value
    return Result(
        mo_coeff=None,
        rotation=outcome.rotation,
        value=value,
        gradient_norm=max(best.gradient_norm, built.gradient_error),
        converged=best.converged,
        stable=best.stable,
        device=device.name,
        history=tuple(replace(s, value=sign * s.value + shift) for s in state.history),
        method=method,
        storage=operators.storage,
        maxima=tuple(Maximum(sign * v + shift, count) for v, count in outcome.maxima),
        spread=spread,
        timings=state.timings,
        rivals=tuple(outcome.rivals),
    )


def arranged(result: Result, keys: np.ndarray, signs: np.ndarray) -> Result:
    """The result with its rotation's columns signed, and sorted by `keys`."""
    rivals = renumbered(result.rivals, np.argsort(keys).argsort().tolist())
    return replace(result, rotation=sorted_columns(result.rotation, keys, signs), rivals=rivals)


def empty_result(device: Device, method: str, options: Options) -> Result:
    """The result for no orbitals."""
    return Result(
        mo_coeff=device.xp.zeros((0, 0)),
        rotation=device.xp.zeros((0, 0)),
        value=0.0,
        gradient_norm=0.0,
        converged=True,
        stable=True,
        device=device.name,
        history=(),
        method=method,
        storage="dense",
        maxima=(Maximum(0.0, options.starts),),
        spread=0.0 if method in ("boys", "variance", "fourth-moment") else None,
    )


def warn_if_short(result: Result, options: Options) -> None:
    if not result.converged:
        cause = f"the gradient is {result.gradient_norm:.1e} after max_steps={options.most_steps}"
    elif not result.stable:
        cause = "the gradient vanishes, but the point was not shown to be an optimum"
    else:
        return
    message = f"{result.method} fell short: {cause}; the best orbitals found are returned"
    warnings.warn(message, ConvergenceWarning, stacklevel=3)


def with_smaller_batches(
    work: Callable[[Budget], _Out], needed: int, budget: Budget, device: Device
) -> _Out:
    """Run `work`, planned at `needed` bytes, and twice more if memory runs out after all."""
    for _ in range(3):
        try:
            return work(budget)
        except MemoryLimitError:
            raise
        except (MemoryError, RuntimeError) as error:
            if not out_of_memory(error):
                raise
            # Only the text is kept, as the traceback holds on to the arrays.
            cause = str(error) or "an allocation failed"
        device.release()
        logger.info("out of memory on %s (%s); retrying with smaller batches", device.name, cause)
        budget = replace(budget, batch=max(1, budget.batch // 8))
    raise MemoryLimitError(
        f"{device.name} ran out of memory even with small batches: the job needs at least "
        f"{needed:,} bytes and {device.free_memory():,} are free ({cause}). {ADVICE}"
    )
