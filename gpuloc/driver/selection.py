"""Which orbitals of a wavefunction are localized, and which of them may mix.

A rotation leaves the state unchanged only within one spin and one occupation, so a choice of
orbitals becomes a list of groups, each localized on its own.
"""

import logging
import warnings
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from gpuloc.device import to_host
from gpuloc.driver import subspaces
from gpuloc.errors import GpulocWarning, InputError
from gpuloc.wavefunction import NEAR_WHOLE, Wavefunction

log = logging.getLogger(__name__)

CHOICES = ("occupied", "valence", "valence-virtual", "hard-virtual", "virtual")

# Occupations that differ by less than this are equal, to the digits that a file prints.
EQUAL = 1e-4


@dataclass(frozen=True)
class Group:
    """Columns of one spin's orbitals that may mix.

    Attributes:
        spin: 0 for α or a restricted set, 1 for β.
        indices: the columns, ascending.
        occupied: the columns from which IAOs are built: all of that spin's occupied ones, and
            any weakly occupied natural orbitals among `indices`.
    """

    spin: int
    indices: tuple[int, ...]
    occupied: tuple[int, ...]


def select(
    wfn: Wavefunction, orbitals: Any = "occupied", occupation: Sequence[float] | None = None
) -> tuple[Wavefunction, list[Group]]:
    """The groups to localize, and the wavefunction whose columns they name.

    That wavefunction describes the same state as `wfn`. Its columns differ only where the
    chosen space had to be split off by a rotation, and its notes say what was assumed.
    """
    named = isinstance(orbitals, str)
    if named and orbitals not in CHOICES:
        raise InputError(f"unknown orbitals {orbitals!r}; give indices or one of {CHOICES}")
    window = checked_window(occupation, orbitals)

    sets, groups = [], []
    notes: list[str] = []
    for spin, (coeff, occ, energy) in enumerate(wfn.spins()):
        if not len(occ):  # The source holds only the other spin.
            sets.append((coeff, occ, energy))
            continue
        name = f"{'αβ'[spin]} orbitals" if wfn.unrestricted else "orbitals"
        n = np.asarray(to_host(occ), dtype=float)
        occupied = np.flatnonzero(n > NEAR_WHOLE)
        active = np.array(wfn.active[spin] if wfn.active else (), dtype=int)
        if not named:
            chosen = _indices(orbitals, spin, wfn.unrestricted, len(n))
            parts = _stated_parts(chosen, n, f"the given {name}", notes)
        elif window:
            chosen = np.flatnonzero((n >= window[0] - EQUAL) & (n <= window[1] + EQUAL))
            what = f"the {name} with occupations from {window[0]:g} to {window[1]:g}"
            parts = _stated_parts(chosen, n, what, notes)
        elif active.size and not orbitals.endswith("-virtual"):
            # An active space mixes with neither the inactive nor the virtual orbitals.
            others = np.setdiff1d(np.arange(len(n)), active)
            parts = [others[(n[others] > NEAR_WHOLE) != (orbitals == "virtual")]]
            if orbitals != "virtual":
                parts += _stated_parts(active, n, f"the active {name}", notes)
        else:
            empty = np.flatnonzero(n <= NEAR_WHOLE)
            parts = [empty] if orbitals.endswith("virtual") else _levels(occupied, n)
            _announce_rounding(parts, n, name, notes)
        if wfn.noncanonical:
            energy = _known_energies(energy, wfn.noncanonical[spin], parts, n, name, notes)
        split = subspaces.CoreValenceSplit(wfn.mol, coeff, occ, energy, occupied)
        if named and orbitals == "valence":
            parts = [split.without_cores(part) for part in parts]
        elif named and orbitals == "valence-virtual":
            parts = [split.valence_virtuals(parts[0])]
        elif named and orbitals == "hard-virtual":
            parts = [np.setdiff1d(parts[0], split.valence_virtuals(parts[0]))]
        notes += [f"{name}: {note}" for note in split.notes]
        sets.append((split.coeff, split.occ, split.energy))
        for part in filter(len, parts):
            mixed = n[part].max() > NEAR_WHOLE
            spanned = np.union1d(occupied, part) if mixed else occupied
            groups.append(Group(spin, tuple(part.tolist()), tuple(spanned.tolist())))

    if not groups:
        wanted = f"{orbitals} orbitals" if named else "orbitals among those given"
        within = f" with occupations from {window[0]:g} to {window[1]:g}" if window else ""
        raise InputError(f"nothing to localize: this wavefunction has no {wanted}{within}")
    for note in notes:
        log.info("%s", note)
    return with_spins(replace(wfn, notes=(*wfn.notes, *notes)), sets), groups


def with_spins(wfn: Wavefunction, sets: Sequence[tuple[Any, Any, Any]]) -> Wavefunction:
    """`wfn` with other (mo_coeff, mo_occ, mo_energy): the inverse of `Wavefunction.spins`."""
    coeff, occ, energy = zip(*sets, strict=True) if len(sets) == 2 else sets[0]
    return replace(wfn, mo_coeff=coeff, mo_occ=occ, mo_energy=energy)


def checked_window(occupation: Any, orbitals: Any) -> tuple[float, float] | None:
    if occupation is None:
        return None
    if not (isinstance(orbitals, str) and orbitals in ("occupied", "valence")):
        raise InputError("an occupation window goes with 'occupied' or 'valence' orbitals only")
    try:
        low, high = (float(bound) for bound in occupation)
    except (TypeError, ValueError):
        raise InputError(f"occupation must be a pair (low, high), not {occupation!r}") from None
    if not low <= high:
        raise InputError(f"the occupation window ({low:g}, {high:g}) is empty")
    return low, high


def _indices(given: Any, spin: int, unrestricted: bool, count: int) -> np.ndarray:
    """One spin's columns, from indices, a slice or a mask, or from an (α, β) pair of those."""
    if isinstance(given, slice):
        return np.sort(np.arange(count)[given])
    if not hasattr(given, "__len__"):
        raise InputError(f"orbitals must be indices or one of {CHOICES}, not {given!r}")
    if len(given) == 2 and all(isinstance(item, slice) or np.ndim(item) == 1 for item in given):
        if not unrestricted:
            raise InputError("two lists of orbitals were given, but there is only one set")
        return _indices(given[spin], spin, False, count)
    try:
        chosen = np.asarray(to_host(given) if hasattr(given, "ndim") else list(given))
    except ValueError:
        raise InputError("orbital indices must be one list, or one list for each spin") from None
    if chosen.dtype == bool and chosen.shape == (count,):
        return np.flatnonzero(chosen)
    if chosen.size == 0:
        return np.zeros(0, dtype=int)
    if chosen.ndim != 1 or chosen.dtype.kind not in "iu":
        raise InputError(f"orbitals must be a list of integers, or a mask of length {count}")
    outside = chosen[(chosen < 0) | (chosen >= count)]
    if outside.size:
        raise InputError(f"orbital index {outside[0]} is outside 0 to {count - 1}")
    unique, repeats = np.unique(chosen, return_counts=True)
    if repeats.max() > 1:
        raise InputError(f"orbital index {unique[repeats.argmax()]} is given twice")
    return unique


def _whole(occupations: np.ndarray) -> bool:
    return bool(np.all(np.abs(occupations - np.rint(occupations)) <= EQUAL))


def _known_energies(
    energy: Any,
    noncanonical: Sequence[int],
    parts: list[np.ndarray],
    n: np.ndarray,
    name: str,
    notes: list[str],
) -> Any:
    """`energy`, with NaN for each part whose Fock matrix has off-diagonal elements."""
    lost = [i for part in parts if np.isin(part, noncanonical).sum() > 1 for i in part]
    if not np.isfinite(to_host(energy)[lost]).any():
        return energy
    notes.append(f"the {name} are not canonical, so the new orbitals' energies are unknown")
    if _whole(n[lost]):  # Natural orbitals are not expected to have energies.
        warnings.warn(notes[-1], GpulocWarning, stacklevel=4)
    return subspaces.replaced(energy, lost, np.nan)


def _levels(columns: np.ndarray, n: np.ndarray) -> list[np.ndarray]:
    """`columns` split by falling occupation. A nearly whole occupation counts as whole."""
    whole = np.rint(n[columns])
    level = np.where(np.abs(n[columns] - whole) <= NEAR_WHOLE, whole, n[columns])
    order = np.argsort(-level, kind="stable")
    cuts = np.flatnonzero(np.diff(level[order]) < -EQUAL) + 1
    return [np.sort(part) for part in np.split(columns[order], cuts) if len(part)]


def _stated_parts(
    chosen: np.ndarray, n: np.ndarray, what: str, notes: list[str]
) -> list[np.ndarray]:
    """The caller's own orbitals, split by occupation if all are whole, and else as one set."""
    if _whole(n[chosen]):
        return _levels(chosen, n)
    notes.append(
        f"{what} ({len(chosen)}, occupations {n[chosen].min():.3f} to {n[chosen].max():.3f}) "
        "are localized together; the occupations reported are diagonal density elements"
    )
    return [chosen]


def _announce_rounding(parts: list[np.ndarray], n: np.ndarray, name: str, notes: list[str]) -> None:
    """Warn where the default grouping had to treat fractional occupations."""
    if all(_whole(n[part]) for part in parts):
        return
    groups = "; ".join(f"{len(p)} from {n[p].min():.3f} to {n[p].max():.3f}" for p in parts)
    notes.append(
        f"the {name} have fractional occupations (natural orbitals, or smearing); those within "
        f"{NEAR_WHOLE} of one whole occupation are localized together: {groups}. "
        "Give an occupation window or indices to choose otherwise"
    )
    warnings.warn(notes[-1], GpulocWarning, stacklevel=4)
