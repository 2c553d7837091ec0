"""Jacobi sweeps in round-robin order, which make the large rotations.

A sweep over m orbitals has m − 1 rounds, and a round turns m/2 disjoint pairs at once. A large
set is cut into blocks that each hold their own tournament in the same launches, and that are
drawn anew for every pass.
"""

from typing import Any

import numpy as np

from gpuloc.device import Array, as_contiguous, compiler, namespace
from gpuloc.linalg import normal_noise
from gpuloc.linalg.dense import row_space
from gpuloc.operators import HFunction, Point
from gpuloc.operators.protocol import LARGE, centred
from gpuloc.solver.groups import Groups, batches, cluster, pack
from gpuloc.solver.kernels import kernels
from gpuloc.solver.parameters import SWEEPS
from gpuloc.solver.rotations import polish


def schedule(m: int) -> np.ndarray:
    """(m − 1, 2, m/2): the rounds in which each of an even m meets every other once."""
    rounds, seats = np.arange(m - 1)[:, None], np.arange(m // 2)
    first, second = (rounds + seats) % (m - 1), (rounds - seats) % (m - 1)
    second[:, 0] = m - 1
    return np.stack([first, second], axis=1).astype(np.int64)


def sweep(
    tensor: Array, rotation: Array, rounds: Array, sizes: Array, h: HFunction, flat: float
) -> None:
    """One tournament in every block of `tensor` (B, m, m, F), in place and without waiting."""
    if h.monomial and compiler.compiled_for_cpu("solver/tournament", tensor):
        (count, m, _, width), own, unused = tensor.shape, (tensor, rotation), (None, None)
        arrays = own + unused if tensor.dtype == np.float32 else unused + own
        arguments = (*arrays, count, m, width, sizes, rounds, *h.monomial, flat)
        compiler.run("solver/tournament", "sweep_blocks", *arguments)
        return
    kernel = kernels(tensor)
    for number in range(len(rounds)):
        pairs = rounds[number]
        elements = kernel.pair_elements(tensor, pairs)
        diagonals = elements[:2]
        sums = kernel.pair_sums(elements, h.slope(diagonals), h.curvature(diagonals))
        angles = kernel.pair_angles(sums, pairs, sizes, flat)
        if h.exponent not in (2, 3):
            angles = safeguard(elements, angles, h)
        kernel.rotate_pairs(tensor, rotation, pairs, angles)


def safeguard(elements: Array, angles: Array, h: HFunction) -> Array:
    """Of θ and θ/4 the one that raises L more, or 0 if neither raises it."""
    first, second, coupling = elements[0], elements[1], elements[2]
    before = h.value(elements[:2])

    def gain(angles: Array) -> Array:
        shift = np.sin(2 * angles) * coupling + np.square(np.sin(angles)) * (second - first)
        gains = (h.value(first + shift) - before[0]) + (h.value(second - shift) - before[1])
        return gains.sum(-1)

    whole, part = gain(angles[..., None]), gain(0.25 * angles[..., None])
    return angles * np.where(whole >= part, whole > 0, 0.25 * (part > 0)).astype(angles.dtype)


def tournament_pass(point: Point, batch: int) -> tuple[Array, float]:
    """Sweep every block once or twice.

    Returns:
        The new rotation, and the mean share of an orbital that was replaced.
    """
    xp, n, size = point.xp, point.n, SWEEPS.block_size
    lists = (
        [list(range(n))] if n <= SWEEPS.single_block else pack(cluster(_urgency(point), size), size)
    )
    rows, kept = as_contiguous(point.rotation.T, copy=True), []
    for groups in batches(xp, lists, point.block_width, batch):
        turn = _sweep_blocks(point, groups, np.float64 if n <= LARGE else np.float32)
        block_rows = as_contiguous(turn.swapaxes(1, 2)) @ rows.take(groups.members, axis=0)
        block_rows = block_rows.reshape(-1, n).take(groups.live, axis=0)
        rows[groups.members.take(groups.live)] = block_rows
        del block_rows
        kept.append(as_contiguous(turn.diagonal(0, 1, 2)).take(groups.live))
    return as_contiguous(rows.T), 1 - float(np.square(np.concatenate(kept)).sum()) / n


def _urgency(point: Point) -> Array:
    """Each pair's angle, as estimated from the gradient and the orbitals' unlikeness."""
    floor = max(1e-3 * point.roundoff**0.5, 1e-30)
    return (abs(point.gradient.astype(np.float32)) + 0.1 * floor) / (
        abs(point.distances.astype(np.float32)) + floor
    )


def _sweep_blocks(point: Point, groups: Groups, dtype: Any) -> Array:
    """(B, m, m) rotations that the tournaments give."""
    xp, (count, m) = point.xp, groups.members.shape
    tensor = point.blocks(groups.members, SWEEPS.angle_accuracy)
    tensor = as_contiguous(folded(tensor, 1) if point.h.exponent == 2 else tensor, dtype)
    rotation, rounds = xp.tile(xp.eye(m, dtype=dtype), (count, 1, 1)), xp.asarray(schedule(m))
    flat = point.roundoff * (1 if dtype is np.float64 else 1e4)
    for _ in range(SWEEPS.sweeps_a_pass):
        sweep(tensor, rotation, rounds, groups.sizes, point.h, flat)
    return polish(as_contiguous(rotation, np.float64), 2)


def folded(tensor: Array, sketches: int) -> Array:
    """For h = x², the same blocks with smaller and fewer operators. `tensor` is used up.

    Each operator loses its mean diagonal. Many are then mixed down to the span of the diagonals,
    which keeps the gradient exact, and of `sketches` × m random combinations of the rest.
    """
    xp, (count, m, _, width) = namespace(tensor), tensor.shape
    rows = tensor.reshape(count, m * m, width)
    diagonals = centred(rows[:, :: m + 1], 1)
    rows[:, :: m + 1] = diagonals
    if width <= (2 + sketches) * m:
        return rows.reshape(tensor.shape)
    sketch = xp.asarray(normal_noise(np, (sketches * m, m * m), 0)) @ rows
    return (rows @ row_space(np.concatenate([diagonals, sketch], 1))).reshape(count, m, m, -1)
