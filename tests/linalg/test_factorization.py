"""The screened Cholesky factor and the inverse root, against LAPACK."""

import numpy as np
import pytest
import scipy.linalg

from gpuloc.device import compiler
from gpuloc.linalg import factorization, panels
from gpuloc.linalg.factorization import Factor, inverse_root_times, partial_fractions


def chain(size, width=1.0):
    """The overlap of Gaussians on a line, and functions that each lie near one of them."""
    places = np.arange(size) + np.random.default_rng(0).uniform(-0.2, 0.2, size)
    squares = (places[:, None] - places) ** 2
    return np.exp(-squares / width), np.exp(-squares[:, ::3] / 3)


@pytest.fixture(autouse=True)
def small_blocks(monkeypatch):
    monkeypatch.setattr(factorization, "_BLOCK", 160)
    monkeypatch.setattr(factorization, "DIAGONALIZED", 100)


@pytest.mark.parametrize("error", [0.0, 1e-6, 1e-11])
@pytest.mark.parametrize("size", [7, 160, 333, 1800])
def test_the_substitutions_are_lapacks(size, error):
    matrix, right = chain(size)
    kept, factor = (matrix.copy(), right.copy()), Factor(matrix, error, shift=0.1)
    upper, limit = scipy.linalg.cholesky(matrix + 0.1 * np.eye(size)), 10 * error + 1e-13
    assert abs(factor.forward(right) - np.linalg.solve(upper.T, right)).max() < limit
    assert abs(factor.backward(right) - np.linalg.solve(upper, right)).max() < limit
    assert abs(factor.solve(right) - np.linalg.solve(upper.T @ upper, right)).max() < limit
    assert np.array_equal(matrix, kept[0]) and np.array_equal(right, kept[1])


@pytest.mark.parametrize("ratio", [1.01, 30, 1e7])
@pytest.mark.parametrize("error", [1e-3, 1e-10])
def test_the_partial_fractions_hold_over_their_interval(ratio, error):
    shifts, weights = map(np.array, partial_fractions(2 / ratio, 2, error))
    x = np.geomspace(2 / ratio, 2, 500)
    assert abs((weights / (x[:, None] + shifts)).sum(1) * x**0.5 - 1).max() < error


@pytest.mark.parametrize("width", [1.0, 4.0])
def test_the_root_is_as_accurate_as_was_asked(width):
    matrix, local = chain(700, width)
    values, axes = np.linalg.eigh(matrix)
    expected = (axes * values**0.5) @ (axes.T @ local)
    assert abs(inverse_root_times(matrix, matrix @ local, 1e-8) - expected).max() < 3e-8


def test_functions_of_distant_blocks_that_are_dependent_are_refused():
    own = np.append(np.arange(399), 0)
    with pytest.raises(np.linalg.LinAlgError):
        Factor(chain(400)[0][np.ix_(own, own)], 1e-10)


def test_the_pairs_of_blocks_in_a_roots_products_grow_linearly(monkeypatch):
    if not compiler.available("linalg/panels", np.empty(0)):
        pytest.skip("only the compiled kernels screen their products")
    counts, launch = [], panels._launch

    def counted(left, right, error, *rest):
        counts[-1] += (left.norms[:, None] * right.norms > error).sum()
        launch(left, right, error, *rest)

    monkeypatch.setattr(panels, "_launch", counted)
    for size in (960, 1920):
        counts.append(0)
        inverse_root_times(*chain(size), 1e-8)
    assert 1.5 < counts[1] / counts[0] < 2.5
