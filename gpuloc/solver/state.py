"""A run's settings, and its state: all that a checkpoint needs to go on from."""

import logging
import time
from bisect import bisect_left
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from operator import attrgetter

from gpuloc.device import Array
from gpuloc.operators import Point
from gpuloc.operators.near import SLOTS
from gpuloc.result import Step
from gpuloc.solver.parameters import NEWTON

logger = logging.getLogger(__name__)


@dataclass(frozen=True)
class Settings:
    """The options of `localize`, and three that the plan adds.

    Attributes:
        search: whether a leading start searches its soft subspaces for higher maxima.
        neighbours: how many orbitals the near model couples to each, itself included.
        batch: the bytes for one batch of blocks.
    """

    tol: float = 1e-6
    max_steps: int = 500
    starts: int = 1
    seed: int = 0
    solver: str = "tournament"
    search: bool = False
    neighbours: int = SLOTS
    batch: int = 32_000_000

    @property
    def final_error(self) -> float:
        """The error of a gradient that can show convergence, for operators of ordinary size."""
        return min(NEWTON.final_error * self.tol, NEWTON.largest_final_error)


@dataclass(frozen=True, eq=False)
class StartResult:
    """Where one start ended. `value` is that of the operators and h that the solver sees."""

    value: float
    gradient_norm: float
    converged: bool
    stable: bool


@dataclass(eq=False)
class OptimizerState:
    """Progress so far.

    Attributes:
        rotation: the running start's latest, or None between starts.
        sweeping: whether that start is still in its tournament phase.
        radius: the trust radius.
        finished: the results of the finished starts.
        best: the rotation of the best of those.
        first_pass, region: for a region, the rotation of all orbitals that came before, and those
            of its columns that the other rotations act on.
        progress: called with a stage and a line of detail.
        save: called after every step.
        outward: turns `rotation` or `best` into the form in which it is saved.
    """

    history: list[Step] = field(default_factory=list)
    rotation: Array | None = None
    sweeping: bool = True
    radius: float = NEWTON.first_radius
    finished: list[StartResult] = field(default_factory=list)
    best: Array | None = None
    first_pass: Array | None = None
    region: Array | None = None
    timings: dict[str, float] = field(default_factory=dict)
    progress: Callable[[str, str], None] = lambda stage, detail: None
    save: Callable[["OptimizerState"], None] = lambda state: None
    outward: Callable[[Array], Array] = lambda rotation: rotation

    @contextmanager
    def expressed_in(
        self, inward: Callable[[Array], Array], outward: Callable[[Array], Array]
    ) -> Iterator[None]:
        """Hold `rotation` and `best` in the basis that the two functions convert to and from."""
        before, self.outward = self.outward, outward
        self._convert(inward)
        try:
            yield
        except (MemoryError, RuntimeError):
            # The run may be tried again, in a basis that is made anew.
            self._convert(outward)
            raise
        finally:
            self.outward = before

    def _convert(self, change: Callable[[Array], Array]) -> None:
        self.rotation, self.best = (
            a if a is None else change(a) for a in (self.rotation, self.best)
        )

    @property
    def steps(self) -> int:
        """How many the running start has taken."""
        return self.steps_of(len(self.finished))

    def steps_of(self, start: int) -> int:
        # The history is in the order of the starts, and each begins with a step named "start".
        first, end = (
            bisect_left(self.history, k, key=attrgetter("start")) for k in (start, start + 1)
        )
        return max(0, end - first - 1)

    def forget(self) -> None:
        """Drop every start, finished or not."""
        self.history, self.finished, self.best = [], [], None
        self.next_start()

    def next_start(self) -> None:
        self.rotation, self.sweeping, self.radius = None, True, NEWTON.first_radius

    def step(self, phase: str, point: Point) -> None:
        self.history.append(Step(len(self.finished), phase, point.value, point.gradient_norm))
        self.rotation = point.rotation
        detail = f"step {self.steps}, gradient {point.gradient_norm:.1e}"
        if self.finished:
            detail = f"start {len(self.finished) + 1}, {detail}"
        logger.debug("%s: %s, value %.9f, radius %.2g", phase, detail, point.value, self.radius)
        self.save(self)
        self.progress(phase, detail)

    @contextmanager
    def timed(self, phase: str) -> Iterator[None]:
        begin = time.perf_counter()
        yield
        self.timings[phase] = self.timings.get(phase, 0.0) + time.perf_counter() - begin
