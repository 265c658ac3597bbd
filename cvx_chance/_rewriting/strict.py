"""``low < high``, as ``low + step <= high``.

The two differ only where the sides can tie: where a draw has atoms, or where the variables or
Parameters cancel it. The step must be too small to matter and too large for round-off, so it is
measured on some draws, in the row's own units.
"""

from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import cvxpy as cp
import numpy as np
from scipy import stats

from .._arrays import rows_of, smallest
from .._doubles import SUM_ROUNDING
from .._laws.base import ATOM_ROUNDING
from .._model.batch import Batch
from .._model.graph import broadcast, is_whole, leaves, of_kind, substitute
from .._model.random import Random, has_atoms
from .._model.split import NotFiniteError, Splitter
from .._types import Floats, Mask

#: Of a row's draws, counted up to this many times their range, or else of its terms: a little more
#: than a row may be broken by.
_STEP, _MOST_SPREADS = 4e-9, 10
_WHOLE_STEP = 1e-5  # of the least coefficient: more than solvers let whole numbers be off by
_PAST_ROUNDING = 6 * ATOM_ROUNDING  # of a row's terms: more than counts as a tie
_DRAWS = 64
#: Gives the step of each row of some inequalities.
Steps = Callable[[Sequence[cp.Constraint]], Floats]


@dataclass(frozen=True)
class _Measures:
    """Each row at one point."""

    #: The size of all its terms, and of its draws' part; that is zero if no draw moves the row.
    terms: Floats
    draws: Floats
    #: Whether two draws gave it the same value, and its least slack under any.
    repeats: Mask
    slack: Floats


def clearing_steps(rows: Sequence[cp.Constraint], point: dict[int, Any] | None = None) -> Floats:
    """For each row, a step by which a solver's plan clears its ties.

    Where variables multiply the draws, the units depend on the ``point``. Without one, each
    variable's entries are taken to add up to 1.
    """
    draws, variables, splitter = _some_draws(rows), of_kind(cp.Variable, leaves(rows)), Splitter()
    are_entwined = [splitter.dependence(row.expr).entwined for row in rows]
    can_cancel = np.repeat(are_entwined, [row.size for row in rows])

    measures = _measured(rows, draws, {v.id: np.zeros(v.shape) for v in variables})
    terms, sizes = measures.terms, measures.draws
    if can_cancel.any():
        even = {v.id: np.full(v.shape, 1 / v.size) for v in variables}
        sizes = np.where(sizes > 0, sizes, _measured(rows, draws, even).draws)
    sizes = np.where(sizes > 0, sizes, np.where(terms > 0, terms, 1.0))
    if point is not None:
        at_point = _measured(rows, draws, point)
        terms = at_point.terms
        sizes = np.where(at_point.draws > 0, at_point.draws, np.maximum(sizes, terms))

    steps = _STEP * sizes + _PAST_ROUNDING * terms
    if any(map(is_whole, variables)):
        steps = np.maximum(steps, _WHOLE_STEP * _least_whole_moves(rows, draws, sizes))
    can_tie = measures.repeats | can_cancel | any(map(has_atoms, draws))
    return np.where(can_tie, steps, 0.0)


def least_steps(rows: Sequence[cp.Constraint]) -> Floats:
    """For each row, a step that excludes just the ties at the variables' current values."""
    measures = _measured(rows, _some_draws(rows), None)
    steps = 2 * ATOM_ROUNDING * measures.terms
    # A row that no draw moves is allowed a solver's tolerance, which its step must outweigh.
    always_ties = (measures.draws == 0) & (measures.slack <= ATOM_ROUNDING * measures.terms)
    return np.where(always_ties, _STEP * np.maximum(measures.terms, 1.0), steps)


def _some_draws(rows: Sequence[cp.Constraint]) -> dict[Random, Floats]:
    rng = np.random.default_rng(0)
    return {random: random.sample(_DRAWS, rng) for random in of_kind(Random, leaves(rows))}


def _measured(
    rows: Sequence[cp.Constraint], draws: dict[Random, Floats], point: dict[int, Any] | None
) -> _Measures:
    low, high = _sides(rows, Batch(draws, point))
    zeros = {random: 0 * values[:1] for random, values in draws.items()}
    fixed_low, fixed_high = _sides(rows, Batch(zeros, point))
    excess, splitter = low - high, Splitter()
    terms = _typical(abs(low) + abs(high))
    # In an affine row, the draws may cancel an offset, whose last digits then count too.
    is_affine = np.repeat(
        [not splitter.dependence(r.expr).bent for r in rows], [r.size for r in rows]
    )
    terms = np.maximum(terms, (abs(fixed_low) + abs(fixed_high))[:, 0] * is_affine)
    spreads = np.ptp(excess, axis=1)
    sizes = np.minimum(_typical(abs(excess - (fixed_low - fixed_high))), _MOST_SPREADS * spreads)
    return _Measures(
        terms=terms,
        draws=np.where(spreads > SUM_ROUNDING * terms, sizes, 0.0),
        repeats=(np.diff(np.sort(excess, axis=1), axis=1) == 0).any(axis=1) | (not draws),
        slack=-excess.max(axis=1),
    )


def _sides(rows: Sequence[cp.Constraint], batch: Batch) -> list[Floats]:
    """The low sides and the high sides, with a column a draw, and zero where they have no value."""
    sides = [[batch(broadcast(row.args[side], row.shape)) for row in rows] for side in (0, 1)]
    return [np.nan_to_num(np.vstack(values), posinf=0, neginf=0) for values in sides]


def _typical(sizes: Floats) -> Floats:
    usual = np.quantile(sizes, 0.9, axis=1)
    return np.where(usual > 0, usual, sizes.max(axis=1))


def _least_whole_moves(
    rows: Sequence[cp.Constraint], draws: dict[Random, Floats], sizes: Floats
) -> Floats:
    """For each row in whole numbers alone, its least coefficient under one draw; otherwise zero.

    A row that is not affine has no coefficients, and the size of its draws stands in, up to 1.
    """
    variables, splitter = of_kind(cp.Variable, leaves(rows)), Splitter()
    probes = [Random(stats.norm(np.zeros(variable.shape))) for variable in variables]
    pairs = [*zip(variables, probes, strict=True), *((r, draws[r][0]) for r in draws)]
    expressions = substitute([row.expr for row in rows], pairs)
    are_real = not any(variable.is_complex() for variable in variables)
    if are_real and not any(splitter.dependence(expression).bent for expression in expressions):
        with suppress(NotFiniteError):  # the draw is outside some function's domain
            matrix = splitter.matrix(expressions, probes)
            matrix.eliminate_zeros()
            whole = np.repeat([*map(is_whole, variables)], [v.size for v in variables])
            entries = abs(matrix.data) * whole[matrix.indices]
            least = smallest(rows_of(matrix), entries, matrix.shape[0])
            return np.where(least < np.inf, least, 0.0)
    are_whole = [all(map(is_whole, of_kind(cp.Variable, leaves([row])))) for row in rows]
    return np.minimum(sizes, 1.0) * np.repeat(are_whole, [row.size for row in rows])
