"""One finite-difference check, run over every functional and storage form."""

import numpy as np
import pytest
from scipy.linalg import expm

from gpuloc.functionals import CHARGES, FUNCTIONALS, npl
from gpuloc.operators import HFunction
from gpuloc.solver.model import NearModel
from tests import oracle
from tests.jobs import make_job
from tests.molecules import occupied

SOFTPLUS = HFunction.custom(
    lambda x: np.logaddexp(0, x), lambda x: 1 / (1 + np.exp(-x)), lambda x: 0.5 / (1 + np.cosh(x))
)
FUNCTIONS = {
    "2": HFunction.power(2),
    "4": HFunction.power(4),
    "2.5": HFunction.power(2.5),
    "own": SOFTPLUS,
}
CASES = [
    *((m, None, h) for m in ("npl", "screened", "ndl", "boys", "ibo") for h in FUNCTIONS),
    *((m, None, "2") for m in ("er", "vn")),
    *(("pm", charges, "2") for charges in CHARGES),
]


def build(method, h, monkeypatch, charges=None, batch=10**7):
    if method == "screened":
        monkeypatch.setattr(npl, "DENSE_WORK", 0)
    job = make_job(*occupied("hydroxylamine"), h=h, charges=charges, batch=batch)
    operators = (
        FUNCTIONALS["npl" if method == "screened" else method].form(job).build(job).operators
    )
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
    h = FUNCTIONS[h]
    # Second differences would magnify what screening leaves out of the value.
    monkeypatch.setattr("gpuloc.operators.screened.LEAST_ERROR", 1e-4)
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
def test_blocks_are_those_of_the_defining_tensor(method, monkeypatch):
    mol, coeff = occupied("hydroxylamine")
    h, turn, group = FUNCTIONS["4"], expm(antisymmetric(3)), np.array([7, 0, 3, 4])
    point = build(method, h, monkeypatch).at(turn, h)
    tensor = oracle.operators(mol, coeff, "npl" if method == "screened" else method)
    expected = (turn.T @ tensor @ turn)[:, group[:, None], group].transpose(1, 2, 0)
    found = point.blocks(group[None], 0.0)[0]
    # Populations come with their operators in another order.
    np.testing.assert_allclose(np.sort(found), np.sort(expected), atol=1e-7)


@pytest.mark.parametrize(("method", "charges", "h"), CASES)
def test_the_near_hessian_of_all_pairs_is_the_whole_hessian(method, charges, h, monkeypatch):
    monkeypatch.setattr("gpuloc.operators.screened._NEAR_ACCURACY", 1e-7)
    point = build(method, FUNCTIONS[h], monkeypatch, charges).at(
        expm(antisymmetric(0)), FUNCTIONS[h]
    )
    model, step = NearModel.at(point, 1e-6, 64, 10**7), antisymmetric(1)
    whole = point.hessian(np.float64)(step)
    near = model.hessian(model.pairs.gather(step).astype(np.float32))
    np.testing.assert_allclose(near, model.pairs.gather(whole), atol=2e-5 * abs(whole).max())
