"""Checking NPL's and NDL's orbitals against counts that follow from the density alone.

These methods promise d orbitals and σ, π and δ bonds. At some true maxima they don't give them:
a very covalent bond's d part passes for a d orbital, the bonds of several donors are mixed, or a
multiple bond comes out bent.
"""

from collections import defaultdict
from collections.abc import Iterator

from gpuloc.analysis.records import Findings, Orbital
from gpuloc.analysis.sources import EMPTY

_ADVICE = "The charges and oxidation states are unaffected; for these orbitals, use the method ibo"
# A bond has a σ and a π part of its own if the density gives each this much of a bond order.
_OWN_ORDER = 0.6
# A dative σ bond needs only this much, and an orbital with this share on a second donor mixes two.
_DATIVE_ORDER, _SECOND_DONOR = 0.3, 0.15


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


def _mixed_donors(found: Findings, filled: list[Orbital]) -> Iterator[str]:
    """Orbitals that span two donors, of which each has a full σ pair and no bond to the other."""
    bonds = {frozenset(bond.atoms): bond for bond in found.bonds}
    closed = {atom for x in found.ligands if not x.radical for atom in x.donors}

    def mixes(orbital: Orbital, metal: int, donors: set[int]) -> bool:
        pairs = zip(orbital.atoms, orbital.shares, strict=True)
        own = [atom for atom, share in pairs if share > _SECOND_DONOR and atom != metal]
        apart = len(own) > 1 and frozenset(own[:2]) not in bonds
        return apart and donors.issuperset(own) and orbital.kind in ("σ", "multicentre")

    for metal in found.metals:
        own_bonds = ((atom, bonds.get(frozenset((atom, metal.atom)))) for atom in metal.ligands)
        donors = {atom for atom, bond in own_bonds if bond and bond.sigma > _DATIVE_ORDER} & closed
        for spin in (0, 1):
            if mixed := [o for o in filled if o.spin == spin and mixes(o, metal.atom, donors)]:
                yield (
                    f"{_listed(mixed, found.unrestricted)} are spread over several donors of "
                    f"{metal.name}, though the density gives each donor a σ bond of its own"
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
    checks = _too_many_d_orbitals, _mixed_donors, _bent_multiple_bonds
    faults = [fault for check in checks for fault in check(found, filled)]
    return [f"{found.method.upper()} misleads here: {fault}. {_ADVICE}" for fault in faults]
