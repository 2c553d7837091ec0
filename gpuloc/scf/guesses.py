"""An SCF's start from the orbitals of a nearby geometry."""

from typing import Any

import numpy as np

from gpuloc.atoms.carry import superpose, turned
from gpuloc.errors import InputError
from gpuloc.wavefunction import Wavefunction


def carried_density(guess: Wavefunction, mol: Any, unrestricted: bool) -> np.ndarray:
    """The density matrix of `guess`'s occupied orbitals, moved and turned with their atoms."""
    old = guess.mol
    if (old.elements, old.nao, old.nelectron) != (mol.elements, mol.nao, mol.nelectron):
        raise InputError("an SCF can start only from the same atoms, basis and charge")
    if guess.unrestricted != unrestricted:
        raise InputError("an SCF can't start from a state of another spin")
    rotation, _ = superpose(old.atom_coords(), mol.atom_coords())
    overlap = mol.intor_symmetric("int1e_ovlp")
    densities = []
    for coeff, occ, _ in guess.spins():
        moved = turned(old, coeff[:, occ > 0], rotation)
        projector = moved @ np.linalg.solve(moved.T @ overlap @ moved, moved.T)
        densities.append(projector if guess.unrestricted else 2 * projector)
    return np.array(densities) if guess.unrestricted else densities[0]
