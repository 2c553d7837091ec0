"""An entry as a graph: covalent bonds with their orders, and apart from them the metals' bonds."""

from collections import defaultdict
from typing import Any

import networkx as nx
import numpy as np
from biotite.structure import BondType
from scipy.spatial import KDTree

from gpuloc.chemistry import METALS
from gpuloc.structure import coordination, residues
from gpuloc.structure.residues import Component

# The bonds that a neutral atom forms.
VALENCE = {"H": 1, "B": 3, "C": 4, "N": 3, "O": 2, "Si": 4, "P": 3, "As": 3, "S": 2, "Se": 2}
VALENCE |= {"Te": 2, "F": 1, "Cl": 1, "Br": 1, "I": 1}
# A covalent bond is at most this much longer than its atoms' radii, in Å.
SLACK = 0.35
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
    """

    def __init__(self, atoms: Any) -> None:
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
        self._connect()
        self.donors: dict[int, list[int]] = {metal: [] for metal in self.metals}
        self.bound_to: dict[int, list[int]] = {}
        self._coordinate()

    def component(self, atom: int) -> Component | None:
        return self.components[self.residue[atom]]

    def residue_name(self, atom: int) -> str:
        return residues.standard_name(self.atoms.res_name[atom])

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

    def _component(self, members: list[int]) -> Component | None:
        known = residues.component(str(self.atoms.res_name[members[0]]))
        heavy = [atom for atom in members if self.element[atom] != "H"]
        if known is None or len({self.name[atom] for atom in heavy}) < len(heavy):
            return None
        for atom in heavy:
            if self.name[atom] not in known.elements:
                self.name[atom] = self._dictionary_name(atom, known)
        matches = all(known.elements.get(self.name[atom]) == self.element[atom] for atom in heavy)
        return known if matches else None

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
        pairs = KDTree(coords).query_pairs(2.6, output_type="ndarray")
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
        for metal, atom in pairs:
            # An atom next to a nearer donor is only carried along, as the O of bent O₂ is.
            nearer = any(
                (metal, other) in pairs
                and self.distance(metal, other) < self.distance(metal, atom) - margin
                for other in self.bonds[atom]
                for margin in [0 if self.element[atom] == "C" != self.element[other] else 0.4]
            )
            if not nearer and not self._is_displaced_water(atom):
                self.donors[metal].append(atom)
                self.bound_to.setdefault(atom, []).append(metal)

    def _is_displaced_water(self, atom: int) -> bool:
        """Whether it shares its place with a ligand or a fuller water, as their alternative."""
        if self.residue_name(atom) != "HOH":
            return False
        near = np.linalg.norm(self.atoms.coord - self.atoms.coord[atom], axis=1) < 1.9
        occupancy = self.atoms.occupancy
        return any(
            self.residue_name(other) != "HOH"
            or (occupancy[other], -other) > (occupancy[atom], -atom)
            for other in np.flatnonzero(near).tolist()
            if self.element[other] not in METALS and self.element[other] != "H"
        )
