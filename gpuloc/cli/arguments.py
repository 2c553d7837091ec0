"""The command's options. Their values are checked by the library, which owns the lists."""

import argparse
from collections.abc import Callable
from pathlib import Path

import gpuloc
from gpuloc.cli import output_options, parsing, prepare
from gpuloc.cli.parsing import Parser
from gpuloc.functionals import METHODS

EXAMPLE = Path(gpuloc.__file__).with_name("data") / "acrolein.xyz"

_DESCRIPTION = """\
Localize the orbitals of a molecule or a metalloprotein, and say what each one is.

INPUT is a wavefunction (Molden, fchk, mkl, wfx, mwfn, PySCF checkpoint) or a
structure (xyz, PDB, mmCIF), for which an SCF is run and saved. Of a Protein Data
Bank entry, the metal site is prepared first. A multi-frame xyz, or several files,
are followed as a reaction path. Atoms and orbitals count from 1."""

_PREPARE_DESCRIPTION = """\
Build a model of a metal site from a PDB or mmCIF entry: the metal or cluster with
its ligands, cut and capped, with hydrogens, a charge and a spin."""

_EPILOG = """\
examples:
  gpuloc --example
  gpuloc complex.molden -m ibo -o localized.molden --html report.html
  gpuloc 2dsx.pdb --html site.html
  gpuloc 2dsx.pdb --whole --scf xtb --around Fe --json site.json
  gpuloc prepare 2dsx.pdb --site Fe -o model.pdb
  gpuloc compare oxidized.molden reduced.molden
  gpuloc spins 6lk1.pdb --json spins.json
  gpuloc batch *.molden --csv sites.csv
  gpuloc doctor          check the installation and the GPU

exit status: 0 done, 1 error, 2 bad usage, 3 written but not a verified maximum"""


def parser() -> Parser:
    root = Parser(
        prog="gpuloc",
        usage="gpuloc INPUT [INPUT ...] [options]",
        description=_DESCRIPTION,
        epilog=_EPILOG,
    )
    root.add_argument("inputs", nargs="*", help=argparse.SUPPRESS)

    add = root.group("localization")
    add("-m --method", "NAME", f"one of {', '.join(METHODS)} (npl)", default="npl")
    add(
        "--orbitals",
        "WHICH",
        "occupied (default), valence (a path's default), valence-virtual, virtual, "
        "or numbers such as 3-7,9",
    )
    add("--occupation", ("LO", "HI"), "natural orbitals in this window", nargs=2, type=float)
    add("--around", "ATOMS", "localize fully only near these atoms, such as Fe or 'Cys6 SG,40'")
    add("--radius", "R", "of that region, in angstrom (5)", type=float)
    add("--fragments", "SETS", "operators by fragment, such as 1-3/4-6/rest")
    add(
        "--charges",
        "KIND",
        "for pm: mulliken (default), lowdin, meta-lowdin, iao, becke, hirshfeld",
    )
    add("--exponent", "P", "p in h = x^p (4 for ibo, otherwise 2)", type=float)
    add("--auxbasis", "NAME", "the fitting basis of er and vn")
    add("--structure", "FILE", "a PDB or mmCIF file that names the atoms, matched by geometry")
    add("--minimize", None, "minimize the functional instead")

    add = root.group("search")
    add("--starts", "N", "try N starts and keep the best (1)", type=int)
    add("--seed", "N", "of the random starts (0)", type=int)
    add("--start", "KIND", "the first start: auto (default), given or random")
    add("--angle", "DEGREES", "the size of a random start's rotation (18)", type=float)
    add("--tol", "G", "the largest gradient that counts as converged (1e-6)", type=float)
    add("--max-steps", "N", "for one start (500, or 20,000 for jacobi)", type=int)
    add("--solver", "KIND", "tournament (default), jacobi or sequential")

    prepare.declare(root.group("model, for a PDB or mmCIF entry"))

    parsing.declare_scf(root.group("SCF, for a structure"))
    output_options.declare(root.group("output"))

    add = root.group("running")
    parsing.declare_machine(add)
    add("--checkpoint", "FILE", "save as the run goes, and resume from it")
    add("--mpi", None, "share the operators among the ranks of mpirun")
    add("--example", None, "take the bundled acrolein as INPUT")
    add("--version", None, "print the version")
    parsing.declare_messages(add)
    return root


def parse(words: list[str], out: Callable[[str], None]) -> argparse.Namespace | None:
    """The options, or None once the help or the version has been printed."""
    root = parser()
    args = root.parse_intermixed_args(words)
    if args.help or args.version:
        out(root.format_help().rstrip() if args.help else f"gpuloc {gpuloc.__version__}")
        return None
    if args.example:
        if args.inputs:
            root.error("--example takes the place of INPUT; give one or the other")
        args.inputs = [str(EXAMPLE)]
    if not args.inputs:
        root.error("give an INPUT file, or try --example")
    if args.radius is not None and args.around is None:
        root.error("--radius needs --around")
    output_options.check(args, root.error)
    return args


def prepare_parser() -> Parser:
    root = Parser(
        prog="gpuloc prepare",
        usage="gpuloc prepare ENTRY [options]",
        description=_PREPARE_DESCRIPTION,
    )
    root.add_argument("entry", nargs="?", help=argparse.SUPPRESS)
    add = root.group("model")
    prepare.declare(add)
    parsing.declare_state(add)
    add = root.group("running")
    add("-o --output", "FILE", "the model, as .pdb or .xyz; without it, the model is described")
    add("--html", "FILE", "a page that shows the model in its protein, with its doubts")
    add("--list", None, "print a line for each site, with its donors and assumed state")
    add("-q --quiet", None, "print only warnings and errors")
    add("--debug", None, "show an error's traceback")
    add("-h --help", None, "print this help")
    return root


def parse_prepare(words: list[str], out: Callable[[str], None]) -> argparse.Namespace | None:
    """The options of `gpuloc prepare`, or None once its help has been printed."""
    root = prepare_parser()
    args = root.parse_args(words)
    if args.help:
        out(root.format_help().rstrip())
        return None
    if args.entry is None:
        root.error("give a PDB or mmCIF file to prepare")
    return args
