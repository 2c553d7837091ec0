"""What the subcommands that report on several states share: their options and their outputs."""

import json
import os
from argparse import Namespace
from collections.abc import Callable, Sequence
from typing import Any

from gpuloc import view
from gpuloc.cli import outputs
from gpuloc.cli.console import Console
from gpuloc.errors import InputError
from gpuloc.io.output import check_writable

LEVEL = ("xc", "basis", "dielectric", "allow_long")


def declare(add: Callable[..., None]) -> None:
    add("--json", "FILE", "the results")
    add("--html", "FILE", "an offline page")


def given(args: Namespace, names: Sequence[str]) -> dict[str, Any]:
    """Those of the options that were typed."""
    values = {name: getattr(args, name) for name in names}
    return {
        name: value for name, value in values.items() if value is not None and value is not False
    }


def check_outputs(args: Namespace, inputs: Sequence[str], more: Sequence[str | None] = ()) -> None:
    paths = [path for path in (args.json, args.html, *more) if path is not None]
    for path in paths:
        check_writable(path, inputs=inputs)
    if len({*map(os.path.realpath, paths)}) < len(paths):
        raise InputError("two outputs have the same name")
    if args.html is not None:
        view.check_available()


def write_text(path: str, text: str, console: Console) -> None:
    outputs.write_text(path, text)
    console.out(f"wrote {path}")


def write_json(path: str, content: Any, console: Console) -> None:
    write_text(path, json.dumps(content, indent=1, allow_nan=False) + "\n", console)


def give_out(found: Any, args: Namespace, console: Console) -> None:
    """Print a comparison or spin states, and write the files that were asked for."""
    console.out(found.table())
    if args.json is not None:
        write_json(args.json, found.to_dict(), console)
    if args.html is not None:
        console.progress("drawing", args.html)
        view.write_html(args.html, found)
        console.out(f"wrote {args.html}")


def planned(console: Console) -> Callable[[str, str], None]:
    """A `progress` that prints the stage "plan" to stay, as a user may want to stop after it."""

    def progress(stage: str, detail: str) -> None:
        if stage == "plan":
            console.out(detail)
        else:
            console.progress(stage, detail)

    return progress
