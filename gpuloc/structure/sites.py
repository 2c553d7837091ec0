"""Metal sites: finding them, choosing one, and the atoms that its model keeps."""

from collections.abc import Container, Iterable
from dataclasses import dataclass

import networkx as nx
import numpy as np
from scipy.spatial import KDTree

from gpuloc.errors import InputError
from gpuloc.structure import residues
from gpuloc.structure.spins import is_transition_metal
from gpuloc.structure.topology import Topology

# A cofactor that comes this close to a chain, in Å, belongs to it.
CONTACT = 4.0
MOST_LISTED = 12
# Transition metals this near, in Å, work together though nothing bridges them, as the coppers of
# tyrosinase do.
TOGETHER = 5.3
# The metals that proteins use, by how likely a site of each is the one that is wanted.
_NATIVE = {"V": 2, "Mn": 2, "Fe": 2, "Co": 2, "Ni": 2, "Cu": 2, "Zn": 2, "Mo": 2, "W": 2}
_NATIVE |= {"Mg": 1, "Ca": 1}


@dataclass(frozen=True)
class MetalSite:
    """Metals that share a residue or a ligand or lie close together, and their donor atoms."""

    metals: tuple[int, ...]
    donors: tuple[int, ...]


def find(top: Topology) -> list[MetalSite]:
    """Every site, in the order of the file."""
    graph = nx.Graph()
    for metal in top.metals:
        graph.add_edge(metal, ("residue", top.residue[metal]))
        # A bridge is one atom, a carboxylate or an imidazolate, whose donors are 2 bonds apart.
        for donor in top.donors[metal]:
            graph.add_edges_from((metal, ("atom", atom)) for atom in (donor, *top.bonds[donor]))
    held = [
        m for m in top.metals if _NATIVE.get(top.element[m]) == 2 and _grip(top, top.donors[m]) > 1
    ]
    graph.add_edges_from(
        (held[a], held[b]) for a, b in KDTree(top.atoms.coord[held]).query_pairs(TOGETHER)
    )
    groups = [sorted(group & top.donors.keys()) for group in nx.connected_components(graph)]
    return [
        MetalSite(
            metals=tuple(metals),
            donors=tuple(sorted({donor for metal in metals for donor in top.donors[metal]})),
        )
        for metals in sorted(groups)
    ]


def name(top: Topology, site: MetalSite) -> str:
    return "+".join(dict.fromkeys(residues.label(top.atoms, metal) for metal in site.metals))


def describe(top: Topology, site: MetalSite) -> str:
    """Such as "A:Fe501, bound by Cys6 SG, Cys9 SG"; a ligand's chain is named if it is another."""
    own, chain = top.residue[list(site.metals)], top.atoms.chain_id[site.metals[0]]
    ligands = [
        f"{residues.label(top.atoms, atom, chain=top.atoms.chain_id[atom] != chain)} "
        f"{top.name[atom]}"
        for atom in site.donors
        if top.residue[atom] not in own
    ]
    return f"{name(top, site)}, bound by {', '.join(ligands) or 'no other residue'}"


def choose(top: Topology, sites: list[MetalSite], text: str | None) -> tuple[MetalSite, list[str]]:
    """The site that `text` names by an element, a metal's residue or a ligand, and notes on it."""
    sites = [site for site in sites if not top.atoms.mate[list(site.metals)].all()]

    def listed(some: list[MetalSite]) -> str:
        names = [name(top, site) for site in some[:MOST_LISTED]]
        return ", ".join(names + ["…"] * (len(some) > MOST_LISTED))

    def called(part: str) -> list[MetalSite]:
        return [
            site
            for site in sites
            for word in [(text or "").split("+")[0]]
            if any(residues.is_called(top.atoms, atom, word) for atom in getattr(site, part))
        ]

    matching = sites if text is None else called("metals") or called("donors")
    if not matching:
        raise InputError(f"--site {text} matches no metal site; there are {listed(sites)}")

    def rank(site: MetalSite) -> tuple[bool, ...]:
        native = max(_NATIVE.get(top.element[metal], 0) for metal in site.metals)
        transition = any(is_transition_metal(top.element[metal]) for metal in site.metals)
        # An ion from the crystallization has fewer residues of one molecule around it.
        near = [a for a in site.donors if not top.atoms.mate[a] and top.residue_name(a) != "HOH"]
        in_cofactor = sum(top.residue[a] in top.residue[list(site.metals)] for a in near) > 1
        own = bool(native) and (in_cofactor or len({top.residue[a] for a in near}) > 2)
        return own, is_held(top, site), native == 2, native == 1, transition

    chosen = max(matching, key=rank)
    notes = [f"site: {describe(top, chosen)}"]
    if len(matching) > 1:
        notes.append(
            f"there are {len(matching)} sites: {listed(matching)}; {name(top, chosen)} was taken, "
            "and --site chooses another"
        )
    return chosen, notes


def is_held(top: Topology, site: MetalSite) -> bool:
    """Whether it is part of the protein, unlike an ion from the buffer on its surface."""
    return _grip(top, site.donors) > 1


def _grip(top: Topology, donors: Iterable[int]) -> int:
    """How many of the donors are not water."""
    return sum(top.residue_name(atom) != "HOH" for atom in donors)


def first_shell(
    top: Topology,
    sites: list[MetalSite],
    site: MetalSite,
    within: float,
    included: Iterable[int] = (),
    excluded: Container[int] = (),
) -> set[int]:
    """The site's metals and ligands, and each group that comes within that many Å of a metal.

    The groups of the `included` atoms are added, and no `excluded` atom widens the model.
    """
    seeds = {*site.metals, *site.donors, *included}
    distances = KDTree(top.atoms.coord[list(site.metals)]).query(top.atoms.coord)[0]
    for atom in np.flatnonzero(distances < within).tolist():
        # An α carbon alone would be a molecule of methane.
        alone = top.element[atom] == "H" or (top.in_amino_acid(atom) and top.name[atom] == "CA")
        if not alone and atom not in excluded and not _is_loose(top, atom):
            seeds.add(atom)
    # A widened model that reaches another site's ligand takes in that site too.
    while True:
        kept = _grown(top, seeds)
        reached = [other for other in sites if kept.intersection(other.metals + other.donors)]
        more = {atom for other in reached for atom in other.metals + other.donors}
        if more <= kept:
            return kept
        seeds |= more


def whole_chains(top: Topology, sites: list[MetalSite], site: MetalSite) -> set[int]:
    """The chains that hold a site, with their other sites and their cofactors."""
    graph = nx.Graph(top.bonds.edges)
    graph.add_nodes_from(top.bonds)
    for atom, chain in enumerate(top.atoms.chain_id.tolist()):
        graph.add_edge(atom, chain if top.in_polymer(atom) else top.siblings(atom)[0])
    for other in sites:
        if other is site or is_held(top, other):
            graph.add_edges_from((other.metals[0], atom) for atom in other.metals + other.donors)
    kept = nx.node_connected_component(graph, site.metals[0]) & set(top.bonds)
    near = KDTree(top.atoms.coord[sorted(kept)]).query(top.atoms.coord)[0] < CONTACT
    for atom in np.flatnonzero(near).tolist():
        if atom not in kept and not top.in_polymer(atom) and not _is_loose(top, atom):
            group = nx.node_connected_component(graph, atom)
            if group <= set(top.bonds):  # It isn't part of another chain.
                kept |= group
    return kept


def _is_loose(top: Topology, atom: int) -> bool:
    """Whether it is in a water or an additive that is linked to nothing."""
    own = [other for other in top.siblings(atom) if top.element[other] != "H"]
    linked = any(top.residue[b] != top.residue[a] for a in own for b in top.bonds[a])
    if linked or top.in_polymer(atom) or any(top.donors.get(other) for other in own[1:]):
        return False
    return residues.is_additive(top.residue_name(atom), len(own))


def _grown(top: Topology, seeds: Iterable[int]) -> set[int]:
    """All that is bonded to `seeds`, as far as the first bonds that may be cut."""
    kept, waiting = set(), list(seeds)
    while waiting:
        if (atom := waiting.pop()) in kept:
            continue
        kept.add(atom)
        for other in top.bonds[atom]:
            # Two caps in the place of one atom would collide.
            if not _may_cut(top, atom, other) or len(kept.intersection(top.bonds[other])) > 1:
                waiting.append(other)
    return kept


def _may_cut(top: Topology, atom: int, other: int) -> bool:
    """Whether a hydrogen on `atom` may take the place of `other`.

    A side chain ends at Cβ, and a peptide bond at the Cα on each side of it. A large cofactor
    ends at a bond between saturated carbons outside its rings, and its rings lose their saturated
    substituents. Heme c thus becomes iron porphine, and heme b keeps its conjugated vinyls.
    """
    if top.element[atom] != "C" or top.element[other] == "H":
        return False
    if top.in_amino_acid(atom):
        return top.name[atom] == "CA" or (top.name[atom], top.name[other]) == ("CB", "CA")
    own = top.siblings(atom)
    large = sum(top.element[member] != "H" for member in own) >= residues.SMALLEST_COFACTOR
    if not (large and other in own and top.element[other] == "C" and top.is_saturated(other)):
        return False
    graph = top.bonds.subgraph(own)
    in_rings = [
        end
        for end in graph[atom]
        if nx.has_path(nx.restricted_view(graph, [], [(atom, end)]), atom, end)
    ]
    if in_rings:
        return other not in in_rings
    return top.is_saturated(atom) and len(top.heavy_neighbours(other)) > 1
