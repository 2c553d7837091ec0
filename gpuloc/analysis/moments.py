"""Centres and spreads of orbitals, in time that grows as the square of a protein's size."""

from typing import Any

import numpy as np
from pyscf import gto
from scipy.spatial.distance import cdist

_SHELLS_A_BLOCK = 48
_DECAY = 25.0  # Pairs of shells whose product is below exp(−25) everywhere are left out.


def moments(mol: Any, mo_coeff: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """<r> (n, 3) in bohr and <r²> − <r>² (n,) in bohr², for orbitals (nao, n)."""
    offsets = mol.ao_loc_nr()
    centres = mol.atom_coords()[mol._bas[:, gto.ATOM_OF]]
    widths = np.array([1 / mol.bas_exp(shell).min() for shell in range(mol.nbas)])
    origin = mol.atom_coords().mean(axis=0)
    part = mol.copy(deep=False)
    part._env = mol._env.copy()
    part.set_common_origin(origin)
    sums = np.zeros((5, mo_coeff.shape[1]))
    for start in range(0, mol.nbas, _SHELLS_A_BLOCK):
        stop = min(start + _SHELLS_A_BLOCK, mol.nbas)
        # The block against itself and the later shells, which stand for the earlier ones too.
        squares = cdist(centres[start:stop], centres[start:], "sqeuclidean")
        near = (squares < _DECAY * (widths[start:stop, None] + widths[start:])).any(axis=0)
        part._bas = mol._bas[start:][near]
        columns = offsets[start] + np.flatnonzero(np.repeat(near, np.diff(offsets[start:])))
        size, shells = offsets[stop] - offsets[start], (0, stop - start, 0, int(near.sum()))
        block = np.concatenate(
            [
                part.intor(name, shls_slice=shells).reshape(-1, size, len(columns))
                for name in ("int1e_ovlp", "int1e_r", "int1e_r2")
            ]
        )
        block[:, :, size:] *= 2
        products = (block.reshape(5 * size, -1) @ mo_coeff[columns]).reshape(5, size, -1)
        sums += np.einsum("xpi,pi->xi", products, mo_coeff[offsets[start] : offsets[stop]])
    first, second = sums[1:4].T / sums[0, :, None], sums[4] / sums[0]
    return first + origin, second - (first**2).sum(axis=1)
