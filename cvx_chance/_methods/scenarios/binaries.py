"""The mixed-integer model of a sample approximation, with a binary z[s] for each scenario:

    excess[s, row] <= M[s, row] * z[s],        sum(weights[s] * z[s]) <= risk.

Each group has its own binaries. A pair whose big-M constant is not positive follows from the
others and seldom matters, so it is left out until some solution breaks it.
"""

from dataclasses import replace

import cvxpy as cp
import numpy as np

from ..._loop.progress import Outcome
from ..._types import Floats, Mask, Point
from ..search import Search
from .approximation import SampleApproximation, listed
from .big_m import TOO_MANY_SCENARIOS, Obstacle, big_m_constants
from .descent import Descent

#: The relative round-off in a sum of weights.
_WEIGHT_ROUNDING = 1e-9
#: Weights are counted in units of at least this fraction of the risk, to keep the counts modest.
_LEAST_UNIT = 1e-4
#: The solver's cutoff is this fraction above the incumbent's cost, lest tolerances lose an optimum.
_CUTOFF_ROOM = 1e-3
#: The work that the first try may take, as the `Clock` counts it. A bound is closing if the next
#: try leaves no more than this fraction of the gap.
_FIRST_ALLOWANCE = 0.5
_CLOSING = 0.8
#: A model with more entries would take gigabytes, and would not leave its first node.
_MOST_MODEL_ENTRIES = 2_000_000
_GIVEN_UP = replace(TOO_MANY_SCENARIOS, rules_out_branching=True)


def prove_with_binaries(
    search: Search, descent: Descent, point: Point, deadline: float
) -> Obstacle | None:
    """Improve the search's plan and bound by the model, and return what stopped it, if anything.

    ``point`` is a good plan, which shows the scenarios that are likely to bind.
    """
    approximations = descent.approximations
    if search.has_goal:
        goal = approximations[-1]
        risk = search.incumbent.estimates[-1].risk if search.incumbent else 1.0
        # A better plan holds in some scenario, even if the incumbent holds in none.
        goal.risks = np.array([min(risk * (1 + _WEIGHT_ROUNDING), 1 - goal.weights.min() / 2)])
    blocks = []
    for approximation in approximations:
        big_m = big_m_constants(search, approximation, point, deadline)
        if isinstance(big_m, Obstacle):
            return big_m
        if np.count_nonzero(big_m > 0) * approximation.gradient_size > _MOST_MODEL_ENTRIES:
            return TOO_MANY_SCENARIOS
        blocks.append(_BinaryBlock(approximation, big_m / approximation.scale))
    has_finished = _solve_until_none_is_broken(search, descent, blocks, deadline)
    return None if has_finished else _GIVEN_UP


class _BinaryBlock:
    """One chance constraint's part of the model. ``big_m`` is in the rows' scales."""

    def __init__(self, approximation: SampleApproximation, big_m: Floats):
        self._approximation = approximation
        self._big_m = big_m
        self._has_binary = big_m > 0
        #: The pairs without a binary that some solution has broken, and that now simply must hold.
        self._enforced = np.zeros(big_m.shape, dtype=bool)
        self._pairs = listed(self._has_binary)
        self._scenarios, self._groups, self._column_of_pair = approximation.columns_for(
            *self._pairs
        )
        #: The binaries, which are 1 where a group may fail in a scenario; None if no pair can fail.
        self.fails = cp.Variable(self._groups.size, boolean=True) if self._groups.size else None

        #: The weight that counts as 1. Where the counts are integers, their limit is rounded down.
        self.unit = max(approximation.weights.min(), _LEAST_UNIT * approximation.risks.min())
        self._counts = approximation.weights[self._scenarios] / self.unit
        self._most_failures = approximation.risks / self.unit
        if np.allclose(self._counts, np.round(self._counts), rtol=_WEIGHT_ROUNDING, atol=0.0):
            self._counts = np.round(self._counts)
            self._most_failures = np.floor(self._most_failures + _WEIGHT_ROUNDING / 10)

    def failures(self) -> cp.Expression:
        """Return the weight that fails in each group, counted in `unit`."""
        return self._approximation.group_sums(self._groups, self._counts, self.fails)

    def constraints(self) -> list[cp.Constraint]:
        constraints = self._approximation.holding(self._enforced)
        if self.fails is None:
            return constraints
        excess = self._approximation.relaxed_pair_expressions(*self._pairs)
        allowance = cp.multiply(self._big_m[self._pairs], self.fails[self._column_of_pair])
        return [
            *constraints,
            self._approximation.at_most(excess, allowance, self._pairs[1]),
            self.failures() <= self._most_failures,
        ]

    def kept_scenarios(self, point: Point) -> Mask:
        """Return, by scenario and group, where the binaries of a solution allow no failure."""
        kept = np.ones(
            (self._approximation.scenario_count, self._approximation.group_count), dtype=bool
        )
        if self.fails is not None:
            kept[self._scenarios, self._groups] = point[self.fails.id] < 0.5
        return kept

    def enforce_broken_pairs(self, point: Point) -> int:
        """Add the omitted pairs that a solution breaks in its kept scenarios, and count them."""
        is_kept = self.kept_scenarios(point)[:, self._approximation.group_of_row]
        is_omitted = ~(self._has_binary | self._enforced)
        broken = (self._approximation.excess(point) > 0) & is_kept & is_omitted
        self._enforced |= broken
        return int(broken.sum())


def _solve_until_none_is_broken(
    search: Search, descent: Descent, blocks: list[_BinaryBlock], deadline: float
) -> bool:
    """Return whether the solver finished.

    Without a time limit, each try gets four times the nodes, as long as the gap is closing.
    """
    clock = search.clock
    allowance = np.inf if clock.has_time_limit else _FIRST_ALLOWANCE
    earlier_gap = np.inf
    while search.goes_on() and clock.now() < deadline:
        is_last_try = clock.now() + allowance >= deadline
        outcome = _solve(search, blocks, min(clock.now() + allowance, deadline))
        added = 0
        if outcome.point:
            added = sum(block.enforce_broken_pairs(outcome.point) for block in blocks)
            kept = [block.kept_scenarios(outcome.point) for block in blocks]
            descent.offer_holding(outcome, kept)
        search.record("integer")
        if outcome.status != cp.USER_LIMIT:
            if not added:
                return True
            continue
        gap = search.upper - search.lower
        if is_last_try or gap > _CLOSING * earlier_gap:
            return False
        earlier_gap = gap
        allowance *= 4
    return search.closed


def _solve(search: Search, blocks: list[_BinaryBlock], deadline: float) -> Outcome:
    """Solve the model once, and raise the search's lower bound."""
    constraints = [constraint for block in blocks for constraint in block.constraints()]
    goal = blocks[-1]
    objective = search.task.objective
    cutoff = np.inf
    if not search.has_goal:
        cutoff = search.upper + _CUTOFF_ROOM * (abs(search.upper) + search.tolerance)
    elif goal.fails is not None:
        objective = cp.Minimize(goal.failures()[0])
    task = search.task.with_more(objective, constraints)
    outcome = search.solve(task, cutoff=cutoff, **search.clock.limits(deadline))

    bound = outcome.lower
    if search.has_goal:
        least_risk = 0.0 if goal.fails is None else max(outcome.lower, 0.0) * goal.unit
        bound = -np.log1p(-least_risk) if least_risk < 1 else np.inf
    search.raise_lower_unless_refuted(bound)
    search.relaxation = outcome.relaxation
    return outcome
