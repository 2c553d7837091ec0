"""What both entry points share: the options of the search, and running it to a Result."""

import hashlib
import logging
import math
import numbers
import os
import warnings
from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from typing import Any, TypeVar

import numpy as np

from gpuloc.device import Array, Budget, Device, to_host
from gpuloc.device.devices import out_of_memory
from gpuloc.device.memory import ADVICE, parse_size, resident_memory
from gpuloc.driver.checkpoint import Checkpoint
from gpuloc.driver.checks import is_whole
from gpuloc.errors import ConvergenceWarning, InputError, MemoryLimitError
from gpuloc.functionals.job import Built
from gpuloc.operators import Driver
from gpuloc.result import Maximum, Result
from gpuloc.solver import Record, Settings, maximize
from gpuloc.solver.rotations import random_rotation

logger = logging.getLogger(__name__)
Progress = Callable[[str, str], None]
_Out = TypeVar("_Out")


def choice(name: str, value: Any, allowed: Iterable[str]) -> str:
    """`value` in lower case, if it is one of `allowed`."""
    word = value.lower().replace("_", "-") if isinstance(value, str) else None
    if word is None or word not in allowed:
        raise InputError(f"unknown {name} {value!r}; choose from {', '.join(allowed)}")
    return word


def above(name: str, value: Any, least: float) -> float:
    real = isinstance(value, numbers.Real) and not isinstance(value, bool)
    if not real or not least < value < math.inf:
        raise InputError(f"{name} must be a finite number above {least:g}, not {value!r}")
    return float(value)


def driver(exponent: float | None, h: Any, default: float) -> Driver:
    if h is None:
        return Driver.power(default if exponent is None else above("exponent", exponent, 1))
    if exponent is not None:
        raise InputError("give either exponent or h, not both")
    if not isinstance(h, tuple | list) or len(h) != 3 or not all(map(callable, h)):
        raise InputError("h must be three functions of an array: (h, h', h'')")
    return Driver.custom(*h)


@dataclass(frozen=True)
class Search:
    """The options that don't depend on a molecule, as `localize` describes them."""

    h: Driver
    minimize: bool
    starts: int
    seed: int
    start: str
    angle: float
    tol: float
    max_steps: int
    solver: str
    max_memory: float | str | None
    checkpoint: str | os.PathLike[str] | None
    progress: Progress | None

    def __post_init__(self) -> None:
        for name, least in (("starts", 1), ("seed", 0), ("max_steps", 0)):
            value = getattr(self, name)
            if not is_whole(value) or value < least:
                raise InputError(f"{name} must be a whole number from {least} up, not {value!r}")
            object.__setattr__(self, name, int(value))
        object.__setattr__(self, "start", choice("start", self.start, ("auto", "given", "random")))
        solvers = ("tournament", "sequential")
        object.__setattr__(self, "solver", choice("solver", self.solver, solvers))
        above("angle", self.angle, 0)
        above("tol", self.tol, 0)
        if not isinstance(self.minimize, bool | np.bool_):
            raise InputError(f"minimize must be True or False, not {self.minimize!r}")
        if self.max_memory is not None:
            parse_size(self.max_memory)
        if not isinstance(self.checkpoint, str | os.PathLike | None):
            raise InputError(f"checkpoint must be a path, not {self.checkpoint!r}")
        if self.progress is not None and not callable(self.progress):
            raise InputError("progress must be a function of (stage, detail)")

    @property
    def signed(self) -> Driver:
        """The h whose sum is maximized."""
        return self.h.negated() if self.minimize else self.h

    def tell(self, stage: str, detail: str) -> None:
        if self.progress is not None:
            self.progress(stage, detail)

    def budget(self, device: Device, sharers: int = 1) -> Budget:
        """On a CPU, `max_memory` bounds the whole process; on a GPU, what gpuloc allocates."""
        limit = None if self.max_memory is None else parse_size(self.max_memory)
        used = 0 if device.is_gpu else resident_memory()
        return Budget.plan(device.free_memory() // sharers, used, limit, device.name)

    def record(self, device: Device, inputs: Callable[[], Iterable[Any]]) -> Record:
        """A new record, or the checkpoint's if it was written for these `inputs`."""
        record = Record()
        if self.checkpoint is not None:
            with np.errstate(all="ignore"):
                shape = self.h.value(device.xp.linspace(0.1, 0.9, 9)).astype(np.float32)
            options = (self.minimize, self.starts, self.seed, self.start, self.angle, self.solver)
            digest = fingerprint([*inputs(), to_host(shape), *options, self.tol])
            record = Checkpoint(self.checkpoint, digest).restore(device)
        record.progress = self.tell
        return record

    def rotation(self, number: int, device: Device, n: int, default: Callable[[], Array]) -> Array:
        """Start `number`: the first is the one asked for, and all later ones are random."""
        if n > 1 and (number or self.start == "random"):
            return random_rotation(device.xp, n, self.angle, self.seed, number)
        return device.xp.eye(n) if self.start == "given" or n < 2 else default()

    def run(
        self,
        built: Built,
        start: Callable[[int], Array],
        record: Record,
        device: Device,
        budget: Budget,
        method: str,
        ties: Array | None = None,
        shells: bool = False,
    ) -> Result:
        """A Result whose `mo_coeff` is still its rotation, on the device and in any order."""
        operators, sequential = built.operators, self.solver == "sequential"
        logger.info(
            "%s: %d orbitals, %s operators on %s",
            method,
            operators.n,
            operators.storage,
            device.name,
        )
        settings = Settings(
            self.tol, self.max_steps, self.starts, self.seed, sequential, budget.batch, shells
        )
        outcome = maximize(operators, self.signed, start, settings, record, ties)
        ending, sign = outcome.ending, -1 if self.minimize else 1
        value, spread = sign * ending.value, None
        if built.report is not None:
            value, spread = built.report(outcome.rotation)
        # Centring and folding change L by a constant.
        shift = value - sign * ending.value
        return Result(
            mo_coeff=outcome.rotation,
            rotation=outcome.rotation,
            value=value,
            gradient_norm=ending.gradient_norm,
            converged=ending.converged,
            stable=ending.stable,
            device=device.name,
            history=tuple(replace(s, value=sign * s.value + shift) for s in record.history),
            method=method,
            storage=operators.storage,
            maxima=tuple(Maximum(sign * v + shift, count) for v, count in outcome.maxima),
            spread=spread,
            timings=record.timings,
        )

    def nothing(self, device: Device, method: str) -> Result:
        """The result for no orbitals."""
        empty, maxima = device.xp.zeros((0, 0)), (Maximum(0.0, self.starts),)
        spread = 0.0 if method == "boys" else None
        return Result(
            empty, empty, 0.0, 0.0, True, True, device.name, (), method, "dense", maxima, spread
        )

    def warn_if_short(self, result: Result) -> None:
        if not result.converged:
            cause = f"the gradient is {result.gradient_norm:.1e} after max_steps={self.max_steps}"
        elif not result.stable:
            cause = "the gradient vanishes, but the point was not shown to be an optimum"
        else:
            return
        message = f"{result.method} fell short: {cause}; the best orbitals found are returned"
        warnings.warn(message, ConvergenceWarning, stacklevel=3)


def fingerprint(parts: Iterable[Any]) -> str:
    digest = hashlib.sha256()
    for part in parts:
        if isinstance(part, np.ndarray):
            digest.update(repr(part.shape).encode())
            digest.update(np.ascontiguousarray(part, dtype=np.float64).data)
        else:
            number = isinstance(part, numbers.Real | np.bool_)
            digest.update(repr(float(part) if number else part).encode())
    return digest.hexdigest()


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
