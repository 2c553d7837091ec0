"""`localize`: orbitals of a molecule in, localized orbitals out."""

import os
from collections.abc import Iterable
from contextlib import AbstractContextManager, nullcontext
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from gpuloc.device import Array, Budget, like, select, to_host, with_all_threads
from gpuloc.driver import checks
from gpuloc.driver.checkpoint import fingerprint, initial_state
from gpuloc.driver.communicator import Communicator
from gpuloc.driver.merged import warn_if_merged
from gpuloc.driver.optimize import empty_result, warn_if_short, with_smaller_batches
from gpuloc.driver.options import Options, Progress, above, choice, h_function
from gpuloc.driver.pipeline import localize_job
from gpuloc.driver.plan import element_accuracy, is_large
from gpuloc.driver.region import atoms_within, localize_region
from gpuloc.driver.subspaces import check_valence
from gpuloc.errors import InputError
from gpuloc.functionals import CHARGES, FUNCTIONALS, METHODS, Job
from gpuloc.functionals.sorted_orbitals import SortedOrbitals
from gpuloc.integrals.shells import Shells, stack_bytes
from gpuloc.operators import Operators
from gpuloc.result import Result

# With fewer multiply-adds than this in its dense products, a job gains less from BLAS' threads
# than it loses to their spinning. The fitted functionals have far more than these.
_BRIEF_DENSE_WORK = 2e9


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
    max_steps: int | None = None,
    solver: str = "tournament",
    max_memory: float | str | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    comm: Any = None,
    progress: Progress | None = None,
) -> Result:
    """Rotate orbitals to a verified maximum of L = Σ_i Σ_F h(<i|o_F|i>).

    The input is never changed, and results are float64 arrays of the input's kind. An option that
    the method would ignore is an error.

    The orbitals come ordered by their leading atom, and there by falling population. Their signs
    follow their values at points fixed to the molecule. So a translated or rotated molecule gives
    the same orbitals in the same order, unless a continuous symmetry leaves them undetermined, as
    in a lone atom or a linear molecule.

    Args:
        mol: a PySCF molecule.
        mo_coeff: (nao, n) real orbitals, NumPy's or CuPy's, orthonormal to 1e-3. Give only
            orbitals of one spin and occupation, or use `localize_scf`.
        method: the functional: "npl" (nuclear potential), "ndl" (nuclear distance), "boys", "pm"
            (Pipek-Mezey), "ibo" (intrinsic bond orbitals), "er" (Edmiston-Ruedenberg) or "vn"
            (von Niessen). "variance" and "fourth-moment" instead minimize the sum of h over each
            orbital's second or fourth central moment, which makes virtual orbitals compact.
        device: "auto", "cpu", "cuda" or "cuda:N".
        starts: how many starts to try; those after the first are random. The best is kept.
        seed: of the random starts.
        start: "auto" is deterministic; "given" goes on from `mo_coeff` and keeps its order and
            signs; "random" turns it by exp(X), with normal entries of deviation `angle` degrees.
        fragments: lists of 0-based atom indices that hold each atom once; ghosts may be left out.
            A fragment has one operator, the sum of its atoms'. For npl, ndl, pm and ibo.
        charges: for pm, "mulliken" (default), "lowdin", "meta-lowdin", "iao", "becke" or
            "hirshfeld".
        auxbasis: for er and vn, a fitting basis in any form that PySCF takes.
        occupied: the orbitals that IAOs are built from, if not `mo_coeff` itself. Give the whole
            occupied set when localizing a part of it, or valence virtuals.
        exponent: p > 1 in h = x^p; by default 4 for ibo and 2 otherwise. If p is not a whole
            number, h is |x|^p. The two moments also take p = 1.
        h: (h, h', h''), three elementwise functions of an array, in place of a power. They get
            CuPy's arrays on a GPU. The derivatives are checked numerically.
        minimize: minimize L instead.
        around: element symbols or 0-based atom indices. Only the orbitals within `radius` Å of
            them are fully localized; `Result.region` lists those.
        radius: of that region, in Å.
        tol: the largest |dL/dθ| that counts as converged.
        max_steps: the most tournament passes and Newton steps for one start: by default 500,
            and 20,000 for "jacobi". With 0 and `start="given"`, the input is
            only evaluated and tested.
        solver: "tournament" is sweeps and then Newton steps. "jacobi" is tournament sweeps alone,
            and "sequential" the paper's sweep of one pair at a time. Both are slow references.
        max_memory: MB, or a size such as "4GB"; by default what is free.
        checkpoint: a file that is saved as the run goes, and resumed from if it exists.
        comm: an mpi4py communicator whose ranks all make this call and share the operators.
        progress: called with a stage and a line of detail as the run goes.

    Raises:
        InputError: an argument can't be used.
        DeviceError: the GPU that was asked for is absent or broken.
        MemoryLimitError: the job doesn't fit. All three come before any long work.

    Warns:
        ConvergenceWarning: if the result is not `converged` and `stable`.
        GpulocWarning: if NPL's maximum holds two bonds as their sum and difference.
    """
    ranks = Communicator(comm)
    with ranks.together():
        method = choice("method", method, METHODS)
        _check_applicable(method, fragments=fragments, charges=charges, auxbasis=auxbasis)
        functional = FUNCTIONALS[method]
        if minimize and functional.of_moments:
            raise InputError(f"{method} is always minimized; leave `minimize` out")
        options = Options(
            h=h_function(exponent, h, functional.exponent, linear=functional.of_moments),
            minimize=minimize,
            starts=starts,
            seed=seed,
            start=start,
            angle=angle,
            tol=tol,
            max_steps=max_steps,
            solver=solver,
            max_memory=max_memory,
            checkpoint=checkpoint,
            progress=progress,
        )
        charges = None if charges is None else choice("charges", charges, CHARGES)
        own = checks.private_molecule(mol)
        orbitals = defining = checks.orbital_matrix(mo_coeff, own.nao, "mo_coeff")
        uses_iaos = method == "ibo" or charges == "iao"
        if uses_iaos and occupied is not None and occupied is not mo_coeff:
            defining = checks.orbital_matrix(occupied, own.nao, "occupied")
        atoms = checks.fragment_atoms(own, fragments)
        if method in ("npl", "ndl") and not own.atom_charges().any():
            raise InputError(f"{method} needs nuclei, and the molecule has only ghost atoms")
        region = None if around is None else atoms_within(own, around, above("radius", radius, 0))
        nao, n = orbitals.shape
        work = 4.0 * n * n * nao * {"npl": own.natm / 4, "er": nao, "vn": nao}.get(method, 1)
        place = select(device, work, near=mo_coeff, rank=ranks.local_rank)

    def checked_job(budget: Budget) -> Job:
        """The job, with its orbitals on the device and shown to be orthonormal."""
        shells, accuracy = Shells.of(own, place), element_accuracy(n, nao, options.tol)
        job = Job(
            mol=own,
            orbitals=SortedOrbitals.of(shells, orbitals, accuracy),
            occupied=None
            if defining is orbitals
            else SortedOrbitals.of(shells, defining, accuracy),
            large=is_large(n),
            budget=replace(budget, available=budget.available - 12 * nao * n),
            h=options.h,
            fragments=atoms,
            progress=options.tell,
            charges=charges,
            auxbasis=auxbasis,
            rank=ranks.rank,
            ranks=ranks.size,
        )
        checks.check_orthonormal(job, "mo_coeff")
        # So many virtual orbitals can't lie within the minimal basis, as IAOs check themselves.
        if uses_iaos and occupied is None and not job.large:
            check_valence(own, to_host(orbitals))
        if job.occupied is not None:
            checks.check_orthonormal(job.over(job.occupied.coeff), "occupied")
        return job

    def threads() -> AbstractContextManager[Any]:
        brief = nao * nao * n < _BRIEF_DENSE_WORK and "auxbasis" not in FUNCTIONALS[method].options
        return with_all_threads(place.xp) if brief else nullcontext()

    ranks.share(place)
    with ranks.together():
        budget = options.budget(place, stack_bytes(own, method == "npl"))
        budget.require(needed := _input_bytes(nao, n, budget.batch), "the input")
        with place, threads():
            job = with_smaller_batches(checked_job, needed, budget, place)
    with place, threads():
        result = _run(job, method, options, region, ranks, (orbitals, defining))
        rotation = place.put(result.rotation)
        coeff = job.sorted_coeff @ rotation
        # Within a fragment, and at a minimum, bonds are meant to mix.
        by_atom = method == "npl" and fragments is None and not minimize
        localized = n if result.region is None else len(result.region)
        if by_atom and result.stable and localized > 1:
            warn_if_merged(job, rotation, coeff, result.region)
        coeff = job.orbitals.unsorted(coeff)
        coeff, rotation = like(coeff, mo_coeff), like(rotation, mo_coeff)
    warn_if_short(result, options)
    return replace(result, mo_coeff=coeff, rotation=rotation, mol=mol)


def _run(
    job: Job,
    method: str,
    options: Options,
    region: np.ndarray | None,
    ranks: Communicator,
    inputs: tuple[Array, Array],
) -> Result:
    """The result with its rotation only, on every rank. `inputs` are the caller's two matrices."""
    if ranks.size > 1:
        ranks.check_alike(fingerprint(_definition(job, method, region)), to_host(inputs[0]))
    if not job.n:
        return empty_result(job.device, method, options)
    if ranks.rank:
        return ranks.worker_loop(partial(_share, job, method), options.signed, job.device)

    def localize_all(job: Job) -> Result:
        if not job.n:
            return empty_result(job.device, method, options)
        return localize_job(job, method, options, state, ranks)

    with ranks.as_root():
        state = initial_state(
            options, job.device, lambda: [*_definition(job, method, region), *map(to_host, inputs)]
        )
        if region is None:
            return ranks.announce(localize_all(job))
        return ranks.announce(localize_region(job, region, options, state, localize_all))


def _share(job: Job, method: str, orbitals: np.ndarray, batch: int) -> Operators | None:
    """A worker's share of the operators over the root's `orbitals`."""
    job = job.over(job.device.put(orbitals[job.shells.order]))
    budget = replace(job.budget, batch=min(batch, job.budget.batch))
    job = replace(job, budget=budget, large=is_large(job.n))
    form = FUNCTIONALS[method].form(job)
    if form is None:
        return None
    job.budget.require(form.memory, f"its share of {method}")
    return form.build(job).operators


def _definition(job: Job, method: str, region: np.ndarray | None) -> list[Any]:
    """All but the orbitals that defines the functional. It is part of a checkpoint's format."""
    mol = job.mol
    shells = [np.append(mol.bas_exp(k), mol._libcint_ctr_coeff(k)) for k in range(mol.nbas)]
    basis = (mol._bas[:, :4], np.concatenate(shells), bool(mol.cart))
    options = (method, job.charges, job.auxbasis, region, [a.tolist() for a in job.fragments])
    return [mol.atom_coords(), mol.atom_charges(), *basis, *options]


def _input_bytes(nao: int, n: int, batch: int) -> int:
    """What checking the orbitals takes."""
    return 36 * nao * n + 8 * n * n + min(batch, 20 * nao * nao)


def _check_applicable(method: str, **options: Any) -> None:
    """An option that the method would ignore is an error."""
    for name, value in options.items():
        if value is not None and name not in FUNCTIONALS[method].options:
            takers = ", ".join(m for m, f in FUNCTIONALS.items() if name in f.options)
            raise InputError(f"{name} applies to {takers}, not to {method}")
