"""The optimum on finite scenarios, which is a choice of the scenarios that may fail.

A descent finds a good plan, and random restarts improve it. A mixed-integer model with a binary for
each scenario then proves the optimum. Where that model cannot be built, or leaves a small problem
open, the search branches on the scenarios itself.
"""

import itertools

import cvxpy as cp
import numpy as np

from ..._loop.progress import Outcome
from ..._master import NoSolverError
from ..._model.event import Event
from ..._types import Point
from ..search import Search
from .approximation import end_if_hopeless, general_methods, sample_approximation
from .big_m import TOO_MANY_SCENARIOS, Obstacle
from .binaries import prove_with_binaries
from .bounds import bound_by_subsets, bound_without_events
from .branching import ScenarioBranching
from .descent import Descent
from .general import GeneralMethod

#: Without a time limit, the most work that is spent after the first descent, as the `Clock` counts
#: it. Restarts may take a fraction of that, or of the time limit, and at least so many seconds.
_DEFAULT_SECONDS = 45.0
_RESTART_FRACTION = 0.05
_LEAST_RESTART_SECONDS = 1.0
#: The fraction of what is left that a bound from subsets of the scenarios may take, and
#: that fraction if there is no other bound yet.
_BOUND_FRACTION = 0.1
_FIRST_BOUND_FRACTION = 0.4
#: Without a time limit, it takes no more than this.
_BOUND_SECONDS = 2.5
#: If no more scenarios than this may fail, the binaries soon find the best plan unaided.
_FEW_FAILURES = 25
#: A model with more rows times scenarios times variables gets binaries only under a time limit,
#: and with yet more gets none.
_MOST_SIZE_FOR_PROOF = 250_000
_MOST_SIZE_WITH_TIME_LIMIT = 8_000_000
#: Without a time limit, so many pairs that are not affine get binaries only if few may fail.
_MOST_CURVED_PAIRS = 1000
_NOT_PROVED = Obstacle("The optimum on these scenarios was not proved.")


class FiniteScenarios(GeneralMethod):
    """Solves an event whose scenarios can be listed, to its global optimum if there is time."""

    precedence = 1

    @classmethod
    def recognises(cls, event: Event) -> bool:
        return event.scenarios is not None

    def search(self, search: Search) -> Outcome:
        approximations = [
            sample_approximation(method, search) for method in general_methods(search)
        ]
        if ending := end_if_hopeless(search, approximations):
            return ending
        descent = Descent(search, approximations)
        start = descent.start()
        if start.status in (cp.INFEASIBLE, cp.UNBOUNDED):
            return search.end_as(start)
        if not start.point:
            return search.end_by_bounds("", "")
        return ExactSearch(search, descent, start).run()


class ExactSearch:
    """Shares out the time after the start, among better plans, bounds and the proof."""

    def __init__(self, search: Search, descent: Descent, start: Outcome):
        self._search = search
        self._descent = descent
        #: The last point of the first descent, which stands in for a plan until there is one.
        self._start = start
        approximations = descent.approximations
        failures = sum(part.allowed_failures * part.group_count for part in approximations)
        self._is_small = failures <= _FEW_FAILURES
        self._size = sum(
            part.scenario_count * part.row_count * part.variable_count for part in approximations
        )
        self._deadline = search.deadline

    def run(self) -> Outcome:
        search = self._search
        end = self._first_descent()
        if end.status == cp.UNBOUNDED:
            return search.end_as(end)
        began = search.clock.now()
        if not search.clock.has_time_limit:
            self._deadline = began + _DEFAULT_SECONDS
        seconds = self._deadline - began
        for_restarts = min(max(_RESTART_FRACTION * seconds, _LEAST_RESTART_SECONDS), seconds)

        self._improve_before_proof(began + for_restarts)
        # A large model may not get through its first relaxation in time.
        is_large = self._size > _MOST_SIZE_FOR_PROOF
        if is_large and not search.has_goal:
            self._bound_by_subsets()
        weak_bound = search.lower
        obstacle = self._prove()
        if self._should_branch(obstacle):
            unbounded = ScenarioBranching(search, self._descent, self._start).run()
            if unbounded is not None:
                return search.end_as(unbounded)
        if not (search.has_goal or search.closed):
            if not is_large and search.lower == weak_bound:
                self._bound_by_subsets()
            if search.clock.has_time_limit:
                self._restart_descents(self._deadline, patience=25)
            elif self._is_small:
                self._restart_descents(search.clock.now() + for_restarts, patience=15)
        return search.end_by_bounds(obstacle.reason, obstacle.cure)

    def _first_descent(self) -> Outcome:
        """Offer the start and the end of a descent from it, and return that end."""
        search = self._search
        descent = self._descent
        descent.rescale(self._start.point)
        stage_count = 6 if descent.model.is_persistent or not self._is_small else 1
        if search.has_integers:
            stage_count = 0 if self._is_small else 2
        if search.has_goal:
            end = descent.lower_risk(self._start, min(stage_count, 2), offers=True)
        else:
            descent.offer(self._start)
            search.record("plan")
            if not self._is_small and search.goes_on():
                bound_without_events(search)
            if search.incumbent and not search.goes_on():
                return self._start
            end = descent.descend(self._start.point, stage_count, gap=descent.first_gap).outcome
            descent.offer(end)
            search.record("plan")
        if end.point:
            self._start = end
        return end

    def _improve_before_proof(self, deadline: float) -> None:
        is_persistent = self._descent.model.is_persistent
        # Where each solve is dear, the binaries of a small problem find the best plan sooner.
        if self._search.has_goal or (self._is_small and not is_persistent):
            return
        self._restart_descents(deadline, patience=15 if is_persistent and not self._is_small else 3)

    def _restart_descents(self, deadline: float, patience: int) -> None:
        """Descend again from the best point, until so many restarts in a row have gained nothing.

        Each takes back some discarded scenarios, and ranks them with some noise.
        """
        search = self._search
        descent = self._descent
        rng = search.rng
        if search.has_integers:  # each descent is dear
            patience = max(patience // 3, 2)
        fruitless = 0
        for number in itertools.count():
            if fruitless >= patience or not self._goes_on(deadline):
                return
            point = self._best_point()
            descent.rescale(point)
            if number == 1:
                end = descent.descend_from_even_point(point, stage_count=3)
            else:
                first_fraction, widening = rng.uniform(0.0, 0.8), rng.uniform(1, 4)
                noise = rng.choice([0.05, 0.15, 0.4]) if number else 0.0
                end = descent.descend(point, 4, first_fraction, widening, noise)
            before = search.upper
            descent.offer(end.outcome)
            has_gained = search.incumbent is not None and search.upper < before - search.tolerance
            fruitless = 0 if has_gained else fruitless + 1
            search.record("plan")

    def _prove(self) -> Obstacle:
        """Solve the model with binaries if it is worth trying. Return why the gap may be open."""
        search = self._search
        too_hard = _NOT_PROVED if self._is_small else TOO_MANY_SCENARIOS
        if not (search.goes_on() and self._is_worth_proving()):
            return too_hard
        point = self._best_point()
        try:
            return prove_with_binaries(search, self._descent, point, self._deadline) or too_hard
        except NoSolverError:
            solver = search.options.solver
            if not (solver and search.incumbent):
                raise
            return Obstacle(
                f"The proof needs integer variables, which {solver} lacks.",
                cure="Leave out solver= to have the optimum proved.",
                rules_out_branching=True,
            )

    def _is_worth_proving(self) -> bool:
        if self._search.clock.has_time_limit:
            return self._size <= _MOST_SIZE_WITH_TIME_LIMIT
        curved_pairs = sum(
            approximation.scenario_count * approximation.row_count
            for approximation in self._descent.approximations
            if not approximation.differentiator.is_affine
        )
        is_too_curved = curved_pairs > _MOST_CURVED_PAIRS and not self._is_small
        return self._size <= _MOST_SIZE_FOR_PROOF and not is_too_curved

    def _should_branch(self, obstacle: Obstacle) -> bool:
        if obstacle.rules_out_branching and self._search.incumbent:
            return False
        if self._size > _MOST_SIZE_FOR_PROOF and not self._search.clock.has_time_limit:
            return False
        return (self._is_small or obstacle.needs_branching) and self._goes_on(self._deadline)

    def _bound_by_subsets(self) -> None:
        search = self._search
        now = search.clock.now()
        fraction = _FIRST_BOUND_FRACTION if search.lower == -np.inf else _BOUND_FRACTION
        seconds = fraction * (self._deadline - now)
        deadline = now + (seconds if search.clock.has_time_limit else min(seconds, _BOUND_SECONDS))
        if self._goes_on(deadline):
            bound_by_subsets(search, self._descent.approximations[0], self._best_point(), deadline)

    def _best_point(self) -> Point:
        incumbent = self._search.incumbent
        return incumbent.outcome.point if incumbent else self._start.point

    def _goes_on(self, deadline: float) -> bool:
        return self._search.goes_on() and self._search.clock.now() < deadline
