"""The CPU's compiled products, transposes and searches, against plain NumPy."""

import numpy as np
import pytest

from gpuloc.device import compiler
from gpuloc.linalg import largest_in_rows, multiply, multiply_to_panels
from gpuloc.linalg.transpose import with_transpose

A, B = np.random.default_rng(0).normal(size=(2, 203, 203))


@pytest.fixture(params=["compiled", "numpy"], autouse=True)
def form(request, monkeypatch):
    if request.param == "numpy":
        monkeypatch.setattr(compiler, "host_library", lambda source: None)
    elif compiler.host_library("linalg/transpose") is None:
        pytest.skip("needs a C++ compiler")


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_a_matrix_with_its_transpose(dtype):
    found = with_transpose(A, -1, 2, dtype, shifts=B[:, 0])
    assert found.dtype == dtype
    expected = 2 * (A - A.T) + B[:, :1] + B[:, 0]
    np.testing.assert_allclose(found, expected, rtol=0, atol=30 * np.finfo(dtype).eps)


def test_the_largest_of_a_row_come_in_order_with_ties_by_place():
    matrix = np.round(3 * A[:40])
    columns, values = largest_in_rows(matrix, 30)
    np.testing.assert_array_equal(columns, np.argsort(-matrix, axis=1, kind="stable")[:, :30])
    np.testing.assert_array_equal(values, -np.sort(-matrix)[:, :30])


def test_a_product_can_be_symmetric_scaled_and_added():
    out = B.copy()
    multiply(A, A, 1e-11, scale=-2.0, onto=out, symmetric=True)
    multiply(A.T, B, np.full(203, 1e-11), scale=B[0], onto=out)
    np.testing.assert_allclose(out, B - 2 * A.T @ A + A @ B * B[0], rtol=0, atol=1e-10)


def test_a_product_can_come_as_panels():
    panels = multiply_to_panels(A[:, :170], B, 1e-11, peaks=True)
    np.testing.assert_allclose(panels.transpose(), B.T @ A[:, :170], rtol=0, atol=1e-10)
    assert panels.peaks.max() == panels.norms.max() == np.float32(abs(panels.matrix()).max())
