"""Proof 3, counted: what crosses between the host and the device, and when the host waits."""

import math

import pytest

import gpuloc
from gpuloc.device.samples import hydrogens
from gpuloc.driver import search
from gpuloc.driver.guess import Convention
from gpuloc.solver import tournament
from tests.gpu import jobs, launches


def watch_sweeps(machine, monkeypatch):
    """A list that gets each sweep's (counts, rounds)."""
    seen, sweep = [], tournament.sweep

    def watched(tensor, rotation, rounds, *rest):
        before = machine.counts.copy()
        sweep(tensor, rotation, rounds, *rest)
        seen.append((machine.counts - before, len(rounds)))

    monkeypatch.setattr(tournament, "sweep", watched)
    return seen


def count_from_the_search_on(machine, monkeypatch):
    """Have the counts start again once the operators are built."""
    maximize = search.maximize

    def restarted(*arguments):
        machine.counts.clear()
        machine.downloads.clear()
        return maximize(*arguments)

    monkeypatch.setattr(search, "maximize", restarted)


def check_traffic(machine, monkeypatch, mol, orbitals, options):
    import cupy

    sweeps, sources, run = watch_sweeps(machine, monkeypatch), set(), machine.run
    machine.run = lambda launch: (sources.add(launch.source), run(launch))
    count_from_the_search_on(machine, monkeypatch)
    result = gpuloc.localize(mol, cupy.asarray(orbitals), **options)

    assert sweeps or options.get("solver") == "sequential"
    for counts, rounds in sweeps:
        assert counts["syncs"] == counts["downloads"] == counts["uploads"] == 0
        # However many patches there are.
        assert counts["launches"] <= 5 * rounds
    for shape, dtype in machine.downloads:
        assert shape == () or (dtype.kind == "i" and math.prod(shape) <= 16 * orbitals.shape[1])
    # Most are conjugate gradients', which read a few scalars an iteration.
    assert 0 < machine.counts["syncs"] <= 60 * len(result.history)
    assert machine.counts["uploads"] <= 12 * len(result.history)
    assert sources <= {launch.source for launch in launches.shipped()}, "not shown to compile"


@pytest.mark.parametrize("name", jobs.OPTIONS)
def test_only_scalars_and_index_lists_come_back_and_no_sweep_waits(machine, monkeypatch, name):
    check_traffic(machine, monkeypatch, *jobs.small(name, monkeypatch))


@pytest.mark.parametrize("method", ["npl", "pm"])
def test_the_same_holds_for_many_patches_in_float32(machine, monkeypatch, method):
    patched = jobs.call_every_mode_soft(monkeypatch) if method == "pm" else True
    check_traffic(machine, monkeypatch, *hydrogens(153), {"method": method, **jobs.TURNED})
    assert patched


def test_the_default_start_waits_no_more_often_for_more_orbitals(machine, monkeypatch):
    waits, start = [], Convention.start

    def watched(convention):
        before = machine.counts["syncs"]
        rotation = start(convention)
        waits.append(machine.counts["syncs"] - before)
        return rotation

    monkeypatch.setattr(Convention, "start", watched)
    for count in (5, 30):
        gpuloc.localize(*hydrogens(count), method="boys", device="cuda")
    assert waits[0] == waits[1]
