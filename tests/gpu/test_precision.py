"""CUPY_TF32=1, which has float32 products keep 10 bits, changes no answer."""

from functools import partial

import numpy as np
import pytest

import gpuloc
from gpuloc.device import select
from gpuloc.solver.kernels.samples import hydrogens

pytestmark = pytest.mark.slow


@pytest.fixture
def ask_for_tf32(machine, cupy, monkeypatch):
    """CuPy reads the variable only while its setting is undecided."""
    undecided = cupy._core._routines_linalg.COMPUTE_TYPE_TBD

    def ask():
        monkeypatch.setenv("CUPY_TF32", "1")
        cupy._core.set_compute_type(np.dtype(np.float32), undecided)

    yield ask
    cupy._core.set_compute_type(np.dtype(np.float32), undecided)


def product_error(cupy):
    matrix = np.random.default_rng(0).normal(size=(64, 64)).astype(np.float32)
    on_device = cupy.asarray(matrix)
    return abs((on_device @ on_device).get() - matrix.astype(float) @ matrix).max()


def test_tf32_is_off_until_the_last_job_ends_and_then_on_again(cupy, ask_for_tf32):
    ask_for_tf32()
    first, second = select("cuda"), select("cuda")
    assert product_error(cupy) > 1e-3
    # Jobs on two threads need not end in the reverse order of their starts.
    first.__enter__()
    with second:
        first.__exit__()
        assert product_error(cupy) < 1e-4
    assert product_error(cupy) > 1e-3


def test_a_job_of_many_orbitals_gives_the_same_bits_under_tf32(cupy, ask_for_tf32):
    run, errors = partial(gpuloc.localize, *hydrogens(153), method="boys", device="cuda"), []
    expected = run()
    ask_for_tf32()
    result = run(progress=lambda *_: errors.append(product_error(cupy)))
    assert max(errors) < 1e-4
    assert (result.value, result.gradient_norm) == (expected.value, expected.gradient_norm)
    np.testing.assert_array_equal(result.mo_coeff, expected.mo_coeff)
