"""Files as other programs write them: few digits, natural and localized orbitals, ORCA's JSON."""

import json
import re

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from pyscf import gto, lo, mcscf
from pyscf.tools import molden

import gpuloc
from gpuloc import GpulocWarning, InputError
from gpuloc.io import parsing

ETHENE = (
    "C 0 0 .667; C 0 0 -.667; H 0 .923 1.238; H 0 -.923 1.238; H 0 .923 -1.238; H 0 -.923 -1.238"
)


def solved(atom, basis="6-31g", **options):
    return gto.M(atom=atom, basis=basis, verbose=0, **options).HF().run()


def as_cp2k_prints(text):
    """Three decimals in the basis; four figures in the occupied orbitals, and none below 1e-3."""
    head, basis, orbitals = re.split(r"\[GTO\]|\[MO\]", text)
    basis = re.sub(
        r"(?m)^ *(\d+\.\d+) +(\S+) *$", lambda m: f"{float(m[1]):.3f} {float(m[2]):.3f}", basis
    )
    orbitals = "".join(o for o in re.split(r"(?= Sym=)", orbitals) if "Occup=    0.0" not in o)
    pair = r"(?m)^ *(\d+) +(\S+)\n"
    short = re.sub(
        pair, lambda m: f"{m[1]} {float(m[2]):.3E}\n" * (abs(float(m[2])) > 1e-3), orbitals
    )
    return f"{head}[GTO]{basis}[MO]{short}"


@pytest.mark.filterwarnings("ignore::gpuloc.GpulocWarning")
def test_few_digits_are_repaired_and_damage_beyond_them_is_refused(tmp_path):
    mf = solved("S 0 0 0; H .96 0 .93; H -.96 .1 .93", "gth-dzvp-molopt-sr", pseudo="gth-pade")
    molden.from_scf(mf, path := tmp_path / "a.molden")
    full, short = path.read_text(), as_cp2k_prints(path.read_text())
    path.write_text(short)
    wfn = gpuloc.load(path)
    assert any(re.search(r"left off by \de-0[34]", note) for note in wfn.notes)
    overlap = wfn.mo_coeff.T @ wfn.mol.intor("int1e_ovlp") @ wfn.mo_coeff
    np.testing.assert_allclose(overlap, np.eye(4), atol=1e-12)
    np.testing.assert_allclose(2 * wfn.mo_coeff @ wfn.mo_coeff.T, mf.make_rdm1(), atol=0.01)
    # An error that the short file's digits would explain is damage in the full one.
    for text, factor in ((short, 1.04), (full, 1.002)):
        first = re.search(r"Occup=.*\n *1 +(\S+)", text)
        path.write_text(
            f"{text[: first.start(1)]}{factor * float(first[1]):.3E}{text[first.end(1) :]}"
        )
        with pytest.raises(InputError, match="not orthonormal"):
            gpuloc.load(path)


@settings(max_examples=40, derandomize=True, deadline=None)
@given(
    st.lists(st.floats(-1e200, 1e200), min_size=1), st.sampled_from([".8f", ".12E", ".17g", ".3e"])
)
def test_the_compiled_reader_gives_the_very_numbers_that_python_does(values, form):
    words = [format(value, form) for value in values if len(format(value, form)) < 40] or ["0"]
    found = parsing._convert_compiled(" ".join(words) + "\n")
    if found is None:
        pytest.skip("there is no compiler")
    assert found.tolist() == [float(word) for word in words]


@pytest.mark.parametrize("suffix", ["molden", "fchk"])
def test_virtual_orbitals_can_be_left_unread(tmp_path, suffix):
    state = gpuloc.localize_scf(solved("O 0 0 0; H 0 0 .97", "cc-pvtz", spin=1))
    gpuloc.save(path := tmp_path / f"a.{suffix}", state)
    whole, lean = gpuloc.load(path), gpuloc.load(path, virtuals=False)
    assert [len(occ) for occ in lean.mo_occ] == [6, 5] and lean.mol.spin == 1
    for a, b in zip(whole.mo_coeff, lean.mo_coeff, strict=True):
        np.testing.assert_allclose(a[:, : b.shape[1]], b, atol=1e-7)
    path.write_text(path.read_text()[: int(0.45 * path.stat().st_size)])
    with pytest.raises(InputError, match="cut off"):
        gpuloc.load(path, virtuals=False)


@pytest.mark.parametrize(
    ("atom", "options"),
    [
        (ETHENE, {}),
        ("F 0 0 0; H 0 0 .92", {}),
        ("I 0 0 0; H 0 0 1.61", {"basis": "def2-svp", "ecp": {"I": "def2-svp"}}),
    ],
)
@pytest.mark.filterwarnings("ignore:.*(core|ECP)")
def test_energies_are_unknown_for_localized_orbitals_and_right_for_canonical(
    tmp_path, atom, options
):
    mf, path = solved(atom, **options), tmp_path / "a.molden"
    n = mf.mol.nelec[0]
    molden.from_scf(mf, path)
    true, found = (
        gpuloc.localize_scf(x, method="ibo").mo_energy[:n] for x in (mf, gpuloc.load(path))
    )
    np.testing.assert_allclose(np.sort(found), np.sort(true), atol=1e-4)
    local = gpuloc.localize(mf.mol, mf.mo_coeff[:, :n], method="boys").mo_coeff
    energies = np.diag(local.T @ mf.get_fock() @ local)
    order = np.argsort(energies)
    molden.from_mo(mf.mol, path, local[:, order], ene=energies[order], occ=np.full(n, 2.0))
    with pytest.warns(GpulocWarning, match="not canonical"):
        assert np.isnan(gpuloc.localize_scf(gpuloc.load(path), method="ibo").mo_energy).all()


@pytest.mark.filterwarnings("ignore:the orbitals have fractional")
def test_a_casscf_has_its_own_spins_and_its_file_has_charges_but_no_spins(tmp_path):
    mf = gto.M(atom="H 0 0 0; H 0 0 1.3; H 0 0 2.6", basis="6-31g", spin=1, verbose=0).ROHF().run()
    cas = mcscf.CASSCF(mf, 3, 3).run(natorb=True)
    direct = gpuloc.analyze(gpuloc.localize_scf(cas))
    dual = mf.get_ovlp() @ lo.orth_ao(mf.mol)
    up, down = cas.make_rdm1s()
    exact = np.diag(dual.T @ (up - down) @ dual).reshape(3, 2).sum(axis=1)
    assert [atom.spin for atom in direct.atoms] == pytest.approx(exact, abs=0.03) and exact[
        1
    ] < -0.1
    molden.from_mcscf(cas, path := str(tmp_path / "a.molden"), cas_natorb=True)
    read = gpuloc.analyze(gpuloc.localize_scf(gpuloc.load(path)))
    assert [a.charge for a in read.atoms] == pytest.approx(
        [a.charge for a in direct.atoms], abs=1e-3
    )
    assert {atom.spin for atom in read.atoms} == {None}


def orca_document(mf):
    """ORCA's order of m is 0, +1, −1, …, and its functions with |m| = 3 have the other sign."""
    mol, rows, signs = mf.mol, [], []
    atoms = [
        {
            "Basis": [],
            "Coords": mol.atom_coord(a, unit="Angstrom").tolist(),
            "ElementNumber": gto.charge(mol.atom_symbol(a)),
            "NuclearCharge": float(mol.atom_charge(a)),
        }
        for a in range(mol.natm)
    ]
    for shell, start in enumerate(mol.ao_loc_nr()[:-1]):
        l = mol.bas_angular(shell)
        own = {"Exponents": mol.bas_exp(shell), "Coefficients": mol.bas_ctr_coeff(shell)[:, 0]}
        atoms[mol.bas_atom(shell)]["Basis"].append(
            {k: v.tolist() for k, v in own.items()} | {"Shell": "spdf"[l]}
        )
        ms = [0, *(sign * m for m in range(1, l + 1) for sign in (1, -1))]
        rows += [start + ({0: 2, 1: 0, -1: 1}[m] if l == 1 else l + m) for m in ms]
        signs += [-1 if abs(m) == 3 else 1 for m in ms]
    orbitals = [
        {"MOCoefficients": (column[rows] * signs).tolist(), "Occupancy": n, "OrbitalEnergy": e}
        for spin in (0, 1)
        for column, n, e in zip(
            mf.mo_coeff[spin].T, mf.mo_occ[spin], mf.mo_energy[spin], strict=True
        )
    ]
    state = {
        "Charge": mol.charge,
        "Multiplicity": mol.spin + 1,
        "HFTyp": "UHF",
        "CoordinateUnits": "Angs",
    }
    return {"Molecule": {"Atoms": atoms, "MolecularOrbitals": {"MOs": orbitals}, **state}}


def test_orcas_json_gives_both_spins_and_the_cores_of_ecps(tmp_path):
    mf = solved("I 0 0 0; H .7 .9 1.1", "def2-tzvp", ecp={"I": "def2-tzvp"}, charge=1, spin=1)
    text = json.dumps(orca_document(mf))
    (path := tmp_path / "a.json").write_text(text)
    wfn = gpuloc.load(path)
    assert (wfn.mol.atom_charges().tolist(), wfn.mol.charge, wfn.mol.spin) == ([25, 1], 1, 1)
    np.testing.assert_allclose(wfn.mo_coeff, mf.mo_coeff, atol=1e-7)
    for damaged, cause in ((text[:-99], "cut off"), (text.replace("MOs", "None"), "no 'MOs'")):
        path.write_text(damaged)
        with pytest.raises(InputError, match=cause):
            gpuloc.load(path)


@pytest.mark.parametrize(
    ("text", "name"),
    [
        (" $GENNBO NATOMS=2 $END\n $COORD\n H2\n", "NBO archive"),
        ("$molecule\n0 1\n$end\n", "Q-Chem"),
        ("$coord\n 0 0 0 h\n$end\n", "Turbomole coord"),
        ("@<TRIPOS>MOLECULE\nwater\n", "mol2"),
        ('{"schema_name": "qcschema_output"}', "QCSchema"),
    ],
)
def test_a_format_that_is_not_read_is_named(tmp_path, text, name):
    (tmp_path / "a").write_text(text)
    with pytest.raises(InputError, match=name):
        gpuloc.load(tmp_path / "a")
