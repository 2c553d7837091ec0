"""python -m bench.speed: time gpuloc and its peers, and write the tables and plots."""

import argparse
import io
import json
import os
import platform
import subprocess
import sys
import tarfile
from pathlib import Path

import numpy as np
import pyscf

import gpuloc
from bench.speed import cp2k, inputs, rates, report, site
from bench.speed.structures import SERIES
from gpuloc.device import compiler

ROOT = Path(__file__).resolve().parents[2]
SUITES = (
    "zinc-finger",
    "small",
    "peers",
    "rubredoxin",
    "ferredoxin",
    "plastocyanin",
    "all-electron",
    "large-all-electron",
    "dft",
    "cp2k",
    "virtuals",
    "growth",
)
SIZES = (150, 320, 700, 1500)
SHORT = 10  # A row that takes fewer seconds is the median of three runs.


class Bench:
    def __init__(self, options):
        self.options = options
        self.output = inputs.CACHE / f"speed-{options.device}.json"
        self.results = {"rows": []}
        if options.resume and self.output.exists():
            self.results = json.loads(self.output.read_text())
        self.other = options.against and _checkout(options.against)
        self.results["machine"] = {
            **rates.machine(options.device),
            "device": options.device,
            "processor": _processor(),
            "cores": os.cpu_count(),
            "pyscf": pyscf.__version__,
        }
        # The kernels are compiled once for each machine, which no row should pay for.
        for source in compiler.sources(".cpp"):
            compiler.host_library(source)

    def measure(self, system, tool, path, method, *, spin=0, label="", cap=None, **options):
        """Run one measurement unless it is there already, and save all so far."""
        key = {"system": system, "tool": tool, "method": method, "spin": spin, "label": label}
        for row in self.results["rows"]:
            if key.items() <= row.items():
                return row
        if tool == "gpuloc":
            options["device"] = self.options.device
        job = {"tool": tool, "path": str(path), "method": method, "spin": spin, "options": options}
        places = [(job, ROOT, cap)]
        if tool == "gpuloc" and self.other:
            unsaved = {name: value for name, value in options.items() if name != "save"}
            places.append(({**job, "options": unsaved}, self.other, self.options.limit))
        runs = [[_in_own_process(*place) for place in places]]
        # A short run feels the machine's other load most. tblite's row has repeats of its own.
        if all(run.get("seconds", SHORT) < SHORT for run in runs[0]) and tool != "tblite":
            runs += [[_in_own_process(*place) for place in places] for _ in range(2)]
        own, *others = (
            sorted(repeats, key=lambda run: run.get("seconds", np.inf))[len(repeats) // 2]
            for repeats in zip(*runs, strict=True)
        )
        row = {**key, **own}
        if others:
            row["against"] = {"commit": self.other.name, **others[0]}
        print(*key.values(), *map(report.outcome, (own, *others)), flush=True)
        self.results["rows"].append(row)
        self.save()
        return row

    def save(self):
        self.output.parent.mkdir(parents=True, exist_ok=True)
        self.output.write_text(json.dumps(self.results, indent=1))

    def structure(self, name):
        found = sorted((self.options.data / "protein").glob(f"{name}*.xyz"))
        if not found:
            raise SystemExit(f"{self.options.data / 'protein'} has no {name}*.xyz")
        return found[0]

    def protein(self, name):
        return inputs.protein(self.structure(name), self.options.xtb_accuracy)

    def each_spin(self, system, path, methods):
        spins = (0, 1) if inputs.read(path)[0].spin and not self.options.alpha_only else (0,)
        for method in methods:
            for spin in spins:
                self.measure(system, "gpuloc", path, method, spin=spin)

    def run(self, suite):
        zinc_finger, cap = self.options.data / "scf" / "zinc_finger.chk", self.options.cap
        if suite == "small":
            for name in ("ni_co4", "pyridine"):
                for method in ("npl", "boys", "pm", "ibo", "er"):
                    self.measure(name, "gpuloc", zinc_finger.with_stem(name), method)
        elif suite == "zinc-finger":
            self.each_spin("zinc finger", zinc_finger, ("npl", "boys", "pm", "ibo", "ndl"))
        elif suite == "peers":
            for name in ("ni_co4", "pyridine"):
                for method in ("boys", "pm"):
                    path = zinc_finger.with_stem(name)
                    self.measure(name, "gpuloc", path, method)
                    self.measure(name, "pyscf", path, method, cap=cap, to_stable=True)
            for tool in ("gpuloc", "pyscf", "tblite"):
                self.measure("zinc finger", tool, zinc_finger, "boys", cap=cap)
        elif suite == "rubredoxin":
            self.rubredoxin()
        elif suite in ("ferredoxin", "plastocyanin"):
            self.each_spin(suite, self.protein(suite), ("npl", "boys", "ibo"))
        elif suite == "all-electron":
            path = inputs.all_electron(self.protein("zinc_finger"))
            self.measure("zinc finger, def2-SVP", "gpuloc", path, "npl")
        elif suite == "large-all-electron":
            name, path = "ferredoxin, def2-SVP", inputs.all_electron(self.protein("ferredoxin"))
            self.measure(name, "gpuloc", path, "npl", label="around Fe", around="Fe")
            self.measure(name, "gpuloc", path, "npl")
        elif suite == "dft":
            path, cycle = site.orbitals(self.structure("zinc_finger"))
            self.measure("zinc site, PBE/def2-SVP", "gpuloc", path, "npl")["scf_cycle"] = cycle
            self.save()
        elif suite == "cp2k":
            self.from_cp2k()
        elif suite == "virtuals":
            self.virtuals()
        else:
            for size in SIZES:
                for name in SERIES:
                    self.measure(name, "gpuloc", inputs.series(name, size), "npl", label=str(size))

    def from_cp2k(self):
        path, times = cp2k.orbitals(self.structure("zinc_finger"), self.options.cp2k_atoms)
        saved = str(path.with_name("npl.npy"))
        row = self.measure("zinc finger, CP2K PBE/DZVP", "gpuloc", path, "npl", save=saved)
        if "seconds" in row and "exact_gradient" not in row:
            row |= times | {
                "exact_gradient": cp2k.exact_gradient(inputs.read(path)[0], np.load(saved))
            }
            self.save()

    def virtuals(self):
        name, path = "dipeptide's virtuals", inputs.dipeptide_virtuals(self.options.data)
        self.measure(name, "pyscf", path, "boys", cap=self.options.cap)
        self.each_spin(name, path, ("boys", "variance", "fourth-moment"))
        path = inputs.virtuals(inputs.all_electron(self.protein("zinc_finger")))
        self.each_spin("zinc finger's virtuals, def2-SVP", path, ("boys", "variance"))

    def rubredoxin(self):
        path = self.protein("rubredoxin")
        whole, part = (str(path.with_name(f"{name}.npy")) for name in ("whole", "region"))
        self.measure("rubredoxin", "gpuloc", path, "npl", save=whole)
        self.each_spin("rubredoxin", path, ("npl",))
        row = self.measure(
            "rubredoxin", "gpuloc", path, "npl", label="around Fe", around="Fe", save=part
        )
        if "seconds" in row and "overlap" not in row:
            row["overlap"], row["compared"] = _site_overlap(path, np.load(whole), np.load(part))
            self.save()


def _checkout(commit):
    """A folder that holds that commit's package beside this benchmark."""

    def git(*arguments):
        done = subprocess.run(["git", *arguments], cwd=ROOT, capture_output=True)
        if done.returncode:
            raise SystemExit(f"--against {commit}: {done.stderr.decode().strip()}")
        return done.stdout

    name = git("rev-parse", "--verify", "--short", f"{commit}^{{commit}}").decode().strip()
    folder = inputs.CACHE / "commits" / name
    with tarfile.open(fileobj=io.BytesIO(git("archive", name, "gpuloc"))) as archive:
        archive.extractall(folder, filter="data")
    (folder / "bench").unlink(missing_ok=True)
    (folder / "bench").symlink_to(ROOT / "bench")
    return folder


def _in_own_process(job, folder, cap):
    """Measure with the package in `folder`, which Python finds before any that is installed."""
    command = [sys.executable, "-m", "bench.speed.measure", json.dumps(job)]
    kernels = inputs.CACHE.with_name("gpuloc-kernels")
    compiled = set(kernels.glob("*.so"))
    try:
        done = subprocess.run(command, cwd=folder, capture_output=True, text=True, timeout=cap)
    except subprocess.TimeoutExpired:
        return {"cap": cap}
    if done.returncode:
        return {"failed": (done.stderr.strip().splitlines() or ["killed"])[-1]}
    # Another commit compiles its kernels when it first needs them, which is no part of its time.
    if set(kernels.glob("*.so")) - compiled:
        return _in_own_process(job, folder, cap)
    row = json.loads(done.stdout.splitlines()[-1])
    if Path(row.pop("package")).resolve().parent != folder.resolve():
        raise SystemExit(f"Python imported another gpuloc than the one in {folder}")
    return row


def _site_overlap(path, whole, part):
    """The least overlap of the full run's Fe 3d and Fe–S orbitals with the region's."""
    mol = inputs.read(path)[0]
    dual = mol.intor("int1e_ovlp") @ whole
    on_iron = (whole * dual)[mol.search_ao_label("Fe")].sum(0) > 0.05
    return float(abs(part.T @ dual[:, on_iron]).max(0).min()), int(on_iron.sum())


def _processor():
    try:
        lines = Path("/proc/cpuinfo").read_text().splitlines()
        return next(line.split(":")[1].strip() for line in lines if "model name" in line)
    except (OSError, StopIteration):
        return platform.processor()


def main():
    parser = argparse.ArgumentParser(prog="python -m bench.speed", description=__doc__)
    parser.add_argument("suites", nargs="*", help=f"of {', '.join(SUITES)} (default: all)")
    parser.add_argument("--protein", type=Path, help="time this .xyz file instead")
    parser.add_argument("--device", default="cpu", help="cpu, cuda or cuda:N")
    parser.add_argument(
        "--data",
        type=Path,
        default=ROOT.parent / "shared" / "data",
        help="the folder of inputs that docs/performance.md describes",
    )
    parser.add_argument("--against", metavar="COMMIT", help="also run each row on this commit")
    parser.add_argument("--limit", type=float, help="seconds that the other commit may take")
    parser.add_argument(
        "--xtb-accuracy", type=float, default=1, help="xtb's --acc, for proteins not yet cached"
    )
    parser.add_argument("--cp2k-atoms", type=int, help="give CP2K only a piece of this size")
    parser.add_argument("--cap", type=float, default=180, help="seconds that a peer may take")
    parser.add_argument("--alpha-only", action="store_true", help="skip the β orbitals")
    parser.add_argument("--resume", action="store_true", help="keep the rows measured so far")
    parser.add_argument("--write-docs", action="store_true", help="rewrite docs/performance.md")
    options = parser.parse_args()
    if unknown := set(options.suites) - set(SUITES):
        parser.error(f"unknown suite {', '.join(unknown)}; choose from {', '.join(SUITES)}")
    suites = options.suites or ([] if options.protein else SUITES)
    if set(suites) - {"growth"} and not options.data.is_dir():
        parser.error(f"{options.data} is absent; give --data, --protein FILE or the suite growth")
    try:
        bench = Bench(options)
    except gpuloc.GpulocError as error:
        parser.error(str(error))
    if options.protein:
        path, name = inputs.protein(options.protein, options.xtb_accuracy), options.protein.stem
        bench.measure(name, "pyscf", path, "boys", cap=options.cap)
        bench.each_spin(name, path, ("npl", "boys", "pm", "ibo", "ndl"))
    for suite in suites:
        bench.run(suite)
    print(report.tables(bench.results))
    if options.write_docs:
        report.write_docs(bench.results, ROOT / "docs")


if __name__ == "__main__":
    main()
