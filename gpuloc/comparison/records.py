"""What comparing two states returns."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from gpuloc.analysis import Analysis, Orbital, export, table
from gpuloc.analysis.summary import BOHR, aligned, number
from gpuloc.state import State

VERSION = 1
# The table leaves out smaller changes than this, and shows at most so many rows of each kind.
_NOTABLE, _MOST_ROWS = 0.01, 12
_QUANTITIES = {
    "oxidation_states": "oxidation state",
    "charges": "charge",
    "spins": "spin",
    "bond_orders": "bond order",
    "donation": "net donation",
}


@dataclass(frozen=True)
class ChangedOrbital:
    """An orbital of the first state and its match in the second. It unpacks as that pair.

    Attributes:
        before, after: the two orbitals.
        overlap: of `before` with all orbitals of the second state on the same atoms as `after`.
    """

    before: Orbital
    after: Orbital
    overlap: float

    def __iter__(self) -> Iterator[Orbital]:
        return iter((self.before, self.after))


class Difference(NamedTuple):
    """One quantity in both states. `atoms` counts in the first state, from 0."""

    name: str
    atoms: tuple[int, ...]
    before: float
    after: float

    @property
    def change(self) -> float:
        return self.after - self.before


@dataclass(frozen=True, eq=False)
class Comparison:
    """How a second state differs from a first. Each list of changes has the largest first.

    If either state is an open shell, an orbital's `spin` is 0 for α and 1 for β, even where its own
    state is restricted.

    Attributes:
        gained: the filled valence orbitals that only the second state has.
        lost: those that only the first has.
        changed: the matched pairs that differ.
        oxidation_states, charges, spins, bond_orders: those of the common atoms.
        donation: the electrons that each common ligand gives its metals, less what it gets back.
        atoms: each common atom's index in the first and in the second state.
        distance: the root-mean-square distance of those after superposition, in bohr.
        states, analyses: the two localized states, and their analyses.
    """

    gained: tuple[Orbital, ...]
    lost: tuple[Orbital, ...]
    changed: tuple[ChangedOrbital, ...]
    oxidation_states: tuple[Difference, ...]
    charges: tuple[Difference, ...] = field(repr=False)
    spins: tuple[Difference, ...] = field(repr=False)
    bond_orders: tuple[Difference, ...] = field(repr=False)
    donation: tuple[Difference, ...] = field(repr=False)
    atoms: tuple[tuple[int, int], ...] = field(repr=False)
    distance: float
    states: tuple[State, State] = field(repr=False)
    analyses: tuple[Analysis, Analysis] = field(repr=False)

    def _name(self, orbital: Orbital) -> str:
        by_spin = any(s.mol.spin or s.wavefunction.unrestricted for s in self.states)
        return f"{orbital.index + 1}{'αβ'[orbital.spin] * by_spin} {table.caption(orbital)}"

    def _headline(self) -> str:
        return (
            f"{len(self.gained)} orbital{'s' * (len(self.gained) != 1)} gained, "
            f"{len(self.lost)} lost and {len(self.changed)} changed, on {len(self.atoms)} common "
            f"atoms (RMSD {self.distance * BOHR:.2f} Å)"
        )

    def _tables(self, most: int | None) -> list[list[list[str]]]:
        moved = [["", "orbital", "share of its atom"]] + [
            [word, self._name(o), f"{o.shares[0]:.0%}"]
            for word, orbitals in (("gained", self.gained), ("lost", self.lost))
            for o in orbitals
        ]
        changed = [["before", "after", "overlap"]] + [
            [self._name(x.before), self._name(x.after), number(x.overlap, 3)]
            for x in self.changed[:most]
        ]
        tables = [moved, changed]
        for name, heading in _QUANTITIES.items():
            notable = [x for x in getattr(self, name) if abs(x.change) >= _NOTABLE][:most]
            rows = [
                [x.name, number(x.before), number(x.after), number(x.change, sign="+")]
                for x in notable
            ]
            tables.append([[heading, "first", "second", "change"], *rows])
        return [rows for rows in tables if len(rows) > 1]

    def table(self, *, full: bool = False) -> str:
        """Text for a terminal, with the twelve largest changes of each kind unless `full`."""
        tables = self._tables(None if full else _MOST_ROWS)
        return table.joined([[self._headline()], *([*map(str.rstrip, aligned(t))] for t in tables)])

    def to_dict(self) -> dict[str, Any]:
        """Plain data that `json.dumps` takes. Its `format` is "gpuloc-comparison", of version 1."""
        return {
            "format": "gpuloc-comparison",
            "version": VERSION,
            "atoms": [list(pair) for pair in self.atoms],
            "distance": self.distance,
            "gained": [export.record(orbital) for orbital in self.gained],
            "lost": [export.record(orbital) for orbital in self.lost],
            "changed": [
                {
                    "before": export.record(x.before),
                    "after": export.record(x.after),
                    "overlap": x.overlap,
                }
                for x in self.changed
            ],
            **{
                name: [
                    x._asdict() | {"atoms": list(x.atoms), "change": x.change}
                    for x in getattr(self, name)
                ]
                for name in _QUANTITIES
            },
        }

    def __str__(self) -> str:
        return self.table()
