"""A model as a PDB or an xyz file, with the charge, the spin and the metals' states."""

import io
import re
import string
import textwrap
from pathlib import Path

import numpy as np
from biotite.structure import AtomArray, BadStructureError
from biotite.structure.io.pdb import PDBFile

from gpuloc.errors import InputError
from gpuloc.io.output import atomic_path
from gpuloc.io.structure import Structure, model_words
from gpuloc.io.text import PathLike
from gpuloc.structure.residues import component


def check_format(path: PathLike) -> None:
    if Path(path).suffix.lower() not in (".pdb", ".xyz"):
        raise InputError(f"{path}: a model is written as .pdb or .xyz")


def write_model(path: PathLike, model: Structure) -> None:
    """The file appears whole or not at all, and `gpuloc FILE` runs it as it would the model."""
    check_format(path)
    state = f"charge={model.charge or 0} spin={model.spin or 0}"
    lines = (_pdb if Path(path).suffix.lower() == ".pdb" else _xyz)(model, state)
    with atomic_path(path) as temporary:
        temporary.write_text("\n".join([*lines, ""]), encoding="ascii", errors="replace")


def _xyz(model: Structure, state: str) -> list[str]:
    atoms = zip(model.symbols, model.coords.tolist(), strict=True)
    rows = [f"{symbol:<2} {x:12.3f} {y:12.3f} {z:12.3f}" for symbol, (x, y, z) in atoms]
    return [str(len(rows)), " ".join([state, "units=angstrom", *model_words(model)]), *rows]


def _pdb(model: Structure, state: str) -> list[str]:
    assert model.sites is not None
    # mmCIF allows longer names than PDB's columns hold.
    chains = list(dict.fromkeys(site.chain for site in model.sites))
    free = (letter for letter in string.ascii_letters + string.digits if letter not in chains)
    short = {chain: chain if len(chain) < 2 else next(free, "") for chain in chains}
    numbers = [re.findall(r"(-?\d+)(.?)", site.number)[0] for site in model.sites]
    known = [component(site.residue) for site in model.sites]

    atoms = AtomArray(len(model.symbols))
    atoms.coord, atoms.element = model.coords, np.char.upper(model.symbols)
    atoms.chain_id = np.array([short[site.chain] for site in model.sites])
    atoms.res_id = np.array([int(number) for number, _ in numbers])
    atoms.ins_code = np.array([code for _, code in numbers])
    atoms.res_name = np.array([site.residue[:3] for site in model.sites])
    atoms.atom_name = np.array([site.atom[:4] for site in model.sites])
    atoms.hetero = np.array([not (residue and residue.is_polymer) for residue in known])
    file, text = PDBFile(), io.StringIO()
    try:
        file.set_structure(atoms)
    except BadStructureError as error:
        raise InputError(f"the model doesn't fit a PDB file ({error}); write it as .xyz") from None
    file.write(text)
    return [
        *(f"TITLE     {line}" for line in textwrap.wrap(model.title, 70)),
        f"REMARK {state}",
        *(f"REMARK {line}" for line in textwrap.wrap(" ".join(model_words(model)), 72)),
        *text.getvalue().splitlines(),
        "END",
    ]
