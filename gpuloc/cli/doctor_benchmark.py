"""`gpuloc doctor --benchmark`: one protein-sized job, timed on the GPU and on the CPU."""

import platform
import re
import time
from collections.abc import Callable, Iterator
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np

import gpuloc
from gpuloc.cli.doctor_model import peptide_cluster
from gpuloc.device import Device
from gpuloc.device.profile import kernel_seconds
from gpuloc.device.threads import thread_count
from gpuloc.errors import GpulocError
from gpuloc.result import Result

# As many as a small protein has, such as a zinc finger.
DEFAULT_ATOMS = 432
BASIS = "def2-SVP"
_AGREEMENT = 1e-9
_HEAVIEST = 10


def processor() -> str:
    info = Path("/proc/cpuinfo")
    model = re.search(r"model name\s*: (.*)", info.read_text()) if info.exists() else None
    return f"{model[1] if model else platform.machine()}, threads: {thread_count()}"


def stages(device: Device, atoms: int) -> Iterator[tuple[str, Callable[[], str]]]:
    """Each line's label, and a function that does the work and returns its text, or raises."""
    results: dict[str, Result] = {}

    @cache
    def job() -> tuple[Any, np.ndarray]:
        return peptide_cluster(atoms, BASIS)

    def describe() -> str:
        mol, orbitals = job()
        return (
            f"{mol.natm:,} atoms of peptide units, {mol.nao:,} functions of {BASIS}, "
            f"{orbitals.shape[1]:,} orbitals"
        )

    def run(place: Device) -> str:
        mol, orbitals = job()
        begin = time.perf_counter()
        # The result comes back to the host, so the GPU has finished when this returns.
        result = results[place.name] = gpuloc.localize(mol, orbitals, device=place.name)
        seconds = time.perf_counter() - begin
        phases = ", ".join(f"{phase} {spent:.2f}" for phase, spent in result.timings.items())
        return f"{seconds:.1f} s ({phases}), L = {result.value:.6f}"

    def profile() -> str:
        rows = kernel_seconds(lambda: gpuloc.localize(*job(), device=device.name))
        lines = [
            f"{'':8}{name:<27}{1e3 * spent:9.1f} ms in {count:,} launches"
            for name, spent, count in rows[:_HEAVIEST]
        ]
        total = sum(spent for _, spent, _ in rows)
        return "\n".join([f"{total:.2f} s in all, without cuBLAS, cuSOLVER and CuPy's own", *lines])

    def compare() -> str:
        if len(results) < 2:
            raise GpulocError("there are not two results to compare")
        return _agreement(job()[0], results[device.name], results["cpu"])

    yield "job", describe
    if device.is_gpu:
        yield f"npl on {device.name}, first run", lambda: run(device)
        yield f"npl on {device.name}", lambda: run(device)
        yield "heaviest kernels", profile
    yield "npl on cpu", lambda: run(Device())
    if device.is_gpu:
        yield "agreement", compare


def _agreement(mol: Any, on_gpu: Result, on_cpu: Result) -> str:
    """Rounding may lead the two to different maxima. The CPU must then confirm the GPU's."""
    difference = abs(on_gpu.value / on_cpu.value - 1)
    if difference <= _AGREEMENT:
        return f"L differs by {difference:.0e} of itself"
    again = gpuloc.localize(mol, on_gpu.mo_coeff, device="cpu", start="given")
    error = abs(on_gpu.value / again.value - 1)
    if not error <= _AGREEMENT:
        raise GpulocError(
            f"from the GPU's orbitals the CPU finds L = {again.value:.9f}, not {on_gpu.value:.9f}"
        )
    return f"another maximum, {difference:.0e} of L away, which the CPU confirms to {error:.0e}"
