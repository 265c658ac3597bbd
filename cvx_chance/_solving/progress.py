"""Notices when the loop has stopped getting anywhere."""

from collections.abc import Sequence

import numpy as np

from .._sets.base import ChanceSet
from .bounds import Bounds
from .instance import Iterate

#: Of the gap: a bound or a point that moves by less has not moved.
LEAST_GAIN = 1e-3
_MOST_UNSOUND = 8  # solutions that gave neither a point nor a bound


class Progress:
    def __init__(self, sets: Sequence[ChanceSet], bounds: Bounds):
        self._bounds, self._patience = bounds, max((each.patience for each in sets), default=3)
        self.reset()

    def reset(self) -> None:
        self._idle = self._unsound = 0
        self._best_yet = np.full(3, np.inf)

    def has_stopped(self, iterate: Iterate) -> bool:
        """Whether neither bound nor the excess risk has improved for a long while."""
        solution, bounds = iterate.solution, self._bounds
        excess = sum(max(share - 1, 0.0) for share in iterate.budgets_used)
        now, step = (
            np.array([-bounds.lower, bounds.upper, excess]),
            LEAST_GAIN * bounds.tolerance(solution),
        )
        improved = (now + np.array([step, step, 0.01 * min(excess, 1.0)]) < self._best_yet).any()
        self._idle = 0 if improved else self._idle + 1
        self._best_yet = np.minimum(self._best_yet, now)
        self._unsound += not (solution.admissible or solution.bound > -np.inf)
        return self._unsound > _MOST_UNSOUND or self._idle > self._patience
