"""Linear algebra on either device: screened products, Cholesky factors, roots and pivoting."""

from gpuloc.linalg.noise import normal_noise
from gpuloc.linalg.panels import Panels, multiply, multiply_to_panels
from gpuloc.linalg.searches import largest_in_rows, put_where, running_sums
from gpuloc.linalg.sums import column_dots, inner, maximum, segment_sums, weighted_sum

__all__ = [
    "Panels",
    "column_dots",
    "inner",
    "largest_in_rows",
    "maximum",
    "multiply",
    "multiply_to_panels",
    "normal_noise",
    "put_where",
    "running_sums",
    "segment_sums",
    "weighted_sum",
]
