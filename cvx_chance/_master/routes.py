"""Continuous programs, solved by one route after another until an answer passes its checks.

A *route* is a solver and a scaling. The first nearly always serves. When it does not, the next
takes its scales from the point that the last one gave, and the route that works is kept.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import cvxpy as cp
import numpy as np

from .._types import Floats, Mask
from . import checks
from .entries import Entries
from .program import Effort, Program, Reply, Solution
from .scaling import Scaling, as_written, by_costs, by_data, by_point
from .solvers.base import Solver

#: How much of its gap a solve may lose between its point and its bound.
SHARE_OF_GAP = 0.2
_OFFSET = 1e-2  # of its value: a column that is this near a bound is mostly offset
_MOST_RESCALINGS = 3
_MOST_FAILED_SEARCHES = 2
#: A remote optimum is followed by steps of this factor. An objective that still falls after the
#: last has no optimum that doubles can hold, though it has no ray either, like -log(x).
_STRIDE, _MOST_STRIDES = 1e4, 15
_INFEASIBLE = (cp.INFEASIBLE, cp.INFEASIBLE_INACCURATE)
_UNBOUNDED = (cp.UNBOUNDED, cp.UNBOUNDED_INACCURATE)
#: An interior-point method leaves traces of these sizes in the columns that a ray does not use.
_TRACES = (0.0, 1e-9, 1e-6, 1e-3)


@dataclass(frozen=True)
class Route:
    solver: Solver
    scaling: Scaling


class Routes:
    """Solves programs that share one matrix.

    With ``named``, points come from the first solver. The others prove bounds and verdicts where
    its multipliers cannot, and if it is `replaceable`, finish what it has tried and failed to.
    """

    def __init__(self, program: Program, solvers: Sequence[Solver], named: bool):
        self.entries, self.solvers, self._named = Entries(program), list(solvers), named
        self.scaling = by_data(program.relaxed())
        self._kept = [Route(self.solvers[0], self.scaling)]
        self._failed_searches = 0
        self.least_cost = min(self.scaling.unit, as_written(program).unit, 1.0)

    @property
    def working(self) -> Scaling:
        return self._kept[0].scaling

    def solve(self, program: Program, effort: Effort, whole: Mask, prove: bool = True) -> Solution:
        """Without ``prove``, a solver that finds no point is taken at its word."""
        source = self.solvers[0] if self._named else None
        search = _Search(program, self.entries, effort, whole, prove, source)
        if checks.is_contradictory(program, self.entries):
            return Solution(cp.INFEASIBLE)
        for route in self._kept:
            search.attempt(route)
            if search.done:
                return search.solution
        if self._failed_searches >= _MOST_FAILED_SEARCHES and search.solution.x is not None:
            return search.solution
        for start in self._starts(program):
            if search.needs(start.solver):
                search.follow(start)
        if source is not None and search.helped is not None and not search.done:
            point, route = search.helped
            search.follow(Route(source, by_point(program, point, self.scaling)))
            if not search.done and source.replaceable:
                self._named, self._kept = False, [route]
                return self.solve(program, effort, whole, prove)
        self._failed_searches += not search.done
        self._kept = search.useful_routes() or self._kept
        return search.concluded()

    def attempt(self, program: Program, effort: Effort, whole: Mask, solver: Solver) -> Solution:
        """One call of this solver, in the scales that have served so far."""
        search = _Search(program, self.entries, effort, whole, prove=False, source=None)
        search.attempt(Route(solver, self.working), correct=False)
        return search.solution

    def switch_solver(self) -> bool:
        """Give up on the first solver, if another may take its place."""
        if self._named or len(self.solvers) == 1:
            return False
        del self.solvers[0]
        self._kept, self._failed_searches = [Route(self.solvers[0], self.scaling)], 0
        return True

    def _starts(self, program: Program) -> Iterator[Route]:
        scalings = [self.working]
        for scaling in (self.scaling, by_costs(program, self.scaling), as_written(program)):
            if not any(scaling.resembles(other) for other in scalings):
                scalings.append(scaling)
        return (Route(solver, scaling) for solver in self.solvers for scaling in scalings)


class _Search:
    """The best point and the best bound that the routes tried so far give for one program."""

    def __init__(
        self,
        program: Program,
        entries: Entries,
        effort: Effort,
        whole: Mask,
        prove: bool,
        source: Solver | None,
    ):
        self._program, self._entries, self._effort = program, entries, effort
        self._whole, self._prove, self._source = whole, prove, source
        self.solution, self.done = Solution(cp.SOLVER_ERROR), False
        self._box = entries.box(program)
        #: The admissible points with their routes, and the route of the bound.
        self._points: list[tuple[Floats, Route]] = []
        self._point_route: Route | None = None
        self._bound_route: Route | None = None
        #: The best bound on the program with its margins.
        self._target = -np.inf
        #: For each route tried, a point to take the next scales from.
        self._leads: dict[Route, Floats | None] = {}
        self._claims: set[str] = set()
        #: The optimum and its route, once a helper has found it and so given all that they can.
        self.helped: tuple[Floats, Route] | None = None

    def needs(self, solver: Solver) -> bool:
        """Whether another route of this solver could add anything."""
        if self.done:
            return False
        if solver is self._source:
            return solver.gives_multipliers or not self.solution.admissible
        return self.helped is None

    def follow(self, route: Route) -> None:
        """Try a route, then the scales of its point, and so on."""
        rescalings, values = 0, []
        while True:
            lead = self._leads[route] if route in self._leads else self.attempt(route)
            if lead is None or not self.needs(route.solver):
                return
            scaling = by_point(self._program, lead, route.scaling)
            remote = (abs(lead) > _STRIDE / 4 * route.scaling.columns).any()
            values += [self._program.objective(lead)] * bool(remote)
            rescalings += not remote
            if len(values) > _MOST_STRIDES:
                falls = -np.diff(values[-5:])
                if falls.min() > 0 and falls[-1] > falls[0] / 4 and self._admits(lead):
                    self._settle(cp.UNBOUNDED, route)
                return
            if rescalings > _MOST_RESCALINGS or scaling.resembles(route.scaling):
                return
            route = Route(route.solver, scaling)

    def attempt(self, route: Route, correct: bool = True) -> Floats | None:
        """Take what one route gives, and return a point for the next scales."""
        scaled = route.scaling.apply(self._program)
        reply = self._ask(route, scaled, keep=True)
        lead = self._consider(route, reply)
        if lead is not None and reply.x is not None and reply.duals and correct:
            # Accuracy is relative to the size of the answer, so solving for a correction gains.
            if self.needs(route.solver):
                self._look_near(route, scaled, reply.x)
            elif self._is_loose(lead, route):
                self._look_closely(route, lead)
        if self._effort.spent or (reply.status == cp.USER_LIMIT and route.solver.options):
            if not self.done and not self.solution.admissible:
                self.solution.status = cp.USER_LIMIT
            self.done = self.done or self._effort.spent or reply.x is None
        if reply.x is None and not self.done:
            lead = self._without_point(route, scaled, reply.status)
        self._leads[route] = lead
        return lead

    def useful_routes(self) -> list[Route]:
        routes = (self._point_route, self._bound_route)
        return [*dict.fromkeys(route for route in routes if route is not None)]

    def concluded(self) -> Solution:
        """The solution, with any verdict that solvers gave and nothing proved or contradicted."""
        solution = self.solution
        if not self.done and solution.bound == -np.inf and self._claims & {*_UNBOUNDED}:
            return replace(solution, status=cp.UNBOUNDED_INACCURATE, x=None, admissible=False)
        feasible = solution.admissible or self.helped is not None
        if not (self.done or feasible) and self._claims & {*_INFEASIBLE}:
            return replace(solution, status=cp.INFEASIBLE_INACCURATE, x=None)
        return solution

    def _ask(self, route: Route, scaled: Program, keep: bool = False) -> Reply:
        reply = route.solver.solve(scaled, route.scaling.effort(self._effort), keep)
        self.solution.iterations += reply.iterations
        if reply.x is not None and not abs(reply.x).max() < checks.DIVERGED:
            return Reply(cp.SOLVER_ERROR)
        return reply

    def _admits(self, x: Floats) -> bool:
        return checks.admits(self._program, self._entries, x, self._whole)

    def _is_loose(self, x: Floats | None, route: Route) -> bool:
        """Whether x owes its admission to large offsets."""
        if x is None or self._whole.any():
            return False
        return not checks.is_tight(self._program, self._entries, x, self._units(x, route))

    def _units(self, x: Floats, route: Route) -> Floats:
        """A scale that was taken from a point includes its offsets, which its bounds give away."""
        units, moved = route.scaling.columns, abs(x - self._box).min(axis=0)
        shifted = np.minimum(units, np.maximum(moved, _OFFSET**2 * abs(x)))
        return np.where((moved < _OFFSET * abs(x)) & ~self._program.pooled, shifted, units)

    def _look_closely(self, route: Route, x: Floats) -> None:
        """Solve for a move in those units. They serve for nothing else, and are not kept."""
        units = self._units(x, route)
        rows = self._entries.sizes @ units
        fine = Scaling(
            self._program.cones, np.where(rows > 0, rows, 1.0), units, route.scaling.unit
        )
        moves = fine.apply(self._program).about(x / fine.columns)
        move = self._ask(
            Route(route.solver, fine), moves.within(np.where(moves.pooled, np.inf, _STRIDE))
        )
        if move.x is not None:
            point = (x + move.x * fine.columns) / route.scaling.columns
            self._consider(route, Reply(move.status, point))

    def _consider(self, route: Route, reply: Reply) -> Floats | None:
        reply, program, solution = route.scaling.undo(reply), self._program, self.solution
        if reply.x is None:
            return None
        x = np.clip(reply.x, *self._box)
        tolerance = self._effort.tolerance(program, x, SHARE_OF_GAP)
        if reply.duals is not None:
            accuracy = route.solver.accuracy
            bound = checks.dual_bound(
                program, self._entries, x, reply.duals, accuracy, tolerance / 4
            )
            if bound > solution.bound:
                # Multipliers stay valid when right sides move, so they also give the margins' cost.
                self._target = bound + float(reply.duals[0] @ program.margin)
                solution.bound, solution.duals, self._bound_route = bound, reply.duals, route
        admissible = self._admits(x)
        if self._source not in (None, route.solver):
            if admissible and program.objective(x) - self._target <= tolerance:
                self.helped = x, route
        elif admissible:
            self._points.append((x, route))
        elif solution.x is None:
            solution.x, solution.status, solution.solver = x, reply.status, route.solver.name
        self._choose_point()
        return x

    def _choose_point(self) -> None:
        """Take the point nearest the bound. One that undercuts it owes that to broken rows."""
        program, solution = self._program, self.solution
        solution.admissible, nearest = False, np.inf
        for x, route in self._points:
            value, tolerance = (
                program.objective(x),
                self._effort.tolerance(program, x, SHARE_OF_GAP),
            )
            distance = abs(value - self._target) if self._target > -np.inf else value
            if len(self._points) > 1 and distance <= tolerance and self._is_loose(x, route):
                distance = tolerance
            if value >= solution.bound - 2 * tolerance and distance < nearest:
                solution.x, solution.admissible, nearest = x, True, distance
                solution.status, solution.solver = cp.OPTIMAL, route.solver.name
                self._point_route, self.done = route, abs(value - self._target) <= tolerance
            elif solution.x is None:
                solution.x, solution.status, solution.solver = x, cp.OPTIMAL, route.solver.name

    def _without_point(self, route: Route, scaled: Program, status: str) -> Floats | None:
        """Look for a proof that there is no optimum, or failing that, for where it may be."""
        if not self._prove:
            self.solution.status, self.done = status, status in _INFEASIBLE
            if self.done:
                return None
        self._claims.add(status)
        lead = None
        if status not in _UNBOUNDED and not self.solution.admissible:
            lead = self._seek_contradiction(route, scaled)
        if status not in _INFEASIBLE and not self.done and self.solution.bound == -np.inf:
            self._seek_ray(route, scaled)
        if self.done or (lead is not None and status in _INFEASIBLE):
            return lead
        centre = np.clip(0.0, *self._box) * ~scaled.pooled / route.scaling.columns
        near = self._look_near(route, scaled, centre)
        return lead if near is None else near

    def _look_near(self, route: Route, scaled: Program, centre: Floats) -> Floats | None:
        """Solve for a move from a scaled point, free of large offsets and of remote limits."""
        move = self._ask(
            route, scaled.about(centre).within(np.where(scaled.pooled, np.inf, _STRIDE))
        )
        return None if move.x is None else self._consider(route, replace(move, x=centre + move.x))

    def _seek_contradiction(self, route: Route, scaled: Program) -> Floats | None:
        # With no cost to hold them, idle columns would drift far enough to drown the proof.
        near = scaled.within(np.where(scaled.pooled, np.inf, _STRIDE**1.5))
        reply, zero = self._ask(route, near.elastic()), scaled.cones.zero
        if reply.x is None:
            return None
        x = np.clip(reply.x[:-1] * route.scaling.columns, *self._box)
        if reply.duals is not None:
            rows = reply.duals[0][zero:].copy()
            rows[:zero] -= reply.duals[0][:zero]
            duals = route.scaling.undo(Reply(cp.OPTIMAL, duals=(rows, reply.duals[1]))).duals
            assert duals is not None
            program = replace(self._program, b=self._program.b - self._program.margin)
            if checks.proves_infeasible(program, self._entries, x, duals, route.solver.accuracy):
                self._settle(cp.INFEASIBLE, route)
        return x

    def _seek_ray(self, route: Route, scaled: Program) -> None:
        direction = self._ask(route, scaled.recession().within(1.0)).x
        if direction is None:
            return
        recession = self._program.recession()
        for trace in _TRACES:
            ray = np.where(abs(direction) > trace, direction, 0.0) * route.scaling.columns
            if checks.is_ray(recession, ray, route.solver.accuracy):
                self._settle(cp.UNBOUNDED, route)

    def _settle(self, verdict: str, route: Route) -> None:
        solver = (self._source or route.solver).name
        self.solution = Solution(verdict, iterations=self.solution.iterations, solver=solver)
        self._point_route = self._bound_route = None
        self.done = True
