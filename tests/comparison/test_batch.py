"""Batches: failures, reruns, killed workers and MPI."""

import csv
import multiprocessing
import os
import shutil
import subprocess
import sys

import pytest
from biotite.structure import stack
from pyscf import gto
from pyscf.tools import molden

import gpuloc
from gpuloc.cli import main
from gpuloc.comparison.batch_job import Job, run
from tests.structure import builders


@pytest.fixture
def inputs(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for k in range(3):
        mf = gto.M(atom=f"Li 0 0 0; H 0 0 {1.4 + 0.2 * k}", verbose=0).RHF().run()
        molden.from_scf(mf, f"{k}.molden")
    return [f"{k}.molden" for k in range(3)]


def table():
    with open("out.csv", newline="") as file:
        return list(csv.DictReader(file))


@pytest.mark.slow
def test_a_failure_costs_its_row_and_a_rerun_does_only_what_is_missing(inputs, capsys):
    pytest.importorskip("matplotlib")
    words = ["batch", *inputs, "late.molden", "--csv", "out.csv", "--workers", "1"]
    assert main(words) == 3
    assert [row["status"] for row in table()] == ["ok", "ok", "ok", "failed"]
    assert "can't be read" in table()[3]["message"]
    alone = gpuloc.analyze(gpuloc.localize_scf(gpuloc.load(inputs[1])))
    assert float(table()[1]["charge"]) == pytest.approx(alone.atoms[0].charge, abs=1e-6)
    shutil.copy(inputs[0], "late.molden")
    shutil.copy(inputs[0], inputs[2])
    assert main([*words, "--plot", "mean_length"]) == 0
    assert "2 of 4 jobs to do" in "".join(capsys.readouterr())
    assert [float(row["mean_length"]) for row in table()] == pytest.approx([1.4, 1.6, 1.4, 1.4])
    assert os.path.getsize("out.png") > 1000


@pytest.mark.slow
def test_each_frame_of_a_trajectory_gets_a_row(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "md.xyz").write_text("".join(f"2\n\nLi 0 0 0\nH 0 0 {z}\n" for z in (1.5, 1.7)))
    rows = gpuloc.batch(["md.xyz"], "out.csv", scf={"xc": "hf", "basis": "sto-3g"}, workers=1)
    assert [(row["frame"], row["mean_length"][:3]) for row in rows] == [("1", "1.5"), ("2", "1.7")]


@pytest.mark.parametrize("suffix", ["pdb", "cif"])
def test_a_worker_reads_an_entrys_trajectory_once(tmp_path, suffix):
    lengths = [2.0, 2.2]
    frames = stack([builders.complex_of("MG", [("HOH", "O", length)] * 6) for length in lengths])
    path = builders.write(tmp_path / f"md.{suffix}", frames)
    for frame, length in enumerate(lengths, 1):
        (row,) = run(Job(str(path), frame, "", "", {}, {"scf": "xtb"}, {}), "cpu")
        assert row["mean_length"] == pytest.approx(length, abs=0.01), row
        path.write_bytes(path.read_bytes()[:600])


@pytest.mark.slow
def test_a_killed_worker_costs_one_row(inputs):
    before = set(multiprocessing.active_children())

    def kill_after_the_first(_, detail):
        if detail == "1 of 3 done":
            for worker in set(multiprocessing.active_children()) - before:
                worker.kill()

    rows = gpuloc.batch(inputs, "out.csv", workers=1, progress=kill_after_the_first)
    assert sorted(row["status"] for row in rows) == ["failed", "ok", "ok"]
    assert any("killed" in row["message"] for row in rows)
    assert {row["status"] for row in gpuloc.batch(inputs, "out.csv", workers=1)} == {"ok"}


@pytest.mark.slow
def test_two_ranks_fill_the_table(inputs):
    pytest.importorskip("mpi4py")
    if not shutil.which("mpirun"):
        pytest.skip("there is no mpirun")
    allowed = {f"OMPI_ALLOW_RUN_AS_ROOT{x}": "1" for x in ("", "_CONFIRM")}
    command = [
        "mpirun",
        "-n",
        "2",
        sys.executable,
        "-m",
        "gpuloc",
        "batch",
        *inputs,
        "--csv",
        "out.csv",
    ]
    env = os.environ | allowed | {"OMPI_MCA_rmaps_base_oversubscribe": "1"}
    done = subprocess.run(command, env=env, capture_output=True, text=True, timeout=200)
    assert done.returncode == 0 and done.stdout.count("wrote out.csv: 3 ok") == 1, done.stderr


def test_another_file_is_not_overwritten(inputs, tmp_path):
    (tmp_path / "out.csv").write_text("my,own\n1,2\n")
    with pytest.raises(gpuloc.InputError, match="not a batch's table"):
        gpuloc.batch(inputs, "out.csv")
    assert (tmp_path / "out.csv").read_text() == "my,own\n1,2\n"


def test_a_job_on_virtual_orbitals_reads_them_all(inputs):
    options = {"orbitals": "virtual", "method": "boys"}
    (row,) = run(Job(inputs[0], 1, "", "", {}, {}, options), "cpu")
    (block,) = gpuloc.localize_scf(gpuloc.load(inputs[0]), **options).blocks
    assert row["value"] == pytest.approx(block.result.value)
