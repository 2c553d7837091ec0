"""The formal charges of a structure that has its hydrogens, read from its Lewis structure."""

import networkx as nx

from gpuloc.errors import InputError
from gpuloc.structure.residues import atom_label, label
from gpuloc.structure.topology import VALENCE, Topology


def lacking_hydrogens(top: Topology) -> str | None:
    """Why the structure can't be run as it is, or None if it has all its hydrogens.

    Force fields and refinements leave out those on carbon, or those of water and of ligands.
    """
    if "H" not in top.element and {"C", "N", "O"}.intersection(top.element):
        return "it has no hydrogens"
    for known, members in zip(top.components, top.members.values(), strict=True):
        if known is None:
            continue
        found = sum(top.element[atom] == "H" for atom in members)
        carbons = [atom for atom in members if top.element[atom] == "C"]
        expected = sum(known.hydrogens[top.name[atom]] for atom in carbons)
        if (expected and found <= expected / 2) or (
            top.residue_name(members[0]) == "HOH" and not found
        ):
            return f"{label(top.atoms, members[0])} lacks hydrogens"
    return None


def formal_charges(top: Topology, kept: set[int]) -> dict[int, int]:
    """Of each kept atom that is no metal: its bonds, less those of the neutral atom.

    The sum doesn't depend on the resonance form, or on which atom of a group has the proton.
    """
    _add_pi_bonds(top, [atom for atom in sorted(kept) if top.component(atom) is None])
    charges = {}
    for atom in sorted(kept - set(top.metals)):
        symbol, valence = top.element[atom], top.valence(atom)
        excess = valence - VALENCE.get(symbol, valence)
        if symbol == "H":
            charges[atom] = excess  # A hydrogen with no covalent bond is a metal's hydride.
        elif symbol == "C" and excess:
            charges[atom] = _carbon_charge(top, atom, excess)
        elif symbol == "B":
            charges[atom] = -excess
        elif symbol not in ("N", "O") and excess > 0:
            charges[atom] = excess % 2  # Sulfate and phosphate have whole pairs more.
        elif symbol == "N" and excess < 0:
            charges[atom] = _nitrogen_charge(top, atom, excess)
        else:
            charges[atom] = excess
    for atom, charge in charges.items():
        # A free alkoxide or hydroxide is far less likely than a hydrogen that was left out.
        plain = all(top.element[a] in ("C", "H") and top.is_saturated(a) for a in top.bonds[atom])
        if charge < 0 and top.element[atom] == "O" and atom not in top.bound_to and plain:
            raise _unclear(top, atom)
    return charges


def _unclear(top: Topology, atom: int) -> InputError:
    return InputError(
        f"the charge can't be derived, as {atom_label(top.atoms, atom)} has an incomplete "
        "valence; add its hydrogens, or give --charge and --spin"
    )


def _carbon_charge(top: Topology, atom: int, excess: int) -> int:
    neighbours = list(top.bonds[atom])
    if [top.element[other] for other in neighbours] == ["O"] and len(top.bonds[neighbours[0]]) == 1:
        return 2 - top.valence(atom)  # Carbon monoxide is neutral, however it is drawn.
    if excess < 0 and (atom in top.bound_to or len(neighbours) == 1):
        return excess
    amines = [a for a in neighbours if top.element[a] == "N" and len(top.bonds[a]) == 3]
    if excess == -1 and len(neighbours) == 3 and amines and top.component(atom) is None:
        return 1  # guanidinium, imidazolium or pyridinium
    raise _unclear(top, atom)


def _nitrogen_charge(top: Topology, atom: int, excess: int) -> int:
    neighbours = list(top.bonds[atom])
    if [top.element[other] for other in neighbours] == ["O"] and len(top.bonds[neighbours[0]]) == 1:
        return 0  # Nitric oxide is counted as the neutral radical.
    # An imidazole with its proton on the other nitrogen is drawn with a pair of charges.
    paired = any(
        top.element[b] == "N" and b != atom for a in neighbours for b in (a, *top.bonds[a])
    )
    if atom not in top.bound_to and not paired:
        raise _unclear(top, atom)
    return excess


def _add_pi_bonds(top: Topology, atoms: list[int]) -> None:
    """Give the atoms of unknown residues as many double and triple bonds as they can have."""
    graph, unknown = nx.Graph(), set(atoms)
    lacking = {atom: VALENCE.get(top.element[atom], 0) - top.valence(atom) for atom in atoms}
    for a, b in top.bonds.subgraph(unknown).edges:
        # Carbons are served first, so that the charges end on oxygen and nitrogen.
        weight = 1 + 2 * [top.element[a], top.element[b]].count("C")
        for i in range(min(lacking[a], 2)):
            graph.add_edges_from(
                (((a, i), (b, j)) for j in range(min(lacking[b], 2))), weight=weight
            )
    for part in nx.connected_components(graph):
        for (a, _), (b, _) in nx.max_weight_matching(graph.subgraph(part).copy()):
            top.bonds[a][b]["order"] += 1
    for metal in top.metals:
        # A porphyrin, a catechol or a dithiolene can be drawn at more than one oxidation level.
        own = [atom for atom in top.donors[metal] if atom in unknown and atom in lacking]
        for part in nx.connected_components(graph):
            ring = [atom for atom in own if (atom, 0) in part]
            chelate = sum(top.element[atom] != "N" for atom in ring) > 1 and len(part) > 3
            if len(ring) > 3 or chelate:
                raise InputError(
                    f"the charge can't be derived, as {label(top.atoms, ring[0])} is not in the "
                    "component dictionary and may have several charges; give --charge and --spin"
                )
