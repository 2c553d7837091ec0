"""Lists of atoms and orbitals as they are typed, from 1, into the library's indices, from 0."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

from gpuloc.errors import InputError
from gpuloc.wavefunction import Site

_RANGE = re.compile(r"([0-9]{1,9})(?:[-–]([0-9]{1,9}))?")


def _words(flag: str, text: str) -> list[str]:
    if not (words := text.replace(",", " ").split()):
        raise InputError(f"{flag}: a list is empty")
    return words


def _range(flag: str, word: str, count: int, what: str) -> range:
    if not (match := _RANGE.fullmatch(word)):
        raise InputError(f"{flag}: {word!r} is not a number or a range such as 3-7")
    first, last = int(match[1]), int(match[2] or match[1])
    if not 1 <= first <= last:
        raise InputError(f"{flag}: {word} is not valid; {what} count from 1, and ranges run upward")
    if last > count:
        raise InputError(f"{flag}: {word} is not within {what} 1 to {count}")
    return range(first - 1, last)


def orbitals(flag: str, text: str, count: int) -> tuple[list[int], list[int]]:
    """(α, β) columns from "3-7,9a,10b": a number with no letter is in both."""
    chosen: tuple[set[int], set[int]] = (set(), set())
    for word in _words(flag, text.lower()):
        spins = {"a": [0], "α": [0], "b": [1], "β": [1]}.get(word[-1])
        for spin in spins or (0, 1):
            chosen[spin].update(_range(flag, word[:-1] if spins else word, count, "orbitals"))
    return sorted(chosen[0]), sorted(chosen[1])


@dataclass(frozen=True, kw_only=True)
class Atoms:
    """What a molecule's atoms can be called.

    Attributes:
        symbols: each atom's element.
        names: each atom's name, as it is printed.
        sites: each atom's place in a protein, if the source names residues.
    """

    symbols: Sequence[str]
    names: Sequence[str]
    sites: Sequence[Site] | None

    @cached_property
    def by_name(self) -> dict[str, list[int]]:
        """The atoms of each printed name and each residue, with or without its chain."""
        table: dict[str, list[int]] = {}
        for atom, site in enumerate(self.sites or ()):
            residue = site.residue + site.number
            own = [residue, f"{residue} {site.atom}"] * bool(site.residue)
            for name in {
                _plain(f"{chain}{name}") for name in own for chain in ("", f"{site.chain}:")
            }:
                table.setdefault(name, []).append(atom)
        return table | {_plain(name): [atom] for atom, name in enumerate(self.names) if self.sites}


def _plain(name: str) -> str:
    """Only a chain's name is sensitive to case, as large entries use both."""
    chain, colon, rest = name.rpartition(":")
    return chain + colon + rest.replace("_", "").upper()


def atoms(flag: str, text: str, known: Atoms) -> list[int]:
    """From numbers, ranges, elements, residues, and names such as "Fe2" or "Cys6 SG"."""
    _words(flag, text)
    chosen: set[int] = set()
    for item in text.split(","):
        words = item.split()
        while words:
            length = 2 if _plain(" ".join(words[:2])) in known.by_name else 1
            word, words = " ".join(words[:length]), words[length:]
            chosen.update(known.by_name.get(_plain(word)) or _numbered(flag, word, known))
    return sorted(chosen)


def _numbered(flag: str, word: str, known: Atoms) -> Sequence[int]:
    """The atoms of a number, a range, an element, or an element with an atom's number."""
    name = re.fullmatch(r"([A-Za-z]{1,2})([0-9]*)", word)
    if name is None and known.sites and re.search("[A-Za-z]", word):
        raise InputError(
            f"{flag}: no atom or residue is called {word}; they are named as {known.names[0]}"
        )
    if name is None:
        return _range(flag, word, len(known.symbols), "atoms")
    element = name[1].capitalize()
    alike = [atom for atom, symbol in enumerate(known.symbols) if symbol == element]
    if not alike:
        raise InputError(f"{flag}: the molecule has no {element}")
    if name[2] and int(name[2]) - 1 not in alike:
        some = ", ".join(f"{element}{atom + 1}" for atom in alike[:6])
        raise InputError(
            f"{flag}: atom {name[2]} is not {element}; the number is the atom's place in the "
            f"file ({some}{', …' * (len(alike) > 6)})"
        )
    return [int(name[2]) - 1] if name[2] else alike


def fragments(text: str, known: Atoms) -> list[list[int]]:
    """From atom lists divided by "/" or ";", of which one may be "rest"."""
    symbols = known.symbols
    parts = [part.strip() for part in re.split("[/;]", text)]
    sets = [atoms("--fragments", part, known) for part in parts if part.lower() != "rest"]
    seen: set[int] = set()
    for members in sets:
        if twice := seen.intersection(members):
            raise InputError(f"--fragments: atom {min(twice) + 1} is in two fragments")
        seen.update(members)
    rest = sorted(set(range(len(symbols))) - seen)
    if len(sets) < len(parts):
        return sets + [rest] * bool(rest)
    if left := [atom for atom in rest if not symbols[atom].upper().startswith(("GHOST", "X-"))]:
        raise InputError(f"--fragments: atom {left[0] + 1} is in no fragment; end with /rest")
    return sets
