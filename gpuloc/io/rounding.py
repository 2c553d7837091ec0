"""How far from orthonormal the digits of a file can leave its orbitals.

The digits are read off the numbers themselves, so this holds for every format. The basis, the
geometry and the coefficients are each moved at random within their last digit, and the change in
CᵀSC is measured.
"""

import numpy as np

from gpuloc.io.contents import BOHR_PER_ANGSTROM, Contents, Orbitals, Shell
from gpuloc.io.dialects import Dialect
from gpuloc.io.shells import build_molecule

# No program prints fewer, so rounder numbers than these are taken to be exact in their last places.
_FEWEST_DECIMALS, _FEWEST_FIGURES = 3, 4
_MOST_DIGITS = 9
_SAMPLE = 20_000
_TRIALS = 3
# The true error is one more such trial, and the largest element varies by less than this factor.
_MARGIN = 4.0


def _are_multiples(values: np.ndarray, unit: np.ndarray | float) -> bool:
    return bool(np.all(abs(values / unit - np.rint(values / unit)) < 1e-3))


def last_digit(values: np.ndarray) -> np.ndarray:
    """The unit of each value's last printed digit, if all have one fixed or scientific format.

    A zero in a scientific format may stand for a value that was too small to be printed.
    """
    sample = values[values != 0]
    sample = sample[:: 1 + len(sample) // _SAMPLE]
    units = np.zeros(values.shape)
    for decimals in range(_FEWEST_DECIMALS, _MOST_DIGITS):
        if _are_multiples(sample, 10.0**-decimals):
            units += 10.0**-decimals
            break
    for figures in range(_FEWEST_FIGURES, _MOST_DIGITS):
        unit = 10.0 ** (1 - figures)
        if _are_multiples(sample, unit * 10 ** np.floor(np.log10(abs(sample)))):
            own = unit * 10 ** np.floor(np.log10(np.where(values == 0, 1, abs(values))))
            omitted = 2 * min(unit, abs(sample).min(initial=unit))
            return np.maximum(units, np.where(values == 0, omitted, own))
    return units


def _noise(values: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """A rounding error for each value. Equal values, as in an element's basis, get the same."""
    distinct, places = np.unique(values, return_inverse=True)
    return last_digit(values) * rng.uniform(-0.5, 0.5, len(distinct))[places].reshape(values.shape)


def _disturbed_overlap(
    contents: Contents, dialect: Dialect, rng: np.random.Generator
) -> np.ndarray:
    exponents = np.concatenate([shell.exponents for shell in contents.shells])
    printed = np.concatenate([shell.coefficients for shell in contents.shells])
    exponents *= np.exp(_noise(exponents, rng) / exponents)
    factors = 1 + _noise(printed, rng) / np.where(printed == 0, 1, printed)
    cuts = np.cumsum([len(shell.exponents) for shell in contents.shells])[:-1]
    shells: list[Shell] = [
        shell._replace(exponents=own, coefficients=shell.coefficients * factor)
        for shell, own, factor in zip(
            dialect.shells, np.split(exponents, cuts), np.split(factors, cuts), strict=True
        )
    ]
    # The coordinates were printed either in bohr or in ångström.
    coords = contents.coords + sum(
        unit * _noise(contents.coords / unit, rng) for unit in (1, BOHR_PER_ANGSTROM)
    )
    mol = build_molecule(contents.elements, contents.elements, coords, shells)
    return mol.intor("int1e_ovlp", hermi=1)


def explained_error(contents: Contents, dialect: Dialect) -> float:
    """The largest element of CᵀSC − 1 that the file's digits account for, among filled orbitals."""
    rng, worst = np.random.default_rng(0), 0.0
    filled: list[Orbitals] = [
        each.take(each.occ > 0.01) if each.occ.any() else each for each in contents.sets
    ]
    for _ in range(_TRIALS):
        change = _disturbed_overlap(contents, dialect, rng) - dialect.overlap
        for printed in (each.coeff for each in filled if each.occ.size):
            coeff = dialect.transform @ printed
            noise = dialect.transform @ (
                last_digit(printed) * rng.uniform(-0.5, 0.5, printed.shape)
            )
            half = coeff.T @ (0.5 * change @ coeff + dialect.overlap @ noise)
            worst = max(worst, abs(half + half.T).max(initial=0))
    return _MARGIN * worst
