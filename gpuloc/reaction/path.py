"""What following a reaction returns."""

from dataclasses import asdict, dataclass, field
from typing import TYPE_CHECKING, Any

from gpuloc.result import Displayable

if TYPE_CHECKING:
    from gpuloc.analysis import Analysis
    from gpuloc.state import State

VERSION = 1


@dataclass(frozen=True)
class Change:
    """An orbital that moves between atoms: one curly arrow.

    Attributes:
        spin: 0 for α or a restricted set, 1 for β.
        index: its column in that spin's `mo_coeff`, from 0; the same in every frame.
        before: its label in the first frame.
        after: its label in the last.
        frame: the first frame, from 0, in which it has made half of its largest change.
        curve: for each frame, √Σ_A (q_A − q_A in the first frame)², where q_A is its population
            of atom A's intrinsic atomic orbitals. A bond that moves one bond along gives 0.7.
    """

    spin: int
    index: int
    before: str
    after: str
    frame: int
    curve: tuple[float, ...] = field(repr=False)

    def __str__(self) -> str:
        return f"{self.before} → {self.after}"


@dataclass(frozen=True)
class Jump:
    """A step over which an orbital is not continuous, so that its identity is in doubt.

    Attributes:
        spin, index: as in `Change`.
        frame: the frame after the step, from 0.
        overlap: how much of the last frame's orbital, carried along with the atoms, lies in this
            orbital and in those of the same label.
        cause: "step" if the atoms moved far, "state" if the predecessor lies outside the new
            frame's orbitals, "mixing" if the localization mixed it with others.
    """

    spin: int
    index: int
    frame: int
    overlap: float
    cause: str


_ADVICE = {
    "step": "the atoms move far; add frames between, and check the atoms' order",
    "state": "the wavefunction itself changes; check that both SCFs found the same state",
    "mixing": "the localization mixes them; if more frames don't help, its maximum has switched",
}


@dataclass(frozen=True, eq=False)
class ReactionPath(Displayable):
    """Localized orbitals along a path. A column is the same orbital in all frames, sign and all.

    Attributes:
        states: one for each frame, in that frame's own coordinates.
        analyses: each state's analysis.
        changes: the orbitals that change, in the order in which they do.
        jumps: the steps over which an orbital is not continuous, in the order of the frames.
        mechanism: a sentence that begins with "proton transfer", "hydride transfer",
            "hydrogen-atom transfer", "proton-coupled electron transfer" or "unclear", and names
            the orbitals that show it. It is None if no hydrogen moves.
    """

    states: tuple["State", ...] = field(repr=False)
    analyses: tuple["Analysis", ...] = field(repr=False)
    changes: tuple[Change, ...]
    jumps: tuple[Jump, ...]
    mechanism: str | None = None

    @property
    def converged(self) -> bool:
        return all(state.converged for state in self.states)

    @property
    def stable(self) -> bool:
        return all(state.stable for state in self.states)

    def _number(self, orbital: Change | Jump) -> str:
        return f"{orbital.index + 1}{'αβ'[orbital.spin] if self.analyses[0].unrestricted else ''}"

    def _jump_lines(self) -> list[str]:
        lines = []
        for frame, cause in dict.fromkeys((jump.frame, jump.cause) for jump in self.jumps):
            jumps = [j for j in self.jumps if (j.frame, j.cause) == (frame, cause)]
            numbers = ", ".join(map(self._number, jumps[:8])) + ", …" * (len(jumps) > 8)
            lines.append(
                f"jump from frame {frame} to {frame + 1} in orbital{'s' * (len(jumps) > 1)} "
                f"{numbers} (overlap {min(j.overlap for j in jumps):.2f}): {_ADVICE[cause]}"
            )
        return lines

    def table(self) -> str:
        """Text for a terminal; orbitals and frames are numbered from 1 here."""
        width = max((len(str(change)) for change in self.changes), default=0)
        lines = [
            f"{self._number(c):>5}  {c!s:<{width}}  {max(c.curve):6.2f}  {c.frame + 1:>13}"
            for c in self.changes
        ]
        if lines:
            lines = [f"{'#':>5}  {'from → to':<{width}}  change  half by frame", *lines, ""]
        lines.append(
            f"{len(self.changes)} of {len(self.analyses[0].orbitals)} orbitals change over "
            f"{len(self.states)} frames{'' if self.jumps else ', with no jump'}"
        )
        return "\n".join([*lines, *filter(None, [self.mechanism]), *self._jump_lines()])

    def to_dict(self) -> dict[str, Any]:
        """Everything but the coefficients, as plain, versioned data that `json.dumps` takes.

        Its `format` is "gpuloc-path", and its `version` is 1.
        """
        return {
            "format": "gpuloc-path",
            "version": VERSION,
            "method": self.states[0].method,
            "changes": [{**asdict(c), "curve": list(c.curve)} for c in self.changes],
            "jumps": [asdict(jump) for jump in self.jumps],
            "mechanism": self.mechanism,
            "frames": [
                {"converged": s.converged, "stable": s.stable, "analysis": a.to_dict()}
                for s, a in zip(self.states, self.analyses, strict=True)
            ],
        }

    def __str__(self) -> str:
        return self.table()
