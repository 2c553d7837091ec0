"""A checked Wavefunction from a PySCF or GPU4PySCF mean-field object."""

import warnings
from typing import Any

import numpy as np

from gpuloc.device import to_host
from gpuloc.driver.selection import with_spins
from gpuloc.errors import ConvergenceWarning, InputError
from gpuloc.wavefunction import NEAR_WHOLE, Wavefunction


def as_wavefunction(source: Any) -> Wavefunction:
    """`source`'s orbitals, not copied. An SCF that hasn't converged warns; one not run raises."""
    if hasattr(source, "blocks"):
        raise InputError("these orbitals are localized already; pass the mean field they came from")
    if not all(hasattr(source, name) for name in ("mol", "mo_coeff", "mo_occ")):
        raise InputError(
            f"expected a mean-field object or a loaded wavefunction, not {type(source).__name__}"
        )
    if hasattr(source.mol, "lattice_vectors"):
        raise InputError("periodic cells are not supported")
    if source.mo_coeff is None or source.mo_occ is None:
        raise InputError("the mean field has no orbitals or occupations; run its kernel() first")

    wfn = source
    if not isinstance(source, Wavefunction):
        notes: tuple[str, ...] = ()
        if not getattr(source, "converged", True):
            notes = ("the SCF is not marked as converged; its orbitals are localized as they are",)
            warnings.warn(notes[0], ConvergenceWarning, stacklevel=3)
        energy = getattr(source, "mo_energy", None)
        wfn = Wavefunction(source.mol, source.mo_coeff, source.mo_occ, energy, notes=notes)

    if getattr(wfn.mo_coeff[0], "ndim", None) not in (1, 2):
        raise InputError("mo_coeff must be an (nao, nmo) array, or a pair of them")
    if not wfn.unrestricted:
        return with_spins(wfn, [_checked(wfn.mol, wfn.mo_coeff, wfn.mo_occ, wfn.mo_energy, 2)])
    energies = (None, None) if wfn.mo_energy is None else wfn.mo_energy
    if not len(wfn.mo_coeff) == len(wfn.mo_occ) == len(energies) == 2:
        raise InputError("an unrestricted state needs α and β orbitals, occupations and energies")
    sets = [_checked(wfn.mol, wfn.mo_coeff[s], wfn.mo_occ[s], energies[s], 1) for s in (0, 1)]
    return with_spins(wfn, sets)


def _checked(mol: Any, coeff: Any, occ: Any, energy: Any, full: int) -> tuple[Any, Any, Any]:
    if coeff.dtype.kind == "c":
        raise InputError("complex orbitals are not supported")
    nao, nmo = coeff.shape
    if nao != mol.nao:
        hint = "; generalized (two-component) states are not supported" * (nao == 2 * mol.nao)
        raise InputError(f"mo_coeff has {nao} rows, but the basis has {mol.nao} functions{hint}")
    if energy is None:
        energy = np.full(nmo, np.nan)
    occ, energy = (a if hasattr(a, "ndim") else np.asarray(a, dtype=float) for a in (occ, energy))
    if occ.shape != (nmo,) or energy.shape != (nmo,):
        raise InputError(
            f"{nmo} orbitals, but mo_occ has shape {occ.shape} and mo_energy {energy.shape}"
        )
    # Natural orbitals of a relaxed density stray a little outside the physical range.
    n = to_host(occ)
    if not np.all((n >= -NEAR_WHOLE) & (n <= full + NEAR_WHOLE)):
        raise InputError(f"occupations must lie from 0 to {full}, not {n.min():g} to {n.max():g}")
    return coeff, occ, energy
