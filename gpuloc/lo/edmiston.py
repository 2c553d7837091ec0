"""Stands in for `pyscf.lo.edmiston`."""

import warnings
from dataclasses import replace
from typing import Any

import numpy as np
from pyscf import ao2mo, lib, scf
from pyscf.lo import edmiston as _pyscf

from gpuloc.device import to_host
from gpuloc.errors import ConvergenceWarning
from gpuloc.lo.base import Localizer, beyond_gpuloc
from gpuloc.lo.forwarding import forward
from gpuloc.result import Result

__getattr__, __dir__ = forward(__name__, _pyscf.__name__)

# Up to these sizes, the four-index integrals over the orbitals take a few seconds and 0.2 GB.
_EXACT_FUNCTIONS, _EXACT_ORBITALS = 120, 40


class ER(Localizer, _pyscf.EdmistonRuedenberg):
    """Edmiston-Ruedenberg localization, by density fitting in `auxbasis`.

    If none is named, up to 40 orbitals in 120 functions are then refined with exact integrals.
    """

    method = "er"
    auxbasis: Any = None
    _functional = ("cost_function", "get_grad", "gen_g_hop", "get_jk")

    def cost_function(self, u: Any = None) -> float:
        """Σ_i (ii|ii) in hartree from four-index integrals, as in PySCF, with no fitting error."""
        if self._overrides("get_jk") or beyond_gpuloc(self.mol, self.mo_coeff):
            return _pyscf.ER.cost_function(self, u)
        coeff, total = to_host(self.rotate_orb(u)), 0.0
        batch = max(1, int(2e7 // self.mol.nao**2))
        for first in range(0, coeff.shape[1], batch):
            part = coeff[:, first : first + batch]
            densities = np.einsum("pi,qi->ipq", part, part, order="C")
            total += np.vdot(densities, scf.hf.get_jk(self.mol, densities, with_k=False)[0])
        return float(total)

    def get_jk(self, u: Any = None) -> Any:
        """PySCF's Coulomb and exchange matrices (n, n, n) of each orbital of `mo_coeff @ u`."""
        return _pyscf.ER.get_jk(self._on_host(), u)

    def _options(self) -> dict[str, Any]:
        return {"auxbasis": self.auxbasis}

    def _localize(self, coeff: Any, **options: Any) -> Result:
        nao, n = coeff.shape if getattr(coeff, "ndim", 0) == 2 else (0, 0)
        exact = self.auxbasis is None and self.exponent == 2
        if not (exact and 1 < n <= _EXACT_ORBITALS and nao <= _EXACT_FUNCTIONS):
            return super()._localize(coeff, **options)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", ConvergenceWarning)
            fitted = super()._localize(coeff, **options)
        # Any factorization (ij|kl) = Σ_F o_F,ij o_F,kl gives operators with Σ_F o_F,ii² = (ii|ii).
        values, axes = np.linalg.eigh(
            ao2mo.full(self.mol.intor("int2e", aosym="s8"), to_host(fitted.mo_coeff))
        )
        kept = values > 1e-13 * values[-1]
        operators = lib.unpack_tril((axes[:, kept] * np.sqrt(values[kept])).T)
        options |= {"start": "given", "starts": 1}
        refined = self._maximize(operators, fitted.mo_coeff, **options)
        rotation = fitted.rotation @ refined.rotation
        return replace(refined, rotation=rotation, maxima=fitted.maxima, rivals=fitted.rivals)


Edmiston = EdmistonRuedenberg = ER
