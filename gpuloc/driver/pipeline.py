"""From a checked job to its result: plan, start, build, search, arrange."""

import warnings
from dataclasses import replace
from typing import Any

import numpy as np

from gpuloc.device import Array, Budget, to_host
from gpuloc.driver.communicator import Team
from gpuloc.driver.guess import Convention
from gpuloc.driver.region import Guide
from gpuloc.driver.search import Search, fingerprint, with_smaller_batches
from gpuloc.errors import GpulocWarning
from gpuloc.functionals import FUNCTIONALS, Job, Plan
from gpuloc.operators import Operators
from gpuloc.result import Result
from gpuloc.solver import Record

# An orbital belongs to a region if this much of it lies on the region's atoms.
_INSIDE = 0.6


def localize_job(
    job: Job, method: str, search: Search, near: np.ndarray | None, team: Team
) -> Result:
    """The result, with its rotation only, on every rank. `near` weighs a region's atoms."""
    if team.size > 1:
        team.check_alike(fingerprint(_molecule(job, method, near)), job.orbitals)
    if not job.n:
        return search.nothing(job.device, method)

    def share(orbitals: np.ndarray) -> Operators | None:
        plan = FUNCTIONALS[method].plan(job.over(orbitals))
        if plan is None:
            return None
        job.budget.require(plan.memory, f"its share of {method}")
        return plan.build().operators

    if team.rank:
        return team.serve(share, search.signed, job.device)
    with team.leading():
        inputs = (*_molecule(job, method, near), job.orbitals, job.occupied)
        record = search.record(job.device, lambda: inputs)
        if near is None:
            result = _whole(job, method, search, record, team)
        else:
            result = _region(job, method, search, record, team, near)
        return team.announce(result)


def _molecule(job: Job, method: str, near: np.ndarray | None) -> list[Any]:
    """All but the orbitals that defines the functional."""
    mol = job.mol
    shells = [np.append(mol.bas_exp(k), mol._libcint_ctr_coeff(k)) for k in range(mol.nbas)]
    basis = (mol._bas[:, :4], np.concatenate(shells), bool(mol.cart))
    options = (method, job.charges, job.auxbasis, near, [a.tolist() for a in job.fragments])
    return [mol.atom_coords(), mol.atom_charges(), *basis, *options]


def _whole(
    job: Job, method: str, search: Search, record: Record, team: Team, region: bool = False
) -> Result:
    device, n, nao = job.device, job.n, len(job.orbitals)
    # The convention's arrays stay; the start's are gone before the search.
    held = 8 * n * (3 * nao + 2 * job.mol.natm)
    starting = 8 * nao * (nao + 5 * n) if search.start == "auto" else 0
    if search.solver == "sequential":
        held += 8 * 3 * n * n * (3 if method == "boys" else job.mol.natm)

    def planned(budget: Budget) -> Plan:
        spare = replace(budget, available=budget.available - held)
        plan = FUNCTIONALS[method].plan(replace(job, budget=spare))
        assert plan is not None  # Rank 0 always holds operators.
        return plan

    with record.timed("integrals"):
        first = planned(job.budget)
    guiding = Guide.plan(job).memory if first.needs_local_start else 0
    needed = held + max(first.memory, starting, guiding)
    job.budget.require(needed, f"{method} on {n} orbitals")

    def work(budget: Budget) -> Result:
        plan = first if budget is job.budget else planned(budget)
        with record.timed("start"):
            convention = Convention(job)
            orient = FUNCTIONALS[method].degenerate and search.start == "auto"
            ties = convention.tie_breaker(job.mol) if orient else None
            guide = Guide(replace(job, budget=budget)) if plan.needs_local_start else None

        def find_start(number: int) -> Array:
            search.tell("start", "finding local orbitals")
            rotation = search.rotation(number, device, n, convention.start)
            if guide is None or not search.max_steps:
                return rotation
            return guide.improve(rotation, keep_local=search.start == "given" and not number)

        # The first start comes before the operators, so that its memory doesn't add to theirs.
        with record.timed("start"):
            early = [find_start(0)] if record.rotation is None and not record.endings else []

        def start(number: int) -> Array:
            return early.pop() if early else find_start(number)

        with record.timed("integrals"):
            search.tell("integrals", "building the operators")
            built = team.build(plan, job.orbitals)
        # A region must find the same orientation of a d shell as the whole protein does.
        shells = method == "npl" and search.start == "auto" and (region or built.operators.costly)
        result = search.run(built, start, record, device, budget, method, ties, shells)
        if search.start == "given":
            signs = device.xp.where(result.rotation.diagonal() < 0, -1.0, 1.0)
            return replace(result, rotation=result.rotation * signs)
        with record.timed("start"):
            return replace(result, rotation=convention.arrange(result.rotation))

    return with_smaller_batches(work, needed, job.budget, device)


def _region(
    job: Job, method: str, search: Search, record: Record, team: Team, near: np.ndarray
) -> Result:
    """A cheap pass over all orbitals, then the functional on those near the chosen atoms."""
    device, xp = job.device, job.device.xp
    needed = Guide.plan(job).memory + 8 * len(job.orbitals) * 3 * job.n
    job.budget.require(needed, f"the first pass over {job.n} orbitals")

    def cheap_pass(budget: Budget) -> tuple[Array, Array]:
        convention = Convention(job)
        guide = Guide(replace(job, budget=budget))
        if search.start == "given":
            rotation = guide.improve(xp.eye(job.n), keep_local=True)
        else:
            rotation = convention.arrange(guide.improve(convention.start()))
        inside = device.put(near) @ guide.populations(rotation) > _INSIDE
        return rotation, xp.flatnonzero(inside)

    # The pass is rough, and comes out differently on another machine, so a checkpoint keeps it.
    if record.first_pass is None or record.region is None:
        with record.timed("start"):
            search.tell("start", "finding local orbitals")
            found = with_smaller_batches(cheap_pass, needed, job.budget, device)
        record.first_pass, record.region = found
        # A checkpoint of version 1 lacks the pass, and may be of a region of another size.
        if any(a is not None and len(a) != len(found[1]) for a in (record.rotation, record.best)):
            record.forget()
    rotation, chosen = record.first_pass, record.region
    if not chosen.size:
        message = f"none of these {job.n} orbitals lies within the radius of the chosen atoms"
        warnings.warn(message, GpulocWarning, stacklevel=4)
        return replace(search.nothing(device, method), rotation=rotation, region=())
    # The integral code needs the region's coefficients on the host, to screen with.
    part = to_host(device.put(job.orbitals) @ rotation[:, chosen])
    result = _whole(job.over(part), method, search, record, team, region=True)
    rotation[:, chosen] = rotation[:, chosen] @ result.rotation
    return replace(result, rotation=rotation, region=tuple(to_host(chosen).tolist()))
