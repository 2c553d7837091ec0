"""Claim 8: every geometry, with four of gpuloc's methods; and section 9, with two of PySCF's."""

from collections.abc import Iterable
from contextlib import suppress
from statistics import median
from typing import Any

from bench.validation import peers
from bench.validation.document import ABSENT, Verdict, section, table
from bench.validation.metals import CLEAN
from bench.validation.runs import METHODS, SAME_VALUE, Bench, bonds, d_orbitals, on_atom
from bench.validation.states import SMALL, Missing, molecule

STARTS = 5
_LOOSE = 1e-3  # PySCF stops at a looser gradient, so a gain below this doesn't count.
_TOTALS = ("Method", "Converged", "At a maximum", "Median s", "Clean d", "With bent bonds")
OURS = ("npl", "ndl", "ibo", "boys")
# Each geometry's name and its metals' formal oxidation states, model-labelled from the formula.
FORMAL = {
    "acetylacetone": ("acetylacetone", []),
    "co_acac3": ("Co(acac)₃", [3]),
    "co_h_co4": ("HCo(CO)₄", [1]),
    "co_nh3_6_3plus": ("[Co(NH₃)₆]³⁺", [3]),
    "cr_benzene2": ("Cr(C₆H₆)₂", [0]),
    "cr_cl3_dmf3": ("CrCl₃(dmf)₃", [3]),
    "cr_co6": ("Cr(CO)₆", [0]),
    "cu_h2o6_2plus": ("[Cu(H₂O)₆]²⁺", [2]),
    "fe2s2_sch3_4_3minus": ("[Fe₂S₂(SCH₃)₄]³⁻", [2, 3]),
    "fe4s4_sch3_4_2minus": ("[Fe₄S₄(SCH₃)₄]²⁻", [2.5] * 4),
    "fe_porphine": ("Fe(porphine)", [2]),
    "fe_porphine_sh": ("Fe(porphine)(SH)", [3]),
    "ferrocene": ("ferrocene", [2]),
    "ir_cl_co_pme3_2": ("IrCl(CO)(PMe₃)₂", [1]),
    "mn_cp_co3": ("CpMn(CO)₃", [1]),
    "mn_porphine": ("Mn(porphine)", [2]),
    "mo_cl4_thf2": ("MoCl₄(thf)₂", [4]),
    "mo_co3_mecn3": ("Mo(CO)₃(MeCN)₃", [0]),
    "mo_cp2_i2": ("Cp₂MoI₂", [4]),
    "mo_dithiolene_minus": ("[Mo(OMe)(S₂C₂H₂)₂(dmso)]⁻", [4]),
    "nb_cl3_dme": ("NbCl₃(dme)", [3]),
    "ni_acac2": ("Ni(acac)₂", [2]),
    "ni_co4": ("Ni(CO)₄", [0]),
    "ni_me_tmc_plus": ("[NiMe(tmc)]⁺", [2]),
    "ru_cpstar_cl_cod": ("Cp\\*RuCl(cod)", [2]),
    "sc_acac3": ("Sc(acac)₃", [3]),
    "ticl4": ("TiCl₄", [4]),
    "v_nme2_4": ("V(NMe₂)₄", [4]),
    "w_cl4_dme": ("WCl₄(dme)", [4]),
    "zn_me2": ("ZnMe₂", [2]),
    "zr_cp2_h_cl": ("Cp₂ZrHCl", [4]),
}
Runs = dict[str, list[Any]]  # By column: the default start, and then any random ones.


def _runs(bench: Bench, name: str) -> Runs:
    """The methods that are not missing. Each start is a call of its own, to see its convergence."""
    runs = {}
    for method in OURS:
        with suppress(Missing):
            runs[METHODS[method]] = [
                bench.run(name, method),
                *(bench.random_start(name, method, seed) for seed in range(1, STARTS)),
            ]
    return runs


def _by_size(bench: Bench) -> dict[str, Any]:
    mols = {name: molecule(path) for name, path in bench.states.geometries().items()}
    return dict(sorted(mols.items(), key=lambda item: item[1].nao))


def _count(flags: Iterable[Any]) -> str:
    flags = [bool(flag) for flag in flags]
    return f"{sum(flags)} of {len(flags)}"


def _finished(run: Any) -> bool:
    return getattr(run, "finished", True)


def _short(run: Any) -> bool:
    return getattr(run, "gain", 0) > _LOOSE


def _at_best(runs: Runs, column: str) -> list[bool]:
    """Whether each start reached the highest L of all."""
    best = max(run.value for run in runs[column])
    return [run.value > best - SAME_VALUE for run in runs[column]]


def _purity(run: Any) -> float | None:
    """The least d weight of the metals' d orbitals."""
    return min(
        (on_atom(o, m.atom)[1] for m in run.metals for o in d_orbitals(run, m)), default=None
    )


def _bent(run: Any) -> int:
    """Bent orbitals between two non-metals; of α spin, in an open shell."""
    metals = {metal.atom for metal in run.metals}
    return sum(not o.spin and not metals & {*o.atoms[:2]} for o in bonds(run, "bent bond"))


def _search_cell(runs: Runs, column: str) -> str:
    starts = runs[column]
    if not _finished(starts[0]):
        return f"over {peers.LIMIT}"
    text = f"{starts[0].seconds:.1f}"
    text += f" ({sum(_at_best(runs, column))})" if len(starts) > 1 else ""
    if not all(run.converged for run in starts):
        text += " unconverged"
    elif any(run.stable is None for run in starts):
        text += " untested"
    elif not all(run.stable for run in starts):
        text += " saddle"
    return text + (f" short by {starts[0].gain:.3f}" if _short(starts[0]) else "")


def _chemistry_cell(run: Any) -> str:
    if not _finished(run):
        return ""
    purity = _purity(run)
    return f"{'–' if purity is None else f'{purity:.2f}'} / {_bent(run)}"


def _states(values: list[float | None]) -> str:
    words = ["?" if value is None else f"{value:+.3g}" if value else "0" for value in values]
    return ", ".join(words).replace("-", "−") or "–"


def _totals(done: list[Runs], column: str) -> list[str]:
    every = [run for runs in done for run in runs[column]]
    first = [runs[column][0] for runs in done]
    purities = [_purity(run) for run in first if _finished(run)]
    return [
        column,
        _count(run.converged for run in every),
        _count(run.stable and not _short(run) for run in every),
        f"{median(run.seconds for run in first):.1f}",
        _count(purity >= CLEAN for purity in purities if purity is not None),
        _count(_bent(run) for run in first if _finished(run)),
    ]


def _search_totals(done: list[Runs], column: str) -> list[str]:
    reached = [_at_best(runs, column) for runs in done]
    return [
        column,
        _count(starts[0] for starts in reached),
        _count(not any(starts[1:]) for starts in reached),
        _count(start for starts in reached for start in starts[1:]),
    ]


def pyscf_localizers(bench: Bench) -> str:
    done, rows = [], []
    for name in _by_size(bench):
        runs = {
            f"PySCF {METHODS[m]}": [
                bench.item(f"{name}-pyscf-{m}", lambda n=name, m=m: peers.run(bench.states[n], m))
            ]
            for m in peers.PEERS
        }
        done.append(runs)
        cells = [(_search_cell(runs, c), _chemistry_cell(runs[c][0])) for c in runs]
        rows.append([FORMAL.get(name, [name])[0], *(cell for both in cells for cell in both)])
    header = ("Complex", "PM, s", "PM, d weight / bent", "Boys, s", "Boys, d weight / bent")
    totals = table(_TOTALS, (_totals(done, column) for column in done[0]))
    return "\n\n".join([f"On all {len(done)} geometries:", totals, table(header, rows)])


def complexes(bench: Bench) -> str:
    mols = _by_size(bench)
    found_runs = {name: _runs(bench, name + SMALL) for name in mols}
    begun = [runs for runs in found_runs.values() if "NPL" in runs]
    columns = [METHODS[m] for m in OURS if all(METHODS[m] in runs for runs in begun)]
    done, search, chemistry, absent, agree = [], [], [], [], []
    for name, runs in found_runs.items():
        title, formal = FORMAL.get(name, (name, []))
        if "NPL" not in runs:
            absent.append(title)
            continue
        done.append(runs)
        mol, metals = mols[name], runs["NPL"][0].metals
        search.append([title, mol.spin, mol.nelec[0], *(_search_cell(runs, c) for c in columns)])
        found = [metal.oxidation_state for metal in metals]
        if formal:
            agree.append(None not in found and sorted(found) == sorted(formal))
        states = _states(found) + " †" * any(metal.warning for metal in metals)
        cells = (_chemistry_cell(runs[column][0]) for column in columns)
        chemistry.append([title, _states(formal), states, *cells])

    ours = [run for runs in done for column in columns for run in runs[column]]
    npl = [runs["NPL"][0] for runs in done]
    purities = [purity for purity in map(_purity, npl) if purity is not None]

    def verdict(statement: str, flags: list[Any], what: str) -> Verdict:
        """One failure decides a statement about all complexes; success needs them all."""
        good = sum(map(bool, flags))
        holds = False if good < len(flags) else None if absent else True
        return Verdict(statement, f"{good} of {len(flags)} {what}", holds)

    verdicts = [
        verdict(
            "gpuloc reaches a stable maximum on every complex",
            [run.stable for run in ours],
            f"runs, on {len(done)} of {len(mols)} geometries",
        ),
        verdict(
            "NPL gives every complex clean d orbitals",
            [purity >= CLEAN for purity in purities],
            "with d electrons",
        ),
        verdict("NPL bends no ligand's bond", [not _bent(run) for run in npl], "geometries"),
    ]
    lacking = [*absent, *(METHODS[m] for m in OURS if METHODS[m] not in columns)]
    missing = f"{ABSENT.capitalize()}: {', '.join(lacking)}." if lacking else ""
    if not done:
        return section(verdicts, missing)
    header = ("Method", "Default start is the best", "It beats every random start")
    header += ("Random starts that reach the best",)
    return section(
        verdicts,
        missing,
        table(_TOTALS, (_totals(done, column) for column in columns)),
        table(header, (_search_totals(done, column) for column in columns)),
        f"CPU seconds of the default start, and in brackets how many of the {STARTS} starts "
        "reached the highest maximum. A run is converged and stable unless it says otherwise.",
        table(("Complex", "2S", "α orbitals", *columns), search),
        f"The oxidation states found are the formal ones in {sum(agree)} of {len(agree)} "
        "complexes; † marks one on which the analysis warns. Each method's cell gives the least "
        "d weight, and then the number of bent orbitals.",
        table(("Complex", "Formal", "Found", *columns), chemistry),
    )
