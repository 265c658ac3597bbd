"""The large sample by which a plan is placed just inside its level.

A plan is at last checked on fresh draws, and must meet the level there less three standard errors.
So it is calibrated to an *aim*, a risk that leaves room for those errors and for the noise of both
samples. The calibration sample is drawn once, and only its draws near failure are kept.
"""

import numpy as np

from ..._arrays import worst_first
from ..._expressions.finite import ScenarioSet
from ..._expressions.graph import is_integer
from ..._expressions.sampler import Sampler
from ..._types import Floats, Point
from ..search import Search
from .approximation import SampledConstraint
from .general import MOST_HELD


class Calibration:
    """One constraint's calibration sample, drawn about a point.

    ``approximation`` is the sample that was optimised on. It gives the scales, and says how near
    failure a draw must be to be kept. Each of the ``failed_checks`` makes the aim more cautious.
    """

    def __init__(
        self,
        search: Search,
        approximation: SampledConstraint,
        sampler: Sampler,
        point: Point,
        failed_checks: int,
    ):
        self._approximation = approximation
        method = approximation.method
        risks = approximation.risks
        check_count = method.draws_for(risks, search.options.risk_tol, sampler)
        kept_mass = risks * (10 if search.has_integers else 3)
        thresholds = _quantiles(approximation.worst_scaled(point), approximation.weights, kept_mass)

        kept = []
        kept_count = 0
        #: How many draws were made, of which those near failure are kept.
        self.count = 0
        deadline = search.sampling_deadline()
        for batch in sampler.batches(check_count, search.rng, method.batch_size, deadline):
            worst = approximation.with_scenarios(batch).worst_scaled(point)
            is_near = np.any(worst >= thresholds, axis=1).ravel()
            is_near[0] = True  # so that some draw is kept
            kept.append(ScenarioSet(batch.take(is_near), batch.weights[is_near]))
            kept_count += int(is_near.sum())
            self.count += batch.weights.size
            if kept_count * method.numbers_per_draw > MOST_HELD:
                break
        sample = ScenarioSet.joined(kept)
        self.sample = approximation.with_scenarios(
            ScenarioSet(sample.draws, sample.weights / self.count).by_column()
        )

        # The variance is measured on this sample, since a proposal's own figure is rough.
        in_tail = self.sample.worst_scenarios(self.sample.worst_scaled(point), risks, extra=1)
        variances = np.maximum(self.sample.weights**2 @ in_tail - risks**2 / self.count, 0.0)
        errors = np.sqrt(variances)
        check_errors = errors * np.sqrt(self.count / check_count)
        if method.probability_method is not None:
            check_errors = np.zeros(risks.size)
        # The difference of the two samples exceeds 1.6 of its own error about 5% of the time, and
        # sqrt(2 log n) is about the greatest of n standard normals. Five draws are taken off too,
        # which matters if few fail.
        caution = 1.6 + np.sqrt(2 * np.log(risks.size)) + 1.5 * failed_checks
        room = 3 * check_errors + caution * np.hypot(errors, check_errors) + 5 * variances / risks
        self.aims = np.maximum(risks - room, risks / 4 ** (1 + failed_checks))
        #: Steps are directed a little further in, so that a small miss still passes.
        self._targets = np.maximum(self.aims - errors / 2, self.aims / 2)
        self._wasteful_risks = self.aims - errors
        self._is_on_lattice = all(is_integer(variable) for variable in method.variables)

    def is_passed_by(self, point: Point) -> bool:
        return bool(np.all(self.sample.estimate(point).risk <= self.aims))

    def has_room_at(self, point: Point) -> bool:
        """Whether every group leaves clearly more of its risk unused than it needs to."""
        return bool(np.all(self.sample.estimate(point).risk < self._wasteful_risks))

    def values(self, point: Point, units: Floats) -> Floats:
        """Return each group's quantile at its target. ``units`` are the groups' spreads."""
        sample = self.sample
        sample.scale = self._approximation.scale
        worst = sample.worst_scaled(point)
        quantiles = _quantiles(worst, sample.weights, self._targets)
        if not self._is_on_lattice and np.isfinite(quantiles).all():
            return quantiles
        # Whole numbers against counts have a quantile that moves in jumps, and that may be zero
        # with risk to spare. Outside a domain it is infinite. The risk tells more in both cases.
        with np.errstate(divide="ignore"):
            logarithms = np.log(sample.weights @ (worst > 0) / self.aims)
        is_near = self._is_on_lattice & (abs(logarithms) < 1.5)
        by_risk = units * np.maximum(logarithms, -3.0)
        return np.where(is_near | ~np.isfinite(quantiles), by_risk, quantiles)


def _quantiles(values: Floats, weights: Floats, masses: Floats) -> Floats:
    """Return, for each column, the least value above which lies no more than its mass."""
    order = worst_first(values, weights, masses)
    ranks = (np.cumsum(weights[order], axis=0) <= masses).sum(axis=0)
    columns = np.arange(masses.size)
    return values[order[np.minimum(ranks, len(order) - 1), columns], columns]
