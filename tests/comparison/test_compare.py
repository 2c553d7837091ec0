"""Comparing two states."""

import json
from functools import cache

import numpy as np
import pytest
from pyscf import gto
from pyscf.tools import molden
from scipy.spatial.transform import Rotation

import gpuloc
from gpuloc.cli import main

WATER = [("O", (0, 0, 0)), ("H", (0, 0.757, 0.587)), ("H", (0, -0.757, 0.587))]
CORNERS = np.array([(1, 1, 1), (1, -1, -1), (-1, 1, -1), (-1, -1, 1)]) / 3**0.5


def solved(atoms, basis="6-31g", **state):
    return gto.M(atom=atoms, basis=basis, verbose=0, **state).HF().run()


@cache
def tetrachloride(charge, length):
    atoms = [("Fe", (0, 0, 0)), *(("Cl", length * corner) for corner in CORNERS)]
    mol = gto.M(atom=atoms, basis="3-21g", charge=charge, spin=6 + charge, verbose=0)
    mf, d, dz2 = mol.UHF(), mol.search_ao_label("Fe .d"), mol.search_ao_label(r"Fe .dz\^2")
    # From PySCF's own guess, rounding chooses the d configuration, and the SCF may not converge.
    if charge == -1:
        alpha, beta = mf.get_init_guess()
        alpha[np.ix_(d, d)] *= 5 / 3
        beta[np.ix_(d, d)] = 0
    else:
        alpha, beta = tetrachloride(-1, 2.2).make_rdm1()
        beta[np.ix_(dz2, dz2)] = alpha[np.ix_(dz2, dz2)]
    return mf.run(np.array([alpha, beta]), conv_tol=1e-8)


def turned_and_renumbered(mf, seed):
    """The same determinant, carried by PySCF's own rotation matrices."""
    mol, order = mf.mol, np.random.default_rng(seed).permutation(mf.mol.natm)
    rotation = Rotation.random(random_state=seed).as_matrix()
    atoms = [(mol.atom_symbol(a), mol.atom_coord(a) @ rotation.T + 3) for a in order]
    other = mol.copy().set(atom=atoms, unit="bohr").build()
    rows = np.concatenate([np.arange(*mol.aoslice_by_atom()[a, 2:]) for a in order])
    coeff = (mol.ao_rotation_matrix(rotation.T) @ np.asarray(mf.mo_coeff))[..., rows, :]
    return gpuloc.Wavefunction(other, coeff, mf.mo_occ, mf.mo_energy)


@pytest.mark.slow
def test_reducing_the_tetrachloride_adds_one_beta_d_orbital():
    found = gpuloc.compare(tetrachloride(-1, 2.2), turned_and_renumbered(tetrachloride(-2, 2.3), 0))
    assert [(o.spin, o.kind) for o in found.gained] == [(1, "metal d")] and not found.lost
    assert found.oxidation_states[0][2:] == (3, 2)
    assert all(x.change < 0 for x in found.donation) and len(found.donation) == 4
    overlaps = [pair.overlap for pair in found.changed]
    assert overlaps == pytest.approx(sorted(overlaps), abs=1e-4) and overlaps


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize(
    "state",
    [
        lambda: tetrachloride(-2, 2.3),
        lambda: solved("O 0 0 0; H 0 0 0.97", spin=1),
        lambda: solved(WATER),
    ],
)
def test_a_state_against_itself_turned_and_renumbered_gives_nothing(state, seed):
    found = gpuloc.compare(state(), turned_and_renumbered(state(), seed))
    assert (found.gained, found.lost, found.changed) == ((), (), ())
    assert max(abs(x.change) for x in found.charges + found.bond_orders) < 1e-4


def test_a_proton_changes_a_lone_pair_and_another_basis_changes_no_count():
    found = gpuloc.compare(solved(WATER[:2], charge=-1), solved(WATER, "cc-pvdz"))
    before, after = found.changed[0]
    assert (found.gained, found.lost, before.kind, after.kind) == ((), (), "lone pair", "σ")


def test_ionizing_a_closed_shell_loses_a_beta_lone_pair():
    found = gpuloc.compare(solved(WATER), solved(WATER, charge=1, spin=1))
    assert [(o.spin, o.kind) for o in found.lost] == [(1, "lone pair")] and not found.gained
    assert sum(x.change for x in found.charges) == pytest.approx(1)


def test_unrelated_states_and_unlike_methods_are_refused():
    with pytest.raises(gpuloc.InputError, match="too few atoms in common"):
        gpuloc.compare(solved(WATER), solved("F 0 0 0; H 0 0 0.92"))
    with pytest.raises(gpuloc.InputError, match="one method"):
        gpuloc.compare(*(gpuloc.localize_scf(solved(WATER), method=m) for m in ("npl", "boys")))


def test_the_command_writes_its_table_json_and_page(tmp_path, monkeypatch, capsys):
    pytest.importorskip("plotly")
    monkeypatch.chdir(tmp_path)
    molden.from_scf(solved(WATER), "a.molden")
    (tmp_path / "b.xyz").write_text("3\n\nO 0 0 0\nH .757 0 .587\nH -.757 0 .587\n")
    words = ["compare", "a.molden", "b.xyz", "--second=--charge 1 --spin 1 --xc hf --basis 6-31g"]
    assert main([*words, "--json", "c.json", "--html", "c.html"]) == 0
    assert "0 orbitals gained, 1 lost" in capsys.readouterr().out
    assert json.loads((tmp_path / "c.json").read_text())["lost"][0]["kind"] == "lone pair"
    assert '"type":"mesh3d"' in (tmp_path / "c.html").read_text("utf-8")
