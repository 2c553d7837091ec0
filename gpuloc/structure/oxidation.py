"""Each metal's oxidation state and spin: its family's, as the entry and the user narrow it down."""

import re
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np
from pyscf.data.elements import ELEMENTS_PROTON

from gpuloc.errors import InputError
from gpuloc.io.structure import Ion
from gpuloc.structure import families
from gpuloc.structure.families import Family, FamilyState
from gpuloc.structure.request import Request
from gpuloc.structure.residues import atom_label, is_called, label
from gpuloc.structure.sites import MetalSite
from gpuloc.structure.spins import ion_name, most_unpaired, open_shell
from gpuloc.structure.topology import Topology

# The words by which a title says that the metal is reduced, or oxidized.
_WORDS = {
    "reduced": r"\b(reduced|deoxy|ferrous|ferrocyto|cuprous"
    r"|(fe|iron) ?\(?ii\b|(cu|copper) ?\(?i\b)",
    "oxidized": r"\b(oxidi[sz]ed|ferric|cupric|(aquo|aqua|azido|cyano)?met(\b(?!-?\d)|myo|h[ae])"
    r"|(fe|iron) ?\(?iii\b|(cu|copper) ?\(?ii\b)",
}
# Depositors use these components whatever the state, so they are no evidence for one.
_PLAIN_COMPONENTS = ("FE", "CU", "MN", "CO", "NI", "MO", "W", "V")
# A p-block metal may keep or lose its pair of s electrons.
_OTHER_STATE = {"Tl": 3, "Pb": 4, "Sn": 2, "In": 1, "Sb": 5, "Bi": 5}


@dataclass(eq=False)
class Assumption:
    """What is assumed of a model's metals.

    Attributes:
        ions: each metal's state, with its atom counted in the entry.
        waters: the charges that those states give to bound waters.
        reasons: which family and which evidence each state came from.
        doubts: each alternative, with the options that give it.
        unlisted: a sentence for each metal that no family covers.
    """

    ions: list[Ion] = field(default_factory=list)
    waters: dict[int, int] = field(default_factory=dict)
    reasons: list[str] = field(default_factory=list)
    doubts: list[str] = field(default_factory=list)
    unlisted: list[str] = field(default_factory=list)


def assume(top: Topology, sites: Sequence[MetalSite], title: str, request: Request) -> Assumption:
    """The states of all metals of `sites`. A spin is up unless the user has turned it down."""
    metals = [metal for site in sites for metal in site.metals]
    states = _given(top, metals, request.oxidation, "--oxidation")
    spins = _given(top, metals, request.metal_spin, "--metal-spin")
    for metal, state in states.items():
        _check_state(top.element[metal], state)
    found = Assumption()
    for site in sites:
        rows = {metal: families.family_of(top, site, metal, title) for metal in site.metals}
        for row in dict.fromkeys(rows.values()):
            # A cluster's reduced metals are those with the weakest donors, as in Rieske's.
            own = sorted(
                (metal for metal in site.metals if rows[metal] is row),
                key=lambda metal: (
                    families.donor_kinds(top, metal)["His"] * (top.element[metal] == "Fe")
                ),
            )
            if row is None:
                for metal in own:
                    _outside_the_table(top, metal, states.get(metal), found)
            else:
                _from_family(top, own, row, title, states, found)
    for place, ion in enumerate(found.ions):
        if ion.atom in spins:
            _check_spin(top.element[ion.atom], ion.oxidation_state, spins[ion.atom])
            found.ions[place] = ion._replace(unpaired=spins[ion.atom])
    found.ions.sort()
    return found


def _given(
    top: Topology, metals: list[int], asked: Mapping[str, int], option: str
) -> dict[int, int]:
    values: dict[int, int] = {}
    for text, value in asked.items():
        if not (called := [metal for metal in metals if is_called(top.atoms, metal, text)]):
            there = ", ".join(atom_label(top.atoms, metal) for metal in metals[:8])
            raise InputError(f"{option}: the model has no metal {text}; it has {there or 'none'}")
        values |= dict.fromkeys(called, value)
    return values


def _check_state(symbol: str, state: int) -> None:
    if open_shell(symbol, 0)[0] and symbol not in ("Zn", "Cd"):
        possible = 0 <= state <= 8 and most_unpaired(symbol, state) >= 0
    else:
        listed = [
            row.states[0].oxidation[0] for row in families.table() if symbol in row.metal.split()
        ]
        possible = state in (*(listed or [families.commonest(symbol)]), _OTHER_STATE.get(symbol))
    if not possible:
        raise InputError(f"--oxidation: there is no {ion_name(symbol, state)}")


def _check_spin(symbol: str, state: int, unpaired: int) -> None:
    possible = range(most_unpaired(symbol, state), -1, -2)
    if abs(unpaired) not in possible:
        counts = " or ".join(map(str, possible))
        raise InputError(f"--metal-spin: {ion_name(symbol, state)} has {counts} unpaired electrons")


def _stated_charge(top: Topology, metal: int) -> int | None:
    """The state that the depositor chose by a component such as FE2, or by the charge column."""
    symbol, known, column = top.element[metal], top.component(metal), int(top.atoms.charge[metal])
    if len(top.siblings(metal)) > 1:
        return None
    if column > 0 and most_unpaired(symbol, column) >= 0:
        return column
    if known is None or known.name in _PLAIN_COMPONENTS or len(known.elements) > 1:
        return None
    return max(0, known.charges[top.name[metal]]) or None


def _outside_the_table(top: Topology, metal: int, given: int | None, found: Assumption) -> None:
    symbol, state = top.element[metal], given
    if state is None:
        # The dictionary has divalent yttrium and lanthanides, which don't exist in water.
        rare_earth = symbol in ("Sc", "Y") or 57 <= ELEMENTS_PROTON[symbol] <= 71
        state = (not rare_earth and _stated_charge(top, metal)) or families.commonest(symbol)
        found.unlisted.append(
            f"no family of sites covers {label(top.atoms, metal)}, so it is taken as "
            f"{ion_name(symbol, state)}; --oxidation {symbol}=N changes that"
        )
    found.ions.append(Ion(metal, state, _unpaired(top, metal, state, None)))


def _ions(top: Topology, metals: list[int], state: FamilyState) -> list[Ion]:
    """A site with more or fewer metals than the family's repeats its list of states."""
    oxidation = np.resize(state.oxidation, len(metals)).tolist()
    pairs = zip(metals, oxidation, strict=True)
    return [Ion(metal, own, _unpaired(top, metal, own, state.spin)) for metal, own in pairs]


def _waters(top: Topology, metals: list[int], state: FamilyState) -> dict[int, int]:
    if state.water is None:
        return {}
    return {atom: state.water for metal in metals for atom in families.lone_oxygens(top, metal)[:1]}


def _from_family(
    top: Topology,
    metals: list[int],
    row: Family,
    title: str,
    given: Mapping[int, int],
    found: Assumption,
) -> None:
    said = [name for name, words in _WORDS.items() if re.search(words, title, re.IGNORECASE)]
    stated = {metal: charge for metal in metals if (charge := _stated_charge(top, metal))}
    # A component's charge yields to a family that knows one state only, as a CO complex does.
    pinned = (stated if len(row.states) > 1 else {}) | {m: given[m] for m in metals if m in given}

    def merit(state: FamilyState) -> tuple[int, bool]:
        agreeing = sum(pinned.get(i.atom) == i.oxidation_state for i in _ions(top, metals, state))
        return agreeing, len(said) == 1 and said[0] in state.name.split(", ")

    state = max(row.states, key=merit)
    ions = [
        ion
        if (own := pinned.get(ion.atom, ion.oxidation_state)) == ion.oxidation_state
        else Ion(
            ion.atom,
            own,
            _unpaired(top, ion.atom, own, state.spin if isinstance(state.spin, str) else None),
        )
        for ion in _ions(top, metals, state)
    ]
    found.ions += ions
    found.waters |= _waters(top, metals, state)
    where = "+".join(dict.fromkeys(label(top.atoms, metal) for metal in metals))
    because = ", as its component says" if stated else ", as the title says" * merit(state)[1]
    named = f", {state.name}{because}" if state.name and not given.keys() & metals else ""
    found.reasons.append(f"{where} is of the family {row.name}{named} ({row.citation})")
    if given.keys() & metals:
        return
    for other in row.states:
        others, waters = _ions(top, metals, other), _waters(top, metals, other)
        if others != ions or waters != _waters(top, metals, state):
            found.doubts.append(f"{where} may be {_alternative(top, others, waters, other.name)}")


def _alternative(top: Topology, ions: list[Ion], waters: Mapping[int, int], name: str) -> str:
    """Such as "Fe(II) with 4 unpaired (reduced): --oxidation A:Fe501=2 --metal-spin A:Fe501=4"."""

    def listed(option: str, values: Mapping[int, int]) -> str:
        items = []
        for atom, value in values.items():
            heavy = [other for other in top.siblings(atom) if top.element[other] != "H"]
            items.append(f"{(atom_label if len(heavy) > 1 else label)(top.atoms, atom)}={value}")
        text = ",".join(items)
        return f" {option} " + (f"'{text}'" if re.search("[ ']", text) else text) if items else ""

    words = Counter(
        ion_name(top.element[ion.atom], ion.oxidation_state)
        + f" with {ion.unpaired} unpaired"
        * bool(most_unpaired(top.element[ion.atom], ion.oxidation_state))
        for ion in ions
    )
    text = " and ".join(f"{count} × " * (count > 1) + word for word, count in words.items())
    text += "".join(f", bound to {('water', 'hydroxide', 'oxide')[-q]}" for q in {*waters.values()})
    has_choice = (i for i in ions if most_unpaired(top.element[i.atom], i.oxidation_state) > 1)
    return (
        f"{text}{f' ({name})' * bool(name)}:"
        + listed("--oxidation", {ion.atom: ion.oxidation_state for ion in ions})
        + listed("--metal-spin", {ion.atom: ion.unpaired for ion in has_choice}) * (len(ions) == 1)
        + listed("--protonation", waters)
    )


def ligand_charge(top: Topology, charges: Mapping[int, int]) -> int:
    """The sum of the formal charges, with each porphyrin or chlorin counted as a dianion.

    The dictionary draws some of these rings with no double bond to a nitrogen, and others with
    one to each. Those would be the forms with two electrons more and two less.
    """
    rings = [families.macrocycle(top, metal) for metal in top.metals]
    drawn = [sum(charges[atom] for atom in ring) for ring in rings if ring and ring[0] in charges]
    return sum(charges.values()) + sum(-2 - charge for charge in drawn if charge % 2 == 0)


def _unpaired(top: Topology, metal: int, state: int, spin: str | int | None) -> int:
    """By the family's word on the spin, or else by the ligand field."""
    if isinstance(spin, int):
        return spin
    symbol = top.element[metal]
    (l, count), most = open_shell(symbol, state), most_unpaired(symbol, state)
    if l != 2 or spin == "high" or (spin is None and not _is_strong_field(top, metal, state)):
        return most
    if count == 2 and ELEMENTS_PROTON[symbol] > 30:
        return 0  # In Mo(IV) and W(IV), π donors leave one d orbital far below the others.
    # The three t2g orbitals fill first.
    return min(count, 6 - count) if count <= 6 else count % 2


def _is_strong_field(top: Topology, metal: int, state: int) -> bool:
    """A protein's ligands are weak, so Hund's rule holds but for these cases."""
    symbol, kinds = top.element[metal], families.donor_kinds(top, metal)
    if kinds["CO"] or kinds["CN"]:
        return True
    if open_shell(symbol, state)[1] == 8:
        return _is_planar(top, metal)
    return ELEMENTS_PROTON[symbol] > 30 or (symbol, state) == ("Co", 3) or kinds["amidate"] > 1


def _is_planar(top: Topology, metal: int) -> bool:
    """Whether it has four donors, and they are nearer a square than a tetrahedron."""
    arms = top.atoms.coord[top.donors[metal]] - top.atoms.coord[metal]
    if len(arms) != 4:
        return False
    extents = np.linalg.svd(arms / np.linalg.norm(arms, axis=1)[:, None], compute_uv=False)
    return bool(extents[2] < 0.4 * extents[0])
