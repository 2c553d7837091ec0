"""Local virtual orbitals without iteration: valence virtuals, and atom-centred hard virtuals.

The method is that of Subotnik, Dutoi and Head-Gordon, "Fast localized orthonormal virtual orbitals
which depend smoothly on nuclear coordinates" (J. Chem. Phys. 123, 114108, 2005).

1. The valence virtuals are the part of the space that lies in the minimal basis.
2. Each atom has as many hard virtuals as it has AOs beyond its minimal basis. They are the
   combinations of its AOs that lie most within the rest of the space.
3. The hard virtuals of all atoms are made orthogonal, with weights that keep the tight ones tight.

An orbital is a row of n numbers here, which are its components along the job's orbitals.
"""

import numpy as np

from gpuloc.atoms.minimal import Reference, reference
from gpuloc.device import Array, as_contiguous
from gpuloc.driver.scdm import independent, like_atoms, scdm_guess
from gpuloc.errors import InputError
from gpuloc.functionals import Job
from gpuloc.integrals import moments
from gpuloc.linalg import normal_noise
from gpuloc.linalg.dense import cholesky, eigh, solve_triangular

# An eigenvalue of an overlap matrix that is below this share of the largest is rounding.
_SINGULAR = 1e-12


def atom_centred(job: Job) -> Array | None:
    """The (n, n) rotation to such orbitals, or None unless the job holds most of the hard space."""
    try:
        minimal = reference(job.mol)
        expected = job.nao - len(minimal.atoms)
        if expected < 1 or job.n < expected / 2:
            return None
        valence = _valence(job, minimal)
        count = job.n - len(valence)
        if not expected / 2 <= count <= expected:
            return None
        rows, weights = _hard(job, minimal, valence)
        # A nearly singular basis has lost some of its functions, and then the atoms offer too many.
        hard = _orthonormal(independent(rows, count) if count < len(rows) else rows * weights)
        if len(valence) > 1:
            valence = scdm_guess(job.rotated(valence.T)).T @ valence
        both = np.concatenate([valence, hard])
        # An eigensolver's signs depend on rounding, and they would steer the sweeps.
        probe = job.device.put(normal_noise(np, (job.nao,), 0).astype(float)) @ job.sorted_coeff
        both *= np.where(both @ probe < 0, -1.0, 1.0)[:, None]
        # A Cholesky QR step removes what rounding left of their overlap.
        return as_contiguous(solve_triangular(cholesky(both @ both.T), both).T)
    except (InputError, np.linalg.LinAlgError):
        # There is no minimal basis for these atoms, or their hard virtuals are not independent.
        return None


def bytes_needed(job: Job) -> int:
    return 20 * job.nao * job.n + 48 * job.n * job.n


def _valence(job: Job, minimal: Reference) -> Array:
    """Orthonormal rows for the orbitals that lie more within the minimal basis than outside it."""
    small, error = job.shells.alike(minimal.mol), job.accuracy and 1e-8
    overlaps = moments.overlaps(job.shells, small, job.sorted_coeff, error, job.budget.batch)
    overlaps = solve_triangular(cholesky(moments.integrals(small, small, error=error)[0]), overlaps)
    weights, axes = eigh(overlaps @ overlaps.T)
    first = int((weights <= 0.5).sum())
    return (axes[:, first:] / np.sqrt(weights[first:])).T @ overlaps


def _hard(job: Job, minimal: Reference, valence: Array) -> tuple[Array, Array]:
    """Rows that are orthonormal within each atom, and a column of their weights.

    The weight stands for the inverse of an orbital's spread. It is the root of its kinetic energy.
    """
    xp, put, shells = job.device.xp, job.device.put, job.shells
    projected = as_contiguous(job.rough_s_coeff, np.float64, copy=True)
    projected -= (projected @ valence.T) @ valence
    in_minimal = np.bincount(minimal.atoms, minlength=job.mol.natm)
    rows, weights = [], []
    kinds = zip(
        like_atoms(shells, ("int1e_ovlp",)), like_atoms(shells, ("int1e_kin",)), strict=True
    )
    for (aos, overlap), (_, kinetic) in kinds:
        first = int(in_minimal[shells.ao_atoms[aos[0, 0]]])
        if first >= len(overlap):
            continue
        orthonormal = np.linalg.inv(np.linalg.cholesky(overlap))
        block = put(orthonormal) @ projected.take(put(aos), axis=0)
        shares, axes = xp.linalg.eigh(block @ _transposed(block))
        axes, norms = axes[:, :, first:], np.sqrt(np.maximum(shares[:, None, first:], _SINGULAR))
        kinetic = put(orthonormal @ kinetic @ orthonormal.T)
        energies, by_tightness = xp.linalg.eigh(_transposed(axes) @ kinetic @ axes)
        rows.append((_transposed((axes / norms) @ by_tightness) @ block).reshape(-1, job.n))
        weights.append(np.sqrt(energies).reshape(-1, 1))
    return np.concatenate(rows), np.concatenate(weights)


def _orthonormal(rows: Array) -> Array:
    """The orthonormal rows that are nearest to `rows`, of which the longer ones move less."""
    values, axes = eigh(rows @ rows.T)
    if not float(values[0]) > _SINGULAR * float(values[-1]):
        raise np.linalg.LinAlgError("the hard virtuals are nearly dependent")
    axes *= values ** (-0.25)
    return (axes @ axes.T) @ rows


def _transposed(matrices: Array) -> Array:
    return as_contiguous(matrices.swapaxes(1, 2))
