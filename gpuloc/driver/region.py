"""Localizing a region: a cheap pass over all orbitals, then the functional on those near a site."""

import warnings
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from gpuloc.device import Array, Budget, to_host
from gpuloc.driver import guess
from gpuloc.driver.basis import LocalBasis, are_local
from gpuloc.driver.checks import atom_index
from gpuloc.driver.optimize import with_smaller_batches
from gpuloc.driver.options import Options
from gpuloc.driver.ordering import Ordering, populations, sorted_columns
from gpuloc.driver.prelocalize import PreLocalizer
from gpuloc.errors import GpulocWarning, InputError
from gpuloc.functionals import Job
from gpuloc.result import Result, renumbered
from gpuloc.solver import OptimizerState

# An orbital belongs to a region if this much of it lies on the region's atoms.
_INSIDE = 0.6
# One with less than this on them is too far away to matter, and stays as the default start made it.
_REACH = 1e-3


def localize_region(
    job: Job,
    weights: np.ndarray,
    options: Options,
    state: OptimizerState,
    localize: Callable[[Job], Result],
) -> Result:
    """Call `localize` on the orbitals near the atoms of these `weights`, and keep the others."""
    needed = max(PreLocalizer.bytes_needed(job), guess.bytes_needed(job))
    needed += 8 * job.n * (2 * job.nao + 2 * job.n)
    job.budget.require(needed, f"the first pass over {job.n} orbitals")

    def first_pass(budget: Budget) -> tuple[Array, Array]:
        own = job if budget is job.budget else replace(job, budget=budget)
        return _first_pass(own, weights, options.start == "given")

    # The pass is rough, and comes out differently on another machine, so a checkpoint keeps it.
    if state.first_pass is None or state.region is None:
        with state.timed("start"):
            options.tell("start", "finding local orbitals")
            found = with_smaller_batches(first_pass, needed, job.budget, job.device)
        state.first_pass, state.region = found
        # A checkpoint of version 1 lacks the pass, and may be of a region of another size.
        if any(a is not None and len(a) != len(found[1]) for a in (state.rotation, state.best)):
            state.forget()
    rotation, chosen = state.first_pass.copy(), state.region
    if not chosen.size:
        message = f"none of these {job.n} orbitals lies within the radius of the chosen atoms"
        warnings.warn(message, GpulocWarning, stacklevel=4)
    result = localize(job.rotated(rotation[:, chosen]))
    rotation[:, chosen] = rotation[:, chosen] @ result.rotation
    region = tuple(to_host(chosen).tolist())
    rivals = renumbered(result.rivals, region)
    return replace(result, rotation=rotation, region=region, rivals=rivals)


def _first_pass(job: Job, weights: np.ndarray, given: bool) -> tuple[Array, Array]:
    """The rotation to rough local orbitals, and those of its columns that lie in the region."""
    xp, keep = job.device.xp, given and are_local(job)
    basis = LocalBasis.of(job, None if keep else guess.default_start(job))
    weights = job.device.put(weights[job.shells.atom_order])
    if given:
        rotation, prelocalizer = basis.inward(xp.eye(job.n), True), PreLocalizer(basis.job)
        rotation = rotation if keep else prelocalizer.improve(rotation)
        rotation = rotation.take(xp.argsort(basis.order), axis=1)
        shares = prelocalizer.populations(rotation) @ weights
    else:
        rotation, shares = _improved_nearby(basis.job, weights)
        keys, signs = Ordering(basis.job).order_and_sign(rotation)
        rotation = sorted_columns(rotation, keys, signs)
        shares = shares.take(job.device.put(np.argsort(keys)))
    return basis.outward(rotation), xp.flatnonzero(shares > _INSIDE)


def _improved_nearby(job: Job, weights: Array) -> tuple[Array, Array]:
    """The rotation that pre-localizes those of the job's local orbitals that reach the region.

    The second result is each orbital's share in the region after that.
    """
    xp, reach = job.device.xp, weights @ abs(populations(job))
    near = xp.flatnonzero(reach >= reach.max().clip(max=_REACH))
    prelocalizer = PreLocalizer(job.reordered(near))
    turn = prelocalizer.improve(xp.eye(len(near)))
    rotation, shares = xp.eye(job.n), xp.zeros(job.n)
    rotation[near[:, None], near], shares[near] = turn, prelocalizer.populations(turn) @ weights
    return rotation, shares


def atoms_within(mol: Any, around: Any, radius: float) -> np.ndarray:
    """Each atom's weight in a region: 1 within `radius` Å of the elements or indices `around`.

    Those atoms themselves weigh 3, so that their bonds belong however small the radius.
    """
    names = list(around) if isinstance(around, list | tuple | range | np.ndarray) else [around]
    if not names:
        raise InputError("around is empty; name an element or an atom index")
    symbols = np.array([mol.atom_pure_symbol(atom).lower() for atom in range(mol.natm)])
    centres = []
    for name in names:
        if not isinstance(name, str):
            centres.append(atom_index(name, mol.natm, "around"))
        elif name.lower() in symbols:
            centres += np.flatnonzero(symbols == name.lower()).tolist()
        else:
            present = ", ".join(sorted({str(symbol).capitalize() for symbol in symbols}))
            raise InputError(f"around: the molecule has no {name!r}; its elements are {present}")
    coords = mol.atom_coords(unit="Angstrom")
    distances = np.linalg.norm(coords[:, None] - coords[centres], axis=2)
    weights = np.asarray(distances.min(1) <= radius, dtype=float)
    weights[centres] = 3
    return weights
