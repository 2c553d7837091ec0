"""GFN2-xTB in implicit water through tblite, as a PySCF molecule with valence charges.

The solvent is ALPB water, and the elements go up to Rn. An SCF that fails is tried again with
stronger damping, and then by annealing from 5000 K. A lanthanide is trivalent, with its 4f shell in
the core, and a spin that needs that shell is refused.

A state is used only if tblite reproduces water's known energy, and if the state holds when it is
repeated on one thread. A state that was saved without those checks is computed again.
"""

import os
import re
import subprocess
import sys
import tempfile
import warnings
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
import pyscf
from scipy.optimize import brentq
from scipy.special import expit

from gpuloc.device.memory import format_size, free_host_memory
from gpuloc.errors import GpulocError, GpulocWarning, InputError, MemoryLimitError
from gpuloc.extras import require
from gpuloc.scf import xtb_worker
from gpuloc.scf.job import Progress, Solution, build_molecule
from gpuloc.scf.slater import expansion
from gpuloc.structure import spins

LEVEL = "GFN2-xTB in ALPB water"
# The level's name in the cache. States saved under LEVEL alone were never checked, and are wrong
# if they were computed with several threads.
SAVED_LEVEL = f"{LEVEL}, confirmed"
# How far from orthonormal tblite's orbitals may be in the basis that is rebuilt here.
BASIS_ERROR = 1e-3
# An ECP with no potential takes the cores off the nuclear charges.
_NO_POTENTIAL = [[-1, [[], [], [[1.0, 0.0]]]]]


@cache
def _parameters() -> dict[str, Any]:
    library = require("tblite.library", "xtb", "--scf xtb")
    parameters, table = library.new_param(), library.new_table()
    library.export_gfn2_param(parameters)
    library.dump_param(parameters, table)
    return library.table_to_dict(table)["element"]


def molecule(structure: Any, charge: int, spin: int) -> Any:
    """The molecule in xTB's valence basis, whose nuclear charges are the valence ones."""
    basis = {}
    ecp: dict[str, list[Any]] = {}
    for symbol, number in set(zip(structure.symbols, structure.numbers.tolist(), strict=True)):
        element = _parameters().get(symbol)
        if element is None:
            raise InputError(f"GFN2-xTB has no parameters for {symbol}; it ends at Rn")
        shells = []
        for name, zeta, count in zip(
            element["shells"], element["slater"], element["ngauss"], strict=True
        ):
            l = "spdf".index(name[1])
            exponents, coefficients = expansion(int(name[0]), l, count)
            shells.append([l, *np.column_stack([exponents * zeta**2, coefficients]).tolist()])
        basis[symbol] = sorted(shells, key=lambda shell: shell[0])
        if core := number - round(sum(element["refocc"])):
            ecp[symbol] = [core, _NO_POTENTIAL]
    cores = sum(ecp[symbol][0] for symbol in structure.symbols if symbol in ecp)
    _check_f_shells(structure, int(structure.numbers.sum()) - cores - charge, spin)
    return build_molecule(structure, basis, ecp, charge, spin)


def _check_f_shells(structure: Any, electrons: int, spin: int) -> None:
    """GFN2-xTB keeps the 4f electrons of a trivalent lanthanide in its core, spin and all."""
    pairs = zip(structure.symbols, structure.numbers.tolist(), strict=True)
    filling = {symbol: number - 57 for symbol, number in pairs if 58 <= number <= 70}
    if not filling:
        return
    shells = ", ".join(f"{symbol}(III), 4f{count}" for symbol, count in filling.items())
    frozen = f"GFN2-xTB freezes the 4f shell in the core, as that of {shells}"
    # One electron more or less in the shell would still be its spin, in another oxidation state.
    least = max(1, min(min(count, 14 - count) for count in filling.values()) - 1)
    if spin >= least or (electrons - spin) % 2:
        raise InputError(
            f"{frozen}, so it can't describe this state with spin {spin}. Leave the 4f electrons "
            "out of --spin if the metal is trivalent; otherwise use --scf dft"
        )
    message = f"{frozen}; the orbitals and the spin leave those electrons out"
    warnings.warn(message, GpulocWarning, stacklevel=4)


def known_failures(structure: Any, spin: int) -> list[str]:
    """A warning for each kind of metal site in `structure` that GFN2-xTB is known to get wrong."""
    states = {(structure.symbols[ion.atom], ion.oxidation_state) for ion in structure.ions}
    failures = []
    if ("Cu", 2) in states or (not states and spin and "Cu" in structure.symbols):
        failures.append("tends to give copper(II) as d10, with the hole on its ligands")
    least = spins.coupled(structure.ions, structure.coords) or ()
    if any(ion.unpaired < 0 for ion in least):
        failures.append(
            f"has no broken-symmetry states, so this one of spin {spin} is not the cluster's "
            "ground state, with opposed spins"
        )
    return [f"GFN2-xTB {failure}; use DFT on the site for its d shells" for failure in failures]


def solve(mol: Any, limit: int | None, progress: Progress) -> Solution:
    """An open shell is given as an unrestricted state: xTB's one set of orbitals for each spin."""
    # Overlap, Hamiltonian, nine multipole matrices, and the eigensolver's work.
    needed, memory = 8 * 22 * mol.nao**2, min(free_host_memory(), limit or np.inf)
    if needed > memory:
        raise MemoryLimitError(
            f"xTB on {mol.natm} atoms needs about {format_size(needed)}, but "
            f"{format_size(memory)} may be used; cut out a model of the site"
        )
    out = _run_worker(mol, progress)
    coeff, energy = _orthonormal(mol, _in_pyscf_order(out)), out["energy"]
    name = xtb_worker.ATTEMPTS[out["attempt"]][0]
    notes = (f"the SCF converged only with {name}",) * bool(out["attempt"])
    if not mol.spin:
        return Solution(coeff, out["occ"], energy, float(out["e_tot"]), 0, notes)
    # tblite reports only the sum of the two spins' occupations.
    occ = np.array([_fermi(energy, count) for count in mol.nelec])
    if not np.allclose(occ.sum(axis=0), out["occ"], atol=1e-4):
        raise GpulocError("tblite's occupations are not a Fermi distribution of each spin")
    both = np.array([coeff, coeff]), occ, np.array([energy, energy])
    return Solution(*both, float(out["e_tot"]), mol.spin, notes)


def _run_worker(mol: Any, progress: Progress) -> dict[str, Any]:
    numbers = [pyscf.gto.charge(symbol) for symbol in mol.elements]
    libraries = Path(pyscf.__file__).with_name("lib")
    progress("xTB SCF", "starting")
    with tempfile.TemporaryDirectory(prefix="gpuloc-") as folder:
        job = {"numbers": numbers, "positions": mol.atom_coords()}
        np.savez(Path(folder, "in.npz"), charge=mol.charge, spin=mol.spin, **job)
        # -P keeps the script's own folder, with its cache.py and others, off the import path.
        command = [sys.executable, "-P", xtb_worker.__file__, folder, str(libraries)]
        with subprocess.Popen(
            command,
            stdin=subprocess.DEVNULL,
            stdout=subprocess.PIPE,
            stderr=subprocess.STDOUT,
            env={"OMP_STACKSIZE": "1G", **os.environ},
            errors="replace",
        ) as worker:
            last = "no message"
            try:
                for line in worker.stdout or ():
                    last = line.strip() or last
                    if cycle := re.match(r"\s*(\d+)\s+(-?\d+\.\d+)\s", line):
                        progress("xTB SCF", f"cycle {cycle[1]}, energy {float(cycle[2]):.8f}")
            except BaseException:
                worker.kill()
                raise
        if worker.returncode == xtb_worker.UNCONVERGED:
            tried = ", nor with ".join(name for name, _ in xtb_worker.ATTEMPTS)
            raise GpulocError(
                f"the xTB SCF did not converge with {tried} ({last}); check the hydrogens, "
                "--charge and --spin"
            )
        if worker.returncode == xtb_worker.UNCONFIRMED:
            raise GpulocError(
                f"tblite's result failed its check, and is not used ({last}); try "
                "OMP_NUM_THREADS=1, or another build of tblite"
            )
        if worker.returncode:
            raise GpulocError(f"tblite ended with status {worker.returncode} ({last})")
        with np.load(Path(folder, "out.npz")) as out:
            return dict(out)


def _in_pyscf_order(out: dict[str, Any]) -> np.ndarray:
    """tblite has a metal's d shell first and p as y, z, x; PySCF sorts by l and has x, y, z."""
    rows = np.lexsort((out["l"], out["atoms"]))
    p = out["l"][rows] == 1
    rows[p] = rows[p].reshape(-1, 3)[:, [2, 0, 1]].ravel()
    return out["coeff"][rows]


def _orthonormal(mol: Any, coeff: np.ndarray) -> np.ndarray:
    """Remove the last digits by which the two programs' integrals differ (Newton-Schulz)."""
    overlap = mol.intor_symmetric("int1e_ovlp")
    while True:
        error = coeff.T @ overlap @ coeff - np.eye(len(coeff))
        if not (largest := np.abs(error).max()) < BASIS_ERROR:
            raise GpulocError(
                f"tblite's orbitals are not orthonormal in the GFN2 basis (off by {largest:.1e}); "
                "this version of tblite may use other conventions"
            )
        coeff = coeff - coeff @ error / 2
        if largest < 1e-7:
            return coeff


def _fermi(energy: np.ndarray, count: int) -> np.ndarray:
    if count in (0, len(energy)):
        return np.full(len(energy), float(count > 0))

    def filling(level: float) -> np.ndarray:
        return expit((level - energy) / xtb_worker.TEMPERATURE)

    level = brentq(lambda x: filling(x).sum() - count, energy.min() - 1, energy.max() + 1)
    return filling(level)
