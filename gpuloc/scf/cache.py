"""Saved SCFs: PySCF checkpoints, named by a hash of all that decides their content."""

import hashlib
import io
import json
import logging
import os
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from gpuloc.errors import GpulocWarning, InputError
from gpuloc.io.output import atomic_path
from gpuloc.scf.job import ON_GPU, Solution
from gpuloc.wavefunction import Wavefunction

log = logging.getLogger(__name__)

# Version 2 has the fields of version 1. It marks that a state from a GPU can be trusted: in version
# 1 its empty orbitals may be too low, and its fitting basis is not the CPU's.
VERSION = 2
# The files' names hold this number, so both versions are found under the same name.
_NAMING = 1
_ARRAYS = ("mo_coeff", "mo_occ", "mo_energy")


def folder() -> Path:
    """$GPULOC_CACHE, or else gpuloc in the user's cache directory."""
    if chosen := os.environ.get("GPULOC_CACHE"):
        return Path(chosen)
    return Path(os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache"), "gpuloc")


def path_for(mol: Any, level: str, flipped: Sequence[int], guess: Wavefunction | None) -> Path:
    """The basis enters by its numbers and not its name, since a basis file can change."""
    atoms = [mol.elements, (mol.atom_coords().round(8) + 0.0).tolist()]
    request = [_NAMING, atoms, mol._basis, mol._ecp, mol.charge, mol.spin, level, list(flipped)]
    digest = hashlib.sha256(json.dumps(request, sort_keys=True).encode())
    if guess is not None:  # Another start can lead to another state.
        digest.update(np.ascontiguousarray(guess.mo_coeff).tobytes())
    return folder() / f"scf-{digest.hexdigest()[:20]}.chk"


def read(path: Path, mol: Any) -> Solution | None:
    """The saved SCF, or None if there is none or it is damaged."""
    try:
        with h5py.File(path, "r", locking=False) as file:
            coeff, occ, energy = (file["scf"][name][()] for name in _ARRAYS)
            extra = json.loads(file.attrs["gpuloc"])
            version = extra["version"]
            trusted = version == VERSION or (version == 1 and ON_GPU not in extra["notes"])
            whole = trusted and coeff.shape[-2] == mol.nao
            e_tot = float(file["scf/e_tot"][()])
            solution = Solution(coeff, occ, energy, e_tot, extra["spin"], tuple(extra["notes"]))
            return solution if whole else None
    except (OSError, LookupError, ValueError, RuntimeError) as error:
        log.debug("no saved SCF at %s: %s", path, error)
        return None


def write(path: Path, mol: Any, solution: Solution) -> bool:
    """Save it; a cache that can't be written costs a warning, not the SCF."""
    final = mol.copy()
    final.spin = solution.spin
    extra = {"version": VERSION, "spin": solution.spin, "notes": solution.notes}
    # The file is made in memory, because HDF5 crashes the process when a write to disk fails.
    image = io.BytesIO()
    with h5py.File(image, "w") as file:
        file["mol"] = final.dumps()
        file.attrs["gpuloc"] = json.dumps(extra)
        file["scf/e_tot"] = solution.e_tot
        for name in _ARRAYS:
            # The checksum makes HDF5 refuse an array that has been damaged since.
            file.create_dataset(f"scf/{name}", data=getattr(solution, name), fletcher32=True)
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        with atomic_path(path) as temporary:
            temporary.write_bytes(image.getbuffer())
    except (OSError, InputError) as error:
        message = f"the SCF could not be saved ({error}); set GPULOC_CACHE to a writable directory"
        warnings.warn(message, GpulocWarning, stacklevel=3)
        return False
    return True
