"""Intrinsic atomic orbitals: a minimal basis, polarized so that it spans the occupied orbitals.

    A = [O Õ + (1 − O)(1 − Õ)] P₁₂,   then symmetrically orthogonalized

P₁₂ is the reference basis projected into the molecule's. O projects on the occupied orbitals,
and Õ on what is left of them after projection onto the reference basis and back.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.linalg

from gpuloc.atoms.minimal import cross_overlap, reference
from gpuloc.atoms.orthogonal import Coordinates, orthonormal, symmetric
from gpuloc.errors import InputError

# Ground-state orbitals have over 0.8 of their norm in the reference basis, even in anions.
LEAST_WEIGHT = 0.3
_ADVICE = "IAOs describe occupied and valence orbitals only"


@dataclass(frozen=True, eq=False)
class Iaos:
    """Orthonormal IAOs. Each shell's 2l + 1 functions are adjacent, in PySCF's order of m.

    Attributes:
        coeff: (nao, m) AO coefficients.
        atoms: (m,) each IAO's atom, ascending.
        n: (m,) its principal quantum number.
        l: (m,) its angular momentum.
        core: (m,) whether it lies below the valence.
    """

    coeff: np.ndarray
    atoms: np.ndarray
    n: np.ndarray
    l: np.ndarray
    core: np.ndarray


def build(mol: Any, occupied: np.ndarray, overlap: np.ndarray | None = None) -> Iaos:
    """The IAOs that span `occupied` (nao, n); with n = 0, the projected reference basis.

    Raises:
        InputError: the minimal basis can't describe these orbitals.
    """
    minimal = reference(mol)
    count, size = occupied.shape[1], len(minimal.atoms)
    if count > size:
        raise InputError(f"{count} orbitals don't fit in this molecule's {size} IAOs: {_ADVICE}")
    if size == 0:
        return Iaos(np.zeros((mol.nao, 0)), minimal.atoms, minimal.n, minimal.l, minimal.core)
    space = Coordinates(mol.intor_symmetric("int1e_ovlp") if overlap is None else overlap)
    vectors = space.of_projections(cross_overlap(mol, minimal))
    if count:
        try:
            orbitals = orthonormal(space.of_orbitals(occupied))
        except np.linalg.LinAlgError:
            raise InputError("the orbitals that define the IAOs are linearly dependent") from None
        _polarize(vectors, orbitals, minimal.overlap)
    vectors, rank = symmetric(vectors)
    if rank < size:
        raise InputError(
            f"the basis holds only {rank} of this molecule's {size} minimal atomic orbitals; "
            "is an ECP missing, or do two atoms coincide?"
        )
    return Iaos(space.coefficients(vectors), minimal.atoms, minimal.n, minimal.l, minimal.core)


def _polarize(vectors: np.ndarray, orbitals: np.ndarray, metric: np.ndarray) -> None:
    """Turn P₁₂ (r, m) into A in place; `metric` is the reference basis's own overlap."""
    try:
        factor = np.linalg.cholesky(metric)
    except np.linalg.LinAlgError:
        raise InputError("the minimal basis is singular; do two atoms coincide?") from None
    overlaps = orbitals.T @ vectors
    inside = scipy.linalg.solve_triangular(factor, overlaps.T, lower=True)
    weights = inside.T @ inside
    try:
        # This test is far cheaper than the lowest eigenvalue, which only the message needs.
        np.linalg.cholesky(weights - LEAST_WEIGHT * np.eye(len(weights)))
    except np.linalg.LinAlgError:
        least = max(0.0, np.linalg.eigvalsh(weights)[0])
        raise InputError(
            f"a combination of these orbitals has only {least:.0%} of its weight in the "
            f"minimal basis: {_ADVICE}"
        ) from None
    plain = orthonormal(
        vectors @ scipy.linalg.solve_triangular(factor, inside, lower=True, trans="T")
    )
    plain_overlaps = plain.T @ vectors
    vectors -= plain @ plain_overlaps
    vectors += orbitals @ (2 * (orbitals.T @ plain) @ plain_overlaps - overlaps)
