"""The magnetic pairs of a broken-symmetry state.

The singular vectors of the overlap between the occupied α and β orbitals are the corresponding
orbitals: each α one overlaps just one β one. Most pairs overlap by nearly 1, and are closed shells.
The others hold the electrons that are coupled antiferromagnetically.
"""

import numpy as np

from gpuloc.analysis.integrals import Integrals
from gpuloc.analysis.records import MAGNETIC, MagneticPair
from gpuloc.analysis.sources import Determinant
from gpuloc.atoms.minimal import Reference

_MOST_EXACT = 400  # With more orbitals a spin, the pairs are first sought in the IAOs.
_FIRST_SUBSPACE = 32
_LISTED = 0.15  # The least share for an atom to be named, beside the leading one.


def _candidates(major: np.ndarray, minor: np.ndarray) -> np.ndarray:
    """(n, k) orthonormal combinations of the `minor` orbitals that overlap `major` least.

    Both are amplitudes (m, n) in the IAOs. This is a subspace iteration on 1 − MᵀM, with M their
    overlap, whose few large eigenvalues are the pairs. The subspace grows until it has room left.
    """
    count, size = minor.shape[1], _FIRST_SUBSPACE
    while True:
        basis = np.random.default_rng(0).normal(size=(count, min(size, count)))
        for _ in range(4):
            orbitals = minor @ basis
            basis, lengths = np.linalg.qr(minor.T @ (orbitals - major @ (major.T @ orbitals)))
        if size >= count or np.abs(lengths.diagonal()[-8:]).max() < (1 - MAGNETIC**2) / 2:
            return basis
        size *= 2


def _leading(
    amplitudes: np.ndarray, minimal: Reference
) -> tuple[tuple[int, ...], tuple[float, ...]]:
    shares = np.bincount(minimal.atoms, amplitudes**2)
    order = np.argsort(-shares.round(4), kind="stable")
    atoms = order[: max(1, np.count_nonzero(shares >= _LISTED))]
    return tuple(atoms.tolist()), tuple(shares[atoms].tolist())


def pairs(
    integrals: Integrals, alpha: Determinant, beta: Determinant, minimal: Reference
) -> tuple[MagneticPair, ...]:
    """The pairs of corresponding orbitals that overlap less than `MAGNETIC`, the least first."""
    major, minor = sorted((alpha, beta), key=lambda spin: -len(spin.columns))
    if not len(minor.columns):
        return ()
    basis = np.eye(len(minor.columns))
    if len(basis) > _MOST_EXACT:
        basis = _candidates(major.amplitudes, minor.amplitudes)
    overlaps = major.coeff.T @ integrals.overlap_times(minor.coeff[:, minor.columns] @ basis)
    left, values, right = np.linalg.svd(overlaps[major.columns], full_matrices=False)
    found: list[MagneticPair] = []
    for k in np.flatnonzero(values < MAGNETIC)[::-1]:
        partner = major.amplitudes @ left[:, k]
        if values[k] < 1e-4:
            partner = _unmatched(major, minor, len(found))
        ends = [
            _leading(partner, minimal),
            _leading(minor.amplitudes @ (basis @ right[k]), minimal),
        ]
        (up, up_shares), (down, down_shares) = ends if major is alpha else ends[::-1]
        found.append(
            MagneticPair(
                overlap=float(values[k]),
                alpha_atoms=up,
                alpha_shares=up_shares,
                beta_atoms=down,
                beta_shares=down_shares,
            )
        )
    return tuple(found)


def _unmatched(major: Determinant, minor: Determinant, rank: int) -> np.ndarray:
    """(m,) one of the `major` orbitals that overlap no `minor` one, which the SVD leaves open."""
    basis = _candidates(minor.amplitudes, major.amplitudes)
    orbitals = major.amplitudes @ basis
    return orbitals @ np.linalg.svd(minor.amplitudes.T @ orbitals)[2][-1 - rank]
