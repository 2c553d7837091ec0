import numpy as np
import pytest
from pyscf import gto
from scipy.spatial.transform import Rotation

from gpuloc.atoms import carry
from gpuloc.view import model
from gpuloc.view.field import Basis
from gpuloc.view.orient import best_view
from gpuloc.view.raster import Camera, render
from gpuloc.view.surface import isosurface
from tests.molecules import occupied

ALONG_Z, AGAINST_Z = np.eye(3), np.diag([-1.0, 1.0, -1.0])


def picture(mol, shell, rotation, atoms=()):
    coeff = np.eye(mol.nao)[mol.search_ao_label(shell)[0]]
    surface = isosurface(Basis(mol), coeff, 0.8)
    camera = Camera(rotation, np.zeros(3), 40.0, 121, 101)
    return render(camera, model.build(mol), np.array(atoms, dtype=int), surface).astype(
        int
    ), surface


def test_the_nearer_lobe_covers_the_farther():
    mol = gto.M(atom="Ne 0 0 0", basis="sto-3g")
    (red, _, blue), (red_behind, _, blue_behind) = (
        picture(mol, "2pz", rotation)[0][50, 60] for rotation in (ALONG_Z, AGAINST_Z)
    )
    assert blue > red + 20 and red_behind > blue_behind + 20


def test_an_atom_hides_a_lobe_only_from_the_front():
    mol = gto.M(atom="He 0 0 0; O 0 0 3", basis="sto-3g")
    front, behind = (picture(mol, "He 1s", r, [1])[0][50, 60] for r in (ALONG_Z, AGAINST_Z))
    assert front[0] > 2 * front[2] and behind[2] > behind[0]


def test_up_is_up_and_right_is_right():
    mol = gto.M(atom="He 0.8 0.6 0", basis="sto-3g")
    rows, columns = np.nonzero(picture(mol, "1s", ALONG_Z)[0][..., 0] < 250)
    assert columns.mean() > 80 and rows.mean() < 35


def test_a_sphere_is_a_smoothly_shaded_disc_of_its_radius():
    image, surface = picture(gto.M(atom="He 0 0 0", basis="sto-3g"), "1s", ALONG_Z)
    disc = np.pi * (40 * surface.radius) ** 2
    assert np.sum(image[..., 0] < 200) == pytest.approx(disc, rel=0.03)
    assert np.abs(np.diff(image[52:62, 55:72], 2, axis=1)).max() <= 3


@pytest.mark.parametrize("seed", range(3))
def test_a_pi_bond_is_seen_with_both_lobes_and_its_bond_across(seed):
    mol, coeff = occupied("ethene")
    turn = Rotation.random(random_state=seed).as_matrix()
    turned = mol.set_geom_(mol.atom_coords() @ turn.T, unit="bohr", inplace=False)
    surface = isosurface(Basis(turned), carry.turned(mol, coeff, turn)[:, -1], 0.8)
    view = best_view([(surface, model.build(turned).coords)])
    assert np.linalg.det(view) == pytest.approx(1)
    # Before the turn, x was the plane's normal and z the C=C bond.
    assert 0.1 < abs(view[2] @ turn[:, 0]) < 0.7
    assert abs(view[0] @ turn[:, 2]) > 0.85


def test_a_large_molecule_is_cut_down_to_the_orbitals_surroundings():
    mol = gto.M(atom=[("C", (1.3 * k, 0, 0)) for k in range(40)], basis="sto-3g")
    coeff = np.eye(mol.nao)[mol.search_ao_label("^20 C 2py")[0]]
    near = model.build(mol).surroundings(isosurface(Basis(mol), coeff, 0.8), [20])
    assert near.tolist() == [18, 19, 20, 21, 22]


def test_ghosts_are_not_drawn_and_an_ecp_keeps_its_element():
    mol = gto.M(atom="I 0 0 0; H 0 0 1.6; ghost-O 0 1 0", basis="def2-svp", ecp={"I": "def2-svp"})
    built = model.build(mol)
    assert built.bonds.tolist() == [[0, 1]] and built.radii[2] == 0
