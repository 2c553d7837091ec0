"""A State, a Result or a Wavefunction as amplitudes in the IAOs, one set for each spin."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from gpuloc.analysis.amplitudes import Projector
from gpuloc.analysis.integrals import Integrals
from gpuloc.atoms.minimal import Reference, reference
from gpuloc.device import to_host
from gpuloc.errors import InputError
from gpuloc.result import Block
from gpuloc.wavefunction import Wavefunction

EMPTY = 0.25  # An orbital with no more electrons than this counts as virtual.
_EVEN = 0.05  # Orbitals this near in occupation may be mixed without changing the density much.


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
    """One spin's density matrix X Xᵀ in the IAOs.

    Attributes:
        factor: (m, n) X.
        valence: how many valence electrons it holds.
        lacks_cores: whether X holds only those, so that the full cores are to be added.
    """

    factor: np.ndarray
    valence: int
    lacks_cores: bool = False


@dataclass(frozen=True, eq=False)
class Determinant:
    """One spin's occupied orbitals: `columns` of `coeff`, with their `amplitudes` in the IAOs."""

    coeff: np.ndarray
    columns: np.ndarray
    amplitudes: np.ndarray


@dataclass(frozen=True, eq=False)
class Source:
    """What there is to analyze; a density is None where the input doesn't determine it.

    `determinants` holds the α and the β orbitals of a whole unrestricted state. Unless
    `spins_known`, only the sum of the two densities is right, and their difference is a guess.
    """

    sets: list[OrbitalSet]
    densities: tuple[Density | None, Density | None]
    notes: list[str]
    determinants: tuple[Determinant, Determinant] | None = None
    spins_known: bool = True


def _host(array: Any) -> np.ndarray:
    return np.asarray(to_host(array), dtype=float)


def _region(result: Any, notes: list[str]) -> np.ndarray:
    count = result.mo_coeff.shape[1]
    if result.region is None:
        return np.arange(count)
    if len(result.region) < count:
        notes.append(f"only the region's {len(result.region)} of {count} orbitals are described")
    return np.array(sorted(result.region), dtype=int)


def _columns(array: np.ndarray, indices: Any) -> np.ndarray:
    """`array[:, indices]`; a run of columns is not copied, as a protein's take 300 MB."""
    if len(indices) and indices[-1] - indices[0] == len(indices) - 1:
        return array[:, indices[0] : indices[-1] + 1]
    return array[:, indices]


def from_state(state: Any, minimal: Reference, project: Projector) -> Source:
    """The localized orbitals, and the densities of all occupied ones, localized or not."""
    notes: list[str] = []
    chosen = [
        sorted(b.indices[i] for b in state.blocks if b.spin == s for i in _region(b.result, notes))
        for s in (0, 1)
    ]
    blocks = list(zip(state.blocks, state.natural_occupations, strict=False))
    return _from_columns(state.wavefunction, chosen, blocks, minimal, project, notes)


def in_iaos(state: Any) -> tuple[Source, Reference]:
    """`from_state` on the CPU, with the minimal basis that the amplitudes refer to."""
    minimal = reference(state.mol)
    return from_state(state, minimal, Projector(Integrals(state.mol), minimal)), minimal


def from_wavefunction(
    wfn: Wavefunction, extra: Iterable[int], minimal: Reference, project: Projector
) -> Source:
    """The occupied orbitals as they are and the columns `extra`; of a partial set, all."""
    chosen, extra = [], list(extra)
    for _, occ, _ in wfn.spins():
        wanted = np.isin(np.arange(len(occ)), extra) | (_host(occ) > EMPTY) | wfn.partial
        chosen.append(np.flatnonzero(wanted).tolist())
    return _from_columns(wfn, chosen, (), minimal, project, [])


def _has_lost_density(occupations: np.ndarray, wfn: Wavefunction) -> bool:
    """Whether localized orbitals with these occupations may be mixtures of unequally filled ones.

    Their occupations are then only the diagonal of the density matrix.
    """
    if np.abs(occupations - np.rint(occupations)).max(initial=0) > _EVEN:
        return True
    return not wfn.unrestricted and np.count_nonzero(np.rint(occupations) == 1) > abs(wfn.mol.spin)


def _factor(amplitudes: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """X with X Xᵀ = Σ w a aᵀ over the normalized columns a. Some weights may be negative."""
    basis, triangle = np.linalg.qr(amplitudes / np.linalg.norm(amplitudes, axis=0).clip(1e-6))
    values, axes = np.linalg.eigh((triangle * weights) @ triangle.T)
    return basis @ (axes[:, values > 1e-6] * np.sqrt(values[values > 1e-6]))


def _from_columns(
    wfn: Wavefunction,
    described: list[list[int]],
    blocks: Sequence[tuple[Block, Sequence[float]]],
    minimal: Reference,
    project: Projector,
    notes: list[str],
) -> Source:
    """`described` holds each spin's columns that get a label.

    Each of the `blocks` comes with the occupations that its orbitals had before they were mixed.
    """
    mol, cores = wfn.mol, int(minimal.core.sum())
    sets, determinants, electrons = [], [], []
    densities: list[Density] = []
    lost, spins_known = False, True
    for spin, arrays in enumerate(wfn.spins()):
        (coeff, occ, energy), chosen = map(_host, arrays), described[spin]
        used = np.union1d(np.flatnonzero(occ > 1e-6), chosen).astype(int)
        n, vectors = occ[used].clip(0), _columns(coeff, used)
        mixed, turns = np.isin(used, wfn.mixed[spin] if wfn.mixed else ()), []
        for block, natural in (pair for pair in blocks if pair[0].spin == spin):
            present = np.isin(block.indices, used)
            places = np.searchsorted(used, np.array(block.indices)[present])
            mixed[places] = False
            # The density is diagonal only in the orbitals that the localization began with.
            if np.ptp(natural) > _EVEN and present.all():
                turns.append((places, _host(block.result.rotation)))
                vectors, n[places] = vectors.copy(), np.clip(natural, 0, None)
                vectors[:, places] = vectors[:, places] @ turns[-1][1].T
        # The spin density's own orbitals are projected with the others, into the same IAOs.
        if wfn.spin_density is not None:
            vectors = np.hstack([vectors, _host(wfn.spin_density[0])])
        filled = np.pad(n > EMPTY, (0, vectors.shape[1] - len(used)))
        try:
            amplitudes = project(vectors, filled)
        except InputError as error:
            amplitudes = project(vectors, np.zeros_like(filled))
            notes.append(f"the shares are those of free atoms' orbitals, because {error}")
        amplitudes, spin_amplitudes = np.hsplit(amplitudes, [len(used)])
        localized = amplitudes.copy() if turns else amplitudes
        for places, turn in turns:
            localized[:, places] = amplitudes[:, places] @ turn
        if chosen:
            sets.append(
                OrbitalSet(
                    spin=spin,
                    indices=np.array(chosen),
                    coeff=_columns(coeff, chosen),
                    amplitudes=_columns(localized, np.searchsorted(used, chosen)),
                    occupations=occ[chosen],
                    energies=energy[chosen],
                    paired=not wfn.unrestricted,
                )
            )
        lost |= _has_lost_density(n[mixed], wfn)
        electrons.append(n.sum())
        if wfn.unrestricted:
            parts, full = [(n, round(n.sum()))], np.flatnonzero(n > 0.5)
            determinants.append(
                Determinant(coeff=coeff, columns=used[full], amplitudes=_columns(amplitudes, full))
            )
        elif mol.spin:
            parts = [(n.clip(max=1), max(mol.nelec)), ((n - 1).clip(0), min(mol.nelec))]
            parts = parts if mol.spin > 0 else parts[::-1]
            if wfn.spin_density is not None:
                excess = _host(wfn.spin_density[1])
                both = np.hstack([amplitudes, spin_amplitudes])
                densities += [
                    Density(_factor(both, np.r_[n, sign * excess] / 2), count - cores)
                    for sign, count in zip((1, -1), mol.nelec, strict=True)
                ]
                continue
            if np.abs(n - np.rint(n)).max(initial=0) > 0.01:
                spins_known = False
                notes.append("natural orbitals don't tell the spin density, so no spin is given")
        else:
            parts = [(n / 2, mol.nelec[0])]
        # Weakly occupied natural orbitals lie partly outside the IAOs. They are scaled up, so that
        # no electron is lost.
        norms = np.einsum("pi,pi->i", amplitudes, amplitudes).clip(1e-12)
        densities += [
            Density(
                factor=amplitudes[:, p > 1e-6] * np.sqrt(p / norms)[p > 1e-6], valence=count - cores
            )
            for p, count in parts
        ]
    if wfn.partial or abs(sum(electrons) - mol.nelectron) > 0.5:
        notes.append(
            "some occupied orbitals are missing, so no charge, spin or bond order is given"
        )
        return Source(sets=sets, densities=(None, None), notes=notes)
    if lost:
        notes.append(
            "partly occupied orbitals were mixed, and no longer tell the density, so no charge, "
            "spin or bond order is given"
        )
        return Source(sets=sets, densities=(None, None), notes=notes)
    # Smeared occupations describe no one determinant.
    whole = wfn.unrestricted and all(
        np.abs(_host(occ) - np.rint(_host(occ))).max(initial=0) < _EVEN for occ in wfn.mo_occ
    )
    return Source(
        sets=sets,
        densities=(densities[0], densities[-1]),
        notes=notes,
        determinants=(determinants[0], determinants[1]) if whole else None,
        spins_known=spins_known,
    )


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
        filling = (amplitudes[minimal.core] ** 2).sum(axis=1)
        lacks_cores = bool(np.all(filling < 0.5))
        valence = count - cores * (not lacks_cores)
        # With some cores and not others, the count of orbitals says nothing.
        if lacks_cores or np.all(filling > 0.5):
            density = Density(factor=amplitudes, valence=valence, lacks_cores=lacks_cores)
            densities = [density if valence == n - cores else None for n in mol.nelec]
        if all(densities):
            occupation = 2.0
            notes.append("a Result has no occupations; these orbitals were taken as a closed shell")
    chosen = _region(result, notes)
    values = np.full(len(chosen), occupation), np.full(len(chosen), np.nan)
    only = OrbitalSet(0, chosen, coeff[:, chosen], amplitudes[:, chosen], *values, True)
    return Source([only], (densities[0], densities[1]), notes)
