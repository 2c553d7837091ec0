"""Localization of a whole electronic state: each spin and each occupation on its own."""

import inspect
import os
from collections.abc import Callable, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from gpuloc.device import beside, like, namespace, take, to_host
from gpuloc.driver.communicator import Communicator
from gpuloc.driver.localize import localize
from gpuloc.driver.meanfield import as_wavefunction
from gpuloc.driver.selection import Group, select, with_spins
from gpuloc.driver.subspaces import replaced, rotated_diagonal
from gpuloc.errors import InputError
from gpuloc.result import Block, Result
from gpuloc.state import State
from gpuloc.wavefunction import Wavefunction


def localize_scf(
    mf: Any,
    *,
    orbitals: Any = "occupied",
    occupation: Sequence[float] | None = None,
    **options: Any,
) -> State:
    """Localize a state's orbitals, mixing only those of one spin and one occupation.

    Args:
        mf: a PySCF or GPU4PySCF mean field (RHF, UHF, ROHF or a Kohn-Sham form), a CASSCF or
            CASCI object, or what `gpuloc.load` returns. It is not changed, and its arrays' kind
            is kept. A CASSCF's inactive and active orbitals are localized apart.
        orbitals: "occupied", "valence", "valence-virtual", "hard-virtual" (the rest of the
            virtual space), "virtual", or 0-based column indices (for an unrestricted state, one
            list for both spins or a pair of lists).
        occupation: (low, high), to localize the natural orbitals in that window together.
            Without it, fractional occupations within 0.25 of one whole number are grouped,
            with a warning.
        **options: as for `gpuloc.localize`. A `checkpoint` serves the first block; later ones
            use that name with ".2", ".3", … before its suffix.
    """
    checkpoint, progress = options.pop("checkpoint", None), options.pop("progress", None)
    ranks = Communicator(options.get("comm"))
    with ranks.together():
        check_options("localize_scf", options)
        wfn, groups = select(as_wavefunction(mf), orbitals, occupation)
        checkpoints = [block_checkpoint(checkpoint, number) for number in range(len(groups))]
    check_same_groups(options.get("comm"), groups)
    results = []
    for number, group in enumerate(groups):
        coeff = wfn.spins()[group.spin][0]
        chosen = take(coeff, group.indices)
        results.append(
            localize(
                wfn.mol,
                chosen,
                occupied=chosen if group.indices == group.occupied else take(coeff, group.occupied),
                checkpoint=checkpoints[number],
                progress=_numbered(progress, number, len(groups)),
                **options,
            )
        )
    return assemble(wfn, groups, results)


def check_options(caller: str, options: dict[str, Any]) -> None:
    """Refuse options that `localize` doesn't take, early enough to raise on every MPI rank."""
    if "occupied" in options:
        raise InputError(f"{caller} takes `occupied` from the occupations; leave it out")
    inspect.signature(localize).bind(None, None, **options)


def check_same_groups(comm: Any, groups: Sequence[Group]) -> None:
    """Every MPI rank must make the same calls, or some would wait for ever."""
    if comm is None:
        return
    every = comm.allgather([(group.spin, len(group.indices)) for group in groups])
    for rank, own in enumerate(every):
        if own != every[0]:
            raise InputError(
                f"rank {rank}: its orbitals to localize differ from those of rank 0; "
                "compute them on one rank and broadcast them"
            )


def assemble(wfn: Wavefunction, groups: Sequence[Group], results: Sequence[Result]) -> State:
    """The State in which each result replaces its group's columns of `wfn`.

    Each `result.rotation` must lead from those very columns to `result.mo_coeff`.
    """
    sets, blocks, natural = wfn.spins(), [], []
    for group, result in zip(groups, results, strict=True):
        coeff, occ, energy = sets[group.spin]
        columns, rotation = list(group.indices), result.rotation
        n, e = (rotated_diagonal(np.asarray(to_host(a))[columns], rotation) for a in (occ, energy))
        sets[group.spin] = (
            replaced(coeff, columns, result.mo_coeff),
            replaced(occ, columns, like(n, occ)),
            replaced(energy, columns, like(e, energy)),
        )
        natural.append(tuple(np.asarray(to_host(occ), dtype=float)[columns].tolist()))
        blocks.append(Block(group.spin, float(n.mean()), group.indices, result))
    # A spin with nothing to localize must not share memory with the input either.
    for spin in set(range(len(sets))) - {group.spin for group in groups}:
        with beside(sets[spin][0]):
            coeff, occ, energy = (namespace(a).array(a) for a in sets[spin])
        sets[spin] = (coeff, occ, energy)
    wfn = replace(
        wfn,
        noncanonical=_with_groups(wfn.noncanonical or [()] * len(sets), groups),
        mixed=_with_groups(wfn.mixed or [()] * len(sets), groups),
    )
    return State(
        with_spins(wfn, sets), tuple(blocks), results[0].method, natural_occupations=tuple(natural)
    )


def _with_groups(
    columns: Sequence[Sequence[int]], groups: Sequence[Group]
) -> tuple[tuple[int, ...], ...]:
    """Each spin's `columns`, with those of its groups added."""
    return tuple(
        tuple(sorted(set(own).union(*(group.indices for group in groups if group.spin == spin))))
        for spin, own in enumerate(columns)
    )


def block_checkpoint(path: str | os.PathLike[str] | None, number: int) -> Path | None:
    """The checkpoint of block `number` (from 0): run.npz, run.2.npz, run.3.npz, …"""
    if path is None:
        return None
    path = Path(path)
    return path.with_name(f"{path.stem}.{number + 1}{path.suffix}") if number else path


def _numbered(
    progress: Callable[[str, str], None] | None, number: int, count: int
) -> Callable[[str, str], None] | None:
    if progress is None or count == 1:
        return progress
    return lambda stage, detail: progress(f"block {number + 1}/{count}, {stage}", detail)
