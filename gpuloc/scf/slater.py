"""STO-nG expansions: least-squares fits of Slater functions by Gaussians.

xTB's basis is made of these. tblite gives each shell's exponent ζ and number of Gaussians but
not the Gaussians, so the fit is made again here.
"""

from functools import cache

import numpy as np
from scipy.optimize import minimize

# The trapezoidal rule in ln r converges exponentially for these integrands.
_STEP = 0.1
_R = np.exp(np.arange(-9, 4.5, _STEP))
_ROOT_WEIGHT = np.sqrt(_STEP * _R**3)


@cache
def expansion(n: int, l: int, count: int) -> tuple[np.ndarray, np.ndarray]:
    """Exponents and coefficients of the normalized r^l exp(−αr²) that best fit r^(n−1) exp(−r).

    For another ζ, multiply the exponents by ζ².
    """
    target = _R ** (n - 1) * np.exp(-_R) * _ROOT_WEIGHT
    target /= np.linalg.norm(target)

    def fit(exponents: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        gaussians = (_R**l * _ROOT_WEIGHT)[:, None] * np.exp(-np.outer(_R**2, exponents))
        gaussians /= np.linalg.norm(gaussians, axis=0)
        return gaussians, np.linalg.lstsq(gaussians, target)[0]

    def log_error(logs: np.ndarray) -> tuple[float, np.ndarray]:
        exponents = np.exp(logs)
        gaussians, coefficients = fit(exponents)
        residual = target - gaussians @ coefficients
        error = residual @ residual
        slope = 2 * coefficients * exponents * ((residual * _R**2) @ gaussians)
        return np.log(error), slope / error

    # The error has several minima, so even-tempered starts of three centres and ratios are tried.
    places = np.arange(count) - (count - 1) / 2
    runs = [
        minimize(
            log_error,
            np.log(centre / n**1.5) + np.log(ratio) * places,
            jac=True,
            method="L-BFGS-B",
            bounds=[(-6, 5)] * count,
            options={"ftol": 1e-15, "gtol": 1e-9},
        )
        for centre in (0.3, 1, 3)
        for ratio in (2, 3, 4.5)
    ]
    exponents = np.sort(np.exp(min(runs, key=lambda run: run.fun).x))[::-1]
    gaussians, coefficients = fit(exponents)
    return exponents, coefficients / np.linalg.norm(gaussians @ coefficients)
