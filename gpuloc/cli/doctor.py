"""`gpuloc doctor`: check the installation, and a GPU against the CPU."""

import argparse
import logging
import platform
import re
import time
import warnings
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from functools import cache, partial
from importlib import metadata, resources
from typing import Any

import numpy as np
from pyscf import gto, lo, scf

import gpuloc
from gpuloc.cli import doctor_benchmark
from gpuloc.device import Device, coulomb, select, to_host
from gpuloc.device.devices import NoGpuError
from gpuloc.device.memory import format_size
from gpuloc.errors import DeviceError, GpulocError
from gpuloc.functionals import METHODS
from gpuloc.solver.kernels import cpu, cuda, samples

# Each returns a line of detail, or raises.
Check = Callable[[], str]
_PACKAGES = re.compile(
    r"numpy|scipy|pyscf|biotite|hydride|cupy.*|gpu4pyscf.*|cuda-toolkit|nvidia-cuda-nvrtc.*"
)
_AGREEMENT = 1e-9


class MismatchError(GpulocError):
    """A check ran and gave the wrong answer."""


def main(argv: Sequence[str]) -> int:
    """Print the report. The status is 0 if all is well, 1 if not, and 2 for bad arguments."""
    parser = argparse.ArgumentParser(prog="gpuloc doctor", description=__doc__)
    parser.add_argument(
        "--device",
        default="auto",
        type=_device_name,
        help="auto (default: a GPU if there is one), cpu, cuda or cuda:N",
    )
    parser.add_argument(
        "--benchmark",
        nargs="?",
        const=doctor_benchmark.DEFAULT_ATOMS,
        type=_atom_count,
        metavar="ATOMS",
        help="in place of the checks, time NPL on a generated cluster of peptide units in "
        f"{doctor_benchmark.BASIS} (default: %(const)s atoms) on the GPU and on the CPU, and "
        "compare the results",
    )
    try:
        options = parser.parse_args(argv)
    except SystemExit as stop:
        return int(stop.code or 0)

    versions = _versions()
    free = format_size(Device().free_memory())
    print(f"{versions}\nCPU: {doctor_benchmark.processor()}, {free} of memory free")
    device, reason, usable = _find(options.device)
    place = _describe(device) if device.is_gpu else f"no GPU is used: {reason}"
    print(f"{place}\n")
    atoms = options.benchmark
    checks = dict(doctor_benchmark.stages(device, atoms) if atoms else _checks(device))
    with device:
        failed = [label for label, check in checks.items() if not _passes(label, check)]
    if failed:
        verdict = f"FAILED {len(failed)} of {len(checks)} checks ({', '.join(failed)})"
    elif usable:
        verdict = f"OK, all {len(checks)} checks passed on {device.name}"
    else:
        verdict = f"FAILED to open the GPU; all {len(checks)} checks passed on the CPU"
    ending = "Please send us this whole report." if atoms else f"  {place}\n  {versions}"
    print(f"\nVerdict: {verdict}\n{ending}")
    return 0 if usable and not failed else 1


def _device_name(text: str) -> str:
    if not re.fullmatch(r"auto|cpu|cuda(:\d+)?", text):
        raise argparse.ArgumentTypeError(f"{text!r} is not auto, cpu, cuda or cuda:N")
    return text


def _atom_count(text: str) -> int:
    if not re.fullmatch(r"[1-9]\d{0,3}", text):
        raise argparse.ArgumentTypeError(f"{text!r} is not a number of atoms from 1 to 9999")
    return int(text)


def _versions() -> str:
    found = {f"{d.name} {d.version}" for d in metadata.distributions() if _is_listed(d.name)}
    system = f"Python {platform.python_version()} on {platform.system()} {platform.machine()}"
    return ", ".join([f"gpuloc {gpuloc.__version__}", system, *sorted(found)])


def _is_listed(name: str | None) -> bool:
    return bool(_PACKAGES.fullmatch((name or "").lower().replace("_", "-")))


def _find(name: str) -> tuple[Device, str, bool]:
    """The device, why it is no GPU, and whether that is as it should be."""
    try:
        return select("cuda" if name == "auto" else name), "--device cpu was given", True
    except DeviceError as error:
        absent = isinstance(error.__cause__, NoGpuError)
        return Device(), str(error.__cause__), absent and name == "auto"


def _describe(device: Device) -> str:
    runtime = device.xp.cuda.runtime
    card = runtime.getDeviceProperties(device.index)
    driver, toolkit = (
        f"{number // 1000}.{number % 1000 // 10}"
        for number in (runtime.driverGetVersion(), runtime.runtimeGetVersion())
    )
    return (
        f"{device.name} of {runtime.getDeviceCount()}: {card['name'].decode(errors='replace')}, "
        f"sm_{card['major']}{card['minor']}, {format_size(device.free_memory())} free, "
        f"driver for CUDA {driver}, runtime {toolkit}"
    )


def _passes(label: str, check: Check) -> bool:
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("error", gpuloc.GpulocWarning)
            print(f"ok      {label:<27}{check()}", flush=True)
        return True
    except Exception as error:  # Whatever went wrong belongs in the report.
        logging.getLogger(__name__).debug("%s failed", label, exc_info=True)
        text = " ".join(str(error).split())[:300]
        print(f"FAILED  {label:<27}{type(error).__name__}: {text}", flush=True)
        return False


def _checks(device: Device) -> Iterator[tuple[str, Check]]:
    if device.is_gpu:
        for dtype in samples.TOLERANCE:
            for name, arguments in samples.samples(dtype, 33, 70, 16).items():
                yield f"{name} {dtype}", partial(_kernel, device, name, arguments, dtype)
        yield "float32 products", partial(_single_precision, device)
        yield "GPU4PySCF integrals", partial(_integrals, device)
    for method in METHODS:
        yield method, partial(_functional, device, method)
    if device.is_gpu:
        yield "npl, 153 orbitals", partial(_functional, device, "npl", _many_orbitals)
    yield "boys against PySCF", partial(_spread, device)
    yield "prepare", _prepare


def _timed(device: Device, work: Callable[[], Any]) -> tuple[Any, str]:
    device.wait()
    begin = time.perf_counter()
    result = work()
    device.wait()
    return result, f"{1e3 * (time.perf_counter() - begin):.2f} ms on {device.name}"


def _within(deviation: float, allowed: float) -> str:
    if not deviation <= allowed:
        raise MismatchError(f"off by {deviation:.1e}, where {allowed:.0e} is allowed")
    return f"off by {deviation:.0e}"


def _kernel(device: Device, name: str, arguments: tuple[Any, ...], dtype: Any) -> str:
    # This first call also compiles the kernel, which is kept out of the time.
    parts = [_within(samples.deviation(device.xp, name, arguments), samples.TOLERANCE[dtype])]
    for place, module in ((device, cuda), (Device(), cpu)):
        call = partial(getattr(module, name), *samples.copies(place.xp, arguments))
        parts.append(_timed(place, call)[1])
    return ", ".join(parts)


def _single_precision(device: Device) -> str:
    """Tensor cores would be off by 1e-4 or more, and a driver's settings can force their use."""
    matrix = np.random.default_rng(0).normal(size=(256, 256)).astype(np.float32)
    exact = matrix.astype(float) @ matrix.astype(float)
    product = to_host(device.put(matrix) @ device.put(matrix))
    return _within(float(abs(product - exact).max() / abs(exact).max()), 1e-5)


@cache
def _small() -> tuple[Any, np.ndarray]:
    """Hydroxylamine, distorted so that its maxima are isolated."""
    atoms = "N 0 0 0; O 1.45 .05 0; H -.31 .62 .76; H -.33 .44 -.87; H 1.68 -.88 .21"
    mf = scf.RHF(gto.M(atom=atoms, basis="6-31g*", verbose=0))
    mf.chkfile = None
    mf.run()
    return mf.mol, mf.mo_coeff[:, mf.mo_occ > 0]


def _many_orbitals() -> tuple[Any, np.ndarray]:
    return samples.hydrogens(153)


def _functional(
    device: Device, method: str, job: Callable[[], tuple[Any, np.ndarray]] = _small
) -> str:
    run = partial(gpuloc.localize, *job(), method=method, tol=1e-7)
    expected, took = _timed(Device(), partial(run, device="cpu"))
    if not device.is_gpu:
        return f"L = {expected.value:.6f}, a verified maximum, {took}"
    result, first = _timed(device, partial(run, device=device.name))
    agreement = _within(abs(result.value - expected.value), _AGREEMENT * max(1, expected.value))
    again = _timed(device, partial(run, device=device.name))[1]
    return f"{agreement}, {again} ({first.split(' on ')[0]} at first), {took}"


def _spread(device: Device) -> str:
    mol, orbitals = _small()
    result = gpuloc.localize(mol, orbitals, method="boys", device=device.name)
    assert result.spread is not None
    return _within(abs(result.spread - lo.Boys(mol, result.mo_coeff).cost_function()), _AGREEMENT)


def _prepare() -> str:
    """This needs biotite and hydride, which work together only in some versions."""
    with resources.as_file(resources.files("gpuloc") / "data" / "iron-site.pdb") as path:
        model = gpuloc.prepare(path)
    found = Counter(model.symbols)
    if found != {"Fe": 1, "S": 4, "C": 4, "H": 12}:
        raise MismatchError(f"the model of Fe(SMe)4 has {dict(found)}")
    return f"a site of {len(model.symbols)} atoms, with its hydrogens"


def _integrals(device: Device) -> str:
    from pyscf import df

    mol = _small()[0]
    auxmol = df.make_auxmol(mol, "weigend")
    shells = slice(2, auxmol.nbas - 2)
    fitted = coulomb.three_centre(mol, auxmol, shells, device)
    if fitted is None:
        return "not installed, so PySCF computes the integrals"
    own = slice(*auxmol.ao_loc_nr()[[shells.start, shells.stop]])
    error = to_host(fitted) - df.incore.aux_e2(mol, auxmol).transpose(2, 0, 1)[own]
    return _within(float(abs(error).max()), _AGREEMENT)
