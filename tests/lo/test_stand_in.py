"""`gpuloc.lo` in the place of `pyscf.lo`: its names, its overrides, and what it passes on."""

import importlib
import inspect
import logging
import pickle
import pkgutil

import numpy as np
import pyscf.lo
import pytest
from pyscf import gto

import gpuloc
from gpuloc import lo
from tests.molecules import occupied, rhf

MODULES = ["", *(f".{module.name}" for module in pkgutil.iter_modules(pyscf.lo.__path__))]
TURN = np.linalg.qr(np.random.default_rng(0).normal(size=(5, 5)))[0]


@pytest.mark.parametrize("name", MODULES)
def test_each_of_pyscf_s_modules_can_be_imported_with_all_of_its_names(name):
    ours, theirs = {}, {}
    exec(f"from gpuloc.lo{name} import *", ours)
    exec(f"from pyscf.lo{name} import *", theirs)
    assert theirs.keys() <= ours.keys()
    module = importlib.import_module(f"gpuloc.lo{name}")
    with pytest.raises(AttributeError):
        _ = module.no_such_name


@pytest.mark.parametrize("name", ["Boys", "PM", "ER"])
def test_a_localizer_has_every_attribute_and_the_derivatives_of_pyscf_s(name):
    ours, theirs = (getattr(package, name)(*occupied("water")) for package in (lo, pyscf.lo))
    assert isinstance(ours, type(theirs)) and ours.maximize == theirs.maximize
    assert {n for n in dir(theirs) if not n.startswith("_")} <= set(dir(ours))
    step = np.cos(np.arange(10))
    (g, product, diagonal), (g0, product0, diagonal0) = ours.gen_g_hop(TURN), theirs.gen_g_hop(TURN)
    np.testing.assert_allclose([g, ours.get_grad(TURN)], [g0, g0], atol=1e-8)
    np.testing.assert_allclose([product(step), diagonal], [product0(step), diagonal0], atol=1e-8)
    np.testing.assert_allclose(ours.get_init_guess("cholesky"), theirs.get_init_guess("cholesky"))
    assert abs(ours.run().get_grad()).max() < 2e-6
    assert pickle.loads(pickle.dumps(ours.copy())).cost_function() == ours.cost_function()


@pytest.mark.parametrize("charges", ["mulliken", "lowdin", "meta_lowdin", "iao", "becke"])
def test_atomic_pops_are_those_of_pyscf(charges):
    mol, coeff = occupied("water")
    expected = pyscf.lo.pipek.atomic_pops(mol, coeff, charges)
    np.testing.assert_allclose(
        lo.PM(mol, coeff, charges).atomic_pops(mol, coeff), expected, atol=1e-8
    )


def test_populations_can_be_extended_through_super():
    class Hydroxyl(lo.PM):
        def atomic_pops(self, mol, mo_coeff, method=None):
            oxygen, first, second = super().atomic_pops(mol, mo_coeff, method)
            return np.array([oxygen + first, second])

    mol, coeff = occupied("water")
    expected = gpuloc.localize(
        mol, coeff, method="pm", charges="meta-lowdin", fragments=[[0, 1], [2]]
    )
    localizer = Hydroxyl(mol, coeff).run()
    assert localizer.cost_function() == pytest.approx(expected.value) and localizer.stable
    assert abs(localizer.gen_g_hop()[0]).max() < 1e-5


def test_a_model_hamiltonian_s_sites_serve_as_atoms():
    localizer = lo.PM(gto.M(verbose=0), TURN)
    localizer.atomic_pops = lambda mol, c: c[:, :, None] * c[:, None, :]
    np.testing.assert_allclose(np.sort(abs(localizer.kernel()))[:, -1], 1)


@pytest.mark.parametrize("base", [lo.Boys, lo.NPL])
def test_an_overridden_guess_is_the_start_and_overridden_flags_are_dumped(base):
    mol, coeff = occupied("water")
    best = base(mol, coeff).run().result.rotation
    keys = []

    class Informed(base):
        def get_init_guess(self, key="atomic"):
            assert super().get_init_guess(key).shape == (5, 5)
            return best

        def dump_flags(self, verbose=None):
            keys.append(self.init_guess)

    localizer = Informed(mol, coeff).run(max_cycle=0)
    assert keys == ["atomic"] and localizer.converged
    np.testing.assert_allclose(coeff @ localizer.result.rotation, coeff @ best, atol=1e-10)


def test_an_overridden_functional_is_the_one_that_is_optimized(caplog):
    class Fitted(lo.ER):
        def get_jk(self, u=None):
            with self.mol.with_range_coulomb(0.5):
                return super().get_jk(u)

    mol, coeff = occupied("water")
    with caplog.at_level(logging.INFO, "gpuloc"):
        localizer = Fitted(mol, coeff).run()
    assert "get_jk is overridden" in caplog.text and localizer.converged
    assert abs(localizer.get_grad()).max() < 1e-3
    assert abs(pyscf.lo.ER(mol, localizer.mo_coeff).get_grad()).max() > 1e-2


@pytest.mark.parametrize("name", ["Boys", "PM"])
def test_complex_orbitals_are_passed_on_with_a_note(name, caplog):
    mol, coeff = occupied("water")
    coeff = coeff @ TURN * np.exp(0.3j)
    ours, theirs = (getattr(p, name)(mol, coeff).set(init_guess=None) for p in (lo, pyscf.lo))
    with caplog.at_level(logging.INFO, "gpuloc"):
        assert ours.run().cost_function() == pytest.approx(theirs.run().cost_function(), abs=1e-5)
    assert "complex" in caplog.text and ours.result is None


def test_periodic_orbitals_are_passed_on():
    from pyscf.pbc import gto as periodic

    cell = periodic.M(atom="H 0 0 0; H 0 0 1; H 0 2 0; H 0 2 1.2", a=np.eye(3) * 6, verbose=0)
    coeff = lo.schmidt(cell.pbc_intor("int1e_ovlp"))
    ours, theirs = (package.PM(cell, coeff, "mulliken").run() for package in (lo, pyscf.lo))
    assert ours.cost_function() == pytest.approx(theirs.cost_function(), abs=1e-5)
    np.testing.assert_allclose(lo.ibo.ibo(cell, coeff), pyscf.lo.ibo.ibo(cell, coeff, verbose=0))


def test_iao_charges_of_virtual_orbitals_are_pyscf_s():
    mf = rhf("water")
    virtuals = mf.mo_coeff[:, 5:]
    localized = lo.PM(mf.mol, virtuals, "iao").kernel()
    np.testing.assert_allclose(localized @ localized.T, virtuals @ virtuals.T, atol=1e-10)
    assert abs(pyscf.lo.PM(mf.mol, localized, "iao").get_grad()).max() < 1e-5


@pytest.mark.parametrize("columns", [slice(8, 14), slice(9, 11), slice(8, 16), slice(0, 13)])
def test_ibo_refuses_a_few_virtuals(columns):
    mf = rhf("ethene")
    with pytest.raises(gpuloc.InputError, match="don't span"):
        lo.ibo.ibo(mf.mol, mf.mo_coeff[:, columns])


def test_localized_valence_virtuals_are_those_of_pyscf():
    mf = rhf("water")
    spaces = mf.mol, mf.mo_coeff[:, :5], mf.mo_coeff[:, 5:]
    overlap = lo.vvo.livvo(*spaces).T @ mf.get_ovlp() @ pyscf.lo.vvo.livvo(*spaces, verbose=0)
    np.testing.assert_allclose(abs(overlap).max(axis=0), 1, atol=1e-8)


def test_the_other_names_of_ibo_localize_too():
    mol, coeff = occupied("water")
    iaos, overlap = lo.iao.iao(mol, coeff), mol.intor("int1e_ovlp")
    best = lo.IBO(mol, coeff).run().cost_function()
    by_function = lo.ibo.ibo_loc(mol, coeff, iaos, overlap, exponent=4, grad_tol=1e-8, max_iter=200)
    assert lo.IBO(mol, by_function).cost_function() == pytest.approx(best)
    assert gpuloc.ibo.PM(mol, coeff, iaos, overlap, 4).run().cost_function() == pytest.approx(best)
    assert list(inspect.signature(lo.ibo.ibo).parameters) == list(
        inspect.signature(pyscf.lo.ibo.ibo).parameters
    )


def test_one_orbital_or_none_comes_back_as_it_was():
    mol, coeff = occupied("water")
    for given in (coeff[:, :1], -coeff[:, :1], coeff[:, :0]):
        assert np.array_equal(lo.Boys(mol, given).kernel(), given)
