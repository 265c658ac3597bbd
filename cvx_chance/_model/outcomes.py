"""Whether inequalities hold under given draws. This is the one definition of an event.

A row ``low <= high`` holds if it does so as written, with every atom's argument inside that atom's
domain. Sides that differ only by round-off are a tie, which meets ``<=`` and fails ``<``.
Round-off is a few units in the last place of the row's terms. A row that no draw moves is an
ordinary constraint, and may be broken by a solver's tolerance.

Nothing here knows of distribution functions, or of how an event is rewritten to be solved.
"""

from collections.abc import Mapping, Sequence

import cvxpy as cp
import numpy as np

from .._laws.base import ATOM_ROUNDING
from .._types import Floats, Mask
from .batch import Batch
from .domains import DomainEvaluator
from .graph import broadcast, leaves, of_kind
from .random import Random
from .rows import Limit, certain_tolerance, measure, vanishing_limit
from .split import NotFiniteError, Splitter

#: About how many numbers are drawn or worked out at once.
NUMBERS_AT_ONCE = 2**21
_NUDGE = 1e-9  # of each draw: a move that shows how much a row depends on the draw's last digits
Draws = Mapping[Random, Floats]


class Outcomes:
    """Inequalities at the variables' current values.

    Arrays have a row for each draw, and a column for each row of the inequalities. ``strict`` says
    which of those rows read ``<``.
    """

    def __init__(self, inequalities: Sequence[cp.Constraint], strict: Mask | bool = False):
        self.randoms, self._strict = of_kind(Random, leaves(inequalities)), strict
        width = sum(item.size for item in (*inequalities, *self.randoms))
        #: How many draws to take at once.
        self.batch = max(NUMBERS_AT_ONCE // width, 2)
        self._rows: _AffineRows | _GeneralRows
        if affine := _as_affine(inequalities, self.randoms):
            self._rows = affine
        else:
            self._rows = _GeneralRows(inequalities, bool(np.any(strict)))
            self.batch = max(self.batch // 4, 2)

    def __call__(self, draws: Draws) -> Mask:
        """Whether each row holds."""
        excess = self.excess(draws)
        return np.where(self._strict, excess < 0, excess <= 0)

    def excess(self, draws: Draws) -> Floats:
        """``low - high``, with round-off allowed for; infinite outside a domain."""
        with np.errstate(invalid="ignore"):
            difference, sizes, is_certain = self._rows({r: draws[r] for r in self.randoms})
            sizes = np.where(np.isfinite(sizes), sizes, 0.0)
            allowed = np.where(self._strict, -ATOM_ROUNDING, ATOM_ROUNDING) * sizes
            if np.any(is_certain):
                lenient = is_certain & np.logical_not(self._strict)
                allowed = np.where(lenient, certain_tolerance(np.atleast_2d(sizes)[0]), allowed)
            excess = difference - allowed
        return np.where(np.isnan(excess), np.inf, excess)


class _AffineRows:
    """Rows that are, at this point, a fixed part plus a matrix times the draws."""

    def __init__(self, inequalities: Sequence[cp.Constraint], randoms: list[Random], at: Splitter):
        expressions = [row.expr for row in inequalities]
        self._matrix = at.matrix(expressions, randoms)
        self._magnitudes = abs(self._matrix)
        limits = [Limit.of(row, at) for row in inequalities]
        self._slack, self._sizes = measure(limits, DomainEvaluator())
        bilinear = [at.dependence(expression).bilinear for expression in expressions]
        self._is_bilinear = np.repeat(bilinear, [expression.size for expression in expressions])

    def __call__(self, draws: Draws) -> tuple[Floats, Floats, Mask]:
        """``low - high``, the size of its terms, and whether no draw moves it."""
        columns = [values.reshape(len(values), -1, order="F") for values in draws.values()]
        entries = np.hstack(columns).T if columns else np.zeros((0, 1))
        difference = (self._matrix @ entries).T - self._slack
        coefficients = self._magnitudes.sum(axis=1)
        if not self._is_bilinear.any():
            return difference, self._sizes, coefficients == 0
        # The variables may cancel the draws, but for a trace that a solver has left.
        reach = (self._magnitudes @ abs(entries)).T * self._is_bilinear
        trace = vanishing_limit(self._sizes) * self._is_bilinear
        is_certain = (coefficients <= trace) & (reach <= trace)
        return difference, np.maximum(self._sizes, reach), is_certain


class _GeneralRows:
    """Any rows, worked out atom by atom."""

    def __init__(self, inequalities: Sequence[cp.Constraint], has_strict: bool):
        self._sides = [[broadcast(side, row.shape) for side in row.args] for row in inequalities]
        self._is_certain = ~Splitter().reads_draws([row.expr for row in inequalities])
        self._has_strict = has_strict

    def __call__(self, draws: Draws) -> tuple[Floats, Floats, Mask]:
        """``low - high``, the size of its terms, and whether no draw moves it."""
        low, high = self._values(draws)
        difference, sizes = low - high, abs(low) + abs(high)
        may_be_ties = self._has_strict | ((difference > 0) & (difference < np.inf)).any(axis=1)
        if draws and may_be_ties.any():
            chosen = {random: values[may_be_ties] for random, values in draws.items()}
            inner = self._inner_sizes(chosen, difference[may_be_ties])
            sizes[may_be_ties] = np.fmax(sizes[may_be_ties], inner)
        return difference, sizes, self._is_certain

    def _values(self, draws: Draws) -> list[Floats]:
        batch = Batch(draws)
        return [np.vstack([batch(pair[side]) for pair in self._sides]).T for side in (0, 1)]

    def _inner_sizes(self, draws: Draws, difference: Floats) -> Floats:
        """The size of terms that cancel inside an atom, as in ``abs(draw - x)``.

        It shows in how far a row moves when each draw moves by a small share of itself.
        """
        rng, sizes = np.random.default_rng(0), np.zeros(difference.shape)
        shares = {
            r: _NUDGE * rng.uniform(1, 2, r.shape) * rng.choice([-1, 1], r.shape) for r in draws
        }
        for sign in (1, -1):
            low, high = self._values({r: draws[r] * (1 + sign * shares[r]) for r in draws})
            sizes = np.fmax(sizes, np.nan_to_num(abs(low - high - difference), posinf=0.0) / _NUDGE)
        return sizes


def _as_affine(inequalities: Sequence[cp.Constraint], randoms: list[Random]) -> _AffineRows | None:
    """The quicker form of the rows, if they have it."""
    at_point = Splitter(at_point=DomainEvaluator())
    if any(at_point.dependence(row.expr).bent for row in inequalities):
        return None
    try:
        return _AffineRows(inequalities, randoms, at_point)
    except NotFiniteError:  # a coefficient has no value at this point
        return None
