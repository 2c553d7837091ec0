"""Formatted checkpoints, from Gaussian, Q-Chem, Psi4 and others."""

import re
from collections.abc import Iterator

import numpy as np

from gpuloc.errors import InputError
from gpuloc.io.contents import Contents, Orbitals, needed_orbitals, split_shells
from gpuloc.io.parsing import Passage, Records, key_of, plain_title, split_at
from gpuloc.io.text import PathLike, read_text

_HEADING = (
    r"(?P<name>[a-z][^\n]{0,60}?\S)[ \t]+(?P<type>[irclh])[ \t]+"
    r"(?:n[ \t]*=[ \t]*(?P<size>\d{1,15})[ \t]*(?=\n|\Z)|(?=\S+[ \t]*(?:\n|\Z)))"
)
_STRAY_TEXT = re.compile(r"\n[ \t]*[A-Za-z](?![Aa][Nn]\b|[Nn][Ff])")


class _Fields:
    """The file's records, each parsed only when asked for."""

    def __init__(self, text: str) -> None:
        self.records = Records()
        self.sizes: dict[str, int] = {}
        self.repeated = False
        last = None
        for last, body in split_at(_HEADING, text):
            name = key_of(last["name"])
            self.repeated |= name == "alpha mo coefficients" and name in self.records
            stray = _STRAY_TEXT.search(body.text)  # a record of a layout that we don't know
            self.records[name] = body.holding(body.text[: stray.start()]) if stray else body
            self.sizes[name] = int(last["size"] or 1)
        if last and last["type"] in "iIrR":
            if stray and "\n" not in body.text[stray.end() :]:
                line = body.line + body.text.count("\n")
                raise Passage("", line).error("the file is cut off in a record's heading")
            self.reals(last["name"].strip())  # a file is cut off in its last record

    def __contains__(self, name: str) -> bool:
        return key_of(name) in self.records

    def reals(self, name: str) -> np.ndarray:
        return self.records.need(name).numbers(self.sizes[key_of(name)], repr(name))

    def integers(self, name: str) -> np.ndarray:
        return self.records.need(name).integers(self.sizes[key_of(name)], repr(name))

    def integer(self, name: str) -> int:
        return self.records.need(name).integer(repr(name))

    def place(self, name: str) -> Passage:
        return self.records.need(name)


def _orbitals(
    fields: _Fields, spin: str, functions: int, counts: tuple[int, ...], virtuals: bool
) -> tuple[Orbitals, int]:
    """One set, filled from the bottom with each of `counts` electrons, and its size in the file."""
    name = f"{spin} MO coefficients"
    record, total = fields.place(name), fields.sizes[key_of(name)]
    energy = fields.reals(f"{spin} Orbital Energies")
    size = len(energy)
    if size > functions or total in (2 * size * functions, 4 * size * functions) != (0, 0):
        raise record.error("complex or GHF orbitals can't be localized")
    if total != size * functions and size == functions and total % functions == 0:
        # With linear dependencies, some programs pad the energies but not the orbitals.
        size = min(size, total // functions)
        energy = energy[:size]
    if total != size * functions:
        raise record.error(
            f"{total} coefficients don't make {size} orbitals of {functions} functions"
        )
    if f"{spin} Orbital Occupations" in fields:
        occ = fields.records.need(f"{spin} Orbital Occupations").numbers(size, "the occupations")
    elif size and energy.min() > -0.15 and abs(energy.sum() - sum(counts)) < 0.01 < sum(counts):
        occ = energy  # natural orbitals, which have their occupations in place of energies
    elif not all(0 <= count <= size for count in counts):
        raise fields.place(name).error(f"{size} orbitals can't hold {max(counts)} electrons")
    else:
        occ = np.sum([np.arange(size) < count for count in counts], axis=0, dtype=float)
    if virtuals or (kept := needed_orbitals(occ)) == size or occ is energy:
        return Orbitals(fields.reals(name).reshape(size, functions).T, occ, energy), size
    values = record.first_numbers(kept * functions, total, repr(name))
    return Orbitals(values.reshape(kept, functions).T, occ[:kept], energy[:kept]), size


def read(path: PathLike, virtuals: bool = True) -> Iterator[Contents]:
    text = read_text(path)
    opening = re.split(r"(?im)^[ \t]*(?:number of|charge +i)", text[:2000], maxsplit=1)[0]
    *title, job = [line for line in opening.split("\n") if line.strip()] or [""]
    fields = _Fields(text)
    del text
    name = "Number of translation vectors"
    if name in fields and fields.integer(name):
        raise fields.place(name).error("a periodic cell; only molecules can be localized")

    name = "P(S=P) Contraction coefficients"
    shells = split_shells(
        fields.integers("Shell types"),
        fields.integers("Shell to atom map"),
        fields.integers("Number of primitives per shell"),
        fields.reals("Primitive exponents"),
        fields.reals("Contraction coefficients"),
        fields.reals(name) if name in fields else None,
    )
    functions, name = sum(shell.size for shell in shells), "Number of basis functions"
    if fields.integer(name) != functions or not functions:
        raise fields.place(name).error(f"the shells have {functions} basis functions")

    alpha, beta = (fields.integer(f"Number of {spin} electrons") for spin in ("alpha", "beta"))
    unrestricted = "Beta MO coefficients" in fields or "Beta Orbital Energies" in fields
    spins = {"Alpha": (alpha,), "Beta": (beta,)} if unrestricted else {"Alpha": (alpha, beta)}
    sets, sizes = zip(
        *(_orbitals(fields, spin, functions, counts, virtuals) for spin, counts in spins.items()),
        strict=True,
    )
    says_unrestricted = re.match(r"\s*\S+\s+u", job, re.I)
    if says_unrestricted and not unrestricted and beta and sets[0].occ is not sets[0].energy:
        raise InputError(
            "at the end of the file: an unrestricted job with no 'Beta MO coefficients'; "
            "is the file cut off?"
        )

    elements = fields.integers("Atomic numbers")
    charges = fields.reals("Nuclear charges") if "Nuclear charges" in fields else elements
    name = "Current cartesian coordinates"
    coords = fields.place(name).numbers(3 * len(elements), repr(name)).reshape(-1, 3)
    yield Contents(
        np.maximum(elements, 0),
        charges,
        coords,
        shells,
        tuple(sets),
        title=plain_title(" ".join(title)),
        order="gaussian",
        charge=fields.integer("Charge") if "Charge" in fields else None,
        spin=alpha - beta,
        literal="gpuloc format version" in fields and "Charge" in fields,
        partial="gpuloc partial" in fields,
        localized="gpuloc localized" in fields,
        left_out=max(sizes) - max(len(each.occ) for each in sets),
        repairs=("read the last of the file's several sets of orbitals",) * fields.repeated,
    )
