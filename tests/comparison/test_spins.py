"""Spin states and Heisenberg couplings."""

import json
from itertools import combinations, product

import numpy as np
import pytest
from pyscf import fci, gto

import gpuloc
from gpuloc.cli import main
from gpuloc.comparison import heisenberg

CM = 219474.63


def xyz(tmp_path, atoms, comment=""):
    lines = [str(len(atoms)), comment, *(f"{s} {x} {y} {z}" for s, (x, y, z) in atoms)]
    (tmp_path / "in.xyz").write_text("\n".join([*lines, ""]))
    return str(tmp_path / "in.xyz")


def test_the_coupling_through_helium_is_near_that_of_full_ci(tmp_path, capsys):
    atoms = [("H", (0, 0, -1.625)), ("He", (0, 0, 0)), ("H", (0, 0, 1.625))]
    words = ["spins", xyz(tmp_path, atoms), "--centres", "1,3", "--xc", "hf", "--basis", "6-311g**"]
    assert main([*words, "--json", str(tmp_path / "j.json")]) == 0
    printed, found = capsys.readouterr(), json.loads((tmp_path / "j.json").read_text())
    assert "2 SCFs" in printed.out + printed.err and "depends on the functional" in printed.out
    triplet = gto.M(atom=atoms, basis="6-311g**", spin=2, verbose=0).UHF().run()
    assert [x["spin"] for x in found["states"]] == [0, 2]
    assert found["states"][1]["energy"] == pytest.approx(triplet.e_tot, abs=1e-4)
    assert found["states"][1]["s_squared"] == pytest.approx(triplet.spin_square()[0], abs=1e-4)
    solver = fci.FCI(triplet.mol.ROHF().run())
    singlet_energy, triplet_energy = solver.kernel(nelec=(2, 2), nroots=2)[0]
    ((atoms, j),) = (x.values() for x in found["couplings"])
    # Hartree–Fock misses a fifth of the correlated coupling.
    assert atoms == [0, 2] and 0.7 < j / (CM * (singlet_energy - triplet_energy) / 2) < 1


def test_the_fit_recovers_the_couplings_of_a_spin_hamiltonian():
    sizes, j = np.array([2.5, 2.5, 2.0, 1.5]), np.array([-150, -90, 30, -10, -200, 5])
    spins = np.array([(1, *rest) for rest in product((1, -1), repeat=3)]) * sizes
    pairs = list(combinations(range(4), 2))
    energies = np.array(
        [-2 * sum(x * m[a] * m[b] for x, (a, b) in zip(j, pairs, strict=True)) for m in spins]
    )
    found, residual = heisenberg.fitted(energies / CM - 1000, spins)
    assert found == pytest.approx(j, abs=1e-4) and residual < 1e-4
    assert heisenberg.fitted(energies[:5] / CM, spins[:5]) is None


@pytest.mark.slow
def test_three_centres_get_every_arrangement_and_a_second_run_reads_them(tmp_path):
    path = xyz(tmp_path, [("H", (0, 0, z)) for z in (0, 2.4, 5.2)])
    first, again = (
        gpuloc.spin_states(path, centres=[0, 1, 2], xc="hf", basis="6-31g") for _ in "ab"
    )
    assert sorted(x.spin for x in first.states) == [1, 1, 1, 3]
    j = {x.atoms: x.j for x in first.couplings}
    assert j[0, 1] < j[1, 2] < 0 and abs(j[0, 2]) < 0.1 * abs(j[1, 2])
    assert all("read from" in " ".join(x.wavefunction.notes) for x in again.states)


def test_a_state_that_falls_into_another_is_marked(tmp_path):
    path = xyz(tmp_path, [("H", (0, 0, 0)), ("H", (0, 0, 0.74))])
    found = gpuloc.spin_states(path, centres=[0, 1], xc="hf", basis="6-31g")
    assert [x.fell_into for x in found.states] == ["a closed shell", None]
    assert "fell into a closed shell" in found.table()


@pytest.mark.slow
def test_a_single_metal_gets_each_plausible_spin(tmp_path):
    path = xyz(tmp_path, [("Mn", (0, 0, 0)), ("F", (0, 0, 1.8)), ("F", (0, 0, -1.8))])
    found = gpuloc.spin_states(path, xc="hf", basis="def2-svp")
    assert [x.spin for x in found.states] == [5, 3, 1] and not found.couplings
    assert gpuloc.analyze(gpuloc.localize_scf(found.states[0].wavefunction)).metals[0].unpaired == 5


def test_a_molecule_without_spin_centres_is_refused(tmp_path):
    with pytest.raises(gpuloc.InputError, match="--centres"):
        gpuloc.spin_states(xyz(tmp_path, [("H", (0, 0, 0)), ("H", (0, 0, 2))]))
