"""How low some expressions can go under ordinary constraints."""

from dataclasses import replace
from typing import Any

import cvxpy as cp
import numpy as np

from .._cuts.pool import Pool
from .._cvxpy import Compiled
from .._types import Floats
from .assembly import assemble
from .entries import Entries
from .program import Effort, Links
from .routes import Routes
from .solvers.choice import Choice

_GAP = 1e-9


class Ranges:
    """Proved lower bounds on the entries of a convex vector, with whole numbers relaxed."""

    def __init__(self, vector: cp.Expression, constraints: list[Any], parameters: list[Any]):
        above, none = cp.Variable(vector.size), np.zeros(0, dtype=np.intp)
        problem = cp.Problem(cp.Minimize(0), [*constraints, vector <= above])
        model = Compiled(problem, parameters, {})
        self._program = assemble(model, none, Links([], none, none, none), Pool())[0].relaxed()
        self._columns = model.first_column(above) + np.arange(vector.size)

    def quick(self) -> Floats:
        """What follows from the rows one at a time."""
        return Entries(self._program).implied_box(self._program)[0][self._columns]

    def least(self, entry: int) -> float:
        costs = 1.0 * (np.arange(self._program.c.size) == self._columns[entry])
        program = replace(self._program, c=costs)
        routes = Routes(program, Choice().helpers(program), named=False)
        found = routes.solve(program, Effort(np.inf, _GAP, _GAP), program.integer)
        return np.inf if found.status == cp.INFEASIBLE else found.bound
