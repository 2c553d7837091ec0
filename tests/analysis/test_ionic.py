"""The ionic approximation, ligand radicals, and the check of NPL against the density."""

from dataclasses import replace

import pytest
from pyscf import gto

import gpuloc
from bench.validation.complexes import COMPLEXES


def solved(name, xc="pbe"):
    entry = COMPLEXES[name]
    heavy = {e: "lanl2dz" for e, _ in entry.atoms if gto.charge(e) > 15}
    state = {"charge": entry.charge, "spin": entry.spin, "verbose": 0}
    mol = gto.M(atom=entry.atoms, basis={"default": "6-31g", **heavy}, ecp=heavy, **state)
    if xc == "hf":
        return mol.HF().newton().run()
    mf = mol.KS(xc=xc).density_fit()
    mf.grids.atom_grid = (35, 86)
    return mf.run(conv_tol=1e-5, level_shift=0.2, max_cycle=80, conv_check=False)


def analysed(mf, method="ibo"):
    return gpuloc.analyze(gpuloc.localize_scf(mf, method=method))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "xc"), [("[ReH9]2-", "pbe"), ("UN2", "pbe"), ("[Au(CH3)4]-", "pbe")]
)
def test_a_covalent_bond_goes_to_the_more_electronegative_atom(name, xc):
    found = analysed(solved(name, xc))
    assert found.metals[0].oxidation_state == COMPLEXES[name].state
    assert len({ligand.formal_charge for ligand in found.ligands}) == 1


def test_an_outer_core_orbital_that_makes_a_bond_is_not_counted_as_full():
    """In this excited state of UN₂, uranium's 7s is full and its 6p makes one of the σ bonds."""
    basis, ecp = {"U": "lanl2dz", "N": "6-31g"}, {"U": "lanl2dz"}
    mol = gto.M(atom=COMPLEXES["UN2"].atoms, basis=basis, ecp=ecp, symmetry=True, verbose=0)
    electrons = {"A1g": 10, "A1u": 6, "E1gx": 2, "E1gy": 2, "E1ux": 4, "E1uy": 4}
    found = analysed(mol.RHF().run(irrep_nelec=electrons))
    assert any(o.kind == "metal p" for o in found.orbitals)
    assert found.metals[0].oxidation_state == 6
    assert [ligand.formal_charge for ligand in found.ligands] == [-3, -3]


@pytest.mark.slow
def test_two_dithiolenes_with_one_pair_between_them_are_radicals():
    found = analysed(solved("Ni(S2C2H2)2"))
    assert found.metals[0].oxidation_state == 2 and "radical" in found.metals[0].warning
    assert [(x.formal_charge, x.radical) for x in found.ligands] == [(-1, True)] * 2


def test_a_full_d_shell_and_an_s_electron_are_counted():
    assert " d10 " in analysed(solved("SnF2", "hf")).summary()
    assert "Zn(I), S = 1/2;" in analysed(solved("ZnF", "hf")).summary()


@pytest.mark.slow
def test_npl_says_when_bonds_pass_for_d_orbitals():
    mf = solved("[PtH6]2-")
    with pytest.warns(gpuloc.GpulocWarning, match="5 filled d orbitals of Pt1.*has 3.*ibo"):
        analysed(mf, "npl")
    assert sum(o.kind == "metal d" for o in analysed(mf).orbitals) == 3


def test_npl_says_when_two_donors_bonds_are_mixed():
    mf = solved("TiH4", "hf")
    clean = replace(
        gpuloc.localize(mf.mol, mf.mo_coeff[:, mf.mo_occ > 0], method="ibo"), method="npl"
    )
    bonds = [o.index for o in gpuloc.analyze(clean).orbitals if o.kind == "σ"][:2]
    coeff = clean.mo_coeff.copy()
    coeff[:, bonds] = coeff[:, bonds] @ [[0.8, 0.6], [-0.6, 0.8]]
    listed = f"orbitals {bonds[0] + 1}, {bonds[1] + 1} are spread over several donors of Ti1.*ibo"
    with pytest.warns(gpuloc.GpulocWarning, match=listed):
        gpuloc.analyze(replace(clean, mo_coeff=coeff))
