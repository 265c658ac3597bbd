"""The large sample by which a plan is placed just inside its level.

A plan is at last checked on fresh draws, where its estimated risk plus three standard errors must
not exceed the allowed risk. So on this sample it passes only at a smaller risk, which leaves room
for those errors and for the noise of both samples. In increasing order:

    slack risk   a point with less has risk to spare,
    step risk    steps aim here, so that a small miss still passes,
    pass risk    a point with no more passes,
    allowed risk.

The sample is drawn once. Its draws near failure are all stored, and of the others only one in
several, with as many times the weight. So its estimates have no bias at any point.
"""

import numpy as np

from ..._arrays import upper_quantiles
from ..._expressions.finite import ScenarioSet
from ..._expressions.graph import is_integer
from ..._expressions.sampler import Sampler
from ..._types import Floats, Point
from ..search import Search
from .approximation import SampleApproximation
from .general import MOST_HELD

#: A risk is near the pass risk if the logarithm of their ratio is within this.
_NEAR_LOG_RATIO = 1.5


class Calibration:
    """One constraint's calibration sample, drawn about a point.

    ``approximation`` is the sample that was optimised on. It gives the scales, and says how near
    failure a draw must be to be stored. Each of the ``failed_checks`` lowers the pass risk.
    """

    def __init__(
        self,
        search: Search,
        approximation: SampleApproximation,
        sampler: Sampler,
        point: Point,
        failed_checks: int,
    ):
        self._approximation = approximation
        method = approximation.method
        risks = approximation.risks
        check_count = method.draws_for(risks, search.options.risk_tol, sampler)
        worst = approximation.worst_scaled(point)
        thresholds = upper_quantiles(worst, approximation.weights, 3 * risks)
        thinning = 20  # of so many draws that are far from failure, one is stored
        if search.has_integers:  # they move far, to where those draws may fail
            thinning = min(check_count * method.numbers_per_draw * 2 // MOST_HELD + 1, thinning)

        stored = []
        stored_count = 0
        #: How many draws were made.
        self.count = 0
        deadline = search.sampling_deadline()
        for batch in sampler.batches(check_count, search.rng, method.batch_size, deadline):
            worst = approximation.with_scenarios(batch).worst_scaled(point)
            factors = np.zeros(batch.weights.size)
            factors[::thinning] = thinning
            factors[np.any(worst >= thresholds, axis=1)] = 1.0
            is_stored = factors > 0
            stored.append(ScenarioSet(batch.take(is_stored), (factors * batch.weights)[is_stored]))
            stored_count += int(is_stored.sum())
            self.count += batch.weights.size
            if stored_count * method.numbers_per_draw > MOST_HELD:
                break
        sample = ScenarioSet.joined(stored)
        self.sample = approximation.with_scenarios(
            ScenarioSet(sample.draws, sample.weights / self.count).by_column()
        )

        # The variance is measured on this sample, since a proposal's own figure is rough.
        in_tail = self.sample.worst_scenarios(self.sample.worst_scaled(point), risks, extra=1)
        variances = np.maximum(self.sample.weights**2 @ in_tail - risks**2 / self.count, 0.0)
        self._errors = errors = np.sqrt(variances)
        check_errors = errors * np.sqrt(self.count / check_count)
        if method.probability_method is not None:
            check_errors = np.zeros(risks.size)
        # The difference of the two samples exceeds 1.6 of its own error about 5% of the time, and
        # sqrt(2 log n) is about the greatest of n standard normals.
        caution = 1.6 + np.sqrt(2 * np.log(risks.size)) + 1.5 * failed_checks
        # Where few draws fail, an interval is wider than its standard error says, by some draws.
        weight_of_a_failure = variances / risks
        room = 3 * check_errors + caution * np.hypot(errors, check_errors) + 5 * weight_of_a_failure
        self._pass_risks = np.maximum(risks - room, risks / 4 ** (1 + failed_checks))
        self._step_risks = np.maximum(self._pass_risks - errors / 2, self._pass_risks / 2)
        self._slack_risks = self._pass_risks - errors
        self._is_on_lattice = all(is_integer(variable) for variable in method.variables)

    def is_passed_by(self, point: Point) -> bool:
        """Whether a point is within the pass risks, less any noise beyond the first point's."""
        sample = self.sample
        failed = sample.failed_groups(point)
        risks = sample.weights @ failed
        errors = np.sqrt(np.maximum(sample.weights**2 @ failed - risks**2 / self.count, 0.0))
        extra_errors = np.maximum(errors - self._errors, 0.0)
        return bool(np.all(risks + 3 * extra_errors <= self._pass_risks))

    def has_room_at(self, point: Point) -> bool:
        """Whether every group leaves clearly more of its risk unused than it needs to."""
        return bool(np.all(self.sample.estimate(point).risk < self._slack_risks))

    def values(self, point: Point, units: Floats) -> Floats:
        """Return each group's quantile at its step risk, given the groups' spreads as ``units``.

        Where that quantile tells little, ``spread * log(risk / pass risk)`` stands in for it. The
        two agree in an exponential tail.
        """
        sample = self.sample
        sample.scale = self._approximation.scale
        worst = sample.worst_scaled(point)
        quantiles = upper_quantiles(worst, sample.weights, self._step_risks)
        if not self._is_on_lattice and np.isfinite(quantiles).all():
            return quantiles
        # Whole numbers against counts have a quantile that moves in jumps, and that may be zero
        # with risk to spare. Outside a domain it is infinite. The risk tells more in both cases.
        with np.errstate(divide="ignore"):
            logarithms = np.log(sample.weights @ (worst > 0) / self._pass_risks)
        is_near = self._is_on_lattice & (abs(logarithms) < _NEAR_LOG_RATIO)
        by_risk = units * np.maximum(logarithms, -2 * _NEAR_LOG_RATIO)
        return np.where(is_near | ~np.isfinite(quantiles), by_risk, quantiles)
