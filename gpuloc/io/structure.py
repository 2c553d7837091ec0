"""Structures with no orbitals, and xyz files of one or more frames."""

import re
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from pyscf.data import elements, nist
from scipy.spatial import KDTree

from gpuloc.chemistry import METALS, covalent_radii
from gpuloc.errors import InputError
from gpuloc.io.parsing import Passage, plain_title, quoted
from gpuloc.io.text import PathLike, read_text
from gpuloc.wavefunction import Site

MAX_BYTES = 2**28
CLOSEST = 0.3  # Å; H₂ is more than twice as long.
FARTHEST = 1e6  # Å

_NUMBERS = {symbol.upper(): z for z, symbol in enumerate(elements.ELEMENTS) if z} | {"D": 1, "T": 1}
# The version of the words in which a prepared model states its metals, in xyz and PDB files.
MODEL_VERSION = 1


class Ion(NamedTuple):
    """The state that is assumed for a metal atom, from which an SCF starts.

    Attributes:
        atom: its index, from 0.
        oxidation_state: a whole number, also where the metals of a cluster share an electron.
        unpaired: its α less its β electrons, so negative where its spin is down.
    """

    atom: int
    oxidation_state: int
    unpaired: int


@dataclass(frozen=True, eq=False)
class Structure:
    """Atoms in space.

    Attributes:
        symbols: each atom's element.
        coords: (natm, 3), in Å.
        charge: the total charge, or None where the file doesn't state it.
        spin: 2S, the number of unpaired electrons, or None likewise.
        title: the file's own title, as plain text.
        sites: one entry for each atom, where the file names residues.
        notes: each assumption made in reading or preparing it.
        ions: the state assumed for each metal of a prepared model.
        is_site: whether it was cut out of a protein, and so needs surroundings.
    """

    symbols: tuple[str, ...]
    coords: np.ndarray
    charge: int | None = None
    spin: int | None = None
    title: str = ""
    sites: tuple[Site, ...] | None = None
    notes: tuple[str, ...] = ()
    ions: tuple[Ion, ...] = ()
    is_site: bool = False

    @property
    def numbers(self) -> np.ndarray:
        return np.array([_NUMBERS[symbol.upper()] for symbol in self.symbols])


def read_structures(path: PathLike) -> list[Structure]:
    """Every frame of an xyz file."""
    lines = read_lines(path)
    try:
        return _xyz(lines)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None


def read_lines(path: PathLike) -> list[Passage]:
    # Colour codes come with text that was captured from a terminal.
    text = re.sub(r"\x1b\[[0-9;]*m", "", read_text(path, MAX_BYTES))
    return [Passage(line, number) for number, line in enumerate(text.split("\n"), 1)]


def model_words(structure: Structure) -> list[str]:
    """What `stated_model` reads back: each metal is `metal=ATOM:STATE:UNPAIRED`, from atom 1."""
    metals = [f"metal={i.atom + 1}:{i.oxidation_state}:{i.unpaired}" for i in structure.ions]
    return [f"gpuloc_model={MODEL_VERSION}", f"site={int(structure.is_site)}", *metals]


def stated_model(line: Passage, symbols: tuple[str, ...]) -> dict[str, Any]:
    """The fields of a `Structure` that the comment of a prepared model gives, if it is one."""
    version = _stated(line, "gpuloc_model")
    if version is None:
        return {}
    if version > MODEL_VERSION:
        raise line.error(f"this model has version {version}, and needs a newer gpuloc")
    found = re.findall(r"\bmetal=(\d{1,9}):(-?\d):(-?\d)", line.text)
    ions = tuple(Ion(int(atom) - 1, int(state), int(unpaired)) for atom, state, unpaired in found)
    for ion in ions:
        if not 0 <= ion.atom < len(symbols) or symbols[ion.atom] not in METALS:
            raise line.error(
                f"atom {ion.atom + 1} is said to be a metal, and isn't; after editing a model, "
                "renumber its metal= words or remove them"
            )
    return {"ions": ions, "is_site": bool(_stated(line, "site"))}


def element_symbol(line: Passage, label: str) -> str:
    """The symbol in "Fe", "FE", "Fe2" or "26"."""
    match = re.fullmatch(r"([0-9]{1,3})(?:\.0*)?|([A-Za-z]{1,2})(?:[-_]?[0-9]+[A-Za-z]?)?", label)
    number = match and (int(match[1]) if match[1] else _NUMBERS.get(match[2].upper()))
    if not number or number >= len(elements.ELEMENTS):
        raise line.error(f"{quoted(label)} is not an element")
    return elements.ELEMENTS[number]


def _stated(line: Passage, keys: str) -> int | None:
    """The first `key=value` of a comment; later ones belong to its prose."""
    match = re.search(
        rf"(?<![\w-])(?:{keys})\s*(?:=\s*\"?([^\s,;)\"]*)|:\s*([-+]?[0-9][^\s,;)]*))",
        line.text,
        re.IGNORECASE,
    )
    if match is None:
        return None
    value = match[1] or match[2] or ""
    if not re.fullmatch(r"[-+]?[0-9]{1,6}(\.0*)?", value):
        raise line.error(f"{quoted(match[0])} needs a whole number (spin is 2S)")
    return int(float(value))


def stated_charge_and_spin(line: Passage) -> tuple[int | None, int | None]:
    spin, multiplicity = _stated(line, "spin|uhf"), _stated(line, "mult|multiplicity")
    if multiplicity is not None:
        if multiplicity < 1 or spin not in (None, multiplicity - 1):
            raise line.error(f"multiplicity {multiplicity} must be 2S + 1, where spin is 2S")
        spin = multiplicity - 1
    return _stated(line, "charge|chrg|total_charge"), spin


def _checked_coords(rows: list[np.ndarray], lines: list[Passage], scale: float = 1) -> np.ndarray:
    coords = np.array(rows) * scale
    if (far := np.abs(coords).max(axis=1) > FARTHEST).any():
        raise lines[far.argmax()].error(f"a coordinate is beyond {FARTHEST:g} Å")
    distances, neighbours = KDTree(coords).query(coords, k=2)
    if (close := distances[:, 1] < CLOSEST).any():
        i = int(close.argmax())
        j = next(k for k in neighbours[i] if k != i)
        raise lines[j].error(
            f"this atom is {distances[i, 1]:.2f} Å from the one on line {lines[i].line}"
        )
    return coords


def _xyz(lines: list[Passage]) -> list[Structure]:
    frames: list[Structure] = []
    rest, in_bohr = iter(lines), None
    for head in rest:
        if not head.text.strip():
            continue
        if not re.fullmatch(r"\s*0*[1-9][0-9]{0,8}\s*", head.text):
            after = f", after a frame of {len(frames[-1].symbols)} atoms" if frames else ""
            raise head.error(f"expected the number of atoms{after}; found {quoted(head.text)}")
        count, comment = int(head.text), next(rest, head.holding(""))
        filled = (line for line in rest if line.text.strip())
        atoms = [line for _, line in zip(range(count), filled, strict=False)]
        if len(atoms) < count:
            raise head.error(
                f"{count} atoms are announced, but {len(atoms)} follow the comment line; "
                "is the file cut off, or that line missing?"
            )
        # A unit that is stated once holds for the frames after it.
        if re.search(r"(?<![/\w])(?<!per )bohrs?\b(?![*^])", comment.text, re.IGNORECASE):
            in_bohr = True
        if re.search(r"(?<![/\w])(?<!per )[aå]ngstr", comment.text, re.IGNORECASE):
            in_bohr = False
        frames.append(_frame(comment, atoms, bool(in_bohr)))
        if in_bohr is None and len(frames) == 1 and _looks_like_bohr(frames[0]):
            raise comment.error(
                "no two atoms are within bonding distance, as if the coordinates were in bohr; "
                "write units=bohr or units=angstrom on this line"
            )
    return frames


def _frame(comment: Passage, atoms: list[Passage], in_bohr: bool) -> Structure:
    text = comment.text.lower()
    if "lattice=" in text and not re.search(r'pbc="?f\w* f\w* f', text):
        raise comment.error("this is a periodic cell; only molecules can be localized")
    if re.search(r'properties=(?!"?(species:s|z:i):1:pos:r:3)', text):
        raise comment.error("the columns must begin with the species and the position")
    rows = [_fields(line) for line in atoms]
    symbols = tuple(element_symbol(line, row[0]) for line, row in zip(atoms, rows, strict=True))
    first = 1
    if "properties=" not in text and all(len(row) == 5 for row in rows):
        second = np.array([a.holding(row[1]).number() for a, row in zip(atoms, rows, strict=True)])
        if np.array_equal(second, [_NUMBERS[symbol.upper()] for symbol in symbols]):
            first = 2  # GAMESS puts the nuclear charge before the position.
        elif all(row[1] in ("0", "-1") and "." in row[2] for row in rows):
            raise atoms[0].error("four numbers follow the element; keep only x, y and z")
    positions = [
        line.holding(" ".join(row[first : first + 3])).numbers(3, "the position")
        for line, row in zip(atoms, rows, strict=True)
    ]
    coords = _checked_coords(positions, atoms, nist.BOHR if in_bohr else 1)
    notes = ("the coordinates are in bohr, as the comment line says",) * in_bohr
    charge, spin = stated_charge_and_spin(comment)
    return Structure(
        symbols=symbols,
        coords=coords,
        charge=charge,
        spin=spin,
        title=plain_title(comment.text),
        notes=notes,
        **stated_model(comment, symbols),
    )


def _fields(line: Passage) -> list[str]:
    words = line.text.partition("#")[0].replace(";", " ").split()
    if len(words) >= 4 and all(re.fullmatch(r"[^,.]+(,[0-9][^,.]*)?", w) for w in words[:4]):
        return [word.replace(",", ".") for word in words]  # decimal commas
    if len(words) >= 4 and any(re.search(r"[0-9],[0-9]", word) for word in words[1:4]):
        raise line.error(f"commas in {quoted(line.text)} may be decimal marks or separators")
    return " ".join(words).replace(",", " ").split() or [""]


def _looks_like_bohr(frame: Structure) -> bool:
    """Whether every atom's nearest neighbour is about 1.89 bond lengths away."""
    if len(frame.symbols) < 3 or len(set(frame.symbols)) < 2:
        return False  # stretched diatomics, hydrogen chains and noble gases are common models
    distances, neighbours = KDTree(frame.coords).query(frame.coords, k=2)
    covalent = covalent_radii(frame.numbers)
    stretch = distances[:, 1] / (covalent + covalent[neighbours[:, 1]])
    return bool(stretch.min() > 1.4 and np.median(stretch) < 2.1)
