"""One-electron integrals over orbitals, in time that grows as the square of a protein's size.

No matrix over all AOs is ever held. It is made in strips, without the distant pairs of shells.
"""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
from pyscf import gto
from scipy.spatial.distance import cdist

_SHELLS_PER_STRIP = 48
_DECAY = 25.0  # Pairs of shells whose product is below exp(−25) everywhere are left out.
_VANISHES = 1e-5


def _strips(
    mol: Any, names: Sequence[str], origin: np.ndarray
) -> Iterator[tuple[slice, np.ndarray, np.ndarray]]:
    """(rows, columns, values (components, rows, columns)) of the symmetric matrices `names`.

    A strip begins at the diagonal. Its values beyond the diagonal block are doubled, to stand for
    those on the other side too, so that the strips add up to a matrix with the right quadratic
    form.
    """
    offsets = mol.ao_loc_nr()
    centres = mol.atom_coords()[mol._bas[:, gto.ATOM_OF]]
    widths = np.array([1 / mol.bas_exp(shell).min() for shell in range(mol.nbas)])
    part = mol.copy(deep=False)
    part._env = mol._env.copy()
    part.set_common_origin(origin)
    for start in range(0, mol.nbas, _SHELLS_PER_STRIP):
        stop = min(start + _SHELLS_PER_STRIP, mol.nbas)
        squares = cdist(centres[start:stop], centres[start:], "sqeuclidean")
        near = (squares < _DECAY * (widths[start:stop, None] + widths[start:])).any(axis=0)
        part._bas = mol._bas[start:][near]
        columns = offsets[start] + np.flatnonzero(np.repeat(near, np.diff(offsets[start:])))
        size, shells = offsets[stop] - offsets[start], (0, stop - start, 0, int(near.sum()))
        values = np.concatenate(
            [part.intor(name, shls_slice=shells).reshape(-1, size, len(columns)) for name in names]
        )
        values[:, :, size:] *= 2
        yield slice(offsets[start], offsets[stop]), columns, values


def moments(mol: Any, mo_coeff: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """<r> (n, 3) in bohr and <r²> − <r>² (n,) in bohr², for orbitals (nao, n)."""
    origin = mol.atom_coords().mean(axis=0)
    sums = np.zeros((5, mo_coeff.shape[1]))
    for rows, columns, values in _strips(mol, ("int1e_ovlp", "int1e_r", "int1e_r2"), origin):
        # Most localized orbitals vanish on a strip's own functions, and add nothing to it.
        present = np.flatnonzero(np.abs(mo_coeff[rows]).max(axis=0) > _VANISHES)
        products = values.reshape(-1, len(columns)) @ mo_coeff[columns].take(present, axis=1)
        products = products.reshape(*values.shape[:2], len(present))
        sums[:, present] += np.einsum("xpi,pi->xi", products, mo_coeff[rows, present])
    first, second = sums[1:4].T / sums[0, :, None], sums[4] / sums[0]
    return first + origin, second - (first**2).sum(axis=1)


def overlap_times(mol: Any, coeff: np.ndarray) -> np.ndarray:
    """S C, for C (nao, k)."""
    product = np.zeros_like(coeff)
    for rows, columns, (values,) in _strips(mol, ("int1e_ovlp",), np.zeros(3)):
        product[rows] += values @ coeff[columns] / 2
        product[columns] += values.T @ coeff[rows] / 2
    return product
