"""Count what a job asks of a GPU, by running it through the tests' stand-in for CuPy.

    python bench/gpu_counts.py WAVEFUNCTION [METHOD ...]

It needs the `test` extra and g++, and no GPU. The occupied orbitals of the first spin are
localized. The integrals come from PySCF, as they do where GPU4PySCF is not installed.
"""

import argparse
import sys
from pathlib import Path
from unittest import mock

sys.path.insert(0, str(Path(__file__).resolve().parents[1]))

import gpuloc
from gpuloc.device.memory import format_size, parse_size
from gpuloc.driver import search
from gpuloc.functionals import METHODS
from gpuloc.solver import tournament
from tests.gpu import launches, stand_in

ROWS = {
    "launches": "Launches of gpuloc's kernels",
    "operations": "CuPy operations",
    "syncs": "Waits for the device",
    "uploads": "Uploads",
    "bytes up": "Bytes uploaded",
    "downloads": "Downloads",
    "bytes down": "Bytes downloaded",
    "bytes touched": "Bytes of operands on the device",
    "flops": "FLOPs in matrix products",
}


def count(mol, orbitals, method, memory):
    """The result, the peak bytes, and the counts of each part of the job."""
    marks, sweeps = [], []
    maximize, sweep = search.maximize, tournament.sweep

    def marked(*arguments):
        marks.append(machine.counts.copy())
        return maximize(*arguments)

    def counted(*arguments):
        before = machine.counts.copy()
        sweep(*arguments)
        sweeps.append(machine.counts - before)

    with (
        stand_in.installed(capacities=(memory,)) as machine,
        mock.patch.object(search, "maximize", marked),
        mock.patch.object(tournament, "sweep", counted),
    ):
        result = gpuloc.localize(mol, stand_in.module.asarray(orbitals), method=method)
    parts = {
        "Start and operators": marks[0],
        "Search": machine.counts - marks[0],
        "Whole job": machine.counts,
        "Of it, inside sweeps": sum(sweeps, type(machine.counts)()),
    }
    return result, machine.peak, parts


def _cell(key, value):
    if key == "flops":
        return f"{value:.2g}"
    return format_size(value) if key.startswith("bytes") and value else f"{value:,}"


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("wavefunction")
    parser.add_argument("methods", nargs="*", metavar="method", help=", ".join(METHODS))
    parser.add_argument("--memory", default="8GB", help="of the card (default: 8GB)")
    args = parser.parse_args()
    wfn = gpuloc.load(args.wavefunction)
    coeff, occ, _ = wfn.spins()[0]
    orbitals = coeff[:, occ > 0.5]
    print(f"{wfn.mol.natm} atoms, {wfn.mol.nao} basis functions, {orbitals.shape[1]} orbitals")
    launches.build()
    for method in args.methods or ["npl"]:
        result, peak, parts = count(wfn.mol, orbitals, method, parse_size(args.memory))
        print(
            f"\n{method}: L = {result.value:.9f}, stable = {result.stable}, "
            f"{len(result.history) - 1} steps, {result.storage} operators, "
            f"peak device memory {format_size(peak)}\n"
        )
        print("| |", " | ".join(parts), "|\n|---|" + "--:|" * len(parts))
        for key, label in ROWS.items():
            cells = " | ".join(_cell(key, counts[key]) for counts in parts.values())
            print(f"| {label} | {cells} |", flush=True)


if __name__ == "__main__":
    main()
