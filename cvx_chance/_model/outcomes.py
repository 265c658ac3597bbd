"""Whether rows hold for given draws. No distribution function is involved."""

from collections.abc import Mapping, Sequence

import cvxpy as cp
import numpy as np

from .._laws.base import ATOM_ROUNDING, CERTAIN_ROUNDING
from .._types import Floats, Mask
from .graph import Evaluator
from .names import row_labels
from .random import Random
from .rows import Limit, measure
from .split import Splitter


class Outcomes:
    """Inequalities at the variables' current values."""

    def __init__(self, inequalities: Sequence[cp.Constraint], randoms: Sequence[Random]):
        splitter, self._randoms = Splitter(at_point=True), randoms
        self._matrix = splitter.matrix([row.expr for row in inequalities], self._randoms)
        self.labels = row_labels(self._matrix, self._randoms)
        self._values, sizes = measure(
            [Limit.of(row, splitter) for row in inequalities], Evaluator()
        )
        self._sizes = np.where(np.isfinite(sizes), sizes, 0.0)

    def __call__(self, draws: Mapping[Random, Floats]) -> Mask:
        """For each draw and each row, whether the row holds."""
        flat = [draws[r].reshape(len(draws[r]), -1, order="F") for r in self._randoms]
        needed = (self._matrix @ np.hstack(flat).T).T if flat else np.zeros((1, self._values.size))
        tolerance = np.where((needed == needed[0]).all(axis=0), CERTAIN_ROUNDING, ATOM_ROUNDING)
        return needed <= self._values + tolerance * self._sizes
