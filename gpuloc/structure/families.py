"""The table of families in families.toml, and what a metal's surroundings are matched on."""

import itertools
import re
import tomllib
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cache
from importlib import resources
from typing import Any

import numpy as np

from gpuloc.structure.sites import MetalSite
from gpuloc.structure.topology import Topology

Ranges = Mapping[str, Sequence[float]]
_DIATOMICS = {"CO": "CO", "CN": "CN", "NO": "NO", "OO": "O2"}
_SIDE_CHAINS = {"HIS": "His", "CYS": "Cys", "SEC": "Cys", "MET": "Met", "MSE": "Met", "TYR": "Tyr"}
_SIDE_CHAINS |= {"ASP": "carboxylate", "GLU": "carboxylate", "ASN": "carbonyl", "GLN": "carbonyl"}


@dataclass(frozen=True)
class FamilyState:
    """One of a row's `states`. `oxidation` has one entry, or one for each metal of a cluster."""

    oxidation: tuple[int, ...]
    spin: str | int | None = None
    water: int | None = None
    name: str = ""


@dataclass(frozen=True, eq=False)
class Family:
    """One row of the table."""

    name: str
    citation: str
    metal: str
    states: tuple[FamilyState, ...]
    donors: Ranges = field(default_factory=dict)
    site: Ranges = field(default_factory=dict)
    measures: Ranges = field(default_factory=dict)
    title: str = ""


@cache
def _document() -> dict[str, Any]:
    return tomllib.loads((resources.files(__package__) / "families.toml").read_text("utf-8"))


@cache
def table() -> tuple[Family, ...]:
    def state(row: dict[str, Any]) -> FamilyState:
        oxidation = tuple(np.atleast_1d(row["is"]).tolist())
        return FamilyState(oxidation, row.get("spin"), row.get("water"), row.get("as", ""))

    cited = _document()["citations"]
    return tuple(
        Family(
            **row | {"citation": cited[row["citation"]], "states": tuple(map(state, row["states"]))}
        )
        for row in _document()["family"]
    )


def commonest(symbol: str) -> int:
    """The usual oxidation state of an element that no row covers."""
    listed = _document()["commonest"].items()
    return next((int(state) for state, symbols in listed if symbol in symbols.split()), 3)


def family_of(top: Topology, site: MetalSite, metal: int, title: str) -> Family | None:
    """The first row that the metal matches."""
    around = Counter(top.element[other] for other in site.metals)
    around["all"] = len(site.metals)
    around["His"] = sum(top.residue_name(atom) == "HIS" for atom in site.donors)
    kinds, lengths = donor_kinds(top, metal), measures(top, site, metal)
    for row in table():
        if (
            top.element[metal] in row.metal.split()
            and _within(kinds, row.donors)
            and _within(around, row.site)
            and _within(lengths, row.measures)
            and re.search(row.title, title, re.IGNORECASE)
        ):
            return row
    return None


def _within(values: Mapping[str, float], ranges: Ranges) -> bool:
    return all(
        low <= sum(values.get(name, 0) for name in names.split("|")) <= high
        for names, (low, high) in ranges.items()
    )


def donor_kinds(top: Topology, metal: int) -> Counter[str]:
    ring = macrocycle(top, metal)
    kinds = Counter("porphyrin" if a in ring else donor_kind(top, a) for a in top.donors[metal])
    kinds["all"] = len(top.donors[metal])
    return kinds


def donor_kind(top: Topology, atom: int) -> str:
    """Such as "His", "water", "oxide", "sulfide", "CO" or "amidate"; failing all, its element."""
    symbol, neighbours = top.element[atom], top.heavy_neighbours(atom)
    if not neighbours:
        metals = [top.element[metal] for metal in top.bound_to[atom]]
        if symbol == "O" and len(metals) > 1 and {"V", "Mo", "W"}.intersection(metals):
            return symbol  # The oxygen of an oxyanion is a weak donor to a second metal.
        if symbol == "O":
            known = top.component(atom)
            drawn = known.hydrogens.get(top.name[atom], 0) if known else len(top.bonds[atom])
            return "water" if drawn else "oxide"
        return {"S": "sulfide", "Se": "sulfide", "N": "amine", "C": "C"}.get(symbol, "halide")
    if len(top.bonds[atom]) == len(top.bonds[neighbours[0]]) == 1:
        pair = "".join(sorted([symbol, top.element[neighbours[0]]]))
        if pair in _DIATOMICS and (
            not top.is_saturated(atom) or (symbol == "C" and pair != "CC" and _is_short(top, atom))
        ):
            return _DIATOMICS[pair]
    if top.in_amino_acid(atom) and top.name[atom] in ("N", "O"):
        return "carbonyl" if symbol == "O" else "amidate" if len(neighbours) > 1 else "amine"
    if top.residue_name(atom) in _SIDE_CHAINS:
        return _SIDE_CHAINS[top.residue_name(atom)]
    return "amine" if symbol == "N" and top.is_saturated(atom) else symbol


def _is_short(top: Topology, atom: int) -> bool:
    """Whether its one bond is a triple bond by its length, however the dictionary draws it."""
    return top.distance(atom, top.heavy_neighbours(atom)[0]) < 1.3


def lone_oxygens(top: Topology, metal: int) -> list[int]:
    """Its waters, hydroxides and oxides, the nearest first."""
    lone = [a for a in top.donors[metal] if top.element[a] == "O" and not top.heavy_neighbours(a)]
    return sorted(lone, key=lambda atom: round(top.distance(metal, atom), 3))


def measures(top: Topology, site: MetalSite, metal: int) -> dict[str, float]:
    """The nearest lone oxygen and other metal, and a nitrosyl's M–N length and angle."""
    found = {
        "shortest_oxygen": min(
            (top.distance(metal, a) for a in lone_oxygens(top, metal)), default=9
        ),
        "nearest_metal": min(
            (top.distance(metal, m) for m in site.metals if m != metal), default=9
        ),
    }
    for atom in (a for a in top.donors[metal] if donor_kind(top, a) == "NO"):
        a, b = top.atoms.coord[[metal, top.heavy_neighbours(atom)[0]]] - top.atoms.coord[atom]
        found["nitrosyl_length"] = top.distance(metal, atom)
        cosine = a @ b / np.linalg.norm(a) / np.linalg.norm(b)
        found["nitrosyl_angle"] = float(np.degrees(np.arccos(np.clip(cosine, -1, 1))))
    return found


def macrocycle(top: Topology, metal: int) -> list[int]:
    """The four nitrogens of a porphyrin, a chlorin or a corrin that hold it, or none."""
    nitrogens = sorted((top.residue[a], a) for a in top.donors[metal] if top.element[a] == "N")
    for _, group in itertools.groupby(nitrogens, key=lambda pair: pair[0]):
        ring = [atom for _, atom in group if is_pyrrole(top, atom)]
        if len(ring) >= 4:
            return sorted(ring, key=lambda atom: top.distance(metal, atom))[:4]
    return []


def is_pyrrole(top: Topology, nitrogen: int) -> bool:
    """Whether it has just two bonds, and they close a ring with four carbons."""

    def carbons(atom: int) -> list[int]:
        return [other for other in top.bonds[atom] if top.element[other] == "C"]

    if not len(top.bonds[nitrogen]) == len(carbons(nitrogen)) == 2:
        return False
    left, right = map(carbons, carbons(nitrogen))
    return any(top.bonds.has_edge(a, b) for a in left for b in right)
