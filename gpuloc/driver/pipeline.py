"""From a checked job to its result: guess, build the operators, maximize, order."""

from collections.abc import Callable
from dataclasses import replace
from functools import cache, partial

from gpuloc.device import Array, Budget
from gpuloc.driver import guess
from gpuloc.driver.basis import Basis, LocalBasis, are_local
from gpuloc.driver.communicator import Communicator
from gpuloc.driver.optimize import arranged, optimize, with_smaller_batches
from gpuloc.driver.options import Options
from gpuloc.driver.ordering import Ordering
from gpuloc.driver.plan import Plan, make_plan
from gpuloc.driver.prelocalize import PreLocalizer
from gpuloc.functionals import FUNCTIONALS, Job
from gpuloc.result import Result
from gpuloc.solver import OptimizerState


def localize_job(
    job: Job, method: str, options: Options, state: OptimizerState, ranks: Communicator
) -> Result:
    """The result with its rotation only, or an error before any long work if it can't fit."""
    with state.timed("integrals"):
        plan = make_plan(job, method, options)

    def attempt(budget: Budget) -> Result:
        planned = replace(job, budget=budget, large=plan.large)
        return _localize(planned, plan, method, options, state, ranks)

    return with_smaller_batches(attempt, plan.memory, job.budget, job.device)


def _localize(
    job: Job, plan: Plan, method: str, options: Options, state: OptimizerState, ranks: Communicator
) -> Result:
    xp, given = job.device.xp, options.start == "given"

    with state.timed("start"):
        local = options.start != "random" and job.n > 1 and are_local(job)
        basis = _basis(job, plan, keep=given and local)

    with state.timed("integrals"):
        options.tell("integrals", "building the operators")
        built = ranks.build(plan.form, basis.job)

    ordering = Ordering(basis.job)
    orient = FUNCTIONALS[method].degenerate and options.start == "auto"

    def given_orbitals() -> Array:
        return basis.inward(xp.eye(job.n), given)

    # A restart never ends lower than the localized orbitals that it was given.
    restart = options.start != "random" and job.n > 1 and given != local
    with state.expressed_in(*(partial(f, keep_order=given) for f in (basis.inward, basis.outward))):
        result = optimize(
            built,
            options,
            state,
            method=method,
            device=job.device,
            batch=job.budget.batch,
            search=plan.search,
            neighbours=plan.neighbours,
            start=_starts(basis, plan, options),
            ties=ordering.tie_breaker if orient else None,
            extra_start=given_orbitals
            if restart and (not given or plan.needs_local_orbitals)
            else None,
            order_and_sign=ordering.order_and_sign,
        )
    del built

    with state.timed("ordering"):
        if not given:
            result = arranged(result, *ordering.order_and_sign(result.rotation))
            return replace(result, rotation=basis.outward(result.rotation))
        rotation = basis.outward(result.rotation, keep_order=True)
        return replace(result, rotation=rotation * xp.where(rotation.diagonal() < 0, -1.0, 1.0))


def _basis(job: Job, plan: Plan, keep: bool) -> Basis:
    """With `keep`, the job's own orbitals are local already."""
    if not plan.large and not plan.needs_local_orbitals:
        return Basis(job)
    job.progress("start", "finding local orbitals")
    return LocalBasis.of(job, None if keep else guess.default_start(job))


def _starts(basis: Basis, plan: Plan, options: Options) -> Callable[[int], Array]:
    """A function that gives each start, by its number, as a rotation of `basis`."""
    job, xp = basis.job, basis.job.device.xp
    prelocalizer = cache(lambda: PreLocalizer(job))

    def start(number: int) -> Array:
        if job.n < 2:
            return xp.eye(job.n)
        options.tell("start", "finding local orbitals")
        if options.start == "auto" and not number:
            return xp.eye(job.n) if isinstance(basis, LocalBasis) else guess.default_start(job)
        given = options.start == "given" and not number
        rotation = xp.eye(job.n) if given else options.random_rotation(xp, job.n, number)
        rotation = basis.inward(rotation, keep_order=given)
        # Orbitals that are far from the local basis would make every screened product a full one.
        local = float((rotation * rotation).max(0).mean()) > 0.5
        if local or not plan.needs_local_orbitals or not options.most_steps:
            return rotation
        rotation = prelocalizer().improve(rotation)
        return rotation if options.start == "given" else basis.compact(rotation)

    return start
