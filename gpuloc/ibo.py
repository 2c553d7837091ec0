"""`gpuloc.lo.ibo` at the top level, so that `import gpuloc as lo` serves most scripts."""

from gpuloc.lo.forwarding import forward
from gpuloc.lo.ibo import ibo as ibo

__getattr__, __dir__ = forward(__name__, "gpuloc.lo.ibo")
