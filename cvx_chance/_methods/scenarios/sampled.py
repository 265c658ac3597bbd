"""Any distribution that can be drawn from, by cuts on the quantile.

1. A descent on a small sample, with some tens of failures, gives a start.
2. Steps on a `QuantileModel` lead to a local optimum, first on a small sample and then on a larger.
3. Further steps put the risk just inside the level, by a `Calibration` on a far larger sample.
4. Fresh draws, which have chosen nothing, check the plan.

Each sample is aimed at the failures of the latest point, so a small risk costs about as much as a
large one. The bound comes from each row's own quantile, and from replications.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import cvxpy as cp
import numpy as np
from scipy import special

from ..._errors import TooLargeError
from ..._expressions.graph import Evaluator
from ..._expressions.sampler import Sampler
from ..._loop.progress import LEAST_RISK, Outcome
from ..._loop.run import without_noise
from ..._loop.stops import UNBOUNDED_STATUSES
from ..._model.event import Event
from ..._types import Floats, Point
from ..search import Search, outcome_between
from .approximation import (
    ATOM_MARGIN,
    SampleApproximation,
    end_if_hopeless,
    general_methods,
    sample_approximation,
)
from .bounds import BOUND_IS_WIDE, bound_by_replications, row_floors
from .calibration import Calibration
from .descent import Descent
from .general import MOST_DRAWN, GeneralMethod
from .model import ScenarioModel
from .quantile import Expansion, QuantileModel
from .stage import Stage

_WAS_SAMPLED = "The event was sampled, and the level checked afresh."
#: A check on fresh draws that expects fewer failures than this could hardly be passed.
_FEWEST_FAILURES = 30
#: The start is found at no smaller risk. A rarer event has its normals stretched to make up for it.
_START_RISK = 0.025
_LEAST_STRETCH = 1.5
#: A step need not be proved optimal to within less than this, which the noise of sampling dwarfs.
_STEP_GAP = 5e-4
#: In spreads, the most slack that a goal is given, which keeps that problem bounded.
_MOST_SLACK = 10.0
#: In row scales. A plan that needed a wider margin than this may be worth improving.
_FINE_MARGIN = 0.01


class _Phase(NamedTuple):
    """The steps on one sample."""

    #: The size of the sample, as a fraction of the largest that is optimised on.
    fraction: float
    bandwidth: float
    #: The steps end once the models err by less, counted in spreads.
    tolerance: float


_COARSE = _Phase(fraction=0.2, bandwidth=0.8, tolerance=0.03)
_FINE = _Phase(fraction=1.0, bandwidth=0.4, tolerance=0.004)


class Sampling(GeneralMethod):
    """Solves any event that is convex for each draw, with a statistical check and bound."""

    precedence = 2

    @classmethod
    def recognises(cls, event: Event) -> bool:
        return True

    def search(self, search: Search) -> Outcome:
        methods = general_methods(search)
        for method in methods:
            _check_size(method, search.options.scenarios or 0)
        approximations = [
            sample_approximation(method, search, _start_count(method, search)) for method in methods
        ]
        if ending := end_if_hopeless(search, approximations):
            return ending
        return SampledSearch(search, approximations).run()


def _check_size(method: GeneralMethod, asked_count: int) -> None:
    if method.event.scenarios is not None:
        return
    if asked_count * method.numbers_per_draw > MOST_DRAWN:
        raise TooLargeError(
            f"scenarios={asked_count:,} would take more than {MOST_DRAWN:,} numbers, which is "
            "the limit. Ask for fewer."
        )
    risk = 0.5 if method.level is None else 1 - np.max(method.level)
    if risk * (MOST_DRAWN // method.numbers_per_draw) >= _FEWEST_FAILURES:
        return
    if risk < LEAST_RISK / 2 or not Sampler(method.randoms).can_be_aimed:
        raise TooLargeError(
            "This event has no exact method, and checking so small a risk would take more than "
            f"{MOST_DRAWN:,} random numbers, which is the limit. Allow more risk. Risks down to "
            f"{LEAST_RISK:g} can be checked for up to 1,000 draws, each normal, multivariate t, "
            "or from one of SciPy's univariate distributions with a formula for its quantiles."
        )


def _start_count(method: GeneralMethod, search: Search, most_numbers: int = 200_000) -> int:
    """Return how many draws give each group a few failures for each of its variables."""
    risk = 0.1 if method.level is None else max(1 - np.max(method.level), _START_RISK)
    groups = method.event.group_count
    variable_count = sum(variable.size for variable in method.variables)
    in_all = 10 if search.has_integers else np.clip(2 * variable_count / groups, 30, 100)
    failures = max(in_all / np.sqrt(groups), 2)
    most = most_numbers / method.numbers_per_draw
    wanted = min(failures / min(risk, 0.25), most)
    return method.affordable(wanted)


class SampledSearch:
    """One run of the four steps.

    ``approximations`` has each constraint on its own scenarios, or on the draws for the start.
    """

    def __init__(self, search: Search, approximations: list[SampleApproximation]):
        self._search = search
        self._approximations = approximations
        self._drawn = [constraint for constraint in approximations if constraint.is_drawn]
        #: For each constraint on draws: how it is sampled, and its model on the latest sample.
        self._samplers = [Sampler(constraint.method.randoms) for constraint in self._drawn]
        self._models: list[QuantileModel] = []
        self._calibrations: dict[QuantileModel, Calibration] = {}
        #: Each constraint on finite scenarios keeps those that held at the start.
        self._finite_stages: list[Stage] = []

    def run(self) -> Outcome:
        search = self._search
        start = self._start(self._samples_for_start())
        if start.status in UNBOUNDED_STATUSES:  # so few draws may have missed a rare loss
            start = self._start(self._samples_at_true_risks())
        if start.status == cp.INFEASIBLE:
            return search.end_as(start)
        if start.status in UNBOUNDED_STATUSES:
            return search.end_unbounded_on_sample()
        if not start.point:
            return search.end_by_bounds(_WAS_SAMPLED, "", self._drawn[0].scenario_count)

        optimum, has_settled = self._optimise_on_samples(start)
        plan = self._calibrate_and_check(optimum, has_settled)
        if not search.has_goal:
            self._bound(plan.point)
        count = max(model.approximation.scenario_count for model in self._models)
        return search.end_by_bounds(_WAS_SAMPLED, BOUND_IS_WIDE, count)

    def _optimise_on_samples(self, outcome: Outcome) -> tuple[Outcome, bool]:
        """Return the end of the last phase, and whether the models predicted its last step well."""
        search = self._search
        phases = [_COARSE, _FINE]
        if search.has_goal:  # its risk falls from phase to phase, and its sample must follow
            phases = [_COARSE, _COARSE, _FINE]
        elif search.has_integers:  # each step is dear
            phases = [_FINE]
        for phase in phases:
            self._resample(outcome.point, phase)
            if self._is_outside_domain():
                cautious = self._start(self._samples_for_start(caution=4.0))
                if cautious.point:
                    outcome = cautious
                    self._resample(outcome.point, phase)
            outcome, has_settled = self._take_steps(outcome, phase.tolerance)
            if not search.goes_on():
                break
        return outcome, has_settled

    def _calibrate_and_check(
        self, outcome: Outcome, has_settled: bool, most_checks: int = 4
    ) -> Outcome:
        """Return the last point that was checked. It has been offered if it passed."""
        search = self._search
        is_doubtful = not (has_settled or search.has_integers or search.has_goal)
        for failed_checks in range(most_checks):
            self._draw_calibrations(outcome.point, failed_checks)
            calibrated = self._calibrate(outcome)
            if (calibrated is None or is_doubtful) and search.goes_on():
                calibrated = self._towards_safety(outcome, calibrated)
            # If no point has passed, the check may pass this one all the same.
            outcome = calibrated or outcome
            if self._check(outcome) or calibrated is None or not search.goes_on():
                break
            self._resample(outcome.point, _FINE)
        return outcome

    # Samples

    def _samples_for_start(self, caution: float = 1.0) -> list[SampleApproximation]:
        """Return the constraints on few draws, at no very small risk, divided by ``caution``."""
        rng = self._search.rng
        return [
            _for_start(approximation, caution, rng) if approximation.is_drawn else approximation
            for approximation in self._approximations
        ]

    def _samples_at_true_risks(self, failures: int = 300) -> list[SampleApproximation]:
        """Return the constraints on samples in which about so many draws may fail."""
        search = self._search
        samples = []
        for approximation in self._approximations:
            method, risks = approximation.method, approximation.risks
            if approximation.is_drawn:
                point = approximation.arbitrary_point
                sampler = method.sampler_for(point, risks, search.options.risk_tol, search.rng)
                count = method.affordable(failures * (1 + sampler.variance(risks).max()))
                samples.append(self._on_draws(approximation, sampler, count))
            else:
                samples.append(approximation)
        return samples

    def _on_draws(
        self, approximation: SampleApproximation, sampler: Sampler, count: int
    ) -> SampleApproximation:
        search = self._search
        scenarios = sampler.sample(count, search.rng, search.sampling_deadline())
        return approximation.with_scenarios(scenarios.by_column())

    def _start(self, for_start: list[SampleApproximation]) -> Outcome:
        """Solve these sample approximations by a descent."""
        search = self._search
        outcome = Descent(search, for_start).best_point()
        search.record("local")
        if not outcome.point:
            return outcome
        self._finite_stages = []
        for constraint in for_start:
            if not constraint.is_drawn:
                failing = constraint.worst_at(outcome.point) > 0
                if constraint.method.level is not None:
                    failing = constraint.worst_scenarios(
                        constraint.worst_scaled(outcome.point), constraint.risks
                    )
                self._finite_stages.append(Stage.holding(constraint, failing))
        return outcome

    def _resample(self, point: Point, phase: _Phase, least_failures: int = 400) -> None:
        """Model each constraint afresh about a point, on a sample that is aimed at its failures."""
        search = self._search
        # Plain draws that have served once are kept to, unless a plan has failed its check.
        may_aim = not self._models or bool(self._calibrations)
        self._models = []
        self._calibrations = {}
        for index, constraint in enumerate(self._drawn):
            method = constraint.method
            constraint.rescale(point)
            risks = constraint.risks
            if method.level is None:
                risks = _goal_risk(method, point, search)
            sampler = self._samplers[index]
            if may_aim or sampler.proposal is not None or method.level is None:
                sampler = method.sampler_for(point, risks, search.options.risk_tol, search.rng)
                self._samplers[index] = sampler

            # Each variable that the sample fits costs about 1 / (2 * failures) of the risk.
            failures = np.clip(50 * constraint.variable_count / risks.size, 2000, 10_000)
            draws_per_failure = 1 + sampler.variance(risks).max()
            most = search.options.scenarios or method.affordable(
                failures * draws_per_failure, risks.min()
            )
            count = max(phase.fraction * most, least_failures * draws_per_failure)
            sample = self._on_draws(constraint, sampler, int(min(count, most)))
            sample.risks = risks
            self._models.append(QuantileModel(sample, phase.bandwidth, point))

    # Steps

    def _step(self, previous: Point, damping: float, margin: float = 0.0) -> Outcome:
        """Solve the models. If they are infeasible, find the point that comes nearest."""
        if self._is_outside_domain():
            return Outcome(cp.SOLVER_ERROR, "", -np.inf, np.inf, np.inf)
        outcome = self._solve(previous, damping, margin, self._goal_models)
        if outcome.status in UNBOUNDED_STATUSES:
            for model in self._models:
                model.limit_moves()
            outcome = self._solve(previous, damping, margin, self._goal_models)
        is_infeasible = not outcome.point and outcome.status not in UNBOUNDED_STATUSES
        if is_infeasible and len(self._goal_models) < len(self._models):
            outcome = self._solve(previous, damping, margin, self._models)
        self._search.record("local")
        return outcome

    def _solve(
        self, previous: Point, damping: float, margin: float, elastic: Sequence[QuantileModel]
    ) -> Outcome:
        """Minimise the greatest quantile of the ``elastic`` models, or with none, the cost."""
        search = self._search
        slack = cp.Variable(bounds=[-_MOST_SLACK, None])
        constraints = []
        for model in self._models:
            allowance = slack if model in elastic else 0.0
            constraints += model.constraints(damping, margin, allowance)
        objective = cp.Minimize(slack) if elastic else search.task.objective
        stages = [replace(stage) for stage in self._finite_stages]
        task = search.task.with_more(objective, constraints)
        solved = ScenarioModel(search, task, gap=_STEP_GAP).hold(stages, previous)
        return replace(solved.outcome, point={}) if solved.fell_short else solved.outcome

    def _is_outside_domain(self) -> bool:
        """Whether so many draws leave a domain at the centre that a quantile has no tangent."""
        return any(model.centre.violation == np.inf for model in self._models)

    @property
    def _goal_models(self) -> list[QuantileModel]:
        return [model for model in self._models if model.approximation.method.level is None]

    def _take_steps(self, centre: Outcome, tolerance: float) -> tuple[Outcome, bool]:
        """Take steps until the models predict well. Return the last centre, and whether they do.

        A step becomes the centre if it misses the levels by less than the centre does, or than an
        allowance that shrinks from step to step. Any other step still leaves its cuts.
        """
        damping = 1.0
        allowance = 1.0
        for _ in range(6 if self._search.has_integers else 20):
            if not self._search.goes_on():
                break
            trial = self._step(centre.point, damping)
            if not trial.point:
                break
            expansions = [model.expansion_at(trial.point) for model in self._models]
            pairs = list(zip(self._models, expansions, strict=True))
            error = max(_model_error(model, expansion) for model, expansion in pairs)
            is_accepted = self._is_progress(expansions, allowance)
            for model, expansion in pairs:
                model.add_cuts(expansion)
                if expansion.violation == np.inf:  # too many draws have left a domain
                    model.halve_moves(expansion.features)
                elif is_accepted:
                    model.centre = expansion
            if is_accepted:
                centre = trial
            if error < tolerance + max(model.step_error for model in self._models):
                return centre, True
            damping = max(damping / 2, 1.0) if is_accepted else 2.5 * damping
            allowance = max(0.6 * allowance, tolerance)
        return centre, False

    def _is_progress(self, expansions: Sequence[Expansion], allowance: float) -> bool:
        violation = violation_before = goal_gain = 0.0
        for model, expansion in zip(self._models, expansions, strict=True):
            # The centre's units serve for both points, so that the two can be compared.
            value = (expansion.values / model.centre.units).max()
            if model in self._goal_models:
                goal_gain = model.centre.violation - value
            else:
                violation = max(violation, value)
                violation_before = max(violation_before, model.centre.violation)
        if violation_before > allowance:
            return violation < violation_before
        return violation <= allowance and goal_gain >= 0

    # The plan

    def _draw_calibrations(self, point: Point, failed_checks: int) -> None:
        """Draw the calibration samples, whose quantiles from now on replace the models' own."""
        for model, sampler in zip(self._models, self._samplers, strict=True):
            if model not in self._goal_models:
                approximation = model.approximation
                calibration = Calibration(
                    self._search, approximation, sampler, point, failed_checks
                )
                model.shift(calibration.values(point, model.centre.units))
                self._calibrations[model] = calibration

    def _calibrate(self, outcome: Outcome, most_attempts: int = 6) -> Outcome | None:
        """Take steps until a point passes on the calibration samples, and return it if one does.

        A margin grows while the points miss, as they do near an atom or under poor models.
        """
        search = self._search
        if not self._calibrations:
            return without_noise(outcome)
        passing_start = outcome if self._passes(outcome) else None
        margin = 0.0 if search.has_integers else ATOM_MARGIN
        damping = 1.0 if search.has_integers else 4.0
        for attempt in range(2 if passing_start else most_attempts):
            if not search.goes_on():
                break
            stepped = self._step(outcome.point, damping, margin)
            if not stepped.point:
                break
            previous, outcome = outcome, without_noise(stepped)
            if self._passes(outcome):
                if search.has_goal:
                    return outcome
                if search.has_integers or margin > _FINE_MARGIN:
                    return self._improved(outcome)
                return outcome if passing_start else self._step_to_boundary(previous, outcome)
            self._add_calibrated_cuts(outcome.point, recentre=True)
            if attempt > 0:
                miss = max(model.centre.values.max() for model in self._calibrations)
                margin = 2 * margin + np.clip(miss, 10**attempt * ATOM_MARGIN, 1.0)
        return passing_start

    def _towards_safety(self, bold: Outcome, best: Outcome | None) -> Outcome | None:
        """Try to beat the best point on the way from a bold one to one at which many draws hold.

        This is for rows that tangents describe badly, as near a pole or the edge of a domain.
        """
        search = self._search
        stages = [replace(stage) for stage in self._finite_stages]
        for model, sampler in zip(self._models, self._samplers, strict=True):
            method = model.approximation.method
            count = method.affordable(20 * sampler.variance(model.approximation.risks).max())
            sample = self._on_draws(model.approximation, sampler, count)
            stages.append(Stage.holding(sample, sample.hopeless_groups))
        safe = without_noise(ScenarioModel(search, search.task).hold(stages, bold.point).outcome)
        if not (safe.point and self._passes(safe)):
            return best
        safe = self._step_to_boundary(bold, safe)
        return safe if best is None or self._is_cheaper(safe, best) else best

    def _step_to_boundary(self, bold: Outcome, safe: Outcome, most_bisections: int = 12) -> Outcome:
        """Move a point that passes towards one that does not, while it has risk to spare."""
        search = self._search
        if search.has_integers or search.task.chance_constraints:
            return safe
        for _ in range(most_bisections):
            if not all(sample.has_room_at(safe.point) for sample in self._calibrations.values()):
                break
            middle = outcome_between(search, bold, safe, 0.5)
            bold, safe = (bold, middle) if self._passes(middle) else (middle, safe)
        return safe

    def _improved(self, best: Outcome, most_trials: int = 12) -> Outcome:
        """Seek cheaper points that pass, with less damping whenever the models see none."""
        self._add_calibrated_cuts(best.point, recentre=True)
        damping = 1.0
        for _ in range(most_trials):
            if damping < 0.05 or self._search.limit_reached():
                break
            trial = without_noise(self._step(best.point, damping))
            if not trial.point or not self._is_cheaper(trial, best):
                damping /= 5
                continue
            passes = self._passes(trial)
            self._add_calibrated_cuts(trial.point, recentre=passes)
            if passes:
                best = trial
            else:
                damping *= 1.5
        return best

    def _passes(self, outcome: Outcome) -> bool:
        return all(sample.is_passed_by(outcome.point) for sample in self._calibrations.values())

    def _add_calibrated_cuts(self, point: Point, recentre: bool) -> None:
        for model in self._models:
            expansion = model.expansion_at(point)
            if calibration := self._calibrations.get(model):
                expansion = replace(expansion, values=calibration.values(point, expansion.units))
            model.add_cuts(expansion)
            if recentre:
                model.centre = expansion

    def _is_cheaper(self, outcome: Outcome, other: Outcome) -> bool:
        cost = self._search.cost(other.point)
        return self._search.cost(outcome.point) < cost - self._search.tolerance_at(cost)

    def _check(self, outcome: Outcome) -> bool:
        """Offer the point if it meets the levels on fresh draws, and say whether it does."""
        search = self._search
        point = outcome.point
        samplers = dict(zip(self._drawn, self._samplers, strict=True))
        estimates = []
        for constraint in self._approximations:
            method = constraint.method
            if not constraint.is_drawn:
                estimate = constraint.estimate(point)
            elif method.probability_method is not None or method.level is None:
                estimate = method.probability(Evaluator(point), search.options.accuracy(search.rng))
            else:
                sampler = samplers[constraint]
                count = method.draws_for(constraint.risks, search.options.risk_tol, sampler)
                deadline = search.sampling_deadline()
                estimate = method.estimate_by_sampling(point, sampler, count, search.rng, deadline)
            estimates.append(estimate)
        pairs = zip(self._approximations, estimates, strict=True)
        has_passed = all(constraint.is_met_by(estimate) for constraint, estimate in pairs)
        if has_passed:
            search.offer(search.plan(outcome, estimates))
        search.record("plan")
        return has_passed

    def _bound(self, point: Point) -> None:
        samples = [calibration.sample for calibration in self._calibrations.values()]
        counts = [calibration.count for calibration in self._calibrations.values()]
        if not samples:
            samples = [model.approximation for model in self._models]
            counts = [sample.scenario_count for sample in samples]
        floors = row_floors(samples, counts, point)
        bound_by_replications(self._search, self._approximations, point, floors)


def _for_start(
    constraint: SampleApproximation, caution: float, rng: np.random.Generator
) -> SampleApproximation:
    """Return the constraint at the risk for a start, divided by ``caution``.

    If its own risk is far smaller, its normals are stretched by the ratio of the two quantiles.
    What was as rare as that risk then happens about as often as the start allows.
    """
    if caution == 1 and constraint.risks.min() >= _START_RISK:
        return constraint
    scenarios = constraint.scenarios
    sampler = Sampler(constraint.method.randoms)
    stretch = special.ndtri(constraint.risks.min()) / special.ndtri(_START_RISK)
    if stretch > _LEAST_STRETCH and sampler.can_be_aimed:
        scenarios = sampler.stretched(constraint.scenario_count, stretch, rng).by_column()
    for_start = constraint.with_scenarios(scenarios)
    for_start.risks = np.maximum(constraint.risks, _START_RISK) / caution
    return for_start


def _goal_risk(method: GeneralMethod, point: Point, search: Search) -> Floats:
    """Return about the goal's risk at a point, but none too near 0 or 1 to have a band."""
    accuracy = replace(search.options.accuracy(search.rng), tolerance=0.3)
    estimate = method.probability(Evaluator(point), accuracy)
    return np.array([np.clip(estimate.risk + estimate.error, LEAST_RISK, 0.99)])


def _model_error(model: QuantileModel, expansion: Expansion) -> float:
    """Return, in spreads, how much a step relied on the curvature or was mispredicted."""
    centre = model.centre
    predicted = model.predicted(expansion.features)
    with np.errstate(invalid="ignore"):
        errors = abs(expansion.values - predicted) + centre.second_order_terms(expansion.features)
        # A constraint that has room, and was expected to, may be mispredicted freely.
        highest = np.maximum(
            expansion.values, predicted + centre.second_order_terms(expansion.features)
        )
        matters = (highest > -0.1 * centre.units) | (model.approximation.method.level is None)
    return float(np.nan_to_num(errors / centre.units).max(where=matters, initial=0.0))
