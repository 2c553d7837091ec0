"""The metals' assumed states in an SCF: a start made from them, and a check of what came out."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from pyscf import gto
from pyscf.scf.addons import canonical_orth_
from pyscf.scf.hf import init_guess_by_minao
from scipy.linalg import block_diag, eigh

from gpuloc.io.structure import Ion
from gpuloc.scf.job import Solution, spin_populations
from gpuloc.structure.spins import ion_name, most_unpaired, open_shell

# Atoms this near a metal, in bohr, hold the electrons that it has given up.
DONOR_DISTANCE = 5.3
# In the start, a d shell gains this many electrons for each unit of the oxidation state.
DONATION, METAL_CHARGE = 0.5, 1.0
# The first orbitals are found with a metal's filled d orbitals lowered and its empty ones raised
# by this much, in hartree. That puts the empty ones just above the ligands' lone pairs.
FILLED_BIAS, EMPTY_BIAS = -1.0, 0.25
# Like metals this near, in bohr, share their odd electrons unless their spins are opposed.
SHARING_DISTANCE = 5.7
# Covalency moves up to this share of a metal's spin to its ligands, and at least this much.
COVALENT_SHARE, LEAST_MARGIN = 0.45, 0.75


def has_open_shell(mol: Any, ions: Sequence[Ion]) -> bool:
    """Whether any metal has a partly filled d or f shell, which a plain start may fill wrongly."""
    return any(most_unpaired(mol.elements[ion.atom], ion.oxidation_state) > 0 for ion in ions)


def start_density(mol: Any, ions: Sequence[Ion]) -> np.ndarray:
    """(2, nao, nao): spherical atoms, with each metal's d or f electrons of each spin as assumed.

    A shell's orbitals are filled evenly here; `first_density` then chooses among them.
    """
    atoms = {symbol: _atom(mol, symbol) for symbol in set(mol.elements)}
    blocks = [np.array([atoms[symbol][1] / 2] * 2) for symbol in mol.elements]
    for ion in ions:
        symbol = mol.elements[ion.atom]
        atom, density = atoms[symbol]
        l = open_shell(symbol, ion.oxidation_state)[0]
        if l and (shell := _valence_shell(atom, density, l)) is not None:
            electrons = _electrons(mol, ion, ions)
            projector, neutral = shell[0] @ shell[0].T, shell[1]
            fillings, count = electrons / (2 * l + 1), electrons.sum()
            # Ligands donate into a d shell's holes, the more so the higher the metal's charge.
            if l == 2 and count < 10:
                state = open_shell(symbol, 0)[1] - count
                donated = min(DONATION * state / (10 - count), 0.5)
                fillings += donated * (1 - fillings)
            blocks[ion.atom] += (fillings - neutral / 2)[:, None, None] * projector
        # A metal's real charge is near +1. At its formal one, its shells would lie far too deep.
        overlap = atom.intor("int1e_ovlp")
        lacking = atom.nelectron - METAL_CHARGE - np.einsum("sij,ij->", blocks[ion.atom], overlap)
        blocks[ion.atom] += np.clip(lacking, 0, 2) / 2 * _empty_s_shell(atom, density)

    # The donor atoms make up the number of electrons.
    overlaps = [atoms[symbol][0].intor("int1e_ovlp") for symbol in mol.elements]
    held = sum(np.einsum("sij,ij->", b, s) for b, s in zip(blocks, overlaps, strict=True))
    coords, metals = mol.atom_coords(), [ion.atom for ion in ions]
    nearest = np.linalg.norm(coords[:, None] - coords[metals], axis=2).min(axis=1)
    near = [a for a in np.flatnonzero(nearest < DONOR_DISTANCE) if a not in metals]
    shells = {a: _valence_shell(*atoms[mol.elements[a]], 1) for a in near}
    donors = {atom: shell[0] @ shell[0].T for atom, shell in shells.items() if shell is not None}
    for atom, projector in donors.items():
        blocks[atom] += (mol.nelectron - held) / (6 * len(donors)) * projector
    return np.array([block_diag(*(block[spin] for block in blocks)) for spin in (0, 1)])


def first_density(mol: Any, ions: Sequence[Ion], fock: np.ndarray) -> np.ndarray:
    """(2, nao, nao): a determinant in which each metal has the d or f electrons of its ion.

    `fock` (2, nao, nao) is that of `start_density`. Its lowest orbitals alone would often put the
    hole of Cu(II) or low-spin Fe(III) on a ligand. As in the angular overlap model, the orbitals
    that overlap the ligands least are the ones filled.
    """
    overlap, biased = mol.intor_symmetric("int1e_ovlp"), np.array(fock)
    ranges = mol.aoslice_by_atom()[:, 2:]
    atoms = {symbol: _atom(mol, symbol) for symbol in set(mol.elements)}
    metals = [ion.atom for ion in ions]
    lone_pairs = np.zeros_like(overlap)
    for atom in sorted(set(range(mol.natm)) - set(metals)):
        if (shell := _valence_shell(*atoms[mol.elements[atom]], 1)) is not None:
            own = slice(*ranges[atom])
            lone_pairs[own, own] = shell[0] @ shell[0].T
    for ion in ions:
        l = open_shell(mol.elements[ion.atom], ion.oxidation_state)[0]
        if not l or (shell := _valence_shell(*atoms[mol.elements[ion.atom]], l)) is None:
            continue
        s_d = overlap[:, slice(*ranges[ion.atom])] @ shell[0]
        s_d = s_d @ eigh(s_d.T @ lone_pairs @ s_d)[1]
        for spin, count in enumerate(_electrons(mol, ion, ions)):
            # An electron that two metals share goes into the best bond between them.
            if count == round(count):
                bias = np.where(np.arange(2 * l + 1) < count, FILLED_BIAS, EMPTY_BIAS)
                biased[spin] += s_d * bias @ s_d.T
    basis = canonical_orth_(overlap)
    occupied = [
        basis @ eigh(basis.T @ matrix @ basis)[1][:, :count]
        for matrix, count in zip(biased, mol.nelec, strict=True)
    ]
    return np.array([orbitals @ orbitals.T for orbitals in occupied])


def _electrons(mol: Any, ion: Ion, ions: Sequence[Ion]) -> np.ndarray:
    """(2,) an ion's α and β electrons in its open shell, or the mean of a mixed-valence pair."""
    symbol, coords = mol.elements[ion.atom], mol.atom_coords()
    alike = [
        (open_shell(symbol, other.oxidation_state)[1] + np.array([1, -1]) * other.unpaired) / 2
        for other in ions
        if mol.elements[other.atom] == symbol and other.unpaired * ion.unpaired >= 0
        if np.linalg.norm(coords[other.atom] - coords[ion.atom]) < SHARING_DISTANCE
    ]
    return np.mean(alike, axis=0)


def _atom(mol: Any, symbol: str) -> tuple[Any, np.ndarray]:
    """The free atom in the molecule's basis, and its spherical density matrix."""
    atom = gto.M(
        atom=[(symbol, (0, 0, 0))],
        basis=mol.basis,
        ecp=mol.ecp,
        spin=None,
        verbose=0,
        parse_arg=False,
    )
    return atom, np.asarray(init_guess_by_minao(atom))


def _valence_shell(atom: Any, density: np.ndarray, l: int) -> tuple[np.ndarray, float] | None:
    """The (nao, 2l + 1) orbitals of the atom's outermost shell of that l, and their occupation."""
    momenta = np.repeat([atom.bas_angular(i) for i in range(atom.nbas)], np.diff(atom.ao_loc))
    own = np.ix_(momenta == l, momenta == l)
    overlap = atom.intor("int1e_ovlp")[own]
    if not overlap.size:
        return None
    occupations, orbitals = eigh(overlap @ density[own] @ overlap, overlap)
    filled = np.flatnonzero(occupations > 0.05)[: 2 * l + 1]
    if not len(filled):
        return None
    shell = np.zeros((atom.nao, len(filled)))
    shell[momenta == l] = orbitals[:, filled]
    return shell, float(occupations[filled].mean())


def _empty_s_shell(atom: Any, density: np.ndarray) -> np.ndarray:
    """The density matrix of the atom's lowest s orbital that `density` leaves empty, or zero."""
    momenta = np.repeat([atom.bas_angular(i) for i in range(atom.nbas)], np.diff(atom.ao_loc))
    own, projector = np.ix_(momenta == 0, momenta == 0), np.zeros_like(density)
    overlap = atom.intor("int1e_ovlp")[own]
    occupations, orbitals = eigh(overlap @ density[own] @ overlap, overlap)
    empty = orbitals[:, occupations < 0.05]
    if empty.size:
        orbital = empty @ eigh(empty.T @ atom.intor("int1e_kin")[own] @ empty)[1][:, 0]
        projector[own] = np.outer(orbital, orbital)
    return projector


def departures(mol: Any, solution: Solution, ions: Sequence[Ion]) -> tuple[list[str], list[str]]:
    """A note with the metals' Mulliken spins, and a warning if they aren't those assumed."""
    magnetic = [ion for ion in ions if most_unpaired(mol.elements[ion.atom], ion.oxidation_state)]
    if solution.mo_coeff.ndim == 2 or not magnetic:
        return [], []
    spins = spin_populations(mol, solution)
    found = ", ".join(f"{spins[ion.atom]:+.2f} on {mol.elements[ion.atom]}" for ion in magnetic)
    wrong = [
        f"{mol.elements[ion.atom]} (atom {ion.atom + 1}) has a spin of {spins[ion.atom]:+.2f}, "
        f"where {ion_name(mol.elements[ion.atom], ion.oxidation_state)} with "
        f"{ion.unpaired:+d} was assumed"
        for ion in magnetic
        if abs(spins[ion.atom] - ion.unpaired)
        > max(LEAST_MARGIN, COVALENT_SHARE * abs(ion.unpaired))
    ]
    warning = f"the SCF did not end in the state that was asked for: {'; '.join(wrong)}"
    return [f"Mulliken spin: {found}"], [warning] * bool(wrong)
