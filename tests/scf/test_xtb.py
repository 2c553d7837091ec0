from dataclasses import replace

import numpy as np
import psutil
import pytest
from pyscf import gto

import gpuloc
from gpuloc import scf
from gpuloc.scf import cache, xtb, xtb_worker
from gpuloc.scf.slater import expansion
from tests.scf.structures import energy, structure

interface = pytest.importorskip("tblite.interface")


def test_the_fit_of_a_1s_function_is_sto_3g():
    exponents, coefficients = expansion(1, 0, 3)
    published = np.array(gto.basis.load("sto-3g", "H")[0][1:])
    assert np.allclose(np.column_stack([exponents * 1.24**2, coefficients]), published, atol=1e-6)


@pytest.mark.parametrize(
    ("atoms", "spin", "charges"),
    [
        ("Fe 0 0 0; Cl 1.3 1.2 1.4; H -1 .5 -1", 2, [8, 7, 1]),
        ("Au 0 0 0; I 1.5 1.4 1.5", 0, [11, 7]),
    ],
)
def test_the_orbitals_give_tblite_s_charges_and_energy(atoms, spin, charges):
    frame = structure(atoms)
    wfn = scf.run(frame, scf="xtb", spin=spin)
    mol = wfn.mol
    direct = interface.Calculator("GFN2-xTB", frame.numbers, mol.atom_coords(), uhf=spin)
    direct.add("alpb-solvation", "water")
    direct.set("verbosity", 0)
    expected = direct.singlepoint()

    overlap = mol.intor("int1e_ovlp")
    by_function = np.diag(sum((c * n) @ c.T for c, n, _ in wfn.spins()) @ overlap)
    electrons = np.add.reduceat(by_function, mol.aoslice_by_atom()[:, 2])
    assert mol.atom_charges().tolist() == charges
    assert np.allclose(charges - electrons, expected["charges"], atol=1e-4)
    assert energy(wfn) == pytest.approx(float(expected["energy"]), abs=1e-6)
    for coeff, _, _ in wfn.spins():
        assert np.allclose(coeff.T @ overlap @ coeff, np.eye(mol.nao), atol=1e-12)


def test_an_open_shell_is_localized_for_each_spin():
    wfn = scf.run(structure("formaldehyde"), scf="xtb", charge=1, spin=1)
    state = gpuloc.localize_scf(wfn, orbitals="valence", method="ibo")
    assert (state.alpha.shape[1], state.beta.shape[1]) == (6, 5) and state.stable


def test_an_interrupt_ends_the_worker_and_saves_nothing(saved):
    def interrupt(stage, detail):
        if detail.startswith("cycle"):
            raise KeyboardInterrupt

    before = psutil.Process().children()
    with pytest.raises(KeyboardInterrupt):
        scf.run(structure("formaldehyde"), scf="xtb", progress=interrupt)
    assert psutil.Process().children() == before and not saved.exists()


def test_what_xtb_can_t_do_is_refused_before_it_runs():
    with pytest.raises(gpuloc.InputError, match="no parameters for U"):
        scf.run(structure("U 0 0 0"), scf="xtb")
    with pytest.raises(gpuloc.MemoryLimitError, match="needs about"):
        scf.run(structure("formaldehyde"), scf="xtb", max_memory="1kB")


def test_two_threads_give_the_state_of_one(monkeypatch, tmp_path):
    states = []
    for threads in "12":
        monkeypatch.setenv("OMP_NUM_THREADS", threads)
        monkeypatch.setenv("GPULOC_CACHE", str(tmp_path / threads))
        states.append(scf.run(structure("O 0 0 0; H 0 .757 .587; H 0 -.757 .587"), scf="xtb"))
    assert [energy(wfn) for wfn in states] == pytest.approx([-5.08482] * 2, abs=1e-5)
    assert np.allclose(states[0].mo_energy, states[1].mo_energy, atol=1e-8)


def test_the_state_of_another_hamiltonian_is_not_confirmed():
    job = {"numbers": np.array([8, 1, 1]), "positions": xtb_worker.WATER, "charge": 0, "spin": 0}
    stretched = job | {"positions": 1.05 * xtb_worker.WATER}
    for source, right in ((job, True), (stretched, False)):
        result = xtb_worker.calculator_for(source, {"verbosity": 0}).singlepoint()
        assert xtb_worker.confirmed(job, result) is right


def test_a_tblite_that_gets_water_wrong_is_not_used(monkeypatch, tmp_path):
    monkeypatch.setattr(xtb_worker, "quiet_energy", lambda *_: -10.094)
    assert xtb_worker.main(tmp_path, []) == xtb_worker.UNCONFIRMED


def test_an_unchecked_saved_state_is_not_served_but_still_opens(saved):
    water = structure("water")
    right = scf.run(water, scf="xtb")
    (path,) = saved.iterdir()
    unchecked = cache.path_for(right.mol, "GFN2-xTB in ALPB water", (), None)
    cache.write(unchecked, right.mol, replace(cache.read(path, right.mol), e_tot=-10.094))
    path.unlink()
    assert energy(scf.run(water, scf="xtb")) == pytest.approx(energy(right), abs=1e-7)
    assert gpuloc.load(unchecked).mo_occ.sum() == pytest.approx(8)


@pytest.mark.parametrize(
    ("atoms", "spin"),
    [
        ("Eu 0 0 0; Cl 0 2.3 1.2; Cl 0 -2.3 1.2", 7),
        ("Yb 0 0 0; Cl 0 2.3 1.2; Cl 0 -2.3 1.2", 0),
        ("Nd 0 0 0; F 2.1 0 0; F -1 1.8 0; F -1 -1.8 0", 3),
        ("Tb 0 0 0; F 2.1 0 0; F -1 1.8 0; F -1 -1.8 0", 6),
    ],
)
def test_a_state_that_needs_the_4f_shell_is_refused(atoms, spin):
    with pytest.raises(gpuloc.InputError, match=r"4f shell.*--scf dft"):
        scf.run(structure(atoms), scf="xtb", spin=spin)


def test_a_trivalent_lanthanide_is_said_to_lack_its_4f_electrons():
    with pytest.warns(gpuloc.GpulocWarning, match=r"Gd\(III\), 4f7"):
        mol = xtb.molecule(structure("Gd 0 0 0; F 2.1 0 0; F -1 1.8 0; F -1 -1.8 0"), 0, 0)
    assert mol.nelectron == 3 + 3 * 7
