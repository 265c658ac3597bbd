"""Every use of undocumented CVXPY, so that a renamed internal breaks one file and its tests.

A *node* is one object in the tree of an expression: an atom such as ``+`` or ``norm``, or a leaf,
which is a variable, a parameter or a constant. The sections below read and classify nodes, read and
write values, call solvers, and compile a problem to its cone form.
"""

from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from functools import partial
from types import SimpleNamespace
from typing import Any, TypeVar

import cvxpy as cp
import numpy as np
from cvxpy.atoms.affine.add_expr import AddExpression
from cvxpy.atoms.affine.affine_atom import AffAtom
from cvxpy.atoms.affine.binary_operators import DivExpression, MulExpression
from cvxpy.atoms.affine.concatenate import Concatenate
from cvxpy.atoms.affine.diag import diag_mat, diag_vec
from cvxpy.atoms.affine.hstack import Hstack
from cvxpy.atoms.affine.index import index, special_index
from cvxpy.atoms.affine.promote import Promote
from cvxpy.atoms.affine.unary_operators import NegExpression
from cvxpy.atoms.affine.vstack import Vstack
from cvxpy.atoms.affine.wraps import Wrap
from cvxpy.atoms.atom import Atom
from cvxpy.atoms.axis_atom import AxisAtom
from cvxpy.atoms.elementwise.elementwise import Elementwise
from cvxpy.atoms.elementwise.power import Power
from cvxpy.atoms.prod import Prod
from cvxpy.atoms.quad_form import QuadForm, decomp_quad
from cvxpy.atoms.suppfunc import SuppFuncAtom
from cvxpy.constraints.psd import SvecPSD
from cvxpy.expressions.leaf import Leaf
from cvxpy.lin_ops import lin_utils
from cvxpy.problems.objective import Objective
from cvxpy.problems.problem import SolverStats
from cvxpy.reductions.cone2cone.approx import OpRelEntrConeQuad_canon
from cvxpy.reductions.solution import Solution
from cvxpy.reductions.solvers.conic_solvers.conic_solver import ConicSolver
from cvxpy.reductions.solvers.defines import INSTALLED_SOLVERS, SOLVER_MAP_CONIC, SOLVER_MAP_QP
from cvxpy.reductions.solvers.solver import Solver
from cvxpy.reductions.solvers.utilities import extract_dual_value, get_dual_values
from cvxpy.transforms.partial_optimize import PartialProblem
from cvxpy.utilities.psd_utils import TriangleKind
from scipy import sparse, special

from ._errors import ChanceError
from ._types import Floats, Mask, Point

T = TypeVar("T")


# The parts of a node.


def _is_a(node: Any, base: type) -> bool:
    """A fast `isinstance`. The built-in one is slow on CVXPY's abstract classes."""
    return base in type(node).__mro__


def operands(node: Any) -> list[Any]:
    """The arguments from which an atom's value follows. Other nodes have none."""
    return node.args if _is_a(node, Atom) else []


def hidden_parts(node: Any) -> list[Any]:
    """What a node depends on besides its operands, such as an exponent or an inner problem."""
    if _is_a(node, Leaf) or _is_a(node, AffAtom):
        return []
    if isinstance(node, cp.Problem):
        return [node.objective, *node.constraints]
    if isinstance(node, cp.perspective):
        return [node.f]
    if isinstance(node, Atom):
        return [item for item in node.get_data() or () if isinstance(item, cp.Expression)]
    return node.args if isinstance(node, cp.Expression | cp.Constraint | Objective) else []


def exponent(node: cp.Expression) -> float | None:
    """The exponent of a power, or None if the node is no power."""
    return float(node.p.value) if isinstance(node, Power) else None


def domain_conditions(node: Any) -> list[cp.Constraint]:
    """The constraints that define an atom's own domain, without those of its arguments."""
    return node._domain() if _is_a(node, Atom) else []


def copy_for_printing(node: cp.Expression, operands: list[cp.Expression]) -> cp.Expression:
    """A copy of an atom with other operands. Nothing is checked, so it is only fit for printing."""
    copy = object.__new__(type(node))
    copy.__dict__.update(node.__dict__)
    copy.args = operands
    return copy


# What kind of atom a node is.

_CONCATENATIONS = (Hstack, Vstack, Concatenate)
_REARRANGEMENTS = (
    *_CONCATENATIONS,
    index,
    special_index,
    Promote,
    Wrap,
    diag_mat,
    diag_vec,
    cp.broadcast_to,
    cp.reshape,
    cp.transpose,
    cp.upper_tri,
)


def is_sum(node: cp.Expression) -> bool:
    """Whether an atom is ``a + b + ...``, which `cp.sum` is not."""
    return isinstance(node, AddExpression)


def is_negation(node: cp.Expression) -> bool:
    return isinstance(node, NegExpression)


def is_product(node: cp.Expression) -> bool:
    """Whether an atom is ``a @ b`` or ``multiply(a, b)``."""
    return isinstance(node, MulExpression)


def is_quotient(node: cp.Expression) -> bool:
    return isinstance(node, DivExpression)


def is_linear(node: cp.Expression) -> bool:
    """Whether an atom is linear in all its arguments together."""
    if isinstance(node, (AddExpression, *_CONCATENATIONS)):
        return True
    return _is_affine_atom(node) and len(node.args) == 1


def is_linear_in(node: cp.Expression, position: int) -> bool:
    """Whether an atom is linear in the argument at this position while the others stay fixed."""
    return _is_affine_atom(node) and not (is_quotient(node) and position == 1)


def _is_affine_atom(node: cp.Expression) -> bool:
    # Products report no curvature until one factor is constant; cumprod is never linear.
    return isinstance(node, AffAtom) and not isinstance(node, cp.cumprod)


def only_moves_entries(node: cp.Expression) -> bool:
    """Whether each entry of an atom is zero or an entry of an argument."""
    return isinstance(node, _REARRANGEMENTS)


def only_selects(node: cp.Expression) -> bool:
    """Whether each entry of an atom is an entry of its one argument."""
    return is_broadcast(node) or isinstance(node, index | special_index | cp.reshape | cp.transpose)


def is_broadcast(node: cp.Expression) -> bool:
    return isinstance(node, Promote | cp.broadcast_to)


def is_linear_elementwise(node: cp.Expression) -> bool:
    """Whether an atom applies one linear function to every entry of its one argument."""
    return isinstance(node, NegExpression | cp.real | cp.imag | cp.conj)


def is_elementwise_function(node: cp.Expression) -> bool:
    """Whether an atom is a function such as `exp`, `maximum` or negation, applied by entry.

    Unlike `acts_entry_by_entry`, this is false for sums, products and quotients.
    """
    return isinstance(node, Elementwise) or is_linear_elementwise(node)


def acts_entry_by_entry(node: cp.Expression) -> bool:
    """Whether each entry of an atom follows from the same entry of each broadcast argument."""
    return is_elementwise_function(node) or isinstance(
        node, AddExpression | DivExpression | cp.multiply
    )


def monotonicity(node: cp.Expression, position: int) -> tuple[bool, bool]:
    """Whether an atom is known to be nondecreasing in an argument, and to be nonincreasing."""
    return bool(node.is_incr(position)), bool(node.is_decr(position))


def needs_inner_solve(node: Any) -> bool:
    """Whether a node's value is the optimum of a problem, and not a formula in its arguments."""
    return _is_a(node, PartialProblem) or _is_a(node, SuppFuncAtom)


def is_approximated(node: Any) -> bool:
    """Whether a node's value may differ from that of its cone form.

    Besides an inner solve, the causes are an exponent that CVXPY rounds to a fraction, and a matrix
    logarithm that it replaces by a quadrature.
    """
    rounds_exponent = hasattr(node, "approx_error") and node.approx_error
    uses_quadrature = hasattr(node, "quad_approx") and node.quad_approx
    return bool(needs_inner_solve(node) or rounds_exponent or uses_quadrature)


# Atoms that reduce many entries to one, such as norms, applied to many columns at once.

#: A function from a matrix to one value for each of its columns.
Reduction = Callable[[Any], Any]


def is_reduction(node: cp.Expression) -> bool:
    """Whether each entry of an atom reads its own entries of the first argument, as a norm does."""
    is_cumulative = isinstance(node, cp.cumsum | cp.cumprod | cp.cummax)
    return node.size == 1 or (isinstance(node, AxisAtom) and not is_cumulative)


def reduced_entries(node: cp.Expression, entries: Any) -> Any:
    """Rearrange an array shaped like a reducing atom's argument, with a column for each result."""
    if hasattr(node, "axis") and node.axis is not None:
        reduced_axes = list(np.atleast_1d(node.axis))
    else:
        reduced_axes = list(range(entries.ndim))
    reduced_first = np.moveaxis(entries, reduced_axes, range(len(reduced_axes)))
    return reduced_first.reshape(-1, node.size, order="F")


def numeric_reduction(node: cp.Expression, evaluator: Callable[[Any], Any]) -> Reduction | None:
    """A function that applies a reducing atom to each column of an array, if the atom is known.

    The columns stand for the atom's first argument. ``evaluator`` gives the value of any other.
    """
    if isinstance(node, cp.max):
        return partial(np.max, axis=0)
    if isinstance(node, cp.min):
        return partial(np.min, axis=0)
    if isinstance(node, Prod):
        return partial(np.prod, axis=0)
    if isinstance(node, cp.log_sum_exp):
        return partial(special.logsumexp, axis=0)
    if isinstance(node, cp.sum_largest):
        ranks = np.arange(node.args[0].size // node.size)
        weights = np.clip(node.k - ranks, 0, 1)  # k may be fractional
        return lambda columns: weights @ -np.sort(-columns, axis=0)
    if isinstance(node, QuadForm):
        matrix = evaluator(node.args[1])
        return lambda columns: (columns.conj() * (matrix @ columns)).sum(axis=0).real
    order = _norm_order(node)
    if order is not None and order >= 1:
        return partial(np.linalg.norm, ord=order, axis=0)
    return None


def symbolic_reduction(node: cp.Expression) -> Reduction | None:
    """A function that applies a reducing atom to each column of an expression, if CVXPY can.

    The columns stand for the atom's first argument. Any other argument must be constant.
    """
    for atom in (cp.max, cp.min, cp.log_sum_exp):
        if isinstance(node, atom):
            return partial(atom, axis=0)
    if isinstance(node, cp.sum_largest):
        return partial(cp.sum_largest, k=node.k, axis=0)
    order = _norm_order(node)
    if order in (1, 2, np.inf):
        return lambda columns: cp.norm(_moduli(columns), order, axis=0)
    if isinstance(node, cp.quad_over_lin):
        return lambda columns: _squared_lengths(columns) / node.args[1].value.item()
    if isinstance(node, QuadForm):
        scale, convex_factor, concave_factor = decomp_quad(node.args[1].value)
        if np.size(convex_factor) and not np.size(concave_factor):
            return lambda columns: scale * _squared_lengths(convex_factor.conj().T @ columns)
    return None


def _norm_order(node: cp.Expression) -> float | None:
    """The p of a p-norm, or None for any other atom."""
    if isinstance(node, cp.Pnorm):
        return float(node.p)
    return {cp.norm1: 1, cp.norm_inf: np.inf}.get(type(node))


def _moduli(entries: cp.Expression) -> cp.Expression:
    return cp.abs(entries) if entries.is_complex() else entries


def _squared_lengths(columns: cp.Expression) -> cp.Expression:
    return cp.sum(cp.square(_moduli(columns)), axis=0)


# Reading and writing the values of expressions, constraints and problems.


def value_from(point: Point, node: cp.Expression, values: list[Any]) -> Any:
    """A node's value at a point, given the values of its operands. None if any is missing."""
    if isinstance(node, cp.Constant):
        return node.value
    if isinstance(node, cp.Variable):
        value = point.get(node.id)
        return value.toarray() if sparse.issparse(value) else value  # type: ignore[union-attr]
    if isinstance(node, Leaf):
        return dense_value(node)
    if any(value is None for value in values):
        return None
    if not node.size:
        return np.zeros(node.shape)
    if not values or type(node)._value_impl is not Atom._value_impl:
        with _values_lent(node.variables(), point):  # the atom reads its variables for itself
            value = node._value_impl()
    elif _is_a(node, cp.perspective):
        value = _perspective_value(point, node, values)
    else:
        value = node.numeric(values)
    if value is None or sparse.issparse(value):
        return value
    return np.reshape(value, node.shape, order="F")  # some atoms leave out an axis of length 1


def _perspective_value(point: Point, node: cp.perspective, values: list[Any]) -> Any:
    """The value of ``s * f(x / s)``, or NaN at an s for which CVXPY has none."""
    s = values[0]
    if s < 0 or (np.isclose(s, 0.0) and node.f_recession is None):
        return np.nan
    with _values_lent(node.variables(), point):  # the atom saves their values, so they must be set
        return node.numeric(values)


def has_value(leaf: cp.Expression) -> bool:
    """Whether a variable or a parameter has a value, without calling a parameter's callback."""
    return isinstance(leaf, cp.CallbackParam) or leaf._value is not None


def dense_value(leaf: cp.Expression) -> Any:
    """The value of a variable or a parameter, without the warning that sparse leaves give."""
    if isinstance(leaf, cp.CallbackParam):
        value = leaf.value
    elif leaf.sparse_idx is not None and leaf._value is not None:
        value = leaf.value_sparse
    else:
        value = leaf._value
    return value.toarray() if sparse.issparse(value) else value


@contextmanager
def values_kept(leaves: Iterable[cp.Expression]) -> Iterator[None]:
    """Restore the values of these variables or parameters on exit, even after an exception."""
    saved = [(leaf, leaf._value) for leaf in leaves]
    try:
        yield
    finally:
        for leaf, value in saved:
            leaf._value = value


@contextmanager
def _values_lent(variables: list[cp.Variable], point: Point) -> Iterator[None]:
    """Give variables the values of a point, for the length of one call into CVXPY."""
    with values_kept(variables):
        assign(variables, point)
        yield


def assign(variables: Iterable[cp.Variable], values: dict[int, Any]) -> None:
    """Set values by id as a solver does, without validation. Variables not listed become None."""
    for variable in variables:
        variable.save_value(values.get(variable.id))


def dual_variables(constraints: Iterable[cp.Constraint]) -> list[cp.Variable]:
    return [dual for constraint in constraints for dual in constraint.dual_variables]


def assign_duals(constraints: Iterable[cp.Constraint], duals: dict[int, Any]) -> None:
    """Set dual values by constraint id. The duals of constraints not listed become None."""
    for constraint in constraints:
        if constraint.id in duals:
            constraint.save_dual_value(duals[constraint.id])
        else:
            assign(constraint.dual_variables, {})


def publish(problem: cp.Problem, result: Any, primal: dict, dual: dict) -> None:
    """Set a problem's status, value and statistics from a `Result`, and values and duals by id.

    `Problem.unpack` will not do, since it refuses a status that comes with no point.
    """
    problem._status = result.status
    problem._value = result.value
    problem._solution = Solution(result.status, result.value, primal, dual, {})
    problem._solver_stats = SolverStats(
        result.solver, solve_time=result.seconds, num_iters=result.rounds, extra_stats=result
    )


# The counter from which CVXPY gives each variable and constraint its id.


def next_id() -> int:
    return lin_utils.get_id()


def skip_ids_to(first_free: int) -> None:
    """Advance the counter, so that new objects share no id with those from another process."""
    counter = lin_utils.ID_COUNTER
    if counter.count < first_free:  # to write it every time could undo another thread's count
        counter.count = first_free


class KeepsIdsApart:
    """A base for objects that carry CVXPY's id counter with them when they are pickled.

    CVXPY tells variables apart by id, and its counter starts again in every process. Unpickling
    advances the counter, so that new variables cannot be taken for the unpickled ones.
    """

    def __getstate__(self) -> dict[str, Any]:
        return {**self.__dict__, "_first_free_id": next_id()}

    def __setstate__(self, state: dict[str, Any]) -> None:
        attributes = dict(state)
        skip_ids_to(attributes.pop("_first_free_id", 0))
        self.__dict__.update(attributes)


# CVXPY's interfaces to solvers.


def is_solver(solver: Any) -> bool:
    """Whether an object is an instance of a custom solver."""
    return isinstance(solver, Solver)


def installed_solvers() -> list[str]:
    """The names that CVXPY found at import. `cp.installed_solvers` tries every import again."""
    return INSTALLED_SOLVERS


def can_solve(solver: Any, cones: set[type], quadratic: bool, integer: bool) -> bool:
    """Whether a named or custom solver takes a kind of problem.

    ``cones`` holds the classes of the nonlinear constraints. ``quadratic`` and ``integer`` say
    whether the objective is quadratic, and whether some variable is integer.
    """
    interfaces = [solver]
    if isinstance(solver, str):
        tables = (SOLVER_MAP_CONIC, SOLVER_MAP_QP)
        interfaces = [table[solver] for table in tables if solver in table]
    return any(_interface_takes(interface, cones, quadratic, integer) for interface in interfaces)


def _interface_takes(interface: Solver, cones: set[type], quadratic: bool, integer: bool) -> bool:
    if integer and not interface.MIP_CAPABLE:
        return False
    if integer and hasattr(interface, "MI_SUPPORTED_CONSTRAINTS"):
        supported = set(interface.MI_SUPPORTED_CONSTRAINTS)
    else:
        supported = set(interface.SUPPORTED_CONSTRAINTS)
    if SvecPSD in supported:
        supported.add(cp.PSD)
    if quadratic and not (interface.supports_quad_obj() or cp.SOC in supported):
        return False
    return cones <= supported


def call_clarabel(
    data: dict[str, Any], cones: dict[str, Any], verbose: bool, settings: dict[str, Any]
) -> Any:
    """Call Clarabel by CVXPY's last step alone, with no compiling, and return its raw result.

    ``data`` holds ``c``, ``A``, ``b`` and perhaps ``P``, and ``cones`` the sizes of the cones.
    """
    data = data | {ConicSolver.DIMS: SimpleNamespace(**cones, pnd=[])}
    return SOLVER_MAP_CONIC[cp.CLARABEL].solve_via_data(data, False, verbose, settings)


def clarabel_status(raw: Any) -> str:
    """CVXPY's name for the status of Clarabel's raw result."""
    return SOLVER_MAP_CONIC[cp.CLARABEL].STATUS_MAP.get(str(raw.status), cp.SOLVER_ERROR)


def unpack_quietly(problem: cp.Problem, raw: Any, chain: Any, inverse: Any) -> int:
    """Give a problem its solver's raw result, and return the solver's count of iterations.

    Unlike `Problem.unpack_results`, this does not warn of an inaccuracy, which the master judges.
    """
    solution = chain.invert(raw, inverse)
    if solution.status == cp.SOLVER_ERROR:
        raise cp.SolverError("Try another solver, or pass solver_verbose=True to see why.")
    problem.unpack(solution)
    return int(solution.attr.get(cp.settings.NUM_ITERS) or 0)


# Compiling a problem to its cone form.

#: CVXPY's default backend pays for every parameter entry at compile time, which takes longer than
#: compiling afresh once there are this many.
_MOST_CACHED_PARAMETERS = 2000
#: CVXPY silently drops a constraint of any other class, even of a subclass of these.
_CONSTRAINT_CLASSES = {
    cp.constraints.Equality,
    cp.constraints.Inequality,
    cp.Zero,
    cp.NonNeg,
    cp.NonPos,
    cp.SOC,
    cp.PSD,
    SvecPSD,
    cp.ExpCone,
    cp.PowCone3D,
    cp.constraints.PowCone3DApprox,
    cp.PowConeND,
    cp.FiniteSet,
    cp.RelEntrConeQuad,
    cp.OpRelEntrConeQuad,
}
_UNKNOWN_CONE = (
    "The problem has a kind of constraint that cvx_chance does not know ({}). Write it with "
    "linear, second-order, semidefinite, exponential or power cone constraints."
)


class _ConeForm(ConicSolver):
    """A custom solver that solves nothing. CVXPY compiles for it, and maps solutions back."""

    MIP_CAPABLE = True
    BOUNDED_VARIABLES = True
    SUPPORTED_CONSTRAINTS = (cp.Zero, cp.NonNeg, cp.SOC, SvecPSD, cp.ExpCone, cp.PowCone3D)
    MI_SUPPORTED_CONSTRAINTS = SUPPORTED_CONSTRAINTS
    PSD_TRIANGLE_KIND = TriangleKind.UPPER
    PSD_SQRT2_SCALING = True
    EXP_CONE_ORDER = (0, 1, 2)

    def name(self) -> str:
        # `cp.perspective` compiles its function for the installed solver of this name, ignoring
        # case. A custom solver may not have the exact name of an official one, "CLARABEL".
        return "Clarabel"

    def import_solver(self) -> None:
        """There is nothing to import."""

    def supports_quad_obj(self) -> bool:
        return True

    def cite(self, data: Any) -> str:
        return ""

    def solve_via_data(self, *args: Any, **kwargs: Any) -> None:
        raise TypeError("The cone form is solved by the master problem, not by CVXPY.")

    def invert(self, solution: tuple[Floats, Floats | None], inverse_data: Any) -> Solution:
        x, multipliers = solution
        duals = None
        if multipliers is not None:
            constraints = inverse_data[self.EQ_CONSTR] + inverse_data[self.NEQ_CONSTR]
            duals = get_dual_values(multipliers, extract_dual_value, constraints)
        return Solution(cp.OPTIMAL, 0.0, {inverse_data[self.VAR_ID]: x}, duals, {})


_CONE_FORM = _ConeForm()


class Model(cp.Problem):
    """A problem to be `Compiled`, in which CVXPY infers no bounds on its auxiliary variables.

    CVXPY's interval arithmetic gives NaN for ``a @ x`` with x free, and a product turns that NaN
    into the bounds [0, 0], which would cut off feasible points.
    """

    def _construct_chain(self, *args: Any, **kwargs: Any) -> Any:
        chain = super()._construct_chain(*args, **kwargs)
        chain.solver_context.solver_supports_bounds = False
        return chain


class Compiled:
    """A problem as ``min x'Px/2 + c'x + offset`` with ``b - Ax`` in a product of cones.

    The cones come in the order zero, nonnegative, second-order, semidefinite, exponential, power.
    A semidefinite matrix is its upper triangle by columns, times sqrt(2) off the diagonal. The
    columns have the bounds ``lower`` and ``upper``, and those in the mask ``integer`` are integers.
    """

    def __init__(self, problem: Model, parameters: list[Any], keywords: dict[str, Any]):
        """``parameters`` are the problem's. ``keywords`` are `Problem.solve`'s for compiling."""
        problem = _with_known_constraints(problem)
        with np.errstate(all="ignore"):  # CVXPY's own bound propagation
            keywords = _compiler_keywords(problem, parameters, keywords)
            try:
                # Values left by an earlier solve slow the compiler, and make it fail on `cp.cvar`.
                with _values_lent(problem.variables(), {}):
                    data, self._chain, self._inverse = problem.get_problem_data(
                        _CONE_FORM, **keywords
                    )
            except cp.SolverError as error:
                raise ChanceError(_UNKNOWN_CONE.format("one that an atom needs")) from error
        self._program = data["param_prob"]

        self.P = sparse.csr_array(data["P"]) if "P" in data else None
        self.c = data["c"]
        self.offset = float(np.squeeze(self._inverse[-1]["offset"]))
        self.A = sparse.csr_array(data["A"])
        self.b = data["b"]
        self.lower, self.upper, self.integer = _column_domains(data)

        dims = data["dims"]
        if _rows_in_known_cones(dims) != self.b.size:
            raise ChanceError(_UNKNOWN_CONE.format("one that an atom needs"))
        self.zero = dims.zero
        self.nonneg = dims.nonneg
        self.second_order = dims.soc
        self.semidefinite = dims.psd
        self.exponential = dims.exp
        self.power = dims.p3d

    def first_column(self, variable: cp.Variable) -> int:
        return self._program.var_id_to_col[variable.id]

    def unpack(self, x: Floats, y: Floats | None = None) -> tuple[dict, dict]:
        """The variables' values and the constraints' duals, by id, from x and the multipliers y."""
        solution = self._chain.invert((x, y), self._inverse)
        return solution.primal_vars, solution.dual_vars or {}


def with_room_to_recurse(call: Callable[[], T]) -> T:
    """The result of a call in which CVXPY walks expressions recursively.

    Our frames must not count against a deep expression that CVXPY alone could take, so if the stack
    runs out, the call is made again in a new thread, whose stack is empty.
    """
    with suppress(RecursionError):
        return call()
    with ThreadPoolExecutor(1) as thread:
        return thread.submit(call).result()


def _with_known_constraints(problem: Model) -> Model:
    """Refuse a constraint that CVXPY would drop, and expand any `OpRelEntrConeQuad`.

    CVXPY expands that class itself only for solvers that take whole semidefinite matrices.
    """
    constraints = problem.constraints
    for constraint in constraints:
        if type(constraint) not in _CONSTRAINT_CLASSES:
            raise ChanceError(_UNKNOWN_CONE.format(type(constraint).__name__))
    if not any(isinstance(constraint, cp.OpRelEntrConeQuad) for constraint in constraints):
        return problem
    expanded = []
    for constraint in constraints:
        if isinstance(constraint, cp.OpRelEntrConeQuad) and constraint.is_real():
            replacement, auxiliary = OpRelEntrConeQuad_canon(constraint, constraint.args)
            expanded += [replacement, *auxiliary]
        else:
            expanded.append(constraint)
    return Model(problem.objective, expanded)


def _compiler_keywords(
    problem: Model, parameters: list[Any], user_keywords: dict[str, Any]
) -> dict[str, Any]:
    """The keywords for `get_problem_data`. Unless the user chose, DPP is used where it pays."""
    keywords = dict(user_keywords)
    keywords["solver_opts"] = {"use_quad_obj": keywords.pop("use_quad_obj", True)}
    if parameters and not keywords.get("enforce_dpp") and not keywords.get("ignore_dpp"):
        entry_count = sum(parameter.size for parameter in parameters)
        keywords["ignore_dpp"] = entry_count > _MOST_CACHED_PARAMETERS or not problem.is_dpp()
    return keywords


def _rows_in_known_cones(dims: Any) -> int:
    triangles = sum(n * (n + 1) // 2 for n in dims.psd)
    return dims.zero + dims.nonneg + sum(dims.soc) + triangles + 3 * (dims.exp + len(dims.p3d))


def _column_domains(data: dict[str, Any]) -> tuple[Floats, Floats, Mask]:
    """The lower bounds, the upper bounds and the integer mask of a compiled problem's columns."""
    column_count = data["c"].size
    lower = np.full(column_count, -np.inf)
    upper = np.full(column_count, np.inf)
    if data["lower_bounds"] is not None:
        lower = np.array(data["lower_bounds"], dtype=float)
    if data["upper_bounds"] is not None:
        upper = np.array(data["upper_bounds"], dtype=float)

    x = data["param_prob"].x
    booleans = [int(position[0]) for position in x.boolean_idx]
    integers = [int(position[0]) for position in x.integer_idx]
    lower[booleans] = np.maximum(lower[booleans], 0.0)
    upper[booleans] = np.minimum(upper[booleans], 1.0)
    is_integer = np.zeros(column_count, dtype=bool)
    is_integer[booleans + integers] = True
    return lower, upper, is_integer
