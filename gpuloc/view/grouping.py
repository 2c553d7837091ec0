"""How the page arranges a metal site: its atoms, its groups of orbitals, and the pairs of spins."""

from collections.abc import Sequence

import numpy as np
from scipy.optimize import linear_sum_assignment
from scipy.sparse.csgraph import connected_components

from gpuloc.analysis import Analysis, Orbital
from gpuloc.analysis.integrals import Integrals
from gpuloc.view.subject import Frame, Key

_LIKE = 0.5  # The least overlap of an α and a β orbital that are shown side by side.


def sites(analysis: Analysis) -> list[set[int]]:
    """The atoms of each metal or cluster together with those of its ligands."""
    around = [
        {m.atom, *m.ligands}.union(*(x.atoms for x in analysis.ligands if m.atom in x.metals))
        for m in analysis.metals
    ]
    if not around:
        return []
    count, joined = connected_components(np.array([[bool(a & b) for a in around] for b in around]))
    return [set().union(*(around[k] for k in np.flatnonzero(joined == n))) for n in range(count)]


def groups(analysis: Analysis, orbitals: Sequence[Orbital]) -> list[tuple[str, list[int]]]:
    """Headings, each with its places in `orbitals`: the metals, their ligands, and the rest.

    A molecule without a metal has one group, with no heading.
    """
    if not analysis.metals:
        return [("", list(range(len(orbitals))))]
    metals = {metal.atom: metal.name for metal in analysis.metals}
    owners = {atom: ligand.name for ligand in analysis.ligands for atom in ligand.atoms}
    others, cores = "other orbitals", "cores"
    found: dict[str, list[int]] = {
        h: [] for h in [*metals.values(), *owners.values(), others, cores]
    }
    for place, o in enumerate(orbitals):
        heading = next((owners[a] for a in o.atoms[:2] if a in owners), others)
        if o.kind == "core":
            heading = cores
        elif o.kind.startswith("metal") or (o.kind == "hybrid" and o.atoms[0] in metals):
            heading = next(metals[a] for a in o.atoms if a in metals)
        elif set(o.atoms[:2]) <= metals.keys():
            heading = metals[o.atoms[0]]
        found[heading].append(place)
    # Within a ligand, the bonds to the metal come first.
    for heading in owners.values():
        found[heading].sort(key=lambda place: -round(_on_metals(orbitals[place], metals), 2))
    return [(heading, places) for heading, places in found.items() if places]


def _on_metals(orbital: Orbital, metals: dict[int, str]) -> float:
    return sum(q for atom, q in zip(orbital.atoms, orbital.shares, strict=True) if atom in metals)


def opening(frame: Frame, keys: Sequence[Key]) -> Key:
    """The most covalent bond to a metal, else a metal's own orbital, else anything but a σ bond."""
    metals = {metal.atom: metal.name for metal in frame.analysis.metals}

    def interest(key: Key) -> tuple[float, float, bool, bool]:
        o = frame.orbitals[key]
        share = _on_metals(o, metals) * (o.kind != "core")
        is_bond = not o.kind.startswith(("metal", "hybrid")) and 0.1 < share < 0.9
        return (
            round(share * is_bond, 2),
            round(share, 1),
            o.kind == "π",
            o.kind not in ("σ", "core"),
        )

    return max(keys, key=interest)


def partners(frame: Frame, keys: Sequence[Key]) -> dict[Key, tuple[Key, int]]:
    """For each of `keys`, the one of the other spin that is like it, and their overlap's sign."""
    up, down = ([key for key in keys if key[0] == spin] for spin in (0, 1))
    if not up or not down:
        return {}
    alpha, beta = (np.column_stack([frame.coeff(key) for key in part]) for part in (up, down))
    overlaps = alpha.T @ Integrals(frame.mol).overlap_times(beta)
    pairs: dict[Key, tuple[Key, int]] = {}
    for i, j in zip(*linear_sum_assignment(overlaps**2, maximize=True), strict=True):
        if abs(overlaps[i, j]) > _LIKE:
            sign = int(np.sign(overlaps[i, j]))
            pairs |= {up[i]: (down[j], sign), down[j]: (up[i], sign)}
    return pairs
