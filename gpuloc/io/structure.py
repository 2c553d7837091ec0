"""Structures with no orbitals: xyz files of one or more frames, and PDB files."""

import re
from collections import Counter
from dataclasses import dataclass

import numpy as np
from pyscf.data import elements, nist, radii
from scipy.spatial import KDTree

from gpuloc.errors import InputError
from gpuloc.io.detect import sniff
from gpuloc.io.parsing import Passage, plain_title, quoted
from gpuloc.io.text import PathLike, read_text
from gpuloc.wavefunction import Site

MAX_BYTES = 2**28
CLOSEST = 0.3  # Å; H₂ is more than twice as long.
FARTHEST = 1e6  # Å

_NUMBERS = {symbol.upper(): z for z, symbol in enumerate(elements.ELEMENTS) if z} | {"D": 1, "T": 1}
_AMINO_ACIDS = re.compile(
    "ALA|ARG|AS[NPH]|CY[SXM]|GL[NUYH]|HI[SDEP]|HS[DEP]|ILE|LEU|LY[SN]|MET|PHE|PRO|SER|THR|TRP|TYR|VAL"
)
_WITH_HYDROGEN = re.compile(_AMINO_ACIDS.pattern + "|HOH|WAT|SOL|DOD|D?[ACGTU]")
_PDB_ATOM = re.compile(r"[0-9]\.[0-9]{3}(?:[- 0-9]{4}\.[0-9]{3}){2}")
_ADD_HYDROGENS = "add all hydrogens (with pdb2pqr, reduce or OpenMM) and give the total charge"


@dataclass(frozen=True, eq=False)
class Structure:
    """Atoms in space.

    Attributes:
        symbols: each atom's element.
        coords: (natm, 3), in Å.
        charge: the total charge, or None where the file doesn't state it.
        spin: 2S, the number of unpaired electrons, or None likewise.
        title: the file's own title, as plain text.
        sites: one entry an atom, where the file names residues.
        formal_charge: the sum of a PDB file's atomic charges, which may be incomplete.
        notes: each assumption made in reading it.
    """

    symbols: tuple[str, ...]
    coords: np.ndarray
    charge: int | None = None
    spin: int | None = None
    title: str = ""
    sites: tuple[Site, ...] | None = None
    formal_charge: int = 0
    notes: tuple[str, ...] = ()

    @property
    def numbers(self) -> np.ndarray:
        return np.array([_NUMBERS[symbol.upper()] for symbol in self.symbols])


def read_structures(path: PathLike) -> list[Structure]:
    """Every frame of an xyz file, or the first model of a PDB file."""
    name = sniff(path)
    if name not in ("xyz", "pdb"):
        raise InputError(f"{path}: is a {name} file, not xyz or PDB")
    # Colour codes come with text that was captured from a terminal.
    text = re.sub(r"\x1b\[[0-9;]*m", "", read_text(path, MAX_BYTES))
    lines = [Passage(line, number) for number, line in enumerate(text.split("\n"), 1)]
    try:
        return _xyz(lines) if name == "xyz" else [_pdb(lines)]
    except InputError as error:
        raise InputError(f"{path}: {error}") from None


def _element(line: Passage, label: str) -> str:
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


def _charge_and_spin(line: Passage) -> tuple[int | None, int | None]:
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
    symbols = tuple(_element(line, row[0]) for line, row in zip(atoms, rows, strict=True))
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
    charge, spin = _charge_and_spin(comment)
    return Structure(symbols, coords, charge, spin, plain_title(comment.text), notes=notes)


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
    covalent = radii.COVALENT[frame.numbers.clip(max=len(radii.COVALENT) - 1)] * nist.BOHR
    stretch = distances[:, 1] / (covalent + covalent[neighbours[:, 1]])
    return bool(stretch.min() > 1.4 and np.median(stretch) < 2.1)


def _pdb(lines: list[Passage]) -> Structure:
    atoms, title, notes = [], [], []
    charge = spin = None
    for line in lines:
        record = line.text[:6].rstrip().upper()
        if record.startswith(("ATOM", "HETATM")):
            atoms.append(line)
        elif record == "TITLE":
            title.append(line.text[10:])
        elif record == "REMARK" and re.match(r"\s*\d*\s*(charge|spin)\s*=", line.text[6:].lower()):
            stated = _charge_and_spin(line)
            charge = charge if stated[0] is None else stated[0]
            spin = spin if stated[1] is None else stated[1]
        elif record in ("ENDMDL", "END") and atoms:
            if any(a.text[:6].upper().startswith(("ATOM", "HETATM")) for a in lines[line.line :]):
                notes.append("the file holds several models; the first is used")
            break
        elif record not in ("REMARK", "SIGATM", "CRYST1") and _PDB_ATOM.search(line.text):
            raise line.error("this looks like an atom, but doesn't begin with ATOM or HETATM")
    if not atoms:
        raise InputError("has no ATOM or HETATM records")
    for line in atoms:
        if "\t" in line.text[:54] or len(line.text.rstrip()) < 54:
            raise line.error("x, y and z must fill columns 31 to 54; is the line cut off?")

    # One conformer for each residue: mixing two could overlap or break its bonds.
    conformers: dict[str, str] = {}
    kept = [
        a
        for a in atoms
        if a.text[16] == " " or conformers.setdefault(a.text[21:27], a.text[16]) == a.text[16]
    ]
    if len(kept) < len(atoms):
        notes.append("of each residue's alternate locations, the first is used")
    positions = [
        np.array([a.holding(a.text[i : i + 8]).number("a coordinate") for i in (30, 38, 46)])
        for a in kept
    ]
    sites = tuple(
        Site(*(plain_title(a.text[i:j]) for i, j in ((17, 21), (22, 27), (21, 22), (12, 16))))
        for a in kept
    )
    symbols = tuple(_pdb_element(line) for line in kept)
    _check_hydrogens(symbols, sites, kept)
    signed = [re.fullmatch(r"([0-9])([-+])", a.text[78:80]) for a in kept]
    formal = sum(int(match[2] + match[1]) for match in signed if match)
    coords = _checked_coords(positions, kept)
    return Structure(
        symbols, coords, charge, spin, plain_title(" ".join(title)), sites, formal, tuple(notes)
    )


def _pdb_element(line: Passage) -> str:
    """From columns 77–78, or else from the atom's name, where " CA " is carbon and "CA  " not."""
    if (stated := line.text[76:78].strip()).isalpha():
        return _element(line, stated)
    name, residue = line.text[12:16].upper(), line.text[17:21].strip().upper()
    letters = re.sub("[^A-Z]", "", name)
    organic = _WITH_HYDROGEN.fullmatch(residue) or (name[0] == "H" and name[3] != " ")
    two_letters = (name[0].isalpha() and not organic) or letters == residue
    return _element(line, letters[:2] if two_letters and letters[:2] in _NUMBERS else letters[:1])


def _check_hydrogens(
    symbols: tuple[str, ...], sites: tuple[Site, ...], lines: list[Passage]
) -> None:
    """Crystal structures and force fields leave out hydrogens, which an SCF can't do without."""
    if "H" not in symbols and {"C", "N", "O"}.intersection(symbols):
        raise InputError(
            f"has no hydrogen atoms; {_ADD_HYDROGENS}, or give it as xyz if it truly has none"
        )
    hydrogens = Counter(site[:3] for s, site in zip(symbols, sites, strict=True) if s == "H")
    for site, line in zip(sites, lines, strict=True):
        if _WITH_HYDROGEN.fullmatch(site.residue.upper()) and not hydrogens[site[:3]]:
            raise line.error(f"{site.residue} {site.number} has no hydrogens; {_ADD_HYDROGENS}")
    protein = [
        symbol
        for symbol, site in zip(symbols, sites, strict=True)
        if _AMINO_ACIDS.fullmatch(site.residue.upper())
    ]
    # Every amino acid has at least as many hydrogens as 0.8 of its carbons; polar ones give 0.4.
    if protein.count("H") < 0.7 * protein.count("C"):
        raise InputError(f"has too few hydrogens (only the polar ones?); {_ADD_HYDROGENS}")
