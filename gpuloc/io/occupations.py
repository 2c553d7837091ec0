"""Converting a file's occupations to PySCF's conventions, and finding the spin from them.

| the file has | result |
|---|---|
| α and β sets with the same coefficients | one restricted set |
| one set with occupations of 1, from Q-Chem or CFOUR | a closed shell: they are doubled |
| the same from another program | doubled only if the molecule is then neutral |
| Fermi-smeared occupations, as xtb's | the lowest determinant, with the spin that fits them |
| other fractional occupations | kept, as natural orbitals |

A set whose energies are those of a cation is taken as one spin, and not doubled. Only Molpro's
Molden files state the electrons and the spin; in other Molden files both come from the occupations.
For natural orbitals, 2S is the number of occupations within 0.05 of 1. That makes a singlet
diradical a triplet, and a note says so.
"""

from dataclasses import replace
from typing import Literal

import numpy as np
from scipy.optimize import brentq, minimize_scalar
from scipy.special import expit

from gpuloc.errors import InputError
from gpuloc.io.contents import Contents, Orbitals

_WHOLE = 1e-4
# Natural orbitals of a relaxed density stray a little outside 0 to 2.
_STRAY = 0.15
_FIT = 1e-3
# The middle of a neutral molecule's gap lies above this energy, in hartree. It is minus the
# electronegativity, which is about 0.3 for F₂ and less for other molecules.
_DEEPEST_NEUTRAL_GAP = -0.33


def is_whole(occ: np.ndarray) -> bool:
    return bool(abs(occ - occ.round()).max(initial=0) <= _WHOLE)


def fractional(occ: np.ndarray) -> tuple[int, ...]:
    """The columns whose occupations are not whole numbers."""
    return tuple(np.flatnonzero(abs(occ - occ.round()) > _WHOLE).tolist())


def _without_placeholders(orbitals: Orbitals) -> Orbitals:
    """Drop the zero vectors that pad a set, and replace placeholder energies by NaN."""
    if not (present := orbitals.coeff.any(axis=0) | (abs(orbitals.occ) > _WHOLE)).all():
        orbitals = orbitals.take(present)
    occ, energy = orbitals.occ, orbitals.energy
    stand_ins = (np.zeros_like(occ), np.arange(len(occ)), occ, -occ)
    if any(abs(energy - other).max(initial=0) < _WHOLE for other in stand_ins):
        return orbitals._replace(energy=np.full_like(energy, np.nan))
    return orbitals


def tidy(contents: Contents) -> Contents:
    """Check the occupations, drop placeholders, and join α and β sets that are the same."""
    sets = [_without_placeholders(each) for each in contents.sets]
    if not any(each.occ.size for each in sets):
        raise InputError("there are no orbitals")
    for each, spin in zip(sets, ("α ", "β ") if len(sets) == 2 else ("",), strict=True):
        if abs(each.coeff).max(initial=0) > 1e12:
            raise InputError(f"an {spin}orbital has a coefficient above 1e12")
        full = 2 // len(sets)
        if len(wrong := np.flatnonzero((each.occ < -_STRAY) | (each.occ > full + _STRAY))):
            raise InputError(
                f"{spin}orbital {wrong[0] + 1} has the occupation {each.occ[wrong[0]]:g}, "
                f"outside 0 to {full}"
            )
    if len(sets) == 2 and not contents.literal:
        alpha, beta = sets
        same = alpha.coeff.shape == beta.coeff.shape and abs(alpha.coeff - beta.coeff).max() < 1e-9
        if same and (alpha.occ >= beta.occ - _WHOLE).all():
            contents = replace(contents, spin=round(alpha.occ.sum() - beta.occ.sum()))
            energy = np.where(np.isnan(beta.energy), alpha.energy, (alpha.energy + beta.energy) / 2)
            sets = [Orbitals(alpha.coeff, alpha.occ + beta.occ, energy)]
    return replace(contents, sets=tuple(sets))


def may_be_halved(contents: Contents) -> bool:
    """Whether this is a lone set with no occupation above 1, in a file that states no spin."""
    lone = len(contents.sets) == 1 and contents.spin is None and contents.electrons is None
    return lone and 0.5 < contents.sets[0].occ.max() < 1 + _STRAY


def _is_cation(orbitals: Orbitals) -> bool:
    """Whether the middle of the gap lies too deep for a neutral molecule, if it is known."""
    full, empty = (orbitals.energy[(orbitals.occ > 0.5) == kind] for kind in (True, False))
    return bool((full.max() + (empty.min() if empty.size else 0)) / 2 < _DEEPEST_NEUTRAL_GAP)


def lone_set_is(contents: Contents, charges: np.ndarray) -> Literal["all", "half", "one spin"]:
    """What a set that `may_be_halved` describes.

    It is "all" of a state with no β electrons, "half" of a closed shell, or "one spin" of a state
    whose other spin is unknown.
    """
    lone = contents.sets[0]
    electrons = round(lone.occ.sum())
    as_written, doubled = charges.sum() - electrons, charges.sum() - 2 * electrons
    if abs(as_written) <= abs(doubled):
        return "all"
    if contents.halved or (doubled == 0 and np.isnan(lone.energy).all()):
        return "half"
    if electrons == 1 or charges.max() <= 2:
        return "all"
    # Doubling also makes a neutral molecule of the α orbitals of a radical cation.
    if doubled == 0 and contents.halved is None and not _is_cation(lone):
        return "half"
    return "one spin"


def _fermi(energy: np.ndarray, electrons: int, width: float) -> np.ndarray:
    if electrons in (0, len(energy)):
        return np.full(len(energy), float(electrons > 0))
    low, high = energy.min() - 50 * width, energy.max() + 50 * width
    level = brentq(lambda mu: expit((mu - energy) / width).sum() - electrons, low, high, xtol=1e-14)
    return expit((level - energy) / width)


def _fit_smearing(orbitals: Orbitals, spins: int) -> tuple[int, ...] | None:
    """Each spin's electrons, if the occupations are a sum of `spins` Fermi distributions."""
    occ, energy = orbitals.occ, orbitals.energy
    total = round(occ.sum())
    if not np.isfinite(energy).all() or abs(occ.sum() - total) > _FIT:
        return None
    if abs(energy).max() > 1e6 or (np.diff(occ[np.argsort(energy)]) > 0.1).any():
        return None
    partial = np.count_nonzero((occ > _WHOLE) & (occ < spins - _WHOLE))
    splits: list[tuple[int, ...]] = [(total,)]
    if spins == 2:
        # High spin is tried first, by Hund's rule, as both fit a half-filled degenerate shell.
        excess = range(total % 2, min(partial, total, 40) + 1, 2)
        splits = [((total + n) // 2, (total - n) // 2) for n in reversed(excess)]
    log_widths = np.linspace(np.log(1e-4), np.log(0.1), 24)
    best, least = None, _FIT
    for split in (split for split in splits if 0 <= split[0] <= len(occ)):

        def misfit(log_width: float, split: tuple[int, ...] = split) -> float:
            return abs(sum(_fermi(energy, n, np.exp(log_width)) for n in split) - occ).max()

        near = log_widths[np.argmin([misfit(x) for x in log_widths])]
        found = minimize_scalar(misfit, bounds=(near - 0.31, near + 0.31), options={"xatol": 1e-7})
        if found.fun + 1e-7 < least:
            best, least = split, found.fun
    return best


def without_smearing(
    sets: list[Orbitals], *, expected: bool
) -> tuple[list[Orbitals], tuple[str, ...]]:
    """Fermi-smeared occupations, as xtb writes them, replaced by the lowest determinant's.

    A few natural occupations fit some Fermi curve too, so unless smearing is `expected`, it
    takes four different fractional ones to show it.
    """
    result, moved = [], 0.0
    for each in sets:
        fractions = np.unique(each.occ[abs(each.occ - each.occ.round()) > 5 * _FIT].round(2))
        telling = len(fractions) >= 4 or (expected and not is_whole(each.occ))
        counts = _fit_smearing(each, 2 // len(sets)) if telling else None
        if counts:
            rank = np.lexsort((each.energy, -each.occ.round(6))).argsort()
            occ = np.sum([rank < count for count in counts], axis=0, dtype=float)
            moved += abs(occ - each.occ).sum() / 2
            each = each._replace(occ=occ)
        result.append(each)
    repair = (
        f"replaced Fermi-smeared occupations by whole ones, which moves {moved:.2g} of an electron"
    )
    return result, (repair,) if moved else ()


def electrons_and_spin(
    sets: list[Orbitals], stated_spin: int | None
) -> tuple[int, int, tuple[str, ...]]:
    """The electron count, nα − nβ, and a note if the spin is a guess."""
    sums = [float(each.occ.sum()) for each in sets]
    electrons = round(sum(sums))
    if abs(sum(sums) - electrons) > 0.3:
        raise InputError(f"the occupations sum to {sum(sums):.3f}; are orbitals missing?")
    if len(sets) == 2:
        return electrons, electrons - 2 * round(sums[1]), ()
    occ = sets[0].occ
    if stated_spin is not None and (electrons - stated_spin) % 2 == 0:
        return electrons, stated_spin, ()
    singles = int(np.count_nonzero(abs(occ - 1) < 0.05))
    spin = singles if (electrons - singles) % 2 == 0 else electrons % 2
    note = f"the file doesn't state its spin; took 2S = {spin} from the fractional occupations"
    return electrons, spin, () if is_whole(occ) else (note,)
