"""One measurement, in a process of its own so that its peak memory is its own.

python -m bench.speed.measure '{"tool": "gpuloc", "path": …, "method": …}' prints a JSON row.
"""

import json
import resource
import sys
import time
import warnings

import numpy as np
from pyscf import gto, lo

import gpuloc
from bench.speed import inputs


def run_gpuloc(mol, orbitals, method, device="cpu", save=None, **options):
    """Through the public interface alone, so that any commit can be measured."""
    begin, busy = time.perf_counter(), time.process_time()
    result = gpuloc.localize(mol, orbitals, method=method, device=device, **options)
    seconds, busy = time.perf_counter() - begin, time.process_time() - busy
    if save:
        np.save(save, result.mo_coeff)
    return {
        "seconds": seconds,
        "cpu_seconds": busy,
        "value": result.value,
        "spread": result.spread,
        "stable": result.stable,
        "steps": len(result.history) - 1,
        "region": result.region,
        "phases": dict(result.timings),
    }


def run_pyscf(mol, orbitals, method, to_stable=False):
    begin = time.perf_counter()
    if method == "ibo":
        localized = lo.ibo.ibo(mol, orbitals, verbose=0)
    else:
        kind = {"boys": lo.Boys, "pm": lo.PM, "er": lo.ER}[method]
        localizer = kind(mol, orbitals)
        if method == "pm":
            localizer.pop_method = "mulliken"
        if not to_stable:
            localizer.init_guess = "cholesky"
        localized = localizer.kernel()
        while to_stable:
            rotated, stable = localizer.stability(return_status=True)
            if stable:
                break
            localized = localizer.kernel(rotated)
    seconds = time.perf_counter() - begin
    return {"seconds": seconds, **_judge(mol, localized, method)}


def run_tblite(mol, orbitals, method):
    """tblite localizes only after its own SCF, so a restart is timed with and without that."""
    from tblite.interface import Calculator

    numbers = np.array([gto.charge(mol.atom_pure_symbol(a)) for a in range(mol.natm)])

    def calculator():
        made = Calculator("GFN2-xTB", numbers, mol.atom_coords(), charge=mol.charge, uhf=mol.spin)
        made.set("verbosity", 0)
        made.add("alpb-solvation", "water")
        return made

    plain, localizing = calculator(), calculator()
    localizing.add("orbital-localization")
    converged = plain.singlepoint()
    seconds = []
    for made in (plain, localizing, plain, localizing):
        begin = time.perf_counter()
        made.singlepoint(converged, copy=True)
        seconds.append(time.perf_counter() - begin)
    return {"seconds": min(seconds[1::2]) - min(seconds[::2])}


def _judge(mol, orbitals, method):
    """A peer's orbitals in gpuloc's terms."""
    if orbitals.shape[1] > 150 and method == "boys":
        centres = np.einsum("xpi,pi->xi", mol.intor("int1e_r") @ orbitals, orbitals)
        second = np.vdot(mol.intor("int1e_r2") @ orbitals, orbitals)
        return {"value": (centres**2).sum(), "spread": second - (centres**2).sum()}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", gpuloc.ConvergenceWarning)
        result = gpuloc.localize(
            mol, orbitals, method=method, device="cpu", start="given", max_steps=0
        )
    return {"value": result.value, "spread": result.spread}


TOOLS = {"gpuloc": run_gpuloc, "pyscf": run_pyscf, "tblite": run_tblite}


def main(tool, path, method, spin=0, options=None):
    mol, orbitals = inputs.read(path, spin)
    row = TOOLS[tool](mol, orbitals, method, **(options or {}))
    sizes = {"atoms": mol.natm, "aos": len(orbitals), "n": orbitals.shape[1]}
    return {**row, **sizes, "peak": _peak(), "package": gpuloc.__path__[0]}


def _peak():
    # On Linux ru_maxrss starts from the parent's, so the process' own mark is read instead.
    try:
        with open("/proc/self/status") as status:
            return next(int(line.split()[1]) * 1024 for line in status if "VmHWM" in line)
    except OSError:
        return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss


if __name__ == "__main__":
    print(json.dumps(main(**json.loads(sys.argv[1]))))
