"""Each dialect is made from PySCF's file, by the arithmetic of the program that writes it."""

import re
from dataclasses import replace

import numpy as np
import pytest
from iodata.overlap import gob_cart_normalization
from pyscf import gto
from pyscf.data.nist import BOHR
from scipy.special import expit

import gpuloc
from gpuloc import InputError
from tests.io.samples import assert_same, high, load_text, molden_text, solved, values
from tests.messages import told

CATION = {"method": "UHF", "charge": 1, "spin": 1}
ORCA_POWERS = [(0, 0, 0), (1, 0, 0), (1, 1, 0), (1, 1, 1), (2, 1, 1)]


def scale_primitives(text, factor):
    """Multiply each contraction coefficient by factor(l, exponent)."""

    def shell(match):
        l, rows = "spdfg".index(match[2]), np.array(match[3].split(), float).reshape(-1, 2)
        return match[1] + "".join(f" {a:.14e} {c * factor(l, a):.14e}\n" for a, c in rows)

    return re.sub(r"(?m)^( ([spdfg]) +\d+ 1.00\n)((?: +\S+ +\S+\n)+)", shell, text)


def scale_rows(wfn, factors):
    return molden_text(replace(wfn, mo_coeff=wfn.mo_coeff * np.array(factors)[:, None]))


def cartesian_norms(mol):
    """The squared norms of each function's monomial, and of x^l, relative to those of xyz."""
    names = [label[3] if label[2][-1] != "s" else "" for label in mol.ao_labels(fmt=False)]
    table = np.array([1, 1, 3, 15, 105])
    own = [np.prod([table[name.count(axis)] for axis in "xyz"]) for name in names]
    return np.array(own), table[[len(name) for name in names]]


def orca(wfn):
    flipped = [label.split()[-1][2:] in ("+3", "-3", "+4", "-4") for label in wfn.mol.ao_labels()]
    text = scale_rows(wfn, np.where(flipped, -1, 1))
    return scale_primitives(text, lambda l, a: gob_cart_normalization(a, np.array(ORCA_POWERS[l])))


def xtb(wfn):
    return scale_primitives(
        molden_text(wfn), lambda l, a: gob_cart_normalization(a, np.array([l, 0, 0]))
    )


DIALECTS = {
    "ORCA": (False, orca),
    "xtb": (True, xtb),
    "Turbomole": (True, lambda w: scale_rows(w, cartesian_norms(w.mol)[1] ** -0.5)),
    "CFOUR": (True, lambda w: scale_rows(w, cartesian_norms(w.mol)[0] ** -0.5)),
    "Psi4": (True, lambda w: scale_rows(w, np.divide(*cartesian_norms(w.mol)) ** -0.5)),
    "contractions": (False, lambda w: scale_primitives(molden_text(w), lambda l, a: 1.3 + l)),
    "flags": (False, lambda w: re.sub(r"\[(5d7f|9g)\]\n", "", molden_text(w))),
    "ångström": (False, lambda w: in_angstrom(molden_text(w), "(AU)")),
}


def in_angstrom(text, heading):
    def atom(match):
        return match[1] + " ".join(f"{float(x) * BOHR:.12f}" for x in match[2].split())

    return re.sub(r"(?m)^([A-Z]   \d   \d )(.*)", atom, text).replace("(AU)", heading)


def occupied_only(wfn):
    return replace(wfn, mo_coeff=wfn.mo_coeff[:, :5], mo_occ=[2.0] * 5, mo_energy=wfn.mo_energy[:5])


@pytest.mark.parametrize("subset", [lambda wfn: wfn, occupied_only])
@pytest.mark.parametrize("name", DIALECTS)
def test_a_dialect_is_repaired_and_announced(tmp_path, name, subset):
    cart, write = DIALECTS[name]
    wfn = subset(high(cart))
    (tmp_path / "molden.input").write_text(write(wfn))
    with pytest.warns(gpuloc.GpulocWarning, match="") as caught:
        found = gpuloc.load(tmp_path / "molden.input")
    assert_same(found, wfn)
    assert told(caught) == list(found.notes)
    assert any(name in note for note in found.notes)


@pytest.mark.parametrize("cart", [False, True])
def test_a_standard_file_needs_no_repair(cart):
    found = load_text(molden_text(high(cart)))
    assert_same(found, high(cart), 1e-10)
    assert found.notes == () and found.mol.cart == cart
    np.testing.assert_allclose(found.mo_energy, high(cart).mo_energy, atol=1e-7)


def test_raw_primitives_are_found_in_a_lone_atom_whose_overlap_cannot_tell():
    wfn = solved("He", "sto-3g")
    assert_same(load_text(xtb(wfn)), wfn)


def test_pure_d_and_cartesian_f_functions_can_be_mixed():
    basis = {"He": [[0, [1.0, 1.0]], [2, [0.8, 1.0]], [3, [0.7, 1.0]]]}
    text = (
        "[Molden Format]\n[Atoms] AU\nHe 1 2 0 0 0\n[5D10F]\n[GTO]\n1 0\n"
        "s 1\n1.0 1.0\nd 1\n0.8 1.0\nf 1\n0.7 1.0\n[MO]\nOccup= 2.0\n4 0.6\n16 0.8\n"
    )
    found, pure = load_text(text), gto.M(atom="He", basis=basis)
    expected = 0.6 * np.eye(13)[:, pure.search_ao_label("dyz")]
    expected += 0.8 * np.eye(13)[:, pure.search_ao_label("f-2")]  # xyz
    np.testing.assert_allclose(
        values(found.mol, found.mo_coeff), values(pure, expected), atol=1e-12
    )


def sections(text):
    return re.split(r"(?m)^(?=\[)", text)[1:]


def like_dalton(text):
    head, atoms, basis, *flags, orbitals = sections(text)
    atoms = re.sub(r"(?m)^H ", "Hyd_1 ", atoms).replace("\nO ", "\nOG ")
    rounded = re.sub(r"(?m)^( +\d+) +(\S+)$", lambda m: f"{m[1]} {float(m[2]):.6f}", orbitals)
    sparse = re.sub(r"(?m)^ +\d+ -?0.000000\n", "", rounded)
    assert len(sparse) < len(rounded)
    return "".join([head, basis, "[SCFCONV]\n-75.0\n", atoms, *flags, sparse, "[End of output]\n"])


def reversed_basis(text):
    head, atoms, basis, *rest = sections(text)
    blocks = basis.removeprefix("[GTO]\n").strip("\n").split("\n\n")
    return "".join([head, atoms, "[GTO]\n", "\n\n".join(blocks[::-1]), "\n\n", *rest])


LAYOUTS = {
    "Dalton's names, order and omitted zeros": like_dalton,
    "CFOUR's basis out of order": reversed_basis,
    "Molcas's numbered names": lambda t: re.sub(r"(?m)^([OH])   (\d)", r"\1\2 \2", t),
    "atomic numbers for symbols": lambda t: t.replace("\nO ", "\n8 ").replace("\nH ", "\n1 "),
    "ångströms": lambda t: in_angstrom(t, "Angs"),
    "a second [MO] for beta": lambda t: re.sub(r"( Sym.*\n.*\n.*Beta)", r"[MO]\n\1", t, count=1),
    "beta called alpha": lambda t: t.replace("Beta", "Alpha"),
    "no symmetry lines": lambda t: t.replace(" Sym= A\n", ""),
    "indices that overflow": lambda t: re.sub(r"(?m)^  1\d  ", " **  ", t),
    "no space before a minus": lambda t: re.sub(r"(?m)^( +\d+) +-", r"\1-", t),
    "empty orbitals at the end": lambda t: t + " Ene= 0.0\n Spin= Beta\n Occup= 0.0\n" * 2,
}


@pytest.mark.parametrize("name", LAYOUTS)
def test_a_layout_changes_nothing(name):
    wfn = solved(**CATION)
    text = LAYOUTS[name](molden_text(wfn))
    assert text != molden_text(wfn)
    assert_same(load_text(text), wfn, 1e-5)


def test_rounded_orbitals_come_back_orthonormal():
    text = re.sub(
        r"(?m)^( +\d+) +(\S+)$", lambda m: f"{m[1]} {float(m[2]):.4f}", molden_text(high(0))
    )
    found = load_text(text)
    gram = found.mo_coeff.T @ found.mol.intor("int1e_ovlp") @ found.mo_coeff
    np.testing.assert_allclose(gram, np.eye(len(gram)), atol=1e-12)
    assert_same(found, high(False), 1e-3)
    assert "rounding" in found.notes[0]


def test_equal_alpha_and_beta_sets_become_one():
    wfn = solved(method="ROHF", spin=2)
    occ = (1.0 * (wfn.mo_occ > 0), 1.0 * (wfn.mo_occ > 1))
    both = replace(wfn, mo_coeff=(wfn.mo_coeff,) * 2, mo_occ=occ, mo_energy=(wfn.mo_energy,) * 2)
    assert_same(load_text(molden_text(both)), wfn)


def test_occupations_of_one_are_doubled_only_for_a_closed_shell():
    ion = solved("O 0 0 0; H 0 0 1", charge=-1)
    halved = molden_text(replace(ion, mo_occ=ion.mo_occ / 2))
    assert_same(load_text(re.sub(r"(Occup= +\d)\.0+", r"\1", halved)), ion)  # as Q-Chem prints it
    assert load_text(halved).partial  # These might as well be the α orbitals of the radical.
    for options in {"charge": 1, "spin": 1}, {"spin": 2}:
        polarized = solved("H 0 0 0; H 0 0 1", method="ROHF", **options)
        assert_same(load_text(molden_text(polarized)), polarized)


@pytest.mark.parametrize("spin", [0, 2])
def test_fermi_smearing_gives_way_to_the_determinant_with_its_spin(spin):
    wfn = solved(method="ROHF", spin=spin)
    energy = np.r_[-3, -2, -1.5, -0.512, -0.5, -0.496, -0.484, 1 + np.arange(6)]
    levels = np.linspace(-1, 0, 400_001)[:, None]
    fills = expit((levels - energy) / 0.004)
    occ = sum(fills[abs(fills.sum(1) - n).argmin()] for n in wfn.mol.nelec)
    assert 0.1 < abs(occ - wfn.mo_occ).max() < 1
    found = load_text(molden_text(replace(wfn, mo_occ=occ, mo_energy=energy)))
    assert_same(found, wfn)
    assert "Fermi" in found.notes[0]


@pytest.mark.parametrize(
    "active", [[1.99, 1.97, 1.96, 1.9, 0.1, 0.05, 0.03], [2, 2, 2, 1.5, 0.5, 0, 0]]
)
def test_natural_occupations_are_kept_even_if_a_fermi_curve_fits_them(active):
    energy = np.r_[-20, -3, -2, -1, -0.2, -0.15, 1 + np.arange(7)]
    wfn = replace(solved(), mo_occ=np.r_[2, active, np.zeros(5)], mo_energy=energy)
    assert_same(load_text(molden_text(wfn)), wfn)


@pytest.mark.parametrize("title", ["[FeCl6]4- anion", "[Ni(CO)4]", "[BrF]+"])
def test_a_formula_in_brackets_is_a_title_and_no_section(title):
    text = molden_text(solved()).replace("[Atoms]", f"[Title]\n{title}\n[Atoms]")
    assert load_text(text).title == title


def test_a_file_that_stops_among_its_occupied_orbitals_is_doubted_or_refused():
    orbitals = molden_text(solved()).split(" Sym=")
    assert "cut off" in load_text(" Sym=".join(orbitals[:5])).notes[0]
    with pytest.raises(InputError, match=r"charge of \+6; it is cut off"):
        load_text(" Sym=".join(orbitals[:3]))


def test_an_orca_singlet_that_has_lost_its_beta_orbitals_is_no_closed_shell():
    text = molden_text(solved(method="UHF")).replace("[Atoms]", "[Title]\nby orca_2mkl\n[Atoms]")
    with pytest.raises(InputError, match="cut off"):
        load_text(text[: text.rindex("Sym", 0, text.index("Beta"))])


@pytest.mark.parametrize(
    ("damage", "cause"),
    [
        (lambda t: t[: t.index("[MO]")], r"no \[MO\] section"),
        (lambda t: t[: t.index("[GTO]") + 70], r"line \d+: .*cut off"),
        (lambda t: t[: t.rindex("\n", 0, -60) + 1], r"line \d+: the file is cut off: orbital 26"),
        (lambda t: t[: t.rindex("Occup")], r"line \d+: the orbital has no Occup"),
        (lambda t: t[: t.rindex("Sym", 0, t.index("Beta") + 1000)], "stop among the occupied"),
        (lambda t: t.replace("\n   3   ", "\n   3 x ", 1), r"line \d+: expected finite numbers"),
        (lambda t: re.sub(r"\n   3 .*", "\n 3 NaN", t, count=1), "finite"),
        (lambda t: re.sub(r"\n   3 .*", "\n 3 0.5", t, count=1), "not orthonormal: α orbital"),
        (lambda t: t.replace("\n   3 ", "\n   2 ", 1), "repeated"),
        (lambda t: t.replace("Beta", "Up"), "not Alpha or Beta"),
        (lambda t: t.replace("1.00000\n", "7.00000\n", 1), "occupation 7"),
        (lambda t: t + t.replace("H   3   1", "H   3   0"), r"second, different \[Atoms\]"),
        (lambda t: t.replace("[GTO]", "[STO]"), "Slater"),
        (lambda t: t + "[Cell]\n5 5 5 90 90 90\n", "periodic"),
    ],
)
def test_damage_is_refused_in_one_line_with_the_file_and_the_cause(damage, cause):
    with pytest.raises(InputError, match=f"^[^\n]*sample: [^\n]*{cause}[^\n]*$"):
        load_text(damage(molden_text(solved(**CATION))))


def test_the_line_in_a_message_is_the_line_at_fault_across_chunks(monkeypatch):
    from gpuloc.io import molden, text

    monkeypatch.setattr(molden, "read_chunks", lambda path: text.read_chunks(path, size=100))
    lines = molden_text(solved()).split("\n")
    assert_same(load_text("\n".join(lines)), solved())
    lines[149] = "oops"
    with pytest.raises(InputError, match=r"line 150: .*'oops'"):
        load_text("\n".join(lines))


def test_terachem_s_five_decimals_and_unflagged_cartesian_functions_load():
    wfn = solved(basis="6-31g*", cart=True)
    text = re.sub(r"\[(6d|10f|15g)\]\n| Sym= A\n", "", in_angstrom(molden_text(wfn), "Angs"))
    text = re.sub(r"-?\d+\.\d{7,}(e-\d+)?", lambda m: f"{float(m[0]):.5f}", text)
    assert_same(load_text(text), wfn, 1e-3)
