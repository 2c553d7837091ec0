"""What all the localizer classes share: PySCF's interface over gpuloc's solver.

The classes derive from PySCF's, so each method that a caller may use is there. `kernel` and
`stability` take the first of three routes that applies:

1. PySCF's own optimizer, for what gpuloc doesn't support: complex or periodic
   orbitals, or a functional that a subclass has redefined;
2. `localize_operators`, where the caller's settings define the operators;
3. `localize`.
"""

import copy
import itertools
import logging
import sys
import warnings
from collections.abc import Callable
from dataclasses import replace
from typing import Any, ClassVar, Self

import numpy as np
from pyscf.lo import boys

from gpuloc.device import like, take, to_host
from gpuloc.driver.localize import localize
from gpuloc.driver.own_operators import localize_operators
from gpuloc.errors import ConvergenceWarning, InputError
from gpuloc.result import Result, renumbered

log = logging.getLogger(__name__)

_TOL = 1e-6
_GUESSES = ("get_init_guess", "init_guess_by_atomic", "init_guess_by_cholesky")


def beyond_gpuloc(mol: Any, coeff: Any) -> str | None:
    """The reason why PySCF must localize these orbitals, or None if gpuloc can."""
    if hasattr(type(mol), "lattice_vectors"):
        return "the orbitals are periodic"
    is_complex = hasattr(coeff, "dtype") and coeff.dtype.kind == "c"
    return "the orbitals are complex" if is_complex else None


class Localizer(boys.OrbitalLocalizer):
    """A localizer with the methods and attributes of PySCF's.

    Attributes:
        mol, mo_coeff: as in PySCF; `kernel` replaces `mo_coeff` with the localized orbitals.
        conv_tol, conv_tol_grad: as in PySCF, but they only tighten the gradient limit of 1e-6.
        max_cycle: the most steps of one start.
        init_guess: "atomic" or "cholesky" for gpuloc's default start, "random", or None to go on
            from `mo_coeff`.
        exponent: p in h = x^p.
        device, starts, seed, max_memory: as for `gpuloc.localize`.
        result: the last `kernel`'s `Result`, or None if that was passed on to PySCF.
        converged, stable: what the last `kernel` found. PySCF's optimizer doesn't test stability.
    """

    method: ClassVar[str]
    # A caller who overrides one of these methods has defined another functional.
    _functional: ClassVar[tuple[str, ...]] = ()
    _keys: ClassVar[set[str]] = {
        *("exponent", "device", "starts", "seed", "max_memory", "auxbasis", "iaos"),
        *("result", "converged", "stable"),
    }

    maximize = True
    max_cycle = 500
    exponent: float = 2
    device: str = "auto"
    starts: int = 1
    seed: int = 0
    max_memory: float | str | None = None
    result: Result | None = None
    converged = stable = False

    def __init__(self, mol: Any, mo_coeff: Any = None) -> None:
        self.mol, self.mo_coeff = mol, mo_coeff
        self.verbose = getattr(mol, "verbose", 0)
        self.stdout = getattr(mol, "stdout", sys.stdout)

    @property
    def norb(self) -> int:
        return self._orbitals().shape[1]

    @norb.setter
    def norb(self, count: int) -> None:
        """The number of orbitals. PySCF's callers set it, but here it follows from `mo_coeff`."""

    def kernel(
        self,
        mo_coeff: Any = None,
        callback: Callable[[dict[str, Any]], None] | None = None,
        verbose: Any = None,
    ) -> Any:
        """The localized orbitals, each in the column of the input orbital that it is most like.

        Orbitals given here are the start. `callback` gets a dictionary with "localizer", "stage",
        "detail" and a count of its calls, "imacro".
        """
        from scipy.optimize import linear_sum_assignment

        given = self._orbitals() if mo_coeff is None else mo_coeff
        if self._passes_on(given):
            return self._kernel_of_pyscf(mo_coeff, callback, verbose)
        self.mo_coeff, calls = given, itertools.count()
        self.dump_flags()

        def progress(stage: str, detail: str) -> None:
            if callback is not None:
                callback(
                    {"localizer": self, "stage": stage, "detail": detail, "imacro": next(calls)}
                )

        key = self.init_guess if mo_coeff is None else None
        options = {"starts": self.starts, "progress": progress}
        if self._overrides(*_GUESSES):
            guess = like(self.get_init_guess(key), given)
            result = self._localize(given @ guess, start="given", **options)
            result = replace(result, rotation=guess @ result.rotation)
        else:
            single = getattr(given, "shape", ())[-1:] == (1,)  # One orbital keeps its sign.
            result = self._localize(given, start="given" if single else _start(key), **options)
        order = linear_sum_assignment(to_host(result.rotation) ** 2, maximize=True)[1]
        self.result = replace(
            result,
            mo_coeff=take(result.mo_coeff, order),
            rotation=take(result.rotation, order),
            rivals=renumbered(result.rivals, order.argsort().tolist()),
        )
        self.converged, self.stable = result.converged, result.stable
        own_order = self._overrides("sort_orb")
        self.mo_coeff = self.sort_orb(self.result.rotation) if own_order else self.result.mo_coeff
        return self.mo_coeff

    def rotate_orb(self, u: Any = None) -> Any:
        """`mo_coeff @ u`."""
        coeff = self._orbitals()
        return coeff if u is None else coeff @ like(u, coeff)

    def cost_function(self, u: Any = None) -> float:
        """The functional of `mo_coeff @ u`."""
        return self._evaluate(self.rotate_orb(u)).value

    def get_init_guess(self, key: Any = "atomic") -> Any:
        """PySCF's starting rotation (n, n). `kernel` uses it only if it is overridden."""
        host = self._on_host()
        if not hasattr(host, "get_grad"):
            # PySCF asks for the gradient only to decide whether to nudge its guess off a saddle.
            host.get_grad = lambda u: np.ones(1)
        return super(Localizer, host).get_init_guess(key)

    def stability(self, verbose: Any = None, return_status: bool = False) -> Any:
        """`mo_coeff` if it is at a maximum; otherwise better orbitals, to give to `kernel`."""
        coeff = self._orbitals()
        if self._passes_on(coeff):
            return super().stability(verbose=verbose, return_status=return_status)
        here = self._evaluate(coeff)
        stable = here.stable
        if not stable:
            # Another program's maximum has a larger gradient than ours. It passes if L can't rise.
            better = self._localize(coeff, start="given")
            stable = better.stable and better.value - here.value <= self.conv_tol
            coeff = coeff if stable else better.mo_coeff
        return (coeff, stable) if return_status else coeff

    def _orbitals(self) -> Any:
        if self.mo_coeff is None:
            raise InputError("there are no orbitals; give mo_coeff to the class or to kernel()")
        return self.mo_coeff

    def _on_host(self) -> Self:
        """A shallow copy whose orbitals are NumPy's, as PySCF's methods need them."""
        host = copy.copy(self)
        host.mo_coeff = to_host(self._orbitals())
        return host

    def _overrides(self, *names: str) -> bool:
        """Whether the caller has replaced one of these methods, on the object or in a subclass."""
        ours = next(c for c in type(self).__mro__ if c.__module__.startswith("gpuloc."))
        return any(
            name in vars(self) or getattr(type(self), name, None) is not getattr(ours, name, None)
            for name in names
        )

    def _passes_on(self, coeff: Any) -> bool:
        if not self._functional:  # PySCF has no such method.
            return False
        reason = beyond_gpuloc(self.mol, coeff)
        if not reason and (own := [name for name in self._functional if self._overrides(name)]):
            reason = f"{own[0]} is overridden"
        if reason:
            log.info("%s is passed on to PySCF's optimizer, as %s", type(self).__name__, reason)
        return bool(reason)

    def _kernel_of_pyscf(self, mo_coeff: Any, callback: Any, verbose: Any) -> Any:
        last = {"conv": True}  # With fewer than two orbitals, PySCF takes no step.

        def watch(variables: dict[str, Any]) -> None:
            last["conv"] = variables["conv"]
            if callback is not None:
                callback(variables)

        if mo_coeff is not None:
            self.mo_coeff = mo_coeff
        coeff = super().kernel(mo_coeff, watch, verbose)
        self.result, self.converged, self.stable = None, bool(last["conv"]), False
        if not self.converged:
            warnings.warn("PySCF's optimizer did not converge", ConvergenceWarning, stacklevel=3)
        return coeff

    def _evaluate(self, coeff: Any) -> Result:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", ConvergenceWarning)
            return self._localize(coeff, start="given", max_steps=0)

    def _localize(self, coeff: Any, **options: Any) -> Result:
        operators = self._own_operators(coeff)
        if operators is not None:
            return self._maximize(operators, coeff, **options)
        options = {**self._settings(), **self._options(), **options}
        return localize(self.mol, coeff, method=self.method, **options)

    def _maximize(self, operators: np.ndarray, coeff: Any, **options: Any) -> Result:
        result = localize_operators(like(operators, coeff), **{**self._settings(), **options})
        return replace(result, mo_coeff=coeff @ result.rotation, method=self.method, mol=self.mol)

    def _settings(self) -> dict[str, Any]:
        # This is PySCF's rule for a gradient limit that isn't set.
        gradient = self.conv_tol_grad or (0.1 * self.conv_tol) ** 0.5
        common = {
            name: getattr(self, name) for name in ("device", "seed", "exponent", "max_memory")
        }
        return {**common, "tol": min(_TOL, gradient), "max_steps": self.max_cycle}

    def _options(self) -> dict[str, Any]:
        """The options of `localize` that belong to this method."""
        return {}

    def _own_operators(self, coeff: Any) -> np.ndarray | None:
        """(F, n, n) operators, where the caller's settings define other ones than gpuloc's."""
        return None


def _start(init_guess: Any) -> str:
    if not isinstance(init_guess, str):
        return "given"
    for prefix, start in (("atom", "auto"), ("cho", "auto"), ("rand", "random")):
        if init_guess.lower().startswith(prefix):
            return start
    raise InputError(
        f"unknown init_guess {init_guess!r}; use 'atomic', 'cholesky', 'random' or None"
    )
