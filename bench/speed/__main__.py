"""python -m bench.speed: time gpuloc and its peers, and write the tables and plots."""

import argparse
import json
import os
import platform
import subprocess
import sys
from pathlib import Path

import numpy as np
import pyscf

import gpuloc
from bench.speed import inputs, rates, report
from bench.speed.structures import SERIES

ROOT = Path(__file__).resolve().parents[2]
SUITES = ("zinc-finger", "rubredoxin", "small", "peers", "growth", "large", "all-electron")
SIZES = (150, 320, 700, 1500)
SHORT = 15  # A row that takes fewer seconds is the median of three runs.


class Bench:
    def __init__(self, options):
        self.options = options
        self.output = inputs.CACHE / f"speed-{options.device}.json"
        self.results = {"rows": []}
        if options.resume and self.output.exists():
            self.results = json.loads(self.output.read_text())
        self.results["machine"] = {
            **rates.machine(options.device),
            "device": options.device,
            "processor": _processor(),
            "cores": os.cpu_count(),
            "pyscf": pyscf.__version__,
        }

    def measure(self, system, tool, path, method, *, spin=0, label="", cap=None, **options):
        """Run one measurement unless it is there already, and save all so far."""
        key = {"system": system, "tool": tool, "method": method, "spin": spin, "label": label}
        for row in self.results["rows"]:
            if key.items() <= row.items():
                return row
        if tool == "gpuloc":
            options["device"] = self.options.device
        job = {"tool": tool, "path": str(path), "method": method, "spin": spin, "options": options}
        found = _in_own_process(job, cap)
        # A short run feels the machine's other load most. tblite's row has repeats of its own.
        if found.get("seconds", SHORT) < SHORT and tool != "tblite":
            runs = [found, _in_own_process(job, cap), _in_own_process(job, cap)]
            found = sorted(runs, key=lambda run: run.get("seconds", np.inf))[1]
        row = {**key, **found}
        print(*key.values(), report.outcome(row), flush=True)
        self.results["rows"].append(row)
        self.save()
        return row

    def save(self):
        self.output.parent.mkdir(parents=True, exist_ok=True)
        self.output.write_text(json.dumps(self.results, indent=1))

    def protein(self, name):
        return inputs.protein(next((self.options.data / "protein").glob(f"{name}*.xyz")))

    def each_spin(self, system, path, methods):
        spins = (0, 1) if inputs.read(path)[0].spin and not self.options.alpha_only else (0,)
        for method in methods:
            for spin in spins:
                self.measure(system, "gpuloc", path, method, spin=spin)

    def run(self, suite):
        zinc_finger = self.options.data / "scf" / "zinc_finger.chk"
        if suite == "small":
            for name in ("ni_co4", "pyridine"):
                path = self.options.data / "scf" / f"{name}.chk"
                for method in ("boys", "pm", "er"):
                    self.measure(name, "gpuloc", path, method)
                    self.measure(name, "pyscf", path, method, cap=self.options.cap, to_stable=True)
                self.measure(name, "gpuloc", path, "npl")
        elif suite == "zinc-finger":
            self.measure("zinc finger", "pyscf", zinc_finger, "boys")
            self.each_spin("zinc finger", zinc_finger, ("npl", "boys", "pm", "ibo", "ndl"))
        elif suite == "peers":
            for tool, method in (("pyscf", "pm"), ("pyscf", "ibo"), ("plain", "npl")):
                self.measure("zinc finger", tool, zinc_finger, method, cap=self.options.cap)
            self.measure("zinc finger", "tblite", zinc_finger, "boys")
        elif suite == "rubredoxin":
            self.rubredoxin()
        elif suite == "large":
            for name in ("ferredoxin", "plastocyanin"):
                self.each_spin(name, self.protein(name), ("npl", "boys", "ibo"))
        elif suite == "all-electron":
            path = inputs.all_electron(self.protein("zinc_finger"))
            self.measure("zinc finger, def2-SVP", "gpuloc", path, "npl")
        else:
            for size in SIZES:
                for name in SERIES:
                    self.measure(name, "gpuloc", inputs.series(name, size), "npl", label=str(size))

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


def _in_own_process(job, cap):
    command = [sys.executable, "-m", "bench.speed.measure", json.dumps(job)]
    try:
        done = subprocess.run(command, cwd=ROOT, capture_output=True, text=True, timeout=cap)
    except subprocess.TimeoutExpired:
        return {"cap": cap}
    if done.returncode:
        return {"failed": (done.stderr.strip().splitlines() or ["killed"])[-1]}
    return json.loads(done.stdout.splitlines()[-1])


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
    parser.add_argument("--data", type=Path, default=ROOT.parent / "shared" / "data")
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
        path, name = inputs.protein(options.protein), options.protein.stem
        bench.measure(name, "pyscf", path, "boys", cap=options.cap)
        bench.each_spin(name, path, ("npl", "boys", "pm", "ibo", "ndl"))
    for suite in suites:
        bench.run(suite)
    print(report.tables(bench.results))
    if options.write_docs:
        report.write_docs(bench.results, ROOT / "docs")


if __name__ == "__main__":
    main()
