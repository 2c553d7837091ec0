"""A run's settings, and its state: all that a checkpoint needs to go on from."""

import logging
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field

from gpuloc.device import Array
from gpuloc.operators import Point
from gpuloc.result import Step

logger = logging.getLogger(__name__)
FIRST_RADIUS = 0.3


@dataclass(frozen=True)
class Settings:
    """The options of `localize`, and two more.

    Attributes:
        batch: the bytes for one batch of patches.
        shells: whether to try other orientations of d shells.
    """

    tol: float = 1e-6
    max_steps: int = 500
    starts: int = 1
    seed: int = 0
    sequential: bool = False
    batch: int = 32_000_000
    shells: bool = False


@dataclass(frozen=True, eq=False)
class Ending:
    """Where one start ended. `value` is that of the operators and h that the solver sees."""

    value: float
    gradient_norm: float
    converged: bool
    stable: bool


@dataclass(eq=False)
class Record:
    """Progress so far.

    Attributes:
        rotation: the running start's latest, or None between starts.
        sweeping: whether that start is still in its tournament phase.
        radius: the trust radius.
        endings: of the finished starts.
        best: the rotation of the best of those.
        first_pass, region: for a region, the rotation of all orbitals that came before, and those
            of its columns that the other rotations act on.
        progress: called with a stage and a line of detail.
        save: called after every step.
    """

    history: list[Step] = field(default_factory=list)
    rotation: Array | None = None
    sweeping: bool = True
    radius: float = FIRST_RADIUS
    endings: list[Ending] = field(default_factory=list)
    best: Array | None = None
    first_pass: Array | None = None
    region: Array | None = None
    timings: dict[str, float] = field(default_factory=dict)
    progress: Callable[[str, str], None] = lambda stage, detail: None
    save: Callable[["Record"], None] = lambda record: None

    @property
    def steps(self) -> int:
        """How many the running start has taken."""
        return sum(s.start == len(self.endings) and s.phase != "start" for s in self.history)

    def forget(self) -> None:
        """Drop every start, finished or not."""
        self.history, self.endings, self.best = [], [], None
        self.next_start()

    def next_start(self) -> None:
        self.rotation, self.sweeping, self.radius = None, True, FIRST_RADIUS

    def step(self, phase: str, point: Point) -> None:
        self.history.append(Step(len(self.endings), phase, point.value, point.gradient_norm))
        self.rotation = point.rotation
        detail = f"step {self.steps}, gradient {point.gradient_norm:.1e}"
        if self.endings:
            detail = f"start {len(self.endings) + 1}, {detail}"
        logger.debug("%s: %s, value %.9f, radius %.2g", phase, detail, point.value, self.radius)
        self.save(self)
        self.progress(phase, detail)

    @contextmanager
    def timed(self, phase: str) -> Iterator[None]:
        begin = time.perf_counter()
        yield
        self.timings[phase] = self.timings.get(phase, 0.0) + time.perf_counter() - begin
