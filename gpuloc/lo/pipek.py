"""Stands in for `pyscf.lo.pipek`."""

import logging
from typing import Any

import numpy as np
from pyscf.lo import pipek as _pyscf

from gpuloc.atoms.populations import factors
from gpuloc.device import to_host
from gpuloc.driver.subspaces import check_valence
from gpuloc.errors import InputError
from gpuloc.lo.base import Localizer, beyond_gpuloc
from gpuloc.lo.forwarding import forward

__getattr__, __dir__ = forward(__name__, _pyscf.__name__)

_log = logging.getLogger(__name__)
# PySCF holds Becke's operators as an (atoms, nao, nao) array. Beyond this size we use our own.
_BECKE_ELEMENTS = 10**8


class PM(Localizer, _pyscf.PipekMezey):
    """Pipek-Mezey localization; `pop_method` is "meta_lowdin" by default, as in PySCF.

    An `atomic_pops(mol, mo_coeff)` set on the object or in a subclass gives the populations.
    """

    method = "pm"
    pop_method: str | None = "meta_lowdin"
    minao: Any = "minao"
    kpt: Any = None
    _proj_data: Any = None
    _functional = ("cost_function", "get_grad", "gen_g_hop")

    def __init__(
        self, mol: Any, mo_coeff: Any = None, pop_method: str | None = None, kpt: Any = None
    ) -> None:
        super().__init__(mol, mo_coeff)
        self.kpt = kpt
        if pop_method is not None:
            self.pop_method = pop_method

    def atomic_pops(
        self,
        mol: Any,
        mo_coeff: Any,
        method: str | None = None,
        kpt: Any = None,
        proj_data: Any = None,
        mode: str | None = None,
        verbose: Any = None,
    ) -> np.ndarray:
        """(atoms, n, n) population operators <i|P_A|j>; with `mode="pop"` their diagonals."""
        coeff, name = to_host(mo_coeff), _spelled(method or self.pop_method)
        proj_data = self._proj_data if proj_data is None else proj_data
        small_becke = name == "becke" and mol.natm * len(coeff) ** 2 < _BECKE_ELEMENTS
        if proj_data is None and not small_becke and self._is_ours(mol, coeff, name):
            found = factors(mol, coeff, name, overlap=mol.intor_symmetric("int1e_ovlp"))
            right = found.left if found.right is None else found.right
            return operators_by_atom(found.left, right, found.atoms, mol.natm, mode)
        known = {} if (kpt := self.kpt if kpt is None else kpt) is None else {"kpt": kpt}
        if hasattr(_pyscf, "get_proj_data"):  # Older versions of PySCF have no such step.
            known["proj_data"] = proj_data or self.get_proj_data(mol, coeff, name, kpt)
            return _pyscf.atomic_pops(mol, coeff, name, mode=mode, **known)
        operators = _pyscf.atomic_pops(mol, coeff, name, **known)
        return np.einsum("aii->ai", operators).real if mode == "pop" else operators

    def cost_function(self, u: Any = None, mode: str | None = "pop") -> float:
        """Σ_i Σ_A q_iA^p of `mo_coeff @ u`; PySCF's `mode` only chooses an algorithm."""
        coeff = to_host(self.rotate_orb(u))
        if self._overrides("atomic_pops"):
            charges = np.einsum("aii->ai", self.atomic_pops(self.mol, coeff)).real
        else:
            charges = self.atomic_pops(self.mol, coeff, mode="pop")
        # Mulliken charges can be negative, and have no fractional powers.
        whole = self.exponent == round(self.exponent)
        return float(((charges if whole else abs(charges)) ** self.exponent).sum())

    def gen_g_hop(self, u: Any = None) -> Any:
        """The gradient, a function for Hessian products, and the Hessian's diagonal."""
        # With no `pop_method`, PySCF takes the populations from `atomic_pops`.
        view = self._on_host().set(pop_method=None)
        view.atomic_pops = lambda mol, coeff, *unused, **more: self.atomic_pops(mol, coeff)
        return _pyscf.PipekMezey.gen_g_hop(view, u)

    def stability_jacobi(self, verbose: Any = None, return_status: bool = False) -> Any:
        """The same as `stability`."""
        if self._passes_on(self._orbitals()):
            return super().stability_jacobi(verbose=verbose, return_status=return_status)
        return self.stability(verbose, return_status)

    def _is_ours(self, mol: Any, coeff: Any, name: str) -> bool:
        """Whether gpuloc's charges of this name are the same as PySCF's."""
        # PySCF's Löwdin charges first project the basis on ANOs, and gpuloc's are the plain ones.
        if name in ("lowdin", "iao-biorth") or beyond_gpuloc(mol, coeff):
            return False
        if self._overrides("get_proj_data") or (name == "iao" and self.minao != "minao"):
            return False
        try:
            if name == "iao" and getattr(coeff, "shape", ())[:-1] == (mol.nao,):
                check_valence(mol, to_host(coeff))
        except InputError as error:
            _log.info("the IAO charges are PySCF's, built from these orbitals, though %s", error)
            return False
        return True

    def _options(self) -> dict[str, Any]:
        return {"charges": _spelled(self.pop_method)}

    def _own_operators(self, coeff: Any) -> np.ndarray | None:
        overridden = self._overrides("atomic_pops")
        if not overridden and self._is_ours(self.mol, coeff, _spelled(self.pop_method)):
            return None
        coeff = to_host(coeff)
        if not overridden:  # A model Hamiltonian has populations of its own, and no overlap.
            check_orthonormal(coeff, self.mol.intor_symmetric("int1e_ovlp"))
        return np.asarray(self.atomic_pops(self.mol, coeff))


Pipek = PipekMezey = PM


def _spelled(pop_method: str | None) -> str:
    name = str(pop_method).lower().replace("_", "-")
    return "iao" if name == "ibo" else name


def check_orthonormal(coeff: np.ndarray, overlap: np.ndarray) -> None:
    """Raise `InputError` unless these are (nao, n) orbitals with CᵀSC = 1, within 1e-3."""
    if coeff.ndim != 2 or len(coeff) != len(overlap):
        raise InputError(f"mo_coeff has shape {coeff.shape}, but must be ({len(overlap)}, n)")
    error = abs(coeff.T @ overlap @ coeff - np.eye(coeff.shape[1])).max(initial=0)
    if not error <= 1e-3:
        raise InputError(f"mo_coeff is not orthonormal: CᵀSC is off by {error:.1e}")


def operators_by_atom(
    left: np.ndarray, right: np.ndarray, atoms: np.ndarray, count: int, mode: str | None
) -> np.ndarray:
    """`atomic_pops` from factors (m, n), whose rows belong to `atoms` (m,) out of `count`."""
    rows = [atoms == atom for atom in range(count)]
    if mode == "pop":
        return np.array([(left[own] * right[own]).sum(axis=0) for own in rows])
    products = np.array([left[own].T @ right[own] for own in rows])
    return (products + products.transpose(0, 2, 1)) / 2
