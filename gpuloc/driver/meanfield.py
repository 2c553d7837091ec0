"""A checked Wavefunction from a PySCF or GPU4PySCF mean field, or from a CASSCF object."""

import warnings
from dataclasses import replace
from typing import Any

import numpy as np

from gpuloc.device import to_host
from gpuloc.driver.selection import with_spins
from gpuloc.errors import ConvergenceWarning, InputError
from gpuloc.wavefunction import NEAR_WHOLE, Wavefunction


def as_wavefunction(source: Any) -> Wavefunction:
    """The orbitals of `source`, not copied. An SCF that hasn't converged gives a warning."""
    if hasattr(source, "blocks"):
        raise InputError("these orbitals are localized already; pass the mean field they came from")
    # The class is tested, because a Mole imports all of PySCF when it lacks an attribute.
    correlated = hasattr(type(source), "get_h2eff")
    solution = "ci" if correlated else "mo_occ"
    if not all(hasattr(source, name) for name in ("mol", "mo_coeff", solution)):
        raise InputError(
            f"expected a mean-field object or a loaded wavefunction, not {type(source).__name__}"
        )
    if hasattr(source.mol, "lattice_vectors"):
        raise InputError("periodic cells are not supported")
    if source.mo_coeff is None or getattr(source, solution) is None:
        raise InputError("the calculation has no orbitals or occupations; run its kernel() first")

    wfn = source
    if not isinstance(source, Wavefunction):
        if correlated:
            wfn = _natural_orbitals(source)
        else:
            energy = getattr(source, "mo_energy", None)
            wfn = Wavefunction(source.mol, source.mo_coeff, source.mo_occ, energy)
        if not np.all(getattr(source, "converged", True)):
            note = "the SCF is not marked as converged; its orbitals are localized as they are"
            warnings.warn(note, ConvergenceWarning, stacklevel=3)
            wfn = replace(wfn, notes=(note,))

    if getattr(wfn.mo_coeff[0], "ndim", None) not in (1, 2):
        raise InputError("mo_coeff must be an (nao, nmo) array, or a pair of them")
    if wfn.unrestricted:
        energies = (None, None) if wfn.mo_energy is None else wfn.mo_energy
        if not len(wfn.mo_coeff) == len(wfn.mo_occ) == len(energies) == 2:
            raise InputError(
                "an unrestricted state needs α and β orbitals, occupations and energies"
            )
        sets = [_checked(wfn.mol, wfn.mo_coeff[s], wfn.mo_occ[s], energies[s], 1) for s in (0, 1)]
    else:
        sets = [_checked(wfn.mol, wfn.mo_coeff, wfn.mo_occ, wfn.mo_energy, 2)]
    missing = wfn.mol.nelectron - sum(float(to_host(occ).sum()) for _, occ, _ in sets)
    return with_spins(replace(wfn, partial=wfn.partial or bool(missing > 0.5)), sets)


def _natural_orbitals(cas: Any) -> Wavefunction:
    """A CASCI's or CASSCF's orbitals, with the active ones rotated to diagonalize the density."""
    if isinstance(cas.ci, list | tuple) and not hasattr(cas, "weights"):
        raise InputError(
            f"this CASCI holds {len(cas.ci)} states, each with its own density; choose one with "
            "state_specific_(), or average them with state_average_()"
        )
    if np.ndim(cas.ncore):
        spins = list(zip(cas.mo_coeff, cas.make_rdm1s(), cas.ncore, strict=True))
    else:
        spins = [(cas.mo_coeff, cas.make_rdm1(), cas.ncore)]
    overlap = cas.mol.intor_symmetric("int1e_ovlp")
    canonical = len(spins) == 1 and cas.canonicalization and getattr(cas, "frozen", None) is None
    sets, active = [], []
    for given, density, inactive in spins:
        coeff, columns = np.array(given), np.arange(inactive, inactive + cas.ncas)
        dual = overlap @ coeff[:, columns]
        values, axes = np.linalg.eigh(dual.conj().T @ density @ dual)
        coeff[:, columns] = coeff[:, columns] @ axes[:, ::-1]
        occ, energy = np.zeros(coeff.shape[1]), np.full(coeff.shape[1], np.nan)
        occ[:inactive], occ[columns] = 2 // len(spins), values[::-1]
        if canonical and cas.mo_energy is not None:
            energy[:] = cas.mo_energy
            energy[columns] = np.nan
        sets.append((coeff, occ, energy))
        active.append(tuple(columns.tolist()))
    mol, spin = cas.mol, int(cas.nelecas[0] - cas.nelecas[1] + spins[0][2] - spins[-1][2])
    if mol.spin != spin:
        mol = mol.copy().set(spin=spin)
    density = _spin_density(cas, overlap, sets[0][0][:, active[0]]) if len(sets) == 1 else None
    wfn = Wavefunction(mol, None, None, None, active=tuple(active), spin_density=density)
    return with_spins(wfn, sets)


def _spin_density(cas: Any, overlap: np.ndarray, active: np.ndarray) -> tuple[Any, Any] | None:
    """As `Wavefunction.spin_density`. Some solvers, such as DMRG's, may give no spin density."""
    if cas.nelecas[0] == cas.nelecas[1]:
        return None
    try:
        alpha, beta = cas.make_rdm1s()
    except (AttributeError, NotImplementedError):
        return None
    dual = overlap @ active
    values, axes = np.linalg.eigh(dual.conj().T @ (alpha - beta) @ dual)
    return active @ axes, values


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
