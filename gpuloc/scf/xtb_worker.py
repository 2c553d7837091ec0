"""A script that runs one tblite SCF: `python xtb_worker.py FOLDER [BLAS]`.

It reads FOLDER/in.npz, prints tblite's log, and writes FOLDER/out.npz if the SCF converges. A
process of its own can be interrupted at once, which the Fortran call can't, and may be given a
faster BLAS without changing the symbols that the caller's libraries see.
"""

import contextlib
import ctypes
import os
import sys
from pathlib import Path
from typing import Any

import numpy as np

TEMPERATURE = 9.5e-4  # hartree: 300 K, xTB's standard
UNCONVERGED = 3  # exit status
ATTEMPTS: tuple[tuple[str, dict[str, Any]], ...] = (
    ("Broyden mixing", {}),
    ("stronger damping", {"mixer-damping": 0.1, "max-iter": 400}),
    (
        "annealing from 5000 K",
        {"mixer-damping": 0.1, "max-iter": 600, "annealing": (0.0158, 50, 100)},
    ),
)


def preload(libraries: list[str]) -> None:
    """tblite's wheel brings the unoptimized reference BLAS; symbols loaded first take its place."""
    with contextlib.suppress(OSError):
        # The OpenBLAS in PySCF's wheel predates recent CPUs, and gives them its SSE kernels.
        if {"avx2", "fma"} <= set(Path("/proc/cpuinfo").read_text().split()):
            os.environ.setdefault("OPENBLAS_CORETYPE", "Haswell")
    for library in libraries:
        with contextlib.suppress(OSError):
            ctypes.CDLL(library, mode=ctypes.RTLD_GLOBAL)


def main(folder: Path, blas: list[str]) -> int:
    preload(blas)
    from tblite.exceptions import TBLiteRuntimeError
    from tblite.interface import Calculator

    job = np.load(folder / "in.npz")
    for attempt, (_, settings) in enumerate(ATTEMPTS):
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
        try:
            result = calculator.singlepoint()
        except TBLiteRuntimeError as error:
            print(error, flush=True)
            continue
        shells = calculator.get("orbital-map")
        np.savez(
            folder / "out.npz",
            attempt=attempt,
            atoms=calculator.get("shell-map")[shells],
            l=calculator.get("angular-momenta")[shells],
            e_tot=result.get("energy"),
            coeff=result.get("orbital-coefficients"),
            occ=result.get("orbital-occupations"),
            energy=result.get("orbital-energies"),
        )
        return 0
    return UNCONVERGED


if __name__ == "__main__":
    sys.exit(main(Path(sys.argv[1]), sys.argv[2:]))
