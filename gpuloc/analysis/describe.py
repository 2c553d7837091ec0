"""From a State, a Result or a Wavefunction to its Analysis."""

import warnings
from collections.abc import Iterable
from dataclasses import replace
from typing import Any

import numpy as np

from gpuloc.analysis import (
    levels,
    ligands,
    magnetic,
    metal_orbitals,
    oxidation,
    populations,
    sources,
)
from gpuloc.analysis.amplitudes import Projector
from gpuloc.analysis.classify import Classifier
from gpuloc.analysis.environment import hydrogen_bonds
from gpuloc.analysis.integrals import Integrals
from gpuloc.analysis.misleading import misleading_orbitals
from gpuloc.analysis.report import Analysis
from gpuloc.analysis.skeleton import Skeleton
from gpuloc.atoms.minimal import Reference, reference
from gpuloc.device import Device, select, to_host
from gpuloc.errors import DeviceError, GpulocWarning, InputError
from gpuloc.io.occupations import is_whole
from gpuloc.io.saving import saved_method
from gpuloc.result import Result
from gpuloc.wavefunction import Wavefunction


def describe(localized: Any, extra: Iterable[int] = ()) -> Analysis:
    """See `gpuloc.analyze`. Of a Wavefunction, the columns `extra` are described even if empty."""
    is_state = hasattr(localized, "wavefunction") and hasattr(localized, "blocks")
    if not is_state and not isinstance(localized, Result | Wavefunction):
        raise InputError(
            "analyze takes what localize, localize_scf or load returns, "
            f"not {type(localized).__name__}"
        )
    mol = localized.mol
    if mol is None:
        raise InputError("these orbitals have no molecule, so they can't be described")
    results = [block.result for block in localized.blocks] if is_state else [localized]
    with _device_of(results) as device:
        return _describe(localized, is_state, extra, Integrals(mol, device))


def _device_of(results: list[Any]) -> Device:
    """Where the orbitals were localized; the CPU if that GPU is not to be had any more."""
    names = [result.device for result in results if isinstance(result, Result)]
    try:
        return select(max(names, default="cpu"))
    except DeviceError:
        return Device()


def _describe(
    localized: Any, is_state: bool, extra: Iterable[int], integrals: Integrals
) -> Analysis:
    mol = localized.mol
    wfn = localized.wavefunction if is_state else localized
    skeleton = Skeleton(mol, getattr(wfn, "sites", None))
    minimal = reference(mol)
    project = Projector(integrals, minimal)
    contact = minimal.overlap * (minimal.atoms != minimal.atoms[:, None])
    if is_state:
        source, method = sources.from_state(localized, minimal, project), localized.method
    elif isinstance(wfn, Wavefunction):
        source = sources.from_wavefunction(wfn, extra, minimal, project)
        method = saved_method(wfn) or "given"
    else:
        source, method = sources.from_result(localized, minimal, project, contact), wfn.method
    source, minimal = levels.with_open_cores(source, minimal, skeleton)
    if not project.polarized:
        source.notes.append("at this size the shares come from unpolarized atomic orbitals")
    unrestricted = getattr(wfn, "unrestricted", False)

    # A closed shell has one density for both spins, which is counted once.
    needed = [d for d in dict.fromkeys(source.densities) if d and skeleton.is_metal.any()]
    counted = {density: levels.assign(density, minimal, skeleton) for density in needed}
    spins = [None if density is None else counted.get(density) for density in source.densities]
    densities = [d for d in source.densities if d] if all(source.densities) else None

    classifier = Classifier(integrals, minimal, skeleton, contact)
    described = [o for orbitals in source.sets for o in classifier.describe(orbitals)]
    vectors = [vector for orbitals in source.sets for vector in orbitals.amplitudes.T]
    orbitals, frames = metal_orbitals.named(
        described, vectors, spins, unrestricted, minimal, skeleton
    )
    atoms = populations.atoms(mol, densities, minimal, skeleton)
    metals = oxidation.metals(mol, source.densities, spins, frames, minimal, skeleton)
    both = [(d, counted[d]) for d in densities] if densities and counted else None
    bound = ligands.ligands(mol, atoms, metals, both, minimal, skeleton)
    determinants = source.determinants
    paired = (
        magnetic.pairing(integrals, *determinants, minimal) if determinants else magnetic.Pairing()
    )
    ideal = None
    if determinants or (
        densities and isinstance(wfn, Wavefunction) and _is_restricted_determinant(wfn)
    ):
        ideal = abs(mol.spin) / 2 * (abs(mol.spin) / 2 + 1)
    analysis = Analysis(
        orbitals=orbitals,
        metals=ligands.flagged(metals, bound),
        names=skeleton.names,
        method=method,
        unrestricted=unrestricted,
        notes=tuple(dict.fromkeys(source.notes)),
        atoms=atoms,
        bonds=populations.bonds(densities, minimal, skeleton, integrals.device)
        if densities
        else (),
        ligands=bound,
        residues=populations.residues(atoms, skeleton),
        magnetic_pairs=paired.pairs,
        s_squared=None if ideal is None else ideal + paired.contamination,
        ideal_s_squared=ideal,
        _magnetic_orbitals=paired.orbitals,
    )
    if is_state and densities and metals and analysis.residues:
        nuclei = _screened_nuclei(analysis, mol, minimal)
        if nuclei is not None:
            bonds = hydrogen_bonds(analysis, vectors, densities, minimal, skeleton)
            coeffs = [to_host(coeff) for coeff, _, _ in wfn.spins()]
            analysis = replace(analysis, _surroundings=(mol, coeffs, nuclei, bonds))
    for sentence in misleading_orbitals(analysis):
        warnings.warn(sentence, GpulocWarning, stacklevel=4)
        analysis = replace(analysis, notes=(*analysis.notes, sentence))
    return analysis if source.spins_known else _without_spins(analysis)


def _is_restricted_determinant(wfn: Wavefunction) -> bool:
    occ = np.asarray(to_host(wfn.spins()[0][1]))
    singles = np.count_nonzero(np.rint(occ) == 1)
    return not wfn.unrestricted and is_whole(occ) and singles == abs(wfn.mol.spin)


def _screened_nuclei(analysis: Analysis, mol: Any, minimal: Reference) -> np.ndarray | None:
    """The nuclear charges, less the cores if no orbital holds those. None if more is missing."""
    missing = mol.nelectron - sum(orbital.occupation or 0 for orbital in analysis.orbitals)
    cores = 2 * np.bincount(minimal.atoms[minimal.core], minlength=mol.natm)
    for own in (0 * cores, cores):
        if abs(missing - own.sum()) < 0.1:
            return mol.atom_charges() - own
    return None


def _without_spins(analysis: Analysis) -> Analysis:
    """The analysis without the numbers that need the spin density."""
    return replace(
        analysis,
        atoms=tuple(replace(atom, spin=None) for atom in analysis.atoms),
        residues=tuple(replace(residue, spin=None) for residue in analysis.residues),
        ligands=tuple(replace(ligand, spin=None) for ligand in analysis.ligands),
        metals=tuple(replace(metal, d_occupations=None) for metal in analysis.metals),
    )
