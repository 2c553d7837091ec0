"""The secants' correction of a model, against the BFGS update written out as matrices."""

import numpy as np
import pytest

from gpuloc.solver.model import Proposal
from gpuloc.solver.secants import Secants

RANDOM = np.random.default_rng(0)
ROOT = RANDOM.normal(size=(12, 12))
STIFFNESS = ROOT @ ROOT.T + 12 * np.eye(12)
STEPS, GRADIENT = RANDOM.normal(size=(4, 12)), RANDOM.normal(size=12)


def diagonal_model(gradient):
    return Proposal(gradient / STIFFNESS.diagonal(), 0.0, 0.0)


def after(steps, count, sign=1):
    secants = Secants(count)
    for step in steps:
        secants.add(step, GRADIENT, GRADIENT - sign * STIFFNESS @ step)
    return secants


@pytest.mark.parametrize("count", [1, 2, 6])
def test_the_step_is_that_of_bfgs_on_the_latest_steps(count):
    inverse = np.diag(1 / STIFFNESS.diagonal())
    for step in STEPS[-count:]:
        fall = STIFFNESS @ step
        projector = np.eye(12) - np.outer(step, fall) / (step @ fall)
        inverse = projector @ inverse @ projector.T + np.outer(step, step) / (step @ fall)
    proposal = after(STEPS, count).propose(diagonal_model, GRADIENT)
    np.testing.assert_allclose(proposal.step, inverse @ GRADIENT, atol=1e-6)


def test_a_step_along_which_the_value_curves_upward_is_ignored():
    proposal = after(STEPS, 6, sign=-1).propose(diagonal_model, GRADIENT)
    np.testing.assert_allclose(proposal.step, diagonal_model(GRADIENT).step, atol=1e-7)
