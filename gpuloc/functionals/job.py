"""What a functional is given, and what it gives back."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from gpuloc.device import Array, Budget, Device, as_contiguous, to_host
from gpuloc.integrals import moments
from gpuloc.integrals.shells import Shells
from gpuloc.operators import HFunction, Operators


@dataclass(frozen=True, eq=False, kw_only=True)
class Job:
    """The checked input of one localization.

    Attributes:
        mol: a private copy of the molecule.
        shells: its basis in the engine's order, which all coefficients on the device follow.
        coeff: (nao, n) the orbitals, on the device.
        occupied: on the device, the orbitals that IAOs are built from; None for `coeff`.
        h: the function of the diagonal elements, whichever way its sum is optimized.
        fragments: the atoms of each fragment; single atoms by default.
        accuracy: the error allowed in an operator's element, for screening; 0 for none.
        rank, ranks: this process' place among those that share out the operators.
    """

    mol: Any
    shells: Shells
    coeff: Array
    occupied: Array | None = None
    budget: Budget
    h: HFunction
    fragments: list[np.ndarray]
    progress: Callable[[str, str], None]
    accuracy: float = 0.0
    charges: str | None = None
    auxbasis: Any = None
    rank: int = 0
    ranks: int = 1

    @property
    def device(self) -> Device:
        return self.shells.device

    @property
    def n(self) -> int:
        return int(self.coeff.shape[1])

    @property
    def nao(self) -> int:
        return self.shells.nao

    @cached_property
    def s_coeff(self) -> Array:
        """(nao, n) S C, on the device."""
        batch = self.budget.batch
        return moments.overlaps(self.shells, self.shells, self.coeff, self.accuracy, batch)

    @cached_property
    def rough_s_coeff(self) -> Array:
        """S C to about six digits, in float32, if the job is screened; otherwise `s_coeff`."""
        if not self.accuracy:
            return self.s_coeff
        rough = moments.overlaps(self.shells, self.shells, self.coeff, 1e-6, self.budget.batch)
        return as_contiguous(rough, np.float32)

    def release(self) -> None:
        """Drop the overlaps that were cached."""
        for name in ("s_coeff", "rough_s_coeff"):
            vars(self).pop(name, None)

    def on_host(self, coeff: Array) -> np.ndarray:
        """Coefficients from the device, in the order of the AOs of `mol`, for PySCF to use."""
        return to_host(coeff)[np.argsort(self.shells.order)]

    def rotated(self, rotation: Array) -> "Job":
        """The same job over the orbitals `coeff @ rotation`, which may be fewer."""
        job = self.over(self.coeff @ rotation)
        if self.accuracy and "rough_s_coeff" in vars(self):
            vars(job)["rough_s_coeff"] = self.rough_s_coeff @ as_contiguous(rotation, np.float32)
        return job

    def reordered(self, order: Array) -> "Job":
        """The same job over its orbitals in another order."""
        job = self.over(self.coeff.take(order, axis=1))
        vars(job)["rough_s_coeff"] = self.rough_s_coeff.take(order, axis=1)
        return job

    def over(self, coeff: Array) -> "Job":
        """The same job over orbitals that are combinations of its own."""
        fewer = self.occupied is None and coeff.shape[1] < self.n
        return replace(self, coeff=coeff, occupied=self.coeff if fewer else self.occupied)

    def share(self, count: int) -> slice:
        """This rank's operators out of `count`. Rank 0 always has some; the last may have none."""
        size = -(-count // self.ranks)
        return slice(min(count, self.rank * size), min(count, (self.rank + 1) * size))

    def compact(self, fragments: list[np.ndarray]) -> list[np.ndarray]:
        """`fragments` in an order in which those that are near in space are adjacent."""
        places = np.argsort(self.shells.atom_order)
        return sorted(fragments, key=lambda atoms: places[atoms[0]])

    def nuclei(self) -> list[np.ndarray]:
        """The fragments without their ghost atoms, and without those that hold nothing else."""
        charged = self.mol.atom_charges() != 0
        return [atoms[charged[atoms]] for atoms in self.fragments if charged[atoms].any()]


@dataclass(frozen=True, eq=False)
class Built:
    """A functional's operators on the device.

    Attributes:
        report: for operators that were shifted or mixed, rotation → (L, total spread or None).
    """

    operators: Operators
    report: Callable[[Array], tuple[float, float | None]] | None = None


@dataclass(frozen=True, eq=False)
class Plan:
    """How the operators would be built, known before any long work.

    Attributes:
        memory: peak bytes of building and solving.
        build: takes the job that was planned for, or that job over rotated orbitals.
        needs_local_orbitals: whether the form is only efficient for orbitals that are local.
    """

    memory: int
    build: Callable[[Job], Built]
    needs_local_orbitals: bool = False


@dataclass(frozen=True)
class Functional:
    """An entry of the table of methods.

    Attributes:
        plan: returns None on a rank that is left no operators.
        exponent: the default p of h = x^p.
        options: which of fragments, charges and auxbasis it takes.
        degenerate: whether it commonly leaves orbitals on one atom undetermined.
    """

    plan: Callable[[Job], Plan | None]
    exponent: float = 2
    options: tuple[str, ...] = ()
    degenerate: bool = False
