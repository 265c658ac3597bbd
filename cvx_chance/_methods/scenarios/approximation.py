"""The sample approximation, which puts a weighted set of scenarios in place of a distribution.

With g(x, s) the excess of a group's worst row in the scenario s, ``P(g <= 0) >= level`` becomes

    the sum of weights[s], over the scenarios with g(x, s) > 0, is at most 1 - level.

To compare rows in different units, each is divided by its *row scale*, the mean absolute deviation
of its excess over the scenarios. A *pair* is one row in one scenario.
"""

from collections.abc import Iterable
from functools import cached_property

import cvxpy as cp
import numpy as np
from scipy import sparse, stats

from ..._arrays import mean_deviations, positions_by_key, summing_matrix
from ..._distributions import ATOM_ROUNDING, Estimate, allowed_risk
from ..._errors import NotConvexError
from ..._expressions.batch import BatchEvaluator, BestCaseEvaluator
from ..._expressions.domains import conditions_on_variables
from ..._expressions.finite import ScenarioSet, drawn_scenarios
from ..._expressions.graph import stacked
from ..._expressions.outcomes import NUMBERS_AT_ONCE, Outcomes
from ..._expressions.per_scenario import ScenarioVector
from ..._expressions.sampler import THREE_SIGMA_TAIL, Sampler
from ..._expressions.slopes import Differentiator
from ..._expressions.split import Splitter
from ..._expressions.text import brief
from ..._loop.progress import Outcome
from ..._types import Floats, Ints, Mask, Point
from ..search import Search
from .general import GeneralMethod

#: A row whose deviation vanishes keeps this fraction of the scale that it has at another point.
_LEAST_SCALE = 1e-3
#: In row scales, how far solver noise may break such a row.
_FLAT_NOISE = 1e-5
#: In row scales, how far a plan is kept beyond a quantile, in case the quantile is an atom.
ATOM_MARGIN = 1e-7
#: No slope is divided by more than this in a model.
MOST_DIVISOR = 1e8


class SampleApproximation:
    """Sample approximation of one chance constraint.

    Arrays are indexed by scenario, and then by row or by group. A copy on other scenarios takes the
    scales of the ``original``.
    """

    def __init__(
        self,
        method: GeneralMethod,
        scenarios: ScenarioSet,
        original: "SampleApproximation | None" = None,
    ):
        self.method = method
        self.scenarios = scenarios
        self._original = original
        #: For each group, the weight that may fail. For a goal, the search keeps changing it.
        self.risks = allowed_risk(self.levels)
        #: For each group, the weight in which its violation is counted.
        self.violation_units = np.maximum(self.risks, scenarios.weights.min())
        #: The rows that no draw moves, which must simply hold.
        self.deterministic = method.deterministic
        #: The last point that `scaled` was asked for, with the scales then and its answer.
        self._last_scaled: tuple[Point, Floats, Floats] | None = None
        self._last_excess: tuple[Point, Floats] | None = None
        self._round_off: Floats | None = None

        #: What each row is divided by, the least that it may be, and where it was measured.
        self.scale = np.ones(self.row_count)
        self._least_scale = np.zeros(self.row_count)
        self._scaled_at: Point = {}
        if original is None:
            self._guess_scale()
        else:
            self.scale = original.scale
            self._least_scale = original._least_scale
            self._scaled_at = original._scaled_at

    def with_scenarios(self, scenarios: ScenarioSet) -> "SampleApproximation":
        return SampleApproximation(self.method, scenarios, original=self)

    @property
    def weights(self) -> Floats:
        return self.scenarios.weights

    @property
    def scenario_count(self) -> int:
        return self.weights.size

    @property
    def row_count(self) -> int:
        return self.deterministic.size

    @property
    def group_count(self) -> int:
        return self.method.event.group_count

    @property
    def group_of_row(self) -> Ints:
        return self.method.event.group

    @property
    def levels(self) -> Floats:
        """The level of each group. A goal has none, and starts from a half."""
        level = self.method.level
        return np.full(self.group_count, 0.5 if level is None else level)

    @property
    def is_drawn(self) -> bool:
        """Whether the event's scenarios cannot be listed, so that these are draws."""
        return self.method.event.scenarios is None

    @property
    def allowed_failures(self) -> int:
        """About how many scenarios may fail in one group."""
        return int(self.risks.max() * self.scenario_count)

    @property
    def variable_count(self) -> int:
        return sum(variable.size for variable in self.method.variables)

    @property
    def differentiator(self) -> Differentiator:
        return self.method.differentiator

    @property
    def is_flat(self) -> Mask:
        """The rows that had no deviation to speak of where they were last scaled."""
        return self.deterministic | (self.scale <= self._least_scale)

    @cached_property
    def gradient_size(self) -> int:
        """About how many entries the gradient of one pair has."""
        if self._original is not None:
            return self._original.gradient_size
        rows = np.unique(np.linspace(0, self.row_count - 1, 20).astype(np.intp))
        slopes = self.differentiator.slopes(
            self.scenarios.draws, self.arbitrary_point, np.zeros_like(rows), rows
        )
        return int(np.diff(slopes.indptr).max()) + 1

    @cached_property
    def hopeless(self) -> Mask:
        """The pairs that fail at every point, as when a draw leaves a function's domain."""
        return _hopeless_pairs(self.method.inequalities, self.scenarios)

    @cached_property
    def hopeless_groups(self) -> Mask:
        return self.method.worst_in_groups(self.hopeless)

    @cached_property
    def arbitrary_point(self) -> Point:
        return self._constant_point(0.5)

    @cached_property
    def worst_elsewhere(self) -> Ints:
        """For each row, its worst scenario at an arbitrary point."""
        differences = self.differences(self.arbitrary_point)
        return np.where(np.isfinite(differences), differences, -np.inf).argmax(axis=0)

    # Values at a point. The exact ones allow for round-off, and say whether a pair fails. The rough
    # ones are far quicker, and serve to rank the scenarios and to build models.
    #
    #              by pair          by pair, in row scales    by group, in row scales
    #     exact    `excess`                                   `worst_at`, or `worst` of an excess
    #     rough    `differences`    `scaled`                  `worst_scaled`

    def excess(self, point: Point) -> Floats:
        """Return the excess of each pair, which is positive just where the pair fails."""
        if self._last_excess is None or self._last_excess[0] is not point:
            self._last_excess = None  # which frees its memory first
            self._last_excess = point, self.method.excess_in(self.scenarios, point)
        return self._last_excess[1]

    def differences(self, point: Point, count: int | None = None) -> Floats:
        """Return ``low - high`` in the first scenarios, or all, with no allowance for round-off.

        This takes a fraction of the time of `excess`. A pair outside a domain is NaN.
        """
        count = min(count or self.scenario_count, self.scenario_count)
        differences = np.empty((self.row_count, count))
        at_once = max(NUMBERS_AT_ONCE // self.method.numbers_per_draw, 100)
        for first in range(0, count, at_once):
            span = slice(first, min(first + at_once, count))
            evaluator = BatchEvaluator(self.scenarios.take(span), point)
            for inequality, rows in zip(self.method.inequalities, self._spans, strict=True):
                differences[rows, span] = evaluator(inequality.expr)
        return differences.T

    def scaled(self, point: Point) -> Floats:
        """Return the `differences` in row scales, or an infinity where no step could matter."""
        last = self._last_scaled
        if last is not None and last[0] is point and last[1] is self.scale:
            return last[2]
        self._last_scaled = last = None  # which frees its memory first
        scaled = self.differences(point)
        scaled /= self.scale
        if np.isnan(scaled.sum(axis=0)).any():
            scaled[np.isnan(scaled)] = np.inf
        if not self.method.has_variables.all():
            rows = ~self.method.has_variables
            scaled[:, rows] = np.where(self.hopeless[:, rows], np.inf, -np.inf)
        self._last_scaled = point, self.scale, scaled
        return scaled

    def worst_scaled(self, point: Point) -> Floats:
        """Return each group's greatest `scaled` value, less the rows that hold with no deviation.

        Such a row is often just at its limit, and would then be the worst in every safe scenario.
        """
        scaled = self.scaled(point)
        is_ranked = self._is_ranked(point)
        if self.group_count == 1:  # which needs no copy
            return scaled.max(axis=1, where=is_ranked, initial=-np.inf, keepdims=True)
        return self.method.worst_in_groups(np.where(is_ranked, scaled, -np.inf))

    def ranked_rows(self, point: Point) -> list[Ints]:
        """Return, for each group, the rows that `worst_scaled` looks at."""
        is_ranked = self._is_ranked(point)
        return [rows[is_ranked[rows]] for rows in positions_by_key(self.group_of_row)]

    def _is_ranked(self, point: Point) -> Mask:
        is_ranked = ~self.is_flat
        if is_ranked.all():
            return is_ranked
        is_ranked |= self.scaled(point).max(axis=0) > _FLAT_NOISE
        has_none = np.bincount(self.group_of_row, is_ranked)[self.group_of_row] == 0
        return is_ranked | (has_none & ~self.deterministic)

    def worst(self, excess: Floats) -> Floats:
        """Return each group's greatest scaled excess, ignoring deterministic rows that hold."""
        scaled = np.where(self.deterministic & (excess <= 0), -np.inf, excess / self.scale)
        return self.method.worst_in_groups(scaled)

    def worst_at(self, point: Point) -> Floats:
        return self.worst(self.excess(point))

    def worst_scenarios(self, worst: Floats, weight: Floats | float, extra: int = 0) -> Mask:
        """Mark each group's worst scenarios up to a total ``weight``, and then ``extra`` more."""
        order = np.argsort(-worst, axis=0, kind="stable")
        counts = (np.cumsum(self.weights[order], axis=0) <= weight).sum(axis=0) + extra
        chosen = np.empty(worst.shape, dtype=bool)
        np.put_along_axis(chosen, order, np.arange(len(worst))[:, None] < counts, axis=0)
        return chosen

    def failed_groups(self, point: Point) -> Mask:
        return self.method.worst_in_groups(self.excess(point) > 0)

    def estimate(self, point: Point) -> Estimate:
        """Return the probability on these scenarios."""
        return self.method.probability_on_scenarios(self.failed_groups(point), self.weights)

    def is_met_by(self, estimate: Estimate) -> bool:
        return self.method.level is None or estimate.meets(self.method.level)

    # Scales and round-off

    def rescale(self, point: Point, count: int = 2000) -> None:
        """Take each row's scale from the first scenarios at a point."""
        variables = self.method.variables
        if not self._scaled_at:
            elsewhere = self._deviations(evened_out(variables, point), count // 10)
            self._least_scale = _LEAST_SCALE * np.where(elsewhere > 0, elsewhere, self.scale)
        deviations = self._deviations(point, count)
        self.scale = np.where(self.deterministic, 1.0, np.maximum(deviations, self._least_scale))
        self._scaled_at = {variable.id: point[variable.id] for variable in variables}

    def _guess_scale(self, count: int = 200) -> None:
        """Scale the rows before there is a plan, by the first scenarios at an arbitrary point."""
        deviations = self._deviations(self.arbitrary_point, count)
        self.scale = np.where((deviations > 0) & ~self.deterministic, deviations, 1.0)

    def _deviations(self, point: Point, count: int) -> Floats:
        """Return each row's mean deviation in the first scenarios.

        One draw from a heavy tail could dwarf all the others, so on draws the result is at most ten
        interquartile ranges, unless that range is only noise.
        """
        differences = self.differences(point, count)
        deviations = mean_deviations(differences)
        if not self.is_drawn:
            return deviations
        with np.errstate(invalid="ignore"):
            ranges = np.ptp(np.quantile(differences[:200], [0.25, 0.75], axis=0), axis=0)
        is_capped = ranges > self._least_scale
        return np.where(is_capped, np.minimum(deviations, 10 * ranges), deviations)

    def round_off(self) -> Floats:
        """Return how far the offsets in each pair may put its value from the true one.

        Offsets show at the origin. Since a function may be huge there, the sizes at the point that
        last gave the scales cap them. They are measured once, at the first call.
        """
        if self._round_off is None:
            sizes = self._term_sizes(self._constant_point(0.0))
            if self._scaled_at:
                sizes = np.minimum(sizes, self._term_sizes(self._scaled_at).max(axis=0))
            self._round_off = np.where(self.deterministic, 0.0, ATOM_ROUNDING / 2 * sizes)
        return self._round_off

    def _term_sizes(self, point: Point) -> Floats:
        outcomes = Outcomes(self.method.inequalities, strict=True, point=point)
        batches = self.scenarios.batches(outcomes.batch)
        return np.vstack([outcomes.difference_and_size(batch.draws)[1] for batch in batches])

    def _constant_point(self, value: float) -> Point:
        return {variable.id: np.full(variable.shape, value) for variable in self.method.variables}

    # Pieces of a model. Pairs are listed as two arrays of one length, sorted by row.

    @cached_property
    def is_linear(self) -> bool:
        """Whether every pair that is not hopeless is ``slopes @ features + offset``."""
        if not self.differentiator.is_affine:
            return False
        return bool(((self._offsets < np.inf) | self.hopeless).all())

    def coefficients(self, scenarios: Ints, rows: Ints) -> tuple[sparse.csr_array, Floats]:
        """Return the slopes and the offsets of the listed pairs, if `is_linear`."""
        origin = self._constant_point(0.0)
        slopes = self.differentiator.slopes(self.scenarios.draws, origin, scenarios, rows)
        return slopes, self._offsets[scenarios, rows]

    @cached_property
    def _offsets(self) -> Floats:
        return self.differences(self._constant_point(0.0))

    @cached_property
    def _spans(self) -> list[slice]:
        """The rows of each inequality."""
        ends = np.cumsum([inequality.size for inequality in self.method.inequalities]).tolist()
        return [slice(start, end) for start, end in zip([0, *ends], ends, strict=False)]

    @cached_property
    def _substitute_draws(self) -> ScenarioVector:
        return ScenarioVector(self.scenarios.draws)

    def pair_expressions(self, scenarios: Ints, rows: Ints) -> cp.Expression:
        """Return the listed pairs in row scales, as a convex vector. A hopeless pair is 1."""
        is_hopeless = self.hopeless[scenarios, rows]
        if not is_hopeless.any():
            return cp.multiply(1 / self.scale[rows], self._unscaled_expressions(scenarios, rows))
        if is_hopeless.all():
            return cp.Constant(np.ones(rows.size))
        valued = np.flatnonzero(~is_hopeless)
        scatter = sparse.eye_array(rows.size, format="csc")[:, valued]
        valued_excess = self.pair_expressions(scenarios[valued], rows[valued])
        return scatter @ valued_excess + is_hopeless.astype(float)

    def _unscaled_expressions(self, scenarios: Ints, rows: Ints) -> cp.Expression:
        if self.is_linear:
            slopes, offsets = self.coefficients(scenarios, rows)
            return slopes @ self.differentiator.vector + offsets
        first_rows = [span.start for span in self._spans]
        inequality_of_pair = np.searchsorted(first_rows, rows, side="right") - 1
        pieces = []
        for positions in positions_by_key(inequality_of_pair):
            index = inequality_of_pair[positions[0]]
            inequality = self.method.inequalities[index]
            entries = rows[positions] - first_rows[index]
            piece = self._substitute_draws(inequality.expr, entries, scenarios[positions])
            if not piece.is_convex():
                raise NotConvexError(
                    f"The row {brief(inequality)} is not convex for each draw by CVXPY's DCP "
                    "rules. Write it so that they show its smaller side to be convex in the "
                    "variables, and its larger side concave."
                )
            pieces.append(piece)
        return stacked(pieces)

    def relaxed_pair_expressions(self, scenarios: Ints, rows: Ints) -> cp.Expression:
        """Return `pair_expressions` less its round-off, so that a relaxation loses no tied pair."""
        allowance = self.round_off()[scenarios, rows] / self.scale[rows]
        return self.pair_expressions(scenarios, rows) - allowance

    def at_most(
        self, pairs: cp.Expression, limits: cp.Expression | float, rows: Ints
    ) -> cp.Constraint:
        """Return ``pairs <= limits``, for some pairs of these rows in row scales.

        A huge scale is multiplied back in, since the slopes would otherwise pass for round-off.
        """
        factors = np.maximum(self.scale[rows] / MOST_DIVISOR, 1.0)
        if (factors == 1).all():
            return pairs <= limits
        return cp.multiply(factors, pairs - limits) <= 0

    def deterministic_constraints(self) -> list[cp.Constraint]:
        rows = np.flatnonzero(self.deterministic)
        return [self.pair_expressions(np.zeros_like(rows), rows) <= 0] if rows.size else []

    def holding(self, pairs: Mask) -> list[cp.Constraint]:
        """Return constraints that are met wherever these pairs and the deterministic rows hold."""
        scenarios, rows = listed(pairs & ~self.deterministic)
        constraints = self.deterministic_constraints()
        if rows.size:
            excess = self.relaxed_pair_expressions(scenarios, rows)
            constraints.append(self.at_most(excess, 0.0, rows))
        return constraints

    def domain_excesses(self, pairs: Mask) -> list[cp.Expression]:
        """Return convex expressions that are positive where these pairs have no value."""
        scenarios, rows = listed(pairs)
        if not rows.size or self.is_linear:
            return []
        return [
            condition.expr
            for condition in conditions_on_variables(self.pair_expressions(scenarios, rows))
            if isinstance(condition, cp.constraints.Inequality) and condition.is_dcp()
        ]

    def columns_for(self, scenarios: Ints, rows: Ints) -> tuple[Ints, Ints, Ints]:
        """Lay out a vector with one column for the listed pairs of each scenario and group.

        Returns the scenario of each column, the group of each column, and the column of each pair.
        """
        keys = self.group_of_row[rows] * self.scenario_count + scenarios
        distinct_keys, column_of_pair = np.unique(keys, return_inverse=True)
        column_groups, column_scenarios = np.divmod(distinct_keys, self.scenario_count)
        return column_scenarios, column_groups, column_of_pair

    def group_sums(self, groups: Ints, factors: Floats, vector: cp.Expression) -> cp.Expression:
        """Return the sum of ``factors * vector`` in each group, given the group of each entry."""
        return summing_matrix(groups, self.group_count, factors) @ vector


def listed(pairs: Mask) -> tuple[Ints, Ints]:
    """Return the scenarios and the rows of the marked pairs, sorted by row."""
    rows, scenarios = np.nonzero(pairs.T)
    return scenarios, rows


def evened_out(variables: Iterable[cp.Variable], point: Point) -> Point:
    """Return the point with each variable's entries at their mean, or at a half if that is zero."""
    return {
        variable.id: np.full(variable.shape, point[variable.id].mean() or 0.5)
        for variable in variables
    }


def _hopeless_pairs(inequalities: Iterable[cp.Constraint], scenarios: ScenarioSet) -> Mask:
    splitter = Splitter()
    best_case = BestCaseEvaluator(scenarios.draws)
    columns = []
    for inequality in inequalities:
        dependence = splitter.dependence(inequality.expr)
        if dependence.random and not dependence.variable:
            columns.append(~Outcomes([inequality])(scenarios.draws))
        elif dependence.nonlinear:
            columns.append(~(best_case(inequality.expr) < np.inf).T)
        else:
            columns.append(np.zeros((scenarios.weights.size, inequality.size), dtype=bool))
    return np.hstack(columns)


# The start of a search


def general_methods(search: Search) -> list[GeneralMethod]:
    """Return the searched constraints, which are all general if a general method leads."""
    methods = [method for method in search.searched if isinstance(method, GeneralMethod)]
    assert len(methods) == len(search.searched)
    return methods


def sample_approximation(
    method: GeneralMethod, search: Search, count: int = 0
) -> SampleApproximation:
    """Return a constraint on its own scenarios, or if it has none, on so many fresh draws."""
    scenarios = method.event.scenarios
    if scenarios is None:
        scenarios = drawn_scenarios(method.randoms, count, search.rng, search.sampling_deadline())
    return SampleApproximation(method, scenarios.by_column())


def on_fresh_draws(
    approximation: SampleApproximation, sampler: Sampler, count: int, search: Search
) -> SampleApproximation:
    """Return the constraint on so many weighted draws, or as many as there is time for."""
    scenarios = sampler.sample(count, search.rng, search.sampling_deadline())
    return approximation.with_scenarios(scenarios.by_column())


def end_if_hopeless(
    search: Search, approximations: Iterable[SampleApproximation]
) -> Outcome | None:
    """End the search if the scenarios that fail at every point already outweigh some risk."""
    for approximation in approximations:
        if _is_hopeless(approximation):
            search.raise_lower(np.inf)
            return search.end_by_bounds(
                "", "", approximation.scenario_count if approximation.is_drawn else 0
            )
    return None


def _is_hopeless(approximation: SampleApproximation) -> bool:
    if approximation.method.level is None or not approximation.hopeless.any():
        return False
    failed = approximation.hopeless_groups
    if not approximation.is_drawn:
        return bool((approximation.weights @ failed > approximation.risks).any())
    # Among draws, there must be more failures than chance could explain.
    p_values = stats.binom.sf(
        failed.sum(axis=0) - 1, approximation.scenario_count, approximation.risks
    )
    return bool(p_values.min() < THREE_SIGMA_TAIL / p_values.size)
