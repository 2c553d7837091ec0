"""A script that runs one tblite SCF: `python xtb_worker.py FOLDER [PYSCF_LIB]`.

It reads FOLDER/in.npz, prints tblite's log, and writes FOLDER/out.npz if the SCF converges and
is confirmed. A process of its own can be interrupted at once, which the Fortran call can't, and
may be given a faster BLAS without changing the symbols that the caller's libraries see.
"""

import contextlib
import ctypes
import os
import sys
from pathlib import Path
from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits

TEMPERATURE = 9.5e-4  # hartree: 300 K, xTB's standard
UNCONVERGED = 3  # exit status
UNCONFIRMED = 4  # exit status
ATTEMPTS: tuple[tuple[str, dict[str, Any]], ...] = (
    ("Broyden mixing", {}),
    ("stronger damping", {"mixer-damping": 0.1, "max-iter": 400}),
    (
        "annealing from 5000 K",
        {"mixer-damping": 0.1, "max-iter": 600, "annealing": (0.0158, 50, 100)},
    ),
)
# A water molecule in bohr, and its GFN2-xTB energy in ALPB water in hartree. The margin leaves
# room for revisions of the solvent model; a broken library is off by whole hartrees.
WATER = np.array([[0, 0, 0], [0, 1.430523, 1.109269], [0, -1.430523, 1.109269]])
WATER_ENERGY, WATER_MARGIN = -5.08482, 5e-3


def preload(folder: Path) -> None:
    """Put the OpenBLAS in PySCF's library folder before the slow reference BLAS of tblite's wheel.

    Only OpenBLAS may be made global. PySCF's own libraries link to an old OpenMP runtime, and
    tblite would take half of its OpenMP calls from that and half from the system's. Each thread
    then runs the whole of a shared loop, and the SCF converges to nonsense.
    """
    with contextlib.suppress(OSError):
        # The OpenBLAS in PySCF's wheel predates recent CPUs, and gives them its SSE kernels.
        if {"avx2", "fma"} <= set(Path("/proc/cpuinfo").read_text().split()):
            os.environ.setdefault("OPENBLAS_CORETYPE", "Haswell")
    for blas in folder.glob("libopenblas*.so"):
        with contextlib.suppress(OSError):
            # This library knows where OpenBLAS finds its Fortran runtime, and loads both.
            ctypes.CDLL(str(folder / "libnp_helper.so"), mode=ctypes.RTLD_LOCAL)
            ctypes.CDLL(str(blas), mode=ctypes.RTLD_GLOBAL)


def calculator_for(job: Any, settings: dict[str, Any]) -> Any:
    from tblite.interface import Calculator

    calculator = Calculator(
        "GFN2-xTB",
        job["numbers"],
        job["positions"],
        charge=float(job["charge"]),
        uhf=int(job["spin"]),
        color=False,
        logger=lambda line: print(line, flush=True),
    )
    calculator.add("alpb-solvation", "water")
    for name, value in {"temperature": TEMPERATURE, **settings}.items():
        calculator.set(name, value)
    return calculator


def quiet_energy(job: Any, settings: dict[str, Any], start: Any = None) -> float:
    """The energy of an SCF that prints nothing, or NaN if it doesn't converge."""
    from tblite.exceptions import TBLiteRuntimeError

    try:
        calculator = calculator_for(job, {"verbosity": 0, **settings})
        return float(calculator.singlepoint(start).get("energy"))
    except TBLiteRuntimeError:
        return float("nan")


def reproduces_water() -> bool:
    """Whether this process, with its libraries and its threads, gets a known energy right."""
    water = {"numbers": np.array([8, 1, 1]), "positions": WATER, "charge": 0, "spin": 0}
    energy = quiet_energy(water, {})
    if not (right := abs(energy - WATER_ENERGY) < WATER_MARGIN):
        print(f"water has an energy of {energy:.5f} hartree, not {WATER_ENERGY}")
    return right


def confirmed(job: Any, result: Any) -> bool:
    """Whether the state is also self-consistent in a Hamiltonian built anew, on one thread.

    That takes two cycles if it is. `result` is overwritten.
    """
    energy = float(result.get("energy"))
    with threadpool_limits(1):
        again = quiet_energy(job, {"accuracy": 30, "mixer-damping": 0.05, "max-iter": 30}, result)
    if not (right := abs(again - energy) < 1e-4 + 1e-6 * len(job["numbers"])):
        print(f"its energy is {energy:.5f} hartree, but {again:.5f} when repeated on one thread")
    return right


def main(folder: Path, libraries: list[str]) -> int:
    for library in libraries:
        preload(Path(library))
    from tblite.exceptions import TBLiteRuntimeError

    if not reproduces_water():
        return UNCONFIRMED
    job = np.load(folder / "in.npz")
    for attempt, (_, settings) in enumerate(ATTEMPTS):
        calculator = calculator_for(job, settings)
        try:
            result = calculator.singlepoint()
        except TBLiteRuntimeError as error:
            print(error, flush=True)
            continue
        shells = calculator.get("orbital-map")
        out = {
            "attempt": attempt,
            "atoms": calculator.get("shell-map")[shells],
            "l": calculator.get("angular-momenta")[shells],
            "e_tot": result.get("energy"),
            "coeff": result.get("orbital-coefficients"),
            "occ": result.get("orbital-occupations"),
            "energy": result.get("orbital-energies"),
        }
        if not confirmed(job, result):
            return UNCONFIRMED
        np.savez(folder / "out.npz", **out)
        return 0
    return UNCONVERGED


if __name__ == "__main__":
    sys.exit(main(Path(sys.argv[1]), sys.argv[2:]))
