"""Whole jobs on the device path give what they give on the CPU."""

from dataclasses import replace

import numpy as np
import pytest

import gpuloc
from gpuloc.errors import ConvergenceWarning
from gpuloc.functionals import CHARGES, METHODS
from gpuloc.solver.kernels.samples import hydrogens
from tests.molecules import occupied

pytestmark = pytest.mark.slow

OPTIONS = {
    **{method: {"method": method} for method in METHODS},
    **{f"pm {charges}": {"method": "pm", "charges": charges} for charges in CHARGES},
    "fragments": {"fragments": [[0, 2], [1, 4], [3]]},
    "ndl cubed": {"method": "ndl", "exponent": 3},
    "boys fourth power": {"method": "boys", "exponent": 4},
    "fractional power": {"method": "pm", "exponent": 2.5, "charges": "lowdin"},
    "own h": {"h": (lambda x: x * np.log(x), lambda x: np.log(x) + 1, lambda x: 1 / x)},
    "minimize": {
        "minimize": True,
        "h": (np.sqrt, lambda x: 0.5 / x**0.5, lambda x: -0.25 / x**1.5),
    },
    "several starts": {"starts": 3},
    "given start": {"start": "given"},
    "sequential": {"solver": "sequential", "method": "boys"},
    "region": {"around": "O", "radius": 1.1},
}


def assert_same(cupy, result, expected):
    assert (result.device, expected.device) == ("cuda:0", "cpu")
    assert result.converged and result.stable
    assert result.storage == expected.storage
    assert result.value == pytest.approx(expected.value, rel=0, abs=1e-9)
    for array in (result.mo_coeff, result.rotation):
        assert isinstance(array, cupy.ndarray) and array.dtype == np.float64


@pytest.mark.parametrize("name", OPTIONS)
def test_a_job_gives_the_cpus_value_and_orbitals(cupy, name):
    mol, orbitals = occupied("hydroxylamine")
    options = {"tol": 1e-7, **OPTIONS[name]}
    given = cupy.asarray(orbitals)
    result = gpuloc.localize(mol, given, device="cuda", **options)
    expected = gpuloc.localize(mol, orbitals, device="cpu", **options)
    assert_same(cupy, result, expected)
    assert result.region == expected.region
    np.testing.assert_allclose(result.mo_coeff.get(), expected.mo_coeff, rtol=0, atol=1e-4)
    np.testing.assert_array_equal(given.get(), orbitals)


@pytest.mark.parametrize("method", ["npl", "boys", "pm"])
def test_many_orbitals_end_at_the_cpus_value(cupy, method):
    mol, orbitals = hydrogens(153)
    # The default start is near the maximum, and from this one tournaments are needed.
    options = {"method": method, **({"start": "random", "angle": 1} if method == "boys" else {})}
    result = gpuloc.localize(mol, cupy.asarray(orbitals), **options)
    assert_same(cupy, result, gpuloc.localize(mol, orbitals, device="cpu", **options))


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


@pytest.mark.parametrize("most_iaos", [10, 1500])
def test_the_analysis_runs_where_the_job_ran(machine, monkeypatch, most_iaos):
    monkeypatch.setattr("gpuloc.analysis.amplitudes.MOST_IAOS", most_iaos)
    monkeypatch.setattr("gpuloc.integrals.moments.SCREENED_AOS", 4)
    result = gpuloc.localize(*occupied("hydroxylamine"), device="cuda")
    machine.clear_counts()
    expected = gpuloc.analyze(replace(result, device="cpu"))
    assert not machine.launches
    found = gpuloc.analyze(result)
    assert machine.launches["multipole_moments"] > 1
    assert [o.label for o in found.orbitals] == [o.label for o in expected.orbitals]
    for rows, field in [("orbitals", "spread"), ("atoms", "charge"), ("bonds", "order")]:
        got, wanted = ([getattr(r, field) for r in getattr(a, rows)] for a in (found, expected))
        np.testing.assert_allclose(got, wanted, rtol=0, atol=1e-5)
