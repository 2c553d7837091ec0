"""What one SCF is asked to do, and what it gives back."""

import json
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from gpuloc.errors import InputError
from gpuloc.io.structure import Ion

Progress = Callable[[str, str], None]
ON_GPU = "the SCF ran on the GPU, by GPU4PySCF"


@dataclass(frozen=True, kw_only=True)
class Method:
    """How a DFT or Hartree-Fock state is computed, apart from its basis.

    Attributes:
        xc: the functional, or "hf".
        dielectric: the constant of the continuum around the molecule; 1 is the vacuum.
        coarse: use a grid and a tolerance that are enough for orbitals, but not for energies.
        ions: the metals' states to start from.
    """

    xc: str
    dielectric: float = 1.0
    coarse: bool = False
    ions: tuple[Ion, ...] = ()

    @property
    def key(self) -> str:
        """Its name in the cache, which is the functional's alone if nothing else is set."""
        if self == Method(xc=self.xc):
            return self.xc
        return json.dumps([self.xc, float(self.dielectric), self.coarse, self.ions])


@dataclass(frozen=True, eq=False)
class Solution:
    """A converged SCF, on the host.

    Attributes:
        mo_coeff: (nao, nmo), or (2, nao, nmo) if unrestricted.
        mo_occ, mo_energy: (nmo,) or (2, nmo).
        e_tot: the total energy in hartree.
        spin: 2M_S, which a spin flip changes.
        notes: how it was reached, where that wasn't the plain way.
    """

    mo_coeff: np.ndarray
    mo_occ: np.ndarray
    mo_energy: np.ndarray
    e_tot: float
    spin: int
    notes: tuple[str, ...] = ()


def spin_populations(mol: Any, solution: Solution) -> np.ndarray:
    """(natm,) Mulliken's α less β electrons on each atom, in an unrestricted state."""
    up, down = ((c * n) @ c.T for c, n in zip(solution.mo_coeff, solution.mo_occ, strict=True))
    by_function = np.sum((up - down) * mol.intor_symmetric("int1e_ovlp"), axis=1)
    return np.array([by_function[i:j].sum() for i, j in mol.aoslice_by_atom()[:, 2:]])


def check_electrons(nuclear_charge: int, charge: int, spin: int, orbitals: int) -> None:
    """Refuse a charge and spin that no determinant in this many orbitals has."""
    count = nuclear_charge - charge
    if spin < 0:
        raise InputError(f"spin is 2S, the number of unpaired electrons, and can't be {spin}")
    if count <= 0:
        raise InputError(f"charge {charge} leaves no electrons")
    if (count - spin) % 2:
        raise InputError(
            f"charge {charge} and spin {spin} are impossible: {count} electrons need an "
            f"{'odd' if count % 2 else 'even'} spin. Set --charge and --spin, which is 2S, the "
            "number of unpaired electrons, not the multiplicity"
        )
    if spin > count:
        raise InputError(f"spin {spin} is impossible: there are only {count} electrons")
    if (count + spin) // 2 > orbitals:
        raise InputError(
            f"charge {charge} and spin {spin} are impossible: {(count + spin) // 2} electrons "
            f"of one spin don't fit in {orbitals} basis functions"
        )


def build_molecule(structure: Any, basis: Any, ecp: Any, charge: int, spin: int) -> Any:
    from pyscf import gto

    atoms = list(zip(structure.symbols, structure.coords.tolist(), strict=True))
    mol = gto.M(atom=atoms, basis=basis, ecp=ecp, spin=None, verbose=0, parse_arg=False)
    check_electrons(int(mol.atom_charges().sum()), charge, spin, mol.nao)
    mol.charge, mol.spin = charge, spin
    return mol
