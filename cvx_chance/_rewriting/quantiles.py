"""A quantile: the least t at which ``P(expression <= t)`` reaches the level."""

import cvxpy as cp
import numpy as np
from scipy import optimize

from .._doubles import EPSILON, SUM_ROUNDING
from .._laws.base import allowed_risk
from .._laws.scenarios import Scenarios
from .._model.any_rows import AnyRows
from .._model.batch import Batch
from .._model.finite import enumerated
from .._model.graph import Evaluator, leaves, of_kind, substitute
from .._model.random import Random
from .event import Event

_PAST = 1e-9  # of the level or its risk: more than the round-off that a level forgives
_DRAWS, _RISK_TOL = 2000, 0.01
_SAME = 1e-11  # of the draws' size: a root this close to a value that was drawn is that atom


def level_from_below(level: float) -> float:
    """The quantile is t or more just where ``P(expression >= t)`` exceeds ``1 - level``."""
    return 1 - level + _PAST * min(level, 1 - level)


def quantile_at(expression: cp.Expression, level: float) -> float | None:
    """At the current point, if there is one."""
    every, evaluate = leaves([expression]), Evaluator()
    randoms = of_kind(Random, every)
    known = [
        own for own in of_kind(cp.Variable | cp.Parameter, every) if not isinstance(own, Random)
    ]
    if any(evaluate(own) is None for own in known):
        return None
    if scenarios := enumerated(randoms):
        values = Batch(scenarios.draws)(expression)
        return float(Scenarios(values.T, scenarios.weights).floors(level)[0])
    rng, limit = np.random.default_rng(0), cp.Variable()
    drawn = Batch({r: r.sample(_DRAWS, rng) for r in randoms})(expression)[0]
    event = Event.of(
        [substitute([expression], [(own, evaluate(own)) for own in known])[0] <= limit]
    )

    if isinstance(rows := event.parts()[0].reading.rows(), AnyRows):
        limit.value = 0.0
        excess = rows.simulate(rows.draws_for(1 - level, _RISK_TOL), rng)
        return float(
            np.quantile(np.vstack([*map(rows.worst, excess)]), level, method="inverted_cdf")
        )

    def spare(value: float) -> float:
        limit.value = value
        estimate = event.estimate()
        assert estimate is not None
        own = estimate.chance - level if level < 0.5 else 1 - level - estimate.risk
        # On a step, any value that meets the level must count as above the root.
        return (
            max(own, EPSILON)
            if estimate.risk <= allowed_risk(level) and estimate.meets(level)
            else own
        )

    low, high = np.nanmin(drawn), np.nanmax(drawn)
    size = float(np.nanmedian(abs(drawn))) or max(-low, high) or 1.0
    width = max(high - low, _SAME * size)
    while spare(low) > 0:
        low, width = low - width, 4 * width
    while spare(high) < 0 and width < np.inf:
        high, width = high + width, 4 * width
    root = optimize.brentq(spare, low, high, xtol=SUM_ROUNDING * size, maxiter=300)
    nearest = drawn[np.nanargmin(abs(drawn - root))]
    return float(nearest if abs(nearest - root) <= _SAME * size else root)
