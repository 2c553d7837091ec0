import base64
import html
import io
import json
import re
from dataclasses import replace

import numpy as np
import pytest
from PIL import Image
from pyscf import gto

import gpuloc
from gpuloc.cli import main
from gpuloc.reaction.path import Jump
from gpuloc.view import cartoon
from gpuloc.wavefunction import Site
from tests.analysis import complexes
from tests.reaction.paths import transfer
from tests.structure import builders
from tests.view.browser import CHROMIUM, Browser
from tests.view.conftest import TITLE

pytestmark = pytest.mark.slow

LABELS = "#rows td:nth-child(2)"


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
    page.click(f"#rows tbody tr:nth-child({row}) td:nth-child(2)")


def test_the_page_draws_a_lit_orbital_with_no_network(page, report):
    click_row(page, "π")
    pixels = page.screenshot("#view")
    blue, amber = lobes(pixels)
    assert min(blue.sum(), amber.sum()) > 10_000
    assert np.ptp(pixels[blue][:, 2]) > 60
    assert page.texts("#name") == ["C1–O2 π"] and "80%" in page.texts("#detail")[0]
    assert page.requests() == [report.as_uri()] and page.errors() == []


def test_the_models_page_draws_its_caps_and_lists_its_doubts(browser, tmp_path):
    entry = builders.write(tmp_path / "entry.pdb", builders.complex_of("FE", [builders.CYS] * 4))
    path = tmp_path / "model.html"
    assert main(["prepare", str(entry), "--html", str(path)]) == 0
    browser.open(path)
    red, green, blue = np.moveaxis(browser.screenshot("main").astype(int), -1, 0)
    assert ((green > red + 80) & (green > blue + 40)).sum() > 200
    assert any("--oxidation" in text for text in browser.texts("#doubts li"))
    assert browser.requests() == [path.as_uri()] and browser.errors() == []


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
    page.click(LABELS)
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


def test_an_open_shell_shows_its_spin_density_and_its_magnetic_pair(browser, tmp_path):
    mol = gto.M(atom="H 0 0 0; H 0 0 2.2", basis="6-31g", verbose=0)
    mf = mol.UHF().run(np.array([np.diag([1.0, 0, 0, 0]), np.diag([0, 0, 1.0, 0])]))
    gpuloc.write_html(tmp_path / "open.html", gpuloc.localize_scf(mf))
    browser.open(tmp_path / "open.html")
    assert f"⟨S²⟩ = {mf.spin_square()[0]:.3f}" in browser.texts("#findings")[0]
    browser.run("byId('rows').focus()")
    seen = []
    for _ in range(4):
        browser.press("ArrowDown")
        seen += browser.texts("#name")
        assert np.any(lobes(browser.screenshot("#view")))
    assert seen[1].startswith("spin density") and seen[3].startswith("magnetic pair 1")
    assert browser.errors() == []


def test_a_comparison_draws_an_orbital_on_each_side(browser, tmp_path):
    states = (gto.M(atom=f"Li 0 0 0; H 0 0 {z}", verbose=0).RHF().run() for z in (1.6, 3.0))
    gpuloc.write_html(tmp_path / "two.html", gpuloc.compare(*states))
    browser.call("Page.navigate", url=(tmp_path / "two.html").as_uri())
    for _ in range(200):
        browser.run("new Promise(done => setTimeout(done, 300))")
        if browser.run("document.querySelectorAll('canvas').length") >= 2:
            halves = np.array_split(browser.screenshot("main"), 2, axis=1)
            if all(np.sum(lobes(half)) > 1000 for half in halves):
                break
    else:
        pytest.fail("the pair was not drawn")
    assert "1 changed" in browser.texts("aside p")[0] and browser.errors() == []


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


def helix(count=14):
    """The Cα atoms of an α helix that runs beside the z axis."""
    angles = np.radians(100 * np.arange(count))
    return np.c_[2.3 * np.cos(angles) + 6, 2.3 * np.sin(angles), 1.5 * np.arange(count) - 10]


@pytest.fixture(scope="module")
def site_report(tmp_path_factory):
    """The page of an iron site with a thiolate and a water, cut out of a made-up entry."""
    localized, folder = complexes.state("thiolate and water"), tmp_path_factory.mktemp("site")
    names = [("FE", "90", "FE"), ("CYS", "60", "SG"), ("CYS", "60", "HG")]
    names += [("HOH", "70", name) for name in ("O", "H1", "H2")]
    atoms = [("GLY", k + 1, "CA", xyz, "C") for k, xyz in enumerate(helix())]
    coords, elements = localized.mol.atom_coords(unit="Angstrom"), localized.mol.elements
    atoms += [(*name, *rest) for name, *rest in zip(names, coords, elements, strict=True)]
    lines = [
        f"ATOM  {k:5d} {name:<4} {residue:>3} A{number:>4}    {x:8.3f}{y:8.3f}{z:8.3f}"
        f"  1.00  0.00{element:>12}\n"
        for k, (residue, number, name, (x, y, z), element) in enumerate(atoms, 1)
    ]
    (folder / "entry.pdb").write_text("".join(lines))
    sites = tuple(Site(residue, number, "A", name) for residue, number, name in names)
    notes = (
        "assumed, not found: Fe(II) d6. That gives charge 1",
        "SCF: hf/3-21g, charge 1, spin 4, energy -1.0 hartree; saved as /home/someone/scf.chk",
    )
    wfn = replace(localized.wavefunction, sites=sites, notes=notes)
    named = replace(localized, wavefunction=wfn)
    shown = [o for o in gpuloc.analyze(named).orbitals if o.label in ("Cys60 SG–Fe σ", "Fe 3d")]
    shown = [o for o in shown if o.shape in (None, "xy")]
    gpuloc.write_html(folder / "site.html", named, orbitals=shown, protein=folder / "entry.pdb")
    return folder / "site.html"


def test_a_site_opens_on_its_most_covalent_bond_with_its_summary_and_labels(browser, site_report):
    browser.open(site_report)
    with_backbone = browser.screenshot("#view")
    assert browser.texts("#name")[0].startswith("Cys60 SG–Fe σ")
    assert "high-spin Fe(II)" in browser.texts("#findings")[0]
    origin = "assumed, not found: Fe(II) d6 · SCF: hf/3-21g, charge 1, spin 4"
    assert browser.texts("header p")[0] == origin
    assert browser.texts("th[scope=rowgroup]")[:3] == ["Fe", "Cys60", "Hoh70"]
    assert {"Fe", "Cys60 SG", "Hoh70 O"} <= set(browser.texts("#view .annotation-text"))
    browser.click("#backbone")
    assert np.sum(np.all(browser.screenshot("#view") == 255, axis=2)) > np.sum(
        np.all(with_backbone == 255, axis=2)
    )
    assert browser.errors() == [] and len(browser.requests()) == 1


def test_orbitals_are_shown_together_and_beside_their_partners_and_saved(browser, site_report):
    if browser.run("location.href") != site_report.as_uri():
        browser.open(site_report)
    browser.click("#drawn")
    browser.click("tr[data-row] input")
    red, green, blue = np.moveaxis(browser.screenshot("#view").astype(int), -1, 0)
    assert re.fullmatch(r"Cys60 SG–Fe σ \(.\), Fe 3d xy \(α\)", browser.texts("#name")[0])
    assert np.sum((green > red + 60) & (green > blue + 20)) > 300
    browser.click("#beside")
    left, right = np.array_split(browser.screenshot("#view"), 2, axis=1)
    assert min(np.sum(lobes(left)), np.sum(lobes(right))) > 500
    keys = browser.run("byId('view').layout.annotations.map(a => a.text)")
    assert "σ (α)" in keys[0] and "σ (β)" in keys[1] and "xy" not in keys[1]
    saved = Image.open(io.BytesIO(base64.b64decode(browser.run("picture()").partition(",")[2])))
    assert abs(saved.width - 2100) <= 1
    assert np.sum(lobes(np.asarray(saved.convert("RGB")))) > 10_000 and browser.errors() == []


def test_a_helix_gets_a_ribbon_through_its_atoms_and_a_break_gets_none():
    atoms = np.vstack([helix(), np.add(helix(), [30, 0, 0]), [[99, 0, 0]]])
    sites = [Site("GLY", str(k), "A", "CA") for k in range(len(atoms))]
    chains = cartoon.own_chains(sites, atoms, np.ones(len(atoms), dtype=bool))
    vertices, faces = cartoon.mesh(chains)
    distances = np.linalg.norm(vertices[:, None] - atoms, axis=2)
    assert [len(chain) for chain in chains] == [14, 14] and faces.max() == len(vertices) - 1
    assert distances[:, :-1].min(axis=0).max() < 0.2 and distances.min(axis=1).max() < 2.5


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
    # The zinc and its four side chains are 31 atoms.
    assert all(31 <= len(view["atoms"]) < 60 for view in data["views"].values())
