"""``Maximize(prob(...))``, as a short sequence of chance-constrained problems.

Each asks for the greatest slack t by which all the random rows can clear a trial level. Its point
is close to the best one even when the level is not, so the next trial is set just above that
point's probability. A trial whose slack is proved negative is out of reach, and ends the search.
"""

import time
from dataclasses import replace

import cvxpy as cp
import numpy as np

from .. import _cvxpy
from .._errors import NotConvexError
from .._laws.joint import Estimate
from .._model.probability import Probability
from .._model.rows import by_inequality
from .._result import Result, Round
from .instance import Memory
from .options import Options, generator
from .outcome import Outcome, run

_EXTREME = 1e-9  # the least risk, and the least probability, that is sought
_FIRST_LEVELS = (0.9, 0.99, 0.9999, 1 - 1e-6)
_MOST_TRIALS = 100


def maximise(problem: cp.Problem, options: Options, memory: Memory) -> Outcome:
    with _cvxpy.values_kept(problem.variables()):
        return _Search(problem, options, memory).run()


class _Search:
    def __init__(self, problem: cp.Problem, options: Options, memory: Memory):
        self._problem, self._options, self._memory = problem, options, memory
        self._event: Probability = problem.objective.expr
        self._began, self._rng = time.perf_counter(), generator(options.rng)
        self._slack = cp.Variable()
        self._best: Outcome | None = None
        self._estimate = Estimate(1.0, 0.0)
        self._low, self._high = 0.0, 1.0
        self._history: list[Round] = []

    def run(self) -> Outcome:
        gap, outcome = self._options.gap or 1e-6, self._first_trial()
        status, message, reach = cp.OPTIMAL, "", 1.0
        while True:
            result = outcome.result
            if self._best is None and result.status != cp.INFEASIBLE:
                return self._finish(outcome, result.status, result.message)
            if self._best is None:
                return self._unreachable(outcome)
            low, error = self._low, self._estimate.error
            step = max(gap * min(low, 1 - low), 4 * error, _EXTREME)
            if self._high - low <= 1.5 * step * (reach if error else 1.0):
                break
            if result.status == cp.USER_LIMIT or len(self._history) >= self._most_trials():
                status, message = cp.USER_LIMIT, "Stopped at a limit; raise it to go on."
                break
            if reach > 100:
                status, message = cp.OPTIMAL_INACCURATE, "The search for the best level stalled."
                break
            level = min(low + step * reach, (low + self._high) / 2 if reach > 1 else 1 - _EXTREME)
            outcome = self._try(level)
            if self._high > level and self._low < low + step * reach / 2:
                reach *= 2
        if status == cp.OPTIMAL and error > self._options.risk_tol * self._estimate.risk:
            status = cp.OPTIMAL_INACCURATE
            message = f"The integration error reached {error:.2g}, short of risk_tol."
        return self._finish(self._best, status, message)

    def _most_trials(self) -> int:
        return self._options.max_rounds or _MOST_TRIALS

    def _first_trial(self) -> Outcome:
        """Concavity matters only above the best level, so a refusal lower down is not final."""
        for level in _FIRST_LEVELS[:-1]:
            try:
                return self._try(level)
            except NotConvexError:
                continue
        return self._try(_FIRST_LEVELS[-1])

    def _unreachable(self, outcome: Outcome) -> Outcome:
        """No slack helps, so a certain row or the rest of the problem is infeasible."""
        rest = self._solve(cp.Minimize(0), [])
        if not rest.result._point and self._problem.constraints:
            return self._finish(rest, rest.result.status, rest.result.message)
        self._high = 0.0
        idle = {v.id: v.project(np.zeros(v.shape)) for v in self._event.variables()}
        self._best = replace(rest, result=replace(rest.result, _point=idle | rest.result._point))
        return self._finish(self._best, cp.OPTIMAL, "")

    def _try(self, level: float) -> Outcome:
        """Find the greatest slack at this level, and narrow the bounds by it."""
        slack, event = self._slack, self._event
        spreads = by_inequality(event._rows().spreads(level), [i.shape for i in event.inequalities])
        rows = []
        for inequality, own in zip(event.inequalities, spreads, strict=True):
            low, high = inequality.args
            rows.append(low + slack * own <= high if own.any() else inequality)
        # The offset makes the relative gap an absolute one where it matters, at zero slack.
        outcome = self._solve(cp.Maximize(slack + 1), [Probability(rows) >= level, slack <= 50])
        self._offer(outcome)
        if outcome.result.upper_bound < 1 - 1e-9:
            self._high = min(self._high, level)
        elif self._best is not None and 1 - self._estimate.risk < level - self._estimate.error:
            # The slack is zero within tolerance, as when a capacity equals an atom.
            plain = self._solve(cp.Minimize(0), [event >= level])
            self._offer(plain)
            if plain.result.status == cp.INFEASIBLE:
                self._high = min(self._high, level)
        self._record(outcome.result)
        return outcome

    def _solve(self, objective: cp.Minimize | cp.Maximize, more: list[cp.Constraint]) -> Outcome:
        options, limit = self._options, self._options.time_limit
        if limit is not None:
            limit = max(limit - (time.perf_counter() - self._began), 0.0)
        inner = replace(
            options,
            gap=options.gap and options.gap / 10,
            time_limit=limit,
            max_rounds=None,
            verbose=False,
            callback=None,
            rng=self._rng,
        )
        if not self._estimate.error and self._best is not None:
            inner = replace(inner, gap=inner.gap or 1e-7)
        return run(cp.Problem(objective, self._problem.constraints + more), inner, self._memory)

    def _offer(self, outcome: Outcome) -> None:
        if not outcome.result._point:
            return
        _cvxpy.assign(self._problem.variables(), outcome.result._point)
        current = self._event._current()
        assert current is not None
        estimate = current[0].estimate(current[1], self._options.risk_tol / 2, self._rng)
        low = max(1 - estimate.risk - estimate.error, 0.0)
        if self._best is None or low > self._low:
            self._best, self._estimate, self._low = outcome, estimate, low

    def _gap(self) -> float:
        return max(self._high - self._low, 0.0) / max(self._low, 1e-3)

    def _record(self, result: Result) -> None:
        last = (
            result.history[-1] if result.history else Round(0, "continuous", 0, 0, 0, 0, 0, 0, ())
        )
        record = replace(
            last,
            number=len(self._history) + 1,
            lower_bound=self._low,
            upper_bound=max(self._high, self._low),
            gap=self._gap(),
            iterations=sum(each.iterations for each in result.history),
            seconds=time.perf_counter() - self._began,
            steps=(),
        )
        self._history.append(record)
        if not self._options.report(record):
            self._options = replace(self._options, max_rounds=1)

    def _finish(self, outcome: Outcome, status: str, message: str) -> Outcome:
        found = self._best is not None
        value = 1 - self._estimate.risk if found else None
        low, high = self._low, max(self._high, value or 0.0)
        if status == cp.INFEASIBLE:
            low = high = value = -np.inf
        events = {id(c.args[0]) for c in self._problem.constraints}
        estimates = [(self._event, self._estimate)] * found
        estimates += [pair for pair in outcome.estimates if id(pair[0]) in events]
        result = replace(
            outcome.result,
            status=status,
            value=value,
            lower_bound=low,
            upper_bound=high,
            gap=self._gap(),
            history=tuple(self._history),
            message=message,
            probabilities=tuple((event._title(), 1 - each.risk) for event, each in estimates),
            seconds=time.perf_counter() - self._began,
        )
        return Outcome(result, {}, estimates)
