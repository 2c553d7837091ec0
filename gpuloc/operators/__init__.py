"""The storage forms of the operators o_F, behind one small protocol."""

from gpuloc.operators.dense import Dense
from gpuloc.operators.factored import Factored
from gpuloc.operators.objective import HFunction, Objective
from gpuloc.operators.protocol import Operators, Point
from gpuloc.operators.screened import Screened

__all__ = ["Dense", "Factored", "HFunction", "Objective", "Operators", "Point", "Screened"]
