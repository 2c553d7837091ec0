"""Files: orbitals from other programs in, and orbitals for other programs out."""

from gpuloc.io.detect import sniff
from gpuloc.io.loading import load
from gpuloc.io.writing import check_format, write

__all__ = ["check_format", "load", "sniff", "write"]
