"""Where a batch's jobs run: in local processes, or on the ranks of `mpirun`."""

import multiprocessing
import os
import signal
from collections.abc import Generator, Sequence
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor, as_completed
from concurrent.futures.process import BrokenProcessPool
from contextlib import suppress
from queue import SimpleQueue

from threadpoolctl import threadpool_limits

from gpuloc.comparison.batch_job import Job, Row, run
from gpuloc.device import select
from gpuloc.device.threads import thread_count
from gpuloc.extras import require

# What Open MPI, MPICH and Slurm call the number of ranks, and a rank's number on its node.
_SIZES = ("OMPI_COMM_WORLD_SIZE", "PMI_SIZE")
_LOCAL_RANKS = ("OMPI_COMM_WORLD_LOCAL_RANK", "MPI_LOCALRANKID", "SLURM_LOCALID")


def _from_environment(names: Sequence[str]) -> int:
    return next((int(os.environ[name]) for name in names if name in os.environ), 0)


def under_mpirun() -> bool:
    return _from_environment(_SIZES) > 1


def devices(asked: str) -> list[str]:
    """Every GPU that the name allows, or else the CPU."""
    device = select(asked)
    if not device.is_gpu:
        return ["cpu"]
    return [asked] if ":" in asked else [f"cuda:{k}" for k in range(len(device.with_others()))]


def _run_with(job: Job, device: str, threads: int) -> list[Row]:
    with threadpool_limits(threads):
        return run(job, device)


def in_processes(
    jobs: Sequence[Job], device: str, workers: int | None
) -> Generator[list[Row], None, None]:
    """Each job's rows as they come. By default there is a worker for each GPU, or for each core."""
    names = devices(device)
    count = min(len(jobs), workers or (thread_count() if names == ["cpu"] else len(names)))
    if not count:
        return
    threads = max(1, thread_count() // count)

    def new_pool() -> ProcessPoolExecutor:
        return ProcessPoolExecutor(1, multiprocessing.get_context("spawn"))

    # A pool that loses a process fails all its jobs, so each worker has a pool of its own.
    pools = [new_pool() for _ in range(count)]
    pids = [0] * count
    idle: SimpleQueue[int] = SimpleQueue()
    for slot in range(count):
        idle.put(slot)

    def work(job: Job) -> list[Row]:
        slot = idle.get()
        try:
            pids[slot] = pids[slot] or pools[slot].submit(os.getpid).result()
            return pools[slot].submit(_run_with, job, names[slot % len(names)], threads).result()
        except BrokenProcessPool:
            pools[slot], pids[slot] = new_pool(), 0
            return [job.row("failed", "its worker was killed, as happens when memory runs out")]
        finally:
            idle.put(slot)

    feeders = ThreadPoolExecutor(count)
    try:
        for future in as_completed([feeders.submit(work, job) for job in jobs]):
            yield future.result()
    finally:
        feeders.shutdown(wait=False, cancel_futures=True)
        # After an interruption, a worker would otherwise finish a job that may take hours.
        for pid in filter(None, pids) if idle.qsize() < count else ():
            with suppress(OSError):
                os.kill(pid, signal.SIGTERM)
        for pool in pools:
            pool.shutdown(cancel_futures=True)


def _run_on_this_rank(job: Job, device: str) -> list[Row]:
    names = devices(device)
    return run(job, names[_from_environment(_LOCAL_RANKS) % len(names)])


def is_root() -> bool:
    return not under_mpirun() or require("mpi4py.MPI", "mpi", "mpirun").COMM_WORLD.Get_rank() == 0


def on_ranks(jobs: Sequence[Job], device: str) -> Generator[list[Row], None, None]:
    """On rank 0, each job's rows as they come. The other ranks do the work, and yield nothing."""
    with require("mpi4py.futures", "mpi", "mpirun").MPICommExecutor() as executor:
        if executor is not None:
            for future in as_completed(
                [executor.submit(_run_on_this_rank, x, device) for x in jobs]
            ):
                yield future.result()
