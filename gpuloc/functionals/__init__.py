"""The functionals: each turns a molecule and its orbitals into operators o_F.

`FUNCTIONALS` is the only list of methods. The library, the command and the tests all read it.
"""

from collections.abc import Callable
from pkgutil import resolve_name

from gpuloc.atoms.populations import CHARGES
from gpuloc.functionals.job import Form, Functional, Job


def _form(module: str, function: str = "form") -> Callable[[Job], Form | None]:
    """A function of one of this package's modules, so that an entry below needs no import."""
    return resolve_name(f"{__name__}.{module}:{function}")


FUNCTIONALS = {
    "npl": Functional(_form("npl"), options=("fragments",)),
    "ndl": Functional(_form("ndl"), options=("fragments",)),
    "boys": Functional(_form("boys")),
    "pm": Functional(
        _form("populations", "form_pm"), options=("fragments", "charges"), degenerate=True
    ),
    "ibo": Functional(
        _form("populations", "form_ibo"), exponent=4, options=("fragments",), degenerate=True
    ),
    "er": Functional(_form("fitted", "form_er"), options=("auxbasis",)),
    "vn": Functional(_form("fitted", "form_vn"), options=("auxbasis",)),
    "variance": Functional(_form("central_moments", "form_variance"), of_moments=True),
    "fourth-moment": Functional(_form("central_moments", "form_fourth"), of_moments=True),
}
METHODS = tuple(FUNCTIONALS)

__all__ = ["CHARGES", "FUNCTIONALS", "METHODS", "Form", "Job"]
