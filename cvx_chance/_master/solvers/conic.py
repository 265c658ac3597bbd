"""Any solver, through CVXPY, with the cuts stacked in one sparse CVXPY constraint."""

import warnings
from dataclasses import replace
from functools import partial
from typing import Any, ClassVar

import cvxpy as cp
import numpy as np

from ... import _cvxpy
from ..._types import Floats, Ints
from ..program import Effort, Program, Reply
from .base import Solver
from .waiting import in_process, in_thread, is_small

Placed = tuple[cp.Constraint, list[tuple[Ints, Floats | float]]]


class Conic(Solver):
    """A solver of which nothing is known but what CVXPY says. Subclasses add what is."""

    #: Settings that are tight enough to close a gap of 1e-6.
    tolerances: ClassVar[dict[str, Any]] = {}
    #: The option in which CVXPY wants this solver's own options, if any.
    nest = ""
    #: Whether other threads must wait while it works.
    blocks_threads = False

    def __init__(self, solver: Any, options: dict[str, Any], verbose: bool):
        super().__init__(options, verbose)
        self._solver = solver
        self.name = solver if isinstance(solver, str) else solver.name()

    @property
    def replaceable(self) -> bool:
        return super().replaceable and isinstance(self._solver, str)

    def limits(self, program: Program, effort: Effort) -> dict[str, Any]:
        """The settings for the time limit and the gap."""
        return {}

    def status(self, raw: Any) -> str | None:
        """The status of the solver's own result, where CVXPY's reading of it will not do."""
        return None

    def bound(self, raw: Any) -> float:
        """The bound that was proved on an integer program."""
        return -np.inf

    def takes(self, program: Program) -> bool:
        cones = program.cones
        kinds = {
            cp.SOC: cones.second_order,
            cp.PSD: cones.semidefinite,
            cp.ExpCone: cones.exponential,
            cp.PowCone3D: cones.power,
        }
        integer = bool(program.integer.any())
        needed = {kind for kind, present in kinds.items() if present}
        return _cvxpy.can_solve(self._solver, needed, program.P is not None, integer)

    def solve(self, program: Program, effort: Effort, keep: bool) -> Reply:
        def call() -> tuple[Reply, str]:
            reply = self._attempt(program, effort, self.tolerances)
            if reply.status == cp.SOLVER_ERROR and self.tolerances and not effort.spent:
                reply = self._attempt(program, effort, {})
            return reply, self.complaint

        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # accuracy is judged by the master
            try:
                apart = self.blocks_threads and not is_small(program)
                answer = in_process(call, effort) if apart else call()
            except EOFError:
                answer = Reply(cp.SOLVER_ERROR), "It crashed."
        reply, self.complaint = answer or (Reply(cp.USER_LIMIT), "")
        return reply

    def _attempt(self, program: Program, effort: Effort, tolerances: dict[str, Any]) -> Reply:
        turn = program.cones.turn(0.5) if program.cones.rotated.any() else None
        if turn is not None:
            program = replace(program, A=turn @ program.A, b=turn @ program.b)
        x = _variable(program)
        value, fixed = _objective(program, x)
        cones = _cone_constraints(program, x)
        cuts = [program.cuts @ x >= program.at_least] if program.at_least.size else []
        constraints = [constraint for constraint, _ in cones] + cuts + _bounds(program, x) + fixed
        problem = cp.Problem(cp.Minimize(value), constraints)
        status, raw = self._run(problem, program, effort, tolerances)
        integer = program.integer.any()
        bound = self.bound(raw) if integer and status in (cp.OPTIMAL, cp.USER_LIMIT) else -np.inf
        iterations = int((problem.solver_stats and problem.solver_stats.num_iters) or 0)
        if x.value is None or not np.isfinite(x.value).all():
            return Reply(status, bound=bound, iterations=iterations)
        duals = _duals(program, cones, cuts) if self.gives_multipliers and not integer else None
        if duals is not None and turn is not None:
            duals = duals[0] @ turn, duals[1]
        return Reply(status, np.asarray(x.value, dtype=float), duals, bound, iterations)

    def _run(
        self, problem: cp.Problem, program: Program, effort: Effort, tolerances: dict[str, Any]
    ) -> tuple[str, Any]:
        """The steps of `Problem.solve`, taken one by one to see the solver's own result."""
        status, raw = None, None
        try:
            data, chain, inverse = problem.get_problem_data(self._solver, solver_opts=self.options)
            settings = self._settings(tolerances | self.limits(program, effort))
            call = partial(chain.solve_via_data, problem, data, False, self.verbose, settings)
            quick = is_small(program) and not program.integer.any()
            raw = call() if quick or self.blocks_threads else in_thread(call, effort)
            if raw is None:
                return cp.USER_LIMIT, None
            status = self.status(raw)
            problem.unpack_results(raw, chain, inverse)
        except Exception as error:  # solvers raise every kind, even a bare Exception
            if self.options and raw is None and not self._is_numerical(error):
                raise ValueError(
                    f"{', '.join(self.options)} went to {self.name}, not being among the options "
                    f"that help(cvx_chance.solve) lists, and it answered: {error}"
                ) from error
            self.complaint = str(error)
            return cp.USER_LIMIT if status == cp.USER_LIMIT else cp.SOLVER_ERROR, raw
        return status or problem.status, raw

    def _is_numerical(self, error: Exception) -> bool:
        return isinstance(error, cp.SolverError) and not isinstance(error.__context__, ValueError)

    def _settings(self, own: dict[str, Any]) -> dict[str, Any]:
        """Ours under the user's, in new dicts, since CVXPY changes those that it is given."""
        if not self.nest:
            return own | self.options
        own = {name: value for name, value in own.items() if name not in self.options}
        return self.options | {self.nest: own | self.options.get(self.nest, {})}


def _variable(program: Program) -> cp.Variable:
    integer = np.flatnonzero(program.integer)
    return cp.Variable(program.c.size, integer=(integer,) if integer.size else False)


def _objective(program: Program, x: cp.Variable) -> tuple[cp.Expression, list[cp.Constraint]]:
    value = program.c @ x
    if program.P is not None:
        used = program.squared
        value += cp.quad_form(x[used], cp.psd_wrap(program.P[used][:, used])) / 2
    if not (program.integer.any() and program.offset):
        return value, []
    # CVXPY keeps a constant from the solver, whose gap and bound must count it.
    constant = cp.Variable()
    return value + program.offset * constant, [constant == 1]


def _bounds(program: Program, x: cp.Variable) -> list[cp.Constraint]:
    """Finite bounds only, since ECOS answers infinite ones wrongly; and equal ones as such."""
    lower, upper = program.lower, program.upper
    fixed = lower == upper
    low, high = np.isfinite(lower) & ~fixed, np.isfinite(upper) & ~fixed
    found = [x[fixed] == lower[fixed]] if fixed.any() else []
    found += [x[low] >= lower[low]] if low.any() else []
    return found + ([x[high] <= upper[high]] if high.any() else [])


def _cone_constraints(program: Program, x: cp.Variable) -> list[Placed]:
    """Each constraint, with the rows that each of its arguments holds and their factors."""

    def slack(rows: Ints) -> cp.Expression:
        flat = rows.ravel("F")
        return cp.reshape(program.b[flat] - program.A[flat] @ x, rows.shape, order="F")

    def plain(constraint: cp.Constraint, *places: Ints) -> Placed:
        return constraint, [(rows, 1.0) for rows in places]

    cones, found = program.cones, []
    # Several solvers stumble over a row that has no entries.
    needed = np.isfinite(program.b) & ((np.diff(program.A.indptr) > 0) | (program.b < 0))
    rows = np.flatnonzero(needed[: cones.zero])
    if rows.size:
        found.append(plain(program.A[rows] @ x == program.b[rows], rows))
    rows = cones.zero + np.flatnonzero(needed[cones.zero : cones.linear])
    if rows.size:
        found.append(plain(program.A[rows] @ x <= program.b[rows], rows))
    for rows in cones.second_order_rows():
        found.append(plain(cp.SOC(slack(rows[0]), slack(rows[1:])), rows[0], rows[1:]))
    for rows, factors in cones.semidefinite_rows:
        found.append((slack(rows) / factors >> 0, [(rows, factors)]))
    exponential, power = cones.triple_rows
    if exponential.size:
        found.append(plain(cp.ExpCone(*map(slack, exponential)), *exponential))
    if power.size:
        found.append(plain(cp.PowCone3D(*map(slack, power), np.array(cones.power)), *power))
    return found


def _duals(
    program: Program, cones: list[Placed], cuts: list[cp.Constraint]
) -> tuple[Floats, Floats] | None:
    duals = np.zeros(program.b.size)
    for constraint, places in cones:
        for variable, (rows, factors) in zip(constraint.dual_variables, places, strict=False):
            if variable.value is None:
                return None
            duals[rows] = np.reshape(variable.value, rows.shape) * factors
    if cuts and cuts[0].dual_value is None:
        return None
    cut_duals = np.atleast_1d(cuts[0].dual_value) if cuts else np.zeros(0)
    return (duals, cut_duals) if np.isfinite(np.append(duals, cut_duals)).all() else None
