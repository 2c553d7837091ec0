import numpy as np
import pytest
from pyscf import gto
from pyscf.data.elements import CONFIGURATION, ELEMENTS

from gpuloc import InputError
from gpuloc.atoms.minimal import core_orbital_count, element_shells, reference
from tests.atoms.cases import bare_core


def atom(symbol, core=0, shells=(7, 5, 4, 2), tightest_f=100.0):
    basis = [
        [l, [(tightest_f if l == 3 else 100.0) / 3**k, 1.0]]
        for l, count in enumerate(shells)
        for k in range(count)
    ]
    ecp = {symbol: bare_core(core)} if core else {}
    return gto.M(atom=symbol, basis={symbol: basis}, ecp=ecp, spin=None, verbose=0)


def names(mol):
    minimal = reference(mol)
    shells = sorted(set(zip(minimal.n, minimal.l, minimal.core, strict=True)))
    return " ".join(f"{n}{'spdf'[l]}{'' if core else '!'}" for n, l, core in shells)


def test_every_element_to_radon_has_room_for_its_ground_state_and_closed_cores():
    for z in range(1, 87):
        for l, electrons in enumerate(CONFIGURATION[z]):
            shells = [s for s in element_shells(z) if s.l == l]
            cores = sum(s.core for s in shells)
            assert cores * (4 * l + 2) <= electrons <= len(shells) * (4 * l + 2), ELEMENTS[z]


def test_every_element_to_radon_has_an_orthonormal_reference():
    for symbol in ELEMENTS[1:87]:
        minimal = reference(atom(symbol))
        assert abs(minimal.overlap - np.eye(len(minimal.n))).max() < 2e-3, symbol


@pytest.mark.parametrize(
    ("arguments", "expected"),
    [
        (("Fe",), "1s 2s 2p 3s 3p 3d! 4s!"),
        (("Fe", 10), "3s 3p 3d! 4s!"),
        (("Fe", 18), "3d! 4s!"),
        (("Zn", 28, (1, 1)), "4s!"),
        (("K", 10), "3s 3p 4s!"),
        (("I", 28), "4s 4p 4d 5s! 5p!"),
        (("I", 46), "5s! 5p!"),
        (("I", 0, (1, 1)), "5s! 5p!"),
        (("Cs", 54), "6s!"),
        (("La", 46), "5s 5p 5d! 6s!"),
        (("Gd", 28), "4s 4p 4d 4f! 5s 5p 5d! 6s!"),
        (("Gd", 53), "5s 5p 5d! 6s!"),
        (("Gd", 61), "5d! 6s!"),
        (("Ce", 55), "5d! 6s!"),
        (("Tb", 54), "4f! 5d! 6s!"),
        (("Tb", 54, (7, 5, 4, 2), 1.0), "5s 5p 5d! 6s!"),
        (("Lu", 60), "5s 5p 5d! 6s!"),
        (("Au", 46), "4f 5s 5p 5d! 6s!"),
        (("Au", 60), "5s 5p 5d! 6s!"),
        (("Au", 68), "5d! 6s!"),
        (("Pb", 78), "6s! 6p!"),
        (("C", 3), "2s! 2p!"),
    ],
)
def test_the_reference_holds_the_shells_outside_the_ecp(arguments, expected):
    """A mark follows each valence shell."""
    assert names(atom(*arguments)) == expected


@pytest.mark.parametrize("z", [*range(39, 55), *range(72, 87)])
def test_each_valence_function_under_an_ecp_is_the_atoms_own_orbital(z):
    """Against the atomic natural orbitals, whose inner nodes a pseudo-orbital lacks."""
    minimal = reference(atom(ELEMENTS[z], 28 if z <= 54 else 60))
    natural = gto.M(atom=ELEMENTS[z], basis="ano", spin=None, verbose=0)
    overlap = gto.intor_cross("int1e_ovlp", minimal.mol, natural)
    for row, n, l in np.column_stack([range(len(overlap)), minimal.n, minimal.l])[~minimal.core]:
        shell = natural.search_ao_label(f"{ELEMENTS[z]} {n}{'spdf'[l]}")
        # Palladium's 5s is empty in the free atom, and so is not sharply defined.
        least = 0.85 if (z, l) == (46, 0) else 0.95
        assert np.linalg.norm(overlap[row, shell]) > least, (n, l)


def test_cores_are_counted_without_ghosts_and_ecps():
    atoms = "Fe 0 0 0; Cl 0 0 2; ghost-Cl 0 2 0; I 2 0 0; H 3 3 3"
    mol = gto.M(atom=atoms, basis="def2-svp", ecp={"I": "def2-svp"}, spin=None, verbose=0)
    assert core_orbital_count(mol) == 9 + 5 + 0 + 9 + 0
    assert 2 not in reference(mol).atoms


def test_an_element_beyond_the_tables_is_named():
    with pytest.raises(InputError, match="Fm"):
        reference(atom("Fm"))
