"""What crosses between the host and the device, and when the host waits."""

import json
import subprocess
import sys
from pathlib import Path

import pytest
from pyscf.tools import molden

import gpuloc
from gpuloc.device.samples import hydrogens
from gpuloc.solver import tournament
from tests.gpu import own_kernels
from tests.molecules import occupied, rhf

pytestmark = pytest.mark.slow


def watch_sweeps(machine, monkeypatch):
    """A list that gets the number of waits and of bytes uploaded in each sweep."""
    seen, sweep = [], tournament.sweep

    def watched(*arguments, **options):
        waits, uploaded = machine.waits.total(), machine.uploads.total()
        returned = sweep(*arguments, **options)
        seen.append((machine.waits.total() - waits, machine.uploads.total() - uploaded))
        return returned

    monkeypatch.setattr(tournament, "sweep", watched)
    return seen


@pytest.mark.parametrize("method", ["npl", "boys", "ibo"])
def test_no_sweep_waits_or_uploads(machine, monkeypatch, method):
    sweeps = watch_sweeps(machine, monkeypatch)
    gpuloc.localize(*occupied("hydroxylamine"), method=method, device="cuda", start="random")
    assert set(sweeps) == {(0, 0)}


def test_a_planted_wait_inside_a_sweep_is_seen(machine, monkeypatch):
    sweeps = watch_sweeps(machine, monkeypatch)
    h = (lambda x: x * x, lambda x: (1 + bool(x.max() > -1e9)) * x, lambda x: 0 * x + 2)
    gpuloc.localize(*occupied("hydroxylamine"), h=h, device="cuda", start="random")
    assert sweeps and all(waits for waits, _ in sweeps)


def test_many_orbitals_come_down_once_and_use_only_tested_kernels(machine):
    mol, orbitals = hydrogens(153)
    tested, launched = {kernel.name for kernel in own_kernels.tested()}, set()
    machine.clear_counts()
    machine.on_launch = lambda launch: (launched.add(launch.kernel), launch.run())
    result = gpuloc.localize(mol, orbitals, device="cuda")
    results = result.mo_coeff.nbytes + result.rotation.nbytes
    assert results <= sum(machine.downloads) < results + orbitals.nbytes
    assert machine.waits.total() <= 60 * len(result.history)
    assert {kernel.name for kernel in launched if own_kernels.is_own(kernel)} <= tested


def test_the_counting_script_writes_its_six_counts(machine, tmp_path):
    molden.from_scf(rhf("water"), tmp_path / "water.molden")
    script = Path(__file__).parents[2] / "bench" / "gpu_counts.py"
    command = [sys.executable, script, "water.molden", "npl", "--json", "out.json", "--detail"]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    assert "Waits, by line" in done.stdout and "solver/" in done.stdout
    counts = json.loads((tmp_path / "out.json").read_text())["npl"]
    assert " ".join(counts) == "launches waits bytes_up kernels host_share float64_share"
    assert counts["launches"] > counts["kernels"] > 0 and counts["launches"] > counts["waits"] > 0
    assert counts["bytes_up"] >= occupied("water")[1].nbytes
    assert counts["host_share"] > 0 and 0 < counts["float64_share"] <= 1
