"""The functionals: each turns a molecule and its orbitals into operators o_F."""

from gpuloc.atoms.populations import CHARGES
from gpuloc.functionals import boys, fitted, ndl, npl, populations
from gpuloc.functionals.job import Functional, Job, Plan

FUNCTIONALS = {
    "npl": Functional(npl.plan, options=("fragments",)),
    "ndl": Functional(ndl.plan, options=("fragments",)),
    "boys": Functional(boys.plan),
    "pm": Functional(populations.plan_pm, options=("fragments", "charges"), degenerate=True),
    "ibo": Functional(populations.plan_ibo, exponent=4, options=("fragments",), degenerate=True),
    "er": Functional(fitted.plan_er, options=("auxbasis",)),
    "vn": Functional(fitted.plan_vn, options=("auxbasis",)),
}
METHODS = tuple(FUNCTIONALS)

__all__ = ["CHARGES", "FUNCTIONALS", "METHODS", "Job", "Plan"]
