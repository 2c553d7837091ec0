"""The pages of a comparison, of spin states and of a batch: a figure beside some tables."""

from collections.abc import Mapping, Sequence
from html import escape
from typing import Any

import numpy as np
import plotly.graph_objects as go
from plotly.subplots import make_subplots

from gpuloc.analysis import Orbital
from gpuloc.atoms import carry
from gpuloc.comparison import Comparison, SpinStates
from gpuloc.comparison.spin_states import KILOJOULES
from gpuloc.device import to_host
from gpuloc.view.model import LOBE_COLOURS
from gpuloc.view.model_page import line_trace
from gpuloc.view.page import html_table
from gpuloc.view.subject import Frame

VERSION = 1
_MOST_PAIRS, _RESOLUTION = 24, 28
_PAGE = """<!doctype html>
<html lang="en"><head><meta charset="utf-8"><meta name="gpuloc-report" content="{version}">
<title>{title}</title><style>
body {{ display: flex; margin: 0; height: 100vh; font: 14px/1.4 system-ui, sans-serif; }}
main {{ flex: 3; min-width: 0; }} aside {{ flex: 2; overflow: auto; padding: 0 1em; }}
table {{ border-collapse: collapse; margin-bottom: 1.2em; }} th {{ border-bottom: 1px solid #999; }}
td, th {{ padding: .1em .6em; text-align: left; white-space: nowrap; }}
</style></head><body><main>{figure}</main><aside><h2>{title}</h2>{text}</aside></body></html>
"""


def _page(title: str, figure: go.Figure, lines: Sequence[str], tables: Sequence[Any]) -> str:
    text = "".join([*(f"<p>{escape(line)}</p>" for line in lines), *map(html_table, tables)])
    drawn = figure.update_layout(template="simple_white").to_html(
        full_html=False, default_height="100vh"
    )
    return _PAGE.format(version=VERSION, title=escape(title), figure=drawn, text=text)


def _laid_side_by_side(found: Comparison) -> list[Frame]:
    """Both states, with the second turned and moved onto the first."""
    coeffs = [[np.asarray(to_host(c)) for c, _, _ in s.wavefunction.spins()] for s in found.states]
    (first, second), pairs = (state.mol for state in found.states), np.array(found.atoms)
    fixed, moving = first.atom_coords()[pairs[:, 0]], second.atom_coords()[pairs[:, 1]]
    rotation = carry.superpose(moving, fixed)[0]
    coords = (second.atom_coords() - moving.mean(axis=0)) @ rotation.T + fixed.mean(axis=0)
    moved = carry.moved_to(second, coords)
    turned = [carry.turned(moved, coeff, rotation) for coeff in coeffs[1]]
    return [Frame(first, coeffs[0], found.analyses[0]), Frame(moved, turned, found.analyses[1])]


def _traces(frame: Frame, orbital: Orbital | None, near: np.ndarray, enclosed: float) -> list[Any]:
    """The atoms within reach of the place `near`, and the orbital if this state has one."""
    model = frame.model
    shown = np.flatnonzero((np.linalg.norm(model.coords - near, axis=1) < 6) & (model.radii > 0))
    bonds = model.bonds[np.isin(model.bonds, shown).all(axis=1)]
    x, y, z = model.coords[shown].T
    marker = {
        "color": [model.colours[a] for a in shown],
        "size": 40 * model.radii[shown],
        "opacity": 1,
    }
    names = [escape(frame.analysis.names[a]) for a in shown]
    traces = [
        line_trace("bonds", model.coords[bonds], "#777", 5),
        go.Scatter3d(x=x, y=y, z=z, mode="markers", marker=marker, text=names, hoverinfo="text"),
    ]
    if orbital is not None:
        key = orbital.spin * frame.analysis.unrestricted, orbital.index
        for lobes in frame.surface(key, enclosed, _RESOLUTION).lobes:
            (x, y, z), (i, j, k) = (
                lobes.vertices.T.astype(np.float32),
                lobes.faces.T.astype(np.int32),
            )
            colour = LOBE_COLOURS[lobes.sign]
            traces.append(go.Mesh3d(x=x, y=y, z=z, i=i, j=j, k=k, color=colour, hoverinfo="skip"))
    return traces


def comparison_page(found: Comparison, enclosed: float, title: str | None) -> str:
    """A menu chooses the pair, whose first state is on the left and second on the right."""
    frames, name = _laid_side_by_side(found), found._name
    pairs: list[tuple[str, Orbital | None, Orbital | None]] = [
        *((f"gained: {name(o)}", None, o) for o in found.gained),
        *((f"lost: {name(o)}", o, None) for o in found.lost),
        *((f"{name(x.before)} → {name(x.after)}", x.before, x.after) for x in found.changed),
    ][:_MOST_PAIRS] or [("no orbital changes", None, None)]
    figure = make_subplots(
        1, 2, specs=[[{"type": "scene"}] * 2], subplot_titles=("first", "second")
    )
    owners = []
    for number, (_, *orbitals) in enumerate(pairs):
        places = [f.model.coords[o.atoms[0]] for f, o in zip(frames, orbitals, strict=True) if o]
        near = places[0] if places else frames[0].model.coords.mean(axis=0)
        for column, (frame, orbital) in enumerate(zip(frames, orbitals, strict=True), 1):
            for trace in _traces(frame, orbital, near, enclosed):
                figure.add_trace(trace.update(visible=number == 0), 1, column)
                owners.append(number)
    buttons = [
        {
            "label": escape(pair[0]),
            "method": "restyle",
            "args": [{"visible": [n == k for n in owners]}],
        }
        for k, pair in enumerate(pairs)
    ]
    hidden = {f"{axis}axis": {"visible": False} for axis in "xyz"}
    figure.update_scenes(aspectmode="data", **hidden)
    menu = {"buttons": buttons, "x": 0, "xanchor": "left", "y": 1.1}
    figure.update_layout(updatemenus=[menu], showlegend=False, margin={"l": 0, "r": 0, "b": 0})
    return _page(title or "Two states compared", figure, [found._headline()], found._tables(None))


def spins_page(found: SpinStates, title: str | None) -> str:
    above = [KILOJOULES * (x.energy - found.states[0].energy) for x in found.states]
    marker = {"symbol": "line-ew-open", "size": 50, "line": {"width": 3}}
    spins, options = [x.spin for x in found.states], [x.options for x in found.states]
    figure = go.Figure(go.Scatter(x=spins, y=above, mode="markers", marker=marker, text=options))
    figure.update_layout(xaxis={"title": "2M_S", "dtick": 1}, yaxis_title="kJ/mol above the lowest")
    return _page(title or "Spin states", figure, found.notes, found._tables())


def batch_series(rows: Sequence[Mapping[str, str]], column: str) -> dict[str, Any]:
    """For each site, its jobs' places in the batch, their values, and their names."""
    jobs = {
        job: k for k, job in enumerate(dict.fromkeys((x["input"], x["frame"]) for x in rows), 1)
    }
    series: dict[str, list[tuple[int, float, str]]] = {}
    for row in (row for row in rows if row[column]):
        point = (
            jobs[row["input"], row["frame"]],
            float(row[column]),
            f"{row['input']}, frame {row['frame']}",
        )
        series.setdefault(row["site"] or "no metal", []).append(point)
    return {site: tuple(zip(*points, strict=True)) for site, points in series.items()}


def batch_page(rows: Sequence[Mapping[str, str]], column: str) -> str:
    figure = go.Figure().update_layout(xaxis_title="input or frame", yaxis_title=column)
    for site, (x, y, names) in batch_series(rows, column).items():
        figure.add_scatter(
            x=x, y=y, name=escape(site), text=[*map(escape, names)], mode="lines+markers"
        )
    shown = ["input", "frame", "site", "status", column, "message"]
    return _page("A batch", figure, [], [[shown, *([row[k] for k in shown] for row in rows)]])


def save_batch_plot(path: Any, rows: Sequence[Mapping[str, str]], column: str) -> None:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(6, 3.5), layout="constrained")
    axes = figure.add_subplot(xlabel="input or frame", ylabel=column.replace("_", " "))
    for site, (x, y, _) in batch_series(rows, column).items():
        axes.plot(x, y, "o-", markersize=3, linewidth=0.8, label=site)
    if 0 < len(axes.lines) <= 10:
        axes.legend()
    figure.savefig(path, format="png", dpi=200)
