"""Integer programs, whose solvers give no proof that can be checked.

A point is checked like any other once its integers are rounded, and where rounding breaks it, the
other columns are solved for again. A bound is the solver's word. On a model with ordinary numbers
that word is given in the user's own units. Any other model is put to the solver in different
scales until two answers agree, and no point from one may undercut the bound of another.
"""

import time
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace

import cvxpy as cp
import numpy as np

from .._arrays import largest, rows_of
from .._types import Floats
from . import checks
from .program import INFEASIBLE_OR_UNBOUNDED, Effort, Program, Reply, Solution
from .routes import Routes
from .scaling import Scaling, as_written, by_data, by_point
from .solvers.base import Solver
from .solvers.choice import Choice

#: The range of numbers within which solvers' tolerances, near 1e-7, decide nothing.
_LEAST_ORDINARY, _MOST_ORDINARY = 1e-4, 1e5
_CUT_TOLERANCE = 1e-6  # of its terms: a rounded point may break a cut by no more than solvers do
_FAINT = 1e-7  # an entry or an excess that solvers do not notice
_LATE_POLISH = 0.02, 0.03  # in seconds, and as a share of the time that the search has taken
_MOST_BRANCHES = 200
Setup = Callable[[Program], Scaling]


class Integers:
    """Solves integer programs that share one matrix, their relaxations, and their restrictions."""

    def __init__(self, program: Program, solvers: Sequence[Solver], choice: Choice):
        self.solvers = solvers
        self.relaxed = Routes(program, choice.helpers(program), named=False)
        # With its integers moved to the right side, a big-M can neither leak nor skew the scales.
        self._matrix = program.A.copy()
        self._matrix.data[program.integer[self._matrix.indices]] = 0.0
        self._matrix.eliminate_zeros()
        self.fixed = Routes(replace(program, A=self._matrix), choice.helpers(program), named=False)
        self.ordinary = _is_ordinary(program)

    def restriction(self, program: Program, x: Floats) -> Program:
        """The continuous program that is left with the integers fixed at those of x."""
        values = np.where(program.integer, x, 0.0)
        b = program.b - program.A @ values
        # What is left of a row's limit may be round-off, and must not read as a contradiction.
        noise = checks.whole_tolerance(self.relaxed.entries, x, program.integer)
        inequality = program.cones.signed & (np.arange(b.size) < program.cones.linear)
        return replace(
            program.relaxed(),
            A=self._matrix,
            b=np.where(abs(b) <= noise, 0.0, b + inequality * noise / 4),
            lower=np.where(program.integer, x, program.lower),
            upper=np.where(program.integer, x, program.upper),
        )

    def solve(self, program: Program, effort: Effort) -> Solution:
        if checks.is_contradictory(program, self.relaxed.entries):
            return Solution(cp.INFEASIBLE, solver=self.solvers[0].name)
        for solver in self.solvers:
            solution = _Search(self, solver, program, effort).run()
            if solution.status != cp.SOLVER_ERROR:
                break
        return solution


class _Search:
    def __init__(self, owner: Integers, solver: Solver, program: Program, effort: Effort):
        self._owner, self._solver, self._program, self._effort = owner, solver, program, effort
        self._entries = owner.relaxed.entries
        self._solution, self._value = Solution(cp.SOLVER_ERROR, solver=solver.name), np.inf
        self._relaxation: Floats | None = None
        self._began = time.perf_counter()

    def run(self) -> Solution:
        solution, claims = self._solution, []
        needed = 1 if self._owner.ordinary else 2
        if needed > 1 or not self._solver.gives_bound:
            relaxed = self._relax()
            if relaxed.status in (cp.INFEASIBLE, cp.UNBOUNDED):
                return replace(relaxed, solver=solution.solver)
        for index, setup in enumerate(self._setups()):
            if self._closes(solution.bound):
                break
            effort = self._effort
            if needed > 1 and not index:  # a second opinion needs its share of the time
                effort = replace(effort, deadline=time.perf_counter() + effort.seconds / 2)
            claims.append(self._claim(setup, effort))
            closing = [claim for claim in self._standing(claims) if self._closes(claim)]
            enough = len(closing) >= (needed if solution.admissible else 2)
            limited = solution.status == cp.USER_LIMIT and index + 1 >= needed
            if enough or limited or (solution.admissible and not self._solver.gives_bound):
                break
        standing, proved = self._standing(claims), solution.bound == np.inf
        if len(standing) >= needed:
            solution.bound = max(solution.bound, standing[needed - 1])
        if solution.bound == np.inf:
            sure = proved or standing[1:2] == [np.inf]
            return Solution(
                cp.INFEASIBLE if sure else cp.INFEASIBLE_INACCURATE, solver=solution.solver
            )
        if solution.admissible and (
            solution.status != cp.USER_LIMIT or self._closes(solution.bound)
        ):
            solution.status = cp.OPTIMAL
        return solution

    def _setups(self) -> Iterator[Setup]:
        yield as_written if self._owner.ordinary else by_data
        if not self._owner.ordinary:
            yield as_written
        elif self._relaxation is None:
            self._relax()
        point = self._solution.x if self._solution.admissible else self._relaxation
        if point is not None:
            before = self._owner.relaxed.scaling
            yield lambda node: by_point(node, point - self._centre(), before)
        if self._owner.ordinary:
            yield by_data

    def _standing(self, claims: list[float]) -> list[float]:
        """The bounds that no point has undercut, from the highest down."""
        most = self._value + self._tolerance()
        return sorted((claim for claim in claims if -np.inf < claim <= most), reverse=True)

    def _tolerance(self) -> float:
        x = self._solution.x if self._solution.admissible else None
        return 0.0 if x is None else 1.2 * self._effort.tolerance(self._program, x)

    def _closes(self, bound: float) -> bool:
        return bound >= self._value - self._tolerance()

    def _relax(self) -> Solution:
        """Take the relaxation's bound, which is proved, and round its point."""
        program = self._program.relaxed()
        relaxed = self._owner.relaxed.solve(program, self._effort, program.integer)
        self._relaxation = relaxed.x
        self._solution.bound = np.inf if relaxed.status == cp.INFEASIBLE else relaxed.bound
        if relaxed.x is not None:
            self._offer(relaxed.x, relaxed.bound)
        return relaxed

    def _centre(self) -> Floats:
        """Solvers lose count of large whole numbers, so those are counted from the relaxation."""
        x = 0 * self._program.c if self._relaxation is None else self._relaxation
        return np.where(self._program.integer & (abs(x) > _MOST_ORDINARY), np.round(x), 0.0)

    def _claim(self, setup: Setup, effort: Effort) -> float:
        """One setup's bound. An integer that gains by being off by a tolerance is branched on."""
        nodes, bounds = [(-np.inf, self._program)], []
        for count in range(_MOST_BRANCHES):
            if not nodes:
                break
            bound, node = nodes.pop()
            if self._closes(bound):
                bounds.append(bound)
                continue
            cutoff = self._value
            reply = self._ask(node, setup, effort, tighten=count > 0 or not self._owner.ordinary)
            if reply.status in (cp.INFEASIBLE, INFEASIBLE_OR_UNBOUNDED):
                continue
            bound = max(bound, reply.bound)
            if reply.status == cp.USER_LIMIT:
                self._solution.status = reply.status
            if reply.x is not None:
                self._offer(reply.x, bound)
            parts = []
            if reply.x is not None and reply.status == cp.OPTIMAL and self._solver.gives_bound:
                parts = [] if self._closes(bound) else self._branches(node, reply.x)
            if parts and cutoff == np.inf and self._value < np.inf:
                parts = [node]  # the first point may be all it takes to cut the big-Ms down
            nodes += [(bound, part) for part in parts]
            if not parts or (reply.x is not None and self._is_in_doubt(node, reply.x)):
                bounds.append(bound)
        return min([*bounds, *(bound for bound, _ in nodes)], default=np.inf)

    def _ask(self, node: Program, setup: Setup, effort: Effort, tighten: bool) -> Reply:
        limit = effort.node_limit
        if limit and limit.is_reached:
            return Reply(cp.USER_LIMIT)
        centre = self._centre()
        if tighten:
            node = self._entries.tightened(node, self._value + self._tolerance()).about(centre)
        scaling = setup(node)
        reply = scaling.undo(self._solver.solve(scaling.apply(node), scaling.effort(effort), False))
        self._solution.iterations += reply.iterations
        if limit and reply.status == cp.USER_LIMIT:
            limit.is_reached = True
        return reply if reply.x is None or not tighten else replace(reply, x=reply.x + centre)

    def _excess(self, node: Program, x: Floats) -> Floats:
        """By how much each inequality is broken once the integers are rounded."""
        whole = np.where(node.integer, np.round(x), x)
        excess = node.A @ whole - node.b
        broken = excess > checks.tolerance(node, self._entries, whole, node.integer)
        return np.where(broken & node.cones.signed, excess, 0.0)

    def _is_in_doubt(self, node: Program, x: Floats) -> bool:
        """Whether x breaks a row like ``1e-13 x + z <= 1``, which may be a big-M or round-off.

        The bound must hold for both readings, so branching may not raise it.
        """
        excess, continuous = self._excess(node, x), self._entries.sizes @ ~node.integer
        faint = np.maximum(excess, continuous) < _FAINT
        return bool((faint & (excess > 0) & (continuous > 0)).any())

    def _branches(self, node: Program, x: Floats) -> list[Program]:
        """Split on the integer that leaks most, or else on the largest in a row that is broken."""
        sizes, whole = self._entries.sizes, np.where(node.integer, np.round(x), x)
        lower, upper = self._entries.box(node)
        weight = (largest(sizes.indices, sizes.data, x.size) + abs(node.c)) * node.integer
        leak = abs(x - whole) * weight * (lower < upper)
        if not leak.any():
            leak = (self._excess(node, x) > 0) @ sizes * node.integer * (lower < upper)
        if not leak.any():
            return []
        at = np.arange(x.size) == np.argmax(leak)
        ranges = (lower, whole - 1), (whole, whole), (whole + 1, upper)
        return [
            replace(node, lower=np.where(at, low, node.lower), upper=np.where(at, high, node.upper))
            for low, high in ranges
            if lower[at] <= low[at] <= high[at] <= upper[at]
        ]

    def _offer(self, x: Floats, bound: float) -> None:
        """Round a point; if that breaks it or costs too much, solve for its other columns."""
        program, owner, integer = self._program, self._owner, self._program.integer
        lower, upper = self._entries.box(program)
        tried: list[Floats] = []
        for rounding in (np.round, np.ceil, np.floor):
            point = np.clip(np.where(integer, rounding(x) + 0.0, x), lower, upper)
            if any(np.array_equal(point, other) for other in tried):
                continue
            if owner.ordinary and not tried:
                self._keep(point)
            if self._closes(bound) or (self._solution.admissible and (tried or self._effort.spent)):
                return
            tried.append(point)
            # A point that a solver found just as its time ran out must still be made to fit.
            now = time.perf_counter()
            late = now + _LATE_POLISH[0] + _LATE_POLISH[1] * (now - self._began)
            effort = replace(self._effort, deadline=max(self._effort.deadline, late))
            found = owner.fixed.solve(owner.restriction(program, point), effort, integer, False)
            self._keep(found.x if found.x is not None and found.admissible else point)

    def _keep(self, x: Floats) -> None:
        program, solution = self._program, self._solution
        value = program.objective(x)
        cut = program.at_least - program.cuts @ x > _CUT_TOLERANCE * (
            1 + abs(program.cuts) @ abs(x)
        )
        if value < self._value and not cut.any():
            limits = replace(program, b=program.b - program.margin)
            if checks.admits(limits, self._entries, x, program.integer):
                solution.x, solution.admissible, self._value = x, True, value


def _is_ordinary(program: Program) -> bool:
    matrix = abs(program.A)
    by_row, by_column = rows_of(matrix), matrix.indices
    tops = np.append(*(largest(at, matrix.data, max(matrix.shape)) for at in (by_row, by_column)))
    limits = abs(np.r_[program.b, program.lower, program.upper])
    costs = abs(program.c)
    costs = costs if program.P is None else np.append(costs, program.P.diagonal())
    return bool(
        tops[tops > 0].min(initial=1.0) >= _LEAST_ORDINARY
        and tops.max(initial=0.0) <= _MOST_ORDINARY
        and limits[np.isfinite(limits)].max(initial=0.0) <= 10 * _MOST_ORDINARY
        and costs.max(initial=0.0) <= _MOST_ORDINARY * costs[costs > 0].min(initial=np.inf)
    )
