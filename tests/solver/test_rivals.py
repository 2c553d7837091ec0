"""The default start searches soft subspaces for higher maxima, and names the close ones."""

from dataclasses import replace
from functools import cache

import numpy as np
import pytest
from pyscf import gto, scf
from scipy.linalg import block_diag
from scipy.spatial.transform import Rotation
from scipy.stats import ortho_group

import gpuloc
from gpuloc.device import compiler
from gpuloc.driver import guess
from gpuloc.driver.plan import LARGE
from gpuloc.operators import Dense, HFunction
from gpuloc.solver import OptimizerState, Settings, maximize
from gpuloc.solver.multistart import rivals
from gpuloc.solver.multistart.restarts import STARTS, restart
from gpuloc.solver.multistart.subspaces import Links, soft_sets, surroundings
from gpuloc.solver.parameters import SEARCH
from tests.molecules import occupied
from tests.solver.ferrocene import ferrocene

SQUARE = HFunction.power(2)
CUSTOM = HFunction.custom(lambda x: x * x, lambda x: 2 * x, lambda x: 2.0)


@cache
def shell():
    """(8, 5, 5) operators at a lower maximum, and how much higher the best of 12 starts is."""
    for seed in range(50):
        block = np.random.default_rng(seed).normal(size=(8, 5, 5))
        block += block.transpose(0, 2, 1).copy()
        ends = [
            gpuloc.localize_operators(block, start="random", angle=60, seed=k) for k in range(12)
        ]
        low, high = min(ends, key=lambda r: r.value), max(r.value for r in ends)
        if high > low.value + 1e-2:
            return low.rotation.T @ block @ low.rotation, high - low.value
    raise AssertionError("no such shell among these seeds")


def shells_among_others(count, others):
    """Copies of `shell` and single orbitals, which one more operator holds far apart."""
    rest = np.zeros((others, others))
    tensor = [block_diag(*[matrix] * count, rest) for matrix in shell()[0]]
    places = np.concatenate([np.repeat(np.arange(count), 5), count + np.arange(others)])
    return np.array([*tensor, np.diag(100.0 * places)])


def plain_order_and_sign(columns):
    return abs(columns).argmax(0).astype(float), np.ones(columns.shape[1])


def climbed(tensor, h=SQUARE, search=True):
    """The increase of L from the given orbitals, and the outcome."""
    operators, unit = Dense(tensor, 10**7, large=tensor.shape[1] > LARGE), np.eye(tensor.shape[1])
    outcome = maximize(
        operators,
        h,
        lambda _: unit,
        Settings(search=search),
        OptimizerState(),
        plain_order_and_sign,
    )
    assert outcome.best.stable
    return outcome.best.value - operators.value(unit, h), outcome


def test_the_soft_sets_are_the_shells_and_nothing_else():
    tensor = shells_among_others(2, 6)
    links = Links.of(Dense(tensor, 10**7).at(np.eye(16), SQUARE), None)
    sets = soft_sets(links, 1e-5)
    assert [0, 1, 2, 3, 4] in sets and [5, 6, 7, 8, 9] in sets
    assert all(max(own) < 5 or 5 <= min(own) <= max(own) < 10 for own in sets)


def test_surroundings_hold_all_or_none_of_the_orbitals_that_symmetry_makes_alike():
    coupling = np.tile([0, 5, 3 + 1e-9, 3, 3 - 1e-9, 1, 0], (7, 1))
    links = Links(np.tile(np.arange(7), (7, 1)), np.ones((7, 7)), coupling)
    near, further = surroundings(links, [0], (2, 4))
    assert near == [1] and sorted(further) == [2, 3, 4]


@pytest.mark.parametrize("others", [10, LARGE])
def test_every_shell_on_a_lower_maximum_is_moved_to_the_best(others):
    tensor = shells_among_others(3, others)
    assert climbed(tensor, search=False)[0] == pytest.approx(0, abs=1e-5)
    gain, outcome = climbed(tensor)
    assert gain == pytest.approx(3 * shell()[1], abs=1e-5)
    assert outcome.rotation[15:, :15] == pytest.approx(0, abs=1e-6)


def test_a_gain_that_the_held_orbitals_hide_is_found_by_freeing_them(monkeypatch):
    def held(*arguments, **options):
        ends = restart(*arguments, **options)
        return replace(ends, gains=np.where(ends.gains > 1e-3, -1e-4, ends.gains))

    monkeypatch.setattr(rivals, "restart", held)
    assert climbed(shells_among_others(2, 3))[0] == pytest.approx(2 * shell()[1], abs=1e-5)


def test_the_search_works_with_a_users_h_and_without_a_compiler(monkeypatch):
    tensor = shells_among_others(1, 3)
    assert climbed(tensor, CUSTOM)[0] == pytest.approx(shell()[1], abs=1e-5)
    monkeypatch.setattr(compiler, "host_library", lambda _: None)
    assert climbed(tensor)[0] == pytest.approx(shell()[1], abs=1e-5)


@pytest.mark.parametrize(("power", "sign"), [(2, 1), (3, 1), (2, -1), (4, 1)])
def test_the_compiled_sweeps_end_where_numpys_do(power, sign, monkeypatch):
    random = np.random.default_rng(power)
    tensor = 0.05 * random.normal(size=(7, 7, 5))
    tensor += tensor.transpose(1, 0, 2) + np.eye(7)[:, :, None] * random.uniform(1, 2, (7, 1, 5))
    starts = np.array([np.linalg.qr(np.eye(7) + 0.02 * k * tensor[..., 0])[0] for k in range(16)])
    h = HFunction.power(power) if sign > 0 else HFunction.power(power).negated()
    sizes = {"mixed": 7, "inner": 5}
    compiled = restart(tensor, starts, h, SEARCH.relaxations, **sizes)
    monkeypatch.setattr(compiler, "host_library", lambda _: None)
    plain = restart(tensor, starts, h, SEARCH.relaxations, **sizes)
    assert len(starts) == STARTS and plain.gains.max() > 0.01
    assert compiled.gains.max() == pytest.approx(plain.gains.max(), abs=1e-4)
    turned = compiled.rotations[3].T @ tensor.transpose(2, 0, 1) @ compiled.rotations[3]
    exact = (turned.diagonal(0, 1, 2) ** power).sum() - (tensor.diagonal() ** power).sum()
    assert compiled.gains[3] == pytest.approx(sign * exact, abs=1e-10)


def test_the_sweeps_stay_at_a_maximum_that_many_weak_operators_hold():
    """As in ER, where each orbital of a block has operators of its own."""
    random, m = np.random.default_rng(0), 40
    tensor = 0.01 * random.normal(size=(150, m, m))
    tensor += tensor.transpose(0, 2, 1) + np.eye(m) * random.normal(size=(150, m, 1))
    turn = gpuloc.localize_operators(tensor).rotation
    tensor = (turn.T @ tensor @ turn).transpose(1, 2, 0)
    starts, h = np.tile(np.eye(m), (STARTS, 1, 1)), HFunction.power(2)
    ends = restart(tensor, starts, h, SEARCH.relaxations, mixed=4, inner=m)
    assert abs(ends.gains).max() < 1e-6 and ends.at_rest.all()


@pytest.mark.slow
def test_er_leaves_the_lower_of_nickel_s_two_close_maxima(shared, monkeypatch):
    wavefunction = gpuloc.load(shared / "scf" / "ni_co4.chk")
    mol, occupied = wavefunction.mol, wavefunction.mo_coeff[:, wavefunction.mo_occ > 0]
    ends = (
        gpuloc.localize(mol, occupied, method="er", start="random", seed=seed) for seed in range(8)
    )
    lower = next(end for end in ends if end.value < 99.337)
    monkeypatch.setattr(guess, "default_start", lambda job: np.eye(job.n))
    assert gpuloc.localize(mol, lower.mo_coeff, method="er").value > 99.33818


@pytest.mark.slow
@pytest.mark.parametrize("method", ["boys", "npl"])
@pytest.mark.parametrize("name", ["ni_co4", "fecl6_4minus"])
def test_the_default_start_is_as_high_as_random_ones_on_a_metal(name, method, shared):
    wavefunction = gpuloc.load(shared / "scf" / f"{name}.chk")
    arguments = wavefunction.mol, wavefunction.mo_coeff[:, wavefunction.mo_occ > 0]
    best = gpuloc.localize(*arguments, method=method, start="random", starts=4)
    assert gpuloc.localize(*arguments, method=method).value > best.value - 1e-5


@pytest.mark.slow
def test_rings_that_their_own_sigma_bonds_hold_in_place_are_still_turned(shared, monkeypatch):
    """This ferrocene's two maxima differ by 1e-3, and show only once the σ bonds relax."""
    mol, orbitals = ferrocene(shared, 3e-5)
    ends = [gpuloc.localize(mol, orbitals, start="random", seed=seed) for seed in range(8)]
    lowest, highest = min(ends, key=lambda end: end.value), max(end.value for end in ends)
    assert lowest.value < highest - 1e-3 and gpuloc.localize(mol, orbitals).value > highest - 1e-5
    monkeypatch.setattr(guess, "default_start", lambda job: np.eye(job.n))
    assert gpuloc.localize(mol, lowest.mo_coeff).value > highest - 1e-5


def test_given_orbitals_stay_on_their_own_maximum():
    result = gpuloc.localize_operators(shells_among_others(1, 4), start="given")
    assert result.rotation == pytest.approx(np.eye(9), abs=1e-5) and not result.rivals


def pi_orbitals(mol, coeff):
    odd = mol.search_ao_label("pz")
    return tuple(np.flatnonzero(abs(coeff[odd]).max(0) > 0.1).tolist())


@pytest.mark.parametrize(
    "run",
    [
        lambda mol, coeff, _: gpuloc.localize(mol, coeff),
        lambda mol, coeff, _: gpuloc.localize(mol, coeff, around=0, radius=2.6),
        lambda mol, coeff, _: gpuloc.NPL(mol, coeff).run().result,
        lambda mol, coeff, path: [gpuloc.localize(mol, coeff, checkpoint=path) for _ in "12"][1],
    ],
    ids=["whole", "region", "class", "resumed"],
)
def test_benzenes_other_kekule_structure_is_named_by_its_three_pi_bonds(run, tmp_path):
    mol, coeff = occupied("benzene")
    result = run(mol, coeff, tmp_path / "run.npz")
    (rival,) = result.rivals
    assert rival.orbitals == pi_orbitals(mol, result.mo_coeff) and len(rival.orbitals) == 3
    assert rival.gap == pytest.approx(0, abs=1e-3)


@pytest.mark.parametrize("method", ["ibo", "pm"])
def test_a_ring_is_searched_in_a_large_job(method):
    ring, own = occupied("benzene")
    places = 8.0 * np.argwhere(np.ones((6, 5, 5))) + 20
    gas = gto.M(atom=[("He", place) for place in places], basis="sto-3g", unit="bohr", verbose=0)
    mol = ring + gas
    result = gpuloc.localize(mol, block_diag(own, np.eye(len(places))), method=method)
    (rival,) = result.rivals
    assert result.rotation.shape[0] > LARGE and len(rival.orbitals) == 3
    assert rival.orbitals == pi_orbitals(mol, result.mo_coeff)


@pytest.mark.parametrize("method", ["npl", "boys", "ibo", "pm"])
def test_a_molecule_with_one_maximum_has_no_rivals(method):
    assert gpuloc.localize(*occupied("hydroxylamine"), method=method).rivals == ()


def test_the_search_ends_on_the_same_orbitals_however_the_input_is_turned_or_mixed():
    """The hybrids of zinc's and chlorine's shells have several maxima under Boys."""
    atoms = "Zn 0 0 0; Cl 0 0 2.1; O 0.5 0 -1.7; H 1.2 0.6 -1.9"
    mol = gto.M(atom=atoms, basis="3-21g", verbose=0)
    turn = Rotation.from_rotvec([0.3, -1.1, 0.8]).as_matrix()
    moved = mol.set_geom_(mol.atom_coords("Angstrom") @ turn.T + [5, -8, 0], inplace=False)
    points, values = np.random.default_rng(0).normal(size=(40, 3)), []
    for own, places in ((mol, points), (moved, points @ turn.T + moved.atom_coord(0))):
        coeff = scf.RHF(own).run(conv_tol=1e-12).mo_coeff[:, :28]
        mixed = coeff @ ortho_group.rvs(28, random_state=len(values))
        result = gpuloc.localize(own, mixed, method="boys")
        values.append(own.eval_gto("GTOval", places) @ result.mo_coeff)
    assert result.rivals or "search" in [step.phase for step in result.history]
    np.testing.assert_allclose(*values, atol=2e-4)
