"""The MPI ranks of one localization. The root runs the solver, and each rank holds some operators.

Every exchange carries either answers or an error, so a failure on one rank ends them all.
"""

import importlib
import platform
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

import numpy as np

from gpuloc.device import Device, to_host
from gpuloc.device.devices import out_of_memory
from gpuloc.errors import GpulocError, InputError
from gpuloc.functionals.job import Built, Form, Job
from gpuloc.operators import HFunction, Operators
from gpuloc.operators.sharded import Shard, Sharded
from gpuloc.result import Result


class Communicator:
    """The ranks of `comm`, or this process alone.

    Attributes:
        local_rank: this rank's index among the ranks on the same machine.
    """

    def __init__(self, comm: Any) -> None:
        if comm is not None and not all(hasattr(comm, m) for m in ("allgather", "Get_rank")):
            raise InputError(f"comm must be an mpi4py communicator, not {type(comm).__name__}")
        self.comm = _for_large_messages(comm)
        self.rank: int = 0 if comm is None else comm.Get_rank()
        self.size: int = 1 if comm is None else comm.Get_size()
        machines = comm.allgather(platform.node()) if self.size > 1 else [""]
        self.local_rank = machines[: self.rank].count(machines[self.rank])

    @contextmanager
    def together(self) -> Iterator[None]:
        """A context that all ranks enter. An error on one rank is raised on all."""
        try:
            yield
        except Exception as error:
            if self.size > 1:
                self.comm.allgather(self._portable(error))
            raise
        if self.size > 1:
            _raise_first(self.comm.allgather(None))

    def share(self, device: Device) -> None:
        """Have the ranks that use the same GPU or host divide its memory."""
        if self.size > 1:
            device.share(self.comm.allgather)

    def check_alike(self, fingerprint: str, orbitals: np.ndarray) -> None:
        expected, of_root = self.comm.bcast((fingerprint, orbitals))
        with self.together():
            alike = orbitals.shape == of_root.shape and np.allclose(orbitals, of_root, 0, 1e-8)
            if fingerprint != expected or not alike:
                raise InputError(
                    "its molecule, orbitals or options differ from those of rank 0; "
                    "compute them on one rank and broadcast them"
                )

    @contextmanager
    def as_root(self) -> Iterator[None]:
        """A context for the root while the others are in `worker_loop`. They raise its errors."""
        try:
            yield
        except BaseException as error:
            if self.size > 1:
                self.comm.bcast(("fail", self._portable(error)))
            raise

    def build(self, form: Form, job: Job) -> Built:
        """Have every rank build its share of the operators over the job's orbitals."""
        if self.size == 1:
            return form.build(job)
        sent = job.mo_coeff, job.budget.batch
        built, holders = self._ask(lambda: form.build(job), "build", *sent)
        return replace(built, operators=Sharded(built.operators, self._ask)) if holders else built

    def announce(self, result: Result) -> Result:
        if self.size > 1:
            self.comm.bcast(
                ("done", replace(result, mo_coeff=None, rotation=to_host(result.rotation)))
            )
        return result

    def worker_loop(
        self, build: Callable[[np.ndarray, int], Operators | None], h: HFunction, device: Device
    ) -> Result:
        """Answer rank 0 until it announces the result."""
        shard = None
        while True:
            name, *arguments = self.comm.bcast(None)
            if name == "done":
                return replace(arguments[0], device=device.name)
            if name == "fail":
                raise arguments[0]
            answer: Any = None
            try:
                if name == "build":
                    shard = operators = None
                    operators = build(*arguments)
                    if operators is not None:
                        shard, answer = Shard(operators, h, device), True
                elif shard is not None:
                    answer = getattr(shard, name)(*arguments)
            except Exception as error:
                answer = self._portable(error)
            self.comm.gather(answer)

    def _ask(self, own: Callable[[], Any], name: str, *arguments: Any) -> tuple[Any, list[Any]]:
        self.comm.bcast((name, *arguments))
        try:
            result = own()
        finally:
            answers = self.comm.gather(None)
        _raise_first(answers)
        return result, [answer for answer in answers if answer is not None]

    def _portable(self, error: BaseException) -> BaseException:
        """A copy of the error that names its rank, and that can be pickled."""
        text = str(error) if str(error).startswith("rank ") else f"rank {self.rank}: {error}"
        # The root retries with smaller batches only if this is still a lack of memory.
        if not isinstance(error, GpulocError) and out_of_memory(error):
            return MemoryError(text)
        if isinstance(error, GpulocError | KeyboardInterrupt):
            return type(error)(text)
        return GpulocError(f"{text} ({type(error).__name__})")


def _for_large_messages(comm: Any) -> Any:
    """With an MPI-3 library, a plain communicator can't send a pickle of over 2 GiB."""
    mpi = sys.modules.get("mpi4py.MPI")
    if mpi is None or not isinstance(comm, mpi.Intracomm):
        return comm
    return importlib.import_module("mpi4py.util.pkl5").Intracomm(comm)


def _raise_first(answers: list[Any]) -> None:
    for answer in answers:
        if isinstance(answer, BaseException):
            raise answer
