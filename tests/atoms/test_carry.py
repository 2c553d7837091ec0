import numpy as np
import pytest
from pyscf import gto
from scipy.spatial.transform import Rotation

from gpuloc.atoms.carry import superpose, turned

TURN = Rotation.random(random_state=1).as_matrix()


@pytest.mark.parametrize("cart", [False, True])
def test_a_turned_orbital_has_the_same_values_at_the_turned_points(cart):
    mol = gto.M(atom="Li 0 0 0; H 0.3 0.4 1.5", basis={"Li": "cc-pvqz", "H": "ano@2s2p"}, cart=cart)
    moved = mol.set_geom_(mol.atom_coords() @ TURN.T, unit="bohr", inplace=False)
    rng = np.random.default_rng(0)
    coeff, points = rng.normal(size=(mol.nao, 2)), rng.normal(size=(40, 3))
    values = moved.eval_gto("GTOval", points @ TURN.T) @ turned(mol, coeff, TURN)
    assert values == pytest.approx(mol.eval_gto("GTOval", points) @ coeff, abs=1e-10)


@pytest.mark.parametrize("flatten", [[1, 1, 1], [1, 1, 0], [1, 0, 0]])
def test_solid_flat_and_linear_molecules_are_superposed_without_a_mirror(flatten):
    points = np.random.default_rng(2).normal(size=(5, 3)) * flatten
    rotation, moved = superpose(points, points @ TURN.T + 30)
    assert moved == pytest.approx(points @ TURN.T + 30)
    assert np.linalg.det(rotation) == pytest.approx(1)


def test_a_stretched_linear_molecule_is_not_spun_about_its_axis():
    points = np.outer([0, 1, 2.5], [1.0, 2.0, -1.0])
    assert superpose(points, 1.1 * points)[0] == pytest.approx(np.eye(3), abs=1e-4)
