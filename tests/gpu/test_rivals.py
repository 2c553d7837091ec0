"""The search for higher maxima and the check for merged bonds, on the device path."""

import numpy as np
import pytest
from pyscf import gto, scf

import gpuloc
from gpuloc.driver import optimize
from gpuloc.driver.plan import LARGE
from gpuloc.solver import ascent
from gpuloc.solver.kernels.samples import hydrogens
from tests.molecules import occupied
from tests.solver.test_rivals import shell, shells_among_others


@pytest.mark.slow
@pytest.mark.parametrize("method", ["npl", "pm"])
def test_the_rivals_are_the_cpus(cupy, method):
    cpu, gpu = (
        gpuloc.localize(*occupied("benzene"), method=method, device=d) for d in ("cpu", "cuda")
    )
    assert [r.orbitals for r in gpu.rivals] == [r.orbitals for r in cpu.rivals] != []


@pytest.mark.slow
def test_a_shell_is_moved_to_its_best_maximum(cupy, monkeypatch):
    tensor, maximize = shells_among_others(1, 3), optimize.maximize
    # The default start would be the lower maximum only by chance.
    monkeypatch.setattr(
        optimize, "maximize", lambda o, h, _, *rest: maximize(o, h, lambda _: cupy.eye(8), *rest)
    )
    result = gpuloc.localize_operators(tensor, device="cuda")
    assert result.value - (np.einsum("fii->fi", tensor) ** 2).sum() == pytest.approx(shell()[1])


def test_merged_bonds_are_named(cupy):
    mf = scf.RHF(gto.M(atom="H 0 0 1.54; Zn 0 0 0; H 0 0 -1.54", basis="3-21g", verbose=0)).run()
    with pytest.warns(gpuloc.GpulocWarning, match="sum and difference.*H1 and H3"):
        gpuloc.localize_scf(mf, orbitals="valence", device="cuda")


@pytest.mark.slow
def test_a_large_set_without_shells_pays_one_wait_for_the_search(machine, monkeypatch):
    seen, original = [], ascent.search_round

    def watched(walk, *arguments):
        walk.model()  # The next Newton step needs it anyway.
        counters = machine.waits, machine.launches, machine.uploads
        before = [counter.total() for counter in counters]
        original(walk, *arguments)
        seen.append([c.total() - old for c, old in zip(counters, before, strict=True)])

    monkeypatch.setattr(ascent, "search_round", watched)
    gpuloc.localize(*hydrogens(LARGE + 3), device="cuda")
    ((waits, launches, uploaded),) = seen
    assert waits == 1 and launches < 30 and uploaded < 10_000
