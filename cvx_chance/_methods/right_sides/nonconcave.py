"""Independent continuous right sides with any densities, to the global optimum.

The constraint ``sum_i -log F_i(y_i) <= -log(level)`` separates, even if a density has a second hump
and its load is not convex. Each load is replaced by its envelopes (see `LoadEnvelopes`): y and the
load are one convex combination of the vertices of one piece, which a binary chooses. That is a
relaxation, and gives a bound. The envelopes are refined at its solution until the bounds meet.
Plans come from the same model, with a budget that is less by twice what the last solution
overspent.
"""

from typing import Any

import cvxpy as cp
import numpy as np
from scipy import sparse

from ..._arrays import by_inequality, summing_matrix
from ..._distributions import Continuous, Deterministic, LoadEnvelopes, Tails
from ..._expressions.graph import Evaluator
from ..._loop.instance import RISK_SLACK
from ..._loop.progress import Outcome
from ..._loop.stops import INFEASIBLE_STATUSES, UNBOUNDED_STATUSES
from ..._master import NoSolverError
from ..._model.event import Event
from ..._model.method import Level
from ..._types import Floats, Point
from ..search import Search, SearchedMethod
from .base import RightSides, has_random_right_sides, law_of_all_rows

#: As fractions of the budget: what all the envelopes together may understate and not be refined,
#: and the least by which a plan's budget is reduced, which covers a solver's tolerance.
_CLOSE_ENOUGH = 1e-9
_LEAST_REDUCTION = 1e-8
_MOST_ROUNDS = 60
_NOT_CONVEX = "The right sides are not convex together, and their envelopes could not be refined."


class NonconcaveRightSides(RightSides, SearchedMethod):
    """The method for independent right sides that `JointRightSides` could cut wrongly."""

    def __init__(self, event: Event, level: Level):
        super().__init__(event, level, law_of_all_rows(event), are_marginal=False)

    @classmethod
    def recognises(cls, event: Event) -> bool:
        if not (event.is_joint and has_random_right_sides(event)):
            return False
        laws = law_of_all_rows(event).product.laws
        return all(type(law) in (Continuous, Deterministic) for law in laws)

    def search(self, search: Search) -> Outcome:
        return EnvelopeSearch(search).run()


class _EnvelopeModel:
    """One constraint's envelopes, and their model."""

    def __init__(self, method: NonconcaveRightSides):
        self._method = method
        product = method.laws.product
        is_random = product.per_side([law.smooth for law in product.laws]) > 0
        self._sides = np.flatnonzero(is_random)
        tails = Tails.join([law.tails for law in product.laws if isinstance(law, Continuous)])
        self._envelopes = LoadEnvelopes(tails, method.level)
        self.budget = float(-np.log(method.level))
        self._vertices = self._envelopes.vertices()

    @property
    def has_binaries(self) -> bool:
        return bool(self._vertices.piece[-1] > self._vertices.side[-1])

    def constraints(self, fraction: float) -> list[cp.Constraint]:
        """Return the model, in which the loads may take this fraction of the budget."""
        vertices = self._vertices
        self._weights = weights = cp.Variable(vertices.y.size, nonneg=True)
        constraints = [
            summing_matrix(vertices.side, self._sides.size) @ weights == 1,
            vertices.load / self.budget @ weights <= fraction,
        ]
        side_of_piece = vertices.side[np.unique(vertices.piece, return_index=True)[1]]
        # A side with one piece needs no binary.
        optional_pieces = np.flatnonzero(np.bincount(side_of_piece)[side_of_piece] > 1)
        if optional_pieces.size:
            is_chosen = cp.Variable(optional_pieces.size, boolean=True)
            by_piece = summing_matrix(vertices.piece, side_of_piece.size)
            constraints.append(by_piece[optional_pieces] @ weights == is_chosen)

        # Each y is counted from its side's quantile, lest an offset drown the differences.
        laws = self._method.laws
        quantiles = np.zeros(laws.product.size)
        quantiles[self._sides] = vertices.y[np.unique(vertices.side, return_index=True)[1]]
        sides = self._sides[vertices.side]
        by_side = summing_matrix(sides, quantiles.size, vertices.y - quantiles[sides])
        rises = by_side[laws.side_of_row]
        values = sparse.csr_array(rises * laws.unit[:, None]) @ weights + laws.row_values(quantiles)
        fixed = self._method.event.fixed
        rows_by_part = by_inequality(np.arange(values.size), [part.shape for part in fixed])
        for part, rows in zip(fixed, rows_by_part, strict=True):
            y = cp.reshape(values[rows.ravel("F")], part.shape, order="F")
            constraints.append(part.constraint(y))
        return constraints

    def refine(self, point: Point) -> bool:
        """Tighten the envelopes at a solution of the latest model, and say whether any changed."""
        tolerance = _CLOSE_ENOUGH * self.budget / self._sides.size
        weights = np.maximum(point[self._weights.id], 0.0)
        weights /= np.bincount(self._vertices.side, weights)[self._vertices.side]
        has_changed = self._envelopes.refine(self._vertices, weights, tolerance)
        self._vertices = self._envelopes.vertices()
        return has_changed


class EnvelopeSearch:
    """One search for all the constraints whose method is `NonconcaveRightSides`."""

    def __init__(self, search: Search):
        self._search = search
        self._methods = [
            method for method in search.searched if isinstance(method, NonconcaveRightSides)
        ]
        self._models = [_EnvelopeModel(method) for method in self._methods]
        #: Whether the objective is ignored, to learn only whether there is a plan.
        self._seeks_any_plan = False

    def run(self) -> Outcome:
        search = self._search
        self._offer_bonferroni_plan()
        relaxed = self._refine_until_closed()
        if relaxed is not None and relaxed.status in UNBOUNDED_STATUSES:
            # Its ray lowers no row, so the problem is unbounded too if it has any plan.
            unbounded = relaxed
            self._seeks_any_plan = True
            relaxed = self._refine_until_closed()
            if search.incumbent:
                return search.end_as(unbounded)
        if relaxed is not None and relaxed.status in INFEASIBLE_STATUSES and not search.incumbent:
            return search.end_as(relaxed)
        return search.end_by_bounds("" if search.limit_reached() else _NOT_CONVEX, "")

    def _refine_until_closed(self) -> Outcome | None:
        """Run rounds. If a relaxation has no solution, stop and return its outcome."""
        search = self._search
        for _ in range(_MOST_ROUNDS):
            if not search.goes_on() or (self._seeks_any_plan and search.incumbent):
                break
            relaxed = self._solve(np.ones(len(self._methods)))
            if not relaxed.point:
                return relaxed
            if not self._seeks_any_plan:
                search.raise_lower(relaxed.lower)
                search.relaxation = relaxed.relaxation
            spent = self._offer(relaxed)
            has_changed = self._refine(relaxed)
            if not search.closed:
                reductions = np.clip(2 * (spent - 1), _LEAST_REDUCTION, 0.5)
                restricted = self._solve(1 - reductions)
                if restricted.point:
                    self._offer(restricted)
                    has_changed |= self._refine(restricted)
            if not search.closed:
                # Where F is flat at just the level, no smaller budget comes near the optimum.
                self._offer(relaxed, slack=RISK_SLACK)
            search.record("integer")
            if not has_changed:
                break
        return None

    def _solve(self, fractions: Floats) -> Outcome:
        constraints = []
        for model, fraction in zip(self._models, fractions, strict=True):
            constraints += model.constraints(fraction)
        search = self._search
        objective = cp.Minimize(0) if self._seeks_any_plan else search.task.objective
        task = search.task.with_more(objective, constraints)
        changes: dict[str, Any] = {"gap": search.target_gap / 4}
        # On cones, the outer approximation on HiGHS closes so fine a gap more surely than SCIP.
        on_highs = changes | {"solver": cp.HIGHS, "for_solver": {}}
        has_binaries = any(model.has_binaries for model in self._models)
        if has_binaries and not (search.options.solver or search.options.for_solver):
            return search.solve(task, **on_highs)
        try:
            return search.solve(task, **changes)
        except NoSolverError:
            if not has_binaries:
                raise
            return search.solve(task, **on_highs)

    def _refine(self, outcome: Outcome) -> bool:
        have_changed = [model.refine(outcome.point) for model in self._models]
        return any(have_changed)

    def _offer(self, outcome: Outcome, slack: float = 0.0) -> Floats:
        """Offer a point if it meets the levels, and return the fraction of each budget spent."""
        search = self._search
        accuracy = search.options.accuracy(search.rng)
        evaluator = Evaluator(outcome.point)
        estimates = [method.probability(evaluator, accuracy) for method in self._methods]
        pairs = zip(self._methods, estimates, strict=True)
        if all(estimate.meets(method.level, slack) for method, estimate in pairs):
            search.offer(search.plan(outcome, estimates))
        budgets = [model.budget for model in self._models]
        return np.array([estimate.load for estimate in estimates]) / budgets

    def _offer_bonferroni_plan(self) -> None:
        """Share each risk equally among the rows, so that a time limit leaves some plan."""
        constraints = []
        for method in self._methods:
            constraints += method.each_row(1 - (1 - method.level) / method.random.sum())
        task = self._search.task
        outcome = self._search.solve(task.with_more(task.objective, constraints))
        if outcome.point:
            self._offer(outcome)
        self._search.record("plan")
