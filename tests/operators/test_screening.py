"""Each screened quantity against its true error, and the stability test against a far saddle."""

from functools import cache

import numpy as np
import pytest
from pyscf import gto
from scipy.linalg import expm

import gpuloc
from bench.speed.structures import SERIES
from gpuloc.device import compiler
from gpuloc.functionals import FUNCTIONALS, npl
from gpuloc.linalg import Panels, multiply
from gpuloc.operators import Dense, HFunction
from gpuloc.operators.near import NearPairs
from gpuloc.solver.parameters import NEWTON
from tests import oracle
from tests.jobs import make_job, peptide

pytestmark = pytest.mark.slow


@cache
def local_orbitals(name):
    if name == "peptide":
        mol, coeff = peptide()
    else:
        # Minimal-basis orbitals projected into a diffuse basis get its large cancelling tails.
        atoms = [*SERIES["water"](60), ("Zn", (0, 0, 7.5))]
        mol = gto.M(atom=atoms, basis={"default": "6-31++g", "Zn": "def2-svp"}, verbose=0)
        small = gto.M(atom=atoms, basis="minao", verbose=0)
        cross = gto.intor_cross("int1e_ovlp", mol, small)[:, small.search_ao_label("O|Zn")]
        coeff = np.linalg.solve(mol.intor("int1e_ovlp"), cross)
        values, axes = np.linalg.eigh(coeff.T @ cross)
        return mol, coeff @ (axes / values**0.5) @ axes.T
    return mol, gpuloc.localize(mol, coeff, method="boys").mo_coeff


@cache
def both_forms(name, method):
    """The screened operators, and the same ones as a plain tensor from PySCF."""
    mol, coeff = local_orbitals(name)
    job = make_job(mol, coeff, accuracy=1e-11)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(npl, "DENSE_WORK", 0)
        operators = FUNCTIONALS[method].form(job).build(job).operators
    return operators, Dense(oracle.operators(mol, coeff, method), 10**8)


def turn(n, size):
    step = np.random.default_rng(0).normal(0, size, (n, n))
    step *= np.exp(-abs(np.arange(n)[:, None] - np.arange(n)) / 5)
    return step - step.T


CASES = [("peptide", "npl"), ("diffuse", "npl"), ("peptide", "boys"), ("peptide", "ibo")]


@pytest.mark.parametrize(("name", "method"), CASES)
@pytest.mark.parametrize("error", [3e-2, 1e-3, 1e-5, 3e-8])
def test_a_screened_gradient_is_as_accurate_as_was_asked(name, method, error):
    (screened, dense), h = both_forms(name, method), HFunction.power(2)
    rotation = expm(turn(dense.n, 0.02))
    exact, rough = dense.at(rotation, h), screened.at(rotation, h, error)
    assert abs(rough.gradient - exact.gradient).max() < max(3 * error, exact.roundoff, 1e-7)
    if method != "boys":  # Its operators are centred, which shifts L.
        assert screened.value(rotation, h) == pytest.approx(exact.value, rel=1e-10)


@pytest.mark.parametrize(("name", "method"), CASES)
def test_a_screened_product_is_with_the_whole_hessian(name, method):
    (screened, dense), h = both_forms(name, method), HFunction.power(2)
    rotation, step = expm(turn(dense.n, 0.02)), np.random.default_rng(1).normal(size=(dense.n,) * 2)
    step = 0.1 * (step - step.T)
    exact = dense.at(rotation, h).hessian(np.float64)(step)
    product = screened.at(rotation, h, 3e-8).hessian(np.float64)
    for error in (1e-2, 1e-5):
        assert abs(product(step, np.full(dense.n, error)) - exact).max() < 10 * error


@pytest.mark.parametrize("name", ["peptide", "diffuse"])
def test_gradients_made_from_increments_stay_accurate(name):
    (screened, dense), h = both_forms(name, "npl"), HFunction.power(2)
    rotation = expm(turn(dense.n, 0.02))
    screened.at(rotation, h, 3e-8)
    for count, size in enumerate([1e-3, 3e-4, 1e-4, 1e-5, 1e-6], 1):
        rotation = rotation @ expm(turn(dense.n, size))
        error = screened.at(rotation, h, 3e-8).gradient - dense.at(rotation, h).gradient
        assert screened._last.increments == count
        assert abs(error).max() < NEWTON.error_margin * 3e-8


@pytest.mark.parametrize(("method", "tol"), [("npl", 1e-6), ("npl", 3e-8), ("ibo", 1e-6)])
def test_the_exact_gradient_of_a_result_is_within_the_tolerance(method, tol):
    mol, coeff = peptide()
    result = gpuloc.localize(mol, coeff, method=method, tol=tol)
    operators = Dense(oracle.operators(mol, result.mo_coeff, method), 10**8)
    exact = operators.at(np.eye(176), HFunction.power(FUNCTIONALS[method].exponent))
    assert exact.gradient_norm < tol and result.value == pytest.approx(exact.value, rel=1e-11)


def test_the_far_field_needs_few_of_the_nuclei():
    mol, coeff = peptide(300)
    job = make_job(mol, coeff, accuracy=1e-11)
    tiles = npl.form(job).build(job).operators.tiles.tiles
    assert np.mean([len(tile.far_singles) for tile in tiles]) < 0.5 * mol.natm


@pytest.mark.parametrize("fragments", [3, 40])
def test_the_far_field_holds_for_fragments_and_any_h(fragments):
    mol, coeff = local_orbitals("peptide")
    sets, h = np.array_split(np.arange(mol.natm), fragments), HFunction.power(2.5)
    job = make_job(mol, coeff, fragments=[part.tolist() for part in sets], accuracy=1e-11)
    tensor = oracle.operators(mol, coeff, "npl")
    exact = Dense(np.array([tensor[part].sum(0) for part in sets]), 10**8).at(np.eye(176), h)
    operators = npl.form(job).build(job).operators
    found = operators.at(np.eye(176), h, 1e-8)
    assert abs(found.gradient - exact.gradient).max() < 1e-10 * exact.scale
    assert operators.value(np.eye(176), h) == pytest.approx(exact.value, rel=1e-10)


@pytest.mark.parametrize(("atoms", "fragments"), [(90, 40), (90, None), (300, None)])
def test_a_field_is_as_accurate_as_was_asked_if_one_operator_has_all_the_weight(atoms, fragments):
    """The strengths of a tile's leading columns then say least about those of its later ones."""
    mol, coeff = peptide(atoms)
    sets = fragments and [part.tolist() for part in np.array_split(np.arange(mol.natm), fragments)]
    job = make_job(mol, coeff, fragments=sets, accuracy=1e-11)
    tiles = npl.form(job).build(job).operators.tiles
    chosen = np.linspace(0, tiles.count - 1, 8).astype(int).repeat(16)
    weights = 10 * np.eye(tiles.count)[chosen]
    orbitals = np.random.default_rng(0).normal(0, 0.3, (mol.nao, len(chosen)))
    exact = tiles._plain_fields(orbitals, weights)
    for error in (3e-2, 1e-4, 1e-7):
        found = tiles.fields([(Panels.of(orbitals), weights)], error).matrix()
        assert abs(found - exact).max() < error


def test_the_numpy_forms_give_what_the_compiled_kernels_do(monkeypatch):
    def outcome():
        job = make_job(*peptide(20), accuracy=1e-11)
        operators = npl.form(job).build(job).operators
        point = operators.at(expm(turn(job.n, 0.1)), HFunction.power(2))
        return point.diagonals, point.gradient, point.hessian(np.float64)(turn(job.n, 0.1))

    monkeypatch.setattr(npl, "DENSE_WORK", 0)
    compiled = outcome()
    monkeypatch.setattr(compiler, "host_library", lambda source: None)
    for got, expected in zip(compiled, outcome(), strict=True):
        np.testing.assert_allclose(got, expected, rtol=0, atol=1e-7)


@pytest.mark.parametrize("error", [1e-2, 1e-6, 1e-13])
def test_a_screened_matrix_product_is_as_accurate_as_was_asked(error):
    left, right = expm(turn(333, 0.3))[:, :201], expm(turn(333, 0.2))[:, 50:]
    deviation = abs(multiply(Panels.of(left), right.T.copy().T, error) - left.T @ right).max()
    assert 0 < deviation < 2 * error


def test_a_saddle_between_two_distant_orbitals_is_found():
    """The two are no near pair, and neither has a coupling to any neighbour that shows it."""
    n, places = 200, np.arange(200.0)
    tensor = np.zeros((2, n, n))
    tensor[0] = np.diag(places)
    tensor[1, 5, 190] = tensor[1, 190, 5] = 100
    point = Dense(tensor, 10**7).at(np.eye(n), HFunction.power(2))
    assert not point.gradient_norm and not NearPairs.of(point.closeness()).slots[5, 190]
    result = gpuloc.localize_operators(tensor, start="given")
    assert result.stable and "saddle" in [step.phase for step in result.history]
    assert result.value == pytest.approx((places**2).sum() + 2 * 100**2 - 185**2 / 2)


@pytest.mark.parametrize("method", ["npl", "boys", "pm"])
def test_two_distant_orbitals_mixed_half_and_half_are_a_saddle(method):
    mol, coeff = peptide()
    best = gpuloc.localize(mol, coeff, method=method)
    mixed = best.mo_coeff.copy()
    mixed[:, [0, -1]] = mixed[:, [0, -1]] @ np.array([[1, 1], [1, -1]]) / 2**0.5
    with pytest.warns(gpuloc.ConvergenceWarning):
        stuck = gpuloc.localize(mol, mixed, method=method, start="given", max_steps=0, tol=1e4)
    assert stuck.converged and not stuck.stable
    again = gpuloc.localize(mol, mixed, method=method, start="given")
    assert again.stable and again.value == pytest.approx(best.value, abs=1e-5)


@pytest.mark.parametrize("count", [1, 2, 5])
@pytest.mark.parametrize("storage", ["dense", "screened"])
def test_a_few_orbitals_of_a_large_molecule_get_as_accurate_integrals(count, storage, monkeypatch):
    mol, coeff = peptide()
    monkeypatch.setattr(npl, "DENSE_WORK", np.inf if storage == "dense" else 0)
    result = gpuloc.localize(mol, coeff[:, -count:])
    exact = oracle.value(oracle.operators(mol, result.mo_coeff, "npl"))
    assert result.storage == storage and result.value == pytest.approx(exact, abs=5e-8)


def test_the_orbitals_of_a_metals_core_are_as_close_as_any_can_be():
    """Their rotations are the softest of all, and steps that leave them out crawl."""
    operators, _ = both_forms("diffuse", "npl")
    point = operators.at(np.eye(operators.n), HFunction.power(2), 1e-3)
    on_zinc = np.flatnonzero(point.diagonals.max(1) > 150)
    assert len(on_zinc) > 3
    assert point.closeness()[np.ix_(on_zinc, on_zinc)] == pytest.approx(1, abs=0.02)
