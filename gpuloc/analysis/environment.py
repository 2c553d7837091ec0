"""What the rest of a protein does to its metal site: electrostatics, and hydrogen bonds.

A residue is its nuclei and its shares of the localized orbitals. An orbital near the metal acts
through its exact integrals, and a far one as a point charge at its centre. Nothing is screened
beyond what the SCF did, so a charged residue counts in full.
"""

from collections.abc import Sequence
from dataclasses import asdict, dataclass
from typing import Any

import numpy as np
from scipy.sparse import csr_array
from scipy.spatial import KDTree
from scipy.special import erf

from gpuloc.analysis.records import Findings, Orbital
from gpuloc.analysis.skeleton import Skeleton
from gpuloc.analysis.sources import EMPTY, Density
from gpuloc.analysis.summary import BOHR, aligned, number
from gpuloc.atoms.minimal import Reference

VOLT = 27.211386  # in one atomic unit of potential
# Orbitals within this many bohr of the metal get exact integrals, over the shells in which one of
# them has a coefficient above the second number.
_NEAR, _TAIL = 14.0, 2e-3
# The longest hydrogen bond to each acceptor, from the hydrogen in Å, and its least angle.
_REACH = {7: 2.6, 8: 2.6, 9: 2.5, 16: 3.0, 17: 3.0, 34: 3.1, 35: 3.1}
_LEAST_ANGLE = 110.0
_SHOWN = 12


@dataclass(frozen=True)
class ResidueEffect:
    """What one residue beyond the first shell puts on one metal, in atomic units.

    Attributes:
        residue: its name.
        metal: the metal's atom, from 0.
        distance: from the metal to its nearest atom.
        potential: a positive one makes the metal easier to reduce.
        field: the electric field at the metal.
        shifts: the first-order change in the energy of each of `Environment.orbitals`.
    """

    residue: str
    metal: int
    distance: float
    potential: float
    field: tuple[float, float, float]
    shifts: tuple[float, ...]


@dataclass(frozen=True)
class HydrogenBond:
    """A hydrogen bond to an atom of a ligand.

    Attributes:
        donor, hydrogen, acceptor: the atoms, from 0.
        length: from the hydrogen to the acceptor, in bohr.
        angle: at the hydrogen, in degrees.
        order: Wiberg's index of the hydrogen and the acceptor.
        lone_pair: the acceptor's orbital that has the largest share on the hydrogen.
    """

    donor: int
    hydrogen: int
    acceptor: int
    length: float
    angle: float
    order: float
    lone_pair: Orbital | None


@dataclass(frozen=True)
class Environment:
    """The surroundings of the metal sites.

    Attributes:
        residues: for each metal, the residues by falling size of their potential.
        hydrogen_bonds: by falling bond order.
        orbitals: the sites' orbitals, to which each residue's `shifts` belong.
        names: each atom's name.
    """

    residues: tuple[ResidueEffect, ...]
    hydrogen_bonds: tuple[HydrogenBond, ...]
    orbitals: tuple[Orbital, ...]
    names: tuple[str, ...]

    def tables(self, most: int | None = _SHOWN) -> list[list[list[str]]]:
        """Rows of text with headings: the hydrogen bonds, and each metal's `most` residues."""
        bonds = [["hydrogen bond from", "acceptor", "H···A Å", "angle", "order", "lone pair"]]
        for bond in self.hydrogen_bonds:
            pair = bond.lone_pair and f"{bond.lone_pair.index + 1} {bond.lone_pair.label}"
            numbers = number(bond.length * BOHR), number(bond.angle, 0), number(bond.order, 3)
            bonds.append([self.names[bond.donor], self.names[bond.acceptor], *numbers, pair or "–"])
        tables = [bonds]
        for metal in dict.fromkeys(effect.metal for effect in self.residues):
            own = [effect for effect in self.residues if effect.metal == metal]
            rows = [[f"on {self.names[metal]}", "Å", "potential V", "field V/Å", "shifts eV"]]
            for x in own[:most]:
                ends = (min(x.shifts), max(x.shifts)) if x.shifts else ()
                shifts = " to ".join(number(VOLT * shift, sign="+") for shift in ends)
                field = number(VOLT / BOHR * float(np.linalg.norm(x.field)), 3)
                potential = number(VOLT * x.potential, sign="+")
                rows.append([x.residue, number(x.distance * BOHR, 1), potential, field, shifts])
            total = number(VOLT * sum(x.potential for x in own), sign="+")
            field = number(
                VOLT / BOHR * float(np.linalg.norm(np.sum([x.field for x in own], 0))), 3
            )
            tables.append([*rows, [f"all {len(own)} residues", "", total, field, ""]])
        return [table for table in tables if len(table) > 1]

    def table(self, *, full: bool = False) -> str:
        """Text for a terminal, with each metal's twelve strongest residues unless `full`."""
        tables = self.tables(None if full else _SHOWN)
        return "\n\n".join("\n".join(map(str.rstrip, aligned(table))) for table in tables)

    def to_dict(self) -> dict[str, Any]:
        """Plain data for JSON. An orbital is given as [spin, index]."""
        return {
            "orbitals": [[o.spin, o.index] for o in self.orbitals],
            "residues": [
                asdict(x) | {"field": list(x.field), "shifts": list(x.shifts)}
                for x in self.residues
            ],
            "hydrogen_bonds": [
                vars(x) | {"lone_pair": x.lone_pair and [x.lone_pair.spin, x.lone_pair.index]}
                for x in self.hydrogen_bonds
            ],
        }

    def __str__(self) -> str:
        return self.table()


def hydrogen_bonds(
    found: Findings,
    vectors: Sequence[np.ndarray],
    densities: Sequence[Density],
    minimal: Reference,
    skeleton: Skeleton,
) -> tuple[HydrogenBond, ...]:
    """`vectors` holds the amplitudes of each of the `found` orbitals in the IAOs."""
    numbers, coords, bonds = skeleton.numbers, skeleton.coords, []
    tree = KDTree(coords)
    acceptors = sorted({a for x in found.ligands for a in x.atoms if numbers[a] in _REACH})
    for acceptor in acceptors:
        own = [
            k
            for k, o in enumerate(found.orbitals)
            if o.atoms[0] == acceptor and o.shares[0] > 0.6 and o.kind != "core"
        ]
        near = tree.query_ball_point(coords[acceptor], _REACH[numbers[acceptor]] / BOHR)
        for hydrogen in (atom for atom in sorted(near) if numbers[atom] == 1):
            donor = int(tree.query(coords[hydrogen], 2)[1][1])
            a, b = coords[[donor, acceptor]] - coords[hydrogen]
            cosine = a @ b / np.linalg.norm(a) / np.linalg.norm(b)
            angle = float(np.degrees(np.arccos(np.clip(cosine, -1, 1))))
            if numbers[donor] not in (7, 8, 16) or angle < _LEAST_ANGLE:
                continue
            rows, columns = minimal.atoms == hydrogen, minimal.atoms == acceptor
            order = 2 * sum(np.sum((d.factor[rows] @ d.factor[columns].T) ** 2) for d in densities)
            shares = [np.sum(vectors[k][rows] ** 2) for k in own]
            pair = found.orbitals[own[np.argmax(shares)]] if own else None
            length = float(np.linalg.norm(b))
            bonds.append(HydrogenBond(donor, hydrogen, acceptor, length, angle, float(order), pair))
    return tuple(sorted(bonds, key=lambda bond: -bond.order))


def _of_points(places: np.ndarray, at: np.ndarray) -> np.ndarray:
    """(k, 4) the potential and the field at `at` of a unit charge at each of `places`."""
    apart = at - places
    inverse = 1 / np.linalg.norm(apart, axis=1, keepdims=True).clip(1e-3)
    return np.hstack([inverse, apart * inverse**3])


def _between_clouds(apart: np.ndarray, spreads: np.ndarray | float) -> np.ndarray:
    """The repulsion of pairs of Gaussian unit charges, whose variances add up to `spreads`."""
    distances = np.linalg.norm(apart, axis=1).clip(1e-6)
    return erf(distances / np.sqrt(2 / 3 * spreads)) / distances


def _of_orbitals(mol: Any, coeff: np.ndarray, at: np.ndarray) -> np.ndarray:
    """As `_of_points`, for a unit charge in each of the orbitals `coeff`, from exact integrals."""
    offsets = mol.ao_loc_nr()
    shells = np.maximum.reduceat(abs(coeff).max(axis=1), offsets[:-1]) > _TAIL
    part = mol.copy()
    part._bas, coeff = mol._bas[shells], coeff[np.repeat(shells, np.diff(offsets))]
    part.set_rinv_origin(at)
    norms, potential = (
        np.sum(coeff * (part.intor_symmetric(name) @ coeff), axis=0)
        for name in ("int1e_ovlp", "int1e_rinv")
    )
    field = -2 * np.sum(coeff * (part.intor("int1e_iprinv") @ coeff), axis=1)
    return np.vstack([potential, field]).T / norms[:, None]


def environment(
    found: Findings,
    site: tuple[Orbital, ...],
    mol: Any,
    coeffs: Sequence[np.ndarray],
    nuclei: np.ndarray,
    bonds: tuple[HydrogenBond, ...],
) -> Environment:
    """The environment of the orbitals `site`.

    Args:
        coeffs: each spin's coefficients, in which the orbitals' indices count.
        nuclei: each atom's nuclear charge, less any core electrons that no orbital holds.
    """
    first_shell = {a for metal in found.metals for a in (metal.atom, *metal.ligands)}
    residues = [r for r in found.residues if first_shell.isdisjoint(r.atoms)]
    pairs = np.array([(k, a) for k, r in enumerate(residues) for a in r.atoms], int).reshape(-1, 2)
    members = csr_array((np.ones(len(pairs)), tuple(pairs.T)), (len(residues), mol.natm))
    filled = [o for o in found.orbitals if (o.occupation or 0) > EMPTY]
    entries = np.array(
        [
            (atom, k, (o.occupation or 0) * share / sum(o.shares))
            for k, o in enumerate(filled)
            for atom, share in zip(o.atoms, o.shares, strict=True)
        ]
    )
    where = tuple(entries[:, :2].T.astype(int))
    electrons = members @ csr_array((entries[:, 2], where), (mol.natm, len(filled)))
    coords, centres = mol.atom_coords(), np.array([o.centre for o in filled])

    spreads = np.array([o.spread for o in filled])
    shifts = np.zeros((len(site), len(residues)))
    for row, orbital in zip(shifts, site, strict=True):
        row += electrons @ _between_clouds(centres - orbital.centre, spreads + orbital.spread)
        row -= members @ (nuclei * _between_clouds(coords - orbital.centre, orbital.spread))
    effects = []
    for metal in (metal.atom for metal in found.metals):
        at = coords[metal]
        of_orbitals = _of_points(centres, at)
        near = np.flatnonzero((of_orbitals[:, 0] > 1 / _NEAR) & (electrons.sum(axis=0) > 0))
        if len(near):
            coeff = np.column_stack([coeffs[filled[k].spin][:, filled[k].index] for k in near])
            of_orbitals[near] = _of_orbitals(mol, coeff, at)
        values = members @ (nuclei[:, None] * _of_points(coords, at)) - electrons @ of_orbitals
        distances = np.linalg.norm(coords - at, axis=1)
        for k in np.argsort(-abs(values[:, 0]), kind="stable"):
            potential, x, y, z = values[k].tolist()
            distance = float(distances[list(residues[k].atoms)].min())
            own = tuple(shifts[:, k].tolist())
            effects.append(
                ResidueEffect(residues[k].name, metal, distance, potential, (x, y, z), own)
            )
    return Environment(tuple(effects), bonds, site, found.names)
