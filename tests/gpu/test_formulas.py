"""The one kernel that runs all formulas gives NumPy's values, types and shapes."""

import numpy as np
import pytest

from gpuloc.device import (
    as_contiguous,
    assign,
    diagonal_of,
    fetch,
    fused,
    gather,
    identity,
    joined,
    put_rows,
    scatter,
)
from gpuloc.linalg import largest_in_rows, nonzero, running_sums, true_first
from tests.gpu.own_kernels import run_by
from tests.gpu.runtime.sanitizer import ADDRESS, THREAD, Sanitizer
from tests.gpu.test_wide_indices import run_only_last_blocks, tail

RNG = np.random.default_rng(0)
A, B = RNG.normal(size=(2, 7, 9, 70))
SINGLE, WHOLE = A.astype(np.float32), RNG.integers(-20, 20, A.shape)
PLACES = RNG.permutation(A.size)[:60].reshape(6, 10)
# Each is a function of arrays that may be on either device, and then those arrays.
CASES = {
    "arithmetic": (lambda a, b: fused(lambda a, b: -(a - 2) * b / (1 + abs(a)) ** 1.5, a, b), A, B),
    "functions": (
        lambda a: fused(lambda a: np.log(np.sqrt(abs(a))) + np.sin(a) * np.cos(a) + np.sign(a), a),
        A,
    ),
    "whole numbers": (lambda k: fused(lambda k: k // 7 * 100 + k % 7 + k % -3, k), WHOLE),
    "a Python number keeps float32": (lambda a: fused(lambda a: 0.1 * a + 1, a), SINGLE),
    "a NumPy number widens it": (lambda a: fused(lambda a: np.float64(0.1) * a, a), SINGLE),
    "logic": (
        lambda a, b: fused(lambda a, b: (a > b) & ~(a >= 1) | (b <= -1) & (a != b), a, b),
        *(A, B),
    ),
    "choices": (lambda a, b: fused(lambda a, b: np.where(a < 0, 1, b.clip(-1, a)), a, b), A, B),
    "casts": (lambda a: fused(lambda a: (9 * a).astype(np.int16) * a.astype(np.float32), a), A),
    "views": (lambda a, b: fused(np.add, a[::-1, 1::2, None, :4].T, b[:, 0, 0]), A, B),
    "flat take": (lambda a, k: fused(lambda a, k: a.take(k) - a.take(k // 2), a.T, k), A, PLACES),
    **{
        f"{name} over {axis}": (
            lambda a, n=name, axis=axis: fused(lambda a: getattr(a, n)(axis), a),
            WHOLE if name == "argmax" else A,
        )
        for name in ("sum", "max", "min", "argmax")
        for axis in (None, 0, 1, -1)
    },
    "a long sum": (lambda a: fused(lambda a, b: (a * b).sum(), a[:, None], a[0, :40]), A[0].T),
    "a sum in two stages": (lambda a: fused(lambda a: a.sum(0), a), A.reshape(-1, 2)),
    "counting": (lambda a: fused(lambda a: (a > 0).sum(), a), A),
    "a NaN wins": (lambda a: fused(lambda a: a.max(2), a), np.where(A > 2, np.nan, A)),
    "nothing": (lambda a: fused(lambda a: a.sum(0), a), A[:0]),
    **{
        f"gather along {axis}": (lambda a, k, axis=axis: gather(a.T, k, axis), A, PLACES % 7)
        for axis in range(3)
    },
    "packed": (lambda a: as_contiguous(a.T, np.float32), A),
    "joined": (lambda a, b: joined([a, b[:, :2]], 1, np.float32), A, B),
    "scatter": (
        lambda a, k, v: (scatter(a, k, v, fused(lambda v: v > 0, v)), a)[1],
        A,
        PLACES,
        B[:6, 0, :10],
    ),
    "rows": (lambda a, k, b: (put_rows(a, k, b), a)[1], A[0], np.array([5, 0]), B[0, :2]),
    "diagonals": (lambda a: (assign(diagonal_of(a), 3), a)[1], A[:, :, :9]),
    "running sums": (running_sums, WHOLE.ravel()),
    "nonzero": (nonzero, A > 1),
    "true first": (true_first, A.ravel() > 1),
    "largest in rows": (lambda a: largest_in_rows(a, 5, own_first=True)[0], WHOLE[0] * 1.0),
}


def assert_numpys(cupy, name):
    function, *arrays = CASES[name]
    expected = np.asarray(function(*(array.copy() for array in arrays)))
    found = function(*(cupy.asarray(array.copy()) for array in arrays)).get()
    assert (found.shape, found.dtype) == (expected.shape, expected.dtype)
    tolerance = 1e-6 if found.dtype == np.float32 else 1e-11
    np.testing.assert_allclose(found, expected, rtol=tolerance, atol=tolerance)


@pytest.mark.parametrize("name", CASES)
def test_a_formula_gives_what_numpy_does(cupy, name):
    assert_numpys(cupy, name)


@pytest.mark.slow
@pytest.mark.parametrize("kind", [ADDRESS, THREAD])
def test_the_formulas_are_clean_under_a_sanitizer(machine, cupy, kind):
    with Sanitizer(kind) as sanitizer, run_by(sanitizer.run):
        for name in ("views", "argmax over None", "a sum in two stages", "scatter", "nonzero"):
            assert_numpys(cupy, name)
            assert sanitizer.report == ""


def test_formulas_compile_one_kernel_and_fetch_waits_once(machine, cupy):
    a, b = cupy.asarray(A), cupy.asarray(WHOLE)
    total, row = fetch(fused(lambda a: a.sum(), a), gather(b, cupy.asarray([1]))[0, 0])
    assert total == pytest.approx(A.sum()) and row.dtype == np.int64 and (row == WHOLE[1, 0]).all()
    identity(cupy, 3, 2)
    assert len(machine.modules) == machine.waits.total() == 1


@pytest.mark.parametrize(
    ("formula", "words"),
    [
        (lambda a: a.sum() + 1, "last operation"),
        (lambda a: a if a > 0 else -a, "can't branch"),
        (lambda a: sum([a] * 70), "too many"),
    ],
)
def test_what_the_kernel_cannot_do_is_an_error(cupy, formula, words):
    with pytest.raises((TypeError, ValueError), match=words):
        fused(formula, cupy.asarray(A))


def test_a_formula_indexes_beyond_32_bits(machine, cupy):
    run_only_last_blocks(machine)
    values = cupy.empty((2**26 + 1, 64), np.float32)
    tail(values, 0, 1)[...] = SINGLE[0, 0, :64]
    np.testing.assert_array_equal(tail(fused(abs, values), 0, 1)[0], abs(SINGLE[0, 0, :64]))
    assert gather(values, cupy.asarray([2**26]))[0, 63] == SINGLE[0, 0, 63]
