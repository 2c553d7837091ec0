"""The kernels in NumPy. They define what their twins in `cuda` must compute.

Shapes: B blocks of m orbitals, k = m/2 pairs a round, F operators. Indices are int64.
"""

import math

import numpy as np

# The conjugate gradients keep (rᵀ M⁻¹ r, the goal for it, one of these) in a float64 `state`.
STARTING, RUNNING, SOLVED, TRUNCATED, INDEFINITE = range(5)


def pair_elements(tensor: np.ndarray, pairs: np.ndarray) -> np.ndarray:
    """o_ii, o_jj and o_ij, as (3, B, k, F), of `tensor` (B, m, m, F) and `pairs` (2, k)."""
    i, j = pairs
    return np.stack([tensor[:, i, i], tensor[:, j, j], tensor[:, i, j]])


def pair_sums(elements: np.ndarray, slope: np.ndarray, response: np.ndarray) -> np.ndarray:
    """A and B, as (2, B, k), from `pair_elements` and two (2, B, k, F) at o_ii and o_jj:
    the slopes h', and the responses h'' o_ij.

    A = Σ_F ¼ o_ij² (h''_i + h''_j) − ⅛ (o_ii − o_jj)(h'_i − h'_j)
    B = Σ_F ½ o_ij (h'_i − h'_j)
    """
    first, second, coupling = elements
    change = slope[0] - slope[1]
    a = 0.25 * coupling * (response[0] + response[1])
    a -= 0.125 * (first - second) * change
    return np.stack([a.sum(-1), 0.5 * (coupling * change).sum(-1)])


def pair_angles(sums: np.ndarray, pairs: np.ndarray, sizes: np.ndarray, flat: float) -> np.ndarray:
    """θ = ¼ atan2(B, −A), as (B, k).

    It is 0 where a pair holds padding (an index beyond its block's entry in `sizes`), and where
    L varies by less than `flat`, as the angle would then be noise.
    """
    a, b = sums
    live = (pairs.max(0) < sizes[:, None]) & (np.hypot(a, b) > flat)
    return np.where(live, 0.25 * np.arctan2(b, -a), 0).astype(sums.dtype)


def rotate_pairs(
    tensor: np.ndarray, rotation: np.ndarray, pairs: np.ndarray, angles: np.ndarray
) -> None:
    """Turn all pairs of a round in place: both orbital axes of `tensor`, and the columns of
    `rotation` (B, m, m), by i' = cos θ i + sin θ j and j' = −sin θ i + cos θ j.

    `pairs` must hold each of the m orbitals once.
    """
    count, m, _, width = tensor.shape
    i, j = pairs
    sine = np.sin(angles)
    # As a matrix product this does m times the arithmetic, and still beats elementwise passes.
    turn = np.zeros_like(rotation)
    turn[:, i, i] = turn[:, j, j] = np.cos(angles)
    turn[:, i, j] = sine
    turn[:, j, i] = -sine
    half = np.matmul(turn, tensor.reshape(count, m, m * width)).reshape(tensor.shape)
    np.matmul(turn[:, None], half, out=tensor)
    rotation[...] = rotation @ turn.transpose(0, 2, 1)


def near_product(
    blocks: np.ndarray, step: np.ndarray, mirrors: np.ndarray, curvatures: np.ndarray
) -> np.ndarray:
    """The near Hessian times `step` (n, S), from each orbital's block (n, S, S).

    Each pair gets its terms from both its orbitals, and then its own curvature.
    """
    halves = (blocks @ step[:, :, None])[:, :, 0]
    return halves - halves.take(mirrors) - curvatures * step


def shifted_residual(
    target: np.ndarray, solution: np.ndarray, image: np.ndarray, shift: float
) -> np.ndarray:
    """b − (shift − H) x, from b, x and their `image` H x."""
    return np.asarray(target - shift * solution + image)


def chebyshev_step(
    solution: np.ndarray, change: np.ndarray, correction: np.ndarray, kept: float, taken: float
) -> None:
    """Mix `correction` into `change`, and add that to `solution`, both in place."""
    change *= kept
    change += taken * correction
    solution += change


def scale_modes(
    out: np.ndarray,
    vector: np.ndarray,
    modes: np.ndarray,
    weights: np.ndarray,
    places: np.ndarray,
    mirrors: np.ndarray,
    add: bool,
) -> None:
    """Set the elements `places` (B, p) of `out` to V diag(weights) Vᵀ times those of `vector`.

    V are the `modes` (B, p, p). With `add`, the elements keep what they held. Their `mirrors` get
    the opposite sign, and a place that is its own mirror is padding, which must be zero.
    """
    components = weights * (vector.take(places)[:, None, :] @ modes)[:, 0]
    values, flat = (modes @ components[:, :, None])[:, :, 0], out.reshape(-1)
    if add:
        values += flat[places]
    flat[places], flat[mirrors] = values, -values


def cg_direction(
    state: np.ndarray,
    direction: np.ndarray,
    residual: np.ndarray,
    preconditioned: np.ndarray,
    relative: float,
    absolute: float,
    largest: float,
) -> None:
    """Judge the residual as `solver.cg` describes, and unless it is small, update `direction`."""
    last, goal, status = state
    if status > RUNNING:
        return
    size = 0.5 * float(residual.ravel() @ preconditioned.ravel())
    goal = max(relative**2 * size, absolute**2) if status == STARTING else goal
    # Each pair stands with both signs, so the largest element is the largest in size.
    if size <= 0 or (size <= goal and residual.max() <= largest):
        state[:] = size, goal, SOLVED
        return
    direction *= 0.0 if status == STARTING else size / float(last)
    direction += preconditioned
    state[:] = size, goal, RUNNING


def cg_step(
    state: np.ndarray,
    step: np.ndarray,
    residual: np.ndarray,
    direction: np.ndarray,
    image: np.ndarray,
    bound: float,
) -> None:
    """Move along `direction`, whose product with the matrix is `image`, but not past `bound`."""
    if state[2] != RUNNING:
        return
    curvature = 0.5 * float(direction.ravel() @ image.ravel())
    if curvature <= 0 and bound == math.inf:
        state[2] = INDEFINITE
        return
    length = float(state[0]) / curvature if curvature > 0 else math.inf
    if bound < math.inf and float(step.max()) + length * float(direction.max()) > bound:
        room = float(((bound - step) / np.maximum(direction, 1e-30)).min())
        if room < length:
            length, state[2] = room, TRUNCATED
    step += length * direction
    residual -= length * image
