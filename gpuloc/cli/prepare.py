"""`gpuloc prepare`, and the options by which either command makes a model of an entry."""

import re
from argparse import Namespace
from collections import Counter
from collections.abc import Callable
from typing import TYPE_CHECKING

from gpuloc.cli.console import Console, one_line
from gpuloc.errors import InputError
from gpuloc.io.output import check_writable
from gpuloc.structure import prepare

if TYPE_CHECKING:
    from gpuloc.io.structure import Structure

OPTIONS = ("site", "within", "whole", "protonation", "oxidation")


def declare(add: Callable[..., None]) -> None:
    """Declare each of `OPTIONS` by `add(flags, value's name, help text)`."""
    add("--site", "WHICH", "an element or a residue, such as Fe, B:FES101 or Cys6 (the first site)")
    add("--within", "R", "widen the site to all groups within R angstrom of a metal", type=float)
    add("--whole", None, "widen it to the whole chains that hold it", default=None)
    add(
        "--protonation",
        "LIST",
        "residues' charges or tautomers: HOH301=-1,His8=HID",
        action="append",
    )
    add("--oxidation", "LIST", "metals' oxidation states: Fe=2, or 'FES101 FE2=2'", action="append")


def model(path: str, args: Namespace) -> "Structure":
    """The model of a PDB or mmCIF file that the options ask for."""
    oxidation = {}
    for name, state in _pairs("--oxidation", args.oxidation).items():
        numerals = ("0", "I", "II", "III", "IV", "V", "VI", "VII", "VIII")
        if state.upper() not in numerals and not re.fullmatch(r"\+?[0-9]", state):
            raise InputError(f"--oxidation: {state!r} is not an oxidation state, such as 2 or II")
        oxidation[name] = int(state) if state[-1].isdigit() else numerals.index(state.upper())
    return prepare(
        path,
        args.site,
        within=args.within,
        whole=bool(args.whole),
        protonation=_pairs("--protonation", args.protonation),
        oxidation=oxidation,
        charge=args.charge,
        spin=args.spin,
    )


def _pairs(flag: str, texts: list[str] | None) -> dict[str, str]:
    pairs = {}
    for item in (item for text in texts or () for item in text.split(",")):
        name, _, value = (part.strip() for part in item.partition("="))
        if not (name and value):
            raise InputError(f"{flag}: {item!r} is not of the form NAME=VALUE")
        pairs[name] = value
    return pairs


def run(args: Namespace, console: Console) -> None:
    """Describe the model, and write it if asked."""
    from gpuloc.scf.job import check_electrons
    from gpuloc.structure import writing

    if args.output is not None:
        writing.check_format(args.output)
        check_writable(args.output, inputs=[args.entry])
    made = model(args.entry, args)
    electrons = int(made.numbers.sum())
    check_electrons(electrons, made.charge or 0, made.spin or 0, electrons)
    counts = Counter(made.symbols)
    order = sorted(counts, key=lambda symbol: (symbol not in ("C", "H"), symbol))
    formula = "".join(f"{symbol}{counts[symbol] if counts[symbol] > 1 else ''}" for symbol in order)
    head = f"{formula}, {len(made.symbols)} atoms, charge {made.charge}, spin {made.spin or 0}"
    console.out("\n".join(map(one_line, [f"{args.entry}: {head}", *made.notes])))
    if args.output is not None:
        writing.write_model(args.output, made)
        console.out(f"wrote {args.output}")
