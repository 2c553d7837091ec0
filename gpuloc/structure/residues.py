"""Residues: how they are told apart and named, and what the component dictionary says of them."""

import itertools
import re
import warnings
from collections.abc import Iterable
from dataclasses import dataclass
from functools import cache
from typing import Any

import networkx as nx
import numpy as np
from biotite.structure import BondType, info

from gpuloc.chemistry import METALS
from gpuloc.errors import InputError

# Other names of the same component, mostly from force fields. The dictionary draws heme c with
# bond orders that it doesn't have once it is bound; those of heme b are right.
_SAME_AS = {
    **dict.fromkeys(
        ("HID", "HIE", "HIP", "HSD", "HSE", "HSP", "HISD", "HISE", "HISH", "HISP"), "HIS"
    ),
    **dict.fromkeys(("WAT", "SOL", "DOD", "TIP", "TIP3", "TIP4", "TIP5", "H2O"), "HOH"),
    "HEME": "HEM",
    **{"CYX": "CYS", "CYM": "CYS", "ASH": "ASP", "GLH": "GLU", "LYN": "LYS", "HEC": "HEM"},
}
_AMINO_ACIDS = "ALA ARG ASN ASP CYS GLN GLU GLY HIS ILE LEU LYS MET PHE PRO SER THR TRP TYR VAL"
# A hetero group this small that binds no metal is taken to come from the crystallization.
SMALLEST_COFACTOR = 15
# The larger additives that are common: polyethylene glycols, buffers, detergents and lipids.
_LARGE_ADDITIVES = re.compile(
    "1PE|2PE|P6G|P33|PE[3458]|PEU|12P|15P|7PE|XPE|EPE|B3P|PIN|BOG|BNG|LMT|LMU|DMU|LDA|C8E|SDS|"
    "CPS|OL[ABC]|SUC|TRE"
)


@dataclass(frozen=True, eq=False)
class Component:
    """A residue as the wwPDB Chemical Component Dictionary draws it, without its metal bonds.

    Attributes:
        name: the dictionary's, such as "HIS".
        elements, charges, hydrogens: of each heavy atom, by its name.
        bonds: the biotite bond type of each pair of heavy atoms' names.
        is_amino_acid, is_polymer: whether it links into a peptide, or into any chain.
    """

    name: str
    elements: dict[str, str]
    charges: dict[str, int]
    hydrogens: dict[str, int]
    bonds: dict[tuple[str, str], BondType]
    is_amino_acid: bool
    is_polymer: bool


def standard_name(name: str) -> str:
    return _SAME_AS.get(name.upper(), name.upper())


@cache
def component(name: str) -> Component | None:
    """The dictionary's component of that residue name, if it has one."""
    name = standard_name(name)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # about its ideal coordinates, which aren't used
            atoms = info.residue(name, allow_missing_coord=True)
    except (KeyError, ValueError):
        return None
    names, symbols = atoms.atom_name.tolist(), np.char.capitalize(atoms.element).tolist()
    heavy = [i for i, symbol in enumerate(symbols) if symbol not in ("H", "D")]
    hydrogens = dict.fromkeys((names[i] for i in heavy), 0)
    bonds = {}
    for i, j, kind in atoms.bonds.as_array().tolist():
        ends = [names[k] for k in (i, j) if names[k] in hydrogens]
        if len(ends) == 1:
            hydrogens[ends[0]] += 1
        elif ends and not METALS.intersection((symbols[i], symbols[j])):
            bonds[names[i], names[j]] = BondType(kind)
    _redraw_corrin({names[i]: symbols[i] for i in heavy}, bonds)
    link = (info.link_type(name) or "").upper()
    return Component(
        name=name,
        elements={names[i]: symbols[i] for i in heavy},
        charges={names[i]: int(atoms.charge[i]) for i in heavy},
        hydrogens=hydrogens,
        bonds=bonds,
        is_amino_acid="PEPTIDE" in link and {"N", "CA", "C"} <= set(names),
        is_polymer=any(word in link for word in ("PEPTIDE", "DNA", "RNA")),
    )


@cache
def recognized(names: frozenset[str], elements: tuple[str, ...]) -> Component | None:
    """The amino acid, water or ion that has these heavy atoms, whatever its residue is called.

    Force fields rename the residues at a metal, as MCPB.py does with CM1, HD1, WT1 and FE1.
    """
    if len(elements) == 1 and elements[0] in METALS:
        known = component(elements[0])
        return known if known and list(known.elements.values()) == [elements[0]] else None
    for known in filter(None, map(component, _AMINO_ACIDS.split())):
        if names - {"OXT"} == known.elements.keys() - {"OXT"}:
            return known
    return None


def _redraw_corrin(elements: dict[str, str], bonds: dict[tuple[str, str], BondType]) -> None:
    """Give a corrin, in place, the six double bonds of its inner chain, and no others.

    The dictionary draws several cobalamins, methylcobalamin among them, with more or fewer.
    """
    if "Co" not in elements.values():
        return
    graph = nx.Graph(list(bonds))
    rings = [ring for ring in nx.simple_cycles(graph, 5) if len(ring) == 5]
    pyrroles = {
        next(atom for atom in ring if elements[atom] == "N"): ring
        for ring in rings
        if sorted(elements[atom] for atom in ring) == ["C", "C", "C", "C", "N"]
    }
    # A corrole or a dehydrocorrin has double bonds among the outer carbons.
    outer = {atom for n, ring in pyrroles.items() for atom in ring if atom not in (n, *graph[n])}
    if any(outer.issuperset(pair) and kind != BondType.SINGLE for pair, kind in bonds.items()):
        return
    for first, last in itertools.combinations(pyrroles, 2):
        for link in itertools.product(graph[first], graph[last]):
            opened = nx.restricted_view(graph, [], [link])
            if graph.has_edge(*link) and nx.has_path(opened, first, last):
                chain = nx.shortest_path(opened, first, last)
                if len(chain) == 13 and len(pyrroles.keys() & chain) == 4:
                    double = [set(chain[k : k + 2]) for k in range(0, 12, 2)]
                    for pair in (pair for pair in bonds if {*chain, *link}.issuperset(pair)):
                        bonds[pair] = BondType.DOUBLE if set(pair) in double else BondType.SINGLE


def residue_numbers(atoms: Any, *, by_name: bool = True) -> np.ndarray:
    """(natm,) each atom's residue, counted from 0 in the order of the file.

    Alternate locations can be different components, which `by_name=False` counts as one residue.
    """
    seen: dict[tuple[Any, ...], int] = {}
    columns = [atoms.chain_id, atoms.res_id, atoms.ins_code, *[atoms.res_name] * by_name]
    keys = zip(*(column.tolist() for column in columns), strict=True)
    return np.array([seen.setdefault(key, len(seen)) for key in keys])


def is_additive(name: str, size: int) -> bool:
    """Whether a group of `size` heavy atoms, bound to nothing, is there only for the crystal."""
    return size < SMALLEST_COFACTOR or bool(_LARGE_ADDITIVES.fullmatch(name))


def label(atoms: Any, atom: int, *, chain: bool = True) -> str:
    """The residue of an atom as it is printed, such as "A:Cys6" or "A:Sf4_101"."""
    name, prefix = atoms.res_name[atom].capitalize(), atoms.chain_id[atom] * chain
    gap = "_" * name[-1:].isdigit()
    return f"{prefix}{':' * bool(prefix)}{name}{gap}{atoms.res_id[atom]}{atoms.ins_code[atom]}"


def atom_label(atoms: Any, atom: int) -> str:
    return f"{label(atoms, atom)} {atoms.atom_name[atom]}"


def is_called(atoms: Any, atom: int, text: str) -> bool:
    """Whether `text` means this atom, in any case: "Fe", "FES", "Fes101", "101" or "Fes101 FE2".

    Each may begin with a chain, as in "B:Fe".
    """
    chain, _, rest = text.strip().rpartition(":")
    own = str(atoms.chain_id[atom])
    if chain and own not in (chain, chain.upper()):
        return False
    number = f"{atoms.res_id[atom]}{atoms.ins_code[atom]}"
    element, residue, name = atoms.element[atom], atoms.res_name[atom], atoms.atom_name[atom]
    names = [residue, number, residue + number, residue + number + name]
    if element in METALS:
        names += [element, element + number, name]
    return re.sub(r"[\s_]", "", rest).upper() in [str(word).upper() for word in names]


def called(atoms: Any, candidates: Iterable[int], text: str, option: str) -> list[int]:
    """Those of the `candidates` that `text` means. Raises `InputError` if there are none."""
    found = [atom for atom in candidates if is_called(atoms, atom, text)]
    if not found:
        raise InputError(f"{option}: there is no {text}; write it as Cys6, A:HOH301 or 'Met121 SD'")
    return found
