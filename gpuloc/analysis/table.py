"""An analysis as text for a terminal. Orbitals and atoms are numbered from 1 here."""

from collections import Counter
from collections.abc import Sequence
from typing import TYPE_CHECKING

from gpuloc.analysis.records import KINDS, Metal, Orbital

if TYPE_CHECKING:
    from gpuloc.analysis.report import Analysis

_BOHR = 0.52917721  # Å


def _number(value: float | None, digits: int) -> str:
    return "–" if value is None else f"{round(value, digits) + 0.0:.{digits}f}"


def _columns(analysis: "Analysis", orbitals: Sequence[Orbital]) -> list[tuple[str, str, list[str]]]:
    """(alignment, heading, cells) of each column that has something to say."""
    spins = ("α", "β") if analysis.unrestricted else ("",)
    columns = [
        (">", "#", [f"{o.index + 1}{spins[o.spin]}" for o in orbitals]),
        ("<", "label", [o.label for o in orbitals]),
        ("<", "kind", [o.kind for o in orbitals]),
    ]
    if {o.occupation for o in orbitals} - {None, 1 if analysis.unrestricted else 2}:
        columns.append((">", "occ", [_number(o.occupation, 2) for o in orbitals]))
    for l, letter in enumerate("spdf"):
        if l < 2 or any(o.character[l] >= 0.005 for o in orbitals):
            columns.append((">", f"{letter}%", [f"{100 * o.character[l]:.0f}" for o in orbitals]))
    if any(o.energy is not None for o in orbitals):
        columns.append((">", "energy/Eh", [_number(o.energy, 4) for o in orbitals]))
    centres = [" ".join(f"{_number(x * _BOHR, 2):>6}" for x in o.centre) for o in orbitals]
    shares = [
        ", ".join(f"{analysis.names[a]} {q:.0%}" for a, q in zip(o.atoms, o.shares, strict=True))
        for o in orbitals
    ]
    return [
        *columns,
        (">", "centre/Å", centres),
        (">", "spread/Å²", [_number(o.spread * _BOHR**2, 2) for o in orbitals]),
        ("<", "shares", shares),
    ]


def _rows(analysis: "Analysis", orbitals: Sequence[Orbital]) -> list[str]:
    padded = []
    for align, heading, cells in _columns(analysis, orbitals):
        width = max(map(len, [heading, *cells]))
        padded.append([f"{cell:{align}{width}}" for cell in [heading, *cells]])
    return ["  ".join(row).rstrip() for row in zip(*padded, strict=True)]


def _summary(analysis: "Analysis") -> list[str]:
    lines = []
    for spin in sorted({o.spin for o in analysis.orbitals}):
        counts = Counter(o.kind for o in analysis.orbitals if o.spin == spin)
        name = f"{'αβ'[spin]} orbital" if analysis.unrestricted else "orbital"
        kinds = ", ".join(f"{counts[kind]} {kind}" for kind in KINDS if counts[kind])
        lines.append(f"{counts.total()} {name}{'s' * (counts.total() != 1)}: {kinds}")
    return lines


def _metal(metal: Metal, names: Sequence[str]) -> list[str]:
    state = metal.oxidation_state
    shown = "unknown" if state is None else f"{state:+.3g}" if state else "0"
    parts = [f"{metal.name}: oxidation state {shown}"]
    for letter, (up, down) in ("d", metal.d_count), ("f", metal.f_count):
        if up is None or down is None:
            known = [f"{n:.3g} {s}" for n, s in ((up, "α"), (down, "β")) if n is not None]
            parts += [f"{count} {letter}" for count in known if letter == "d" or up or down]
        elif letter == "d" or up or down:
            parts.append(f"{letter}{up + down:.3g} ({up:.3g} α, {down:.3g} β)")
    if metal.ligands:
        parts[-1] += "; bound to " + ", ".join(names[atom] for atom in metal.ligands)
    return [", ".join(parts), *([f"  warning: {metal.warning}"] if metal.warning else [])]


def text(analysis: "Analysis", orbitals: Sequence[Orbital]) -> str:
    """The rows of `orbitals`, then the count of each kind, the metals and the notes."""
    lines = [*_rows(analysis, orbitals), ""] if orbitals else []
    if len(orbitals) < len(analysis.orbitals):
        lines.append(f"The table shows {len(orbitals)} orbitals; the JSON and CSV hold all.")
    lines += _summary(analysis) or ["no orbitals"]
    for metal in analysis.metals:
        lines += _metal(metal, analysis.names)
    return "\n".join([*lines, *(f"note: {note}" for note in analysis.notes)])
