"""The notebooks run as they are stored, and print what their text says."""

import shutil
import tempfile
from pathlib import Path

import pytest

nbclient = pytest.importorskip("nbclient")
nbformat = pytest.importorskip("nbformat")
Config = pytest.importorskip("traitlets.config").Config

FOLDER = Path(__file__).resolve().parents[1] / "notebooks"
PRINTS = {
    "1-first-localization": ["converged=True, stable=True", "2 core, 2 lone pair, 3 σ, 1 π"],
    "2-organic-molecules": [
        "npl   ['C1–C4 π', 'C1–C4 σ']",
        "vn    ['C1–C4 bent', 'C1–C4 bent']",
    ],
    "3-metals": [
        "npl   d weights 1.00 1.00 1.00 1.00 1.00 0.00",
        "Fe1: oxidation state +3, d (α, β) = (5.0, 0.0)",
        "Fe2: oxidation state +2, d (α, β) = (1.0, 5.0)",
    ],
    "4-protein-site": ["Cys4 SG–Fe σ", "oxidation state +3, d (α, β) = (5.0, 0.0)"],
    "5-reaction": ["F2 lone pair → C1–F2 σ", "C1–Cl3 σ → Cl3 lone pair", "with no jump"],
    "6-own-functional": ["stable: True", "C1–C4 π"],
    "7-entry-to-casscf": ["high-spin Fe(III), S = 5/2", "Fe21 3d xy", "CASSCF converged: True"],
    "8-compact-virtuals": ["of 627264 amplitudes", "fourth-moment", "largest spread 4.1"],
}


def read(name):
    return nbformat.read(FOLDER / f"{name}.ipynb", as_version=4)


def check(notebook, name):
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", [])]
    printed = "".join(output.get("text", "") for output in outputs)
    assert [words for words in PRINTS[name] if words not in printed] == []
    assert "GpulocWarning" not in printed
    assert "ConvergenceWarning" not in printed
    assert any("image/png" in output.get("data", {}) for output in outputs)


def test_every_numbered_notebook_is_tested():
    assert {path.stem for path in FOLDER.glob("[0-9]*.ipynb")} == set(PRINTS)


@pytest.mark.parametrize("name", PRINTS)
def test_a_notebook_is_stored_small_with_its_results(name):
    check(read(name), name)
    assert (FOLDER / f"{name}.ipynb").stat().st_size < 200_000


@pytest.mark.slow
@pytest.mark.parametrize("name", PRINTS)
def test_a_notebook_runs_away_from_the_repository(name, tmp_path, monkeypatch):
    if name == "4-protein-site":
        pytest.importorskip("tblite")
    shutil.copy(FOLDER / "sheet.py", tmp_path)
    for variable in ("GPULOC_CACHE", "IPYTHONDIR", "JUPYTER_DATA_DIR"):
        monkeypatch.setenv(variable, str(tmp_path / variable))
    notebook = read(name)
    # A socket file opens no port, but its path must be short.
    with tempfile.TemporaryDirectory() as sockets:
        config = Config({"KernelManager": {"transport": "ipc", "ip": f"{sockets}/kernel"}})
        resources = {"metadata": {"path": str(tmp_path)}}
        client = nbclient.NotebookClient(
            notebook, timeout=1200, startup_timeout=300, resources=resources, config=config
        )
        client.execute()
    check(notebook, name)


def test_the_notebook_that_needs_entries_is_stored_with_its_answers():
    outputs = [output for cell in read("questions").cells for output in cell.get("outputs", [])]
    printed = "".join(output.get("text", "") for output in outputs)
    assert "β Fe 3d z2" in printed and "J cm⁻¹" in printed and "Cys9 N" in printed
