"""Deposited entries, whose sites and states are known from their papers."""

from collections import Counter

import pytest

import gpuloc


@pytest.mark.parametrize(
    ("name", "site", "states", "charge", "spin", "residues"),
    [
        ("2dsx.pdb", None, [3], -1, 5, {"FE": 1, "CYS": 4}),
        ("6lk1.pdb", None, [3, 3], -2, 0, {"FES": 1, "CYS": 4}),
        ("1blu.pdb", "SF4_102", [3, 3, 2, 2], -2, 0, {"SF4": 1, "CYS": 4}),
        ("1znf.pdb", "Zn", [2], 0, 0, {"ZN": 1, "CYS": 2, "HIS": 2}),
        ("1iuz.pdb", None, [2], 1, 1, {"CU": 1, "HIS": 2, "CYS": 1, "MET": 1}),
        ("1cll.pdb", None, [2], -2, 0, {"CA": 1, "ASP": 3, "GLU": 1, "THR": 1, "ILE": 1, "HOH": 1}),
        ("6ins.cif", None, [2], 2, 0, {"ZN": 1, "HIS": 3, "HOH": 1}),
        ("3cyt.pdb", None, [3], 1, 1, {"HEC": 1, "HIS": 1, "MET": 1}),
    ],
)
def test_an_entry_gives_its_site(shared, name, site, states, charge, spin, residues):
    model = gpuloc.prepare(shared / "entries" / name, site)
    assert [ion.oxidation_state for ion in model.ions] == states
    assert (model.charge, model.spin) == (charge, spin)
    assert Counter(residue for residue, *_ in {site[:3] for site in model.sites}) == residues


@pytest.mark.parametrize(
    ("name", "options", "known"),
    [
        ("2dsx.pdb", {"whole": True}, "rubredoxin_2DSX.xyz"),
        ("6lk1.pdb", {"site": "B:Fe", "whole": True}, "ferredoxin_6LK1.xyz"),
        ("1znf.pdb", {}, "zinc_finger_1ZNF.xyz"),
    ],
)
def test_a_whole_protein_is_the_one_that_was_prepared_by_other_means(shared, name, options, known):
    from gpuloc.io.structure import read_structures

    model = gpuloc.prepare(shared / "entries" / name, **options)
    (expected,) = read_structures(shared / "protein" / known)
    assert (Counter(model.symbols), model.charge) == (Counter(expected.symbols), expected.charge)
