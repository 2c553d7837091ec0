"""The command under mpirun."""

import time
from typing import Any

from gpuloc.errors import GpulocError
from gpuloc.extras import require

PATIENCE = 5.0  # seconds


def join() -> Any:
    """A communicator of all ranks, kept for `all_arrive` so that it meets no other message."""
    try:
        return require("mpi4py.MPI", "mpi", "--mpi").COMM_WORLD.Dup()
    except RuntimeError as error:  # mpi4py is there, and finds no MPI library
        raise GpulocError(
            f"--mpi needs an MPI library, such as `pip install mpich`: {error}"
        ) from error


def all_arrive(comm: Any) -> bool:
    """After an error: whether the other ranks have it too, or are waiting for this one."""
    request, deadline = comm.Ibarrier(), time.monotonic() + PATIENCE
    while not request.Test():
        if time.monotonic() > deadline:
            return False
        time.sleep(0.01)
    return True
