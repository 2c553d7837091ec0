"""A Molden file's [MO] section, taken in piece by piece and kept only as numbers."""

import re
from dataclasses import dataclass, field

import numpy as np

from gpuloc.io.contents import Orbitals, needed_orbitals
from gpuloc.io.orthonormal import check_memory
from gpuloc.io.parsing import Passage, quoted

_OVERFLOW = re.compile(r"^[ \t]*\*+", re.MULTILINE)


@dataclass
class _Orbital:
    start: Passage
    fields: dict[str, Passage] = field(default_factory=dict)
    text: list[Passage] = field(default_factory=list)
    # Zero-based; None when the values fill the first rows in order, as they mostly do.
    rows: np.ndarray | None = None
    values: np.ndarray = field(default_factory=lambda: np.empty(0))
    skipped: bool = False

    @property
    def empty(self) -> bool:
        return "occ" in self.fields and self.fields["occ"].number("Occup=") == 0

    @property
    def length(self) -> int:
        return len(self.values) if self.rows is None else int(self.rows.max()) + 1

    def parse(self) -> None:
        if not self.text:
            return
        body = Passage("".join(part.text for part in self.text), self.text[0].line)
        self.text = []
        # An index too long for its Fortran field is printed as stars; it follows the one before.
        starred = "*" in body.text
        numbers = (body.holding(_OVERFLOW.sub("0 ", body.text)) if starred else body).numbers()
        rows, counting = numbers[::2], np.arange(1, len(numbers) // 2 + 1)
        if len(numbers) % 2 or (rows != rows.round()).any():
            for line in body.lines():
                if not starred and len(line.numbers()) != 2:
                    break
            raise line.error(
                f"expected an index and a coefficient, found {quoted(line.text)}; is it cut off?"
            )
        if starred:
            rows = np.where(rows == 0, counting, rows)
        self.values = numbers[1::2].copy()
        if not np.array_equal(rows, counting):
            if rows.min() < 1 or rows.max() > 2**30 or len(np.unique(rows)) < len(rows):
                raise body.error("the orbital's coefficients have a repeated or impossible index")
            self.rows = rows.astype(np.int32) - 1

    def is_beta(self) -> bool:
        if (spin := self.fields.get("spi")) is None:
            return False
        if spin.text.lower() not in ("alpha", "beta", "a", "b"):
            raise spin.error(f"the spin is {quoted(spin.text)}, not Alpha or Beta")
        return spin.text[0] in "bB"

    def energy(self) -> float:
        energy = self.fields.get("ene")
        if energy is None or "*" in energy.text or energy.text.lower() in ("", "nan"):
            return np.nan
        return energy.number("Ene=")


class OrbitalSection:
    """A parser that takes the section in whole lines. Call `finish` and `sets` at the end.

    Without `virtuals`, an empty orbital that follows another is not parsed. The file's last one
    always is, since it shows whether the file is whole.

    Attributes:
        count: how many orbitals the section has.
        left_out: how many of the largest set's are not among `sets`.
    """

    def __init__(self, virtuals: bool = True) -> None:
        self._virtuals, self.count, self.left_out = virtuals, 0, 0
        self._orbitals: list[_Orbital] = []
        self.last = Passage("", 1)

    def feed(self, passage: Passage) -> None:
        text, line, start = passage.text, passage.line, 0
        while start < len(text):
            sign = text.find("=", start)
            header = len(text) if sign < 0 else max(start, text.rfind("\n", start, sign) + 1)
            if header > start:
                self._add_numbers(Passage(text[start:header], line))
                line += text.count("\n", start, header)
            if sign < 0:
                break
            start = text.find("\n", sign) + 1 or len(text)
            self._add_field(
                text[header:sign].strip(), Passage(text[sign + 1 : start].strip(), line)
            )
            line += 1
        self.last = Passage("", line - text.endswith("\n"))

    def _add_numbers(self, passage: Passage) -> None:
        if self._orbitals and self._orbitals[-1].text:
            self._orbitals[-1].text.append(passage)
        elif not passage.text.isspace():
            if self._orbitals:
                self._orbitals[-1].text.append(passage)
            elif first := next(passage.lines(), None):
                raise first.error(f"expected Sym=, Ene=, Spin= or Occup=: {quoted(first.text)}")

    def _add_field(self, name: str, value: Passage) -> None:
        if name.startswith("#"):
            return
        key = name[:3].lower()
        current = self._orbitals[-1] if self._orbitals else None
        if current is None or current.text or key in current.fields:
            last_two = self._orbitals[-2:]
            if not self._virtuals and len(last_two) == 2 and all(o.empty for o in last_two):
                last_two[1].text, last_two[1].skipped = [], True
            elif current:
                current.parse()
            self.count += 1
            self._orbitals.append(current := _Orbital(value))
        current.fields[key] = value

    def finish(self, *, at_end: bool) -> int:
        """Check that the orbitals are whole, and return the highest index of a coefficient."""
        if self._orbitals:
            self._orbitals[-1].parse()
        if not any(len(orbital.values) for orbital in self._orbitals):
            raise self.last.error("the [MO] section has no coefficients; is the file cut off?")
        *earlier, final = (orbital for orbital in self._orbitals if not orbital.skipped)
        for orbital in self._orbitals:
            if "occ" not in orbital.fields:
                hint = "; is the file cut off?" if orbital is final else ""
                raise orbital.start.error(f"the orbital has no Occup= line{hint}")
        rows = max(orbital.length for orbital in self._orbitals)
        # Some programs leave out zeros. But if all earlier orbitals are printed in full, a short
        # last one was cut off.
        if len(final.values) < rows and all(len(orbital.values) == rows for orbital in earlier):
            in_full = len(earlier) > 2 or any((o.values == 0).any() for o in earlier)
            if at_end and earlier and final.rows is None and (in_full or not len(final.values)):
                raise self.last.error(
                    f"the file is cut off: orbital {len(self._orbitals)} has "
                    f"{len(final.values)} of its {rows} coefficients"
                )
        return rows

    @property
    def integer_occupations(self) -> bool:
        return all(orbital.fields["occ"].text.isdecimal() for orbital in self._orbitals)

    def sets(self, rows: int) -> tuple[Orbitals, ...]:
        """One set, or α and β, with `rows` rows each."""
        check_memory(rows, sum(not orbital.skipped for orbital in self._orbitals))
        sets, listed = [], []
        for beta in (False, True):
            chosen = [orbital for orbital in self._orbitals if orbital.is_beta() == beta]
            occ = np.array([orbital.fields["occ"].number("Occup=") for orbital in chosen])
            listed.append(len(chosen))
            chosen = chosen if self._virtuals else chosen[: needed_orbitals(occ)]
            if any(orbital.skipped for orbital in chosen):
                raise self.last.error("empty orbitals come before filled ones")
            coeff = np.zeros((rows, len(chosen)), order="F")
            for column, orbital in zip(coeff.T, chosen, strict=True):
                where = slice(len(orbital.values)) if orbital.rows is None else orbital.rows
                column[where] = orbital.values
            energy = np.array([orbital.energy() for orbital in chosen])
            sets.append(Orbitals(coeff, occ[: len(chosen)], energy))
        self.left_out = max(listed) - max(len(each.occ) for each in sets)
        self._orbitals = []
        alpha, beta_set = sets
        if not beta_set.occ.size:
            return (alpha,)
        if (alpha.occ == 0).any() and listed[0] > listed[1] and beta_set.occ.all():
            raise self.last.error("the file is cut off: the β orbitals stop among the occupied")
        return alpha, beta_set
