"""One finite-difference check, run over every functional and storage form."""

import numpy as np
import pytest
from scipy.linalg import expm

from gpuloc.device import Budget, Device
from gpuloc.driver.checks import fragment_atoms
from gpuloc.functionals import CHARGES, FUNCTIONALS, Job, npl
from gpuloc.operators import Driver
from tests import oracle
from tests.molecules import occupied

SOFTPLUS = Driver.custom(
    lambda x: np.logaddexp(0, x), lambda x: 1 / (1 + np.exp(-x)), lambda x: 0.5 / (1 + np.cosh(x))
)
DRIVERS = {"2": Driver.power(2), "4": Driver.power(4), "2.5": Driver.power(2.5), "own": SOFTPLUS}
CASES = [
    *((m, None, h) for m in ("npl", "screened", "ndl", "boys", "ibo") for h in DRIVERS),
    *((m, None, "2") for m in ("er", "vn")),
    *(("pm", charges, "2") for charges in CHARGES),
]


def build(method, h, monkeypatch, charges=None, batch=10**7):
    mol, coeff = occupied("hydroxylamine")
    if method == "screened":
        monkeypatch.setattr(npl, "DENSE_ORBITALS", 0)
    budget, overlap = Budget(10**10, 0, batch, ""), mol.intor("int1e_ovlp")
    atoms = fragment_atoms(mol, None)
    arrays = (coeff, overlap, overlap @ coeff)
    job = Job(mol, *arrays, Device(), budget, h, atoms, coeff, lambda *_: None, charges)
    operators = FUNCTIONALS["npl" if method == "screened" else method].plan(job).build().operators
    assert (operators.storage == "screened") == (method == "screened")
    return operators


def antisymmetric(seed, n=9):
    matrix = np.random.default_rng(seed).normal(size=(n, n))
    return (matrix - matrix.T) / n


@pytest.mark.parametrize("batch", [1, 10**7])
@pytest.mark.parametrize(("method", "charges", "h"), CASES)
def test_gradient_and_hessian_products_match_finite_differences(
    method, charges, h, batch, monkeypatch
):
    h = DRIVERS[h]
    monkeypatch.setattr("gpuloc.operators.screened._NEAR_ERROR", 1e-12)
    # Second differences would magnify what screening leaves out of the value.
    monkeypatch.setattr("gpuloc.operators.screened.EXACT", 1e-13)
    operators = build(method, h, monkeypatch, charges, batch)
    start, a, b = expm(antisymmetric(0)), antisymmetric(1), antisymmetric(2)
    point = operators.at(start, h)

    def value(step):
        return operators.at(start @ expm(step), h).value

    t = 2e-4 if h.exponent == 2.5 else 1e-3  # |x|^2.5 is not smooth at small populations.
    slope = (8 * (value(t * a) - value(-t * a)) - value(2 * t * a) + value(-2 * t * a)) / (12 * t)
    assert np.vdot(point.gradient, a) / 2 == pytest.approx(slope, abs=1e-7 * point.gradient_norm)
    mixed = sum(s * u * value(t * (s * a + u * b)) for s in (1, -1) for u in (1, -1)) / (4 * t * t)
    for dtype in (np.float64, np.float32):
        product = point.hessian(dtype)(a.astype(dtype))
        assert product.dtype == dtype
        assert np.vdot(product, b) / 2 == pytest.approx(mixed, abs=5e-5 * float(abs(product).max()))


@pytest.mark.parametrize("method", ["npl", "screened", "ndl", "boys", "pm", "ibo"])
def test_patches_are_blocks_of_the_defining_tensor(method, monkeypatch):
    mol, coeff = occupied("hydroxylamine")
    monkeypatch.setattr("gpuloc.operators.screened._NEAR_ERROR", 1e-12)
    h, turn, group = DRIVERS["4"], expm(antisymmetric(3)), np.array([7, 0, 3, 4])
    point = build(method, h, monkeypatch).at(turn, h)
    tensor = oracle.operators(mol, coeff, "npl" if method == "screened" else method)
    expected = (turn.T @ tensor @ turn)[:, group[:, None], group].transpose(1, 2, 0)
    found = point.patches(group[None])[0]
    # Populations come with their operators in another order.
    np.testing.assert_allclose(np.sort(found), np.sort(expected), atol=1e-7)


@pytest.mark.parametrize("error", [0, 1e-5, 1e-3])
def test_a_screened_gradient_is_about_as_accurate_as_was_asked(error, monkeypatch):
    h, turn = DRIVERS["2"], expm(0.1 * antisymmetric(4))
    exact = build("npl", h, monkeypatch).at(turn, h)
    rough = build("screened", h, monkeypatch).at(turn, h, error)
    assert abs(rough.gradient - exact.gradient).max() < 5 * max(error, 2e-8)
    assert rough.error == error


def test_gradients_summed_by_increments_stay_exact(monkeypatch):
    h, turn = DRIVERS["2"], expm(0.1 * antisymmetric(4))
    dense, screened = build("npl", h, monkeypatch), build("screened", h, monkeypatch)
    depths = []
    for seed in range(8):
        turn = turn @ expm(1e-4 * antisymmetric(seed))
        exact, summed = dense.at(turn, h), screened.at(turn, h)
        depths.append(screened._base.increments)
        assert abs(summed.gradient - exact.gradient).max() < 1e-7
        assert summed.value == pytest.approx(exact.value, abs=1e-8)
    assert depths == [0, 1, 2, 3, 4, 5, 0, 1]
