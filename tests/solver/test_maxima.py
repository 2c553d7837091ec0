"""The result is a true maximum, and claims no more than was checked."""

import csv

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from pyscf import dft, lo

import gpuloc
from tests import oracle
from tests.molecules import SHARED, occupied
from tests.solver.ferrocene import ferrocene

pytestmark = pytest.mark.slow

REFERENCE = SHARED / "reference.tsv"
LINES = REFERENCE.read_text().splitlines() if REFERENCE.exists() else []
ROWS = list(csv.DictReader(LINES, delimiter="\t"))


@pytest.mark.parametrize("row", ROWS or [None], ids=lambda r: r and f"{r['file']}-{r['method']}")
def test_the_reference_value_is_reached_or_beaten(row, shared):
    wavefunction = gpuloc.load(shared / "scf" / row["file"])
    mol, coeff = wavefunction.mol, wavefunction.mo_coeff[:, wavefunction.mo_occ > 0]
    starts = 8 if row["file"].startswith(("ni_co4", "fecl6")) else 1
    result = gpuloc.localize(mol, coeff, method=row["method"], starts=starts, device="cpu")
    assert result.converged and result.stable and result.gradient_norm <= 1e-6
    value = result.value
    if row["method"] == "vn":
        grid = dft.Grids(mol).set(level=4).build()
        value = (grid.weights @ (mol.eval_gto("GTOval", grid.coords) @ result.mo_coeff) ** 4).sum()
        assert result.value == pytest.approx(value, rel=1e-3)
    assert value >= float(row["value"]) - float(row["tolerance"])


@pytest.mark.parametrize("start", ["auto", "given"])
@pytest.mark.parametrize(
    ("method", "peer", "optimum"),
    [("boys", lo.Boys, 6.893914), ("pm", lo.PM, 4.101411), ("er", lo.ER, 8.268602)],
)
def test_the_saddles_where_pyscf_stops_on_water_are_left(method, peer, optimum, start):
    mol, coeff = occupied("water")
    stuck = peer(mol, coeff).kernel()
    charges = "meta-lowdin" if method == "pm" else None  # PySCF's default.
    result = gpuloc.localize(mol, stuck, method=method, charges=charges, start=start)
    assert peer(mol, result.mo_coeff).cost_function() == pytest.approx(optimum, abs=2e-5)


@pytest.mark.parametrize("method", ["npl", "ndl", "boys", "pm", "ibo"])
@pytest.mark.parametrize("name", ["ethane", "benzene"])
def test_symmetric_molecules_end_on_a_maximum_from_canonical_orbitals(name, method):
    mol, coeff = occupied(name, "sto-3g")
    result = gpuloc.localize(mol, coeff, method=method, start="given")
    p = 4 if method == "ibo" else 2
    oracle.assert_maximum(oracle.operators(mol, result.mo_coeff, method), result, p)
    best = gpuloc.localize(mol, coeff, method=method, starts=3)
    assert result.value == pytest.approx(best.value, abs=1e-5)


def collective_saddle():
    """Stationary and stable in every single pair, but not in a combination of them."""
    random = np.random.default_rng(0)
    while True:
        tensor = random.normal(size=(2, 4, 4))
        # Each pair is coupled by an operator on which its diagonals agree, so it is stationary.
        tensor = np.array([np.diag(tensor[0, 0]), (tensor[1] + tensor[1].T) * (1 - np.eye(4)) / 4])
        hessian = oracle.derivatives(tensor)[1]
        if hessian.diagonal().max() < -0.1 and np.linalg.eigvalsh(hessian).max() > 0.1:
            return tensor


def test_a_saddle_that_no_pair_rotation_sees_is_found_and_left():
    tensor = collective_saddle()
    with pytest.warns(gpuloc.ConvergenceWarning, match="not shown to be an optimum"):
        stuck = gpuloc.localize_operators(tensor, start="given", max_steps=0)
    assert stuck.converged and not stuck.stable and not stuck.maxima
    result = gpuloc.localize_operators(tensor, start="given")
    assert "saddle" in [step.phase for step in result.history]
    assert result.value > stuck.value + 1e-4
    oracle.assert_maximum(result.rotation.T @ tensor @ result.rotation, result)


@settings(derandomize=True, max_examples=25, deadline=None, database=None)
@given(
    st.integers(0, 999),
    st.integers(1, 12),
    st.integers(1, 9),
    st.sampled_from([2, 3, 4]),
    st.booleans(),
)
def test_any_operators_end_on_an_optimum(seed, count, n, p, minimize):
    tensor = np.random.default_rng(seed).normal(size=(count, n, n))
    tensor = tensor @ tensor.transpose(0, 2, 1) / n
    result = gpuloc.localize_operators(tensor, exponent=p, minimize=minimize)
    turned = result.rotation.T @ tensor @ result.rotation
    oracle.assert_maximum(turned, result, p, -1 if minimize else 1)


@pytest.mark.parametrize("scale", [1e-9, 1, 1e6])
def test_commuting_operators_are_diagonalized_in_any_units(scale):
    random = np.random.default_rng(1)
    axes, spectra = np.linalg.qr(random.normal(size=(40, 40)))[0], random.normal(size=(3, 40))
    result = gpuloc.localize_operators(scale * (axes * spectra[:, None]) @ axes.T, start="given")
    assert result.stable
    assert result.value == pytest.approx(scale**2 * (spectra**2).sum(), rel=1e-9)


def test_a_run_that_falls_short_warns_and_returns_its_best():
    mol, coeff = occupied("benzene", "sto-3g")
    with pytest.warns(gpuloc.ConvergenceWarning, match="max_steps=1"):
        result = gpuloc.localize(mol, coeff, start="given", max_steps=1)
    tensor = oracle.operators(mol, result.mo_coeff, "npl")
    assert not result.converged and not result.stable
    assert result.gradient_norm == pytest.approx(abs(oracle.derivatives(tensor)[0]).max())
    assert result.value == pytest.approx(oracle.value(tensor))
    assert result.value > result.history[0].value


def test_several_starts_keep_the_best_and_count_the_distinct_maxima():
    tensor = np.random.default_rng(2).normal(size=(6, 10, 10))
    result = gpuloc.localize_operators(tensor + tensor.transpose(0, 2, 1), starts=12, angle=60)
    ends = list({step.start: step.value for step in result.history}.values())
    assert len(result.maxima) == len(set(np.round(ends, 5))) > 1
    assert sum(maximum.count for maximum in result.maxima) == 12
    assert result.value == pytest.approx(max(ends)) == result.maxima[0].value


@pytest.mark.parametrize("method", ["npl", "boys", "ibo"])
def test_the_plain_sweep_reaches_the_same_maximum(method):
    mol, coeff = occupied("hydroxylamine")
    plain = gpuloc.localize(mol, coeff, method=method, solver="sequential", start="random")
    assert {step.phase for step in plain.history} == {"start", "sweep"} and plain.stable
    assert plain.value == pytest.approx(gpuloc.localize(mol, coeff, method=method).value, abs=1e-6)


@pytest.mark.parametrize("seed", range(4))
def test_a_soft_mode_ends_at_its_best_angle_whatever_the_start(seed):
    """Von Niessen's softest mode in ethene has a curvature of 2e-4, so 1e-6 leaves it 5e-3 rad."""
    mol, coeff = occupied("ethene")
    best = gpuloc.localize(mol, coeff, method="vn", tol=1e-11).mo_coeff
    found = gpuloc.localize(mol, best, method="vn", start="random", angle=1, seed=seed).mo_coeff
    np.testing.assert_allclose(found, best, atol=1e-4)


def test_localizing_localized_orbitals_never_ends_lower():
    missed = 0
    for seed in range(2):
        # Among fewer orbitals, the default start's search finds the best maximum too.
        tensor = np.random.default_rng(seed).normal(size=(20, 24, 24))
        tensor += tensor.transpose(0, 2, 1).copy()
        best = gpuloc.localize_operators(tensor, starts=6, angle=60)
        missed += gpuloc.localize_operators(tensor).value < best.value - 1e-3
        again = gpuloc.localize_operators(best.rotation.T @ tensor @ best.rotation)
        assert again.stable and again.value > best.value - 1e-8
    assert missed


@pytest.mark.slow
def test_a_flat_mode_that_swings_does_not_hold_up_the_others(shared):
    """Iron's core orbitals mix almost freely, while the rings have a long way to turn."""
    mol, orbitals = ferrocene(shared, 1e-3)
    for seed in range(8):
        assert gpuloc.localize(mol, orbitals, start="random", seed=seed, max_steps=100).stable
