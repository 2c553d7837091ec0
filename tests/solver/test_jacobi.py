"""The plain tournament sweeps, and the reasons for which a start ends."""

import numpy as np
import pytest

import gpuloc
from gpuloc.operators import Dense, HFunction
from gpuloc.solver import OptimizerState, Settings
from gpuloc.solver.ascent import Stop, ascend
from gpuloc.solver.walk import Walk
from tests.molecules import occupied


@pytest.mark.parametrize(
    "method", ["npl", "ndl", "boys", "pm", "ibo", "er", "vn", "variance", "fourth-moment"]
)
def test_sweeps_alone_reach_the_default_solvers_maximum(method):
    mol, orbitals = occupied("hydroxylamine")
    plain, usual = (
        gpuloc.localize(mol, orbitals, method=method, solver=solver)
        for solver in ("jacobi", "tournament")
    )
    assert plain.stable and plain.value == pytest.approx(usual.value, abs=1e-6)
    assert "newton" not in {step.phase for step in plain.history}


def ended(tensor, **settings):
    operators = Dense(np.array(tensor, float), 10**6)
    point = operators.at(np.eye(operators.n), HFunction.power(2))
    walk = Walk(operators, point, Settings(**settings), OptimizerState())
    return ascend(walk), walk.point.value


@pytest.mark.parametrize("solver", ["jacobi", "tournament", "sequential"])
def test_each_reason_for_stopping_has_its_name(solver):
    # The diagonal of this operator is at a minimum, where its gradient vanishes.
    exchange = [[[1, 1], [1, 1]]]
    assert ended(exchange, solver=solver) == (Stop.MAXIMUM, pytest.approx(4))
    assert ended(exchange, solver=solver, max_steps=0) == (Stop.SADDLE, 2)
    assert ended([[[2, 1], [1, 1]]], solver=solver, max_steps=0)[0] is Stop.OUT_OF_STEPS
    assert ended([[[3]]], solver=solver)[0] is Stop.NOTHING_TO_TURN
