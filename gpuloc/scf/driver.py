"""From a structure to a wavefunction: check the request, then recall or run the SCF."""

import math
import operator
import warnings
from collections.abc import Sequence
from typing import Any

from gpuloc.device import select
from gpuloc.device.memory import parse_size
from gpuloc.errors import GpulocWarning, InputError
from gpuloc.io.structure import Structure
from gpuloc.scf import cache, dft, ions, xtb
from gpuloc.scf.job import Method, Progress, Solution
from gpuloc.structure import spins
from gpuloc.wavefunction import Wavefunction

DEFAULT_XC = "pbe"
DEFAULT_BASIS = "def2-tzvp"
# A site cut from a protein gets a smaller basis, and a continuum that stands for the rest. Its
# constant is above the 4 of a dry interior, since the hydrogen bonds to the ligands are cut too.
SITE_BASIS = "def2-svp"
SITE_DIELECTRIC = 10.0


def run(structure: Structure, **options: Any) -> Wavefunction:
    """The wavefunction that `solve` gives."""
    return solve(structure, **options)[0]


def solve(
    structure: Structure,
    *,
    charge: int | None = None,
    spin: int | None = None,
    scf: str = "dft",
    xc: str | None = None,
    basis: str | None = None,
    dielectric: float | None = None,
    flip_spin: Sequence[int] = (),
    device: str = "auto",
    max_memory: float | str | None = None,
    allow_long: bool = False,
    guess: Wavefunction | None = None,
    progress: Progress | None = None,
) -> tuple[Wavefunction, float]:
    """The converged orbitals of `structure`, on the host, and its energy. Failure raises.

    The result is saved, and the same request later reads it back. Open shells are unrestricted.

    Args:
        charge, spin: the total charge and 2S; by default the structure's, or else 0.
        scf: "dft", or "xtb" for GFN2-xTB in implicit water.
        xc, basis: the DFT level, by default PBE/def2-TZVP, or PBE/def2-SVP for a prepared site;
            `xc="hf"` is Hartree-Fock.
        dielectric: of a continuum around the molecule, in DFT: 10 for a site, and else 1 (none).
        flip_spin: 0-based atoms whose spin is reversed once the state of `spin` has converged.
        allow_long: run a DFT job even if it is estimated to take days.
        guess: the same molecule at a nearby geometry, to start DFT from. With `flip_spin` it
            is taken as flipped already.
    """
    flipped = sorted({operator.index(atom) for atom in flip_spin})
    charge, spin = (None if n is None else operator.index(n) for n in (charge, spin))
    if structure.ions and None not in (structure.charge, structure.spin):
        parallel = scf == "xtb" or bool(flipped)
        structure = spins.adjusted(structure, charge, spin, parallel=parallel)
    charge = (structure.charge or 0) if charge is None else charge
    spin = (structure.spin or 0) if spin is None else spin
    limit = None if max_memory is None else parse_size(max_memory)
    report = progress or (lambda stage, detail: None)
    if scf == "xtb":
        if xc or basis or flipped or dielectric is not None:
            raise InputError(
                "--xc, --basis, --dielectric and --flip-spin apply to DFT, not to --scf xtb"
            )
        level, method, guess = xtb.LEVEL, None, None
        mol = xtb.molecule(structure, charge, spin)
    elif scf == "dft":
        xc = (xc or DEFAULT_XC).strip().lower()
        basis = basis or (SITE_BASIS if structure.is_site else DEFAULT_BASIS)
        dft.check_functional(xc)
        mol = dft.molecule(structure, basis, charge, spin)
        dft.check_flip(mol, flipped)
        method = _method(structure, mol, xc, dielectric)
        level = f"{xc}/{basis}" + f" in C-PCM (ε = {method.dielectric:g})" * (method.dielectric > 1)
    else:
        raise InputError(f"unknown SCF {scf!r}; choose dft or xtb")

    def recall_or_solve(atoms: Sequence[int]) -> tuple[Solution, str]:
        path = cache.path_for(mol, method.key if method else xtb.SAVED_LEVEL, atoms, guess)
        if found := cache.read(path, mol):
            return found, f"read from {path}"
        if method is None:
            found = xtb.solve(mol, limit, report)
        else:
            found = dft.solve(
                mol,
                method,
                flipped=atoms,
                guess=guess,
                # The high-spin state is saved too, as it serves every choice of atoms.
                high_spin=recall_or_solve(())[0] if atoms and guess is None else None,
                device=select(device, dft.work(mol)),
                limit=limit,
                allow_long=allow_long,
                progress=report,
            )
        return found, f"saved as {path}" if cache.write(path, mol, found) else "not saved"

    solution, origin = recall_or_solve(flipped)
    mol.spin = solution.spin
    summary = (
        f"SCF: {level}, charge {charge}, spin {solution.spin}, "
        f"energy {solution.e_tot:.8f} hartree; {origin}"
    )
    notes, doubts = ions.departures(mol, solution, () if flipped else structure.ions)
    if method is None:
        doubts += xtb.known_failures(structure, spin)
    for doubt in doubts:
        warnings.warn(doubt, GpulocWarning, stacklevel=2)
    wfn = Wavefunction(
        mol=mol,
        mo_coeff=solution.mo_coeff,
        mo_occ=solution.mo_occ,
        mo_energy=solution.mo_energy,
        title=structure.title,
        notes=(*structure.notes, summary, *solution.notes, *notes, *doubts),
        sites=structure.sites,
    )
    return wfn, solution.e_tot


def _method(structure: Structure, mol: Any, xc: str, dielectric: float | None) -> Method:
    if dielectric is None:
        dielectric = SITE_DIELECTRIC if structure.is_site else 1.0
    if not 1 <= dielectric < math.inf:
        raise InputError(f"--dielectric must be 1, for the vacuum, or more; not {dielectric}")
    return Method(
        xc=xc,
        dielectric=dielectric,
        coarse=structure.is_site,
        ions=structure.ions if ions.has_open_shell(mol, structure.ions) else (),
    )
