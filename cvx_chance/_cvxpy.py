"""Every use of undocumented CVXPY, so that a renamed internal breaks one file and its tests."""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from typing import Any

import cvxpy as cp
import numpy as np
from cvxpy.atoms.affine.add_expr import AddExpression
from cvxpy.atoms.affine.affine_atom import AffAtom
from cvxpy.atoms.affine.binary_operators import DivExpression, MulExpression
from cvxpy.atoms.affine.concatenate import Concatenate
from cvxpy.atoms.affine.hstack import Hstack
from cvxpy.atoms.affine.vstack import Vstack
from cvxpy.lin_ops import lin_utils
from cvxpy.problems.problem import SolverStats
from cvxpy.reductions.solution import Solution
from cvxpy.reductions.solvers.conic_solvers.conic_solver import ConicSolver
from cvxpy.reductions.solvers.defines import INSTALLED_MI_SOLVERS, INSTALLED_SOLVERS
from cvxpy.reductions.solvers.solver import Solver
from cvxpy.reductions.solvers.utilities import extract_dual_value, get_dual_values
from scipy import sparse

from ._types import Floats

# CVXPY's default backend pays for every parameter entry at compile time, which takes longer than
# compiling afresh once there are this many.
_MOST_CACHED_PARAMETERS = 2000


def is_sum(node: cp.Expression) -> bool:
    return isinstance(node, AddExpression)


def is_linear(node: cp.Expression) -> bool:
    """Whether an atom is linear in all its arguments together."""
    joins = isinstance(node, AddExpression | Hstack | Vstack | Concatenate)
    return joins or (_is_affine_atom(node) and len(node.args) == 1)


def is_linear_in(node: cp.Expression, position: int) -> bool:
    """Whether an atom is linear in one argument while the others stay fixed."""
    return _is_affine_atom(node) and not (isinstance(node, DivExpression) and position == 1)


def is_product(node: cp.Expression) -> bool:
    """Whether an atom is ``a @ b`` or ``multiply(a, b)``."""
    return isinstance(node, MulExpression)


def _is_affine_atom(node: cp.Expression) -> bool:
    # Products report no curvature until one factor is constant; cumprod is never linear.
    return isinstance(node, AffAtom) and not isinstance(node, cp.cumprod)


def is_solver(solver: Any) -> bool:
    return isinstance(solver, Solver)


def installed_solvers() -> list[str]:
    """The list made at import: `cp.installed_solvers` tries every import again on each call."""
    return INSTALLED_SOLVERS


def takes_integers(name: str) -> bool:
    return name in INSTALLED_MI_SOLVERS


def next_id() -> int:
    return lin_utils.get_id()


def skip_ids_to(first_free: int) -> None:
    """Keep new objects from sharing an id with those unpickled from another process."""
    lin_utils.ID_COUNTER.count = max(lin_utils.ID_COUNTER.count, first_free)


def stored_value(leaf: cp.Expression) -> Any:
    """A leaf's value as CVXPY keeps it, without the warning that sparse leaves give."""
    return leaf._value


@contextmanager
def values_kept(leaves: Iterable[cp.Expression]) -> Iterator[None]:
    """Put the values of these variables or parameters back on the way out, however that is."""
    saved = [(leaf, leaf._value) for leaf in leaves]
    try:
        yield
    finally:
        for leaf, value in saved:
            leaf._value = value


def leaves_of(problem: cp.Problem) -> list[cp.Variable]:
    """Everything that a solve writes to: the variables and the duals."""
    duals = [dual for constraint in problem.constraints for dual in constraint.dual_variables]
    return problem.variables() + duals


def assign(variables: Iterable[cp.Variable], values: dict[int, Any]) -> None:
    """Set values as a solver does, without validation. Variables not listed become None."""
    for variable in variables:
        variable.save_value(values.get(variable.id))


def assign_duals(constraints: Iterable[cp.Constraint], duals: dict[int, Any]) -> None:
    for constraint in constraints:
        if constraint.id in duals:
            constraint.save_dual_value(duals[constraint.id])
        else:
            assign(constraint.dual_variables, {})


def publish(problem: cp.Problem, result: Any, primal: dict, dual: dict) -> None:
    """Set a problem's status, value and statistics. `unpack` refuses a status with no point."""
    problem._status, problem._value = result.status, result.value
    problem._solution = Solution(result.status, result.value, primal, dual, {})
    problem._solver_stats = SolverStats(
        result.solver, solve_time=result.seconds, num_iters=result.rounds, extra_stats=result
    )


class _ConeForm(ConicSolver):
    """A custom solver that takes CVXPY's cone program and hands solutions back through it."""

    MIP_CAPABLE = True
    BOUNDED_VARIABLES = True
    SUPPORTED_CONSTRAINTS = MI_SUPPORTED_CONSTRAINTS = (
        *(cp.Zero, cp.NonNeg, cp.SOC, cp.PSD, cp.ExpCone, cp.PowCone3D),
    )
    EXP_CONE_ORDER = (0, 1, 2)

    def name(self) -> str:
        return "CHANCE_CONE_FORM"

    def import_solver(self) -> None:
        """There is nothing to import."""

    def supports_quad_obj(self) -> bool:
        return True

    def cite(self, data: Any) -> str:
        return ""

    def solve_via_data(self, *args: Any, **kwargs: Any) -> None:
        raise TypeError("The cone form is solved by the master problem, not by CVXPY.")

    def invert(self, solution: tuple[Floats, Floats | None], inverse_data: Any) -> Solution:
        x, y = solution
        rows = inverse_data[self.EQ_CONSTR] + inverse_data[self.NEQ_CONSTR]
        duals = None if y is None else get_dual_values(y, extract_dual_value, rows)
        return Solution(cp.OPTIMAL, 0.0, {inverse_data[self.VAR_ID]: x}, duals, {})


_CONE_FORM = _ConeForm()


class Compiled:
    """A problem as ``min x'Px/2 + c'x + offset`` with ``b - Ax`` in a product of cones.

    The cones come in the order zero, nonnegative, second-order, semidefinite, exponential, power.
    """

    def __init__(self, problem: cp.Problem):
        small = sum(p.size for p in problem.parameters()) <= _MOST_CACHED_PARAMETERS
        cached = small and (not problem.parameters() or problem.is_dpp())
        with np.errstate(invalid="ignore"):  # CVXPY's own bound propagation
            data, self._chain, self._inverse = problem.get_problem_data(
                _CONE_FORM, ignore_dpp=not cached
            )
        self._program = data["param_prob"]
        self.c, self.b, self.A = data["c"], data["b"], sparse.csr_array(data["A"])
        self.P = sparse.csr_array(data["P"]) if "P" in data else None
        self.offset = float(np.squeeze(self._inverse[-1]["offset"]))
        dims = data["dims"]
        self.zero, self.nonneg, self.exponential = dims.zero, dims.nonneg, dims.exp
        self.second_order, self.semidefinite, self.power = dims.soc, dims.psd, dims.p3d
        self.lower, self.upper = (
            np.full(self.c.size, end) if data[key] is None else np.array(data[key], dtype=float)
            for key, end in (("lower_bounds", -np.inf), ("upper_bounds", np.inf))
        )
        boolean = [int(index[0]) for index in self._program.x.boolean_idx]
        self.integer = np.zeros(self.c.size, dtype=bool)
        self.integer[boolean + [int(index[0]) for index in self._program.x.integer_idx]] = True
        self.lower[boolean] = np.maximum(self.lower[boolean], 0.0)
        self.upper[boolean] = np.minimum(self.upper[boolean], 1.0)

    def first_column(self, variable: cp.Variable) -> int:
        return self._program.var_id_to_col[variable.id]

    def unpack(self, x: Floats, y: Floats | None = None) -> tuple[dict, dict]:
        """The values of the problem's variables and the duals of its constraints, by id."""
        solution = self._chain.invert((x, y), self._inverse)
        return solution.primal_vars, solution.dual_vars or {}
