"""The quantile of an expression at a point: the least t with ``P(expression <= t) >= level``.

It is found by enumeration if the draws are finite, by root-finding if ``expression <= t`` has an
exact probability, and otherwise from a sample. A draw outside a function's domain counts as plus
infinity if the quantile is bounded ``from_above``, and otherwise as minus infinity.
"""

from collections.abc import Callable, Sequence

import cvxpy as cp
import numpy as np
from scipy import optimize

from .._arrays import upper_quantiles
from .._distributions import ScenarioLaw, allowed_risk
from .._doubles import EPSILON, SUM_ROUNDING
from .._expressions.batch import BatchEvaluator
from .._expressions.domains import conditions_on_variables, has_domain
from .._expressions.finite import enumerated, fresh_draws
from .._expressions.fixed import slacks_and_sizes
from .._expressions.graph import Evaluator, leaves, of_kind, substitute
from .._expressions.outcomes import NUMBERS_AT_ONCE
from .._expressions.random import Random, has_atoms, slow_entries
from .._methods.scenarios.general import GeneralMethod
from .._methods.table import choose_method
from .._methods.worst_case import WorstCase
from .._model.event import Event
from .._model.reading import read
from .._model.written import WrittenEvent
from .._types import Floats, Point
from .probability import probability_at

#: A fraction of the level, or of its risk, that is more than the round-off which a level forgives.
_PAST_ROUND_OFF = 1e-9
#: Where probability moves in jumps, the fraction must be more than a plan may miss its level by.
_PAST_A_JUMP = 4e-6
#: The error of a sampled quantile, as a fraction of its risk.
_RISK_TOL = 0.01
#: A root this close to a value that was drawn, as a fraction of the draws' size, is that atom.
_SAME_VALUE = 1e-11


def level_from_below(level: float, randoms: Sequence[Random]) -> float:
    """Return the level of ``P(expression >= t)`` that makes the quantile at least t.

    That probability must strictly exceed ``1 - level``.
    """
    excess = _PAST_A_JUMP if any(has_atoms(random) for random in randoms) else _PAST_ROUND_OFF
    return 1 - level + excess * min(level, 1 - level)


def quantile_at(expression: cp.Expression, level: float, from_above: bool, point: Point) -> float:
    quantile = exact_quantile(expression, level, from_above, point)
    if quantile is not None:
        return quantile
    inequalities = [expression <= 0]
    event = Event(inequalities, inequalities, np.zeros(1, dtype=np.intp), is_joint=True)
    method = GeneralMethod(event, None)
    risks = np.array([1 - level])
    rng = np.random.default_rng(0)
    sampler = method.sampler_for(point, risks, _RISK_TOL, rng)
    batches = sampler.batches(method.draws_for(risks, _RISK_TOL, sampler), rng, method.batch_size)
    parts = [(_values(expression, part.draws, from_above, point), part.weights) for part in batches]
    values, ratios = np.hstack(parts)
    return upper_quantiles(values[:, None], ratios, risks * values.size).item()


def exact_quantile(
    expression: cp.Expression, level: float, from_above: bool, point: Point
) -> float | None:
    """Return the quantile, or None if it could only be sampled."""
    randoms = of_kind(Random, leaves([expression]))
    if scenarios := enumerated(randoms):
        values = _values(expression, scenarios.draws, from_above, point)
        return float(ScenarioLaw(values[:, None], scenarios.weights).quantiles(level)[0])

    # Each side counts a draw outside a domain as failing, so only one side may then be right.
    either_side_serves = not has_domain(expression)
    if from_above or either_side_serves or level == 1:
        quantile = _by_root_finding(expression, level, point)
        if quantile is not None or not either_side_serves:
            return quantile
    # A minimum of several rows has an exact law only as the maximum of their negatives.
    mirrored = _by_root_finding(-expression, level_from_below(level, randoms), point)
    return None if mirrored is None else -mirrored


def _values(
    expression: cp.Expression, draws: dict[Random, Floats], from_above: bool, point: Point
) -> Floats:
    values = BatchEvaluator(draws, point)(expression)[0]
    return np.where(np.isnan(values), np.inf if from_above else -np.inf, values)


def _sample(expression: cp.Expression, count: int, from_above: bool, point: Point) -> Floats:
    randoms = of_kind(Random, leaves([expression]))
    most_at_once = max(NUMBERS_AT_ONCE // (4 * sum(random.size for random in randoms)), 1)
    batches = fresh_draws(randoms, count, np.random.default_rng(0), most_at_once)
    return np.concatenate([_values(expression, draws, from_above, point) for draws in batches])


def _by_root_finding(expression: cp.Expression, level: float, point: Point) -> float | None:
    """Return the least t at which ``expression <= t`` meets the level, if that has an exact law."""
    limit = cp.Variable()
    written = WrittenEvent.of([_with_numbers_for_variables(expression, point) <= limit])
    method = choose_method(read(written), level if level == 1 else None)
    if isinstance(method, GeneralMethod):
        return None

    def surplus(t: float) -> float:
        """Return a number that is positive just where the level is met."""
        with_limit = point | {limit.id: np.array(t)}
        if isinstance(method, WorstCase):
            slacks, _ = slacks_and_sizes(method.slacks_at(level), Evaluator(with_limit))
            return float(np.nan_to_num(slacks.min(), nan=-1.0))
        estimate = probability_at(written, with_limit)
        margin = estimate.chance - level if level < 0.5 else 1 - level - estimate.risk
        # On a step, any value that meets the level must count as above the root.
        is_met = estimate.risk <= allowed_risk(level) and estimate.meets(level)
        return max(margin, EPSILON) if is_met else margin

    # Some draws give a first bracket. Many are needed only to find an atom exactly.
    may_be_atom = any(has_atoms(random) for random in written.randoms)
    count = 2000 if may_be_atom and not slow_entries(written.randoms) else 16
    return _root(surplus, _sample(expression, count, True, point))


def _with_numbers_for_variables(expression: cp.Expression, point: Point) -> cp.Expression:
    """Put in the point's values, which leaves more exact methods, unless a domain would be lost."""
    if conditions_on_variables(expression):
        return expression
    evaluator = Evaluator(point)
    variables = of_kind(cp.Variable, leaves([expression]))
    return substitute([expression], [(variable, evaluator(variable)) for variable in variables])[0]


def _root(rising: Callable[[float], float], drawn: Floats) -> float:
    """Return where a rising function turns positive, starting from the range of some draws."""
    drawn = drawn[np.isfinite(drawn)] if np.isfinite(drawn).any() else np.zeros(1)
    low = float(drawn.min())
    high = float(drawn.max())
    size = float(np.median(abs(drawn))) or max(-low, high) or 1.0
    width = max(high - low, _SAME_VALUE * size)
    while np.isfinite(low) and rising(low) > 0:
        low -= width
        width *= 4
    while np.isfinite(high) and rising(high) < 0:
        high += width
        width *= 4
    if not np.isfinite(high - low):  # the level is never met, or always is
        return high if np.isfinite(low) else low

    root = optimize.brentq(rising, low, high, xtol=SUM_ROUNDING * size, maxiter=300)
    nearest_draw = drawn[np.argmin(abs(drawn - root))]
    return float(nearest_draw if abs(nearest_draw - root) <= _SAME_VALUE * size else root)
