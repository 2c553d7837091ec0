from dataclasses import replace

import numpy as np
import pytest
from pyscf import gto, scf
from scipy.linalg import block_diag

import gpuloc
from gpuloc.state import State
from tests.analysis.cases import analysis, as_given, mean_field, state
from tests.analysis.complexes import molecule


def verdict(metal):
    return metal.oxidation_state, metal.d_count, metal.warning


def metals_of(wavefunction):
    return gpuloc.analyze(State(wavefunction, (), "none")).metals


@pytest.mark.parametrize(
    ("name", "kind", "options", "expected"),
    [
        ("MnF2", scf.RHF, {}, (2, (5, 0), None)),
        ("MnF2", scf.RHF, {"orbitals": "valence"}, (2, (5, 0), None)),
        ("MnF2", scf.UHF, {"method": "boys"}, (2, (5, 0), None)),
        ("AgCl", scf.RHF, {}, (1, (5, 5), None)),
        ("AgCl", scf.RHF, {"orbitals": "valence-virtual"}, (1, (5, 5), None)),
        ("ZnH2", scf.RHF, {"orbitals": "valence"}, (2, (5, 5), None)),
    ],
)
def test_metals_get_their_formal_oxidation_states(name, kind, options, expected):
    assert verdict(analysis(name, kind, **options).metals[0]) == expected


@pytest.mark.parametrize("orbitals", ["occupied", "valence"])
def test_a_closed_shell_result_is_enough(orbitals):
    result = state("AgCl", orbitals=orbitals).blocks[0].result
    assert verdict(gpuloc.analyze(result).metals[0]) == (1, (5, 5), None)


def test_a_result_with_one_spin_or_a_few_orbitals_claims_no_oxidation_state():
    localized = state("MnF2", scf.UHF, method="boys")
    alpha, beta = (gpuloc.analyze(block.result).metals[0] for block in localized.blocks)
    few = gpuloc.analyze(as_given(localized.mol, localized.alpha[:, -3:])).metals[0]
    assert [m.d_count for m in (alpha, beta, few)] == [(5, None), (None, 0), (None, None)]
    assert all(m.oxidation_state is None and m.warning for m in (alpha, beta, few))


def test_a_region_narrows_the_orbitals_and_not_the_count():
    found = gpuloc.analyze(replace(state("AgCl").blocks[0].result, region=(4, 2)))
    assert [o.index for o in found.orbitals] == [2, 4]
    assert verdict(found.metals[0]) == (1, (5, 5), None)


def test_a_broken_symmetry_pair_has_opposite_d_electrons():
    mf = mean_field("MnF2", scf.UHF)
    far = [(symbol, np.add(xyz, [25, 0, 0])) for symbol, xyz in mf.mol._atom]
    mol = gto.M(atom=mf.mol._atom + far, unit="Bohr", basis="3-21g", verbose=0)
    up, down = (c[:, n > 0] for c, n in zip(mf.mo_coeff, mf.mo_occ, strict=True))
    coeff = tuple(
        np.block([[a, np.zeros_like(b)], [np.zeros_like(a), b]])
        for a, b in ((up, down), (down, up))
    )
    ones = (np.ones(coeff[0].shape[1]),) * 2
    found = metals_of(gpuloc.Wavefunction(mol, coeff, ones, ones))
    assert [verdict(metal) for metal in found] == [(2, (5, 0), None), (2, (0, 5), None)]


def test_an_evenly_shared_electron_gives_half_states_and_a_warning():
    for metal in analysis("Li2+").metals:
        assert metal.oxidation_state == 0.5 and "shares" in metal.warning


@pytest.mark.parametrize(
    ("on_metal", "expected", "other"),
    [
        (0.2, 1, None),
        (0.46, 1, "-1 is only"),
        (0.54, 1, "alone the state would be -1"),
        (0.87, -1, "state +1"),
    ],
)
def test_a_nearly_even_bond_is_a_close_call(on_metal, expected, other):
    mol = gto.M(atom="Li 0 0 0; H 0 0 12", verbose=0)
    values, axes = np.linalg.eigh(mol.intor("int1e_ovlp"))
    basis = axes / np.sqrt(values) @ axes.T
    bond = np.sqrt(on_metal) * basis[:, 1] + np.sqrt(1 - on_metal) * basis[:, -1]
    metal = gpuloc.analyze(as_given(mol, np.column_stack([basis[:, 0], bond]))).metals[0]
    assert metal.oxidation_state == expected
    assert metal.margin == pytest.approx(max(0, expected * (1 - 2 * on_metal)), abs=0.01)
    assert metal.warning is None if other is None else other in metal.warning


@pytest.mark.parametrize(("on_copper", "expected"), [(0.4, 2), (0.15, 1)])
def test_a_hole_that_copper_shares_with_a_thiolate_is_the_coppers(on_copper, expected):
    """As in plastocyanin, whose sulfur has more of the spin. Only a true thiyl leaves Cu(I)."""
    thiolate = "S 0 0 0; C 0 0 1.82; H 1.02 0 2.2; H -.51 .89 2.2; H -.51 -.89 2.2"
    parts = [molecule("Cu 0 0 -12", 1, 0), molecule(thiolate, -1, 0)]
    copper, sulfur = (mf.mo_coeff[:, mf.mo_occ > 0] for mf in (m.RHF().run() for m in parts))
    alpha, pair = block_diag(copper, sulfur), [copper.shape[1] - 1, -1]
    kept = alpha[:, pair] @ np.sqrt([1 - on_copper, on_copper])
    coeff = alpha, np.column_stack([np.delete(alpha, pair, axis=1), kept])
    ones = tuple(np.ones(c.shape[1]) for c in coeff)
    mol = molecule(f"Cu 0 0 -12; {thiolate}", 1, 1)
    (metal,) = metals_of(gpuloc.Wavefunction(mol, coeff, ones, ones))
    assert metal.oxidation_state == expected
    assert expected == 1 or "by occupation alone the state would be +1" in metal.warning


def test_a_state_that_lacks_occupied_orbitals_claims_nothing():
    wfn = state("AgCl").wavefunction
    part = gpuloc.Wavefunction(wfn.mol, wfn.mo_coeff[:, :5], wfn.mo_occ[:5], wfn.mo_energy[:5])
    assert metals_of(part)[0].oxidation_state is None


def test_real_sites_get_their_formal_states(shared):
    """The zinc has no d functions, and its four donors belong to one molecule."""
    for name, d, donors in ("fecl6_4minus", 3, 6), ("zinc_finger", 5, 4):
        (metal,) = metals_of(gpuloc.load(shared / "scf" / f"{name}.chk"))
        assert verdict(metal) == (2, (d, d), None)
        assert len(metal.ligands) == donors
