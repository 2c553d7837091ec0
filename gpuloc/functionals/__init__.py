"""The functionals: each turns a molecule and its orbitals into operators o_F.

`FUNCTIONALS` is the only list of methods. The library, the command and the tests all read it.
"""

from collections.abc import Callable
from pkgutil import resolve_name

from gpuloc.atoms.populations import CHARGES
from gpuloc.functionals.job import Functional, Job, Plan


def _plan(module: str, function: str = "plan") -> Callable[[Job], Plan | None]:
    """A function of one of this package's modules, so that an entry below needs no import."""
    return resolve_name(f"{__name__}.{module}:{function}")


FUNCTIONALS = {
    "npl": Functional(_plan("npl"), options=("fragments",)),
    "ndl": Functional(_plan("ndl"), options=("fragments",)),
    "boys": Functional(_plan("boys")),
    "pm": Functional(
        _plan("populations", "plan_pm"), options=("fragments", "charges"), degenerate=True
    ),
    "ibo": Functional(
        _plan("populations", "plan_ibo"), exponent=4, options=("fragments",), degenerate=True
    ),
    "er": Functional(_plan("fitted", "plan_er"), options=("auxbasis",)),
    "vn": Functional(_plan("fitted", "plan_vn"), options=("auxbasis",)),
}
METHODS = tuple(FUNCTIONALS)

__all__ = ["CHARGES", "FUNCTIONALS", "METHODS", "Job", "Plan"]
