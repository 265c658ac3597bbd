"""The master problem: the user's model under the pool's cuts, in each form that a caller needs.

`Master` builds the program for each request from the pool as it then stands, and hands that to
`continuous`, `integer` or `steps`. Two arguments recur:

- ``margins`` has one entry for each linked value. The user's expressions must allow that much more
  than the pool's columns ask, so that a solver's tolerance cannot leave them short.
- ``raised_bounds`` is a pair (columns of the pool, lower bounds), which holds for one solve. The
  result is a restriction, so its bound does not hold for the master.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import cvxpy as cp
import numpy as np
from scipy import sparse

from .._arrays import keep_entries, rows_of
from .._cvxpy import Compiled
from .._pool import Curvature, CurveModels, Pool
from .._types import Floats, Ints, Mask
from . import checks, steps
from .assembly import Links, assemble, link_lattice
from .continuous import ContinuousSolver, SolverAttempt
from .integer import IntegerSolver
from .program import Effort, Program, Reply, Solution
from .round_off import without_round_off
from .scaling import Scaling
from .solvers.base import Solver
from .solvers.choice import SolverChoice

#: Terms of the objective that cancel, such as a large offset, limit its accuracy less than terms
#: that the cuts move. So its magnitude is taken as the cost of moving each link by this many units.
_UNITS_AT_STAKE = 20
#: Terms that cancel still leave round-off, so the magnitude is at least this fraction of them all.
_LEAST_MAGNITUDE = 1e-4
#: An interior-point method may be off by this fraction of a column's unit.
_SOLVER_NOISE = 1e-8
#: The least weight of a curvature, as a fraction of a typical cost. It applies where the links
#: have no multipliers, and any positive weight then keeps a Newton step near the centre.
_LEAST_WEIGHT = 1e-6


class Master:
    """Solves the compiled model, joined to the pool by the links, with the chosen solvers.

    ``stand_ins`` are the variables that hold the values of the links in ``model``.
    """

    def __init__(
        self,
        model: Compiled,
        stand_ins: list[cp.Variable],
        links: Links,
        pool: Pool,
        choice: SolverChoice,
    ):
        self._pool = pool
        self._choice = choice
        program, self._embedding = assemble(model, stand_ins, links, pool)
        program, self._round_off = without_round_off(program)
        #: The program with no cuts and no margins.
        self._base = program
        self.is_linear = program.is_linear
        self.has_integers = bool(program.integer.any())
        #: The evenly spaced values, if any, to which the user's integers confine each linked value.
        self.lattice = link_lattice(program, self._embedding)

        solvers = choice.for_master(program)
        if self.has_integers:
            self._integers = IntegerSolver(program, solvers, choice)
            self._relaxations = self._integers.relaxations
        else:
            self._relaxations = ContinuousSolver(program, solvers, named=choice.solver is not None)
        self._first_solver = solvers[0]
        self._step_attempt = SolverAttempt(solvers[0], self._relaxations.data_scaling)
        #: The name of the solver that last took the master.
        self.solver_name = solvers[0].name

    @property
    def nonzero_count(self) -> int:
        """The number of entries in the matrix, without the cuts."""
        return self._base.A.nnz

    @property
    def least_cost(self) -> float:
        """A cost that is small in the user's units and in ours, to judge an optimum of zero by."""
        return self._relaxations.least_cost

    @property
    def gives_bound(self) -> bool:
        """False if the master has integers, and its first solver reports no bound for those."""
        return self._first_solver.gives_bound or not self.has_integers

    @property
    def failure_message(self) -> str:
        """Why the first solver last failed, in its own words."""
        return self._first_solver.failure_message

    @property
    def scaling(self) -> Scaling:
        """The scaling in which the continuous master was last solved."""
        return self._relaxations.working_scaling

    # Solving

    def solve_relaxed(
        self,
        effort: Effort,
        margins: Floats,
        raised_bounds: tuple[Ints, Floats] | None = None,
        fixed_at: Solution | None = None,
    ) -> Solution:
        """Solve the master with its integers relaxed, or held at their values in ``fixed_at``.

        With ``raised_bounds`` or ``fixed_at``, the bound does not hold for the master.
        """
        program, solver, integers = self._continuous(
            self._current(margins, raised_bounds), fixed_at
        )
        # Infeasibility is worth proving only for the master itself, and not for a restriction.
        prove = not margins.any() and raised_bounds is None and fixed_at is None
        solution = solver.solve(program, effort, integers, prove)
        if not self.has_integers:
            self.solver_name = solution.solver or self.solver_name
        return self._complete(solution)

    def solve_integer(
        self,
        effort: Effort,
        margins: Floats,
        raised_bounds: tuple[Ints, Floats] | None = None,
        loosened: bool = False,
    ) -> Solution:
        """Solve the master with its integers. ``loosened`` loosens each cut by its error."""
        program = self._current(margins, raised_bounds)
        if loosened:
            program = replace(program, at_least=program.at_least - self._pool.errors)
        solution = self._integers.solve(program, effort)
        self.solver_name = solution.solver
        if margins.any():
            solution.bound = -np.inf  # with no multipliers, the margins' cost cannot be taken off
        solution = self._complete(solution)
        if loosened:
            solution.loosened_bound = solution.bound
        return solution

    def solve_newton(
        self,
        effort: Effort,
        margins: Floats,
        models: Sequence[Curvature],
        previous: Solution,
        fixed_at: Solution | None = None,
    ) -> Solution:
        """Take a step of sequential quadratic programming, whose point is a good place to cut.

        The Hessians in ``models`` are added to the objective, weighted by the multipliers of the
        solution ``previous``. The integers are relaxed, or held at their values in ``fixed_at``.
        """
        program, solver, integers = self._continuous(self._current(margins), fixed_at)
        least_weight = _LEAST_WEIGHT * solver.data_scaling.unit
        curved = self._with_curvature(program, models, previous.link_multipliers, least_weight)
        solution = solver.solve_once(curved, effort, integers, self._choice.for_local_models())
        return self._complete(solution)

    def solve_at(self, effort: Effort, values: Floats) -> Solution:
        """Solve the user's own problem, with no cuts, and with the links held at these values."""
        base = self._base
        embedding = self._embedding
        program = replace(
            base,
            b=base.b - embedding.link_matrix @ (values - embedding.links.offset),
            lower=np.where(base.pooled, 0.0, base.lower),
            upper=np.where(base.pooled, 0.0, base.upper),
            integer=base.integer & ~base.pooled,
        )
        solvers = self._choice.for_master(program)
        named = self._choice.solver is not None
        solution = self._solve_separately(program, effort, solvers, named, prove=False)
        return self._complete(replace(solution, duals=None))

    def deterministic_part_is_feasible(self, effort: Effort) -> bool | None:
        """Whether the rows that have no link can hold by themselves; None if no solver can say."""
        base = self._base
        is_linked = np.zeros(base.b.size, dtype=bool)
        is_linked[self._embedding.link_matrix.indices] = True
        program = replace(
            base.without_objective(),
            A=keep_entries(base.A, ~is_linked[rows_of(base.A)]),
            b=np.where(is_linked, 0.0, base.b),
            integer=base.integer & ~base.pooled,
        )
        solvers = (
            self._integers.solvers
            if program.integer.any()
            else self._choice.for_subproblems(program)
        )
        solution = self._solve_separately(program, effort, solvers, named=False, prove=True)
        if solution.admissible:
            return True
        return False if solution.status == cp.INFEASIBLE else None

    def switch_solver(self) -> bool:
        """Give up on the first solver of continuous masters. False if no other may replace it."""
        return self._relaxations.switch_solver()

    def drop_objective(self) -> None:
        """From now on, look only for a feasible point."""
        self._base = self._base.without_objective()

    def basis(self) -> Any:
        """Whatever the solver has kept that `start_from` can use in a later master."""
        return self._relaxations.solvers[0].basis()

    def start_from(self, basis: Any) -> None:
        self._relaxations.solvers[0].start_from(basis)

    # Steps on local models of the curves; see `steps`

    def choose_step_solver(self, curves_in_objective: bool) -> None:
        """Choose the solver of the steps. With ``curves_in_objective``, the optimum is flat."""
        link_count = self._embedding.links.unit.size
        solver = self._choice.for_steps(
            self._base, self._first_solver, link_count, curves_in_objective
        )
        self._step_attempt = replace(self._step_attempt, solver=solver)

    @property
    def steps_use_cones(self) -> bool:
        """Whether the solver of the steps models the curves by cones, or fixes each at a point."""
        return self._step_attempt.solver.interior

    def step(
        self, effort: Effort, margins: Floats, curve_models: Sequence[CurveModels]
    ) -> Solution:
        """Solve with local models in place of the curves' tangents. The result is not checked."""
        program = self._current(margins)
        if checks.is_plainly_infeasible(program, self._relaxations.row_analysis):
            return Solution(cp.INFEASIBLE)
        return self._complete(steps.solve_step(self._step_attempt, program, curve_models, effort))

    def pool_costs(self, step: Solution) -> Floats:
        """The cost that a step's multipliers put on a unit of each of the pool's columns."""
        assert step.duals is not None
        return steps.column_costs(self._current(), step.duals)[self._embedding.pool_start :]

    def checked(self, step: Solution, effort: Effort) -> Solution:
        """A step as a solution of the master, once the pool has the tangents that it asks for."""
        self.solver_name = step.solver
        row_analysis = self._relaxations.row_analysis
        solution = steps.check_step(self._current(), row_analysis, step, effort, self._step_attempt)
        return self._complete(solution)

    # For callers that build programs of their own

    def program(self) -> Program:
        """The master as it stands, with all the cuts and no margins."""
        return self._current()

    def columns_of(self, variable: cp.Variable) -> Ints:
        """The columns of `program` that hold a variable, which must have no attributes."""
        embedding = self._embedding
        first = np.searchsorted(embedding.model_columns, embedding.model.first_column(variable))
        return first + np.arange(variable.size)

    def checked_point(self, x: Floats) -> Solution:
        """A point of `program` as a solution, which is admissible if it meets the rows."""
        base = self._base
        x = np.clip(x, base.lower, base.upper)
        admissible = checks.is_admissible(base, self._relaxations.row_analysis, x, base.integer)
        return self._complete(Solution(cp.OPTIMAL, x, admissible))

    def unchecked_solution(self, reply: Reply) -> Solution:
        """A point and multipliers for `program`, as a solution that has not been checked."""
        return self._complete(Solution(reply.status, reply.x, duals=reply.duals))

    # Reading a solution

    def unpack(self, solution: Solution, duals: bool) -> tuple[dict, dict]:
        """The values of the user's variables and, if asked for, the constraints' duals, by id."""
        assert solution.x is not None
        embedding = self._embedding
        x = np.zeros(embedding.model.c.size)
        x[embedding.model_columns] = solution.x[: embedding.pool_start]
        if solution.duals is None or not duals:
            return embedding.model.unpack(x)
        return embedding.model.unpack(x, solution.duals[0] @ self._base.cones.from_cvxpy_form())

    def pool_columns(self, solution: Solution) -> Floats:
        """The values of the pool's columns."""
        assert solution.x is not None
        return solution.x[self._embedding.pool_start :]

    def without_noise(self, solution: Solution, decimals: int = 3) -> Solution | None:
        """The solution with round numbers for the entries that miss one only by solver noise.

        A number is round if it has at most ``decimals`` digits beyond its column's unit. Returns
        None if no entry changes, or if the rows would no longer hold.
        """
        base = self._base
        x = solution.x
        assert x is not None
        units = self.scaling.columns
        grid = 10.0 ** (decimals - np.floor(np.log10(units)))
        rounded = np.round(x * grid) / grid + 0.0  # which turns -0.0 into 0.0
        rounded = np.clip(rounded, base.lower, base.upper)
        is_noise = (abs(x - rounded) < _SOLVER_NOISE * units) & ~base.pooled
        cleaned = np.where(is_noise, rounded, x)
        if (cleaned == x).all():
            return None
        if not checks.is_admissible(base, self._relaxations.row_analysis, cleaned, base.integer):
            return None
        return self._complete(replace(solution, x=cleaned, admissible=True))

    # Building programs and completing solutions

    def _current(
        self, margins: Floats | None = None, raised_bounds: tuple[Ints, Floats] | None = None
    ) -> Program:
        """The base program with the pool's present cuts, and with any margins and raised bounds."""
        base = self._base
        pool_start = self._embedding.pool_start
        lower = base.lower.copy()
        if raised_bounds is not None:
            pool_columns, lower_bounds = raised_bounds
            columns = pool_start + pool_columns
            lower[columns] = np.maximum(lower[columns], lower_bounds)
        return replace(
            base,
            margin=base.margin if margins is None else self._embedding.link_matrix @ margins,
            cuts=self._pool.matrix(pool_start),
            at_least=self._pool.at_least,
            touches=self._pool.touches,
            lower=lower,
        )

    def _continuous(
        self, program: Program, fixed_at: Solution | None
    ) -> tuple[Program, ContinuousSolver, Mask]:
        """The program with its integers relaxed or fixed, what solves it, and the fixed columns."""
        if fixed_at is None:
            return program.relaxed(), self._relaxations, np.zeros_like(program.integer)
        if fixed_at.x is None:
            return program.relaxed(), self._relaxations, program.integer
        restriction = self._integers.restriction(program, fixed_at.x)
        return restriction, self._integers.restrictions, program.integer

    def _with_curvature(
        self,
        program: Program,
        models: Sequence[Curvature],
        link_multipliers: Floats | None,
        least_weight: float,
    ) -> Program:
        """The program with ``weight * d'Hd / 2`` added for each model, where d = v - centre.

        The weight estimates the multiplier of the modelled function. At an optimum, the links'
        multipliers are that multiplier times the function's negative gradient.
        """
        links = self._embedding.links
        width = program.c.size
        quadratic = sparse.csr_array((width, width)) if program.P is None else program.P
        c = program.c.copy()
        for model in models:
            cost = 0.0
            if link_multipliers is not None:
                is_modelled = np.isin(links.columns, model.columns)
                cost = float(link_multipliers[is_modelled] @ links.unit[is_modelled])
            hessian = max(cost / model.total_slope, least_weight) * model.hessian
            columns = self._embedding.pool_start + model.columns
            positions = (columns.repeat(columns.size), np.tile(columns, columns.size))
            quadratic = quadratic + sparse.csr_array((hessian.ravel(), positions), (width, width))
            c[columns] -= hessian @ model.centre
        return replace(program, P=quadratic, c=c)

    def _solve_separately(
        self, program: Program, effort: Effort, solvers: Sequence[Solver], named: bool, prove: bool
    ) -> Solution:
        """Solve a one-off program, without disturbing the attempts that are kept for the master."""
        if program.integer.any():
            return IntegerSolver(program, solvers, self._choice).solve(program, effort)
        return ContinuousSolver(program, solvers, named).solve(
            program, effort, program.integer, prove
        )

    def _complete(self, solution: Solution) -> Solution:
        """Fill in the fields of a solution that depend on the pool and the links, and return it."""
        errors = self._pool.errors
        solution.loosened_bound = -np.inf if errors.any() else solution.bound
        x = solution.x
        if x is None:
            return solution
        at_stake = 0.0
        if solution.duals is not None:
            row_duals, cut_duals = solution.duals
            link_multipliers = np.maximum(row_duals @ self._embedding.link_matrix, 0.0)
            solution.link_multipliers = link_multipliers
            errors = errors[: cut_duals.size]  # cuts may have been added since the solve
            solution.loosened_bound = solution.bound - float(np.maximum(cut_duals, 0.0) @ errors)
            at_stake = _UNITS_AT_STAKE * float(link_multipliers @ self._embedding.links.unit)
        all_terms = self._base.magnitude(x)
        solution.magnitude = float(np.clip(at_stake, _LEAST_MAGNITUDE * all_terms, all_terms))
        solution.value = self._base.objective(x)
        solution.admissible &= self._round_off_is_harmless(x)
        return solution

    def _round_off_is_harmless(self, x: Floats) -> bool:
        """Whether the entries that were dropped as round-off would make no difference at x."""
        if not self._round_off.nnz:
            return True
        row_terms = self._relaxations.row_analysis.row_terms(self._base, x)
        return bool((self._round_off @ abs(x) <= 100 * checks.FEASIBILITY * (1 + row_terms)).all())
