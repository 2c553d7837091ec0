"""The tests. This module runs before any of them loads a numerical library."""

import os

# The tests keep the default number of threads. Several workers share the cores, so a thread that
# has nothing to do must sleep at once, and not spin.
os.environ.setdefault("OMP_WAIT_POLICY", "passive")
os.environ.setdefault("OPENBLAS_THREAD_TIMEOUT", "4")
