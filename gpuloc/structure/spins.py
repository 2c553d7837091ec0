"""From a metal's oxidation state to its unpaired electrons, and how those of a cluster couple."""

import itertools
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from pyscf.data.elements import ELEMENTS_PROTON

from gpuloc.errors import InputError
from gpuloc.io.structure import Ion, Structure

# (first Z, last Z, Z of the closed core below the open shell, its angular momentum)
_BLOCKS = ((21, 30, 18, 2), (39, 48, 36, 2), (57, 71, 54, 3), (72, 80, 68, 2), (89, 103, 86, 3))
_ROMAN = ("0", "I", "II", "III", "IV", "V", "VI", "VII", "VIII")
# Metals this close, in Å, share a bridging ligand, through which their spins couple.
COUPLED = 4.0
MOST_COUPLED = 16
# How the notes on the assumed state, and on each doubt about a model, begin.
ASSUMED, DOUBT = "assumed, not found: ", "in doubt: "


def is_transition_metal(symbol: str) -> bool:
    return open_shell(symbol, 0)[0] == 2


def open_shell(symbol: str, oxidation_state: int) -> tuple[int, int]:
    """(l, electrons) of an ion's valence d or f shell; (0, 0) for a main-group metal."""
    number = ELEMENTS_PROTON[symbol]
    for first, last, core, l in _BLOCKS:
        if first <= number <= last:
            return l, number - core - oxidation_state
    return 0, 0


def most_unpaired(symbol: str, oxidation_state: int) -> int:
    """By Hund's rule; negative if the element has no such oxidation state."""
    l, count = open_shell(symbol, oxidation_state)
    return min(count, 2 * (2 * l + 1) - count)


def ion_name(symbol: str, oxidation_state: int) -> str:
    return f"{symbol}({_ROMAN[oxidation_state] if 0 <= oxidation_state < 9 else oxidation_state})"


def coupled(ions: Sequence[Ion], coords: np.ndarray, spin: int | None = None) -> list[Ion] | None:
    """The ions with each spin up or down, so that they add up to `spin`, or None if they can't.

    With no `spin`, each cluster takes its least, as bridged metals mostly do. Among equals,
    the nearest neighbours are the ones opposed.
    """
    magnetic = [ion for ion in ions if ion.unpaired]
    groups = [magnetic] if spin is not None else _clusters(magnetic, coords)
    chosen: dict[int, int] = {}
    for group in groups:
        if len(group) > MOST_COUPLED:
            raise InputError(f"{len(group)} coupled metals are too many; choose a smaller --site")
        signs = np.array(list(itertools.product((1, -1), repeat=len(group))), dtype=int)
        spins = signs * np.array([abs(ion.unpaired) for ion in group], dtype=int)
        totals, places = spins.sum(axis=1), coords[[ion.atom for ion in group]]
        allowed = totals == (totals[totals >= 0].min() if spin is None else spin)
        if not allowed.any():
            return None
        distances = np.linalg.norm(places[:, None] - places, axis=2) + 1e3 * np.eye(len(group))
        strain = np.einsum("si,ij,sj->s", signs, distances**-6, signs)
        best = spins[np.where(allowed, strain, np.inf).argmin()]
        chosen |= {ion.atom: int(count) for ion, count in zip(group, best, strict=True)}
    return [ion._replace(unpaired=chosen.get(ion.atom, 0)) for ion in ions]


def _clusters(ions: list[Ion], coords: np.ndarray) -> list[list[Ion]]:
    groups: list[list[Ion]] = []
    for ion in ions:
        distances = np.linalg.norm(coords - coords[ion.atom], axis=1)
        near = [group for group in groups if any(distances[o.atom] < COUPLED for o in group)]
        groups = [group for group in groups if group not in near]
        groups.append(sorted([ion, *itertools.chain(*near)]))
    return groups


def described(ions: Sequence[Ion], symbols: Sequence[str]) -> str:
    """Such as "2 × Fe(III) d5 with 5 unpaired"."""
    kinds = []
    for ion in ions:
        symbol = symbols[ion.atom]
        l, count = open_shell(symbol, ion.oxidation_state)
        text = ion_name(symbol, ion.oxidation_state) + f" {'spdf'[l]}{count}" * bool(l)
        if most := most_unpaired(symbol, ion.oxidation_state):
            text += f" with {abs(ion.unpaired)} unpaired" + " (low spin)" * (
                abs(ion.unpaired) < most
            )
        kinds.append(text + ", spin down" * (ion.unpaired < 0))
    parts = [f"{kinds.count(k)} × " * (kinds.count(k) > 1) + k for k in dict.fromkeys(kinds)]
    return "; ".join(parts)


def with_assumption(structure: Structure) -> Structure:
    """The structure with one note that says what is assumed of its metals, and what changes it."""
    notes = [note for note in structure.notes if not note.startswith(ASSUMED)]
    if structure.ions:
        opposed = ", as a broken-symmetry state" * any(ion.unpaired < 0 for ion in structure.ions)
        first = structure.ions[0]
        notes.append(
            f"{ASSUMED}{described(structure.ions, structure.symbols)}. "
            f"That gives charge {structure.charge} and spin (2S) "
            f"{structure.spin}{opposed}; --oxidation {structure.symbols[first.atom]}=N and --spin "
            "change it"
        )
    return replace(structure, notes=tuple(notes))


def adjusted(
    structure: Structure, charge: int | None, spin: int | None, *, parallel: bool
) -> Structure:
    """A prepared model with another charge or spin, and with the metals' states that go with it.

    Args:
        parallel: no spin may be down, as for xTB and for the state that --flip-spin starts from.
    """
    ions, symbols = list(structure.ions), structure.symbols
    assert structure.charge is not None and structure.spin is not None
    charge = structure.charge if charge is None else charge
    opposed = any(ion.unpaired < 0 for ion in ions)
    if charge == structure.charge and spin in (None, structure.spin) and not (parallel and opposed):
        return with_assumption(structure)

    radicals = abs(structure.spin - sum(ion.unpaired for ion in ions)) % 2
    step = int(np.sign(charge - structure.charge))
    for _ in range(abs(charge - structure.charge)):
        able = [i for i, ion in enumerate(ions) if _can_change(symbols[ion.atom], ion, step)]
        if not able:
            raise InputError(
                f"the model's charge is {structure.charge}, and its metals can't make that "
                f"{charge}; change its protons with --protonation, or write it as a plain xyz file"
            )
        i = min(able, key=lambda i: step * ions[i].oxidation_state)
        symbol, state = symbols[ions[i].atom], ions[i].oxidation_state
        most = most_unpaired(symbol, state + step)
        low_spin = abs(ions[i].unpaired) < most_unpaired(symbol, state)
        ions[i] = Ion(ions[i].atom, state + step, most % 2 if low_spin else most)

    ions = [ion._replace(unpaired=abs(ion.unpaired)) for ion in ions]
    found = ions if parallel and spin is None else coupled(ions, structure.coords, spin)
    if found is None and spin is not None:
        found = _with_other_local_spins(structure, ions, spin)
    if found is None:
        note = f"no state of the metals alone has spin {spin}, so the SCF starts from neutral atoms"
        structure, found = replace(structure, notes=(*structure.notes, note)), []
    if spin is None:
        spin = abs(sum(ion.unpaired for ion in found) - radicals)
    return with_assumption(replace(structure, charge=charge, spin=spin, ions=tuple(found)))


def _can_change(symbol: str, ion: Ion, step: int) -> bool:
    state = ion.oxidation_state + step
    redox = is_transition_metal(symbol) and symbol not in ("Zn", "Cd", "Hg")
    return redox and state > 0 and most_unpaired(symbol, state) >= 0


def _with_other_local_spins(structure: Structure, ions: list[Ion], spin: int) -> list[Ion] | None:
    """Reach `spin` by changing one metal between high, intermediate and low spin."""
    for i, ion in enumerate(ions):
        for count in range(most_unpaired(structure.symbols[ion.atom], ion.oxidation_state), -1, -2):
            trial = [*ions[:i], ion._replace(unpaired=count), *ions[i + 1 :]]
            if found := coupled(trial, structure.coords, spin):
                return found
    return None
