"""The paths that only large sets take: screening, float32, blocks, regions, memory limits."""

import re
import tracemalloc
from functools import cache

import numpy as np
import pytest
from pyscf import gto, scf
from scipy.linalg import expm

import gpuloc
from gpuloc.device import memory
from gpuloc.driver import plan
from gpuloc.functionals import npl
from gpuloc.operators import Dense
from tests import oracle
from tests.jobs import peptide

pytestmark = pytest.mark.slow


@cache
def whole(method):
    return gpuloc.localize(*peptide(), method=method, device="cpu")


@pytest.mark.parametrize("method", ["npl", "ndl", "boys", "pm", "ibo"])
def test_a_large_set_converges_on_the_exact_functional(method):
    result, p = whole(method), 4 if method == "ibo" else 2
    assert result.stable and result.storage == ("screened" if method == "npl" else "factored")
    tensor = oracle.operators(peptide()[0], result.mo_coeff, method)
    diagonals = np.einsum("fii->fi", tensor)
    fields = np.einsum("fji,fi->ji", tensor, p * diagonals ** (p - 1))
    assert result.value == pytest.approx((diagonals**p).sum(), rel=1e-10)
    assert abs(2 * (fields - fields.T)).max() == pytest.approx(result.gradient_norm, abs=3e-7)
    assert result.gradient_norm <= 1e-6
    np.testing.assert_allclose(result.rotation.T @ result.rotation, np.eye(176), atol=1e-13)


def test_the_screened_maximum_is_stable_under_the_exact_hessian(monkeypatch):
    monkeypatch.setattr(npl, "DENSE_WORK", np.inf)
    monkeypatch.setattr(plan, "LARGE", 200)
    exact = gpuloc.localize(peptide()[0], whole("npl").mo_coeff, start="given", device="cpu")
    assert exact.storage == "dense" and exact.stable
    assert exact.value == pytest.approx(whole("npl").value, abs=1e-5)


def test_a_region_matches_the_whole_run_and_the_set_stays_a_rotation():
    mol, coeff = peptide()
    centre = next(a for a in range(45, 60) if mol.atom_symbol(a) == "O")
    result = gpuloc.localize(mol, coeff, around=centre, radius=4, device="cpu")
    region, overlap = list(result.region), mol.intor("int1e_ovlp")
    assert result.stable and 10 < len(region) < 100
    np.testing.assert_allclose(result.mo_coeff @ result.mo_coeff.T, coeff @ coeff.T, atol=1e-10)
    tensor = oracle.operators(mol, result.mo_coeff[:, region], "npl")
    assert result.value == pytest.approx(oracle.value(tensor), rel=1e-10)
    full = whole("npl").mo_coeff
    own = (full * (overlap @ full))[slice(*mol.aoslice_by_atom()[centre, 2:])].sum(0) > 0.4
    assert own.sum() == 5
    assert abs(result.mo_coeff.T @ overlap @ full[:, own]).max(0).min() > 0.999


def test_a_job_that_cannot_fit_is_refused_with_its_need_and_what_helps():
    stages = []
    with pytest.raises(gpuloc.MemoryLimitError, match=r"needs .*valence.*fragments.*region.*ranks"):
        limit = memory.resident_memory() / 1e6 + 15
        gpuloc.localize(
            *peptide(), device="cpu", max_memory=limit, progress=lambda s, _: stages.append(s)
        )
    assert not stages


@pytest.mark.parametrize("method", ["npl", "boys", "pm", "ibo"])
def test_the_least_limit_that_is_accepted_is_honoured(method, monkeypatch):
    monkeypatch.setattr("gpuloc.device.devices.resident_memory", lambda: 0)
    limit = 5.0
    while True:
        tracemalloc.start()
        try:
            gpuloc.localize(*peptide(), method=method, device="cpu", max_memory=limit)
            peak = tracemalloc.get_traced_memory()[1]
            break
        except gpuloc.MemoryLimitError as error:
            limit = 1.02 * max(limit, float(re.search(r"needs ([\d.]+) MB", str(error))[1]))
        finally:
            tracemalloc.stop()
    assert 0.25 * limit < peak / 1e6 < 1.1 * limit


def test_running_out_of_memory_is_retried_with_smaller_batches(monkeypatch):
    batches, build = [], Dense.__init__

    def fail_once(self, matrices, batch, *rest, **options):
        batches.append(batch)
        if len(batches) == 1:
            raise MemoryError
        build(self, matrices, batch, *rest, **options)

    monkeypatch.setattr(Dense, "__init__", fail_once)
    mf = scf.RHF(gto.M(atom="Li 0 0 0; H 0 0 1.6", verbose=0)).run()
    assert gpuloc.localize(mf.mol, mf.mo_coeff[:, :2]).stable
    assert batches[1] == batches[0] // 8


def test_a_region_that_holds_no_orbital_warns_and_is_empty():
    mf = scf.RHF(gto.M(atom="He 0 0 0; ghost-He 0 0 9", basis="6-31g", verbose=0)).run()
    with pytest.warns(gpuloc.GpulocWarning, match="none of these 1 orbitals"):
        result = gpuloc.localize(mf.mol, mf.mo_coeff[:, :1], around=1, radius=2)
    assert result.region == () and abs(result.rotation) == pytest.approx(1)


def test_the_plain_sweep_converges_on_screened_operators():
    mol, fragments = peptide()[0], [list(range(k, peptide()[0].natm, 6)) for k in range(6)]
    best = gpuloc.localize(mol, whole("pm").mo_coeff[:, :152], fragments=fragments).mo_coeff
    noise = np.random.default_rng(0).normal(0, 3e-4, (152, 152))
    options = {"solver": "sequential", "start": "given", "max_steps": 3}
    with pytest.warns(gpuloc.ConvergenceWarning):
        swept = gpuloc.localize(mol, best @ expm(noise - noise.T), fragments=fragments, **options)
    assert swept.storage == "screened"
    assert swept.gradient_norm < 0.05 * swept.history[0].gradient_norm
