"""The default solver's sweeps, which make the large rotations.

Most pairs of a large set are far apart and need no rotation. So each pass draws blocks of the
orbitals that most need mixing, and every block holds its own tournament in the same launches.
"""

import math
from typing import Any

import numpy as np

from gpuloc.device import Array, as_contiguous, namespace
from gpuloc.linalg import normal_noise
from gpuloc.linalg.dense import row_space
from gpuloc.operators import HFunction, Point
from gpuloc.operators.protocol import centred
from gpuloc.solver.groups import Groups, batches, cluster, pack
from gpuloc.solver.jacobi import schedule, sweep
from gpuloc.solver.parameters import NEWTON, SWEEPS
from gpuloc.solver.rotations import polish
from gpuloc.solver.walk import Walk


def opening_sweeps(walk: Walk) -> None:
    """Make passes until the large rotations are done. Stationary orbitals need none."""
    state, settings = walk.state, walk.settings
    if state.sweeping and walk.point.gradient_norm > settings.tol:
        tournaments(walk, min(SWEEPS.most_passes, settings.max_steps) - state.steps, SWEEPS.settled)


def tournaments(walk: Walk, passes: int, settled: float, least_gain: float = -math.inf) -> None:
    """Up to `passes` passes, until one replaces less than `settled` of the mean orbital.

    They also end once one raises L by less than `least_gain`.
    """
    state = walk.state
    for _ in range(passes):
        before = walk.point.value
        with state.timed("tournament"):
            rotation, moved = tournament_pass(walk.point, walk.settings.batch)
        walk.point.release()
        error = SWEEPS.gradient_error if moved > settled else NEWTON.largest_error
        walk.point = walk.at(rotation, error)
        state.sweeping = moved > settled and walk.point.value - before >= least_gain
        state.step("sweep", walk.point)
        if not state.sweeping:
            break


def tournament_pass(point: Point, batch: int) -> tuple[Array, float]:
    """Sweep every block once or twice.

    Returns:
        The new rotation, and the mean share of an orbital that was replaced.
    """
    xp, n, size = point.xp, point.n, SWEEPS.block_size
    lists = [list(range(n))] if n <= size else pack(cluster(_urgency(point), size), size)
    rows, kept = as_contiguous(point.rotation.T, copy=True), []
    for groups in batches(xp, lists, point.block_width, batch):
        turn = _sweep_blocks(point, groups, _precision(point))
        block_rows = as_contiguous(turn.swapaxes(1, 2)) @ rows.take(groups.members, axis=0)
        block_rows = block_rows.reshape(-1, n).take(groups.live, axis=0)
        rows[groups.members.take(groups.live)] = block_rows
        del block_rows
        kept.append(as_contiguous(turn.diagonal(0, 1, 2)).take(groups.live))
    return as_contiguous(rows.T), 1 - float(np.square(np.concatenate(kept)).sum()) / n


def _precision(point: Point) -> type:
    """float32 steers a large set, but a central moment is a small difference of large terms."""
    return np.float32 if point.large and isinstance(point.h, HFunction) else np.float64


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
