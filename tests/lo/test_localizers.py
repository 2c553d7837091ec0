import numpy as np
import pyscf.lo
import pytest

import gpuloc
from gpuloc import lo
from tests.molecules import occupied, rhf

CHARGES = ["meta_lowdin", "mulliken", "lowdin", "iao", "iao-biorth", "becke"]


@pytest.mark.parametrize(
    ("name", "options"), [("Boys", {}), ("ER", {}), *[("PM", {"pop_method": c}) for c in CHARGES]]
)
def test_cost_function_is_that_of_pyscf(name, options):
    mol, coeff = occupied("water")
    ours, theirs = (getattr(package, name)(mol, coeff, **options) for package in (gpuloc, pyscf.lo))
    u = np.linalg.qr(np.random.default_rng(0).normal(size=(5, 5)))[0]
    assert ours.cost_function() == pytest.approx(theirs.cost_function(), abs=1e-5)
    assert ours.cost_function(u) == pytest.approx(theirs.cost_function(u), abs=1e-5)


@pytest.mark.parametrize(("name", "best"), [("Boys", 6.893914), ("PM", 4.101411), ("ER", 8.268602)])
def test_kernel_reaches_water_s_true_optimum(name, best):
    mol, coeff = occupied("water")
    localizer = getattr(lo, name)(mol, coeff)
    localized = localizer.kernel()
    assert getattr(pyscf.lo, name)(mol, localized).cost_function() == pytest.approx(best, abs=3e-6)
    assert localizer.mo_coeff is localized and localizer.converged and localizer.stable
    assert np.allclose(coeff @ localizer.result.rotation, localized)


@pytest.mark.parametrize("name", ["NPL", "NDL", "IBO", "VN"])
def test_each_class_localizes_by_its_own_functional(name):
    mol, coeff = occupied("water")
    expected = gpuloc.localize(mol, coeff, method=name.lower()).value
    assert getattr(gpuloc, name)(mol, coeff).run().cost_function() == pytest.approx(expected)


def test_orbitals_stay_in_the_columns_that_they_are_most_like():
    mol, coeff = occupied("hydroxylamine")
    shuffled = lo.Boys(mol, coeff).kernel()[:, ::-1]
    overlap = shuffled.T @ mol.intor("int1e_ovlp") @ lo.Boys(mol, shuffled).kernel()
    assert np.allclose(np.abs(overlap), np.eye(9), atol=1e-5)


def test_the_usual_stability_loop_leaves_a_saddle():
    mol, coeff = occupied("water")
    localizer = lo.Boys(mol, coeff)
    better, stable = localizer.stability(return_status=True)
    assert not stable and localizer.mo_coeff is coeff
    localizer.kernel(better)
    assert localizer.stability(return_status=True)[1]
    assert localizer.cost_function() == pytest.approx(6.893914, abs=2e-6)


def test_a_loosely_converged_maximum_is_stable():
    mol, coeff = occupied("water")
    best, turn = lo.Boys(mol, coeff).kernel(), np.eye(5)
    turn[1:3, 1:3] = [[np.cos(1e-4), np.sin(1e-4)], [-np.sin(1e-4), np.cos(1e-4)]]
    assert lo.Boys(mol, best @ turn).stability(return_status=True)[1]


def test_attributes_take_effect():
    mol, coeff = occupied("hydroxylamine")
    ours = lo.PM(mol, coeff).run(exponent=4, pop_method="mulliken", init_guess="random")
    theirs = pyscf.lo.PM(mol, ours.mo_coeff, "mulliken").set(exponent=4)
    assert np.abs(theirs.get_grad(np.eye(9))).max() < 1e-5
    with pytest.warns(gpuloc.ConvergenceWarning):
        assert not lo.Boys(mol, coeff).run(max_cycle=1, init_guess=None).converged
    with pytest.raises(gpuloc.InputError, match="init_guess"):
        lo.Boys(mol, coeff).run(init_guess="huckel")


def test_a_script_s_own_populations_are_used():
    mol, coeff = occupied("water")
    localizer = lo.PM(mol, coeff)
    localizer.atomic_pops = lambda mol, c: pyscf.lo.pipek.atomic_pops(mol, c, "mulliken")
    expected = lo.PM(mol, coeff, "mulliken").run().cost_function()
    assert localizer.run().cost_function() == pytest.approx(expected)


def test_ibo_matches_pyscf_with_and_without_given_iaos():
    mol, coeff = occupied("formaldehyde")
    iaos = lo.vec_lowdin(lo.iao.iao(mol, coeff), mol.intor("int1e_ovlp"))
    found = [
        pyscf.lo.ibo.ibo(mol, coeff, verbose=0),
        gpuloc.ibo.ibo(mol, coeff),
        lo.ibo.ibo(mol, coeff, iaos=iaos),
        lo.ibo.ibo(mol, coeff, locmethod="PM").kernel(),
    ]
    values = [pyscf.lo.PM(mol, c, "iao").set(exponent=4).cost_function() for c in found]
    assert np.ptp(values) < 1e-8


def test_ibo_refuses_orbitals_outside_the_given_iaos():
    mf = rhf("water")
    iaos = lo.iao.iao(mf.mol, mf.mo_coeff[:, :5])
    with pytest.raises(gpuloc.InputError, match="span"):
        lo.ibo.ibo(mf.mol, mf.mo_coeff[:, 5:], iaos=iaos)


def test_long_names_are_ours_and_other_names_are_pyscf_s():
    assert lo.pipek.PipekMezey is lo.PipekMezey is gpuloc.PM and lo.boys.Boys is gpuloc.Boys
    assert lo.orth_ao is pyscf.lo.orth_ao and lo.pipek.atomic_pops is pyscf.lo.pipek.atomic_pops
