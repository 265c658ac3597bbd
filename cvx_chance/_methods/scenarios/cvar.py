"""The CVaR approximation (Rockafellar and Uryasev), a convex restriction of a chance constraint.

With g the excess of a group's worst row, it asks that ``E[max(g + m, 0)] / risk <= m`` for some m.
That is a stage whose margin and budget are one variable. On draws, the answer is the optimum for
that sample.
"""

import cvxpy as cp
import numpy as np

from ..._loop.progress import Outcome
from ..._types import Floats, Point
from ..search import Search
from .approximation import (
    SampleApproximation,
    end_if_hopeless,
    general_methods,
    sample_approximation,
)
from .descent import Descent, stage_at
from .general import GeneralMethod
from .model import ScenarioModel
from .stage import Stage

#: On draws, the sample has about this many failures in all, or with integers, which make each far
#: dearer, that many. It has at least so many in each group.
_FAILURES_IN_ALL = 400
_FAILURES_WITH_INTEGERS = 30
_FAILURES_IN_A_GROUP = 10


class CvarApproximation(GeneralMethod):
    """Only `compare` asks for this method: it is not in the table.

    Any other searched constraint discards the scenarios that a descent chooses, and there is then
    no bound.
    """

    precedence = 4

    def search(self, search: Search) -> Outcome:
        approximations = [_approximation(method, search) for method in general_methods(search)]
        if ending := end_if_hopeless(search, approximations):
            return ending
        is_alone = len(approximations) == 1
        point = {} if is_alone else Descent(search, approximations).best_point().point
        stages: list[Stage] = []
        for approximation in approximations:
            if isinstance(approximation.method, CvarApproximation):
                stages.append(_CvarStage.of(approximation))
            else:
                stages.append(stage_at(approximation, point or approximation.arbitrary_point, 1.0))

        model = ScenarioModel(search, search.task)
        outcome, fell_short, is_settled = model.solve(stages, point)
        search.record("plan")
        if outcome.status in (cp.INFEASIBLE, cp.UNBOUNDED):
            return search.end_as(outcome)
        if outcome.point and is_settled:
            if not fell_short:
                estimates = [constraint.estimate(outcome.point) for constraint in approximations]
                search.offer(search.plan(outcome, estimates))
            if is_alone:
                # The problem that was asked for is the CVaR problem itself, so this is its optimum.
                search.raise_lower(search.upper)
        return search.end_by_bounds("", "")


def _approximation(method: GeneralMethod, search: Search) -> SampleApproximation:
    risks = np.broadcast_to(1 - method.level, method.event.group_count)
    failures = _FAILURES_WITH_INTEGERS if search.has_integers else _FAILURES_IN_ALL
    count = max(failures / risks.sum(), _FAILURES_IN_A_GROUP / risks.min())
    return sample_approximation(
        method, search, search.options.scenarios or method.affordable(count)
    )


class _CvarStage(Stage):
    """CVaR is that of the rows in the user's own units, so here every row scale is 1."""

    _margins: cp.Variable

    @classmethod
    def of(cls, approximation: SampleApproximation) -> "_CvarStage":
        approximation.scale = np.ones(approximation.row_count)
        none_discarded = np.zeros_like(approximation.hopeless_groups)
        zeros = np.zeros(approximation.group_count)
        stage = cls(approximation, none_discarded, zeros, zeros)
        stage._margins = cp.Variable(approximation.group_count)
        return stage

    @property
    def holds(self) -> bool:
        return False

    def model(self, is_elastic: bool) -> tuple[list[cp.Constraint], cp.Expression]:
        approximation = self.approximation
        scenarios, rows = self.active_pairs()
        constraints = [*approximation.deterministic_constraints(), self._margins >= 0]
        if not rows.size:
            return constraints, cp.Constant(0.0)
        limits, violations = self.violations(scenarios, rows)
        margins = self._margins[approximation.group_of_row[rows]]
        constraints.append(approximation.pair_expressions(scenarios, rows) + margins <= limits)
        if is_elastic:
            return constraints, cp.sum(cp.pos(violations - self._margins))
        return [*constraints, violations <= self._margins], cp.Constant(0.0)

    def margins_at(self, point: Point) -> Floats:
        return point[self._margins.id]
