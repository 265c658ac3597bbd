"""One convex stand-in for a sample approximation, and the few pairs that it needs.

With g[s] the scaled excess of a group's worst row in the scenario s, a *stage* discards some
scenarios, and asks of the others that

    sum over kept s of  weights[s] / risk * max(g[s] + margin, 0)  <=  budget.

That sum is the group's *violation*. With a budget of zero the kept scenarios simply hold, and if
the discarded ones weigh no more than the risk, so does the level.

Only the *active* pairs are in a model. They start as those near failing at the last point, and
others join them as solutions break them.
"""

from dataclasses import dataclass
from functools import cached_property

import cvxpy as cp
import numpy as np

from ..._arrays import argmax_by_key, max_by_key
from ..._types import Floats, Ints, Mask, Numbers, Point
from .approximation import SampleApproximation, listed

#: With no more pairs than this, all are active.
_FEW_PAIRS = 300
#: In row scales, how near its limit a row must be for its worst pair to be active from the start.
_NEAR = 0.01
#: In row scales, how far an inactive pair may be broken by solver noise.
_SOLVER_NOISE = 1e-9


@dataclass(eq=False)
class Stage:
    """One chance constraint's part of a convex model. Budgets and margins are given by group."""

    approximation: SampleApproximation
    #: By scenario and group.
    discarded: Mask
    budgets: Floats
    margins: Floats
    #: Whether the violation is the objective, as it is for a goal, and so has no budget.
    is_minimised: bool = False

    def __post_init__(self) -> None:
        approximation = self.approximation
        shape = (approximation.scenario_count, approximation.row_count)
        #: By scenario and row.
        self.active = np.full(shape, shape[0] * shape[1] <= _FEW_PAIRS)
        #: In row scales, a further margin that keeps round-off from breaking a pair that holds.
        self.round_off_margin = 0.0
        #: If that margin is not for all the pairs, those that it is for.
        self.pairs_with_margin: Mask | None = None
        #: The pairs that round-off has taken out of a function's domain.
        self.out_of_domain: Mask | None = None

    @classmethod
    def holding(cls, approximation: SampleApproximation, discarded: Mask) -> "Stage":
        """Return the stage in which all but the discarded scenarios hold."""
        zeros = np.zeros(approximation.group_count)
        return cls(approximation, discarded, zeros, zeros)

    @property
    def holds(self) -> bool:
        """Whether no violation is allowed."""
        return not (self.is_minimised or self.budgets.any())

    @cached_property
    def kept(self) -> Mask:
        """The pairs of the random rows in the scenarios that are not discarded."""
        approximation = self.approximation
        return ~self.discarded[:, approximation.group_of_row] & ~approximation.deterministic

    def active_pairs(self) -> tuple[Ints, Ints]:
        return listed(self.active & self.kept)

    def violation_factors(self, scenarios: Ints, groups: Ints) -> Floats:
        return self.approximation.weights[scenarios] / self.approximation.violation_units[groups]

    # The model in CVXPY. For a linear problem, `persistent` writes the same model for HiGHS.

    def model(self, is_elastic: bool) -> tuple[list[cp.Constraint], cp.Expression]:
        """Return the constraints, and the total violation. An elastic stage has no budget."""
        approximation = self.approximation
        constraints = approximation.deterministic_constraints()
        scenarios, rows = self.active_pairs()
        if not rows.size:
            return constraints, cp.Constant(0.0)
        margins = self.margins[approximation.group_of_row[rows]] + self._round_off(scenarios, rows)
        excess = approximation.pair_expressions(scenarios, rows) + margins
        if self.holds and not is_elastic:
            constraints.append(approximation.at_most(excess, 0.0, rows))
            return constraints + self._domain_constraints(), cp.Constant(0.0)

        limits, violations = self.violations(scenarios, rows)
        constraints.append(approximation.at_most(excess, limits, rows))
        if not is_elastic:
            constraints.append(violations <= self.budgets)
        return constraints, cp.sum(violations)

    def violations(self, scenarios: Ints, rows: Ints) -> tuple[cp.Expression, cp.Expression]:
        """Return a variable limit for each listed pair, and each group's violation at those."""
        approximation = self.approximation
        column_scenarios, column_groups, column_of_pair = approximation.columns_for(scenarios, rows)
        beyond = cp.Variable(column_groups.size, nonneg=True)
        factors = self.violation_factors(column_scenarios, column_groups)
        return beyond[column_of_pair], approximation.group_sums(column_groups, factors, beyond)

    def margins_at(self, point: Point) -> Floats:
        """Return each group's margin at a solution of the model."""
        return self.margins

    def _round_off(self, scenarios: Ints, rows: Ints) -> Numbers:
        if self.pairs_with_margin is None:
            return self.round_off_margin
        return np.where(self.pairs_with_margin[scenarios, rows], self.round_off_margin, 0.0)

    def _domain_constraints(self) -> list[cp.Constraint]:
        if self.out_of_domain is None:
            return []
        size = max(abs(draws).max() for draws in self.approximation.scenarios.draws.values())
        excesses = self.approximation.domain_excesses(self.out_of_domain)
        return [excess <= -self.round_off_margin * size for excess in excesses]

    # Choosing the active pairs

    def activate_worst(self, point: Point, by_row: bool = True) -> None:
        """Activate each group's worst scenarios, and each row's if that row is near its limit."""
        approximation = self.approximation
        group = approximation.group_of_row
        scaled = approximation.scaled(point)
        worst = np.where(self.discarded, -np.inf, approximation.worst_scaled(point))
        is_chosen = self._worst_scenarios(worst) & (worst > -np.inf)
        scenarios = np.flatnonzero(is_chosen.any(axis=1))
        is_worst_row = scaled[scenarios] == worst[scenarios][:, group]
        self.active[scenarios] |= is_worst_row & is_chosen[scenarios][:, group]
        if not by_row:
            return

        rows = np.flatnonzero(scaled.max(axis=0) + self.margins[group] > -_NEAR)
        worst_scenarios = np.where(self.kept[:, rows], scaled[:, rows], -np.inf).argmax(axis=0)
        self.active[worst_scenarios, rows] = True
        # Where the variables cancel a row's draws, this point cannot tell which scenario is worst.
        self.active[approximation.worst_elsewhere[rows], rows] = True

    def activate_broken(self, point: Point, tolerance: float) -> bool:
        """Activate the worst of the pairs that a solution breaks, and say whether it did.

        None is activated if, in every group, the violation that the model has missed is at most the
        fraction ``tolerance`` of the budget. A *cell* is one group in one scenario.
        """
        approximation = self.approximation
        margins = self.margins_at(point)[approximation.group_of_row] + self.round_off_margin
        scaled = approximation.scaled(point)
        scenarios, rows = listed((scaled > -margins) & self.kept)
        excess = scaled[scenarios, rows] + margins[rows]

        # The model has already counted the violation of each cell's worst active pair.
        cells = scenarios * approximation.group_count + approximation.group_of_row[rows]
        is_active = self.active[scenarios, rows]
        counted = max_by_key(cells[is_active], excess[is_active], self.discarded.size)
        with np.errstate(invalid="ignore"):
            uncounted = np.where(is_active, 0.0, excess - counted[cells])
        # A pair that is to hold may use up its margin against round-off, but nothing more.
        is_broken = uncounted > (self.round_off_margin if self.holds else _SOLVER_NOISE)
        scenarios, rows = scenarios[is_broken], rows[is_broken]
        cells, uncounted = cells[is_broken], uncounted[is_broken]

        by_cell = max_by_key(cells, uncounted, self.discarded.size).reshape(self.discarded.shape)
        missed = approximation.weights @ by_cell / approximation.violation_units
        if (missed <= tolerance * self.budgets).all():
            return False
        worst_in_cell = argmax_by_key(cells, uncounted)
        # As many again as are violated in the model may join them, so that few rounds are needed.
        violated = int(np.count_nonzero(counted)) // approximation.group_count
        is_chosen = self._worst_scenarios(by_cell, at_least=violated)
        worst_in_cell = worst_in_cell[is_chosen.ravel()[cells[worst_in_cell]]]
        chosen = np.append(worst_in_cell, argmax_by_key(rows, uncounted))
        self.active[scenarios[chosen], rows[chosen]] = True
        return True

    def activate_at_random(self, rng: np.random.Generator) -> bool:
        """Activate some more scenarios of each row, and say whether any were still inactive."""
        if self.active.all():
            return False
        count, row_count = self.active.shape
        per_row = 4 * self.active.sum() // row_count + 2
        if per_row >= count:
            self.active[:] = True
        else:
            self.active[rng.integers(count, size=(per_row, row_count)), np.arange(row_count)] = True
        return True

    def _worst_scenarios(self, worst: Floats, at_least: int = 0) -> Mask:
        """Mark about as many of each group's worst scenarios as can bind or be violated."""
        approximation = self.approximation
        weight_left = approximation.risks - approximation.weights @ self.discarded
        weight = 0.0 if self.holds else 3 * np.maximum(weight_left, 0.0)
        binding = min(approximation.variable_count // approximation.group_count, 100) + 5
        return approximation.worst_scenarios(worst, weight, max(binding, at_least))
