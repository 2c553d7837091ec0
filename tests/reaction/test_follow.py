import json
from dataclasses import replace
from itertools import pairwise

import numpy as np
import pytest
from pyscf import gto, scf
from pyscf.tools import molden
from scipy.spatial.transform import Rotation

import gpuloc
from gpuloc import GpulocWarning, InputError, Wavefunction
from gpuloc.reaction import tracking
from tests.molecules import rhf
from tests.reaction.paths import solve, transfer, transfer_atoms, transfer_frames


def wavefunction(mf):
    return Wavefunction(mf.mol, mf.mo_coeff, mf.mo_occ, mf.mo_energy)


def curves(path):
    return np.array([change.curve for change in path.changes])


def test_a_proton_transfer_is_two_curly_arrows():
    path = transfer()
    arrows = {str(change) for change in path.changes}
    assert arrows == {"F1 lone pair → F1–H2 σ", "O3–H2 σ → O3 lone pair"}
    assert path.converged and path.stable and not path.jumps
    assert np.all(curves(path)[:, 0] == 0) and np.all(np.diff(curves(path)) > 0)
    assert all(arrow in path.table() for arrow in arrows)


def test_each_orbital_keeps_its_column_and_sign():
    for a, b in pairwise(transfer().states):
        overlap = a.alpha.T @ gto.intor_cross("int1e_ovlp", a.mol, b.mol) @ b.alpha
        assert np.diag(overlap).min() > 0.95


def test_each_frame_is_a_localization_of_its_own_state():
    for mf, state in zip(transfer_frames(), transfer().states, strict=True):
        (block,) = state.blocks
        columns = list(block.indices)
        assert mf.mo_coeff[:, columns] @ block.result.rotation == pytest.approx(state.alpha)
        assert mf.make_rdm1(state.mo_coeff, state.mo_occ) == pytest.approx(
            mf.make_rdm1(), abs=1e-10
        )
        fock = np.diag(state.alpha.T @ mf.get_fock() @ state.alpha)
        assert state.mo_energy[columns] == pytest.approx(fock, abs=1e-5)
    alone = gpuloc.localize_scf(mf, orbitals="valence").blocks[0].result
    assert block.result.value == pytest.approx(alone.value, abs=1e-7)


def test_shifted_and_turned_frames_give_the_same_orbitals():
    frames, moves = [transfer_frames()[0]], [(np.eye(3), 0)]
    for k, t in enumerate(np.linspace(0, 1, 6)[1:]):
        turn, shift = Rotation.random(random_state=k).as_matrix(), 20.0 * k
        atoms = [(symbol, turn @ x + shift) for symbol, x in transfer_atoms(t)]
        frames.append(solve(atoms, charge=-1))
        moves.append((turn, shift / 0.52917721092))
    path = gpuloc.follow(frames)
    assert curves(path) == pytest.approx(curves(transfer()), abs=1e-4)
    points = np.random.default_rng(0).normal(size=(50, 3)) * 2
    for (turn, shift), moved, plain in zip(moves, path.states, transfer().states, strict=True):
        values = moved.mol.eval_gto("GTOval", points @ turn.T + shift) @ moved.alpha
        assert values == pytest.approx(plain.mol.eval_gto("GTOval", points) @ plain.alpha, abs=2e-3)


def test_the_order_and_signs_of_a_frames_own_orbitals_do_not_matter():
    rng, frames = np.random.default_rng(0), [transfer_frames()[0]]
    for mf in transfer_frames()[1:]:
        order, signs = rng.permutation(mf.mol.nao), rng.choice([-1, 1], mf.mol.nao)
        coeff = mf.mo_coeff[:, order] * signs
        frames.append(Wavefunction(mf.mol, coeff, mf.mo_occ[order], mf.mo_energy[order]))
    given = frames[-1].mo_coeff.copy()
    last, expected = gpuloc.follow(frames).states[-1], transfer().states[-1]
    assert last.blocks[0].indices == expected.blocks[0].indices
    assert last.alpha == pytest.approx(expected.alpha, abs=1e-4)
    assert np.array_equal(frames[-1].mo_coeff, given)


def test_files_serve_as_frames(tmp_path):
    files = [tmp_path / f"{k}.molden" for k in range(6)]
    for mf, file in zip(transfer_frames(), files, strict=True):
        molden.from_scf(mf, str(file))
    assert curves(gpuloc.follow(files)) == pytest.approx(curves(transfer()), abs=1e-4)


@pytest.mark.parametrize("method", ["ibo", "boys"])
def test_other_functionals_find_the_same_arrows(method):
    path = gpuloc.follow(transfer_frames(), method=method, starts=2)
    assert {str(c) for c in path.changes} == {str(c) for c in transfer().changes}


def test_a_hydrogen_atom_takes_one_electron_of_each_spin():
    frames = [
        solve(f"H 0 0 0; H 0 0 {z}; H 0 0 2.6", scf.UHF, spin=1)
        for z in np.linspace(0.75, 1.85, 12)
    ]
    path = gpuloc.follow(frames)
    (beta,) = (change for change in path.changes if change.spin == 1)
    assert str(beta) == "H1–H2 σ → H2–H3 σ" and len(path.changes) == 3


def test_a_small_vibration_changes_nothing():
    frames = [solve(f"O 0 0 0; H 0 {y} 0.587; H 0 -0.757 0.587") for y in (0.74, 0.77)]
    path = gpuloc.follow(iter(frames))
    assert path.changes == path.jumps == () and "0 of 4 orbitals change" in path.table()


def test_a_change_of_state_is_flagged_as_a_jump():
    ground = wavefunction(rhf("ethene"))
    occ = ground.mo_occ.copy()
    occ[[7, 8]] = 0, 2
    with pytest.warns(GpulocWarning, match="jump from frame 2 to 3.*wavefunction itself"):
        path = gpuloc.follow([ground, ground, replace(ground, mo_occ=occ)])
    assert {jump.frame for jump in path.jumps} == {2}
    assert min(jump.overlap for jump in path.jumps) < 0.1 and "jump" in path.table()


def test_a_switch_from_sigma_and_pi_to_bent_bonds_is_flagged_as_a_jump(monkeypatch):
    methods = iter(["npl", "boys"])
    monkeypatch.setattr(
        tracking, "localize", lambda *a, **k: gpuloc.localize(*a, **k, method=next(methods))
    )
    with pytest.warns(GpulocWarning, match="mixes them"):
        path = gpuloc.follow([wavefunction(rhf("ethene"))] * 2)
    assert [jump.overlap for jump in path.jumps] == pytest.approx([0.5**0.5] * 2, abs=0.01)


def test_like_lone_pairs_may_turn_among_themselves(monkeypatch):
    def turning(mol, coeff, **options):
        result = gpuloc.localize(mol, coeff, **options)
        pi = [o.index for o in gpuloc.analyze(result).orbitals if o.character.s < 1e-4]
        turn = np.eye(4)
        turn[np.ix_(pi, pi)] = [[0.8, -0.6], [0.6, 0.8]]
        return replace(result, mo_coeff=result.mo_coeff @ turn, rotation=result.rotation @ turn)

    monkeypatch.setattr(tracking, "localize", turning)
    path = gpuloc.follow([wavefunction(solve("F 0 0 0; H 0 0 0.92"))] * 2)
    assert not np.allclose(path.states[0].alpha, path.states[1].alpha, atol=0.1)
    assert not path.jumps


def test_atoms_that_trade_places_are_flagged_as_a_jump():
    atoms = transfer_atoms(0)
    swapped = solve([atoms[k] for k in (0, 3, 2, 1)], charge=-1)
    atoms[1], atoms[3] = ("H", [-0.95, 0, 0]), ("H", [3.7, 0, 0])
    with pytest.warns(GpulocWarning, match="atoms move far"):
        gpuloc.follow([swapped, solve(atoms, charge=-1)])


def test_the_stored_form_is_versioned_json():
    data = json.loads(json.dumps(transfer().to_dict(), allow_nan=False))
    assert (data["format"], data["version"], len(data["frames"])) == ("gpuloc-path", 1, 6)
    change = data["changes"][0]
    labels = {o["index"]: o["label"] for o in data["frames"][-1]["analysis"]["orbitals"]}
    assert labels[change["index"]] == change["after"] and len(change["curve"]) == 6


WATER = "O 0 0 0; H 0 0.757 0.587; H 0 -0.757 0.587"


@pytest.mark.parametrize(
    ("second", "message"),
    [
        (lambda: rhf("formaldehyde"), "4 atoms, but frame 1 has 3"),
        (lambda: solve("H 0 0.757 0.587; O 0 0 0; H 0 -0.757 0.587"), "atom 1 is H, but O"),
        (lambda: solve(WATER, basis="3-21g"), "basis"),
        (lambda: solve(WATER, scf.UHF), "it is unrestricted"),
        (lambda: solve(WATER, charge=2), "charge 2"),
        (lambda: replace(wavefunction(rhf("water")), mo_occ=2.0 * (np.arange(13) < 4)), "sizes"),
        (
            lambda: replace(wavefunction(rhf("water")), mo_coeff=1.1 * rhf("water").mo_coeff),
            "orthonormal",
        ),
        (lambda: 3.5, "not float"),
    ],
)
def test_a_frame_that_does_not_match_is_named_with_the_cause(second, message):
    with pytest.raises(InputError, match=f"frame 2: .*{message}"):
        gpuloc.follow([rhf("water"), second()])


@pytest.mark.parametrize(
    ("frames", "message"),
    [
        (lambda: "path.xyz", "must be a list"),
        (lambda: rhf("water"), "must be a list"),
        (lambda: [rhf("water")], "at least two"),
        (lambda: [rhf("water")] * 3, "same mean-field object"),
    ],
)
def test_what_is_no_list_of_frames_is_refused(frames, message):
    with pytest.raises(InputError, match=message):
        gpuloc.follow(frames())
