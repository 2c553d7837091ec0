"""What a functional is given, and what it gives back."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from gpuloc.device import Array, Budget, Device
from gpuloc.functionals.sorted_orbitals import SortedOrbitals
from gpuloc.integrals.shells import Shells
from gpuloc.operators import HFunction, Objective, Operators


@dataclass(frozen=True, eq=False, kw_only=True)
class Job:
    """The checked input of one localization.

    Attributes:
        mol: a private copy of the molecule.
        orbitals: the orbitals to localize.
        occupied: the orbitals that IAOs are built from; None for `orbitals`.
        large: whether the plan counts so many orbitals as a large set.
        h: the function of the diagonal elements, whichever way its sum is optimized.
        fragments: the atoms of each fragment; single atoms by default.
        rank, ranks: this process' place among those that share out the operators.
    """

    mol: Any
    orbitals: SortedOrbitals
    occupied: SortedOrbitals | None = None
    large: bool
    budget: Budget
    h: HFunction
    fragments: list[np.ndarray]
    progress: Callable[[str, str], None]
    charges: str | None = None
    auxbasis: Any = None
    rank: int = 0
    ranks: int = 1

    @property
    def shells(self) -> Shells:
        return self.orbitals.shells

    @property
    def device(self) -> Device:
        return self.shells.device

    @property
    def accuracy(self) -> float:
        return self.orbitals.accuracy

    @property
    def n(self) -> int:
        return self.orbitals.count

    @property
    def nao(self) -> int:
        return self.shells.nao

    @property
    def mo_coeff(self) -> np.ndarray:
        """(nao, n) on the host and in the order of the AOs of `mol`, for PySCF's integrals."""
        return self.orbitals.on_host()

    @property
    def sorted_coeff(self) -> Array:
        """(nao, n) on the device and in the order of `shells`, for gpuloc's own integrals."""
        return self.orbitals.coeff

    @property
    def s_coeff(self) -> Array:
        """S times `sorted_coeff`."""
        return self.orbitals.overlaps(self.budget.batch)

    @property
    def rough_s_coeff(self) -> Array:
        return self.orbitals.rough_overlaps(self.budget.batch)

    def rotated(self, rotation: Array) -> "Job":
        """The same job over its orbitals times `rotation`, which may be fewer."""
        return self._over(self.orbitals.rotated(rotation))

    def reordered(self, order: Array) -> "Job":
        """The same job over its orbitals in another order."""
        return self._over(self.orbitals.reordered(order))

    def over(self, sorted_coeff: Array) -> "Job":
        """The same job over orbitals that are combinations of its own."""
        return self._over(SortedOrbitals(self.shells, sorted_coeff, self.accuracy))

    def _over(self, orbitals: SortedOrbitals) -> "Job":
        occupied = self.occupied
        if occupied is None and orbitals.coeff.shape[1] < self.n:
            occupied = SortedOrbitals(self.shells, self.sorted_coeff, self.accuracy)
        return replace(self, orbitals=orbitals, occupied=occupied)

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
        minimized: the function of each orbital whose sum is minimized, if L is not Σ h.
        gradient_error: the error that inexact operators leave in the gradient, if that matters.
    """

    operators: Operators
    report: Callable[[Array], tuple[float, float | None]] | None = None
    minimized: Objective | None = None
    gradient_error: float = 0.0


@dataclass(frozen=True, eq=False)
class Form:
    """How a functional's operators would be stored and built, known before any long work.

    Attributes:
        memory: peak bytes of building and solving.
        build: takes the job that the form was chosen for, or that job over rotated orbitals.
        storage: "dense", "factored" or "screened". The last is efficient only for local orbitals.
    """

    memory: int
    build: Callable[[Job], Built]
    storage: str = "dense"


@dataclass(frozen=True)
class Functional:
    """An entry of the table of methods.

    Attributes:
        form: returns None on a rank that is left no operators.
        exponent: the default p of h = x^p.
        options: which of fragments, charges and auxbasis it takes.
        degenerate: whether it commonly leaves orbitals on one atom undetermined.
        of_moments: whether h is applied to a central moment of each orbital. Such a functional
            also takes p = 1, and gets no search for other optima.
    """

    form: Callable[[Job], Form | None]
    exponent: float = 2
    options: tuple[str, ...] = ()
    degenerate: bool = False
    of_moments: bool = False
