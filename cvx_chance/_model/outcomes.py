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


class Outcomes:
    """Inequalities at the variables' current values."""

    def __init__(self, inequalities: Sequence[cp.Constraint], randoms: Sequence[Random]):
        splitter, self._randoms = Splitter(at_point=True), randoms
        self._bent: list[list[cp.Expression]] = []
        if any(splitter.dependence(row.expr).bent for row in inequalities):
            self._bent = [[broadcast(side, row.shape) for side in row.args] for row in inequalities]
            return
        self._matrix = splitter.matrix([row.expr for row in inequalities], self._randoms)
        limits = [Limit.of(row, splitter) for row in inequalities]
        self._values, self._sizes = measure(limits, Evaluator())

    def __call__(self, draws: Mapping[Random, Floats]) -> Mask:
        """For each draw and each row, whether the row holds."""
        if self._bent:
            batch = Batch({random: draws[random] for random in self._randoms}, at_point=True)
            needed, values = (
                np.vstack([*map(batch, own)]).T for own in zip(*self._bent, strict=True)
            )
            sizes = abs(needed) + abs(values)
            same = (values == values[0]).all(axis=0)
        else:
            flat = [draws[r].reshape(len(draws[r]), -1, order="F") for r in self._randoms]
            values, sizes, same = self._values, self._sizes, True
            needed = (self._matrix @ np.hstack(flat).T).T if flat else np.zeros((1, values.size))
        tolerance = certain_tolerance(np.atleast_2d(sizes).max(axis=0))
        certain = same & (np.ptp(needed, axis=0) <= tolerance)
        atoms = ATOM_ROUNDING * np.where(np.isfinite(sizes), sizes, 0.0)
        return needed <= values + np.where(certain, tolerance, atoms)
