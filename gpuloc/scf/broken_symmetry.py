"""A broken-symmetry start from a high-spin state, by reversing the spin on chosen atoms."""

import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np

from gpuloc.errors import GpulocWarning, InputError
from gpuloc.scf.job import Solution, spin_populations

# An unpaired electron is the chosen atoms' if it has this much more weight there than on the
# other centres. One that is shared evenly, as in a mixed-valence pair, keeps its spin.
MARGIN = 0.15
_D_AND_F_BLOCKS = ((21, 30), (39, 48), (57, 80), (89, 112))


def flip(mol: Any, high_spin: Solution, atoms: Sequence[int]) -> tuple[np.ndarray, int, str]:
    """The (2, nao, nao) density with those atoms' unpaired electrons made β, its 2M_S, a note.

    The unpaired space is the part of the occupied α space that is orthogonal to the β one.
    Moving whole orbitals, rather than blocks of the density, keeps the start a determinant and
    tells how many electrons have turned.
    """
    overlap = mol.intor_symmetric("int1e_ovlp")
    alpha, beta = (c[:, n > 0] for c, n in zip(high_spin.mo_coeff, high_spin.mo_occ, strict=True))
    corresponding = alpha @ np.linalg.svd(alpha.T @ overlap @ beta)[0]
    paired, unpaired = np.hsplit(corresponding, [beta.shape[1]])

    sign = np.repeat(_sides(mol, atoms), np.diff(mol.aoslice_by_atom()[:, 2:]).ravel())
    excess = (unpaired.T * sign) @ overlap @ unpaired
    weights, vectors = np.linalg.eigh((excess + excess.T) / 2)
    turning, staying = (unpaired @ vectors[:, m] for m in (weights > MARGIN, weights <= MARGIN))
    count, names = turning.shape[1], _names(mol, atoms)
    if count in (0, mol.spin):
        raise InputError(
            f"{'all' if count else 'none'} of the {mol.spin} unpaired electrons are on {names}, "
            "so flipping gives no new state; --spin must be that of the high-spin state"
        )
    occupied = [np.hstack([paired, staying]), np.hstack([beta, turning])]
    spin = mol.spin - 2 * count
    note = f"{count} of the high-spin state's {mol.spin} unpaired electrons flipped, on {names}"
    if spin < 0:
        occupied, note = occupied[::-1], f"{note}; α and β then exchanged, to keep α the majority"
    return np.array([c @ c.T for c in occupied]), abs(spin), note


def describe(mol: Any, solution: Solution, atoms: Sequence[int]) -> str:
    """The Mulliken spin on each side, with a warning if the SCF has undone the flip."""
    by_atom = spin_populations(mol, solution)
    here, there = by_atom[list(atoms)].sum(), np.delete(by_atom, atoms).sum()
    text = f"Mulliken spin: {here:+.2f} on {_names(mol, atoms)}, {there:+.2f} elsewhere"
    if here * there > -0.01:
        text = f"the SCF fell back to a state with no opposed spins. {text}"
        warnings.warn(text, GpulocWarning, stacklevel=4)
    return text


def _sides(mol: Any, atoms: Sequence[int]) -> np.ndarray:
    """+1 for the chosen atoms and −1 for their rivals: the other metals, or else all others."""
    numbers = mol.atom_charges() + [mol.atom_nelec_core(atom) for atom in range(mol.natm)]
    metal = np.array([any(low <= z <= high for low, high in _D_AND_F_BLOCKS) for z in numbers])
    chosen = np.isin(np.arange(mol.natm), atoms)
    between_metals = (metal & chosen).any() and (metal & ~chosen).any()
    return np.where(chosen, 1.0, -1.0 * (metal | (not between_metals)))


def _names(mol: Any, atoms: Sequence[int]) -> str:
    return ", ".join(f"{mol.atom_pure_symbol(atom)}{atom + 1}" for atom in atoms)
