"""The analysis of a whole set of orbitals, and the forms in which it is given out."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import TYPE_CHECKING, Any

from gpuloc.analysis import export, summary, table
from gpuloc.analysis.records import Findings, Orbital

if TYPE_CHECKING:
    from gpuloc.analysis.environment import Environment

# Beyond this many atoms nobody reads a row for each orbital.
_MOST_ATOMS = 120
_FRONTIER = 20


@dataclass(frozen=True)
class Analysis(Findings):
    """What each localized orbital is, where charge and spin sit, and each metal's state.

    Attributes:
        orbitals: α before β, then by column.
        metals: in the order of the atoms.
        names: each atom's name in the labels.
        method: the functional that localized the orbitals.
        unrestricted: whether each spin has its own orbitals.
        notes: what was assumed or left out.
        atoms: each atom's charge and spin.
        bonds: the bond orders; empty unless all occupied orbitals are known.
        ligands: the metals' ligands, with their charges and donation.
        residues: each residue's charge and spin, if the source names residues.
        magnetic_pairs: those of a broken-symmetry state, the least overlap first.
        s_squared, ideal_s_squared: a determinant's ⟨S²⟩ and that of a pure spin state, or None.
    """

    # The magnetic pairs' (2, nao, k) orbitals, and the last arguments of `environment.environment`.
    _magnetic_orbitals: Any = field(default=None, repr=False, compare=False)
    _surroundings: Any = field(default=None, repr=False, compare=False)

    @cached_property
    def environment(self) -> "Environment | None":
        """What each residue puts on the metals, and the hydrogen bonds to their ligands.

        It is computed when first asked for. It is None unless there is a metal, the residues are
        named, and all valence orbitals were localized.
        """
        from gpuloc.analysis.environment import environment

        return self._surroundings and environment(self, self.at_metals(), *self._surroundings)

    def highlights(self) -> tuple[Orbital, ...]:
        """The orbitals worth showing: a molecule's valence, or a protein's metal sites.

        A protein with no metal site gives its 20 frontier orbitals, or lacking energies its 20
        widest.
        """
        valence = tuple(o for o in self.orbitals if o.kind != "core") or self.orbitals
        if len(self.names) <= _MOST_ATOMS:
            return valence
        return self.at_metals() or tuple(
            sorted(sorted(valence, key=_depth)[:_FRONTIER], key=lambda o: (o.spin, o.index))
        )

    def at_metals(self) -> tuple[Orbital, ...]:
        """The valence orbitals with a share on a metal, and the lone pairs of the donors."""
        metals = {metal.atom for metal in self.metals}
        donors = {atom for metal in self.metals for atom in metal.ligands}
        return tuple(
            o
            for o in self.orbitals
            if (metals.intersection(o.atoms) and o.kind != "core")
            or (o.atoms[0] in donors and o.kind in ("lone pair", "unpaired"))
        )

    def summary(self) -> str:
        """The metal sites as text: states, d electrons, ligands, donation and spin coupling.

        For virtual orbitals, it gives their largest and median spread.
        """
        return "\n".join(summary.text(self) + table.locality(self))

    def table(self, *, full: bool = False) -> str:
        """Text for a terminal: the orbitals, the atoms and bonds, and the metal sites.

        Above 120 atoms only the highlights are listed, and no atoms or bonds, unless `full`.
        """
        whole = full or len(self.names) <= _MOST_ATOMS
        parts = [
            table.orbitals(self, self.orbitals if whole else self.highlights()),
            table.populations(self) if whole else [],
            [*table.counts(self), *table.locality(self), *summary.text(self), *table.notes(self)],
        ]
        return table.joined(parts)

    def to_dict(self) -> dict[str, Any]:
        """Everything as plain, versioned data that `json.dumps` takes."""
        return export.as_dict(self) | {
            "environment": self.environment and self.environment.to_dict()
        }

    def to_csv(self, table: str = "orbitals") -> str:
        """A header and one row for each record.

        `table` is "orbitals", "metals", "atoms", "bonds", "ligands", "residues" or
        "magnetic_pairs".
        """
        return export.as_csv(self) if table == "orbitals" else export.records_csv(self, table)

    def __str__(self) -> str:
        return self.table()


def _depth(orbital: Orbital) -> float:
    """How far from the frontier an orbital lies, for sorting."""
    if orbital.energy is None:
        return -orbital.spread
    return -orbital.energy if (orbital.occupation or 0) > 0.25 else orbital.energy
