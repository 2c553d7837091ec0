"""Proof 3: whole jobs on the GPU path give what they give on the CPU."""

import numpy as np
import pytest

import gpuloc
from gpuloc.device import cuda, select
from gpuloc.device.samples import hydrogens
from gpuloc.errors import ConvergenceWarning
from gpuloc.functionals import npl
from gpuloc.operators import Dense, Driver
from gpuloc.operators.sharded import Shard, Sharded
from gpuloc.solver import Record, Settings, maximize
from tests.gpu import jobs
from tests.molecules import occupied


def assert_same(cupy, result, expected):
    assert (result.device, expected.device) == ("cuda:0", "cpu")
    assert result.converged and result.stable
    assert result.storage == expected.storage
    assert result.value == pytest.approx(expected.value, rel=0, abs=1e-9)
    for array in (result.mo_coeff, result.rotation):
        assert isinstance(array, cupy.ndarray) and array.dtype == np.float64


@pytest.mark.parametrize("name", jobs.OPTIONS)
def test_a_job_gives_the_cpus_value_and_orbitals(cupy, monkeypatch, name):
    mol, orbitals, options = jobs.small(name, monkeypatch)
    options = {"tol": 1e-7, **options}
    given = cupy.asarray(orbitals)
    result = gpuloc.localize(mol, given, device="cuda", **options)
    expected = gpuloc.localize(mol, orbitals, device="cpu", **options)
    assert_same(cupy, result, expected)
    assert (result.storage == "screened") == (name == "screened")
    assert result.region == expected.region
    np.testing.assert_allclose(result.mo_coeff.get(), expected.mo_coeff, rtol=0, atol=1e-4)
    np.testing.assert_array_equal(given.get(), orbitals)


@pytest.mark.parametrize(
    ("method", "storage"),
    [("npl", "screened"), ("boys", "factored"), ("pm", "factored"), ("npl", "dense")],
)
def test_float32_steps_for_many_orbitals_end_at_the_cpus_value(cupy, monkeypatch, method, storage):
    mol, orbitals = hydrogens(153)
    options = {"method": method}
    if storage == "dense":
        monkeypatch.setattr(npl, "DENSE_ORBITALS", 200)
        options = {"fragments": np.arange(mol.natm).reshape(34, -1).tolist(), "method": "npl"}
    options |= jobs.TURNED
    dtypes, rotate = set(), cuda.rotate_pairs
    monkeypatch.setattr(cuda, "rotate_pairs", lambda *a: (dtypes.add(a[0].dtype), rotate(*a)))
    result = gpuloc.localize(mol, cupy.asarray(orbitals), device="cuda", **options)
    assert_same(cupy, result, gpuloc.localize(mol, orbitals, device="cpu", **options))
    assert result.storage == storage
    assert np.dtype(np.float32) in dtypes


@pytest.mark.parametrize(("count", "n"), [(1, 1), (1, 2), (1, 7), (3, 8), (12, 35)])
def test_own_operators_give_the_cpus_value(cupy, count, n):
    rng = np.random.default_rng(n)
    turn = np.linalg.qr(rng.normal(size=(n, n)))[0]
    noise = 0.02 * rng.normal(size=(count, n, n))
    operators = turn.T @ (rng.normal(size=(count, n, 1)) * np.eye(n) + noise + noise.mT) @ turn
    result = gpuloc.localize_operators(cupy.asarray(operators))
    assert_same(cupy, result, gpuloc.localize_operators(operators, device="cpu"))


def test_safeguarded_sequential_sweeps_follow_the_cpus(cupy):
    options = {"solver": "sequential", "method": "ibo", "max_steps": 2, "start": "random"}
    with pytest.warns(ConvergenceWarning):
        values = [
            gpuloc.localize(*occupied("hydroxylamine"), device=device, **options).value
            for device in ("cuda", "cpu")
        ]
    assert values[0] == pytest.approx(values[1], rel=0, abs=1e-9)


def test_a_saddle_is_left_for_the_cpus_maximum(cupy):
    mol, orbitals = occupied("benzene", "sto-3g")
    options = {"method": "boys", "start": "given"}
    result = gpuloc.localize(mol, cupy.asarray(orbitals), **options)
    assert_same(cupy, result, gpuloc.localize(mol, orbitals, device="cpu", **options))
    assert "saddle" in {step.phase for step in result.history}


def test_soft_modes_solved_on_patches_give_the_cpus_value(cupy, monkeypatch):
    mol, orbitals = hydrogens(153)
    expected = gpuloc.localize(mol, orbitals, device="cpu")
    patched = jobs.call_every_mode_soft(monkeypatch)
    assert_same(cupy, gpuloc.localize(mol, cupy.asarray(orbitals)), expected)
    assert patched


def test_numpy_input_comes_back_as_numpy(cupy):
    result = gpuloc.localize(*occupied("water"), device="cuda")
    assert result.device == "cuda:0"
    assert type(result.mo_coeff) is type(result.rotation) is np.ndarray


def test_cupy_input_comes_back_as_cupy_from_the_cpu(cupy):
    mol, orbitals = occupied("water")
    result = gpuloc.localize(mol, cupy.asarray(orbitals), device="cpu")
    assert result.device == "cpu"
    assert isinstance(result.mo_coeff, cupy.ndarray) and isinstance(result.rotation, cupy.ndarray)


@pytest.mark.parametrize("n", [0, 1, 2])
def test_the_fewest_orbitals_run(cupy, n):
    mol, orbitals = occupied("water")
    result = gpuloc.localize(mol, cupy.asarray(orbitals[:, :n]))
    assert_same(cupy, result, gpuloc.localize(mol, orbitals[:, :n], device="cpu"))


@pytest.mark.parametrize(("first", "second"), [("cuda", "cuda"), ("cuda", "cpu"), ("cpu", "cuda")])
def test_a_checkpoint_resumes_on_either_device(cupy, tmp_path, first, second):
    mol, orbitals = occupied("hydroxylamine")
    options = {"checkpoint": tmp_path / "run.npz", "starts": 2}

    def interrupt(stage, detail):
        if detail.startswith("start 2"):
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        gpuloc.localize(mol, orbitals, device=first, progress=interrupt, **options)
    told = []
    result = gpuloc.localize(
        mol, orbitals, device=second, progress=lambda _, d: told.append(d), **options
    )
    assert not any(detail.startswith("step") for detail in told)
    expected = gpuloc.localize(mol, orbitals, device="cpu", starts=2)
    assert result.value == pytest.approx(expected.value, rel=0, abs=1e-9)


def test_a_metal_complex_with_soft_modes_gives_the_cpus_value(cupy, shared):
    wfn = gpuloc.load(shared / "scf" / "ni_co4.chk")
    orbitals = wfn.mo_coeff[:, wfn.mo_occ > 0]
    result = gpuloc.localize(wfn.mol, cupy.asarray(orbitals), method="ibo")
    assert_same(cupy, result, gpuloc.localize(wfn.mol, orbitals, method="ibo", device="cpu"))


def test_pyscfs_interface_keeps_cupy_arrays(cupy):
    mol, orbitals = occupied("hydroxylamine")
    localized = gpuloc.Boys(mol, cupy.asarray(orbitals)).kernel()
    assert isinstance(localized, cupy.ndarray)
    np.testing.assert_allclose(localized.get(), gpuloc.Boys(mol, orbitals).kernel(), atol=1e-4)


def test_operators_shared_among_ranks_give_the_value_of_the_whole(cupy):
    operators = np.random.default_rng(0).normal(size=(6, 9, 9))
    operators += operators.mT
    h, device = Driver.power(2), select("cuda")
    own, other = (Dense(cupy.asarray(part), 10**6) for part in np.split(operators, 2))
    shard = Shard(other, h, device)

    def ask(work, name, *arguments):
        assert not any(isinstance(a, cupy.ndarray) for a in arguments)
        return work(), [getattr(shard, name)(*arguments)]

    outcome = maximize(Sharded(own, ask), h, lambda _: cupy.eye(9), Settings(), Record())
    expected = gpuloc.localize_operators(operators, start="given", device="cpu")
    assert outcome.ending.stable
    assert outcome.ending.value == pytest.approx(expected.value, rel=0, abs=1e-9)
