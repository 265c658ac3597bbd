"""Masters for any CVXPY solver, with the cuts stacked in one sparse CVXPY constraint."""

import warnings
from dataclasses import replace
from typing import Any

import cvxpy as cp
import numpy as np

from .._types import Floats, Ints
from .highs import Highs
from .program import Effort, Program, Reply

# The defaults of these solvers are too loose to close a gap of 1e-6.
_ACCURACY: dict[str, dict[str, Any]] = {
    cp.CLARABEL: {"tol_gap_abs": 1e-10, "tol_gap_rel": 1e-10, "tol_feas": 1e-10},
    cp.ECOS: {"abstol": 1e-10, "reltol": 1e-10, "feastol": 1e-10, "max_iters": 200},
    cp.HIGHS: {"qp_regularization_value": 1e-12, "qp_iteration_limit": 20_000},
    cp.SCS: {"eps_abs": 1e-9, "eps_rel": 1e-9, "max_iters": 20_000},
    cp.OSQP: {"eps_abs": 1e-9, "eps_rel": 1e-9, "max_iter": 20_000},
}
_REMOTE = 1e6
_TIME_OPTION = {cp.CLARABEL: "time_limit", cp.SCS: "time_limit_secs", cp.OSQP: "time_limit"}
# The relative gap at which an integer solver stops, where it does not report the gap it reached.
_DEFAULT_GAPS = {cp.GLPK_MI: 0.0, cp.ECOS_BB: 1e-3}


class Conic:
    def __init__(self, solver: Any, options: dict[str, Any]):
        self._solver, self._options = solver, options
        self.name: str = solver if isinstance(solver, str) else solver.name()
        #: Why the last solve failed, in CVXPY's words.
        self.complaint = ""

    def solve(self, program: Program, effort: Effort) -> Reply:
        """Solve, and put right what interior-point and first-order methods tend to get wrong."""
        if program.integer.any():
            return self.attempt(program, effort)
        reply = self._without_remote_limits(program, effort) or self.attempt(program, effort)
        if reply.status == cp.SOLVER_ERROR and self.name in _ACCURACY:
            reply = self.attempt(program, effort, strict=False)
        if reply.status == cp.UNBOUNDED:
            # A remote optimum can look like none; directions are free of that trouble with scale.
            rays = program.recession()
            ray = self.attempt(rays, effort).x
            flat = ray is not None and rays.objective(ray) > -1e-8 * abs(rays.c[rays.c != 0]).min(
                initial=1
            )
            return Reply(cp.SOLVER_ERROR) if flat else reply
        if reply.status in (cp.INFEASIBLE, cp.INFEASIBLE_INACCURATE):
            # Large numbers alone can bring this verdict about, so ask again in a plainer way.
            ask = self.attempt if program.cones.curved else Highs({}, False).solve
            plain = ask(program.without_objective(), effort)
            return Reply(cp.SOLVER_ERROR) if plain.status == cp.OPTIMAL else reply
        if reply.x is None or reply.duals is None or reply.status == cp.USER_LIMIT:
            return reply
        # Accuracy is relative to the size of the answer, so solving for a correction gains digits.
        wanted = 0.1 * effort.relative_gap * abs(program.objective(reply.x)) + effort.absolute_gap
        if (shortfall := _shortfall(program, reply)) > wanted:
            again = self.attempt(program.about(reply.x), effort)
            if again.x is not None:
                again = replace(again, x=reply.x + again.x)
                return again if _shortfall(program, again) < shortfall else reply
        return reply

    def _without_remote_limits(self, program: Program, effort: Effort) -> Reply | None:
        """Limits like ``x <= 1e9`` upset these methods, and can be left out if they do not bind."""
        rows = np.arange(program.b.size)
        remote = (rows >= program.cones.zero) & (rows < program.cones.linear)
        near = replace(
            program,
            b=np.where(remote & (program.b > _REMOTE), np.inf, program.b),
            lower=np.where(program.lower < -_REMOTE, -np.inf, program.lower),
            upper=np.where(program.upper > _REMOTE, np.inf, program.upper),
        )
        if all(
            np.array_equal(getattr(near, n), getattr(program, n)) for n in ("b", "lower", "upper")
        ):
            return None
        reply = self.attempt(near, effort)
        x = reply.x
        if x is None or not program.admits(x):
            return None
        return reply if abs(x - np.clip(x, program.lower, program.upper)).max() < 1e-6 else None

    def attempt(self, program: Program, effort: Effort, strict: bool = True) -> Reply:
        """Call the solver once."""
        x = _variable(program)
        value = program.c @ x + program.offset
        if program.P is not None:
            used = program.squared
            value += cp.quad_form(x[used], cp.psd_wrap(program.P[used][:, used])) / 2
        cones = _cone_constraints(program, x)
        cuts = [program.cuts @ x >= program.at_least] if program.at_least.size else []
        problem = cp.Problem(cp.Minimize(value), [c for c, _ in cones] + cuts + _bounds(program, x))
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")  # accuracy is judged by the master
                problem.solve(solver=self._solver, **self._settings(program, effort, strict))
        except cp.SolverError as error:
            self.complaint = str(error)
            return Reply(cp.SOLVER_ERROR)
        except (TypeError, ValueError) as error:
            if not self._options:
                self.complaint = str(error)
                return Reply(cp.SOLVER_ERROR)
            raise ValueError(
                f"{', '.join(self._options)} went to {self.name}, not being among the options "
                f"that help(cvx_chance.solve) lists, and it answered: {error}"
            ) from error
        status = problem.status
        iterations = int(problem.solver_stats.num_iters or 0)
        if x.value is None or not np.isfinite(x.value).all():
            return Reply(status, iterations=iterations)
        point = np.asarray(x.value, dtype=float)
        duals = None if program.integer.any() else _duals(program, cones, cuts)
        if duals is not None:
            return Reply(status, point, *duals, iterations=iterations)
        bound = -np.inf
        if status == cp.OPTIMAL:
            gap = self._gap_reached(problem) if program.integer.any() else 1e-8
            size = max(
                abs(program.objective(point)), abs(program.objective(point) - program.offset)
            )
            bound = program.objective(point) - gap * size
        return Reply(status, point, bound=bound, iterations=iterations)

    def _settings(self, program: Program, effort: Effort, strict: bool) -> dict[str, Any]:
        strict &= "eps" not in self._options  # SCS's shorthand for both tolerances
        settings = dict(_ACCURACY.get(self.name, {})) if strict else {}
        if self.name in _TIME_OPTION and np.isfinite(effort.seconds):
            settings[_TIME_OPTION[self.name]] = effort.seconds
        gap, seconds = effort.relative_gap, min(effort.seconds, 1e9)
        if program.integer.any():
            by_solver: dict[str, dict[str, Any]] = {
                cp.GUROBI: {"MIPGap": gap, "TimeLimit": seconds},
                cp.SCIP: {"scip_params": {"limits/gap": gap, "limits/time": seconds}},
                cp.SCIPY: {"scipy_options": {"mip_rel_gap": gap, "time_limit": seconds}},
            }
            settings |= by_solver.get(self.name, {})
        return settings | self._options

    def _gap_reached(self, problem: cp.Problem) -> float:
        stats = problem.solver_stats.extra_stats
        if self.name == cp.SCIP:
            return float(stats["model"].getGap())
        if self.name == cp.SCIPY:
            return float(stats["mip_gap"])
        if self.name == cp.GUROBI:
            return float(stats.MIPGap)
        return _DEFAULT_GAPS.get(self.name, 1e-4)


def _shortfall(program: Program, reply: Reply) -> float:
    """How far an answer is from proving itself optimal."""
    if reply.x is None or reply.duals is None or reply.cut_duals is None:
        return np.inf
    if not program.admits(reply.x):
        return np.inf
    return abs(
        program.objective(reply.x) - program.dual_bound(reply.x, reply.duals, reply.cut_duals)
    )


def _variable(program: Program) -> cp.Variable:
    integer = np.flatnonzero(program.integer)
    return cp.Variable(program.c.size, integer=(integer,) if integer.size else False)


def _bounds(program: Program, x: cp.Variable) -> list[cp.Constraint]:
    """Finite bounds only, since ECOS answers infinite ones wrongly; and equal ones as such."""
    lower, upper = program.lower, program.upper
    fixed = lower == upper
    low, high = np.isfinite(lower) & ~fixed, np.isfinite(upper) & ~fixed
    found = [x[fixed] == lower[fixed]] if fixed.any() else []
    found += [x[low] >= lower[low]] if low.any() else []
    return found + ([x[high] <= upper[high]] if high.any() else [])


def _cone_constraints(program: Program, x: cp.Variable) -> list[tuple[cp.Constraint, list[Ints]]]:
    """Each constraint, with the rows that each of its arguments holds."""

    def slack(rows: Ints) -> cp.Expression:
        flat = rows.ravel("F")
        return cp.reshape(program.b[flat] - program.A[flat] @ x, rows.shape, order="F")

    cones, found = program.cones, []
    rows = np.arange(cones.zero)
    if rows.size:
        found.append((program.A[rows] @ x == program.b[rows], [rows]))
    rows = cones.zero + np.flatnonzero(np.isfinite(program.b[cones.zero : cones.linear]))
    if rows.size:
        found.append((program.A[rows] @ x <= program.b[rows], [rows]))
    for rows in cones.second_order_rows():
        found.append((cp.SOC(slack(rows[0]), slack(rows[1:])), [rows[0], rows[1:]]))
    found += [(slack(rows) >> 0, [rows]) for rows in cones.semidefinite_rows()]
    exponential, power = cones.triple_rows()
    if exponential.size:
        found.append((cp.ExpCone(*map(slack, exponential)), list(exponential)))
    if power.size:
        found.append((cp.PowCone3D(*map(slack, power), np.array(cones.power)), list(power)))
    return found


def _duals(
    program: Program, cones: list[tuple[cp.Constraint, list[Ints]]], cuts: list[cp.Constraint]
) -> tuple[Floats, Floats] | None:
    duals = np.zeros(program.b.size)
    for constraint, places in cones:
        for variable, rows in zip(constraint.dual_variables, places, strict=False):
            if variable.value is None:
                return None
            duals[rows] = np.reshape(variable.value, rows.shape)
    if cuts and cuts[0].dual_value is None:
        return None
    return duals, np.atleast_1d(cuts[0].dual_value) if cuts else np.zeros(0)
