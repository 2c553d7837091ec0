"""Telling whether another program's orbitals are canonical, which no file format states.

The energies of mixed orbitals follow from the file's energies only if the Fock matrix is diagonal.
A localized set lists its diagonal alone. Such a set is known by its small orbitals. A small
molecule's canonical orbitals are small too, so there a Fock matrix is built to decide.
"""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
from pyscf import df, dft, gto, scf

from gpuloc.io.contents import Orbitals
from gpuloc.io.occupations import is_whole

# The variance of an orbital's atoms' positions, in bohr², is about 2 for a bond and 0 for a lone
# pair. The median of a localized set stays below this even where the bonds are long.
_LOCAL = 5.0
# Orbitals below this energy, in hartree, are cores, which programs often leave canonical.
_CORE = -1.6
_SAMPLE = 64
_MOST_FUNCTIONS = 300
# Two bonds of one atom are coupled by over 0.1 hartree. Canonical orbitals are coupled by less than
# this in the nearest of the trial Fock matrices, whichever functional made them.
_COUPLED = 0.06
_ECPS = ("def2-svp", "lanl2dz", "ccecp", "stuttgart", "crenbl", "crenbs")
# An ECP hardly touches the functions of atoms beyond this many bohr, and its integrals are slow.
_ECP_REACH = 7.0


def _extent(mol: Any, overlap: np.ndarray, coeff: np.ndarray) -> float:
    """The median of that variance, with each atom weighted by the square of its population."""
    coeff = coeff[:, :: 1 + coeff.shape[1] // _SAMPLE]
    parts, coords = coeff * (overlap @ coeff), mol.atom_coords()
    weights = np.array([parts[a:b].sum(0) for *_, a, b in mol.aoslice_by_atom()]) ** 2
    weights /= weights.sum(0)
    coords = coords - coords.mean(0)
    return float(np.median((coords**2).sum(1) @ weights - ((coords.T @ weights) ** 2).sum(0)))


def _core_hamiltonian(mol: Any) -> np.ndarray | None:
    """Files don't hold their ECPs, so one with the same core stands in. None if there is none."""
    hcore = mol.intor("int1e_kin") + mol.intor("int1e_nuc")
    centres = mol.atom_coords()[mol._bas[:, gto.ATOM_OF]]
    for atom in range(mol.natm):
        symbol, charge = mol.atom_pure_symbol(atom), mol.atom_charge(atom)
        if not charge or not (core := gto.charge(symbol) - charge):
            continue
        fitting = [ecp for name in _ECPS if (ecp := _ecp(name, symbol)) and ecp[0] == core]
        if not fitting:
            return None
        own = gto.M(
            atom=[(symbol, mol.atom_coord(atom))],
            unit="bohr",
            basis={symbol: [[0, [1.0, 1.0]]]},
            ecp={symbol: fitting[0]},
            spin=None,
            cart=mol.cart,
            verbose=0,
            parse_arg=False,
        )
        near = np.linalg.norm(centres - mol.atom_coord(atom), axis=1) < _ECP_REACH
        shells = mol.copy(deep=False)
        shells._bas, aos = mol._bas[near], np.flatnonzero(near.repeat(np.diff(mol.ao_loc)))
        both, within = gto.conc_mol(shells, own), (0, shells.nbas) * 2
        hcore[np.ix_(aos, aos)] += both.intor("ECPscalar", shls_slice=within)
    return hcore


def _ecp(name: str, symbol: str) -> Any:
    try:
        return gto.basis.load_ecp(name, symbol)
    except RuntimeError:
        return None


def _trial_focks(mol: Any, sets: Sequence[Orbitals], partial: bool) -> Iterator[np.ndarray]:
    """Each spin's Fock matrix by Hartree–Fock, and then with more and more local exchange."""
    if mol.nao > _MOST_FUNCTIONS or (hcore := _core_hamiltonian(mol)) is None:
        return
    fillings = [each.occ for each in sets]
    if len(sets) == 1:
        fillings = [fillings[0].clip(max=1), (fillings[0] - 1).clip(0)]
    densities = np.array([(sets[-s].coeff * n) @ sets[-s].coeff.T for s, n in enumerate(fillings)])
    if partial:
        # Free atoms stand in for the missing orbitals, and a lone spin for the other one too.
        yield from _focks(mol, hcore, np.array([scf.hf.init_guess_by_minao(mol) / 2] * 2))
        densities[:] = max(densities, key=np.trace)
    yield from _focks(mol, hcore, densities)


def _focks(mol: Any, hcore: np.ndarray, densities: np.ndarray) -> Iterator[np.ndarray]:
    # Exact integrals would take minutes in a large contracted basis, and a rough fit is enough.
    if all(map(mol.atom_nshells, range(mol.natm))):
        fitting = df.DF(mol, auxbasis=df.aug_etb(mol, beta=3.0)).set(verbose=0)
        coulomb, exchange = fitting.get_jk(densities)
    else:  # PySCF has no fitting basis for a centre without functions.
        coulomb, exchange = scf.hf.get_jk(mol, densities)
    hartree = hcore + coulomb.sum(0)
    yield hartree - exchange
    grids = dft.gen_grid.Grids(mol).set(level=1, verbose=0).build()
    local = dft.numint.NumInt().nr_uks(mol, grids, "lda,vwn", densities)[2]
    for share in (1.0, 0.75, 0.5):
        yield hartree + share * local - (1 - share) * exchange


def _is_diagonal(
    mol: Any, sets: Sequence[Orbitals], valence: Sequence[np.ndarray], partial: bool
) -> bool:
    for focks in _trial_focks(mol, sets, partial):
        largest = 0.0
        for each, fock, columns in zip(
            sets, focks if len(sets) == 2 else [focks.mean(0)], valence, strict=True
        ):
            coeff, occ = each.coeff[:, columns], each.occ[columns].round()
            coupling = np.triu(coeff.T @ fock @ coeff, 1) * (occ == occ[:, None])
            largest = max(largest, abs(coupling).max(initial=0))
        if largest < _COUPLED:
            return True
    return False


def localized_columns(
    mol: Any, overlap: np.ndarray, sets: Sequence[Orbitals], partial: bool
) -> list[tuple[int, ...]]:
    """For each set, the columns that have energies but can't be taken for canonical."""
    found: list[tuple[int, ...]] = [()] * len(sets)
    if not all(is_whole(each.occ) for each in sets):
        return found
    valence = [np.flatnonzero((each.occ > 0.5) & (each.energy > _CORE)) for each in sets]
    extents = [
        _extent(mol, overlap, each.coeff[:, columns])
        for each, columns in zip(sets, valence, strict=True)
        if len(columns) > 1
    ]
    if not extents:
        return found
    if min(extents) < _LOCAL:
        if not _is_diagonal(mol, sets, valence, partial):
            return [tuple(range(len(each.occ))) for each in sets]
        return found
    # The filled orbitals spread over the molecule, as canonical empty ones then would too.
    for spin, each in enumerate(sets):
        empty = np.flatnonzero((each.occ < 0.5) & np.isfinite(each.energy))
        if len(empty) > 1 and _extent(mol, overlap, each.coeff[:, empty]) < _LOCAL / 2:
            found[spin] = tuple(empty.tolist())
    return found
