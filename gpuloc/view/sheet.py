"""A labelled sheet of orbitals, as wide as a journal's page at most. Lengths are in pixels."""

import math
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib import style
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from gpuloc.analysis.table import caption
from gpuloc.reaction import ReactionPath
from gpuloc.view.orient import best_view
from gpuloc.view.raster import Camera, render
from gpuloc.view.staging import Stage, stage
from gpuloc.view.subject import CURVE_COLOURS, Frame, Key, Subject, printable
from gpuloc.view.surface import Surface

MOST = 100  # Panels, unless the orbitals are chosen.
STILLS = 5  # Frames of a path.

_DPI = 300
_RESOLUTION = 44
_PANEL, _CAPTION, _TITLE, _FOOT, _PLOT = 420, 100, 90, 56, 520
_GREY = "#5b6472"


class _Sheet:
    """A figure with a grid of panels, placed in pixels from the top left."""

    def __init__(
        self, subject: Subject, stages: Sequence[Stage], columns: int, rows: int, extra: int = 0
    ) -> None:
        self.panel = max(_PANEL, 1000 // columns)
        sizes = np.array([s.size for s in stages if not s.magnified] or [s.size for s in stages])
        # One scale for the sheet, so that sizes can be compared.
        self.scale = min(0.94 * self.panel / sizes.max(), self.panel / 3.5)
        self.tall = int(np.clip(self.scale * sizes[:, 1].max(), self.panel / 2, self.panel)) + 20
        self.top = _TITLE if subject.title else 10
        self.width = columns * self.panel
        self.bottom = self.top + rows * (self.tall + _CAPTION)
        self.height = self.bottom + extra + _FOOT * (1 + len(subject.notes))
        self.figure = Figure((self.width / _DPI, self.height / _DPI), _DPI, facecolor="white")
        self.renderer = FigureCanvasAgg(self.figure).get_renderer()
        self.text(self.width / 2, 24, subject.title[:200], 10, self.width, weight="bold")

    def text(self, x: float, y: float, words: str, size: float, room: float, **look: Any) -> None:
        """Centred, and made smaller if it is wider than `room`. A $ is not read as TeX."""
        place = x / self.width, 1 - y / self.height
        drawn = self.figure.text(
            *place, words, size=size, ha="center", va="top", parse_math=False, **look
        )
        width = drawn.get_window_extent(self.renderer).width
        if width > 0.95 * room:
            drawn.set_fontsize(size * 0.95 * room / width)

    def put(
        self, row: int, column: int, frame: Frame, key: Key, surface: Surface, at: Stage, note: str
    ) -> None:
        scale = 0.94 * min(self.panel, self.tall) / at.size.max() if at.magnified else self.scale
        camera = Camera(at.rotation, at.centre, scale, self.panel, self.tall)
        image = render(camera, frame.model, at.atoms, surface, at.shrink)
        x, y = column * self.panel, self.top + row * (self.tall + _CAPTION) + self.tall
        self.figure.figimage(image, x, self.height - y, origin="upper", zorder=-1)
        label = caption(frame.orbitals[key]) + (f" ({frame.spin(key)})" if frame.spin(key) else "")
        if at.magnified:
            note += f"  ×{scale / self.scale:.2g}"
        self.text(x + self.panel / 2, y + 2, printable(label), 8, self.panel)
        self.text(x + self.panel / 2, y + 44, note, 6.5, self.panel, color=_GREY)


def _orbitals(subject: Subject, enclosed: float) -> _Sheet:
    (frame,), count = subject.frames, len(subject.chosen)
    surfaces = [frame.surface(key, enclosed, _RESOLUTION) for key in subject.chosen]
    stages = [stage(k, [frame], [s]) for k, s in zip(subject.chosen, surfaces, strict=True)]
    rows = math.ceil(count / 5)
    columns = math.ceil(count / rows)
    sheet = _Sheet(subject, stages, columns, rows)
    for n, (key, surface, at) in enumerate(zip(subject.chosen, surfaces, stages, strict=True)):
        energy = frame.orbitals[key].energy
        note = f"#{key[1] + 1}" + ("" if energy is None else f"  {energy:.3f} Eₕ".replace("-", "−"))
        sheet.put(*divmod(n, columns), frame, key, surface, at, note)
    return sheet


def _stills(path: ReactionPath) -> list[int]:
    """Both ends, and frames between them at even steps of the orbitals' total change."""
    count = len(path.states)
    if count <= STILLS:
        return list(range(count))
    # The frames' own numbers break ties, and serve where nothing changes.
    steps = sum((np.abs(np.diff(c.curve)) for c in path.changes), np.full(count - 1, 1e-3))
    way = np.concatenate([[0], np.cumsum(steps)])
    even = np.arange(STILLS)
    nearest = np.abs(way - np.linspace(0, way[-1], STILLS)[:, None]).argmin(axis=1)
    return (np.minimum(np.maximum.accumulate(nearest - even), count - STILLS) + even).tolist()


def _path(subject: Subject, path: ReactionPath, enclosed: float) -> _Sheet:
    numbers = _stills(path)
    frames = [subject.frames[n] for n in numbers]
    surfaces = {k: [f.surface(k, enclosed, _RESOLUTION) for f in frames] for k in subject.chosen}
    stages = {key: stage(key, frames, row) for key, row in surfaces.items()}
    # Arrows are read across rows, so all rows are seen from one side.
    rotation = best_view(
        [
            (surface, frame.model.coords[stages[key].atoms])
            for key, row in surfaces.items()
            for frame, surface in zip(frames, row, strict=True)
        ]
    )
    stages = {key: stage(key, frames, row, rotation) for key, row in surfaces.items()}
    sheet = _Sheet(subject, list(stages.values()), len(frames), len(stages), _PLOT)
    for row, key in enumerate(subject.chosen):
        for column, (number, frame) in enumerate(zip(numbers, frames, strict=True)):
            note = f"frame {number + 1}"
            sheet.put(row, column, frame, key, surfaces[key][column], stages[key], note)
    _plot(sheet, subject.frames[0], path)
    return sheet


def _plot(sheet: _Sheet, first: Frame, path: ReactionPath) -> None:
    box = np.array([170, sheet.height - sheet.bottom - _PLOT + 120, 0.56 * sheet.width - 170, 380])
    axes = sheet.figure.add_axes(tuple(box / np.tile([sheet.width, sheet.height], 2)))
    x = np.arange(1, len(path.states) + 1)
    largest = sorted(path.changes, key=lambda c: -max(c.curve))[: len(CURVE_COLOURS)]
    colours = iter(CURVE_COLOURS)
    lines, names = [], []
    for change in path.changes:
        if change not in largest:
            axes.plot(x, change.curve, color="#bbbbbb", linewidth=0.6)
            continue
        lines += axes.plot(x, change.curve, "o-", color=next(colours), linewidth=1, markersize=2)
        spin = first.spin((change.spin, change.index))
        names.append(printable(str(change) + (f" ({spin})" if spin else "")))
    steps = sorted({jump.frame + 0.5 for jump in path.jumps})
    marks = [axes.axvline(step, color="#c62828", linestyle=":", linewidth=1) for step in steps]
    if marks:
        lines, names = [*lines, marks[0]], [*names, "jump"]
    axes.set_xlabel("frame", size=7.5)
    axes.set_ylabel("orbital change", size=7.5)
    axes.set_xlim(0.7, len(x) + 0.3)
    axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    axes.tick_params(labelsize=7)
    axes.spines[["top", "right"]].set_visible(False)
    if not lines:
        axes.text(0.5, 0.5, "no orbital changes", size=7.5, ha="center", transform=axes.transAxes)
        return
    size = min(7.5, 0.14 * sheet.width / (max(map(len, names)) + 6))
    legend = axes.legend(lines, names, loc=(1.03, 0.05), frameon=False, fontsize=size)
    for text in legend.get_texts():
        text.set_parse_math(False)


def save(path: Path, subject: Subject, enclosed: float) -> None:
    # A user's own style, such as TeX for all text or a dark ground, would spoil the sheet.
    with style.context("default"):
        if subject.path:
            sheet = _path(subject, subject.path, enclosed)
        else:
            sheet = _orbitals(subject, enclosed)
        lines = [f"{subject.heading}; each surface encloses {100 * enclosed:g}% of the density."]
        for n, line in enumerate(reversed([*lines, *subject.notes]), 1):
            y = sheet.height - n * _FOOT + 10
            sheet.text(sheet.width / 2, y, line, 6.5, sheet.width, color=_GREY)
        sheet.figure.savefig(path, format="png", dpi=_DPI)
