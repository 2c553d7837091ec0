"""The chemistry of preparing, on small entries of our own. The formulas are worked out by hand."""

import math
from collections import Counter

import numpy as np
import pytest
from biotite.structure import concatenate, vectors_from_unitcell
from scipy.spatial.distance import cdist, pdist

import gpuloc
from gpuloc import GpulocWarning, InputError
from gpuloc.structure.writing import write_model
from tests.structure import builders
from tests.structure.builders import ASP, CYS, HIS, HIS_D, MET, WATER, complex_of, heme

pytestmark = pytest.mark.filterwarnings("ignore:.*coordinates are missing")


def formula(model):
    return " ".join(f"{symbol}{n}" for symbol, n in sorted(Counter(model.symbols).items()))


def names(model, residue):
    return {site.atom for site in model.sites if site.residue == residue}


@pytest.mark.parametrize(
    ("metal", "ligands", "expected", "charge", "spin"),
    [
        ("FE", [CYS] * 4, "C4 Fe1 H12 S4", -1, 5),
        ("FE2", [CYS] * 4, "C4 Fe1 H12 S4", -2, 4),
        ("ZN", [HIS, HIS, HIS_D, WATER], "C12 H20 N6 O1 Zn1", 2, 0),
        ("CU", [HIS_D, HIS_D, CYS, ("MET", "SD", 3.0)], "C12 Cu1 H23 N4 S2", 1, 1),
        ("CU", [CYS, CYS], "C2 Cu1 H6 S2", -1, 0),
        ("MN", [ASP, ASP, *[WATER] * 4], "C4 H14 Mn1 O8", 0, 5),
        ("FE", [("TYR", "OH", 1.9), ASP, HIS, ("OH", "O", 1.9)], "C13 Fe1 H17 N2 O4", 0, 5),
        ("NI", [HIS, HIS, *[WATER] * 4], "C8 H20 N4 Ni1 O4", 2, 2),
        ("3CO", [("NH3", "N", 2.0)] * 6, "Co1 H18 N6", 3, 0),
        ("MG", [("SER", "OG", 2.1), ("ASN", "OD1", 2.1), *[WATER] * 4], "C3 H17 Mg1 N1 O6", 2, 0),
        (
            "CD",
            [CYS, ("CL", "CL", 2.5), ("LYS", "NZ", 2.3), ("IMD", "N3", 2.2)],
            "C8 Cd1 Cl1 H18 N3 S1",
            0,
            0,
        ),
        ("ZN", [("AZM", "N1", 2.0), *[WATER] * 3], "C4 H11 N4 O6 S2 Zn1", 1, 0),
        ("FE", [("CSO", "SG", 2.2), CYS, CYS, ("PEO", "O1", 1.9)], "C3 Fe1 H10 O3 S3", -1, 5),
        ("4MO", [("O", "O", 1.7), *[CYS] * 4], "C4 H12 Mo1 O1 S4", -2, 0),
        ("GD3", [ASP, *[("HOH", "O", 2.4)] * 5], "C2 Gd1 H13 O7", 2, 7),
    ],
)
@pytest.mark.filterwarnings("ignore:no family of sites covers A.Gd")
def test_a_site_has_its_ligands_hydrogens_and_charge(
    prepared, metal, ligands, expected, charge, spin
):
    model = prepared(complex_of(metal, ligands))
    assert (formula(model), model.charge, model.spin) == (expected, charge, spin)
    hydrogens = model.coords[np.array(model.symbols) == "H"]
    assert pdist(hydrogens).min() > 1.4
    assert np.linalg.norm(hydrogens, axis=1).min() > 2.2


def test_square_planar_nickel_is_low_spin(prepared):
    assert prepared(complex_of("NI", [CYS] * 4, builders.OCTAHEDRON)).spin == 0
    assert prepared(complex_of("NI", [CYS] * 4)).spin == 2


@pytest.mark.parametrize(("ligand", "has", "lacks"), [(HIS, "HD1", "HE2"), (HIS_D, "HE2", "HD1")])
def test_a_histidine_has_its_proton_on_the_free_nitrogen(prepared, ligand, has, lacks):
    found = names(prepared(complex_of("ZN", [ligand, *[WATER] * 3])), "HIS")
    assert has in found and lacks not in found


def test_an_amide_that_is_built_the_wrong_way_round_is_turned(prepared):
    model = prepared(complex_of("CA", [("ASN", "ND2", 2.4), *[("HOH", "O", 2.4)] * 5]))
    oxygen = [site.atom for site in model.sites].index("OD1")
    assert np.linalg.norm(model.coords[oxygen]) == pytest.approx(2.4, abs=0.01)
    assert model.charge == 2 and any("turned over" in note for note in model.notes)


@pytest.mark.parametrize(
    ("axial", "state", "charge", "spin"),
    [
        ([HIS, MET], 3, 1, 1),
        ([HIS, WATER], 3, 1, 5),
        ([CYS], 3, 0, 5),
        ([HIS, ("CMO", "C", 1.8)], 2, 0, 0),
        ([HIS, ("OXY", "O1", 1.8)], 2, 0, 0),
        ([HIS, ("NO", "N", 1.8)], 2, 0, 1),
        ([HIS, ("CYN", "C", 1.9)], 3, 0, 1),
        ([HIS, ("O", "O", 1.7)], 4, 0, 2),
    ],
)
def test_a_hemes_state_follows_its_axial_ligands(prepared, axial, state, charge, spin):
    model = prepared(heme(axial))
    assert (model.ions[0].oxidation_state, model.charge, model.spin) == (state, charge, spin)
    ring = [s for s, site in zip(model.symbols, model.sites, strict=True) if site.residue == "HEM"]
    assert Counter(ring) == {"C": 24, "H": 16, "N": 4, "Fe": 1}  # iron divinylporphine


@pytest.mark.parametrize(("name", "ring"), [("HDD", -2), ("MH0", -2), ("CLA", -2), ("B12", -1)])
def test_a_tetrapyrrole_has_its_charge_however_the_dictionary_draws_it(prepared, name, ring):
    model = prepared(builders.joined([builders.residue(name)]))
    assert model.charge - model.ions[0].oxidation_state == ring


@pytest.mark.filterwarnings("ignore:.*donor atom")
@pytest.mark.parametrize(
    ("name", "expected", "state", "charge"),
    [
        ("COB", "C20 Co1 H24 N4", 3, 1),  # methylcobalt(III) corrin
        ("NCO", "Co1 H18 N6", 3, 3),  # hexaamminecobalt(III)
        ("EMC", "C2 H5 Hg1", 2, 1),  # ethylmercury
        ("RU7", "C10 Cl2 H14 Ru1", 2, 0),  # (p-cymene)ruthenium(II) dichloride
        ("FEM", "C10 Fe1 H10", 2, 0),  # ferrocene, without its tail
        ("CUO", "Cu2 O2", 2, 2),  # hemocyanin's side-on peroxide
    ],
)
def test_a_metal_compound_of_the_dictionary_is_the_closed_shell_that_it_is_known_as(
    prepared, name, expected, state, charge
):
    model = prepared(builders.joined([builders.residue(name)]), force=True)
    found = formula(model), model.ions[0].oxidation_state, model.charge, model.spin
    assert found == (expected, state, charge, 0)


@pytest.mark.filterwarnings("ignore:.*donor atom")
def test_a_hydrogenases_carbonyl_is_not_the_formyl_that_the_dictionary_draws(prepared):
    centre = builders.residue("NFU")
    iron, nickel = (centre.coord[centre.element == symbol][0] for symbol in ("FE", "NI"))
    thiolate = builders.ligand(*CYS, (nickel - iron) / math.dist(nickel, iron), [centre], nickel)
    model = prepared(builders.joined([centre, thiolate]), force=True)
    assert (formula(model), model.charge) == ("C4 Fe1 H3 N2 Ni1 O1 S1", 1)


def test_a_cubane_is_two_mixed_valence_pairs_with_opposed_spins(prepared):
    model = prepared(builders.cubane())
    assert (formula(model), model.charge, model.spin) == ("C4 Fe4 H12 S8", -2, 0)
    assert sorted(ion[1:] for ion in model.ions) == [(2, -4), (2, 4), (3, -5), (3, 5)]
    reduced = prepared(builders.cubane(), charge=-3)
    assert reduced.spin == 1 and sorted(ion.oxidation_state for ion in reduced.ions) == [2, 2, 2, 3]
    assert [ion.unpaired > 0 for ion in prepared(builders.cubane(), spin=18).ions] == [True] * 4


def test_the_assumptions_are_stated_and_can_be_changed(prepared):
    atoms = complex_of("FE", [CYS, CYS, HIS, WATER])
    assert "assumed, not found: Fe(III) d5" in prepared(atoms).notes[-1]
    for options in ({"oxidation": {"Fe": 2}}, {"charge": 0}):
        model = prepared(atoms, **options)
        assert (model.charge, model.spin) == (0, 4) and "Fe(II) d6" in model.notes[-1]
    assert prepared(atoms, spin=1).ions[0].unpaired == 1
    model = prepared(atoms, protonation={"Hoh5": -1, "B:Cys2": 0, "His4": -1})
    assert (formula(model), model.charge) == ("C6 Fe1 H13 N2 O1 S2", 0)
    assert "HG" in names(model, "CYS") and "HD1" not in names(model, "HIS")


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"site": "Cu"}, "matches no metal site; there are A:Zn1"),
        ({"oxidation": {"Fe": 2}}, "has no metal Fe"),
        ({"oxidation": {"Zn": 1}}, r"there is no Zn\(I\)"),
        ({"protonation": {"Cys9": 0}}, "no residue Cys9"),
        ({"protonation": {"Cys2": 3}}, "can't have a charge of"),
        ({"protonation": {"His4": "HIE"}}, "NE2 binds the metal"),
        ({"charge": 3}, "metals can't make that 3"),
        ({"within": -1}, "must be a distance"),
    ],
)
def test_an_impossible_request_is_refused(prepared, options, cause):
    with pytest.raises(InputError, match=cause):
        prepared(complex_of("ZN", [CYS, CYS, HIS, WATER]), **options)


def test_a_broken_entry_is_refused_with_its_cause(prepared):
    atoms = complex_of("ZN", [CYS, CYS, HIS, WATER])
    with pytest.raises(InputError, match="B:Cys2 lacks SG"):
        prepared(atoms[(atoms.res_id != 2) | (atoms.atom_name != "SG")])
    with pytest.raises(InputError, match="D:His4 lacks CG, ND1, CD2, CE1, NE2"):
        prepared(atoms[(atoms.res_id != 4) | np.isin(atoms.atom_name, ["N", "CA", "C", "O", "CB"])])
    with pytest.raises(InputError, match=r"has no metal.*no hydrogens"):
        prepared(atoms[1:])
    with pytest.warns(GpulocWarning, match="only 3 donor atoms"):
        prepared(atoms[atoms.res_name != "HOH"])
    atoms.res_name[atoms.res_id == 4] = "ZZ9"
    atoms.atom_name[(atoms.res_id == 4) & (atoms.atom_name == "CG")] = "C9"
    with pytest.raises(InputError, match="Zz9_4 are not those of ZZ9"):
        prepared(atoms)


def two_sites():
    first, second = complex_of("MG", [ASP, ASP, *[WATER] * 4]), complex_of("ZN", [CYS] * 4)
    glycerol = builders.joined([builders.residue("GOL")])
    second.coord, second.res_id = second.coord + 30, second.res_id + 10
    glycerol.coord, glycerol.res_id = glycerol.coord + 36, glycerol.res_id + 20
    return concatenate([first, second, glycerol])


def test_of_several_sites_a_transition_metal_is_taken_and_the_others_are_listed(prepared):
    model = prepared(two_sites(), within=12)
    assert "2 sites: A:Mg1, A:Zn11; A:Zn11 was taken" in " ".join(model.notes)
    assert "GOL" not in {site.residue for site in model.sites}
    for site in ("mg", "A:MG1", "1", "Asp2"):
        assert "Mg" in prepared(two_sites(), site).symbols


def test_the_alternate_location_that_binds_the_metal_is_used(tmp_path):
    path = builders.write(tmp_path / "entry.pdb", complex_of("ZN", [CYS] * 4))
    lines = path.read_text().splitlines()
    i = next(i for i, line in enumerate(lines) if " SG " in line)
    away = f"{lines[i][:16]}A{lines[i][17:30]}{3:8.3f}{3:8.3f}{1:8.3f}  0.70{lines[i][60:]}"
    lines[i : i + 1] = away, f"{lines[i][:16]}B{lines[i][17:54]}  0.30{lines[i][60:]}"
    path.write_text("\n".join(lines))
    assert formula(gpuloc.prepare(path)) == "C4 H12 S4 Zn1"


@pytest.mark.parametrize("suffix", [".pdb", ".cif"])
def test_symmetry_mates_complete_a_site_on_an_axis(prepared, suffix):
    atoms = complex_of("ZN", [HIS, WATER], np.array([[8**0.5 / 3, 0, -1 / 3], [0, 0, 1]]))
    atoms.box = vectors_from_unitcell(40, 40, 30, *np.radians([90, 90, 120]))
    atoms.coord += (atoms.box[0] + 2 * atoms.box[1]) / 3  # an axis that needs a translation
    model = prepared(atoms, suffix=suffix, space_group="P 3")
    assert (formula(model), model.charge) == ("C12 H20 N6 O1 Zn1", 2)
    assert len({site.chain for site in model.sites if site.residue == "HIS"}) == 3


@pytest.mark.parametrize("suffix", [".pdb", ".xyz"])
def test_a_model_that_is_written_is_read_as_the_same_model(prepared, tmp_path, suffix):
    from gpuloc.io.structure import read_structures

    model, path = prepared(builders.cubane()), tmp_path / f"model{suffix}"
    write_model(path, model)
    again = gpuloc.prepare(path) if suffix == ".pdb" else read_structures(path)[0]
    for field in ("symbols", "charge", "spin", "ions", "is_site", *["sites"] * (suffix == ".pdb")):
        assert getattr(again, field) == getattr(model, field)
    assert np.array_equal(again.coords, model.coords)


@pytest.mark.parametrize("known", [True, False])
def test_a_file_with_its_hydrogens_is_kept_whole_and_its_charge_is_derived(
    prepared, tmp_path, known
):
    model = prepared(complex_of("ZN", [CYS, ASP, HIS, ("ARG", "O", 2.1)]), whole=True)
    path = tmp_path / "whole.pdb"
    write_model(path, model)
    lines = [line for line in path.read_text().splitlines() if not line.startswith("REMARK")]
    path.write_text("\n".join(lines if known else [f"{a[:17]}MOL{a[20:]}" for a in lines[:-1]]))
    again = gpuloc.prepare(path)
    # Four zwitterions, a thiolate, a carboxylate, a guanidinium and the zinc.
    assert again.charge == model.charge == 1
    assert np.array_equal(again.coords, model.coords) and not again.is_site
    if known:
        site = gpuloc.prepare(path, "Zn")
        assert len(site.symbols) < len(model.symbols) and site.charge == -1
        assert (cdist(site.coords, model.coords).min(axis=1) > 0).sum() == 5  # the caps
