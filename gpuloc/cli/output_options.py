"""The command's options that say what is written."""

from argparse import Namespace
from collections.abc import Callable
from typing import NoReturn


def declare(add: Callable[..., None]) -> None:
    """Declare each option by `add(flags, value's name, help text)`."""
    add("-o --output", "FILE", "all orbitals, as .molden or .fchk")
    add("--json", "FILE", "the results and the analysis")
    add("--csv", "FILE", "one row for each orbital")
    add("--tables", "DIR", "CSV files of the metals, ligands, atoms, bonds and the rest")
    add("--environment", "", "print what each residue puts on the metal, and the hydrogen bonds")
    add("--active", "FILE", "orbitals for a CASSCF of the d shells, as .molden or .fchk")
    add("--active-metals", "LIST", "whose d shells are active, such as Fe or Fe1,Cu7 (all)")
    add("--double-shell", "", "add a second d shell to the active space")
    add("--html", "FILE", "an offline page with the table and a 3D view")
    add("--png", "FILE", "a labelled sheet of orbitals")
    add("--cube", "DIR", "a cube file for each orbital shown")
    add("--show", "WHICH", "the orbitals to draw: all, or numbers such as 5,8-10,12b")
    add("--enclosed", "SHARE", "of an orbital's density within its surface (0.8)", type=float)


def check(args: Namespace, error: Callable[[str], NoReturn]) -> None:
    """Call `error` for an option that needs another one."""
    for flag in ("show", "enclosed"):
        if getattr(args, flag) is not None and not (args.html or args.png or args.cube):
            error(f"--{flag} needs --html, --png or --cube")
    for flag in ("active_metals", "double_shell"):
        if getattr(args, flag) and not args.active:
            error(f"--{flag.replace('_', '-')} needs --active")
