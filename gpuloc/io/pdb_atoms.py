"""The atoms of a PDB file, as the archive and the programs for molecular dynamics write them.

Those programs leave out the element, tell chains apart by a segment's name, use four letters for a
residue, and add sites that are no atoms.
"""

import io
import re
from collections import Counter
from functools import cache
from typing import Any

import numpy as np
from biotite.structure import info
from biotite.structure.io import pdb
from pyscf.data.elements import ELEMENTS
from scipy.spatial import KDTree

from gpuloc.chemistry import METALS
from gpuloc.io.parsing import Passage
from gpuloc.io.structure import element_symbol

# Residues in which no atom's element has two letters, by their usual and force-field names.
_ORGANIC = re.compile(
    "[NC]?(ALA|ARG|AS[NPH]|CY[SXM]|GL[NUYH]|HI[SDEP]|HIS[DEHP]|HS[DEP]|ILE|LEU|LY[SN]|MET|PHE|PRO|"
    r"SER|THR|TRP|TYR|VAL)|HOH|WAT|SOL|DOD|TIP\d?|OPC|T[345]P|D?[ACGTU]"
)
# The massless sites of four- and five-site water, and of lone pairs.
_MASSLESS = re.compile(r"MW\d?|M|OM|EPW?\d?|LP\w?\w?")
_CHARMM_IONS = {"SOD": "Na", "POT": "K", "CAL": "Ca", "CLA": "Cl", "CES": "Cs", "LIT": "Li"}
# No usual name of a light atom begins so.
_TELLING = ("Fe", "Zn", "Mg", "Mn", "Mo", "Cl", "Br")
# A light atom has a heavy neighbour within this many Å, and a metal has none.
_COVALENT = 1.7


def read_atoms(records: list[Passage], cell: str) -> tuple[Any, list[str]]:
    """A biotite `AtomArray` with all alternate locations, and notes on the elements guessed."""
    records = [line for line in records if not _is_massless(line.text)]
    sizes = Counter(line.text[17:27] + line.text[72:76] for line in records)
    readings = [_elements(x, sizes[x.text[17:27] + x.text[72:76]] == 1) for x in records]
    lines = [
        _standard_record(line, found[0]) for line, found in zip(records, readings, strict=True)
    ]
    file = pdb.PDBFile.read(io.StringIO("\n".join([cell, *lines])))
    atoms = file.get_structure(model=1, altloc="all", extra_fields=["occupancy", "charge"])
    atoms.res_name = np.array([line.text[17:21].strip() for line in records])
    atoms.chain_id = _chains(records)
    notes, tree = [], KDTree(atoms.coord[atoms.element != "H"])
    for atom, found in enumerate(readings):
        if len(found) > 1 and tree.query(atoms.coord[atom], 2)[0][1] > _COVALENT:
            atoms.element[atom] = found[1]
            notes.append(
                f"line {records[atom].line} states no element, and {atoms.atom_name[atom]} could "
                f"be {found[0]} or {found[1]}; having no covalent bond, it is taken as {found[1]}"
            )
    return atoms, notes


def _is_massless(text: str) -> bool:
    stated = text[76:78].strip().capitalize()
    return stated not in ELEMENTS[1:] and bool(_MASSLESS.fullmatch(text[12:16].strip().upper()))


def _chains(records: list[Passage]) -> np.ndarray:
    """Each atom's chain, or else its segment. With neither, a repeated residue begins a chain."""
    segments = {(x.text[21], x.text[72:76].strip()) for x in records}
    chains, last, number = [], "", 1
    seen: set[Any] = set()
    for text in (line.text for line in records):
        chain, segment = text[21].strip(), text[72:76].strip()
        if (text[17:27] + segment) != last:
            last = text[17:27] + segment
            if last in seen and (text[12:17], last) in seen:
                number, seen = number + 1, set()
            seen |= {last, (text[12:17], last)}
        # NAMD and VMD give all segments of a protein the one chain P or X.
        named_by_segment = not chain or (chain in "PX" and segment.startswith("PRO"))
        name = segment if named_by_segment and len(segments) > 1 else chain
        chains.append(name or (str(number) if number > 1 else ""))
    return np.array(chains, dtype="U4")


def _standard_record(line: Passage, element: str) -> str:
    """An atom's line with the columns filled in that programs leave out, and biotite needs."""
    text = line.text.ljust(80)
    record = "HETATM" if text[0] in "Hh" else "ATOM  "
    number = text[22:26] if text[22:26].strip() else "   1"
    occupancy = text[54:60] if re.fullmatch(r" *[0-9]+\.[0-9]+ *", text[54:60]) else "  1.00"
    charge = text[78:80] if re.fullmatch(r"[0-9][-+]", text[78:80]) else "  "
    return f"{record}{text[6:22]}{number}{text[26:54]}{occupancy}  0.00{'':10}{element:>2}{charge}"


def check_columns(line: Passage) -> None:
    if "\t" in line.text[:54] or len(line.text.rstrip()) < 54:
        raise line.error("x, y and z must fill columns 31 to 54; is the line cut off?")
    for start in (30, 38, 46):
        if not re.fullmatch(r" *-?[0-9]+\.[0-9]+", text := line.text[start : start + 8]):
            line.holding(text).number("a coordinate")


@cache
def _dictionary_elements(residue: str) -> dict[str, str]:
    names, symbols = (
        info.get_from_ccd("chem_comp_atom", residue, column)
        for column in ("atom_id", "type_symbol")
    )
    if names is None or symbols is None:
        return {}
    return dict(zip(names.as_array(), np.char.capitalize(symbols.as_array()), strict=True))


def _elements(line: Passage, alone: bool) -> tuple[str, ...]:
    """The atom's element, and a metal that it may be instead, for its neighbours to decide.

    Columns 77–78 state it. Otherwise the name tells, where " CA " is carbon and "CA  " is not.
    """
    if (stated := line.text[76:78].strip()).isalpha():
        return ("X",) if stated.upper() == "X" else (element_symbol(line, stated),)
    name, residue = line.text[12:16].upper(), line.text[17:21].strip().upper()
    letters = re.sub("[^A-Z]", "", name)
    pair = letters[:2].capitalize()
    if alone and letters in _CHARMM_IONS:
        return (_CHARMM_IONS[letters],)
    if _ORGANIC.fullmatch(residue) or (name[0] == "H" and name[3] != " "):
        return (element_symbol(line, letters[:1]),)
    if len(letters) > 1 and pair in ELEMENTS:
        whole_name = len(letters) == 2 and (alone or pair in _TELLING)
        if whole_name or letters == re.sub("[^A-Z]", "", residue):
            return (pair,)
    known = _dictionary_elements(residue).get(name.strip(), "D")
    if known != "D" and letters.startswith(known.upper()):
        return (known,)
    if name[0].isalpha() and pair in ELEMENTS and name[3] == " ":
        return (pair,)
    first = element_symbol(line, letters[:1] if letters[:1] in ELEMENTS else pair)
    return (first, pair) if pair in METALS and first not in ("H", pair) else (first,)
