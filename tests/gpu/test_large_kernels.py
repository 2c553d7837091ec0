"""The kernels of a protein's job against their NumPy forms, on sizes that fill no block."""

import numpy as np
import pytest
import scipy.linalg

from gpuloc.device import to_host
from gpuloc.linalg import (
    Panels,
    column_dots,
    inner,
    largest_in_rows,
    maximum,
    multiply,
    normal_noise,
    put_where,
    segment_sums,
    weighted_sum,
)
from gpuloc.linalg.neighbours import gather_blocks
from gpuloc.linalg.pivoting import skeletons
from gpuloc.linalg.transpose import with_transpose
from gpuloc.operators.stacked_tiles import tile_set
from gpuloc.operators.tiles import pack_tiles
from tests.gpu.own_kernels import run_by


def normal(*shape):
    return np.random.default_rng(shape).normal(size=shape)


def tiles(xp, nao=37, count=21):
    """Three tiles whose columns and segments fall in size, and the same as a dense tensor."""
    parts, tensor, rng = [], np.zeros((count, nao, nao)), np.random.default_rng(0)
    for segments, rank in [(1, 4), (67, 44), (5, 140)]:
        values = normal(32 * segments, rank) * np.logspace(0, -11, rank)
        values *= np.logspace(0, -6, 32 * segments)[:, None]
        far, pairs = np.zeros((rank, 32)), rng.integers(nao, size=(2, len(values)), dtype=np.int32)
        far[:, :count] = normal(rank, count)
        far /= np.linalg.norm(far, axis=1, keepdims=True)
        pairs[0].sort()
        np.add.at(tensor, (slice(None), *pairs), (values @ far[:, :count]).T)
        parts.append(tuple(map(xp.asarray, (values, far, pairs))))
    # So small a batch makes the columns come 16 at a time.
    return tile_set(pack_tiles(parts, nao, 1e-13), count, 1e-13, 1), (tensor + tensor.mT) / 2


def elements(xp):
    (found, tensor), left, right = tiles(xp), normal(37, 19), normal(38, 19)[1:]
    sides = [Panels.of(xp.asarray(side), peaks=True) for side in (left, right)]
    return found.elements(*sides, 1e-10), np.einsum("ai,fab,bi->if", left, tensor, right)


def fields(xp):
    (found, tensor), orbitals, weights = tiles(xp), normal(37, 19), normal(19, 21)
    panels = found.fields([(Panels.of(xp.asarray(orbitals)), xp.asarray(weights))], 1e-10)
    return panels.matrix(), 2 * np.einsum("if,fab,bi->ai", weights, tensor, orbitals)


def product(xp):
    left = normal(531, 157) * np.logspace(0, -14, 531)[:, None]
    return multiply(xp.asarray(left), xp.asarray(left[:, :33]), 1e-10), left.T @ left[:, :33]


def packing(xp):
    matrix, columns = normal(71, 40), np.arange(39, 4, -2)
    panels = Panels.of(xp.asarray(matrix.T.copy()).T, xp.asarray(columns), peaks=True)
    assert abs(float(panels.peaks[0, 70]) - abs(matrix[70, columns[:16]]).max()) < 1e-6
    return panels.matrix(), matrix[:, columns]


def pivoted_qr(xp):
    matrix = normal(45, 7) @ normal(7, 48)
    chunks = xp.asarray(np.ascontiguousarray(matrix.reshape(45, 3, 16).swapaxes(0, 1))[None])
    ((pivots, factor),) = skeletons(chunks, 1e-9)
    triangle, order = scipy.linalg.qr(matrix, mode="r", pivoting=True)
    assert to_host(pivots).tolist() == order[:7].tolist()
    return to_host(factor)[:, order], triangle[:7] / triangle.diagonal()[:7, None]


def transposing(xp):
    matrix, shifts = normal(67, 67), normal(67)
    found = with_transpose(xp.asarray(matrix), -1, 2, shifts=xp.asarray(shifts))
    return found, 2 * (matrix - matrix.T) + shifts[:, None] + shifts


LARGE_KERNELS = {
    "tile_moments": elements,
    "tile_presence": elements,
    "measure_segments": elements,
    "pack_segments": elements,
    "tile_fields": fields,
    "panel_shares": fields,
    "scaled_peaks": fields,
    "multiply_panels": product,
    "pack_panels": packing,
    "gram_schmidt_step": pivoted_qr,
    "with_transpose": transposing,
}


@pytest.mark.parametrize("case", dict.fromkeys(LARGE_KERNELS.values()), ids=lambda f: f.__name__)
def test_a_kernel_gives_what_numpy_does(cupy, case):
    found, expected = case(cupy)
    np.testing.assert_allclose(to_host(found), expected, rtol=0, atol=1e-9)


@pytest.mark.parametrize("name", LARGE_KERNELS)
def test_each_case_catches_a_kernel_that_leaves_out_its_first_block(machine, cupy, name):
    def lazily(launch):
        skipped = launch.kernel.name == name
        if skipped and name in ("measure_segments", "tile_presence", "gram_schmidt_step"):
            # Their outputs are sizes and indices, which must not be left as they were allocated.
            launch.run()
            for region in launch.memory()[0][len(launch.kernel.sizes) :][-1:]:
                region[...] = 0
        else:
            launch.run(range(int(skipped), np.prod(launch.grid)))

    with run_by(lazily), pytest.raises(AssertionError):
        found, expected = LARGE_KERNELS[name](cupy)
        np.testing.assert_allclose(to_host(found), expected, rtol=0, atol=1e-9)


def scattered(values, places):
    target = 0 * values
    put_where(target, places, values, values > 0)
    return target


SMALL_KERNELS = {
    "inner": (inner, normal(97, 101), normal(101, 97).T),
    "maximum": (maximum, normal(97, 101)),
    "column_dots": (column_dots, normal(9, 5), normal(5, 9).T),
    "segment_sums": (segment_sums, normal(9, 5), np.array([0, 2, 2, 9])),
    "weighted_sum": (weighted_sum, normal(3, 7, 7), normal(3, 7)),
    "largest_in_rows": (lambda m: largest_in_rows(m, 5, True)[0], normal(11, 11).round()),
    "gather_blocks": (gather_blocks, normal(2, 7, 7), normal(7, 2), normal(7, 3).argsort(0)),
    "put_where": (scattered, normal(13), np.arange(13)[::-1]),
}


@pytest.mark.parametrize("name", SMALL_KERNELS)
def test_an_elementwise_kernel_gives_what_numpy_does(cupy, name):
    function, *arguments = SMALL_KERNELS[name]
    found, expected = function(*map(cupy.asarray, arguments)), function(*arguments)
    tolerance = 1e-5 if expected.dtype == np.float32 else 1e-12
    np.testing.assert_allclose(found.get(), expected, rtol=0, atol=tolerance)


def test_noise_is_the_same_on_both_devices(cupy):
    found, expected = (normal_noise(xp, (5, 7), 3) for xp in (cupy, np))
    np.testing.assert_allclose(found.get(), expected, rtol=0, atol=1e-12)
