"""Markdown for the findings, and its place between the markers of docs/validation.md."""

import re
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

ABSENT = "not computed"
_WORDS = {True: "holds", False: "**does not hold**", None: "open"}


@dataclass(frozen=True)
class Verdict:
    """A statement, the figure found, and whether it holds; None if that can't be told yet."""

    statement: str
    figure: str = ""
    holds: bool | None = None


def table(header: Iterable[str], rows: Iterable[Iterable[Any]]) -> str:
    header = list(header)
    lines = [header, ["---"] * len(header), *rows]
    return "\n".join("| " + " | ".join(map(str, line)) + " |" for line in lines)


def section(verdicts: Iterable[Verdict], *parts: str) -> str:
    rows = [(v.statement, v.figure or ABSENT, _WORDS[v.holds]) for v in verdicts]
    return "\n\n".join([table(("Statement", "Found", "Verdict"), rows), *filter(None, parts)])


def span(values: Iterable[float], digits: int = 2) -> str:
    """The least and the greatest value, or one number if they round alike."""
    values = list(values)
    if not values:
        return "–"
    low, high = (signed(value, digits) for value in (min(values), max(values)))
    return low if low == high else f"{low} to {high}"


def signed(value: float, digits: int) -> str:
    return f"{round(value, digits) + 0.0:.{digits}f}".replace("-", "−")


def _part(name: str) -> re.Pattern[str]:
    return re.compile(f"(<!-- begin {name} -->\n)(.*?)(<!-- end {name} -->)", re.DOTALL)


def replaced(page: str, name: str, text: str) -> str:
    page, count = _part(name).subn(lambda match: f"{match[1]}\n{text}\n\n{match[3]}", page)
    if count != 1:
        raise SystemExit(f"the page needs exactly one pair of markers for {name!r}")
    return page


def summary(page: str, claims: Iterable[int]) -> str:
    """Read from the page itself, so that a run of some claims keeps the others' verdicts."""
    rows = []
    for claim in claims:
        for _, text, _ in _part(f"claim {claim}").findall(page):
            lines = text.strip().split("\n\n")[0].splitlines()[2:]
            rows += [[claim, *map(str.strip, line.split("|")[1:-1])] for line in lines]
    held, failed, absent = ([r[:3] for r in rows if r[3] == word] for word in _WORDS.values())
    text = f"Of {len(rows)} statements, {len(held)} hold"
    text += f" and {len(failed)} do not."
    if absent:
        where = ", ".join(f"claim {claim}" for claim in sorted({row[0] for row in absent}))
        text += f" The rest are open, for want of an SCF ({where})."
    if failed:
        text += " These do not hold:\n\n" + table(("Claim", "Statement", "Found"), failed)
    return text
