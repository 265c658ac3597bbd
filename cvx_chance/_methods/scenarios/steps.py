"""Steps to a local optimum of the user's problem, under a `QuantileModel` of each sampled event.

A step solves the problem under the models, and adds their cuts at its point. If the point is good
enough, it becomes their centre. If not, the next step is damped by a greater curvature.
"""

from collections.abc import Sequence
from dataclasses import replace

import cvxpy as cp
import numpy as np

from ..._loop.progress import Outcome
from ..._loop.stops import UNBOUNDED_STATUSES
from ..._types import Point
from ..search import Search
from .model import ScenarioModel
from .quantile import QuantileExpansion, QuantileModel
from .stage import Stage

#: A step need not be proved optimal to within less than this, which the noise of sampling dwarfs.
_STEP_GAP = 5e-4
#: In spreads, the most slack that a goal is given, which keeps that problem bounded.
_MOST_SLACK = 10.0


class QuantileSteps:
    """The models on one sample, beside the stages of any constraints on finite scenarios."""

    def __init__(
        self, search: Search, models: Sequence[QuantileModel], finite_stages: Sequence[Stage]
    ):
        self._search = search
        self.models = models
        self._finite_stages = finite_stages

    def finite_stages(self) -> list[Stage]:
        """Return copies of the stages, in which no pair is active yet."""
        return [replace(stage) for stage in self._finite_stages]

    def step(self, previous: Point, damping: float, margin: float = 0.0) -> Outcome:
        """Solve the models. If they are infeasible, find the point that comes nearest."""
        if self.is_outside_domain():
            return Outcome(cp.SOLVER_ERROR, "", -np.inf, np.inf, np.inf)
        outcome = self._solve(previous, damping, margin, self.goal_models)
        if outcome.status in UNBOUNDED_STATUSES:
            for model in self.models:
                model.limit_moves()
            outcome = self._solve(previous, damping, margin, self.goal_models)
        is_infeasible = not outcome.point and outcome.status not in UNBOUNDED_STATUSES
        if is_infeasible and len(self.goal_models) < len(self.models):
            outcome = self._solve(previous, damping, margin, self.models)
        self._search.record("local")
        return outcome

    def _solve(
        self, previous: Point, damping: float, margin: float, elastic: Sequence[QuantileModel]
    ) -> Outcome:
        """Minimise the greatest quantile of the ``elastic`` models, or with none, the cost."""
        search = self._search
        slack = cp.Variable(bounds=[-_MOST_SLACK, None])
        constraints = []
        for model in self.models:
            allowance = slack if model in elastic else 0.0
            constraints += model.constraints(damping, margin, allowance)
        objective = cp.Minimize(slack) if elastic else search.task.objective
        stages = self.finite_stages()
        task = search.task.with_more(objective, constraints)
        solved = ScenarioModel(search, task).hold(stages, previous, _STEP_GAP)
        return replace(solved.outcome, point={}) if solved.fell_short else solved.outcome

    def is_outside_domain(self) -> bool:
        """Whether so many draws leave a domain at the centre that a quantile has no tangent."""
        return any(model.centre.violation == np.inf for model in self.models)

    @property
    def goal_models(self) -> list[QuantileModel]:
        return [model for model in self.models if model.approximation.method.level is None]

    def take_steps(self, centre: Outcome, tolerance: float) -> tuple[Outcome, bool]:
        """Take steps until the models predict well. Return the last centre, and whether they do.

        A step becomes the centre if it misses the levels by less than the centre does, or than an
        allowance that shrinks from step to step. Any other step still leaves its cuts.
        """
        damping = 1.0
        allowance = 1.0
        feasible = [centre] if all(model.centre.violation <= 0 for model in self.models) else []
        for _ in range(6 if self._search.has_integers else 20):
            if not self._search.goes_on():
                break
            trial = self.step(centre.point, damping)
            if not trial.point:
                break
            expansions = [model.expansion_at(trial.point) for model in self.models]
            error = max(map(_model_error, self.models, expansions))
            is_accepted = self._is_progress(expansions, allowance)
            self._update_models(expansions, is_accepted)
            if is_accepted:
                centre = trial
            if all(expansion.violation <= 0 for expansion in expansions):
                feasible.append(trial)
            if error < tolerance + max(model.step_error for model in self.models):
                return centre, True
            damping = max(damping / 2, 1.0) if is_accepted else 2.5 * damping
            allowance = max(0.6 * allowance, tolerance)
        if self._search.has_integers and feasible and not self.goal_models:
            # Whole numbers jump about, so the last point need not be the best.
            centre = self._centre_at_cheapest(feasible)
        return centre, False

    def _update_models(self, expansions: Sequence[QuantileExpansion], is_accepted: bool) -> None:
        for model, expansion in zip(self.models, expansions, strict=True):
            model.add_cuts(expansion)
            if expansion.violation == np.inf:  # too many draws have left a domain
                model.halve_moves(expansion.features)
            elif is_accepted:
                model.move_centre(expansion)

    def _centre_at_cheapest(self, outcomes: Sequence[Outcome]) -> Outcome:
        cheapest = min(outcomes, key=lambda outcome: self._search.cost(outcome.point))
        for model in self.models:
            model.centre = model.expansion_at(cheapest.point)
        return cheapest

    def _is_progress(self, expansions: Sequence[QuantileExpansion], allowance: float) -> bool:
        violation = violation_before = goal_gain = 0.0
        for model, expansion in zip(self.models, expansions, strict=True):
            # The centre's units serve for both points, so that the two can be compared.
            value = (expansion.values / model.centre.units).max()
            if model in self.goal_models:
                goal_gain = model.centre.violation - value
            else:
                violation = max(violation, value)
                violation_before = max(violation_before, model.centre.violation)
        if violation_before > allowance:
            return violation < violation_before
        return violation <= allowance and goal_gain >= 0


def _model_error(model: QuantileModel, expansion: QuantileExpansion) -> float:
    """Return, in spreads, how much a step relied on the curvature or was mispredicted."""
    centre = model.centre
    predicted = model.predicted(expansion.features)
    second_order = centre.second_order_terms(expansion.features)
    with np.errstate(invalid="ignore"):
        errors = abs(expansion.values - predicted) + second_order
        # A constraint that has room, and was expected to, may be mispredicted freely.
        highest = np.maximum(expansion.values, predicted + second_order)
        matters = (highest > -0.1 * centre.units) | (model.approximation.method.level is None)
    return float(np.nan_to_num(errors / centre.units).max(where=matters, initial=0.0))
