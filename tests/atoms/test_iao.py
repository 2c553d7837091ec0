import numpy as np
import pytest
from pyscf import gto, lib, lo, scf

from gpuloc import InputError
from gpuloc.atoms import iao
from gpuloc.atoms.minimal import core_orbital_count, reference
from tests.atoms.cases import CASES, case
from tests.molecules import occupied, rhf


@pytest.mark.parametrize("name", ["plain", "cartesian", "ghost", "small core"])
def test_iaos_are_those_of_pyscf_where_its_reference_is_right(name):
    mol, coeff, overlap = case(name)
    expected = lo.vec_lowdin(lo.iao.iao(mol, coeff), overlap)
    assert abs(iao.build(mol, coeff).coeff - expected).max() < 1e-8


@pytest.mark.parametrize("name", CASES)
def test_iaos_are_orthonormal_and_span_the_occupied_orbitals(name):
    mol, coeff, overlap = case(name)
    basis = iao.build(mol, coeff).coeff
    inside = basis.T @ overlap @ coeff
    assert abs(basis.T @ overlap @ basis - np.eye(basis.shape[1])).max() < 1e-7
    assert abs(inside.T @ inside - np.eye(coeff.shape[1])).max() < 1e-7


@pytest.mark.parametrize("name", ["small core", "large core", "heavy", "copper", "ghost"])
def test_each_iao_lies_on_its_atom(name):
    mol, coeff, _ = case(name)
    iaos = iao.build(mol, coeff)
    centres = np.einsum("xpq,pi,qi->ix", mol.intor("int1e_r"), iaos.coeff, iaos.coeff)
    nearest = np.linalg.norm(centres[:, None] - mol.atom_coords(), axis=2).argmin(axis=1)
    assert (nearest == iaos.atoms).all()


def test_iodine_has_one_charge_with_any_core():
    charges = []
    for name in "small core", "large core", "heavy":
        mol, coeff, overlap = case(name)
        iaos = iao.build(mol, coeff)
        charges.append(1 - 2 * np.sum((iaos.coeff[:, iaos.atoms == 0].T @ overlap @ coeff) ** 2))
    assert np.ptp(charges) < 0.07


@pytest.mark.parametrize(("symbol", "charge"), [("Zr", 2), ("Nb", 3), ("Ta", 3)])
def test_an_early_heavy_metals_d_electrons_lie_in_its_d_iaos(symbol, charge):
    mol = gto.M(atom=symbol, basis="def2-svp", ecp="def2-svp", charge=charge, spin=2, verbose=0)
    mf = scf.UHF(mol).set(chkfile=None).run(conv_tol=1e-5)
    coeff, overlap = mf.mo_coeff[0][:, mf.mo_occ[0] > 0], mf.get_ovlp()
    d = mol.search_ao_label(f"{symbol} .d")
    expected = np.sum(coeff[d] * (overlap @ coeff)[d])
    iaos = iao.build(mol, coeff)
    assert expected > 0.9
    assert np.sum((iaos.coeff[:, iaos.l == 2].T @ overlap @ coeff) ** 2) == pytest.approx(
        expected, abs=1e-3
    )


def test_no_orbitals_give_the_orthonormal_reference():
    mol, coeff, overlap = case("plain")
    basis = iao.build(mol, coeff[:, :0]).coeff
    assert abs(basis.T @ overlap @ basis - np.eye(7)).max() < 1e-12


def test_orbitals_beyond_the_minimal_basis_are_refused():
    mf = rhf("water")
    with pytest.raises(InputError, match="8 orbitals don't fit"):
        iao.build(mf.mol, mf.mo_coeff[:, 5:])
    with pytest.raises(InputError, match="of its weight"):
        iao.build(mf.mol, mf.mo_coeff[:, 9:])


def test_dependent_orbitals_are_refused():
    mol, coeff = occupied("water")
    with pytest.raises(InputError, match="dependent"):
        iao.build(mol, coeff * [1, 1, 0, 1, 1])


def test_the_zinc_of_xtb_has_one_s_function(shared):
    mol = lib.chkfile.load_mol(str(shared / "scf" / "zinc_finger.chk"))
    minimal = reference(mol)
    zinc = minimal.atoms == mol.natm - 1
    assert (minimal.n[zinc].tolist(), minimal.l[zinc].tolist()) == ([4], [0])
    assert core_orbital_count(mol) == 0
