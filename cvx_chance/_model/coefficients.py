"""One row with normal random coefficients, beside any number of certain rows."""

from collections.abc import Sequence

import cvxpy as cp
import numpy as np
from scipy import sparse, stats

from .._errors import UnsupportedEventError
from .._laws.base import CERTAIN_ROUNDING, Accuracy
from .._laws.joint import Estimate
from .._laws.sources import root
from .._laws.structure import CONSTANT, NORMAL, Draws
from .._types import Floats
from .graph import Evaluator
from .random import Random, source_of
from .rows import Limit, Rows, measure
from .split import Splitter


class RandomCoefficients(Rows):
    """The random row holds if ``mean + deviation * z <= value``, z being standard normal."""

    random_rows, least_level = 1, 0.5

    def __init__(
        self,
        limits: Sequence[Limit],
        expressions: Sequence[cp.Expression],
        randoms: Sequence[Random],
        splitter: Splitter,
    ):
        sizes = [expression.size for expression in expressions]
        self._index, *more = [i for i, e in enumerate(expressions) if splitter.dependence(e).random]
        if more or sizes[self._index] != 1:
            raise UnsupportedEventError(
                "Random coefficients on the variables are solved for a single row only: with "
                "several random rows the feasible set is not convex in general. Give each row its "
                "own prob(...) >= level; risks that sum to 1 - level are safe (Bonferroni)."
            )
        draws = Draws([source_of(random) for random in randoms])
        if not np.isin(draws.kind, (NORMAL, CONSTANT)).all():
            raise UnsupportedEventError(
                "Random coefficients on the variables must be normal, since only then is the row "
                "a convex cone. Fit a normal, or rewrite the row so that the draw stands alone."
            )
        self.limits = limits
        #: Marks the random row among all the rows.
        self.random = np.arange(sum(sizes)) == sum(sizes[: self._index])
        coefficients = splitter.coefficients(expressions[self._index], randoms)
        self.mean = draws.mean @ coefficients
        #: The vector, affine in the variables, whose length is the deviation.
        self.factor = _root(draws.covariance) @ coefficients
        self.deviation = cp.norm2(self.factor)

    def limits_at(self, level: float) -> Sequence[Limit]:
        """The limits with the level written in, so that each must simply not be negative."""
        if level < self.least_level:
            raise UnsupportedEventError(
                f"A row with random coefficients is convex only at a level of 0.5 or more, not "
                f"{level:g}. Raise the level; it is the chance that the row holds."
            )
        limits, own = list(self.limits), self.limits[self._index]
        low = self.mean + stats.norm.isf(1 - level) * self.deviation
        limits[self._index] = Limit(own.shape, low if own.low is None else low + own.low, own.high)
        return limits

    def values(self, evaluate: Evaluator) -> Floats:
        """The certain rows' values, with the random row's in deviations above its mean."""
        values, sizes = measure(self.limits, evaluate)
        values = values - self.random * evaluate(self.mean)
        forgiven = values + CERTAIN_ROUNDING * np.where(np.isfinite(sizes), sizes, 0.0)
        if (deviation := float(evaluate(self.deviation))) > 0:
            return np.where(self.random, values / deviation, forgiven)
        return np.where(self.random, np.where(forgiven >= 0, np.inf, -np.inf), forgiven)

    def estimate(self, values: Floats, accuracy: Accuracy) -> Estimate:
        z = values[self.random].item()
        holds = (values[~self.random] >= 0).all() and z > -np.inf
        return Estimate(-float(stats.norm.logcdf(z)) if holds else np.inf)

    def risks(self, values: Floats) -> Floats:
        return np.where(self.random, np.nan_to_num(stats.norm.sf(values), nan=1.0), ~(values >= 0))

    def each_at(self, level: float) -> list[cp.Constraint]:
        return [own.constraint(cp.Constant(np.zeros(own.shape))) for own in self.limits_at(level)]

    def spreads(self, level: float) -> Floats:
        """The deviation at the current point, if there is one."""
        return self.random * (Evaluator()(self.deviation) or 1.0)


def _root(covariance: sparse.csr_array) -> Floats | sparse.csr_array:
    variances = covariance.diagonal()
    if covariance.count_nonzero() == np.count_nonzero(variances):
        return sparse.diags_array(np.sqrt(variances), format="csr")
    return root(covariance.toarray())
