"""One run of the command: check everything, get the orbitals, localize, report and write."""

from argparse import Namespace
from typing import Any

import numpy as np

from gpuloc.analysis import analyze
from gpuloc.cli import inputs, lists, outputs, report
from gpuloc.cli.console import Console
from gpuloc.driver.communicator import Team
from gpuloc.driver.localize import localize
from gpuloc.driver.selection import CHOICES, checked_window
from gpuloc.driver.whole_state import localize_scf
from gpuloc.errors import InputError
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
    team, job = Team(comm), None
    with team.together():
        if team.rank == 0:
            job = _prepare(args, console)
    wavefunctions, options = job if comm is None else comm.bcast(job)  # type: ignore[misc]

    options |= {"checkpoint": args.checkpoint, "comm": comm, "progress": console.progress}
    if len(wavefunctions) == 1:
        localized: Any = localize_scf(wavefunctions[0], **options)
    else:
        localized = follow(wavefunctions, **options)
    with team.together():
        if team.rank == 0:
            _finish(args, console, localized)
    return localized.stable


def _prepare(args: Namespace, console: Console) -> tuple[list[Wavefunction], dict[str, Any]]:
    """All that can be refused is, before the SCF."""
    outputs.check_libraries(args)
    outputs.check_paths(args, 1)
    console.progress("reading", args.inputs[0])
    frames = inputs.read(args)
    if len(frames) > 1:
        outputs.check_paths(args, len(frames))
    mol = inputs.outline(frames[0])
    outputs.check_basis(args, mol)

    options = {name: getattr(args, name) for name in _PASSED if getattr(args, name) is not None}
    if args.around is not None:
        options["around"] = lists.atoms("--around", args.around, mol.elements)
    if args.fragments is not None:
        options["fragments"] = lists.fragments(args.fragments, mol.elements)
    # Localizing no orbitals checks every option and the device, at no cost.
    localize(mol, np.zeros((mol.nao, 0)), **options)
    choice = _choice(args, len(frames))
    shown = None if args.show is None or args.show.lower() == "all" else args.show
    for flag, text in (("--orbitals", None if choice else args.orbitals), ("--show", shown)):
        if text is not None:
            lists.orbitals(flag, text, _MOST_ORBITALS)

    wavefunctions = inputs.wavefunctions(frames, args, console.progress)
    first = wavefunctions[0]
    outputs.check_basis(args, first.mol)
    options["occupation"] = args.occupation
    options["orbitals"] = choice or _numbered("--orbitals", args.orbitals, first)
    if shown is not None:
        _numbered("--show", shown, first)
    return wavefunctions, options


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


def _finish(args: Namespace, console: Console, localized: Any) -> None:
    if hasattr(localized, "states"):
        states, analyses, table = localized.states, localized.analyses, localized.table()
    else:
        console.progress("analysis", "")
        states, analyses = (localized,), (analyze(localized),)
        table = analyses[0].table()
    console.out(f"{report.heading(args.inputs, states, console.warned)}\n\n{table}")
    for path in outputs.write(args, localized, states, analyses, console):
        console.out(f"wrote {path}")
