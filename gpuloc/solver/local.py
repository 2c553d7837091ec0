"""Solving small blocks outright, where a few soft modes would hold up a large set.

A lone pair that is nearly free to turn needs many Newton steps along its curved valley. Those
steps are taken on a dense block of its neighbours, at a small part of the cost.
"""

from collections.abc import Callable, Iterator

from gpuloc.device import Array, namespace, to_host
from gpuloc.operators import Dense, Operators, Point
from gpuloc.solver.groups import batches
from gpuloc.solver.tournament import folded

Solve = Callable[[Operators, Point, int], Array]
_BLOCK = 32


def troubled_blocks(step: Array, angle: float, most: int) -> list[list[int]]:
    """Up to `most` disjoint blocks around the orbitals that `step` turns by more than `angle`.

    A block takes the orbitals that the step mixes most with its centre, since those are the ones
    that must relax as the centre turns.
    """
    xp, size = namespace(step), abs(step)
    reach = size.max(1)
    centres = xp.flatnonzero(reach > angle)
    centres = centres[xp.argsort(-reach[centres])][: 6 * most]
    # Paths of two steps bring in the partners of the centre's own partners.
    ties = size[centres] + size[centres] @ size / reach[centres, None]
    partners = to_host(xp.argsort(-ties, axis=1)[:, : 2 * _BLOCK]).tolist()
    blocks: list[list[int]] = []
    taken: set[int] = set()
    for centre, candidates in zip(to_host(centres).tolist(), partners, strict=True):
        if centre not in taken and len(blocks) < most:
            block = [centre, *(i for i in candidates if i not in taken and i != centre)][:_BLOCK]
            taken.update(block)
            blocks.append(block)
    return [block for block in blocks if len(block) > 1]


def dense_blocks(
    point: Point, blocks: list[list[int]], accuracy: float, batch: int, fold: bool = True
) -> Iterator[tuple[Array, Dense]]:
    """For each block, its orbitals as indices on the device, and the operators among them.

    A small problem waits for a GPU far longer than it computes, so its operators come to the
    host, unless h is the user's own and may work only on the device's arrays. With `fold`, they are
    `folded` where h allows it.
    """
    sizes = iter(map(len, blocks))
    for groups in batches(point.xp, blocks, point.block_width, batch) if blocks else ():
        tensor = point.blocks(groups.members, accuracy)
        if fold and point.h.exponent == 2:
            tensor = folded(tensor, 3)
        tensor = tensor if point.h.exponent is None else to_host(tensor)
        for number, m in zip(range(len(tensor)), sizes, strict=False):
            matrices = tensor[number, :m, :m].transpose(2, 0, 1)
            # A screened matrix is not quite symmetric, and then its gradient is not that of its L.
            matrices = 0.5 * (matrices + matrices.swapaxes(1, 2))
            yield (
                groups.members[number, :m],
                Dense(namespace(tensor).ascontiguousarray(matrices), batch),
            )


def solved_blocks(
    point: Point, blocks: list[list[int]], solve: Solve, accuracy: float, batch: int
) -> list[tuple[Array, Array]]:
    """Each block's orbitals, and the rotation among them that `solve` finds.

    `accuracy` is that of `Point.blocks`.
    """
    turns = []
    for members, operators in dense_blocks(point, blocks, accuracy, batch):
        start = operators.at(namespace(operators.matrices).eye(operators.n), point.h)
        turns.append((members, point.xp.asarray(solve(operators, start, batch))))
    return turns
