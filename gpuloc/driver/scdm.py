"""Local orbitals by selected columns of the density matrix (SCDM).

The method is that of Damle, Lin and Ying, "Compressed representation of Kohn-Sham orbitals via
selected columns of the density matrix" (2015). The columns here are the density's projections of
each atom's natural hybrids, so the guess doesn't change when the molecule is moved or turned, or
when the input orbitals are mixed.
"""

from collections.abc import Iterator
from typing import Any

import numpy as np
from pyscf import gto, lib

from gpuloc.device import Array, as_contiguous
from gpuloc.functionals import Job
from gpuloc.integrals.shells import Shells
from gpuloc.linalg.dense import cholesky, eigh, solve_triangular
from gpuloc.linalg.pivoting import cholesky_pivots
from gpuloc.solver.rotations import polish

# A large set chooses among its fullest hybrids, this many for each orbital. The others are
# polarization functions, which hold next to none of the density.
_CANDIDATES = 1.7


def irregular(count: int) -> np.ndarray:
    """Distinct numbers in (0, 1) with no pattern, which break ties the same way every time."""
    return np.asarray(np.arange(1, count + 1) ** 2 * 0.6180339887498949 % 1)


def like_atoms(shells: Shells, names: tuple[str, ...]) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """For each kind of atom: (atoms, w) their AOs, and (w, w) the sum of PySCF's integrals `names`.

    The integrals are those of one such atom alone.
    """
    mol, kinds, charges = shells.mol, shells.kinds[0], shells.mol.atom_charges()
    edges = np.flatnonzero(np.diff(shells.atoms, prepend=-1, append=-1)).tolist()
    found: dict[Any, list[slice]] = {}
    for own in map(slice, edges[:-1], edges[1:]):
        found.setdefault((charges[shells.atoms[own.start]], *kinds[own].tolist()), []).append(own)
    for alike in found.values():
        bas = mol._bas[alike[0]].copy()
        atm = mol._atm[bas[:1, gto.ATOM_OF]]
        bas[:, gto.ATOM_OF] = 0
        arguments = {"atm": atm, "bas": bas, "env": mol._env, "cintopt": lib.c_null_ptr()}
        matrix = np.sum([gto.getints(mol._add_suffix(name), **arguments) for name in names], 0)
        yield shells.starts[[own.start for own in alike], None] + np.arange(len(matrix)), matrix


def scdm_guess(job: Job) -> Array:
    """The (n, n) rotation to the guess."""
    xp, n = job.device.xp, job.n
    candidates = _hybrids(job)
    if job.large and len(candidates) > _CANDIDATES * n:
        fullest = xp.argsort((-candidates * candidates).sum(1))[: int(_CANDIDATES * n)]
        try:
            return _nearest_rotation(independent(candidates.take(fullest, axis=0), n), 1e-4)
        except np.linalg.LinAlgError:
            pass  # These orbitals reach beyond the fullest hybrids, so all hybrids are needed.
    try:
        return _nearest_rotation(independent(candidates, n), 1e2 * np.finfo(candidates.dtype).eps)
    except np.linalg.LinAlgError:
        return _nearest_rotation(independent(as_contiguous(candidates, np.float64), n), 0.0)


def bytes_needed(job: Job) -> int:
    nao, n = job.nao, job.n
    return 24 * nao * n + 56 * n * n if job.large else 8 * nao * (2 * nao + 5 * n)


def _hybrids(job: Job) -> Array:
    """(nao, n) the orbitals' overlaps with each atom's natural hybrids."""
    xp, put, n, dtype = job.device.xp, job.device.put, job.n, job.rough_s_coeff.dtype
    blocks, weights = [], []
    for aos, overlap in like_atoms(job.shells, ("int1e_ovlp",)):
        values, axes = np.linalg.eigh(overlap)
        orthonormal = (axes * (values > 1e-8) / np.sqrt(values.clip(1e-8))).T
        blocks.append(put(orthonormal.astype(dtype)) @ job.rough_s_coeff.take(put(aos), axis=0))
        weights.append(irregular(job.mol.natm)[job.shells.ao_atoms[aos]].ravel())
    weight = np.concatenate(weights).astype(dtype)[:, None]
    # Weighting the neighbours unequally lifts the degeneracy of equivalent hybrids.
    flat = np.concatenate([block.reshape(-1, n) for block in blocks])
    flat = flat * put(np.sqrt(1 + weight))
    metric, done = flat.T @ flat, 0
    for block in blocks:
        if block.shape[1] > 1:
            weighted = (block.reshape(-1, n) @ metric).reshape(block.shape)
            axes = xp.linalg.eigh(weighted @ as_contiguous(block.swapaxes(1, 2)))[1]
            block = as_contiguous(axes.swapaxes(1, 2)) @ block
        flat[done : done + block.size // n] = block.reshape(-1, n)
        done += block.size // n
    return flat * put(1 + 0.001 * weight)


def independent(candidates: Array, count: int) -> Array:
    """The `count` most independent rows of `candidates` (rows, n), normalized."""
    chosen = candidates.take(cholesky_pivots(candidates @ candidates.T, count), axis=0)
    squares = (chosen * chosen).sum(1)[:, None]
    return chosen / np.sqrt(squares)


def _nearest_rotation(rows: Array, least: float) -> Array:
    """The orthogonal matrix whose columns are nearest to `rows`.

    Raises:
        LinAlgError: an eigenvalue of the rows' overlap is not above `least`.
    """
    values, vectors = eigh(rows @ rows.T)
    if not float(values[0]) > least:
        raise np.linalg.LinAlgError("the rows are nearly dependent")
    vectors = vectors * values ** (-0.25)
    rotation = as_contiguous(rows.T @ (vectors @ vectors.T), np.float64)
    if rows.dtype == np.float64:
        return polish(rotation)
    # A Cholesky QR step removes what float32 left, and moves the columns by no more than that.
    return as_contiguous(solve_triangular(cholesky(rotation.T @ rotation), rotation.T).T)
