"""Run PySCF's own tests and examples of `pyscf.lo`, with only their imports changed to gpuloc's.

    git clone --depth 1 --branch v2.15.1 https://github.com/pyscf/pyscf
    python -m bench.pyscf_lo pyscf

It needs PySCF's source tree, since the archive on the package index leaves out tests and examples.
The changed copies live in a temporary folder, and run against the PySCF that is installed.
"""

import argparse
import re
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path
from xml.etree import ElementTree

TESTS, EXAMPLES = Path("pyscf/lo/test"), Path("examples/local_orb")
# These assert the value at a saddle, which PySCF's own stability test also finds unstable.
SADDLES = {
    "test_ibo.py::test_ibo_PM",
    "test_localizer.py::test_edmiston",
    "test_vvo.py::test_livvo_PM",
}


def migrated(source: str) -> str:
    """The script as a user would change it."""
    source, count = re.subn(r"\bpyscf\.lo\b", "gpuloc.lo", source)
    if count:
        source = re.sub(r"(?m)^([ \t]*import pyscf)[ \t]*$", r"\1, gpuloc", source)
    statement = r"(?m)^([ \t]*from pyscf import [\w, ]*\blo\b[\w, ]*)"
    return re.sub(statement, r"\1; from gpuloc import lo", source)


def _run(arguments: list[str], folder: Path, limit: float) -> str | None:
    """Why Python failed with these arguments, or None."""
    try:
        done = subprocess.run(
            [sys.executable, *arguments], cwd=folder, capture_output=True, text=True, timeout=limit
        )
    except subprocess.TimeoutExpired:
        return f"stopped after {limit:g} s"
    last = (done.stderr or done.stdout).strip().rpartition("\n")[2]
    return last or f"exit status {done.returncode}" if done.returncode else None


def _tests(script: Path, limit: float) -> Iterator[tuple[str, str | None]]:
    report = script.with_suffix(".xml")
    failure = _run(["-m", "pytest", script.name, f"--junitxml={report}"], script.parent, limit)
    if not report.exists():
        yield script.name, failure
        return
    for case in ElementTree.parse(report).iter("testcase"):
        faults = [part.get("message", part.tag) for part in case if "system" not in part.tag]
        yield f"{script.name}::{case.get('name')}", faults[0].split("\n")[0] if faults else None


def _example(script: Path, limit: float) -> Iterator[tuple[str, str | None]]:
    yield script.name, _run([script.name], script.parent, limit)


def main() -> int:
    parser = argparse.ArgumentParser(
        prog="python -m bench.pyscf_lo",
        description=__doc__,
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    parser.add_argument("source", type=Path, help="the top folder of PySCF's source tree")
    parser.add_argument("--unchanged", action="store_true", help="run PySCF itself, to compare")
    parser.add_argument("--limit", type=float, default=1800, help="seconds for one script")
    args = parser.parse_args()
    for needed in (TESTS, EXAMPLES):
        if not (args.source / needed).is_dir():
            parser.error(f"{args.source} has no {needed}; give a clone of PySCF's repository")

    unexpected = 0
    for title, place, pattern, run in [
        ("tests", TESTS, "test_*.py", _tests),
        ("examples", EXAMPLES, "*.py", _example),
    ]:
        with tempfile.TemporaryDirectory() as folder:
            for script in (args.source / place).glob("*.py"):
                text = script.read_text("utf-8")
                Path(folder, script.name).write_text(
                    text if args.unchanged else migrated(text), "utf-8"
                )
            outcomes = [
                outcome
                for script in sorted(Path(folder).glob(pattern))
                for outcome in run(script, args.limit)
            ]
        failed = [(name, cause) for name, cause in outcomes if cause]
        print(f"{len(outcomes) - len(failed)} of {len(outcomes)} {title} pass", flush=True)
        for name, cause in failed:
            print(f"  {name}{' (asserts a saddle)' * (name in SADDLES)}: {cause}")
        unexpected += sum(name not in SADDLES for name, _ in failed)
    return bool(unexpected)


if __name__ == "__main__":
    sys.exit(main())
