"""The function of `pyscf.lo.ibo`."""

from typing import Any

from gpuloc.errors import InputError
from gpuloc.lo.localizers import IBO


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

    The overlap `s` is always that of `mol`, and `verbose` has no effect.
    """
    kind = locmethod.strip().upper()
    if kind not in ("IBO", "PM"):
        raise InputError(f"unknown locmethod {locmethod!r}; use 'IBO' or 'PM'")
    localizer = IBO(mol, orbocc).set(
        iaos=iaos, minao=minao, exponent=exponent, conv_tol_grad=grad_tol, max_cycle=max_iter
    )
    return localizer if kind == "PM" else localizer.kernel()
