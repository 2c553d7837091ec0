import csv
import io
import json
import re
import sys
from pathlib import Path

import numpy as np
import pytest
from pyscf.tools import molden

import gpuloc
from gpuloc.cli import arguments, main, workflow
from gpuloc.cli.outputs import frame_paths
from tests.molecules import rhf


def stored(name):
    return json.loads(Path(name).read_text())


def test_a_structure_gives_a_table_and_files_that_agree(command):
    status, out, err = command("water.xyz HF -o out.molden --json out.json --csv out.csv")
    assert (status, err) == (0, "") and "O1–H2 σ" in out and "converged, stable" in out
    result = stored("out.json")
    assert (result["format"], result["version"], result["stable"]) == ("gpuloc-run", 1, True)
    rows = list(csv.DictReader(io.StringIO(Path("out.csv").read_text(encoding="utf-8"))))
    assert [row["label"] for row in rows] == [o["label"] for o in result["orbitals"]]

    mol, _, coeff, occ, _, _ = molden.load("out.molden")
    value = 0
    for atom, charge in enumerate(mol.atom_charges()):
        with mol.with_rinv_at_nucleus(atom):
            potential = np.diag(coeff.T @ mol.intor("int1e_rinv") @ coeff)
        value += np.sum((charge * potential[occ > 0]) ** 2)
    assert coeff.shape == (7, 7) and result["value"] == pytest.approx(value, rel=1e-8)


def test_a_second_method_reads_the_saved_scf(command):
    assert "saved as" in command("water.xyz HF").out
    assert "read from" in command("water.xyz HF -m boys").out


def test_the_example_is_bundled(command):
    assert "C3–C4 π" in command("--example HF -m ibo").out


@pytest.mark.parametrize(
    ("flags", "options"),
    [
        (
            "-m PM --charges lowdin --exponent 3",
            {"method": "pm", "charges": "lowdin", "exponent": 3},
        ),
        ("--fragments 1,H2/rest", {"fragments": [[0, 1], [2]]}),
        ("--orbitals valence -m ndl", {"orbitals": "valence", "method": "ndl"}),
        ("--orbitals 2-3,5", {"orbitals": [1, 2, 4]}),
        ("-m boys --minimize --starts 2", {"method": "boys", "minimize": True, "starts": 2}),
        ("--around H2 --radius 0.5", {"around": [1], "radius": 0.5}),
        ("--occupation 0 0.5 -m boys", {"occupation": (0, 0.5), "method": "boys"}),
    ],
)
def test_flags_mean_what_the_library_s_options_do(command, flags, options):
    mf = rhf("water")
    mf.dump_chk("water.chk")
    assert command(f"water.chk {flags} --json out.json").status == 0
    expected = gpuloc.localize_scf(mf, **options).blocks[0]
    (block,) = stored("out.json")["blocks"]
    assert block["value"] == pytest.approx(expected.result.value, rel=1e-9)
    assert block["indices"] == list(expected.indices)


def test_localizing_localized_orbitals_claims_no_energies(command):
    command("water.xyz HF -m boys -o boys.fchk")
    status, _, err = command("boys.fchk --json out.json")
    assert status == 0 and "energies are unknown" in err
    assert {o["energy"] for o in stored("out.json")["orbitals"]} == {None}


def test_pictures_show_the_chosen_orbitals(command, folder):
    flags = "--html r.html --png s.png --cube cubes --show 4b,2 --enclosed 0.7"
    assert command(f"water.xyz HF --charge 1 --spin 1 {flags}").status == 0
    assert len(list((folder / "cubes").iterdir())) == 3
    assert Path("s.png").read_bytes().startswith(b"\x89PNG") and Path("r.html").stat().st_size


def test_frames_are_followed_as_a_path_from_structures_or_wavefunctions(command):
    water = Path("water.xyz").read_text()
    frames = [water.replace("0 0.757", f"0 {y}") for y in (0.757, 0.8, 0.85)]
    Path("path.xyz").write_text("".join(frames))
    status, out, _ = command("path.xyz HF --json p.json --csv p.csv -o p.molden")
    result = stored("p.json")
    assert status == 0 and "over 3 frames" in out and result["format"] == "gpuloc-path-run"
    rows = list(csv.DictReader(io.StringIO(Path("p.csv").read_text(encoding="utf-8"))))
    assert [row["frame"] for row in rows] == list("000011112222")
    assert command("p-001.molden p-002.molden p-003.molden --json q.json").status == 0
    values = [[frame["value"] for frame in stored(f"{name}.json")["frames"]] for name in "pq"]
    assert np.allclose(*values, rtol=1e-7)


def test_a_frame_s_number_goes_before_the_whole_suffix():
    names = [frame_paths(name, 2)[1] for name in ("a.b/c.d.molden.gz", "x.fchk", "molden.input")]
    assert names == ["a.b/c.d-002.molden.gz", "x-002.fchk", "frame-002.molden.input"]


def test_a_run_that_falls_short_writes_its_best_and_exits_with_3(command):
    status, out, err = command("water.xyz HF --start given --max-steps 0 --json out.json")
    assert status == 3 and "NOT converged" in out and "warning" in err
    assert stored("out.json")["converged"] is False


@pytest.mark.parametrize(
    ("line", "status", "cause"),
    [
        ("", 2, "--example"),
        ("water.xyz --starts x", 2, "--starts"),
        ("water.xyz --jsno a", 2, "--jsno"),
        ("water.xyz --radius 3", 2, "--around"),
        ("absent.xyz", 1, "absent.xyz"),
        ("water.xyz -m nbo", 1, "npl, ndl"),
        ("water.xyz --charges lowdin", 1, "applies to pm"),
        ("water.xyz --starts 0", 1, "starts"),
        ("water.xyz --device cuda:99", 1, "not available"),
        ("water.xyz --max-memory lots", 1, "4GB"),
        ("water.xyz --orbitals all", 1, "valence"),
        ("water.xyz --orbitals 0-3", 1, "--orbitals"),
        ("water.xyz --show 1;2 --cube c", 1, "--show"),
        ("water.xyz --occupation 2 1", 1, "empty"),
        ("water.xyz --around Fe", 1, "no Fe"),
        ("water.xyz --around H1", 1, "atom 1 is not H"),
        ("water.xyz --fragments 1-2/2-3", 1, "atom 2 is in two"),
        ("water.xyz --fragments 1/2", 1, "atom 3 is in no"),
        ("water.xyz --spin 1", 1, "impossible"),
        ("water.xyz --spin 2 --flip-spin 4", 1, "1 to 3"),
        ("water.xyz --json water.xyz", 1, "overwrite the input"),
        ("water.xyz --json a --csv ./a", 1, "both --json and --csv"),
        ("water.xyz --html no/such/r.html", 1, "no directory"),
        ("water.xyz --cube water.xyz", 1, "needs a directory"),
        ("water.xyz -o out.txt", 1, "molden"),
        ("water.xyz --png s.png --enclosed 80", 1, "0.8"),
    ],
)
def test_a_fault_gets_one_line_before_any_scf(command, folder, line, status, cause):
    outcome = command(line)
    assert (outcome.status, outcome.out) == (status, "")
    assert re.fullmatch(r"gpuloc: error: .*\n", outcome.err) and cause in outcome.err
    assert [p.name for p in folder.parent.rglob("*") if p.is_file()] == ["water.xyz"]


def test_scf_options_are_refused_for_a_wavefunction(command):
    rhf("water").dump_chk("water.chk")
    assert "has its own orbitals" in command("water.chk --basis sto-3g").err


@pytest.mark.parametrize(
    ("module", "flags", "extra"),
    [("plotly", "--html r.html", "view"), ("mpi4py.MPI", "--mpi", "mpi")],
)
def test_a_missing_extra_is_named_before_the_work(command, monkeypatch, module, flags, extra):
    monkeypatch.setitem(sys.modules, module, None)
    status, out, err = command(f"water.xyz {flags}")
    assert (status, out) == (1, "") and f"[{extra}]" in err


def test_an_unforeseen_error_has_a_traceback_only_on_request(command, monkeypatch):
    monkeypatch.setattr(workflow, "localize_scf", lambda *_, **__: 1 / 0)
    assert command("water.xyz HF").err.count("\n") == 1
    assert "Traceback" in command("water.xyz HF --debug").err


def test_progress_shows_on_a_terminal(monkeypatch):
    class Terminal(io.StringIO):
        def isatty(self):
            return True

    monkeypatch.setattr(sys, "stderr", Terminal())
    assert main(["water.xyz", "--xc", "hf", "--basis", "sto-3g"]) == 0
    assert "SCF" in sys.stderr.getvalue() and "\n" not in sys.stderr.getvalue()


def test_a_terminal_without_unicode_gets_words(monkeypatch):
    monkeypatch.setattr(sys, "stdout", io.TextIOWrapper(io.BytesIO(), encoding="ascii"))
    assert main(["water.xyz", "--xc", "hf", "--basis", "sto-3g"]) == 0
    assert b"O1-H2 sigma" in sys.stdout.buffer.getvalue()


def test_the_manual_names_only_real_flags_and_the_help_every_method(command):
    pages = [Path(__file__).parents[2] / "docs" / name for name in ("command.md", "entries.md")]
    manual = "".join(page.read_text(encoding="utf-8") for page in pages)
    actions = [*arguments.parser()._actions, *arguments.prepare_parser()._actions]
    flags = {flag for action in actions for flag in action.option_strings}
    assert set(re.findall(r"(?<![-\w])--[a-z][-a-z]+", manual)) <= flags
    words = set(re.findall(r"[\w-]+", re.sub(r"-\n\s+", "-", command("--help").out)))
    assert {*gpuloc.functionals.METHODS, *gpuloc.functionals.CHARGES} <= words
