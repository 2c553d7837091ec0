"""Trying other orientations of a metal's d shell, which has several nearly equal maxima.

A protein is too expensive to start again, so the random starts are made on the shell's block alone.
"""

from gpuloc.device import Array, namespace, to_host
from gpuloc.operators import Point
from gpuloc.solver.local import Solve, dense_blocks
from gpuloc.solver.rotations import random_rotation

_STARTS = 8
_BLOCK = 14
_LEAST_GAIN = 1e-5
_ACCURACY = 1e-5


def find_shells(point: Point) -> list[tuple[int, list[int]]]:
    """Sets of five to seven orbitals far more like each other than like any other.

    Returns:
        For each, its size, and a block that begins with it and goes on with its neighbours.
    """
    if point.n < _BLOCK:
        return []
    xp, distances = point.xp, abs(point.distances)
    order = xp.argsort(distances, axis=1)[:, :_BLOCK]
    nearest = distances[xp.arange(point.n)[:, None], order]
    sizes = (nearest[:, :7] < 0.1 * nearest[:, 7:8]).sum(1)
    rows = xp.flatnonzero(sizes >= 5)
    shells: list[tuple[int, list[int]]] = []
    taken: set[int] = set()
    for size, block in zip(
        to_host(sizes[rows]).tolist(), to_host(order[rows]).tolist(), strict=True
    ):
        if taken.isdisjoint(block[:size]):
            shells.append((size, [i for i in block if i not in taken]))
            taken.update(shells[-1][1])
    return shells


def reorient_shells(point: Point, solve: Solve, batch: int) -> Array | None:
    """The rotation with each shell on the best maximum found, or None if none was bettered."""
    h, rotation, shells = point.h, None, find_shells(point)
    blocks = dense_blocks(point, [block for _, block in shells], _ACCURACY, batch)
    for (size, _), (members, operators) in zip(shells, blocks, strict=True):
        xp, found = namespace(operators.matrices), []
        for number in range(_STARTS + 1):
            start = xp.eye(operators.n)
            if number:
                start[:size, :size] = random_rotation(xp, size, 45, number)
            found.append(operators.at(solve(operators, operators.at(start, h)), h))
        best = max(found, key=lambda candidate: candidate.value)
        if best.value > found[0].value + _LEAST_GAIN:
            rotation = point.rotation.copy() if rotation is None else rotation
            rotation[:, members] = rotation[:, members] @ point.xp.asarray(best.rotation)
    return rotation
