"""Stands in for `pyscf.lo.vvo`."""

from typing import Any

from pyscf.lo import iao
from pyscf.lo import vvo as _pyscf

from gpuloc.lo import ibo
from gpuloc.lo.forwarding import forward

__getattr__, __dir__ = forward(__name__, _pyscf.__name__)


def livvo(
    mol: Any,
    orbocc: Any,
    orbvirt: Any,
    locmethod: str = "IBO",
    iaos: Any = None,
    s: Any = None,
    exponent: float = 4,
    grad_tol: float = 1e-8,
    max_iter: int = 500,
    verbose: Any = None,
) -> Any:
    """PySCF's valence virtual orbitals, localized by `ibo` in the IAOs of `orbocc`."""
    iaos = iao.iao(mol, orbocc) if iaos is None else iaos
    virtuals = _pyscf.vvo(mol, orbocc, orbvirt, iaos=iaos, s=s)
    return ibo.ibo(mol, virtuals, locmethod, iaos, s, exponent, grad_tol, max_iter, verbose=verbose)
