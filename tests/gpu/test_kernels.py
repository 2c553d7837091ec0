"""Each kernel computes what its NumPy form does, and is safe to run in parallel."""

import inspect

import numpy as np
import pytest

from gpuloc.solver.kernels import cpu, cuda
from gpuloc.solver.kernels.samples import TOLERANCE, deviation, outcome, samples
from tests.gpu.own_kernels import (
    DTYPES,
    FUNCTIONS,
    PROTEIN_METHODS,
    BlockCheck,
    as_a_protein,
    now_and_then,
    run_by,
)
from tests.gpu.runtime.sanitizer import ADDRESS, THREAD, Sanitizer

# (n, F, blocks): the least, odd and even n, F = 1, and F around a warp's 32 threads.
SIZES = [(1, 1, 1), (2, 1, 1), (7, 1, 3), (8, 32, 2), (13, 33, 3), (20, 70, 2), (33, 5, 5)]
NUMPY_FORMS = {
    name: function
    for name, function in inspect.getmembers(cpu, inspect.isfunction)
    if function.__module__ == cpu.__name__ and not name.startswith("_")
}


@pytest.mark.parametrize("name", NUMPY_FORMS)
def test_a_numpy_form_has_a_kernel_and_a_sample(name):
    assert name in FUNCTIONS
    forms = (NUMPY_FORMS[name], getattr(cuda, name))
    assert len({tuple(inspect.signature(form).parameters) for form in forms}) == 1


@pytest.mark.parametrize("dtype", DTYPES, ids=str)
@pytest.mark.parametrize("name", FUNCTIONS)
def test_a_kernel_matches_its_numpy_form(cupy, name, dtype):
    for size in SIZES:
        assert deviation(cupy, name, samples(dtype, *size)[name]) <= TOLERANCE[dtype], size


@pytest.mark.parametrize("name", NUMPY_FORMS)
def test_a_kernel_takes_strided_arrays(cupy, name):
    arguments = samples(np.float64, 7, 5)[name]
    strided = [
        cupy.asarray(np.stack([a, a], axis=-1))[..., 0] if isinstance(a, np.ndarray) else a
        for a in arguments
    ]
    results = [a for a in (getattr(cuda, name)(*strided), *strided) if isinstance(a, cupy.ndarray)]
    for got, expected in zip(results, outcome(np, name, arguments), strict=True):
        np.testing.assert_allclose(got.get(), expected, rtol=0, atol=1e-12)


@pytest.mark.slow
@pytest.mark.parametrize("kind", [ADDRESS, THREAD])
def test_the_kernels_are_clean_and_right_under_a_sanitizer(machine, cupy, kind):
    cases = [(np.float64, (1, 1, 1)), (np.float64, (12, 33, 2)), (np.float32, (7, 1, 3))]
    with Sanitizer(kind) as sanitizer, run_by(sanitizer.run):
        for dtype, size in cases:
            for name, arguments in samples(dtype, *size).items():
                error = deviation(cupy, name, arguments)
                assert sanitizer.report == ""
                assert error <= TOLERANCE[np.dtype(dtype)], name


@pytest.mark.parametrize("name", FUNCTIONS)
def test_blocks_run_in_any_order_and_write_apart(machine, cupy, name):
    check = BlockCheck()
    with run_by(check.run):
        error = deviation(cupy, name, samples(np.float64, 17, 9, 16)[name])
    assert check.most_blocks and check.faults == []
    assert error <= TOLERANCE[np.dtype(np.float64)]


def assert_gives_the_cpus_value(result, method):
    assert result.stable
    assert result.value == pytest.approx(as_a_protein("cpu", method).value, rel=1e-10)


@pytest.mark.slow
@pytest.mark.parametrize("method", PROTEIN_METHODS)
@pytest.mark.parametrize("kind", [ADDRESS, THREAD])
def test_a_jobs_launches_are_clean_and_right_under_a_sanitizer(machine, kind, method):
    with Sanitizer(kind) as sanitizer, run_by(now_and_then(sanitizer.run)):
        try:
            result = as_a_protein("cuda", method)
        finally:
            assert sanitizer.report == ""
    assert_gives_the_cpus_value(result, method)


@pytest.mark.slow
@pytest.mark.parametrize("method", PROTEIN_METHODS)
def test_a_jobs_blocks_run_in_any_order_and_write_apart(machine, method):
    check = BlockCheck()
    with run_by(now_and_then(check.run)):
        result = as_a_protein("cuda", method)
    assert check.most_blocks > 1 and check.faults == []
    assert_gives_the_cpus_value(result, method)
