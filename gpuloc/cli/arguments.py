"""The command's options. Their values are checked by the library, which owns the lists."""

import argparse
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import NoReturn

import gpuloc
from gpuloc.cli import output_options, prepare
from gpuloc.errors import InputError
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
  gpuloc doctor          check the installation and the GPU

exit status: 0 done, 1 error, 2 bad usage, 3 written but not a verified maximum"""


class UsageError(InputError):
    """The words of the command itself are wrong."""


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise UsageError(f"{message}; see {self.prog} --help")


def _group(root: argparse.ArgumentParser, title: str) -> Callable[..., None]:
    """A function `add(flags, value's name or None, help text)` that declares options."""
    section = root.add_argument_group(title)

    def add(flags: str, value: object, text: str, **more: object) -> None:
        kind = {"metavar": value} if value else {"action": "store_true"}
        section.add_argument(*flags.split(), help=text, **kind, **more)  # type: ignore[arg-type]

    return add


def _declare_state(add: Callable[..., None]) -> None:
    add("--charge", "Q", "the total charge (the file's; derived for an entry; else 0)", type=int)
    add("--spin", "2S", "the number of unpaired electrons (likewise)", type=int)


def parser() -> argparse.ArgumentParser:
    root = _Parser(
        prog="gpuloc",
        usage="gpuloc INPUT [INPUT ...] [options]",
        description=_DESCRIPTION,
        epilog=_EPILOG,
        formatter_class=argparse.RawDescriptionHelpFormatter,
        allow_abbrev=False,
        add_help=False,
    )
    root.add_argument("inputs", nargs="*", help=argparse.SUPPRESS)

    group = partial(_group, root)

    add = group("localization")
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

    add = group("search")
    add("--starts", "N", "try N starts and keep the best (1)", type=int)
    add("--seed", "N", "of the random starts (0)", type=int)
    add("--start", "KIND", "the first start: auto (default), given or random")
    add("--angle", "DEGREES", "the size of a random start's rotation (18)", type=float)
    add("--tol", "G", "the largest gradient that counts as converged (1e-6)", type=float)
    add("--max-steps", "N", "for one start (500)", type=int)
    add("--solver", "KIND", "tournament (default) or sequential")

    prepare.declare(group("model, for a PDB or mmCIF entry"))

    add = group("SCF, for a structure")
    _declare_state(add)
    add("--scf", "KIND", "dft (default), or xtb for GFN2-xTB in water", type=str.lower)
    add("--xc", "NAME", "the functional, or hf (pbe)")
    add("--basis", "NAME", "the basis, with its ECPs (def2-tzvp; def2-svp for a site)")
    add("--dielectric", "EPS", "of a continuum in DFT (1, the vacuum; 10 for a site)", type=float)
    add("--flip-spin", "ATOMS", "reverse these atoms' spin in the high-spin state of --spin")
    add("--allow-long", None, "run a DFT job that is estimated to take over 12 hours")

    output_options.declare(group("output"))

    add = group("running")
    add("--device", "NAME", "auto (default), cpu, cuda or cuda:N", default="auto", type=str.lower)
    add("--max-memory", "SIZE", "such as 4GB; a bare number is MB (what is free)")
    add("--checkpoint", "FILE", "save as the run goes, and resume from it")
    add("--mpi", None, "share the operators among the ranks of mpirun")
    add("--example", None, "take the bundled acrolein as INPUT")
    add("-q --quiet", None, "print only warnings and errors")
    add("-v --verbose", None, "log what is done")
    add("--debug", None, "show an error's traceback")
    add("--version", None, "print the version")
    add("-h --help", None, "print this help")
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


def prepare_parser() -> argparse.ArgumentParser:
    root = _Parser(
        prog="gpuloc prepare",
        usage="gpuloc prepare ENTRY [options]",
        description=_PREPARE_DESCRIPTION,
        formatter_class=argparse.RawDescriptionHelpFormatter,
        allow_abbrev=False,
        add_help=False,
    )
    root.add_argument("entry", nargs="?", help=argparse.SUPPRESS)
    add = _group(root, "model")
    prepare.declare(add)
    _declare_state(add)
    add = _group(root, "running")
    add("-o --output", "FILE", "the model, as .pdb or .xyz; without it, the model is described")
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
