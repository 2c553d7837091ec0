"""Orbitals for a bare structure: Kohn-Sham DFT through PySCF or GPU4PySCF, or GFN2-xTB."""

from gpuloc.scf.driver import run

__all__ = ["run"]
