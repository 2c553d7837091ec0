import numpy as np
import pytest
from pyscf import df, dft, gto, lo, scf

from gpuloc import InputError
from gpuloc.atoms.auxiliary import auxiliary_mol
from gpuloc.atoms.minimal import core_orbital_count
from tests.atoms.cases import CASES, case
from tests.molecules import rhf


def exact(mol, coeff, metric):
    if metric == "coulomb":
        densities = np.einsum("pi,qi->ipq", coeff, coeff)
        return np.sum(densities * scf.hf.get_jk(mol, densities, with_k=False)[0])
    grid = dft.Grids(mol).set(prune=None, atom_grid=(90, 194)).build()
    return grid.weights @ ((mol.eval_gto("GTOval", grid.coords) @ coeff) ** 4).sum(axis=1)


def fitted(mol, coeff, metric, **options):
    aux = auxiliary_mol(mol, metric, **options)
    three, two = ("int3c2e", "int2c2e") if metric == "coulomb" else ("int3c1e", "int1e_ovlp")
    matrix = aux.intor(two)
    scale = matrix.diagonal() ** -0.5
    values, axes = np.linalg.eigh(matrix * scale * scale[:, None])
    root = scale[:, None] * axes[:, values > 1e-10] / np.sqrt(values[values > 1e-10])
    integrals = df.incore.aux_e2(mol, aux, three)
    return np.sum((np.einsum("pqx,pi,qi->ix", integrals, coeff, coeff, optimize=True) @ root) ** 2)


@pytest.mark.parametrize("metric", ["coulomb", "overlap"])
@pytest.mark.parametrize("name", CASES)
def test_the_fit_is_within_a_thousandth_with_and_without_cores(name, metric):
    mol, coeff, _ = case(name)
    for first in {0, core_orbital_count(mol)}:
        local = lo.cholesky_mos(coeff[:, first:])
        assert fitted(mol, local, metric) == pytest.approx(exact(mol, local, metric), rel=1e-3)


@pytest.mark.parametrize("metric", ["coulomb", "overlap"])
def test_virtual_orbitals_get_a_basis_that_fits_them(metric):
    mf = rhf("water", "cc-pvdz")
    mol, local = mf.mol, lo.cholesky_mos(mf.mo_coeff[:, 5:])
    value = fitted(mol, local, metric, mo_coeff=local)
    assert value == pytest.approx(exact(mol, local, metric), rel=1e-3)
    usual = auxiliary_mol(mol, metric, mo_coeff=mf.mo_coeff[:, :5])
    assert usual.nao == auxiliary_mol(mol, metric).nao


@pytest.mark.parametrize("name", ["plain", "cartesian", "small core"])
def test_the_coulomb_default_is_jkfit(name):
    mol = case(name)[0]
    expected = df.make_auxmol(mol, "def2-universal-jkfit").intor("int2c2e")
    assert np.allclose(auxiliary_mol(mol, "coulomb").intor("int2c2e"), expected)


@pytest.mark.parametrize("auxbasis", ["cc-pvdz-ri", {"O": "def2-svp-ri", "default": "weigend"}])
def test_a_chosen_basis_is_the_one_that_pyscf_builds(auxbasis):
    mol = case("ghost")[0]
    expected = df.make_auxmol(mol, auxbasis).intor("int2c2e")
    assert np.allclose(auxiliary_mol(mol, "overlap", auxbasis).intor("int2c2e"), expected)


@pytest.mark.parametrize(
    "auxbasis", ["no-such-basis", "", 7, [], {"H": "weigend"}, "cc-pvdz-jkfit"]
)
def test_a_basis_that_is_unknown_or_lacks_an_element_is_refused_quietly(auxbasis, capfd):
    mol = gto.M(atom="K 0 0 0; H 0 0 2", verbose=0)
    with pytest.raises(InputError, match="auxbasis"):
        auxiliary_mol(mol, "coulomb", auxbasis)
    assert capfd.readouterr() == ("", "")
