"""The command's output files: checked before the work, and written after it."""

import json
import os
import re
from argparse import Namespace
from collections.abc import Iterator, Sequence
from functools import partial
from pathlib import Path
from typing import Any

from gpuloc import io, view
from gpuloc.analysis import Analysis, Orbital, active_space, save
from gpuloc.analysis.export import TABLES
from gpuloc.atoms.basis import atomic_numbers
from gpuloc.atoms.minimal import group
from gpuloc.cli import lists, report
from gpuloc.cli.console import Console
from gpuloc.errors import InputError
from gpuloc.io.output import atomic_path, check_writable
from gpuloc.state import State


def frame_paths(path: str, count: int) -> list[str]:
    """`path` itself for one frame; else out-001.molden, out-002.molden, …"""
    if count == 1:
        return [path]
    folder, name = os.path.split(path)
    suffix = re.search(r"(\.?molden\.inp(ut)?|\.[^.]*)?(\.gz)?$", name, re.IGNORECASE)
    cut = suffix.start() if suffix else len(name)
    stem, ending = name[:cut] or "frame", name[cut:].lstrip(".")
    return [os.path.join(folder, f"{stem}-{n:03d}.{ending}") for n in range(1, count + 1)]


def check_libraries(args: Namespace) -> None:
    if args.html is not None or args.png is not None:
        view.check_available()
    if args.enclosed is not None:
        view.check_share(args.enclosed)


def check_paths(args: Namespace, frames: int) -> None:
    """Each output can be written, and is neither an input nor another output."""
    files = [(f"--{flag}", getattr(args, flag)) for flag in ("json", "csv", "html", "png")]
    files.append(("--checkpoint", args.checkpoint))
    if args.output is not None:
        files += [("-o", path) for path in frame_paths(args.output, frames)]
    if args.active is not None:
        if frames > 1:
            raise InputError("--active takes one structure or wavefunction, and this is a path")
        files.append(("--active", args.active))
    taken: dict[str, str] = {}
    if args.tables is not None and os.path.isdir(args.tables):
        files += [("--tables", os.path.join(args.tables, f"{name}.csv")) for name in TABLES]
    folders = [("--cube", args.cube), ("--tables", args.tables)]
    for flag, path in [*files, *folders]:
        if path is None:
            continue
        is_folder = (flag, path) in folders
        if is_folder and os.path.isdir(path):
            check_writable(os.path.join(path, "orbital.cube"))
        elif is_folder and os.path.lexists(path):
            raise InputError(f"{path}: {flag} needs a directory, and this is a file")
        else:
            check_writable(path.rstrip("/") if is_folder else path, inputs=args.inputs)
        other = taken.setdefault(os.path.realpath(path), flag)
        # The cubes and the tables may share a directory.
        if other != flag and {other, flag} != dict(folders).keys() and path != os.devnull:
            raise InputError(f"{path}: is given to both {other} and {flag}")
    for path in filter(None, (args.output, args.active)):
        io.check_format(path)


def check_basis(args: Namespace, mol: Any) -> None:
    for path in filter(None, (args.output, args.active)):
        io.check_format(path, mol)
    if args.active is not None and not any(3 <= group(z) <= 12 for z in atomic_numbers(mol) if z):
        raise InputError("--active needs a metal with a valence d or f shell")


def write(
    args: Namespace,
    localized: Any,
    states: Sequence[State],
    analyses: Sequence[Analysis],
    console: Console,
) -> Iterator[str]:
    """Write each file and yield its name. The numbers come first, so a picture can't lose them."""
    if args.output:
        paths = frame_paths(args.output, len(states))
        for path, state, analysis in zip(paths, states, analyses, strict=True):
            console.progress("writing", path)
            save(path, state, analysis=analysis)
            yield path
    if args.json:
        content = report.document(args.inputs, localized, analyses, console.warned)
        write_text(args.json, json.dumps(content, indent=1, allow_nan=False) + "\n")
        yield args.json
    if args.csv:
        write_text(args.csv, report.csv_text(analyses))
        yield args.csv
    if args.tables:
        Path(args.tables).mkdir(exist_ok=True)
        for name in TABLES:
            write_text(os.path.join(args.tables, f"{name}.csv"), report.csv_text(analyses, name))
        yield f"{len(TABLES)} CSV files in {args.tables}"
    if args.active:
        console.progress("writing", args.active)
        around = _metals(args.active_metals)
        space = active_space(states[0], around=around, double_shell=args.double_shell)
        save(args.active, space)
        console.out(f"\n{space}\n")
        yield args.active

    style = {} if args.enclosed is None else {"enclosed": args.enclosed}
    known = analyses[0] if len(states) == 1 else None
    page = partial(view.write_html, protein=_entry(args.inputs) if args.html else None)
    for path, draw in ((args.html, page), (args.png, view.write_png)):
        if path:
            console.progress("drawing", path)
            shown = _shown(args.show, states[0], analyses[0])
            draw(path, localized, analysis=known, orbitals=shown, **style)
            yield path
    if args.cube:
        changing = {(c.spin, c.index) for c in getattr(localized, "changes", ())}
        for number, (state, analysis) in enumerate(zip(states, analyses, strict=True), 1):
            folder = Path(args.cube)
            shown = _shown(args.show, state, analysis)
            if len(states) > 1:
                folder.mkdir(exist_ok=True)
                folder /= f"frame-{number:03d}"
                shown = shown or [o for o in analysis.orbitals if (o.spin, o.index) in changing]
            console.progress("writing cubes", str(folder))
            made = view.write_cubes(
                folder,
                state,
                analysis=analysis,
                orbitals=shown or None,
                spin_density=not shown,
                **style,
            )
            yield f"{len(made)} cube file{'s' * (len(made) > 1)} in {folder}"


def write_text(path: str, text: str) -> None:
    with atomic_path(path) as temporary:
        temporary.write_text(text, encoding="utf-8", newline="")


def _entry(inputs: Sequence[str]) -> str | None:
    """The input, if it is one file of a protein, whose backbone the page can draw."""
    return inputs[0] if len(inputs) == 1 and io.sniff(inputs[0]) in ("pdb", "mmcif") else None


def _metals(text: str | None) -> list[str | int] | None:
    """The entries of --active-metals as `active_space` takes them; numbers are typed from 1."""
    if text is None:
        return None
    words = [word.strip() for word in text.split(",")]
    return [int(word) - 1 if word.isdecimal() else word for word in words]


def _shown(text: str | None, state: State, analysis: Analysis) -> list[Orbital] | None:
    if text is None:
        return None
    if text.lower() == "all":
        return list(analysis.orbitals)
    count = max(len(occ) for _, occ, _ in state.wavefunction.spins())
    wanted = lists.orbitals("--show", text, count)
    shown = [o for o in analysis.orbitals if o.index in wanted[o.spin]]
    if missing := {*wanted[0], *wanted[1]} - {o.index for o in shown}:
        raise InputError(f"--show: orbital {min(missing) + 1} is not among those localized")
    return shown
