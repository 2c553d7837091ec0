"""Density-fitted Kohn-Sham DFT and Hartree-Fock, by PySCF or GPU4PySCF.

The SCF is restricted for spin 0 and otherwise unrestricted, with the ECPs that belong to the basis.
It tries DIIS, then damping with a level shift, then second-order steps, and raises an error if none
converges. A job is refused at once if its matrices don't fit in memory, or if a rough estimate from
the size of the basis and the number of cores passes 12 hours.
"""

import importlib
import itertools
import logging
import warnings
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np
from pyscf import gto, lib
from pyscf.df import addons
from pyscf.dft import gen_grid, libxc, numint
from pyscf.lib.exceptions import BasisNotFoundError

from gpuloc.device import Device, to_host
from gpuloc.device.devices import out_of_memory
from gpuloc.device.memory import format_size, free_host_memory
from gpuloc.errors import DeviceError, GpulocError, InputError, MemoryLimitError
from gpuloc.scf import broken_symmetry, continuum, guesses, ions
from gpuloc.scf.job import ON_GPU, Method, Progress, Solution, build_molecule
from gpuloc.scf.package import scf_package
from gpuloc.wavefunction import Wavefunction

log = logging.getLogger(__name__)

CONV_TOL = 1e-9
CYCLES = 60
# For a site cut from a protein, whose geometry is far less certain than these.
COARSE_CONV_TOL, COARSE_GRID = 1e-6, 1
# The radial and angular points of the light atoms there, which would have most of the grid.
LIGHT_GRIDS = {"H": (14, 50), "C": (24, 86), "N": (24, 86), "O": (24, 86), "S": (35, 110)}
# A start from ions needs a level shift, in hartree, so that no electron leaves the d shell that it
# was given. A large one slows the last cycles, so it is lowered as the gradient falls:
# each pair is a gradient, and the shift below it.
FIRST_SHIFT, LATER_SHIFTS = 1.0, ((0.3, 0.25), (0.03, 0.05))
MOST_HOURS = 12
POINTS_AT_ONCE = 64 * gen_grid.BLKSIZE
_SMALLER = "use --scf xtb, a smaller --basis, or a model of the site (--site)"


def check_functional(xc: str) -> None:
    try:
        (exact, _, _), terms = libxc.parse_xc(xc)
    except (KeyError, ValueError, IndexError, NotImplementedError):
        exact, terms = 0, ()
    if not exact and not terms:
        raise InputError(f"unknown functional {xc!r}; give one that PySCF knows, such as pbe or hf")
    if any(tag in xc for tag in ("-d3", "-d4", "-3c")):
        raise InputError(f"a dispersion correction doesn't change orbitals; leave it out of {xc!r}")


def check_flip(mol: Any, atoms: Sequence[int]) -> None:
    if atoms and not 0 <= min(atoms) <= max(atoms) < mol.natm:
        raise InputError(f"the atoms to flip must be among the molecule's {mol.natm}")
    if atoms and mol.spin < 2:
        raise InputError(
            f"--flip-spin starts from the high-spin state, so --spin must be that state's number "
            f"of unpaired electrons, not {mol.spin}"
        )


def molecule(structure: Any, basis: str, charge: int, spin: int) -> Any:
    """The molecule in a named basis, with the ECPs that belong to that basis."""
    ecps = {}
    for symbol in sorted(set(structure.symbols)):
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # PySCF's advice to install another package
            try:
                gto.format_basis({symbol: basis})
            except (RuntimeError, LookupError, ValueError, OSError, AssertionError):
                raise InputError(f"PySCF has no basis {basis!r} for {symbol}") from None
            if ecp := _ecp(basis, symbol):
                ecps[symbol] = ecp
    # By name, PySCF also finds the fitting basis that was made for it.
    return build_molecule(structure, basis, ecps, charge, spin)


def _ecp(basis: str, symbol: str) -> Any:
    # The def2 family shares one set of ECPs, which PySCF keeps with only some of its members.
    for name in [basis, *["def2-svp"] * ("def2" in basis.lower())]:
        try:
            if ecp := gto.basis.load_ecp(name, symbol):
                return ecp
        except (RuntimeError, LookupError, ValueError, OSError, TypeError):
            continue
    return None


def fitting_basis(mol: Any, xc: str) -> Any:
    """PySCF's choice for this basis and functional, so that both packages use the same.

    Where that set lacks an element, each element gets the best one that PySCF has or can make.
    """
    name = addons.predefined_auxbasis(mol, mol.basis, xc)
    if name is not None:
        with suppress(BasisNotFoundError):
            gto.format_basis(dict.fromkeys(mol.elements, name))
            return name
    return addons.make_auxbasis(mol)


def work(mol: Any) -> float:
    """Operations in one cycle, roughly: 10⁴ grid points an atom, times the pairs of functions."""
    return 1e4 * mol.natm * float(mol.nao) ** 2


def check_size(mol: Any, on_gpu: bool, memory: float, allow_long: bool) -> None:
    """Refuse a job that is far beyond the machine. Both estimates are orders of magnitude."""
    spins = 2 if mol.spin else 1
    # DIIS and the Fock build hold some 30 matrices a spin; the fitting metric is about 9 more.
    needed = 8 * (30 * spins + 9) * mol.nao**2
    job = f"DFT on {mol.natm} atoms with {mol.nao} basis functions"
    if needed > memory:
        raise MemoryLimitError(
            f"{job} needs about {format_size(needed)}, but {format_size(memory)} may be used; "
            f"{_SMALLER}"
        )
    cores = lib.num_threads()
    hours = 25 * 30 * spins * (mol.nao / 500) ** 2.5 / cores / 3600  # 25 cycles of 30 s at 500
    if hours > MOST_HOURS and not (on_gpu or allow_long):
        raise InputError(
            f"{job} is too large for {cores} CPU core{'s' * (cores > 1)} (roughly {hours:.0f} "
            f"hours); {_SMALLER}, or --allow-long to run it anyway"
        )


def solve(
    mol: Any,
    method: Method,
    *,
    flipped: Sequence[int],
    guess: Wavefunction | None,
    high_spin: Solution | None,
    device: Device,
    limit: int | None,
    allow_long: bool,
    progress: Progress,
) -> Solution:
    """The SCF from `guess`, or from `high_spin` with the atoms `flipped`, or from ions or atoms."""
    package = scf_package(device, max(mol.bas_angular(shell) for shell in range(mol.nbas)))
    on_gpu = package != "pyscf"
    host = min(0.8 * free_host_memory(), limit or np.inf)
    unrestricted = bool(mol.spin) or any(ion.unpaired for ion in method.ions)
    # GPU4PySCF allocates on every GPU that it sees, in its continuum at least.
    cards = device.with_others() if on_gpu else []
    check_size(mol, on_gpu, min([host, *(card.free_memory() for card in cards)]), allow_long)

    def converge(spin: int, density: np.ndarray | None, stage: str) -> Solution:
        trial = mol.copy()
        trial.spin, trial.max_memory = spin, host / 1e6
        mf = _mean_field(package, trial, method, unrestricted)
        if density is None and method.ions:
            progress(stage, "from the metals' d shells")
            density = _from_ions(mf, method, unrestricted, device.put if on_gpu else np.asarray)
        return _converge(mf, density, stage, progress)

    # GPU4PySCF chooses its own devices, so none is made current here.
    try:
        if guess is not None:
            spin = guess.mol.spin if flipped else mol.spin
            solution = converge(spin, guesses.carried_density(guess, mol, unrestricted), "SCF")
        elif high_spin is not None:
            density, spin, note = broken_symmetry.flip(mol, high_spin, flipped)
            solution = converge(spin, density, "broken-symmetry SCF")
            solution = replace(solution, notes=(note, *solution.notes))
        else:
            solution = converge(mol.spin, None, "SCF")
    except (MemoryError, RuntimeError) as error:
        if not out_of_memory(error):
            raise
        kind, advice = (DeviceError, "--device cpu") if on_gpu else (MemoryLimitError, "--scf xtb")
        advice += ", or hide the busy GPUs with CUDA_VISIBLE_DEVICES" * (len(cards) > 1)
        raise kind(f"the SCF ran out of memory ({error}); try {advice}") from error
    for card in cards:
        card.release()
    notes = [broken_symmetry.describe(mol, solution, flipped)] if flipped else []
    notes += [ON_GPU] * on_gpu
    return replace(solution, notes=(*solution.notes, *notes))


class _SmallBlocks(numint.NumInt):
    """PySCF's quadrature in small blocks of points. Its own take gigabytes, and are no faster."""

    def block_loop(self, *args: Any, **options: Any) -> Any:
        return super().block_loop(*args, **{"blksize": POINTS_AT_ONCE} | options)


def _mean_field(package: str, mol: Any, method: Method, unrestricted: bool) -> Any:
    """The two packages have the same modules and classes."""
    xc = method.xc
    if xc == "hf":
        module, name = ("scf.uhf", "UHF") if unrestricted else ("scf.hf", "RHF")
    else:
        module, name = ("dft.uks", "UKS") if unrestricted else ("dft.rks", "RKS")
    mf = getattr(importlib.import_module(f"{package}.{module}"), name)(mol)
    if xc != "hf":
        mf.xc = xc
        if package == "pyscf":
            mf._numint = _SmallBlocks()
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Basis may be available")  # an even-tempered one serves
        mf = mf.density_fit(auxbasis=fitting_basis(mol, xc))
        # A pure functional would compute the fitting integrals anew in each cycle.
        if method.coarse and package == "pyscf" and 16e-6 * mol.nao**3 < mol.max_memory / 2:
            mf.with_df.build()
    if method.dielectric > 1:
        mf = continuum.surround(mf, method.dielectric, on_gpu=package != "pyscf")
    mf.chkfile, mf.conv_tol, mf.max_cycle = None, CONV_TOL, CYCLES
    if method.coarse:
        mf.conv_tol = COARSE_CONV_TOL
        if xc != "hf":
            mf.grids.level, mf.grids.atom_grid = COARSE_GRID, LIGHT_GRIDS
    if method.ions:
        # PySCF's check is one cycle with no shift and no DIIS, which a small gap makes diverge.
        mf.level_shift, mf.diis_space, mf.conv_check = FIRST_SHIFT, 16, False
        # A hole turns slowly among nearly degenerate d orbitals, as in low-spin ferric heme.
        mf.max_cycle = 2 * CYCLES
    return mf


def _from_ions(mf: Any, method: Method, unrestricted: bool, put: Callable[..., Any]) -> np.ndarray:
    """The first density matrix; `put` takes an array to where `mf` computes."""
    atoms = ions.start_density(mf.mol, method.ions)
    # The two packages give the density's argument different names.
    fock = _on_host(
        mf.get_fock(None, None, None, put(atoms if unrestricted else atoms.sum(axis=0)))
    )
    density = ions.first_density(mf.mol, method.ions, np.broadcast_to(fock, atoms.shape))
    return density if unrestricted else density.sum(axis=0)


def _plain(mf: Any, density: Any) -> Any:
    mf.kernel(dm0=density)
    return mf


def _shifted(mf: Any, density: Any) -> Any:
    """From the start again, since where DIIS has gone astray is a poor place to go on from."""
    trial = mf.copy()
    trial.mo_coeff = trial.mo_occ = None
    trial.level_shift, trial.damp, trial.diis_start_cycle = 0.3 + (mf.level_shift or 0), 0.7, 8
    trial.max_cycle = 2 * CYCLES
    trial.kernel(dm0=density)
    mf.mo_coeff, mf.mo_occ = trial.mo_coeff, trial.mo_occ
    return trial


def _second_order(mf: Any, density: Any) -> Any:
    """From the last attempt's orbitals, whose occupations it keeps."""
    trial = mf.newton()
    trial.max_cycle = 2 * CYCLES
    trial.kernel(mf.mo_coeff, mf.mo_occ)
    return trial


_ATTEMPTS = (
    ("DIIS", _plain),
    ("damping and a level shift", _shifted),
    ("second-order steps", _second_order),
)


def _on_host(array: Any) -> np.ndarray:
    """The two spins come as one array from some solvers, and as a pair from others."""
    if isinstance(array, tuple | list):
        return np.array([to_host(part) for part in array])
    return to_host(array)


def _converge(mf: Any, density: Any, stage: str, progress: Progress) -> Solution:
    cycles, last = itertools.count(1), dict[str, Any]()
    for name, attempt in _ATTEMPTS:
        label = stage if attempt is _plain else f"{stage}, retrying with {name}"
        progress(label, "starting")

        def after_cycle(env: dict[str, Any], label: str = label) -> None:
            progress(label, f"cycle {next(cycles)}, energy {float(env['e_tot']):.8f}")
            log.debug("%s: gradient %.1e, shift %s", label, env["norm_gorb"], mf.level_shift)
            last["fock"] = env.get("fock")
            if label == stage and mf.level_shift:
                reached = (shift for limit, shift in LATER_SHIFTS if env["norm_gorb"] < limit)
                mf.level_shift = min(mf.level_shift, *reached, FIRST_SHIFT)

        mf.callback = after_cycle
        try:
            with warnings.catch_warnings():
                warnings.filterwarnings("ignore", "Basis may be available")
                done = attempt(mf, density)
        except np.linalg.LinAlgError:  # a singular DIIS or Hessian subspace
            continue
        finally:
            # The callback refers to `mf`, and that cycle would keep its integrals in memory.
            mf.callback = None
        if done.converged:
            coeff, occ, energy = map(_on_host, (done.mo_coeff, done.mo_occ, done.mo_energy))
            if not mf.conv_check and attempt is not _second_order:
                # PySCF leaves the level shift in these energies and GPU4PySCF doesn't, so they are
                # taken from the last Fock matrix, which has none.
                energy = (coeff * (_on_host(last["fock"]) @ coeff)).sum(-2)
            notes = () if attempt is _plain else (f"the {stage} converged only with {name}",)
            return Solution(coeff, occ, energy, float(done.e_tot), mf.mol.spin, notes)
    raise GpulocError(
        f"the {stage} did not converge with {', nor with '.join(name for name, _ in _ATTEMPTS)}; "
        "check the geometry, --charge and --spin, or try a hybrid functional (--xc pbe0)"
    )
