"""Solving one small block from many starts at once, by over-relaxed Jacobi sweeps.

A shell of hybrids turns as a whole at almost no cost, and plain sweeps creep along such a valley.
Turning each pair by nearly twice its best angle still raises L, and crosses the valley in about
the square root of the sweeps (Young's successive over-relaxation).
"""

from dataclasses import dataclass
from functools import cache

import numpy as np

from gpuloc.device import Array, compiler, namespace, to_host
from gpuloc.operators import Objective
from gpuloc.solver.jacobi import best_angles, safeguard, schedule
from gpuloc.solver.kernels import kernels
from gpuloc.solver.parameters import SEARCH
from gpuloc.solver.rotations import polish

# The starts of one block. restarts.cpp has the same number, and turns them all at once.
STARTS = 16
# Each factor of over-relaxation, and the most sweeps that are made with it.
Relaxations = tuple[tuple[float, int], ...]


@dataclass(frozen=True, eq=False)
class Ends:
    """Where a block's starts ended, on the host.

    Attributes:
        rotations: (STARTS, m, m).
        gains: each one's L, less that of the block's own orbitals.
        at_rest: whether each had stopped turning.
        distances: (m, m) `Point.distances` at the first.
    """

    rotations: np.ndarray
    gains: np.ndarray
    at_rest: np.ndarray
    distances: np.ndarray


def restart(
    tensor: Array,
    starts: np.ndarray,
    h: Objective,
    plan: Relaxations,
    *,
    mixed: int,
    inner: int,
) -> Ends:
    """Climb from each of `starts` (STARTS, m, m), for the operators `tensor` (m, m, F).

    Args:
        mixed: the starts mix this many leading orbitals, and turn the others only slightly.
        inner: orbitals past this many only relax against those, and not among themselves.
    """
    xp, m = namespace(tensor), len(tensor)
    tensor = xp.ascontiguousarray(tensor)
    compiled = h.monomial and compiler.compiled_for_cpu("solver/multistart/restarts", tensor)
    factors = np.array([factor for factor, count in plan for _ in range(count)], np.float32)
    sweeps = _compiled_sweeps if compiled else _array_sweeps
    steering = _components(tensor, mixed) if h.exponent == 2 else _strongest(tensor, h)
    rotations, motion = sweeps(steering, xp.asarray(starts), h, factors, inner)
    # The sweeps only steer. The ends are ranked in float64, with all the operators.
    rotations = polish(rotations, 2)
    rows = xp.ascontiguousarray(rotations.transpose(0, 2, 1))
    diagonals = xp.stack(
        [(own[:, None] @ (own @ tensor.reshape(m, -1)).reshape(tensor.shape))[:, 0] for own in rows]
    )
    gains = (h.value(diagonals) - h.value(tensor.diagonal(0, 0, 1).T)).sum((1, 2))
    first, slope = diagonals[0], h.slope(diagonals[0])
    distances = ((slope[:, None] - slope) * (first[:, None] - first)).sum(2)
    return Ends(*map(to_host, (rotations, gains, motion < SEARCH.at_rest, distances)))


def _strongest(tensor: Array, h: Objective) -> Array:
    """The operators that steer the sweeps most."""
    slope = h.slope(tensor.diagonal(0, 0, 1).T)
    weights = (abs(slope - slope.mean(0)) * abs(tensor).sum(1)).sum(0)
    return tensor.take(namespace(tensor).argsort(-weights)[: SEARCH.operators], axis=2)


def _components(tensor: np.ndarray, mixed: int) -> np.ndarray:
    """For h = x², whose operators may be shifted and mixed, fewer that have the same maxima.

    L depends on the diagonal elements alone. At any start, those are combinations of the present
    ones and of the elements among the `mixed` orbitals, so their principal components will do.
    """
    m, _, width = tensor.shape
    tensor = tensor - np.eye(m)[:, :, None] * tensor[0, 0]
    if width <= SEARCH.operators:
        return tensor
    rows = np.concatenate([tensor.diagonal().T, 2 * tensor[np.triu_indices(mixed, 1)]])
    axes = np.linalg.svd(rows, full_matrices=False)[2]
    return np.asarray(tensor @ axes[: SEARCH.operators].T)


def _turned(tensor: Array, starts: Array) -> Array:
    """(starts, m, m, F) the operators at each start."""
    m, rows = len(tensor), starts.transpose(0, 2, 1)
    half = (rows.reshape(-1, m) @ tensor.reshape(m, -1)).reshape(len(starts), m, m, -1)
    return rows[:, None] @ half


@cache
def _pairs(m: int, inner: int) -> np.ndarray:
    pairs = schedule(m + m % 2).transpose(0, 2, 1).reshape(-1, 2)
    return np.ascontiguousarray(pairs[(pairs.max(1) < m) & (pairs.min(1) < inner)])


def _compiled_sweeps(
    tensor: np.ndarray, starts: np.ndarray, h: Objective, factors: np.ndarray, inner: int
) -> tuple[Array, Array]:
    """`_array_sweeps` for a whole power, in float32 and on the host."""
    assert h.monomial
    m, _, width = tensor.shape
    turned = _turned(tensor / (abs(tensor).max() + 1e-300), starts)
    lanes, rows = (
        np.ascontiguousarray(array, np.float32)
        for array in (turned.transpose(1, 2, 3, 0), starts.transpose(2, 1, 0))
    )
    motion, pairs = np.zeros(STARTS, np.float32), _pairs(m, inner)
    arguments = (lanes, rows, motion, m, width, pairs, len(pairs), factors, len(factors))
    limits = (*h.monomial, SEARCH.flat[h.exponent != 2], SEARCH.still)
    compiler.run("solver/multistart/restarts", "sweep_starts", *arguments, *limits)
    return np.ascontiguousarray(rows.transpose(2, 1, 0), np.float64), motion


def _array_sweeps(
    tensor: Array, starts: Array, h: Objective, factors: np.ndarray, inner: int
) -> tuple[Array, Array]:
    """The rotations that the sweeps reach, and each one's largest angle in the last sweep."""
    xp, kernel, (m, _, width) = namespace(tensor), kernels(tensor), tensor.shape
    even, largest = m + m % 2, abs(tensor).max().reshape(1)
    turned = xp.zeros((STARTS, even, even, width))
    rotations = xp.zeros((STARTS, even, even)) + xp.eye(even)
    turned[:, :m, :m], rotations[:, :m, :m] = _turned(tensor, starts), starts
    flat = SEARCH.flat[h.exponent != 2] * float(abs(largest * h.slope(largest))[0])
    rounds, sizes = xp.asarray(schedule(even)), xp.full(STARTS, m, np.int64)
    for factor in factors.tolist():
        motion = xp.zeros(STARTS)
        for pairs in rounds:
            elements = kernel.pair_elements(turned, pairs)
            tangents = xp.tan(best_angles(elements, pairs, sizes, h, flat)) * (pairs.min(0) < inner)
            motion = xp.maximum(motion, abs(tangents).max(1))
            angles = safeguard(elements, xp.arctan(factor * tangents), h)
            kernel.rotate_pairs(turned, rotations, pairs, angles)
        if float(motion.max()) < SEARCH.still:
            break
    return rotations[:, :m, :m], motion
