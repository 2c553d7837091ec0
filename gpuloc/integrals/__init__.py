"""Integrals from PySCF or GPU4PySCF, delivered to the device in the operators' forms."""
