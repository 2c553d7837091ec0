from dataclasses import replace

import matplotlib
import numpy as np
import pytest
from matplotlib.figure import Figure
from matplotlib.text import Text
from PIL import Image

import gpuloc
from gpuloc.reaction.path import Jump
from tests.reaction.paths import transfer
from tests.view.conftest import TITLE

pytestmark = pytest.mark.slow


@pytest.fixture
def figures(monkeypatch):
    """Each figure that is saved."""
    saved, save = [], Figure.savefig
    monkeypatch.setattr(Figure, "savefig", lambda f, *a, **k: (saved.append(f), save(f, *a, **k)))
    return saved


def words(figure):
    return [text.get_text() for text in figure.findobj(Text)]


def lobe_pixels(panel):
    """How many pixels are blue, and how many amber."""
    red, green, blue = np.moveaxis(np.asarray(panel, dtype=int)[..., :3], -1, 0)
    return np.sum(blue > red + 40), np.sum((red > blue + 60) & (green > blue + 40))


def test_each_orbital_has_a_labelled_panel_that_holds_it_whole(tmp_path, formaldehyde, figures):
    orbitals = gpuloc.analyze(formaldehyde).orbitals
    chosen = [next(o for o in orbitals if o.kind == kind) for kind in ("π", "core", "σ")]
    gpuloc.write_png(tmp_path / "sheet.png", formaldehyde, orbitals=chosen)
    labels = [o.label for o in chosen]
    assert [word for word in words(figures[0]) if word in labels] == labels
    pi, core, sigma = (np.asarray(image.get_array()) for image in figures[0].images)
    assert min(lobe_pixels(pi)) > 5000 and max(lobe_pixels(core)) > 2000
    assert all(panel[[0, -1]].min() == panel[:, [0, -1]].min() == 255 for panel in (pi, sigma))
    with Image.open(tmp_path / "sheet.png") as image:
        assert image.info["dpi"] == pytest.approx((300, 300), abs=0.1)
        assert min(lobe_pixels(image)) > 5000


def test_a_larger_share_gives_a_larger_surface(tmp_path, radical, figures):
    beta = gpuloc.analyze(radical).orbitals[-1]
    for enclosed in (0.4, 0.8):
        gpuloc.write_png(tmp_path / "sheet.png", radical, orbitals=[beta], enclosed=enclosed)
    small, large = (sum(lobe_pixels(figure.images[0].get_array())) for figure in figures)
    assert large > 1.3 * small
    assert f"{beta.label} (β)" in words(figures[0]) and "40%" in " ".join(words(figures[0]))


def test_titles_are_not_tex_whatever_the_users_style(tmp_path, marked_up, figures):
    with matplotlib.rc_context({"text.usetex": True, "savefig.facecolor": "black"}):
        gpuloc.write_png(tmp_path / "sheet.png", marked_up, orbitals=[1, 2, 3], title=TITLE)
    assert TITLE in words(figures[0])
    with Image.open(tmp_path / "sheet.png") as image:
        assert image.getpixel((0, 0))[:3] == (255, 255, 255)


def test_a_path_gets_a_row_for_each_change_and_a_plot_that_marks_jumps(tmp_path, figures):
    path = replace(transfer(), jumps=(Jump(0, 4, 3, 0.5, "mixing"),))
    gpuloc.write_png(tmp_path / "path.png", path)
    (figure,) = figures
    assert len(figure.images) == 10
    assert {"frame 1", "frame 6", "jump", *map(str, path.changes)} <= set(words(figure))
    *lines, mark = figure.axes[0].lines
    assert [tuple(line.get_ydata()) for line in lines] == [c.curve for c in path.changes]
    assert mark.get_xdata()[0] == 3.5
