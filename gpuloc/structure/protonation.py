"""Formal charges and hydrogen counts of heavy atoms, at pH 7 and next to metals."""

from collections.abc import Mapping

import networkx as nx
import numpy as np

from gpuloc.chemistry import METALS
from gpuloc.errors import InputError
from gpuloc.structure.residues import atom_label
from gpuloc.structure.spins import is_transition_metal
from gpuloc.structure.topology import VALENCE, Topology

# These ions take no proton from a water that they bind. The small, highly charged ions of the
# second set are as strong Lewis acids as the transition metals.
_WEAK_IONS = frozenset({"Li", "Na", "K", "Rb", "Cs", "Mg", "Ca", "Sr", "Ba"})
STRONG_IONS = frozenset({"Be", "Al", "Ga"})


def formal_charges(top: Topology, kept: set[int]) -> dict[int, int]:
    """Of each kept atom that is no metal. The bonds of `top` move to the tautomer that is chosen.

    Every ligand is counted with a closed shell, as oxidation states require.
    """
    charges = {atom: _drawn_charge(top, atom) for atom in sorted(kept - set(top.metals))}
    # The dictionary draws the rings of sandwich complexes with single bonds to the metal.
    anions = [a for a in top.bound_to if top.element[a] == "C" and charges.get(a, 0) < 0]
    for a, b in nx.max_weight_matching(nx.Graph(top.bonds.subgraph(anions).edges)):
        top.bonds[a][b]["order"] += 1
        charges[a], charges[b] = charges[a] + 1, charges[b] + 1
    drawn = dict(charges)
    for atom in charges:
        if top.residue_name(atom) == "HIS" and top.name[atom] == "NE2":
            free = [a for a in _imidazole_nitrogens(top, atom) if a not in top.bound_to]
            put_hydrogen_on(top, free[0] if free else atom)
        elif atom in top.bound_to and top.residue_name(atom) != "HIS":
            for partner in set(_imidazole_nitrogens(top, atom)) - set(top.bound_to):
                put_hydrogen_on(top, partner)
    for atom in charges:
        if _is_acid(top, atom, drawn):
            charges[atom] = -1
        elif atom in top.bound_to:
            charges[atom] = _donor_charge(top, atom, charges[atom])
        elif is_base(top, atom):
            charges[atom] = 1
    for atom in charges:
        oxygens = [other for other in top.bonds[atom] if charges.get(other) == -1]
        if top.element[atom] == "P" and len(oxygens) == 3:  # Phosphate is HPO₄²⁻ at pH 7.
            for other in [other for other in oxygens if other not in top.bound_to][:1]:
                charges[other] = 0
    return charges


def redraw(top: Topology, kept: set[int]) -> None:
    """Mend, in place, the bond orders that the dictionary has wrong or in a rare tautomer."""
    _redraw_flat_rings(top, kept)
    for atom in kept:
        _redraw_sulfenic_acid(top, atom)


def _redraw_flat_rings(top: Topology, kept: set[int]) -> None:
    """The dictionary draws the pyridines of some metal complexes as saturated or anionic rings."""
    plain = [a for a in kept if top.atoms.hetero[a] and top.element[a] in ("C", "N")]
    flat: set[int] = set()
    for ring in nx.simple_cycles(top.bonds.subgraph(plain), 6):
        saturated = [atom for atom in ring if top.is_saturated(atom)]
        amide = any(a in top.bound_to and top.valence(a) == 2 for a in ring)
        in_complex = any(top.element[a] in METALS for a in top.siblings(ring[0]))
        if len(ring) == 6 and (
            sum(top.element[a] == "C" for a in saturated) > 2 or (amide and in_complex)
        ):
            offsets = top.atoms.coord[ring] - top.atoms.coord[ring].mean(axis=0)
            # Benzene has a radius of 1.39 Å, and cyclohexane's atoms lie 0.25 Å off its plane.
            thickness = np.linalg.svd(offsets, compute_uv=False)[2] / 6**0.5
            if thickness < 0.08 and np.linalg.norm(offsets, axis=1).mean() < 1.46:
                flat.update(ring)
    for *_, bond in top.bonds.subgraph(flat).edges(data=True):
        bond["order"] = 1
    flat = {a for a in flat if top.is_saturated(a) and len(top.bonds[a]) < VALENCE[top.element[a]]}
    for a, b in nx.max_weight_matching(nx.Graph(top.bonds.subgraph(sorted(flat)).edges)):
        top.bonds[a][b]["order"] = 2


def _redraw_sulfenic_acid(top: Topology, atom: int) -> None:
    """The dictionary draws some as R–S(H)=O, which is the tautomer of R–S–OH."""
    if top.element[atom] in ("S", "Se") and len(top.bonds[atom]) == 2 and top.valence(atom) == 3:
        for other, bond in top.bonds[atom].items():
            bond["order"] = 1 if top.element[other] == "O" else bond["order"]


def hydrogen_count(top: Topology, atom: int, charge: int) -> int:
    """The hydrogens that complete an atom of that formal charge."""
    symbol, valence = top.element[atom], top.valence(atom)
    if symbol not in VALENCE or is_nitrosyl(top, atom):
        return 0
    if symbol == "B":
        return max(0, 3 - charge - valence)
    count = VALENCE[symbol] + (-abs(charge) if symbol == "C" else charge) - valence
    if count < 0 and symbol in ("C", "N", "O"):
        others = ", ".join(atom_label(top.atoms, other) for other in top.bonds[atom])
        raise InputError(f"{atom_label(top.atoms, atom)} has too many bonds: to {others}")
    return max(0, count)


def _drawn_charge(top: Topology, atom: int) -> int:
    """As the dictionary draws it, but with no proton that pH or a metal has to decide on."""
    known, symbol, name = top.component(atom), top.element[atom], top.name[atom]
    assert known is not None
    if symbol not in VALENCE:
        return 0
    excess = top.valence(atom) - VALENCE[symbol]
    pair = [atom, *top.bonds[atom]]
    elements = {top.element[a] for a in pair if len(top.bonds[pair[-1]]) == 1 and len(pair) == 2}
    bare = not any(known.hydrogens.get(top.name[a]) for a in pair)
    by_carbon = any(top.element[a] == "C" and a in top.bound_to for a in pair)
    # The dictionary draws some carbonyls and cyanides as formyl or as hydrogen cyanide.
    if (elements == {"C", "O"} and (bare or by_carbon)) or (elements == {"C", "N"} and by_carbon):
        top.bonds[atom][pair[1]]["order"] = 3
        return {"C": -1, "N": 0, "O": 1}[symbol]
    # It draws some waters on magnesium and the like as hydroxide, which they aren't at pH 7.
    if symbol == "O" and not top.bonds[atom] and atom in top.bound_to and _on_weak_ions(top, atom):
        return 0
    # In a metal's own residue, the dictionary shows which donors have hydrogens.
    own_donor = atom in top.bound_to and METALS.intersection(known.elements.values())
    if own_donor and not is_nitrosyl(top, atom) and (symbol in ("C", "N", "O") or excess <= 0):
        return excess + known.hydrogens[name]
    if symbol == "N" and excess > 0:
        return 1
    if known.charges[name] > 0 and known.hydrogens[name]:
        return 0
    # A negative charge goes with the bond that a link to another residue adds.
    return max(known.charges[name], min(excess, 0))


def _on_weak_ions(top: Topology, atom: int) -> bool:
    return all(top.element[metal] in _WEAK_IONS for metal in top.bound_to[atom])


def is_nitrosyl(top: Topology, atom: int) -> bool:
    """Whether it is the nitrogen of NO, which is counted as the neutral radical."""
    group = [atom, *top.bonds[atom]]
    return [top.element[a] for a in group] == ["N", "O"] and (
        len(top.bonds[group[1]]) == 1 and top.valence(atom) == 2
    )


def _is_acid(top: Topology, atom: int, drawn: Mapping[int, int]) -> bool:
    """Whether it is the OH of a carboxylic, phosphoric or sulfuric acid, or of a bound sulfur."""
    if top.element[atom] != "O" or top.valence(atom) != 1:
        return False
    (centre,) = top.bonds[atom]
    if top.element[centre] == "S" and centre in top.bound_to and len(top.bonds[centre]) == 2:
        return True  # a sulfenate, as in nitrile hydratase
    oxygens = [other for other in top.bonds[centre] if top.element[other] == "O"]
    # An ion such as bicarbonate is drawn as it is meant. A phosphate that is drawn with a bond to
    # a metal of its own residue is not such an ion.
    known = top.component(atom)
    if known and any(drawn.get(a, 0) < 0 and known.charges.get(top.name[a]) for a in oxygens):
        return False
    return any(top.bonds[centre][other]["order"] == 2 for other in oxygens)


def is_base(top: Topology, atom: int) -> bool:
    """Whether it is the nitrogen of an aliphatic amine, an amidine or a guanidine."""
    neighbours = list(top.bonds[atom])
    if top.element[atom] != "N" or any(top.element[other] != "C" for other in neighbours):
        return False
    if top.name[atom] == "N" and top.in_amino_acid(atom):
        # Only a chain's first residue has a free amine; one after a gap has lost its neighbour.
        first = top.siblings(atom)[0]
        same_chain = first > 0 and top.atoms.chain_id[first - 1] == top.atoms.chain_id[atom]
        if same_chain and top.in_amino_acid(first - 1) and not top.atoms.hetero[atom]:
            return False
    if all(top.is_saturated(other) for other in neighbours):
        return True
    if len(neighbours) == 1 and top.valence(atom) == 2:
        return sum(top.element[other] == "N" for other in top.bonds[neighbours[0]]) > 1
    return False


def _donor_charge(top: Topology, atom: int, charge: int) -> int:
    """A metal takes the place of the proton of a thiol, a phenol, a pyrrole or an amide.

    A transition metal also takes that of a hydroxamic acid, a hydroperoxide or a sulfonamide.
    """
    symbol, neighbours = top.element[atom], list(top.bonds[atom])
    hydrogens = hydrogen_count(top, atom, charge)
    if not hydrogens or any(top.element[a] in METALS for a in top.siblings(atom)):
        return charge
    metals = [top.element[metal] for metal in top.bound_to[atom]]
    acidic = sum(is_transition_metal(metal) or metal in STRONG_IONS for metal in metals)
    conjugated = any(not top.is_saturated(other) for other in neighbours)
    if top.residue_name(atom) == "HOH":
        return -1 if acidic > 1 else 0
    if not neighbours:  # a lone oxide, sulfide or halide, unless it is drawn with its hydrogens
        known = top.component(atom)
        drawn = known.hydrogens[top.name[atom]] if known else 0
        return -1 if drawn == 2 and symbol != "O" else drawn - VALENCE[symbol]
    if symbol in ("C", "S", "Se"):
        return charge - 1
    beside = {top.element[other] for other in neighbours}
    if symbol == "O":
        early = any(metal in ("V", "Mo", "W") for metal in metals)
        return charge - bool(acidic and (conjugated or beside & {"N", "O"} or early or acidic > 1))
    amide = len(neighbours) == 2 or bool(acidic and "S" in beside)
    return charge - (symbol == "N" and conjugated and amide)


def _imidazole_nitrogens(top: Topology, atom: int) -> list[int]:
    """This nitrogen, and the other one if they are the N=C–NH of a five-membered ring."""
    if top.element[atom] != "N" or len(top.bonds[atom]) != 2:
        return [atom]
    for carbon in top.bonds[atom]:
        for other in top.bonds[carbon]:
            if other != atom and top.element[other] == "N" and len(top.bonds[other]) == 2:
                orders = {top.bonds[carbon][end]["order"] for end in (atom, other)}
                behind = [next(a for a in top.bonds[end] if a != carbon) for end in (atom, other)]
                if orders == {1, 2} and top.bonds.has_edge(*behind):
                    return [atom, other]
    return [atom]


def put_hydrogen_on(top: Topology, atom: int) -> None:
    """Choose the tautomer of an imidazole in which this nitrogen has the hydrogen."""
    for other in _imidazole_nitrogens(top, atom)[1:]:
        (carbon,) = nx.common_neighbors(top.bonds, atom, other)
        top.bonds[carbon][atom]["order"], top.bonds[carbon][other]["order"] = 1, 2
