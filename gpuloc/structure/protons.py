"""Protons that pH alone doesn't decide: those that bond lengths, names and the user give.

Each function changes the formal charges in place, and the hydrogens follow from those.
"""

from collections.abc import Container, Mapping

from gpuloc.errors import InputError
from gpuloc.structure.protonation import STRONG_IONS, hydrogen_count, is_base, put_hydrogen_on
from gpuloc.structure.residues import atom_label, is_called, label
from gpuloc.structure.spins import DOUBT, is_transition_metal
from gpuloc.structure.topology import Topology

_CHALCOGENS = ("O", "S", "Se")
_TAUTOMERS = {"HID": "ND1", "HIE": "NE2"}
# The force fields' names of the other states, as the charges of their residues.
_NAMED_STATES = {"HIP": 1, "ASH": 0, "GLH": 0, "LYN": 0, "CYM": -1}
_OTHER_NAMES = {"HSD": "HID", "HISD": "HID", "HSE": "HIE", "HISE": "HIE"}
_OTHER_NAMES |= {"HSP": "HIP", "HISP": "HIP", "HISH": "HIP"}
# The lengths in Å beyond which a terminal atom on an early metal has one proton, and has two.
_PROTONATED = {
    ("V", "O"): (1.80, 2.05),
    **dict.fromkeys([("Mo", "O"), ("W", "O")], (1.88, 2.2)),
    **dict.fromkeys([("Mo", "S"), ("W", "S")], (2.32, 9)),
}
# The usual error of such a length.
_UNCERTAIN = 0.1


def by_bond_length(top: Topology, charges: dict[int, int]) -> list[str]:
    """Tell oxo from hydroxide and water, and sulfido from hydrosulfide, on V, Mo and W."""
    notes = []
    for atom in sorted(charges.keys() & top.bound_to.keys()):
        metal, *bridged = top.bound_to[atom]
        limits = _PROTONATED.get((top.element[metal], top.element[atom]))
        # A free oxyanion such as molybdate is drawn as it is meant.
        free = len(top.donors[metal]) == 4 and {metal, *top.donors[metal]} == {*top.siblings(metal)}
        if limits is None or bridged or top.bonds[atom] or free:
            continue
        length = top.distance(metal, atom)
        charges[atom] = sum(length > limit for limit in limits) - 2
        # Any proton is in doubt, since an oxyanion that is poorly resolved has long bonds too.
        others = {
            sum(length + _UNCERTAIN > limit for limit in limits) - 2,
            max(charges[atom] - 1, -2),
        }
        name = atom_label(top.atoms, atom)
        notes += [
            f"{DOUBT}at {length:.2f} Å from the metal, {name} has {charges[atom] + 2} H, or else "
            f"{other + 2}: --protonation '{name}={other}'"
            for other in sorted(others - {charges[atom]})
        ]
    return notes


def of_lone_oxygens(top: Topology, charges: dict[int, int], decided: Container[int]) -> list[str]:
    """The doubts about a bridging or bare oxygen on late transition metals, unless `decided`.

    X-rays don't show its protons. Those metals hold no terminal oxide, so that gets one.
    """
    notes = []
    for atom in sorted(charges.keys() & top.bound_to.keys()):
        metals = [top.element[m] for m in top.bound_to[atom] if is_transition_metal(top.element[m])]
        early = any((symbol, "O") in _PROTONATED for symbol in metals)
        if top.element[atom] != "O" or top.bonds[atom] or atom in decided or early or not metals:
            continue
        if len(metals) == 1 and metals[0] not in ("Fe", "Mn"):
            charges[atom] = max(charges[atom], -1)
        if charges[atom]:
            name = atom_label(top.atoms, atom)
            notes += [
                f"{DOUBT}{name} may be {('water', 'hydroxide', 'oxide')[-other]}: "
                f"--protonation '{name}={other}'"
                for other in (0, -1, -2)
                if abs(other - charges[atom]) == 1
            ]
    return notes


def on_strong_ions(top: Topology, charges: Mapping[int, int]) -> list[str]:
    """The doubt about each water or alcohol on aluminium or the like, which makes it an acid."""
    names = [
        atom_label(top.atoms, atom)
        for atom in sorted(charges.keys() & top.bound_to.keys())
        if top.element[atom] == "O" and not charges[atom] and hydrogen_count(top, atom, 0)
        if any(top.element[metal] in STRONG_IONS for metal in top.bound_to[atom])
    ]
    return [f"{DOUBT}{name} may have lost a proton: --protonation '{name}=-1'" for name in names]


def by_residue_name(top: Topology, charges: dict[int, int]) -> list[str]:
    """Honour the names by which force fields state a residue's protons, such as HIP and ASH."""
    notes = []
    for residue in sorted({top.residue[atom] for atom in charges}):
        own = [atom for atom in top.members[residue] if atom in charges]
        name = str(top.atoms.res_name[own[0]]).upper()
        state = _OTHER_NAMES.get(name, name)
        if state in _TAUTOMERS | _NAMED_STATES and any(top.name[a] == "CB" for a in own):
            trial = dict(charges)
            try:
                _set_state(top, trial, own, state)
                charges |= trial
            except InputError:
                notes.append(f"{label(top.atoms, own[0])} binds a metal, which overrules its name")
    return notes


def as_given(
    top: Topology,
    charges: dict[int, int],
    states: Mapping[str, int | str],
    oxidation: Mapping[int, int],
) -> list[str]:
    """Give each named residue or atom the charge, or the histidine tautomer, that is asked for.

    The charge of a small ion such as vanadate may count its metal, whose state is in `oxidation`.
    """
    notes = []
    for text, given in states.items():
        state = str(given).strip().upper()
        named = [atom for atom in charges if is_called(top.atoms, atom, text)]
        if not named:
            raise InputError(f"--protonation: the model has no residue {text}")
        for residue in sorted({top.residue[atom] for atom in named}):
            own = [atom for atom in named if top.residue[atom] == residue]
            members = top.members[residue]
            one_atom = len(own) == 1 and sum(atom in charges for atom in members) > 1
            metals = sum(oxidation.get(atom, 0) for atom in members)
            wanted = state
            inorganic = not one_atom and not any(top.bonds[atom] for atom in own)
            if inorganic and state.lstrip("+-").isdecimal() and int(state) > -metals:
                wanted = str(int(state) - metals)
            _set_state(top, charges, own, wanted)
            name = (atom_label if one_atom else label)(top.atoms, own[0])
            notes.append(f"{name} is protonated as given: {given}")
    return notes


def _set_state(top: Topology, charges: dict[int, int], own: list[int], state: str) -> None:
    single = len(own) == 1 and bool(top.bonds[own[0]])
    residue = (atom_label if single else label)(top.atoms, own[0])
    if top.in_amino_acid(own[0]) and not single:  # The charge is that of the side chain.
        own = [atom for atom in own if top.name[atom] not in ("N", "O", "OXT")]
    if state in _TAUTOMERS:
        ring = [atom for atom in own if top.name[atom] in _TAUTOMERS.values()]
        if len(ring) < 2:
            raise InputError(f"--protonation: {state} is a histidine's state, not {residue}'s")
        for atom in ring:
            charges[atom] = 0
            if top.name[atom] == _TAUTOMERS[state]:
                if atom in top.bound_to:
                    raise InputError(f"--protonation: {residue} {top.name[atom]} binds the metal")
                put_hydrogen_on(top, atom)
        return
    try:
        wanted = _NAMED_STATES[state] if state in _NAMED_STATES else int(state)
    except ValueError:
        raise InputError(
            f"--protonation: give {residue} a charge, such as -1 or 0, or HID or HIE; not {state!r}"
        ) from None
    if single:
        _resonate(top, charges, own[0])
    while step := max(-1, min(1, wanted - sum(charges[atom] for atom in own))):
        able = [atom for atom in own if _can_change(top, atom, charges[atom], step)]
        if not able:
            raise InputError(f"--protonation: {residue} can't have a charge of {wanted:+d}")
        # Neutralize before charging. A proton goes to a free atom or to the longest bond to a
        # metal, and leaves the shortest.
        best = min(able, key=lambda a: (charges[a] * step, -step * _from_metal(top, a)))
        charges[best] += step


def _resonate(top: Topology, charges: dict[int, int], atom: int) -> None:
    """Draw a carboxylate or the like with its charge on `atom`, so that a proton can go there."""
    if top.element[atom] != "O" or top.valence(atom) != 2 or len(top.bonds[atom]) != 1:
        return
    (centre,) = top.bonds[atom]
    for other in top.bonds[centre]:
        if top.element[other] == "O" and charges.get(other) == -1:
            top.bonds[centre][atom]["order"], top.bonds[centre][other]["order"] = 1, 2
            charges[atom], charges[other] = -1, 0
            return


def _from_metal(top: Topology, atom: int) -> float:
    return min((top.distance(metal, atom) for metal in top.bound_to.get(atom, ())), default=9.0)


def _can_change(top: Topology, atom: int, charge: int, step: int) -> bool:
    """Whether an atom can take a proton (step +1) or lose one (−1)."""
    symbol = top.element[atom]
    if symbol not in ("N", *_CHALCOGENS):
        return False
    if step < 0:
        return hydrogen_count(top, atom, charge) > 0 and (charge >= 0 or not top.bonds[atom])
    if charge != 0 or symbol != "N" or atom in top.bound_to:
        return charge < 0 and (symbol != "N" or atom not in top.bound_to)
    return is_base(top, atom) or (top.valence(atom) == 3 and len(top.bonds[atom]) == 2)
