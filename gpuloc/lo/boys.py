"""Stands in for `pyscf.lo.boys`."""

from typing import Any

from pyscf.lo import boys as _pyscf

from gpuloc.lo.base import Localizer
from gpuloc.lo.forwarding import forward

__getattr__, __dir__ = forward(__name__, _pyscf.__name__)


class Boys(Localizer, _pyscf.Boys):
    """Foster-Boys localization."""

    method = "boys"
    maximize = False
    _functional = ("cost_function", "get_grad", "gen_g_hop")

    def cost_function(self, u: Any = None) -> float:
        """The total spread Σ_i (<r²> − <r>²) in bohr², which falls as the orbitals localize."""
        return _pyscf.Boys.cost_function(self._on_host(), u)

    def get_grad(self, *args: Any, **options: Any) -> Any:
        """PySCF's gradient of the cost function, one element for each pair of orbitals."""
        return _pyscf.Boys.get_grad(self._on_host(), *args, **options)

    def gen_g_hop(self, u: Any = None) -> Any:
        """The gradient, a function for Hessian products, and the Hessian's diagonal."""
        return _pyscf.Boys.gen_g_hop(self._on_host(), u)


BF = FB = Boys
