"""How a walk uses the search for higher maxima: when a round is due, and moving to its finds."""

from collections.abc import Callable

from gpuloc.device import Array
from gpuloc.solver.multistart.rivals import SubspaceSearch
from gpuloc.solver.multistart.subspaces import Links
from gpuloc.solver.parameters import SEARCH
from gpuloc.solver.state import OptimizerState
from gpuloc.solver.trust_region import TrustRegion
from gpuloc.solver.walk import Walk, direct_increase


def search_is_due(walk: Walk, search: SubspaceSearch) -> bool:
    """Whether the walk leads, and is near enough to its maximum for rivals to be ranked."""
    if not search.due or walk.point.value <= search.floor:
        return False
    still = walk.screened and walk.last_angle < SEARCH.angle
    return walk.point.gradient_norm < SEARCH.gradient * walk.unit or still or walk.stationary


def survey(walk: Walk, search: SubspaceSearch) -> Array | None:
    """Make one round of `search`. Returns the rotation to a higher maximum, if it finds one."""
    with walk.state.timed("search"):
        links = Links.of(walk.point, walk.near_model() if walk.screened else None)
        return search.round(walk.point, links, walk.resolution, walk.screened)


def search_round(walk: Walk, search: SubspaceSearch) -> None:
    """Make one round of `search`, and move to what it finds."""
    rotation = survey(walk, search)
    if rotation is not None:
        trial = walk.at(rotation, walk.point.error)
        # The neighbours have yet to relax, so an inexact value may hide the increase.
        if direct_increase(walk.point, trial) > -trial.n * trial.error:
            walk.accept(trial, "search")


def follow_doubt(walk: Walk, search: SubspaceSearch, steps: Callable[[Walk], TrustRegion]) -> None:
    """Follow a rival that is too close to call with all orbitals free, and move if it is higher.

    Without this, NPL on [Co(NH₃)₆]³⁺ ends on a lower maximum.
    """
    rival = walk

    def gain_of(rotation: Array) -> float:
        nonlocal rival
        start = walk.operators.at(rotation, walk.point.h)
        rival = Walk(walk.operators, start, walk.settings, OptimizerState())
        newton = steps(rival)
        for _ in range(SEARCH.deciding_steps):
            if newton.predicted > walk.resolution and not rival.stationary:
                newton.step()
        return direct_increase(walk.point, rival.point)

    with walk.state.timed("search"):
        higher = search.decide(walk.point.rotation, gain_of, walk.resolution)
    if higher:
        walk.accept(rival.point, "search")
