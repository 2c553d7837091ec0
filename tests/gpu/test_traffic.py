"""What crosses between the host and the device, and when the host waits."""

import pytest

import gpuloc
from gpuloc.solver import tournament
from gpuloc.solver.kernels.samples import hydrogens
from tests.gpu import own_kernels
from tests.molecules import occupied

pytestmark = pytest.mark.slow


def watch_sweeps(machine, monkeypatch):
    """A list that gets the number of waits and of bytes uploaded in each sweep."""
    seen, sweep = [], tournament.sweep

    def watched(*arguments, **options):
        waits, uploaded = machine.waits.total(), machine.uploads.total()
        returned = sweep(*arguments, **options)
        seen.append((machine.waits.total() - waits, machine.uploads.total() - uploaded))
        return returned

    monkeypatch.setattr(tournament, "sweep", watched)
    return seen


@pytest.mark.parametrize("method", ["npl", "boys", "ibo"])
def test_no_sweep_waits_or_uploads(machine, monkeypatch, method):
    sweeps = watch_sweeps(machine, monkeypatch)
    gpuloc.localize(*occupied("hydroxylamine"), method=method, device="cuda", start="random")
    assert set(sweeps) == {(0, 0)}


def test_a_planted_wait_inside_a_sweep_is_seen(machine, monkeypatch):
    sweeps = watch_sweeps(machine, monkeypatch)
    h = (lambda x: x * x, lambda x: (1 + bool(x.max() > -1e9)) * x, lambda x: 0 * x + 2)
    gpuloc.localize(*occupied("hydroxylamine"), h=h, device="cuda", start="random")
    assert sweeps and all(waits for waits, _ in sweeps)


def test_many_orbitals_come_down_once_and_use_only_tested_kernels(machine):
    mol, orbitals = hydrogens(153)
    tested, launched = {kernel.name for kernel in own_kernels.tested()}, set()
    machine.clear_counts()
    machine.on_launch = lambda launch: (launched.add(launch.kernel), launch.run())
    result = gpuloc.localize(mol, orbitals, device="cuda")
    results = result.mo_coeff.nbytes + result.rotation.nbytes
    # The start chooses its pivots on the host, from a float32 matrix over the hybrids, and the
    # search takes three float32 numbers for each orbital's 64 neighbours.
    links = 3 * 4 * 153 * 64
    assert machine.downloads.count(links) == 1
    assert results <= sum(machine.downloads) - links < results + 2 * orbitals.nbytes
    assert machine.waits.total() <= 60 * len(result.history)
    assert {kernel.name for kernel in launched if own_kernels.is_own(kernel)} <= tested
