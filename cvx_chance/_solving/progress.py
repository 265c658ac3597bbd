"""Notices when the loop has stopped getting anywhere."""

from collections.abc import Sequence

import numpy as np

from .._cuts.event import Event
from .._master.master import Answer
from .bracket import Bracket
from .instance import Trial

_MOST_UNSOUND = 8  # answers that gave neither a point nor a bound


class Progress:
    def __init__(self, events: Sequence[Event], bracket: Bracket):
        self._events, self._bracket = events, bracket
        self._patience = max((event.patience for event in events), default=3)
        self.reset()

    def reset(self) -> None:
        self._idle = self._unsound = 0
        self._best_yet = np.full(3, np.inf)
        self._newton_value, self._newton_gaps = np.inf, np.full(2, np.inf)

    def has_stopped(self, trial: Trial) -> bool:
        """Whether neither bound nor the excess risk has improved for a long while."""
        answer, bracket = trial.answer, self._bracket
        pairs = zip(trial.loads, self._events, strict=True)
        excess = sum(max(load / event.budget.total - 1, 0.0) for load, event in pairs)
        now = np.array([-bracket.lower, bracket.upper, excess])
        step = 1e-3 * bracket.tolerance(answer.value, answer.magnitude)
        improved = (now + np.array([step, step, 0.01 * min(excess, 1.0)]) < self._best_yet).any()
        self._idle = 0 if improved else self._idle + 1
        self._best_yet = np.minimum(self._best_yet, now)
        self._unsound += not (answer.admissible or answer.bound > -np.inf)
        return self._unsound > _MOST_UNSOUND or self._idle > self._patience

    def newton_is_closing(self, master: Answer, newton: Answer) -> bool:
        """Whether Newton's point is nearing the master's value, or its own steps are shrinking."""
        gaps = np.array([newton.value - master.value, abs(newton.value - self._newton_value)])
        least = [0.0, 1e-3 * self._bracket.tolerance(newton.value, newton.magnitude)]
        closing = (gaps < 0.7 * self._newton_gaps) & (gaps > least)
        self._newton_value, self._newton_gaps = newton.value, gaps
        return bool(closing.any())
