import html
import json
import re
from dataclasses import replace

import numpy as np
import pytest

import gpuloc
from gpuloc.reaction.path import Jump
from tests.reaction.paths import transfer
from tests.view.browser import CHROMIUM, Browser
from tests.view.conftest import TITLE

LABELS = "tbody td:nth-child(2)"


@pytest.fixture(scope="module")
def browser(tmp_path_factory):
    if not CHROMIUM:
        pytest.skip("needs Chromium")
    browser = Browser(tmp_path_factory.mktemp("profile"))
    yield browser
    browser.close()


@pytest.fixture(scope="module")
def report(tmp_path_factory, formaldehyde):
    path = tmp_path_factory.mktemp("page") / "report.html"
    gpuloc.write_html(path, formaldehyde)
    return path


@pytest.fixture
def page(browser, report):
    """Formaldehyde's page, with no filter set. Loading is slow, so tests share one load."""
    if browser.run("location.href") != report.as_uri():
        browser.open(report)
    browser.set("#search", "")
    browser.set("#kind", "")
    return browser


def lobes(pixels):
    """Masks of the blue and of the amber pixels."""
    red, green, blue = np.moveaxis(pixels.astype(int), -1, 0)
    return blue > red + 40, (red > blue + 60) & (green > blue + 40)


def click_row(page, words):
    row = next(n for n, label in enumerate(page.texts(LABELS), 1) if words in label)
    page.click(f"tbody tr:nth-child({row})")


def test_the_page_draws_a_lit_orbital_with_no_network(page, report):
    click_row(page, "π")
    pixels = page.screenshot("#view")
    blue, amber = lobes(pixels)
    assert min(blue.sum(), amber.sum()) > 10_000
    assert np.ptp(pixels[blue][:, 2]) > 60
    assert page.texts("#name") == ["C1–O2 π"] and "80%" in page.texts("#detail")[0]
    assert page.requests() == [report.as_uri()] and page.errors() == []


def test_the_drawn_vertices_lie_on_the_orbitals_isosurface(page, formaldehyde):
    click_row(page, "π")
    page.screenshot()
    traces = page.run("byId('view').data.slice(-2).map(t => [t.x, t.y, t.z])")
    isovalue = float(re.search(r"= ([\d.]+) a", page.texts("#detail")[0])[1])
    (index,) = (o.index for o in gpuloc.analyze(formaldehyde).orbitals if o.kind == "π")
    for sign, xyz in zip((1, -1), traces, strict=True):
        ao = formaldehyde.mol.eval_gto("GTOval", np.transpose(xyz) / 0.52917721)
        values = sign * ao @ formaldehyde.mo_coeff[:, index]
        assert np.quantile(values, [0.05, 0.95]) == pytest.approx(isovalue, rel=0.05)


def test_a_row_with_no_surface_says_so(page):
    click_row(page, "1s")
    assert not np.any(lobes(page.screenshot("#view")))
    assert "no surface" in page.texts("#detail")[0]
    page.click("#drawn")
    assert len(page.texts(LABELS)) == 6
    page.click("#drawn")


def test_headings_sort_by_number_both_ways(page, formaldehyde):
    column = page.texts("th").index("energy") + 1
    expected = np.sort(formaldehyde.mo_energy[:8])
    for order in (expected, expected[::-1]):
        page.click(f"th:nth-child({column})")
        shown = [float(text) for text in page.texts(f"td:nth-child({column})")]
        assert shown == pytest.approx(order, abs=1e-3)


def test_filters_take_a_kind_and_words_as_they_are_typed(page):
    page.set("#kind", "σ")
    assert sorted(page.texts(LABELS)) == ["C1–H3 σ", "C1–H4 σ", "C1–O2 σ"]
    page.set("#search", "c1-o2")
    assert page.texts(LABELS) == ["C1–O2 σ"] and page.texts("#count") == ["1 of 8"]
    page.set("#kind", "")
    page.set("#search", "O2 pi")
    assert page.texts(LABELS) == ["C1–O2 π"]


def test_the_arrow_keys_walk_the_rows(page):
    page.click("tbody tr")
    page.press("ArrowDown")
    assert page.texts("#name") == page.texts(LABELS)[1:2]


def test_the_page_keeps_the_viewers_licence_readable(report):
    text = report.read_text(encoding="utf-8")
    assert re.search("Copyright.*Plotly", text) and "Permission is hereby granted" in text
    assert not re.search(r"""(src|href)=["']?(https?:)?//""", text)


def test_titles_and_labels_stay_text_and_spins_can_be_filtered(browser, tmp_path, marked_up):
    gpuloc.write_html(tmp_path / "marked.html", marked_up, orbitals=[1])
    browser.open(tmp_path / "marked.html")
    assert np.any(lobes(browser.screenshot("#view")))
    assert browser.run("document.title").startswith(TITLE) and TITLE in browser.texts("h1")[0]
    labels = [orbital.label for orbital in gpuloc.analyze(marked_up).orbitals]
    assert browser.texts("td:nth-child(3)") == labels and "</script><b>" in labels[0]
    assert browser.run("window.ran") is None and browser.texts("img, b") == []
    assert len(browser.requests()) == 1 and browser.errors() == []
    browser.set("#spin", "β")
    assert browser.texts("td:nth-child(2)") == ["β"] * 3


def test_the_slider_moves_along_a_path(browser, tmp_path):
    path = replace(transfer(), jumps=(Jump(0, 4, 5, 0.5, "mixing"),))
    gpuloc.write_html(tmp_path / "path.html", path)
    browser.open(tmp_path / "path.html")
    first = browser.screenshot("#view")
    assert browser.texts("#name") == [path.changes[0].before]
    browser.run("byId('frame').focus()")
    browser.press("End")
    assert np.sum(np.not_equal(lobes(first), lobes(browser.screenshot("#view")))) > 2000
    assert browser.texts("#name") == [path.changes[0].after]
    assert browser.texts(LABELS) == [orbital.label for orbital in path.analyses[-1].orbitals]
    assert browser.texts("#position") == ["frame 6 of 6 (after a jump)"]
    assert browser.run("byId('plot').data.map(t => t.y)") == [list(c.curve) for c in path.changes]
    assert browser.errors() == []


def test_a_notebook_gets_the_same_view_in_a_frame(browser, tmp_path, radical):
    shown = radical._repr_html_()
    assert shown.count("<") == 2 and "<th" in html.unescape(shown)
    (tmp_path / "notebook.html").write_text(f"<meta charset=utf-8>{shown}", encoding="utf-8")
    browser.open(tmp_path / "notebook.html")
    # The frame is sealed off, so its drawing can only be watched for.
    for _ in range(600):
        if np.sum(lobes(browser.screenshot("iframe")[:, 700:])) > 10_000:
            return
        browser.run("new Promise(done => setTimeout(done, 300))")
    pytest.fail("the frame drew no orbital")


def test_the_zinc_fingers_page_holds_its_metal_site_in_under_20_mb(shared, tmp_path):
    wavefunction = gpuloc.load(shared / "scf" / "zinc_finger.chk")
    state = gpuloc.localize_scf(wavefunction, method="boys", around=["Zn"])
    gpuloc.write_html(tmp_path / "site.html", state)
    assert (tmp_path / "site.html").stat().st_size < 20e6
    text = (tmp_path / "site.html").read_text(encoding="utf-8")
    data = json.loads(re.search(r'type="application/json">(.*?)</script>', text)[1])
    (frame,) = data["frames"]
    drawn = [frame["rows"][int(row)] for row in frame["surfaces"]]
    assert sum("Zn" in row[1] for row in drawn) == 4 and "oxidation state +2" in text
    assert all(len(view["atoms"]) < 40 for view in data["views"].values())
