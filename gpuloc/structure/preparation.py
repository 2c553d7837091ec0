"""`prepare`: the public way from an entry to a model."""

import math
from collections.abc import Mapping, Sequence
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
    metal_spin: Mapping[str, int] | None = None,
    altloc: str | None = None,
    frame: int | None = None,
    include: Sequence[str] = (),
    exclude: Sequence[str] = (),
    bond: Sequence[str] = (),
    no_bond: Sequence[str] = (),
    force: bool = False,
) -> "Structure":
    """Build a model of a metal site from a PDB or mmCIF entry.

    The model is the metal or cluster with its ligands, cut and capped, with the hydrogens of
    pH 7. A file that has all its hydrogens is taken whole and as it is, unless `site`, `within`,
    `whole` or `protonation` is given. The charge follows from the ligands and from the usual
    oxidation state of each metal, which is an assumption: the result's `notes` state it, and give
    each alternative with the options that choose it.

    Args:
        site: an element, a metal's residue or a ligand, such as "Fe", "B:FES101" or "Cys6". By
            default the protein's own first site, with those of transition metals first.
        within: also keep each side chain, peptide bond and cofactor this near a metal, in Å.
        whole: keep the whole chains that hold the site, with their cofactors.
        protonation: a residue's or an atom's charge, or a histidine's tautomer:
            `{"HOH301": -1, "MOS1336 O1": -1, "His8": "HID"}`.
        oxidation: a metal's oxidation state: `{"Fe": 2}`, or for one atom `{"FES101 FE2": 2}`.
        charge: the total charge. In a site, the metals take up the difference.
        spin: 2S, the number of unpaired electrons.
        metal_spin: a metal's own unpaired electrons, negative for spin down: `{"Fe": 1}`.
        altloc: the letter of the conformer.
        frame: which of the file's frames or models, from 1.
        include, exclude: residues to add to the model or to leave out, such as "Tyr114".
        bond, no_bond: atoms that do or don't bind their nearest metal, such as "Met121 SD". To name
            the metal, write "Cu901=Met121 SD".
        force: build a model that fails a check, and state the fault as a doubt.

    Returns:
        The model's `symbols`, `coords` (natm, 3) in Å, `charge`, `spin`, `sites` (each atom's
        residue and name), `ions` (each metal's assumed state) and `notes`.

    Raises:
        InputError: the file is damaged, has no such site, or the model fails a check.
    """
    # Imported here, since PySCF and biotite take seconds to load.
    from gpuloc.io.entry import read_entry
    from gpuloc.structure import model
    from gpuloc.structure.request import Request

    if within is not None and not 0 <= within < math.inf:
        raise InputError(f"--within must be a distance in Å, not {within}")
    if within is not None and whole:
        raise InputError("give --within or --whole, not both")
    entry = read_entry(path, frame)
    request = Request(
        site=site,
        within=within,
        whole=whole,
        protonation=protonation or {},
        oxidation=oxidation or {},
        charge=charge,
        spin=spin,
        metal_spin=metal_spin or {},
        altloc=altloc,
        include=_names(include),
        exclude=_names(exclude),
        bond=_names(bond),
        no_bond=_names(no_bond),
        force=force,
    )
    try:
        return model.build(entry, request)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None


def _names(given: Sequence[str]) -> tuple[str, ...]:
    return (given,) if isinstance(given, str) else tuple(given)
