"""Each functional and option is the one that its definition gives."""

import tracemalloc

import numpy as np
import pytest
from pyscf import ao2mo, gto, lo, scf

import gpuloc
from gpuloc.functionals import CHARGES, METHODS, npl
from tests import oracle
from tests.molecules import GEOMETRIES, occupied, rhf

SPECIAL = {
    "cartesian": {"atom": GEOMETRIES["water"], "basis": "6-31g*", "cart": True},
    "general contraction": {"atom": GEOMETRIES["water"], "basis": "cc-pvdz"},
    "ghost": {"atom": GEOMETRIES["water"] + "; ghost-O 0 0 2.9", "basis": "6-31g"},
    "ecp": {"atom": "I 0 0 0; H 0 0 1.6", "basis": "def2-svp", "ecp": {"I": "def2-svp"}},
    "one atom": {"atom": "Ne", "basis": "6-31g"},
    "linear": {"atom": "N 0 0 0; N 0 0 1.1", "basis": "6-31g"},
    "near-singular": {"atom": "Li 0 0 0; H 0 0 1.6; ghost-H 0 0 1.6003", "basis": "6-31g"},
}


@pytest.fixture(params=SPECIAL, scope="module")
def special(request):
    mf = scf.RHF(gto.M(verbose=0, **SPECIAL[request.param])).run()
    return mf.mol, mf.mo_coeff[:, mf.mo_occ > 0]


@pytest.mark.parametrize("method", METHODS)
def test_special_molecules_localize_with_every_method(special, method):
    mol, coeff = special
    result = gpuloc.localize(mol, coeff, method=method)
    assert result.stable
    np.testing.assert_allclose(result.mo_coeff @ result.mo_coeff.T, coeff @ coeff.T, atol=1e-10)
    if method in ("npl", "ndl", "boys", "pm"):
        oracle.assert_maximum(oracle.operators(mol, result.mo_coeff, method), result)


def test_screened_operators_reach_the_dense_maximum(special, monkeypatch):
    monkeypatch.setattr(npl, "DENSE_WORK", 0)
    mol, coeff = special
    result = gpuloc.localize(mol, coeff)
    assert result.storage == "screened"
    oracle.assert_maximum(oracle.operators(mol, result.mo_coeff, "npl"), result)


@pytest.mark.parametrize("p", [2, 3, 4])
@pytest.mark.parametrize("method", ["npl", "ndl", "boys", "pm", "ibo"])
def test_whole_exponents_end_on_the_maximum_of_that_power(method, p):
    mol, coeff = occupied("hydroxylamine")
    result = gpuloc.localize(mol, coeff, method=method, exponent=p)
    oracle.assert_maximum(oracle.operators(mol, result.mo_coeff, method), result, p)


@pytest.mark.parametrize("method", ["npl", "ndl", "pm", "ibo"])
def test_a_fragment_has_the_sum_of_its_atoms_operators(method):
    mol, coeff = occupied("hydroxylamine")
    fragments = [[4, 1], [0, 3], [2]]
    result = gpuloc.localize(mol, coeff, method=method, fragments=fragments, exponent=2)
    tensor = oracle.operators(mol, result.mo_coeff, method)
    oracle.assert_maximum(np.array([tensor[atoms].sum(0) for atoms in fragments]), result)


@pytest.mark.parametrize("method", ["npl", "pm", "ibo"])
def test_a_fractional_exponent_and_the_same_h_of_ones_own_agree(method):
    mol, coeff = occupied("hydroxylamine")
    result = gpuloc.localize(mol, coeff, method=method, exponent=1.5)
    tensor = oracle.operators(mol, result.mo_coeff, method)
    assert result.stable
    assert result.value == pytest.approx(oracle.value(tensor, lambda x: abs(x) ** 1.5), rel=1e-9)
    own = gpuloc.localize(mol, coeff, method=method, h=(np.square, lambda x: 2 * x, lambda x: 2))
    assert own.value == pytest.approx(gpuloc.localize(mol, coeff, method=method, exponent=2).value)


@pytest.mark.parametrize("start", ["auto", "random"])
@pytest.mark.parametrize("method", ["ndl", "boys", "pm"])
def test_minimizing_ends_on_a_minimum(method, start):
    mol, coeff = occupied("hydroxylamine")
    result = gpuloc.localize(mol, coeff, method=method, minimize=True, start=start)
    oracle.assert_maximum(oracle.operators(mol, result.mo_coeff, method), result, sign=-1)


@pytest.mark.parametrize("charges", CHARGES)
def test_every_kind_of_charge_separates_sigma_from_pi(charges):
    mol, coeff = occupied("ethene")
    result = gpuloc.localize(mol, coeff, method="pm", charges=charges)
    odd = mol.search_ao_label("px")
    weights = (result.mo_coeff * (mol.intor("int1e_ovlp") @ result.mo_coeff))[odd].sum(0)
    assert result.stable
    np.testing.assert_allclose(np.sort(weights), [0] * 7 + [1], atol=1e-5)


def test_boys_reports_the_spread_that_pyscf_does():
    mol, coeff = occupied("hydroxylamine")
    result = gpuloc.localize(mol, coeff, method="boys")
    assert result.spread == pytest.approx(lo.Boys(mol, result.mo_coeff).cost_function(), abs=1e-9)


@pytest.mark.parametrize(("method", "integral"), [("er", "int2e"), ("vn", "int4c1e")])
def test_fitted_values_are_close_to_the_four_index_ones(method, integral):
    mol, coeff = occupied("hydroxylamine")
    result = gpuloc.localize(mol, coeff, method=method)
    exact = ao2mo.restore(1, ao2mo.full(mol.intor(integral, comp=1), result.mo_coeff), 9)
    assert result.value == pytest.approx(np.einsum("iiii", exact), rel=1e-3)
    other = gpuloc.localize(mol, coeff, method=method, auxbasis="cc-pvdz-ri")
    assert 1e-6 < abs(other.value / result.value - 1) < 0.5


def test_ibo_leaves_core_and_lone_pairs_unmixed_by_default():
    mol, coeff = occupied("water")
    result = gpuloc.localize(mol, coeff, method="ibo")
    overlaps = abs(coeff.T @ mol.intor("int1e_ovlp") @ result.mo_coeff)
    assert overlaps[0].max() > 0.98 and overlaps[4].max() > 0.9999


@pytest.mark.parametrize("method", ["boys", "ndl", "pm", "ibo"])
def test_low_rank_forms_build_no_tensor_over_atoms(method):
    count = 300
    mol = gto.M(atom=[("He", (2.0 * k, k % 3, 0)) for k in range(count)], verbose=0)
    coeff = lo.orth.lowdin(mol.intor("int1e_ovlp"))
    tracemalloc.start()
    result = gpuloc.localize(mol, coeff, method=method, device="cpu")
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert result.stable and result.storage == "factored"
    assert peak < 8 * count**3 / 3


@pytest.mark.parametrize(("method", "integral"), [("er", "int2e"), ("vn", "int4c1e")])
def test_virtual_orbitals_are_fitted_as_closely(method, integral):
    mf = rhf("water", "cc-pvdz")
    result = gpuloc.localize(mf.mol, mf.mo_coeff[:, 5:], method=method)
    exact = ao2mo.restore(1, ao2mo.full(mf.mol.intor(integral, comp=1), result.mo_coeff), 19)
    assert result.stable
    assert result.value == pytest.approx(np.einsum("iiii", exact), rel=1e-3)
