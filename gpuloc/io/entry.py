"""PDB and mmCIF files, read by biotite: one frame, with all its alternate locations."""

import io
import os
import re
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import biotite
import numpy as np
from biotite.structure.io import pdbx
from pyscf.data.elements import ELEMENTS

from gpuloc.errors import InputError
from gpuloc.io.detect import sniff
from gpuloc.io.parsing import Passage, plain_title, quoted
from gpuloc.io.pdb_atoms import check_columns, read_atoms
from gpuloc.io.structure import (
    FARTHEST,
    read_lines,
    stated_charge_and_spin,
    stated_model,
)
from gpuloc.io.text import PathLike

_COORDINATES = re.compile(r"[0-9]\.[0-9]{3}(?:[- 0-9]{4}\.[0-9]{3}){2}")
# Columns that some programs leave out, and what stands in for them.
_OPTIONAL = {
    "pdbx_PDB_model_num": "1",
    "occupancy": "1",
    "label_alt_id": ".",
    "pdbx_PDB_ins_code": "?",
    "group_PDB": "ATOM",
}
_LIBRARY_ERRORS = (ValueError, LookupError, biotite.InvalidFileError, biotite.DeserializationError)


# An atom, as its chain, its residue's number and insertion code, and its name.
AtomKey = tuple[str, int, str, str]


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
        links: the pairs of atoms that its LINK records or `struct_conn` join.
        unknown: (k, 3) the places of its atoms of unknown element, which `atoms` leaves out.
    """

    atoms: Any
    title: str = ""
    space_group: str = ""
    stated: dict[str, Any] = field(default_factory=dict)
    notes: tuple[str, ...] = ()
    links: tuple[tuple[AtomKey, AtomKey], ...] = ()
    unknown: Any = ()


class EntryFile(os.PathLike[str]):
    """A PDB or mmCIF file, gzipped or not, that is parsed once for all its frames.

    It can stand wherever the path of an entry does.

    Attributes:
        frames: how many frames, or models, it holds.
    """

    def __init__(self, path: PathLike) -> None:
        if (name := sniff(path)) not in ("pdb", "mmcif"):
            raise InputError(f"{path}: this is a {name} file, not PDB or mmCIF")
        self._path, lines = os.fspath(path), read_lines(path)
        self._is_cif = any(line.text.startswith(("_atom_site.", "data_")) for line in lines)
        self._read: Callable[[int | None], Entry]
        with self._naming_errors():
            if self._is_cif:
                block = _block(lines)
                self.frames, self._read = int(pdbx.get_model_count(block)), partial(_mmcif, block)
            else:
                frames = _frames(lines)
                self.frames, self._read = len(frames), partial(_pdb, lines, frames)

    def __fspath__(self) -> str:
        return self._path

    __str__ = __fspath__

    def read(self, frame: int | None = None) -> Entry:
        """One frame, counted from 1."""
        with self._naming_errors():
            entry = self._read(frame)
            if not (np.abs(entry.atoms.coord) < FARTHEST).all():
                raise InputError(f"a coordinate is missing, or beyond {FARTHEST:g} Å")
            unknown = entry.atoms.element == "X"
            if unknown.all():
                raise InputError("has no atom of a known element")
        return replace(entry, atoms=entry.atoms[~unknown], unknown=entry.atoms.coord[unknown])

    @contextmanager
    def _naming_errors(self) -> Iterator[None]:
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")  # about fields that are absent, and not needed
                yield
        except InputError as error:
            raise InputError(f"{self}: {error}") from None
        except _LIBRARY_ERRORS as error:
            kind = "mmCIF" if self._is_cif else "PDB"
            raise InputError(f"{self}: is a damaged or cut-off {kind} file ({error})") from None


def read_entry(path: PathLike, frame: int | None = None) -> Entry:
    """One frame of a PDB or mmCIF file, counted from 1."""
    return (path if isinstance(path, EntryFile) else EntryFile(path)).read(frame)


def _block(lines: list[Passage]) -> Any:
    file = pdbx.CIFFile.read(io.StringIO("\n".join(line.text for line in lines)))
    block = file[next(iter(file))]
    if "atom_site" not in block or "Cartn_x" not in block["atom_site"]:
        raise InputError("has no atoms (no _atom_site.Cartn_x); is it cut off, or not an entry?")
    table = block["atom_site"]
    for column, default in _OPTIONAL.items():
        if column not in table:
            table[column] = np.full(table.row_count, default)
    return block


def _mmcif(block: Any, frame: int | None) -> Entry:
    notes = _frame_note(frame, pdbx.get_model_count(block))
    atoms = pdbx.get_structure(
        block, model=frame or 1, altloc="all", extra_fields=["occupancy", "charge"]
    )
    for symbol in np.unique(atoms.element):
        if symbol.capitalize() not in (*ELEMENTS, "D"):
            raise InputError(f"{quoted(str(symbol))} is not an element")
    atoms.element = np.where(atoms.element == "D", "H", np.char.capitalize(atoms.element))

    def item(category: str, key: str) -> str:
        present = category in block and key in block[category]
        return str(block[category][key].as_array(str)[0]).strip("?.") if present else ""

    return Entry(
        atoms=atoms,
        title=plain_title(item("struct", "title")),
        space_group=item("symmetry", "space_group_name_H-M") or item("space_group", "name_H-M_alt"),
        notes=notes,
        links=_struct_conn(block),
    )


def _struct_conn(block: Any) -> tuple[tuple[AtomKey, AtomKey], ...]:
    if "struct_conn" not in block:
        return ()
    table = block["struct_conn"]

    def column(*names: str) -> list[str]:
        found = [table[name].as_array(str) for name in names if name in table]
        return [str(x).strip("?.") for x in found[0]] if found else [""] * table.row_count

    ends = [
        zip(
            column(f"ptnr{k}_auth_asym_id", f"ptnr{k}_label_asym_id"),
            column(f"ptnr{k}_auth_seq_id", f"ptnr{k}_label_seq_id"),
            column(f"pdbx_ptnr{k}_PDB_ins_code"),
            column(f"ptnr{k}_label_atom_id"),
            strict=True,
        )
        for k in (1, 2)
    ]
    rows = zip(column("conn_type_id"), *ends, strict=True)
    return _links([(a, b) for kind, a, b in rows if kind.startswith(("metalc", "covale"))])


def _links(pairs: list[Any]) -> tuple[tuple[AtomKey, AtomKey], ...]:
    """The pairs whose residue numbers can be read, with those as integers."""
    return tuple(
        ((a[0], int(a[1]), a[2], a[3]), (b[0], int(b[1]), b[2], b[3]))
        for a, b in pairs
        if all(re.fullmatch(r"-?[0-9]+", end[1]) for end in (a, b))
    )


def _frame_note(frame: int | None, count: int) -> tuple[str, ...]:
    if frame is None:
        return ("the file holds several models; the first is used",) * (count > 1)
    if not 1 <= frame <= count:
        raise InputError(f"--frame {frame}: the file has {count} frame{'s' * (count > 1)}, from 1")
    return (f"frame {frame} of {count} is used",)


def _frames(lines: list[Passage]) -> list[tuple[list[Passage], str]]:
    """Each frame's atom records, and the CRYST1 record that holds for it."""
    frames: list[tuple[list[Passage], str]] = []
    cell, ended = "", True
    for line in lines:
        record = line.text[:6].rstrip().upper()
        if record.startswith(("ATOM", "HETATM")):
            if ended:
                frames.append(([], cell))
            frames[-1][0].append(line)
            ended = False
        elif record in ("ENDMDL", "END", "MODEL"):
            ended = True
        elif record == "CRYST1":
            cell = line.text
        elif record not in ("SIGATM", "REMARK", "TITLE") and _COORDINATES.search(line.text):
            raise line.error("this looks like an atom, but doesn't begin with ATOM or HETATM")
    return frames


def _pdb(lines: list[Passage], frames: list[tuple[list[Passage], str]], frame: int | None) -> Entry:
    if not frames:
        raise InputError("has no ATOM or HETATM records")
    notes = _frame_note(frame, len(frames))
    records, cell = frames[(frame or 1) - 1]
    for line in records:
        check_columns(line)
    atoms, guesses = read_atoms(records, cell)
    header = lines[: frames[0][0][-1].line + 1 if len(frames) > 1 else None]
    words = r"remark\s*\d*\s*(charge|spin|gpuloc_model|metal)\s*="
    remarks = [line for line in header if re.match(words, line.text, re.IGNORECASE)]
    stated: dict[str, Any] = {}
    for line in remarks:
        pairs = zip(("charge", "spin"), stated_charge_and_spin(line), strict=True)
        stated |= {name: value for name, value in pairs if value is not None}
    if remarks:
        joined = remarks[0].holding(" ".join(line.text for line in remarks))
        stated |= stated_model(joined, tuple(atoms.element))
    links = [
        [
            tuple(map(str.strip, (x[k + 9], x[k + 10 : k + 14], x[k + 14], x[k : k + 4])))
            for k in (12, 42)
        ]
        for x in (line.text.ljust(80) for line in header if line.text.startswith("LINK"))
    ]
    return Entry(
        atoms=atoms,
        title=plain_title(" ".join(x.text[10:] for x in header if x.text[:5].upper() == "TITLE")),
        space_group=cell[55:66].strip(),
        stated=stated,
        notes=(*notes, *guesses[:5]),
        links=_links(links),
    )
