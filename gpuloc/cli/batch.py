"""`gpuloc batch`."""

import argparse
from collections import Counter

from gpuloc import view
from gpuloc.cli import parsing, prepare, reports
from gpuloc.cli.console import Console
from gpuloc.comparison import batch, workers
from gpuloc.comparison.batch_job import NUMBERS, VERSION
from gpuloc.io.output import atomic_path

_DESCRIPTION = """\
Run one job on many inputs, or on every frame of a trajectory, into one table with a row for each
metal. A failure costs only its own row, and a rerun does only what is missing. Under mpirun, rank 0
writes the table and the other ranks work.
"""
_SCF = ("charge", "spin", "scf", *reports.LEVEL)


def parser() -> parsing.Parser:
    root = parsing.Parser("gpuloc batch", "gpuloc batch INPUT... --csv OUT [options]", _DESCRIPTION)
    root.add_argument("inputs", nargs="+", help=argparse.SUPPRESS)
    add = root.group("output")
    add("--csv", "FILE", "the table", required=True)
    reports.declare(add)
    add("--png", "FILE", "a plot of one column")
    add("--plot", "COLUMN", "the column that --png and --html plot (charge)", choices=NUMBERS)
    add = root.group("the job")
    add("-m --method", "NAME", "the functional (npl)", type=str.lower)
    add("--around", "ELEMENT", "localize only the orbitals near these atoms, such as Fe")
    parsing.declare_state(add)
    add("--scf", "KIND", "dft (default), or xtb for GFN2-xTB in water", type=str.lower)
    parsing.declare_level(add)
    prepare.declare(root.group("the model of an entry"))
    add = root.group("running")
    add("--workers", "N", "local processes (one for each GPU, or for each core)", type=int)
    parsing.declare_machine(add)
    parsing.declare_messages(add)
    return root


def run(args: argparse.Namespace, console: Console) -> bool:
    console.silent = not workers.is_root()
    if args.frame is not None:
        raise parsing.UsageError("a batch runs every frame, and takes no --frame")
    if args.plot and not (args.png or args.html):
        args.png = f"{args.csv.removesuffix('.csv')}.png"
    reports.check_outputs(args, args.inputs, [args.csv, args.png])
    if args.png is not None:
        view.check_available()
    rows = batch(
        args.inputs,
        args.csv,
        model=prepare.keywords(args),
        scf=reports.given(args, _SCF),
        progress=reports.planned(console),
        **reports.given(args, ("workers", "device", "method", "around", "max_memory")),
    )
    if console.silent:
        return True
    failed = [row for row in rows if row["status"] == "failed"]
    for row in failed[:10]:
        console.tell(f"{row['input']}, frame {row['frame']}, failed: {row['message']}")
    counts = Counter(row["status"] for row in rows)
    console.out(f"wrote {args.csv}: " + ", ".join(f"{n} {status}" for status, n in counts.items()))
    if args.json is not None:
        numbers = [{k: float(x[k]) if x[k] else None for k in NUMBERS} for x in rows]
        typed = [x | own | {"frame": int(x["frame"])} for x, own in zip(rows, numbers, strict=True)]
        reports.write_json(
            args.json, {"format": "gpuloc-batch", "version": VERSION, "rows": typed}, console
        )
    if args.html is not None or args.png is not None:
        from gpuloc.view.reports import batch_page, save_batch_plot

        if args.html is not None:
            reports.write_text(args.html, batch_page(rows, args.plot or "charge"), console)
        if args.png is not None:
            with atomic_path(args.png) as temporary:
                save_batch_plot(temporary, rows, args.plot or "charge")
            console.out(f"wrote {args.png}")
    return counts["ok"] == len(rows)
