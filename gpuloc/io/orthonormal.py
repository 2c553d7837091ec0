"""The test that every loaded file must pass, CᵀSC = 1, and the removal of print rounding.

A file is refused if an element of CᵀSC − 1 exceeds both 5·10⁻⁴ and what its digits explain, which
`rounding.py` estimates. Orbitals with large coefficients are allowed up to 0.05. Smaller errors are
removed by Gram–Schmidt, from the most occupied orbital down.
"""

from collections.abc import Callable
from functools import cache

import numpy as np
import scipy.linalg

from gpuloc.device.memory import free_host_memory
from gpuloc.errors import InputError, MemoryLimitError
from gpuloc.io.contents import Orbitals

# Coefficients printed to four decimals miss by up to about 3e-4.
TOLERANCE = 5e-4
_EXACT = 1e-8
_HOPELESS = 0.05


def require(needed: int, what: str) -> None:
    """Fail at once if `needed` bytes are not free."""
    if needed > (free := free_host_memory()):
        raise MemoryLimitError(
            f"{what} need about {needed / 1e9:.1f} GB to load, and {free / 1e9:.1f} GB is free"
        )


def check_memory(functions: int, orbitals: int) -> None:
    """Fail at once if the overlap matrices and a few copies of the orbitals can't be held."""
    needed = 8 * functions * (2 * functions + 4 * orbitals)
    require(needed, f"{orbitals} orbitals over {functions} basis functions")


def leniency(coeff: np.ndarray) -> np.ndarray:
    """(n,) factors on the tolerance, since large coefficients magnify a rounded geometry."""
    return np.clip(np.sqrt(np.einsum("pi,pi->i", coeff, coeff)), 1, 300)


def tighten(
    orbitals: Orbitals, overlap: np.ndarray, spin: str = "", explained: Callable[[], float] = float
) -> tuple[Orbitals, float]:
    """The orbitals made orthonormal, and the largest |CᵀSC − 1| that they had.

    Raises `InputError` if print rounding can't explain it. Gram–Schmidt runs from the most
    occupied orbital down, so the occupied space takes in nothing from the virtual one.
    `explained` gives the error that the file's digits account for, and is called only at need.
    """
    coeff = orbitals.coeff
    if not coeff.size:
        return orbitals, 0.0
    gram = coeff.T @ (overlap @ coeff)
    error = gram.copy()
    error[np.diag_indices_from(error)] -= 1
    deviation = float(np.abs(error, out=error).max())
    if deviation <= _EXACT:
        return orbitals, deviation
    scale = leniency(coeff)
    allowed = TOLERANCE * np.outer(scale, scale)
    if deviation < _HOPELESS and (error > allowed).any():
        allowed *= max(1.0, explained() / TOLERANCE)
    error /= np.minimum(allowed, _HOPELESS, out=allowed)
    i, j = sorted(np.unravel_index(error.argmax(), error.shape))
    order = np.lexsort((scale.round(), -orbitals.occ.round(2)))
    if error[i, j] <= 1:
        factor, failed = scipy.linalg.lapack.dpotrf(gram[np.ix_(order, order)], lower=True)
        if not failed:
            tight = np.empty_like(coeff)
            tight[:, order] = scipy.linalg.solve_triangular(factor, coeff.T[order], lower=True).T
            return orbitals._replace(coeff=tight), deviation
    if i == j:
        fault = f"{spin}orbital {i + 1} has a squared norm of {gram[i, i]:.5g}"
    else:
        fault = f"{spin}orbitals {i + 1} and {j + 1} overlap by {gram[i, j]:.2g}"
    raise InputError(f"the orbitals are not orthonormal: {fault}")


def tighten_all(
    sets: list[Orbitals], overlap: np.ndarray, explained: Callable[[], float] = float
) -> tuple[list[Orbitals], tuple[str, ...]]:
    """`tighten` for each spin, with a note if the change is large enough to report."""
    names = ("α ", "β ") if len(sets) == 2 else ("",)
    once = cache(explained)
    results = [tighten(each, overlap, name, once) for each, name in zip(sets, names, strict=True)]
    worst = max(deviation for _, deviation in results)
    note = f"re-orthonormalized the orbitals, which print rounding had left off by {worst:.0e}"
    return [each for each, _ in results], (note,) if worst > 1e-5 else ()
