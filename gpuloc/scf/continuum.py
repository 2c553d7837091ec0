"""A dielectric continuum around a molecule: the conductor-like polarizable model, C-PCM.

Gaussian charges q on the cavity's surface screen the molecule's potential v there:
S q = −(1 − 1/ε) v, where S is their own Coulomb matrix, and the energy is q·v / 2.
"""

from typing import Any

import numpy as np
from pyscf import df, gto, lib
from pyscf.solvent import pcm
from scipy.linalg import lu_factor, lu_solve

# 50 points on each atom's sphere. The orbitals need the reaction field, not a smooth energy.
LEBEDEV_ORDER = 11
_POINTS_AT_ONCE = 64
# A pair of shells whose overlap is below exp(−18), or 1e-8, feels no reaction field.
_NEGLIGIBLE_PAIR = 18.0


def surround(mf: Any, dielectric: float, on_gpu: bool) -> Any:
    """The mean field `mf` in a continuum of that dielectric constant."""
    mf = mf.PCM() if on_gpu else mf.PCM(StoredPCM(mf.mol))
    solvent = mf.with_solvent
    solvent.method, solvent.eps, solvent.lebedev_order = "C-PCM", dielectric, LEBEDEV_ORDER
    return mf


class StoredPCM(pcm.PCM):
    """PySCF's C-PCM with its integrals kept in memory, if they fit.

    PySCF computes them twice in each cycle, which costs more than all the rest of a GGA cycle.
    """

    _stored: tuple[np.ndarray, np.ndarray, Any] | None = None

    def kernel(self, dm: Any) -> tuple[float, np.ndarray]:
        """The solvation energy and the (nao, nao) reaction potential of a density matrix."""
        nao = self.mol.nao
        if self._stored is None:
            if not self.surface:
                self.build()
            sizes = np.diff(self.mol.ao_loc)
            near = self.mol.get_overlap_cond() < _NEGLIGIBLE_PAIR
            pairs = near.repeat(sizes, axis=0).repeat(sizes, axis=1)[np.tril_indices(nao)]
            megabytes = 8e-6 * pairs.sum() * len(self.surface["area"])
            if megabytes > 0.4 * self.max_memory:
                return super().kernel(dm)
            coulomb = pcm.get_D_S(self.surface, with_S=True, with_D=False)[1]
            self._stored = pairs, self._integrals(pairs), lu_factor(coulomb)
        pairs, integrals, factors = self._stored
        total = np.asarray(dm).reshape(-1, nao, nao).sum(axis=0)
        packed = lib.pack_tril(total + total.T - np.diag(total.diagonal()))
        potential = self.v_grids_n - integrals @ packed[pairs]
        charges = -(1 - 1 / self.eps) * lu_solve(factors, potential)
        reaction = np.zeros(len(pairs))
        reaction[pairs] = -charges @ integrals
        self.e, self.v = charges @ potential / 2, lib.unpack_tril(reaction)
        return self.e, self.v

    def _integrals(self, pairs: np.ndarray) -> np.ndarray:
        """(points, chosen AO pairs): the potential of each pair at each surface charge."""
        points, widths = self.surface["grid_coords"], self.surface["charge_exp"]
        integrals = np.empty((len(points), np.count_nonzero(pairs)))
        for start, stop in lib.prange(0, len(points), _POINTS_AT_ONCE):
            charges = gto.fakemol_for_charges(points[start:stop], expnt=widths[start:stop] ** 2)
            integrals[start:stop] = df.incore.aux_e2(self.mol, charges, aosym="s2ij").T[:, pairs]
        return integrals
