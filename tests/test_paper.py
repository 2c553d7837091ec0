"""The paper's small cases. docs/validation.md has all its claims, from bench/validation."""

import numpy as np
import pytest

import gpuloc
from bench.validation import document
from bench.validation.organic import pi_columns
from tests.molecules import occupied, rhf

pytestmark = pytest.mark.slow


def pi_weights(mol, canonical, **options):
    """Each localized orbital's part that is odd in the molecule's plane, in ascending order."""
    rotation = gpuloc.localize(mol, canonical, **options).rotation
    return np.sort((rotation[pi_columns(mol, canonical)] ** 2).sum(axis=0))


def of_kind(state, kind):
    return [orbital for orbital in gpuloc.analyze(state).orbitals if orbital.kind == kind]


@pytest.mark.parametrize("method", ["boys", "er", "vn"])
def test_compactness_gives_ethene_two_bent_bonds(method):
    weights = pi_weights(*occupied("ethene", "6-31g*"), method=method)
    assert weights == pytest.approx([0] * 6 + [0.5] * 2, abs=1e-4)


@pytest.mark.parametrize("method", ["pm", "ibo", "npl", "ndl"])
def test_atomic_operators_separate_sigma_from_pi_even_from_a_mixed_start(method):
    weights = pi_weights(*occupied("ethene", "6-31g*"), method=method, start="random")
    assert weights == pytest.approx([0] * 7 + [1], abs=1e-4)


def least_overlap_of_random_starts(method):
    first, *others = (
        gpuloc.localize(*occupied("water"), method=method, start="random", seed=seed).rotation
        for seed in range(20)
    )
    return min(np.abs(first.T @ other).max(axis=1).min() for other in others)


def test_npl_fixes_the_lone_pairs_of_water():
    assert least_overlap_of_random_starts("npl") > 0.999999
    assert pi_weights(*occupied("water")) == pytest.approx([0, 0, 0, 0, 1], abs=1e-6)


def test_mixing_the_lone_pairs_of_water_lowers_npl_but_not_ibo():
    mf, losses = rhf("water"), {}
    for method in ("npl", "ibo"):
        state = gpuloc.localize_scf(mf, method=method)
        on_oxygen = [o for o in gpuloc.analyze(state).orbitals if o.shares[0] > 0.9]
        i, j = (o.index for o in sorted(on_oxygen, key=lambda o: o.energy)[-2:])
        mixed = state.alpha.copy()
        mixed[:, [i, j]] = mixed[:, [i, j]] @ np.array([[0.8, -0.6], [0.6, 0.8]])
        history = gpuloc.localize(mf.mol, mixed, method=method, start="given").history
        losses[method] = state.blocks[0].result.value - history[0].value
    assert losses["npl"] > 1e-3
    assert losses["ibo"] == pytest.approx(0, abs=1e-9)


def test_a_steep_h_merges_the_bonds_of_water():
    assert len(of_kind(gpuloc.localize_scf(rhf("water"), exponent=1.5), "σ")) == 2
    with pytest.warns(gpuloc.GpulocWarning, match="sum and difference"):
        steep = gpuloc.analyze(gpuloc.localize_scf(rhf("water"), exponent=4))
    # Every orbital is then centred on the plane between the hydrogens.
    assert [orbital.centre[1] for orbital in steep.orbitals] == pytest.approx([0] * 5, abs=1e-4)


@pytest.mark.parametrize(("name", "bound"), [("acrylic_acid", 0.01), ("pyridine", 0.005)])
def test_pi_energies_agree_among_npl_ndl_and_ibo(shared, name, bound):
    wfn = gpuloc.load(shared / "scf" / f"{name}.chk")
    states = [gpuloc.localize_scf(wfn, method=method) for method in ("npl", "ndl", "ibo")]
    energies = [sorted(orbital.energy for orbital in of_kind(state, "π")) for state in states]
    assert 0 < np.ptp(energies, axis=0).max() < bound


@pytest.mark.parametrize(("name", "gain"), [("acrylic_acid", 0.10), ("pyridine", 0)])
def test_er_gains_by_bending_bonds_in_acrylic_acid_but_not_in_pyridine(shared, name, gain):
    wfn = gpuloc.load(shared / "scf" / f"{name}.chk")
    mol, canonical = wfn.mol, wfn.mo_coeff[:, wfn.mo_occ > 0]
    pi = pi_columns(mol, canonical)
    apart = sum(gpuloc.localize(mol, canonical[:, m], method="er").value for m in (pi, ~pi))
    mixed = gpuloc.localize(mol, canonical, method="er", start="random")
    assert mixed.value - apart == pytest.approx(gain, abs=0.01)


@pytest.mark.parametrize(("name", "count"), [("ni_co4", 5), ("fecl6_4minus", 3)])
@pytest.mark.parametrize("method", ["npl", "pm", "boys", "ndl"])
def test_npl_and_pm_give_clean_3d_orbitals_and_boys_and_ndl_do_not(shared, name, count, method):
    state = gpuloc.localize_scf(gpuloc.load(shared / "scf" / f"{name}.chk"), method=method)
    analysis = gpuloc.analyze(state)
    own = [o.character.d for o in analysis.orbitals if o.atoms[0] == analysis.metals[0].atom]
    least = sorted(own)[-count]
    assert least > 0.98 if method in ("npl", "pm") else least < 0.8


def test_the_page_is_rewritten_only_between_its_markers_and_sums_up_its_verdicts():
    page = "a\n<!-- begin claim 1 -->\nstale\n<!-- end claim 1 -->\nb"
    verdicts = [document.Verdict("true", "1", True), document.Verdict("false", r"\2", False)]
    page = document.replaced(page, "claim 1", document.section(verdicts, "| x | y | z | holds |"))
    assert (page[0], page[-1], "stale" in page) == ("a", "b", False)
    summary = document.summary(page, [1])
    assert "Of 2 statements, 1 hold and 1 do not" in summary
    assert summary.endswith(r"| 1 | false | \2 |")
