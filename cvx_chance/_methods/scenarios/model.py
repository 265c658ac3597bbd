"""Solves the user's problem under some stages, adding pairs until no other would matter.

A linear problem stays in one `PersistentModel`. Any other is compiled again for each round, with
only the active pairs, as is a round in which the persistent model gives no usable answer.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np

from ..._loop.progress import Outcome
from ..._loop.stops import INFEASIBLE_STATUSES, UNBOUNDED_STATUSES
from ..._model.task import Task
from ..._types import Point
from ..search import Search
from .approximation import SampleApproximation
from .persistent import persistent_model
from .stage import Stage

#: In row scales, the margins that are tried in turn, so that round-off loses no scenario.
_ROUND_OFF_MARGINS = (1e-11, 1e-9, 1e-7, 1e-5)
#: A stage that falls short by no more than this many row scales may do so only by its margin.
_BARELY_SHORT = 1e-4
#: A rough solve may leave out pairs that would add this fraction to a violation.
_ROUGH_VIOLATION = 0.2
#: The most rounds of a rough solve, and of one for the least violation.
_ROUGH_ROUNDS = 6


class Solved(NamedTuple):
    outcome: Outcome
    #: Whether the stages were infeasible, so that the point has only the least violation.
    fell_short: bool
    #: Whether no inactive pair matters at the point.
    is_settled: bool


class ScenarioModel:
    """The convex ``task``, to be solved under some stages.

    If the stages will always be of the same sample approximations, pass those as ``constant``.
    """

    def __init__(
        self,
        search: Search,
        task: Task,
        constant: Sequence[SampleApproximation] = (),
    ):
        self._search = search
        self.task = task
        self._persistent = persistent_model(search, task, constant) if constant else None

    @property
    def is_persistent(self) -> bool:
        """Whether the model stays in the solver, which makes a solve several times cheaper."""
        return self._persistent is not None

    def solve(
        self, stages: Sequence[Stage], previous: Point, gap: float = 0.0, is_rough: bool = False
    ) -> Solved:
        """Solve, starting from the pairs that are near failing at the previous point, if any.

        If the stages are infeasible, the least violation is found instead. The solver may leave the
        relative ``gap``, if that is wider than the user's.
        """
        search = self._search
        for stage in stages:
            start = previous or stage.approximation.arbitrary_point
            stage.activate_worst(start, by_row=bool(previous))

        tolerance = _ROUGH_VIOLATION if is_rough else 0.0
        rounds_left = _ROUGH_ROUNDS if is_rough else np.inf
        fell_short = False
        while True:
            minimised = [stage for stage in stages if stage.is_minimised or fell_short]
            outcome = self._solve_once(stages, minimised, gap)
            if outcome.status in INFEASIBLE_STATUSES and len(minimised) < len(stages):
                fell_short = True
                rounds_left = _ROUGH_ROUNDS
                continue
            if outcome.status in UNBOUNDED_STATUSES:
                grown = [stage.activate_at_random(search.rng) for stage in stages]
            elif outcome.point:
                grown = [_grow(stage, outcome.point, tolerance) for stage in stages]
                rounds_left -= 1
            else:
                return Solved(outcome, fell_short, is_settled=False)
            is_out_of_rounds = bool(outcome.point) and not (rounds_left and search.goes_on())
            if is_out_of_rounds or not any(grown):
                return Solved(outcome, fell_short, is_settled=not any(grown))

    def hold(self, stages: Sequence[Stage], previous: Point, gap: float = 0.0) -> Solved:
        """Solve stages with no budget, so that no round-off breaks a kept scenario, if possible.

        All the pairs first get a margin, which grows until the solution breaks none. If there is no
        room for that, the margin starts again, only for the pairs that solutions break.
        """
        solved = self._with_growing_margins(stages, previous, gap)
        point = solved.outcome.point
        if solved.fell_short and point and all(_is_barely_short(stage, point) for stage in stages):
            for stage in stages:
                stage.pairs_with_margin = np.zeros_like(stage.active)
            return self._with_growing_margins(stages, point, gap)
        return solved

    def _with_growing_margins(self, stages: Sequence[Stage], previous: Point, gap: float) -> Solved:
        last = None
        for margin in _ROUND_OFF_MARGINS:
            for stage in stages:
                stage.round_off_margin = margin
            solved = self.solve(stages, previous, gap)
            previous = solved.outcome.point
            if solved.fell_short or not previous:
                has_pair_margins = any(stage.pairs_with_margin is not None for stage in stages)
                return last if last and has_pair_margins else solved
            last = solved
            if not solved.is_settled:
                break
            has_broken = [_mark_broken(stage, previous) for stage in stages]
            if not any(has_broken):
                break
        return solved

    def _solve_once(self, stages: Sequence[Stage], elastic: Sequence[Stage], gap: float) -> Outcome:
        """Minimise the violation of the ``elastic`` stages, or if there are none, the cost."""
        is_plain = all(stage.pairs_with_margin is None for stage in stages)
        if self._persistent is not None and is_plain:
            outcome = self._persistent.solve(stages, elastic)
            if outcome.status == cp.USER_LIMIT:
                self._persistent = None  # the solver may still be running
            if _can_be_used(outcome, stages, elastic):
                return outcome

        task = self.task
        constraints = []
        violation = cp.Constant(0.0)
        for stage in stages:
            stage_constraints, stage_violation = stage.model(is_elastic=stage in elastic)
            constraints += stage_constraints
            violation += stage_violation
        objective = cp.Minimize(violation) if elastic else task.objective
        changes: dict[str, Any] = {"gap": gap} if gap > self._search.target_gap else {}
        return self._search.solve(task.with_more(objective, constraints), **changes)


def _grow(stage: Stage, point: Point, tolerance: float) -> bool:
    """Activate the pairs that a solution breaks, and say whether there are any."""
    has_grown = stage.activate_broken(point, tolerance)
    if has_grown and stage.holds:  # the pairs that are near failing would be next
        stage.activate_worst(point)
    return has_grown


def _can_be_used(outcome: Outcome, stages: Sequence[Stage], elastic: Sequence[Stage]) -> bool:
    """Whether an answer of the persistent model will do. It is not trusted for a final verdict."""
    if outcome.status == cp.INFEASIBLE:
        return len(elastic) < len(stages)
    if outcome.status == cp.UNBOUNDED:
        return not all(stage.active.all() for stage in stages)
    return outcome.status in (cp.OPTIMAL, cp.USER_LIMIT)


def _is_barely_short(stage: Stage, point: Point) -> bool:
    scaled = stage.approximation.scaled(point)
    return bool(scaled.max(where=stage.kept, initial=0.0) <= _BARELY_SHORT)


def _mark_broken(stage: Stage, point: Point) -> bool:
    """Note the kept pairs that fail at a solution by their exact test, and say whether any do."""
    if not stage.holds:
        return False
    excess = stage.approximation.excess(point)
    broken = stage.kept & (excess > 0)
    stage.active |= broken
    if stage.pairs_with_margin is not None:
        stage.pairs_with_margin |= broken
    outside = broken & (excess == np.inf)
    if outside.any():
        stage.out_of_domain = (
            outside if stage.out_of_domain is None else outside | stage.out_of_domain
        )
    return bool(broken.any())
