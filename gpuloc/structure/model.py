"""The steps from an entry to a model, in their order."""

import warnings
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from gpuloc.chemistry import METALS
from gpuloc.errors import GpulocWarning, InputError
from gpuloc.io.entry import Entry
from gpuloc.io.parsing import plain_title
from gpuloc.io.structure import CLOSEST, Structure
from gpuloc.structure import (
    checks,
    crystal,
    defects,
    hydrogens,
    lewis,
    protonation,
    protons,
    sites,
    spins,
)
from gpuloc.structure.conformers import one_conformer, without_overlaps
from gpuloc.structure.coordination import turn_side_chains
from gpuloc.structure.hydrogens import Hydrogen
from gpuloc.structure.oxidation import Assumption, assume, ligand_charge
from gpuloc.structure.request import (
    Request,
    edit_bonds,
    excluded_atoms,
    included_atoms,
    without_excluded,
)
from gpuloc.structure.residues import atom_label, component, is_called, label
from gpuloc.structure.spins import DOUBT
from gpuloc.structure.topology import Topology
from gpuloc.wavefunction import Site

# No two heavy atoms of a sound model are nearer than this, in Å.
CLOSEST_HEAVY = 0.9
# Corrections that move the total charge by this much, and away from neutral, are suspect.
ABSURD_CHARGE = 3


def tidied(entry: Entry, request: Request) -> Entry:
    """The entry as one conformer of whole molecules, with its ligands marked as hetero groups."""
    atoms = entry.atoms.copy()
    # Programs for molecular dynamics write ligands as ATOM.
    known = {name: component(name) for name in np.unique(atoms.res_name).tolist()}
    atoms.hetero |= np.isin(atoms.res_name, [n for n, c in known.items() if c and not c.is_polymer])
    atoms, notes = crystal.unwrapped(one_conformer(atoms, request.altloc))
    defects.check_one_frame(atoms)
    atoms = without_overlaps(without_excluded(atoms, request))
    return replace(entry, atoms=atoms, notes=(*entry.notes, *notes))


def build(entry: Entry, request: Request) -> Structure:
    entry, cut = tidied(entry, request), request.cuts
    if "ions" in entry.stated:
        if cut or request.protonation or request.oxidation or request.metal_spin:
            raise InputError("this model is prepared already; give those options with its entry")
        return _as_stated(entry, request)
    top = Topology(entry.atoms, entry.links)
    lack = lewis.lacking_hydrogens(top)
    if lack is None and not cut and not request.protonation:
        notes = _conformer(top, set(range(len(top.atoms))), request)
        entry = replace(entry, notes=(*entry.notes, *notes))
        return _as_it_is(entry, top, request)
    if not top.metals:
        raise InputError(
            "has no metal, so there is no site to prepare"
            + f", and it can't be run whole, as {lack}; add them with pdb2pqr, reduce or OpenMM, "
            "or give it as xyz if it truly has none" * (lack is not None)
        )
    if lack is not None and "H" in top.element:
        entry = replace(entry, notes=(*entry.notes, f"all hydrogens are placed anew, as {lack}"))
    elif lack is None and (request.protonation or _protonated_donors(top)):
        lack = "the protonation changes"
        entry = replace(entry, notes=(*entry.notes, "all hydrogens are placed anew, at pH 7"))
        # A file that was to be run whole stays whole.
        request = replace(request, whole=request.whole or not cut)
    return _cut_out(entry, request, keep_hydrogens=lack is None)


def in_its_crystal(
    entry: Entry, keep_hydrogens: bool
) -> tuple[Topology, list[str], dict[int, str]]:
    """The topology with the symmetry mates, notes on those, and one on each side chain turned."""
    atoms, turned = entry.atoms, []
    if not keep_hydrogens:
        atoms = atoms[atoms.element != "H"]
        turned = turn_side_chains(atoms, np.flatnonzero(np.isin(atoms.element, list(METALS))))
    atoms, notes = crystal.with_mates(atoms, entry.space_group)
    return Topology(atoms, entry.links), notes, dict(turned)


def _enforce(faults: Iterable[str], request: Request) -> list[str]:
    """Raise the first fault, or with `force`, return all as doubts."""
    notes = [DOUBT + fault for fault in faults]
    if notes and not request.force:
        raise InputError(f"{notes[0].removeprefix(DOUBT)} (--force builds it as it is)")
    return notes


def _as_stated(entry: Entry, request: Request) -> Structure:
    """The file's own atoms, with the charge and the spin that it or the caller states."""
    defects.check_apart(entry.atoms, CLOSEST)
    model = replace(_structure(entry, entry.atoms, range(len(entry.atoms)), []), **entry.stated)
    if model.ions and None not in (model.charge, model.spin):
        return spins.adjusted(model, request.charge, request.spin, parallel=False)
    charge = model.charge if request.charge is None else request.charge
    spin = model.spin if request.spin is None else request.spin
    magnetic = {s for s in model.symbols if spins.most_unpaired(s, 2) > 0 and s in METALS}
    if spin is None and magnetic:
        message = f"the spin is taken as 0, although there is {min(magnetic)}; give --spin"
        warnings.warn(message, GpulocWarning, stacklevel=5)
    return replace(model, charge=charge, spin=spin, ions=())


def _as_it_is(entry: Entry, top: Topology, request: Request) -> Structure:
    """A file with all its hydrogens. Its charge is derived only if nobody states it."""
    stated = request.charge is not None or "charge" in entry.stated
    if stated and not request.oxidation and not request.metal_spin:
        return _as_stated(entry, request)
    defects.check_apart(entry.atoms, CLOSEST)
    for atom in _protonated_donors(top):
        message = f"{atom_label(top.atoms, atom)} binds a metal and has a hydrogen, which is kept"
        warnings.warn(f"{message}; --whole places them anew", GpulocWarning, stacklevel=5)
    kept = set(range(len(top.atoms)))
    entry = replace(entry, notes=(*entry.notes, *_enforce(checks.geometry(top, kept), request)))
    charges = lewis.formal_charges(top, kept)
    if request.spin is None:
        request = replace(request, spin=entry.stated.get("spin"))
    assumed = assume(top, sites.find(top), entry.title, request)
    model = _with_state(entry, top, kept, charges, [], assumed, request)
    column = int(top.atoms.charge.sum())
    if top.atoms.charge[list(charges)].any() and column != model.charge:
        message = f"the charge is derived as {model.charge}, but the file's charge column sums to "
        warnings.warn(f"{message}{column}; give --charge to choose", GpulocWarning, stacklevel=5)
    return model


def _protonated_donors(top: Topology) -> list[int]:
    """Thiols and imidazole NH on a metal, which general programs for adding hydrogens leave."""
    return [
        atom
        for atom in top.bound_to
        if (top.residue_name(atom), top.element[atom]) in (("CYS", "S"), ("HIS", "N"))
        and top.name[atom] != "N"
        and any(top.element[other] == "H" for other in top.bonds[atom])
    ]


def _cut_out(entry: Entry, request: Request, keep_hydrogens: bool) -> Structure:
    top, notes, turned = in_its_crystal(entry, keep_hydrogens)
    edited, excluded = edit_bonds(top, request), excluded_atoms(top, request)
    every = sites.find(top)
    site, chosen = sites.choose(top, every, request.site)
    included = included_atoms(top, request, site.metals)
    if request.whole:
        kept = sites.whole_chains(top, every, site) | sites.first_shell(
            top, every, site, 0, included
        )
    else:
        kept = sites.first_shell(top, every, site, request.within or 0, included, excluded)
    for atom in sorted(excluded & kept)[:1]:
        raise InputError(f"--exclude: {label(top.atoms, atom)} is part of a chain that is kept")
    for text, metals in zip((*request.bond, *request.no_bond), edited, strict=True):
        if not kept.intersection(metals):
            raise InputError(f"the bond to {text} is not in the site {sites.name(top, site)}")
    notes += [*chosen, *(turned[atom] for atom in sorted(kept & turned.keys()))]
    notes += _about(top, kept, request) + _conformer(top, kept, request)
    notes += _checked(entry, top, kept, request, keep_hydrogens)
    if not keep_hydrogens:
        protonation.redraw(top, kept)
    inside = [other for other in every if kept.issuperset(other.metals)]
    assumed = assume(top, inside, entry.title, request)
    if keep_hydrogens:
        charges, added = lewis.formal_charges(top, kept), []
        notes.append("the file's own hydrogens are kept")
    else:
        charges, more = _charges(top, kept, assumed, request)
        notes += more + _enforce(checks.radicals(top, charges), request)
        added = hydrogens.added(top, charges)
    entry = replace(entry, notes=(*entry.notes, *notes))
    added += hydrogens.caps(top, kept)
    return replace(_with_state(entry, top, kept, charges, added, assumed, request), is_site=True)


def _checked(
    entry: Entry, top: Topology, kept: set[int], request: Request, has_hydrogens: bool
) -> list[str]:
    """Refuse a model with a fault. Returns notes on what is doubtful, but may be right."""
    metals = [metal for metal in top.metals if metal in kept]
    faults: list[str] = []
    notes: list[str] = []
    if not has_hydrogens:
        defects.check_apart(top.atoms[sorted(kept)], CLOSEST_HEAVY)
        defects.check_known(top, kept)
        faults, notes = defects.missing(top, metals, kept, request.whole)
    faults = [*checks.geometry(top, kept), *faults]
    for text, possible in checks.unlisted_links(top, kept):
        (notes if possible else faults).append(DOUBT * possible + text)
    few = list(checks.donors(top, metals))
    notes += _enforce([*faults, *(text for text, hopeless in few if hopeless)], request)
    for text in (text for text, hopeless in few if not hopeless):
        warnings.warn(text, GpulocWarning, stacklevel=6)
        notes.append(DOUBT + text)
    for metal in metals:
        if any(np.linalg.norm(place - top.atoms.coord[metal]) < 3 for place in entry.unknown):
            notes.append(
                f"{DOUBT}an atom of unknown element at {label(top.atoms, metal)} is left out"
            )
    return notes


def _charges(
    top: Topology, kept: set[int], assumed: Assumption, request: Request
) -> tuple[dict[int, int], list[str]]:
    """The formal charges, and notes. Each source of protons overrules those before it."""
    charges = protonation.formal_charges(top, kept)
    notes = protons.by_bond_length(top, charges) + protons.by_residue_name(top, charges)
    notes += protons.of_lone_oxygens(top, charges, assumed.waters)
    charges |= assumed.waters
    notes += protons.on_strong_ions(top, charges)
    states = {ion.atom: ion.oxidation_state for ion in assumed.ions}
    before = ligand_charge(top, charges) + sum(states.values())
    # A doubt about an atom ends where the user has spoken of it.
    spoken = [a for text in request.protonation for a in charges if is_called(top.atoms, a, text)]
    notes = [n for n in notes if not any(f"'{atom_label(top.atoms, a)}=" in n for a in spoken)]
    notes += protons.as_given(top, charges, request.protonation, states)
    after = ligand_charge(top, charges) + sum(states.values())
    if abs(after) > ABSURD_CHARGE <= abs(after) - abs(before):
        message = (
            f"--protonation takes the total charge from {before:+} to {after:+}; is that meant?"
        )
        warnings.warn(message, GpulocWarning, stacklevel=6)
    return charges, notes


def _conformer(top: Topology, kept: set[int], request: Request) -> list[str]:
    """Which alternate locations the model has, and the doubt that the others leave."""
    own = top.atoms[sorted(kept)]
    letters = sorted(set(own.altloc_id) - {""})
    if request.altloc is not None and request.altloc not in letters:
        there = "".join(sorted({*letters, *"".join(own.rivals)}))
        raise InputError(
            f"--altloc {request.altloc}: the site has {', '.join(there) or 'no conformers'}"
        )
    notes = [
        f"of the alternate locations, {letter} is used, with an occupancy of "
        f"{np.median(own.occupancy[own.altloc_id == letter]):.2f}"
        for letter in letters
    ]
    core = [atom for atom in kept if atom in top.donors or atom in top.bound_to]
    for other in sorted({*"".join(top.atoms.rivals[core])}) if request.altloc is None else ():
        notes.append(f"{DOUBT}the site has another conformer: --altloc {other}")
    overlaps = {label(own, atom): other for atom, other in enumerate(own.overlaps) if other}
    for stays, other in overlaps.items():
        notes.append(
            f"{DOUBT}{stays} and {other} overlap and are partly occupied, so only the first is "
            f"kept; for the other: --exclude {stays}"
        )
    return notes


def _about(top: Topology, kept: set[int], request: Request) -> list[str]:
    """Notes on the symmetry mates that are in the model, and on the groups that are not."""
    atoms = top.atoms
    mates = {atoms.chain_id[atom]: atoms.mate[atom] for atom in sorted(kept) if atoms.mate[atom]}
    notes = [f"chain {new} is a symmetry mate of chain {old}" for new, old in mates.items()]
    left = Counter(
        str(atoms.res_name[members[0]])
        for members in top.members.values()
        if not (top.in_polymer(members[0]) or kept.intersection(members) or atoms.mate[members[0]])
    )
    if left and (request.whole or request.within):
        notes.append("left out: " + ", ".join(f"{count} {name}" for name, count in left.items()))
    return notes


def _with_state(
    entry: Entry,
    top: Topology,
    kept: set[int],
    charges: Mapping[int, int],
    added: list[Hydrogen],
    assumed: Assumption,
    request: Request,
) -> Structure:
    """The model, with the charge and the spin that its ligands and its metals add up to."""
    model = _structure(entry, top.atoms, sorted(kept), added)
    for message in assumed.unlisted:
        warnings.warn(message, GpulocWarning, stacklevel=6)
    doubts = [DOUBT + text for text in (*assumed.unlisted, *assumed.doubts)]
    model = replace(model, notes=(*model.notes, *assumed.reasons, *doubts))
    # The metals keep their order, since only hydrogens are added.
    places = [i for i, symbol in enumerate(model.symbols) if symbol in METALS]
    ions = [ion._replace(atom=place) for ion, place in zip(assumed.ions, places, strict=True)]
    # A spin that the user has turned down fixes the whole arrangement.
    if all(ion.unpaired >= 0 for ion in ions):
        ions = spins.coupled(ions, model.coords) or []
    charge = ligand_charge(top, charges) + sum(ion.oxidation_state for ion in ions)
    spin = sum(ion.unpaired for ion in ions)
    # A radical ligand such as NO pairs with one of the metal's electrons, if it has any.
    odd = (int(model.numbers.sum()) - charge - spin) % 2
    nitrosyls = sum(protonation.is_nitrosyl(top, atom) for atom in charges)
    spin = abs(spin - (nitrosyls if nitrosyls % 2 == odd and nitrosyls <= spin else odd))
    if not ions:
        note = f"the charge, {charge}, is derived from the bonds and the hydrogens"
        charge = charge if request.charge is None else request.charge
        spin = spin if request.spin is None else request.spin
        return replace(model, charge=charge, spin=spin, notes=(*model.notes, note))
    model = replace(model, charge=charge, spin=spin, ions=tuple(ions))
    model = spins.adjusted(model, request.charge, request.spin, parallel=False)
    # The metals take up another charge or spin, but not against what was said of them.
    for given, value in ((request.oxidation, "oxidation_state"), (request.metal_spin, "unpaired")):
        for text in given:
            for k, ion in enumerate(assumed.ions):
                now = getattr(model.ions[k], value) if model.ions else None
                if is_called(top.atoms, ion.atom, text) and now not in (given[text], -given[text]):
                    raise InputError(f"--charge or --spin contradicts the state given for {text}")
    return model


def _structure(entry: Entry, atoms: Any, kept: Sequence[int], added: list[Hydrogen]) -> Structure:
    """The kept atoms in the file's order, with each residue's new hydrogens after it."""

    def site(atom: int, name: str) -> Site:
        number = f"{atoms.res_id[atom]}{atoms.ins_code[atom]}"
        parts = (atoms.res_name[atom], number, atoms.chain_id[atom], name)
        return Site(*(plain_title(str(part)) for part in parts))

    rows = [(a, str(atoms.element[a]), site(a, atoms.atom_name[a]), atoms.coord[a]) for a in kept]
    last = {row[2][:3]: row[0] for row in rows}
    for hydrogen in sorted(added, key=lambda hydrogen: hydrogen.parent):
        named = site(hydrogen.parent, hydrogen.name)
        rows.append((last[named[:3]], "H", named, hydrogen.position))
    _, symbols, names, coords = zip(*sorted(rows, key=lambda row: row[0]), strict=True)
    return Structure(
        symbols=symbols,
        # As a PDB file holds them, so that a model that is written and read is the same one.
        coords=np.array(coords, dtype=float).round(3),
        title=entry.title,
        sites=names,
        notes=entry.notes,
    )
