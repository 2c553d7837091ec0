"""The one table of metals, radii and bonds."""

import numpy as np
import pytest

from gpuloc import chemistry


def molecule(*atoms):
    numbers = chemistry.atomic_numbers(atom[0] for atom in atoms)
    return numbers, np.array([atom[1:] for atom in atoms], dtype=float)


@pytest.mark.parametrize(
    ("metal", "donor", "length", "bound"),
    [("Zn", "O", 2.5, True), ("Zn", "O", 2.7, False), ("Cu", "S", 3.15, True),
     ("Zn", "S", 3.15, False), ("Fe", "C", 2.1, True), ("Fe", "C", 2.7, False)],
)  # fmt: skip
def test_a_ligand_binds_up_to_its_longest_bond(metal, donor, length, bound):
    numbers, coords = molecule((metal, 0, 0, 0), (donor, length, 0, 0))
    assert chemistry.ligands(numbers, coords, 0) == (1,) * bound
    assert chemistry.bonds(numbers, coords).tolist() == [[0, 1]] * bound


def test_the_outer_oxygen_of_bent_dioxygen_does_not_bind():
    numbers, coords = molecule(("Fe", 0, 0, 0), ("O", 0, 0, 1.8), ("O", 1.15, 0, 2.3))
    assert chemistry.bonds(numbers, coords).tolist() == [[0, 1], [1, 2]]


def test_the_carbon_of_a_chelating_carboxylate_does_not_bind():
    atoms = ("Fe", 0, 0, 0), ("O", 1.09, 0, 1.8), ("O", -1.09, 0, 1.8), ("C", 0, 0, 2.42)
    assert chemistry.ligands(*molecule(*atoms), 0) == (1, 2)


def test_a_short_metal_metal_bond_hides_no_bridge():
    atoms = ("Mo", 0, 0, 0), ("Mo", 2.1, 0, 0), ("Cl", 1.05, 2.3, 0)
    assert chemistry.ligands(*molecule(*atoms), 0) == (1, 2)


def test_a_ghost_has_no_bonds():
    coords = np.array([[0, 0, 0], [0, 0, 0.5], [0, 0, 1.0]])
    assert len(chemistry.bonds(np.array([26, 0, 0]), coords)) == 0
