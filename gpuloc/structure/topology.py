"""An entry as a graph: covalent bonds with their orders, and apart from them the metals' bonds."""

from collections import defaultdict
from collections.abc import Iterable
from typing import Any

import networkx as nx
import numpy as np
from biotite.structure import BondType
from scipy.spatial import KDTree

from gpuloc.chemistry import DONORS, METALS, SLACK
from gpuloc.io.entry import AtomKey
from gpuloc.structure import coordination, residues
from gpuloc.structure.residues import Component

# The bonds that a neutral atom forms.
VALENCE = {"H": 1, "B": 3, "C": 4, "N": 3, "O": 2, "Si": 4, "P": 3, "As": 3, "S": 2, "Se": 2}
VALENCE |= {"Te": 2, "F": 1, "Cl": 1, "Br": 1, "I": 1}
# A link that an entry states joins its atoms only if they are nearer than this, in Å. Otherwise it
# belongs to another conformer or to a symmetry mate.
LONGEST_LINK = 3.6
_ORDERS = {BondType.DOUBLE: 2, BondType.AROMATIC_DOUBLE: 2, BondType.TRIPLE: 3}


class Topology:
    """Atoms, their residues and their bonds.

    Attributes:
        atoms: the biotite `AtomArray`.
        element, name: each atom's, as lists.
        residue: (natm,) each atom's residue; `members` lists each residue's atoms.
        components: for each residue, the dictionary's, or None if its atoms don't match one.
        bonds: a graph of the covalent bonds, each with its `order`.
        metals: the metal atoms.
        donors, bound_to: each metal's donor atoms, and each donor's metals.
        links: the pairs of atoms that the entry itself joins.
    """

    def __init__(self, atoms: Any, links: Iterable[tuple[AtomKey, AtomKey]] = ()) -> None:
        self.atoms = atoms
        self.element: list[str] = atoms.element.tolist()
        self.name: list[str] = atoms.atom_name.tolist()
        self.residue = residues.residue_numbers(atoms)
        self.members: dict[int, list[int]] = defaultdict(list)
        for atom, residue in enumerate(self.residue.tolist()):
            self.members[residue].append(atom)
        self.components = [self._component(members) for members in self.members.values()]
        self.metals = [atom for atom, symbol in enumerate(self.element) if symbol in METALS]
        self.bonds = nx.empty_graph(len(atoms))
        self._tree = KDTree(atoms.coord)
        self.links = self._linked(links)
        self._connect()
        self.donors: dict[int, list[int]] = {metal: [] for metal in self.metals}
        self.bound_to: dict[int, list[int]] = {}
        self._coordinate()

    def component(self, atom: int) -> Component | None:
        return self.components[self.residue[atom]]

    def residue_name(self, atom: int) -> str:
        known = self.component(atom)
        return known.name if known else residues.standard_name(self.atoms.res_name[atom])

    def in_amino_acid(self, atom: int) -> bool:
        return (known := self.component(atom)) is not None and known.is_amino_acid

    def in_polymer(self, atom: int) -> bool:
        return (known := self.component(atom)) is not None and known.is_polymer

    def siblings(self, atom: int) -> list[int]:
        """The atoms of the same residue, itself among them."""
        return self.members[self.residue[atom]]

    def heavy_neighbours(self, atom: int) -> list[int]:
        return [other for other in self.bonds[atom] if self.element[other] != "H"]

    def valence(self, atom: int) -> int:
        """The sum of its covalent bonds' orders."""
        return sum(bond["order"] for bond in self.bonds[atom].values())

    def is_saturated(self, atom: int) -> bool:
        return self.valence(atom) == len(self.bonds[atom])

    def distance(self, atom: int, other: int) -> float:
        return float(np.linalg.norm(self.atoms.coord[atom] - self.atoms.coord[other]))

    def bind(self, metal: int, atom: int) -> None:
        if atom not in self.donors[metal]:
            self.donors[metal] = sorted([*self.donors[metal], atom])
            self.bound_to.setdefault(atom, []).append(metal)

    def unbind(self, metal: int, atom: int) -> None:
        self.donors[metal].remove(atom)
        self.bound_to[atom].remove(metal)
        if not self.bound_to[atom]:
            del self.bound_to[atom]

    def _linked(self, links: Iterable[tuple[AtomKey, AtomKey]]) -> set[frozenset[int]]:
        atoms = self.atoms
        columns = (atoms.chain_id, atoms.res_id, atoms.ins_code, atoms.atom_name)
        keys = zip(*(column.tolist() for column in columns), strict=True)
        index = {key: atom for atom, key in enumerate(keys)}
        pairs = [(index[a], index[b]) for a, b in links if a in index and b in index]
        return {frozenset(pair) for pair in pairs if 0 < self.distance(*pair) < LONGEST_LINK}

    def _component(self, members: list[int]) -> Component | None:
        heavy = [atom for atom in members if self.element[atom] != "H"]
        known = residues.component(str(self.atoms.res_name[members[0]]))
        if self._matches(heavy, known):
            return known
        elements = tuple(self.element[atom] for atom in heavy)
        if elements == ("O",) and len(members) == 3:
            known = residues.component("HOH")
        else:
            known = residues.recognized(frozenset(self.name[atom] for atom in heavy), elements)
        return known if self._matches(heavy, known) else None

    def _matches(self, heavy: list[int], known: Component | None) -> bool:
        """Whether these are the component's atoms. If so, they get its names."""
        if known is None or len({self.name[atom] for atom in heavy}) < len(heavy):
            return False
        names = {
            atom: self.name[atom]
            if self.name[atom] in known.elements
            else self._dictionary_name(atom, known)
            for atom in heavy
        }
        if any(known.elements.get(name) != self.element[atom] for atom, name in names.items()):
            return False
        for atom, name in names.items():
            self.name[atom] = name
        return True

    def _dictionary_name(self, atom: int, known: Component) -> str:
        """Force fields have their own names for a few atoms."""
        if len(known.elements) == 1:
            return next(iter(known.elements))
        others = {"OT1": "O", "OC1": "O", "O1": "O", "OT2": "OXT", "OC2": "OXT", "O2": "OXT"}
        return (others | {"CD": "CD1"}).get(self.name[atom], self.name[atom])

    def _connect(self) -> None:
        for known, members in zip(self.components, self.members.values(), strict=True):
            named = {self.name[atom]: atom for atom in members if self.element[atom] != "H"}
            for (a, b), kind in known.bonds.items() if known else ():
                if a in named and b in named:
                    self.bonds.add_edge(named[a], named[b], order=_ORDERS.get(kind, 1))

        # Distances give the rest: links between residues, unknown residues, and hydrogens.
        coords, radius = self.atoms.coord, coordination.covalent_radii(self.element)
        pairs = self._tree.query_pairs(2.6, output_type="ndarray")
        lengths = np.linalg.norm(coords[pairs[:, 0]] - coords[pairs[:, 1]], axis=1)
        order = np.argsort(lengths, kind="stable")
        for a, b in pairs[order][(lengths < radius[pairs].sum(axis=1) + SLACK)[order]].tolist():
            symbols, within = (self.element[a], self.element[b]), self.residue[a] == self.residue[b]
            if METALS.intersection(symbols) or self.bonds.has_edge(a, b):
                continue
            if "H" in symbols:
                if not any(self.element[end] == "H" and self.bonds[end] for end in (a, b)):
                    self.bonds.add_edge(a, b, order=1)
            # The dictionary leaves out the bond of a peroxide that bridges two metals.
            elif within and (self.component(a) is None or symbols == ("O", "O")):
                self.bonds.add_edge(a, b, order=1)
            elif not within and "HOH" not in (self.residue_name(a), self.residue_name(b)):
                self.bonds.add_edge(a, b, order=1)
                self._add_across_vinyl(a)
                self._add_across_vinyl(b)

    def _add_across_vinyl(self, atom: int) -> None:
        """A cysteine that links to a vinyl group, as in heme c, has added to its double bond."""
        for other, bond in self.bonds[atom].items():
            carbons = self.element[atom] == self.element[other] == "C"
            if carbons and bond["order"] == 2 and len(self.heavy_neighbours(other)) == 1:
                bond["order"] = 1

    def _coordinate(self) -> None:
        pairs = coordination.contacts(self.atoms, np.array(self.metals, dtype=int))
        near = set(pairs)
        for metal, atom in pairs:
            # An atom next to a nearer donor is only carried along, as the O of bent O₂ is.
            nearer = any(
                (metal, other) in near
                and self.distance(metal, other) < self.distance(metal, atom) - margin
                for other in self.bonds[atom]
                for margin in [0 if self.element[atom] == "C" != self.element[other] else 0.4]
            )
            # The centre of a sulfate has no lone pair, however near it comes.
            full = self.element[atom] in DONORS and len(self.bonds[atom]) > 3
            if not nearer and not full and not self._is_displaced_water(atom):
                self.bind(metal, atom)
        for link in sorted(map(sorted, self.links)):
            for metal, atom in (link, link[::-1]):
                # An entry also lists the far atom of a bent O₂ or CO, which is no donor.
                behind = set(self.bonds[atom]) & set(self.donors.get(metal, ()))
                if metal in self.donors and not behind and self._may_bind_from_afar(metal, atom):
                    self.bind(metal, atom)

    def _may_bind_from_afar(self, metal: int, atom: int) -> bool:
        """Entries also list hydrogen bonds to an oxyanion or a fluoride as links to its metal."""
        symbol = self.element[atom]
        own = set(self.donors[metal]) & set(self.siblings(metal))
        is_anion = len(own) > 2 and all(self.element[a] in ("O", "F") for a in own)
        radii = coordination.covalent_radii([self.element[metal], symbol]).sum()
        reach = radii + (1.0 if symbol == "N" else 1.3)
        return (
            symbol in DONORS
            and not is_anion
            and self.distance(metal, atom) < reach
            and not self._is_displaced_water(atom)
        )

    def _is_displaced_water(self, atom: int) -> bool:
        """Whether it shares its place with a ligand or a fuller water, as their alternative."""
        if self.residue_name(atom) != "HOH":
            return False
        occupancy = self.atoms.occupancy
        return any(
            self.residue_name(other) != "HOH"
            or (occupancy[other], -other) > (occupancy[atom], -atom)
            for other in self._tree.query_ball_point(self.atoms.coord[atom], 1.9)
            if self.element[other] not in METALS and self.element[other] != "H"
        )
