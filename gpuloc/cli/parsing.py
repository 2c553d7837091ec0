"""What the parsers of the command and its subcommands share."""

import argparse
from collections.abc import Callable
from typing import NoReturn

from gpuloc.errors import InputError


class UsageError(InputError):
    """The words of the command itself are wrong."""


class Parser(argparse.ArgumentParser):
    """A parser that raises `UsageError`, and leaves it to the caller to print the help."""

    def __init__(self, prog: str, usage: str, description: str, epilog: str | None = None) -> None:
        super().__init__(
            prog=prog,
            usage=usage,
            description=description,
            epilog=epilog,
            formatter_class=argparse.RawDescriptionHelpFormatter,
            allow_abbrev=False,
            add_help=False,
        )

    def error(self, message: str) -> NoReturn:
        raise UsageError(f"{message}; see {self.prog} --help")

    def group(self, title: str) -> Callable[..., None]:
        """A function `add(flags, value's name or None, help text)` that declares options."""
        section = self.add_argument_group(title)

        def add(flags: str, value: object, text: str, **more: object) -> None:
            kind = {"metavar": value} if value else {"action": "store_true"}
            section.add_argument(*flags.split(), help=text, **kind, **more)  # type: ignore[arg-type]

        return add


def declare_state(add: Callable[..., None]) -> None:
    add("--charge", "Q", "the total charge (the file's; derived for an entry; else 0)", type=int)
    add("--spin", "2S", "the number of unpaired electrons (likewise)", type=int)


def declare_level(add: Callable[..., None]) -> None:
    """The options that say how DFT is done."""
    add("--xc", "NAME", "the functional, or hf (pbe)")
    add("--basis", "NAME", "the basis, with its ECPs (def2-tzvp; def2-svp for a site)")
    add("--dielectric", "EPS", "of a continuum in DFT (1, the vacuum; 10 for a site)", type=float)
    add("--allow-long", None, "run a DFT job that is estimated to take over 12 hours")


def declare_scf(add: Callable[..., None]) -> None:
    """All the options that `inputs.wavefunctions` takes for a structure's SCF."""
    declare_state(add)
    add("--scf", "KIND", "dft (default), or xtb for GFN2-xTB in water", type=str.lower)
    declare_level(add)
    add("--flip-spin", "ATOMS", "reverse these atoms' spin in the high-spin state of --spin")


def declare_machine(add: Callable[..., None]) -> None:
    add("--device", "NAME", "auto (default), cpu, cuda or cuda:N", default="auto", type=str.lower)
    add("--max-memory", "SIZE", "such as 4GB; a bare number is MB (what is free)")


def declare_messages(add: Callable[..., None]) -> None:
    """The options that every subcommand has."""
    add("-q --quiet", None, "print only warnings and errors")
    add("-v --verbose", None, "log what is done")
    add("--debug", None, "show an error's traceback")
    add("-h --help", None, "print this help")
