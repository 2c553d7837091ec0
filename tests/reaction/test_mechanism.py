"""Naming how a hydrogen moves, on one small path of each kind."""

import numpy as np
import pytest
from pyscf import gto

import gpuloc

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::gpuloc.GpulocWarning")]


def methyl(z, side):
    ring = [(1.04 * np.cos(a), 1.04 * np.sin(a), z + 0.3 * side) for a in np.radians([0, 120, 240])]
    return [("C", (0, 0, z)), *(("H", place) for place in ring)]


def path(fixed, start, end, count=7, **state):
    frames, density = [], None
    for z in np.linspace(start, end, count):
        mol = gto.M(atom=[*fixed, ("H", (0, 0, z))], basis="6-31g", verbose=0, **state)
        frames.append(mol.HF().run(density))
        density = frames[-1].make_rdm1()
    return gpuloc.follow(frames)


def test_a_proton_leaves_both_electrons():
    found = path([("F", (0, 0, 0)), ("Cl", (0, 0, 3.0))], 0.95, 1.7, charge=-1)
    assert found.mechanism.startswith("proton transfer: H3 from F1 to Cl2")
    assert "F1–H3 σ → F1" in found.mechanism and found.mechanism in found.table()


def test_a_hydride_takes_both():
    found = path([*methyl(0, -1), *methyl(3.0, 1)], 1.12, 1.88, charge=1)
    assert found.mechanism.startswith("hydride transfer") and "C5–H9 σ" in found.mechanism


def test_a_hydrogen_atom_takes_one():
    found = path([*methyl(0, -1), *methyl(2.8, 1)], 1.1, 1.7, spin=1)
    assert found.mechanism.startswith("hydrogen-atom transfer") and "β electron" in found.mechanism


def test_a_proton_and_an_electron_can_move_apart():
    # In the planar pair HO–H···OH the hole is a π orbital, and the proton moves between σ pairs.
    fixed = [("O", (0, 0, 0)), ("H", (0.93, 0, -0.27)), ("O", (0, 0, 2.5)), ("H", (-0.93, 0, 2.77))]
    frames = []
    for z in np.linspace(0.98, 1.52, 9):
        atoms = [*fixed, ("H", (0, 0, z))]
        mf = gto.M(atom=atoms, basis="6-31g", spin=1, symmetry="Cs", verbose=0).UKS(xc="b3lyp")
        mf.irrep_nelec, mf.grids.level = {"A'": (8, 8), 'A"': (2, 1)}, 1
        frames.append(mf.run())
    assert gpuloc.follow(frames).mechanism.startswith("proton-coupled electron transfer")


def test_there_is_no_mechanism_where_no_hydrogen_moves():
    assert path(methyl(0, -1), 1.05, 1.2, 3).mechanism is None
