"""One row with normal coefficients: a second-order cone, which its links describe exactly."""

import numpy as np
from scipy import stats

from .._model.coefficients import RandomCoefficients
from .._model.graph import Evaluator
from .._model.rows import measure
from .._types import Floats
from .base import ChanceSet, Context, Evaluation


class ConeSet(ChanceSet):
    rows: RandomCoefficients
    curve_counts = ()

    def __init__(self, rows: RandomCoefficients, level: float, context: Context):
        super().__init__(rows, level, context)
        self.links = self._limits = rows.limits_at(level)
        self.columns = context.pool.columns(rows.random.size, 0.0, 0.0)
        self.offset = self.unit = self.spreads = np.zeros(rows.random.size)

    def evaluate(self, evaluate: Evaluator, columns: Floats) -> Evaluation:
        values, sizes = measure(self._limits, evaluate)
        return Evaluation(values, columns, self.estimate(evaluate).load, values, sizes)

    def level_multiplier(self, of_links: Floats, of_cuts: Floats) -> float:
        rate = Evaluator()(self.rows.deviation) / stats.norm.pdf(stats.norm.isf(1 - self.level))
        return float(of_links @ self.rows.random * rate)
