"""A molecule with its orbitals, wherever they came from."""

from dataclasses import dataclass
from typing import Any, NamedTuple

# A fractional occupation this close to a whole number counts as that number.
NEAR_WHOLE = 0.25


class Site(NamedTuple):
    """An atom's place in a protein, as a PDB file names it."""

    residue: str
    number: str
    chain: str
    atom: str


@dataclass(frozen=True, eq=False)
class Wavefunction:
    """Orbitals in PySCF's conventions.

    Attributes:
        mol: a built `pyscf.gto.Mole`; its nuclear charges are those that the electrons see.
        mo_coeff: (nao, nmo), or a pair of them (α, β) for an unrestricted state.
        mo_occ: (nmo,) from 0 to 2, or a pair from 0 to 1.
        mo_energy: shaped as `mo_occ`, in hartree; NaN where the source has none.
        title: the source's own title, as plain text.
        notes: each repair or assumption made in reading it.
        sites: one entry for each atom, where the source names residues.
        partial: whether the source lacks some of the occupied orbitals, as a file with only an
            active space or one spin does. The atoms are real, but no charge, spin or oxidation
            state follows from the orbitals; `mol.charge` and `mol.spin` are the source's own
            where it states them, and otherwise mean nothing.
        noncanonical: for each set of orbitals, the columns between which the Fock matrix is not
            diagonal, as after a localization. Mixing them gives orbitals of unknown energy.
        active: for each set of orbitals, the columns of a CASSCF object's active space.
        mixed: for each set of orbitals, the columns whose occupations may be only the diagonal
            of the density matrix, because a localization mixed them. Natural orbitals have none.
        spin_density: the eigenvectors (nao, k) and eigenvalues (k,) of the α density less the
            β one, for a correlated, restricted state; None where the source has none.
    """

    mol: Any
    mo_coeff: Any
    mo_occ: Any
    mo_energy: Any
    title: str = ""
    notes: tuple[str, ...] = ()
    sites: tuple[Site, ...] | None = None
    partial: bool = False
    noncanonical: tuple[tuple[int, ...], ...] = ()
    active: tuple[tuple[int, ...], ...] = ()
    mixed: tuple[tuple[int, ...], ...] = ()
    spin_density: tuple[Any, Any] | None = None

    @property
    def unrestricted(self) -> bool:
        return bool(self.mo_coeff[0].ndim == 2)

    def spins(self) -> list[tuple[Any, Any, Any]]:
        """(mo_coeff, mo_occ, mo_energy) of each set of orbitals: one if restricted, else two."""
        if self.unrestricted:
            return list(zip(self.mo_coeff, self.mo_occ, self.mo_energy, strict=True))
        return [(self.mo_coeff, self.mo_occ, self.mo_energy)]
