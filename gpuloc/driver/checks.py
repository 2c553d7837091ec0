"""Refusing molecules, orbitals and operators that can't be localized, before any long work."""

import numbers
from collections.abc import Iterable
from typing import Any

import numpy as np
from pyscf import gto

from gpuloc.device import Array, as_contiguous, beside, diagonal_of, namespace
from gpuloc.errors import InputError
from gpuloc.functionals import Job
from gpuloc.linalg import maximum

# Coefficients printed to four decimals stay within this of orthonormal.
PRINT_ROUNDING = 1e-3


def private_molecule(mol: Any) -> Any:
    """A copy that integral code may set origins on, with the plain Coulomb operator."""
    # The class is tested, because a Mole imports all of PySCF when it lacks an attribute.
    if hasattr(type(mol), "lattice_vectors"):
        raise InputError("periodic cells are not supported; give a molecule (pyscf.gto.Mole)")
    if not isinstance(mol, gto.MoleBase):
        hint = "; for a mean-field object use localize_scf" if hasattr(mol, "mo_coeff") else ""
        raise InputError(f"mol must be a pyscf.gto.Mole, not {type(mol).__name__}{hint}")
    if not mol.nbas:
        raise InputError("mol has no basis functions; call mol.build() first")
    if not np.isfinite(mol._env).all():
        raise InputError("mol has coordinates or basis parameters that are not finite")
    copy = mol.copy(deep=False)
    copy._env = mol._env.copy()
    copy._env[gto.PTR_RANGE_OMEGA] = 0
    # Primitive pairs below exp(−40) are lost in float64's rounding. PySCF keeps them to exp(−60).
    copy._env[gto.PTR_EXPCUTOFF] = 40
    copy.verbose = 0
    return copy


def real_array(array: Array, name: str) -> Array:
    """`array` as finite float64, on the device where it is; it may share the input's memory."""
    xp = namespace(array)
    try:
        array = xp.asarray(array)
    except ValueError as error:
        raise InputError(f"{name} is not one array of numbers") from error
    if array.dtype.kind == "c":
        raise InputError(f"{name} is complex; only real orbitals are supported")
    if array.dtype.kind not in "fiu":
        raise InputError(f"{name} must be an array of real numbers, not of {array.dtype}")
    if not bool(xp.isfinite(array).all()):
        raise InputError(f"{name} has elements that are not finite (NaN or inf)")
    return array.astype(np.float64, copy=False)


def orbital_matrix(array: Array, nao: int, name: str) -> Array:
    """`array` as (nao, n) float64, on the device where it is."""
    with beside(array):
        matrix = real_array(array, name)
    if matrix.ndim != 2 or len(matrix) != nao or matrix.shape[1] > nao:
        hint = "; give one spin at a time, or use localize_scf" if matrix.ndim == 3 else ""
        raise InputError(
            f"{name} has shape {matrix.shape}, but must be (nao, n) with nao = {nao} and "
            f"n ≤ nao, one orbital to a column{hint}"
        )
    return matrix


def check_orthonormal(job: Job, name: str) -> None:
    """Raise `InputError` unless the job's orbitals C have CᵀSC = 1."""

    def deviation_with(s_coeff: Array) -> float:
        with np.errstate(all="ignore"):
            metric = as_contiguous(job.sorted_coeff, s_coeff.dtype).T @ s_coeff
        diagonal_of(metric)[...] -= 1
        return float(maximum(abs(metric)))

    if not job.n:
        return
    deviation = deviation_with(job.rough_s_coeff)
    if not deviation <= PRINT_ROUNDING:
        deviation = deviation_with(job.s_coeff)
    if not deviation <= PRINT_ROUNDING:
        raise InputError(
            f"{name} is not orthonormal: the largest deviation of CᵀSC from 1 is "
            f"{deviation:.1e}, above the {PRINT_ROUNDING:.0e} that rounding explains. "
            "Check that the geometry and basis are those of the orbitals"
        )


def symmetric_operators(array: Array) -> Array:
    """A user's (F, n, n) operators."""
    tensor = real_array(array, "operators")
    if tensor.ndim != 3 or tensor.shape[1] != tensor.shape[2] or not len(tensor):
        raise InputError(f"operators have shape {tensor.shape}, but must be (F, n, n) with F ≥ 1")
    if tensor.size:
        deviation = float(abs(tensor - tensor.transpose(0, 2, 1)).max())
        if deviation > 1e-6 * float(abs(tensor).max()):
            raise InputError(f"operators are not symmetric: o_ij − o_ji reaches {deviation:.1e}")
    return tensor


def is_whole(value: object) -> bool:
    return isinstance(value, numbers.Integral) and not isinstance(value, bool)


def atom_index(value: Any, count: int, name: str) -> int:
    if not is_whole(value) or not 0 <= value < count:
        raise InputError(f"{name}: {value!r} is not an atom index from 0 to {count - 1}")
    return int(value)


def fragment_atoms(mol: Any, fragments: Iterable[Iterable[int]] | None) -> list[np.ndarray]:
    """Each fragment's atoms. A ghost atom that none lists is a fragment of its own."""
    if fragments is None:
        return list(np.arange(mol.natm)[:, None])
    try:
        lists = [[atom_index(a, mol.natm, "fragments") for a in atoms] for atoms in fragments]
    except TypeError as error:
        raise InputError("fragments must be lists of atom indices, as [[0, 1], [2]]") from error
    if not all(lists):
        raise InputError(f"fragment {lists.index([])} is empty")
    times = np.bincount(np.array([a for atoms in lists for a in atoms], int), minlength=mol.natm)
    if (times > 1).any():
        raise InputError(f"fragments overlap: {_listed(times > 1)} listed more than once")
    missing = (times == 0) & (mol.atom_charges() != 0)
    if missing.any():
        raise InputError(f"fragments are incomplete: {_listed(missing)} in none of them")
    return [np.array(atoms) for atoms in lists] + list(np.flatnonzero(times == 0)[:, None])


def _listed(mask: np.ndarray) -> str:
    atoms = np.flatnonzero(mask)
    names = ", ".join(map(str, atoms[:10])) + (", …" if len(atoms) > 10 else "")
    return f"atoms {names} (from 0) are" if len(atoms) > 1 else f"atom {names} (from 0) is"
