"""What a chemist reads off the orbitals: labels, charges, bonds, metal sites, active spaces.

The functions import their modules when called, because PySCF and SciPy are slow to load.
"""

import os
import warnings
from typing import Any

from gpuloc.analysis.records import KINDS, ActiveSpace, Metal, Orbital
from gpuloc.analysis.report import Analysis
from gpuloc.errors import GpulocWarning, InputError
from gpuloc.state import State

__all__ = [
    "KINDS",
    "ActiveSpace",
    "Analysis",
    "Metal",
    "Orbital",
    "active_space",
    "analyze",
    "save",
]


def analyze(localized: Any) -> Analysis:
    """Name and measure the orbitals, and find the charges, the bonds and the metals' states.

    Args:
        localized: a `State`; a `Result`, which has no occupations, energies or residue names; or
            a loaded `Wavefunction`, whose occupied orbitals are described as they are.
    """
    from gpuloc.analysis.describe import describe

    return describe(localized)


def active_space(state: Any, around: Any = None, *, double_shell: bool = False) -> ActiveSpace:
    """`(ncas, nelecas, mo_coeff)` for PySCF's CASSCF: the d shells and their bonding partners.

    A partner is a doubly occupied or an empty orbital with over 4% of its weight in the d shells.
    Every open shell is active too, wherever it lies. An f-block metal gives its f shell. Print
    the result to see each active orbital's name.

    Args:
        state: what `localize_scf` or `load` returns, or a mean field; restricted, unrestricted or
            broken-symmetry. It needs all occupied orbitals, and no virtual ones.
        around: the metals, as an element, a name such as "Fe2", an index from 0, or a list of
            those. By default all that have a valence d or f shell.
        double_shell: add each shell's radial partners, such as 4d for 3d.
    """
    from gpuloc.analysis import active
    from gpuloc.driver.meanfield import as_wavefunction

    wfn = as_wavefunction(state.wavefunction if isinstance(state, State) else state)
    return active.build(wfn, around, double_shell)


def save(
    path: str | os.PathLike[str], state: State | ActiveSpace, *, analysis: Analysis | None = None
) -> None:
    """Write all orbitals, as the command's `-o` does. The file appears whole or not at all.

    Args:
        path: named *.molden or *.fchk, with or without .gz. Molden files hold the labels too.
        state: what `localize_scf` or `active_space` returns.
        analysis: the state's analysis, if that is at hand.
    """
    from gpuloc.io import check_format
    from gpuloc.io.output import check_writable
    from gpuloc.io.saving import write_localized

    if not isinstance(state, State | ActiveSpace):
        raise InputError(
            f"save takes what localize_scf or active_space returns, not {type(state).__name__}"
        )
    check_format(path, state.wavefunction.mol)
    check_writable(path)
    if isinstance(state, ActiveSpace):
        labels = {(0, index): label for index, label in enumerate(state.labels, state.ncore)}
        write_localized(path, state.wavefunction, "active", labels)
        return
    try:
        labels = {(o.spin, o.index): o.label for o in (analysis or analyze(state)).orbitals}
    except InputError as error:
        labels = {}
        warnings.warn(f"the orbitals are saved without labels: {error}", GpulocWarning, 2)
    write_localized(path, state.wavefunction, state.method, labels)
