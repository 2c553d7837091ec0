"""Checking NPL's and NDL's orbitals against counts that follow from the density alone.

These methods promise d orbitals and σ, π and δ bonds. At some true maxima they don't give them:
a very covalent bond's d part passes for a d orbital, or a multiple bond comes out bent.
"""

from collections import defaultdict
from collections.abc import Iterator

from gpuloc.analysis.records import Findings, Orbital
from gpuloc.analysis.sources import EMPTY

_ADVICE = "The charges and oxidation states are unaffected; for these orbitals, use the method ibo"
# A bond has a σ and a π part of its own if the density gives each this much of a bond order.
_OWN_ORDER = 0.6


def _listed(orbitals: list[Orbital], unrestricted: bool) -> str:
    numbers = ", ".join(str(orbital.index + 1) for orbital in orbitals)
    return f"the {('α ', 'β ')[orbitals[0].spin] * unrestricted}orbitals {numbers}"


def _too_many_d_orbitals(found: Findings, filled: list[Orbital]) -> Iterator[str]:
    for metal in found.metals:
        if None in metal.d_count or metal.shares_with:
            continue
        counts = [count or 0.0 for count in metal.d_count]
        for spin, count in enumerate(counts if found.unrestricted else [max(counts)]):
            own = [
                o for o in filled if (o.spin, o.kind, o.atoms[0]) == (spin, "metal d", metal.atom)
            ]
            if len(own) > count:
                yield (
                    f"{_listed(own, found.unrestricted)} look like {len(own)} filled d orbitals of "
                    f"{metal.name}, but the density has {count:g}, and the rest are bonds"
                )


def _bent_multiple_bonds(found: Findings, filled: list[Orbital]) -> Iterator[str]:
    bent = defaultdict(list)
    for orbital in (o for o in filled if o.kind == "bent bond"):
        bent[orbital.spin, tuple(sorted(orbital.atoms[:2]))].append(orbital)
    bonds = {bond.atoms: bond for bond in found.bonds}
    metals = {metal.atom for metal in found.metals}
    for (_, atoms), own in bent.items():
        bond = bonds.get((atoms[0], atoms[-1]))
        if bond and len(own) > 1 and metals & {*atoms} and min(bond.sigma, bond.pi) > _OWN_ORDER:
            yield (
                f"{_listed(own, found.unrestricted)} are bent bonds of "
                f"{'–'.join(found.names[atom] for atom in atoms)}, to which the density gives the "
                f"orders σ {bond.sigma:.1f}, π {bond.pi:.1f} and δ {bond.delta:.1f}"
            )


def misleading_orbitals(found: Findings) -> list[str]:
    """A sentence for each disagreement, naming the orbitals and the method to use instead."""
    if found.method not in ("npl", "ndl"):
        return []
    # Orbitals of a correlated state, which are partly filled, have no whole counts.
    filled = [
        o
        for o in found.orbitals
        if o.occupation is None
        or (o.occupation > EMPTY and abs(o.occupation - round(o.occupation)) < 0.01)
    ]
    faults = [*_too_many_d_orbitals(found, filled), *_bent_multiple_bonds(found, filled)]
    return [f"{found.method.upper()} misleads here: {fault}. {_ADVICE}" for fault in faults]
