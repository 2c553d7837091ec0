"""Pictures of orbitals: an HTML page, a PNG sheet and cube files."""
