"""Count what a job asks of a GPU, with the real CuPy over the tests' mock of the CUDA runtime.

    python bench/gpu_counts.py WAVEFUNCTION [METHOD ...] [--json OUT] [--detail]

It needs the `test` extra and g++, and no GPU. The occupied orbitals of the first spin are localized
on the CPU and on the device path, on one thread, and the two values must agree.

    launches        kernel launches, library calls, and fills and copies within the device
    waits           downloads, sorts, factorizations and anything else that the host waits for
    bytes_up        bytes uploaded
    kernels         distinct kernels that a first run compiles
    host_share      the host's CPU time outside the mock, over that of the whole job on the CPU
    float64_share   the share of multiply-adds in float64, in CUDA's libraries and gpuloc's kernels
"""

import argparse
import copy
import importlib
import json
import sys
import time
from collections import Counter
from pathlib import Path

sys.path.insert(0, str(Path(__file__).resolve().parents[1]))

from threadpoolctl import threadpool_limits

import gpuloc
from gpuloc.device import native
from gpuloc.device.memory import format_size, parse_size
from gpuloc.device.samples import hydrogens
from gpuloc.functionals import METHODS
from tests.gpu import runtime

AGREEMENT = 1e-8


def timed(mol, orbitals, method, device):
    """The result, and the CPU seconds that it took."""
    begin = time.process_time()
    result = gpuloc.localize(mol, orbitals, method=method, device=device)
    return result, time.process_time() - begin


def count(mol, orbitals, method, memory, detail):
    """The six counts of one job, which are also printed."""
    # A small job first, so that neither time includes Python's imports.
    gpuloc.localize(*hydrogens(3), method=method, device="cpu")
    expected, cpu_seconds = timed(mol, orbitals, method, "cpu")
    with runtime.gpus(memory) as live, native.counting(runtime.install()) as own:
        # The tally's own traffic, before and after the job, is not counted.
        live.reset((memory,))
        result, seconds = timed(mol, orbitals, method, "cuda")
        machine = copy.deepcopy(live)
    arithmetic = machine.multiply_adds + Counter(own)
    counts = {
        "launches": machine.launches.total(),
        "waits": machine.waits.total(),
        "bytes_up": machine.uploads.total(),
        "kernels": sum(module.count_kernels() for module in machine.modules),
        "host_share": (seconds - machine.seconds) / cpu_seconds,
        "float64_share": arithmetic["float64"] / max(1, arithmetic.total()),
    }
    print(f"\n{method}: L = {result.value:.9f}, and {expected.value:.9f} on the CPU")
    for key, value in counts.items():
        print(f"  {key:<15}{value:>15,{'.3f' if isinstance(value, float) else ''}}")
    print(
        f"  The host took {seconds - machine.seconds:.2f} CPU seconds, and {cpu_seconds:.2f} "
        f"for the whole job on the CPU.\n  {arithmetic.total():.2g} multiply-adds, "
        f"{format_size(sum(machine.downloads))} downloaded, and at most "
        f"{format_size(machine.peak)} of device memory, CuPy's pool included."
    )
    if detail:
        print_largest("Launches, by kernel", machine.launches, detail)
        print_largest("Launches, by line", machine.launching_lines, detail)
        print_largest("Waits, by line", machine.waits, detail)
        print_largest("Bytes uploaded, by line", machine.uploads, detail)
        print_largest("Kernels, by first use", Counter(machine.modules.values()), detail)
    if not abs(result.value - expected.value) <= AGREEMENT * max(1, abs(expected.value)):
        sys.exit(f"{method}: the device path and the CPU disagree")
    return counts


def print_largest(title, counts, most):
    print(f"\n  {title}")
    for name, number in counts.most_common(most):
        print(f"  {number:>15,}  {name}")


def main():
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("wavefunction")
    parser.add_argument("methods", nargs="*", metavar="method", help=", ".join(METHODS))
    parser.add_argument("--json", type=Path, metavar="OUT", help="write the counts of each method")
    parser.add_argument("--memory", default="12GB", help="of the card (default: 12GB)")
    parser.add_argument(
        "--detail",
        nargs="?",
        type=int,
        const=30,
        metavar="N",
        help="list the N kernels and lines that cause the most (default: 30)",
    )
    args = parser.parse_args()
    if unknown := sorted(set(args.methods) - set(METHODS)):
        parser.error(f"unknown method {unknown[0]}; choose from {', '.join(METHODS)}")
    if runtime.obstacle():
        parser.error(runtime.obstacle())
    runtime.install()
    for module in ("cupyx.cusolver", "cupyx.lapack", "cupyx.scipy.linalg"):
        importlib.import_module(module)
    # Its kernels are device code, which the mock can't run.
    sys.modules["gpu4pyscf"] = None

    wfn = gpuloc.load(args.wavefunction)
    coeff, occ, _ = wfn.spins()[0]
    orbitals = coeff[:, occ > 0.5]
    print(f"{wfn.mol.natm} atoms, {wfn.mol.nao} basis functions, {orbitals.shape[1]} orbitals")
    # Idle threads spin, and their time couldn't be told apart from the host's own.
    with threadpool_limits(1):
        counts = {
            method: count(wfn.mol, orbitals, method, parse_size(args.memory), args.detail)
            for method in args.methods or ["npl"]
        }
    if args.json:
        args.json.write_text(json.dumps(counts, indent=2) + "\n")


if __name__ == "__main__":
    main()
