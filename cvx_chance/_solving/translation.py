"""Chooses the methods for the user's requirements, solves, and reports under the user's keys.

One requirement may take several methods, each for some of its groups. Many requirements on one row
each are gathered into one, which costs far less to set up.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import cvxpy as cp
import numpy as np

from .._distributions import Estimate
from .._evaluation.probability import combine
from .._expressions.fixed import FixedPart
from .._expressions.graph import Evaluator, stacked
from .._expressions.split import Splitter
from .._loop.instance import WarmStart
from .._loop.options import Options
from .._loop.progress import Outcome
from .._methods.normal.band import scale_bands
from .._methods.right_sides.decided import NEARLY_LEAST_LIKELY, DecidedLevel
from .._methods.right_sides.joint import JointRightSides
from .._methods.right_sides.nonconcave import NonconcaveRightSides
from .._methods.right_sides.separate import has_separate_right_sides
from .._methods.scenarios.general import GeneralMethod
from .._methods.table import by_cvar, choose_method, choose_methods, exact_method
from .._model.chance_set import Step
from .._model.method import Decided, Level, Method
from .._model.reading import read
from .._model.task import Requirement, Task
from .._model.written import WrittenEvent
from .._result import Round
from .._types import Numbers
from .dispatch import solve_task
from .maximize import maximize_probability
from .memo import Memo

_FEWEST_GATHERED = 10
_TOO_UNLIKELY = (
    "A probability under cp.log may have to be smaller than a double can hold, and no smaller one "
    "is sought. Bound the variables so that each row keeps some chance of holding."
)


@dataclass(frozen=True)
class _Assignment:
    """The methods of one requirement, or the one method of several that were gathered."""

    requirements: list[Requirement]
    #: The requirement's event, or those of the several, end to end.
    event: WrittenEvent
    methods: list[Method]

    def by_key(self, by_method: dict[Method, Numbers]) -> dict[int, Numbers]:
        """Turn what is said of each method into what is said of each requirement."""
        numbers = combine(self.event, self.methods, [by_method[method] for method in self.methods])
        if len(self.requirements) == 1:
            return {self.requirements[0].key: numbers}
        return {
            requirement.key: requirement.event.shaped(numbers[index : index + 1])
            for index, requirement in enumerate(self.requirements)
        }

    def steps_by_key(self, by_method: dict[Method, Step]) -> dict[int, list[Step]]:
        if len(self.requirements) == 1:
            key = self.requirements[0].key
            return {key: [replace(by_method[method], source=key) for method in self.methods]}
        (method,) = self.methods
        step = by_method[method]
        first_rows = np.searchsorted(method.event.group, np.arange(len(self.requirements) + 1))
        steps = {}
        for index, requirement in enumerate(self.requirements):
            y = step.y[first_rows[index] : first_rows[index + 1]]
            steps[requirement.key] = [Step(requirement.key, y, float(step.probability[index]))]
        return steps


class Translation:
    """The user's requirements as the methods of a `Task`."""

    def __init__(self, task: Task, requirements: list[Requirement], options: Options, memo: Memo):
        """``task`` has the objective and the deterministic constraints."""
        self._requirements = requirements
        self._options = options
        splitter = Splitter()
        gathered = _gathered(requirements, memo, splitter) if options.cuts == "auto" else []
        gathered_keys = {
            member.key for assignment in gathered for member in assignment.requirements
        }
        self._assignments = [
            _Assignment([requirement], requirement.event, self._methods_for(requirement, splitter))
            for requirement in requirements
            if requirement.key not in gathered_keys
        ]
        self._assignments += gathered

        methods = [method for assignment in self._assignments for method in assignment.methods]
        goal = next((method for method in methods if method.level is None), None)
        chance_constraints = [method for method in methods if method is not goal]
        self.task = replace(task, chance_constraints=chance_constraints, goal=goal)

    def solve(self, warm_start: WarmStart) -> Outcome:
        """Solve the task. The duals of the levels join the others, under the requirements' keys."""

        def report(record: Round) -> None:
            if not self._options.report(self._with_users_steps(record)):
                raise StopIteration

        options = replace(self._options, verbose=False, callback=report)
        scale_bands(self.task, options)
        solve = solve_task if self.task.goal is None else maximize_probability
        outcome = solve(self.task, options, warm_start)

        history = tuple(self._with_users_steps(record) for record in outcome.history)
        duals = outcome.duals | self._by_key(outcome.level_duals)
        outcome = replace(outcome, history=history, duals=duals)
        if _rests_on_least_level(self.task, outcome, options):
            return outcome.without_bound(self.task.sense, _TOO_UNLIKELY)
        return outcome

    def estimates(self, outcome: Outcome) -> dict[int, Estimate]:
        """Return the probabilities that the outcome claims, by key."""
        loads = self._by_key([estimate.load for estimate in outcome.estimates])
        errors = self._by_key([estimate.error for estimate in outcome.estimates])
        return {key: Estimate(loads[key], errors[key]) for key in loads}

    def _methods_for(self, requirement: Requirement, splitter: Splitter) -> list[Method]:
        event = read(requirement.event, splitter)
        if requirement.by_cvar:
            return [by_cvar(event, requirement.level)]
        if requirement.level is None:  # an objective has one entry, whatever its shape
            (event,) = event.each_group(np.ones(1, dtype=bool), splitter)
        methods = choose_methods(event, requirement.level, splitter)
        if self._options.cuts == "auto":
            return methods
        return [_without_fallback(method, self._options) for method in methods]

    def _by_key(self, numbers: Sequence[Numbers]) -> dict[int, Numbers]:
        """Regroup a list that has an entry for each of the task's methods, or is empty."""
        by_key: dict[int, Numbers] = {}
        if numbers:
            by_method = dict(zip(self.task.methods, numbers, strict=True))
            for assignment in self._assignments:
                by_key |= assignment.by_key(by_method)
        return by_key

    def _with_users_steps(self, record: Round) -> Round:
        """Return a round with its steps under the user's constraints, in the user's order."""
        if not record.steps:
            return record
        by_method = dict(zip(self.task.chance_constraints, record.steps, strict=True))
        by_key: dict[int, list[Step]] = {}
        for assignment in self._assignments:
            by_key |= assignment.steps_by_key(by_method)
        steps = [step for requirement in self._requirements for step in by_key[requirement.key]]
        return replace(record, steps=tuple(steps))


def _without_fallback(method: Method, options: Options) -> Method:
    """A user who names the cuts wants the exact method, so its objection to a level stands."""
    if not isinstance(method, GeneralMethod | NonconcaveRightSides):
        return method
    exact = exact_method(method.event)
    if exact is None or method.event.confidence or method.level is None:
        return method
    objection = exact.objection(method.event, method.level)
    is_overruled = options.assume_convex and isinstance(exact, JointRightSides)
    if objection is not None and not is_overruled:
        raise objection
    return exact.at_level(method.level)


# Gathering


def _gathered(requirements: list[Requirement], memo: Memo, splitter: Splitter) -> list[_Assignment]:
    """Return one assignment for each kind of level that many one-row requirements have."""
    at_numbers, on_risks, on_logarithms = [], [], []
    for requirement in filter(_can_be_gathered, requirements):
        if not isinstance(requirement.level, Decided):
            at_numbers.append(requirement)
        elif requirement.level.is_logarithmic:
            on_logarithms.append(requirement)
        else:
            on_risks.append(requirement)

    assignments = []
    for members in (at_numbers, on_risks, on_logarithms):
        if len(members) >= _FEWEST_GATHERED and (assignment := _as_one(members, memo, splitter)):
            assignments.append(assignment)
    return assignments


def _can_be_gathered(requirement: Requirement) -> bool:
    level = requirement.level
    if requirement.event.group.size != 1 or requirement.event.is_revised:
        return False
    if level is None or requirement.by_cvar:
        return False
    return isinstance(level, Decided) or level[0] < 1


def _as_one(members: list[Requirement], memo: Memo, splitter: Splitter) -> _Assignment | None:
    """Return one exact method for all these requirements, if there is one."""
    events = [member.event for member in members]
    written = memo.get(events, lambda: WrittenEvent.stack(events))
    event = read(written, splitter)
    level = _stacked_levels([member.level for member in members], memo)
    if isinstance(level, Decided) and not has_separate_right_sides(event):
        return None
    method = choose_method(event, level)
    return None if isinstance(method, GeneralMethod) else _Assignment(members, written, [method])


def _stacked_levels(levels: list[Level], memo: Memo) -> Level:
    if not isinstance(levels[0], Decided):
        return np.concatenate(levels)
    vectors = [level.vector for level in levels]
    allowance = memo.get(vectors, lambda: FixedPart((len(vectors),), None, cp.hstack(vectors)))
    return replace(levels[0], allowance=allowance)


# Probabilities too small for a double


def _rests_on_least_level(task: Task, outcome: Outcome, options: Options) -> bool:
    """Whether a bound or a verdict may be due to the least probability that ``cp.log`` is given."""
    under_logarithms = [
        method
        for method in task.chance_constraints
        if isinstance(method, DecidedLevel) and method.level.is_logarithmic
    ]
    if not under_logarithms:
        return False
    if outcome.point:
        evaluator = Evaluator(outcome.point)
        return any(method.is_nearly_least_likely(evaluator) for method in under_logarithms)
    if outcome.status != cp.INFEASIBLE:
        return False

    # The verdict stands if the rest of the problem allows no load that is so great.
    total_allowance = cp.sum(stacked([method.level.vector for method in under_logarithms]))
    others = [method for method in task.chance_constraints if method not in under_logarithms]
    rest = replace(task, chance_constraints=others)
    very_unlikely = rest.with_more(cp.Minimize(0), [total_allowance >= NEARLY_LEAST_LIKELY])
    return solve_task(very_unlikely, options.quiet(), WarmStart()).status != cp.INFEASIBLE
