"""Proof 2: the shipped text computes what its NumPy twin does, and is safe to run in parallel."""

import inspect

import numpy as np
import pytest

from gpuloc.device import cpu, cuda
from gpuloc.device.samples import TOLERANCE, deviation, outcome, samples
from tests.gpu import host, launches, stand_in
from tests.gpu.launches import DTYPES, FUNCTIONS, SIZES
from tests.gpu.stand_in.arrays import blank, wrap

ASAN, TSAN = "address,undefined", "thread"


def test_every_numpy_kernel_has_a_twin_and_a_sample():
    defined = {
        name: list(inspect.signature(function).parameters)
        for name, function in inspect.getmembers(cpu, inspect.isfunction)
        if function.__module__ == cpu.__name__ and not name.startswith("_")
    }
    assert set(defined) == set(FUNCTIONS) == set(FAR)
    for name, parameters in defined.items():
        assert list(inspect.signature(getattr(cuda, name)).parameters) == parameters


@pytest.mark.parametrize("dtype", DTYPES, ids=str)
@pytest.mark.parametrize("name", FUNCTIONS)
def test_a_kernel_matches_its_numpy_twin(cupy, name, dtype):
    for size in SIZES:
        assert deviation(cupy, name, samples(dtype, *size)[name]) <= TOLERANCE[dtype], size


@pytest.mark.parametrize("name", FUNCTIONS)
def test_a_kernel_takes_strided_arrays(cupy, name):
    arguments = samples(np.float64, 7, 5)[name]
    strided = [
        cupy.asarray(np.stack([a, a], axis=-1))[..., 0] if isinstance(a, np.ndarray) else a
        for a in arguments
    ]
    results = [a for a in (getattr(cuda, name)(*strided), *strided) if isinstance(a, cupy.ndarray)]
    for got, expected in zip(results, outcome(np, name, arguments), strict=True):
        np.testing.assert_allclose(got.get(), expected, rtol=0, atol=1e-12)


@pytest.mark.parametrize("sanitizer", [ASAN, TSAN])
def test_the_kernels_are_clean_under_a_sanitizer(machine, sanitizer):
    recorded = launches.record(FUNCTIONS, DTYPES, [(1, 1, 1), (7, 1, 3), (12, 33, 2)])
    report, results = host.sanitize(recorded, sanitizer)
    assert report == ""
    for launch, arrays in zip(recorded, results, strict=True):
        host.run(launch)
        for threaded, serial in zip(arrays, launch.arrays, strict=True):
            np.testing.assert_allclose(threaded, serial, rtol=TOLERANCE.get(serial.dtype, 0))


@pytest.mark.parametrize("name", FUNCTIONS)
def test_blocks_run_in_any_order_and_write_apart(machine, name):
    for launch in launches.record([name], [np.float64], [(17, 9, 16)]):
        assert launch.grid > 1
        launches.check_blocks_are_independent(launch)


# How to move a sample beyond element 2³² of its largest array, by putting zeros before it:
# (that array, the axis to pad in each argument, the indices that move along, the result's axis).
FAR = {
    "pair_elements": (0, {0: 0}, {}, 1),
    "pair_sums": (1, {0: 1, 1: 1, 2: 1}, {}, 1),
    "pair_angles": (0, {0: 1, 2: 0}, {}, 0),
    "rotate_pairs": (1, {0: 0, 1: 0, 3: 0}, {}, 0),
    "segment_sums": (0, {0: 0}, {1: ...}, 0),
    "weighted_sum": (0, {0: 1}, {}, 0),
    "pair_densities": (0, {0: 0, 1: 0}, {2: ...}, 0),
    "apply_potentials": (0, {0: 0}, {2: 0}, 0),
    "neighbour_product": (2, {0: 0, 1: 0, 2: 0}, {1: ...}, 0),
}


def _tail(array, axis, length):
    return array[(slice(None),) * axis + (slice(-length, None),)]


def check_far_elements(name):
    """Only the last blocks run, and the zeros are never touched, so they take no memory."""
    arguments = samples(np.float32, 400 if name == "rotate_pairs" else 12, 2, 1)[name]
    largest, axes, moved, result_axis = FAR[name]
    pad = 2**32 * arguments[largest].shape[axes[largest]] // arguments[largest].size + 1

    def last_blocks(launch):
        host.run(launch, range(max(0, launch.grid - 700), launch.grid))

    with stand_in.installed(capacities=(2**42,), run=last_blocks):
        far = [a.copy() if isinstance(a, np.ndarray) else a for a in arguments]
        for k, part in moved.items():
            far[k][part] += pad
        for k, axis in axes.items():
            shape = list(far[k].shape)
            shape[axis] += pad
            small, far[k] = far[k], blank(shape, far[k].dtype)
            _tail(far[k], axis, small.shape[axis])[...] = small
        assert far[largest].size > 2**32
        returned = getattr(cuda, name)(*(wrap(a) if isinstance(a, np.ndarray) else a for a in far))
        results = far[:2] if returned is None else [returned._data]
    for got, expected in zip(results, outcome(np, name, arguments), strict=False):
        got = _tail(got, result_axis, expected.shape[result_axis])
        np.testing.assert_allclose(got, expected, rtol=0, atol=1e-4)


@pytest.mark.parametrize("name", FUNCTIONS)
def test_a_kernel_indexes_beyond_32_bits(machine, name):
    check_far_elements(name)
