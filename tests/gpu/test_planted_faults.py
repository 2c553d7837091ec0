"""Each proof is shown a fault of the kind that it is there to catch."""

from dataclasses import replace

import numpy as np
import pytest

import gpuloc
from gpuloc.device import cuda
from gpuloc.device.samples import deviation, samples
from gpuloc.solver import tournament
from tests.gpu import host, launches, stand_in
from tests.gpu.test_kernels import ASAN, TSAN, check_far_elements
from tests.gpu.test_traffic import watch_sweeps
from tests.molecules import occupied


@pytest.fixture
def plant(machine, monkeypatch):
    def edit(name, old, new):
        if name in cuda.REDUCTIONS:
            assert old in cuda.REDUCTIONS[name]
            monkeypatch.setitem(cuda.REDUCTIONS, name, cuda.REDUCTIONS[name].replace(old, new))
        else:
            text = cuda.ELEMENTWISE[name]
            assert old in text.operation
            faulty = replace(text, operation=text.operation.replace(old, new))
            monkeypatch.setitem(cuda.ELEMENTWISE, name, faulty)

    return edit


def _launch(name):
    return launches.record([name], [np.float64], [(17, 33, 2)])


def test_the_numpy_twin_catches_a_wrong_sign(plant):
    plant("rotate_columns", "c * y - s * x", "c * y + s * x")
    arguments = samples(np.float64, 7, 1)["rotate_pairs"]
    assert deviation(stand_in.module, "rotate_pairs", arguments) > 0.1


def test_address_sanitizer_catches_an_index_out_of_range(plant):
    plant("segment_sums", "row < bounds[segment + 1]", "row <= bounds[segment + 1]")
    assert "heap-buffer-overflow" in host.sanitize(_launch("segment_sums"), ASAN)[0]
    with pytest.raises(IndexError, match="out of range"):
        host.run(*_launch("segment_sums"))


def test_thread_sanitizer_catches_a_missing_barrier(plant):
    plant("pair_sums", "__syncthreads();", "")
    assert "data race" in host.sanitize(_launch("pair_sums"), TSAN)[0]


def test_the_block_check_catches_two_blocks_that_write_one_element(plant):
    plant("pair_sums", "sums[lane * count + pair]", "sums[lane * count + pair / 2]")
    with pytest.raises(AssertionError, match="block order matters"):
        launches.check_blocks_are_independent(*_launch("pair_sums"))


def test_the_far_sample_catches_a_32_bit_index(plant):
    plant("segment_sums", "values[row * width + column]", "values[unsigned(row * width + column)]")
    with pytest.raises(AssertionError, match="Not equal"):
        check_far_elements("segment_sums")


def test_the_stand_in_catches_a_numpy_array_passed_to_a_kernel(machine, monkeypatch):
    sweep = tournament.sweep

    def from_the_host(tensor, rotation, rounds, *rest):
        sweep(tensor, rotation, rounds.get(), *rest)

    monkeypatch.setattr(tournament, "sweep", from_the_host)
    for packing in (cuda._packed, lambda *arrays: list(arrays)):
        monkeypatch.setattr(cuda, "_packed", packing)
        with pytest.raises(TypeError, match=r"numpy\.ndarray"):
            gpuloc.localize(*occupied("water"), device="cuda")


def test_the_counts_catch_a_wait_inside_a_sweep(machine, monkeypatch):
    angles = cuda.pair_angles
    monkeypatch.setattr(cuda, "pair_angles", lambda *a: angles(*a) * bool(abs(a[0]).max() > 0))
    sweeps = watch_sweeps(machine, monkeypatch)
    gpuloc.localize(*occupied("water"), device="cuda")
    assert all(counts["syncs"] for counts, _ in sweeps)
