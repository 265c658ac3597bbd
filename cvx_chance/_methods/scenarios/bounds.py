"""Bounds from several subsets of scenarios, of which at least one holds whole at the optimum.

To make one subset hold is a convex problem, and the least of the subsets' optima is a lower bound.

- On finite scenarios, the subsets are disjoint, and so many that a failure in each of them would
  outweigh the risk. The bound is then certain.
- On a distribution, the subsets are independent *replications* of N draws. Each holds at the
  optimum with a chance of at least ``(1 - risk)**N``, so the bound from M of them is wrong with a
  chance of at most ``(1 - (1 - risk)**N)**M`` (Nemirovski and Shapiro).
- A *separable* row, ``f(x) + h(draws) <= 0``, ranks the draws alike at every point. It must hold
  under any draw that has more than the risk above it. That constraint is the row's *floor*, and is
  as near its quantile as the sample is large. The floors and the replications each take half of the
  chance of being wrong.
"""

from collections.abc import Sequence
from contextlib import suppress

import cvxpy as cp
import numpy as np
from scipy import special

from ..._arrays import worst_first
from ..._errors import UnsupportedEventError
from ..._expressions.finite import ScenarioSet
from ..._expressions.sampler import THREE_SIGMA_TAIL
from ..._expressions.split import Splitter
from ..._types import Floats, Ints, Mask, Point
from ..search import Search
from .approximation import SampleApproximation

#: The chance that the floors are wrong, and that the replications are.
_EACH_TAIL = THREE_SIGMA_TAIL / 2
#: One problem holds pairs with about so many entries in all, but may always hold so many pairs.
_MOST_SUBSET_ENTRIES = 5000
_FEWEST_PAIRS = 250
BOUND_IS_WIDE = "The bound from samples is wide, and the plan is usually much nearer the optimum."


# Disjoint subsets of finite scenarios


def disjoint_subsets(approximation: SampleApproximation, group: int, worst: Floats) -> list[Ints]:
    """Return subsets of the scenarios, in one of which the group must hold throughout.

    ``worst`` is the group's excess in each scenario at a good plan. Equally likely scenarios are
    dealt out in that order, so that each subset gets some of the worst.
    """
    weights = approximation.weights
    risk = approximation.risks[group]
    order = np.lexsort((-worst, -weights))
    if np.ptp(weights) == 0:
        count = count_to_outweigh(weights, risk)
        return [order[first::count] for first in range(count)]
    # The cheapest way to break a subset is by its lightest scenario. Try large subsets first.
    for size in range(int(1 / max(risk, 1 / order.size)), 0, -1):
        lightest = weights[order[size - 1 :: size]]
        count = count_to_outweigh(lightest, risk)
        if count <= lightest.size:
            return np.split(order[: count * size], count)
    raise AssertionError("All the scenarios together outweigh any risk.")


def count_to_outweigh(weights: Floats, risk: float) -> int:
    """Return how many of the first weights exceed the risk, or one more than all if none do."""
    return int(np.searchsorted(np.cumsum(weights), risk, side="right")) + 1


def subset_constraints(
    approximation: SampleApproximation, group: int, subset: Ints
) -> list[cp.Constraint]:
    """Return constraints that are met wherever the group holds in all these scenarios."""
    pairs = np.zeros((approximation.scenario_count, approximation.row_count), dtype=bool)
    pairs[subset] = approximation.group_of_row == group
    return approximation.holding(pairs)


def bound_by_subsets(
    search: Search, approximation: SampleApproximation, point: Point, deadline: float
) -> None:
    """Raise the lower bound by `disjoint_subsets`, unless they would not be solved in time.

    ``point`` is a good plan. The group that uses most of its risk there is taken.
    """
    clock = search.clock
    task = search.task
    worst = approximation.worst_scaled(point)
    group = int(np.argmax(approximation.weights @ (worst > 0) / approximation.risks))
    subsets = disjoint_subsets(approximation, group, worst[:, group])
    rows = np.flatnonzero(approximation.group_of_row == group)
    began = clock.now()
    bound = np.inf
    for solved, subset in enumerate(subsets):
        if solved > 2 and began + (clock.now() - began) / solved * len(subsets) > deadline:
            return
        constraints = _holding_the_worst(approximation, subset, rows, point)
        problem = task.with_more(task.objective, constraints)
        bound = min(bound, search.solve(problem, **clock.limits(deadline)).lower)
        if bound <= search.lower:
            return
    search.raise_lower(bound)
    search.record("bound")


def _holding_the_worst(
    approximation: SampleApproximation, scenarios: Ints, rows: Ints, point: Point
) -> list[cp.Constraint]:
    """Hold these rows in these scenarios; or if they are many, in those that are worst at a point.

    To leave out pairs only weakens a bound, and little if they are far from failing at a good plan.
    """
    pairs = np.zeros((approximation.scenario_count, approximation.row_count), dtype=bool)
    most_pairs = max(_MOST_SUBSET_ENTRIES // approximation.gradient_size, _FEWEST_PAIRS)
    if not approximation.differentiator.is_affine:  # each pair is a cone, and few will bind
        most_pairs = min(most_pairs, max(10 * approximation.variable_count, 50))
    if scenarios.size * rows.size <= most_pairs or not point:
        pairs[np.ix_(scenarios[: most_pairs // rows.size + 1], rows)] = True
        return approximation.holding(pairs)
    values = approximation.scaled(point)[np.ix_(scenarios, rows)]
    riskiest_rows = np.argsort(-values.max(axis=0))[: 2 * most_pairs]
    worst_by_row = np.argsort(-values[:, riskiest_rows], axis=0)[: most_pairs // rows.size + 1]
    pairs[scenarios[worst_by_row], rows[riskiest_rows]] = True
    return approximation.holding(pairs)


def bound_without_events(search: Search) -> None:
    """Raise the lower bound by the problem without the searched constraints."""
    search.raise_lower(search.solve(search.task).lower)
    search.record("bound")


# Replications


def row_floors(
    samples: Sequence[SampleApproximation], counts: Sequence[int], point: Point
) -> list[cp.Constraint]:
    """Return the floors of the separable rows.

    ``counts`` are the numbers of draws that were made, of which a sample may store only some.
    """
    masks = [_separable_rows(sample) for sample in samples]
    z = -special.ndtri(_EACH_TAIL / max(sum(mask.sum() for mask in masks), 1))
    constraints = []
    for sample, count, mask in zip(samples, counts, masks, strict=True):
        rows = np.flatnonzero(mask)
        scaled = sample.scaled(point)[:, rows]
        order = worst_first(scaled, sample.weights, 3 * sample.risks)
        masses = np.cumsum(sample.weights[order], axis=0)
        variances = np.cumsum(sample.weights[order] ** 2, axis=0) - masses**2 / count
        least_masses = masses - z * np.sqrt(np.maximum(variances, 0.0))
        is_beyond_risk = least_masses > sample.risks[sample.group_of_row[rows]]
        columns = np.arange(rows.size)
        draws = order[is_beyond_risk.argmax(axis=0), columns]
        has_floor = is_beyond_risk.any(axis=0) & np.isfinite(scaled[draws, columns])
        if has_floor.any():
            chosen = sample.scenarios.take(draws[has_floor])
            floors = sample.with_scenarios(ScenarioSet.equally_likely(chosen))
            pairs = rows[has_floor, None] == np.arange(sample.row_count)
            constraints += floors.holding(pairs)
    return constraints


def _separable_rows(approximation: SampleApproximation) -> Mask:
    """Mark the random rows that are a function of the draws plus a function of the variables."""
    splitter = Splitter()
    inequalities = approximation.method.inequalities
    marks = [not splitter.dependence(row.expr).scaled_by_variables for row in inequalities]
    sizes = [inequality.size for inequality in inequalities]
    return np.repeat(marks, sizes) & ~approximation.deterministic


def bound_by_replications(
    search: Search,
    approximations: Sequence[SampleApproximation],
    point: Point,
    floors: Sequence[cp.Constraint] = (),
    count: int = 10,
    most_size: int = 3000,
) -> None:
    """Raise the lower bound by the ``floors``, and by ``count`` replications under them.

    ``point`` is a good plan, if there is one.
    """
    constraints = [*floors, *_exact_floors(approximations)]
    task = search.task.with_more(search.task.objective, constraints)
    if constraints:
        search.raise_lower_unless_refuted(search.solve(task).lower)
        search.record("bound")
        if floors and all(_has_only_floors(approximation) for approximation in approximations):
            return

    total_risk = min(
        sum(approximation.risks.sum() for approximation in approximations), 1 - _EACH_TAIL
    )
    valid_size = np.log1p(-(_EACH_TAIL ** (1 / count))) / np.log1p(-total_risk)
    most_size = min([most_size, *(part.method.affordable(most_size) for part in approximations)])
    data_sizes = [
        approximation.scenario_count
        for approximation in approximations
        if approximation.method.event.confidence
    ]
    size = int(min(valid_size, min(data_sizes, default=np.inf) / count, most_size))
    if size == 0:  # the problem without the chance constraints is all that is left
        approximations = []
        count = 1

    bound = np.inf
    for number in range(count):
        if search.limit_reached() or bound <= search.lower or search.closed:
            return
        constraints = []
        for approximation in approximations:
            all_rows = np.arange(approximation.row_count)
            replication = _replication(approximation, number, size, search.rng)
            constraints += _holding_the_worst(replication, np.arange(size), all_rows, point)
        bound = min(bound, search.solve(task.with_more(task.objective, constraints)).lower)
    search.raise_lower_unless_refuted(bound)
    search.record("bound")


def _replication(
    approximation: SampleApproximation, number: int, size: int, rng: np.random.Generator
) -> SampleApproximation:
    """Return the constraint on fresh draws, or on the next slice of data from a population."""
    if approximation.method.event.confidence:
        draws = approximation.scenarios.take(np.arange(number * size, (number + 1) * size))
    else:
        draws = {random: random.sample(size, rng) for random in approximation.method.randoms}
    return approximation.with_scenarios(ScenarioSet(draws, np.full(size, 1 / size)))


def _has_only_floors(approximation: SampleApproximation) -> bool:
    """Whether each group is one row with a floor, so that replications could add nothing."""
    is_random = ~approximation.deterministic
    has_one_row = approximation.method.event.most_in_a_group(is_random) <= 1
    all_have_floors = (_separable_rows(approximation) == is_random).all()
    return approximation.is_drawn and has_one_row and bool(all_have_floors)


def _exact_floors(approximations: Sequence[SampleApproximation]) -> list[cp.Constraint]:
    """Return the constraints that hold each row alone at the level, where they are known."""
    constraints = []
    for approximation in approximations:
        method = approximation.method
        if method.probability_method is not None and not method.event.confidence:
            with suppress(UnsupportedEventError):
                constraints += method.each_row(method.level)
    return constraints
