"""Each check on the kernels is shown a fault of the kind that it is there to catch."""

from dataclasses import replace

import numpy as np
import pytest

from gpuloc.solver.kernels.samples import deviation, samples
from tests.gpu.own_kernels import FUNCTIONS, BlockCheck, run_by
from tests.gpu.runtime.kernels import Kernel
from tests.gpu.runtime.sanitizer import ADDRESS, THREAD, Sanitizer
from tests.gpu.test_wide_indices import run_only_last_blocks, tail

pytestmark = pytest.mark.usefixtures("machine")
ROW_SUMS = """
extern "C" __global__ void row_sums(const double* values, long long width, double* sums) {
    __shared__ double partial[32];
    const long long row = blockIdx.x;
    double sum = 0;
    for (long long k = threadIdx.x; k < width; k += 32) sum += values[row * width + k];
    partial[threadIdx.x] = sum;
    __syncthreads();
    if (threadIdx.x) return;
    for (int other = 1; other < 32; ++other) sum += partial[other];
    sums[row] = sum;
}
"""


def row_sums(cupy, values, old="", new=""):
    """By the kernel above, with `new` in place of `old`."""
    assert old in ROW_SUMS
    sums = cupy.empty(len(values))
    kernel = cupy.RawKernel(ROW_SUMS.replace(old, new), "row_sums")
    kernel((len(values),), (32,), (values, np.int64(values.shape[1]), sums))
    return sums


@pytest.mark.parametrize(
    ("kind", "old", "new", "words"),
    [
        (ADDRESS, "k < width", "k <= width", "heap-buffer-overflow"),
        (THREAD, "__syncthreads();", "", "data race"),
    ],
)
def test_the_sanitizers_catch_a_stray_index_and_a_missing_barrier(cupy, kind, old, new, words):
    numbers = np.arange(200.0).reshape(5, 40)
    with Sanitizer(kind) as sanitizer, run_by(sanitizer.run):
        np.testing.assert_array_equal(row_sums(cupy, cupy.asarray(numbers)).get(), numbers.sum(1))
        assert sanitizer.report == ""
        row_sums(cupy, cupy.asarray(numbers), old, new)
    assert words in sanitizer.report


@pytest.mark.parametrize(
    ("new", "words"),
    [
        ("sums[row / 2] = sum", "two blocks write one element"),
        ("sums[row] = row ? sums[row - 1] + sum : sum", "a block reads what another writes"),
    ],
)
def test_the_block_check_catches_blocks_that_meet(cupy, new, words):
    check, values = BlockCheck(), cupy.asarray(np.arange(200.0).reshape(5, 40))
    with run_by(check.run):
        row_sums(cupy, values)
        assert check.faults == []
        row_sums(cupy, values, "sums[row] = sum", new)
    assert words in check.faults[0] and "order of blocks matters" in check.faults[1]


def test_a_far_element_catches_a_32_bit_index(machine, cupy):
    run_only_last_blocks(machine)
    values = cupy.empty((2**26 + 1, 64))
    tail(values, 0, 1)[...] = 1
    assert tail(row_sums(cupy, values), 0, 1) == 64
    narrowed = row_sums(cupy, values, "[row * width + k]", "[unsigned(row * width + k)]")
    assert tail(narrowed, 0, 1) == 0


def test_the_numpy_form_catches_a_wrong_sign(cupy):
    def turn_the_wrong_way(launch):
        module = launch.kernel.module
        faulty = replace(module, source=module.source.replace("c * y - s * x", "c * y + s * x"))
        replace(launch, kernel=Kernel(faulty, launch.kernel.name)).run()

    with run_by(turn_the_wrong_way):
        assert deviation(cupy, "rotate_pairs", samples(np.float64, 7, 1)["rotate_pairs"]) > 0.1


@pytest.mark.parametrize("name", FUNCTIONS)
def test_each_sample_catches_a_kernel_that_leaves_out_its_first_block(cupy, name):
    def lazily(launch):
        launch.run(range(1, launch.grid[0]))

    with run_by(lazily):
        assert deviation(cupy, name, samples(np.float64, 7, 3)[name]) > 1e-6


def test_a_stray_index_is_caught_behind_a_table_of_addresses(cupy):
    text = 'extern "C" __global__ void mark(double** table) { table[blockIdx.x][threadIdx.x] = 1; }'
    rows = [cupy.asarray(np.zeros(3)) for _ in range(2)]
    with Sanitizer(ADDRESS) as sanitizer, run_by(sanitizer.run):
        table = cupy.asarray(np.array([row.data.ptr for row in rows]))
        cupy.RawKernel(text, "mark")((2,), (3,), (table,))
        assert sanitizer.report == "" and all(row.get().all() for row in rows)
        cupy.RawKernel(text, "mark")((2,), (65,), (table,))
    assert "AddressSanitizer" in sanitizer.report
