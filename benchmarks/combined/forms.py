"""Events, statistics, constraints and objectives, each written for the library and judged in NumPy.

Every form has `write(symbols)`, which gives its CVXPY counterpart. On the NumPy side, an estimate
is cheap and serves a whole grid, and a bracket encloses the true figure at one point. Where
round-off decides a tie, a bracket covers both readings; an exact tie has only one.
"""

from dataclasses import dataclass

import cvxpy as cp
import numpy as np

import cvx_chance as cc

from .integration import chance, continuous_size, discrete_table, node_table
from .terms import (
    ROUNDOFF,
    Constant,
    Term,
    as_array,
    draws_in,
    evaluate,
    evaluate_with_error,
    write,
)

#: The share of its terms by which the library may break a deterministic row.
ROW_TOLERANCE = 1e-9
#: Sums of weights that differ by less than this are equal.
WEIGHT_TOLERANCE = 1e-12
#: A reference point clears a bad tie by these shares of a row's unit and of its terms, which is
#: more than the step that the library's bounds assume.
CLEARANCE_IN_UNITS, CLEARANCE_IN_TERMS = 1e-4, 1e-8
#: The outcomes and the error in the level of a continuous quantile, by its number of coordinates.
QUANTILE_RULES = {0: (0, 0.0), 1: (2**15, 1e-3), 2: (2**16, 3e-3)}


def row_allowance(error):
    """Return how far a deterministic row with this round-off may be broken."""
    terms = error / ROUNDOFF
    return np.where(terms < ROW_TOLERANCE, ROW_TOLERANCE, ROW_TOLERANCE * terms)


@dataclass(eq=False)
class Inequality:
    """A convex term that should stay below a concave one, both counted in `unit`."""

    smaller: Term
    larger: Term
    unit: float = 1.0

    @property
    def slack(self):
        return self.larger - self.smaller


@dataclass(eq=False)
class Event:
    """Inequalities under one `prob`. A bad event is written reversed, so that a tie fails."""

    inequalities: list
    is_bad: bool = False
    is_joint: bool = True

    def __str__(self):
        sign = ">=" if self.is_bad else "<="
        texts = [f"{row.smaller} {sign} {row.larger}" for row in self.inequalities]
        return f"prob({', '.join(texts)}{'' if self.is_joint else ', joint=False'})"

    @property
    def draws(self):
        return draws_in(*(row.slack for row in self.inequalities))

    def write(self, symbols):
        rows = []
        for row in self.inequalities:
            smaller, larger = write(row.smaller, symbols), write(row.larger, symbols)
            rows.append(smaller >= larger if self.is_bad else smaller <= larger)
        return cc.prob(*rows, joint=self.is_joint)

    def estimate_risk(self, values):
        """Return the chance of failure, with the axes (points, entries)."""
        table = node_table(self.draws)
        holds = []
        for row in self.inequalities:
            slack = evaluate(row.slack, values | table.values)
            holds.append(slack > CLEARANCE_IN_UNITS * row.unit if self.is_bad else slack >= 0)
        return table.weights @ self._fails(holds)

    def bracket_risk(self, values, clear_ties=False):
        """Return the least and the greatest that each entry's chance of failure can be."""
        allowances = [self._allowance(row, values) for row in self.inequalities]

        def failures(draw_values):
            possibly, surely = [], []
            for row, allowance in zip(self.inequalities, allowances, strict=True):
                slack, error = evaluate_with_error(row.slack, values | draw_values)
                if self.is_bad and clear_ties:
                    error = CLEARANCE_IN_UNITS * row.unit + CLEARANCE_IN_TERMS * error / ROUNDOFF
                if self.is_bad:
                    possibly.append((slack >= -error) & (slack != 0))
                    surely.append(slack > error)
                else:
                    possibly.append(slack >= -error - allowance)
                    surely.append((slack > error) | (slack == 0))
            return np.concatenate([self._fails(possibly)[0], self._fails(surely)[0]], axis=-1)

        risks, error = chance(failures, self.draws)
        least, greatest = np.split(risks, 2)
        return (least - error).clip(0, 1), np.where(greatest > 0, greatest + error, 0).clip(0, 1)

    def _allowance(self, row, values):
        """Return how far each entry may be broken because no draw affects it at this point."""
        slack, error = evaluate_with_error(row.slack, values | node_table(self.draws).values)
        error = error.max(axis=1, keepdims=True)
        is_fixed = np.ptp(slack, axis=1, keepdims=True) <= error
        return np.where(is_fixed & np.isfinite(error), row_allowance(error), 0)

    def _fails(self, holds):
        together = np.logical_and.reduce(np.broadcast_arrays(*holds))
        return ~together.all(axis=-1, keepdims=True) if self.is_joint else ~together


@dataclass(eq=False)
class Quantile:
    """The quantile of a scalar term. A draw outside a domain counts as the worst value."""

    term: Term
    level: float
    is_concave: bool = False

    def __str__(self):
        return f"quantile({self.term}, {self.level})"

    @property
    def draws(self):
        return draws_in(self.term)

    def write(self, symbols):
        """Return the library's quantile, and leave it in `symbols` so that it can be read."""
        symbols[self] = cc.quantile(write(self.term, symbols), self.level)
        return symbols[self]

    def estimate(self, values):
        table = node_table(self.draws)
        outcomes = evaluate(self.term, values | table.values)
        return self._at_level(outcomes, table.weights, self.level)

    def estimate_spare(self, values, limit):
        """Return the probability that is left over when the quantile is bounded by a limit."""
        table = node_table(self.draws)
        outcomes = evaluate(self.term, values | table.values)
        if self.is_concave:
            below = table.weights @ ~(outcomes >= limit)
            return self.level - below[:, 0] - 2 * WEIGHT_TOLERANCE
        return (table.weights @ (outcomes <= limit))[:, 0] - self.level

    def bracket(self, values, level_error=0.0):
        """Return the least and the greatest value, and the round-off in the term."""
        outcome_count, rule_error = QUANTILE_RULES[continuous_size(self.draws)]
        table = node_table(self.draws, outcome_count)
        outcomes, errors = evaluate_with_error(self.term, values | table.values)
        level_error = 0 if self.level == 1 else level_error + rule_error
        doubt = np.where(np.isinf(errors), np.inf, 0)
        [least] = self._at_level(outcomes - doubt, table.weights, self.level - level_error)
        [greatest] = self._at_level(outcomes + doubt, table.weights, self.level + level_error)
        usual_errors = errors[0, table.weights > WEIGHT_TOLERANCE]
        usual_errors = usual_errors[np.isfinite(usual_errors)]
        return least, greatest, 2 * np.quantile(usual_errors, 0.9) if usual_errors.size else 0.0

    def _at_level(self, outcomes, weights, level):
        worst = -np.inf if self.is_concave else np.inf
        outcomes = np.where(np.isnan(outcomes), worst, outcomes)[..., 0]
        order = outcomes.argsort(axis=1)
        passed = (weights[order].cumsum(axis=1) < level - WEIGHT_TOLERANCE).sum(axis=1)
        points = np.arange(len(outcomes))
        return outcomes[points, order[points, passed.clip(max=len(weights) - 1)]]


@dataclass(eq=False)
class Expectation:
    """The mean of a scalar term that is affine in any continuous draws."""

    term: Term
    is_concave: bool = False

    def __str__(self):
        return f"expectation({self.term})"

    @property
    def draws(self):
        return draws_in(self.term)

    def write(self, symbols):
        return cc.expectation(write(self.term, symbols))

    def estimate(self, values):
        return self._mean_and_error(values)[0]

    def estimate_spare(self, values, limit):
        """Return infinity where the mean is within a limit, and minus infinity elsewhere."""
        excess = self.estimate(values) - limit[:, 0, 0]
        return np.where(excess >= 0 if self.is_concave else excess <= 0, np.inf, -np.inf)

    def bracket(self, values, level_error=0.0):
        """Return the mean twice, as its least and greatest value, and its round-off."""
        [mean], [error] = self._mean_and_error(values)
        return mean, mean, error

    def _mean_and_error(self, values):
        table = discrete_table(self.draws)
        means = {draw: as_array(draw.law.mean) for draw in self.draws}
        outcomes, errors = evaluate_with_error(self.term, values | means | table.values)
        return outcomes[..., 0] @ table.weights, errors[..., 0] @ table.weights


@dataclass(eq=False)
class ChanceConstraint:
    """`prob(good) >= limit`, `1 - prob(good) <= limit` or `prob(bad) <= limit`."""

    event: Event
    limit: Term
    is_complement: bool = False

    def __str__(self):
        sign = "<=" if self.limits_risk else ">="
        return f"{'1 - ' if self.is_complement else ''}{self.event} {sign} {self.limit}"

    @property
    def draws(self):
        return self.event.draws

    @property
    def limits_risk(self):
        return self.is_complement or self.event.is_bad

    def write(self, symbols):
        """Return the library's constraint, and leave it in `symbols` so that it can be read."""
        probability = self.event.write(symbols)
        limit = self.limit.value if isinstance(self.limit, Constant) else symbols[self.limit]
        if self.is_complement:
            probability = 1 - probability
        symbols[self] = probability <= limit if self.limits_risk else probability >= limit
        return symbols[self]

    def allowed_risk(self, values):
        limit = evaluate(self.limit, values)[0, 0]
        return limit if self.limits_risk else 1 - limit

    def estimate_spare(self, values):
        """Return the probability that each point leaves unused, which is negative if it fails."""
        return (self.allowed_risk(values) - self.event.estimate_risk(values)).min(axis=-1)

    def surely_holds(self, values):
        _, greatest = self.event.bracket_risk(values, clear_ties=True)
        allowed = self.allowed_risk(values)
        return bool(np.all(greatest <= allowed + WEIGHT_TOLERANCE * (allowed > 0)))


@dataclass(eq=False)
class Bound:
    """An upper limit on a convex quantile or mean, or a lower limit on a concave one."""

    statistic: Quantile | Expectation
    limit: Term

    def __str__(self):
        return f"{self.statistic} {'>=' if self.statistic.is_concave else '<='} {self.limit}"

    @property
    def draws(self):
        return self.statistic.draws

    def write(self, symbols):
        statistic, limit = self.statistic.write(symbols), write(self.limit, symbols)
        return statistic >= limit if self.statistic.is_concave else statistic <= limit

    def estimate_spare(self, values):
        """Return the probability that each point leaves unused, which is negative if it fails."""
        return self.statistic.estimate_spare(values, evaluate(self.limit, values))

    def bracket_excess(self, values, level_error=0.0):
        """Return the least and the greatest amount by which the limit is passed, and round-off."""
        least, greatest, error = self.statistic.bracket(values, level_error)
        limit, limit_error = (array.item() for array in evaluate_with_error(self.limit, values))
        if self.statistic.is_concave:
            return limit - greatest, limit - least, error + limit_error
        return least - limit, greatest - limit, error + limit_error

    def surely_holds(self, values):
        _, greatest, error = self.bracket_excess(values)
        return greatest == 0 or greatest < -error


@dataclass(eq=False)
class CostObjective:
    """A linear term, plus a quantile or a mean if there is one, counted in `unit`."""

    linear: Term
    is_maximised: bool
    statistic: Quantile | Expectation | None = None
    unit: float = 1.0

    def __str__(self):
        total = f"{self.linear} + {self.statistic}" if self.statistic else self.linear
        return f"{'Maximize' if self.is_maximised else 'Minimize'}({total})"

    def write(self, symbols):
        total = write(self.linear, symbols)
        if self.statistic:
            total = total + self.statistic.write(symbols)
        return cp.Maximize(total) if self.is_maximised else cp.Minimize(total)

    def estimate(self, values):
        linear = evaluate(self.linear, values)[:, 0, 0]
        return linear + self.statistic.estimate(values) if self.statistic else linear

    def bracket(self, values, clear_ties=False, level_error=0.0):
        """Return the least and the greatest value, and the round-off."""
        linear, linear_error = (array.item() for array in evaluate_with_error(self.linear, values))
        if not self.statistic:
            return linear, linear, linear_error
        least, greatest, error = self.statistic.bracket(values, level_error)
        return linear + least, linear + greatest, linear_error + error


@dataclass(eq=False)
class ProbabilityObjective:
    """`Maximize(prob(good))`, `Minimize(1 - prob(good))` or `Minimize(prob(bad))`."""

    event: Event
    is_maximised: bool
    statistic = None
    unit = 1.0

    def __str__(self):
        if self.is_maximised:
            return f"Maximize({self.event})"
        return f"Minimize({'' if self.event.is_bad else '1 - '}{self.event})"

    def write(self, symbols):
        probability = self.event.write(symbols)
        if self.is_maximised:
            return cp.Maximize(probability)
        return cp.Minimize(probability if self.event.is_bad else 1 - probability)

    def estimate(self, values):
        risk = self.event.estimate_risk(values)[:, 0]
        return 1 - risk if self.is_maximised else risk

    def bracket(self, values, clear_ties=False, level_error=0.0):
        """Return the least and the greatest value, and the round-off."""
        [least], [greatest] = self.event.bracket_risk(values, clear_ties)
        least, greatest = least - level_error, greatest + level_error
        return (1 - greatest, 1 - least, 0.0) if self.is_maximised else (least, greatest, 0.0)
