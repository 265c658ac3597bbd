"""Whether rows hold for given draws. No distribution function is involved."""

from collections.abc import Mapping, Sequence

import cvxpy as cp
import numpy as np

from .._laws.base import ATOM_ROUNDING
from .._types import Floats, Mask
from .batch import Batch
from .graph import Evaluator, broadcast
from .random import Random
from .rows import Limit, certain_tolerance, measure
from .split import Splitter

#: About how many numbers are drawn or worked out at once.
NUMBERS_AT_ONCE = 2**21


class Outcomes:
    """Inequalities at the variables' current values."""

    def __init__(self, inequalities: Sequence[cp.Constraint], randoms: Sequence[Random]):
        splitter, self._randoms = Splitter(at_point=True), randoms
        self._bent: list[list[cp.Expression]] = []
        width = sum(own.size for own in (*inequalities, *randoms))
        #: How many draws to take at once.
        self.batch = max(NUMBERS_AT_ONCE // width, 2)
        if any(splitter.dependence(row.expr).bent for row in inequalities):
            self._bent = [[broadcast(side, row.shape) for side in row.args] for row in inequalities]
            self.batch = max(self.batch // 4, 2)
            return
        self._matrix = splitter.matrix([row.expr for row in inequalities], self._randoms)
        limits = [Limit.of(row, splitter) for row in inequalities]
        self._values, self._sizes = measure(limits, Evaluator())

    def __call__(self, draws: Mapping[Random, Floats]) -> Mask:
        """For each draw and each row, whether the row holds."""
        return self.excess(draws) <= 0

    def excess(self, draws: Mapping[Random, Floats]) -> Floats:
        """The same as by how much it fails, beyond round-off; infinite outside its domain."""
        if self._bent:
            batch = Batch({random: draws[random] for random in self._randoms})
            needed, values = (
                np.vstack([*map(batch, own)]).T for own in zip(*self._bent, strict=True)
            )
            sizes = np.nan_to_num(abs(needed) + abs(values), nan=0.0, posinf=0.0)
        else:
            flat = [draws[r].reshape(len(draws[r]), -1, order="F") for r in self._randoms]
            values, sizes = self._values, np.nan_to_num(self._sizes, nan=0.0, posinf=0.0)
            needed = (self._matrix @ np.hstack(flat).T).T if flat else np.zeros((1, values.size))
        with np.errstate(invalid="ignore"):
            excess = needed - values
            tolerance = certain_tolerance(np.atleast_2d(sizes)[0])
            certain = np.ptp(excess, axis=0) <= tolerance
            excess -= np.where(certain, tolerance, ATOM_ROUNDING * sizes)
        return np.where(np.isnan(excess), np.inf, excess)
