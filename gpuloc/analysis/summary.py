"""What is said of a metal site in words and small tables, for the terminal and the page."""

from collections import Counter
from fractions import Fraction
from typing import NamedTuple

from gpuloc.analysis.records import SHAPES, Findings, Metal

BOHR = 0.52917721  # Å
_ROMAN = ("0", "I", "II", "III", "IV", "V", "VI", "VII", "VIII", "IX")
_SHOWN_SHAPES = ("xy", "xz", "yz", "z2", "x2-y2")
# Bridged metals with a lower bond order are near each other, but are not said to be bound.
_METAL_BOND = 0.5
# The headings of the columns that hold words.
_WORDS = ("donor", "acceptor", "lone pair", "before", "after", "orbital", "options", "remark")


class Site(NamedTuple):
    """One metal's summary: a headline, sentences, and tables whose first rows are headings."""

    headline: str
    lines: list[str]
    tables: list[list[list[str]]]


def number(value: float | None, digits: int = 2, sign: str = "") -> str:
    """Rounded, with no sign on a zero, and a dash for an unknown value."""
    if value is None:
        return "–"
    return f"{round(value, digits) + 0.0:{sign if round(value, digits) else ''}.{digits}f}"


def signed(state: float) -> str:
    """An oxidation state or a formal charge, such as "+2.5" or "0"."""
    return f"{state:+.3g}" if state else "0"


def _headline(metal: Metal, analysis: Findings) -> str:
    bridged = {atom for x in analysis.ligands if metal.atom in x.metals for atom in x.metals}
    weak = (b.atoms for b in analysis.bonds if metal.atom in b.atoms and b.order < _METAL_BOND)
    apart = bridged.intersection(atom for pair in weak for atom in pair)
    state = metal.oxidation_state
    shown = "unknown" if state is None else signed(state)
    parts = [f"{metal.name}: oxidation state {shown}"]
    for letter, (up, down) in ("d", metal.d_count), ("f", metal.f_count):
        if up is None or down is None:
            known = [f"{n:.3g} {s}" for n, s in ((up, "α"), (down, "β")) if n is not None]
            parts += [f"{count} {letter}" for count in known if letter == "d" or up or down]
        elif letter == "d" or up or down:
            parts.append(f"{letter}{up + down:.3g} ({up:.3g} α, {down:.3g} β)")
    if bound := [atom for atom in metal.ligands if atom not in apart]:
        parts[-1] += "; bound to " + ", ".join(analysis.names[atom] for atom in bound)
    return ", ".join(parts)


def _in_words(metal: Metal, analysis: Findings) -> str:
    """Such as "tetrahedral high-spin Fe(III), S = 5/2; charge +1.10, spin +3.85"."""
    state, (up, down) = metal.oxidation_state, metal.d_count
    if state is None:
        return metal.geometry
    words, unpaired = [metal.geometry], abs(metal.unpaired or 0.0)
    if up is not None and down is not None and 4 <= up + down <= 7:
        high = abs(up - down) == min(up + down, 10 - up - down)
        words.append(f"{'high' if high else 'low' if unpaired <= 1 else 'intermediate'}-spin")
        # Four electrons in the t₂g orbitals of an octahedron are called low spin too.
        if up + down == 4 and unpaired == 2 and "octahedral" in metal.geometry:
            words[-1] = "low-spin"
    numeral = _ROMAN[int(state)] if state in range(len(_ROMAN)) else f"{state:+.3g}"
    text = " ".join(filter(None, [*words, f"{metal.element}({numeral})"]))
    if unpaired == round(unpaired):
        text += f", S = {Fraction(round(unpaired), 2)}"
    atom = analysis.atoms[metal.atom]
    text += f"; charge {number(atom.charge, sign='+')}"
    return text + f", spin {number(atom.spin, sign='+')}" * has_spin(analysis)


def has_spin(analysis: Findings) -> bool:
    return any(abs(atom.spin or 0) >= 0.005 for atom in analysis.atoms)


def _d_table(metal: Metal, analysis: Findings) -> list[list[str]]:
    if metal.d_occupations is None:
        return []
    up, down = ([row[SHAPES.index(s)] for s in _SHOWN_SHAPES] for row in metal.d_occupations)
    rows = {"α": up, "β": down}
    if not has_spin(analysis):
        rows = {"α + β": [a + b for a, b in zip(up, down, strict=True)]}
    return [["d electrons", *_SHOWN_SHAPES], *([s, *map(number, n)] for s, n in rows.items())]


def _ligand_table(metal: Metal, analysis: Findings) -> list[list[str]]:
    """A row for each donor; a ligand's own numbers stand in its first row."""
    bonds = {bond.atoms: bond for bond in analysis.bonds if metal.atom in bond.atoms}
    spin = has_spin(analysis)
    head = ["ligand", "formal", "charge", *["spin"] * spin, "σ given", "π given", "back"]
    rows = [[*head, "donor", "Å", "order", "σ", "π"]]
    for ligand in analysis.ligands:
        for given in (d for d in ligand.donations if d.metal == metal.atom):
            cells = [
                ligand.name,
                number(ligand.formal_charge, int(bool((ligand.formal_charge or 0) % 1)), "+")
                + "•" * ligand.radical,
            ]
            cells += [number(x, sign="+") for x in [ligand.charge, *[ligand.spin] * spin]]
            cells += map(number, given[1:])
            for donor in (a for a in ligand.donors if a in metal.ligands):
                bond = bonds.get((min(donor, metal.atom), max(donor, metal.atom)))
                values = (
                    (bond.length * BOHR, bond.order, bond.sigma, bond.pi) if bond else [None] * 4
                )
                name = analysis.names[donor].removeprefix(f"{ligand.name} ")
                rows.append([*cells, name, *map(number, values)])
                cells = [""] * len(cells)
    return rows if len(rows) > 1 else []


def sites(analysis: Findings) -> list[Site]:
    found = []
    for metal in analysis.metals:
        lines = [_in_words(metal, analysis), metal.warning and f"warning: {metal.warning}"]
        tables = [_d_table(metal, analysis), _ligand_table(metal, analysis)]
        found.append(
            Site(
                headline=_headline(metal, analysis),
                lines=[line for line in lines if line],
                tables=[table for table in tables if table],
            )
        )
    return found


def _cores(analysis: Findings) -> list[str]:
    """Such as "[2Fe–2S] core with a formal charge of +2": metals and the atoms that bridge them."""
    cores: list[set[int]] = []
    charges: dict[int, float | None] = {m.atom: m.oxidation_state for m in analysis.metals}
    for ligand in (x for x in analysis.ligands if len(x.atoms) == 1 and len(x.metals) > 1):
        joined = [core for core in cores if core.intersection(ligand.metals)]
        cores = [core for core in cores if core not in joined]
        cores.append({*ligand.metals, *ligand.atoms}.union(*joined))
        charges[ligand.atoms[0]] = ligand.formal_charge
    lines = []
    for core in cores:
        known = [charge for atom in core if (charge := charges[atom]) is not None]
        counts = Counter(analysis.atoms[atom].element for atom in charges if atom in core)
        formula = "–".join(f"{count}{element}" for element, count in counts.items())
        if len(known) == len(core):
            lines.append(f"[{formula}] core with a formal charge of {number(sum(known), 0, '+')}")
    return lines


def coupling(analysis: Findings) -> list[str]:
    """Sentences on a cluster: its core, its mixed valence, its spins and its magnetic pairs."""
    names, lines = analysis.names, _cores(analysis)
    metals = {metal.atom for metal in analysis.metals}
    lines += [
        f"{' and '.join(names[atom] for atom in bond.atoms)}: {bond.length * BOHR:.2f} Å apart, "
        f"bond order {number(bond.order)}"
        for bond in analysis.bonds
        if metals.issuperset(bond.atoms)
    ]
    mixed = (m for m in analysis.metals if m.shares_with and (m.oxidation_state or 0) % 1)
    for group in dict.fromkeys(tuple(sorted([m.atom, *m.shares_with])) for m in mixed):
        kind = "pair" if len(group) == 2 else "group"
        lines.append(f"{' and '.join(names[a] for a in group)}: a delocalized mixed-valence {kind}")
    up = [m.name for m in analysis.metals if (m.unpaired or 0.0) > 0]
    down = [m.name for m in analysis.metals if (m.unpaired or 0.0) < 0]
    up += [ligand.name for ligand in analysis.ligands if (ligand.unpaired or 0) > 0]
    down += [ligand.name for ligand in analysis.ligands if (ligand.unpaired or 0) < 0]
    if up and down:
        lines.append(f"antiferromagnetic: α spin on {', '.join(up)}; β spin on {', '.join(down)}")
    overlaps: dict[tuple[str, ...], list[str]] = {}
    for pair in analysis.magnetic_pairs:
        ends = ("/".join(names[a] for a in sorted(e)) for e in (pair.alpha_atoms, pair.beta_atoms))
        overlaps.setdefault(tuple(ends), []).append(number(pair.overlap))
    for (alpha, beta), values in overlaps.items():
        s = "s" * (len(values) > 1)
        lines.append(
            f"magnetic pair{s}, α on {alpha} and β on {beta}: overlap{s} {', '.join(values)}"
        )
    return lines


def aligned(table: list[list[str]]) -> list[str]:
    """The rows as lines. The first row holds the headings, and numbers stand to the right."""
    widths = [max(map(len, column)) for column in zip(*table, strict=True)]
    sides = ["<" if k == 0 or head in _WORDS else ">" for k, head in enumerate(table[0])]
    return [
        "  ".join(f"{cell:{side}{w}}" for cell, side, w in zip(row, sides, widths, strict=True))
        for row in table
    ]


def text(analysis: Findings) -> list[str]:
    """The lines for a terminal."""
    lines = []
    for site in sites(analysis):
        below = [*site.lines, *(line for table in site.tables for line in aligned(table))]
        lines += [site.headline, *(f"  {line}".rstrip() for line in below)]
    return lines + coupling(analysis) + spin_purity(analysis)


def spin_purity(analysis: Findings) -> list[str]:
    """⟨S²⟩ beside that of a pure state, for an open shell."""
    if analysis.s_squared is None or not (analysis.ideal_s_squared or analysis.s_squared > 0.005):
        return []
    return [
        f"⟨S²⟩ = {analysis.s_squared:.3f}, where a pure spin state has {analysis.ideal_s_squared:g}"
    ]
