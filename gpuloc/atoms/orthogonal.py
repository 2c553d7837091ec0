"""Orthonormal coordinates for a basis that may be nearly singular."""

import numpy as np
import scipy.linalg
from scipy.linalg.lapack import dpstrf

# A function is left out when less than this fraction of its squared norm is outside the others.
_DEPENDENT = 1e-12


class Coordinates:
    """r orthonormal combinations of nao functions, from the pivoted Cholesky factor S = L Lᵀ."""

    def __init__(self, overlap: np.ndarray) -> None:
        norms = np.sqrt(overlap.diagonal())
        factor, pivots, rank, _ = dpstrf(
            overlap / norms / norms[:, None], tol=_DEPENDENT, lower=True
        )
        self._order = pivots - 1
        self._factor = np.tril(factor[:, :rank]) * norms[self._order, None]
        self.rank = int(rank)

    def of_orbitals(self, coeff: np.ndarray) -> np.ndarray:
        """(r, k) coordinates of orbitals with coefficients (nao, k)."""
        return self._factor.T @ coeff[self._order]

    def of_projections(self, overlaps: np.ndarray) -> np.ndarray:
        """(r, k) coordinates of the projections of functions with AO overlaps (nao, k)."""
        return scipy.linalg.solve_triangular(
            self._factor[: self.rank], overlaps[self._order[: self.rank]], lower=True
        )

    def coefficients(self, vectors: np.ndarray) -> np.ndarray:
        """(nao, k) AO coefficients of the orbitals with coordinates (r, k)."""
        coeff = np.zeros((len(self._order), vectors.shape[1]))
        coeff[self._order[: self.rank]] = scipy.linalg.solve_triangular(
            self._factor[: self.rank], vectors, lower=True, trans="T"
        )
        return coeff


def symmetric(vectors: np.ndarray) -> tuple[np.ndarray, int]:
    """X (XᵀX)^(−1/2) and the rank of X; dependent columns give a tight frame of their span."""
    if vectors.size == 0:
        return vectors, 0
    values, axes = np.linalg.eigh(vectors.T @ vectors)
    if values[0] > 1e-5 * values[-1] and values[0] > 1e-14:
        axes *= values**-0.25
        return vectors @ (axes @ axes.T), len(values)
    # The Gram matrix squares the condition number, which the SVD does not.
    left, values, right = scipy.linalg.svd(vectors, full_matrices=False)
    rank = int((values > 1e-10).sum())
    return left[:, :rank] @ right[:rank], rank


def orthonormal(vectors: np.ndarray) -> np.ndarray:
    """Orthonormal columns with the span of well-conditioned ones, by Cholesky QR."""
    factor = np.linalg.cholesky(vectors.T @ vectors)
    return scipy.linalg.solve_triangular(factor, vectors.T, lower=True).T
