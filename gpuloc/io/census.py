"""Where a file's electrons are: on which atoms, and whether in those atoms' 1s shells.

The 1s shell is modelled by the best single Gaussian for a Slater orbital. An atom that has no
electron in it lacks a core (an ECP), lacks a nucleus (a ghost), or lacks some of its orbitals.
"""

from functools import cached_property
from typing import Any

import numpy as np
from pyscf import gto

from gpuloc.io.contents import Orbitals, Shell
from gpuloc.io.shells import build_molecule

# The functions of a ghost atom pick up fewer electrons than this from their neighbours.
GHOST_ELECTRONS = 0.15


class Census:
    """Properties of each atom, as (atoms,) arrays that are worked out when first needed.

    Attributes:
        mol: the molecule, with the nuclear charges that the file declares.
        elements: the atomic numbers.
        declared: those charges.
        suspects: whether the atom could hide an ECP: it is beyond helium, and declares none.
    """

    def __init__(
        self, mol: Any, overlap: np.ndarray, sets: list[Orbitals], elements: np.ndarray
    ) -> None:
        self.mol, self.elements, self.declared = mol, elements, mol.atom_charges().astype(int)
        self.suspects = (self.declared == elements) & (elements > 2)
        self._overlap = overlap
        self._coeff = np.hstack([each.coeff[:, each.occ > 1e-3] for each in sets])
        self._occ = np.concatenate([each.occ[each.occ > 1e-3] for each in sets])
        sizes = np.diff(mol.ao_loc_nr())
        self._atom_of = np.repeat(mol._bas[:, gto.ATOM_OF], sizes)
        self._l_of = np.repeat(mol._bas[:, gto.ANG_OF], sizes)

    @cached_property
    def coreless(self) -> np.ndarray:
        """Whether the atom declares no ECP, but its 1s shell is empty."""
        if not self.suspects.any():
            return self.suspects
        return self.suspects & ((self._one_s @ self._coeff) ** 2 @ self._occ < 0.5)

    @cached_property
    def all_electron(self) -> np.ndarray:
        """Whether the atom declares no ECP, and its own functions can hold a 1s orbital."""
        able = self.suspects.copy()
        for atom in np.flatnonzero(self.coreless):
            own = np.flatnonzero((self._atom_of == atom) & (self._l_of == 0))
            inverse = np.linalg.pinv(self._overlap[np.ix_(own, own)], hermitian=True)
            able[atom] = self._one_s[atom, own] @ inverse @ self._one_s[atom, own] > 0.8
        return able

    @property
    def total(self) -> float:
        """The number of electrons in the whole molecule."""
        return float(self._occ.sum())

    @cached_property
    def electrons(self) -> np.ndarray:
        """The Mulliken population."""
        return np.bincount(self._atom_of, self._by_function, self.mol.natm)

    @cached_property
    def f_electrons(self) -> np.ndarray:
        """The Mulliken population of the f functions."""
        return np.bincount(self._atom_of, self._by_function * (self._l_of == 3), self.mol.natm)

    @cached_property
    def _by_function(self) -> np.ndarray:
        return np.einsum("pi,pi,i->p", self._overlap @ self._coeff, self._coeff, self._occ)

    @cached_property
    def _one_s(self) -> np.ndarray:
        """(atoms, nao) overlaps of the model 1s orbitals with the basis."""
        exponents = 0.271 * (np.maximum(self.elements, 1) - 0.3) ** 2
        shells = [Shell(a, 0, True, np.array([e]), np.ones(1)) for a, e in enumerate(exponents)]
        probes = build_molecule(self.elements, self.elements, self.mol.atom_coords(), shells)
        name = "int1e_ovlp_cart" if self.mol.cart else "int1e_ovlp_sph"
        return gto.intor_cross(name, probes, self.mol)
