"""`localize_operators`: the solver on a user's own operators, with no molecule."""

import os
from dataclasses import replace
from typing import Any

import numpy as np

from gpuloc.device import Array, Budget, fetch, like, select, to_host
from gpuloc.driver import checks
from gpuloc.driver.checkpoint import initial_state
from gpuloc.driver.optimize import (
    arranged,
    empty_result,
    optimize,
    warn_if_short,
    with_smaller_batches,
)
from gpuloc.driver.options import Options, Progress, h_function
from gpuloc.driver.plan import is_large, searches
from gpuloc.driver.scdm import irregular
from gpuloc.functionals.job import Built
from gpuloc.operators import Dense
from gpuloc.result import Result


def localize_operators(
    operators: Array,
    *,
    device: str = "auto",
    starts: int = 1,
    seed: int = 0,
    start: str = "auto",
    angle: float = 18.0,
    exponent: float | None = None,
    h: Any = None,
    minimize: bool = False,
    tol: float = 1e-6,
    max_steps: int | None = None,
    solver: str = "tournament",
    max_memory: float | str | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    progress: Progress | None = None,
) -> Result:
    """Maximize L = Σ_i Σ_F h((Uᵀ o_F U)_ii) over orthogonal U.

    Args:
        operators: (F, n, n) real symmetric matrices in an orthonormal basis, NumPy's or CuPy's.
        Others: as for `localize`; h is x² by default.

    Returns:
        A Result whose `rotation` and `mo_coeff` are both U. Its columns are ordered by the
        operator that is largest on them, and their largest element is positive.
    """
    options = Options(
        h=h_function(exponent, h, 2),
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
    place = select(device, _work(operators), near=operators)
    budget = options.budget(place)
    with place:
        xp = place.xp
        tensor = checks.symmetric_operators(place.reach(operators))
        count, n, _ = tensor.shape
        needed = Dense.bytes_needed(n, count, budget.batch, is_large(n)) + tensor.nbytes
        budget.require(needed, f"{count} operators on {n} orbitals")
        state = initial_state(options, place, lambda: [to_host(tensor)])

        def work(budget: Budget) -> Result:
            matrices = place.put(tensor)
            matrices = xp.ascontiguousarray(0.5 * (matrices + matrices.transpose(0, 2, 1)))
            dense, weights = (
                Dense(matrices, budget.batch, large=is_large(n)),
                place.put(irregular(count)),
            )

            def first(number: int) -> Array:
                if n > 1 and (number or options.start == "random"):
                    return options.random_rotation(xp, n, number)
                if n < 2 or options.start == "given":
                    return xp.eye(n)
                return xp.linalg.eigh((weights @ matrices.reshape(count, -1)).reshape(n, n))[1]

            def order_and_sign(columns: Array) -> tuple[np.ndarray, np.ndarray]:
                halves = (matrices[part] @ columns for part in dense.batches)
                diagonals = xp.concatenate([(half * columns).sum(1) for half in halves]).T
                key = diagonals @ weights
                key = diagonals.argmax(1) - 0.4 * key / (abs(key).max() + 1e-300)
                leading = columns[abs(columns).argmax(0), xp.arange(columns.shape[1])]
                key, leading = fetch(key, leading)
                return key, np.where(leading < 0, -1.0, 1.0)

            result = optimize(
                Built(dense),
                options,
                state,
                method="operators",
                device=place,
                batch=budget.batch,
                start=first,
                search=searches(options),
                extra_start=(lambda: xp.eye(n)) if options.start == "auto" else None,
                order_and_sign=order_and_sign,
            )
            if options.start != "given":
                return arranged(result, *order_and_sign(result.rotation))
            signs = xp.where(result.rotation.diagonal() < 0, -1.0, 1.0)
            return replace(result, rotation=result.rotation * signs)

        if n:
            result = with_smaller_batches(work, needed, budget, place)
        else:
            result = empty_result(place, "operators", options)
        rotation = like(result.rotation, operators)
        result = replace(
            result, rotation=rotation, mo_coeff=like(result.rotation.copy(), operators)
        )
    warn_if_short(result, options)
    return result


def _work(operators: Array) -> float:
    shape: tuple[int, ...] = getattr(operators, "shape", ())
    return 4.0 * shape[0] * shape[1] ** 3 if len(shape) == 3 else 0.0
