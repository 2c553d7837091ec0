"""Linear algebra on either device: screened products, Cholesky factors, roots and pivoting."""

from gpuloc.linalg.noise import normal_noise
from gpuloc.linalg.panels import Panels, multiply, multiply_to_panels
from gpuloc.linalg.searches import largest_in_rows, nonzero, running_sums, true_first
from gpuloc.linalg.sums import column_dots, inner, segment_sums, weighted_sum

__all__ = [
    "Panels",
    "column_dots",
    "inner",
    "largest_in_rows",
    "multiply",
    "multiply_to_panels",
    "nonzero",
    "normal_noise",
    "running_sums",
    "segment_sums",
    "true_first",
    "weighted_sum",
]
