"""A State or a Result as amplitudes in intrinsic atomic orbitals, one set for each spin."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from gpuloc.analysis.amplitudes import Projector
from gpuloc.atoms.minimal import Reference
from gpuloc.device import to_host
from gpuloc.errors import InputError

EMPTY = 0.25  # An orbital with no more electrons than this counts as virtual.


@dataclass(frozen=True, eq=False)
class OrbitalSet:
    """The n orbitals of one spin that are to be described.

    Attributes:
        spin: 0 for α or a restricted set, 1 for β.
        indices: (n,) their columns.
        coeff: (nao, n).
        amplitudes: (m, n) in the orthonormal IAOs.
        occupations: (n,), NaN where unknown.
        energies: (n,), NaN where unknown.
        paired: whether a full orbital holds two electrons.
    """

    spin: int
    indices: np.ndarray
    coeff: np.ndarray
    amplitudes: np.ndarray
    occupations: np.ndarray
    energies: np.ndarray
    paired: bool


@dataclass(frozen=True, eq=False)
class Density:
    """One spin's density matrix X Xᵀ in the IAOs, and how many valence electrons it holds."""

    factor: np.ndarray
    valence: int


@dataclass(frozen=True, eq=False)
class Source:
    """What there is to analyze; a density is None where the input doesn't determine it."""

    sets: list[OrbitalSet]
    densities: tuple[Density | None, Density | None]
    notes: list[str]


def _host(array: Any) -> np.ndarray:
    return np.asarray(to_host(array), dtype=float)


def _region(result: Any, notes: list[str]) -> np.ndarray:
    count = result.mo_coeff.shape[1]
    if result.region is None:
        return np.arange(count)
    if len(result.region) < count:
        notes.append(f"only the region's {len(result.region)} of {count} orbitals are described")
    return np.array(sorted(result.region), dtype=int)


def from_state(state: Any, minimal: Reference, project: Projector) -> Source:
    """The localized orbitals, and the densities of all occupied ones, localized or not."""
    wfn, cores = state.wavefunction, int(minimal.core.sum())
    sets, densities, electrons = [], [], 0.0
    notes: list[str] = []
    for spin, arrays in enumerate(wfn.spins()):
        coeff, occ, energy = map(_host, arrays)
        blocks = [b for b in state.blocks if b.spin == spin]
        chosen = sorted(b.indices[i] for b in blocks for i in _region(b.result, notes))
        used = np.union1d(np.flatnonzero(occ > 1e-6), chosen).astype(int)
        try:
            amplitudes = project(coeff[:, used], occ[used] > EMPTY)
        except InputError as error:
            amplitudes = project(coeff[:, used], np.zeros(len(used), dtype=bool))
            notes.append(f"the shares are those of free atoms' orbitals, because {error}")
        if chosen:
            described = amplitudes[:, np.searchsorted(used, chosen)]
            values = coeff[:, chosen], described, occ[chosen], energy[chosen]
            sets.append(OrbitalSet(spin, np.array(chosen), *values, not wfn.unrestricted))
        n = occ[used].clip(0)
        electrons += n.sum()
        if wfn.unrestricted:
            parts = [(n, round(n.sum()))]
        elif wfn.mol.spin:
            parts = [(n.clip(max=1), max(wfn.mol.nelec)), ((n - 1).clip(0), min(wfn.mol.nelec))]
            parts = parts if wfn.mol.spin > 0 else parts[::-1]
        else:
            parts = [(n / 2, wfn.mol.nelec[0])]
        densities += [
            Density(amplitudes[:, p > 1e-6] * np.sqrt(p[p > 1e-6]), count - cores)
            for p, count in parts
        ]
    # Some files hold only part of the occupied orbitals.
    if abs(electrons - wfn.mol.nelectron) > 0.5:
        return Source(sets, (None, None), notes)
    return Source(sets, (densities[0], densities[-1]), notes)


def from_result(result: Any, minimal: Reference, project: Projector, contact: Any) -> Source:
    """A Result has no occupations, so they are inferred from the orbitals' number and nodes.

    `contact` (m, m) is the overlap of reference functions on different atoms.
    """
    mol, coeff = result.mol, _host(result.mo_coeff)
    notes: list[str] = []
    count = coeff.shape[1]
    try:
        amplitudes = project(coeff, np.ones(count, dtype=bool))
        # Over a set of occupied orbitals bonding prevails, or at worst cancels.
        sample = amplitudes[:, :: 1 + count // 200]
        virtual = bool(np.sum(sample * (contact @ sample)) < -0.1 * sample.shape[1])
    except InputError:
        virtual = True
    occupation = np.nan
    densities: list[Density | None] = [None, None]
    if virtual:
        amplitudes = project(coeff, np.zeros(count, dtype=bool))
        if count <= mol.nao - min(mol.nelec):
            occupation = 0.0
            notes.append("a Result has no occupations; these orbitals were taken as virtual")
    else:
        cores = int(minimal.core.sum())
        has_cores = np.sum(amplitudes[minimal.core] ** 2) > cores / 2
        valence = count - cores * int(has_cores)
        density = Density(amplitudes, valence)
        densities = [density if valence == n - cores else None for n in mol.nelec]
        if all(densities):
            occupation = 2.0
            notes.append("a Result has no occupations; these orbitals were taken as a closed shell")
    chosen = _region(result, notes)
    values = np.full(len(chosen), occupation), np.full(len(chosen), np.nan)
    only = OrbitalSet(0, chosen, coeff[:, chosen], amplitudes[:, chosen], *values, True)
    return Source([only], (densities[0], densities[1]), notes)
