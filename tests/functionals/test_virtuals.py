"""The variance and the fourth moment, and the hard virtual orbitals."""

from functools import cache

import numpy as np
import pytest
import scipy.linalg
from pyscf import gto

import gpuloc

WATER = np.array([(0, 0, 0), (0, 0.757, 0.587), (0.1, -0.8, 0.55)])
METHODS = ["variance", "fourth-moment"]


@cache
def water(basis="6-31g*", shift=0.0):
    atoms = list(zip("OHH", WATER / 0.529177 + shift, strict=True))
    return gto.M(atom=atoms, unit="bohr", basis=basis, verbose=0).RHF().run(conv_tol=1e-11)


def central_moments(mol, coeff, method):
    """Each orbital's, from PySCF's integrals about its own centre."""
    found = []
    for orbital, centre in zip(
        coeff.T, np.einsum("xpq,pi,qi->ix", mol.intor("int1e_r"), coeff, coeff), strict=True
    ):
        with mol.with_common_origin(centre):
            found.append(
                orbital @ mol.intor("int1e_r2" if method == "variance" else "int1e_r4") @ orbital
            )
    return np.array(found)


@pytest.mark.parametrize("exponent", [2, 3])
@pytest.mark.parametrize("method", METHODS)
def test_the_result_is_a_minimum_of_the_definition(method, exponent):
    mol, virtual = water().mol, water().mo_coeff[:, 5:]
    result = gpuloc.localize(mol, virtual, method=method, exponent=exponent)

    def value(step):
        return np.sum(
            central_moments(mol, result.mo_coeff @ scipy.linalg.expm(step), method) ** exponent
        )

    least = value(np.zeros((13, 13)))
    assert result.stable and result.value == pytest.approx(least, rel=1e-9)
    for step in 1e-4 * np.random.default_rng(0).normal(size=(4, 13, 13)):
        up, down = value(step - step.T), value(step.T - step)
        assert abs(up - down) < 0.02 * (up + down - 2 * least)


def test_the_variance_with_exponent_one_is_boys():
    mol, occupied = water().mol, water().mo_coeff[:, :5]
    boys = gpuloc.localize(mol, occupied, method="boys")
    assert gpuloc.localize(mol, occupied, method="variance", exponent=1).value == pytest.approx(
        boys.spread
    )


@pytest.mark.parametrize("method", METHODS)
def test_the_origin_does_not_matter(method):
    near, far = (
        gpuloc.localize(water(shift=x).mol, water().mo_coeff[:, 5:], method=method)
        for x in (0, 1000)
    )
    assert far.value == pytest.approx(near.value, rel=1e-9)
    np.testing.assert_allclose(far.mo_coeff, near.mo_coeff, atol=1e-4)


@pytest.mark.parametrize("basis", ["6-31g*", "aug-cc-pvdz"])
def test_the_valence_and_the_hard_virtuals_span_the_virtual_space(basis):
    mf = water(basis)
    valence, hard = (
        gpuloc.localize_scf(mf, orbitals=kind, method="variance").alpha
        for kind in ("valence-virtual", "hard-virtual")
    )
    assert (valence.shape[1], hard.shape[1]) == (2, mf.mol.nao - 7)
    overlaps = mf.mo_coeff[:, 5:].T @ mf.get_ovlp() @ np.hstack([valence, hard])
    np.testing.assert_allclose(overlaps @ overlaps.T, np.eye(len(overlaps)), atol=1e-9)


def test_the_summary_names_the_least_local_virtual_and_the_variance_shortens_it():
    largest = {}
    for method in ("boys", "variance"):
        state = gpuloc.localize_scf(water("aug-cc-pvdz"), orbitals="virtual", method=method)
        spreads = np.sqrt(central_moments(state.mol, state.alpha, "variance"))
        largest[method] = spreads.max()
        line = f"largest spread {spreads.max():.2f} bohr (orbital {spreads.argmax() + 6},"
        table = gpuloc.analyze(state).table()
        assert line in table and f"median {np.median(spreads):.2f}" in table
    assert largest["variance"] < largest["boys"]


def test_a_nearly_singular_basis_works():
    basis = {"H": [[0, [a, 1.0]] for a in (3.0, 0.5, 0.1, 0.1005, 0.02)]}
    mf = gto.M(atom="H 0 0 0; H 0 0 .74; H 0 1.5 0; H 0 1.6 .8", basis=basis, verbose=0).RHF().run()
    assert np.linalg.eigvalsh(mf.get_ovlp())[0] < 1e-6
    state = gpuloc.localize_scf(mf, orbitals="virtual", method="variance")
    overlaps = mf.mo_coeff[:, 2:].T @ mf.get_ovlp() @ state.alpha
    np.testing.assert_allclose(overlaps @ overlaps.T, np.eye(len(overlaps)), atol=1e-6)
    assert state.stable
