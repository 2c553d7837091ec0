"""What all the text formats have in common, with seeded property tests of their parsers."""

import gc
import gzip
import re
import warnings

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from gpuloc import InputError
from gpuloc.io.parsing import Passage
from tests.io.samples import assert_same, high, load_text, solved, text_of, values

KINDS = ["molden", "fchk", "mkl", "wfx", "mwfn"]
seeded = settings(derandomize=True, deadline=None, max_examples=40, database=None)


def cation():
    return solved(basis="sto-3g", method="UHF", charge=1, spin=1)


@pytest.mark.parametrize("kind", KINDS)
def test_both_spins_are_read_with_their_energies(kind):
    found = load_text(text_of(cation(), kind))
    assert_same(found, cation(), 1e-5)
    np.testing.assert_allclose(found.mo_energy, cation().mo_energy, atol=1e-6)


@pytest.mark.parametrize(
    ("kind", "cart"),
    [("fchk", False), ("fchk", True), ("wfx", True), ("mkl", False), ("mwfn", False)],
)
def test_functions_up_to_g_are_read_in_each_format_s_order(kind, cart):
    assert_same(load_text(text_of(high(cart), kind)), high(cart), 1e-5)


@pytest.mark.parametrize("kind", ["fchk", "wfx"])
def test_a_restricted_open_shell_stays_restricted(kind):
    wfn = solved(basis="sto-3g", method="ROHF", spin=2)
    assert_same(load_text(text_of(wfn, kind)), wfn, 1e-6)


def test_natural_occupations_in_an_fchk_file_s_energies_are_recognized():
    occ = [2, 1.99, 1.98, 1.97, 1.96, 0.06, 0.04]
    text = text_of(solved(basis="sto-3g"), "fchk")
    row = " ".join(map(str, occ))
    found = load_text(re.sub(r"(Alpha Orbital Energies.*\n).*\n.*", rf"\g<1> {row}", text))
    assert found.mo_occ.tolist() == occ and np.isnan(found.mo_energy).all()


def test_a_structure_is_not_mistaken_for_orbitals():
    with pytest.raises(InputError, match="no orbitals"):
        load_text("1\n\nHe 0 0 0\n")


HABITS = [
    str.upper,
    str.lower,
    lambda t: re.sub(" +", "\t", t),
    lambda t: re.sub(" +", " ", t),
    lambda t: t.replace("\n", "\n\n"),
    lambda t: t.replace("\n", " \t\n  "),
    lambda t: "\n\n" + t,
    str.rstrip,
    lambda t: re.sub(r"(?<=\d)[eE](?=[-+]\d)", "D", t),
]


@pytest.mark.parametrize("kind", KINDS)
@seeded
@given(
    habits=st.lists(st.sampled_from(HABITS), max_size=4),
    end=st.sampled_from(["\n", "\r\n", "\r"]),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-16-be"]),
    zipped=st.booleans(),
)
def test_a_file_as_people_save_it_gives_the_same_result(kind, habits, end, encoding, zipped):
    text = text_of(cation(), kind)
    for habit in habits:
        text = habit(text)
    data = text.replace("\n", end).encode(encoding)
    assert_same(load_text(gzip.compress(data) if zipped else data), cation(), 1e-5)


@pytest.mark.parametrize("kind", KINDS)
@seeded
@given(fraction=st.integers(0, 9999))
def test_a_cut_file_is_refused_or_marked_or_has_lost_no_electron(kind, fraction):
    wfn = solved(basis="sto-3g", method="UHF", spin=2)
    text = text_of(wfn, kind)
    try:
        found = load_text(text[: len(text) * fraction // 10_000])
    except InputError as error:
        assert "sample: " in str(error) and "\n" not in str(error)
        return
    # A Molden file that ends with its α orbitals is a file of one spin.
    assert found.mol.nelec == wfn.mol.nelec or (found.partial and kind == "molden")
    for (c, occ, _), (c0, occ0, _) in zip(found.spins(), wfn.spins(), strict=not found.partial):
        expected = values(wfn.mol, c0[:, occ0 > 0])[:, : len(occ) if found.partial else None]
        np.testing.assert_allclose(values(found.mol, c[:, occ > 0]), expected, atol=1e-3)


JUNK = ["", "0", "-1", "3", "0.5", "99999999999", "1e300", "nan", "*****", "x", "=", "[", "²", "\n"]


@pytest.fixture(scope="module")
def no_garbage():
    """An earlier test's mean field warns of its temporary file whenever it is collected."""
    cation()
    gc.collect()


@pytest.mark.usefixtures("no_garbage")
@pytest.mark.parametrize("kind", KINDS)
@settings(seeded, max_examples=80)
@given(place=st.integers(0, 10**6), junk=st.sampled_from(JUNK), whole_line=st.booleans())
def test_a_damaged_file_is_refused_or_is_still_orthonormal(kind, place, junk, whole_line):
    text = text_of(cation(), kind)
    spots = list(re.finditer(".+" if whole_line else r"\S+", text))
    spot = spots[place % len(spots)]
    with warnings.catch_warnings(record=True, action="always") as caught:
        try:
            found = load_text(text[: spot.start()] + junk + text[spot.end() :])
        except InputError as error:
            assert "sample: " in str(error) and "\n" not in str(error)
            found = None
    assert not [str(warning.message) for warning in caught]
    if found is None:
        return
    overlap = found.mol.intor("int1e_ovlp")
    for coeff, _, _ in found.spins():
        np.testing.assert_allclose(coeff.T @ overlap @ coeff, np.eye(coeff.shape[1]), atol=1e-7)
    assert sum(occ.sum() for _, occ, _ in found.spins()) == pytest.approx(
        found.mol.nelectron, abs=0.3
    )


@seeded
@given(st.lists(st.floats(-1e300, 1e300), max_size=12), st.sampled_from("EeDd"))
def test_numbers_are_read_as_fortran_prints_them(numbers, letter):
    # Fields that touch, and no letter before a three-digit exponent.
    fields = [re.sub(r"E(?=.\d{3})", "", f"{x: .17E}").replace("E", letter) for x in numbers]
    assert Passage("".join(fields), 1).numbers().tolist() == numbers
