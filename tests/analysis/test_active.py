import pickle
from dataclasses import replace

import numpy as np
import pytest
from pyscf import gto, mcscf, scf
from pyscf.tools import molden

import gpuloc
from gpuloc.analysis import active_space, save
from gpuloc.cli import main
from tests.analysis import cases
from tests.analysis.complexes import broken_symmetry, mean_field, state


def casci(mf, space):
    ncas, nelecas, mo_coeff = space
    assert mo_coeff.T @ mf.get_ovlp() @ mo_coeff == pytest.approx(np.eye(mf.mol.nao), abs=1e-8)
    return mcscf.CASCI(scf.RHF(mf.mol), ncas, nelecas).run(mo_coeff).e_tot


def test_a_square_planar_d8_ion_gets_its_d_shell_and_one_bonding_partner():
    space = active_space(state("PdCl4"), around="Pd")
    assert (space.ncas, space.nelecas) == space[:2] == (6, 10)
    assert space.labels[-2:] == ("Pd1 4d x2-y2 bonding partner", "Pd1 4d x2-y2")
    assert casci(mean_field("PdCl4"), space) < mean_field("PdCl4").e_tot - 0.005
    assert pickle.loads(pickle.dumps(space)).labels == space.labels


@pytest.mark.parametrize("kind", [scf.ROHF, scf.UHF])
def test_a_high_spin_ion_gets_its_open_shells_and_lowers_the_restricted_energy(kind):
    space = active_space(state("FeCl4-", kind))
    assert {f"Fe1 3d {s}" for s in ("xy", "xz", "yz", "z2", "x2-y2")} <= set(space.labels)
    assert space.nelecas == 2 * space.ncas - 5
    restricted = mean_field("FeCl4-", scf.ROHF)
    assert casci(restricted, space) < restricted.e_tot


@pytest.mark.slow
def test_a_broken_symmetry_state_keeps_the_other_metals_open_shell_active():
    mf = broken_symmetry()
    space = active_space(gpuloc.localize_scf(mf), around="Ti1")
    assert {"Ti1 3d z2", "open shell on Ti2"} <= set(space.labels)
    core = space.mo_coeff[:, : space.ncore]
    dual = mf.get_ovlp() @ core
    assert np.diag(dual.T @ sum(mf.make_rdm1()) @ dual) == pytest.approx(2, abs=0.01)


def test_the_double_shell_is_a_second_set_of_d_functions():
    mf = scf.RHF(gto.M(atom="Zn", basis="def2-svp", charge=2, verbose=0)).run()
    space = active_space(mf, double_shell=True)
    assert space[:2] == (10, 10) and space.labels[-1] == "Zn1 4d x2-y2 double shell"
    added = space.mo_coeff[:, space.ncore + 5 : space.ncore + 10]
    rows = mf.mol.search_ao_label("Zn .d")
    assert np.sum(added[rows] * (mf.get_ovlp() @ added)[rows]) == pytest.approx(5)


def test_a_file_without_virtual_orbitals_gives_the_same_space():
    wfn = state("PdCO").wavefunction
    n = wfn.mol.nelec[0]
    cut = replace(wfn, mo_coeff=wfn.mo_coeff[:, :n], mo_occ=wfn.mo_occ[:n], mo_energy=None)
    energies = [casci(mean_field("PdCO"), active_space(source)) for source in (wfn, cut)]
    assert energies[0] == pytest.approx(energies[1], abs=1e-7)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"around": "Fe"}, "no atom 'Fe'"),
        ({"around": 7}, "no atom 7"),
        ({"around": "C"}, "C2 is not a metal"),
        ({"around": []}, "empty"),
    ],
)
def test_a_wrong_choice_of_metal_is_refused(options, words):
    with pytest.raises(gpuloc.InputError, match=words):
        active_space(state("PdCO"), **options)


def test_what_cannot_give_an_active_space_is_refused():
    with pytest.raises(gpuloc.InputError, match="needs a metal"):
        active_space(cases.state("water"))
    with pytest.raises(gpuloc.InputError, match="some are missing"):
        active_space(replace(state("PdCO").wavefunction, partial=True))
    minimal = scf.RHF(gto.M(atom="Zn", charge=2, verbose=0)).run()
    with pytest.raises(gpuloc.InputError, match="too small for a double shell"):
        active_space(minimal, double_shell=True)


@pytest.mark.parametrize("name", ["a.molden", "a.fchk"])
def test_the_command_writes_and_names_the_active_space(tmp_path, capsys, name):
    mf = cases.mean_field("ZnH2")
    molden.from_scf(mf, tmp_path / "in.molden")
    words = ["--active", tmp_path / name, "--active-metals", "1", "--double-shell"]
    assert main([tmp_path / "in.molden", *words, "--tables", tmp_path / "tables"]) == 0
    space, printed = active_space(mf, double_shell=True), capsys.readouterr().out
    assert all(label in printed for label in space.labels)
    written = gpuloc.load(tmp_path / name)
    columns = slice(space.ncore, space.ncore + space.ncas)
    overlap = written.mo_coeff[:, columns].T @ mf.get_ovlp() @ space.mo_coeff[:, columns]
    assert np.linalg.svd(overlap)[1] == pytest.approx(1, abs=1e-6)
    assert (tmp_path / "tables" / "ligands.csv").read_text().count("\n") == 3


def test_save_writes_what_the_command_writes_and_it_can_be_drawn_as_loaded(tmp_path):
    molden.from_scf(cases.mean_field("formaldehyde"), tmp_path / "in.molden")
    assert main([tmp_path / "in.molden", "-q", "-o", tmp_path / "command.molden"]) == 0
    localized = gpuloc.localize_scf(gpuloc.load(tmp_path / "in.molden"))
    save(tmp_path / "python.molden", localized)
    assert (tmp_path / "python.molden").read_text() == (tmp_path / "command.molden").read_text()
    saved = gpuloc.load(tmp_path / "python.molden")
    found = gpuloc.analyze(saved)
    assert [o.label for o in found.orbitals] == [
        o.label for o in gpuloc.analyze(localized).orbitals
    ]
    assert found.method == "npl"
    assert len(gpuloc.write_cubes(tmp_path / "cubes", saved, orbitals=[4, 8])) == 2
    with pytest.raises(gpuloc.InputError, match="not Result"):
        save(tmp_path / "result.molden", localized.blocks[0].result)
