"""One job on many inputs, into one table. The table itself records what is done."""

import csv
import hashlib
import os
import time
from collections.abc import Callable, Iterable, Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

from gpuloc import io
from gpuloc.analysis.export import cell
from gpuloc.comparison import workers as places
from gpuloc.comparison.batch_job import COLUMNS, VERSION, Job, Row
from gpuloc.driver.whole_state import check_options
from gpuloc.errors import GpulocError, InputError
from gpuloc.io.output import atomic_path, check_writable

# The table is written again at most this often, in seconds.
_INTERVAL = 1.0
# These say where a job runs, and not what it gives.
_INCIDENTAL = ("max_memory", "allow_long")


def _frame_count(path: str) -> int:
    """1 for a file that can't be read, so that its one job names the cause."""
    from gpuloc.io.entry import EntryFile
    from gpuloc.io.structure import read_structures

    with suppress(GpulocError):
        if (kind := io.sniff(path)) == "xyz":
            return len(read_structures(path))
        if kind in ("pdb", "mmcif"):
            return max(1, EntryFile(path).frames)
    return 1


def _jobs(paths: list[str], *options: dict[str, Any]) -> list[Job]:
    settings = repr([sorted((k, v) for k, v in x.items() if k not in _INCIDENTAL) for x in options])
    jobs = []
    for path in paths:
        contents = ""
        if os.path.isfile(path):
            with suppress(OSError), open(path, "rb") as file:
                contents = hashlib.file_digest(file, "sha256").hexdigest()
        for frame in range(1, _frame_count(path) + 1):
            key = hashlib.sha256(f"{contents} {frame} {settings}".encode()).hexdigest()[:16]
            jobs.append(Job(path, frame, contents, key, *options))
    return jobs


def _earlier_rows(path: Path) -> dict[tuple[str, str], list[Row]]:
    """The rows that the table has, by their input and frame."""
    if not path.is_file() or not path.stat().st_size:
        return {}
    with path.open(newline="", encoding="utf-8", errors="replace") as file:
        reader = csv.DictReader(file)
        if tuple(reader.fieldnames or ()) != COLUMNS:
            raise InputError(f"{path}: exists, and is not a batch's table; choose another name")
        rows: dict[tuple[str, str], list[Row]] = {}
        for row in reader:
            if row["version"] != str(VERSION):
                raise InputError(f"{path}: line {reader.line_num} is damaged, or of a later gpuloc")
            rows.setdefault((row["input"], row["frame"]), []).append(row)
    return rows


def _write(path: Path, rows: Mapping[Any, list[Row]]) -> None:
    with atomic_path(path) as temporary, temporary.open("w", newline="", encoding="utf-8") as file:
        writer = csv.DictWriter(file, COLUMNS, lineterminator="\n")
        writer.writeheader()
        writer.writerows(row for own in rows.values() for row in own)


def batch(
    inputs: Iterable[str | os.PathLike[str]],
    table: str | os.PathLike[str],
    *,
    model: Mapping[str, Any] | None = None,
    scf: Mapping[str, Any] | None = None,
    workers: int | None = None,
    device: str = "auto",
    progress: Callable[[str, str], None] | None = None,
    **options: Any,
) -> list[dict[str, str]]:
    """Localize and analyse every frame of every input, into a CSV file with a row for each metal.

    A job that fails gets one row, whose `message` names the cause. Jobs that the table holds
    already, with the same file and options, are not run again. The workers are new processes, so a
    script must call this under `if __name__ == "__main__":`. Under `mpirun`, every rank calls it.

    Args:
        inputs: files of orbitals, xyz files or entries.
        table: the CSV file.
        model: the options of `prepare`, for entries.
        scf: the command's options for an SCF, such as `{"scf": "xtb"}` or `{"xc": "b3lyp"}`.
        workers: how many local processes. By default, one for each GPU or else for each core.
        device: "auto" and "cuda" give each worker a GPU of its own.
        progress: is called with a stage and a line of detail.
        **options: those of `localize_scf`.

    Returns:
        The rows of these inputs, as the file holds them. Other ranks than 0 get none.
    """
    check_options(
        "batch", {k: v for k, v in options.items() if k not in ("orbitals", "occupation")}
    )
    if workers is not None and (workers < 1 or places.under_mpirun()):
        raise InputError("--workers must be 1 or more, and under mpirun the ranks are the workers")
    if not places.is_root():
        return [row for rows in places.on_ranks([], device) for row in rows]
    path, todo = Path(table), []
    try:
        listed = [inputs] if isinstance(inputs, str) else inputs
        paths = list(dict.fromkeys(os.fsdecode(each) for each in listed))
        check_writable(path, inputs=paths)
        places.devices(device)
        jobs, rows = _jobs(paths, dict(model or {}), dict(scf or {}), options), _earlier_rows(path)
    except BaseException:
        # The other ranks wait for jobs, and end when there are none.
        list(places.on_ranks([], device) if places.under_mpirun() else ())
        raise
    for job in jobs:
        earlier = rows.setdefault((cell(job.path), str(job.frame)), [])
        if not earlier or any(x["job"] != job.key or x["status"] == "failed" for x in earlier):
            earlier.clear()
            todo.append(job)
    report = progress or (lambda stage, detail: None)
    report("plan", f"{len(todo)} of {len(jobs)} jobs to do")
    results = (
        places.on_ranks(todo, device)
        if places.under_mpirun()
        else places.in_processes(todo, device, workers)
    )
    written = time.monotonic()
    try:
        for done, found in enumerate(results, 1):
            texts = [{name: cell(row.get(name)) for name in COLUMNS} for row in found]
            rows[texts[0]["input"], texts[0]["frame"]] = texts
            report("batch", f"{done} of {len(todo)} done")
            # A result is saved at once, unless others are following it closely.
            if time.monotonic() - written > _INTERVAL:
                _write(path, rows)
                written = time.monotonic()
    finally:
        _write(path, rows)
        results.close()
    return [row for job in jobs for row in rows[cell(job.path), str(job.frame)]]
