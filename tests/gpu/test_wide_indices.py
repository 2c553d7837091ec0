"""Kernels reach the end of an array of over 2³² elements."""

import numpy as np
import pytest

from gpuloc.solver.kernels import cuda
from gpuloc.solver.kernels.samples import outcome, samples
from tests.gpu.runtime.machine import on_device

# How to move a sample beyond element 2³² of its largest array, by putting zeros before it:
# (that array, the axis to pad in each argument, the indices that move along, the result's axis).
FAR = {
    "pair_elements": (0, {0: 0}, {}, 1),
    "pair_sums": (1, {0: 1, 1: 1, 2: 1}, {}, 1),
    "pair_angles": (0, {0: 1, 2: 0}, {}, 0),
    "rotate_pairs": (1, {0: 0, 1: 0, 3: 0}, {}, 0),
}


def tail(array, axis, length):
    """The end of a CuPy array, as a NumPy view of the mock's memory."""
    whole = on_device(array.data.ptr, array.dtype, array.shape)
    return whole[(slice(None),) * axis + (slice(-length, None),)]


def run_only_last_blocks(machine):
    """The memory before them is then never touched, and so takes no room."""
    machine.capacities = (2**42,)
    machine.on_launch = lambda launch: launch.run(range(launch.grid[0])[-700:])


@pytest.mark.parametrize("name", FAR)
def test_a_kernel_indexes_beyond_32_bits(machine, cupy, name):
    arguments = samples(np.float32, 400 if name == "rotate_pairs" else 12, 2, 1)[name]
    largest, axes, moved, result_axis = FAR[name]
    pad = 2**32 * arguments[largest].shape[axes[largest]] // arguments[largest].size + 1
    run_only_last_blocks(machine)

    def placed(k, small):
        small = small.copy()
        if k in moved:
            small[moved[k]] += pad
        if k not in axes:
            return cupy.asarray(small)
        shape = [length + pad * (axis == axes[k]) for axis, length in enumerate(small.shape)]
        large = cupy.empty(shape, small.dtype)
        tail(large, axes[k], small.shape[axes[k]])[...] = small
        return large

    far = [placed(k, a) if isinstance(a, np.ndarray) else a for k, a in enumerate(arguments)]
    assert far[largest].size > 2**32
    returned = getattr(cuda, name)(*far)
    results = far[:2] if returned is None else [returned]
    for got, expected in zip(results, outcome(np, name, arguments), strict=False):
        got = tail(got, result_axis, expected.shape[result_axis])
        np.testing.assert_allclose(got, expected, rtol=0, atol=1e-4)
