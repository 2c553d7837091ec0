"""One HTML file that holds the table, the surfaces and the viewer's script. Lengths are in Å."""

import base64
import gzip
import json
from functools import cache
from html import escape
from importlib import metadata, resources
from itertools import cycle
from string import Template
from typing import Any

import numpy as np
from plotly.offline import get_plotlyjs
from pyscf.data.nist import BOHR

from gpuloc.analysis import table
from gpuloc.view.model import LOBE_COLOURS, STICK_RADIUS, WHOLE_MOLECULE
from gpuloc.view.staging import stage
from gpuloc.view.subject import CURVE_COLOURS, Frame, Key, Subject
from gpuloc.view.surface import Lobes

VERSION = 1

# Surfaces in a page, unless the orbitals are chosen; one takes about 70 kB.
MOST, MOST_IN_NOTEBOOK = 240, 60
_RESOLUTION = 34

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
    rounded = [None if x is None else round(x, 5) for x in numbers]
    return [o.index + 1, frame.spin(key), o.label, o.kind, *rounded, shares]


def _says_something(name: str, cells: list[Any]) -> bool:
    if name in ("d%", "f%"):
        return max(cells) >= 0.5
    if name == "occ":
        return len(set(cells)) > 1
    return any(cell not in (None, "") for cell in cells)


def _pack(lobes: Lobes, meshes: bytearray) -> dict[str, Any]:
    """Append x, y, z on a 14-bit grid and the faces' corners, as differences, which pack well."""
    origin = lobes.vertices.min(axis=0)
    unit = float(np.ptp(lobes.vertices, axis=0).max()) / 2**14
    start = len(meshes) // 4
    for array in (np.round((lobes.vertices - origin) / unit), lobes.faces):
        meshes += np.diff(array.T, prepend=0).astype("<i4").tobytes()
    counts = {"vertices": len(lobes.vertices), "faces": len(lobes.faces)}
    return {"sign": lobes.sign, "origin": origin.tolist(), "unit": unit, "start": start, **counts}


def _whole(subject: Subject) -> dict[str, Any]:
    coords = subject.frames[0].model.coords
    offsets = coords - coords.mean(axis=0)
    depth, up, _ = np.linalg.eigh(offsets.T @ offsets)[1].T
    return {
        "centre": coords.mean(axis=0).tolist(),
        "radius": float(np.linalg.norm(offsets, axis=1).max()) + 1.5,
        "rotation": np.array([np.cross(up, depth), up, depth]).tolist(),
    }


def _data(subject: Subject, enclosed: float, meshes: bytearray) -> dict[str, Any]:
    first, row_of = subject.frames[0], {key: n for n, key in enumerate(subject.listed)}
    rows = [[_row(frame, key) for key in subject.listed] for frame in subject.frames]
    kept = [
        n
        for n, (name, _, _) in enumerate(_COLUMNS)
        if _says_something(name, [row[n] for frame in rows for row in frame])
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
    views = {}
    # A long path or a long choice gets coarser meshes, whose size goes as resolution².
    crowding = len(subject.chosen) * len(subject.frames) / MOST
    resolution = max(20, round(_RESOLUTION / max(1, crowding) ** 0.5))
    for key in subject.chosen:
        surfaces = [frame.surface(key, enclosed, resolution) for frame in subject.frames]
        for entry, surface in zip(frames, surfaces, strict=True):
            lobes = [_pack(part, meshes) for part in surface.lobes]
            entry["surfaces"][row_of[key]] = {"isovalue": surface.isovalue, "lobes": lobes}
        at = stage(key, subject.frames, surfaces)
        views[row_of[key]] = {
            "rotation": at.rotation.tolist(),
            "centre": at.centre.tolist(),
            "radius": max(0.58 * float(at.size.max()), 0 if at.magnified else 2.0),
            "atoms": at.atoms.tolist(),
            "shrink": at.shrink,
        }
    path = subject.path
    return {
        "version": VERSION,
        "columns": [dict(zip(("name", "digits", "hint"), _COLUMNS[n], strict=True)) for n in kept],
        "frames": frames,
        "views": views,
        "whole": _whole(subject),
        "first": row_of[subject.chosen[0]],
        "large": bool(np.count_nonzero(first.model.radii) > WHOLE_MOLECULE),
        "enclosed": f"{100 * enclosed:g}%",
        "names": first.analysis.names,
        "radii": first.model.radii.round(3).tolist(),
        "colours": first.model.colours,
        "stick": STICK_RADIUS,
        "lobeColours": LOBE_COLOURS,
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
        return [arrows, *subject.path._jump_lines()]
    analysis = subject.frames[0].analysis
    return [*table.counts(analysis), *analysis.summary().splitlines(), *table.notes(analysis)]


def _encoded(raw: bytes) -> str:
    return base64.b64encode(gzip.compress(raw, 6, mtime=0)).decode()


@cache
def _library() -> dict[str, str]:
    """plotly.js, and its notice with the text of the licence, which a packed script would hide."""
    script = get_plotlyjs()
    notice = script[: script.find("*/") + 2] if script.startswith("/*") else ""
    files = [f for f in metadata.files("plotly") or [] if ".dist-info" in f.parts[0]]
    texts = [f.read_text("utf-8") for f in files if f.name.upper().startswith("LICENSE")]
    return {"library": _encoded(script.encode()), "licence": escape("\n\n".join([notice, *texts]))}


def html(subject: Subject, enclosed: float) -> str:
    meshes = bytearray()
    data = json.dumps(_data(subject, enclosed, meshes), ensure_ascii=False, separators=(",", ":"))
    folder = resources.files(__package__)
    method = f"{subject.frames[0].analysis.method.upper()} orbitals"
    return Template((folder / "page.html").read_text("utf-8")).substitute(
        _library(),
        title=escape(f"{subject.title} · {method}" if subject.title else method),
        summary="".join(f"<p>{escape(line)}</p>" for line in [*subject.notes, *_summary(subject)]),
        # With no "<" in it, no label can end the element that holds the data.
        data=data.replace("<", "\\u003c"),
        meshes=_encoded(bytes(meshes)),
        scene=(folder / "scene.js").read_text("utf-8"),
        script=(folder / "page.js").read_text("utf-8"),
    )


def framed(page: str) -> str:
    return (
        '<iframe title="Localized orbitals" sandbox="allow-scripts allow-downloads" '
        f'style="width: 100%; height: 560px; border: 1px solid #d9dee6" srcdoc="{escape(page)}">'
        "</iframe>"
    )
