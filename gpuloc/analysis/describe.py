"""From a State or a Result to its Analysis."""

from typing import Any

from gpuloc.analysis import oxidation, sources
from gpuloc.analysis.amplitudes import Projector
from gpuloc.analysis.classify import Classifier
from gpuloc.analysis.report import Analysis
from gpuloc.analysis.skeleton import Skeleton
from gpuloc.atoms.minimal import reference
from gpuloc.errors import InputError
from gpuloc.result import Result


def describe(localized: Any) -> Analysis:
    is_state = hasattr(localized, "wavefunction") and hasattr(localized, "blocks")
    if not is_state and not isinstance(localized, Result):
        raise InputError(
            f"analyze takes what localize or localize_scf returns, not {type(localized).__name__}"
        )
    mol = localized.mol
    if mol is None:
        raise InputError("these orbitals have no molecule, so they can't be described")
    skeleton = Skeleton(mol, localized.wavefunction.sites if is_state else None)
    minimal = reference(mol)
    project = Projector(mol, minimal)
    contact = minimal.overlap * (minimal.atoms != minimal.atoms[:, None])
    if is_state:
        source = sources.from_state(localized, minimal, project)
    else:
        source = sources.from_result(localized, minimal, project, contact)
    if not project.polarized:
        source.notes.append("at this size the shares come from unpolarized atomic orbitals")
    classifier = Classifier(mol, minimal, skeleton, contact)
    return Analysis(
        orbitals=tuple(o for orbitals in source.sets for o in classifier.describe(orbitals)),
        metals=oxidation.metals(mol, source.densities, minimal, skeleton),
        names=skeleton.names,
        method=localized.method,
        unrestricted=is_state and localized.wavefunction.unrestricted,
        notes=tuple(dict.fromkeys(source.notes)),
    )
