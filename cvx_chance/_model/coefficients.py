"""One row with normal random coefficients, which is a second-order cone."""

from collections.abc import Sequence

import cvxpy as cp
import numpy as np
from scipy import sparse, stats

from .._errors import UnsupportedEventError
from .._laws.base import Accuracy, Law
from .._laws.joint import Estimate
from .._laws.sources import root
from .._laws.structure import CONSTANT, NORMAL, Draws, joint_law
from .._types import Floats
from .graph import Evaluator
from .random import Random
from .rows import Limit, Rows, measure
from .split import Splitter


class ConeRows(Rows):
    """``P(draws @ c(x) <= value) >= level`` as ``mean + quantile * deviation <= value``.

    With the level written into it the row is certain, like any others beside it.
    """

    least_level = 0.5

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
        draws = Draws([random._source for random in randoms])
        if not np.isin(draws.kind, (NORMAL, CONSTANT)).all():
            raise UnsupportedEventError(
                "Random coefficients on the variables must be normal, since only then is the row "
                "a convex cone. Fit a normal, or rewrite the row so that the draw stands alone."
            )
        super().__init__(
            limits, joint_law(sparse.csr_array((sum(sizes), 0)), [], np.arange(sum(sizes)))
        )
        self._row = sum(sizes[: self._index])
        coefficients = splitter.coefficients(expressions[self._index], randoms)
        self._mean = draws.mean @ coefficients
        self._deviation = cp.norm2(_root(draws.covariance) @ coefficients)

    def limits(self, level: float) -> Sequence[Limit]:
        if level < self.least_level:
            raise UnsupportedEventError(
                f"A row with random coefficients is convex only at a level of 0.5 or more, not "
                f"{level:g}. Raise the level; it is the chance that the row holds."
            )
        limits, own = list(self._limits), self._limits[self._index]
        low = self._mean + stats.norm.isf(1 - level) * self._deviation
        limits[self._index] = Limit(own.shape, low if own.low is None else low + own.low, own.high)
        return limits

    def random_rows(self) -> int:
        return 1

    def level_rates(self, level: float) -> Floats:
        rates = np.zeros(self.joint.size)
        rates[self._row] = Evaluator()(self._deviation) / stats.norm.pdf(stats.norm.isf(1 - level))
        return rates

    def spreads(self, level: float) -> Floats:
        """The deviation at the current point, if there is one."""
        spreads = np.zeros(self.joint.size)
        spreads[self._row] = Evaluator()(self._deviation) or 1.0
        return spreads

    def values(self, evaluate: Evaluator) -> Floats | None:
        """The certain rows' values, with the random row's in deviations above its mean."""
        measured, mean = measure(self._limits, evaluate), evaluate(self._mean)
        if measured is None or mean is None:
            return None
        values, deviation = self.joint.forgiving(*measured), float(evaluate(self._deviation))
        if deviation > 0:
            values[self._row] = (measured[0][self._row] - mean) / deviation
        else:
            values[self._row] = np.inf if values[self._row] >= mean else -np.inf
        return values

    def estimate(
        self, values: Floats, accuracy: Accuracy, laws: Sequence[Law] | None = None
    ) -> Estimate:
        holds = not np.delete(self.risks(values), self._row).any() and values[self._row] > -np.inf
        return Estimate(-float(stats.norm.logcdf(values[self._row])) if holds else np.inf, 0.0)

    def risks(self, values: Floats) -> Floats:
        risks = self.joint.row_risks(values)
        risks[self._row] = np.nan_to_num(stats.norm.sf(values[self._row]), nan=1.0)
        return risks


def _root(covariance: sparse.csr_array) -> Floats | sparse.csr_array:
    variances = covariance.diagonal()
    if covariance.count_nonzero() == np.count_nonzero(variances):
        return sparse.diags_array(np.sqrt(variances), format="csr")
    return root(covariance.toarray())
