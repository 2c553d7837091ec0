import numpy as np
import pytest

import gpuloc
from gpuloc.operators import Dense, HFunction
from gpuloc.solver.shells import find_shells, reorient_shells


def solve(operators, start):
    turned = start.rotation.T @ operators.matrices @ start.rotation
    return start.rotation @ gpuloc.localize_operators(turned, start="given").rotation


def shell_with_two_maxima():
    """Five like orbitals among ten unlike ones, on the lower of their maxima; and the higher."""
    for seed in range(50):
        block = np.random.default_rng(seed).normal(size=(8, 5, 5))
        block += block.transpose(0, 2, 1).copy()
        ends = [gpuloc.localize_operators(block, start="random", seed=k) for k in range(4)]
        low, high = min(ends, key=lambda r: r.value), max(r.value for r in ends)
        if high > low.value + 1e-2:
            tensor = np.zeros((9, 15, 15))
            tensor[:8, :5, :5] = low.rotation.T @ block @ low.rotation
            tensor[8] = np.diag([0] * 5 + [1000 + 100.0 * k for k in range(10)])
            return tensor, high - low.value
    raise AssertionError("no such shell among these seeds")


def test_a_shell_on_a_lower_maximum_is_moved_to_a_higher_one_and_left_there():
    tensor, gap = shell_with_two_maxima()
    operators, h = Dense(tensor, 10**7), HFunction.power(2)
    point = operators.at(np.eye(15), h)
    assert [(size, sorted(patch[:size])) for size, patch in find_shells(point)][:1] == [
        (5, [0, 1, 2, 3, 4])
    ]
    better = operators.at(reorient_shells(point, solve, 10**7), h)
    assert better.value - point.value >= gap - 1e-4
    assert better.rotation[5:, :5] == pytest.approx(0, abs=1e-6)
