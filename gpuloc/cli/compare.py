"""`gpuloc compare`."""

import argparse
import shlex
from typing import Any

from gpuloc.cli import parsing, prepare, reports
from gpuloc.cli.console import Console
from gpuloc.errors import InputError

_DESCRIPTION = """\
Say what changes from one state of a site to another: the orbitals gained, lost and moved, and the
oxidation states, charges, spins, bond orders and donation. A and B are files of orbitals, xyz files
or entries. The options of the model and the SCF apply to both. --first and --second add to them:

  gpuloc compare oxidized.molden reduced.molden
  gpuloc compare 2dsx.pdb 2dsx.pdb --second='--oxidation Fe=2'
"""


def parser() -> parsing.Parser:
    root = parsing.Parser("gpuloc compare", "gpuloc compare A B [options]", _DESCRIPTION)
    root.add_argument("inputs", nargs="*", help=argparse.SUPPRESS)
    add = root.group("the two states")
    add("--first", "OPTIONS", "options of the model or the SCF for A alone, in quotes")
    add("--second", "OPTIONS", "those for B alone")
    add("-m --method", "NAME", "the functional that localizes both (npl)", type=str.lower)
    add("--around", "ATOMS", "localize only the orbitals near these atoms, such as Fe")
    _declare_state(root)
    reports.declare(root.group("output"))
    add = root.group("running")
    parsing.declare_machine(add)
    parsing.declare_messages(add)
    return root


def _declare_state(root: parsing.Parser) -> None:
    add = root.group("the model of an entry")
    prepare.declare(add)
    add("--structure", "FILE", "a PDB or mmCIF file that names the atoms")
    parsing.declare_scf(root.group("the SCF of a structure"))


def _own_options(args: argparse.Namespace, path: str, words: str | None) -> argparse.Namespace:
    own = parsing.Parser("gpuloc compare", "", "")
    _declare_state(own)
    # The main command's options that decide whether a file's virtual orbitals are read.
    unused = dict.fromkeys(("orbitals", "occupation", "output", "show", "active"))
    both = argparse.Namespace(**vars(args) | unused | {"inputs": [path]})
    try:
        return own.parse_args(shlex.split(words or ""), both)
    except ValueError as error:
        raise parsing.UsageError(f"in {words!r}: {error}") from None


def run(args: argparse.Namespace, console: Console) -> bool:
    from gpuloc.analysis.skeleton import Skeleton
    from gpuloc.cli import inputs, lists
    from gpuloc.comparison import compare
    from gpuloc.comparison.superposition import superpositions
    from gpuloc.driver.whole_state import localize_scf

    if len(args.inputs) != 2:
        raise parsing.UsageError("compare takes two inputs; see gpuloc compare --help")
    reports.check_outputs(args, args.inputs)
    sides = [
        _own_options(args, *pair)
        for pair in zip(args.inputs, (args.first, args.second), strict=True)
    ]
    frames: list[Any] = []
    for own in sides:
        console.progress("reading", own.inputs[0])
        if len(found := inputs.read(own)) > 1:
            raise InputError(f"{own.inputs[0]}: has {len(found)} frames, and a state is one")
        frames += found
    # Unrelated molecules are refused before any SCF.
    superpositions(*(Skeleton(inputs.outline(frame), frame.sites) for frame in frames))
    states = []
    for own, frame in zip(sides, frames, strict=True):
        options = reports.given(args, ("method", "device", "max_memory"))
        if args.around is not None:
            options["around"] = lists.atoms("--around", args.around, inputs.atom_names(frame))
        (wfn,) = inputs.wavefunctions([frame], own, console.progress)
        states.append(localize_scf(wfn, progress=console.progress, **options))
    console.progress("comparing", "")
    reports.give_out(compare(*states), args, console)
    return all(state.stable for state in states)
