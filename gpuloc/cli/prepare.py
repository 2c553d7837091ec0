"""`gpuloc prepare`, and the options by which either command makes a model of an entry."""

import re
from argparse import Namespace
from collections import Counter
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

from gpuloc.cli.console import Console, one_line
from gpuloc.errors import InputError
from gpuloc.extras import require
from gpuloc.io.output import check_writable
from gpuloc.structure import prepare

if TYPE_CHECKING:
    from gpuloc.io.structure import Structure

OPTIONS: tuple[str, ...] = ("site", "within", "whole", "protonation", "oxidation")
OPTIONS += ("metal_spin", "altloc", "frame", "include", "exclude", "bond", "no_bond", "force")


def declare(add: Callable[..., None]) -> None:
    """Declare each of `OPTIONS` by `add(flags, value's name, help text)`."""
    add("--site", "WHICH", "an element or a residue, such as Fe, B:FES101 or Cys6 (the first site)")
    add("--within", "R", "widen the site to all groups within R angstrom of a metal", type=float)
    add("--whole", None, "widen it to the whole chains that hold it", default=None)
    add(
        "--protonation",
        "LIST",
        "residues' or atoms' charges, or tautomers: HOH301=-1,His8=HID",
        action="append",
    )
    add("--oxidation", "LIST", "metals' oxidation states: Fe=2, or 'FES101 FE2=2'", action="append")
    add("--metal-spin", "LIST", "metals' own unpaired electrons: Fe=1", action="append")
    add("--altloc", "LETTER", "the conformer (the fullest that binds the metal)")
    add("--frame", "N", "the frame or model of the file, from 1 (the first)", type=int)
    add("--include", "LIST", "residues to add to the site: Tyr114,HOH301", action="append")
    add("--exclude", "LIST", "residues to leave out", action="append")
    add("--bond", "LIST", "atoms that bind the metal: 'Met121 SD'", action="append")
    add("--no-bond", "LIST", "atoms that don't", action="append")
    add("--force", None, "build a model that fails a check", default=None)


def model(path: str, args: Namespace) -> "Structure":
    """The model of a PDB or mmCIF file that the options ask for."""
    return prepare(path, charge=args.charge, spin=args.spin, **keywords(args))


def keywords(args: Namespace) -> dict[str, Any]:
    """Those of `OPTIONS` that were given, as the arguments of `prepare`."""
    oxidation = {}
    for name, state in _pairs("--oxidation", args.oxidation).items():
        numerals = ("0", "I", "II", "III", "IV", "V", "VI", "VII", "VIII")
        if state.upper() not in numerals and not re.fullmatch(r"\+?[0-9]", state):
            raise InputError(f"--oxidation: {state!r} is not an oxidation state, such as 2 or II")
        oxidation[name] = int(state) if state[-1].isdigit() else numerals.index(state.upper())
    metal_spin = _pairs("--metal-spin", args.metal_spin)
    for count in metal_spin.values():
        if not re.fullmatch(r"[-+]?[0-9]", count):
            raise InputError(f"--metal-spin: {count!r} is not a number of unpaired electrons")
    parsed: dict[str, Any] = {
        "protonation": _pairs("--protonation", args.protonation),
        "oxidation": oxidation,
        "metal_spin": {name: int(count) for name, count in metal_spin.items()},
        **{name: _items(getattr(args, name)) for name in ("include", "exclude", "bond", "no_bond")},
    }
    given = {name: value for name in OPTIONS if (value := getattr(args, name)) is not None}
    return {name: parsed.get(name, value) for name, value in given.items()}


def _items(texts: list[str] | None) -> list[str]:
    return [item for text in texts or () for item in text.split(",")]


def _pairs(flag: str, texts: list[str] | None) -> dict[str, str]:
    pairs = {}
    for item in _items(texts):
        name, _, value = (part.strip() for part in item.partition("="))
        if not (name and value):
            raise InputError(f"{flag}: {item!r} is not of the form NAME=VALUE")
        pairs[name] = value
    return pairs


def run(args: Namespace, console: Console) -> None:
    """Describe the model, and write it if asked."""
    from gpuloc.scf.job import check_electrons
    from gpuloc.structure import writing

    if args.list:
        console.out("\n".join(_site_lines(args)))
        return
    if args.html is not None:
        check_writable(args.html, inputs=[args.entry, *filter(None, [args.output])])
        require("plotly", "view", "--html")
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
    if args.html is not None:
        from gpuloc.io.entry import read_entry
        from gpuloc.view.model_page import write_model_page

        write_model_page(args.html, made, read_entry(args.entry, args.frame).atoms, head)
        console.out(f"wrote {args.html}")


def _site_lines(args: Namespace) -> list[str]:
    from gpuloc.io.entry import read_entry
    from gpuloc.structure.listing import site_lines
    from gpuloc.structure.request import Request

    for name in (*OPTIONS, "charge", "spin", "output", "html"):
        if name not in ("altloc", "frame") and getattr(args, name) is not None:
            raise InputError(
                f"--list describes every site, and takes no --{name.replace('_', '-')}"
            )
    entry = read_entry(args.entry, args.frame)
    try:
        lines = site_lines(entry, Request(altloc=args.altloc))
    except InputError as error:
        raise InputError(f"{args.entry}: {error}") from None
    return [line[:2] + one_line(line[2:]) for line in lines]
