"""A cone solver that checks its answers. The rest of the package imports it only from here.

What it solves
--------------
The *master problem* of a cutting-plane method:

    minimise    the user's convex objective
    subject to  the user's convex constraints, with any integer variables,
                linking constraints between the user's expressions and y = offset + unit * v,
                bounds on the columns v, and linear cuts  matrix @ v >= at_least.

CVXPY compiles the user's part once. The columns v and the cuts are in a `Pool` (see `_pool.py`),
to which the caller adds cuts between solves. The master does not know what the cuts stand for. It
knows only that a cut may carry an error, and may be a tangent to a convex curve.

What it guarantees
------------------
Every answer is a `Solution` in the user's units, whatever scaling the solver was given.

- A point that is marked ``admissible`` meets each row to about 1e-9 of that row's own terms.
  Any other point is only a guess.
- The ``bound`` of a continuous program is recomputed from the multipliers, and holds up to
  round-off. The ``loosened_bound`` also allows for the errors of the cuts.
- A continuous program is called infeasible on a checked certificate. It is called unbounded on a
  checked ray, or if its objective keeps falling over many orders of magnitude; the caller must
  still find a feasible point. A verdict that is only a solver's word is marked inaccurate, except
  that a restriction of the master is called infeasible without proof.
- The bound of an integer program is its solver's claim, which no checked point may undercut. Two
  scalings must agree on it if the data are badly scaled, or if it says that there is no point.

Which file does what
--------------------
master        `Master`, the entry point: builds the program for each request.
program       The cone program, and the records of a request, a reply and a solution.
cones         Membership of the cones and of their duals.
assembly      Joins the compiled model to the pool, through the linking constraints.
round_off     Drops the entries that stand for zeros.
propagation   Bound propagation, and the tightening of big-M coefficients.
scaling       The units in which a solver is given a program.
checks        Checks points, and derives bounds and certificates from multipliers.
continuous    Tries solvers and scalings on a continuous program until the checks pass.
integer       Rounds and repairs an integer solver's points, and cross-checks its bounds.
steps         Solves with local models of the curves in place of their tangents.
extension     Adds columns, rows and cones to a program.
growing       Keeps a linear program in HiGHS while a caller adds rows and columns to it.
formulation   Writes a program as CVXPY objects.
relaxation    Writes the last master as a CVXPY problem for the user.
ranges        Bounds an expression under the user's constraints.
solvers/      One adapter for each solver, and the choice among them.
"""

from .assembly import Links
from .checks import dual_bound
from .continuous import ContinuousSolver
from .extension import Extension
from .growing import GrowingProgram
from .integer import IntegerSolver
from .master import Master
from .program import Effort, NodeLimit, Program, Reply, Solution
from .propagation import RowAnalysis
from .ranges import Ranges, Simplex
from .relaxation import Relaxation
from .solvers.choice import NoSolverError, SolverChoice, checked_solver

__all__ = [
    "ContinuousSolver",
    "Effort",
    "Extension",
    "GrowingProgram",
    "IntegerSolver",
    "Links",
    "Master",
    "NoSolverError",
    "NodeLimit",
    "Program",
    "Ranges",
    "Relaxation",
    "Reply",
    "RowAnalysis",
    "Simplex",
    "Solution",
    "SolverChoice",
    "checked_solver",
    "dual_bound",
]
