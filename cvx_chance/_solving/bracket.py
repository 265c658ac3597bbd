"""The bounds on the optimum, and the point that gives the upper one."""

import numpy as np

from .._master.master import Answer
from .instance import Trial

_NOISE = 1e-9  # of the objective's terms: what solvers cannot resolve


class Bracket:
    def __init__(self, gap: float, least_cost: float):
        self._gap, self._least_cost = gap, least_cost
        #: The lower bound that the gap is measured to, and the same widened by integration error.
        self.lower = self.sure_lower = -np.inf
        self.best: Trial | None = None
        #: The best point that needs the tolerance of the promise, for when no other closes the gap.
        self.second: Trial | None = None

    @property
    def upper(self) -> float:
        return np.inf if self.best is None else self.best.value

    @property
    def gap(self) -> float:
        return np.inf if self.best is None else self._gap_of(self.best, self.lower)

    @property
    def integration_gap(self) -> float:
        """How much further apart the integration error puts the bounds."""
        if self.best is None or self.lower <= self.sure_lower:
            return 0.0
        return self._gap_of(self.best, self.sure_lower) - self.gap

    @property
    def closed(self) -> bool:
        return self.gap <= self._gap

    @property
    def crossed(self) -> bool:
        """Whether a feasible point undercuts the lower bound, which shows a solver to be wrong."""
        best = self.best
        if best is None or not best.feasible:
            return False
        # Its rows hold only to a tolerance, which the tightest gaps would not cover.
        allowed = self.tolerance(best.value, best.answer.magnitude) * max(1.0, 1e-6 / self._gap)
        return self.sure_lower - best.value > allowed

    def tolerance(self, value: float, magnitude: float) -> float:
        """The gap in the objective's units."""
        floor = min(self._gap, _NOISE) * max(magnitude, 10 * self._least_cost)
        return max(self._gap * abs(value), floor)

    def effort_gaps(self, loosest: float = 0.0) -> tuple[float, float]:
        """The relative and absolute gaps for a master solve, which leave room for ours."""
        return max(self._gap / 2, loosest), self.tolerance(0.0, 0.0) / 2

    def raise_lower(self, answer: Answer) -> None:
        self.lower = max(self.lower, answer.bound)
        self.sure_lower = max(self.sure_lower, answer.sure_bound)

    def offer(self, trial: Trial, safe: bool) -> None:
        if trial.feasible and safe:
            if trial.value < self.upper:
                self.best = trial
        elif trial.acceptable and (self.second is None or trial.value <= self.second.value):
            self.second = trial

    def settle(self, only_to_close: bool = True) -> None:
        """Take the second-best kind of point, since the best kind has not closed the gap."""
        second = self.second
        if second is None or self.closed or second.value >= self.upper:
            return
        if not only_to_close or self._gap_of(second, self.lower) <= self._gap:
            self.best = second

    def reopen(self) -> None:
        """Forget what rested on an integration that proved too coarse."""
        self.lower, self.best, self.second = self.sure_lower, None, None

    def _gap_of(self, trial: Trial, lower: float) -> float:
        tolerance = self.tolerance(trial.value, trial.answer.magnitude)
        return self._gap * max(trial.value - lower, 0.0) / tolerance
