"""What the solver's heuristics buy, in counts of steps and products, against runs without them."""

from dataclasses import replace
from functools import cache

import numpy as np
import pytest
from pyscf import gto

import gpuloc
from bench.speed.structures import SERIES
from gpuloc.operators import Dense, HFunction
from gpuloc.operators.screened import Screened
from gpuloc.solver import model, trust_region
from gpuloc.solver.model import NearModel
from gpuloc.solver.multistart import rivals, subspaces
from gpuloc.solver.parameters import NEWTON, SEARCH
from tests.jobs import peptide
from tests.solver.test_rivals import climbed, shell, shells_among_others

pytestmark = pytest.mark.slow


def counted(patch, owner, name, wanted=lambda *arguments: True):
    """A list that gains an entry with each call of `owner.name`."""
    calls, original = [], getattr(owner, name)

    def spy(*arguments, **options):
        calls.extend([name] * bool(wanted(*arguments)))
        return original(*arguments, **options)

    patch.setattr(owner, name, spy)
    return calls


def whole_products(method, **changes):
    """How many screened products with the whole Hessian the peptide takes."""
    calls, solve = [], model.conjugate_gradients

    def spy(product, precondition, target, **options):
        def counting(step):
            calls.extend([1] * (step.shape == (176, 176)))
            return product(step)

        return solve(counting, precondition, target, **options)

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(model, "NEWTON", replace(NEWTON, **changes))
        patch.setattr(model, "conjugate_gradients", spy)
        assert gpuloc.localize(*peptide(), method=method).stable
    return len(calls)


def test_the_near_model_spares_products_with_the_whole_hessian():
    assert 0 < whole_products("boys") < 0.7 * whole_products("boys", near_degree=1)


def test_chebyshevs_iteration_gets_a_true_bound():
    tensor = np.random.default_rng(0).normal(size=(3, 24, 24))
    tensor += tensor.transpose(0, 2, 1).copy()
    point = Dense(tensor, 10**7).at(gpuloc.localize_operators(tensor).rotation, HFunction.power(2))
    near = NearModel.at(point, 1e-6, 64, 10**7)
    inverses = [np.float32(1 / abs(k)) for k in (near.modes.stiffness, near.modes.diagonal + 1e-9)]
    vector = np.random.default_rng(1).normal(size=(24, 24))
    vector = np.float32(near.pairs.gather(vector - vector.T))
    for _ in range(300):
        vector /= np.linalg.norm(vector)
        vector = near.modes.scale(-near.hessian(vector), *inverses)
    assert np.linalg.norm(vector) < near.highest < 1.3 * np.linalg.norm(vector)


def test_a_near_model_that_makes_no_headway_is_left(monkeypatch):
    """Far pairs that seem 30 times too stiff would take hundreds of steps."""
    stiffness = model.far_stiffness
    monkeypatch.setattr(model, "far_stiffness", lambda distances: 30 * stiffness(distances))
    result = gpuloc.localize(*peptide(), method="boys", max_steps=50)
    assert result.stable


@cache
def water_virtuals():
    """171 orbitals, whose shells on each atom turn almost freely."""
    mf = gto.M(atom=SERIES["water"](27), basis="def2-svp", verbose=0).RHF().density_fit().run()
    return mf.mol, mf.mo_coeff[:, mf.mo_occ == 0]


def test_blocks_that_are_solved_outright_spare_a_large_set_steps(monkeypatch):
    def steps():
        methods = ("boys", "variance")
        return sum(len(gpuloc.localize(*water_virtuals(), method=m).history) for m in methods)

    with_blocks = steps()
    monkeypatch.setattr(trust_region, "NEWTON", replace(NEWTON, troubled_angle=np.inf))
    assert with_blocks < steps()


def test_virtual_orbitals_get_twice_the_neighbours(monkeypatch):
    wide = counted(monkeypatch, NearModel, "at", lambda point, zero, slots, batch: slots == 128)
    gpuloc.localize(*peptide(), method="boys")
    assert not wide
    gpuloc.localize(*water_virtuals(), method="boys")
    assert wide


def test_a_near_model_serves_several_steps(monkeypatch):
    built = counted(monkeypatch, NearModel, "at")
    history = gpuloc.localize(*peptide(), method="boys").history
    assert len(built) < sum(step.phase == "newton" for step in history) - 1


def test_a_screened_job_takes_accurate_gradients_early(monkeypatch):
    """The later ones are then made from their small changes alone."""

    def accurate_gradients():
        with monkeypatch.context() as patch:
            calls = counted(patch, Screened, "at", lambda own, turn, h, error=0: error < 1e-7)
            gpuloc.localize(*peptide())
        return len(calls)

    early = accurate_gradients()
    monkeypatch.setattr(trust_region, "NEWTON", replace(NEWTON, early_final_error=1))
    assert early > accurate_gradients()


def test_a_long_step_that_leaves_a_curved_valley_is_corrected(monkeypatch):
    gains, try_step = [], trust_region.try_step

    def spy(here, own_model, proposal, error):
        straight = here.moved(here.point, proposal.step, error).value
        trial, actual = try_step(here, own_model, proposal, error)
        gains.append(trial.value - straight)
        return trial, actual

    monkeypatch.setattr(trust_region, "try_step", spy)
    monkeypatch.setattr(trust_region, "NEWTON", replace(NEWTON, troubled_angle=np.inf))
    for method in ("boys", "variance"):
        gpuloc.localize(*water_virtuals(), method=method)
    assert max(gains) > 1e-4


def test_the_best_ends_of_a_narrow_block_are_carried_into_the_wide_one(monkeypatch):
    tensor = shells_among_others(1, 30)
    noise = 1e-3 * np.random.default_rng(0).normal(size=tensor.shape)
    tensor = tensor + noise + noise.transpose(0, 2, 1)
    mixtures = rivals._mixtures
    # The wide block's own starts, which are the odd draws, are made useless.
    monkeypatch.setattr(
        rivals, "_mixtures", lambda size, draw: np.eye(size) if draw % 2 else mixtures(size, draw)
    )
    assert climbed(tensor)[0] == pytest.approx(shell()[1], rel=0.2)
    monkeypatch.setattr(rivals, "SEARCH", replace(SEARCH, carried=0))
    assert climbed(tensor)[0] < 0.5 * shell()[1]


def test_a_set_too_large_for_the_usual_search_is_searched_if_its_operators_are_few(monkeypatch):
    """Such are the bent bonds around a porphyrin, under Boys."""
    tensor = np.random.default_rng(1).normal(size=(3, 22, 22))
    tensor += tensor.transpose(0, 2, 1).copy()
    ends = (gpuloc.localize_operators(tensor, start="random", angle=60, seed=k) for k in range(24))
    turn = min(ends, key=lambda end: end.value).rotation
    assert climbed(turn.T @ tensor @ turn)[0] > 10
    monkeypatch.setattr(subspaces, "SEARCH", replace(SEARCH, conjugated_level=np.inf))
    assert climbed(turn.T @ tensor @ turn)[0] < 1
