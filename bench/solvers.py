"""python bench/solvers.py FOLDER: the sweeps and the seconds of NPL with each solver."""

import sys
import time
from pathlib import Path

import gpuloc


def main(folder):
    for name in ("pyridine", "ni_co4"):
        wfn = gpuloc.load(Path(folder, "scf", f"{name}.chk"))
        orbitals = wfn.mo_coeff[:, wfn.mo_occ > 0]
        gpuloc.localize(wfn.mol, orbitals)  # The first call loads the kernels.
        for solver in ("tournament", "jacobi", "sequential"):
            begin = time.perf_counter()
            result = gpuloc.localize(wfn.mol, orbitals, solver=solver)
            seconds, phases = time.perf_counter() - begin, [step.phase for step in result.history]
            counts = f"{phases.count('sweep')} sweeps, {phases.count('newton')} Newton steps"
            print(f"{name}, {solver}: {counts}, {seconds:.2f} s, L = {result.value:.5f}")


if __name__ == "__main__":
    main(sys.argv[1])
