"""Any distribution that can be drawn from, by cuts on the quantile.

1. A descent on a small sample gives a `start`.
2. `steps` on a model of the quantile lead to a local optimum, on a small sample and then a larger.
3. Further steps go to the `boundary`, just inside the level on a far larger sample.
4. Fresh draws, which have chosen nothing, check the plan.

Each sample is aimed at the failures of the latest point, so a small risk costs about as much as a
large one. The bound comes from each row's own quantile, and from replications.
"""

from dataclasses import replace
from typing import NamedTuple

import cvxpy as cp
import numpy as np

from ..._errors import TooLargeError
from ..._expressions.graph import Evaluator
from ..._expressions.sampler import Sampler
from ..._loop.progress import LEAST_RISK, Outcome
from ..._loop.stops import UNBOUNDED_STATUSES
from ..._model.event import Event
from ..._types import Floats, Point
from ..search import Search
from .approximation import (
    SampleApproximation,
    end_if_hopeless,
    general_methods,
    on_fresh_draws,
    sample_approximation,
)
from .boundary import BoundaryFinder
from .bounds import BOUND_IS_WIDE, bound_by_replications, row_floors
from .calibration import Calibration
from .general import MOST_DRAWN, GeneralMethod
from .quantile import QuantileModel
from .stage import Stage
from .start import Start, find_start, start_count
from .steps import QuantileSteps

_WAS_SAMPLED = "The event was sampled, and the level checked afresh."
#: A check on fresh draws that expects fewer failures than this could hardly be passed.
_FEWEST_FAILURES = 30


class _Phase(NamedTuple):
    """The steps on one sample."""

    #: The size of the sample, as a multiple of the usual one.
    size: float
    bandwidth: float
    #: The steps end once the models err by less, counted in spreads.
    tolerance: float


_COARSE = _Phase(size=0.2, bandwidth=0.8, tolerance=0.03)
_FINE = _Phase(size=1.0, bandwidth=0.4, tolerance=0.004)
_FINEST = _Phase(size=10.0, bandwidth=0.4, tolerance=0.002)
#: The finest phase is run if the first two end at costs that differ by more than this fraction.
_NOISY_COST = 0.1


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
            sample_approximation(method, search, start_count(method, search)) for method in methods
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


class SampledSearch:
    """One run of the four steps.

    ``approximations`` has each constraint on its own scenarios, or on the draws for the start.
    """

    def __init__(self, search: Search, approximations: list[SampleApproximation]):
        self._search = search
        self._approximations = approximations
        self._drawn = [constraint for constraint in approximations if constraint.is_drawn]
        #: How each constraint on draws is sampled.
        self._samplers = [Sampler(constraint.method.randoms) for constraint in self._drawn]
        #: The models on the latest sample, and the latest calibration samples.
        self._steps = QuantileSteps(search, [], [])
        self._calibrations: list[Calibration] = []

    def run(self) -> Outcome:
        search = self._search
        start = find_start(search, self._approximations)
        if start.outcome.status == cp.INFEASIBLE:
            return search.end_as(start.outcome)
        if start.outcome.status in UNBOUNDED_STATUSES:
            return search.end_unbounded_on_sample()
        if not start.outcome.point:
            return search.end_by_bounds(_WAS_SAMPLED, "", self._drawn[0].scenario_count)

        optimum, has_settled = self._optimise_on_samples(start)
        plan = self._calibrate_and_check(optimum, has_settled)
        if not search.has_goal:
            self._bound(plan.point)
        count = max(model.approximation.scenario_count for model in self._steps.models)
        return search.end_by_bounds(_WAS_SAMPLED, BOUND_IS_WIDE, count)

    def _optimise_on_samples(self, start: Start) -> tuple[Outcome, bool]:
        """Return the end of the last phase, and whether the models predicted its last step well."""
        search = self._search
        phases = [_COARSE, _FINE]
        if search.has_goal:  # its risk falls from phase to phase, and its sample must follow
            phases = [_COARSE, _COARSE, _FINE]
        elif search.has_integers:  # each step is dear
            phases = [_FINE]
        outcome, finite_stages = start
        while phases:
            phase = phases.pop(0)
            self._resample(outcome.point, phase, finite_stages)
            if self._steps.is_outside_domain():
                cautious = find_start(search, self._approximations, caution=4.0)
                if cautious.outcome.point:
                    outcome, finite_stages = cautious
                    self._resample(outcome.point, phase, finite_stages)
            previous = outcome
            outcome, has_settled = self._steps.take_steps(previous, phase.tolerance)
            if not search.goes_on():
                break
            if phase == _FINE and self._depends_on_sample(previous, outcome):
                phases.append(_FINEST)
        return outcome, has_settled

    def _depends_on_sample(self, coarse: Outcome, fine: Outcome) -> bool:
        """Whether two samples' optima differ so much that a yet larger one is worth its time."""
        search = self._search
        if search.has_goal or search.has_integers or search.options.scenarios:
            return False
        cost = search.cost(fine.point)
        return abs(search.cost(coarse.point) - cost) > _NOISY_COST * abs(cost)

    def _calibrate_and_check(
        self, outcome: Outcome, has_settled: bool, most_checks: int = 4
    ) -> Outcome:
        """Return the last point that was checked. It has been offered if it passed."""
        search = self._search
        is_doubtful = not (has_settled or search.has_integers or search.has_goal)
        for failed_checks in range(most_checks):
            if failed_checks:
                self._resample(outcome.point, _FINE, self._steps.finite_stages())
            finder = BoundaryFinder(
                search, self._steps, self._samplers, outcome.point, failed_checks
            )
            self._calibrations = list(finder.calibrations.values())
            calibrated = finder.by_steps(outcome)
            if failed_checks == most_checks - 1:  # the points near the optimum keep failing
                calibrated = finder.from_safe_point(outcome, None) or calibrated
            elif (calibrated is None or is_doubtful) and search.goes_on():
                calibrated = finder.from_safe_point(outcome, calibrated)
            del finder  # and its samples with it, if there is another round
            # If no point has passed, the check may pass this one all the same.
            outcome = calibrated or outcome
            if self._check(outcome) or calibrated is None or not search.goes_on():
                break
        return outcome

    def _resample(
        self, point: Point, phase: _Phase, finite_stages: list[Stage], least_failures: int = 400
    ) -> None:
        """Model each constraint afresh about a point, on a sample that is aimed at its failures."""
        search = self._search
        # Plain draws that have served once are kept to, unless a plan has failed its check.
        may_aim = not self._steps.models or bool(self._calibrations)
        # The old samples are freed first.
        self._steps = QuantileSteps(search, [], [])
        self._calibrations = []
        models = []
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
            wanted = max(phase.size, 1.0) * failures * draws_per_failure
            most = search.options.scenarios or method.affordable(wanted, risks.min())
            count = min(max(phase.size * most, least_failures * draws_per_failure), most)
            sample = on_fresh_draws(constraint, sampler, int(count), search)
            sample.risks = risks
            models.append(QuantileModel(sample, phase.bandwidth, point))
        self._steps = QuantileSteps(search, models, finite_stages)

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
        samples = [calibration.sample for calibration in self._calibrations]
        counts = [calibration.count for calibration in self._calibrations]
        if not samples:
            samples = [model.approximation for model in self._steps.models]
            counts = [sample.scenario_count for sample in samples]
        floors = row_floors(samples, counts, point)
        bound_by_replications(self._search, self._approximations, point, floors)


def _goal_risk(method: GeneralMethod, point: Point, search: Search) -> Floats:
    """Return about the goal's risk at a point, but none too near 0 or 1 to have a band."""
    accuracy = replace(search.options.accuracy(search.rng), tolerance=0.3)
    estimate = method.probability(Evaluator(point), accuracy)
    return np.array([np.clip(estimate.risk + estimate.error, LEAST_RISK, 0.99)])
