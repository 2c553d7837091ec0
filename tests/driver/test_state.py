from dataclasses import replace
from functools import cache

import numpy as np
import pytest
from pyscf import gto, mcscf, mp, scf
from pyscf.lo import iao, orth, vvo
from pyscf.mcscf.addons import make_natural_orbitals

import gpuloc
from gpuloc import InputError, Wavefunction, localize_scf
from gpuloc.linalg import factorization
from tests.molecules import GEOMETRIES, rhf


@cache
def radical(kind):
    mol = gto.M(atom=GEOMETRIES["formaldehyde"], basis="6-31g", charge=1, spin=1, verbose=0)
    return kind(mol).run(conv_tol=1e-11, chkfile=None)


def projector(coeff):
    return coeff @ coeff.T


def density(state):
    return np.array([(c * n) @ c.T for c, n, _ in state.wavefunction.spins()]).squeeze()


def wavefunction(mf, **changes):
    return replace(Wavefunction(mf.mol, mf.mo_coeff, mf.mo_occ, mf.mo_energy), **changes)


def is_orthonormal(state):
    coeff = state.mo_coeff
    return np.allclose(coeff.T @ state.mol.intor("int1e_ovlp") @ coeff, np.eye(coeff.shape[1]))


def test_a_closed_shell_is_one_block_and_the_rest_is_untouched():
    mf = rhf("formaldehyde")
    before = mf.mo_coeff.copy()
    state = localize_scf(mf, method="boys")
    direct = gpuloc.localize(mf.mol, before[:, :8], method="boys")
    assert np.allclose(state.alpha, direct.mo_coeff) and np.array_equal(state.alpha, state.beta)
    assert np.array_equal(state.mo_coeff[:, 8:], before[:, 8:])
    assert np.array_equal(state.mo_occ, mf.mo_occ) and np.array_equal(mf.mo_coeff, before)
    assert state.converged and state.stable and state.method == "boys"


@pytest.mark.parametrize("orbitals", ["occupied", "valence", "valence-virtual", "virtual"])
def test_energies_are_diagonal_fock_elements_and_the_state_is_kept(orbitals):
    mf = rhf("water")
    state = localize_scf(mf, orbitals=orbitals, method="boys")
    fock = state.mo_coeff.T @ mf.get_fock() @ state.mo_coeff
    assert np.allclose(state.mo_energy, np.diag(fock), atol=1e-6)
    assert np.allclose(density(state), mf.make_rdm1(), atol=1e-10) and is_orthonormal(state)


def test_each_spin_of_an_unrestricted_state_keeps_its_density():
    mf = radical(scf.UHF)
    state = localize_scf(mf)
    assert [(b.spin, len(b.indices)) for b in state.blocks] == [(0, 8), (1, 7)]
    assert np.allclose([projector(state.alpha), projector(state.beta)], mf.make_rdm1(), atol=1e-10)


@pytest.mark.parametrize("spin", [1, -1])
def test_rohf_localizes_closed_and_open_shells_apart(spin):
    mf = radical(scf.ROHF).copy()
    mf.mol = mf.mol.copy().set(spin=spin)
    state = localize_scf(mf, method="ibo")
    assert [(b.occupation, len(b.indices)) for b in state.blocks] == [(2, 7), (1, 1)]
    expected = radical(scf.ROHF).make_rdm1()[::spin]
    assert np.allclose([projector(state.alpha), projector(state.beta)], expected, atol=1e-10)


def test_given_indices_never_mix_occupied_with_virtual():
    mf = rhf("water")
    state = localize_scf(mf, orbitals=[6, 3, 4, 5], method="boys")
    assert [b.indices for b in state.blocks] == [(3, 4), (5, 6)]
    assert np.allclose(density(state), mf.make_rdm1(), atol=1e-10)


@pytest.mark.parametrize("given", [range(1, 4), slice(1, 4), np.isin(np.arange(13), [1, 2, 3])])
def test_indices_may_be_a_range_a_slice_or_a_mask(given):
    assert localize_scf(rhf("water"), orbitals=given).blocks[0].indices == (1, 2, 3)


def test_each_spin_may_have_its_own_indices():
    state = localize_scf(radical(scf.UHF), orbitals=([4, 5, 6], [2, 3]), method="boys")
    assert [b.indices for b in state.blocks] == [(4, 5, 6), (2, 3)]


def test_an_empty_spin_channel_gives_no_orbitals():
    mol = gto.M(atom="H 0 0 0; H 0 0 1.5", basis="6-31g", spin=2, verbose=0)
    mf = scf.UHF(mol).run()
    state = localize_scf(mf, method="ibo")
    assert state.alpha.shape == (4, 2) and state.beta.shape == (4, 0)
    assert not np.shares_memory(state.mo_coeff[1], mf.mo_coeff)
    assert localize_scf(mf, orbitals="valence-virtual", method="ibo").beta.shape == (4, 2)


def test_ibo_of_a_subset_uses_the_iaos_of_all_occupied_orbitals():
    mf = rhf("formaldehyde")
    state = localize_scf(mf, orbitals=[4, 5, 6], method="ibo")
    overlap = mf.get_ovlp()
    iaos = orth.vec_lowdin(iao.iao(mf.mol, mf.mo_coeff[:, :8]), overlap)
    weights = (iaos.T @ overlap @ state.alpha) ** 2
    value = (np.add.reduceat(weights, [0, 5, 10, 11]) ** 4).sum()
    assert state.blocks[0].result.value == pytest.approx(value, abs=1e-8)


def test_valence_virtuals_span_those_of_pyscf():
    mf = rhf("formaldehyde")
    state = localize_scf(mf, orbitals="valence-virtual", method="ibo")
    expected = vvo.vvo(mf.mol, mf.mo_coeff[:, :8], mf.mo_coeff[:, 8:])
    assert np.allclose(projector(state.alpha), projector(expected), atol=1e-7)


def test_valence_virtuals_of_spherical_orbitals_in_cartesian_functions_can_be_ibos():
    mol = gto.M(atom="S 0 0 0; H 0 1 .9; H 0 -1 .9", basis="6-31g*", verbose=0)
    mf = scf.RHF(mol).run()
    cartesian = mol.copy().set(cart=True)
    wfn = wavefunction(mf, mol=cartesian, mo_coeff=mol.cart2sph_coeff() @ mf.mo_coeff)
    state = localize_scf(wfn, orbitals="valence-virtual", method="ibo")
    assert state.alpha.shape[1] == 2 and is_orthonormal(state)


def test_a_semicore_above_a_ligand_s_2s_is_still_core():
    mf = scf.RHF(gto.M(atom="K 0 0 0; F 0 0 2.6", basis="3-21g", verbose=0)).run()
    on_2s = mf.mol.search_ao_label(["F 2s", "F 3s"])
    weights = (mf.mo_coeff * (mf.get_ovlp() @ mf.mo_coeff))[on_2s, :14].sum(axis=0)
    assert weights.argmax() < 10, "F 2s lies among the ten lowest, which a count would freeze"
    indices = localize_scf(mf, orbitals="valence", method="boys").blocks[0].indices
    assert indices == (weights.argmax(), 11, 12, 13)


def test_a_large_basis_finds_the_same_cores_without_forming_iaos(monkeypatch):
    mf = rhf("hydroxylamine")
    mixed = mf.mo_coeff.copy()
    mixed[:, [1, 4]] = mixed[:, [1, 4]] @ np.array([[0.8, 0.6], [-0.6, 0.8]])
    given = wavefunction(mf, mo_coeff=mixed)
    expected = localize_scf(given, orbitals="valence").blocks[0].result
    monkeypatch.setattr(factorization, "DIAGONALIZED", 5)
    monkeypatch.delattr("gpuloc.atoms.iao.build")
    found = localize_scf(given, orbitals="valence").blocks[0].result
    assert found.mo_coeff == pytest.approx(expected.mo_coeff, abs=1e-6)


def test_cores_that_are_mixed_with_the_valence_are_rotated_out():
    mf = rhf("water")
    mixed = mf.mo_coeff.copy()
    mixed[:, :2] = mixed[:, :2] @ np.array([[0.8, -0.6], [0.6, 0.8]])
    state = localize_scf(wavefunction(mf, mo_coeff=mixed), orbitals="valence")
    core = mf.mo_coeff[:, 0] @ mf.get_ovlp()
    assert state.alpha.shape[1] == 4 and np.linalg.norm(core @ state.alpha) < 0.02
    assert "separated" in state.wavefunction.notes[0]
    assert np.allclose(density(state), mf.make_rdm1(), atol=1e-10)


@cache
def natural():
    mf = rhf("water")
    occ, coeff = make_natural_orbitals(mp.MP2(mf).run())
    return Wavefunction(mf.mol, coeff, occ, np.full(len(occ), np.nan))


def test_natural_orbitals_are_localized_within_a_stated_window():
    wfn = natural()
    state = localize_scf(wfn, occupation=(1.9, 1.999), method="boys")
    assert state.blocks[0].indices == (1, 2, 3, 4)
    assert "1.9 to 1.999" in state.wavefunction.notes[0]
    dual = wfn.mol.intor("int1e_ovlp") @ state.mo_coeff
    exact = np.diag(dual.T @ (wfn.mo_coeff * wfn.mo_occ) @ wfn.mo_coeff.T @ dual)
    assert np.allclose(state.mo_occ, exact) and np.isnan(state.mo_energy).all()


def test_natural_orbitals_without_a_window_warn_and_take_the_nearly_full_ones():
    with pytest.warns(gpuloc.GpulocWarning, match="fractional occupations.* 5 from 1.9"):
        assert localize_scf(natural(), method="boys").blocks[0].indices == (0, 1, 2, 3, 4)


def test_smeared_orbitals_join_a_whole_occupation_only_if_near_it():
    occ = np.array([2, 2, 2, 1.9, 1.55, 0.45, 0.1, *[0] * 6])
    with pytest.warns(gpuloc.GpulocWarning, match="fractional"):
        state = localize_scf(wavefunction(rhf("water"), mo_occ=occ), method="boys")
    assert [b.indices for b in state.blocks] == [(0, 1, 2, 3), (4,), (5,)]
    assert state.mo_occ.sum() == pytest.approx(10)


def test_an_unconverged_scf_warns_and_one_not_run_is_refused():
    mf = scf.RHF(rhf("water").mol)
    with pytest.raises(InputError, match="kernel"):
        localize_scf(mf)
    with pytest.warns(gpuloc.ConvergenceWarning, match="SCF"):
        localize_scf(mf.run(max_cycle=2), method="boys")


def test_each_block_has_its_own_checkpoint(tmp_path):
    first = localize_scf(radical(scf.UHF), method="boys", checkpoint=tmp_path / "run.npz")
    assert sorted(p.name for p in tmp_path.iterdir()) == ["run.2.npz", "run.npz"]
    again = localize_scf(radical(scf.UHF), method="boys", checkpoint=tmp_path / "run.npz")
    assert np.allclose(first.beta, again.beta)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"orbitals": "core"}, "valence-virtual"),
        ({"orbitals": [1, 13]}, "13 is outside 0 to 12"),
        ({"orbitals": [-1]}, "outside"),
        ({"orbitals": [2, 2]}, "twice"),
        ({"orbitals": [1.5]}, "integers"),
        ({"orbitals": 3}, "indices"),
        ({"orbitals": []}, "nothing to localize"),
        ({"orbitals": ([1], [2])}, "only one set"),
        ({"occupation": (0.5, 1.5)}, "nothing to localize"),
        ({"occupation": (2, 1)}, "empty"),
        ({"occupation": 2}, "pair"),
        ({"occupation": (0, 1), "orbitals": "virtual"}, "window"),
    ],
)
def test_a_bad_choice_is_refused_with_its_cause(options, cause):
    with pytest.raises(InputError, match=cause):
        localize_scf(rhf("water"), **options)


def test_what_is_no_real_collinear_mean_field_is_refused():
    mf = rhf("water")
    occupied_only = Wavefunction(mf.mol, mf.mo_coeff[:, :5], mf.mo_occ[:5], None)
    for source, cause in [
        (mf.mol, "mean-field object"),
        (mf.to_ghf(), "generalized"),
        (wavefunction(mf, mo_coeff=mf.mo_coeff * 1j), "complex"),
        (wavefunction(mf, mo_occ=mf.mo_occ * np.nan), "occupations"),
        (localize_scf(mf, method="boys"), "localized already"),
        (occupied_only, "don't span"),
    ]:
        with pytest.raises(InputError, match=cause):
            localize_scf(source, orbitals="valence-virtual")


@pytest.mark.parametrize("suffix", [None, "molden", "fchk"])
def test_localizing_localized_orbitals_gives_no_energies(tmp_path, suffix):
    wfn = localize_scf(rhf("water")).wavefunction
    if suffix:
        gpuloc.io.write(tmp_path / f"a.{suffix}", wfn)
        wfn = gpuloc.load(tmp_path / f"a.{suffix}")
    assert np.isfinite(wfn.mo_energy).all()
    for orbitals in ("occupied", "valence"):
        with pytest.warns(gpuloc.GpulocWarning, match="energies are unknown"):
            energy = localize_scf(wfn, orbitals=orbitals, method="boys").mo_energy
        assert np.isnan(energy[:5]).all() and np.allclose(energy[5:], rhf("water").mo_energy[5:])


def test_virtuals_keep_true_energies_after_the_occupied_orbitals_were_localized():
    mf = rhf("water")
    state = localize_scf(localize_scf(mf).wavefunction, orbitals="virtual", method="boys")
    fock = state.mo_coeff.T @ mf.get_fock() @ state.mo_coeff
    assert np.allclose(state.mo_energy, np.diag(fock), atol=1e-6)


@cache
def stretched_nitrogen():
    return gto.M(atom="N 0 0 0; N 0 0 1.6", basis="sto-3g", verbose=0).RHF(chkfile=None).run()


@pytest.mark.parametrize(
    "make",
    [
        lambda mf: mcscf.CASCI(mf, 6, 6),
        lambda mf: mcscf.CASSCF(mf, 6, 6),
        lambda mf: mcscf.CASCI(mf, 6, (4, 2)),
        lambda mf: mcscf.CASCI(mf, 6, 6).state_average_((0.5, 0.5)),
    ],
)
def test_a_casscf_s_inactive_and_active_orbitals_are_localized_apart(make):
    cas = make(stretched_nitrogen()).run()
    before, overlap = cas.mo_coeff.copy(), cas.mol.intor("int1e_ovlp")
    state = localize_scf(cas, method="ibo")
    assert [block.indices for block in state.blocks] == [(0, 1, 2, 3), (4, 5, 6, 7, 8, 9)]
    assert np.allclose(projector(state.mo_coeff[:, 4:]), projector(before[:, 4:]))
    dual = overlap @ state.mo_coeff
    assert np.allclose(state.mo_occ, np.diag(dual.T @ cas.make_rdm1() @ dual))
    rotation, natural = state.blocks[1].result.rotation, state.natural_occupations[1]
    assert np.allclose((rotation.T * natural) @ rotation, (dual.T @ cas.make_rdm1() @ dual)[4:, 4:])
    fock = state.mo_coeff.T @ cas.get_fock() @ state.mo_coeff
    assert np.allclose(state.mo_energy[:4], np.diag(fock)[:4], atol=1e-6)
    assert np.isnan(state.mo_energy[4:]).all() and np.array_equal(cas.mo_coeff, before)
    assert state.mol.nelec[0] - state.mol.nelec[1] == cas.nelecas[0] - cas.nelecas[1]


def test_an_unrestricted_active_space_keeps_each_spin_s_electrons():
    state = localize_scf(mcscf.UCASCI(radical(scf.UHF), 3, (2, 1)).run(), method="boys")
    assert np.allclose(np.sum(state.mo_occ, axis=1), [8, 7])
    assert {block.indices for block in state.blocks} == {tuple(range(6)), (6, 7, 8)}


def test_a_casci_that_has_not_run_or_has_several_states_is_refused_with_its_cause():
    cas = mcscf.CASCI(stretched_nitrogen(), 2, 2)
    with pytest.raises(InputError, match="kernel"):
        localize_scf(cas)
    cas.fcisolver.nroots = 2
    with pytest.raises(InputError, match="2 states"):
        localize_scf(cas.run())
