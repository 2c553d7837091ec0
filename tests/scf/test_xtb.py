import numpy as np
import psutil
import pytest
from pyscf import gto

import gpuloc
from gpuloc import scf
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
