"""What a functional is given, and what it gives back."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from gpuloc.device import Array, Budget, Device
from gpuloc.operators import Driver, Operators


@dataclass(frozen=True, eq=False)
class Job:
    """The checked input of one localization. Its arrays are on the host.

    Attributes:
        mol: a private copy of the molecule.
        orbitals: (nao, n).
        overlap: (nao, nao).
        dual: overlap @ orbitals.
        h: the driving function, whichever way it is optimized.
        fragments: the atoms of each fragment; single atoms by default.
        occupied: the orbitals that IAOs are built from.
        rank, ranks: this process' place among those that share out the operators.
    """

    mol: Any
    orbitals: np.ndarray
    overlap: np.ndarray
    dual: np.ndarray
    device: Device
    budget: Budget
    h: Driver
    fragments: list[np.ndarray]
    occupied: np.ndarray
    progress: Callable[[str, str], None]
    charges: str | None = None
    auxbasis: Any = None
    rank: int = 0
    ranks: int = 1

    @property
    def n(self) -> int:
        return int(self.orbitals.shape[1])

    def over(self, orbitals: np.ndarray) -> "Job":
        """The same job for other orbitals."""
        return replace(self, orbitals=orbitals, dual=self.overlap @ orbitals)

    def share(self, count: int) -> slice:
        """This rank's operators out of `count`. Rank 0 always has some; the last may have none."""
        size = -(-count // self.ranks)
        return slice(min(count, self.rank * size), min(count, (self.rank + 1) * size))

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
        needs_local_start: whether the form is only efficient for orbitals that are local.
    """

    memory: int
    build: Callable[[], Built]
    needs_local_start: bool = False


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
