"""The keeper of the bounds, incumbent, clock and history, for the loop and the searches.

All values here are of the quantity that is minimised (see `Sense`). Only the records of the rounds,
which the user sees as they come, are in the terms of the user's objective.
"""

import time
from dataclasses import dataclass, field, replace
from typing import Any, Generic, Protocol, TypeVar

import cvxpy as cp
import numpy as np

from .._distributions import Estimate
from .._doubles import TINY
from .._master import Relaxation
from .._model.chance_set import Step
from .._model.task import Sense
from .._result import Round
from .._types import Floats, Numbers, Point
from . import stops
from .instance import Instance
from .options import Options
from .stops import Stop

#: No smaller risk is sought, since solvers could not tell one from this.
LEAST_RISK = 1e-9
#: The fraction of the objective's terms that solvers cannot resolve. No smaller gap is asked for.
_SOLVER_NOISE = 1e-9


@dataclass(frozen=True)
class Outcome:
    """How a solve ended. It has touched nothing of the user's."""

    status: str
    message: str
    #: Bounds on what is minimised. Both are infinite if it is proved infeasible or unbounded.
    lower: float
    upper: float
    #: The relative distance between the bounds, and what integration error adds to that.
    gap: float
    integration_gap: float = 0.0
    history: tuple[Round, ...] = ()
    solver: str = ""
    #: If the event was sampled, the number of draws that the plan was optimised on.
    scenarios: int = 0
    relaxation: Relaxation | None = None
    #: For the ordinary end of a search, the message without its figures. Python shows a warning
    #: once for each wording, so this one does not repeat in a loop.
    fixed_words: str = ""

    #: The plan, which is empty if there is none, and the minimised value there.
    point: Point = field(default_factory=dict)
    value: float | None = None
    #: For each of the task's `methods`, its probability at the plan and the dual of its level.
    estimates: list[Estimate] = field(default_factory=list)
    level_duals: list[Numbers] = field(default_factory=list)
    #: The duals of the deterministic constraints, by id.
    duals: dict[int, Any] = field(default_factory=dict)

    #: For a search to build on: the instance that was solved, and the plan in its master's columns.
    instance: Instance | None = None
    x: Floats | None = None

    def without_bound(self, sense: Sense, reason: str) -> "Outcome":
        """Withdraw the bound, from the history too, and with it any claim to a proof."""
        unproved = {cp.OPTIMAL: cp.OPTIMAL_INACCURATE, cp.INFEASIBLE: cp.INFEASIBLE_INACCURATE}
        least, greatest = sense.bounds(-np.inf, np.inf)
        if sense.sign > 0:
            history = [replace(record, lower_bound=least, gap=np.inf) for record in self.history]
        else:
            history = [replace(record, upper_bound=greatest, gap=np.inf) for record in self.history]
        status = unproved.get(self.status, self.status)
        return replace(
            self,
            status=status,
            message=reason,
            fixed_words="",
            lower=-np.inf,
            gap=np.inf,
            history=tuple(history),
        )


class Candidate(Protocol):
    """A feasible point that may become the incumbent."""

    @property
    def value(self) -> float: ...

    @property
    def magnitude(self) -> float:
        """The size of the objective's terms there, which limits how well their sum is known."""


C = TypeVar("C", bound=Candidate)


class Progress(Generic[C]):
    """What is known so far in one solve: ``lower <= optimum <= incumbent.value``."""

    def __init__(self, options: Options, sense: Sense, target_gap: float, started: float):
        self.options = options
        self.sense = sense
        self.target_gap = target_gap
        self.started = started
        self.deadline = options.deadline(started)
        self.lower = 0.0 if sense.is_probability else -np.inf
        self.incumbent: C | None = None
        self.history: list[Round] = []
        #: A cost that is small in the user's units, which sets the gap where the optimum is zero.
        self.least_cost = TINY
        self.is_called_off = False

    # The bounds

    @property
    def upper(self) -> float:
        return np.inf if self.incumbent is None else self.incumbent.value

    def offer(self, candidate: C) -> bool:
        """Make a feasible point the incumbent if it is the best so far, and say whether it is."""
        is_best = self.incumbent is None or candidate.value < self.upper
        if is_best:
            self.incumbent = candidate
        return is_best

    def raise_lower(self, bound: float) -> None:
        self.lower = max(self.lower, bound)

    def tolerance_at(self, value: float, magnitude: float = 0.0) -> float:
        """Return how far apart the bounds may be, near a value with terms of this magnitude."""
        if self.sense.is_probability:
            return max(self.target_gap * min(value, 1.0), LEAST_RISK)
        noise = min(self.target_gap, _SOLVER_NOISE)
        return max(self.target_gap * abs(value), noise * magnitude, noise * 10 * self.least_cost)

    @property
    def tolerance(self) -> float:
        """How far apart the bounds may be, at the incumbent."""
        magnitude = 0.0 if self.incumbent is None else self.incumbent.magnitude
        return self.tolerance_at(self.upper, magnitude)

    def is_matched_by(self, bound: float) -> bool:
        """Whether the incumbent is within the tolerance of this bound."""
        return self.upper < np.inf and self.upper - bound <= self.tolerance

    @property
    def closed(self) -> bool:
        # Both bounds of a goal are infinite when its best probability is zero.
        is_hopeless = self.incumbent is not None and self.lower == self.upper == np.inf
        return is_hopeless or self.is_matched_by(self.lower)

    def gap_to(self, bound: float) -> float:
        """Return the relative distance from the incumbent to a bound."""
        if self.incumbent is None:
            return np.inf
        if not self.sense.is_probability:
            return float(self.target_gap * max(self.upper - bound, 0.0) / self.tolerance)
        if np.exp(-self.upper) == 0:  # no distance is relative to a probability of zero
            return float(np.exp(-bound))
        return float(np.expm1(max(self.upper - bound, 0.0)))

    @property
    def gap(self) -> float:
        return self.gap_to(self.lower)

    def reported_bounds(self) -> tuple[float, float]:
        return min(self.lower, self.upper), self.upper

    # The clock and the history

    def limit_reached(self) -> Stop | None:
        """Return any reason to stop that the user has given."""
        if self.is_called_off:
            return stops.CALLED_OFF
        return self.options.limit_reached(len(self.history), self.deadline)

    def add_round(
        self, stage: str, iterations: int, cuts: int = 0, steps: tuple[Step, ...] = ()
    ) -> None:
        """End a round and show it to the user, who may call off the solve."""
        lower_bound, upper_bound = self.sense.bounds(*self.reported_bounds())
        record = Round(
            number=len(self.history) + 1,
            stage=stage,
            lower_bound=lower_bound,
            upper_bound=upper_bound,
            gap=self.gap,
            cuts=cuts,
            iterations=iterations,
            seconds=time.perf_counter() - self.started,
            steps=steps,
        )
        self.history.append(record)
        if not self.options.report(record):
            self.is_called_off = True

    def outcome(self, stop: Stop, **details: Any) -> Outcome:
        """End the solve for this reason. ``details`` are further fields of the `Outcome`."""
        lower, upper = self.reported_bounds()
        gap = self.gap
        if stop.status in (cp.INFEASIBLE, cp.UNBOUNDED):
            lower = upper = stops.VALUE_OF_VERDICT[stop.status]
            gap = 0.0
        history = tuple(self.history)
        return Outcome(stop.status, stop.reason, lower, upper, gap, history=history, **details)
