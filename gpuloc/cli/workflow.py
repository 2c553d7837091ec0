"""One run of the command: check everything, get the orbitals, localize, report and write."""

import warnings
from argparse import Namespace
from collections.abc import Sequence
from typing import Any

import numpy as np

from gpuloc.analysis import Analysis, analyze
from gpuloc.cli import inputs, lists, outputs, report
from gpuloc.cli.console import Console
from gpuloc.driver.communicator import Communicator
from gpuloc.driver.localize import localize
from gpuloc.driver.selection import CHOICES, checked_window
from gpuloc.driver.whole_state import localize_scf
from gpuloc.errors import GpulocError, GpulocWarning, InputError
from gpuloc.io.saving import write_localized
from gpuloc.io.structure import Ion, Structure
from gpuloc.reaction import follow
from gpuloc.wavefunction import Wavefunction

# Options that go to `localize` as they are; one that isn't given keeps the library's default.
_PASSED = (
    *("method", "device", "starts", "seed", "start", "angle", "charges", "exponent", "minimize"),
    *("auxbasis", "radius", "tol", "max_steps", "solver", "max_memory"),
)
# Stands for the number of orbitals until the SCF has told it.
_MOST_ORBITALS = 10**6


def run(args: Namespace, console: Console, world: Any) -> bool:
    """Whether all ended on a verified maximum. Under MPI, rank 0 alone reads and writes."""
    comm = None if world is None else world.Dup()
    ranks = Communicator(comm)
    job: Any = None
    ions: Sequence[Ion] = ()
    with ranks.together():
        if ranks.rank == 0:
            *job, ions = _prepare(args, console)
    wavefunctions, options = job if comm is None else comm.bcast(job)

    options |= {"checkpoint": args.checkpoint, "comm": comm, "progress": console.progress}
    if len(wavefunctions) == 1:
        localized: Any = localize_scf(wavefunctions[0], **options)
    else:
        localized = follow(wavefunctions, **options)
    with ranks.together():
        if ranks.rank == 0:
            _finish(args, console, localized, ions)
    return localized.stable


def _prepare(args: Namespace, console: Console) -> tuple[list[Wavefunction], dict[str, Any], Any]:
    """The orbitals, the options of their localization, and the states assumed for the metals.

    All that can be refused is, before the SCF.
    """
    outputs.check_libraries(args)
    # The file that names the atoms is an input too, which no output may replace.
    sources = Namespace(**vars(args) | {"inputs": [*args.inputs, *filter(None, [args.structure])]})
    outputs.check_paths(sources, 1)
    console.progress("reading", args.inputs[0])
    frames = inputs.read(args)
    if len(frames) > 1:
        outputs.check_paths(sources, len(frames))
    if args.environment and (len(frames) > 1 or frames[0].sites is None or args.around):
        raise InputError(
            "--environment needs one state, no --around, and residues: give an entry, "
            "or a file of orbitals with --structure"
        )
    mol = inputs.outline(frames[0])
    outputs.check_basis(args, mol)

    options = {name: getattr(args, name) for name in _PASSED if getattr(args, name) is not None}
    if args.around is not None:
        options["around"] = lists.atoms("--around", args.around, inputs.atom_names(frames[0]))
    if args.fragments is not None:
        options["fragments"] = lists.fragments(args.fragments, inputs.atom_names(frames[0]))
    # Localizing no orbitals checks every option and the device, at no cost.
    localize(mol, np.zeros((mol.nao, 0)), **options)
    choice = _choice(args, len(frames))
    shown = None if args.show is None or args.show.lower() == "all" else args.show
    for flag, text in (("--orbitals", None if choice else args.orbitals), ("--show", shown)):
        if text is not None:
            lists.orbitals(flag, text, _MOST_ORBITALS)

    # The SCF takes minutes, so what it assumes is told first.
    if len(frames) == 1 and isinstance(frames[0], Structure) and frames[0].ions:
        console.preview(frames[0].notes)
    wavefunctions = inputs.wavefunctions(frames, args, console.progress)
    first = wavefunctions[0]
    outputs.check_basis(args, first.mol)
    options["occupation"] = args.occupation
    options["orbitals"] = choice or _numbered("--orbitals", args.orbitals, first)
    if shown is not None:
        _numbered("--show", shown, first)
    return wavefunctions, options, inputs.assumed_ions(frames[0], args)


def _choice(args: Namespace, frames: int) -> str | None:
    """The name of the orbitals chosen, or None for numbers."""
    name = args.orbitals
    if name is None:
        name = "occupied" if frames == 1 else "valence"
    name = name.lower().replace("_", "-")
    if name not in CHOICES and not name[:1].isdigit():
        raise InputError(
            f"unknown --orbitals {name!r}; choose from {', '.join(CHOICES)}, or give numbers"
        )
    checked_window(args.occupation, name)
    return name if name in CHOICES else None


def _numbered(flag: str, text: str, wfn: Wavefunction) -> Any:
    alpha, beta = lists.orbitals(flag, text, max(len(occ) for _, occ, _ in wfn.spins()))
    if alpha != beta and not wfn.unrestricted:
        raise InputError(f"{flag}: a and b name spins, but this state has one set of orbitals")
    return (alpha, beta) if wfn.unrestricted else alpha


def _finish(args: Namespace, console: Console, localized: Any, ions: Sequence[Ion]) -> None:
    states = getattr(localized, "states", (localized,))
    console.progress("analysis", "")
    try:
        if hasattr(localized, "states"):
            analyses, table = localized.analyses, localized.table()
        else:
            analyses = (analyze(localized),)
            table = report.explanation(analyses[0])
            _compare_with_assumption(analyses[0], ions)
            if args.environment:
                table += f"\n\n{_environment(analyses[0])}"
    except Exception as error:
        if args.output is None:
            raise
        _save_unlabelled(args, console, states, error)
        return
    console.out(f"{report.heading(args.inputs, states, console.warned, analyses)}\n\n{table}")
    for path in outputs.write(args, localized, states, analyses, console):
        console.out(f"wrote {path}")


def _environment(analysis: Analysis) -> str:
    if analysis.environment is None:
        return "There is no environment to report: that needs a metal, and all valence orbitals."
    return analysis.environment.table() or "No residue lies beyond the first shell; try --within 6."


def _save_unlabelled(args: Namespace, console: Console, states: Any, error: Exception) -> None:
    """Write the orbitals although their analysis failed; it is an error only if more was asked."""
    console.out(report.heading(args.inputs, states, console.warned))
    for path, state in zip(outputs.frame_paths(args.output, len(states)), states, strict=True):
        write_localized(path, state.wavefunction, state.method, {})
        console.out(f"wrote {path}")
    others = ("json", "csv", "tables", "active", "html", "png", "cube")
    if not isinstance(error, GpulocError) or any(getattr(args, flag, None) for flag in others):
        raise error
    warnings.warn(f"the orbitals have no labels: {error}", GpulocWarning, stacklevel=2)


def _compare_with_assumption(analysis: Analysis, ions: Sequence[Ion]) -> None:
    """Warn if the orbitals give an element other oxidation states than were assumed for it.

    The sums are compared, since the metals of a cluster may share their electrons.
    """
    assumed = {ion.atom: ion.oxidation_state for ion in ions}
    for element in sorted({metal.element for metal in analysis.metals}):
        metals = [m for m in analysis.metals if m.element == element and m.atom in assumed]
        found = [m.oxidation_state for m in metals if m.oxidation_state is not None]
        wanted = [assumed[metal.atom] for metal in metals]
        if len(found) == len(wanted) and abs(sum(found) - sum(wanted)) > 0.25:
            warnings.warn(
                f"the orbitals give {element} the oxidation state "
                f"{', '.join(f'{state:+g}' for state in found)}, where "
                f"{', '.join(f'{state:+d}' for state in wanted)} was assumed",
                GpulocWarning,
                stacklevel=2,
            )
