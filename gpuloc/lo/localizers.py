"""Localizers with the interface of `pyscf.lo`, as thin wrappers of `localize`."""

import warnings
from collections.abc import Callable
from dataclasses import replace
from typing import Any, ClassVar, Self

import numpy as np

from gpuloc.device import like, take, to_host
from gpuloc.driver.localize import localize
from gpuloc.driver.own_operators import localize_operators
from gpuloc.errors import ConvergenceWarning, InputError
from gpuloc.result import Result

_TOL = 1e-6
# How far from 1 an orbital's weight in a caller's own IAOs may be.
_SPAN_ERROR = 1e-6


class Localizer:
    """What all the classes share.

    Attributes:
        mol, mo_coeff: as in PySCF; `kernel` replaces `mo_coeff` with the localized orbitals.
        conv_tol, conv_tol_grad: as in PySCF, but they only tighten the gradient limit of 1e-6.
        max_cycle: the most steps of one start.
        init_guess: "atomic" or "cholesky" for gpuloc's default start, "random", or None to go on
            from `mo_coeff`.
        exponent: p in h = x^p.
        device, starts, seed, max_memory: as for `gpuloc.localize`.
        verbose: accepted, and without effect; gpuloc reports through `logging`.
        result: the last `kernel`'s `Result`, and `converged` and `stable` from it.
    """

    method: ClassVar[str]
    conv_tol: float = 1e-6
    conv_tol_grad: float | None = None
    max_cycle: int = 500
    init_guess: Any = "atomic"
    exponent: float = 2
    device: str = "auto"
    starts: int = 1
    seed: int = 0
    max_memory: float | str | None = None

    def __init__(self, mol: Any, mo_coeff: Any = None) -> None:
        self.mol, self.mo_coeff = mol, mo_coeff
        self.verbose = getattr(mol, "verbose", 0)
        self.result: Result | None = None

    @property
    def converged(self) -> bool:
        return self.result is not None and self.result.converged

    @property
    def stable(self) -> bool:
        return self.result is not None and self.result.stable

    def set(self, **attributes: Any) -> Self:
        for name, value in attributes.items():
            setattr(self, name, value)
        return self

    def run(self, *args: Any, **attributes: Any) -> Self:
        """Set the attributes, call `kernel`, and return this object."""
        self.set(**attributes).kernel(*args)
        return self

    def kernel(
        self,
        mo_coeff: Any = None,
        callback: Callable[[dict[str, Any]], None] | None = None,
        verbose: Any = None,
    ) -> Any:
        """The localized orbitals, each in the column of the input orbital that it is most like.

        Orbitals given here are the start. `callback` gets a dictionary with "stage" and "detail".
        """
        from scipy.optimize import linear_sum_assignment

        def progress(stage: str, detail: str) -> None:
            if callback is not None:
                callback({"localizer": self, "stage": stage, "detail": detail})

        start = self._start() if mo_coeff is None else "given"
        given = self._orbitals() if mo_coeff is None else mo_coeff
        result = self._localize(given, start=start, starts=self.starts, progress=progress)
        order = linear_sum_assignment(to_host(result.rotation) ** 2, maximize=True)[1]
        self.result = replace(
            result, mo_coeff=take(result.mo_coeff, order), rotation=take(result.rotation, order)
        )
        self.mo_coeff = self.result.mo_coeff
        return self.mo_coeff

    def rotate_orb(self, u: Any = None) -> Any:
        coeff = self._orbitals()
        return coeff if u is None else coeff @ like(u, coeff)

    def cost_function(self, u: Any = None) -> float:
        """The functional of `mo_coeff @ u`."""
        return self._evaluate(self.rotate_orb(u)).value

    def stability(self, verbose: Any = None, return_status: bool = False) -> Any:
        """`mo_coeff` if it is at a maximum; otherwise better orbitals, to give to `kernel`."""
        coeff = self._orbitals()
        here = self._evaluate(coeff)
        stable = here.stable
        if not stable:
            # Another program's maximum has a larger gradient than ours, and nothing left to gain.
            better = self._localize(coeff, start="given")
            stable = better.stable and better.value - here.value <= self.conv_tol
            coeff = coeff if stable else better.mo_coeff
        return (coeff, stable) if return_status else coeff

    def _orbitals(self) -> Any:
        if self.mo_coeff is None:
            raise InputError("there are no orbitals; give mo_coeff to the class or to kernel()")
        return self.mo_coeff

    def _start(self) -> str:
        if not isinstance(self.init_guess, str):
            return "given"
        for prefix, start in (("atom", "auto"), ("cho", "auto"), ("rand", "random")):
            if self.init_guess.lower().startswith(prefix):
                return start
        raise InputError(
            f"unknown init_guess {self.init_guess!r}; use 'atomic', 'cholesky', 'random' or None"
        )

    def _evaluate(self, coeff: Any) -> Result:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", ConvergenceWarning)
            return self._localize(coeff, start="given", max_steps=0)

    def _localize(self, coeff: Any, **options: Any) -> Result:
        # PySCF's rule for a gradient limit that isn't set.
        gradient = self.conv_tol_grad or (0.1 * self.conv_tol) ** 0.5
        common = ("device", "seed", "exponent", "max_memory")
        options = {
            **{name: getattr(self, name) for name in common},
            **{"tol": min(_TOL, gradient), "max_steps": self.max_cycle},
            **options,
        }
        operators = self._own_operators(coeff)
        if operators is None:
            return localize(self.mol, coeff, method=self.method, **self._options(), **options)
        result = localize_operators(like(operators, coeff), **options)
        return replace(result, mo_coeff=coeff @ result.rotation, method=self.method, mol=self.mol)

    def _options(self) -> dict[str, Any]:
        return {}

    def _own_operators(self, coeff: Any) -> np.ndarray | None:
        """(F, n, n) operators, where the caller's settings define other ones than gpuloc's."""
        return None


class NPL(Localizer):
    """Nuclear-potential localization."""

    method = "npl"


class NDL(Localizer):
    """Nuclear-distance localization."""

    method = "ndl"


class Boys(Localizer):
    """Foster-Boys localization."""

    method = "boys"

    def cost_function(self, u: Any = None) -> float:
        """The total spread Σ_i (<r²> − <r>²) in bohr², which falls as the orbitals localize."""
        return self._evaluate(self.rotate_orb(u)).spread or 0.0


class PM(Localizer):
    """Pipek-Mezey localization; `pop_method` is "meta_lowdin" by default, as in PySCF.

    An `atomic_pops(mol, mo_coeff)` set on the object or in a subclass gives the populations.
    """

    method = "pm"
    pop_method: str | None = "meta_lowdin"
    minao: Any = "minao"

    def __init__(self, mol: Any, mo_coeff: Any = None, pop_method: str | None = None) -> None:
        super().__init__(mol, mo_coeff)
        if pop_method is not None:
            self.pop_method = pop_method

    def cost_function(self, u: Any = None, mode: str = "pop") -> float:
        """Σ_i Σ_A q_iA^p of `mo_coeff @ u`; PySCF's `mode` only chooses an algorithm."""
        return super().cost_function(u)

    def stability_jacobi(self, verbose: Any = None, return_status: bool = False) -> Any:
        """The same as `stability`."""
        return self.stability(verbose, return_status)

    def _charges(self) -> str:
        name = str(self.pop_method).lower().replace("_", "-")
        return "iao" if name == "ibo" else name

    def _options(self) -> dict[str, Any]:
        return {"charges": self._charges()}

    def _own_operators(self, coeff: Any) -> np.ndarray | None:
        if hasattr(self, "atomic_pops"):
            return np.asarray(self.atomic_pops(self.mol, to_host(coeff)))
        name = self._charges()
        # PySCF's Löwdin charges first project the basis on ANOs, and gpuloc's are the plain ones.
        if name in ("lowdin", "iao-biorth") or (name == "iao" and self.minao != "minao"):
            from pyscf.lo import pipek

            data = pipek.PM(self.mol, to_host(coeff), name).set(minao=self.minao)
            projectors = getattr(data, "get_proj_data", None)  # absent in older versions
            known = {"proj_data": projectors()} if projectors else {}
            return data.atomic_pops(self.mol, to_host(coeff), name, **known)
        return None


class IBO(Localizer):
    """Intrinsic bond orbitals.

    Attributes:
        iaos: (nao, m) IAOs as `pyscf.lo.iao.iao` gives them, in place of gpuloc's own.
        minao: the minimal basis that they are made from.
    """

    method = "ibo"
    exponent = 4
    iaos: Any = None
    minao: Any = "minao"

    def _own_operators(self, coeff: Any) -> np.ndarray | None:
        if self.iaos is None and self.minao == "minao":
            return None
        from pyscf.lo import iao, orth

        coeff, overlap = to_host(coeff), self.mol.intor_symmetric("int1e_ovlp")
        iaos = iao.iao(self.mol, coeff, self.minao) if self.iaos is None else to_host(self.iaos)
        minimal = iao.reference_mol(self.mol, self.minao)
        if iaos.shape != (self.mol.nao, minimal.nao) or len(coeff) != self.mol.nao:
            raise InputError(
                f"iaos must have shape {(self.mol.nao, minimal.nao)} and the orbitals as many "
                f"rows, not {iaos.shape} and {len(coeff)}"
            )
        amplitudes = orth.vec_lowdin(iaos, overlap).T @ overlap @ coeff
        error = np.abs(amplitudes.T @ amplitudes - np.eye(coeff.shape[1])).max(initial=0)
        if not error < _SPAN_ERROR:
            raise InputError(
                f"the orbitals are not orthonormal within the span of the IAOs (off by {error:.1e})"
            )
        rows = minimal.aoslice_by_atom()[:, 2:]
        return np.array([amplitudes[i:j].T @ amplitudes[i:j] for i, j in rows])


class _Fitted(Localizer):
    auxbasis: Any = None

    def _options(self) -> dict[str, Any]:
        return {"auxbasis": self.auxbasis}


class ER(_Fitted):
    """Edmiston-Ruedenberg localization, by density fitting in `auxbasis`."""

    method = "er"

    def cost_function(self, u: Any = None) -> float:
        """Σ_i (ii|ii) in hartree from four-index integrals, as in PySCF, with no fitting error."""
        from pyscf.scf.hf import get_jk

        coeff, total = to_host(self.rotate_orb(u)), 0.0
        batch = max(1, int(2e7 // self.mol.nao**2))
        for first in range(0, coeff.shape[1], batch):
            part = coeff[:, first : first + batch]
            densities = np.einsum("pi,qi->ipq", part, part, order="C")
            total += np.vdot(densities, get_jk(self.mol, densities, with_k=False)[0])
        return float(total)


class VN(_Fitted):
    """Von Niessen localization, by density fitting in `auxbasis`."""

    method = "vn"
