"""Tie margins, by which a strict row ``low < high`` is solved as ``low + margin <= high``.

Strict rows come from the probability of a bad outcome. For a Poisson draw w and an integer x,
``prob(w >= x) <= 0.1`` says that P(w < x) >= 0.9. It is solved as P(w + margin <= x) >= 0.9, since
without the margin the tie w = x would count as a good outcome.

A margin is needed only where the two sides can tie: where a draw has values of positive
probability, where a function of a draw is flat, or where the variables or Parameters cancel the
draws. It must be too small to matter and too large for round-off, so it is measured on a few draws,
in the row's own units:

    margin = 4e-9 * (size of the random part) + 6 * (round-off of the row's terms).

A row whose variables are all integers takes a larger margin, since solvers let integers be
slightly off.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import cvxpy as cp
import numpy as np
from scipy import stats

from .._arrays import min_by_key, rows_of
from .._distributions import ATOM_ROUNDING
from .._doubles import SUM_ROUNDING
from .._expressions.finite import enumerated
from .._expressions.graph import is_integer, leaves, of_kind, substitute
from .._expressions.linear import Matrix
from .._expressions.outcomes import Draws, Outcomes
from .._expressions.random import Random, has_atoms
from .._expressions.split import Dependence, NotFiniteError, Splitter
from .._types import Floats, Mask, Point

#: As a fraction of a row's random part: a little more than a solver may violate the row by.
_RELATIVE_MARGIN = 4e-9
#: As a fraction of a row's least coefficient: more than solvers let an integer be off by.
_INTEGER_MARGIN = 1e-5
#: As a fraction of a row's terms: safely more than the round-off that counts as a tie.
_ROUNDING_MARGIN = 6 * ATOM_ROUNDING
#: A random part counts as at most this many times its range, or a large mean would inflate it.
_MOST_RANGES = 10
#: Thin margins are counted in at most this many times the size of the smallest draw.
_MOST_UNEVEN = 1000

#: A function that gives the tie margin of each row of some inequalities.
MarginRule = Callable[[Sequence[cp.Constraint]], Floats]


@dataclass(frozen=True)
class _RowSizes:
    """Measurements of rows ``low < high``, at one point and under several draws."""

    #: ``low - high``, by draw and row; zero where it has no finite value.
    difference: Floats
    #: The typical size of each row's terms.
    terms: Floats
    #: The typical size of each row's random part; zero if no draw moves the row.
    random_part: Floats


def clearing_margins(
    inequalities: Sequence[cp.Constraint], point: Point | None = None, thin: bool = False
) -> Floats:
    """For each row, a margin that is large enough for a solver's plan to clear the ties.

    Where the variables scale the draws, the size of a row's random part depends on the ``point``.
    Without a point, that size is a guess. ``thin`` margins go by the size of the draws that come
    nearest to a tie at the point, and not by that of a typical draw, which may be far greater.
    """
    draws = _trial_draws(inequalities)
    splitter = Splitter()
    dependences = [splitter.dependence(inequality.expr) for inequality in inequalities]
    variables = _variables_in(inequalities)
    at_origin = _measure(inequalities, draws, _origin(variables))

    units = _guessed_units(inequalities, draws, dependences, at_origin)
    terms = at_origin.terms
    if point is not None:
        at_point = _measure(inequalities, draws, point)
        terms = at_point.terms
        units = _first_positive(at_point.random_part, np.maximum(units, terms))
    if point is not None and thin:
        # Where the point cancels the draws, a constant in the row gives its scale, and no guess.
        is_constant = (at_point.random_part == 0) & (at_origin.terms > 0)
        units = np.where(is_constant, np.maximum(at_origin.terms, terms), units)
        near_ties = _sizes_near_ties(inequalities, draws, point)
        units = np.minimum(units * _unevenness(inequalities, draws, dependences), near_ties)
        terms = np.minimum(terms, near_ties)

    can_tie = _can_tie(inequalities, draws, dependences, at_origin)
    # A function of a draw may be flat where none of the trial draws fell.
    is_nonlinear = _by_row([dependence.nonlinear for dependence in dependences], inequalities)
    margins = _RELATIVE_MARGIN * units + _ROUNDING_MARGIN * terms
    margins = np.where(can_tie | is_nonlinear, margins, 0.0)
    if any(map(is_integer, variables)):
        integer_margins = _integer_margins(inequalities, draws, variables, units)
        margins = np.maximum(margins, np.where(can_tie, integer_margins, 0.0))
    return margins


def least_margins(inequalities: Sequence[cp.Constraint], point: Point) -> Floats:
    """For each row, a margin that excludes the ties at a point, and next to nothing else."""
    sizes = _measure(inequalities, _trial_draws(inequalities), point)
    rounding = ATOM_ROUNDING * sizes.terms
    # A row that no draw moves is allowed a solver's tolerance, which its margin must outweigh.
    always_ties = (sizes.random_part == 0) & (sizes.difference.max(axis=0) >= -rounding)
    return np.where(always_ties, _RELATIVE_MARGIN * np.maximum(sizes.terms, 1.0), 2 * rounding)


def _guessed_units(
    inequalities: Sequence[cp.Constraint],
    draws: Draws,
    dependences: list[Dependence],
    at_origin: _RowSizes,
) -> Floats:
    """The size of each row's random part, before the variables have values.

    It is measured with the variables at zero. If they cancel the draws there, it is measured where
    each variable's entries are equal and sum to 1. Failing that, it is the size of the terms, or 1.
    """
    units = at_origin.random_part
    if any(dependence.scaled_by_variables for dependence in dependences):
        at_equal_entries = _measure(
            inequalities, draws, _equal_entries(_variables_in(inequalities))
        )
        units = _first_positive(units, at_equal_entries.random_part)
    return _first_positive(units, at_origin.terms, np.ones(units.size))


def _sizes_near_ties(inequalities: Sequence[cp.Constraint], draws: Draws, point: Point) -> Floats:
    """The size of each row under the draw that brings it nearest to a tie, or infinity."""
    difference, sizes = _sizes_by_draw(inequalities, draws, point)
    nearest = np.where(sizes < np.inf, abs(difference), np.inf).argmin(axis=0)
    return sizes[nearest, np.arange(nearest.size)]


def _unevenness(
    inequalities: Sequence[cp.Constraint], draws: Draws, dependences: list[Dependence]
) -> Floats:
    """For each row, a factor of at most 1 that shrinks a typical size to suit the smallest draws.

    A margin that is wide beside those may have driven the plan away from them, and so out of sight
    of `_sizes_near_ties`.
    """
    variables = _variables_in(inequalities)
    is_scaled = any(dependence.scaled_by_variables for dependence in dependences)
    point = _equal_entries(variables) if is_scaled else _origin(variables)
    _, sizes = _sizes_by_draw(inequalities, draws, point)
    typical = _typical_size(_zero_unless_finite(sizes))
    least = _MOST_UNEVEN * sizes.min(axis=0)
    return np.divide(least, typical, out=np.ones(least.size), where=least < typical)


def _sizes_by_draw(
    inequalities: Sequence[cp.Constraint], draws: Draws, point: Point
) -> tuple[Floats, Floats]:
    """``low - high`` and the size of its terms, by draw and row, in every scenario if they are few.

    The size is infinite where a draw does not move the row, since it then has no scale.
    """
    outcomes = Outcomes(inequalities, strict=True, point=point)
    scenarios = enumerated(list(draws))
    if scenarios and scenarios.weights.size <= outcomes.batch:
        draws = scenarios.draws
    difference, term_sizes = outcomes.difference_and_size(draws)
    at_zero, term_sizes_at_zero = _with_zero_draws(outcomes, draws)
    # Draws that cancel one another leave the row as it is, but they add to its terms.
    random_part = np.maximum(abs(difference - at_zero), term_sizes - term_sizes_at_zero)
    is_moved = np.isfinite(difference) & (random_part > SUM_ROUNDING * term_sizes)
    return difference, np.where(is_moved, np.maximum(term_sizes, random_part), np.inf)


def _can_tie(
    inequalities: Sequence[cp.Constraint],
    draws: Draws,
    dependences: list[Dependence],
    at_origin: _RowSizes,
) -> Mask:
    """For each row, whether there is a sign that it can tie with positive probability."""
    if any(map(has_atoms, draws)):
        return np.ones(at_origin.terms.size, dtype=bool)
    is_scaled = _by_row(
        [dependence.scaled_by_variables for dependence in dependences], inequalities
    )
    repeats_a_value = (np.diff(np.sort(at_origin.difference, axis=0), axis=0) == 0).any(axis=0)
    is_deterministic = at_origin.random_part == 0
    return is_scaled | repeats_a_value | is_deterministic


def _integer_margins(
    inequalities: Sequence[cp.Constraint], draws: Draws, variables: list[cp.Variable], units: Floats
) -> Floats:
    """For each row in integers alone, a margin that solvers notice; zero for other rows.

    The margin is at most half of the least positive slack that multiples of the row's least
    coefficient can leave, so that it excludes only ties, even beside a big-M.
    """
    coefficients = _least_integer_coefficients(inequalities, draws, variables, units)
    scenarios = enumerated(list(draws))
    sizes = _measure(inequalities, scenarios.draws if scenarios else draws, _origin(variables))
    slacks = -sizes.difference % np.where(coefficients > 0, coefficients, 1.0)
    is_tie = slacks <= _ROUNDING_MARGIN * (sizes.terms + abs(sizes.difference))
    least_slacks = np.where(is_tie, np.inf, slacks).min(axis=0)
    return np.minimum(_INTEGER_MARGIN * coefficients, least_slacks / 2)


def _least_integer_coefficients(
    inequalities: Sequence[cp.Constraint], draws: Draws, variables: list[cp.Variable], units: Floats
) -> Floats:
    """For each row in integers alone, its least absolute coefficient; zero for other rows.

    If the rows have no matrix of coefficients, each row's unit stands in, up to 1.
    """
    matrix = _coefficients_under_first_draw(inequalities, draws, variables)
    if matrix is None:
        all_integer = [
            all(map(is_integer, _variables_in([inequality]))) for inequality in inequalities
        ]
        return np.where(_by_row(all_integer, inequalities), np.minimum(units, 1.0), 0.0)
    sizes = [variable.size for variable in variables]
    is_integer_column = np.repeat([is_integer(variable) for variable in variables], sizes)
    # A continuous variable counts as zero, which is then the least coefficient of its row.
    magnitudes = np.where(is_integer_column[matrix.indices], abs(matrix.data), 0.0)
    return _zero_unless_finite(min_by_key(rows_of(matrix), magnitudes, matrix.shape[0]))


def _coefficients_under_first_draw(
    inequalities: Sequence[cp.Constraint], draws: Draws, variables: list[cp.Variable]
) -> Matrix | None:
    """The rows' matrix in the variables; None unless they are affine in real variables."""
    # A splitter finds the coefficients of draws, so a `Random` stands in for each variable.
    stand_ins = [Random(stats.norm(np.zeros(variable.shape))) for variable in variables]
    replacements = list(zip(variables, stand_ins, strict=True))
    replacements += [(random, values[0]) for random, values in draws.items()]
    expressions = substitute([inequality.expr for inequality in inequalities], replacements)
    if any(variable.is_complex() for variable in variables):
        return None
    splitter = Splitter()
    if any(splitter.dependence(expression).nonlinear for expression in expressions):
        return None
    try:
        matrix = splitter.matrix(expressions, stand_ins)
    except NotFiniteError:  # the draw is outside some function's domain
        return None
    matrix.eliminate_zeros()
    return matrix


def _trial_draws(inequalities: Sequence[cp.Constraint], count: int = 64) -> Draws:
    """A few draws of each `Random`, from a fixed seed so that the margins can be reproduced."""
    rng = np.random.default_rng(0)
    return {random: random.sample(count, rng) for random in of_kind(Random, leaves(inequalities))}


def _measure(inequalities: Sequence[cp.Constraint], draws: Draws, point: Point) -> _RowSizes:
    """The sizes of the rows at a point. A random part is the change from every draw being zero."""
    outcomes = Outcomes(inequalities, strict=True, point=point)
    difference, term_sizes = map(_zero_unless_finite, outcomes.difference_and_size(draws))
    terms = _typical_size(np.maximum(term_sizes, abs(difference)))

    random_part = _typical_size(abs(difference - _with_zero_draws(outcomes, draws)[0]))
    ranges = np.ptp(difference, axis=0)
    random_part = np.minimum(random_part, _MOST_RANGES * ranges)
    is_moved_by_draws = ranges > SUM_ROUNDING * terms
    return _RowSizes(difference, terms, np.where(is_moved_by_draws, random_part, 0.0))


def _with_zero_draws(outcomes: Outcomes, draws: Draws) -> tuple[Floats, Floats]:
    """``low - high`` and the size of its terms, with every draw at zero."""
    zero_draw = {random: 0 * values[:1] for random, values in draws.items()}
    difference, term_sizes = outcomes.difference_and_size(zero_draw)
    return _zero_unless_finite(difference), term_sizes


def _typical_size(sizes: Floats) -> Floats:
    """For each column, the 0.9 quantile, which ignores outliers; or the maximum if that is zero."""
    return _first_positive(np.quantile(sizes, 0.9, axis=0), sizes.max(axis=0))


def _first_positive(*choices: Floats) -> Floats:
    """Entry by entry, the first of the choices that is positive, or else the last choice."""
    return np.select([choice > 0 for choice in choices], choices, choices[-1])


def _zero_unless_finite(values: Floats) -> Floats:
    return np.where(np.isfinite(values), values, 0.0)


def _by_row(flags: list[bool], inequalities: Sequence[cp.Constraint]) -> Mask:
    """Repeat the flag of each inequality for each of its entries."""
    return np.repeat(flags, [inequality.size for inequality in inequalities])


def _variables_in(inequalities: Sequence[cp.Constraint]) -> list[cp.Variable]:
    return of_kind(cp.Variable, leaves(inequalities))


def _origin(variables: list[cp.Variable]) -> Point:
    return {variable.id: np.zeros(variable.shape) for variable in variables}


def _equal_entries(variables: list[cp.Variable]) -> Point:
    """The point at which each variable's entries are equal and sum to 1."""
    return {variable.id: np.full(variable.shape, 1 / variable.size) for variable in variables}
