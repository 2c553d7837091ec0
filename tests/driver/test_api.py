"""What `localize` promises of its result, and the input that it refuses."""

import numpy as np
import pytest
from pyscf import gto, scf
from pyscf.pbc import gto as periodic
from scipy.spatial.transform import Rotation

import gpuloc
from gpuloc.functionals import METHODS
from tests.molecules import occupied, rhf


@pytest.mark.parametrize("n", [0, 1, 2, 3, 9])
@pytest.mark.parametrize("method", METHODS)
def test_the_result_is_a_repeatable_rotation_of_the_untouched_input(method, n):
    mol, coeff = occupied("hydroxylamine")
    coeff, env = coeff[:, 9 - n :].copy(), mol._env.copy()
    coeff.flags.writeable = False
    result = gpuloc.localize(mol, coeff, method=method, device="cpu")
    assert result.converged is True and result.stable is True and result.device == "cpu"
    assert type(result.mo_coeff) is np.ndarray and result.rotation.shape == (n, n)
    np.testing.assert_allclose(coeff @ result.rotation, result.mo_coeff, atol=1e-14)
    np.testing.assert_allclose(result.mo_coeff @ result.mo_coeff.T, coeff @ coeff.T, atol=1e-12)
    again = gpuloc.localize(mol, coeff, method=method, device="cpu")
    np.testing.assert_allclose(again.mo_coeff, result.mo_coeff, atol=1e-9)
    assert np.array_equal(mol._env, env)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("name", ["water", "ethene", "hydroxylamine"])
def test_moving_and_turning_the_molecule_gives_the_same_orbitals_in_order_and_sign(name, method):
    mol, coeff = occupied(name)
    turn = Rotation.from_rotvec([0.3, -1.1, 0.8]).as_matrix()
    coords = mol.atom_coords("Angstrom")
    moved = mol.set_geom_(coords @ turn.T + [60, -80, 0], inplace=False)
    mf = scf.RHF(moved).run(conv_tol=1e-11)
    points = np.random.default_rng(0).normal(size=(40, 3))
    first = gpuloc.localize(mol, coeff, method=method)
    second = gpuloc.localize(moved, mf.mo_coeff[:, mf.mo_occ > 0], method=method)
    if method in ("variance", "fourth-moment") and name != "hydroxylamine":
        # These minima break the molecule's symmetry, and either mirror image may come out.
        assert (second.value, second.spread) == pytest.approx((first.value, first.spread), rel=1e-6)
        return
    here, there = first.mo_coeff, second.mo_coeff
    shifted = (points - mol.atom_coord(0)) @ turn.T + moved.atom_coord(0)
    np.testing.assert_allclose(
        moved.eval_gto("GTOval", shifted) @ there, mol.eval_gto("GTOval", points) @ here, atol=2e-4
    )


def test_restarting_from_localized_orbitals_keeps_their_order_and_signs():
    mol, coeff = occupied("hydroxylamine")
    shuffled = -gpuloc.localize(mol, coeff).mo_coeff[:, ::-1]
    result = gpuloc.localize(mol, shuffled, start="given")
    np.testing.assert_allclose(result.rotation, np.eye(9), atol=1e-6)


@pytest.mark.parametrize("method", METHODS)
def test_orbitals_off_by_print_rounding_are_accepted(method):
    mol, coeff = occupied("hydroxylamine")
    rounded = gpuloc.localize(mol, coeff.round(4), method=method)
    assert rounded.stable
    assert rounded.value == pytest.approx(gpuloc.localize(mol, coeff, method=method).value, 1e-3)


def test_options_are_keyword_only():
    with pytest.raises(TypeError):
        gpuloc.localize(*occupied("water"), "boys")


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda c: 1.01 * c, r"not orthonormal.* 2\.0e-02"),
        (lambda c: c[:, [0, 0]], "not orthonormal"),
        (lambda c: c + 0j, "complex"),
        (lambda c: np.where(c > 0.5, np.nan, c), "not finite"),
        (lambda c: c.T, r"shape \(5, 13\)"),
        (lambda c: c[:, 0], "shape"),
        (lambda c: np.array([c, c]), "one spin at a time"),
        (lambda c: [c, c[:, :2]], "not one array"),
        (lambda c: None, "real numbers"),
    ],
)
def test_bad_orbitals_are_refused_with_the_cause(spoil, message):
    mol, coeff = occupied("water")
    with pytest.raises(gpuloc.InputError, match=message):
        gpuloc.localize(mol, spoil(coeff))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"method": "foster"}, "npl, ndl, boys, pm, ibo, er, vn"),
        ({"method": "pm", "charges": "bader"}, "mulliken, lowdin"),
        ({"charges": "iao"}, "applies to pm, not to npl"),
        ({"method": "boys", "fragments": [[0, 1, 2]]}, "not to boys"),
        ({"method": "er", "auxbasis": "no-such"}, "auxbasis"),
        ({"fragments": [[0, 1], [1, 2]]}, "overlap: atom 1"),
        ({"fragments": [[0], [2]]}, "incomplete: atom 1"),
        ({"fragments": [[0], [1, 3]]}, "3 is not an atom index"),
        ({"fragments": [[0, 1, 2], []]}, "empty"),
        ({"fragments": [0, 1, 2]}, "lists of atom indices"),
        ({"exponent": 1}, "above 1"),
        ({"exponent": np.nan}, "above 1"),
        ({"h": np.square}, "three functions"),
        ({"h": (np.square, np.square, np.square)}, "h' is not the derivative of h"),
        ({"h": (np.square, lambda x: 2 * x, lambda x: 1)}, "h'' is not the derivative of h'"),
        ({"h": (np.square,) * 3, "exponent": 2}, "not both"),
        ({"method": "boys", "h": (np.log, np.reciprocal, lambda x: -(x**-2))}, "not finite"),
        ({"starts": 0}, "starts"),
        ({"seed": 1.5}, "seed"),
        ({"start": "cholesky"}, "auto, given, random"),
        ({"tol": 0}, "tol"),
        ({"device": "gpu"}, "cuda:N"),
        ({"max_memory": "lots"}, "max_memory"),
        ({"around": "Fe"}, "its elements are H, O"),
        ({"around": "O", "radius": -1}, "radius"),
        ({"comm": 2}, "communicator"),
        ({"checkpoint": "no/such/folder/run.npz"}, "can't be written"),
    ],
)
def test_bad_options_are_refused_with_the_cause(options, message):
    with pytest.raises(gpuloc.InputError, match=message):
        gpuloc.localize(*occupied("water"), **options)


def test_only_a_built_molecule_is_taken():
    cell = periodic.M(atom="He 0 0 0", a=4 * np.eye(3), basis="sto-3g", verbose=0)
    for mol, message in ((cell, "periodic"), (gto.Mole(), "build"), (rhf("water"), "localize_scf")):
        with pytest.raises(gpuloc.InputError, match=message):
            gpuloc.localize(mol, np.eye(1))


@pytest.mark.parametrize("columns", [slice(5, None), slice(-3, None)])
@pytest.mark.parametrize("with_occupied", [False, True])
def test_ibo_refuses_orbitals_that_its_iaos_do_not_span(columns, with_occupied):
    mf = rhf("water")
    given = mf.mo_coeff[:, :5] if with_occupied else None
    with pytest.raises(gpuloc.InputError, match="IAO"):
        gpuloc.localize(mf.mol, mf.mo_coeff[:, columns], method="ibo", occupied=given)


@pytest.mark.parametrize(
    ("tensor", "message"),
    [
        (np.eye(3), "shape"),
        (np.triu(np.ones((1, 3, 3))), "symmetric"),
        (np.eye(2)[None] * 1j, "complex"),
    ],
)
def test_bad_operators_are_refused_with_the_cause(tensor, message):
    with pytest.raises(gpuloc.InputError, match=message):
        gpuloc.localize_operators(tensor)


@pytest.mark.slow
def test_virtuals_with_large_coefficients_are_taken_as_orthonormal():
    ring = [
        (r * np.cos(t), r * np.sin(t), 0) for r in (1.39, 2.48) for t in np.arange(6) * np.pi / 3
    ]
    mol = gto.M(atom=list(zip("C" * 6 + "H" * 6, ring, strict=True)), basis="def2-tzvp", verbose=0)
    values, vectors = np.linalg.eigh(mol.intor("int1e_ovlp"))
    orbitals = (vectors / np.sqrt(values))[:, :201]
    assert abs(orbitals).max() > 50
    assert gpuloc.localize(mol, orbitals, method="boys").stable
