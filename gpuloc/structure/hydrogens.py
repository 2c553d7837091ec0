"""Where the hydrogens go: hydride places most; caps and those of donors are placed here."""

import warnings
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
from biotite.structure import BondList
from scipy.spatial.transform import Rotation

from gpuloc.errors import InputError
from gpuloc.structure.protonation import hydrogen_count
from gpuloc.structure.residues import atom_label
from gpuloc.structure.topology import Topology

_LENGTHS = {"C": 1.09, "N": 1.01, "O": 0.97, "S": 1.34, "Se": 1.47, "P": 1.42, "B": 1.2}  # Å
# For a lone atom with 1, 2 or 3 hydrogens (hydroxide, water, ammonia): the angle of each from the
# direction away from the metal, in degrees.
_CONE = {1: 65.0, 2: 52.25, 3: 68.0}


class Hydrogen(NamedTuple):
    parent: int
    name: str
    position: np.ndarray


def caps(top: Topology, kept: set[int]) -> list[Hydrogen]:
    """A hydrogen along each bond that is cut, named after the atom that it replaces."""
    return [
        Hydrogen(atom, f"HX{top.name[other][-2:]}", _along(top, atom, top.atoms.coord[other]))
        for atom in sorted(kept)
        for other in top.bonds[atom]
        if other not in kept
    ]


def added(top: Topology, charges: Mapping[int, int]) -> list[Hydrogen]:
    """The hydrogens of the atoms that have a formal charge in `charges`, but for their caps."""
    counts = {atom: hydrogen_count(top, atom, charge) for atom, charge in charges.items()}
    in_plane = {a for a, count in counts.items() if count == 1 and _is_in_bound_ring(top, a)}
    parents = {a for a, count in counts.items() if count and top.bonds[a]} - in_plane
    placed = _by_hydride(top, charges, parents) | {a: [_in_plane(top, a)] for a in sorted(in_plane)}
    for atom, count in counts.items():
        if count in _CONE and not top.bonds[atom]:
            placed[atom] = _on_lone_atom(top, atom, count)
        if len(placed.get(atom, ())) != count:
            raise InputError(
                f"the {count} hydrogens of {atom_label(top.atoms, atom)} can't be placed; add all "
                "hydrogens to the file yourself"
            )
    heavy = top.atoms.coord[[*charges, *top.metals]]
    for atom in placed:
        if atom in top.bound_to and len(top.bonds[atom]) < 2 and top.is_saturated(atom):
            others = [h.position for other in placed if other != atom for h in placed[other]]
            placed[atom] = _turned_clear(top, placed[atom], np.vstack([heavy, *others]))
    return [hydrogen for hydrogens in placed.values() for hydrogen in hydrogens]


def _along(top: Topology, atom: int, target: np.ndarray) -> np.ndarray:
    start = top.atoms.coord[atom].astype(float)
    length = _LENGTHS.get(top.element[atom], 1.5)
    return start + length * (target - start) / np.linalg.norm(target - start)


def _is_in_bound_ring(top: Topology, atom: int) -> bool:
    """Whether it and its two neighbours bind a metal, as in an arene or a cyclopentadienide."""
    return len(top.bonds[atom]) == 2 and all(a in top.bound_to for a in (atom, *top.bonds[atom]))


def _in_plane(top: Topology, atom: int) -> Hydrogen:
    coords = top.atoms.coord.astype(float)
    away = sum((coords[atom] - coords[b]) / top.distance(atom, b) for b in top.bonds[atom])
    return Hydrogen(atom, f"H{top.name[atom][1:]}", _along(top, atom, coords[atom] + away))


def _by_hydride(
    top: Topology, charges: Mapping[int, int], parents: set[int]
) -> dict[int, list[Hydrogen]]:
    import hydride

    if not parents:
        return {}
    # The atoms beyond each cut take part, since they decide the geometry of those before it.
    members = sorted({b for a in charges for b in (a, *top.bonds[a]) if top.bonds[a]})
    # Hydride knows no carbanions and few amides, so their metal stands in as one more carbon.
    anions = {
        atom: top.bound_to[atom][0]
        for atom in parents & set(top.bound_to)
        if top.element[atom] in ("C", "N") and charges[atom] < 0
    }
    members = sorted({*members, *anions.values()})
    place = {atom: i for i, atom in enumerate(members)}
    part: Any = top.atoms[members]
    part.box, part.element = None, np.char.upper(part.element)
    part.res_name = np.array([top.residue_name(atom) for atom in members])
    part.atom_name = np.array([top.name[atom] for atom in members])
    part.element[[place[metal] for metal in anions.values()]] = "C"
    part.charge = np.array([0 if atom in anions else charges.get(atom, 0) for atom in members])
    bonds = [*top.bonds.subgraph(members).edges(data="order"), *((*x, 1) for x in anions.items())]
    part.bonds = BondList(len(members), np.array([(place[a], place[b], n) for a, b, n in bonds]))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # The caller counts the hydrogens, and names what lacks.
        whole, is_old = hydride.add_hydrogen(part, mask=np.isin(members, list(parents)))
        coords = hydride.relax_hydrogen(whole, iterations=100)
    original = dict(zip(np.flatnonzero(is_old).tolist(), members, strict=True))
    placed: dict[int, list[Hydrogen]] = {}
    for new in np.flatnonzero(~is_old):
        atom = original[int(whole.bonds.get_bonds(new)[0][0])]
        name = str(whole.atom_name[new]) or "H"
        placed.setdefault(atom, []).append(Hydrogen(atom, name, _along(top, atom, coords[new])))
    return placed


def _away_from_metals(top: Topology, atom: int) -> np.ndarray:
    coords = top.atoms.coord.astype(float)
    away = sum((coords[atom] - coords[m] for m in top.bound_to.get(atom, ())), np.full(3, 1e-6))
    return away / np.linalg.norm(away)


def _on_lone_atom(top: Topology, atom: int, count: int) -> list[Hydrogen]:
    axis = _away_from_metals(top, atom)
    side = np.cross(axis, np.eye(3)[np.abs(axis).argmin()])
    bridges = count == 1 and len(top.bound_to.get(atom, ())) > 1
    tilt = np.radians(0 if bridges else _CONE[count])
    first = np.cos(tilt) * axis + np.sin(tilt) * side / np.linalg.norm(side)
    turns = Rotation.from_rotvec(np.outer(np.arange(count) * 2 * np.pi / count, axis))
    return [
        Hydrogen(atom, f"H{number}", _along(top, atom, top.atoms.coord[atom] + direction))
        for number, direction in enumerate(turns.apply(first), 1)
    ]


def _turned_clear(top: Topology, group: list[Hydrogen], others: np.ndarray) -> list[Hydrogen]:
    """A donor's hydrogens, turned about its bond to where they are farthest from `others`."""
    atom = group[0].parent
    centre = top.atoms.coord[atom].astype(float)
    axis = _away_from_metals(top, atom)
    for neighbour in top.bonds[atom]:
        axis = (centre - top.atoms.coord[neighbour]) / top.distance(atom, neighbour)
    arms = np.array([hydrogen.position for hydrogen in group]) - centre
    angles = np.radians(np.arange(0, 360, 10))
    trials = [centre + Rotation.from_rotvec(angle * axis).apply(arms) for angle in angles]
    # The metals count again, and more, since they repel a proton by their charge too.
    others = np.vstack([others, *[top.atoms.coord[top.bound_to[atom]]] * 5])
    best = min(trials, key=lambda at: (np.linalg.norm(at[:, None] - others, axis=2) ** -6).sum())
    return [h._replace(position=position) for h, position in zip(group, best, strict=True)]
