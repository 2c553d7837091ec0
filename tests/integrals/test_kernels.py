"""The integral kernels against PySCF, which is also what computes when they can't."""

import logging

import numpy as np
import pytest
from pyscf import gto

import gpuloc
from gpuloc.device import Device, compiler
from gpuloc.integrals import moments
from gpuloc.integrals.nuclear import Potentials, Rows
from gpuloc.integrals.pairs import ShellPairs
from gpuloc.integrals.shells import Shells
from tests import oracle


@pytest.fixture(params=["compiled", "pyscf"])
def source(request, monkeypatch):
    if request.param == "pyscf":
        monkeypatch.setattr(compiler, "host_library", lambda source: None)
    elif compiler.host_library("integrals/integrals") is None:
        pytest.skip("needs a C++ compiler")


def awkward_molecule(cart):
    """General contractions up to g, tight cores, diffuse functions and a distant nucleus."""
    basis = {"Fe": "cc-pvtz", "O": "cc-pvqz", "H": "6-31++g", "He": "sto-3g"}
    atoms = "Fe 0 0 0; O 0.3 1.2 1.1; H 3 2 4; He 90 40 1"
    return gto.M(atom=atoms, basis=basis, spin=1, cart=cart, verbose=0)


def all_potentials(mol):
    shells = Shells.of(mol, Device())
    pairs, potentials = ShellPairs.of(shells, np.ones((mol.nao, 1)), 10**7), Potentials(shells)
    rows = Rows(pairs.first, pairs.second, pairs.rows[:-1], np.ones(len(pairs.first)))
    return potentials, rows, shells.order[pairs.ao_pairs(shells)]


@pytest.mark.parametrize("cart", [False, True])
def test_nuclear_potentials_are_pyscfs_to_1e_11(source, cart):
    mol = awkward_molecule(cart)
    potentials, rows, (mu, nu) = all_potentials(mol)
    found = potentials.values(rows, potentials.nuclei(np.arange(4)), len(mu))
    expected = mol.intor("int1e_grids", grids=mol.atom_coords())[:, mu, nu].T * mol.atom_charges()
    np.testing.assert_allclose(found[:, :4], expected, rtol=0, atol=1e-11)
    assert abs(expected).max() > 600 and not found[:, 4:].any()


def test_the_sketch_is_the_same_from_both_sources(monkeypatch):
    def sketch():
        potentials, rows, _ = all_potentials(awkward_molecule(False))
        out = np.zeros((1, 33, 16))
        potentials.sketch(rows, potentials.nuclei(np.arange(4)), out)
        return out

    compiled = sketch()
    monkeypatch.setattr(compiler, "host_library", lambda source: None)
    np.testing.assert_allclose(compiled, sketch(), rtol=0, atol=1e-9)
    assert np.linalg.matrix_rank(compiled[0]) == 4


@pytest.mark.parametrize("cart", [False, True])
def test_overlap_and_moments_are_pyscfs(source, cart):
    mol = awkward_molecule(cart)
    shells = Shells.of(mol, Device())
    with mol.with_common_origin(shells.origin):
        expected = np.array([mol.intor("int1e_ovlp"), *mol.intor("int1e_r"), mol.intor("int1e_r2")])
    expected = expected[:, shells.order[:, None], shells.order]
    found = moments.integrals(shells, shells, moments.MOMENTS)
    # The origin is far from most atoms, so r² is in the thousands.
    sizes = abs(expected).max((1, 2), keepdims=True)
    np.testing.assert_allclose(found / sizes, expected / sizes, rtol=0, atol=1e-13)


@pytest.mark.parametrize("cart", [False, True])
def test_the_overlap_with_a_point_is_the_value_there(source, cart):
    mol, points = awkward_molecule(cart), np.array([[0.1, 0.2, 0.3], [1.0, 2.0, 2.5]])
    shells = Shells.of(mol, Device())
    found = moments.overlaps(shells, shells.points(points), np.eye(mol.nao), 0.0, 10**4)
    np.testing.assert_allclose(found, mol.eval_gto("GTOval", points)[:, shells.order], atol=1e-8)


def test_shells_above_g_fall_back_to_pyscf_with_a_note(caplog):
    basis = [[0, [1.0, 1.0]], [0, [0.3, 1.0]], [5, [1.0, 1.0]]]
    mol = gto.M(atom="He 0 0 0; He 0 0.3 1.1", basis=basis, verbose=0)
    values, axes = np.linalg.eigh(mol.intor("int1e_ovlp"))
    with caplog.at_level(logging.INFO, "gpuloc"):
        result = gpuloc.localize(mol, (axes / values**0.5)[:, -4:])
    assert "above g" in caplog.text
    assert result.value == pytest.approx(
        oracle.value(oracle.operators(mol, result.mo_coeff, "npl"))
    )
