"""One HTML file that holds the table, the surfaces and the viewer's script. Lengths are in Å."""

import json
import os
from html import escape
from importlib import resources
from itertools import cycle
from string import Template
from typing import Any

import numpy as np
from pyscf.data.nist import BOHR

from gpuloc.analysis import summary, table
from gpuloc.view import cartoon, grouping, packing
from gpuloc.view.model import LOBE_COLOURS, STICK_RADIUS, WHOLE_MOLECULE
from gpuloc.view.staging import stage
from gpuloc.view.subject import CURVE_COLOURS, Frame, Key, Subject

VERSION = 2

# Surfaces in a page, unless the orbitals are chosen; one takes about 70 kB.
MOST, MOST_IN_NOTEBOOK = 240, 60
_RESOLUTION = 34
# The lobes of further orbitals in one view; the first has the colours of the sheet.
_MORE_COLOURS = (("#2aa876", "#c9e265"), ("#b5479b", "#f2b5d4"), ("#c8372d", "#8fd3e8"))
_ALL_LABELLED = 12  # A molecule with more atoms has no labels on its hydrogens.

# Name, digits (None for text) and the hint on its heading.
_COLUMNS = (
    ("#", 0, "its column of the orbitals, from 1"),
    ("spin", None, ""),
    ("label", None, ""),
    ("kind", None, ""),
    ("occ", 2, "electrons"),
    ("energy", 3, "diagonal Fock element, in hartree"),
    *((f"{letter}%", 0, f"{letter} character") for letter in "spdf"),
    ("spread", 2, "<r²> − <r>², in Å²"),
    ("atoms", None, "the leading atoms and their shares"),
)


def _row(frame: Frame, key: Key) -> list[Any]:
    o, names = frame.orbitals[key], frame.analysis.names
    shares = ", ".join(f"{names[a]} {q:.0%}" for a, q in zip(o.atoms, o.shares, strict=True))
    numbers = [o.occupation, o.energy, *(100 * w for w in o.character), o.spread * BOHR**2]
    if key in frame.added:
        return [None, frame.spin(key), o.label, o.kind, *[None] * len(numbers), shares]
    rounded = [None if x is None else round(x, 5) for x in numbers]
    return [o.index + 1, frame.spin(key), table.caption(o), o.kind, *rounded, shares]


def _says_something(name: str, cells: list[Any]) -> bool:
    if name in ("d%", "f%"):
        return max(cells) >= 0.5
    if name == "occ":
        return len(set(cells)) > 1
    return any(cell not in (None, "") for cell in cells)


def _chains(subject: Subject, protein: str | os.PathLike[str] | None) -> list[np.ndarray]:
    first = subject.frames[0]
    if protein is not None:
        return cartoon.entry_chains(protein, first.model.coords)
    if subject.sites is None:
        return []
    is_carbon = np.array([atom.element == "C" for atom in first.analysis.atoms])
    return cartoon.own_chains(subject.sites, first.model.coords, is_carbon)


def _labelled(frame: Frame) -> list[int]:
    """The atoms that always carry a label; an orbital's own atoms get one while it is shown."""
    analysis = frame.analysis
    if analysis.metals and len(analysis.names) > _ALL_LABELLED:
        return sorted({atom for m in analysis.metals for atom in (m.atom, *m.ligands)})
    if len(analysis.names) > WHOLE_MOLECULE:
        return []
    few = len(analysis.names) <= _ALL_LABELLED
    return [atom.index for atom in analysis.atoms if few or atom.element != "H"]


def _data(
    subject: Subject, enclosed: float, chains: list[np.ndarray], meshes: bytearray
) -> dict[str, Any]:
    first, row_of = subject.frames[0], {key: n for n, key in enumerate(subject.listed)}
    rows = [[_row(frame, key) for key in subject.listed] for frame in subject.frames]
    kept = [
        n
        for n, (name, _, _) in enumerate(_COLUMNS)
        if _says_something(name, [row[n] for frame in rows for row in frame if row[0]])
    ]
    frames: list[dict[str, Any]] = [
        {
            "coords": frame.model.coords.round(4).tolist(),
            "bonds": frame.model.bonds.tolist(),
            "rows": [[row[n] for n in kept] for row in cells],
            "surfaces": {},
        }
        for frame, cells in zip(subject.frames, rows, strict=True)
    ]
    views, sites = {}, grouping.sites(first.analysis)
    localized = [key for key in subject.chosen if key not in first.added]
    partners = grouping.partners(first, localized)
    # The magnetic orbitals were added in their pairs.
    magnetic = [key for key in first.added if key not in first.others]
    for up, down in zip(magnetic[::2], magnetic[1::2], strict=True):
        partners |= {up: (down, 1), down: (up, 1)}
    # A long path or a long choice gets coarser meshes, whose size goes as resolution².
    crowding = len(subject.chosen) * len(subject.frames) / MOST
    resolution = max(20, round(_RESOLUTION / max(1, crowding) ** 0.5))
    for key in subject.chosen:
        surfaces = [frame.surface(key, enclosed, resolution) for frame in subject.frames]
        for entry, surface in zip(frames, surfaces, strict=True):
            lobes = [
                packing.pack(x.vertices, x.faces, meshes) | {"sign": x.sign} for x in surface.lobes
            ]
            entry["surfaces"][row_of[key]] = {"isovalue": surface.isovalue, "lobes": lobes}
        orbital = first.orbitals[key]
        site = next((sorted(atoms) for atoms in sites if orbital.atoms[0] in atoms), [])
        at = stage(key, subject.frames, surfaces, site=site)
        views[row_of[key]] = {
            "rotation": at.rotation.tolist(),
            "centre": at.centre.tolist(),
            "radius": max(0.58 * float(at.size.max()), 0 if at.magnified else 2.0),
            "atoms": at.atoms.tolist(),
            "own": [a for a, q in zip(orbital.atoms, orbital.shares, strict=True) if q > 0.15],
            "shrink": at.shrink,
            "partner": row_of[partners[key][0]] if key in partners else None,
            "sign": partners[key][1] if key in partners else 1,
        }
    path = subject.path
    own = [first.orbitals[key] for key in subject.listed if key not in first.added]
    groups = grouping.groups(first.analysis, own)
    if first.added:
        groups = [(heading or "orbitals", places) for heading, places in groups]
        groups.append(("open shells", [row_of[key] for key in first.added]))
    return {
        "version": VERSION,
        "columns": [dict(zip(("name", "digits", "hint"), _COLUMNS[n], strict=True)) for n in kept],
        "frames": frames,
        "views": views,
        "whole": packing.whole_view(np.vstack([first.model.coords, *chains])),
        "first": row_of[subject.chosen[0] if path else grouping.opening(first, localized)],
        "groups": groups,
        "labelled": _labelled(first),
        "backbone": packing.pack(*cartoon.mesh(chains), meshes) if chains else None,
        "large": bool(chains or np.count_nonzero(first.model.radii) > WHOLE_MOLECULE),
        "enclosed": f"{100 * enclosed:g}%",
        "names": first.analysis.names,
        "radii": first.model.radii.round(3).tolist(),
        "colours": first.model.colours,
        "stick": STICK_RADIUS,
        "lobeColours": [LOBE_COLOURS, *({1: a, -1: b} for a, b in _MORE_COLOURS)],
        "jumps": sorted({jump.frame for jump in path.jumps}) if path else [],
        "curves": path
        and [
            {"row": row_of[c.spin, c.index], "name": str(c), "colour": colour, "change": c.curve}
            for c, colour in zip(path.changes, cycle(CURVE_COLOURS))
        ],
    }


def _summary(subject: Subject) -> list[str]:
    if subject.path:
        arrows = ";  ".join(map(str, subject.path.changes)) or "No orbital changes."
        return [arrows, *filter(None, [subject.path.mechanism]), *subject.path._jump_lines()]
    analysis = subject.frames[0].analysis
    lines = [
        " · ".join(subject.origin),
        "; ".join(table.counts(analysis)),
        *table.locality(analysis),
        *table.notes(analysis),
    ]
    return [line for line in lines if line]


def _tags(name: str, texts: list[str]) -> str:
    return "".join(f"<{name}>{escape(text)}</{name}>" for text in texts)


def html_table(rows: list[list[str]]) -> str:
    cells = [_tags("th", rows[0]), *(_tags("td", row) for row in rows[1:])]
    return f"<table>{''.join(f'<tr>{row}</tr>' for row in cells)}</table>"


def _findings(subject: Subject) -> str:
    """The metal sites, the first one unfolded, and then the populations."""
    if subject.path:
        return ""
    analysis = subject.frames[0].analysis
    parts = [_tags("p", summary.coupling(analysis) + summary.spin_purity(analysis))]
    for n, site in enumerate(summary.sites(analysis)):
        inside = _tags("p", site.lines) + "".join(map(html_table, site.tables))
        heading = _tags("summary", [site.headline])
        parts.append(f"<details{' open' * (n == 0)}>{heading}{inside}</details>")
    if analysis.environment and (tables := analysis.environment.tables()):
        inside = _tags("summary", ["The protein around it"]) + "".join(map(html_table, tables))
        parts.append(f"<details>{inside}</details>")
    if lines := table.populations(analysis):
        inside = _tags("summary", ["Charges and bond orders"]) + _tags("pre", ["\n".join(lines)])
        parts.append(f"<details>{inside}</details>")
    return "".join(parts)


def html(subject: Subject, enclosed: float, protein: str | os.PathLike[str] | None = None) -> str:
    meshes = bytearray()
    content = _data(subject, enclosed, _chains(subject, protein), meshes)
    data = json.dumps(content, ensure_ascii=False, separators=(",", ":"))
    folder = resources.files(__package__)
    return Template((folder / "page.html").read_text("utf-8")).substitute(
        packing.library(),
        title=escape(" · ".join(filter(None, [subject.title, subject.heading]))),
        summary=_tags("p", [*subject.notes, *_summary(subject)]),
        findings=_findings(subject),
        # With no "<" in it, no label can end the element that holds the data.
        data=data.replace("<", "\\u003c"),
        meshes=packing.encoded(bytes(meshes)),
        scene=(folder / "scene.js").read_text("utf-8"),
        script=(folder / "page.js").read_text("utf-8"),
    )


def framed(page: str) -> str:
    return (
        '<iframe title="Localized orbitals" sandbox="allow-scripts allow-downloads" '
        f'style="width: 100%; height: 560px; border: 1px solid #d9dee6" srcdoc="{escape(page)}">'
        "</iframe>"
    )
