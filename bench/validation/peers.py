"""PySCF's Pipek-Mezey and Boys at their defaults, under a limit of CPU time."""

import signal
import time
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

import numpy as np
from pyscf import lo

import gpuloc
from bench.validation.runs import measured

LIMIT = 30  # CPU seconds for one complex, and as many again for the stability test.
PEERS = {"pm": lo.PM, "boys": lo.Boys}


class _OutOfTime(BaseException):
    """Not an Exception, so that no handler in PySCF takes it for one of its own."""


@contextmanager
def _limited(seconds: float) -> Iterator[None]:
    def stop(*_: Any) -> None:
        raise _OutOfTime

    previous = signal.signal(signal.SIGPROF, stop)
    signal.setitimer(signal.ITIMER_PROF, seconds)
    try:
        yield
    finally:
        signal.setitimer(signal.ITIMER_PROF, 0)
        signal.signal(signal.SIGPROF, previous)


def _left_to_gain(localizer: Any, method: str) -> float:
    """How much gpuloc improves PySCF's orbitals, by PySCF's own cost function."""
    mol, coeff = localizer.mol, localizer.mo_coeff
    options = {"charges": "meta-lowdin"} if method == "pm" else {}
    further = gpuloc.localize(mol, coeff, method=method, start="given", device="cpu", **options)
    before, after = (PEERS[method](mol, c).cost_function() for c in (coeff, further.mo_coeff))
    return float(after - before if method == "pm" else before - after)


def run(wfn: gpuloc.Wavefunction, method: str) -> dict[str, Any]:
    """As `measured`, with PySCF's own verdicts; `stable` is None if its test ran out of time."""
    np.random.seed(0)  # PySCF perturbs a stationary start with NumPy's global generator.
    localizers = [PEERS[method](wfn.mol, c[:, n > 0]) for c, n, _ in wfn.spins()]
    converged, started = {}, time.process_time()
    try:
        with _limited(LIMIT):
            for spin, localizer in enumerate(localizers):
                localizer.kernel(callback=lambda env, s=spin: converged.update({s: env["conv"]}))
    except _OutOfTime:
        return {"finished": False, "converged": False, "stable": False, "seconds": LIMIT}
    seconds, coeffs = time.process_time() - started, []
    for localizer, (coeff, occupation, _) in zip(localizers, wfn.spins(), strict=True):
        coeffs.append(coeff.copy())
        coeffs[-1][:, occupation > 0] = localizer.mo_coeff
    stable: bool | None = all(converged.values())
    try:
        with _limited(LIMIT):
            stable = stable and all(one.stability(return_status=True)[1] for one in localizers)
    except _OutOfTime:
        stable = None
    # No step is taken: this only wraps the orbitals for the analysis, and gives Boys' L.
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", gpuloc.ConvergenceWarning)
        given = replace(wfn, mo_coeff=np.array(coeffs) if wfn.unrestricted else coeffs[0])
        state = gpuloc.localize_scf(given, method="boys", start="given", max_steps=0, device="cpu")
        gain = sum(_left_to_gain(localizer, method) for localizer in localizers)
    flags = {"finished": True, "converged": all(converged.values()), "stable": stable}
    return {**measured(state), **flags, "seconds": seconds, "gain": gain}
