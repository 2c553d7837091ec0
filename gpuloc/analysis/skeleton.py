"""The atoms of a molecule as a chemist sees them: their names, the metals, and what is bonded."""

from collections import Counter
from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np
from pyscf.data.elements import ELEMENTS
from pyscf.data.nist import BOHR
from scipy.sparse import csr_array
from scipy.sparse.csgraph import connected_components, dijkstra

from gpuloc import chemistry
from gpuloc.atoms.basis import atomic_numbers
from gpuloc.errors import InputError
from gpuloc.wavefunction import Site

_LARGEST_LIGAND = 200  # atoms; a larger molecule is a polymer, whose side chains are the ligands.


def _printable(text: str) -> str:
    """Names come from users' files, and go to terminals."""
    return "".join(c for c in str(text) if c.isprintable()).strip()


class Skeleton:
    """Names and connectivity.

    Attributes:
        numbers: (natm,) atomic numbers, 0 for a ghost.
        coords: (natm, 3) in bohr.
        is_metal: (natm,).
        names: such as "C2", or with residues "Cys6 SG".
        residues: each residue's name and atoms, if the source names them.
    """

    def __init__(self, mol: Any, sites: Sequence[Site] | None) -> None:
        if sites is not None and len(sites) != mol.natm:
            raise InputError(f"there are {len(sites)} sites for {mol.natm} atoms")
        self.numbers, self.coords = atomic_numbers(mol), mol.atom_coords()
        self.is_metal = chemistry.is_metal(self.numbers)
        self._parts = [("", f"{ELEMENTS[z]}{i + 1}") for i, z in enumerate(self.numbers)]
        self.residues: list[tuple[str, list[int]]] = []
        if sites is not None:
            self._name_by_residue([Site(*map(_printable, site)) for site in sites])
        self.names = tuple(" ".join(filter(None, parts)) for parts in self._parts)

    def _name_by_residue(self, sites: list[Site]) -> None:
        polymers = {s.chain for s, metal in zip(sites, self.is_metal, strict=True) if not metal}
        sizes, elements = Counter(site[:3] for site in sites), Counter(self.numbers.tolist())
        parts = []
        members: dict[tuple[str, ...], tuple[str, list[int]]] = {}
        for i, site in enumerate(sites):
            chain = f"{site.chain}:" if len(polymers) > 1 and site.chain else ""
            symbol = ELEMENTS[self.numbers[i]]
            gap = "_" if site.residue[-1:].isdigit() else ""
            residue = f"{chain}{site.residue.capitalize()}{gap}{site.number}"
            members.setdefault(site[:3], (residue, []))[1].append(i)
            if self.is_metal[i] and elements[self.numbers[i]] == 1:
                parts.append(("", symbol))
            elif self.is_metal[i] and sizes[site[:3]] == 1:
                parts.append(("", f"{chain}{symbol}{site.number}"))
            elif site.residue and site.atom:
                parts.append((residue, site.atom))
            else:
                parts.append(self._parts[i])
        self.residues = [entry for key, entry in members.items() if key[0]]
        # Programs that add hydrogens often call them all "H".
        uses = Counter(parts)
        self._parts = [
            (residue, atom if uses[residue, atom] == 1 else f"{atom}#{i + 1}")
            for i, (residue, atom) in enumerate(parts)
        ]

    def residue_of(self, atom: int) -> str:
        """The residue in the atom's name, or an empty string."""
        return self._parts[atom][0]

    def join(self, atoms: Sequence[int]) -> str:
        """Such as "Cys6 CB–SG": by index, but with metals and then hydrogens last."""
        order = sorted(atoms, key=lambda a: (self.numbers[a] == 1, self.is_metal[a], a))
        if len(order) == 3:
            middle = [a for a in order if all(self.bonded(a, b) for b in order)]
            # In a triangle, the bridge is the atom opposite the longest side.
            if middle:
                bridge = min(middle, key=lambda a: sum(self._distance(a, b) for b in order))
                order.remove(bridge)
                order.insert(1, bridge)
        words, last = [], ""
        for atom in order:
            residue, name = self._parts[atom]
            words.append(name if residue == last else self.names[atom])
            last = residue
        return "–".join(words)

    def _distance(self, a: int, b: int) -> float:
        return float(np.linalg.norm(self.coords[a] - self.coords[b]))

    def bonded(self, a: int, b: int) -> bool:
        longest = chemistry.longest_bond(self.numbers[a], self.numbers[b])
        return bool(self._distance(a, b) * BOHR < longest)

    def ligands(self, metal: int) -> tuple[int, ...]:
        """The atoms bonded to a metal."""
        return chemistry.ligands(self.numbers, self.coords * BOHR, metal)

    def donor_groups(self, metal: int) -> list[np.ndarray]:
        """A metal's non-metal donors; those bonded together, as in a Cp ring, are one group."""
        donors = np.array([a for a in self.ligands(metal) if not self.is_metal[a]], dtype=int)
        if not len(donors):
            return []
        count, group = connected_components(self._bonds[donors][:, donors], directed=False)
        return [donors[group == k] for k in range(count)]

    @cached_property
    def _bonds(self) -> Any:
        """Sparse (natm, natm) lengths of the bonds between non-metals."""
        a, b = chemistry.covalent_bonds(self.numbers, self.coords * BOHR).T.astype(np.int32)
        lengths = np.linalg.norm(self.coords[a] - self.coords[b], axis=1)
        return csr_array((lengths, (a, b)), shape=(len(self.coords),) * 2)

    def bonded_functions(self, atoms: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The pairs of functions, which lie on these `atoms`, across each bond of non-metals."""
        owners = csr_array(
            (np.ones(len(atoms)), (np.arange(len(atoms)), atoms)), (len(atoms), len(self.coords))
        )
        return (owners @ self._bonds @ owners.T).nonzero()

    @cached_property
    def fragments(self) -> np.ndarray:
        """(natm,) a fragment number: each metal alone, and each covalently joined rest."""
        return connected_components(self._bonds, directed=False)[1]

    @cached_property
    def arms(self) -> np.ndarray:
        """(natm,) a number for each atom's nearest donor along the bonds, or −1 with none.

        Donors that are bonded to each other, as in a Cp ring, count as one.
        """
        arms = np.full(len(self.coords), -1)
        donors = sorted({a for m in np.flatnonzero(self.is_metal) for a in self.ligands(int(m))})
        if donors:
            arms[donors] = connected_components(self._bonds[donors][:, donors], directed=False)[1]
            nearest = dijkstra(
                self._bonds, directed=False, indices=donors, min_only=True, return_predecessors=True
            )[2]
            arms[nearest >= 0] = arms[nearest[nearest >= 0]]
        return arms

    @cached_property
    def ligand_atoms(self) -> list[np.ndarray]:
        """The atoms of each ligand, in the order of their first donors.

        A ligand is a whole molecule, unless that is very large or has several residues. It then
        reaches from a donor up to the first saturated carbons: CH₂–S of a cysteine, a histidine's
        ring with its CH₂, a porphyrin without its propionates.
        """
        metals = np.flatnonzero(self.is_metal).tolist()
        donors = sorted({a for m in metals for a in self.ligands(m) if not self.is_metal[a]})
        if not donors:
            return []
        a, b = self._bonds.nonzero()
        saturated = (self.numbers == 6) & (np.bincount(np.r_[a, b], minlength=len(self.names)) == 4)
        saturated[donors] = False
        ends = saturated | (self.numbers == 1)
        inner = ~ends[a] & ~ends[b]
        graph = csr_array((np.ones(inner.sum()), (a[inner], b[inner])), shape=self._bonds.shape)
        groups = connected_components(graph, directed=False)[1]
        found: list[np.ndarray] = []
        for donor in donors:
            members = self.fragments == self.fragments[donor]
            residues = {self.residue_of(atom) for atom in np.flatnonzero(members).tolist()}
            if members.sum() > _LARGEST_LIGAND or len(residues) > 1:
                members = groups == groups[donor]
                for allowed in ends, self.numbers == 1:
                    members[np.r_[b[members[a] & allowed[b]], a[members[b] & allowed[a]]]] = True
            # Two peptide groups on either side of one carbon make one ligand.
            touched = [k for k, other in enumerate(found) if (other & members).any()]
            members = np.any([members, *(found[k] for k in touched)], axis=0)
            found = [other for k, other in enumerate(found) if k not in touched] + [members]
        return [np.flatnonzero(m) for m in sorted(found, key=lambda m: m[donors].argmax())]
