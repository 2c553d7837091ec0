import itertools

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from gpuloc.device import compiler
from gpuloc.operators import Dense, HFunction
from gpuloc.solver import OptimizerState, Settings
from gpuloc.solver.groups import cluster, pack
from gpuloc.solver.jacobi import schedule, sweep
from gpuloc.solver.rotations import random_rotation
from gpuloc.solver.tournament import tournament_pass, tournaments
from gpuloc.solver.walk import Walk
from tests import oracle


def symmetric(seed, count, n):
    tensor = np.random.default_rng(seed).normal(size=(count, n, n))
    return tensor + tensor.transpose(0, 2, 1)


@pytest.mark.parametrize("m", [2, 4, 10, 32])
def test_every_pair_meets_once_and_a_round_is_disjoint(m):
    rounds = schedule(m)
    assert all(sorted(pairs.ravel()) == list(range(m)) for pairs in rounds)
    met = sorted(tuple(sorted(pair)) for pairs in rounds for pair in pairs.T.tolist())
    assert met == list(itertools.combinations(range(m), 2))


@pytest.mark.parametrize("n", [5, 6])
def test_a_sweep_equals_a_plain_loop_over_its_pairs(n):
    tensor = symmetric(n, 3, 6)
    expected, turn = tensor.copy(), np.eye(6)
    for i, j in (pair for pairs in schedule(6) for pair in pairs.T if max(pair) < n):
        gap, coupling = expected[:, i, i] - expected[:, j, j], expected[:, i, j]
        angle = np.arctan2(4 * coupling @ gap, gap @ gap - 4 * coupling @ coupling) / 4
        givens = np.eye(6)
        givens[[i, j], [i, j]] = np.cos(angle)
        givens[j, i], givens[i, j] = np.sin(angle), -np.sin(angle)
        expected, turn = givens.T @ expected @ givens, turn @ givens
    patch, rotation = tensor.transpose(1, 2, 0)[None].copy(), np.eye(6)[None]
    sweep(patch, rotation, schedule(6), np.array([n]), HFunction.power(2), 0.0)
    np.testing.assert_allclose(rotation[0], turn, atol=1e-12)
    np.testing.assert_allclose(patch[0].transpose(2, 0, 1), expected, atol=1e-11)


@settings(derandomize=True, max_examples=30, deadline=None, database=None)
@given(st.integers(0, 999), st.integers(1, 4), st.integers(2, 45), st.sampled_from([2, 3, 4, 8]))
def test_a_pass_is_a_rotation_that_never_lowers_the_value(seed, count, n, p):
    tensor, h = symmetric(seed, count, n), HFunction.power(p)
    point = Dense(tensor, 10**6).at(np.eye(n), h)
    rotation, _ = tournament_pass(point, 10**4)
    np.testing.assert_allclose(rotation.T @ rotation, np.eye(n), atol=1e-13)
    assert oracle.value(rotation.T @ tensor @ rotation, h.value) >= point.value - 1e-9


def test_groups_follow_affinity_and_hold_each_orbital_once():
    places = np.random.default_rng(0).permutation(np.repeat(np.arange(8) * 100.0, 5))
    groups = cluster(-abs(places[:, None] - places), 6)
    assert [len(set(places[group])) for group in groups] == [1] * 8
    packed = pack(groups, 11)
    assert list(map(len, packed)) == [10] * 4
    assert sorted(itertools.chain(*packed)) == list(range(40))


def test_a_random_start_has_the_deviation_that_was_asked():
    rotation = random_rotation(np, 200, 0.1, 5)
    np.testing.assert_allclose(rotation.T @ rotation, np.eye(200), atol=1e-14)
    assert np.degrees(rotation[np.tril_indices(200, -1)].std()) == pytest.approx(0.1, rel=0.02)


@pytest.mark.parametrize(("dtype", "error"), [(np.float64, 1e-11), (np.float32, 2e-4)])
@pytest.mark.parametrize(("power", "sign"), [(2, 1), (3, 1), (4, 1), (7, 1), (2, -1), (4, -1)])
def test_the_compiled_tournament_equals_numpys(power, sign, dtype, error, monkeypatch):
    if compiler.host_library("solver/jacobi") is None:
        pytest.skip("needs a C++ compiler")
    h = HFunction.power(power) if sign > 0 else HFunction.power(power).negated()
    tensor = 0.3 * np.stack([symmetric(seed, 5, 6).transpose(1, 2, 0) for seed in range(4)])
    tensor[3] *= 1e-3  # L varies by less than `flat` in this block.
    ends = []
    for _ in range(2):
        ends.append((tensor.astype(dtype, order="C"), np.tile(np.eye(6, dtype=dtype), (4, 1, 1))))
        sweep(*ends[-1], schedule(6), np.array([6, 5, 2, 6]), h, 1e-4)
        monkeypatch.setattr(compiler, "host_library", lambda _: None)
    assert [np.allclose(turn, np.eye(6)) for turn in ends[0][1][[0, 1, 3]]] == [False, False, True]
    for compiled, plain in zip(*ends, strict=True):
        np.testing.assert_allclose(compiled, plain, atol=error)


def test_the_passes_end_with_the_first_that_gains_too_little():
    operators, state = Dense(symmetric(0, 3, 60), 10**6), OptimizerState()
    start = operators.at(np.eye(60), HFunction.power(2))
    tournaments(Walk(operators, start, Settings(), state), passes=100, settled=0.0, least_gain=20.0)
    gains = np.diff([start.value, *(step.value for step in state.history)])
    assert len(gains) > 2 and gains[-1] < 20 <= gains[:-1].min()
