"""The integral and product kernels on the device path, against PySCF and NumPy."""

import numpy as np
import pytest

from gpuloc.device import Device
from gpuloc.integrals import moments
from gpuloc.integrals.nuclear import Potentials, Rows
from gpuloc.integrals.pairs import ShellPairs
from gpuloc.integrals.shells import Shells
from gpuloc.linalg import multiply
from tests.atoms.test_amplitudes import operator_error
from tests.integrals.test_kernels import awkward_molecule


@pytest.mark.parametrize("cart", [False, True])
def test_nuclear_potentials_and_overlaps_are_pyscfs_to_1e_11(cupy, cart):
    mol = awkward_molecule(cart)
    shells = Shells.of(mol, Device(cupy))
    pairs, potentials = ShellPairs.of(shells, cupy.ones((mol.nao, 1)), 10**7), Potentials(shells)
    rows = Rows(pairs.first, pairs.second, pairs.rows[:-1], cupy.ones(len(pairs.first)))
    mu, nu = shells.order[pairs.ao_pairs(shells).get()]
    found = potentials.values(rows, potentials.nuclei(np.arange(4)), len(mu)).get()
    expected = mol.intor("int1e_grids", grids=mol.atom_coords())[:, mu, nu].T * mol.atom_charges()
    np.testing.assert_allclose(found[:, :4], expected, rtol=0, atol=1e-11)
    overlap = mol.intor("int1e_ovlp")[shells.order[:, None], shells.order]
    np.testing.assert_allclose(moments.integrals(shells, shells).get()[0], overlap, atol=1e-11)


def test_a_product_can_be_symmetric_scaled_and_added(cupy):
    left, onto = np.random.default_rng(0).normal(size=(2, 163, 163))
    scale, there = np.linspace(1, 2, 163), cupy.asarray(onto)
    multiply(cupy.asarray(left), cupy.asarray(left), 1e-11, scale=-2.0, onto=there, symmetric=True)
    multiply(cupy.asarray(left.T), cupy.asarray(onto), 1e-11, scale=cupy.asarray(scale), onto=there)
    expected = onto - 2 * left.T @ left + left @ onto * scale
    np.testing.assert_allclose(there.get(), expected, rtol=0, atol=1e-10)


@pytest.mark.slow
@pytest.mark.parametrize("charges", ["iao", "meta-lowdin"])
def test_amplitudes_from_factors_in_blocks_are_the_dense_ones(cupy, charges, monkeypatch):
    with Device(cupy) as device:
        assert operator_error("polarized", charges, device, monkeypatch, atoms=25) < 3e-8
