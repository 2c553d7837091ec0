"""Atomic population operators, as low-rank factors.

<i| P_A |j> = ½ Σ_{μ of A} (left_μi right_μj + right_μi left_μj),     Σ_A P_A = 1
"""

from typing import Any, NamedTuple

import numpy as np

from gpuloc.atoms import iao
from gpuloc.atoms.basis import ao_atoms
from gpuloc.atoms.lowdin import lowdin, meta_lowdin
from gpuloc.errors import InputError

CHARGES = ("mulliken", "lowdin", "meta-lowdin", "iao", "becke", "hirshfeld")

# The fraction of an orbital's squared norm that may lie outside the IAOs. Coefficients that were
# printed to 1e-4 leave far less.
_OUTSIDE = 1e-4


class Factors(NamedTuple):
    """Every atom's population operator over n orbitals.

    Attributes:
        left: (m, n).
        right: (m, n), or None where it equals `left`.
        atoms: (m,) each row's atom, ascending. An atom may have no rows.
    """

    left: np.ndarray
    right: np.ndarray | None
    atoms: np.ndarray


def factors(
    mol: Any,
    mo_coeff: np.ndarray,
    charges: str,
    *,
    overlap: np.ndarray,
    occupied: np.ndarray | None = None,
) -> Factors:
    """The population operators of `mo_coeff` (nao, n), for one of `CHARGES`.

    A ghost atom keeps the population of its functions with Mulliken's and both Löwdin charges,
    and has none with the others. `occupied` defines the IAOs, and defaults to `mo_coeff`.
    """
    if charges not in CHARGES:
        raise InputError(f"unknown charges {charges!r}; choose from {', '.join(CHARGES)}")
    if charges == "iao":
        return _iao(mol, mo_coeff, overlap, mo_coeff if occupied is None else occupied)
    if charges in ("becke", "hirshfeld"):
        # Imported here because PySCF's DFT package is slow to load.
        from gpuloc.atoms.quadrature import fuzzy_atoms

        left, atoms = fuzzy_atoms(mol, mo_coeff, charges)
        return Factors(left, None, atoms)
    atoms = ao_atoms(mol)
    order = np.argsort(atoms, kind="stable")
    if charges == "mulliken":
        return Factors(mo_coeff[order], (overlap @ mo_coeff)[order], atoms[order])
    if charges == "lowdin":
        left = lowdin(mol, mo_coeff, overlap)
    else:
        left = meta_lowdin(mol, mo_coeff, overlap)
    return Factors(left[order], None, atoms[order])


def _iao(mol: Any, mo_coeff: np.ndarray, overlap: np.ndarray, occupied: np.ndarray) -> Factors:
    iaos = iao.build(mol, occupied, overlap)
    dual = overlap @ mo_coeff
    left = iaos.coeff.T @ dual
    outside = 1 - np.einsum("mi,mi->i", left, left) / np.einsum("pi,pi->i", mo_coeff, dual)
    if outside.max(initial=0) > _OUTSIDE:
        raise InputError(
            f"the IAOs don't span these orbitals: {outside.max():.2%} of orbital "
            f"{outside.argmax()} lies outside them. They span the occupied orbitals that they "
            "are built from and the valence virtuals; for others, use another method or charges"
        )
    return Factors(left, None, iaos.atoms)
