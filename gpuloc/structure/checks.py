"""The checks that a model passes before an SCF is spent on it.

Each yields a sentence for a fault, which names the atoms and the option that mends it. Only the
model's own atoms are looked at, so a defect elsewhere in the entry does no harm.
"""

from collections.abc import Iterator, Mapping, Sequence

import numpy as np
from scipy.spatial import KDTree

from gpuloc.structure import coordination, families
from gpuloc.structure.protonation import hydrogen_count, is_nitrosyl
from gpuloc.structure.residues import atom_label, label
from gpuloc.structure.topology import VALENCE, Topology

# How much longer and shorter than its atoms' covalent radii a bond can be, in Å.
STRETCHED, SQUEEZED = 0.65, 0.65
# Two metals, or two heavy atoms with no bond, are never nearer than this.
CLASH = 1.9
# A link between residues has the length of a single bond, to within this.
LINK = 0.3
_LINEAR_METALS = ("Cu", "Ag", "Au", "Hg")


def _mend(top: Topology, *atoms: int) -> str:
    atom = max(
        atoms, key=lambda a: (top.atoms.hetero[a], a not in top.donors, -top.atoms.occupancy[a])
    )
    other = " or another --altloc" * any(top.atoms.rivals[a] for a in atoms)
    return f"give --exclude {label(top.atoms, atom)}{other}"


def _excess(top: Topology, a: int, b: int) -> float:
    radii = coordination.covalent_radii([top.element[a], top.element[b]])
    return top.distance(a, b) - float(radii.sum())


def _apart(top: Topology, a: int, b: int) -> str:
    return (
        f"{atom_label(top.atoms, a)} is {top.distance(a, b):.2f} Å from {atom_label(top.atoms, b)}"
    )


def geometry(top: Topology, kept: set[int]) -> Iterator[str]:
    """Bonds that are too long or too short, and atoms that clash."""
    for a, b in top.bonds.edges(sorted(kept)):
        if _excess(top, a, b) > STRETCHED:
            yield (
                f"{atom_label(top.atoms, a)} is {top.distance(a, b):.1f} Å from {top.name[b]}, to "
                f"which it should be bonded; mend the entry there, or {_mend(top, a)}"
            )
    heavy = np.array(sorted(atom for atom in kept if top.element[atom] != "H"))
    for a, b in heavy[
        KDTree(top.atoms.coord[heavy]).query_pairs(CLASH, output_type="ndarray")
    ].tolist():
        bonded = (
            top.bonds.has_edge(a, b) or a in top.donors.get(b, ()) or b in top.donors.get(a, ())
        )
        # The atoms of one residue are placed by its dictionary's restraints.
        if _excess(top, a, b) < -SQUEEZED or not (bonded or top.residue[a] == top.residue[b]):
            yield f"{_apart(top, a, b)}, which is a clash; {_mend(top, a, b)}"


def unlisted_links(top: Topology, kept: set[int]) -> Iterator[tuple[str, bool]]:
    """Each bond between residues that the entry doesn't have, and whether it can be a true one."""
    for a, b in top.bonds.subgraph(kept).edges:
        names, symbols = {top.name[a], top.name[b]}, {top.element[a], top.element[b]}
        usual = names in ({"C", "N"}, {"P", "O3'"}) or "H" in symbols or symbols == {"S"}
        to_heme = "SG" in names and bool(names & {"CAB", "CAC"})
        if top.residue[a] == top.residue[b] or usual or to_heme or frozenset((a, b)) in top.links:
            continue
        possible = bool(symbols & {"C", "S", "P"}) and abs(_excess(top, a, b)) < LINK
        yield (
            f"{_apart(top, a, b)}, a bond that the entry doesn't list; {_mend(top, a, b)}",
            possible,
        )


def radicals(top: Topology, charges: Mapping[int, int]) -> Iterator[str]:
    """Atoms of a ligand that are left with an odd electron. That of NO is meant."""
    for atom, charge in charges.items():
        if top.element[atom] in VALENCE and not is_nitrosyl(top, atom):
            bonds = top.valence(atom) + hydrogen_count(top, atom, charge)
            if (bonds - VALENCE[top.element[atom]] - charge) % 2:
                name = atom_label(top.atoms, atom)
                yield (
                    f"{name} has {bonds} bonds and a charge of {charge}, which makes it a radical; "
                    f"add all hydrogens to the file yourself, or {_mend(top, atom)}"
                )


def donors(top: Topology, metals: Sequence[int]) -> Iterator[tuple[str, bool]]:
    """Each metal with few donors, and whether it has too few to be a site at all."""
    for metal in metals:
        count, linear = len(top.donors[metal]), top.element[metal] in _LINEAR_METALS
        where = (label if len(top.siblings(metal)) == 1 else atom_label)(top.atoms, metal)
        if "on_axis" in top.atoms.get_annotation_categories() and top.atoms.on_axis[metal]:
            yield f"a ligand of {where} overlaps its own symmetry mate; choose another --site", True
        if not count:
            yield f"{where} has no ligand within bonding distance; --bond adds one", True
        elif count < (2 if linear else 4):
            yield (
                f"{where} has only {count} donor atom{'s' * (count > 1)} in the entry; a water or "
                "a ligand may be missing, and --bond adds one",
                count < (2 if linear else 3),
            )
        elif (
            0 < len(ring := [a for a in top.donors[metal] if a in _ring_nitrogens(top, metal)]) < 4
        ):
            yield (
                f"{where} is bound to only {len(ring)} nitrogens of its ring; --bond adds one",
                True,
            )


def _ring_nitrogens(top: Topology, metal: int) -> list[int]:
    own = [atom for atom in top.siblings(metal) if top.element[atom] == "N"]
    pyrroles = [atom for atom in own if families.is_pyrrole(top, atom)]
    return pyrroles if len(pyrroles) == 4 else []
