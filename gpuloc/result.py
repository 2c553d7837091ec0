"""What one localization returns."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, ClassVar


class Displayable:
    """A record that Jupyter shows in 3D. `gpuloc.view`, which stands above it, sets `_render`."""

    _render: ClassVar[Callable[[Any], str | None]] = staticmethod(lambda record: None)

    def _repr_html_(self) -> str | None:
        return Displayable._render(self)


@dataclass(frozen=True)
class Step:
    """One entry of a run's history.

    Attributes:
        start: which start it belongs to, from 0.
        phase: "start", "sweep", "newton", "search", "saddle" or "ties".
        value: L after the step. Early values of a large run come from screened operators.
        gradient_norm: the largest |dL/dθ| after the step.
    """

    start: int
    phase: str
    value: float
    gradient_norm: float


@dataclass(frozen=True)
class Maximum:
    """A distinct optimum, and how many starts ended on it."""

    value: float
    count: int


@dataclass(frozen=True)
class Rival:
    """Another optimum that lies close to the one returned, and differs in a few orbitals.

    Attributes:
        gap: how much worse its L is; 0 for one that symmetry makes equivalent. Distant orbitals
            were held while it was found, so the true gap may be smaller.
        orbitals: the columns of `Result.mo_coeff` that it replaces by mixtures of them.
    """

    gap: float
    orbitals: tuple[int, ...]


def renumbered(rivals: Sequence[Rival], places: Sequence[int]) -> tuple[Rival, ...]:
    """The rivals, closest first, once each column i has moved to `places[i]`."""
    moved = [Rival(r.gap, tuple(sorted(int(places[i]) for i in r.orbitals))) for r in rivals]
    return tuple(sorted(moved, key=lambda rival: (round(rival.gap, 5), rival.orbitals)))


@dataclass(frozen=True, eq=False)
class Result(Displayable):
    """Localized orbitals, and what was checked about them.

    Attributes:
        mo_coeff: (nao, n) localized orbitals, of the input's array kind.
        rotation: (n, n) orthogonal, with `input @ rotation == mo_coeff`.
        value: the functional L of the returned orbitals, in atomic units.
        gradient_norm: the largest |dL/dθ| over all pairs.
        converged: the gradient is within the tolerance, or at its rounding floor.
        stable: converged, and the Hessian test found no direction that improves L.
        device: "cpu" or "cuda:N".
        history: the steps taken.
        method: the functional's name.
        storage: the operators' form: "dense", "factored" or "screened".
        maxima: the distinct optima that the starts reached, best first.
        spread: Σ_i (<r²> − <r>²) in bohr², for Boys; otherwise None.
        region: with `around=`, the columns that `value`, `gradient_norm`, `converged` and
            `stable` describe; otherwise None.
        timings: seconds spent in each phase.
        mol: the molecule, or None for a user's own operators.
        rivals: the optima that the default start's search saw close to this one, closest first.
            The orbitals that they name are one choice among several that are nearly as good.
    """

    mo_coeff: Any = field(repr=False)
    rotation: Any = field(repr=False)
    value: float
    gradient_norm: float
    converged: bool
    stable: bool
    device: str
    history: tuple[Step, ...] = field(repr=False)
    method: str
    storage: str
    maxima: tuple[Maximum, ...] = field(repr=False)
    spread: float | None = field(default=None, repr=False)
    region: tuple[int, ...] | None = field(default=None, repr=False)
    timings: Mapping[str, float] = field(default_factory=dict, repr=False)
    mol: Any = field(default=None, repr=False)
    rivals: tuple[Rival, ...] = field(default=(), repr=False)

    def _repr_html_(self) -> str | None:
        return None if self.mol is None or not len(self.rotation) else super()._repr_html_()


@dataclass(frozen=True, eq=False)
class Block:
    """Orbitals of one spin and one occupation, localized among themselves.

    Attributes:
        spin: 0 for α or a restricted set, 1 for β.
        occupation: their common occupation (the mean, for natural orbitals).
        indices: the columns of that spin's `mo_coeff` that they replace.
        result: their localization.
    """

    spin: int
    occupation: float
    indices: tuple[int, ...]
    result: Result
