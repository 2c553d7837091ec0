"""Localizing each frame from the last one's orbitals, and matching their order and signs."""

import logging
import warnings
from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any

import numpy as np
from pyscf.data.nist import BOHR
from scipy.optimize import linear_sum_assignment

from gpuloc.analysis import Analysis, analyze
from gpuloc.atoms import carry
from gpuloc.device import like, take, to_host
from gpuloc.driver.communicator import Communicator
from gpuloc.driver.localize import localize
from gpuloc.driver.selection import Group
from gpuloc.driver.whole_state import assemble, block_checkpoint, check_options, check_same_groups
from gpuloc.errors import GpulocWarning, InputError
from gpuloc.reaction import changes
from gpuloc.reaction.frames import Frame, prepare
from gpuloc.reaction.mechanism import mechanism
from gpuloc.reaction.path import Jump, ReactionPath
from gpuloc.result import Block, Result
from gpuloc.state import State

log = logging.getLogger(__name__)

# An orbital whose overlap with its predecessor is below this has rotated by over 26° in one step.
CONTINUOUS = 0.9
# If an atom moves further than this in one step, in Å, the step's length is the cause of a jump.
_FAR = 0.5


def track(sources: Any, orbitals: Any, occupation: Any, options: dict[str, Any]) -> ReactionPath:
    ranks = Communicator(options.get("comm"))
    with ranks.together():
        check_options("follow", options)
        frames = prepare(sources, orbitals, occupation)
    check_same_groups(options.get("comm"), [group for frame in frames for group in frame.groups])
    states: list[State] = []
    analyses: list[Analysis] = []
    jumps: list[Jump] = []
    for number, frame in enumerate(frames):
        log.info("frame %d of %d", number + 1, len(frames))
        results, matches = [], []
        for block, group in enumerate(frame.groups):
            coeff = frame.wavefunction.spins()[group.spin][0]
            call = number * len(frame.groups) + block
            own = {
                **options,
                "occupied": take(coeff, group.occupied),
                "checkpoint": block_checkpoint(options.get("checkpoint"), call),
                "progress": _numbered(options.get("progress"), number, len(frames)),
            }
            if states:
                try:
                    result, match = _step(states[-1].blocks[block].result, frame, group, own)
                except InputError as error:
                    raise InputError(f"frame {number + 1}: {error}") from None
                matches.append(match)
            else:
                result = localize(frame.wavefunction.mol, take(coeff, group.indices), **own)
            results.append(result)
        with ranks.together():
            states.append(assemble(frame.wavefunction, frame.groups, results))
            analyses.append(analyze(states[-1]))
        if matches:
            jumps += _jumps(number, states[-2], states[-1], analyses[-2:], matches)

    found = changes.find(states, analyses)
    path = ReactionPath(
        tuple(states), tuple(analyses), found, tuple(jumps), mechanism(states, analyses)
    )
    if jumps:
        first, *others = path._jump_lines()
        more = f" ({len(others)} more in the table)" if others else ""
        warnings.warn(first + more, GpulocWarning, stacklevel=3)
    return path


def _step(
    previous: Result, frame: Frame, group: Group, options: dict[str, Any]
) -> tuple[Result, carry.Array]:
    """One group's localization, and the overlaps <old_i|new_j> of the last frame's with it.

    The result's rotation starts from the frame's own columns.
    """
    mol = frame.wavefunction.mol
    given = take(frame.wavefunction.spins()[group.spin][0], group.indices)
    overlap = carry.carried_overlap(previous.mol, to_host(previous.mo_coeff), mol, to_host(given))
    start = carry.nearest_orthogonal(overlap)
    options = {**options, "start": "given", "starts": 1}
    result = localize(mol, given @ like(start, given), **options)

    # On leaving a saddle the solver may rotate a pair so far that the two trade places.
    match = overlap.T @ start @ to_host(result.rotation)
    rows, order = linear_sum_assignment(match**2, maximize=True)
    signs = np.where(match[rows, order] < 0, -1.0, 1.0)
    region = result.region
    result = replace(
        result,
        mo_coeff=take(result.mo_coeff, order) * like(signs, given),
        rotation=like(start @ to_host(result.rotation)[:, order] * signs, given),
        region=region and tuple(np.flatnonzero(np.isin(order, region)).tolist()),
    )
    return result, match[:, order] * signs


def _alike(analysis: Analysis, block: Block) -> np.ndarray:
    """(n, n) whether two of the block's orbitals are equivalent; false outside a region.

    Equivalent orbitals have the same label. Bent bonds must also have a similar σ weight, because
    a σ and a π bond are both labelled "bent" while they trade places.
    """
    described = {o.index: o for o in analysis.orbitals if o.spin == block.spin}
    orbitals = [described.get(index) for index in block.indices]
    labels = np.array([o.label if o else "" for o in orbitals])
    sigma = np.array([o.axial.sigma if o and o.axial and "bent" in o.kind else 0 for o in orbitals])
    return (labels[:, None] == labels) & (labels != "") & (np.abs(sigma[:, None] - sigma) < 0.2)


def _jumps(
    number: int, old: State, new: State, analyses: list[Analysis], matches: list[carry.Array]
) -> Iterator[Jump]:
    """The orbitals of frame `number` that don't continue those of the frame before.

    Equivalent orbitals, such as a halide's lone pairs, mix at almost no cost in L. That moves no
    electrons, so the overlap is taken with all orbitals that are equivalent in both frames.
    """
    _, moved = carry.superpose(old.mol.atom_coords(), new.mol.atom_coords())
    far = BOHR * np.linalg.norm(moved - new.mol.atom_coords(), axis=1).max() > _FAR
    for block, match in zip(new.blocks, matches, strict=True):
        alike = _alike(analyses[0], block) & _alike(analyses[1], block)
        kept = np.linalg.norm(match * alike, axis=1)
        spanned = np.linalg.norm(match, axis=1) >= CONTINUOUS
        for i in np.flatnonzero((kept < CONTINUOUS) & alike.diagonal()):
            cause = "step" if far else "mixing" if spanned[i] else "state"
            yield Jump(block.spin, block.indices[i], number, float(kept[i]), cause)


def _numbered(
    progress: Callable[[str, str], None] | None, number: int, count: int
) -> Callable[[str, str], None] | None:
    if progress is None:
        return None
    return lambda stage, detail: progress(f"frame {number + 1}/{count}, {stage}", detail)
