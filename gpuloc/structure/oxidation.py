"""The usual oxidation state and spin of a metal with its ligands. An entry states neither."""

import itertools
from collections.abc import Mapping, Sequence

import numpy as np
from pyscf.data.elements import ELEMENTS_PROTON

from gpuloc.errors import InputError
from gpuloc.io.structure import Ion
from gpuloc.structure.residues import is_called, label
from gpuloc.structure.sites import MetalSite
from gpuloc.structure.spins import ion_name, most_unpaired, open_shell
from gpuloc.structure.topology import Topology

# In water and in air. The lanthanides, and all else that isn't listed, are trivalent.
_USUAL = {
    symbol: state
    for state, symbols in {
        1: "Li Na K Rb Cs Ag Au Tl",
        2: "Be Mg Ca Sr Ba Mn Co Ni Cu Zn Cd Hg Pd Pt Pb",
        4: "Ti Zr Hf Sn Ge Th Pu",
        5: "V Nb Ta",
        6: "Mo W U",
    }.items()
    for symbol in symbols.split()
}


def assumed_ions(
    top: Topology, sites: Sequence[MetalSite], charges: Mapping[int, int], given: Mapping[str, int]
) -> list[Ion]:
    """Each metal of `sites` with its spin up, in the state that is `given` or else usual."""
    states = {metal: _usual(top, metal, charges) for site in sites for metal in site.metals}
    for site in sites:
        states |= _mixed_valence(top, site)
    for text, state in given.items():
        called = [metal for metal in states if is_called(top.atoms, metal, text)]
        if not called:
            there = ", ".join(f"{label(top.atoms, m)} {top.name[m]}" for m in list(states)[:8])
            raise InputError(
                f"--oxidation: the model has no metal {text}; it has {there or 'none'}"
            )
        for metal in called:
            symbol = top.element[metal]
            if open_shell(symbol, 0)[0] and symbol not in ("Zn", "Cd"):
                possible = 0 <= state <= 8 and most_unpaired(symbol, state) >= 0
            else:  # Of the others, only a p-block metal may keep or lose its pair of s electrons.
                pair = {"Tl": 3, "Pb": 4, "Sn": 2, "Ge": 2, "In": 1, "Sb": 5, "Bi": 5}.get(symbol)
                possible = state in (_USUAL.get(symbol, 3), pair)
            if not possible:
                raise InputError(f"--oxidation: there is no {ion_name(symbol, state)}")
            states[metal] = state
    return [
        Ion(metal, state, _unpaired(top, metal, state, charges)) for metal, state in states.items()
    ]


def ligand_charge(top: Topology, charges: Mapping[int, int]) -> int:
    """The sum of the formal charges, with each porphyrin or chlorin counted as a dianion.

    The dictionary draws some of these rings with no double bond to a nitrogen, and others with
    one to each. Those would be the forms with two electrons more and two less.
    """
    rings = [_macrocycle(top, metal) for metal in top.metals]
    drawn = [sum(charges[atom] for atom in ring) for ring in rings if ring and ring[0] in charges]
    return sum(charges.values()) + sum(-2 - charge for charge in drawn if charge % 2 == 0)


def _diatomics(top: Topology, metal: int) -> set[str]:
    """Its ligands of two heavy atoms and no hydrogen, such as "CO", "CN", "NO" and "OO"."""
    found = set()
    for donor in top.donors[metal]:
        pair = [donor, *top.bonds[donor]]
        if len(pair) == 2 and len(top.bonds[pair[1]]) == 1 and not top.is_saturated(donor):
            found.add("".join(sorted(top.element[atom] for atom in pair)))
    return found


def _macrocycle(top: Topology, metal: int) -> list[int]:
    """The four nitrogens of a porphyrin, a chlorin or a corrin that hold it, or none."""
    nitrogens = [atom for atom in top.donors[metal] if top.element[atom] == "N"]
    for _, group in itertools.groupby(nitrogens, key=lambda atom: top.residue[atom]):
        ring = [atom for atom in group if _is_pyrrole(top, atom)]
        if len(ring) >= 4:
            return ring[:4]
    return []


def _is_pyrrole(top: Topology, nitrogen: int) -> bool:
    """Whether it has just two bonds, and they close a ring with four carbons."""

    def carbons(atom: int) -> list[int]:
        return [other for other in top.bonds[atom] if top.element[other] == "C"]

    if not len(top.bonds[nitrogen]) == len(carbons(nitrogen)) == 2:
        return False
    left, right = map(carbons, carbons(nitrogen))
    return any(top.bonds.has_edge(a, b) for a in left for b in right)


def _lone(top: Topology, metal: int, symbol: str) -> list[int]:
    """Its donors of that element that have no covalent bond to a heavy atom."""
    donors = top.donors[metal]
    return [a for a in donors if top.element[a] == symbol and not top.heavy_neighbours(a)]


def _usual(top: Topology, metal: int, charges: Mapping[int, int]) -> int:
    symbol, donors, known = top.element[metal], top.donors[metal], top.component(metal)
    oxides = [atom for atom in _lone(top, metal, "O") if charges[atom] == -2]
    elements = [top.element[atom] for atom in donors]
    if symbol == "Fe" and (_diatomics(top, metal) & {"CO", "NO", "OO"} or elements.count("C") > 4):
        return 2
    if symbol == "Fe" and any(len(top.bound_to[atom]) == 1 for atom in oxides):
        return 4  # ferryl
    if symbol == "Cu" and len(donors) < 4 and {top.element[atom] for atom in donors} == {"S"}:
        return 1  # Thiolates alone reduce copper(II).
    if symbol in ("Mn", "Tc", "Re") and "CO" in _diatomics(top, metal):
        return 1
    if symbol == "Mn" and (oxides or _macrocycle(top, metal)):
        return 3
    if symbol == "Co" and _macrocycle(top, metal):
        return 3 if len(donors) > 5 or "C" in elements else 2
    if symbol == "Co" and sum(top.is_saturated(a) for a in donors if top.element[a] == "N") > 5:
        return 3  # Six amines make cobalt(II) oxidize in air.
    imines = sum(not top.is_saturated(atom) for atom in donors if top.element[atom] == "N")
    if symbol in ("Ru", "Os") and ("C" in elements or imines > 3):
        return 2  # An arene, a carbonyl or two bipyridines stabilize the d6 ion.
    if symbol in ("Mo", "V") and any(len(top.bound_to[a]) > 2 for a in _lone(top, metal, "S")):
        return 3  # in the cofactor of nitrogenase
    # The depositor's choice of component, such as FE2 or CU1, or the file's charge column.
    column = int(top.atoms.charge[metal])
    if column > 0 and most_unpaired(symbol, column) >= 0 and len(top.siblings(metal)) == 1:
        return column
    if known is not None and len(known.elements) == 1 and known.charges[top.name[metal]] > 0:
        return known.charges[top.name[metal]]
    return _USUAL.get(symbol, 3)


def _mixed_valence(top: Topology, site: MetalSite) -> dict[int, int]:
    """The metals of a cluster whose resting state isn't that of one such metal alone."""

    def having(symbol: str, bridge: str) -> list[int]:
        return [
            metal
            for metal in site.metals
            if top.element[metal] == symbol
            if any(top.element[a] == bridge and len(top.bound_to[a]) > 1 for a in top.donors[metal])
        ]

    irons = [metal for metal in having("Fe", "S") if _lone(top, metal, "S")]
    if len(irons) >= 4:
        # [4Fe-4S]²⁺ and the FeMo cofactor are half ferrous, and the P cluster wholly so.
        ferrous = len(irons) if len(irons) == 8 else len(irons) // 2
        return {metal: 2 if i >= len(irons) - ferrous else 3 for i, metal in enumerate(irons)}
    if len(coppers := having("Cu", "S")) == 2 and len(top.donors[coppers[0]]) > 3:
        return dict(zip(coppers, (2, 1), strict=True))  # CuA
    if len(manganese := having("Mn", "O")) == 4 and all(_lone(top, m, "O") for m in manganese):
        return dict(zip(manganese, (3, 4, 4, 3), strict=True))  # photosystem II in the dark
    return {}


def _unpaired(top: Topology, metal: int, state: int, charges: Mapping[int, int]) -> int:
    """Protein ligands are weak, so Hund's rule holds but for the cases below."""
    symbol, donors = top.element[metal], top.donors[metal]
    (l, count), most = open_shell(symbol, state), most_unpaired(symbol, state)
    ring, small = _macrocycle(top, metal), _diatomics(top, metal)
    if l != 2:
        return most
    if count == 8:
        return 0 if _is_planar(top, metal) or small & {"CO", "CN"} else 2
    axial = [top.element[atom] for atom in donors if atom not in ring]
    # Water and other oxygen ligands leave a heme high-spin, except opposite a thiolate.
    strong_pair = len(axial) == 2 and ("S" in axial or not {"O", "F", "Cl"}.intersection(axial))
    amidates = sum(top.name[atom] == "N" and charges[atom] < 0 for atom in donors)
    low_spin = (
        ELEMENTS_PROTON[symbol] > 30
        or bool(small & {"CO", "CN"})
        or (bool(ring) and symbol != "Mn" and (strong_pair or bool(small) or state > 3))
        or (symbol == "Co" and (state == 3 or bool(ring)))
        or amidates > 1
        or axial.count("C") > 4
    )
    if count == 2 and ELEMENTS_PROTON[symbol] > 30:
        return 0  # In Mo(IV) and W(IV), π donors leave one d orbital far below the others.
    if low_spin:  # The three t2g orbitals fill first.
        return min(count, 6 - count) if count <= 6 else count % 2
    return 2 if ring and not axial and count == 6 else most


def _is_planar(top: Topology, metal: int) -> bool:
    """Whether it has four donors, and they are nearer a square than a tetrahedron."""
    arms = top.atoms.coord[top.donors[metal]] - top.atoms.coord[metal]
    if len(arms) != 4:
        return False
    extents = np.linalg.svd(arms / np.linalg.norm(arms, axis=1)[:, None], compute_uv=False)
    return bool(extents[2] < 0.4 * extents[0])
