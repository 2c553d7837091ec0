"""Solving small patches outright, where a few soft modes would hold up a large set.

A lone pair that is nearly free to turn needs many Newton steps along its curved valley. Those
steps are taken on a dense patch of its neighbours, at a small part of the cost.
"""

from collections.abc import Callable

import numpy as np

from gpuloc.device import Array, namespace, to_host
from gpuloc.operators import Dense, Operators, Point
from gpuloc.solver.rotations import cayley

# An orbital is troubled if a Newton step would turn it by more than this.
TROUBLE = 0.1
_PATCH = 32


def troubled_patches(step: Array, most: int) -> list[list[int]]:
    """Up to `most` disjoint patches around the orbitals that `step` turns furthest.

    A patch takes the orbitals that the step mixes most with its centre, since those are the ones
    that must relax as the centre turns.
    """
    xp, size = namespace(step), abs(step)
    reach = size.max(1)
    centres = xp.flatnonzero(reach > 0.3 * TROUBLE)
    centres = centres[xp.argsort(-reach[centres])][: 6 * most]
    # Paths of two steps bring in the partners of the centre's own partners.
    ties = size[centres] + size[centres] @ size / reach[centres, None]
    partners = to_host(xp.argsort(-ties, axis=1)[:, : 2 * _PATCH]).tolist()
    patches: list[list[int]] = []
    taken: set[int] = set()
    for centre, candidates in zip(to_host(centres).tolist(), partners, strict=True):
        if centre not in taken and len(patches) < most:
            patch = [centre, *(i for i in candidates if i not in taken and i != centre)][:_PATCH]
            taken.update(patch)
            patches.append(patch)
    return [patch for patch in patches if len(patch) > 1]


def dense_patch(point: Point, patch: list[int], batch: int) -> tuple[Array, Dense]:
    """The orbitals of `patch` as indices on the device, and the operators among them."""
    members = point.xp.asarray(np.array(patch, np.int64))
    matrices = point.xp.ascontiguousarray(point.patches(members[None])[0].transpose(2, 0, 1))
    return members, Dense(matrices, batch)


def patched_rotation(
    point: Point,
    step: Array,
    patches: list[list[int]],
    solve: Callable[[Operators, Point], Array],
    batch: int,
) -> Array:
    """The rotation that follows `step` between the patches, and `solve` within each."""
    xp, step = point.xp, step.copy()
    turns = []
    for patch in patches:
        members, operators = dense_patch(point, patch, batch)
        turns.append((members, solve(operators, operators.at(xp.eye(len(patch)), point.h))))
        step[members[:, None], members] = 0
    rotation = point.rotation @ cayley(step)
    for members, turn in turns:
        rotation[:, members] = rotation[:, members] @ turn
    return rotation
