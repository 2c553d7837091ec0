"""The options that both entry points share, checked as they are made."""

import math
import numbers
import os
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np

from gpuloc.device import Array, Budget, Device
from gpuloc.device.memory import parse_size
from gpuloc.driver.checks import is_whole
from gpuloc.errors import InputError
from gpuloc.operators import HFunction
from gpuloc.solver.rotations import random_rotation

Progress = Callable[[str, str], None]

# Each solver, and the steps that it may take by default. Sweeps alone converge only linearly.
SOLVERS = {"tournament": 500, "jacobi": 20_000, "sequential": 500}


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


def h_function(exponent: float | None, h: Any, default: float, linear: bool = False) -> HFunction:
    """The caller's h. With `linear`, the exponent may be 1."""
    if h is None:
        if linear and isinstance(exponent, numbers.Real) and exponent == 1:
            return HFunction.power(1)
        return HFunction.power(default if exponent is None else above("exponent", exponent, 1))
    if exponent is not None:
        raise InputError("give either exponent or h, not both")
    if not isinstance(h, tuple | list) or len(h) != 3 or not all(map(callable, h)):
        raise InputError("h must be three functions of an array: (h, h', h'')")
    return HFunction.custom(*h)


@dataclass(frozen=True, kw_only=True)
class Options:
    """The options that don't depend on a molecule, as `localize` describes them."""

    h: HFunction
    minimize: bool
    starts: int
    seed: int
    start: str
    angle: float
    tol: float
    max_steps: int | None
    solver: str
    max_memory: float | str | None
    checkpoint: str | os.PathLike[str] | None
    progress: Progress | None

    def __post_init__(self) -> None:
        for name, least in (("starts", 1), ("seed", 0), ("max_steps", 0)):
            value = getattr(self, name)
            if name == "max_steps" and value is None:
                continue
            if not is_whole(value) or value < least:
                raise InputError(f"{name} must be a whole number from {least} up, not {value!r}")
            object.__setattr__(self, name, int(value))
        object.__setattr__(self, "start", choice("start", self.start, ("auto", "given", "random")))
        object.__setattr__(self, "solver", choice("solver", self.solver, SOLVERS))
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
    def most_steps(self) -> int:
        return SOLVERS[self.solver] if self.max_steps is None else self.max_steps

    @property
    def signed(self) -> HFunction:
        """The h whose sum is maximized."""
        return self.h.negated() if self.minimize else self.h

    def tell(self, stage: str, detail: str) -> None:
        if self.progress is not None:
            self.progress(stage, detail)

    def budget(self, device: Device, stack: int = 0) -> Budget:
        """What a job may allocate on `device`, if its kernels need `stack` bytes for a thread."""
        limit = None if self.max_memory is None else parse_size(self.max_memory)
        free, used, stacks = (
            device.free_memory(),
            device.memory_in_use(),
            device.stack_reserve(stack),
        )
        if limit is not None:
            device.release()
            device.hold_at_most(limit - stacks)
        return Budget.plan(free, used, limit, device.name, stacks)

    def random_rotation(self, xp: Any, n: int, number: int) -> Array:
        """The random start of this number."""
        return random_rotation(xp, n, self.angle, self.seed, number)
