import numpy as np
import pytest
import scipy.linalg
from pyscf import dft, gto, lo, scf

from gpuloc import InputError
from gpuloc.atoms.populations import CHARGES, factors
from tests.atoms.cases import CASES, WATER, case, moved
from tests.molecules import rhf


def operators(mol, coeff, charges, **options):
    left, right, atoms = factors(mol, coeff, charges, overlap=mol.intor("int1e_ovlp"), **options)
    assert (np.diff(atoms) >= 0).all()
    right = left if right is None else right
    half = np.array([left[atoms == a].T @ right[atoms == a] for a in range(mol.natm)])
    return (half + half.transpose(0, 2, 1)) / 2


@pytest.mark.parametrize("charges", CHARGES)
@pytest.mark.parametrize("name", CASES)
def test_the_operators_sum_to_the_identity(name, charges):
    mol, coeff, _ = case(name)
    assert abs(operators(mol, coeff, charges).sum(axis=0) - np.eye(coeff.shape[1])).max() < 1e-7


@pytest.mark.parametrize("charges", CHARGES)
@pytest.mark.parametrize("name", ["plain", "cartesian", "large core", "copper"])
def test_the_operators_move_with_the_molecule(name, charges):
    mol, coeff, _ = case(name)
    # A diatomic gives the grids no second axis to follow.
    limit = 3e-5 if mol.natm == 2 and charges in ("becke", "hirshfeld") else 1e-8
    change = operators(*moved(mol, coeff), charges) - operators(mol, coeff, charges)
    assert abs(change).max() < limit


@pytest.mark.parametrize(
    ("name", "charges", "limit"),
    [
        ("plain", "mulliken", 1e-12),
        ("plain", "becke", 1e-5),
        *[(name, "meta-lowdin", 1e-9) for name in ("plain", "ghost", "large core", "potassium")],
    ],
)
def test_the_operators_are_those_of_pyscf(name, charges, limit):
    mol, coeff, _ = case(name)
    expected = lo.pipek.atomic_pops(mol, coeff, charges)
    assert abs(operators(mol, coeff, charges) - expected).max() < limit


def test_meta_lowdin_gives_iodine_one_charge_with_and_without_an_ecp():
    """PySCF 2.15 skips the ECP's shells wrongly here, and is 0.6 electrons off."""
    on_hydrogen = [
        operators(*case(n)[:2], "meta-lowdin")[0].trace() for n in ("small core", "heavy")
    ]
    assert 2 * np.ptp(on_hydrogen) < 0.07


def test_lowdin_is_the_root_of_the_overlap():
    mol, coeff, overlap = case("plain")
    left = factors(mol, coeff, "lowdin", overlap=overlap).left
    assert abs(left - scipy.linalg.sqrtm(overlap) @ coeff).max() < 1e-10


def test_hirshfeld_agrees_with_hartree_fock_atoms_on_a_molecular_grid():
    mol, coeff, _ = case("plain")
    grid = dft.Grids(mol).build()
    free = []
    for symbol, centre in mol._atom:
        spin = {"O": 2, "H": 1}[symbol]
        atom = gto.M(atom=symbol, basis="cc-pvtz", spin=spin, symmetry="D2h", verbose=0)
        mf = scf.ROHF(atom).run()
        # The mean over three axes makes an open p shell spherical.
        turned = [np.roll(grid.coords - centre, k, axis=1) for k in range(3)]
        values = np.array([atom.eval_gto("GTOval", points) for points in turned]) @ mf.mo_coeff
        free.append((values**2 @ mf.mo_occ).mean(axis=0))
    values = mol.eval_gto("GTOval", grid.coords) @ coeff
    weights = np.array(free) / (sum(free) + 1e-300) * grid.weights
    expected = np.einsum("ag,gi,gj->aij", weights, values, values, optimize=True)
    assert abs(operators(mol, coeff, "hirshfeld") - expected).max() < 2e-3


@pytest.mark.parametrize("charges", ["becke", "hirshfeld"])
def test_distant_molecules_keep_their_own_low_rank_operators(charges):
    mf = rhf("water")
    mol, coeff = mf.mol, mf.mo_coeff[:, :5]
    far = mol.set_geom_(mol.atom_coords() + 30, unit="Bohr", inplace=False)
    pair, both = gto.conc_mol(mol, far), scipy.linalg.block_diag(coeff, coeff)
    assert len(factors(pair, both, charges, overlap=pair.intor("int1e_ovlp")).left) <= 6 * 5
    change = operators(pair, both, charges)[:3, :5, :5] - operators(mol, coeff, charges)
    assert abs(change).max() < 1e-8


@pytest.mark.parametrize("charges", CHARGES)
def test_a_ghost_has_a_population_only_through_its_basis_functions(charges):
    mol, coeff, _ = case("ghost")
    assert operators(mol, coeff, charges)[0].any() == ("lowdin" in charges or charges == "mulliken")


@pytest.mark.parametrize("charges", CHARGES)
def test_no_orbitals_give_empty_operators(charges):
    mol, coeff, _ = case("plain")
    assert operators(mol, coeff[:, :0], charges).shape == (3, 0, 0)


@pytest.mark.parametrize("charges", CHARGES)
def test_an_atom_with_no_functions_is_accepted(charges):
    mol = gto.M(atom=WATER + "; X 0 0 3", basis={"O": "6-31g", "H": "6-31g"}, verbose=0)
    total = operators(mol, rhf("water").mo_coeff[:, :5], charges).sum(axis=0)
    assert abs(total - np.eye(5)).max() < 1e-9


def test_iao_charges_take_rounded_orbitals_and_refuse_virtuals():
    mf = rhf("water")
    filled = mf.mo_coeff[:, :5]
    rounded = operators(mf.mol, filled.round(4), "iao", occupied=filled)
    assert abs(rounded - operators(mf.mol, filled, "iao")).max() < 1e-3
    with pytest.raises(InputError, match="don't span"):
        operators(mf.mol, mf.mo_coeff[:, 4:7], "iao", occupied=filled)


def test_unknown_charges_are_refused_with_the_list():
    with pytest.raises(InputError, match="hirshfeld"):
        operators(*case("plain")[:2], "bader")
