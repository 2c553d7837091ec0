"""The search for higher maxima: small, soft sets of orbitals are solved again from many starts."""

from gpuloc.solver.multistart.rivals import OrderAndSign, SubspaceSearch
from gpuloc.solver.multistart.subspaces import Links

__all__ = ["Links", "OrderAndSign", "SubspaceSearch"]
