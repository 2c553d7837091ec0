import json
import signal
import subprocess
import sys

import numpy as np
import pytest

import gpuloc
from gpuloc.driver import checkpoint
from gpuloc.driver.ordering import Ordering
from tests import oracle
from tests.jobs import peptide
from tests.molecules import occupied


def stop_after(count):
    seen = []

    def progress(stage, _):
        seen.extend([stage] * (stage in ("sweep", "newton")))
        if len(seen) == count:
            raise KeyboardInterrupt

    return progress


@pytest.mark.parametrize("steps", [1, 4, 9])
def test_an_interrupted_run_resumes_to_the_same_result(steps, tmp_path, monkeypatch):
    monkeypatch.setattr(checkpoint.time, "monotonic", lambda: 0.0)
    mol, coeff = occupied("hydroxylamine")
    options = {"method": "boys", "starts": 3, "checkpoint": tmp_path / "run.npz"}
    with pytest.raises(KeyboardInterrupt):
        gpuloc.localize(mol, coeff, progress=stop_after(steps), **options)
    stages = []
    resumed = gpuloc.localize(mol, coeff, progress=lambda s, _: stages.append(s), **options)
    whole = gpuloc.localize(mol, coeff, method="boys", starts=3)
    np.testing.assert_allclose(resumed.mo_coeff, whole.mo_coeff, atol=1e-6)
    taken = sum(step.phase in ("sweep", "newton") for step in resumed.history)
    assert stages.count("sweep") + stages.count("newton") == taken - steps
    assert [path.name for path in tmp_path.iterdir()] == ["run.npz"]


@pytest.mark.parametrize("version", [1, 2])
def test_a_region_resumes_rightly_where_its_first_pass_would_differ(version, tmp_path, monkeypatch):
    mol, coeff = occupied("hydroxylamine")
    options = {"around": "O", "radius": 1.1, "checkpoint": tmp_path / "run.npz"}
    first = gpuloc.localize(mol, coeff, **options)
    if version == 1:
        with np.load(options["checkpoint"]) as saved:
            header, best = json.loads(saved["header"].item()), saved["best"]
        np.savez(options["checkpoint"], header=json.dumps(header | {"version": 1}), best=best)
    arrange = Ordering.arrange
    monkeypatch.setattr(Ordering, "arrange", lambda self, turn: arrange(self, turn)[:, ::-1])
    stages = []
    again = gpuloc.localize(mol, coeff, progress=lambda s, _: stages.append(s), **options)
    tensor = oracle.operators(mol, again.mo_coeff[:, list(again.region)], "npl")
    assert oracle.value(tensor) == pytest.approx(first.value, abs=1e-8)
    assert again.stable and again.value == pytest.approx(first.value, abs=1e-8)
    assert ("start" in stages) == (version == 1)


def test_a_region_of_version_1_with_another_size_begins_anew(tmp_path):
    mol, coeff = occupied("hydroxylamine")
    options = {"around": "O", "radius": 1.1, "checkpoint": tmp_path / "run.npz"}
    first = gpuloc.localize(mol, coeff, **options)
    with np.load(options["checkpoint"]) as saved:
        header = json.dumps(json.loads(saved["header"].item()) | {"version": 1})
    np.savez(options["checkpoint"], header=header, best=np.eye(len(first.region) + 1))
    np.testing.assert_allclose(
        gpuloc.localize(mol, coeff, **options).mo_coeff, first.mo_coeff, atol=1e-8
    )


def test_a_killed_process_leaves_a_checkpoint_that_resumes(tmp_path):
    tensor = np.random.default_rng(0).normal(size=(3, 12, 12))
    tensor += tensor.transpose(0, 2, 1).copy()
    np.save(tmp_path / "in.npy", tensor)
    script = (
        "import os, numpy, gpuloc; gpuloc.localize_operators(numpy.load('in.npy'), checkpoint='c',"
        "progress=lambda stage, _: stage == 'newton' and os.kill(os.getpid(), 9))"
    )
    killed = subprocess.run([sys.executable, "-c", script], cwd=tmp_path)
    assert killed.returncode == -signal.SIGKILL and (tmp_path / "c").exists()
    resumed = gpuloc.localize_operators(tensor, checkpoint=tmp_path / "c")
    whole = gpuloc.localize_operators(tensor)
    np.testing.assert_allclose(resumed.rotation, whole.rotation, atol=1e-6)


@pytest.mark.parametrize(
    "change",
    [
        {"method": "ndl"},
        {"exponent": 3},
        {"seed": 1},
        {"fragments": [[0], [1, 2]]},
        "basis",
        "order",
    ],
)
def test_a_checkpoint_of_other_input_is_refused_and_kept(change, tmp_path):
    mol, coeff = occupied("water")
    path = tmp_path / "run.npz"
    gpuloc.localize(mol, coeff, checkpoint=path)
    before = path.read_bytes()
    if change == "basis":
        mol, coeff = occupied("water", "3-21g")
    coeff = coeff[:, ::-1] if change == "order" else coeff
    with pytest.raises(gpuloc.InputError, match="other input"):
        gpuloc.localize(mol, coeff, checkpoint=path, **(change if type(change) is dict else {}))
    assert path.read_bytes() == before


def test_a_file_that_is_no_checkpoint_is_refused_and_kept(tmp_path):
    (path := tmp_path / "notes.txt").write_text("mine")
    with pytest.raises(gpuloc.InputError, match="not a gpuloc checkpoint"):
        gpuloc.localize(*occupied("water"), checkpoint=path)
    assert path.read_text() == "mine"


@pytest.mark.parametrize("version", [1, 2, 3])
def test_each_version_opens_as_written_and_a_later_one_asks_for_an_upgrade(version, tmp_path):
    """The header is spelled out, so that a change to the format or the fingerprint fails here."""
    header = {
        "format": "gpuloc-checkpoint",
        "version": version,
        "fingerprint": "21a32c67b557253576a30a7a3056b53feca39f9336007782512f342167194251",
        "history": [[0, "start", 0.0, 0.0], [0, "sweep", 0.5, 1.0]],
        "endings": [],
        "sweeping": False,
        "radius": 0.3,
    }
    path, tensor = tmp_path / "old.npz", np.array([[[0.0, 1], [1, 0]]])
    np.savez(path, header=json.dumps(header), rotation=np.array([[0.8, -0.6], [0.6, 0.8]]))
    if version == 3:
        with pytest.raises(gpuloc.InputError, match="upgrade"):
            gpuloc.localize_operators(tensor, checkpoint=path)
    else:
        result = gpuloc.localize_operators(tensor, checkpoint=path)
        assert result.history[1].value == 0.5 and result.value == pytest.approx(2)


@pytest.mark.parametrize("starts", [1, 3])
def test_a_run_that_used_up_its_steps_goes_on_when_given_more(starts, tmp_path):
    mol, coeff = occupied("hydroxylamine")
    options = {"starts": starts, "checkpoint": tmp_path / "run.npz"}
    with pytest.warns(gpuloc.ConvergenceWarning):
        first = gpuloc.localize(mol, coeff, max_steps=2, **options)
    second = gpuloc.localize(mol, coeff, **options)
    assert second.stable and second.history[:3] == first.history[:3]
    assert second.value == pytest.approx(gpuloc.localize(mol, coeff, starts=starts).value, abs=1e-8)


@pytest.mark.slow
@pytest.mark.parametrize("start", ["auto", "given"])
def test_a_large_sets_checkpoint_holds_rotations_of_the_callers_orbitals(start, tmp_path):
    """That is what the first release stored, whose solver had no basis of its own."""
    mol, coeff = peptide()
    options = {"method": "boys", "start": start, "checkpoint": tmp_path / "run.npz"}
    with pytest.raises(KeyboardInterrupt):
        gpuloc.localize(mol, coeff, progress=stop_after(2), **options)
    resumed = gpuloc.localize(mol, coeff, **options)
    with np.load(options["checkpoint"]) as saved:
        overlaps = abs(saved["best"].T @ resumed.rotation)
    assert resumed.stable and overlaps.max(0).min() == pytest.approx(1, abs=1e-12)
    assert start == "auto" or overlaps.trace() == pytest.approx(176)
