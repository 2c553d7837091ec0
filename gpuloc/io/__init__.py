"""Files: orbitals from other programs in, and orbitals for other programs out."""

from gpuloc.io.detect import sniff
from gpuloc.io.loading import load

__all__ = ["load", "sniff"]
