"""What belongs to an atom: reference orbitals, populations and fitting bases, in host NumPy."""
