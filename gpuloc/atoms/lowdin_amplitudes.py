"""Orbitals' amplitudes on Löwdin's and meta-Löwdin's functions, with no diagonalization.

For functions with overlap G, and orbitals whose overlaps with them are B, the amplitudes are
G^(−1/2) B. Projecting one tier out of the later ones leaves the Schur complements of G and B.
"""

from typing import Any

import numpy as np

from gpuloc.atoms.basis import ao_atoms
from gpuloc.atoms.lowdin import tiered_functions
from gpuloc.device import Array, as_contiguous, to_host
from gpuloc.integrals.shells import Shells
from gpuloc.linalg import Panels, multiply
from gpuloc.linalg.factorization import Factor, inverse_root_times


def lowdin_amplitudes(
    mol: Any, shells: Shells, s_coeff: Array, meta: bool, accuracy: float
) -> tuple[Array, np.ndarray] | None:
    """The (nao, n) amplitudes of the orbitals whose S C is `s_coeff`, and each row's atom.

    The result is None if the basis is nearly singular, which the module `lowdin` can handle.
    """
    overlap, put = mol.intor_symmetric("int1e_ovlp"), shells.device.put
    functions, tiers = tiered_functions(mol, overlap, meta)
    # Within a tier, functions that are near in space must be adjacent.
    order = shells.order[np.argsort(tiers[shells.order], kind="stable")]
    rows = functions.T.tocsr()[order]
    overlap = rows @ overlap.T
    metric, overlaps = put(rows @ overlap.T), put(rows[:, shells.order] @ to_host(s_coeff))
    del overlap
    found = []
    try:
        for size in np.unique(tiers, return_counts=True)[1].tolist():
            own = as_contiguous(metric[:size, :size])
            found.append(inverse_root_times(own, overlaps[:size], 300 * accuracy))
            if size < len(metric):
                factor = Factor(own, accuracy)
                inside = Panels.of(factor.forward(metric[:size, size:]))
                metric = as_contiguous(metric[size:, size:], copy=True)
                multiply(inside, inside, accuracy, scale=-1.0, onto=metric, symmetric=True)
                shares, overlaps = factor.forward(overlaps[:size]), overlaps[size:]
                multiply(inside, shares, accuracy, scale=-1.0, onto=overlaps)
    except np.linalg.LinAlgError:
        return None
    return np.concatenate(found), ao_atoms(mol)[order]
