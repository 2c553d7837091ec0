"""Stands in for `pyscf.lo.ibo`."""

import logging
from typing import Any

import numpy as np
from pyscf.lo import iao, orth
from pyscf.lo import ibo as _pyscf

from gpuloc.device import to_host
from gpuloc.driver.subspaces import check_valence
from gpuloc.errors import InputError
from gpuloc.lo import pipek
from gpuloc.lo.base import beyond_gpuloc
from gpuloc.lo.forwarding import forward

__getattr__, __dir__ = forward(__name__, _pyscf.__name__)

_log = logging.getLogger(__name__)
# How far from 1 an orbital's weight in a caller's own IAOs may be.
_SPAN_ERROR = 1e-6


class IBO(pipek.PM):
    """Intrinsic bond orbitals.

    Attributes:
        iaos: (nao, m) IAOs as `pyscf.lo.iao.iao` gives them, in place of gpuloc's own, which are
            built from the orbitals themselves. Virtual orbitals need those of the occupied ones.
        minao: the minimal basis that they are made from.
    """

    method = "ibo"
    pop_method = "iao"
    exponent = 4
    iaos: Any = None

    def atomic_pops(
        self, mol: Any, mo_coeff: Any, *args: Any, mode: str | None = None, **options: Any
    ) -> np.ndarray:
        """(atoms, n, n) population operators in the orthogonalized IAOs."""
        if (self.iaos is None and self.minao == "minao") or beyond_gpuloc(mol, mo_coeff):
            return super().atomic_pops(mol, mo_coeff, *args, mode=mode, **options)  # type: ignore[misc]
        coeff, overlap = to_host(mo_coeff), mol.intor_symmetric("int1e_ovlp")
        iaos = iao.iao(mol, coeff, self.minao) if self.iaos is None else to_host(self.iaos)
        minimal = iao.reference_mol(mol, self.minao)
        if iaos.shape != (mol.nao, minimal.nao):
            raise InputError(f"iaos must have shape {(mol.nao, minimal.nao)}, not {iaos.shape}")
        amplitudes = orth.vec_lowdin(iaos, overlap).T @ overlap @ coeff
        error = np.abs(amplitudes.T @ amplitudes - np.eye(coeff.shape[1])).max(initial=0)
        if not error < _SPAN_ERROR:
            raise InputError(
                f"the orbitals are not orthonormal within the span of the IAOs (off by {error:.1e})"
            )
        atoms = np.array([label[0] for label in minimal.ao_labels(fmt=False)])
        return pipek.operators_by_atom(amplitudes, amplitudes, atoms, minimal.natm, mode)

    def _options(self) -> dict[str, Any]:
        return {}

    def _own_operators(self, coeff: Any) -> np.ndarray | None:
        if self._overrides("atomic_pops"):
            return super()._own_operators(coeff)
        host = to_host(coeff)
        if self.iaos is None and host.shape[:-1] == (self.mol.nao,):
            check_valence(self.mol, host)
        if self.iaos is None and self.minao == "minao":
            return None
        pipek.check_orthonormal(host, self.mol.intor_symmetric("int1e_ovlp"))
        return self.atomic_pops(self.mol, host)


def ibo(
    mol: Any,
    orbocc: Any,
    locmethod: str = "IBO",
    iaos: Any = None,
    s: Any = None,
    exponent: float = 4,
    grad_tol: float = 1e-8,
    max_iter: int = 500,
    minao: Any = "minao",
    verbose: Any = None,
) -> Any:
    """(nao, n) intrinsic bond orbitals; with `locmethod="PM"` an `IBO` object, as in PySCF.

    The overlap `s` of a molecule is always its own. Complex or periodic orbitals go to PySCF.
    """
    kind = locmethod.strip().upper()
    if kind not in ("IBO", "PM"):
        raise InputError(f"unknown locmethod {locmethod!r}; use 'IBO' or 'PM'")
    if reason := beyond_gpuloc(mol, orbocc):
        _log.info("ibo is passed on to PySCF, as %s", reason)
        return _pyscf.ibo(mol, orbocc, kind, iaos, s, exponent, grad_tol, max_iter, minao, verbose)
    localizer = IBO(mol, orbocc).set(
        iaos=iaos, minao=minao, exponent=exponent, conv_tol_grad=grad_tol, max_cycle=max_iter
    )
    localizer.verbose = 0 if kind == "IBO" else localizer.verbose
    return localizer if kind == "PM" else localizer.kernel()


def ibo_loc(mol: Any, orbocc: Any, iaos: Any, s: Any, *args: Any, **options: Any) -> Any:
    """`ibo` with `locmethod="IBO"`."""
    return ibo(mol, orbocc, "IBO", iaos, s, *args, **options)


def PipekMezey(
    mol: Any,
    orbocc: Any,
    iaos: Any = None,
    s: Any = None,
    exponent: float = 4,
    minao: Any = "minao",
) -> Any:
    """`ibo` with `locmethod="PM"`."""
    return ibo(mol, orbocc, "PM", iaos, s, exponent, minao=minao)


PM = Pipek = PipekMezey
