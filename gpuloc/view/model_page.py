"""A page that shows a site's model in its protein, before any SCF. Lengths are in Å."""

from html import escape
from typing import Any

import numpy as np
import plotly.graph_objects as go

from gpuloc import chemistry
from gpuloc.io.output import atomic_path
from gpuloc.io.structure import Structure
from gpuloc.io.text import PathLike
from gpuloc.structure.spins import DOUBT
from gpuloc.view.model import colour_of

VERSION = 1
_CAP, _PROTON = "#2fb36d", "#d633c4"
# Successive α carbons are 3.8 Å apart.
_CHAIN_BREAK = 4.5
_PAGE = """<!doctype html>
<html lang="en"><head><meta charset="utf-8"><meta name="gpuloc-model-page" content="{version}">
<title>{title}</title><style>
body {{ display: flex; margin: 0; height: 100vh; font: 15px/1.4 system-ui, sans-serif; }}
main {{ flex: 2; min-width: 0; }} aside {{ flex: 1; overflow: auto; padding: 0 1em; }}
#doubts li {{ background: #fff3d6; margin-bottom: .4em; }}
</style></head><body><main>{figure}</main>
<aside><h2>{title}</h2><p>{headline}</p><h3>In doubt</h3><ul id="doubts">{doubts}</ul>
<h3>How it was built</h3><ul>{notes}</ul></aside></body></html>
"""


def line_trace(name: str, ends: np.ndarray, colour: str, width: int) -> go.Scatter3d:
    """One trace for the (k, 2, 3) segments."""
    x, y, z = np.concatenate([ends, np.full((len(ends), 1, 3), np.nan)], axis=1).reshape(-1, 3).T
    line = {"color": colour, "width": width}
    return go.Scatter3d(x=x, y=y, z=z, mode="lines", name=name, line=line, hoverinfo="skip")


def _figure(model: Structure, protein: Any) -> go.Figure:
    assert model.sites is not None
    numbers, coords = model.numbers, model.coords
    bonds = chemistry.bonds(numbers, coords)
    trace = protein.coord[(protein.atom_name == "CA") & (protein.element == "C")]
    steps = np.stack([trace[:-1], trace[1:]], axis=1)
    steps = steps[np.linalg.norm(trace[1:] - trace[:-1], axis=1) < _CHAIN_BREAK]
    figure = go.Figure(
        [line_trace("protein", steps, "#c5cad3", 3), line_trace("bonds", coords[bonds], "#555", 6)]
    )
    caps = np.array([site.atom.startswith("HX") for site in model.sites]) & (numbers == 1)
    on_polar = np.isin(np.arange(len(numbers)), bonds[(numbers[bonds] != 6).all(axis=1)])
    protons = on_polar & (numbers == 1) & ~caps
    names = np.array([escape(f"{s.residue}{s.number} {s.atom}") for s in model.sites])
    sizes = 4 + 8 * chemistry.covalent_radii(numbers)
    for name, shown in (("atoms", ~caps & ~protons), ("caps", caps), ("protons", protons)):
        colours = {"caps": _CAP, "protons": _PROTON}.get(name) or [*map(colour_of, numbers[shown])]
        x, y, z = coords[shown].T
        marker = {"color": colours, "size": sizes[shown], "opacity": 1, "line": {"color": "#333"}}
        figure.add_scatter3d(
            x=x,
            y=y,
            z=z,
            mode="markers",
            name=name,
            text=names[shown],
            hoverinfo="text",
            marker=marker,
        )
    axes = {f"{axis}axis": {"visible": False} for axis in "xyz"}
    # The camera's unit is the size of the whole scene, and it looks at the site.
    points = np.vstack([trace, coords])
    low, size = points.min(axis=0), np.ptp(points, axis=0).clip(1)
    unit = size.prod() ** (1 / 3)
    centre = (coords.mean(axis=0) - low - size / 2) / unit
    eye = centre + 1.2 * np.ptp(coords, axis=0).max() / unit
    camera = {
        key: dict(zip("xyz", at, strict=True)) for key, at in (("center", centre), ("eye", eye))
    }
    ratio = dict(zip("xyz", size / unit, strict=True))
    scene = {**axes, "aspectmode": "manual", "aspectratio": ratio, "camera": camera}
    return figure.update_layout(scene=scene, margin=dict.fromkeys("lrtb", 0))


def write_model_page(path: PathLike, model: Structure, protein: Any, headline: str) -> None:
    """`protein` holds the entry's atoms. The page needs no network."""

    def items(doubtful: bool) -> str:
        own = [note for note in model.notes if note.startswith(DOUBT) == doubtful]
        return "".join(f"<li>{escape(note.removeprefix(DOUBT))}</li>" for note in own)

    page = _PAGE.format(
        version=VERSION,
        title=escape(model.title or "The site's model"),
        headline=escape(headline),
        figure=_figure(model, protein).to_html(full_html=False, default_height="100vh"),
        doubts=items(True) or "<li>Nothing.</li>",
        notes=items(False),
    )
    with atomic_path(path) as temporary:
        temporary.write_text(page, encoding="utf-8")
