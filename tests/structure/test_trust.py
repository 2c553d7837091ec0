"""A model is right, in stated doubt, or refused; and every option either works or is an error."""

import shlex

import numpy as np
import pytest
from biotite.structure import concatenate
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st
from scipy.spatial.distance import pdist
from scipy.spatial.transform import Rotation

import gpuloc
from gpuloc import GpulocWarning, InputError
from gpuloc.cli import main
from gpuloc.structure import families
from tests.structure import builders
from tests.structure.builders import complex_of, heme

CYS, HIS, MET = ("CYS", "SG", 2.3), ("HIS", "NE2", 2.05), ("MET", "SD", 2.3)
WATER, ASP = ("HOH", "O", 2.1), ("ASP", "OD1", 2.0)
SITES = {
    "rubredoxin": lambda: complex_of("FE", [CYS] * 4),
    "dismutase": lambda: complex_of("FE", [HIS, HIS, HIS, ASP, WATER]),
    "heme": lambda: heme([HIS, WATER]),
    "blue copper": lambda: complex_of("CU", [HIS, HIS, CYS, ("MET", "SD", 3.45)]),
    "cubane": builders.cubane,
}


def state(model):
    ions = sorted((ion.oxidation_state, abs(ion.unpaired)) for ion in model.ions)
    return sorted(model.symbols), model.charge, model.spin, ions


def doubts(model):
    return [note for note in model.notes if note.startswith("in doubt: ")]


def pdb_text(atoms, tmp_path):
    builders.write(tmp_path / "plain.pdb", atoms)
    lines = (tmp_path / "plain.pdb").read_text().splitlines()
    return [line.ljust(80) for line in lines if line.startswith(("ATOM", "HETATM"))]


def from_lines(lines, tmp_path, **options):
    (tmp_path / "edited.pdb").write_text("\n".join([*lines, ""]))
    return gpuloc.prepare(tmp_path / "edited.pdb", **options)


@settings(max_examples=12, derandomize=True, deadline=None, suppress_health_check=list(HealthCheck))
@given(st.sampled_from(list(SITES)), st.integers(0, 999), st.sampled_from(["pdb", "cif"]))
def test_a_model_is_the_same_when_turned_reordered_or_given_as_mmcif(tmp_path, name, seed, suffix):
    atoms, rng = SITES[name](), np.random.default_rng(seed)
    builders.write(tmp_path / "a.pdb", atoms)
    moved = atoms[np.lexsort((rng.random(len(atoms)), rng.permutation(99)[atoms.res_id]))]
    moved.coord = Rotation.random(random_state=seed).apply(moved.coord) + rng.uniform(-30, 30, 3)
    builders.write(tmp_path / f"b.{suffix}", moved)
    first, second = (gpuloc.prepare(tmp_path / file) for file in ("a.pdb", f"b.{suffix}"))
    assert state(first) == state(second)
    a, b = (np.sort(pdist(model.coords[model.numbers > 1])) for model in (first, second))
    np.testing.assert_allclose(a, b, atol=0.01)


@pytest.mark.parametrize("name", SITES)
def test_each_alternative_is_given_by_the_options_printed_with_it(name, tmp_path, capsys):
    builders.write(path := tmp_path / "site.pdb", SITES[name]())
    seen = [state(usual := gpuloc.prepare(path))]
    assert doubts(usual)
    for note in doubts(usual):
        options = shlex.split(note[note.index(" --") :])
        assert main(["prepare", str(path), *options, "-o", str(tmp_path / "other.pdb")]) == 0
        other = gpuloc.prepare(tmp_path / "other.pdb")
        assert state(other) not in seen, note
        seen.append(state(other))


@pytest.mark.parametrize(
    ("title", "atoms", "expected"),
    [
        ("DEOXY HAEMOGLOBIN", lambda: heme([HIS]), (2, 0, 4)),
        ("REDUCED CYTOCHROME", lambda: heme([HIS, MET]), (2, 0, 0)),
        ("AQUOMET MYOGLOBIN", lambda: heme([HIS, WATER]), (3, 1, 5)),
        ("A PEROXIDASE", lambda: heme([HIS, ("HOH", "O", 1.7)]), (4, 0, 2)),
        ("A NITROPHORIN", lambda: heme([HIS, ("NO", "N", 1.65)]), (3, 1, 0)),
        ("A DISMUTASE", SITES["dismutase"], (3, 1, 5)),
        ("A REDUCED DISMUTASE", SITES["dismutase"], (2, 1, 4)),
        ("REDUCED AZURIN", SITES["blue copper"], (1, 0, 0)),
    ],
)
def test_the_title_and_the_bond_lengths_choose_among_a_familys_states(
    title, atoms, expected, tmp_path
):
    model = from_lines([f"TITLE     {title}", *pdb_text(atoms(), tmp_path)], tmp_path)
    assert (model.ions[0].oxidation_state, model.charge, model.spin) == expected


def test_every_family_has_a_citation_and_states_that_its_element_can_have():
    from gpuloc.structure.spins import most_unpaired

    for row in families.table():
        assert row.citation.endswith(")") and row.states
        for symbol in row.metal.split():
            assert all(most_unpaired(symbol, n) >= 0 for s in row.states for n in s.oxidation)


def test_an_element_outside_the_table_gets_its_commonest_state_and_a_warning(prepared):
    with pytest.warns(GpulocWarning, match=r"no family.*Y\(III\)"):
        assert prepared(complex_of("Y1", [ASP, ASP, *[("HOH", "O", 2.4)] * 4])).charge == 1


def test_the_proton_goes_on_the_long_bond_and_one_atom_can_be_corrected(prepared):
    atoms = complex_of("6MO", [("O", "O", 1.7), ("O", "O", 2.02), CYS, CYS, ("S", "S", 2.15)])
    model = prepared(atoms)
    assert model.charge == -1
    assert [s.number for s in model.sites if s.atom.startswith("H") and s.residue != "CYS"] == ["3"]
    assert prepared(atoms, protonation={"O3 O": -2}).charge == -2


def test_one_conformer_is_taken_across_residues_and_altloc_chooses_another(tmp_path):
    lines = pdb_text(complex_of("FE", [CYS] * 4), tmp_path)
    iron = lines[0][:16] + "A" + lines[0][17:54] + "  0.70" + lines[0][60:]
    zinc = iron.replace("FE  A FE A   1", "ZN  B ZN A  11").replace("0.70", "0.30")[:76] + "ZN"
    usual, other = (from_lines([iron, zinc, *lines[1:]], tmp_path, altloc=x) for x in (None, "B"))
    assert "Zn" not in usual.symbols and any("occupancy of 0.70" in n for n in usual.notes)
    assert any("--altloc B" in note for note in doubts(usual))
    assert "Fe" not in other.symbols and other.charge == -2


def test_overlapping_partial_metals_without_letters_are_alternatives(prepared):
    atoms = complex_of("ZN", [CYS] * 4)
    atoms.set_annotation("occupancy", np.ones(len(atoms)))
    other = atoms[:1].copy()
    other.res_id[:], other.coord = 20, other.coord + 0.2
    other.res_name[:] = other.atom_name[:] = other.element[:] = "CO"
    atoms.occupancy[0], other.occupancy[0] = 0.6, 0.4
    model = prepared(concatenate([atoms, other]))
    assert "Co" not in model.symbols and model.charge == -2
    assert any(note.endswith("--exclude A:Zn1") for note in doubts(model))
    assert "Co" in prepared(concatenate([atoms, other]), exclude=["A:Zn1"]).symbols
    # Two metals that are both there most of the time are a defect, and no alternatives.
    other.occupancy[0] = 0.9
    with pytest.raises(InputError, match=r"0\.35 Å from"):
        prepared(concatenate([atoms, other]))


def test_a_partly_occupied_ligand_stays_on_its_partly_occupied_metal(prepared):
    atoms = heme([HIS, ("CMO", "C", 1.75)])
    atoms.set_annotation("occupancy", np.where(atoms.hetero, 0.5, 1))
    assert "CMO" in {site.residue for site in prepared(atoms).sites}


def test_water_between_zinc_and_aluminium_is_hydroxide(prepared):
    atoms = complex_of("ZN", [("HOH", "O", 2.0), CYS, CYS, CYS])
    axis, across = builders.TETRAHEDRON[0], builders.TETRAHEDRON[1:] + builders.TETRAHEDRON[0] / 3
    fluoride = builders.residue("AF3")
    fluoride.coord = 3.9 * axis + np.vstack([np.zeros(3), 1.75 * across])
    fluoride.res_id[:], fluoride.chain_id[:], fluoride.bonds = 9, "Z", None
    with pytest.warns(GpulocWarning, match="no family"):
        assert prepared(concatenate([atoms, fluoride])).charge == 2 - 3 - 1
        alone = prepared(concatenate([atoms[atoms.res_name == "HOH"], fluoride]))
    assert alone.charge == 0 and any("Hoh2 O=-1" in note for note in doubts(alone))


@pytest.mark.parametrize(
    ("name", "bare", "waters"), [("ADW", ("O2B", "O3B"), ()), ("PTE", (), ("O1G", "O2G"))]
)
@pytest.mark.filterwarnings("ignore:The coordinates are missing")
def test_the_dictionarys_hydroxides_on_a_cofactors_metals_are_not_believed(
    name, bare, waters, prepared
):
    """Short bonds to tungsten make oxo groups, and what binds magnesium is water."""
    atoms = builders.joined([builders.residue(name)])
    for oxygen in bare:
        (own,), (metal,) = (np.flatnonzero(atoms.atom_name == x) for x in (oxygen, "WB"))
        arm = atoms.coord[own] - atoms.coord[metal]
        atoms.coord[own] = atoms.coord[metal] + 1.72 * arm / np.linalg.norm(arm)
    model = prepared(atoms, force=True)
    places = {site.atom: at for site, at in zip(model.sites, model.coords, strict=True)}
    hydrogens = model.coords[model.numbers == 1]
    for oxygen in (*bare, *waters):
        count = (np.linalg.norm(hydrogens - places[oxygen], axis=1) < 1.1).sum()
        assert count == 2 * (oxygen in waters)
    for phosphorus in model.coords[model.numbers == 15]:
        assert np.linalg.norm(hydrogens - phosphorus, axis=1).min() > 2.35


def test_a_link_adds_a_long_bond_and_options_add_and_remove_bonds_and_residues(tmp_path):
    lines = pdb_text(complex_of("CU", [HIS, HIS, CYS, ("ASN", "OD1", 3.0)]), tmp_path)
    link = "LINK        CU    CU A   1                 OD1 ASN E   5     1555   1555  3.00"

    def residues(lines, **options):
        return {site.residue for site in from_lines(lines, tmp_path, **options).sites}

    assert "ASN" not in residues(lines) and "ASN" in residues([link, *lines])
    assert "ASN" in residues(lines, bond=["Asn5 OD1"]) & residues(lines, include=["Asn5"])
    assert "ASN" not in residues([link, *lines], no_bond=["Asn5 OD1"])
    assert "ASN" not in residues([link, *lines], exclude=["Asn5"])


def test_two_unbridged_coppers_are_one_site(prepared):
    half = complex_of("CU", [HIS] * 3, builders.TETRAHEDRON[:3])
    axis = builders.TETRAHEDRON[3] / np.linalg.norm(builders.TETRAHEDRON[3])
    other = half.copy()
    other.coord, other.res_id = 4.5 * axis - half.coord, half.res_id + 10
    other.chain_id = np.char.lower(half.chain_id)
    assert prepared(concatenate([half, other])).symbols.count("Cu") == 2


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"altloc": "B"}, "no conformers"),
        ({"frame": 2}, "has 1 frame"),
        ({"metal_spin": {"Fe": 2}}, "5 or 3 or 1"),
        ({"metal_spin": {"Zn": 0}}, "no metal Zn"),
        ({"metal_spin": {"Fe": 1}, "spin": 5}, "contradicts"),
        ({"include": ["Tyr9"]}, "no Tyr9"),
        ({"exclude": ["Tyr9"]}, "no Tyr9"),
        ({"no_bond": ["Cys2 CB"]}, "binds no"),
        ({"protonation": {"Cys2 CB": -1}}, "can't have"),
    ],
)
def test_an_option_that_cannot_be_honoured_is_an_error(prepared, options, message):
    with pytest.raises(InputError, match=message):
        prepared(complex_of("FE", [CYS] * 4), **options)


def test_a_failed_check_names_the_atoms_and_the_option(prepared):
    with pytest.raises(InputError, match=r"Fe1 has only 2 donor atoms.*--bond.*--force"):
        prepared(complex_of("FE", [CYS] * 2))
    assert "only 2 donor" in doubts(prepared(complex_of("FE", [CYS] * 2), force=True))[0]
    atoms = complex_of("ZN", [("ACT", "O", 2.0), *[WATER] * 3])
    with pytest.raises(InputError, match=r"Act2 lacks OXT.*--exclude B:Act2"):
        prepared(atoms[atoms.atom_name != "OXT"])
    with pytest.raises(InputError, match=r"Zn1 ZN is 1.10 Å from B:Cys2 SG, which is a clash"):
        prepared(complex_of("ZN", [("CYS", "SG", 1.1), CYS, CYS, CYS]))
    atoms = complex_of("ZN", [CYS] * 4)
    atoms.coord[(atoms.res_id == 2) & (atoms.atom_name == "CB")] *= 1.5
    with pytest.raises(InputError, match="to which it should be bonded"):
        prepared(atoms)


def test_a_sulfenate_is_closed_shell_however_the_dictionary_draws_it(prepared):
    model = prepared(complex_of("ZN", [("CSX", "SG", 2.3), *[WATER] * 5]))
    assert (model.charge, model.spin) == (1, 0)


def test_a_frame_from_molecular_dynamics_gives_the_entrys_model(tmp_path):
    lines = pdb_text(heme([HIS, ("CMO", "C", 1.8)]), tmp_path)
    expected = state(from_lines(lines, tmp_path))
    # No elements, names from column 14, segments for chains, ligands as ATOM, and a wrapped box.
    frame = [
        f"ATOM  {x[6:12]} {x[12:16].strip():3}{x[16:21]} {x[22:30]}"
        f"{float(x[30:38]) % 50:8.3f}{x[38:66]}      PRO{x[21]}"
        for x in lines
    ]
    frame.append("ATOM    999  MW  SOL   900      25.000  25.000  25.000  1.00  0.00")
    box = "CRYST1   50.000   50.000   50.000  90.00  90.00  90.00 P 1           1"
    model = from_lines([box, *frame[:1], "END", *frame], tmp_path, frame=2)
    assert state(model) == expected and pdist(model.coords).max() < 16
    with pytest.raises(InputError, match="put END between frames"):
        from_lines([*lines, "TER", *lines], tmp_path)


def test_the_list_and_the_page_need_no_scf(tmp_path, capsys):
    pytest.importorskip("plotly")
    builders.write(path := tmp_path / "site.pdb", complex_of("FE", [CYS] * 4))
    assert main(["prepare", str(path), "--list"]) == 0
    (line,) = capsys.readouterr().out.splitlines()
    assert line.startswith("* A:Fe1, bound by B:Cys2 SG") and "Fe(III) d5" in line
    assert main(["prepare", str(path), "--html", str(tmp_path / "model.html")]) == 0
    page = (tmp_path / "model.html").read_text("utf-8")
    assert "<li>A:Fe1 may be Fe(II)" in page and '"name":"caps"' in page
