"""Good plans for sample approximations, by choosing little by little which scenarios to discard.

A descent is a sequence of convex stages (see `stage`). Each discards the scenarios that are worst
at the last point, and gives the others a budget of violation that lets a few times the remaining
risk fail. The discarded weight grows to the risk while the budget shrinks to nothing, so the last
stage gives a plan. A wide budget smooths the problem, much as CVaR at a lower level would, and lets
the solver show which scenarios cost most.

To maximise a probability, descents are repeated: each minimises the goal's violation, with a little
less weight discarded than failed at the last point.
"""

import time
from collections.abc import Sequence
from dataclasses import replace

import cvxpy as cp
import numpy as np

from ..._distributions import Estimate
from ..._doubles import HUGE
from ..._expressions.graph import is_integer
from ..._loop.progress import Outcome
from ..._loop.run import without_noise
from ..._loop.stops import UNBOUNDED_STATUSES
from ..._model.task import Task
from ..._types import Floats, Mask, Numbers, Point
from ..search import Plan, Search
from .approximation import ATOM_MARGIN, SampleApproximation, evened_out
from .model import ScenarioModel, Solved
from .stage import Stage

#: In row scales, the least mean violation of the scenarios that a budget lets fail. Many scenarios
#: are tied at a vertex, where none could be measured.
_LEAST_VIOLATION = 0.02
#: The relative gap of a solve whose point only leads to others, without integers and with them.
_ROUGH_GAP = 1e-3
_ROUGH_INTEGER_GAP = 0.02


class Descent:
    """Runs descents on the convex ``task``, which by default is the search's, and offers plans."""

    def __init__(
        self,
        search: Search,
        approximations: Sequence[SampleApproximation],
        task: Task | None = None,
    ):
        self._search = search
        self.approximations = approximations
        self.task = task or search.task
        self.model = ScenarioModel(search, self.task, approximations)
        #: The relative gap that the first plans may leave.
        self.first_gap = _ROUGH_INTEGER_GAP if search.has_integers else 0.0

    # The start

    def start(self) -> Outcome:
        """Find the point at which all the scenarios hold, or failing that, some other point.

        A status of infeasible or unbounded is that of the sample approximations themselves.
        """
        stages = [_holding_all(approximation) for approximation in self.approximations]
        outcome = self.model.hold(stages, {}, self.first_gap).outcome
        if outcome.status in UNBOUNDED_STATUSES and (point := self._near_domains().point):
            # The first scales were a guess, and one that is far too large makes its row vanish.
            self.rescale(point)
            outcome = self.model.hold(stages, point, self.first_gap).outcome
        if not outcome.point and outcome.status not in UNBOUNDED_STATUSES:
            outcome = self._near_domains()
        return outcome

    def _near_domains(self, most_scenarios: int = 1000) -> Outcome:
        """Find the point that leaves the functions' domains least, or failing that, any point.

        A stage keeps all its scenarios inside those domains, which the level does not ask.
        """
        constraints = []
        excesses = []
        for approximation in self.approximations:
            constraints += approximation.deterministic_constraints()
            pairs = ~approximation.hopeless & ~approximation.deterministic
            pairs[most_scenarios:] = False
            excesses += approximation.domain_excesses(pairs)
        if excesses:
            total = sum(cp.sum(cp.pos(excess)) for excess in excesses)
            outcome = self._search.solve(self.task.with_more(cp.Minimize(total), constraints))
            if outcome.point:
                return outcome
        return self._search.solve(self.task.with_more(cp.Minimize(0), constraints))

    def rescale(self, point: Point) -> None:
        for approximation in self.approximations:
            approximation.rescale(point)

    # Descents

    def descend(
        self,
        point: Point,
        stage_count: int,
        first_fraction: float = 0.0,
        widening: float = 3.0,
        noise: float = 0.0,
        gap: float = 0.0,
    ) -> Solved:
        """Solve ``stage_count`` stages that have a budget, and then one that has none.

        The first discards ``first_fraction`` of the risk, ranking the scenarios after normal errors
        with the deviation ``noise`` are added. A budget lets ``widening`` times the rest fail. The
        last stage may leave the relative ``gap``.
        """
        search = self._search
        rough_gap = max(self.first_gap, _ROUGH_GAP)
        most_failures = max(approximation.allowed_failures for approximation in self.approximations)
        for fraction in _discarded_fractions(min(stage_count, most_failures + 1), first_fraction):
            began = time.perf_counter()
            stages = [
                stage_at(
                    approximation, point, fraction, widening, self._noise(noise, approximation)
                )
                for approximation in self.approximations
            ]
            noise = 0.0
            reached = self.model.solve(stages, point, rough_gap, is_rough=True).outcome.point
            if not reached:
                break
            point = reached
            # Time must be left for the last stage, which alone gives a plan.
            now = time.perf_counter()
            if not search.goes_on() or now + 2 * (now - began) > search.deadline:
                break
        stages = [stage_at(approximation, point, 1.0) for approximation in self.approximations]
        return self.model.hold(stages, point, gap)

    def descend_from_even_point(self, point: Point, stage_count: int) -> Solved:
        """Descend from the point at which each variable's entries are at their mean.

        A rare and large loss stands out there. Elsewhere a budget avoids such a loss, and so never
        finds that it could be discarded.
        """
        return self.descend(evened_out(self.task.variables, point), stage_count, 0.75, widening=1.0)

    def best_point(self, stage_count: int = 2) -> Outcome:
        """Return the end of the better of two descents, or the reason why there is no point."""
        search = self._search
        start = self.start()
        if not start.point or not search.goes_on():
            return start
        self.rescale(start.point)
        if search.has_goal:
            return self.lower_risk(start, stage_count, offers=False)
        ends = [self.descend(start.point, stage_count, gap=self.first_gap)]
        if not search.has_integers and search.goes_on():
            ends.append(self.descend_from_even_point(start.point, stage_count=1))
        ends = [end for end in ends if end.outcome.point]
        if not ends:
            return start
        return min(ends, key=lambda end: (end.fell_short, search.cost(end.outcome.point))).outcome

    def lower_risk(
        self, outcome: Outcome, stage_count: int, offers: bool, most_descents: int = 8
    ) -> Outcome:
        """Repeat descents for the goal while its risk falls, and return the best point."""
        goal = self.approximations[-1]
        lightest = goal.weights.min()
        best = outcome
        least_risk = np.inf
        for _ in range(most_descents):
            if offers:
                self.offer(outcome)
                self._search.record("plan")
            estimates = self.estimates(outcome)
            risk = estimates[-1].risk
            if risk >= least_risk:
                break
            best = outcome
            if self.meets_levels(estimates):
                least_risk = risk
            if least_risk == 0 or not self._search.goes_on():
                break
            goal.risks = np.array([max(min(0.8 * risk, risk - lightest), lightest / 2)])
            outcome = self.descend(outcome.point, stage_count).outcome
            if not outcome.point:
                break
        return best

    def _noise(self, deviation: float, approximation: SampleApproximation) -> Numbers:
        shape = (approximation.scenario_count, approximation.group_count)
        return self._search.rng.normal(0.0, deviation, shape) if deviation else 0.0

    # Offering plans

    def estimates(self, outcome: Outcome) -> list[Estimate]:
        return [approximation.estimate(outcome.point) for approximation in self.approximations]

    def meets_levels(self, estimates: Sequence[Estimate]) -> bool:
        pairs = zip(self.approximations, estimates, strict=True)
        return all(approximation.is_met_by(estimate) for approximation, estimate in pairs)

    def offer(self, outcome: Outcome) -> None:
        """Offer a point if it meets the levels on the scenarios."""
        for plan in self._plans(outcome):
            self._search.offer(plan)

    def offer_holding(self, outcome: Outcome, kept: Sequence[Mask]) -> None:
        """Offer a point at which the ``kept`` scenarios hold, with margins if there is room."""
        integers = [variable for variable in self.task.variables if is_integer(variable)]
        if len(integers) < len(self.task.variables):
            fixed = [variable == outcome.point[variable.id] for variable in integers]
            model = self.model
            if fixed:
                model = ScenarioModel(self._search, self.task.with_more(self.task.objective, fixed))
            stages = [
                Stage.holding(approximation, ~is_kept)
                for approximation, is_kept in zip(self.approximations, kept, strict=True)
            ]
            self.offer(model.hold(stages, outcome.point).outcome)
        for plan in self._plans(outcome):
            if not self._search.is_matched_by(plan.value):
                self._search.offer(plan)

    def _plans(self, outcome: Outcome) -> list[Plan]:
        """Return the point and its copy without solver noise, where each meets the levels."""
        search = self._search
        if not outcome.point:
            return []
        if not search.has_goal and search.cost(outcome.point) >= search.upper:
            return []
        estimates = self.estimates(outcome)
        plans = [search.plan(outcome, estimates)] if self.meets_levels(estimates) else []
        if search.has_goal or not plans:
            cleaned = without_noise(outcome)
            if cleaned is not outcome:
                estimates = self.estimates(cleaned)
                if self.meets_levels(estimates):
                    plans.append(search.plan(cleaned, estimates))
        return plans


def _discarded_fractions(count: int, first: float) -> Floats:
    """Return the fractions of the risk that so many stages discard, such as 0, 0.35, 0.65, 0.88.

    The last scenarios to be discarded matter most, so the steps shrink.
    """
    remaining = np.linspace(1, 0, count, endpoint=False) ** 1.5
    return 1 - (1 - first) * remaining


def stage_at(
    approximation: SampleApproximation,
    point: Point,
    fraction: Numbers,
    widening: float = 1.0,
    noise: Numbers = 0.0,
) -> Stage:
    """Discard the worst scenarios at a point, up to this fraction of the risk, and set a budget."""
    risks = approximation.risks
    worst = approximation.worst_scaled(point)
    ranking = worst + noise
    is_outside = worst == np.inf
    if is_outside.any():
        # A scenario that is outside a domain would have to hold, unless it were discarded at once.
        # The hopeless ones must be the first to go.
        hopeless = approximation.hopeless_groups
        ranking = np.where(hopeless, np.inf, np.minimum(ranking, HUGE))
        discarded = hopeless | (is_outside & approximation.worst_scenarios(ranking, risks))
    else:
        discarded = np.zeros_like(is_outside)
    discarded |= approximation.worst_scenarios(ranking, fraction * risks)

    stage = Stage.holding(approximation, discarded)
    if approximation.method.level is None:
        return replace(stage, margins=stage.margins + ATOM_MARGIN, is_minimised=True)
    if np.all(fraction == 1):
        return stage
    weights = approximation.weights
    failing_weights = widening * np.maximum(risks - weights @ discarded, 0.0)
    failing_weights = np.minimum(failing_weights, weights @ ~discarded / 2)
    worst_kept = np.where(discarded, -np.inf, worst)
    violations = _violations_if_failing(approximation, worst_kept, failing_weights)
    return replace(stage, budgets=violations / approximation.violation_units)


def _violations_if_failing(
    approximation: SampleApproximation, worst: Floats, weights: Floats
) -> Floats:
    """Return each group's weighted violation, were its limit moved until this weight failed."""
    is_failing = approximation.worst_scenarios(worst, weights, extra=1) & np.isfinite(worst)
    limits = np.where(is_failing, worst, np.inf).min(axis=0)
    beyond = np.subtract(worst, limits, out=np.zeros(worst.shape), where=is_failing)
    return np.maximum(approximation.weights @ beyond, _LEAST_VIOLATION * weights)


def _holding_all(approximation: SampleApproximation) -> Stage:
    stage = Stage.holding(approximation, approximation.hopeless_groups)
    return replace(stage, is_minimised=approximation.method.level is None)
