"""Solves an integer program, whose solvers give no proof that can be checked.

A point is checked like any other once its integers are rounded. Where rounding breaks a row, the
integers are fixed and the continuous columns are solved for again.

A bound is only a solver's *claim*. One claim is enough on an *ordinary* program, whose numbers are
all of moderate size, and it is sought in the user's own units. Any other program, and one whose gap
is too fine for those units, is given to the solver in different scalings until two claims agree. A
claim that a checked point undercuts is discarded.

A solver also accepts an integer that is off by a tolerance, which times a big-M can buy a better
objective than any true point has. Then the big-Ms are tightened, and the search branches on that
integer itself.
"""

import time
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace

import cvxpy as cp
import numpy as np

from .._arrays import max_by_key, rows_of
from .._pool import LEAST_KEPT_ENTRY
from .._types import Floats
from . import checks
from .continuous import ContinuousSolver
from .program import INFEASIBLE_OR_UNBOUNDED, Effort, Program, Reply, Solution
from .scaling import Scaling, as_written, by_data, by_point
from .solvers.base import Solver
from .solvers.choice import SolverChoice

#: The range of numbers within which solvers' tolerances, near 1e-7, decide nothing.
_LEAST_ORDINARY = 1e-4
_MOST_ORDINARY = 1e5
#: A rounded point may break a cut by this fraction of its terms, which is what solvers allow.
_CUT_TOLERANCE = 1e-6
#: Solvers do not notice a smaller entry, or a smaller violation of a row.
_UNNOTICED = 1e-7
#: No scaling may spread the entries further apart than this, since HiGHS can then crash. That
#: happens around a point at which the integers and their neighbours all vanish.
_WIDEST_RANGE = 1e15
#: A point that is found just as time runs out must still be made to fit. That may take this many
#: seconds, and this fraction of the time that the search has taken.
_GRACE_SECONDS = 0.02
_GRACE_FRACTION = 0.03

ScalingRule = Callable[[Program], Scaling]


class IntegerSolver:
    """Solves integer programs with the same matrix, their relaxations, and their restrictions."""

    def __init__(self, program: Program, solvers: Sequence[Solver], choice: SolverChoice):
        self.solvers = solvers
        self.relaxations = ContinuousSolver(program, choice.for_subproblems(program), named=False)
        # A restriction has its integers moved into the limits, so that a big-M can neither
        # magnify a tolerance nor skew the scaling.
        self._continuous_part = program.A.copy()
        self._continuous_part.data[program.integer[self._continuous_part.indices]] = 0.0
        self._continuous_part.eliminate_zeros()
        restricted = replace(program, A=self._continuous_part)
        self.restrictions = ContinuousSolver(
            restricted, choice.for_subproblems(program), named=False
        )
        self.is_ordinary = _is_ordinary(program)

    def restriction(self, program: Program, x: Floats) -> Program:
        """The continuous program that is left when the integers are fixed at their values in x."""
        b = program.b - program.A @ np.where(program.integer, x, 0.0)
        # What is left of a row's limit may be round-off, and must not read as a contradiction.
        tolerances = checks.integer_tolerances(self.relaxations.row_analysis, x, program.integer)
        is_inequality = program.cones.is_inequality(np.arange(b.size))
        eased = np.where(is_inequality, b + tolerances / 4, b)
        return replace(
            program.relaxed(),
            A=self._continuous_part,
            b=np.where(abs(b) <= tolerances, 0.0, eased),
            lower=np.where(program.integer, x, program.lower),
            upper=np.where(program.integer, x, program.upper),
        )

    def solve(self, program: Program, effort: Effort) -> Solution:
        """The solution from the first of the solvers that does not fail."""
        if checks.is_plainly_infeasible(program, self.relaxations.row_analysis):
            return Solution(cp.INFEASIBLE, solver=self.solvers[0].name)
        for solver in self.solvers:
            solution = _CrossCheckedSolve(self, solver, program, effort).run()
            if solution.status != cp.SOLVER_ERROR:
                break
        return solution


class _CrossCheckedSolve:
    """One solver's work on one integer program: its incumbent, and its claims in each scaling."""

    def __init__(self, integers: IntegerSolver, solver: Solver, program: Program, effort: Effort):
        self._integers = integers
        self._row_analysis = integers.relaxations.row_analysis
        self._solver = solver
        self._program = program
        self._effort = effort
        self._began = time.perf_counter()
        self._claims_needed = 1 if integers.is_ordinary else 2

        #: The incumbent, and until the end only such a bound as the relaxation has proved.
        self._solution = Solution(cp.SOLVER_ERROR, solver=solver.name)
        self._incumbent_value = np.inf
        #: The solution of the continuous relaxation, once that has been needed.
        self._relaxed: Solution | None = None

    def run(self) -> Solution:
        if not (self._integers.is_ordinary and self._solver.gives_bound):
            relaxed = self._solve_relaxation()
            if relaxed.status in (cp.INFEASIBLE, cp.UNBOUNDED):
                return replace(relaxed, solver=self._solution.solver)

        claims: list[float] = []
        for rule in self._scaling_rules():
            if self._closes_gap(self._solution.bound):
                break
            effort = self._effort
            if self._claims_needed > 1 and not claims:  # leave time for the second claim
                effort = replace(effort, deadline=time.perf_counter() + effort.seconds / 2)
            claims.append(self._branch_and_bound(rule, effort))
            if self._relaxed is not None and self._relaxed.status == cp.UNBOUNDED:
                return replace(self._relaxed, solver=self._solution.solver)
            if self._is_gap_too_fine():
                self._claims_needed = 2
            if self._are_enough(claims):
                break
        return self._conclusion(claims)

    def _scaling_rules(self) -> Iterator[ScalingRule]:
        """The rules to try, in order. `by_point` takes the best point that there is by then."""
        if self._integers.is_ordinary:
            yield as_written
            self._solve_relaxation()
        else:
            yield by_data
            yield as_written
        point = self._solution.x if self._solution.admissible else self._relaxed_point
        if point is not None:
            base = self._integers.relaxations.data_scaling
            yield lambda node: by_point(node, point - self._integer_offsets(), base)
        if self._integers.is_ordinary:
            yield by_data

    def _is_gap_too_fine(self) -> bool:
        """Whether a solver could overlook a better point that matters, in the user's own units."""
        x = self._solution.x
        if x is None or not self._solution.admissible or not self._program.magnitude(x):
            return False
        return self._gap_tolerance() < _UNNOTICED * as_written(self._program).unit

    def _are_enough(self, claims: list[float]) -> bool:
        """Whether there is no reason to ask for a claim in another scaling."""
        has_point = self._solution.admissible
        if has_point and not self._solver.gives_bound:
            return True
        if self._solution.status == cp.USER_LIMIT and len(claims) >= self._claims_needed:
            return True
        closing = [claim for claim in self._unrefuted(claims) if self._closes_gap(claim)]
        # With no point, only a claim of infeasibility closes the gap, and that always needs two.
        return len(closing) >= (self._claims_needed if has_point else 2)

    def _conclusion(self, claims: list[float]) -> Solution:
        """The incumbent with the best bound on which enough claims agree, or a verdict."""
        solution = self._solution
        unrefuted = self._unrefuted(claims)
        relaxation_is_infeasible = solution.bound == np.inf
        if len(unrefuted) >= self._claims_needed:
            solution.bound = max(solution.bound, unrefuted[self._claims_needed - 1])
        if solution.bound == np.inf:
            is_sure = relaxation_is_infeasible or unrefuted.count(np.inf) >= 2
            status = cp.INFEASIBLE if is_sure else cp.INFEASIBLE_INACCURATE
            return Solution(status, solver=solution.solver)
        is_finished = solution.status != cp.USER_LIMIT or self._closes_gap(solution.bound)
        if solution.admissible and is_finished:
            solution.status = cp.OPTIMAL
        return solution

    def _unrefuted(self, claims: list[float]) -> list[float]:
        """The claimed bounds that the incumbent does not undercut, from the highest down."""
        highest = self._incumbent_value + self._gap_tolerance()
        return sorted((claim for claim in claims if -np.inf < claim <= highest), reverse=True)

    def _gap_tolerance(self) -> float:
        """The gap allowed at the incumbent, which is a little more than solvers are asked for."""
        if not self._solution.admissible or self._solution.x is None:
            return 0.0
        return 1.2 * self._effort.tolerance(self._program, self._solution.x)

    def _closes_gap(self, bound: float) -> bool:
        return bound >= self._incumbent_value - self._gap_tolerance()

    def _solve_relaxation(self) -> Solution:
        """Solve the continuous relaxation once, keep its proved bound, and round its point."""
        if self._relaxed is not None:
            return self._relaxed
        program = self._program.relaxed()
        relaxed = self._integers.relaxations.solve(program, self._effort, program.integer)
        self._relaxed = relaxed
        self._solution.bound = np.inf if relaxed.status == cp.INFEASIBLE else relaxed.bound
        if relaxed.x is not None:
            self._round_and_repair(relaxed.x, relaxed.bound)
        return relaxed

    @property
    def _relaxed_point(self) -> Floats | None:
        return None if self._relaxed is None else self._relaxed.x

    def _shows_infeasible(self, reply: Reply) -> bool:
        """A solver's "infeasible or unbounded" is the first only if the relaxation has a bound."""
        if reply.status == INFEASIBLE_OR_UNBOUNDED:
            self._solve_relaxation()
            return self._solution.bound > -np.inf
        return reply.status == cp.INFEASIBLE

    def _integer_offsets(self) -> Floats:
        """The values from which to count very large integers, which solvers would lose count of."""
        x = self._relaxed_point
        if x is None:
            return np.zeros(self._program.c.size)
        return np.where(self._program.integer & (abs(x) > _MOST_ORDINARY), np.round(x), 0.0)

    def _branch_and_bound(self, rule: ScalingRule, effort: Effort, most_nodes: int = 200) -> float:
        """The bound that the solver claims under one scaling rule.

        Each node is a whole integer solve, and nearly always the root is the only one. A node is
        split only if the solver's optimum, once rounded and repaired, misses the solver's bound.
        """
        open_nodes = [(-np.inf, self._program)]
        leaf_bounds = []
        for count in range(most_nodes):
            if not open_nodes:
                break
            bound, node = open_nodes.pop()
            if self._closes_gap(bound):
                leaf_bounds.append(bound)
                continue
            tighten = count > 0 or not self._integers.is_ordinary
            reply = self._solve_node(node, rule, effort, tighten)
            if self._shows_infeasible(reply):
                continue
            bound = max(bound, reply.bound)
            children, keeps_bound = self._process_reply(node, reply, bound)
            open_nodes += [(bound, child) for child in children]
            if keeps_bound:
                leaf_bounds.append(bound)
        return min(leaf_bounds + [bound for bound, _ in open_nodes], default=np.inf)

    def _solve_node(self, node: Program, rule: ScalingRule, effort: Effort, tighten: bool) -> Reply:
        """The solver's reply, in the node's units.

        With ``tighten``, the big-Ms are first cut down, and very large integers are shifted.
        """
        node_limit = effort.node_limit
        if node_limit and node_limit.is_reached:
            return Reply(cp.USER_LIMIT)
        offsets = self._integer_offsets()
        if tighten:
            cutoff = self._incumbent_value + self._gap_tolerance()
            node = self._row_analysis.with_tight_big_m(node, cutoff).centred_at(offsets)
        scaling = rule(node)
        scaled = scaling.apply(node)
        if _entry_range(scaled) > max(_entry_range(node), _WIDEST_RANGE):
            return Reply(cp.SOLVER_ERROR)
        reply = scaling.undo(self._solver.solve(scaled, scaling.effort(effort), False))
        self._solution.iterations += reply.iterations
        if node_limit and reply.status == cp.USER_LIMIT:
            node_limit.is_reached = True
        if tighten and reply.x is not None:
            return replace(reply, x=reply.x + offsets)
        return reply

    def _process_reply(
        self, node: Program, reply: Reply, bound: float
    ) -> tuple[list[Program], bool]:
        """Try a node's point as the incumbent, and decide whether to branch.

        Returns the nodes to solve next, and whether this node's ``bound`` limits the claim.
        """
        if reply.status == cp.USER_LIMIT:
            self._solution.status = cp.USER_LIMIT
        if reply.x is None:
            return [], True
        had_incumbent = self._solution.admissible
        self._round_and_repair(reply.x, bound)
        if reply.status != cp.OPTIMAL or not self._solver.gives_bound or self._closes_gap(bound):
            return [], True

        rounded = np.where(node.integer, np.round(reply.x), reply.x)
        violations = self._violations(node, rounded)
        children = self._children(node, reply.x, rounded, violations)
        if not children:
            return [], True
        if self._solution.admissible and not had_incumbent:
            children = [node]  # the first incumbent may be all it takes to cut the big-Ms down
        return children, self._is_ambiguous(node, violations)

    def _violations(self, node: Program, rounded: Floats) -> Floats:
        """How far a rounded point breaks each inequality, or 0 if that is within tolerance."""
        excess = node.A @ rounded - node.b
        is_broken = excess > checks.row_tolerances(node, self._row_analysis, rounded, node.integer)
        return np.where(is_broken & node.cones.signed, excess, 0.0)

    def _is_ambiguous(self, node: Program, violations: Floats) -> bool:
        """Whether a broken row is like ``1e-13 x + z <= 1``, which may be a big-M or round-off.

        The bound must hold under both readings, so branching may not raise it.
        """
        continuous_entries = self._row_analysis.sizes @ ~node.integer
        is_tiny = np.maximum(violations, continuous_entries) < _UNNOTICED
        return bool((is_tiny & (violations > 0) & (continuous_entries > 0)).any())

    def _children(
        self, node: Program, x: Floats, rounded: Floats, violations: Floats
    ) -> list[Program]:
        """Split a node three ways on one integer: below, at and above its rounded value.

        The integer is the one whose rounding changes the rows and the cost most. If rounding
        changes nothing, it is the one with the largest entries in the broken rows.
        """
        sizes = self._row_analysis.sizes
        lower, upper = self._row_analysis.box(node)
        can_branch = node.integer & (lower < upper)
        weights = max_by_key(sizes.indices, sizes.data, x.size) + abs(node.c)
        scores = np.where(can_branch, abs(x - rounded) * weights, 0.0)
        if not scores.any():
            scores = np.where(can_branch, (violations > 0) @ sizes, 0.0)
        if not scores.any():
            return []

        column = np.argmax(scores)
        value = rounded[column]
        children = []
        for low, high in ((lower[column], value - 1), (value, value), (value + 1, upper[column])):
            if lower[column] <= low <= high <= upper[column]:
                child = replace(node, lower=node.lower.copy(), upper=node.upper.copy())
                child.lower[column] = low
                child.upper[column] = high
                children.append(child)
        return children

    def _round_and_repair(self, x: Floats, bound: float) -> None:
        """Try to make an incumbent of x that closes the gap to ``bound``.

        The integers are rounded to the nearest, and if that leaves no incumbent, up and then down.
        """
        integer = self._program.integer
        lower, upper = self._row_analysis.box(self._program)
        tried: list[Floats] = []
        for rounding in (np.round, np.ceil, np.floor):
            integers = rounding(x) + 0.0  # which turns -0.0 into 0.0
            point = np.clip(np.where(integer, integers, x), lower, upper)
            if any(np.array_equal(point, earlier) for earlier in tried):
                continue
            if self._integers.is_ordinary and not tried:
                self._keep_if_better(point)
            if self._closes_gap(bound):
                return
            if self._solution.admissible and (tried or self._effort.spent):
                return
            tried.append(point)
            self._keep_if_better(self._repaired(point))

    def _repaired(self, x: Floats) -> Floats:
        """The best point with the integers of x, or x itself if no admissible one is found."""
        now = time.perf_counter()
        end_of_grace = now + _GRACE_SECONDS + _GRACE_FRACTION * (now - self._began)
        effort = replace(self._effort, deadline=max(self._effort.deadline, end_of_grace))
        restriction = self._integers.restriction(self._program, x)
        solution = self._integers.restrictions.solve(
            restriction, effort, self._program.integer, prove=False
        )
        return solution.x if solution.x is not None and solution.admissible else x

    def _keep_if_better(self, x: Floats) -> None:
        """Make x the incumbent if it costs less, and meets the cuts and the rows with margins."""
        program = self._program
        value = program.objective(x)
        cut_violations = program.at_least - program.cuts @ x
        cut_tolerances = _CUT_TOLERANCE * (1 + abs(program.cuts) @ abs(x))
        if not value < self._incumbent_value or (cut_violations > cut_tolerances).any():
            return
        tightened = replace(program, b=program.b - program.margin)
        if checks.is_admissible(tightened, self._row_analysis, x, program.integer):
            self._solution.x = x
            self._solution.admissible = True
            self._incumbent_value = value


def _entry_range(program: Program) -> float:
    """The greatest entry of the matrix over the least that a solver keeps, in size."""
    sizes = abs(program.A.data)
    sizes = sizes[sizes >= LEAST_KEPT_ENTRY]
    return float(sizes.max() / sizes.min()) if sizes.size else 1.0


def _is_ordinary(program: Program) -> bool:
    """Whether the largest entry of each row and column, the limits and the costs are moderate."""
    sizes = abs(program.A)
    row_largest = max_by_key(rows_of(sizes), sizes.data, sizes.shape[0])
    column_largest = max_by_key(sizes.indices, sizes.data, sizes.shape[1])
    scales = np.append(row_largest, column_largest)
    limits = abs(np.r_[program.b, program.lower, program.upper])
    costs = abs(program.c)
    if program.P is not None:
        costs = np.append(costs, program.P.diagonal())
    return bool(
        scales[scales > 0].min(initial=1.0) >= _LEAST_ORDINARY
        and scales.max(initial=0.0) <= _MOST_ORDINARY
        and limits[np.isfinite(limits)].max(initial=0.0) <= 10 * _MOST_ORDINARY
        and costs.max(initial=0.0) <= _MOST_ORDINARY * costs[costs > 0].min(initial=np.inf)
    )
