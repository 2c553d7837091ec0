"""Threads change no result, and BLAS gets its own back."""

import threading
import time
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from threadpoolctl import threadpool_info, threadpool_limits

import gpuloc
from gpuloc.device import threads
from gpuloc.linalg import panels
from gpuloc.solver.kernels.samples import hydrogens


def blas_threads():
    """Of NumPy's and SciPy's libraries, which gpuloc computes with. Other tests load more."""
    pools = [pool for pool in threadpool_info() if pool["user_api"] == "blas"]
    own = [pool for pool in pools if "numpy" in pool["filepath"] or "scipy" in pool["filepath"]]
    return [pool["num_threads"] for pool in own or pools]


def test_results_come_in_order_from_several_workers():
    def work(k):
        time.sleep(0.002 * (k % 3))
        return k, threading.get_ident(), threads.thread_count()

    with threadpool_limits(3):
        numbers, workers, counts = zip(*threads.ordered_map(work, range(20)), strict=True)
    assert numbers == tuple(range(20)) and len(set(workers)) == 3 and set(counts) == {1}


def test_overlapping_users_leave_blas_its_threads():
    first, second = threading.Event(), threading.Event()

    def early():
        with threads.serial_blas():
            first.set()
            second.wait()

    with threadpool_limits(2), ThreadPoolExecutor(1) as pool:
        before, ended = blas_threads(), pool.submit(early)
        first.wait()
        assert threads.thread_count() == 2
        with threads.serial_blas():
            second.set()
            ended.result()
            assert set(blas_threads()) == {1}
        assert blas_threads() == before and max(before) == 2


@pytest.mark.slow
@pytest.mark.parametrize("method", ["boys", "pm", "npl"])
def test_one_worker_and_three_reach_the_same_orbitals(monkeypatch, method):
    pools, results = [], []
    monkeypatch.setattr(panels, "_CACHED", 1000)
    monkeypatch.setattr(
        threads,
        "ThreadPoolExecutor",
        lambda count, **options: (pools.append(count), ThreadPoolExecutor(count, **options))[1],
    )
    for count in (1, 3):
        with threadpool_limits(count):
            results.append(gpuloc.localize(*hydrogens(153), method=method, max_memory="8GB"))
        assert bool(pools) == (count > 1)
    np.testing.assert_allclose(results[0].mo_coeff, results[1].mo_coeff, rtol=0, atol=1e-5)
