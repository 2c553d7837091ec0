"""The analysis of a whole set of orbitals, and the forms in which it is given out."""

from dataclasses import dataclass, field
from typing import Any

from gpuloc.analysis import export, table
from gpuloc.analysis.records import Metal, Orbital

# Beyond this many atoms nobody reads a row for each orbital.
_MOST_ATOMS = 120
_FRONTIER = 20


@dataclass(frozen=True)
class Analysis:
    """What each localized orbital is, and each metal's oxidation state.

    Attributes:
        orbitals: α before β, then by column.
        metals: in the order of the atoms.
        names: each atom's name in the labels.
        method: the functional that localized the orbitals.
        unrestricted: whether each spin has its own orbitals.
        notes: what was assumed or left out.
    """

    orbitals: tuple[Orbital, ...] = field(repr=False)
    metals: tuple[Metal, ...]
    names: tuple[str, ...] = field(repr=False)
    method: str
    unrestricted: bool
    notes: tuple[str, ...]

    def highlights(self) -> tuple[Orbital, ...]:
        """The orbitals worth showing: a molecule's valence, or a protein's metal sites.

        A protein with no metal site gives its 20 frontier orbitals, or lacking energies its 20
        widest.
        """
        valence = tuple(o for o in self.orbitals if o.kind != "core") or self.orbitals
        if len(self.names) <= _MOST_ATOMS:
            return valence
        return self._at_metals(valence) or tuple(
            sorted(sorted(valence, key=_depth)[:_FRONTIER], key=lambda o: (o.spin, o.index))
        )

    def _at_metals(self, orbitals: tuple[Orbital, ...]) -> tuple[Orbital, ...]:
        metals = {metal.atom for metal in self.metals}
        donors = {atom for metal in self.metals for atom in metal.ligands}
        return tuple(
            o
            for o in orbitals
            if metals.intersection(o.atoms)
            or (o.atoms[0] in donors and o.kind in ("lone pair", "unpaired"))
        )

    def table(self, *, full: bool = False) -> str:
        """Text for a terminal; above 120 atoms, a summary and the highlights unless `full`."""
        whole = full or len(self.names) <= _MOST_ATOMS
        return table.text(self, self.orbitals if whole else self.highlights())

    def to_dict(self) -> dict[str, Any]:
        """Everything as plain, versioned data that `json.dumps` takes."""
        return export.as_dict(self)

    def to_csv(self) -> str:
        """A header and one row for each orbital."""
        return export.as_csv(self)

    def __str__(self) -> str:
        return self.table()


def _depth(orbital: Orbital) -> float:
    """How far from the frontier an orbital lies, for sorting."""
    if orbital.energy is None:
        return -orbital.spread
    return -orbital.energy if (orbital.occupation or 0) > 0.25 else orbital.energy
