"""An analysis as text for a terminal. Orbitals and atoms are numbered from 1 here."""

from collections import Counter
from collections.abc import Sequence
from statistics import median

from gpuloc.analysis.records import KINDS, Findings, Orbital
from gpuloc.analysis.summary import BOHR, has_spin, number

_WIDTH = 100


def caption(orbital: Orbital) -> str:
    """The label, with a d orbital's shape."""
    return f"{orbital.label} {orbital.shape}" if orbital.shape else orbital.label


def _columns(analysis: Findings, orbitals: Sequence[Orbital]) -> list[tuple[str, str, list[str]]]:
    """(alignment, heading, cells) of each column that has something to say."""
    spins = ("α", "β") if analysis.unrestricted else ("",)
    columns = [
        (">", "#", [f"{o.index + 1}{spins[o.spin]}" for o in orbitals]),
        ("<", "label", [caption(o) for o in orbitals]),
        ("<", "kind", [o.kind for o in orbitals]),
    ]
    if {o.occupation for o in orbitals} - {None, 1 if analysis.unrestricted else 2}:
        columns.append((">", "occ", [number(o.occupation, 2) for o in orbitals]))
    for l, letter in enumerate("spdf"):
        if l < 2 or any(o.character[l] >= 0.005 for o in orbitals):
            columns.append((">", f"{letter}%", [f"{100 * o.character[l]:.0f}" for o in orbitals]))
    if any(o.energy is not None for o in orbitals):
        columns.append((">", "energy/Eh", [number(o.energy, 4) for o in orbitals]))
    centres = [" ".join(f"{number(x * BOHR, 2):>6}" for x in o.centre) for o in orbitals]
    shares = [
        ", ".join(f"{analysis.names[a]} {q:.0%}" for a, q in zip(o.atoms, o.shares, strict=True))
        for o in orbitals
    ]
    return [
        *columns,
        (">", "centre/Å", centres),
        (">", "spread/Å²", [number(o.spread * BOHR**2, 2) for o in orbitals]),
        ("<", "shares", shares),
    ]


def _rows(analysis: Findings, orbitals: Sequence[Orbital]) -> list[str]:
    padded = []
    for align, heading, cells in _columns(analysis, orbitals):
        width = max(map(len, [heading, *cells]))
        padded.append([f"{cell:{align}{width}}" for cell in [heading, *cells]])
    return ["  ".join(row).rstrip() for row in zip(*padded, strict=True)]


def locality(analysis: Findings) -> list[str]:
    """How local the virtual orbitals are. A spread is here the root of the variance."""
    empty = [o for o in analysis.orbitals if o.occupation is not None and o.occupation < 0.25]
    if not empty:
        return []
    worst = max(empty, key=lambda orbital: orbital.spread)
    number = f"{worst.index + 1}{'αβ'[worst.spin] * analysis.unrestricted}"
    return [
        f"virtual orbitals: largest spread {worst.spread**0.5:.2f} bohr (orbital {number}, "
        f"{worst.label}), median {median(o.spread**0.5 for o in empty):.2f}"
    ]


def counts(analysis: Findings) -> list[str]:
    """How many orbitals of each kind each spin has."""
    lines = []
    for spin in sorted({o.spin for o in analysis.orbitals}):
        found = Counter(o.kind for o in analysis.orbitals if o.spin == spin)
        name = f"{'αβ'[spin]} orbital" if analysis.unrestricted else "orbital"
        kinds = ", ".join(f"{found[kind]} {kind}" for kind in KINDS if found[kind])
        lines.append(f"{found.total()} {name}{'s' * (found.total() != 1)}: {kinds}")
    return lines or ["no orbitals"]


def orbitals(analysis: Findings, shown: Sequence[Orbital]) -> list[str]:
    """A heading and a row for each of `shown`."""
    lines = _rows(analysis, shown) if shown else []
    if len(shown) < len(analysis.orbitals):
        lines.append(f"The table shows {len(shown)} orbitals; the JSON and CSV hold all.")
    return lines


def _flowing(heading: str, entries: Sequence[str]) -> list[str]:
    """Short entries in as many columns as fit."""
    if not entries:
        return []
    width = max(map(len, entries)) + 3
    step = max(1, _WIDTH // width)
    rows = (entries[k : k + step] for k in range(0, len(entries), step))
    return [heading, *("  " + "".join(e.ljust(width) for e in row).rstrip() for row in rows)]


def populations(analysis: Findings) -> list[str]:
    """The charges and spins of the atoms and the residues, and the bond orders."""
    spin, names, lines = has_spin(analysis), analysis.names, []
    for kind, records in ("atoms", analysis.atoms), ("residues", analysis.residues):
        entries = [
            f"{r.name} {number(r.charge, sign='+')}" + f" ({number(r.spin, sign='+')})" * spin
            for r in records
            if r.charge is not None
        ]
        lines += _flowing(f"charges{' (spins)' * spin} of the {kind}:", entries)
    bonds = [
        f"{names[b.atoms[0]]}–{names[b.atoms[1]]} {number(b.order)} ({number(b.pi)})"
        for b in analysis.bonds
    ]
    return lines + _flowing("bond orders (π part):", bonds)


def notes(analysis: Findings) -> list[str]:
    return [f"note: {note}" for note in analysis.notes]


def joined(parts: Sequence[Sequence[str]]) -> str:
    """Paragraphs of lines as one text, without the empty ones."""
    return "\n\n".join("\n".join(lines) for lines in parts if lines)
