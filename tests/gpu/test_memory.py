"""Planning a GPU's memory, sharing it, and running short of it."""

import gc

import pytest

import gpuloc
from gpuloc.device import Budget, select
from gpuloc.errors import MemoryLimitError
from gpuloc.solver.kernels.samples import hydrogens
from tests.gpu import nvrtc
from tests.molecules import occupied

pytestmark = [pytest.mark.slow, pytest.mark.usefixtures("machine")]


def watch_live_bytes(machine, cupy):
    """A list that gets the bytes of all live arrays at each launch."""
    pool, seen = cupy.get_default_memory_pool(), []
    before = pool.used_bytes()
    machine.on_launch = lambda launch: (seen.append(pool.used_bytes() - before), launch.run())
    return seen


def test_free_memory_counts_what_is_held_and_the_pools_limit(cupy):
    device, pool = select("cuda"), cupy.get_default_memory_pool()
    before = device.free_memory()
    held = cupy.empty(2**20)
    assert device.free_memory() == before - held.nbytes
    pool.set_limit(size=10**8)
    assert device.free_memory() == 10**8 - pool.used_bytes()


def test_a_job_too_big_for_the_card_is_refused_before_any_work(machine):
    machine.capacities = (10**6,)
    with pytest.raises(MemoryLimitError, match=r"needs [\d.]+ MB, but cuda:0 has 1[\d.]* MB free"):
        gpuloc.localize(*hydrogens(60), device="cuda")
    assert machine.refusals == 0 and machine.peak < 10**4


@pytest.mark.parametrize(
    ("method", "n"),
    [
        *((method, 40) for method in ("npl", "boys", "pm")),
        *(pytest.param(method, 153, marks=pytest.mark.slow) for method in ("npl", "pm")),
        ("er", 21),
    ],
)
def test_a_job_stays_within_the_memory_that_was_planned(machine, cupy, monkeypatch, method, n):
    job = occupied("benzene", "sto-3g") if method == "er" else hydrogens(n)
    planned, live = [], watch_live_bytes(machine, cupy)
    monkeypatch.setattr(Budget, "require", lambda _, needed, *__: planned.append(needed))
    gpuloc.localize(*job, method=method, device="cuda", max_memory=200)
    assert 0.1 * max(planned) < max(live) <= max(planned)


def test_a_finished_job_holds_no_device_memory(machine, cupy):
    pool = cupy.get_default_memory_pool()
    before = pool.used_bytes()
    gpuloc.localize(*occupied("water"), device="cuda")
    gc.collect()
    assert machine.peak > 0 and pool.used_bytes() == before


def test_running_out_leads_to_smaller_batches_and_the_same_value(machine, cupy, caplog):
    mol, orbitals = occupied("ethane", "cc-pvdz")
    live = watch_live_bytes(machine, cupy)
    expected = gpuloc.localize(mol, orbitals, method="er", device="cuda")
    select("cuda").release()
    machine.hidden = machine.capacities[0] - int(0.9 * max(live))
    with caplog.at_level("INFO", "gpuloc"):
        result = gpuloc.localize(mol, orbitals, method="er", device="cuda")
    assert machine.refusals and "smaller batches" in caplog.text
    assert result.value == pytest.approx(expected.value, rel=0, abs=1e-9)


def test_running_out_for_good_gives_the_bytes_needed_and_free(machine):
    machine.hidden = machine.capacities[0] - 10**5
    with pytest.raises(MemoryLimitError, match=r"needs at least [\d,]+ bytes and [\d,]+ are free"):
        gpuloc.localize(*hydrogens(45), device="cuda")


@pytest.mark.parametrize(("status", "is_memory"), [(2, True), (700, False)])
def test_only_the_drivers_own_out_of_memory_counts_as_one(cupy, status, is_memory):
    error = cupy.cuda.runtime.CUDARuntimeError

    def fail(*_):
        raise error(status)

    with pytest.raises(MemoryLimitError if is_memory else error):
        gpuloc.localize(*occupied("water"), device="cuda", progress=fail)


def rank_among(others):
    """A device that has shared its memory with ranks on the devices named in `others`."""
    places = []
    for name in others:
        select(name).share(lambda place: (places.append(place), [place])[1])
    device = select("cuda:0")
    device.share(lambda place: [place, *filter(None, places)])
    return device


@pytest.mark.parametrize(
    ("others", "sharers"), [([], 1), (["cuda:1", "cpu"], 1), (["cuda:0", "cuda:1", "cuda:0"], 3)]
)
def test_ranks_on_one_card_each_get_their_share(machine, others, sharers):
    machine.capacities *= 2
    free = rank_among(others).free_memory()
    assert free == pytest.approx(machine.capacities[0] / sharers, rel=1e-4)


@pytest.mark.parametrize(("own_limit", "in_force"), [(0, 4e9), (6e9, 4e9), (1e9, 1e9)])
def test_a_rank_cannot_hoard_the_card_and_the_users_limit_stands(cupy, own_limit, in_force):
    pool = cupy.get_default_memory_pool()
    pool.set_limit(size=int(own_limit))
    with rank_among(["cuda:0"]) as device:
        assert device.free_memory() == pytest.approx(in_force, rel=1e-4)
        with pytest.raises(MemoryError):
            cupy.empty(int(1.01 * in_force), "uint8")
    assert pool.get_limit() == own_limit


def test_ethene_runs_with_1_gb_free(machine):
    machine.capacities, machine.stack_of = (10**9,), nvrtc.stack_of
    assert gpuloc.localize(*occupied("ethene", "6-31g*"), device="cuda").stable
    assert machine.stack == 1024


def test_max_memory_bounds_the_pool_and_the_stacks_of_f_functions(machine):
    job, machine.stack_of = occupied("water", "cc-pvtz"), nvrtc.stack_of
    with pytest.raises(MemoryLimitError, match="for their stacks"):
        gpuloc.localize(*job, device="cuda", max_memory=60)
    assert gpuloc.localize(*job, device="cuda", max_memory=220).stable
    assert machine.stack > 1024 and machine.peak <= 220e6


def test_what_the_process_holds_already_counts_against_max_memory(cupy):
    held = cupy.empty(50 * 10**6, "uint8")
    with pytest.raises(MemoryLimitError, match="already in use"):
        gpuloc.localize(*occupied("water"), device="cuda", max_memory=held.nbytes / 1e6)
