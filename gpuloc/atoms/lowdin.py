"""Orbitals in Löwdin's and meta-Löwdin's orthogonal atomic functions.

Löwdin's functions change when a molecule turns, unless turning mixes each shell's functions by
an orthogonal matrix. That holds for spherical shells. Cartesian shells from d on are first
recombined so that it holds for them too.
"""

from functools import cache
from math import factorial
from typing import Any

import numpy as np
import scipy.linalg
import scipy.sparse
import scipy.sparse.linalg
from pyscf import gto
from pyscf.data.elements import N_CORE_SHELLS, N_CORE_VALENCE_SHELLS

from gpuloc.atoms.basis import Kind, ao_atoms, kinds
from gpuloc.atoms.minimal import explicit_shells, frozen_shells, natural_radials
from gpuloc.atoms.orthogonal import Coordinates, symmetric
from gpuloc.linalg.dense import block_diagonal

_CORE, _VALENCE, _RYDBERG = range(3)


@cache
def _cartesian_frame(l: int) -> np.ndarray:
    """A Cartesian shell as its 2l + 1 spherical functions, then its r² contaminants."""
    powers = [(x, y, l - x - y) for x in range(l, -1, -1) for y in range(l - x, -1, -1)]
    # Rotations act orthogonally on monomials scaled by the roots of the multinomial coefficients.
    scale = np.array([np.prod([factorial(p) for p in power]) ** -0.5 for power in powers])
    spherical = gto.cart2sph(l, normalized="sp")
    rest = scale[:, None] * scipy.linalg.null_space((spherical / scale[:, None]).T)
    shell = gto.M(atom="He", basis=[[l, [1.0, 1.0]]], cart=True, verbose=0).intor("int1e_ovlp")
    if rest.size:
        values, axes = np.linalg.eigh(rest.T @ shell @ rest)
        rest = rest @ axes / np.sqrt(values)
    return np.hstack([spherical, rest])


def _spherical_first(mol: Any, overlap: np.ndarray) -> Any:
    """Sparse (nao, nao) coefficients of normalized functions that turn orthogonally."""
    blocks = [
        _cartesian_frame(l) if mol.cart and l > 1 else np.eye(2 * l + 1)
        for l, count in mol._bas[:, [gto.ANG_OF, gto.NCTR_OF]].tolist()
        for _ in range(count)
    ]
    frame = block_diagonal(blocks)
    norms = np.sqrt(frame.T.multiply(frame.T @ overlap).sum(axis=1))
    return frame @ scipy.sparse.diags_array(1 / norms)


def lowdin(mol: Any, mo_coeff: np.ndarray, overlap: np.ndarray) -> np.ndarray:
    """(nao, n) S^(1/2) C, for normalized basis functions."""
    frame = _spherical_first(mol, overlap)
    metric = frame.T @ (frame.T @ overlap).T
    values, axes = scipy.linalg.eigh(metric.T, overwrite_a=True, driver="evd")
    coeff = scipy.sparse.linalg.splu(frame.tocsc()).solve(mo_coeff)
    return np.asarray((axes * np.sqrt(values.clip(0))) @ (axes.T @ coeff))


def _has_atomic_character(kind: Kind) -> bool:
    """Whether the leading functions of an ECP basis already are the atom's occupied shells."""
    natural, shells = natural_radials(kind.number), explicit_shells(kind)
    volume = 1.0
    for l in {shell.l for shell in shells}:
        wanted = [shell.n - l - 1 for shell in shells if shell.l == l]
        block = kind.radials[l].overlap(natural[l].columns(wanted))[: len(wanted)]
        volume *= abs(np.linalg.det(block)) ** (2 * l + 1)
    return volume > 0.1


def _atomic_functions(kind: Kind) -> dict[int, tuple[np.ndarray, np.ndarray]]:
    """For each l, (k, k) combinations of the atom's radial functions, and each one's tier."""
    frozen = [shell.l for shell in frozen_shells(kind)]
    as_given = kind.number == 0 or (kind.core > 0 and _has_atomic_character(kind))
    natural = {} if as_given else natural_radials(kind.number)
    functions = {}
    for l, own in kind.radials.items():
        size = own.coeff.shape[1]
        coeff, metric = np.eye(size), own.overlap(own)
        if l in natural:
            wanted = natural[l].columns(slice(frozen.count(l), frozen.count(l) + size))
            found = np.linalg.lstsq(metric, own.overlap(wanted), rcond=1e-13)[0]
            # If there are too few natural orbitals, the functions least covered by them are added.
            rest = coeff - found @ found.T @ metric
            order = np.argsort(-np.einsum("pi,pq,qi->i", rest, metric, rest))
            coeff = np.hstack([found, rest[:, order]])[:, :size]
            coeff /= np.sqrt(np.einsum("pi,pq,qi->i", coeff, metric, coeff))
        tiers = np.full(size, _RYDBERG)
        if l < 4:
            for tier, table in (_VALENCE, N_CORE_VALENCE_SHELLS), (_CORE, N_CORE_SHELLS):
                tiers[: max(0, int(table[kind.number][2 * l]) - frozen.count(l))] = tier
        functions[l] = coeff, tiers
    return functions


def tiered_functions(mol: Any, overlap: np.ndarray, meta: bool) -> tuple[Any, np.ndarray]:
    """Sparse (nao, nao) coefficients of the functions to orthogonalize, and each one's tier."""
    nao, frame = len(overlap), _spherical_first(mol, overlap)
    tiers = np.full(nao, _RYDBERG)
    if not meta:
        return frame, tiers
    owners, angular = ao_atoms(mol), np.repeat(mol._bas[:, gto.ANG_OF], np.diff(mol.ao_loc_nr()))
    recombine = scipy.sparse.lil_array(scipy.sparse.identity(nao))
    for kind in kinds(mol):
        for l, (coeff, tier) in _atomic_functions(kind).items():
            for atom in kind.atoms:
                rows = np.flatnonzero((owners == atom) & (angular == l)).reshape(len(tier), -1)
                for same_m in rows.T[: 2 * l + 1]:
                    recombine[np.ix_(same_m, same_m)] = coeff
                    tiers[same_m] = tier
    return frame @ recombine.tocsr(), tiers


def meta_lowdin(mol: Any, mo_coeff: np.ndarray, overlap: np.ndarray) -> np.ndarray:
    """(nao, n) the orbitals in meta-Löwdin functions, with PySCF's tiers.

    Each atom's basis is recombined to resemble its natural orbitals. The core functions, the
    valence and the rest are then orthogonalized in turn, each tier within itself. This is
    PySCF's result but for Cartesian shells from d on, and for ECP atoms whose basis must be
    recombined, where PySCF 2.15 skips the frozen shells' natural orbitals only in part.
    """
    functions, tiers = tiered_functions(mol, overlap, meta=True)
    space = Coordinates(overlap)
    vectors = space.of_orbitals(functions.toarray())
    for level in _CORE, _VALENCE, _RYDBERG:
        done, block = vectors[:, tiers < level], vectors[:, tiers == level]
        for _ in range(2):  # A second pass removes the rounding error of the first.
            block -= done @ (done.T @ block)
        vectors[:, tiers == level] = symmetric(block)[0]
    return vectors.T @ space.of_orbitals(mo_coeff)
