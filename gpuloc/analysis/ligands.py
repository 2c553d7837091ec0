"""The metals' ligands: their charges, and the electrons that they give and take.

Donation is what a metal's formally empty orbitals hold, and back-donation is what its formally
filled ones have lost. For a determinant, a metal's fragment orbital e of occupation n obeys

    n (1 − n) = Σ_ν P[e, ν]²,   over the IAOs ν of all other atoms,

so P[e, ν]² / (1 − n) is the part of n that comes from ν, and P[e, ν]² / n the part of 1 − n that
goes to it. Summed over a ligand's ν, these are split by the metal orbital's |m| about the line to
the donor. A metal's charge is then its oxidation state, less all donation, plus all
back-donation.
"""

from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from pyscf.data.elements import ELEMENTS
from scipy.spatial.distance import cdist

from gpuloc.analysis import populations
from gpuloc.analysis.axial import by_projection
from gpuloc.analysis.levels import Levels
from gpuloc.analysis.records import Atom, Donation, Ligand, Metal, Reading
from gpuloc.analysis.skeleton import Skeleton
from gpuloc.analysis.sources import Density
from gpuloc.analysis.summary import signed
from gpuloc.atoms.minimal import Reference

_SPELLED = {"H3N": "NH3", "H2N": "NH2", "HN": "NH", "HO": "OH", "HS": "SH", "H3P": "PH3"}
# The lowest and highest charges of the ligands that are non-innocent whatever the state.
_NON_INNOCENT = {"NO": (-2, 1), "O2": (-2, 0)}


def _formula(numbers: np.ndarray) -> str:
    counts = Counter(ELEMENTS[z] for z in numbers)
    order = sorted(counts, key=lambda s: ("C" not in counts or s not in ("C", "H"), s))
    hill = "".join(f"{s}{counts[s] if counts[s] > 1 else ''}" for s in order)
    return _SPELLED.get(hill, hill)


def _name(members: np.ndarray, donors: Sequence[int], skeleton: Skeleton) -> str:
    """A residue's name, a lone atom's, or else the formula with the first donor."""
    if len(members) == 1:
        return skeleton.names[donors[0]]
    residues = dict.fromkeys(skeleton.residue_of(donor) for donor in donors)
    if all(residues):
        return "/".join(residues)
    return f"{_formula(skeleton.numbers[members])} ({skeleton.names[donors[0]]})"


def _flow(
    metal: int,
    members: np.ndarray,
    density: Density,
    levels: Levels,
    minimal: Reference,
    skeleton: Skeleton,
) -> np.ndarray:
    """(3,) one spin's σ donation, π donation and back-donation between a ligand and a metal."""
    if metal not in levels.shells:
        return np.zeros(3)
    shell = levels.shells[metal]
    n, filled = levels.occupation[shell.levels], levels.electrons[shell.levels]
    columns = np.flatnonzero(np.isin(minimal.atoms, members))
    coupling = shell.vectors.T @ density.factor[shell.rows] @ density.factor[columns].T
    back = (filled / n.clip(1e-9)) @ (coupling**2).sum(axis=1)
    given = shell.vectors * np.sqrt((1 - filled) / (1 - n).clip(1e-9)) @ coupling
    # In a chelate, each atom is counted about the line to its nearest donor.
    groups = [group for group in skeleton.donor_groups(metal) if group[0] in members]
    tips = np.array([skeleton.coords[group].mean(axis=0) for group in groups])
    nearest = cdist(skeleton.coords[minimal.atoms[columns]], tips).argmin(axis=1)
    split = np.zeros(3)
    for k, axis in enumerate(tips - skeleton.coords[metal]):
        axis = axis / max(np.linalg.norm(axis), 1e-9)
        split += by_projection(given[:, nearest == k], minimal.l[shell.rows], axis)
    return np.array([split[0], split[1] + split[2], back])


def _readings(
    ligand: Ligand, formula: str, metal: Metal, spins: Sequence[Levels], skeleton: Skeleton
) -> tuple[Reading, ...]:
    """For NO, O₂ and radicals: the count as found, and with one electron moved the easier way."""
    if metal.oxidation_state is None or ligand.formal_charge is None:
        return ()
    if formula not in _NON_INNOCENT and not ligand.radical:
        return ()
    own, other = skeleton.fragments[[metal.atom, ligand.donors[0]]]
    counts = np.array([levels.count(other) for levels in spins])
    if (counts % 1).any():
        # Equal ligands share their holes, so the rival reading fills those of all of them.
        holes = float(np.sum(np.ceil(counts) - counts))
        sharing = {
            f
            for levels in spins
            for f in levels.fragment[(levels.l < 0) & (levels.electrons % 1 > 0)]
        }
        return tuple(
            Reading(
                round(metal.oxidation_state + k * len(sharing), 2),
                round(ligand.formal_charge - k, 2),
            )
            for k in (0, holes)
        )
    loses, gains = np.min([levels.gaps(own, other) for levels in spins], axis=0)
    low, high = _NON_INNOCENT.get(formula, (-np.inf, np.inf))
    charge = ligand.formal_charge
    step = 1 if charge >= high or (loses < gains and charge > low) else -1
    return tuple(
        Reading(oxidation_state=metal.oxidation_state + k, ligand_charge=charge - k)
        for k in (0, step)
    )


def ligands(
    mol: Any,
    atoms: Sequence[Atom],
    metals: Sequence[Metal],
    spins: Sequence[tuple[Density, Levels]] | None,
    minimal: Reference,
    skeleton: Skeleton,
) -> tuple[Ligand, ...]:
    """Every ligand of the `metals`; `spins` has the α and β counts, if they are known."""
    found = []
    for members in skeleton.ligand_atoms:
        bound = [metal for metal in metals if np.isin(metal.ligands, members).any()]
        donors = sorted({a for metal in bound for a in metal.ligands if a in members})
        ligand = Ligand(
            name=_name(members, donors, skeleton),
            atoms=tuple(members.tolist()),
            donors=tuple(donors),
            metals=tuple(metal.atom for metal in bound),
            **populations.totals(atoms, members.tolist()),
        )
        if spins:
            # The flows are (spin, metal, kind).
            flows = np.array(
                [[_flow(m.atom, members, *s, minimal, skeleton) for m in bound] for s in spins]
            )
            fragment = skeleton.fragments[members[0]]
            if np.count_nonzero(skeleton.fragments == fragment) == len(members):
                cores = minimal.core[np.isin(minimal.atoms, members)].sum()
                up, down = (cores + levels.count(fragment) for _, levels in spins)
                charge, unpaired = mol.atom_charges()[members].sum() - up - down, up - down
                charge, shared = round(float(charge), 2), bool(up % 1 or down % 1)
            else:
                # A part of a protein has no count of its own, so it is given back what it gave.
                up, down = flows.sum(axis=1) @ (1, 1, -1)
                charge, unpaired = ligand.charge - up - down, ligand.spin + up - down
                charge, shared = round(float(charge)), False
            sigma, pi, back = flows.sum(axis=(0, 1)).tolist()
            ligand = replace(
                ligand,
                formal_charge=charge if charge % 1 else int(charge),
                radical=shared or bool(round(float(unpaired))),
                unpaired=round(float(unpaired)),
                sigma_donation=sigma,
                pi_donation=pi,
                back_donation=back,
                donations=tuple(
                    Donation(metal.atom, *flow)
                    for metal, flow in zip(bound, flows.sum(axis=0).tolist(), strict=True)
                ),
            )
            formula, levels = _formula(skeleton.numbers[members]), [s[1] for s in spins]
            readings = _readings(ligand, formula, bound[0], levels, skeleton)
            ligand = replace(ligand, readings=readings)
        found.append(ligand)
    return tuple(found)


def flagged(metals: Sequence[Metal], ligands: Sequence[Ligand]) -> tuple[Metal, ...]:
    """The metals, each with a warning that gives both readings of its non-innocent ligands."""
    found = []
    for metal in metals:
        alike: dict[tuple[bool, tuple[Reading, ...]], list[str]] = {}
        for ligand in (x for x in ligands if x.readings and x.metals[0] == metal.atom):
            alike.setdefault((ligand.radical, ligand.readings), []).append(ligand.name)
        warnings = []
        for (radical, readings), names in alike.items():
            first, second = (
                f"{metal.element} {signed(state)} with the ligand at {signed(charge)}"
                for state, charge in readings
            )
            who = f"{'each of ' * (len(names) > 1)}{' and '.join(names)}"
            warnings.append(
                f"{who} is {'a radical, and ' * radical}non-innocent: read {first}, or {second}"
            )
        if warnings and metal.warning and "covalent" in metal.warning:
            warnings.append(metal.warning)
        found.append(replace(metal, warning="; ".join(warnings)) if warnings else metal)
    return tuple(found)
