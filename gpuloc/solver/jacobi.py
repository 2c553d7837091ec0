"""The Jacobi sweep, which is the algorithm of the paper and the place to start reading.

Knizia and Sayfutyarova ("A novel class of σ/π-separating orbital localization functionals",
Appendix A) maximize L = Σ_i Σ_F h(<i|o_F|i>) by rotating one pair of orbitals at a time:

    i' = cos θ i + sin θ j        j' = −sin θ i + cos θ j.

Along such a rotation L is close to const − A cos 4θ + B sin 4θ, so the best angle is
θ = ¼ atan2(B, −A). That is the appendix's formula for θ, and `kernels.cpu.pair_sums` has its
formulas for A and B.

Pairs that share no orbital don't affect each other's angles. So a sweep over m orbitals is a
round-robin tournament of m − 1 rounds, and each round turns m/2 pairs at once.
"""

import numpy as np

from gpuloc.device import Array, as_contiguous, compiler
from gpuloc.operators import Objective, Point
from gpuloc.solver.kernels import kernels
from gpuloc.solver.rotations import polish


def jacobi_sweep(point: Point) -> Array:
    """The rotation after one sweep over all pairs, on the whole (n, n, F) tensor."""
    xp, n = point.xp, point.n
    # An odd set is padded with a copy of its first orbital, which sits out its rounds.
    m = n + n % 2
    tensor = as_contiguous(point.blocks((xp.arange(m) % n)[None], 0.0), np.float64)
    turn, sizes = xp.eye(m)[None], xp.full(1, n, np.int64)
    sweep(tensor, turn, xp.asarray(schedule(m)), sizes, point.h, point.roundoff)
    return point.rotation @ polish(turn[0, :n, :n])


def schedule(m: int) -> np.ndarray:
    """(m − 1, 2, m/2): the rounds in which each of an even m meets every other once."""
    rounds, seats = np.arange(m - 1)[:, None], np.arange(m // 2)
    first, second = (rounds + seats) % (m - 1), (rounds - seats) % (m - 1)
    second[:, 0] = m - 1
    return np.stack([first, second], axis=1).astype(np.int64)


def sweep(
    tensor: Array, rotation: Array, rounds: Array, sizes: Array, h: Objective, flat: float
) -> None:
    """One tournament in each of B independent blocks, in place and without waiting for a GPU.

    Args:
        tensor: (B, m, m, F) the operators among each block's orbitals.
        rotation: (B, m, m), which is turned along with them.
        rounds: `schedule(m)`.
        sizes: (B,) how many of a block's orbitals are real. The others are padding.
        flat: a pair is left alone if L varies by less than this along its rotation.
    """
    if h.monomial and compiler.compiled_for_cpu("solver/jacobi", tensor):
        (count, m, _, width), own, unused = tensor.shape, (tensor, rotation), (None, None)
        arrays = own + unused if tensor.dtype == np.float32 else unused + own
        arguments = (*arrays, count, m, width, sizes, rounds, *h.monomial, flat)
        compiler.run("solver/jacobi", "sweep_blocks", *arguments)
        return
    kernel = kernels(tensor)
    for pairs in rounds:
        elements = kernel.pair_elements(tensor, pairs)
        angles = safeguard(elements, best_angles(elements, pairs, sizes, h, flat), h)
        kernel.rotate_pairs(tensor, rotation, pairs, angles)


def best_angles(elements: Array, pairs: Array, sizes: Array, h: Objective, flat: float) -> Array:
    """(B, k) θ of each pair, from its o_ii, o_jj and o_ij in `elements` (3, B, k, F)."""
    kernel, diagonals = kernels(elements), elements[:2]
    sums = kernel.pair_sums(elements, h.slope(diagonals), h.response(diagonals, elements[2]))
    if h.exponent is None:
        # Where symmetry makes B vanish and A > 0, rounding would choose between +45° and −45°.
        sums[1] = np.where(abs(sums[1]) > 1e-9 * sums[0], sums[1], 0)
    return kernel.pair_angles(sums, pairs, sizes, flat)


def safeguard(elements: Array, angles: Array, h: Objective) -> Array:
    """Of θ and θ/4 the one that raises L more, or 0 if neither raises it.

    For x² and x³ the form of L above is exact, and θ needs no check.
    """
    if h.exponent in (2, 3):
        return angles
    first, second, coupling = elements[0], elements[1], elements[2]
    before = h.value(elements[:2])

    def gain(angles: Array) -> Array:
        shift = np.sin(2 * angles) * coupling + np.square(np.sin(angles)) * (second - first)
        gains = (h.value(first + shift) - before[0]) + (h.value(second - shift) - before[1])
        return gains.sum(-1)

    whole, part = gain(angles[..., None]), gain(0.25 * angles[..., None])
    return angles * np.where(whole >= part, whole > 0, 0.25 * (part > 0)).astype(angles.dtype)
