import subprocess
import sys
from dataclasses import replace

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

import gpuloc
from gpuloc import GpulocWarning, InputError
from gpuloc.view import subject
from tests.molecules import rhf
from tests.reaction.paths import solve, transfer_atoms, transfer_frames

WRITERS = [gpuloc.write_html, gpuloc.write_png, gpuloc.write_cubes]


@pytest.mark.parametrize("write", WRITERS)
@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"orbitals": [40]}, "column 40"),
        ({"orbitals": []}, "no orbitals"),
        ({"orbitals": "all"}, "must be a list"),
        ({"orbitals": [1.5]}, "not 1.5"),
        ({"enclosed": 80}, "share of the density"),
        ({"analysis": "mine"}, "not the analysis"),
    ],
)
def test_a_bad_choice_is_refused_and_leaves_no_file(
    tmp_path, formaldehyde, write, options, message
):
    with pytest.raises(InputError, match=message):
        write(tmp_path / "out", formaldehyde, **options)
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("write", WRITERS)
def test_what_cannot_be_drawn_or_written_is_refused(tmp_path, formaldehyde, write):
    with pytest.raises(InputError, match="not RHF"):
        write(tmp_path / "out", rhf("water"))
    with pytest.raises(InputError, match="no molecule"):
        write(tmp_path / "out", replace(formaldehyde.blocks[0].result, mol=None))
    with pytest.raises(InputError, match="missing"):
        write(tmp_path / "missing" / "out", formaldehyde)


def test_the_labels_of_other_orbitals_are_refused(formaldehyde):
    other = gpuloc.analyze(gpuloc.localize_scf(rhf("formaldehyde"), method="boys"))
    with pytest.raises(InputError, match="not the analysis"):
        subject.build(formaldehyde, other)
    with pytest.raises(InputError, match="another analysis"):
        subject.build(formaldehyde, orbitals=other.orbitals)


def test_the_analysis_of_other_orbitals_by_the_same_method_is_refused(formaldehyde):
    valence = gpuloc.analyze(gpuloc.localize_scf(rhf("formaldehyde"), orbitals="valence"))
    with pytest.raises(InputError, match="not the analysis"):
        subject.build(formaldehyde, valence)
    assert len(subject.build(formaldehyde, gpuloc.analyze(formaldehyde)).chosen) == 6


def test_a_long_default_is_cut_with_a_warning_and_keeps_the_pi_bonds():
    state = gpuloc.localize_scf(rhf("benzene", "sto-3g"), orbitals="valence")
    with pytest.warns(GpulocWarning, match="Only 8 of the 15"):
        chosen = subject.build(state, most=8)
    assert sum(chosen.frames[0].orbitals[key].kind != "σ" for key in chosen.chosen) == 3


def test_orbitals_that_fall_short_are_marked(formaldehyde):
    result = replace(formaldehyde.blocks[0].result, converged=False, stable=False)
    assert subject.build(result).notes == ("Not converged.",)


def test_a_turned_frame_is_drawn_in_the_place_of_the_first():
    turn = Rotation.random(random_state=0).as_matrix()
    turned = solve([(symbol, turn @ x + 9) for symbol, x in transfer_atoms(0)], charge=-1)
    before = turned.mol.atom_coords()
    first, second = subject.build(gpuloc.follow([transfer_frames()[0], turned])).frames
    assert second.model.coords == pytest.approx(first.model.coords, abs=1e-6)
    assert second.coeff((0, 5)) == pytest.approx(first.coeff((0, 5)), abs=1e-3)
    assert np.array_equal(turned.mol.atom_coords(), before)


def test_a_missing_extra_names_its_install_command(tmp_path, formaldehyde, monkeypatch):
    monkeypatch.setitem(sys.modules, "plotly", None)
    with pytest.raises(ImportError, match=r"pip install .*\[view\]"):
        gpuloc.write_html(tmp_path / "page.html", formaldehyde)
    assert formaldehyde._repr_html_() is None


def test_importing_gpuloc_or_its_cube_writer_loads_no_drawing_library():
    code = (
        "import sys, gpuloc.view.cube; print({'matplotlib', 'plotly', 'skimage'} & {*sys.modules})"
    )
    assert subprocess.check_output([sys.executable, "-c", code], text=True) == "set()\n"
