"""From a structure to a wavefunction: check the request, then recall or run the SCF."""

import operator
import warnings
from collections.abc import Sequence

from gpuloc.device import select
from gpuloc.device.memory import parse_size
from gpuloc.errors import GpulocWarning, InputError
from gpuloc.io.structure import Structure
from gpuloc.scf import cache, dft, xtb
from gpuloc.scf.job import Progress, Solution
from gpuloc.wavefunction import Wavefunction

DEFAULT_XC = "pbe"
DEFAULT_BASIS = "def2-tzvp"


def run(
    structure: Structure,
    *,
    charge: int | None = None,
    spin: int | None = None,
    scf: str = "dft",
    xc: str | None = None,
    basis: str | None = None,
    flip_spin: Sequence[int] = (),
    device: str = "auto",
    max_memory: float | str | None = None,
    allow_long: bool = False,
    guess: Wavefunction | None = None,
    progress: Progress | None = None,
) -> Wavefunction:
    """The converged orbitals of `structure`, on the host; an SCF that won't converge raises.

    The result is saved, and the same request later reads it back. Open shells are unrestricted.

    Args:
        charge, spin: the total charge and 2S; by default the structure's, or else 0.
        scf: "dft", or "xtb" for GFN2-xTB in implicit water.
        xc, basis: the DFT level, by default PBE/def2-TZVP; `xc="hf"` is Hartree-Fock.
        flip_spin: 0-based atoms whose spin is reversed once the state of `spin` has converged.
        allow_long: run a DFT job even if it is estimated to take days.
        guess: the same molecule at a nearby geometry, to start DFT from. With `flip_spin` it
            is taken as flipped already.
    """
    charge, spin = _charge_and_spin(structure, charge, spin)
    flipped = sorted({operator.index(atom) for atom in flip_spin})
    limit = None if max_memory is None else parse_size(max_memory)
    report = progress or (lambda stage, detail: None)
    if scf == "xtb":
        if xc or basis or flipped:
            raise InputError("--xc, --basis and --flip-spin apply to DFT, not to --scf xtb")
        level, guess = xtb.LEVEL, None
        mol = xtb.molecule(structure, charge, spin)
    elif scf == "dft":
        xc, basis = (xc or DEFAULT_XC).strip().lower(), basis or DEFAULT_BASIS
        level = f"{xc}/{basis}"
        dft.check_functional(xc)
        mol = dft.molecule(structure, basis, charge, spin)
        dft.check_flip(mol, flipped)
    else:
        raise InputError(f"unknown SCF {scf!r}; choose dft or xtb")

    def recall_or_solve(atoms: Sequence[int]) -> tuple[Solution, str]:
        path = cache.path_for(mol, xc or xtb.SAVED_LEVEL, atoms, guess)
        if found := cache.read(path, mol):
            return found, f"read from {path}"
        if xc is None:
            found = xtb.solve(mol, limit, report)
        else:
            # The high-spin state is saved too, as it serves every choice of atoms.
            high_spin = recall_or_solve(())[0] if atoms and guess is None else None
            place = select(device, dft.work(mol))
            found = dft.solve(mol, xc, atoms, guess, high_spin, place, limit, allow_long, report)
        return found, f"saved as {path}" if cache.write(path, mol, found) else "not saved"

    solution, origin = recall_or_solve(flipped)
    mol.spin = solution.spin
    summary = (
        f"SCF: {level}, charge {charge}, spin {solution.spin}, "
        f"energy {solution.e_tot:.8f} hartree; {origin}"
    )
    return Wavefunction(
        mol,
        solution.mo_coeff,
        solution.mo_occ,
        solution.mo_energy,
        structure.title,
        (*structure.notes, summary, *solution.notes),
        structure.sites,
    )


def _charge_and_spin(structure: Structure, charge: int | None, spin: int | None) -> tuple[int, int]:
    charge = structure.charge if charge is None else charge
    spin = structure.spin if spin is None else spin
    if charge is None:
        charge = structure.formal_charge
        if structure.sites:
            warnings.warn(
                f"the total charge is taken as {charge}, the sum of the PDB file's charge column; "
                "give --charge if that is wrong",
                GpulocWarning,
                stacklevel=3,
            )
    return operator.index(charge), operator.index(spin or 0)
