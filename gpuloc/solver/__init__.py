"""Maximizing L over rotations. The solver sees operators and h, never a molecule."""

from gpuloc.solver.run import Outcome, maximize
from gpuloc.solver.state import Record, Settings

__all__ = ["Outcome", "Record", "Settings", "maximize"]
