import gzip

import numpy as np
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st
from pyscf.data.elements import ELEMENTS

from gpuloc import InputError
from gpuloc.io import sniff
from gpuloc.io.structure import read_structures
from gpuloc.structure import prepare

WATER = "3\ncharge=1 spin=1 water\nO 0.0 0.0 0.0\nH 0.0 0.757 0.587\nH 0.0 -0.757 0.587\n"
COORDS = np.array([[0, 0, 0], [0, 0.757, 0.587], [0, -0.757, 0.587]])
seeded = settings(
    derandomize=True,
    database=None,
    deadline=None,
    max_examples=60,
    suppress_health_check=list(HealthCheck),
)


def atom(name, residue, number, x, element="", alt=" ", charge="", record="ATOM"):
    place = f"{name:<4}{alt}{residue:>3} A{number:>4}"
    return (
        f"{record:<6}    1 {place}    {x:8.3f}{-100:8.3f}{-100:8.3f}{'':22}{element:>2}{charge}\n"
    )


HEADER = "TITLE     A SITE\nCRYST1  100.000 100.000 100.000  90.00  90.00  90.00 P 1\n"
GLYCINE = [(" N  ", "N"), (" CA ", "C"), (" C  ", "C"), (" O  ", "O"), (" H  ", "H")]
GLYCINE += [(" HA2", "H"), ("3HA ", "H")]


def peptide(atoms=GLYCINE, elements=True):
    return "".join(atom(n, "GLY", 6, i, e * elements) for i, (n, e) in enumerate(atoms))


@pytest.fixture
def read(tmp_path):
    def read(content):
        path = tmp_path / "input"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return [prepare(path, charge=-1)] if sniff(path) == "pdb" else read_structures(path)

    return read


@pytest.mark.parametrize(
    "content",
    [
        WATER,
        WATER.replace("\n", "\r\n").encode("utf-16"),
        gzip.compress(WATER.encode("utf-8-sig"), mtime=0),
        WATER.replace(" ", "\t").lower(),
        WATER.replace("\nH", "\n\n  H") + "\n\n",
        WATER.replace("charge=1", "\x1b[1;32mcharge=1\x1b[0m"),
        WATER.replace("O ", "8 ").replace("H ", "1 "),
        WATER.replace("O ", "O1 ").replace("H ", "D ").rstrip(),
        WATER.replace("0.757", "7.57D-01"),
        WATER.replace(".", ","),
        WATER.replace(" 0.", ",0.").replace(" -", ",-"),
        WATER.replace("587\n", "587 0.1 0.2 0.3\n"),
        WATER.replace("O ", "O 8.0 ").replace("H ", "H 1.0 "),
        WATER.replace("charge=1 spin=1", "Charge = +1, multiplicity: 2; (the ground state has"),
        "3\ncharge=1 spin=1 Bohr\nO 0 0 0\nH 0 1.4305227 1.1092692\nH 0 -1.4305227 1.1092692\n",
    ],
)
def test_an_xyz_file_is_read_however_it_was_saved(read, content):
    (frame,) = read(content)
    assert (frame.symbols, frame.charge, frame.spin) == (("O", "H", "H"), 1, 1)
    assert np.allclose(frame.coords, COORDS, atol=1e-6)


def test_a_comment_s_prose_is_not_a_setting(read):
    (frame,) = read(WATER.replace("water", "(the ground state has spin=3) 1e-4 Eh/bohr"))
    assert frame.spin == 1 and np.array_equal(frame.coords, COORDS)
    (frame,) = read(WATER.replace("charge=1 spin=1", "high-spin: 5 of the charge: neutral"))
    assert (frame.charge, frame.spin) == (None, None)


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (WATER.replace("3", "4", 1), "line 1: 4 atoms are announced, but 3"),
        (WATER.replace("3", "2", 1), "line 5: expected the number of atoms"),
        (WATER[:-7], "line 5: the position has 2 numbers"),
        (WATER.replace("O ", "Xx "), "line 3: 'Xx' is not an element"),
        (WATER.replace("-0.757", "nan"), "line 5: expected finite"),
        (WATER.replace("-0.757", "1e300"), "line 5: a coordinate is beyond"),
        (WATER.replace("-0.757", "0.757"), "line 5: .* from the one on line 4"),
        (WATER.replace("spin=1", "spin=1/2"), "line 2: .*whole number"),
        (WATER.replace("water", "mult=1"), "line 2: multiplicity"),
        (WATER.replace("water", 'Lattice="9 0 0 0 9 0 0 0 9"'), "periodic"),
        (WATER.replace("O ", "O 0 ").replace("H ", "H 0 "), "four numbers"),
        (WATER.replace("0.757", "1.43").replace("0.587", "1.11"), "units=bohr"),
        (peptide(GLYCINE[:4]), "it has no hydrogens"),
        (peptide(GLYCINE[:5]), "Gly6 lacks hydrogens"),
        (peptide() + atom(" O  ", "HOH", 9, 20, "O"), "Hoh9 lacks hydrogens"),
        (peptide() + " " + atom("ZN  ", "ZN", 7, 30), "line 8: this looks like an atom"),
        (peptide()[:-30], "line 7: x, y and z"),
    ],
)
def test_a_fault_is_named_with_its_file_and_line(read, content, cause):
    with pytest.raises(InputError, match=f"input: .*{cause}"):
        read(content)


@pytest.mark.parametrize("elements", [True, False])
def test_a_pdb_file_gives_sites_and_tells_calcium_from_carbon(read, elements):
    ion = atom("CA  ", "CA", 7, 30, "CA" * elements, charge="2+" * elements, record="HETATM")
    (frame,) = read(HEADER + peptide(elements=elements) + ion + "END\n")
    assert frame.symbols == ("N", "C", "C", "O", "H", "H", "H", "Ca")
    assert frame.sites[1] == ("GLY", "6", "A", "CA") and frame.title == "A SITE"
    assert np.array_equal(frame.coords[-1], [30, -100, -100])


def test_a_pdb_file_gives_its_first_model_and_conformer_and_says_so(read):
    sides = atom(" OXT", "GLY", 6, 9, "O", "A") + atom(" OXT", "GLY", 6, 9.1, "O", "B")
    model = f"MODEL        1\n{peptide()}{sides}ENDMDL\n"
    (frame,) = read("REMARK   1 charge=-1 spin=2\n" + model * 2)
    assert len(frame.symbols) == 8 and frame.coords[-1, 0] == 9
    assert len(frame.notes) == 2 and (frame.charge, frame.spin) == (-1, 2)


@seeded
@given(
    st.lists(st.integers(1, 103), min_size=1, max_size=6),
    st.integers(1, 3),
    st.sampled_from([" ", "\t", " , "]),
    st.sampled_from(["{:.6f}", "{:.9e}", "{:+.6f}"]),
    st.integers(0, 999),
)
def test_any_frames_that_are_written_are_read_back(read, numbers, count, gap, style, seed):
    symbols = tuple(ELEMENTS[z] for z in numbers)
    shifts = np.random.default_rng(seed).uniform(-0.4, 0.4, (count, len(numbers), 3))
    frames = shifts + 2 * np.arange(len(numbers))[:, None] - 5
    text = "".join(
        f"{len(numbers)}\nangstrom\n"
        + "".join(
            gap.join([s, *map(style.format, p)]) + "\n"
            for s, p in zip(symbols, coords, strict=True)
        )
        for coords in frames
    )
    found = read(text)
    assert [frame.symbols for frame in found] == [symbols] * count
    assert np.allclose([frame.coords for frame in found], frames, atol=1e-6)


# Damage can make a metal of an atom, whose spin is then said to be a guess.
@pytest.mark.filterwarnings("ignore:the spin is taken as")
@settings(seeded, max_examples=250)
@given(
    st.sampled_from([WATER * 2, peptide()]),
    st.floats(0, 1),
    st.integers(0, 40),
    st.text("0123456789.,-+eD \t\nHOx#=²é", max_size=5),
)
def test_damage_gives_a_structure_or_a_one_line_error(read, text, place, cut, insert):
    start = int(place * len(text))
    try:
        frames = read(text[:start] + insert + text[start + cut :])
    except InputError as error:
        assert "input: " in str(error) and "\n" not in str(error)
    else:
        assert all(f.coords.shape == (len(f.symbols), 3) for f in frames)
        assert all(np.isfinite(f.coords).all() for f in frames)


def test_every_shared_structure_states_a_possible_charge_and_spin(shared):
    for path in [*shared.glob("geom/**/*.xyz"), *shared.glob("protein/*.xyz")]:
        for frame in read_structures(path):
            assert (frame.numbers.sum() - frame.charge - frame.spin) % 2 == 0, path
