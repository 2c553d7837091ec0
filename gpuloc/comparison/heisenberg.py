"""Heisenberg couplings from the energies of determinants, for H = −2 Σ J S_A·S_B."""

from itertools import combinations

import numpy as np

WAVENUMBERS = 219474.63  # cm⁻¹ in a hartree


def yamaguchi(energies: np.ndarray, s_squared: np.ndarray) -> float:
    """J in cm⁻¹ of two centres, from the high-spin and then the broken-symmetry state.

    The formula holds at any overlap of the magnetic orbitals (Yamaguchi, Takahara and Fueno, 1986).
    """
    return WAVENUMBERS * float((energies[1] - energies[0]) / (s_squared[0] - s_squared[1]))


def fitted(energies: np.ndarray, spins: np.ndarray) -> tuple[list[float], float] | None:
    """Each pair's J and the root-mean-square residual, in cm⁻¹. None if the states are too few.

    A determinant in which the centres have the `spins` (states, centres) M_A has the energy
    E₀ − 2 Σ J M_A M_B, if their orbitals hardly overlap.
    """
    products = [-2 * spins[:, a] * spins[:, b] for a, b in combinations(range(spins.shape[1]), 2)]
    design = np.column_stack([np.ones(len(spins)), *products])
    target = WAVENUMBERS * (energies - energies.min())
    solution, _, rank, _ = np.linalg.lstsq(design, target, rcond=None)
    if rank < design.shape[1]:
        return None
    return solution[1:].tolist(), float(np.sqrt(np.mean((design @ solution - target) ** 2)))
