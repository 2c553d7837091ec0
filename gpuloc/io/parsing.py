"""Numbers as Fortran programs print them, and errors that name their line."""

import ctypes
import re
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from gpuloc.device import compiler
from gpuloc.errors import InputError

_SLICE = 2**22
# A shorter text isn't worth the call of the compiled reader.
_LONG = 2**12
# Fortran drops the E before a three-digit exponent, and fills a field to its edge.
_BARE_EXPONENT = re.compile(r"(\.\d+)([-+]\d{3})(?![\d.])")
_FUSED = re.compile(r"(?<=[\d.])-(?=[\d.])")


def _convert_compiled(text: str) -> np.ndarray | None:
    """The numbers, or None if there is no compiler or the text is not of the plainest kind."""
    if (library := compiler.host_library("io/parsing")) is None:
        return None
    out = np.empty(len(text) // 2 + 1)
    library.read_numbers.restype = ctypes.c_int64
    count = library.read_numbers(
        text.encode(errors="replace"), ctypes.c_void_p(out.ctypes.data), ctypes.c_int64(len(out))
    )
    return None if count < 0 else out[:count]


def _convert(text: str) -> np.ndarray:
    if len(text) > _LONG and (values := _convert_compiled(text)) is not None:
        return values
    if "D" in text or "d" in text:
        text = text.replace("D", "E").replace("d", "E")
    try:
        values = np.array(text.split(), float)
    except ValueError:
        values = np.array(_FUSED.sub(" -", _BARE_EXPONENT.sub(r"\1E\2", text)).split(), float)
    if "_" in text or not np.isfinite(values).all():
        raise ValueError
    return values


def quoted(text: str) -> str:
    """A short, printable quotation of a file's text, for a one-line message."""
    text = " ".join(text[:200].split())
    return repr(text if len(text) <= 40 else text[:40] + "…")


class Passage(NamedTuple):
    """A stretch of a file, and the number of the line on which it starts."""

    text: str
    line: int

    def error(self, cause: str) -> InputError:
        return InputError(f"line {self.line}: {cause}")

    def lines(self) -> Iterator["Passage"]:
        """Each line that is neither blank nor a # comment, stripped."""
        for number, line in enumerate(self.text.split("\n"), self.line):
            if (line := line.strip()) and not line.startswith("#"):
                yield Passage(line, number)

    def holding(self, text: str) -> "Passage":
        """A part of this line."""
        return Passage(text, self.line)

    def numbers(self, count: int | None = None, what: str = "") -> np.ndarray:
        """All its numbers; if `count` is given there must be that many."""
        parts, start = [], 0
        while start < len(self.text):  # in slices, as a list of words takes 60 bytes a number
            stop = self.text.find("\n", start + _SLICE) + 1 or len(self.text)
            try:
                parts.append(_convert(self.text[start:stop]))
            except ValueError:
                line = self.line + self.text.count("\n", 0, start)
                parts.append(Passage(self.text[start:stop], line)._numbers_by_line())
            start = stop
        values = np.concatenate(parts) if parts else np.empty(0)
        if count is not None and len(values) != count:
            hint = "; is the file cut off?" if len(values) < count else ""
            raise self.error(f"{what or 'the line'} has {len(values)} numbers, not {count}{hint}")
        return values

    def first_numbers(self, count: int, total: int, what: str) -> np.ndarray:
        """The first `count` of its `total` numbers. If lines are alike, the rest go unparsed."""
        stop = self.text.find("\n", len(self.text) * count // max(total, 1) + _LONG) + 1
        values = self.holding(self.text[:stop]).numbers()
        return (values if len(values) >= count else self.numbers(total, what))[:count]

    def _numbers_by_line(self) -> np.ndarray:
        values = [np.empty(0)]
        for line in self.lines():
            try:
                values.append(_convert(line.text))
            except ValueError:
                raise line.error(f"expected finite numbers, found {quoted(line.text)}") from None
        return np.concatenate(values)

    def integers(self, count: int | None = None, what: str = "") -> np.ndarray:
        values = self.numbers(count, what)
        if (values != values.round()).any() or (abs(values) > 2**40).any():
            raise self.error(f"expected whole numbers, found {quoted(self.text)}")
        return values.astype(np.int64)

    def number(self, what: str = "") -> float:
        return float(self.numbers(1, what)[0])

    def integer(self, what: str = "") -> int:
        return int(self.integers(1, what)[0])


def split_at(pattern: str, text: str) -> Iterator[tuple[re.Match[str], Passage]]:
    """Each match of `pattern` at a line's start, in any case, with the text up to the next."""
    text = "\n" + text  # a literal first character makes the search many times faster
    line, position, previous = 0, 0, None
    for match in re.finditer(rf"\n[ \t]*(?:{pattern})", text, re.IGNORECASE):
        if previous:
            yield previous, Passage(text[position : match.start()], line)
        line += text.count("\n", position, match.end())
        position, previous = match.end(), match
    if previous:
        yield previous, Passage(text[position:], line)


def key_of(name: str) -> str:
    return " ".join(name.lower().split())


class Records(dict[str, Passage]):
    """Named passages, looked up whatever their case and spacing."""

    def need(self, name: str) -> Passage:
        if key_of(name) not in self:
            raise InputError(f"at the end of the file: found no {name!r}; is it cut off or edited?")
        return self[key_of(name)]


def plain_title(text: str) -> str:
    """One line of printable text."""
    return " ".join("".join(c if c.isprintable() else " " for c in text[:1000]).split())[:200]
