import iodata
import numpy as np
import pytest
from pyscf import gto, scf

import gpuloc
from gpuloc import InputError
from gpuloc.view import cube
from tests.molecules import occupied
from tests.reaction.paths import transfer


def read(path):
    """(points, values, the volume of a cell); far quicker than IOData."""
    lines = path.read_text().splitlines()
    header = np.array([line.split() for line in lines[2:6]], dtype=float)
    shape, axes = header[1:, 0].astype(int), header[1:, 1:]
    values = np.array(" ".join(lines[6 + int(header[0, 0]) :]).split(), dtype=float)
    return header[0, 1:] + np.indices(shape).reshape(3, -1).T @ axes, values, np.linalg.det(axes)


@pytest.mark.parametrize("kind", ["core", "σ", "π"])
def test_a_cube_holds_its_orbital_and_states_the_isovalue(tmp_path, formaldehyde, kind):
    orbital = next(o for o in gpuloc.analyze(formaldehyde).orbitals if o.kind == kind)
    (path,) = gpuloc.write_cubes(tmp_path / "new", formaldehyde, orbitals=[orbital], enclosed=0.7)
    points, values, cell = read(path)
    mol, coeff = formaldehyde.mol, formaldehyde.mo_coeff[:, orbital.index]
    assert np.allclose(values, mol.eval_gto("GTOval", points) @ coeff, rtol=1e-4, atol=1e-6)
    assert cell * np.sum(values**2) == pytest.approx(1, abs=0.02)
    isovalue = float(path.read_text().splitlines()[1].split()[1])
    assert cell * np.sum(values[np.abs(values) > isovalue] ** 2) == pytest.approx(0.7, abs=0.02)


def test_the_box_fits_the_orbital_not_the_molecule(tmp_path):
    mol = gto.M(atom="H 0 0 0; H 0 0 0.74; He 900 -900 900", basis="6-31g", verbose=0)
    result = gpuloc.localize(mol, scf.RHF(mol).run().mo_coeff[:, :2])
    for path in gpuloc.write_cubes(tmp_path, result):
        points, values, cell = read(path)
        assert np.ptp(points, axis=0).max() < 10
        assert cell * np.sum(values**2) == pytest.approx(1, abs=0.01)


def test_a_column_gives_both_spins(tmp_path, radical):
    paths = gpuloc.write_cubes(tmp_path, radical, orbitals=[2])
    assert [path.name[:4] for path in paths] == ["003a", "003b"]
    points, values, _ = read(paths[1])
    expected = radical.mol.eval_gto("GTOval", points) @ radical.mo_coeff[1][:, 2]
    assert np.allclose(values, expected, rtol=1e-4, atol=1e-6)


def test_iodata_reads_the_same_cube(tmp_path, formaldehyde):
    (path,) = gpuloc.write_cubes(tmp_path, formaldehyde, orbitals=[5])
    data, (points, values, _) = iodata.load_one(str(path)), read(path)
    assert data.atnums.tolist() == [6, 8, 1, 1]
    assert data.atcoords == pytest.approx(formaldehyde.mol.atom_coords(), abs=1e-6)
    assert np.array_equal(data.cube.data.ravel(), values)
    assert data.cube.origin + data.cube.axes[2] == pytest.approx(points[1])


def test_names_from_a_users_file_stay_inside_the_directory(tmp_path, marked_up):
    paths = gpuloc.write_cubes(tmp_path / "cubes", marked_up)
    assert sorted(paths) == sorted(tmp_path.rglob("*.cube")) and len(paths) == 7
    assert {path.parent for path in paths} == {tmp_path / "cubes"}


def test_a_failure_leaves_no_file(tmp_path, formaldehyde, monkeypatch):
    def write(path, frame, key, enclosed):
        path.write_text("begun")
        if key == (0, 3):
            raise OSError("No space left on device")

    monkeypatch.setattr(cube, "_write", write)
    with pytest.raises(InputError, match="No space"):
        gpuloc.write_cubes(tmp_path / "cubes", formaldehyde, orbitals=[2, 3, 4])
    assert not list(tmp_path.iterdir())


def test_a_path_and_a_file_in_the_way_are_refused(tmp_path):
    with pytest.raises(InputError, match="one of its `states`"):
        gpuloc.write_cubes(tmp_path, transfer())
    (tmp_path / "file").touch()
    with pytest.raises(InputError, match="can't be made a directory"):
        gpuloc.write_cubes(tmp_path / "file", gpuloc.localize(*occupied("water")))
