import threading

import numpy as np
from threadpoolctl import threadpool_info, threadpool_limits

import gpuloc
from gpuloc.device import threads
from gpuloc.functionals import npl
from tests.molecules import occupied


def test_work_is_spread_over_the_blas_threads_and_comes_back_in_order():
    with threadpool_limits(2, user_api="blas"):
        found = list(threads.ordered_map(lambda k: (k, threading.get_ident()), range(20)))
        assert threads.thread_count() == 2
    assert [k for k, _ in found] == list(range(20))
    assert threading.get_ident() not in {ident for _, ident in found}


def test_screened_sums_on_threads_give_the_serial_orbitals(monkeypatch):
    monkeypatch.setattr(npl, "DENSE_ORBITALS", 0)
    results = []
    for workers in (1, 3):
        monkeypatch.setattr(threads, "thread_count", lambda workers=workers: workers)
        results.append(gpuloc.localize(*occupied("hydroxylamine"), device="cpu"))
    np.testing.assert_allclose(results[0].mo_coeff, results[1].mo_coeff, atol=1e-6)


def blas_threads():
    return max(pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas")


def test_the_kernels_take_the_blas_threads_during_a_job_and_give_them_back(monkeypatch):
    monkeypatch.setattr(npl, "DENSE_ORBITALS", 0)
    seen = set()

    def progress(*_):
        seen.add((blas_threads(), threads.thread_count()))

    with threadpool_limits(2, user_api="blas"):
        gpuloc.localize(*occupied("water"), device="cpu", progress=progress)
        assert (blas_threads(), threads.thread_count()) == (2, 2)
    assert seen == {(1, 2)}
