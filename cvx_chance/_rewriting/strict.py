"""``low < high``, as ``low + step <= high``. The two differ only where a row has atoms."""

from collections.abc import Sequence

import cvxpy as cp
import numpy as np
from scipy import stats

from .._arrays import rows_of, smallest
from .._doubles import SUM_ROUNDING
from .._laws.base import ATOM_ROUNDING
from .._laws.samples import Samples
from .._laws.sources import Independent
from .._model.batch import Batch
from .._model.graph import broadcast, is_whole, leaves, of_kind, substitute
from .._model.random import Random, source_of
from .._model.split import Splitter
from .._types import Floats

#: Of a row's draws, counted up to this many times their range, or else of its terms: a little more
#: than a row may be broken by.
_STEP, _MOST_SPREADS = 4e-9, 10
_WHOLE_STEP = 1e-5  # of the least coefficient: more than solvers let whole numbers be off by
_DRAWS = 64


def steps(rows: Sequence[cp.Constraint]) -> list[Floats]:
    """For each inequality, the step of each of its rows."""
    every, rng = leaves(rows), np.random.default_rng(0)
    draws = {random: random.sample(_DRAWS, rng) for random in of_kind(Random, every)}
    variables = of_kind(cp.Variable, every)
    sides = [broadcast(side, row.shape) for row in rows for side in row.args]
    sides = substitute(sides, [(variable, np.zeros(variable.shape)) for variable in variables])
    low, high = _values(sides, draws)
    fixed = np.subtract(*_values(sides, {random: 0 * own[:1] for random, own in draws.items()}))
    repeats = (np.diff(np.sort(low - high, axis=1), axis=1) == 0).any(axis=1) | (not draws)
    terms, spreads = _typical(abs(low) + abs(high)), np.ptp(low - high, axis=1)
    sizes = np.minimum(_typical(abs(low - high - fixed)), _MOST_SPREADS * spreads)
    sizes = np.where(spreads > SUM_ROUNDING * terms, sizes, np.where(terms > 0, terms, 1.0))
    found = _STEP * sizes + 2 * ATOM_ROUNDING * terms
    if any(map(is_whole, variables)):
        found = np.maximum(found, _WHOLE_STEP * _least_whole_coefficients(rows, draws, variables))
    found *= repeats | any(map(_has_atoms, draws))
    return np.split(found, np.cumsum([row.size for row in rows])[:-1])


def _values(sides: list[cp.Expression], draws: dict[Random, Floats]) -> list[Floats]:
    """The low sides and the high sides, with a column a draw."""
    values = [*map(Batch(draws), sides)]
    return [np.nan_to_num(np.vstack(values[at::2]), posinf=0, neginf=0) for at in (0, 1)]


def _typical(sizes: Floats) -> Floats:
    usual = np.quantile(sizes, 0.9, axis=1)
    return np.where(usual > 0, usual, sizes.max(axis=1))


def _has_atoms(random: Random) -> bool:
    source = source_of(random)
    return isinstance(source, Samples) or (
        isinstance(source, Independent) and bool(source.tails.discrete.any())
    )


def _least_whole_coefficients(
    rows: Sequence[cp.Constraint], draws: dict[Random, Floats], variables: list[cp.Variable]
) -> Floats:
    """For one draw; zero unless a row is affine, and in whole numbers alone."""
    probes, splitter = [Random(stats.norm(np.zeros(v.shape))) for v in variables], Splitter()
    pairs = [*zip(variables, probes, strict=True), *((r, own[0]) for r, own in draws.items())]
    expressions = substitute([row.expr for row in rows], pairs)
    if any(splitter.dependence(expression).bent for expression in expressions):
        return np.zeros(1)
    matrix = splitter.matrix(expressions, probes)
    matrix.eliminate_zeros()
    whole = np.repeat([*map(is_whole, variables)], [v.size for v in variables])
    least = smallest(rows_of(matrix), abs(matrix.data) * whole[matrix.indices], matrix.shape[0])
    return np.where(least < np.inf, least, 0.0)
