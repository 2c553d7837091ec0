"""What the command says of a run: a heading for the terminal, and the JSON and CSV files.

The JSON file is in atomic units, and counts from 0.

| key | content |
|---|---|
| `format`, `version` | `"gpuloc-run"` and the format's version |
| `gpuloc`, `inputs`, `title` | the program's version, the input files and their title |
| `units` | `"atomic"` |
| `method`, `value`, `gradient_norm` | L summed over the blocks, and the largest gradient |
| `converged`, `stable` | true if so for every block |
| `warnings`, `notes` | what was repaired or assumed |
| `molecule` | see below |
| `unrestricted` | whether each spin has its own orbitals |
| `blocks` | see below |
| `orbitals`, `metals`, `atoms`, `bonds` | the analysis' records |
| `ligands`, `residues`, `magnetic_pairs` | the analysis' records |

The molecule has `elements`, `names`, `coordinates`, `nuclear_charges`, `charge`, `spin` and
`basis_functions`. A block has `spin`, `occupation`, `indices`, `region`, `value`, `gradient_norm`,
`converged`, `stable`, `spread`, `maxima`, `rivals`, `device`, `storage`, and `timings` in seconds.
Each of `rivals` is another maximum close by: its `gap` in L, and the `orbitals` that differ.

A path's `format` is `"gpuloc-path-run"`. It has `changes`, `jumps` and `frames`, and each frame
holds the keys that describe one state. A path's CSV rows begin with `frame`.
"""

import math
from collections import Counter
from collections.abc import Sequence
from dataclasses import asdict
from typing import Any

import gpuloc
from gpuloc.analysis import Analysis, export, summary, table
from gpuloc.cli.console import one_line
from gpuloc.device import to_host
from gpuloc.result import Block
from gpuloc.state import State

VERSION = 1

# A larger complex has only the orbitals at its metals printed, and no list of atoms and bonds.
_MOST_ROWS, _MOST_ATOMS = 60, 20
# So many of a block's rivals are printed, and one whose gap is below the second counts as equal.
_MOST_RIVALS, _EQUAL = 3, 1e-5


def _formula(mol: Any) -> str:
    """In Hill's order, without ghost atoms."""
    counts = Counter(s for s, z in zip(mol.elements, mol.atom_charges(), strict=True) if z)
    order = sorted(counts, key=lambda s: ("C" not in counts or s not in ("C", "H"), s))
    return "".join(f"{s}{counts[s] if counts[s] > 1 else ''}" for s in order)


def _verdict(result: Any) -> str:
    if result.stable:
        return "converged, stable"
    return "converged, NOT shown to be stable" if result.converged else "NOT converged"


def _block_line(state: State, block: Block) -> str:
    result, count = block.result, len(block.indices)
    spin = f" {'αβ'[block.spin]}" * state.wavefunction.unrestricted
    region = "" if result.region is None else f", {len(result.region)} in the region"
    parts = [f"L = {result.value:.10g}", f"gradient {result.gradient_norm:.0e}", _verdict(result)]
    if result.spread is not None:
        parts.insert(1, f"spread {result.spread:.6f} bohr²")
    if (starts := sum(maximum.count for maximum in result.maxima)) > 1:
        parts.append(f"reached by {result.maxima[0].count} of {starts} starts")
    return (
        f"{state.method.upper()}, {count}{spin} orbital{'s' * (count > 1)} of occupation "
        f"{round(block.occupation, 2) + 0.0:g}{region}: {', '.join(parts)} "
        f"({result.device}, {sum(result.timings.values()):.1f} s)"
    )


def _rival_lines(block: Block, analysis: Analysis | None) -> list[str]:
    """Which orbitals differ at the closest other maxima, numbered as in the table of orbitals."""
    labels = {(o.spin, o.index): o.label for o in analysis.orbitals} if analysis else {}
    rivals, lines = block.result.rivals, []
    for rival in rivals[:_MOST_RIVALS]:
        columns = [block.indices[i] for i in rival.orbitals]
        kinds = dict.fromkeys(labels[block.spin, i] for i in columns if (block.spin, i) in labels)
        which = "an equal maximum"
        if rival.gap >= _EQUAL:
            which = f"another maximum, within {rival.gap:.1e} of this L,"
        named = f" ({', '.join(kinds)})" if kinds else ""
        lines.append(f"{which} differs in orbitals {', '.join(str(i + 1) for i in columns)}{named}")
    if len(rivals) > _MOST_RIVALS:
        lines.append(f"other close maxima: {len(rivals) - _MOST_RIVALS}, which --json lists")
    return lines


def heading(
    inputs: Sequence[str],
    states: Sequence[State],
    warned: Sequence[str],
    analyses: Sequence[Analysis] = (),
) -> str:
    """The molecule, the notes that weren't warnings already, and how each block ended."""
    first, mol = states[0], states[0].mol
    source = inputs[0] if len(inputs) == 1 else f"{inputs[0]} … {inputs[-1]}"
    partial = first.wavefunction.partial
    known = "some of its orbitals" if partial else f"charge {mol.charge}, spin {mol.spin}"
    lines = [f"{source}: {_formula(mol)}, {known}, {mol.nao} basis functions"]
    if len(states) == 1:
        lines += [note for note in first.wavefunction.notes if note not in warned]
        for block in first.blocks:
            lines += [_block_line(first, block), *_rival_lines(block, next(iter(analyses), None))]
    else:
        for number, state in enumerate(states, 1):
            notes = [note for note in state.wavefunction.notes if note not in warned]
            # Of each SCF's line, the level and energy are worth repeating, and its file isn't.
            brief = [note.split("; ")[0] if note.startswith("SCF: ") else note for note in notes]
            verdict = f"{state.method.upper()} {_verdict(state)}"
            lines.append(f"frame {number}: {'; '.join([*brief, verdict])}")
    return "\n".join(map(one_line, lines))


def explanation(analysis: Analysis) -> str:
    """What the command prints of one state: its metal sites first, and then the orbitals."""
    if not analysis.metals:
        return analysis.table()
    few = len(analysis.orbitals) <= _MOST_ROWS
    shown = analysis.orbitals if few else analysis.at_metals() or analysis.highlights()
    return table.joined(
        [
            summary.text(analysis),
            table.orbitals(analysis, shown),
            table.populations(analysis) if len(analysis.names) <= _MOST_ATOMS else [],
            [*table.counts(analysis), *table.locality(analysis), *table.notes(analysis)],
        ]
    )


def _block(block: Block) -> dict[str, Any]:
    result = block.result
    region = result.region
    return {
        "spin": block.spin,
        "occupation": block.occupation,
        "indices": list(block.indices),
        "region": None if region is None else [block.indices[i] for i in region],
        "value": float(result.value),
        "gradient_norm": float(result.gradient_norm),
        "converged": bool(result.converged),
        "stable": bool(result.stable),
        "spread": None if result.spread is None else float(result.spread),
        "maxima": [asdict(maximum) for maximum in result.maxima],
        "rivals": [
            {"gap": rival.gap, "orbitals": [block.indices[i] for i in rival.orbitals]}
            for rival in result.rivals
        ],
        "device": result.device,
        "storage": result.storage,
        "timings": dict(result.timings),
    }


def _state(state: State, analysis: Analysis) -> dict[str, Any]:
    wfn, mol = state.wavefunction, state.mol
    described = analysis.to_dict()
    return {
        "title": wfn.title,
        "method": state.method,
        "value": math.fsum(block.result.value for block in state.blocks),
        "gradient_norm": float(max(block.result.gradient_norm for block in state.blocks)),
        "converged": state.converged,
        "stable": state.stable,
        "notes": [*wfn.notes, *analysis.notes],
        "molecule": {
            "elements": list(mol.elements),
            "names": described["names"],
            "coordinates": to_host(mol.atom_coords()).tolist(),
            "nuclear_charges": mol.atom_charges().tolist(),
            "charge": None if wfn.partial else int(mol.charge),
            "spin": None if wfn.partial else int(mol.spin),
            "basis_functions": int(mol.nao),
        },
        "unrestricted": analysis.unrestricted,
        "blocks": [_block(block) for block in state.blocks],
        **{name: described[name] for name in (*export.TABLES, "orbitals")},
    }


def document(
    inputs: Sequence[str], localized: Any, analyses: Sequence[Analysis], warned: Sequence[str]
) -> dict[str, Any]:
    """The JSON file's content. Indices count from 0, and all units are atomic."""
    is_path = not isinstance(localized, State)
    head = {
        "format": "gpuloc-path-run" if is_path else "gpuloc-run",
        "version": VERSION,
        "gpuloc": gpuloc.__version__,
        "inputs": list(inputs),
        "units": "atomic",
        "warnings": list(warned),
    }
    if not is_path:
        return head | _state(localized, analyses[0])
    path = localized.to_dict()
    return head | {
        "method": path["method"],
        "converged": localized.converged,
        "stable": localized.stable,
        "changes": path["changes"],
        "jumps": path["jumps"],
        "frames": [_state(*pair) for pair in zip(localized.states, analyses, strict=True)],
    }


def csv_text(analyses: Sequence[Analysis], name: str = "orbitals") -> str:
    """A path's rows begin with their frame, from 0."""
    if len(analyses) == 1:
        return analyses[0].to_csv(name)
    tables = [analysis.to_csv(name).rstrip("\n").split("\n") for analysis in analyses]
    rows = [f"{frame},{row}" for frame, lines in enumerate(tables) for row in lines[1:]]
    return "\n".join([f"frame,{tables[0][0]}", *rows, ""])
