"""Spatial branch and bound on McCormick's relaxation, which raises the search's lower bound.

The envelopes are as tight as the box is narrow. So a node's box is narrowed by optimality-based
bound tightening: a z or a deviation is minimised or maximised over the relaxation, with the cost
held to the incumbent's. When that stops raising the node's bound, the interval of one z is split.
The node with the least bound is always taken next.
"""

import heapq
from copy import deepcopy
from dataclasses import dataclass, field

import cvxpy as cp
import numpy as np

from ..._master import ContinuousSolver, IntegerSolver, Reply, RowAnalysis, SolverChoice, dual_bound
from ..._types import Floats, Ints
from ..search import Search
from .fixed_z import ScaledMaster
from .mccormick import SOLVER_TOLERANCE, Intervals, McCormickRelaxation, ProductBox, minimising
from .plans import PlanFinder

#: Tightening has stalled when it closes less than this fraction of a node's gap.
_LEAST_GAIN = 0.15
#: A row whose envelope's error is under this fraction of the largest is not worth tightening.
_LEAST_ERROR = 1e-3
#: The accuracy that is asked of a solve that tightens a bound.
_ACCURACY = 1e-9
#: An integer program counts as this many solves.
_INTEGER_SOLVES = 15
#: A gap that does not halve in so many solves will not close in those that are allowed.
_SOLVES_TO_HALVE = 80


@dataclass(order=True)
class _BoxNode:
    """A box, and a lower bound on the cost of any plan in it."""

    bound: float
    box: ProductBox = field(compare=False)
    is_tightened: bool = field(default=False, compare=False)


class SpatialBranching:
    """One run of branch and bound, which stops after about ``most_solves`` programs."""

    def __init__(
        self,
        search: Search,
        master: ScaledMaster,
        relaxation: McCormickRelaxation,
        plans: PlanFinder,
        most_solves: float,
    ):
        self._search = search
        self._master = master
        self._relaxation = relaxation
        self._plans = plans
        self._solves_left = most_solves
        self._solver = search.options.choice.for_local_models()
        self._checked_solver = ContinuousSolver(relaxation.program.relaxed(), [self._solver], False)
        self._row_analysis = RowAnalysis(relaxation.program)
        self._stalls = 0
        #: The solves that were left, and the gap, when `_is_closing` last looked.
        self._last_look = (most_solves, np.inf)

    def run(self) -> None:
        search = self._search
        if self._plans.best_z is not None:
            self._relaxation.add_tangents_around(self._plans.best_z)
        open_nodes = [_BoxNode(search.lower, self._relaxation.widest_box())]
        least_closed_bound = np.inf
        while open_nodes and self._goes_on() and self._is_closing():
            node = heapq.heappop(open_nodes)
            successors = self._refine(node)
            if not successors:
                least_closed_bound = min(least_closed_bound, node.bound)
            for successor in successors:
                if self._is_open(successor):
                    heapq.heappush(open_nodes, successor)
                else:
                    least_closed_bound = min(least_closed_bound, successor.bound)
            least_open_bound = open_nodes[0].bound if open_nodes else np.inf
            search.raise_lower(min(least_closed_bound, search.upper, least_open_bound))
            search.record("bound")

    def _goes_on(self) -> bool:
        return self._solves_left > 0 and self._search.goes_on()

    def _is_closing(self) -> bool:
        """Whether the gap keeps halving. Under a time limit, the search goes on regardless.

        So it does with integers, whose bound may stand still and then close in one jump.
        """
        if self._solves_left == np.inf or self._master.program.integer.any():
            return True
        solves_left, earlier_gap = self._last_look
        if solves_left - self._solves_left < _SOLVES_TO_HALVE:
            return True
        gap = self._search.upper - self._search.lower
        self._last_look = (self._solves_left, gap)
        return not gap > earlier_gap / 2

    def _is_open(self, node: _BoxNode) -> bool:
        """Whether the node may hold a plan that is enough better than the incumbent to matter."""
        search = self._search
        return node.bound < search.upper - (search.tolerance / 2 if search.incumbent else 0.0)

    def _refine(self, node: _BoxNode) -> list[_BoxNode]:
        """Bound a node, and return what succeeds it: itself tightened, two parts, or nothing."""
        earlier_bound = node.bound
        x = self._raise_bound(node)
        if x is None or not self._is_open(node):
            return []
        least_gain = _LEAST_GAIN * (self._search.upper - earlier_bound)
        has_stalled = node.is_tightened and not node.bound - earlier_bound > least_gain
        if has_stalled:
            self._stalls += 1
        # Steps are dear, so without integers they follow only stalls number 1, 2, 4, 8 and so on.
        if self._master.program.integer.any() or (has_stalled and self._stalls.bit_count() == 1):
            self._look_for_plan(x)

        errors = self._relaxation.envelope_errors(x)
        worst_first = np.argsort(-errors)
        if not has_stalled:
            self._tighten(node, worst_first[: (errors > _LEAST_ERROR * errors.max()).sum()])
            return [node]
        if errors.max() > SOLVER_TOLERANCE:
            successors = _split(node, x, int(np.argmax(errors)))
        elif self._relaxation.lacks_tangents_at(x):
            successors = [node]
        else:  # the relaxation is as tight at x as it can be made
            self._look_for_plan(x)
            return []
        for successor in successors:
            self._tighten(successor, worst_first[:2])
        return successors

    def _raise_bound(self, node: _BoxNode) -> Floats | None:
        """Solve the relaxation on a node's box, and return the solution if there is one."""
        program = self._relaxation.program_on(node.box)
        effort = self._search.effort()
        if program.integer.any():
            solver = IntegerSolver(program, SolverChoice().for_master(program), SolverChoice())
            solution = solver.solve(program, effort)
            self._solves_left -= _INTEGER_SOLVES
        else:
            solution = self._checked_solver.solve(program, effort, program.integer)
            self._solves_left -= 1
        if solution.status == cp.INFEASIBLE:
            node.bound = np.inf
        else:
            node.bound = max(node.bound, self._relaxation.cost_unit * solution.bound)
        if solution.x is not None:
            self._relaxation.add_tangents_at(solution.x)
        return solution.x

    def _look_for_plan(self, x: Floats) -> None:
        """Take steps from a solution of the relaxation, with any integers held as they are."""
        master_x = x[: self._master.program.c.size]
        point, _ = self._master.unscale(Reply(cp.OPTIMAL, master_x))
        self._plans.descend_from(point, integers_at=master_x)

    def _tighten(self, node: _BoxNode, rows: Ints) -> None:
        """Narrow a node's box for these rows, one end of one interval at a time."""
        box = node.box
        # The deviations' lower ends gain most, so the first pass moves nothing else.
        ends = [(box.deviation, "lower")]
        if node.is_tightened:
            ends = [(box.z, "lower"), *ends, (box.z, "upper"), (box.deviation, "upper")]
        node.is_tightened = True
        for intervals, end in ends:
            for row in rows[self._relaxation.varies[rows]]:
                if not self._goes_on():
                    return
                self._tighten_end(box, intervals, row, end)

    def _tighten_end(self, box: ProductBox, intervals: Intervals, row: int, end: str) -> None:
        """Move the "lower" or "upper" end of one of a box's intervals as far in as is proved."""
        column = intervals.columns[row]
        earlier_ends = intervals.lower[row], intervals.upper[row]
        if end == "lower":
            intervals.lower[row] = np.clip(self._proved_minimum(box, column, 1.0), *earlier_ends)
        else:
            intervals.upper[row] = np.clip(-self._proved_minimum(box, column, -1.0), *earlier_ends)

    def _proved_minimum(self, box: ProductBox, column: int, sign: float) -> float:
        """Return a lower bound on ``sign * x[column]`` where the incumbent can be matched."""
        relaxation = self._relaxation
        program = minimising(relaxation.program_on(box).relaxed(), column, sign)
        cutoff = self._search.upper / relaxation.cost_unit
        program.upper[relaxation.columns.cost] = cutoff + SOLVER_TOLERANCE * abs(cutoff)
        reply = self._solver.solve(program, self._search.effort(_ACCURACY), keep=False)
        self._solves_left -= 1
        if reply.x is None or reply.duals is None:
            return -np.inf
        x = np.clip(reply.x, program.lower, program.upper)
        accuracy = self._solver.accuracy
        bound = dual_bound(program, self._row_analysis, x, reply.duals, accuracy, SOLVER_TOLERANCE)
        return bound - SOLVER_TOLERANCE


def _split(node: _BoxNode, x: Floats, row: int) -> list[_BoxNode]:
    """Split the interval of one row's z at its value in x, but not too near an end."""
    z = node.box.z
    clearance = 0.2 * min(z.upper[row] - z.lower[row], 1.0)
    split_at = np.clip(x[z.columns[row]], z.lower[row] + clearance, z.upper[row] - clearance)
    above = deepcopy(node)
    above.box.z.lower[row] = split_at
    below = deepcopy(node)
    below.box.z.upper[row] = split_at
    return [above, below]
