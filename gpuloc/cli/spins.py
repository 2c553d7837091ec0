"""`gpuloc spins`."""

import argparse

from gpuloc.cli import parsing, prepare, reports
from gpuloc.cli.console import Console
from gpuloc.errors import InputError

_DESCRIPTION = """\
Compute each plausible spin state of a metal, or a cluster's high-spin and broken-symmetry states
with their Heisenberg couplings. INPUT is an entry or an xyz file. Each SCF is saved, so a run
resumes, and `gpuloc INPUT` with a row's options analyses that state without another SCF.
"""


def parser() -> parsing.Parser:
    root = parsing.Parser("gpuloc spins", "gpuloc spins INPUT [options]", _DESCRIPTION)
    root.add_argument("input", help=argparse.SUPPRESS)
    add = root.group("the states")
    add("--centres --centers", "ATOMS", "the atoms that carry the spins (the open-shell metals)")
    add("--charge", "Q", "the total charge (the file's, or derived for an entry)", type=int)
    add("--spin", "2S", "that of a cluster's high-spin state (likewise)", type=int)
    parsing.declare_level(add)
    prepare.declare(root.group("the model of an entry"))
    reports.declare(root.group("output"))
    add = root.group("running")
    parsing.declare_machine(add)
    parsing.declare_messages(add)
    return root


def run(args: argparse.Namespace, console: Console) -> bool:
    from gpuloc import io
    from gpuloc.cli import inputs, lists
    from gpuloc.comparison.spin_states import spin_states, structure_in

    reports.check_outputs(args, [args.input])
    model = prepare.keywords(args)
    if io.sniff(args.input) in ("pdb", "mmcif"):
        structure = prepare.prepare(args.input, charge=args.charge, **model)
        console.preview(structure.notes)
    elif model:
        raise InputError(f"--{min(model).replace('_', '-')} applies to a PDB or mmCIF entry")
    else:
        structure = structure_in(args.input)
    centres = args.centres and lists.atoms("--centres", args.centres, inputs.atom_names(structure))
    options = reports.given(args, ("charge", "spin", *reports.LEVEL, "device", "max_memory"))
    found = spin_states(structure, centres=centres, progress=reports.planned(console), **options)
    reports.give_out(found, args, console)
    return found.complete
