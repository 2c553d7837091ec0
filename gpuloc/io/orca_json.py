"""The JSON that ORCA's `orca_2json` writes, with its basis set and its orbitals."""

import json
from collections.abc import Iterator
from typing import Any

import numpy as np

from gpuloc.errors import InputError
from gpuloc.io.contents import BOHR_PER_ANGSTROM, LETTERS, Contents, Orbitals, Shell
from gpuloc.io.parsing import plain_title
from gpuloc.io.shells import magnetic_numbers
from gpuloc.io.text import PathLike, read_text

_HARTREE_PER = {"eh": 1.0, "ev": 1 / 27.211386245988}


def read(path: PathLike) -> Iterator[Contents]:
    try:
        document = json.loads(read_text(path))
    except (ValueError, RecursionError) as error:
        if isinstance(error, InputError):
            raise
        raise InputError(f"the JSON is cut off or damaged ({error})") from None
    try:
        contents = _contents(document["Molecule"])
    except InputError:
        raise
    except KeyError as error:
        raise InputError(
            f"found no {error}; have orca_2json write both the basis set and the MO coefficients"
        ) from None
    except (TypeError, ValueError, AttributeError, OverflowError) as error:
        raise InputError(f"a value is not as orca_2json writes it ({error})") from None
    yield contents


def _finite(values: Any, what: str, dimensions: int = 1) -> np.ndarray:
    array = np.array(values, float)
    if array.ndim != dimensions or not array.size or not np.isfinite(array).all():
        raise InputError(f"the {what} are missing, or are not all finite numbers")
    return array


def _shells(atoms: list[Any]) -> Iterator[Shell]:
    for index, atom in enumerate(atoms):
        # ORCA 5 has the other name.
        for shell in atom["BasisFunctions" if "BasisFunctions" in atom else "Basis"]:
            exponents = _finite(shell["Exponents"], "exponents")
            coefficients = _finite(shell["Coefficients"], "contraction coefficients")
            if len(exponents) != len(coefficients) or shell["Shell"].lower() not in tuple(LETTERS):
                raise InputError(f"atom {index + 1} has a shell that can't be read")
            l = LETTERS.index(shell["Shell"].lower())
            yield Shell(index, l, l > 1, exponents, coefficients)


def _in_molden_order(coeff: np.ndarray, shells: tuple[Shell, ...]) -> np.ndarray:
    """ORCA's p functions run z, x, y, and those with |m| = 3 or 4 have the other sign."""
    rows, signs, start = [], [], 0
    for shell in shells:
        rows.append(start + np.roll(np.arange(shell.size), -(shell.l == 1)))
        signs.append(np.where(np.isin(np.abs(magnetic_numbers(shell.l)), (3, 4)), -1.0, 1.0))
        start += shell.size
    if start != len(coeff):
        raise InputError(f"the orbitals have {len(coeff)} coefficients, and the basis {start}")
    return coeff[np.concatenate(rows)] * np.concatenate(signs)[:, None]


def _contents(molecule: dict[str, Any]) -> Contents:
    atoms, section = molecule["Atoms"], molecule["MolecularOrbitals"]
    shells, listed = tuple(_shells(atoms)), section["MOs"]
    coeff = _finite([mo["MOCoefficients"] for mo in listed], "MO coefficients", 2)
    if (unit := section.get("EnergyUnit", "Eh").strip()).lower() not in _HARTREE_PER:
        raise InputError(f"its EnergyUnit is {unit!r}, and not Eh or eV")
    orbitals = Orbitals(
        _in_molden_order(coeff.T, shells),
        _finite([mo["Occupancy"] for mo in listed], "occupations"),
        _finite([mo["OrbitalEnergy"] for mo in listed], "orbital energies")
        * _HARTREE_PER[unit.lower()],
    )
    sets: tuple[Orbitals, ...] = (orbitals,)
    if molecule.get("HFTyp", "").upper().startswith("U") and orbitals.occ.max() < 1.5:
        # The β orbitals follow the α ones, in the same list.
        half = len(listed) // 2
        sets = (orbitals.take(slice(half)), orbitals.take(slice(half, None)))
    elements = np.array([int(atom["ElementNumber"]) for atom in atoms])
    cores = np.array([int((atom.get("ECPs") or {}).get("N_core", 0)) for atom in atoms])
    stated = _finite([atom["NuclearCharge"] for atom in atoms], "nuclear charges")
    in_angstrom = molecule["CoordinateUnits"].lower().startswith("ang")
    return Contents(
        elements,
        np.minimum(stated, elements - cores),
        _finite([atom["Coords"] for atom in atoms], "coordinates", 2)
        * (BOHR_PER_ANGSTROM if in_angstrom else 1),
        shells,
        sets,
        title=plain_title(str(molecule.get("BaseName", ""))),
        charge=int(molecule["Charge"]),
        spin=int(molecule["Multiplicity"]) - 1,
    )
