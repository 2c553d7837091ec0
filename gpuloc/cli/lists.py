"""Lists of atoms and orbitals as they are typed, from 1, into the library's indices, from 0."""

import re
from collections.abc import Sequence

from gpuloc.errors import InputError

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


def atoms(flag: str, text: str, symbols: Sequence[str]) -> list[int]:
    """From numbers, ranges, names such as "Fe2", and elements, which stand for all their atoms."""
    chosen: set[int] = set()
    for word in _words(flag, text):
        name = re.fullmatch(r"([A-Za-z]{1,2})([0-9]*)", word)
        if name is None:
            chosen.update(_range(flag, word, len(symbols), "atoms"))
            continue
        element = name[1].capitalize()
        alike = [atom for atom, symbol in enumerate(symbols) if symbol == element]
        if not alike:
            raise InputError(f"{flag}: the molecule has no {element}")
        if name[2] and int(name[2]) - 1 not in alike:
            some = ", ".join(f"{element}{atom + 1}" for atom in alike[:6])
            raise InputError(
                f"{flag}: atom {name[2]} is not {element}; the number is the atom's place in the "
                f"file ({some}{', …' * (len(alike) > 6)})"
            )
        chosen.update([int(name[2]) - 1] if name[2] else alike)
    return sorted(chosen)


def fragments(text: str, symbols: Sequence[str]) -> list[list[int]]:
    """From atom lists divided by "/" or ";", of which one may be "rest"."""
    parts = [part.strip() for part in re.split("[/;]", text)]
    sets = [atoms("--fragments", part, symbols) for part in parts if part.lower() != "rest"]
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
