"""Maximizing L over rotations. The solver sees operators and h, never a molecule."""

from gpuloc.solver.run import Outcome, maximize
from gpuloc.solver.state import OptimizerState, Settings

__all__ = ["OptimizerState", "Outcome", "Settings", "maximize"]
