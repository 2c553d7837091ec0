"""`localize`: orbitals of a molecule in, localized orbitals out."""

import os
from collections.abc import Iterable
from dataclasses import replace
from typing import Any

from gpuloc.device import Array, like, select
from gpuloc.driver import checks
from gpuloc.driver.communicator import Team
from gpuloc.driver.pipeline import localize_job
from gpuloc.driver.region import atoms_within
from gpuloc.driver.search import Progress, Search, above, choice, driver
from gpuloc.errors import InputError
from gpuloc.functionals import CHARGES, FUNCTIONALS, METHODS, Job
from gpuloc.result import Result


def localize(
    mol: Any,
    mo_coeff: Array,
    *,
    method: str = "npl",
    device: str = "auto",
    starts: int = 1,
    seed: int = 0,
    start: str = "auto",
    angle: float = 18.0,
    fragments: Iterable[Iterable[int]] | None = None,
    charges: str | None = None,
    auxbasis: Any = None,
    occupied: Array | None = None,
    exponent: float | None = None,
    h: Any = None,
    minimize: bool = False,
    around: Any = None,
    radius: float = 5.0,
    tol: float = 1e-6,
    max_steps: int = 500,
    solver: str = "tournament",
    max_memory: float | str | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    comm: Any = None,
    progress: Progress | None = None,
) -> Result:
    """Rotate orbitals to a verified maximum of L = Σ_i Σ_F h(<i|o_F|i>).

    Args:
        mol: a PySCF molecule.
        mo_coeff: (nao, n) real orthonormal orbitals, NumPy's or CuPy's. Give only orbitals of
            one spin and occupation, or use `localize_scf`.
        method: "npl", "ndl", "boys", "pm", "ibo", "er" or "vn".
        device: "auto", "cpu", "cuda" or "cuda:N".
        starts: how many starts to try; those after the first are random. The best is kept.
        seed: of the random starts.
        start: "auto" is deterministic; "given" goes on from `mo_coeff` and keeps its order and
            signs; "random" turns it by exp(X), with normal entries of deviation `angle` degrees.
        fragments: lists of 0-based atom indices that cover the molecule (npl, ndl, pm, ibo).
        charges: for pm, "mulliken" (default), "lowdin", "meta-lowdin", "iao", "becke" or
            "hirshfeld".
        auxbasis: for er and vn, a fitting basis in any form that PySCF takes.
        occupied: the orbitals that IAOs are built from, if not `mo_coeff` itself.
        exponent: p > 1 in h = x^p; by default 4 for ibo and 2 otherwise.
        h: (h, h', h''), three elementwise functions of an array, in place of a power.
        minimize: minimize L instead.
        around: element symbols or 0-based atom indices. Only the orbitals within `radius` Å of
            them are fully localized; `Result.region` lists those.
        tol: the largest |dL/dθ| that counts as converged.
        max_steps: the most tournament passes and Newton steps for one start.
        solver: "tournament", or "sequential" for the paper's plain sweep.
        max_memory: MB, or a size such as "4GB"; by default what is free.
        checkpoint: a file that is saved as the run goes, and resumed from if it exists.
        comm: an mpi4py communicator whose ranks all make this call and share the operators.
        progress: called with a stage and a line of detail as the run goes.

    Raises:
        InputError, DeviceError, MemoryLimitError: before any long work.

    Warns:
        ConvergenceWarning: if the result is not `converged` and `stable`.
    """
    team = Team(comm)
    with team.together():
        method = choice("method", method, METHODS)
        functional = FUNCTIONALS[method]
        _check_applicable(method, fragments=fragments, charges=charges, auxbasis=auxbasis)
        search = Search(
            driver(exponent, h, functional.exponent),
            *(minimize, starts, seed, start, angle, tol, max_steps, solver),
            *(max_memory, checkpoint, progress),
        )
        charges = None if charges is None else choice("charges", charges, CHARGES)
        own = checks.private_molecule(mol)
        orbitals = checks.orbital_matrix(mo_coeff, own.nao, "mo_coeff")
        basis = orbitals
        uses_iaos = method == "ibo" or charges == "iao"
        if uses_iaos and occupied is not None and occupied is not mo_coeff:
            basis = checks.orbital_matrix(occupied, own.nao, "occupied")
        atoms = checks.fragment_atoms(own, fragments)
        if method in ("npl", "ndl") and not own.atom_charges().any():
            raise InputError(f"{method} needs nuclei, and the molecule has only ghost atoms")
        near = None if around is None else atoms_within(own, around, above("radius", radius, 0))
        nao, n = orbitals.shape
        work = 4.0 * n * n * nao * {"npl": own.natm / 4, "er": nao, "vn": nao}.get(method, 1)
        place = select(device, work, near=mo_coeff, rank=team.local_rank)
        search.budget(place).require(0 if place.is_gpu else 8 * nao * (nao + 2 * n), "the input")
        overlap = own.intor_symmetric("int1e_ovlp")
        dual = overlap @ orbitals
        checks.check_orthonormal(orbitals, dual, "mo_coeff")
        if basis is not orbitals:
            checks.check_orthonormal(basis, overlap @ basis, "occupied")
        budget = search.budget(place, 1 if place.is_gpu else team.local_size)
        job = Job(
            *(own, orbitals, overlap, dual, place, budget, search.h, atoms, basis, search.tell),
            *(charges, auxbasis, team.rank, team.size),
        )
    with place:
        result = localize_job(job, method, search, near, team)
        rotation = like(result.rotation, mo_coeff)
        coeff = like(place.put(orbitals) @ place.put(result.rotation), mo_coeff)
    search.warn_if_short(result)
    return replace(result, mo_coeff=coeff, rotation=rotation, mol=mol)


def _check_applicable(method: str, **options: Any) -> None:
    """An option that the method would ignore is an error."""
    for name, value in options.items():
        if value is not None and name not in FUNCTIONALS[method].options:
            takers = ", ".join(m for m, f in FUNCTIONALS.items() if name in f.options)
            raise InputError(f"{name} applies to {takers}, not to {method}")
