"""Float32 work on far tails, whose products would be subnormal."""

import numpy as np

from gpuloc.operators import Driver
from gpuloc.operators.factored import Factored
from gpuloc.operators.protocol import rounded


def test_only_float32_drops_tails_and_only_relative_to_the_largest_entry():
    values = np.array([-1e-12, 1e-20, 1e-23])
    assert rounded(values, np.float32).tolist() == np.float32([-1e-12, 1e-20, 0]).tolist()
    assert rounded(values, np.float64) is values


def test_a_chain_s_hessian_product_is_accurate_and_made_without_subnormal_operands():
    n, rng = 60, np.random.default_rng(0)
    decay = 3.0 ** -abs(np.arange(n)[:, None] - np.arange(n))
    operators = Factored(decay * rng.normal(size=(n, n)), None, np.arange(n), n)
    point = operators.at(np.eye(n), Driver.power(4))
    step = rng.normal(size=(n, n))
    step -= step.T
    with np.errstate(under="raise"):
        product = point.hessian(np.float32)
    exact = point.hessian(np.float64)(step)
    assert abs(product(step.astype(np.float32)) - exact).max() < 1e-6 * abs(exact).max()
