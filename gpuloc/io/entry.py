"""PDB and mmCIF files, read by biotite: the first model, with all its alternate locations."""

import io
import re
import warnings
from dataclasses import dataclass, field
from typing import Any

import biotite
import numpy as np
from biotite.structure.io import pdb, pdbx
from pyscf.data.elements import ELEMENTS

from gpuloc.errors import InputError
from gpuloc.io.detect import sniff
from gpuloc.io.parsing import Passage, plain_title, quoted
from gpuloc.io.structure import (
    FARTHEST,
    element_symbol,
    read_lines,
    stated_charge_and_spin,
    stated_model,
)
from gpuloc.io.text import PathLike

_COORDINATES = re.compile(r"[0-9]\.[0-9]{3}(?:[- 0-9]{4}\.[0-9]{3}){2}")
# Residues in which no atom's element has two letters, by their usual and force-field names.
_ORGANIC = re.compile(
    "ALA|ARG|AS[NPH]|CY[SXM]|GL[NUYH]|HI[SDEP]|HS[DEP]|ILE|LEU|LY[SN]|MET|PHE|PRO|SER|THR|TRP|TYR|"
    "VAL|HOH|WAT|SOL|DOD|D?[ACGTU]"
)
_LIBRARY_ERRORS = (ValueError, LookupError, biotite.InvalidFileError, biotite.DeserializationError)


@dataclass(frozen=True, eq=False)
class Entry:
    """What a PDB or mmCIF file holds.

    Attributes:
        atoms: a biotite `AtomArray` with `altloc_id`, `occupancy` and `charge`, in Å. Its
            elements are written as "Fe", and its `box` is the unit cell, if there is one.
        title: the entry's own title, as plain text.
        space_group: its Hermann-Mauguin symbol, or "".
        stated: the fields of a `Structure` that its remarks give, such as `charge`.
        notes: each choice made in reading it.
    """

    atoms: Any
    title: str = ""
    space_group: str = ""
    stated: dict[str, Any] = field(default_factory=dict)
    notes: tuple[str, ...] = ()


def read_entry(path: PathLike) -> Entry:
    """Read a PDB or mmCIF file, gzipped or not."""
    if (name := sniff(path)) not in ("pdb", "mmcif"):
        raise InputError(f"{path}: this is a {name} file, not PDB or mmCIF")
    lines = read_lines(path)
    is_cif = any(line.text.startswith(("_atom_site.", "data_")) for line in lines)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # about fields that are absent, and not needed
            entry = _mmcif(lines) if is_cif else _pdb(lines)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    except _LIBRARY_ERRORS as error:
        kind = "mmCIF" if is_cif else "PDB"
        raise InputError(f"{path}: is a damaged or cut-off {kind} file ({error})") from None
    if not (np.abs(entry.atoms.coord) < FARTHEST).all():
        raise InputError(f"{path}: a coordinate is missing, or beyond {FARTHEST:g} Å")
    return entry


def _mmcif(lines: list[Passage]) -> Entry:
    file = pdbx.CIFFile.read(io.StringIO("\n".join(line.text for line in lines)))
    block = file[next(iter(file))]
    if "atom_site" not in block or "Cartn_x" not in block["atom_site"]:
        raise InputError("has no atoms (no _atom_site.Cartn_x); is it cut off, or not an entry?")
    table = block["atom_site"]
    for column, default in (("pdbx_PDB_model_num", "1"), ("occupancy", "1")):
        if column not in table:
            table[column] = np.full(table.row_count, default)
    atoms = pdbx.get_structure(block, model=1, altloc="all", extra_fields=["occupancy", "charge"])
    for symbol in np.unique(atoms.element):
        if symbol.capitalize() not in (*ELEMENTS[1:], "D"):
            raise InputError(f"{quoted(str(symbol))} is not an element")
    atoms.element = np.where(atoms.element == "D", "H", np.char.capitalize(atoms.element))

    def item(category: str, key: str) -> str:
        present = category in block and key in block[category]
        return str(block[category][key].as_array(str)[0]).strip("?.") if present else ""

    return Entry(
        atoms=atoms,
        title=plain_title(item("struct", "title")),
        space_group=item("symmetry", "space_group_name_H-M") or item("space_group", "name_H-M_alt"),
        notes=_models_note(pdbx.get_model_count(block) > 1),
    )


def _models_note(several: bool) -> tuple[str, ...]:
    return ("the file holds several models; the first is used",) * several


def _pdb(lines: list[Passage]) -> Entry:
    records, title, remarks, cell, several = [], [], [], "", False
    for line in lines:
        record = line.text[:6].rstrip().upper()
        if record.startswith(("ATOM", "HETATM")):
            records.append(_standard_record(line))
        elif record == "TITLE":
            title.append(line.text[10:])
        elif record == "CRYST1":
            cell = line.text
        elif record == "REMARK":
            if re.match(r"\s*\d*\s*(charge|spin|gpuloc_model|metal)\s*=", line.text[6:].lower()):
                remarks.append(line)
        elif record in ("ENDMDL", "END", "MODEL") and records:
            several = any(a.text.upper().startswith(("ATOM", "HETATM")) for a in lines[line.line :])
            break
        elif record != "SIGATM" and _COORDINATES.search(line.text):
            raise line.error("this looks like an atom, but doesn't begin with ATOM or HETATM")
    if not records:
        raise InputError("has no ATOM or HETATM records")
    file = pdb.PDBFile.read(io.StringIO("\n".join([cell, *records])))
    atoms = file.get_structure(model=1, altloc="all", extra_fields=["occupancy", "charge"])

    stated: dict[str, Any] = {}
    for line in remarks:
        pairs = zip(("charge", "spin"), stated_charge_and_spin(line), strict=True)
        stated |= {name: value for name, value in pairs if value is not None}
    if remarks:
        words = remarks[0].holding(" ".join(line.text for line in remarks))
        stated |= stated_model(words, tuple(atoms.element))
    return Entry(
        atoms=atoms,
        title=plain_title(" ".join(title)),
        space_group=cell[55:66].strip(),
        stated=stated,
        notes=_models_note(several),
    )


def _standard_record(line: Passage) -> str:
    """An atom's line with the columns filled in that programs leave out, and biotite needs."""
    text = line.text.ljust(80)
    if "\t" in text[:54] or len(text.rstrip()) < 54:
        raise line.error("x, y and z must fill columns 31 to 54; is the line cut off?")
    for start in (30, 38, 46):
        line.holding(text[start : start + 8]).number("a coordinate")
    record = "HETATM" if text[0] in "Hh" else "ATOM  "
    number = text[22:26] if text[22:26].strip() else "   1"
    occupancy = text[54:60] if re.fullmatch(r" *[0-9]+\.[0-9]+ *", text[54:60]) else "  1.00"
    charge = text[78:80] if re.fullmatch(r"[0-9][-+]", text[78:80]) else "  "
    return (
        f"{record}{text[6:22]}{number}{text[26:54]}{occupancy}  0.00{'':10}"
        f"{_element(line):>2}{charge}"
    )


def _element(line: Passage) -> str:
    """From columns 77–78, or else from the atom's name, where " CA " is carbon and "CA  " not."""
    if (stated := line.text[76:78].strip()).isalpha():
        return element_symbol(line, stated)
    name, residue = line.text[12:16].upper(), line.text[17:21].strip().upper()
    letters = re.sub("[^A-Z]", "", name)
    organic = _ORGANIC.fullmatch(residue) or (name[0] == "H" and name[3] != " ")
    two_letters = (name[0].isalpha() and not organic) or letters == residue
    known = letters[:2].capitalize() in ELEMENTS
    return element_symbol(line, letters[:2] if two_letters and known else letters[:1])
