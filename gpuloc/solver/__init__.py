"""Maximizing L over rotations. The solver sees operators and h, never a molecule."""

from gpuloc.solver.record import Record, Settings
from gpuloc.solver.run import Outcome, maximize

__all__ = ["Outcome", "Record", "Settings", "maximize"]
