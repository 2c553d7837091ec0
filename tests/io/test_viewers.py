"""Our files in other programs: Jmol itself, and the rules by which IboView and Multiwfn read."""

import re
import shutil
import subprocess
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from pyscf import gto
from pyscf.data.nist import BOHR

import gpuloc

JMOL = Path("/usr/share/java/JmolData.jar")
MOLECULES = {
    "d and f": {"atom": "F 0 0 0; H .4 .5 .66", "basis": "cc-pvtz"},
    "ECP": {"atom": "I 0 0 0; H .7 .9 1.1", "basis": "def2-svp", "ecp": {"I": "def2-svp"}},
}


def localized(name):
    return gpuloc.localize_scf(gto.M(**MOLECULES[name], verbose=0).RHF().run())


@pytest.mark.slow
@pytest.mark.parametrize("suffix", ["molden", "fchk"])
@pytest.mark.parametrize("name", MOLECULES)
def test_jmol_reads_the_elements_and_an_orbitals_values(tmp_path, name, suffix):
    if not (JMOL.exists() and shutil.which("java")):
        pytest.skip("Debian's jmol is not installed")
    state = localized(name)
    gpuloc.save(tmp_path / f"a.{suffix}", state)
    # The orbital with the most weight in the highest shells tests their order and their norms.
    highest = np.array([label[2][-1] for label in state.mol.ao_labels(fmt=False)])
    index = int((state.mo_coeff[highest == ("f" if "f" in highest else "d")] ** 2).sum(0).argmax())
    script = (
        f'load a.{suffix}; print "elements " + {{*}}.elemno.all.join(" ");'
        f"isosurface resolution 4 plane {{0 0 1 -0.3}} map mo {index + 1};"
        'd = getProperty("isosurfaceData"); for (var i = 1; i <= d.vertexCount; i++) '
        '{ print "point " + d.vertices[i] + " " + d.vertexValues[i] }'
    )
    (tmp_path / "a.spt").write_text(script)
    command = ["java", "-Djava.awt.headless=true", "-jar", str(JMOL), "-nxs", "a.spt"]
    out = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, timeout=120).stdout
    assert f"elements {gto.charge(state.mol.atom_symbol(0))} 1" in out, out
    found = np.array(re.findall(r"point \{(\S+) (\S+) (\S+)\} (\S+)", out), float)
    expected = state.mol.eval_gto("GTOval", found[:, :3] / BOHR) @ state.mo_coeff[:, index]
    assert abs(expected).max() > 0.1
    np.testing.assert_allclose(found[:, 3], expected, atol=2e-3)


def test_the_header_is_as_iboview_and_multiwfn_need_it_and_keeps_the_title(tmp_path):
    state, title = localized("ECP"), "from orca_2mkl, not CFOUR: 100%"
    state = replace(state, wavefunction=replace(state.wavefunction, title=title))
    gpuloc.save(path := tmp_path / "a.molden", state)
    head = path.read_text().partition("[GTO]")[0].lower()
    assert "[" in head.splitlines()[1] and not re.search(r"\[title\]|orca|cfour", head)
    assert head.endswith("[nval]\ni 25\n") and head.splitlines()[3].split()[2] == "53"
    wfn = gpuloc.load(path)
    assert title in wfn.title and wfn.mol.atom_charges().tolist() == [25, 1]
