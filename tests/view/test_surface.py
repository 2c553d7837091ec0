import numpy as np
import pytest
from pyscf import gto
from pyscf.data.nist import BOHR
from scipy.integrate import cumulative_trapezoid
from scipy.ndimage import map_coordinates
from scipy.spatial import KDTree
from scipy.stats import chi2

from gpuloc import InputError
from gpuloc.view import check_share
from gpuloc.view.density import sample
from gpuloc.view.field import Basis
from gpuloc.view.surface import isosurface
from tests.molecules import occupied


def volume(lobes):
    """Positive if the faces turn anticlockwise, seen from outside."""
    a, b, c = (lobes.vertices - lobes.vertices.mean(axis=0))[lobes.faces].transpose(1, 0, 2)
    return np.sum(a * np.cross(b, c)) / 6


def density_within(mol, coeff, surface, count=60):
    """∫ ψ² inside the triangles themselves: along z, between the places where a line meets them."""
    vertices = surface.vertices / BOHR
    low, high = vertices.min(axis=0), vertices.max(axis=0)
    step = (high - low) / count
    x, y = (low[:2] + (np.indices((count, count)).reshape(2, -1).T + 0.5) * step[:2]).T
    z = np.linspace(low[2], high[2], count)
    points = np.column_stack([np.repeat(x, count), np.repeat(y, count), np.tile(z, len(x))])
    density = (mol.eval_gto("GTOval", points) @ coeff).reshape(len(x), count) ** 2
    below = cumulative_trapezoid(density, z, initial=0)
    corners = np.concatenate([lobes.vertices[lobes.faces] for lobes in surface.lobes]) / BOHR
    lines = KDTree(np.column_stack([x, y])).query(corners.mean(axis=1)[:, :2], 25)[1]
    a, b, c = corners.transpose(1, 2, 0)[..., None]
    b, c, dx, dy = b - a, c - a, x[lines] - a[0], y[lines] - a[1]
    area = b[0] * c[1] - b[1] * c[0] + 1e-30
    u, v = (dx * c[1] - dy * c[0]) / area, (dy * b[0] - dx * b[1]) / area
    met = (u > 0) & (v > 0) & (u + v < 1)
    height = ((a[2] + u * b[2] + v * c[2])[met] - z[0]) / (z[1] - z[0])
    passed = map_coordinates(below, [lines[met], height], order=1, mode="nearest")
    return np.sum((np.sign(area) * met)[met] * passed) * step[0] * step[1]


@pytest.mark.parametrize("exponent", [0.02, 1.0, 3000.0])
@pytest.mark.parametrize("share", [0.3, 0.8, 0.95])
def test_a_gaussian_gives_the_sphere_of_the_chi_squared_law(exponent, share):
    mol = gto.M(atom="He 50 -20 7", basis={"He": [[0, (exponent, 1.0)]]})
    (lobes,) = isosurface(Basis(mol), np.ones(1), share).lobes
    radius = (3 * volume(lobes) / (4 * np.pi)) ** (1 / 3) / BOHR
    assert chi2.cdf(4 * exponent * radius**2, 3) == pytest.approx(share, abs=0.003)
    outward = lobes.vertices - [50, -20, 7]
    assert np.sum(outward * lobes.normals, axis=1) == pytest.approx(radius * BOHR, rel=0.01)


@pytest.mark.parametrize("shell", ["1s", "2s", "3s", "2px", "3dxy", "3dz"])
def test_the_triangles_enclose_the_share_for_a_metals_cores_and_d_shell(shell):
    mol = gto.M(atom="Fe 0.1 0.2 0.3", basis="minao")
    coeff = np.eye(mol.nao)[mol.search_ao_label(shell)[0]]
    surface = isosurface(Basis(mol), coeff, 0.8)
    assert density_within(mol, coeff, surface) == pytest.approx(0.8, abs=0.015)


@pytest.mark.parametrize(("column", "share"), [(0, 0.8), (3, 0.5), (6, 0.8), (7, 0.92)])
def test_the_triangles_enclose_the_share_in_a_molecule(column, share):
    mol, coeff = occupied("formaldehyde")
    surface = isosurface(Basis(mol), coeff[:, column], share)
    assert density_within(mol, coeff[:, column], surface) == pytest.approx(share, abs=0.015)


def test_the_isovalue_of_a_heavy_atoms_s_shells_matches_a_radial_integral():
    mol = gto.M(atom="Kr 0 0 0", basis="minao")
    r = np.geomspace(1e-5, 20, 20_000)
    for column in mol.search_ao_label("[0-9]s"):
        coeff = np.eye(mol.nao)[column]
        psi = mol.eval_gto("GTOval", np.outer(r, [0, 0, 1])) @ coeff
        inside = np.abs(psi) >= sample(Basis(mol), coeff).isovalue(0.8)
        assert np.trapezoid(4 * np.pi * r**2 * psi**2 * inside, r) == pytest.approx(0.8, abs=0.003)


def test_surfaces_are_closed():
    mol, coeff = occupied("ethene")
    for lobes in isosurface(Basis(mol), coeff[:, -1], 0.99).lobes:
        edges = np.sort(lobes.faces[:, [0, 1, 1, 2, 2, 0]].reshape(-1, 2), axis=1)
        assert set(np.unique(edges, axis=0, return_counts=True)[1]) == {2}


@pytest.mark.parametrize("cart", [False, True])
def test_far_shells_are_skipped_and_the_values_stay_right(cart):
    atoms = [("C", (1.4 * k, 0.3 * (k % 2), 0)) for k in range(30)]
    mol = gto.M(atom=atoms, basis="cc-pvdz", cart=cart)
    coeff = np.random.default_rng(0).normal(size=mol.nao)
    origin, steps, shape = np.array([8.0, -2, -2]), np.diag([0.2, 0.5, 0.5]), (30, 8, 8)
    points = origin + np.indices(shape).reshape(3, -1).T @ steps
    basis = Basis(mol)
    assert basis.shells_reaching(coeff, points, 1e-7).mean() < 0.3
    values = basis.on_grid(coeff, origin, steps, shape, 1e-7)
    assert values.ravel() == pytest.approx(mol.eval_gto("GTOval", points) @ coeff, abs=1e-6)


@pytest.mark.parametrize("share", [0, 1, 80, -0.8, float("nan"), "0.8", None])
def test_a_share_that_is_none_is_refused(share):
    with pytest.raises(InputError, match="share of the density"):
        check_share(share)
