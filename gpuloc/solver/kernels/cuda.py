"""The solver's kernels on a GPU. `cpu` defines what each computes, and none makes the host wait.

The tournament's angles and rotations are CuPy elementwise kernels, and those that sum over many
elements are in reductions.cu. The fastest axis of every array runs along the threads, so reads are
coalesced, and all index arithmetic is 64-bit.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from gpuloc.device import Array, as_contiguous, compiler, namespace
from gpuloc.device.elementwise import Elementwise

_SOURCE = "solver/kernels/reductions"
# The threads of a block in reductions.cu, and the most blocks that share a long sum.
_THREADS, _MOST_BLOCKS = 256, 256

_PAIR_ELEMENTS = Elementwise(
    "pair_elements",
    "raw T tensor, raw int64 pairs, int64 m, int64 width",
    "T first, T second, T coupling",
    """
    const long long k = m / 2, f = i % width, pair = i / width % k, block = i / width / k;
    const long long p = pairs[pair], q = pairs[k + pair];
    first = tensor[((block * m + p) * m + p) * width + f];
    second = tensor[((block * m + q) * m + q) * width + f];
    coupling = tensor[((block * m + p) * m + q) * width + f];
    """,
)
_PAIR_ANGLES = Elementwise(
    "pair_angles",
    "T a, T b, raw int64 pairs, raw int64 sizes, int64 k, T flat",
    "T angle",
    """
    const long long pair = i % k, size = sizes[i / k];
    const bool live = pairs[pair] < size && pairs[k + pair] < size && hypot(a, b) > flat;
    angle = live ? T(0.25) * atan2(b, -a) : T(0);
    """,
)
# One thread owns the 2x2 block where two pairs cross, so both axes turn in place at once.
_ROTATE_TENSOR = Elementwise(
    "rotate_tensor",
    "raw T angles, raw int64 pairs, int64 m, int64 width",
    "raw T tensor",
    """
    const long long k = m / 2, f = i % width, col = i / width % k;
    const long long row = i / width / k % k, block = i / width / k / k;
    const long long top = (block * m + pairs[row]) * m;
    const long long bottom = (block * m + pairs[k + row]) * m;
    const long long p = pairs[col], q = pairs[k + col];
    T cr, sr, cc, sc;
    sincos(angles[block * k + row], &sr, &cr);
    sincos(angles[block * k + col], &sc, &cc);
    const T tp = tensor[(top + p) * width + f], tq = tensor[(top + q) * width + f];
    const T bp = tensor[(bottom + p) * width + f], bq = tensor[(bottom + q) * width + f];
    const T up = cr * tp + sr * bp, uq = cr * tq + sr * bq;
    const T lp = cr * bp - sr * tp, lq = cr * bq - sr * tq;
    tensor[(top + p) * width + f] = cc * up + sc * uq;
    tensor[(top + q) * width + f] = cc * uq - sc * up;
    tensor[(bottom + p) * width + f] = cc * lp + sc * lq;
    tensor[(bottom + q) * width + f] = cc * lq - sc * lp;
    """,
)
_ROTATE_COLUMNS = Elementwise(
    "rotate_columns",
    "raw T angles, raw int64 pairs, int64 m",
    "raw T rotation",
    """
    const long long k = m / 2, pair = i % k, row = i / k, block = row / m;
    const long long p = row * m + pairs[pair], q = row * m + pairs[k + pair];
    const T c = cos(angles[block * k + pair]), s = sin(angles[block * k + pair]);
    const T x = rotation[p], y = rotation[q];
    rotation[p] = c * x + s * y;
    rotation[q] = c * y - s * x;
    """,
)
_NEAR_PRODUCT = Elementwise(
    "near_product",
    "raw T halves, int64 mirror, T curvature, T step",
    "T out",
    "out = halves[i] - halves[mirror] - curvature * step;",
)
_SHIFTED_RESIDUAL = Elementwise(
    "shifted_residual",
    "T target, T solution, T image, T shift",
    "T out",
    "out = target - shift * solution + image;",
)
_CHEBYSHEV_STEP = Elementwise(
    "chebyshev_step",
    "T correction, T kept, T taken",
    "T solution, T change",
    "change = kept * change + taken * correction; solution += change;",
)


def _flat(*arrays: Array) -> list[Array]:
    """CuPy compiles a kernel anew for each number of axes."""
    return [as_contiguous(array).reshape(-1) for array in arrays]


@contextmanager
def _contiguous(*outputs: Array) -> Iterator[list[Array]]:
    """A raw kernel takes bare pointers, so a strided output is copied for it, and copied back."""
    copies = [as_contiguous(array) for array in outputs]
    yield copies
    for array, copy in zip(outputs, copies, strict=True):
        if copy is not array:
            array[...] = copy


def pair_elements(tensor: Array, pairs: Array) -> Array:
    count, m, _, width = tensor.shape
    out = namespace(tensor).empty((3, count, m // 2, width), tensor.dtype)
    _PAIR_ELEMENTS(*_flat(tensor, pairs), m, width, out[0], out[1], out[2])
    return out


def pair_sums(elements: Array, slope: Array, response: Array) -> Array:
    (_, count, k, width), dtype = elements.shape, elements.dtype
    inputs = [as_contiguous(array, dtype) for array in (elements, slope, response)]
    sums = namespace(elements).empty((2, count, k), dtype)
    compiler.launch(
        _SOURCE, "pair_sums", count * k, 32, *inputs, count * k, width, sums, REAL=dtype
    )
    return sums


def pair_angles(sums: Array, pairs: Array, sizes: Array, flat: float) -> Array:
    scalars = (sums.shape[2], sums.dtype.type(flat))
    return _PAIR_ANGLES(sums[0], sums[1], *_flat(pairs, sizes), *scalars)


def rotate_pairs(tensor: Array, rotation: Array, pairs: Array, angles: Array) -> None:
    count, m, _, width = tensor.shape
    k, turn = m // 2, _flat(angles, pairs)
    _ROTATE_TENSOR(*turn, m, width, tensor, size=count * k * k * width)
    _ROTATE_COLUMNS(*turn, m, rotation, size=count * m * k)


def near_product(blocks: Array, step: Array, mirrors: Array, curvatures: Array) -> Array:
    return _NEAR_PRODUCT((blocks @ step[:, :, None]).ravel(), mirrors, curvatures, step)


def shifted_residual(target: Array, solution: Array, image: Array, shift: float) -> Array:
    return _SHIFTED_RESIDUAL(target, solution, image, target.dtype.type(shift))


def chebyshev_step(
    solution: Array, change: Array, correction: Array, kept: float, taken: float
) -> None:
    _CHEBYSHEV_STEP(correction, *map(change.dtype.type, (kept, taken)), solution, change)


def scale_modes(
    out: Array,
    vector: Array,
    modes: Array,
    weights: Array,
    places: Array,
    mirrors: Array,
    add: bool,
) -> None:
    count, size = places.shape
    inputs = (*map(as_contiguous, (vector, modes, weights, places, mirrors)), size, add)
    options: dict[str, Any] = {"shared_bytes": 2 * size * out.itemsize, "REAL": out.dtype}
    with _contiguous(out) as outputs:
        compiler.launch(_SOURCE, "scale_modes", count, 128, *inputs, *outputs, **options)


def cg_direction(
    state: Array,
    direction: Array,
    residual: Array,
    preconditioned: Array,
    relative: float,
    absolute: float,
    largest: float,
) -> None:
    dtype, size = direction.dtype, direction.size
    residual, preconditioned = as_contiguous(residual, dtype), as_contiguous(preconditioned, dtype)
    with _contiguous(state, direction) as outputs:
        blocks, sums = _partial_sums(outputs[0], residual, preconditioned, None, 0.0)
        inputs = (sums, preconditioned, size, relative, absolute, largest)
        compiler.launch(_SOURCE, "cg_direction", blocks, _THREADS, *outputs, *inputs, REAL=dtype)


def cg_step(
    state: Array, step: Array, residual: Array, direction: Array, image: Array, bound: float
) -> None:
    dtype = step.dtype
    direction, image = as_contiguous(direction, dtype), as_contiguous(image, dtype)
    with _contiguous(state, step, residual) as outputs:
        blocks, sums = _partial_sums(outputs[0], direction, image, outputs[1], bound)
        inputs = (sums, direction, image, step.size, bound)
        compiler.launch(_SOURCE, "cg_step", blocks, _THREADS, *outputs, *inputs, REAL=dtype)


def _partial_sums(
    state: Array, first: Array, second: Array, step: Array, bound: float
) -> tuple[int, Array]:
    """Run `cg_sums`. Returns its number of blocks and its output."""
    blocks = min(_MOST_BLOCKS, -(-first.size // (4 * _THREADS)))
    sums = namespace(state).empty(3 + 2 * blocks)
    arguments = (state, first, second, step, first.size, bound, sums)
    compiler.launch(_SOURCE, "cg_sums", blocks, _THREADS, *arguments, REAL=first.dtype)
    return blocks, sums
