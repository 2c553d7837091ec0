"""σ, π and δ weights of an atom's hybrid, from its angular momentum |m| about an axis."""

from functools import cache

import numpy as np
from pyscf import gto


@cache
def _generators(l: int) -> np.ndarray:
    """(3, 2l + 1, 2l + 1) the matrices of r × ∇ among PySCF's real harmonics."""
    return gto.M(atom="He", basis=[[l, [1.0, 1.0]]], verbose=0).intor("int1e_cg_irxp", comp=3)


def by_projection(amplitudes: np.ndarray, angular: np.ndarray, axis: np.ndarray) -> np.ndarray:
    """(3,) the squared amplitudes with |m| = 0, 1, and 2 or more about the unit vector `axis`.

    `amplitudes` (k,) are those of whole shells on one atom, and `angular` (k,) gives their l. For
    several hybrids (k, j), the weights are summed.
    """
    weights = np.zeros(3)
    weights[0] = np.sum(amplitudes[angular == 0] ** 2)
    for l in set(angular.tolist()) - {0}:
        parts = amplitudes[angular == l].T.reshape(-1, 2 * l + 1)
        if l == 1:
            # PySCF's p functions are x, y and z, so no eigenproblem is needed.
            along = np.sum((parts @ axis) ** 2)
            weights[:2] += along, max(0.0, np.sum(parts**2) - along)
            continue
        turn = np.tensordot(axis, _generators(l), 1)
        squares, states = np.linalg.eigh(turn.T @ turn)
        m = np.rint(np.sqrt(squares.clip(0, 4))).astype(int)
        weights += np.bincount(m, ((parts @ states) ** 2).sum(axis=0), minlength=3)
    return weights
