"""`prepare`: the public way from an entry to a model."""

import math
from collections.abc import Mapping
from typing import TYPE_CHECKING

from gpuloc.errors import InputError
from gpuloc.io.text import PathLike

if TYPE_CHECKING:
    from gpuloc.io.structure import Structure


def prepare(
    path: PathLike,
    site: str | None = None,
    *,
    within: float | None = None,
    whole: bool = False,
    protonation: Mapping[str, int | str] | None = None,
    oxidation: Mapping[str, int] | None = None,
    charge: int | None = None,
    spin: int | None = None,
) -> "Structure":
    """Build a model of a metal site from a PDB or mmCIF entry.

    The model is the metal or cluster with its ligands, cut and capped, with the hydrogens of
    pH 7. A file that has all its hydrogens is taken whole and as it is, unless `site`, `within`,
    `whole` or `protonation` is given. The charge follows from the ligands and from the usual
    oxidation state of each metal, which is an assumption: the result's `notes` state it.

    Args:
        site: an element, a metal's residue or a ligand, such as "Fe", "B:FES101" or "Cys6". By
            default the first site, with those of transition metals first.
        within: also keep each side chain, peptide bond and cofactor this near a metal, in Å.
        whole: keep the whole chains that hold the site, with their cofactors.
        protonation: a residue's charge or a histidine's tautomer: `{"HOH301": -1, "His8": "HID"}`.
        oxidation: a metal's oxidation state: `{"Fe": 2}`, or for one atom `{"FES101 FE2": 2}`.
        charge: the total charge. In a site, the metals take up the difference.
        spin: 2S, the number of unpaired electrons.

    Returns:
        The model's `symbols`, `coords` (natm, 3) in Å, `charge`, `spin`, `sites` (each atom's
        residue and name), `ions` (each metal's assumed state) and `notes`.

    Raises:
        InputError: the file is damaged, has no such site, or lacks atoms near it.
    """
    # Imported here, since PySCF and biotite take seconds to load.
    from gpuloc.io.entry import read_entry
    from gpuloc.structure import model

    if within is not None and not 0 <= within < math.inf:
        raise InputError(f"--within must be a distance in Å, not {within}")
    if within is not None and whole:
        raise InputError("give --within or --whole, not both")
    entry = read_entry(path)
    request = model.Request(
        site=site,
        within=within,
        whole=whole,
        protonation=protonation or {},
        oxidation=oxidation or {},
        charge=charge,
        spin=spin,
    )
    try:
        return model.build(entry, request)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
