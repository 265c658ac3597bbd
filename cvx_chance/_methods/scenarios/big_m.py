"""Big-M constants: how far each row can fail in each scenario, at any point worth having.

The variables are first enclosed in a box, by the deterministic constraints and the incumbent's
cost. A convex row is greatest at a corner of that box.

An affine row gets the coefficient strengthening of Song, Luedtke and Kucukyavuz. Let M[s, k] bound
its excess in the scenario s, given that the scenario k holds. Among any scenarios that outweigh the
risk, some k does hold. So take the k in increasing order of M[s, k] until they outweigh the risk:
the last of them gives a valid constant.
"""

import time
from collections.abc import Iterable
from dataclasses import dataclass
from itertools import product

import cvxpy as cp
import numpy as np
from scipy.spatial import distance

from ..._arrays import positions_by_key, upper_quantiles
from ..._expressions.batch import BatchEvaluator
from ..._expressions.domains import breaks, conditions_on_variables
from ..._expressions.graph import flat, stacked
from ..._master import Ranges, Simplex
from ..._types import Floats, Ints, Mask, Point
from ..search import ADVICE_TO_SET_TIME_LIMIT, Search
from .approximation import SampleApproximation
from .bounds import count_to_outweigh, disjoint_subsets, subset_constraints

#: The fraction of the incumbent's cost that is added to it, so that the box keeps the incumbent.
_COST_ROOM = 1e-7
#: The relative round-off that is added to a constant, and forgiven in a multiplier.
_ROUNDING = 1e-9
#: The most bounds M[s, k] times variables that are computed in all, and at once.
_MOST_WORK = 50_000_000
_WORK_AT_ONCE = 2**21
#: How many are computed for each second that there is, which takes about a third of it.
_WORK_A_SECOND = 25_000_000
#: The multipliers that are tried, over their natural unit. They crowd around 1.
_MULTIPLES = np.exp([-1.6, -0.6, -0.25, -0.1, 0.0, 0.1, 0.25, 0.6, 1.6])


@dataclass(frozen=True)
class Obstacle:
    """Why the optimum was not proved with binaries, and what the user can do about it."""

    reason: str
    cure: str = ADVICE_TO_SET_TIME_LIMIT
    #: Whether no big-M can exist, so that only branching can prove anything.
    needs_branching: bool = False
    #: Whether branching would be in vain: the binaries, which prove far more, have run out of work,
    #: or need only something that the user can supply.
    rules_out_branching: bool = False


TOO_MANY_SCENARIOS = Obstacle("There are too many scenarios to prove the optimum quickly.")
_NO_BIG_M = Obstacle(
    "No big-M holds for rows that may leave a function's domain, or have complex variables.",
    needs_branching=True,
)


def big_m_constants(
    search: Search, approximation: SampleApproximation, point: Point, deadline: float
) -> Floats | Obstacle:
    """Return a finite bound on the excess of each pair, or the reason why there is none.

    ``point`` is a good plan, which shows the scenarios that are likely to bind.
    """
    variables = approximation.method.variables
    if not variables:
        return np.where(approximation.hopeless, approximation.scale, 0.0)
    if any(variable.is_complex() for variable in variables):
        return _NO_BIG_M
    clock = search.clock
    excess = approximation.excess(point)
    box = _VariableBox(search, approximation)
    is_affine = _is_affine(approximation)
    if is_affine:  # the box from propagation alone is often enough
        halfway = clock.real_time((clock.now() + deadline) / 2)
        big_m = _affine_big_m(approximation, box.region(), excess, halfway)
        if not np.isinf(big_m[:, ~approximation.deterministic]).any():
            return _if_finite(big_m, approximation, box)

    wanted = np.isinf(box.ends) if is_affine else np.ones(box.ends.shape, dtype=bool)
    if not box.narrow(wanted, approximation.worst(excess), deadline):
        return TOO_MANY_SCENARIOS
    if box.is_empty:
        search.raise_lower(search.upper)
        return Obstacle("No point is better than the incumbent.")
    if is_affine:
        big_m = _affine_big_m(approximation, box.region(), excess, clock.real_time(deadline))
    else:
        big_m = _convex_big_m(approximation, box.region())
    return _if_finite(big_m, approximation, box)


def _if_finite(
    big_m: Floats, approximation: SampleApproximation, box: "_VariableBox"
) -> Floats | Obstacle:
    """Return the constants if all are finite, or else blame an open end of the box, if any."""
    if np.isfinite(big_m[:, ~approximation.deterministic]).all():
        return np.where(approximation.deterministic, 0.0, big_m)
    if not np.isinf(box.ends).any():
        return _NO_BIG_M
    end, entry = np.argwhere(np.isinf(box.ends))[0]
    variables = approximation.method.variables
    stops = np.cumsum([variable.size for variable in variables])
    name = variables[int(np.searchsorted(stops, entry, side="right"))].name()
    missing = "a lower" if end == 0 else "an upper"
    reason = f"To prove the optimum, the variable {name} needs {missing} bound."
    return Obstacle(reason, cure="", rules_out_branching=True)


# Where the variables lie. The event's variables are laid end to end, as one vector x.


@dataclass(frozen=True)
class Region:
    """A box ``lower <= x <= upper``, which may be open, and disjoint simplices within it."""

    lower: Floats
    upper: Floats
    simplices: list[Simplex]

    def maximum(self, slopes: Floats) -> Floats:
        """Return a bound on each ``slopes @ x``, given that none rises towards an open end."""
        corner, widths = self._corner_and_widths()
        gains = np.maximum(slopes, 0.0) * widths
        total = slopes @ corner + gains.sum(axis=-1)
        # A simplex gains no more than by spending all its room on its best entry.
        for simplex in self.simplices:
            best_rate = (slopes[..., simplex.entries] / simplex.weights).max(axis=-1)
            if not simplex.is_exact:
                best_rate = np.maximum(best_rate, 0.0)
            room = simplex.total - simplex.weights @ self.lower[simplex.entries]
            total += np.minimum(room * best_rate - gains[..., simplex.entries].sum(axis=-1), 0.0)
        return total

    def maxima_of_differences(self, a: Floats, b: Floats) -> Floats:
        """Return `maximum` of ``a[i] - b[k]`` for every i and k, without forming those differences.

        The sum of positive parts that it needs is half of the sum plus the sum of the sizes.
        """
        corner, widths = self._corner_and_widths()
        total = (a @ corner)[:, None] - b @ corner
        is_alone = widths > 0

        def gains(entries: Ints | Mask) -> Floats:
            a_gains, b_gains = a[:, entries] * widths[entries], b[:, entries] * widths[entries]
            sums = a_gains.sum(axis=1)[:, None] - b_gains.sum(axis=1)
            return (sums + distance.cdist(a_gains, b_gains, "cityblock")) / 2

        for simplex in self.simplices:
            a_rates, b_rates = (part[:, simplex.entries] / simplex.weights for part in (a, b))
            # Raised by so much, every difference is its own size.
            lift = b_rates.max() - a_rates.min()
            best_rates = distance.cdist(a_rates + lift, b_rates, "chebyshev") - lift
            if not simplex.is_exact:
                best_rates = np.maximum(best_rates, 0.0)
            room = simplex.total - simplex.weights @ self.lower[simplex.entries]
            total += np.minimum(room * best_rates, gains(simplex.entries))
            is_alone[simplex.entries] = False
        return total + gains(is_alone) if is_alone.any() else total

    def _corner_and_widths(self) -> tuple[Floats, Floats]:
        """Return a finite end of each entry, or zero, and the widths of those with two."""
        lower = self.lower
        upper = self.upper
        corner = np.where(np.isfinite(lower), lower, np.where(np.isfinite(upper), upper, 0.0))
        return corner, np.where(np.isfinite(lower) & np.isfinite(upper), upper - lower, 0.0)

    def magnitudes(self, if_open: float) -> Floats:
        """Return the greatest size of each entry, with ``if_open`` in place of an open end."""
        return np.nan_to_num(abs(np.array([self.lower, self.upper])), posinf=if_open).max(axis=0)


class _VariableBox:
    """Bounds on x at the feasible points that cost no more than the incumbent."""

    def __init__(self, search: Search, approximation: SampleApproximation):
        self._search = search
        self._approximation = approximation
        task = search.task
        self._constraints = [*task.constraints, *approximation.deterministic_constraints()]
        if search.incumbent and not search.has_goal:
            most_cost = search.upper + _COST_ROOM * abs(search.upper)
            self._constraints.append(task.sense.sign * task.objective.expr <= most_cost)
        self._x = stacked([flat(variable) for variable in approximation.method.variables])
        ranges = Ranges(self._x, self._constraints, task.parameters)
        #: The lower and the upper bounds, as the two rows of an array.
        self.ends = ranges.propagated()
        self._simplices = ranges.simplices()

    @property
    def is_empty(self) -> bool:
        return bool((self.ends[0] == np.inf).any() or (self.ends[1] == -np.inf).any())

    def region(self) -> Region:
        is_closed = np.isfinite(self.ends[0]) & np.isfinite(self.ends[1])
        simplices = [simplex for simplex in self._simplices if is_closed[simplex.entries].all()]
        return Region(self.ends[0], self.ends[1], simplices)

    def narrow(self, wanted: Mask, worst: Floats, deadline: float) -> bool:
        """Tighten the ``wanted`` ends by `disjoint_subsets`. Return False if time runs out.

        ``worst`` is each group's excess at a good plan. Groups are tried until no end is open.
        """
        for group, group_worst in enumerate(worst.T):
            subsets = disjoint_subsets(self._approximation, group, group_worst)
            alternatives = [
                subset_constraints(self._approximation, group, subset) for subset in subsets
            ]
            hull = self._hull(alternatives, wanted, deadline)
            if hull is None:
                return False
            lower = np.maximum(self.ends[0], hull[0])
            upper = np.minimum(self.ends[1], hull[1])
            self.ends = np.array([lower, upper])
            wanted = np.isinf(self.ends)
            if self.is_empty or not wanted.any():
                break
        return True

    def _hull(
        self, alternatives: list[list[cp.Constraint]], wanted: Mask, deadline: float
    ) -> Floats | None:
        """Return the wanted ends of x where any one alternative holds, or None if out of time."""
        clock = self._search.clock
        signs = np.array([1.0, -1.0])
        # The least x and the least -x so far. An end that is not wanted stays open.
        least = np.where(wanted, np.inf, -np.inf)
        for alternative in alternatives:
            constraints = [*self._constraints, *alternative]
            ranges = Ranges(self._x, constraints, self._search.task.parameters)
            for end, entry in np.argwhere(wanted):
                if clock.now() > deadline:
                    return None
                if least[end, entry] > -np.inf:
                    value = ranges.least(entry, signs[end], clock.real_time(deadline))
                    clock.count_solve(ranges.nonzero_count)
                    least[end, entry] = min(value, least[end, entry])
                    if value == np.inf:  # this alternative is infeasible
                        break
        return signs[:, None] * least


def _as_point(approximation: SampleApproximation, x: Floats) -> Point:
    variables = approximation.method.variables
    pieces = np.split(x, np.cumsum([variable.size for variable in variables])[:-1])
    return {
        variable.id: piece.reshape(variable.shape, order="F")
        for variable, piece in zip(variables, pieces, strict=True)
    }


# Convex rows


def _convex_big_m(
    approximation: SampleApproximation, region: Region, most_variables: int = 9
) -> Floats:
    """Return each pair's greatest value at a corner of the box, or infinity if it has none.

    Beyond ``most_variables``, a simplex around the box stands in for its many corners.
    """
    shape = (approximation.scenario_count, approximation.row_count)
    widths = region.upper - region.lower
    if not np.isfinite(widths).all():
        return np.full(shape, np.inf)
    size = widths.size
    corners: Iterable = (
        product((0, 1), repeat=size) if size <= most_variables else size * np.eye(size + 1, size)
    )
    big_m = np.full(shape, -np.inf)
    for corner in corners:
        point = _as_point(approximation, region.lower + widths * corner)
        # Outside a domain the value is no guide, and a binary would not free the scenario.
        if not _is_in_domain(approximation, point):
            return np.full(shape, np.inf)
        values = np.where(
            approximation.hopeless, approximation.scale, approximation.differences(point)
        )
        values = np.nan_to_num(values, nan=np.inf, posinf=np.inf)
        big_m = np.maximum(big_m, values)
    return big_m * (1 + _ROUNDING * np.sign(big_m))


def _is_in_domain(approximation: SampleApproximation, point: Point) -> bool:
    evaluator = BatchEvaluator(approximation.scenarios.draws, point)
    return all(
        isinstance(condition, cp.constraints.Inequality) and not breaks(condition, evaluator).any()
        for inequality in approximation.method.inequalities
        for condition in conditions_on_variables(inequality.expr)
    )


# Affine rows, whose excess is ``slopes @ x + offsets``


def _is_affine(approximation: SampleApproximation) -> bool:
    """Whether the rows are affine in the event's variables, taken in their order."""
    differentiator = approximation.differentiator
    feature_ids = [feature.id for feature in differentiator.features]
    variable_ids = [variable.id for variable in approximation.method.variables]
    return differentiator.is_affine and feature_ids == variable_ids


def _affine_big_m(
    approximation: SampleApproximation, region: Region, excess: Floats, deadline: float
) -> Floats:
    """Return the strengthened constants, given each pair's ``excess`` at a good plan.

    Pairs for which there is no time before the real ``deadline`` are bounded by the region alone.
    """
    most_work = (
        _MOST_WORK if deadline == np.inf else _WORK_A_SECOND * (deadline - time.perf_counter())
    )
    slopes, offsets = _coefficients(approximation)
    variable_count = slopes.shape[-1]
    rises = (slopes[..., np.isinf(region.upper)] > 0).any(axis=-1)
    rises |= (slopes[..., np.isinf(region.lower)] < 0).any(axis=-1)
    big_m = np.where(rises, np.inf, region.maximum(slopes) + offsets)
    affordable = most_work / max((big_m > 0).sum() * variable_count, 1)
    scaled = excess / approximation.scale
    limits = approximation.round_off() - offsets

    def strengthen(row: int, held: Ints, held_rows: Ints) -> None:
        """Lower a row's constants, given that one of these pairs holds."""
        risk = approximation.risks[approximation.group_of_row[row]]
        can_fail = np.flatnonzero(big_m[:, row] > 0)
        chunk_count = can_fail.size * held.size * variable_count // _WORK_AT_ONCE + 1
        for scenarios in np.array_split(can_fail, chunk_count):
            if time.perf_counter() > deadline or not (scenarios.size and held.size):
                return
            held_slopes, held_limits = slopes[held, held_rows], limits[held, held_rows]
            bounds = _conditional_maximum(region, slopes[scenarios, row], held_slopes, held_limits)
            lower_quantiles = -upper_quantiles(-bounds.T, approximation.weights[held], risk)
            strengthened = lower_quantiles + offsets[scenarios, row]
            big_m[scenarios, row] = np.minimum(big_m[scenarios, row], strengthened)

    # A row's own worst scenarios tell most. Those of its group may show that it cannot fail at all.
    for row in np.flatnonzero(~approximation.deterministic).tolist():
        strengthen(row, *_likely_to_bind(approximation, np.array([row]), scaled, affordable))
    for rows in positions_by_key(approximation.group_of_row):
        if rows.size > 1:
            worst_pairs = _likely_to_bind(approximation, rows, scaled, affordable)
            for row in rows[~approximation.deterministic[rows]].tolist():
                strengthen(row, *worst_pairs)

    round_off = _ROUNDING * (abs(offsets) + abs(slopes) @ region.magnitudes(if_open=0.0))
    return big_m + np.where(big_m > 0, round_off, 0.0)


def _coefficients(approximation: SampleApproximation) -> tuple[Floats, Floats]:
    """Return the slopes, by scenario, row and entry of x; and the offsets.

    A pair that holds or fails whatever the variables is read as a constant.
    """
    shape = (approximation.scenario_count, approximation.row_count)
    slopes: Floats = np.empty((shape[0] * shape[1], approximation.variable_count))
    offsets: Floats = np.empty(len(slopes))
    for pairs in np.array_split(np.arange(len(slopes)), 4 * slopes.size // _WORK_AT_ONCE + 1):
        some_slopes, offsets[pairs] = approximation.coefficients(*np.divmod(pairs, shape[1]))
        slopes[pairs] = some_slopes.toarray()
    slopes = slopes.reshape(*shape, -1)
    offsets = offsets.reshape(shape)
    is_constant = approximation.hopeless | ~np.isfinite(offsets)
    constants = np.where(offsets == -np.inf, -1.0, approximation.scale)
    slopes[is_constant] = 0.0
    return slopes, np.where(is_constant, constants, offsets)


def _likely_to_bind(
    approximation: SampleApproximation, rows: Ints, scaled: Floats, affordable: float
) -> tuple[Ints, Ints]:
    """Return the scenarios k to condition on, and the worst of some rows of one group in each.

    The scenarios are the worst by the ``scaled`` excess, and outweigh the risk. There are none if
    that would take far more of them than are ``affordable``.
    """
    risk = approximation.risks[approximation.group_of_row[rows[0]]]
    order = np.argsort(-scaled[:, rows].max(axis=1), kind="stable")
    needed = count_to_outweigh(approximation.weights[order], risk)
    count = int(max(2 * needed, affordable / 2))
    if needed > min(4 * affordable, approximation.scenario_count):
        count = 0
    held = order[:count]
    return held, rows[scaled[np.ix_(held, rows)].argmax(axis=1)]


def _conditional_maximum(region: Region, a: Floats, b: Floats, limits: Floats) -> Floats:
    """Return a bound on ``a[i] @ x`` over the region, given that ``b[k] @ x <= limits[k]``.

    By weak duality, any multiplier u >= 0 gives the bound ``u * limits + max (a - u * b) @ x``. The
    least u that makes it finite is tried, and some around the ratio of the sizes of a and b.
    """
    least, most = _multiplier_range(region, a[:, None], b)
    is_bounded = least <= most * (1 + _ROUNDING)
    least = np.where(is_bounded, least, 0.0)

    def dual_bound(u: Floats) -> Floats:
        return u * limits + region.maxima_of_differences(a, u[:, None] * b)

    if (least == least[0]).all():
        bound = dual_bound(least[0])
    else:
        bound = least * limits + region.maximum(a[:, None] - least[..., None] * b)
    if (is_bounded & (most > least * (1 + _ROUNDING))).any():
        units = region.magnitudes(if_open=0.0)
        with np.errstate(all="ignore"):
            ratios = np.nan_to_num((abs(a) @ units).mean() / (abs(b) @ units), posinf=0.0)
        for multiple in _MULTIPLES:
            u = multiple * ratios
            np.minimum(bound, dual_bound(u), out=bound, where=(least <= u) & (u <= most))
    return np.where(is_bounded, bound, np.inf)


def _multiplier_range(region: Region, a: Floats, b: Floats) -> tuple[Floats, Floats]:
    """Return the least and greatest u >= 0 at which ``a - u * b`` rises towards no open end.

    Where there is no such u, the greatest is less than the least.
    """
    shape = np.broadcast_shapes(a.shape, b.shape)[:-1]
    least = np.zeros(shape)
    most = np.full(shape, np.inf)
    for sign, ends in ((1.0, region.upper), (-1.0, region.lower)):
        is_open = np.isinf(ends)
        if not is_open.any():
            continue
        a_rise, b_rise = np.broadcast_arrays(sign * a[..., is_open], sign * b[..., is_open])
        with np.errstate(all="ignore"):
            ratios = a_rise / b_rise
        needed = np.where(b_rise > 0, ratios, np.where(a_rise > 0, np.inf, 0.0))
        least = np.maximum(least, needed.max(axis=-1))
        most = np.minimum(most, np.where(b_rise < 0, ratios, np.inf).min(axis=-1))
    return least, np.where(least == np.inf, -1.0, most)
