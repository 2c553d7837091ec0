"""The steps from an entry to a model, in their order."""

import warnings
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from gpuloc.chemistry import METALS
from gpuloc.errors import GpulocWarning, InputError
from gpuloc.io.entry import Entry
from gpuloc.io.parsing import plain_title
from gpuloc.io.structure import CLOSEST, Structure
from gpuloc.structure import crystal, defects, hydrogens, lewis, protonation, sites, spins
from gpuloc.structure.coordination import turn_side_chains
from gpuloc.structure.hydrogens import Hydrogen
from gpuloc.structure.oxidation import assumed_ions, ligand_charge
from gpuloc.structure.residues import atom_label, label
from gpuloc.structure.topology import Topology
from gpuloc.wavefunction import Site

# No two heavy atoms of a sound model are nearer than this, in Å.
CLOSEST_HEAVY = 0.9


@dataclass(frozen=True, kw_only=True)
class Request:
    """The arguments of `prepare`."""

    site: str | None
    within: float | None
    whole: bool
    protonation: Mapping[str, int | str]
    oxidation: Mapping[str, int]
    charge: int | None
    spin: int | None


def build(entry: Entry, request: Request) -> Structure:
    atoms, notes = crystal.one_conformer(entry.atoms)
    entry = replace(entry, atoms=atoms, notes=(*entry.notes, *notes))
    cut = request.site is not None or request.within is not None or request.whole
    if "ions" in entry.stated:
        if cut or request.protonation or request.oxidation:
            raise InputError("this model is prepared already; give those options with its entry")
        return _as_stated(entry, request)
    top = Topology(atoms)
    lack = lewis.lacking_hydrogens(top)
    if lack is None and not cut and not request.protonation:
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
    if stated and not request.oxidation:
        return _as_stated(entry, request)
    defects.check_apart(entry.atoms, CLOSEST)
    for atom in _protonated_donors(top):
        message = f"{atom_label(top.atoms, atom)} binds a metal and has a hydrogen, which is kept"
        warnings.warn(f"{message}; --whole places them anew", GpulocWarning, stacklevel=5)
    kept = set(range(len(top.atoms)))
    charges = lewis.formal_charges(top, kept)
    if request.spin is None:
        request = replace(request, spin=entry.stated.get("spin"))
    model = _with_state(entry, top, kept, charges, [], request)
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
    atoms, turned = entry.atoms, []
    if not keep_hydrogens:
        atoms = atoms[atoms.element != "H"]
        turned = turn_side_chains(atoms, np.flatnonzero(np.isin(atoms.element, list(METALS))))
    atoms, notes = crystal.with_mates(atoms, entry.space_group)
    top = Topology(atoms)
    every = sites.find(top)
    site, chosen = sites.choose(top, every, request.site)
    if request.whole:
        kept = sites.whole_chains(top, every, site)
    else:
        kept = sites.first_shell(top, every, site, request.within or 0)
    metals = [metal for metal in top.metals if metal in kept]
    notes += [
        *chosen,
        *(note for atom, note in turned if atom in kept),
        *_about(top, kept, request),
    ]
    if keep_hydrogens:
        charges, added = lewis.formal_charges(top, kept), []
        notes.append("the file's own hydrogens are kept")
    else:
        defects.check_apart(atoms[sorted(kept)], CLOSEST_HEAVY)
        notes += defects.check_complete(top, metals, kept, request.whole)
        charges = protonation.formal_charges(top, kept)
        notes += protonation.override(top, charges, request.protonation)
        added = hydrogens.added(top, charges)
    _check_ligands(top, metals)
    entry = replace(entry, notes=(*entry.notes, *notes))
    model = _with_state(entry, top, kept, charges, added + hydrogens.caps(top, kept), request)
    return replace(model, is_site=True)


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


def _check_ligands(top: Topology, metals: Sequence[int]) -> None:
    for metal in metals:
        name = label if len(top.siblings(metal)) == 1 else atom_label
        count, where = len(top.donors[metal]), name(top.atoms, metal)
        if not count:
            raise InputError(f"{where} has no ligand within bonding distance")
        if count < (2 if top.element[metal] in ("Cu", "Ag", "Au", "Hg") else 4):
            message = f"{where} has only {count} donor atom{'s' * (count > 1)} in the entry"
            warnings.warn(
                f"{message}; a water or a ligand may be missing", GpulocWarning, stacklevel=6
            )


def _with_state(
    entry: Entry,
    top: Topology,
    kept: set[int],
    charges: Mapping[int, int],
    added: list[Hydrogen],
    request: Request,
) -> Structure:
    """The model, with the charge and the spin that its ligands and its metals add up to."""
    model = _structure(entry, top.atoms, sorted(kept), added)
    inside = [site for site in sites.find(top) if kept.issuperset(site.metals)]
    # The metals keep their order, since only hydrogens are added.
    places = [i for i, symbol in enumerate(model.symbols) if symbol in METALS]
    found = sorted(assumed_ions(top, inside, charges, request.oxidation))
    ions = [ion._replace(atom=place) for ion, place in zip(found, places, strict=True)]
    ions = spins.coupled(ions, model.coords) or []
    charge = ligand_charge(top, charges) + sum(ion.oxidation_state for ion in ions)
    spin = sum(ion.unpaired for ion in ions)
    # A radical ligand such as NO pairs with one of the metal's electrons, if it has any.
    spin = abs(spin - (int(model.numbers.sum()) - charge - spin) % 2)
    if not ions:
        note = f"the charge, {charge}, is derived from the bonds and the hydrogens"
        charge = charge if request.charge is None else request.charge
        spin = spin if request.spin is None else request.spin
        return replace(model, charge=charge, spin=spin, notes=(*model.notes, note))
    model = replace(model, charge=charge, spin=spin, ions=tuple(ions))
    return spins.adjusted(model, request.charge, request.spin, parallel=False)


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
