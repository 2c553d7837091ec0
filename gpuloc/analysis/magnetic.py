"""The magnetic pairs of a broken-symmetry state.

The singular vectors of the overlap between the occupied α and β orbitals are the corresponding
orbitals: each α one overlaps just one β one. Most pairs overlap by nearly 1, and are closed shells.
The others hold the electrons that are coupled antiferromagnetically.
"""

from typing import Any, NamedTuple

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


class Pairing(NamedTuple):
    """What the corresponding orbitals of a state tell.

    Attributes:
        pairs: those that overlap less than `MAGNETIC`, the least first.
        orbitals: (2, nao, pairs) their α and β orbitals.
        contamination: ⟨S²⟩ less that of a pure state. In a protein, only the few dozen pairs that
            overlap least are counted.
    """

    pairs: tuple[MagneticPair, ...] = ()
    orbitals: Any = None
    contamination: float = 0.0


def pairing(
    integrals: Integrals, alpha: Determinant, beta: Determinant, minimal: Reference
) -> Pairing:
    major, minor = sorted((alpha, beta), key=lambda spin: -len(spin.columns))
    if not len(minor.columns):
        return Pairing()
    basis = np.eye(len(minor.columns))
    if len(basis) > _MOST_EXACT:
        basis = _candidates(major.amplitudes, minor.amplitudes)
    overlaps = major.coeff.T @ integrals.overlap_times(minor.coeff[:, minor.columns] @ basis)
    left, values, right = np.linalg.svd(overlaps[major.columns], full_matrices=False)
    found: list[MagneticPair] = []
    orbitals = []
    for k in np.flatnonzero(values < MAGNETIC)[::-1]:
        partner = _unmatched(major, minor, len(found)) if values[k] < 1e-4 else left[:, k]
        mixtures = (major, partner), (minor, basis @ right[k])
        ends = [_leading(spin.amplitudes @ weights, minimal) for spin, weights in mixtures]
        both = [spin.coeff[:, spin.columns] @ weights for spin, weights in mixtures]
        orbitals.append(both if major is alpha else both[::-1])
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
    stacked = np.transpose(orbitals, (1, 2, 0)) if orbitals else None
    return Pairing(tuple(found), stacked, max(0.0, float(np.sum(1 - values**2))))


def _unmatched(major: Determinant, minor: Determinant, rank: int) -> np.ndarray:
    """A mixture of the `major` orbitals that overlaps no `minor` one. The SVD leaves it open."""
    basis = _candidates(minor.amplitudes, major.amplitudes)
    orbitals = major.amplitudes @ basis
    return basis @ np.linalg.svd(minor.amplitudes.T @ orbitals)[2][-1 - rank]
