"""The stored forms of an analysis: data for JSON, and CSV. Indices count from 0 in both."""

import csv
import io
from dataclasses import fields
from typing import Any

from gpuloc.analysis.records import Atom, Bond, Findings, Ligand, MagneticPair, Metal, Residue
from gpuloc.errors import InputError

VERSION = 1

_COLUMNS = (
    *("spin", "index", "occupation", "kind", "label", "atoms", "atom_names", "shares"),
    *("s", "p", "d", "f", "sigma", "pi", "delta", "energy_hartree"),
    *("x_bohr", "y_bohr", "z_bohr", "spread_bohr2", "version", "shape"),
)
# The records of an analysis beside its orbitals, by the name of the field that holds them.
TABLES: dict[str, Any] = {
    "metals": Metal,
    "atoms": Atom,
    "bonds": Bond,
    "ligands": Ligand,
    "residues": Residue,
    "magnetic_pairs": MagneticPair,
}


def _plain(value: Any) -> Any:
    if hasattr(value, "_asdict"):
        return value._asdict()
    return [_plain(item) for item in value] if isinstance(value, tuple) else value


def record(item: Any) -> dict[str, Any]:
    return {field.name: _plain(getattr(item, field.name)) for field in fields(item)}


def as_dict(analysis: Findings) -> dict[str, Any]:
    return {
        "format": "gpuloc-analysis",
        "version": VERSION,
        "units": {"energy": "hartree", "centre": "bohr", "spread": "bohr^2", "length": "bohr"},
        "method": analysis.method,
        "unrestricted": analysis.unrestricted,
        "notes": list(analysis.notes),
        "s_squared": analysis.s_squared,
        "ideal_s_squared": analysis.ideal_s_squared,
        "names": list(analysis.names),
        **{name: [record(item) for item in getattr(analysis, name)] for name in TABLES},
        "orbitals": [record(orbital) for orbital in analysis.orbitals],
    }


def _text(value: str) -> str:
    """A cell that no spreadsheet takes for a formula."""
    return f"'{value}" if value.lstrip().startswith(("=", "+", "-", "@")) else value


def _number(value: float | None) -> str:
    return "" if value is None else f"{round(value, 6) + 0.0:.6f}"


def as_csv(analysis: Findings) -> str:
    out = io.StringIO()
    writer = csv.writer(out, lineterminator="\n")
    writer.writerow(_COLUMNS)
    for o in analysis.orbitals:
        numbers = (*o.character, *(o.axial or (None,) * 3), o.energy, *o.centre, o.spread)
        writer.writerow(
            [
                *(o.spin, o.index, _number(o.occupation), o.kind, _text(o.label)),
                " ".join(map(str, o.atoms)),
                _text("|".join(analysis.names[atom] for atom in o.atoms)),
                " ".join(f"{share:.4f}" for share in o.shares),
                *map(_number, numbers),
                VERSION,
                o.shape or "",
            ]
        )
    return out.getvalue()


def cell(value: Any) -> str:
    """Lists are separated by spaces, and lists of lists by "|"."""
    if isinstance(value, tuple):
        return ("|" if value and isinstance(value[0], tuple) else " ").join(map(cell, value))
    if isinstance(value, str):
        return _text(value)
    return str(value) if isinstance(value, int) else _number(value)


def records_csv(analysis: Findings, table: str) -> str:
    """One of `TABLES`, with a column for each field of its records."""
    if table not in TABLES:
        raise InputError(f"unknown table {table!r}; choose from orbitals, {', '.join(TABLES)}")
    names, out = [field.name for field in fields(TABLES[table])], io.StringIO()
    writer = csv.writer(out, lineterminator="\n")
    writer.writerow([*names, "version"])
    for record in getattr(analysis, table):
        writer.writerow([*(cell(getattr(record, name)) for name in names), VERSION])
    return out.getvalue()
