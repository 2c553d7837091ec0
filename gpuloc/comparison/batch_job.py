"""One input of a batch, from its file to its rows. This runs in a worker process."""

import warnings
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

from gpuloc import io
from gpuloc.analysis import Analysis, Metal, analyze
from gpuloc.driver.whole_state import localize_scf
from gpuloc.errors import GpulocError, GpulocWarning, InputError
from gpuloc.state import State

VERSION = 1
NUMBERS = (
    *("oxidation_state", "d_count", "unpaired", "charge", "spin", "donors", "mean_length"),
    *("bond_order", "sigma_donation", "pi_donation", "back_donation", "s_squared", "value"),
)
COLUMNS = ("input", "frame", "site", "status", *NUMBERS, "geometry", "message", "job", "version")

Row = dict[str, Any]


@dataclass(frozen=True)
class Job:
    """One frame of one file.

    Attributes:
        frame: from 1.
        contents: a digest of the file.
        key: a digest of that, the frame and the options.
        model, scf, localize: the options of `prepare`, of the SCF and of `localize_scf`.
    """

    path: str
    frame: int
    contents: str
    key: str
    model: dict[str, Any]
    scf: dict[str, Any]
    localize: dict[str, Any]

    def row(self, status: str, message: str = "", **cells: Any) -> Row:
        own = {"input": self.path, "frame": self.frame, "job": self.key, "version": VERSION}
        return own | {"status": status, "message": " ".join(message.split())} | cells


def run(job: Job, device: str) -> list[Row]:
    """A row for each metal, or a single one if there is none or the job fails."""
    try:
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", GpulocWarning)
            state = localize_scf(_wavefunction(job, device), device=device, **job.localize)
            found = analyze(state)
    except Exception as error:
        known = isinstance(error, GpulocError | OSError)
        return [job.row("failed", str(error) if known else f"{type(error).__name__}: {error}")]
    said = [str(w.message) for w in caught if issubclass(w.category, GpulocWarning)]
    return _rows(job, state, found, list(dict.fromkeys(said)))


@lru_cache(maxsize=1)
def _parsed(path: str, contents: str) -> Any:
    """A worker keeps the last file of structures, or it would parse a trajectory for each frame."""
    from gpuloc.io.entry import EntryFile
    from gpuloc.io.structure import read_structures

    return read_structures(path) if io.sniff(path) == "xyz" else EntryFile(path)


def _wavefunction(job: Job, device: str) -> Any:
    from gpuloc import scf
    from gpuloc.structure import prepare

    kind = io.sniff(job.path)
    is_entry = kind in ("pdb", "mmcif")
    for name in {} if is_entry else job.model:
        raise InputError(f"--{name.replace('_', '-')} applies to a PDB or mmCIF entry")
    if is_entry:
        state = {name: job.scf[name] for name in ("charge", "spin") if name in job.scf}
        structure = prepare(_parsed(job.path, job.contents), frame=job.frame, **state, **job.model)
    elif kind == "xyz":
        structure = _parsed(job.path, job.contents)[job.frame - 1]
    elif job.scf:
        raise InputError(
            f"--{min(job.scf).replace('_', '-')} applies to a structure, and this file has orbitals"
        )
    else:
        chooses_orbitals = bool(job.localize.keys() & {"orbitals", "occupation"})
        return io.load(job.path, virtuals=chooses_orbitals)
    return scf.run(structure, device=device, max_memory=job.localize.get("max_memory"), **job.scf)


def _rows(job: Job, state: State, found: Analysis, said: list[str]) -> list[Row]:
    status = "ok" if state.stable else "unverified"
    whole = {"s_squared": found.s_squared, "value": sum(b.result.value for b in state.blocks)}
    return [
        job.row(
            status, "; ".join(filter(None, [metal.warning, *said])), **whole, **_cells(metal, found)
        )
        for metal in found.metals
    ] or [job.row(status, "; ".join(said), **whole)]


def _cells(metal: Metal, found: Analysis) -> Row:
    from gpuloc.analysis.summary import BOHR

    bonds = [b for b in found.bonds if metal.atom in b.atoms and {*b.atoms} & {*metal.ligands}]
    given = [d for ligand in found.ligands for d in ligand.donations if d.metal == metal.atom]
    cells = {
        "site": metal.name,
        "oxidation_state": metal.oxidation_state,
        "d_count": None if None in metal.d_count else sum(n or 0 for n in metal.d_count),
        "unpaired": metal.unpaired,
        "charge": found.atoms[metal.atom].charge,
        "spin": found.atoms[metal.atom].spin,
        "donors": len(metal.ligands),
        "geometry": metal.geometry,
    }
    if bonds:
        cells["mean_length"] = BOHR * sum(bond.length for bond in bonds) / len(bonds)
        cells["bond_order"] = sum(bond.order for bond in bonds)
    for kind in ("sigma", "pi", "back") if given else ():
        cells[f"{kind}_donation"] = sum(getattr(d, kind) for d in given)
    return cells
