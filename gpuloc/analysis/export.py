"""The stored forms of an analysis: data for JSON, and CSV. Indices count from 0 in both."""

import csv
import io
from dataclasses import asdict
from typing import TYPE_CHECKING, Any

from gpuloc.analysis.records import Metal, Orbital

if TYPE_CHECKING:
    from gpuloc.analysis.report import Analysis

VERSION = 1

_COLUMNS = (
    *("spin", "index", "occupation", "kind", "label", "atoms", "atom_names", "shares"),
    *("s", "p", "d", "f", "sigma", "pi", "delta", "energy_hartree"),
    *("x_bohr", "y_bohr", "z_bohr", "spread_bohr2", "version"),
)


def _plain(value: Any) -> Any:
    if hasattr(value, "_asdict"):
        return value._asdict()
    return [_plain(item) for item in value] if isinstance(value, tuple) else value


def _record(record: Orbital | Metal) -> dict[str, Any]:
    return {name: _plain(value) for name, value in asdict(record).items()}


def as_dict(analysis: "Analysis") -> dict[str, Any]:
    return {
        "format": "gpuloc-analysis",
        "version": VERSION,
        "units": {"energy": "hartree", "centre": "bohr", "spread": "bohr^2"},
        "method": analysis.method,
        "unrestricted": analysis.unrestricted,
        "notes": list(analysis.notes),
        "names": list(analysis.names),
        "metals": [_record(metal) for metal in analysis.metals],
        "orbitals": [_record(orbital) for orbital in analysis.orbitals],
    }


def _text(value: str) -> str:
    """A cell that no spreadsheet takes for a formula."""
    return f"'{value}" if value.lstrip().startswith(("=", "+", "-", "@")) else value


def _number(value: float | None) -> str:
    return "" if value is None else f"{round(value, 6) + 0.0:.6f}"


def as_csv(analysis: "Analysis") -> str:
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
            ]
        )
    return out.getvalue()
