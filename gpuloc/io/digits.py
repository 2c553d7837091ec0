"""Floats in scientific notation, formatted by array operations: a protein has millions."""

import numpy as np

_QUADS = np.array([f"{n:04d}" for n in range(10_000)], "S4").view(np.uint32)
_EXPONENTS = np.array([f"E{n:+03d}" for n in range(-99, 100)], "S4").view(np.uint32)
_LEADS = np.array([f" {sign}{digit}." for sign in " -" for digit in range(10)], "S4").view(
    np.uint32
)
_POWERS = 10.0 ** np.arange(-99, 100)


def scientific(values: np.ndarray, decimals: int) -> np.ndarray:
    """(..., decimals + 8) ASCII codes as "%E" gives them, to a unit in the last place.

    `decimals` is 4, 8 or 12. Values must be below 1e99; those below 1e-98 become zero.
    """
    size = np.abs(values)
    zero = size < 1e-98
    exponent = np.floor(np.log10(np.where(zero, 1.0, size))).astype(np.int64)
    unit = 10**decimals
    digits = np.where(zero, 0, np.rint(size / _POWERS[exponent + 99] * unit)).astype(np.int64)
    carried = digits >= 10 * unit
    digits[carried] //= 10
    exponent += carried
    words = np.empty((*values.shape, decimals // 4 + 2), np.uint32)
    for place in range(decimals // 4, 0, -1):
        digits, quad = np.divmod(digits, 10_000)
        words[..., place] = _QUADS[quad]
    words[..., 0] = _LEADS[digits + 10 * ((values < 0) & ~zero)]
    words[..., -1] = _EXPONENTS[exponent + 99]
    return words.view(np.uint8)
