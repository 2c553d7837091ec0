"""Molden files, read as a stream: a protein's has tens of millions of lines."""

import itertools
import re
from collections.abc import Iterator
from dataclasses import replace
from urllib.parse import unquote

import numpy as np

from gpuloc.errors import InputError
from gpuloc.io.contents import BOHR_PER_ANGSTROM, LETTERS, Contents, Shell, element_of
from gpuloc.io.cores import usual_cores
from gpuloc.io.molden_orbitals import OrbitalSection
from gpuloc.io.molden_writer import FORMAT
from gpuloc.io.occupations import is_whole
from gpuloc.io.parsing import Passage, key_of, plain_title, quoted
from gpuloc.io.text import PathLike, read_chunks

_HEADING = re.compile(r"[ \t]*\[([^\]\n]{1,60})\]([^\n]*)")
# A title such as [FeCl6]4- or [Ni(CO)4].
_FORMULA = re.compile(r"[ \t]*\[[A-Za-z][^\]]*[\d(]|[^\]]*\]\d*[-+]")
_GHOST = re.compile(r"^(?:ghost|gh|bq|x(?!e))[-_:]?|^@|[-_](?:ghost|bq)$|:$", re.IGNORECASE)
_STAMP = re.compile(
    r"made by gpuloc \S+(?: format \[(?P<format>\d{1,9})\])?"
    r" charge (-?\d{1,9}) spin (-?\d{1,9}) orbitals (\d{1,9})"
    r"( partial)?( localized)?"
)
_OWN_TITLE = re.compile(r" title \[(.*)\]")
_KEPT = {
    *("molden format", "title", "atoms", "gto", "core", "pseudo", "nval", "program", "cell"),
    "molpro variables",
}
# PySCF leaves out the [MO] heading when it writes β orbitals alone.
_FIRST_BETA = re.compile(r"(?im)^[ \t]*sym=.*\n\s*ene=.*\n\s*spin=[ \t]*beta\b")

Sections = dict[str, list[Passage]]


def _scan(path: PathLike, virtuals: bool) -> tuple[Sections, OrbitalSection]:
    """Each section's text, from the rest of its heading's line on, and the orbitals."""
    pieces: dict[str, list[tuple[int, list[str]]]] = {}
    orbitals, name, line = OrbitalSection(virtuals), "", 1
    for chunk in read_chunks(path):
        headings, bracket = [], chunk.find("[")
        while bracket >= 0:
            if match := _HEADING.match(chunk, chunk.rfind("\n", 0, bracket) + 1):
                headings.append(match)
            bracket = chunk.find("[", chunk.find("\n", bracket) + 1 or len(chunk))
        start = 0
        for heading in (*headings, None):
            if heading and name == "title" and _FORMULA.match(heading[0]):
                continue
            text = chunk[start : heading.start() if heading else None]
            if "gto" in pieces and "mo" not in pieces and (first := _FIRST_BETA.search(text)):
                before, text = text[: first.start()], text[first.start() :]
                pieces[name][-1][1].append(before)
                name, line = "mo", line + before.count("\n")
                pieces[name] = [(line, [])]
            if name == "mo":
                orbitals.feed(Passage(text, line))
            elif name in _KEPT:
                pieces[name][-1][1].append(text)
            line += text.count("\n")
            if heading:
                name = key_of(heading[1])
                start = heading.end() if name == "mo" else heading.start(2)
                pieces.setdefault(name, []).append((line, []))
    joined = {k: [Passage("".join(texts), at) for at, texts in v] for k, v in pieces.items()}
    return joined, orbitals


def _only(sections: Sections, name: str) -> Passage:
    found = sections.get(name.lower())
    if not found:
        raise InputError(f"at the end of the file: found no [{name}] section; is the file cut off?")
    for other in found[1:]:
        if other.text.split() != found[0].text.split():
            raise other.error(f"a second, different [{name}] section; give one molecule a file")
    return found[0]


def _heading_and_body(section: Passage) -> tuple[str, Passage]:
    heading, _, body = section.text.partition("\n")
    return heading.lower(), Passage(body, section.line + 1)


def _nucleus(label: str, number: int) -> tuple[int, int]:
    """(element, charge) from an atom's name and the column that holds either of the two."""
    if _GHOST.search(label) and (number == 0 or element_of(_GHOST.sub("", label))):
        return element_of(_GHOST.sub("", label)), 0
    named = element_of(label)
    # Names are free text for some programs: CA with a 6 is a carbon, not a calcium with an ECP.
    initial_fits = number == element_of(label[0]) and named - number not in usual_cores(named)
    return (number if number > named or (number and initial_fits) else named), number


def _atoms(body: Passage) -> tuple[dict[int, int], np.ndarray, np.ndarray, np.ndarray]:
    serials, nuclei, coords = [], [], []
    for line in body.lines():
        label, *rest = line.text.split(maxsplit=1)
        values = line.holding("".join(rest)).numbers(5, "the atom, after its name,")
        if (values[:2] != values[:2].round()).any() or not 0 <= values[1] <= 118:
            raise line.error(f"expected a name, an index and an atomic number: {quoted(line.text)}")
        serials.append(int(values[0]))
        nuclei.append(_nucleus(label, int(values[1])))
        coords.append(values[2:])
    if not serials:
        raise body.error("the [Atoms] section is empty")
    if len(set(serials)) < len(serials):
        serials = list(range(1, len(serials) + 1))
    elements, charges = np.array(nuclei).T
    return (
        {serial: atom for atom, serial in enumerate(serials)},
        elements,
        charges,
        np.array(coords),
    )


def _declare_cores(
    sections: Sections, index: dict[int, int], elements: np.ndarray, charges: np.ndarray
) -> None:
    """Apply [Core] (who: core), [Pseudo] (name, index, charge) and [Nval] (element, charge)."""
    # [Nval] speaks of whole elements, so the sections that name single atoms overrule it.
    for name in ("nval", "core", "pseudo"):
        for line in (line for section in sections.get(name, []) for line in section.lines()):
            words = line.text.replace(":", " ").split()
            if len(words) != (3 if name == "pseudo" else 2):
                raise line.error(f"not an entry of [{name.title()}]: {quoted(line.text)}")
            who, count = words[-2], line.holding(words[-1]).integer()
            if who.isdecimal():
                atoms = [index.get(line.holding(who).integer(), -1)]
            else:
                atoms = list(np.flatnonzero((elements == element_of(who)) & (charges > 0)))
            if -1 in atoms or not (who.isdecimal() or element_of(who)):
                raise line.error(f"there is no atom {quoted(who)}")
            charges[atoms] = elements[atoms] - count if name == "core" else count


def _shells(body: Passage, index: dict[int, int]) -> list[Shell]:
    shells, atom, lines = [], None, body.lines()
    for line in lines:
        kind, *rest = line.text.lower().split()
        if kind.isdecimal() and len(rest) <= 1:
            if (atom := index.get(line.holding(kind).integer())) is None:
                raise line.error(f"a basis for atom {kind}, which [Atoms] doesn't list")
            continue
        if atom is None or not rest or kind not in (*LETTERS, "sp"):
            raise line.error(f"expected an atom's index or a shell, found {quoted(line.text)}")
        count = line.holding(rest[0]).integer()
        rows = [
            row.numbers(1 + len(kind), "the primitive")
            for row in itertools.islice(lines, max(count, 0))
        ]
        if not rows or len(rows) < count:
            raise line.error(f"the shell has {len(rows)} primitives of {count}; is it cut off?")
        exponents, *columns = np.array(rows).T
        for letter, column in zip(kind, columns, strict=True):
            shells.append(Shell(atom, LETTERS.index(letter), False, exponents, column))
    return shells


def _declared_pure(sections: Sections) -> set[int]:
    flags = "".join(name for name in sections if re.fullmatch(r"(\d+[dfghi] ?)+", name))
    pure = {l for l, flag in enumerate(("5d", "7f", "9g", "11h"), 2) if flag in flags}
    if 2 in pure and "10f" not in flags:
        pure.add(3)
    return pure | ({5, 6, 7} if pure & {4, 5} else set())


def _layouts(shells: list[Shell], declared: set[int], rows: int) -> list[set[int]]:
    """The sets of pure l that have room for `rows` coefficients, the likeliest first."""
    levels = sorted({shell.l for shell in shells if shell.l > 1})
    layouts = [declared & set(levels)]
    for cut in range(len(levels) + 1):
        layouts += [s for s in (set(levels[cut:]), set(levels[:cut])) if s not in layouts]
    sizes = [sum(s._replace(pure=s.l in pure).size for s in shells) for pure in layouts]
    if rows > max(sizes):
        raise InputError(
            f"in [MO]: the orbitals have {rows} coefficients, and [GTO] only {sizes[0]} functions"
        )
    fitting = [(size, pure) for size, pure in zip(sizes, layouts, strict=True) if size >= rows]
    return [pure for size, pure in sorted(fitting, key=lambda pair: pair[0] != rows)][:3]


def _with_molpro_state(contents: Contents, sections: Sections) -> Contents:
    """Add the electron count and the spin that Molpro states, where they add information."""
    text = "\n".join(passage.text for passage in sections.get("molpro variables", []))
    pairs = re.findall(r"(?im)^[ \t]*[_!]*(nelec|spin)[ \t]*=[ \t]*(\d{1,6})(?:\.0*)?[ \t]*$", text)
    stated = {name.lower(): int(value) for name, value in pairs}
    electrons, spin = stated.get("nelec", 0), stated.get("spin")
    if spin is not None and (electrons - spin) % 2:
        spin = None
    occ = np.concatenate([each.occ for each in contents.sets])
    if electrons and electrons > occ.sum() + 0.5:
        return replace(contents, electrons=electrons, spin=spin)
    # The variables are those of the last calculation, so whole occupations overrule them.
    natural = abs(electrons - occ.sum()) <= 0.5 and not is_whole(occ)
    return replace(contents, spin=spin) if natural else contents


def read(path: PathLike, virtuals: bool = True) -> Iterator[Contents]:
    """The reading that the file declares, and then the other possible readings."""
    sections, section = _scan(path, virtuals)
    if "sto" in sections and "gto" not in sections:
        raise sections["sto"][0].error("Slater-type orbitals can't be read, only Gaussian ones")
    if "cell" in sections:
        raise sections["cell"][0].error("a periodic cell; only molecules can be localized")
    unit, body = _heading_and_body(_only(sections, "Atoms"))
    index, elements, charges, coords = _atoms(body)
    _declare_cores(sections, index, elements, charges)
    shells = _shells(_heading_and_body(_only(sections, "GTO"))[1], index)
    if "mo" not in sections:
        raise InputError("at the end of the file: found no [MO] section; is the file cut off?")
    rows = section.finish(at_end=max(sections, key=lambda name: sections[name][-1].line) == "mo")
    declared = _declared_pure(sections)
    layouts = _layouts(shells, declared, rows)

    preamble = " ".join(p.text for p in sections.get("molden format", []))
    program = " ".join(p.text for p in sections.get("program", [])).lower()
    # CFOUR repeats the first heading, and Q-Chem prints occupations as integers.
    halving = len(sections.get("molden format", [])) > 1 or section.integer_occupations
    halving = halving or "cfour" in program or "qchem" in program.replace("-", "")
    title = plain_title(" ".join(p.text for p in sections.get("title", [])))
    contents = Contents(
        elements,
        charges,
        coords * (BOHR_PER_ANGSTROM if "ng" in unit else 1),
        (),
        section.sets(rows),
        title=title,
        left_out=section.left_out,
        halved=False if "orca_2mkl" in title.lower() else halving or None,
    )
    contents = _with_molpro_state(contents, sections)
    if stamp := _STAMP.search(key_of(preamble)):
        if int(stamp["format"] or 1) > FORMAT:
            raise InputError(f"a later gpuloc wrote this file, in format {stamp['format']}")
        charge, spin, count = map(int, stamp.groups()[1:4])
        contents = replace(contents, partial=bool(stamp[5]), localized=bool(stamp[6]))
        if own_title := _OWN_TITLE.search(preamble):
            contents = replace(contents, title=plain_title(unquote(own_title[1])))
        if (found := section.count) < count:
            raise section.last.error(f"the file is cut off after {found} of {count} orbitals")
        if found == count:  # A file with more orbitals has been edited.
            contents = replace(contents, charge=charge, spin=spin, literal=True)

    by_atom = sorted(shells, key=lambda shell: shell.atom)
    orders = {"": shells}
    if [shell.atom for shell in by_atom] != [shell.atom for shell in shells]:
        orders["took the coefficients in the order of [Atoms], not of [GTO] (CFOUR)"] = by_atom
    for pure, (reordered, listed) in itertools.product(layouts, orders.items()):
        changed = sorted({s.l for s in shells if s.l > 1 and (s.l in pure) != (s.l in declared)})
        kinds = ", ".join(
            f"{LETTERS[l]} as {'pure' if l in pure else 'Cartesian'}" for l in changed
        )
        repairs = reordered, kinds and f"read {kinds}, against the file's flags"
        yield replace(
            contents,
            shells=tuple(shell._replace(pure=shell.l in pure) for shell in listed),
            repairs=tuple(filter(None, repairs)),
        )
