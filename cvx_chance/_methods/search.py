"""What the methods that are not convex share: a search over convex problems for the loop."""

import time
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, TypeVar

import cvxpy as cp
import numpy as np

from .._distributions import Estimate
from .._expressions.graph import Evaluator
from .._loop import stops
from .._loop.instance import WarmStart
from .._loop.options import Options, generator
from .._loop.progress import Outcome, Progress
from .._loop.run import run
from .._loop.stops import Stop
from .._master import Effort, Master, NodeLimit, Relaxation
from .._model.method import Method
from .._model.task import Sense, Task
from .._types import Numbers, Point

T = TypeVar("T")

#: The usual end of the message of a search whose bounds have not met.
ADVICE_TO_SET_TIME_LIMIT = "A time_limit gives the search that long to narrow them."
#: A bound that is so many tolerances above a plan is off by far more than round-off explains.
_REFUTING_TOLERANCES = 10
#: What a solve is counted as: a fixed part, and parts for each entry of its matrix, which grow
#: with the pivots of the simplex method or the steps of an interior-point method.
_SECONDS_PER_SOLVE = 0.015
_SECONDS_PER_ENTRY = 3e-6
_SECONDS_PER_ENTRY_AND_PIVOT = 5e-9
_SECONDS_PER_ENTRY_AND_STEP = 5e-7
#: The fraction of the first two parts that a solve takes if its model is already in the solver.
_SET_UP_IF_PERSISTENT = 0.1


class SearchedMethod(Method):
    """A method whose constraint the loop cannot take, and which leads a `Search` instead."""

    #: If a problem has several kinds, the one with the greatest precedence searches for them all.
    precedence = 0

    def search(self, search: "Search") -> Outcome:
        """Find a plan for all of ``search.searched``, and a bound."""
        raise NotImplementedError


@dataclass(frozen=True)
class Plan:
    """The outcome of a convex problem, whose point meets the searched constraints too."""

    outcome: Outcome
    #: The probabilities of the searched constraints, and the duals of their levels if known.
    estimates: Sequence[Estimate]
    level_duals: Sequence[Numbers]
    value: float
    magnitude: float = 0.0


class Clock:
    """The clock by which a search shares out its effort.

    Under a time limit it reads real seconds. Without one, an answer must not depend on the speed of
    the machine, so it counts work, at rates that make a unit about a second on an ordinary core.
    """

    def __init__(self, has_time_limit: bool):
        self.has_time_limit = has_time_limit
        self._work = 0.0

    def now(self) -> float:
        return time.perf_counter() if self.has_time_limit else self._work

    def count_solve(
        self, entries: int, iterations: int = 0, is_persistent: bool = False, is_linear: bool = True
    ) -> None:
        """Count the work of one solve, whose matrix has this many entries."""
        set_up = _SECONDS_PER_SOLVE + entries * _SECONDS_PER_ENTRY
        if is_persistent:
            set_up *= _SET_UP_IF_PERSISTENT
        per_iteration = _SECONDS_PER_ENTRY_AND_PIVOT if is_linear else _SECONDS_PER_ENTRY_AND_STEP
        self._work += set_up + entries * iterations * per_iteration

    def real_time(self, deadline: float) -> float:
        """Convert a deadline of this clock to one of `time.perf_counter`, which may be never."""
        return deadline if self.has_time_limit else np.inf

    def limits(self, deadline: float) -> dict[str, Any]:
        """Return the options that make one solve end by about this deadline."""
        seconds_left = max(deadline - self.now(), 0.0)
        if self.has_time_limit:
            return {"time_limit": seconds_left}
        return {"node_limit": NodeLimit(seconds_left)}


class Search(Progress[Plan]):
    """The `Progress` of a search, with the means to solve its convex problems.

    When a probability is maximised, the objective is -log P, and the goal is last of `searched`.
    """

    def __init__(self, task: Task, searched: Sequence[Method], options: Options):
        target_gap = options.gap_for(integrated=False)
        super().__init__(options, task.sense, target_gap, time.perf_counter())
        self._whole_task = task
        self.searched = searched
        convex = [method for method in task.chance_constraints if method not in searched]
        #: The task without the searched constraints and the goal.
        self.task = replace(
            task, chance_constraints=convex, sense=Sense.of(task.objective), goal=None
        )
        self.rng = generator(options.rng)
        self.clock = Clock(has_time_limit=self.deadline < np.inf)
        #: The relaxation that the result hands to the user, if there is one.
        self.relaxation: Relaxation | None = None
        self._solver_name = ""
        self._iterations_in_round = 0

    @property
    def has_goal(self) -> bool:
        return self.sense.is_probability

    @property
    def has_integers(self) -> bool:
        attributes = [variable.attributes for variable in self.task.variables]
        return any(kinds["integer"] or kinds["boolean"] for kinds in attributes)

    # Solving convex problems

    def solve(
        self,
        task: Task,
        warm_start: WarmStart | None = None,
        time_limit: float = np.inf,
        **changes: Any,
    ) -> Outcome:
        """Solve one convex problem, with these changes to the user's options."""
        options = self.options.quiet().until(self._current_deadline)
        inner: dict[str, Any] = {
            "gap": self.options.gap and self.target_gap / 2,
            "max_rounds": None,
            "rng": self.rng,
            "time_limit": min(options.seconds, time_limit),
        }
        outcome = run(task, replace(options, **inner | changes), warm_start or WarmStart())
        assert outcome.instance is not None
        master = outcome.instance.master
        iterations = sum(record.iterations for record in outcome.history)
        self.count_solve(master, master.nonzero_count, iterations)
        return outcome

    def count_solve(
        self, master: Master, entries: int, iterations: int, is_persistent: bool = False
    ) -> None:
        """Take note of a solve, whose matrix had so many entries, and perhaps was not compiled."""
        self._solver_name = master.solver_name
        self.least_cost = max(self.least_cost, master.least_cost)
        self._iterations_in_round += iterations
        self.clock.count_solve(
            entries, iterations, is_persistent, master.is_linear or master.has_integers
        )

    def effort(self, accuracy: float = 0.0) -> Effort:
        """Return what to ask of a solver that the search calls directly."""
        deadline = self.deadline if self.incumbent else np.inf
        return Effort(deadline, self.target_gap / 2, 0.0, accuracy, self.options.tick)

    def relax_by(self, outcome: Outcome, constraints: list[cp.Constraint]) -> None:
        """Hand out this outcome's cuts as the relaxation, with these for the searched events."""
        assert outcome.relaxation is not None
        all_constraints = [*self.task.constraints, *constraints]
        self.relaxation = replace(outcome.relaxation, deterministic=all_constraints)

    # Plans

    def cost(self, point: Point) -> float:
        """Return the convex task's objective at a point, as it is minimised."""
        return self.task.sense.sign * float(Evaluator(point)(self.task.objective.expr).item())

    def plan(
        self, outcome: Outcome, estimates: Sequence[Estimate], level_duals: Sequence[Numbers] = ()
    ) -> Plan:
        """Value a point that meets every level. A goal's error is counted against it."""
        if not self.has_goal:
            return Plan(outcome, estimates, level_duals, self.cost(outcome.point))
        goal = estimates[-1]
        load = goal.load
        if goal.error:
            with np.errstate(divide="ignore"):
                load = -np.log(max(goal.chance - goal.error, 0.0))
        return Plan(outcome, estimates, level_duals, float(load))

    # The clock and the history

    @property
    def _current_deadline(self) -> float:
        """The deadline, or until there is a plan, that plus one second plus 20% of the limit."""
        if self.incumbent:
            return self.deadline
        return self.deadline + 1.0 + 0.2 * (self.options.time_limit or 0)

    def goes_on(self) -> bool:
        """Whether to take another step."""
        if self.closed or self.is_called_off:
            return False
        return not self.options.limit_reached(len(self.history), self._current_deadline)

    def sampling_deadline(self) -> float:
        """Return when a pass over many draws must end, so that ten fit in the time limit."""
        return time.perf_counter() + self.options.seconds / 10

    def record(self, stage: str, cuts: int = 0) -> None:
        self.add_round(stage, self._iterations_in_round, cuts)
        self._iterations_in_round = 0

    # The end

    def end_as(self, outcome: Outcome) -> Outcome:
        """End as a convex problem did, which was infeasible or unbounded and settles the matter."""
        return self._end_without_plan(Stop(outcome.status, outcome.message))

    def raise_lower_unless_refuted(self, bound: float) -> None:
        """Take a bound that a sample or a solver's tolerance could have made false.

        If the incumbent is clearly cheaper, the bound is false, and shows nothing.
        """
        if bound <= self.upper + _REFUTING_TOLERANCES * self.tolerance:
            self.raise_lower(min(bound, self.upper))

    def end_unbounded_on_sample(self) -> Outcome:
        reason = "The objective improves without limit on the draws that were tried."
        return self._end_without_plan(Stop(cp.UNBOUNDED_INACCURATE, reason))

    def end_by_bounds(self, why: str, cure: str, scenarios: int = 0) -> Outcome:
        """End with the status that the bounds allow.

        ``why`` says why they may not have met, and ``cure`` what to do about it. ``scenarios`` is
        the number of draws that the plan was optimised on, if the event was sampled.
        """
        fixed_words = ""
        if self.lower > self.upper + _REFUTING_TOLERANCES * self.tolerance:
            self.lower = -np.inf
            stop = stops.CROSSED
        elif self.closed:
            stop = Stop(cp.OPTIMAL, why if scenarios else "")
        elif self.incumbent:
            stop = self.limit_reached() or Stop(cp.OPTIMAL_INACCURATE, cure)
            fixed_words = f"{why} {stop.reason}".strip()
            stop = replace(stop, reason=f"{why} {self._describe_gap()} {stop.reason}".strip())
        elif self.lower == np.inf and scenarios:  # a sample proves nothing
            self.lower = -np.inf
            stop = stops.infeasible(cp.INFEASIBLE_INACCURATE, None)
        elif self.lower == np.inf:
            stop = stops.infeasible(cp.INFEASIBLE, None)
        else:
            stop = self.limit_reached() or Stop(
                cp.USER_LIMIT,
                f"{why} No point that meets the level was found, though there may be one; "
                "cp.Maximize(prob(...)) finds a level that can be met.",
            )
        return replace(self.end_with(stop), scenarios=scenarios, fixed_words=fixed_words)

    def end_with(self, stop: Stop) -> Outcome:
        """Return the outcome of the whole task, with this status."""
        relaxation = None if self.has_goal else self.relaxation
        outcome = self.outcome(stop, solver=self._solver_name, relaxation=relaxation)
        plan = self.incumbent
        if plan is None:
            return outcome

        convex = plan.outcome
        outcome = replace(
            outcome,
            point={variable.id: convex.point[variable.id] for variable in self.task.variables},
            value=plan.estimates[-1].load if self.has_goal else plan.value,
            estimates=self._in_task_order(convex.estimates, plan.estimates),
        )
        if self.has_goal or not plan.level_duals:
            return outcome
        level_duals = self._in_task_order(convex.level_duals, plan.level_duals)
        return replace(outcome, duals=convex.duals, level_duals=level_duals)

    def _end_without_plan(self, stop: Stop) -> Outcome:
        if not self.history:
            self.record("relaxed")
        self.incumbent = None
        return self.end_with(stop)

    def _describe_gap(self) -> str:
        if self.gap < 1 and self.upper < np.inf:
            return f"The bounds are {100 * self.gap:.2g}% apart."
        if self.lower == -np.inf:
            return "There is no bound."
        if self.has_goal:
            least, greatest = self.sense.bounds(self.lower, self.upper)
            return f"The bounds are {greatest - least:.3g} apart."
        return f"The bounds are {self.upper - self.lower:.3g} apart."

    def _in_task_order(self, of_convex: Sequence[T], of_searched: Sequence[T]) -> list[T]:
        """Merge what is known of the two kinds of constraint, in the order of the whole task."""
        by_method = dict(zip(self.task.chance_constraints, of_convex, strict=False))
        by_method.update(zip(self.searched, of_searched, strict=True))
        return [by_method[method] for method in self._whole_task.methods]


def outcome_between(search: Search, first: Outcome, last: Outcome, fraction: float) -> Outcome:
    """Return a point between two, which meets the ordinary constraints if there are no integers."""
    point = {
        variable.id: (1 - fraction) * first.point[variable.id] + fraction * last.point[variable.id]
        for variable in search.task.variables
    }
    return replace(last, point=point, x=None)
