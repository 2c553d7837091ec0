"""What each localized orbital is, and each metal's oxidation state."""

from typing import Any

from gpuloc.analysis.records import KINDS, Metal, Orbital
from gpuloc.analysis.report import Analysis

__all__ = ["KINDS", "Analysis", "Metal", "Orbital", "analyze"]


def analyze(localized: Any) -> Analysis:
    """Name and measure the orbitals of a `State` or a `Result`, and count the metals' electrons.

    A `Result` has no occupations, energies or residue names, so a `State` gives more.
    """
    # Imported here because PySCF and SciPy are slow to load.
    from gpuloc.analysis.describe import describe

    return describe(localized)
