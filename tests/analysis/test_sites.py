import csv
import io
import json
from dataclasses import replace

import numpy as np
import pytest
from pyscf import gto, scf
from scipy.spatial.transform import Rotation

import gpuloc
from gpuloc.analysis import dshell
from gpuloc.analysis.records import SHAPES
from gpuloc.analysis.skeleton import Skeleton
from gpuloc.cli import report
from gpuloc.wavefunction import Site
from tests.analysis import cases
from tests.analysis.complexes import (
    OCTAHEDRON,
    SQUARE,
    TETRAHEDRON,
    analysis,
    broken_symmetry,
    converged,
    molecule,
    star,
    state,
)
from tests.atoms.cases import moved


def given(ligand):
    return ligand.sigma_donation + ligand.pi_donation


@pytest.mark.parametrize("name", ["FeCl4-", "PdCO", "thiolate and water", "uranyl"])
def test_formal_charges_and_donation_add_up_to_the_real_charges(name):
    found = analysis(name)
    (metal,), ligands = found.metals, found.ligands
    assert metal.oxidation_state + sum(x.formal_charge for x in ligands) == state(name).mol.charge
    moved_in = sum(given(x) - x.back_donation for x in ligands)
    # What is left is the hole in the outer core, which is largest for uranium's 6p.
    tolerance = 0.02 if name != "uranyl" else 0.1
    charge = found.atoms[metal.atom].charge
    assert metal.oxidation_state - moved_in == pytest.approx(charge, abs=tolerance)


def test_carbon_monoxide_takes_back_what_ammonia_does_not():
    (carbonyl,), (ammine,) = analysis("PdCO").ligands, analysis("PdNH3").ligands
    assert (carbonyl.name, ammine.name) == ("CO (C2)", "NH3 (N2)")
    assert carbonyl.back_donation > 0.2 and ammine.back_donation < 0.04
    assert ammine.sigma_donation > 0.1 and ammine.pi_donation < 0.01


def test_a_thiolate_gives_more_than_water():
    thiolate, water = analysis("thiolate and water").ligands
    assert (thiolate.formal_charge, water.formal_charge) == (-1, 0)
    assert thiolate.sigma_donation > 2 * water.sigma_donation
    assert thiolate.pi_donation > 2 * water.pi_donation


@pytest.mark.slow
def test_iron_three_takes_more_than_iron_two():
    ferric, ferrous = analysis("FeCl4-"), analysis("FeCl4 2-")
    assert "tetrahedral high-spin Fe(III), S = 5/2" in ferric.summary()
    assert "tetrahedral high-spin Fe(II), S = 2" in ferrous.summary()
    assert min(map(given, ferric.ligands)) > 1.5 * max(map(given, ferrous.ligands))


def test_donation_is_the_same_for_every_functional():
    npl, boys = (analysis("PdCO", method=m).ligands[0].donations[0] for m in ("npl", "boys"))
    assert npl == pytest.approx(boys, abs=1e-8)


def test_uranyl_is_uranium_six():
    found = analysis("uranyl")
    assert (found.metals[0].oxidation_state, found.metals[0].f_count) == (6, (0, 0))
    assert [ligand.formal_charge for ligand in found.ligands] == [-2, -2]


def test_nitric_oxide_is_flagged_with_both_readings():
    found = analysis("AgNO+")
    (metal,), (ligand,) = found.metals, found.ligands
    assert ligand.readings == ((1, 0), (0, 1)) and ligand.unpaired == 1
    assert (
        "NO (N2) is a radical, and non-innocent: read Ag +1 with the ligand at 0, or Ag 0"
        in metal.warning
    )
    assert analysis("PdCO").ligands[0].readings == ()


def test_a_square_planar_d8_ion_lacks_x2_y2_however_it_is_turned():
    localized = state("PdCl4")
    for mol, coeff in (localized.mol, localized.alpha), moved(localized.mol, localized.alpha):
        found = gpuloc.analyze(cases.as_given(mol, coeff))
        assert sorted(o.shape for o in found.orbitals if o.shape) == ["xy", "xz", "yz", "z2"]
        assert SHAPES[np.argmin(found.metals[0].d_occupations[0])] == "x2-y2"
        assert found.metals[0].geometry == "square planar"


def test_a_mixture_of_d_orbitals_is_called_one():
    coeff = state("PdCl4").alpha.copy()
    a, b = (o.index for o in analysis("PdCl4").orbitals if o.shape in ("xy", "z2"))
    coeff[:, [a, b]] = coeff[:, [a, b]] @ [[0.8, -0.6], [0.6, 0.8]]
    found = gpuloc.analyze(cases.as_given(state("PdCl4").mol, coeff))
    assert {found.orbitals[k].shape for k in (a, b)} == {"mixed xy+z2", "mixed z2+xy"}


TRIANGLE = np.array([[np.cos(a), np.sin(a), 0] for a in np.radians([0, 131, -131])])


@pytest.mark.parametrize(
    ("bonds", "geometry", "x_along"),
    [
        (2.2 * OCTAHEDRON * [1, 1, 1.12], "octahedral", 0),
        (2.2 * TETRAHEDRON * [1.05, 1.05, 0.9], "tetrahedral", 0),
        (np.vstack([2.2 * SQUARE - [0, 0, 0.4], [0, 0, 1.9]]), "square pyramidal", 0),
        # In a blue copper site, the unique ligand of the plane bisects the lobes of x²−y².
        (np.vstack([2.1 * TRIANGLE, [0, 0, 2.8]]), "distorted trigonal pyramidal", 45),
    ],
)
def test_the_axes_are_the_textbooks(bonds, geometry, x_along):
    turn = Rotation.from_rotvec([0.3, -1.1, 0.8]).as_matrix()
    mol = gto.M(atom=star("Fe", "Cl", 1, bonds @ turn), spin=None, verbose=0)
    skeleton = Skeleton(mol, None)
    x, _, z = dshell.frame(skeleton, 0, np.zeros((5, 0))) @ turn.T
    assert dshell.polyhedron(skeleton, 0) == geometry and abs(z[2]) == pytest.approx(1, abs=1e-3)
    assert np.cos(4 * np.arctan2(x[1], x[0])) == pytest.approx(np.cos(np.radians(4 * x_along)))


def test_a_chelating_carboxylate_binds_by_its_oxygens_and_an_allyl_by_all_its_carbons():
    formate = gto.M(atom="Ca 0 0 0; O 1.1 0 2.14; O -1.1 0 2.14; C 0 0 2.75; H 0 0 3.85", spin=1)
    allyl = gto.M(atom="Ni 0 0 0; C 1.2 0 1.6; C -1.2 0 1.6; C 0 .7 1.95", verbose=0)
    assert [Skeleton(mol, None).ligands(0) for mol in (formate, allyl)] == [(1, 2), (1, 2, 3)]


def test_a_covalent_bond_hides_no_d_orbital():
    """A filled d orbital is turned into a ligand's lone pair until its shares are a bond's."""
    localized = state("PdCl4")
    orbitals, coeff = analysis("PdCl4").orbitals, localized.alpha.copy()
    d = next(o.index for o in orbitals if o.shape == "xy")
    pair = next(o.index for o in orbitals if o.kind == "lone pair" and o.character.p > 0.9)
    coeff[:, [d, pair]] = coeff[:, [d, pair]] @ [[0.8, -0.6], [0.6, 0.8]]
    found = gpuloc.analyze(cases.as_given(localized.mol, coeff)).orbitals
    assert found[d].shares[1] > 0.3 and (found[d].label, found[d].shape) == ("Pd1 4d", "xy")
    assert sum(o.kind == "metal d" for o in found) == 4


@pytest.mark.slow
def test_a_broken_symmetry_state_says_which_metal_has_which_spin():
    found = gpuloc.analyze(gpuloc.localize_scf(broken_symmetry()))
    (pair,) = found.magnetic_pairs
    assert (pair.alpha_atoms, pair.beta_atoms) == ((0,), (1,)) and pair.overlap < 0.1
    assert "antiferromagnetic: α spin on Ti1; β spin on Ti2" in found.summary()
    assert "[2Ti–1O] core with a formal charge of +4" in found.summary()
    assert (found.ligands[0].metals, found.ligands[0].formal_charge) == ((0, 1), -2)


def test_a_slightly_uneven_mixed_valence_pair_is_still_delocalized():
    mf = scf.UHF(molecule("Li 0 0 0; Li 0 0 3.1", 1, 1))
    tilted = mf.get_hcore() + 0.002 * mf.mol.intor("int1e_r")[2]
    mf.get_hcore = lambda *_: tilted
    found = gpuloc.analyze(gpuloc.localize_scf(converged(mf)))
    assert 0.05 < abs(found.atoms[0].spin - found.atoms[1].spin) < 0.25
    assert [(m.oxidation_state, m.shares_with) for m in found.metals] == [(0.5, (1,)), (0.5, (0,))]
    assert "Li1 and Li2: a delocalized mixed-valence pair" in found.summary()


@pytest.mark.slow
def test_a_proteins_ligands_are_its_side_chains(shared):
    found = gpuloc.analyze(gpuloc.load(shared / "scf" / "zinc_finger.chk"))
    ligands = [(ligand.name.split()[0], ligand.formal_charge) for ligand in found.ligands]
    assert ligands == [("CH2S", -1)] * 2 + [("C4H5N2", 0)] * 2


def test_ligands_take_the_names_of_their_residues():
    sites = [("FE", "9", "FE"), *(("CYS", "6", n) for n in ("SG", "HG"))]
    sites += [("HOH", "70", name) for name in ("O", "H1", "H2")]
    wfn = state("thiolate and water").wavefunction
    found = gpuloc.analyze(replace(wfn, sites=tuple(Site(r, n, "A", a) for r, n, a in sites)))
    assert [ligand.name for ligand in found.ligands] == ["Cys6", "Hoh70"]


def test_the_json_and_the_csv_tables_hold_the_site():
    found = analysis("PdCO")
    data = json.loads(json.dumps(found.to_dict(), allow_nan=False))
    assert data["ligands"][0]["donations"][0]["back"] == found.ligands[0].back_donation
    assert [atom["charge"] for atom in data["atoms"]] == [atom.charge for atom in found.atoms]
    rows = list(csv.DictReader(io.StringIO(found.to_csv("bonds"))))
    assert [row["atoms"] for row in rows] == [f"{a} {b}" for a, b in (x.atoms for x in found.bonds)]
    assert float(rows[0]["pi"]) == pytest.approx(found.bonds[0].pi, abs=1e-6)
    shapes = {row["shape"] for row in csv.DictReader(io.StringIO(found.to_csv()))}
    assert shapes == {"", *SHAPES}
    with pytest.raises(gpuloc.InputError, match="unknown table 'bond'"):
        found.to_csv("bond")


def test_the_command_explains_the_site_before_it_lists_the_orbitals():
    lines = report.explanation(analysis("PdCO")).splitlines()
    assert lines[0].startswith("Pd1: oxidation state 0, d10")
    assert any("Pd1 4d x2-y2" in line for line in lines)
