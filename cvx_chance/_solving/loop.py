"""The one loop: solve the master, test its point, cut, until the bounds meet.

With integers a round is in one of three stages. The relaxation is tightened first. Then integer
masters, which give the lower bound, alternate with rounds at fixed integer values, which give
feasible points and cuts near them.
"""

import time
from dataclasses import replace
from typing import Any

import cvxpy as cp
import numpy as np

from .._laws.base import OutOfTimeError
from .._laws.joint import Estimate
from .._master.master import Answer
from .._master.program import INFEASIBLE_OR_UNBOUNDED, Effort
from .._result import Round
from .._types import Floats
from . import stops
from .bracket import Bracket
from .feasible import seek_feasible
from .instance import RISK_SLACK, Instance, Trial
from .margins import Margins
from .options import Options
from .progress import Progress
from .stops import Stop

_MOST_RESTARTS = 4
_ROUGH_GAP = 1e-3
CONTINUOUS, RELAXED, INTEGER, FIXED = "continuous", "relaxed", "integer", "fixed"


class Loop:
    def __init__(self, instance: Instance, options: Options, began: float):
        self._instance, self._master, self._options = instance, instance.master, options
        self._began = began
        self._deadline = options.deadline(began)
        gap = options.gap or (1e-4 if instance.integrated else 1e-6)
        self.bracket = Bracket(gap, self._master.least_cost)
        self.history: list[Round] = []
        self.estimates: list[Estimate] = []
        #: The last answer that had multipliers.
        self.priced: Answer | None = None
        #: Set once a master is unbounded: any feasible point then makes the problem so.
        self._unbounded: str | None = None
        self.margins = Margins(instance.spreads, instance.earlier_depth)
        self._stage = RELAXED if self._master.has_integers else CONTINUOUS
        self._integers: Answer | None = None
        #: Whether the last integer master was solved only roughly.
        self._rough = False
        self._last: Trial | None = None
        self._restarts = self._cuts_at_integer = 0
        self._progress = Progress(instance.events, self.bracket)

    def run(self) -> Stop:
        stop = None
        while stop is None:
            try:
                stop = self._limit() or self._round()
                if stop is not None and stop.status in (cp.USER_LIMIT, cp.SOLVER_ERROR):
                    stop = self._salvage(stop)
            except OutOfTimeError:
                stop = stops.at_limit("time_limit", self._options.time_limit)
            if stop is not None and self.bracket.best is not None:
                stop = self._confirm(stop)
        if self.bracket.best and self._stage != CONTINUOUS and self._instance.pool.doubt.any():
            # An integer master has no multipliers to widen its bound by, so it is solved again.
            self._instance.pool.loosen()
            self._rough = False
            widened = self._master.solve(self._effort(), 0 * self._instance.spreads, integer=True)
            self.bracket.sure_lower = max(self.bracket.sure_lower, widened.sure_bound)
        return stop

    def bounds(self) -> tuple[float, float]:
        """The bounds on the user's objective, whichever way it points."""
        if self._unbounded:
            return -np.inf, np.inf
        upper = self.bracket.upper
        lower = -np.inf if self.bracket.crossed else min(self.bracket.sure_lower, upper)
        if self.bracket.best is not None:
            lower, upper = lower + self.bracket.best.excess, upper + self.bracket.best.excess
        return (lower, upper) if self._instance.sign > 0 else (-upper, -lower)

    def _limit(self) -> Stop | None:
        return self._options.limit(len(self.history), self._deadline)

    def _effort(self) -> Effort:
        gaps = self.bracket.effort_gaps(
            _ROUGH_GAP if self._rough and self._stage == INTEGER else 0.0
        )
        return Effort(self._deadline, *gaps)

    def _round(self) -> Stop | None:
        stage, before = self._stage, (len(self._instance.pool), self.bracket.lower)
        if stage == INTEGER:
            # Until there is a point, a rough solve shows just as well where cuts are needed.
            found = self.bracket.best or self.bracket.second
            self._rough = bool(self._instance.spreads.any() and not found)
        answer, margins = self._solve_master()
        if stage != FIXED:
            self.bracket.raise_lower(answer)
        trial = None
        if answer.x is None:
            stop = self._without_point(answer)
        else:
            trial = self._last = self._cut(answer, margins)
            stop = self._advance(answer, trial, *before)
        if not self._options.report(self._record(stage, answer, trial)):
            return stop or stops.CALLED_OFF
        return stop

    def _solve(self, margins: Floats, **how: Any) -> Answer:
        fix = self._integers if self._stage == FIXED else None
        how = {"integer": self._stage == INTEGER, "fix": fix, **how}
        return self._master.solve(self._effort(), margins, **how)

    def _solve_master(self) -> tuple[Answer, Floats]:
        none = 0 * self._instance.spreads
        if self._stage in (CONTINUOUS, FIXED):
            # The paper's master has no margin; its feasible points come from a second solve.
            depth = 0.0 if self._options.cuts == "ray" else self.margins.depth
            margins = self.margins.at(depth)
            if margins.any():
                answer = self._solve(margins)
                if answer.admissible:
                    return answer, margins
                self.margins.retreat(depth)
        return self._solve(none), none

    def _cut(self, answer: Answer, margins: Floats) -> Trial:
        """Test and cut at the master's point, or at a better one that the laws' curvature gives."""
        answers = [answer]
        models = [model for event in self._instance.events for model in event.curvatures()]
        if models and self._stage != INTEGER:
            steady = self._solve(margins, curvature=(models, self.priced or answer))
            if steady.admissible:
                # The master's own point is cut too when Newton's points stop closing in.
                closing = self._progress.newton_is_closing(answer, steady)
                answers = [steady] if closing else [answer, steady]
        for each in answers:
            trial = self._instance.examine(each)
            if self._stage != RELAXED:
                self._offer(trial)
            self._instance.refine(trial)
        if trial.answer.cut_prices is not None:
            self.priced = trial.answer
        return trial

    def _offer(self, trial: Trial) -> None:
        if self._unbounded:
            trial = replace(trial, value=0.0)
        self.bracket.offer(trial, safe=not self.margins.at_risk(trial).any())

    def _advance(self, answer: Answer, trial: Trial, cuts: int, lower: float) -> Stop | None:
        """Decide what the next round does, or that there is none."""
        bracket, margins = self.bracket, self.margins
        tolerance = bracket.tolerance(answer.value, answer.magnitude)
        fresh = len(self._instance.pool) > cuts
        if self._stage == RELAXED:
            gain = bracket.lower - lower
            if not (fresh and gain > max(tolerance, 1e-5 * abs(answer.value))):
                self._stage = INTEGER
            return None
        depth = margins.depth
        margins.tune(trial.answer.row_prices, tolerance)
        if self._options.cuts == "ray" and self._stage != INTEGER and not bracket.closed:
            self._seek(trial, tries=1)
        if stop := self._finished():
            return stop
        if self._stage == INTEGER:
            repeated = self._integers is not None and np.all(self._integers.x == answer.x)
            if (repeated and not self._rough) or self._progress.has_stopped(trial):
                return stops.STALLED
            self._stage, self._integers, self._cuts_at_integer = FIXED, answer, cuts
            margins.renew()
            return None
        moved = margins.nudge(trial) or fresh or not 0.7 * depth <= margins.depth <= 1.4 * depth
        moving = (
            moved or (not trial.feasible and margins.deepen())
        ) and not self._progress.has_stopped(trial)
        if self._stage == FIXED:
            exhausted = answer.bound >= bracket.upper - tolerance / 2
            return None if moving and not exhausted else self._free_integers()
        return None if moving else self._stall()

    def _finished(self) -> Stop | None:
        if self._unbounded and (self.bracket.best or self.bracket.second):
            self.bracket.reopen()
            return Stop(self._unbounded, "The objective improves without limit at feasible points.")
        return stops.CLOSED if self.bracket.closed else None

    def _stall(self) -> Stop | None:
        self.bracket.settle()
        if self.bracket.closed:
            return stops.CLOSED
        if self._options.solver is None and self._master.switch_solver():
            self._progress.reset()
            self.margins.renew()
            return None
        return stops.STALLED

    def _free_integers(self) -> Stop | None:
        self.bracket.settle()
        self._stage = INTEGER
        same_master = len(self._instance.pool) == self._cuts_at_integer and not self._rough
        return self._finished() or (stops.STALLED if same_master else None)

    def _without_point(self, answer: Answer) -> Stop | None:
        status, bounded = answer.status, self.bracket.lower > -np.inf or self._unbounded
        if self._stage == FIXED:
            return self._free_integers()
        if status == INFEASIBLE_OR_UNBOUNDED:
            status = cp.INFEASIBLE if bounded else cp.UNBOUNDED
        if status in (cp.UNBOUNDED, cp.UNBOUNDED_INACCURATE) and not bounded:
            # Raising a side never raises the risk, so the master's ray serves the problem too.
            self._unbounded = status
            self._master.drop_objective()
            return None
        if status in (cp.INFEASIBLE, cp.INFEASIBLE_INACCURATE) and self.bracket.best is None:
            return self._infeasible(status)
        if status == cp.USER_LIMIT:
            return self._limit() or Stop(
                status, f"{self._master.solver_name} reached its own limit."
            )
        reason = (
            f"{self._master.solver_name} failed on the master problem ({answer.status}). "
            f"{self._master.complaint or 'Try another solver, or better scaled data.'}"
        )
        if not self.history:
            raise cp.SolverError(reason)
        return Stop(cp.SOLVER_ERROR, reason)

    def _infeasible(self, status: str) -> Stop | None:
        if self.bracket.second is not None:
            return stops.STALLED
        if self._instance.pool.doubt.any():
            return None if self._restart(self._last) else stops.TOO_CLOSE_TO_CALL
        return stops.infeasible(status, self._master.deterministic_part_is_feasible(self._effort()))

    def _restart(self, sharpen_at: Trial | None) -> bool:
        """Go on with a finer integration, keeping of the old cuts only what is sure."""
        self._restarts += 1
        if self._restarts > _MOST_RESTARTS:
            return False
        self._instance.pool.loosen()
        self.bracket.reopen()
        # The first time, loosened cuts may be all it takes to settle the matter.
        if sharpen_at is not None and (self.estimates or self._restarts > 1):
            for event, y in zip(self._instance.events, sharpen_at.sides, strict=True):
                event.sharpen(y)
        self._progress.reset()
        self._integers = None
        self._stage = INTEGER if self._stage == FIXED else self._stage
        return True

    def _seek(self, trial: Trial, tries: int) -> None:
        for found in seek_feasible(
            self._instance, self.margins, trial, self._solve, tries, self.bracket.best is None
        ):
            self._offer(found)

    def _salvage(self, stop: Stop) -> Stop:
        """The loop must end with the gap open: look once more for a feasible point."""
        self.bracket.settle(only_to_close=False)
        last = self._last
        if last is not None and self.bracket.best is None:
            grace = 0.1 + 0.2 * (self._options.time_limit or 0.0)
            self._deadline = max(self._deadline, time.perf_counter() + grace)
            self._rough = True
            if self._stage == FIXED:
                self._seek(last, tries=2)
            if self.bracket.best is None:
                self._stage = CONTINUOUS if self._stage == CONTINUOUS else INTEGER
                self._seek(last, tries=6)
            self.bracket.settle(only_to_close=False)
        return self._finished() or stop

    def _confirm(self, stop: Stop) -> Stop | None:
        """Check the point afresh. One that fails is never returned."""
        best, chances = self.bracket.best, self._instance.chances
        assert best is not None
        self.estimates = self._instance.final_estimates(best)
        pairs = list(zip(chances, self.estimates, strict=True))
        if not all(estimate.meets(chance.level, RISK_SLACK) for chance, estimate in pairs):
            if stop.status == cp.OPTIMAL and self._instance.integrated and self._restart(best):
                return None
            self.bracket.best = self.bracket.second = None
            return stops.UNCONFIRMED if stop.status == cp.OPTIMAL else stop
        errors = [e.error / max(min(c.level, 1 - c.level), min(e.risk, e.chance)) for c, e in pairs]
        if stop is stops.STALLED and not self._master.gives_bound:
            stop = stops.without_bound(self._master.solver_name)
        return stops.with_point(stop, self.bracket.crossed, errors, self._options.risk_tol)

    def _record(self, stage: str, answer: Answer, trial: Trial | None) -> Round:
        steps = []
        if trial is not None:
            each = zip(self._instance.chances, trial.values, trial.loads, strict=True)
            steps = [c.event.report(c.constraint.id, values, load) for c, values, load in each]
        record = Round(
            *(len(self.history) + 1, stage, *self.bounds(), self.bracket.gap),
            cuts=len(self._instance.pool),
            iterations=answer.iterations,
            seconds=time.perf_counter() - self._began,
            steps=tuple(steps),
        )
        self.history.append(record)
        return record
