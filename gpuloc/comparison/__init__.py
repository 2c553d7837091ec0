"""Questions about more than one state: what changes, which spin state is lowest, many inputs."""

from gpuloc.comparison.batching import batch
from gpuloc.comparison.records import Comparison
from gpuloc.comparison.spin_states import SpinStates, spin_states
from gpuloc.comparison.two_states import compare

__all__ = ["Comparison", "SpinStates", "batch", "compare", "spin_states"]
