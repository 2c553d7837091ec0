"""The plan of a job: every choice that depends on its size, its device or the memory."""

import logging
from dataclasses import dataclass, replace

from gpuloc.device.memory import format_size
from gpuloc.driver import guess
from gpuloc.driver.options import Options
from gpuloc.driver.prelocalize import PreLocalizer
from gpuloc.functionals import FUNCTIONALS, Form, Job
from gpuloc.integrals import moments
from gpuloc.operators.near import SLOTS

logger = logging.getLogger(__name__)

# A set of more orbitals than this is large. It is solved in a local basis, with screened products
# and a Hessian over near pairs, and only its shells and rings are searched for higher maxima.
LARGE = 150
# With more orbitals than this to an atom, as virtual orbitals have, each needs twice the neighbours
# to reach as far. Otherwise the near model's steps crawl.
_CROWDED = 4
# A screened job's operators are good to this share of the gradient's tolerance.
_ELEMENT_ERROR = 1e-5


def is_large(n: int) -> bool:
    return n > LARGE


def element_accuracy(n: int, nao: int, tol: float) -> float:
    """The error allowed in an operator's element. It is 0 where screening would save no time."""
    screened = is_large(n) or nao > moments.SCREENED_AOS
    return _ELEMENT_ERROR * min(tol, 1e-6) if screened else 0.0


def searches(options: Options) -> bool:
    """Whether the default start and solver are used. All others stay where they arrive."""
    return options.start == "auto" and options.solver == "tournament"


@dataclass(frozen=True, eq=False)
class Plan:
    """How a job will be run.

    Attributes:
        form: how the operators are stored and built.
        large: whether the set is large; see `LARGE`.
        accuracy: that of `element_accuracy`.
        search: whether soft sets of orbitals are searched for higher maxima.
        neighbours: how many orbitals the near model couples to each.
        memory: the peak bytes of the whole run.
    """

    form: Form
    large: bool
    accuracy: float
    search: bool
    neighbours: int
    memory: int

    @property
    def needs_local_orbitals(self) -> bool:
        return self.form.storage == "screened"

    def __str__(self) -> str:
        mixed = self.large or self.needs_local_orbitals
        parts = [
            f"{self.form.storage} operators",
            "float32 where the error allows" if mixed else "float64",
            f"integrals screened to {self.accuracy:.0e}" if self.accuracy else "no screening",
            "a search for higher maxima" if self.search else "no search",
            f"at most {format_size(self.memory)}",
        ]
        return ", ".join(parts)


def make_plan(job: Job, method: str, options: Options) -> Plan:
    """The plan, or a `MemoryLimitError` before any long work if the job can't fit."""
    n, nao, functional = job.n, job.nao, FUNCTIONALS[method]
    large = is_large(n)
    # The local orbitals, their overlaps, their values at the probes and their rotation stay.
    held = 8 * n * (2 * nao + 2 * job.mol.natm + 2 * n)
    neighbours = 2 * SLOTS if large and n > _CROWDED * job.mol.natm else SLOTS
    held += 8 * n * (neighbours**2 - SLOTS**2)
    if options.solver != "tournament":
        # These solvers rotate the whole tensor, and make copies of it.
        operators = {"boys": 3, "variance": 4, "fourth-moment": 13}.get(method, job.mol.natm)
        held += 3 * 8 * n * n * operators
    spare = replace(job.budget, available=job.budget.available - held)
    form = functional.form(replace(job, budget=spare, large=large))
    assert form is not None  # The root always holds operators.
    needed = max(form.memory, guess.bytes_needed(job))
    if form.storage == "screened" and (options.start != "auto" or options.starts > 1):
        needed += PreLocalizer.bytes_needed(job)
    search = searches(options) and not functional.of_moments
    plan = Plan(form, large, job.accuracy, search, neighbours, held + needed)
    logger.info("plan for %s on %d orbitals, on %s: %s", method, n, job.device.name, plan)
    job.budget.require(plan.memory, f"{method} on {n} orbitals")
    return plan
