"""Cheap local orbitals, as a start for screened operators and for picking out a region."""

from dataclasses import replace
from typing import Any

import numpy as np

from gpuloc.device import Array, Budget
from gpuloc.driver.checks import atom_index
from gpuloc.errors import InputError
from gpuloc.functionals import Job, populations
from gpuloc.operators import Driver
from gpuloc.operators.protocol import SINGLE
from gpuloc.solver import Record
from gpuloc.solver.run import ROUGH, tournaments


class Guide:
    """Pipek-Mezey tournaments on Löwdin charges, which are well behaved in any basis."""

    def __init__(self, job: Job) -> None:
        self.budget: Budget = job.budget
        self.tell = job.progress
        self.operators = self.plan(job).build().operators

    @staticmethod
    def plan(job: Job) -> Any:
        atoms = list(np.arange(job.mol.natm)[:, None])
        alone = replace(job, fragments=atoms, rank=0, ranks=1)
        return populations.plan(alone, "lowdin", rough=job.n > SINGLE)

    def populations(self, rotation: Array) -> Array:
        """(atoms, n) Löwdin populations."""
        return self.operators.at(rotation, Driver.power(2), ROUGH).diagonals.T

    def improve(self, rotation: Array, keep_local: bool = False) -> Array:
        """Rough local orbitals from `rotation`; with `keep_local`, itself if they are already."""
        point = self.operators.at(rotation, Driver.power(2), ROUGH)
        # Σ_A q_A² is about 0.5 for a bond, and 1/atoms for a canonical orbital.
        if keep_local and point.value > 0.25 * point.n:
            return rotation
        record = Record(progress=lambda _, detail: self.tell("start", detail))
        return tournaments(self.operators, point, record, self.budget.batch, 200, 1e-3).rotation


def atoms_within(mol: Any, around: Any, radius: float) -> np.ndarray:
    """Each atom's weight in a region: 1 within `radius` Å of the elements or indices `around`.

    Those atoms themselves weigh 3, so that their bonds belong however small the radius.
    """
    names = list(around) if isinstance(around, list | tuple | range | np.ndarray) else [around]
    if not names:
        raise InputError("around is empty; name an element or an atom index")
    symbols = np.array([mol.atom_pure_symbol(atom).lower() for atom in range(mol.natm)])
    centres = []
    for name in names:
        if not isinstance(name, str):
            centres.append(atom_index(name, mol.natm, "around"))
        elif name.lower() in symbols:
            centres += np.flatnonzero(symbols == name.lower()).tolist()
        else:
            present = ", ".join(sorted({str(symbol).capitalize() for symbol in symbols}))
            raise InputError(f"around: the molecule has no {name!r}; its elements are {present}")
    coords = mol.atom_coords(unit="Angstrom")
    distances = np.linalg.norm(coords[:, None] - coords[centres], axis=2)
    weights = np.asarray(distances.min(1) <= radius, dtype=float)
    weights[centres] = 3
    return weights
