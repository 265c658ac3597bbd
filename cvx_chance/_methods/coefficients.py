"""One row with random coefficients, as one convex constraint.

With normal draws, ``P(c(x) . draws <= b(x)) >= level`` is the second-order cone

    mean(x) + z * deviation(x) <= b(x),    z the standard normal quantile at the level,

which is convex at levels of a half or more. With a multivariate t it is the same cone, with
Student's quantile and the t's location and shape. With a single draw of any distribution, it is
``c(x) * q <= b(x)``, where q is the draw's upper quantile if c is positive and its lower quantile
if c is negative. If the sign of c is not known, the row takes the greater of the two products.
"""

from collections.abc import Sequence

import cvxpy as cp
import numpy as np
from scipy import stats

from .._distributions import (
    ATOM_ROUNDING,
    CONSTANT,
    NORMAL,
    Accuracy,
    Estimate,
    MultivariateT,
    RandomVector,
    marginal_laws,
)
from .._doubles import TINY
from .._errors import ChanceError, UnsupportedEventError
from .._expressions.deviations import deviations
from .._expressions.fixed import (
    FixedPart,
    deterministic_tolerance,
    slacks_and_sizes,
    solver_noise_limit,
    with_terms_added,
)
from .._expressions.graph import Evaluator
from .._expressions.linear import Matrix
from .._model.event import Event, once_per_event
from .._model.method import Level
from .._types import Floats, Ints, Mask, Numbers
from .exact_form import ExactForm

#: At a level of a half, the two quantiles of a draw with atoms may cross.
_PAST_A_HALF = 0.5 + 1e-9


class RandomCoefficients(ExactForm):
    """Events with one random row in each group, whose coefficients depend on the variables."""

    def __init__(self, event: Event, level: Level):
        super().__init__(event, level)
        self._rows = coefficient_rows(event)
        self.random = random_rows(event)
        self.least_level = self._rows.least_level

    @classmethod
    def recognises(cls, event: Event) -> bool:
        if event.terms is None or not event.has_known_draws:
            return False
        _, in_sums = _single_and_summed_terms(event)
        sums_are_normal = (event.draws.kind[event.terms.draw[in_sums]] == NORMAL).all()
        has_known_sums = bool(sums_are_normal) or _student_source(event) is not None
        return event.most_in_a_group(random_rows(event)) <= 1 and has_known_sums

    @classmethod
    def objection(cls, event: Event, level: Numbers) -> ChanceError | None:
        return coefficient_rows(event).objection(event.repeat_for_rows(level))

    def slacks_at(self, level: Numbers) -> Sequence[FixedPart]:
        return self._rows.slacks_at(self.event.repeat_for_rows(level))

    def probability(self, evaluator: Evaluator, accuracy: Accuracy) -> Estimate:
        return Estimate(self.event.sum_by_group(self._rows.loads(evaluator)))

    def row_risks(self, evaluator: Evaluator) -> Floats:
        return -np.expm1(-self._rows.loads(evaluator))

    def spreads(self, level: Numbers, evaluator: Evaluator) -> Floats:
        rates = self._rows.quantile_rates(np.full(self.random.shape, 0.9), evaluator) / 10
        return self.random * np.where(np.isfinite(rates) & (rates > 0), rates, 1.0)

    def level_multiplier(self, evaluator: Evaluator, multipliers: Floats) -> Numbers:
        rates = self._rows.quantile_rates(self.event.repeat_for_rows(self.level), evaluator)
        return self.event.sum_by_group(multipliers * rates)

    def warn_about_level(self) -> None:
        if self._rows.single is not None:
            self._rows.single.laws.product.warn_about(np.max(self.level))


@once_per_event
def random_rows(event: Event) -> Mask:
    """Return the rows with a draw that is not a constant, in an event that has `terms`."""
    terms = event.terms
    assert terms is not None
    is_random = event.draws.kind[terms.draw] != CONSTANT
    return np.bincount(terms.row[is_random], minlength=terms.row_count) > 0


@once_per_event
def coefficient_rows(event: Event) -> "CoefficientRows":
    return CoefficientRows(event)


def _student_source(event: Event) -> MultivariateT | None:
    """Return the multivariate t from which all the random terms draw, if there is one."""
    assert event.terms is not None
    kinds = np.setdiff1d(event.draws.kind[event.terms.draw], CONSTANT)
    source = event.draws.sources[kinds[0]] if kinds.size == 1 and kinds[0] >= 0 else None
    return source if isinstance(source, MultivariateT) else None


def _single_and_summed_terms(event: Event) -> tuple[Ints, Ints]:
    """Return the random terms that are alone in their rows, and those that are in sums."""
    terms = event.terms
    assert terms is not None
    is_random = event.draws.kind[terms.draw] != CONSTANT
    is_alone = np.bincount(terms.row[is_random], minlength=terms.row_count)[terms.row] == 1
    # One entry of a t is taken as a sum, so that all its rows are read alike.
    is_t = np.array([isinstance(source, MultivariateT) for source in event.draws.sources])
    kinds = event.draws.kind[terms.draw]
    is_alone &= ~((kinds >= 0) & is_t[np.maximum(kinds, 0)])
    return np.flatnonzero(is_random & is_alone), np.flatnonzero(is_random & ~is_alone)


class CoefficientRows:
    """The distribution of each row by itself, as a function of the variables.

    Every level here is an array with an entry for each row.
    """

    def __init__(self, event: Event):
        assert event.terms is not None
        self._fixed = event.fixed
        self._terms = terms = event.terms
        alone, in_sums = _single_and_summed_terms(event)
        self._rows_with_sums = terms.row[in_sums]
        #: The rows that have just one draw, if there are any.
        self.single = _SingleDraws(event, alone) if alone.size else None

        #: The law of a sum, less its mean and over its deviation.
        self._standard = stats.norm
        draws = event.draws
        if student := _student_source(event):
            self._standard = stats.t(student.df)
            draws = RandomVector(
                [student.normal_part if source is student else source for source in draws.sources]
            )
        means = draws.mean[terms.draw]
        means[alone] = 0.0
        self._mean = terms.by_row(means)
        self._deviation = deviations(terms, in_sums, draws)
        self.least_level = 0.5 if in_sums.size else 0.0
        if self.single is not None:
            self.least_level = max(self.least_level, self.single.least_level)

    def objection(self, level: Floats) -> ChanceError | None:
        is_convex = (level[self._rows_with_sums] >= 0.5).all()
        if is_convex and (self.single is None or self.single.is_convex_at(level)):
            return None
        return UnsupportedEventError(
            "A row with random coefficients is solved exactly only if it is to hold more than "
            "0.5 of the time, or has one draw, times a variable of known sign. Ask for more, "
            "or declare that variable nonneg=True."
        )

    def slacks_at(self, level: Floats) -> Sequence[FixedPart]:
        """Return each row's fixed part, less the quantile of its random part."""
        if objection := self.objection(level):
            raise objection
        quantile = self._mean
        if self._rows_with_sums.size:
            z = np.maximum(self._standard.isf(1 - level), 0.0)
            quantile += cp.multiply(z, self._deviation)
        if self.single is not None:
            quantile = self.single.with_quantiles_added(quantile, level)
        has_terms = np.isin(np.arange(self._terms.row_count), self._terms.row)
        return with_terms_added(self._fixed, quantile, has_terms)

    def loads(self, evaluator: Evaluator) -> Floats:
        """Return -log of the chance that each row holds."""
        slacks, sizes = slacks_and_sizes(self._fixed, evaluator)
        slacks = slacks - evaluator(self._mean)
        sizes = np.where(np.isfinite(sizes), sizes, 0.0)
        # A row whose draws have vanished at this point is an ordinary constraint.
        loads = np.where(slacks + deterministic_tolerance(sizes) >= 0, 0.0, np.inf)
        deviation = evaluator(self._deviation)
        varies = deviation > solver_noise_limit(sizes)
        loads[varies] = -self._standard.logcdf(slacks[varies] / deviation[varies])
        if self.single is not None:
            rows = self.single.rows
            room = (slacks + ATOM_ROUNDING * sizes)[rows]
            loads[rows] = self.single.loads(room, evaluator, loads[rows])
        return np.where(np.isnan(loads), np.inf, loads)

    def quantile_rates(self, level: Floats, evaluator: Evaluator) -> Floats:
        """Return how fast each row's quantile rises with its level; zero if there is no point."""
        deviation = evaluator(self._deviation)
        if deviation is None:
            return np.zeros(level.size)
        rates = deviation / self._standard.pdf(self._standard.isf(1 - level))
        if self.single is not None:
            rates[self.single.rows] = self.single.quantile_rates(level, evaluator)
        return rates


class _SingleDraws:
    """The rows ``coefficient(x) * draw <= slack``, in which the draw may have any distribution."""

    def __init__(self, event: Event, term_numbers: Ints):
        assert event.terms is not None
        self._terms = terms = event.terms
        self._term_numbers = term_numbers
        self.rows = terms.row[term_numbers]
        self._coefficients = terms.coefficients(term_numbers)
        self._signs = terms.signs[term_numbers]

        count = term_numbers.size
        positions = np.arange(2 * count), np.tile(terms.draw[term_numbers], 2)
        shape = (2 * count, event.draws.kind.size)
        both_ways = Matrix((np.repeat([1.0, -1.0], count), positions), shape)
        #: The law of each draw, and then the law of each draw's negative.
        self.laws = marginal_laws(both_ways, event.draws, np.tile(event.names[self.rows], 2))
        product = self.laws.product
        smooth_sides = product.per_side([law.smooth for law in product.laws])
        self._is_continuous = smooth_sides[self.laws.side_of_row][:count] > 0

    @property
    def least_level(self) -> float:
        has_free_sign = self._signs == 0
        if not has_free_sign.any():
            return 0.0
        return 0.5 if self._is_continuous[has_free_sign].all() else _PAST_A_HALF

    def is_convex_at(self, level: Floats) -> bool:
        """Whether the upper quantile is at least the lower, wherever the sign is not known."""
        has_free_sign = self._signs == 0
        are_crossed = level[self.rows] < 0.5
        if (has_free_sign & ~self._is_continuous).any():
            upper, lower = self._upper_and_lower_quantiles(level)
            are_crossed = np.where(self._is_continuous, are_crossed, upper < lower)
        return not are_crossed[has_free_sign].any()

    def with_quantiles_added(self, total: cp.Expression, level: Floats) -> cp.Expression:
        """Add the quantile of each ``coefficient * draw`` to its row of a vector."""
        terms = self._terms
        upper, lower = self._upper_and_lower_quantiles(level)
        weights = np.zeros(terms.row.size)
        weights[self._term_numbers] = np.where(self._signs > 0, upper, lower) * abs(self._signs)
        total += terms.by_row(weights)

        has_free_sign = self._signs == 0
        if has_free_sign.any():
            free_terms = self._term_numbers[has_free_sign]
            at_upper = terms.coefficients(free_terms, upper[has_free_sign])
            at_lower = terms.coefficients(free_terms, lower[has_free_sign])
            total += terms.into_rows(free_terms, cp.maximum(at_upper, at_lower))
        return total

    def loads(self, slacks: Floats, evaluator: Evaluator, without_draws: Floats) -> Floats:
        """Return each row's load. ``without_draws`` has those for a coefficient of zero."""
        coefficients = evaluator(self._coefficients)
        with np.errstate(all="ignore"):
            limits = slacks / abs(coefficients)
        if_positive, if_negative = self.laws.row_loads(np.tile(limits, 2)).reshape(2, -1)
        cases = [coefficients > 0, coefficients < 0]
        return np.select(cases, [if_positive, if_negative], without_draws)

    def quantile_rates(self, level: Floats, evaluator: Evaluator) -> Floats:
        coefficients = evaluator(self._coefficients)
        if coefficients is None:
            return np.zeros(self.rows.size)
        laws = self.laws
        densities = laws.product.densities(laws.side_limits(self._quantiles_both_ways(level)))[
            laws.side_of_row
        ]
        if_positive, if_negative = densities.reshape(2, -1)
        density = np.maximum(np.where(coefficients > 0, if_positive, if_negative), TINY)
        return self._is_continuous * abs(coefficients) / density

    def _quantiles_both_ways(self, level: Floats) -> Floats:
        """Return the quantile of each draw, and then that of each draw's negative."""
        levels = np.tile(level[self.rows], 2)
        return self.laws.row_values(
            self.laws.product.quantiles(levels[self.laws.first_row_of_side])
        )

    def _upper_and_lower_quantiles(self, level: Floats) -> tuple[Floats, Floats]:
        of_draws, of_negatives = self._quantiles_both_ways(level).reshape(2, -1)
        return of_draws, -of_negatives
