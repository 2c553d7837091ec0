"""What residues put on a metal, hydrogen bonds, and the marks of an open shell."""

from functools import cache

import numpy as np
import pytest
from pyscf import gto

import gpuloc
from gpuloc.analysis import environment
from gpuloc.wavefunction import Site

# Lithium fluoride, a water that gives a hydrogen bond to the fluoride, and one far away.
ATOMS = (
    "Li 0 0 0; F 0 0 1.6; H 0 .6 3.3; O 0 .9 4.22; H .8 1.43 4.2;"
    "O 7 6 -2; H 7.76 6 -2.59; H 6.24 6 -2.59"
)
RESIDUES = [("LI", "1"), ("F", "2"), *[("HOH", "3")] * 3, *[("HOH", "4")] * 3]


@cache
def site(orbitals="occupied"):
    mf = gto.M(atom=ATOMS, basis="6-31g*", verbose=0).RHF().run()
    names = ["LI", "F", "H1", "O", "H2", "O", "H1", "H2"]
    sites = tuple(Site(*residue, "A", name) for residue, name in zip(RESIDUES, names, strict=True))
    wfn = gpuloc.Wavefunction(mf.mol, mf.mo_coeff, mf.mo_occ, mf.mo_energy, sites=sites)
    state = gpuloc.localize_scf(wfn, orbitals=orbitals)
    return state, gpuloc.analyze(state)


def exact_potential(at, atoms):
    """Of those atoms' nuclei, and of the orbitals' shares on them, from PySCF's integrals."""
    state, found = site()
    with state.mol.with_rinv_origin(at):
        each = np.diag(state.mo_coeff.T @ state.mol.intor("int1e_rinv") @ state.mo_coeff)
    electrons = sum(
        2 * each[o.index] * share / sum(o.shares)
        for o in found.orbitals
        for atom, share in zip(o.atoms, o.shares, strict=True)
        if atom in atoms
    )
    distances = np.linalg.norm(state.mol.atom_coords()[atoms] - at, axis=1)
    return (state.mol.atom_charges()[atoms] / distances).sum() - electrons


@pytest.mark.parametrize(("orbitals", "error"), [("occupied", 4e-4), ("valence", 5e-4)])
def test_the_potentials_and_fields_are_those_of_exact_integrals(orbitals, error):
    effects = {x.residue: x for x in site(orbitals)[1].environment.residues}
    assert effects.keys() == {"Hoh3", "Hoh4"}
    for name, atoms in (("Hoh3", [2, 3, 4]), ("Hoh4", [5, 6, 7])):
        slopes = [exact_potential(d, atoms) - exact_potential(-d, atoms) for d in 1e-3 * np.eye(3)]
        assert effects[name].potential == pytest.approx(
            exact_potential(np.zeros(3), atoms), abs=error
        )
        assert effects[name].field == pytest.approx(-np.array(slopes) / 2e-3, abs=error / 4)


def test_a_hydrogen_bond_lowers_the_lone_pair_that_accepts_it():
    found = site()[1]
    (bond,) = found.environment.hydrogen_bonds
    assert (bond.donor, bond.hydrogen, bond.acceptor, bond.lone_pair.atoms[0]) == (3, 2, 1, 1)
    assert 0.02 < bond.order < 0.2
    shift = found.environment.residues[0].shifts[found.environment.orbitals.index(bond.lone_pair)]
    assert -2 < environment.VOLT * shift < -0.5
    assert max(abs(x) for effect in found.environment.residues for x in effect.shifts) < 0.1
    assert "Hoh3 O" in found.environment.table()
    assert found.to_dict()["environment"]["hydrogen_bonds"][0]["acceptor"] == 1


def stretched_hydrogen():
    mol = gto.M(atom="H 0 0 0; H 0 0 2.2", basis="6-31g", verbose=0)
    return mol.UHF().run(np.array([np.diag([1.0, 0, 0, 0]), np.diag([0, 0, 1.0, 0])]))


def test_the_spin_is_squared_as_pyscf_does_and_a_molecule_has_no_environment():
    mf = stretched_hydrogen()
    found = gpuloc.analyze(gpuloc.localize_scf(mf))
    assert (found.s_squared, found.ideal_s_squared) == pytest.approx((mf.spin_square()[0], 0))
    assert "⟨S²⟩ = 0.9" in found.summary() and found.environment is None


def test_the_spin_densitys_cube_holds_pyscfs_values(tmp_path):
    mf = stretched_hydrogen()
    path = gpuloc.write_cubes(tmp_path, gpuloc.localize_scf(mf), spin_density=True)[-1]
    lines = path.read_text().splitlines()
    header = np.array([line.split() for line in lines[2:6]], float)
    points = header[0, 1:] + np.indices(header[1:, 0].astype(int)).reshape(3, -1).T @ header[1:, 1:]
    values, (up, down) = mf.mol.eval_gto("GTOval", points), mf.make_rdm1()
    expected = np.einsum("gp,pq,gq->g", values, up - down, values)
    np.testing.assert_allclose(np.array(" ".join(lines[8:]).split(), float), expected, atol=1e-5)
