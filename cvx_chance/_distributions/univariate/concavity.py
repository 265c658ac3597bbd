"""Checks that tangents to log P are valid cuts for independent continuous draws.

A draw with one limit needs ``log F`` to be concave above its quantile at the level, which means
that ``f / F`` never rises there. A draw with two limits needs a density that falls outward beyond
both quantiles, or else a log-concave density. By Prékopa's theorem a log-concave density is enough
in both cases.

SciPy's common families are known by name to be log-concave, or to have one peak. Any other density
is surveyed on an adaptive grid. A check returns an *objection*, which is a message for the user
that says where concavity fails, or None.
"""

from collections.abc import Callable, Hashable, Iterator
from dataclasses import dataclass

import numpy as np

from ..._doubles import LAST_DIGITS, TINY
from ..._types import Floats, Ints, Mask, Names
from ..law import SMALL_LEVEL
from .families import Parametric
from .tails import Tails

_ALWAYS_LOG_CONCAVE = {
    "expon",
    "gumbel_l",
    "gumbel_r",
    "halfnorm",
    "laplace",
    "logistic",
    "maxwell",
    "norm",
    "rayleigh",
    "trapezoid",
    "triang",
    "truncexpon",
    "truncnorm",
    "uniform",
}
#: The shape parameters at which each of these densities is log-concave.
_LOG_CONCAVE_IF: dict[str, Callable[..., Mask]] = {
    "beta": lambda a, b: (a >= 1) & (b >= 1),
    "chi": lambda df: df >= 1,
    "chi2": lambda df: df >= 2,
    "erlang": lambda a: a >= 1,
    "gamma": lambda a: a >= 1,
    "weibull_max": lambda c: c >= 1,
    "weibull_min": lambda c: c >= 1,
}
#: Densities that keep falling once they have begun to fall.
_UNIMODAL = {
    "cauchy",
    "chi2",
    "f",
    "fisk",
    "gamma",
    "invgamma",
    "invgauss",
    "lognorm",
    "lomax",
    "pareto",
    "t",
    "weibull_min",
}

#: A fault that could move a cut by less than this fraction of the allowed risk is round-off.
_HARMLESS = 1e-7
#: SciPy's own inaccuracy can make a slope rise by this fraction, and by more in the left tail.
_SLOPE_NOISE = 1e-6
_LEFT_TAIL_SLOPE_NOISE = 1e-4
#: SciPy's own inaccuracy can make a log density dip this far under a chord.
_DIP_NOISE = 1e-7
#: A survey's first step, as a fraction of the scale, if SciPy's quantiles suggest none.
_FIRST_STEP = 1e-9
#: A survey stops at a step of this size, short of overflow.
_LAST_STEP = 1e270
#: An interval with this many times the mass that its density explains holds an atom.
_ATOM_RATIO = 1e3
#: Within this fraction of its value from the end of the support, a point has too few digits.
_RESOLVED = 1e-9
#: A rise within this fraction of its position is a jump, which would print as an empty interval.
_JUMP = 1e-4

#: The ends of a stretch of y on which a check fails.
_Interval = tuple[float, float]


def one_limit_objection(tails: Tails, level: float, rows: Names) -> str | None:
    """An objection if ``log F`` of some side is not concave above its quantile at the level."""
    unsure = np.flatnonzero(~_is_known_log_concave(tails))
    if not unsure.size:
        return None
    tails = tails.take(unsure)
    rows = rows[unsure]
    quantiles = tails.quantiles(level)
    survey_starts = tails.quantiles(max(level, SMALL_LEVEL))
    for side in _distinct_sides(tails, ~_is_past_only_peak(tails, quantiles)):
        grid = _survey(tails, side, survey_starts[side], 1 - level)
        chance = np.exp(-tails.load(grid.y, np.full(grid.y.size, side)))
        fault = _harmful_rise(grid, grid.density / chance, 1 - level)
        if fault is None and level < SMALL_LEVEL:
            fault = _rise_in_left_tail(tails, side, level)
        if fault is not None:
            return _objection(rows[side], "log F is not concave", tails.sign[side], fault)
    return None


def two_limit_objection(tails: Tails, level: float, rows: Names) -> str | None:
    """An objection if some density rises beyond a quantile, and is not log-concave either.

    The first half of the sides limit the draws from above, and the second half from below.
    """
    count = len(tails) // 2
    unsure = ~_is_known_log_concave(tails)
    if not unsure.any():
        return None
    quantiles = tails.quantiles(level)
    unsure &= ~_is_past_only_peak(tails, quantiles)
    for upper in _distinct_sides(tails, unsure[:count] | unsure[count:]):
        lower = upper + count
        if not any(_density_rises(tails, side, quantiles[side], level) for side in (upper, lower)):
            continue
        median = tails.at_risk(0.5, np.array([upper]))[0]
        right = _survey(tails, upper, median, 1 - level)
        left = _survey(tails, lower, -median, 1 - level)
        # The left half is mirrored back, without its copy of the median.
        y = np.concatenate([-left.y[:0:-1], right.y])
        density = np.concatenate([left.density[:0:-1], right.density])
        fault = _log_convex_stretch(y, density)
        if fault is not None:
            return _objection(
                rows[upper], "the density is not log-concave", tails.sign[upper], fault
            )
    return None


def grids_beyond_quantiles(tails: Tails, level: float, count: int = 30) -> list[Floats]:
    """For each side, points from its quantile on, until the risk that is left is harmless.

    Between two neighbours, ``log F`` has no hump or dip that could matter.
    """
    quantiles = tails.quantiles(level)
    is_concave = _is_known_log_concave(tails) | _is_past_only_peak(tails, quantiles)
    loads = np.geomspace(-np.log(level), _HARMLESS * (1 - level) + LAST_DIGITS, count)[1:]
    grids = []
    for side, quantile in enumerate(quantiles):
        if is_concave[side]:
            beyond = tails.at_load(loads, np.full(loads.size, side))
            grids.append(np.append(quantile, beyond[np.isfinite(beyond) & (beyond > quantile)]))
        else:
            grids.append(_survey(tails, side, quantile, min(level, 1 - level)).y)
    return grids


def density_rises_beyond(tails: Tails, levels: Floats) -> Mask:
    """Whether each density rises anywhere above its level's quantile, so that F is not concave."""
    is_normal = tails.normal_sides
    rises = (levels <= 0) | (is_normal & (levels < 0.5 - _HARMLESS))
    answers: dict[Hashable, bool] = {}
    for side in np.flatnonzero(~(rises | is_normal)).tolist():
        level = levels[side]
        key = (_shape_key(tails, side), level)
        if key not in answers:
            quantile = tails.take(np.array([side])).quantiles(level)[0]
            answers[key] = _density_rises(tails, side, quantile, level)
        rises[side] = answers[key]
    return rises


def _objection(row: object, fault: str, sign: float, interval: _Interval) -> str:
    low, high = sorted(sign * end for end in interval)
    return (
        f"Row {row}: {fault} where its draw is between {low:.6g} and "
        f"{high:.6g}, so a tangent cut could remove the optimum. Ways forward: write "
        "prob(...) >= level and leave out cuts=, to have it searched; raise the level past that "
        "stretch; use Random.from_samples; or, if you know the feasible set is convex, pass "
        "cuts='ray', assume_convex=True."
    )


def _is_known_log_concave(tails: Tails) -> Mask:
    is_log_concave = np.zeros(len(tails), dtype=bool)
    for family, sides in tails.by_family():
        if family.name in _ALWAYS_LOG_CONCAVE:
            is_log_concave[sides] = True
        elif isinstance(family, Parametric) and family.name in _LOG_CONCAVE_IF:
            shapes = [shape[tails.entry[sides]] for shape in family.shapes]
            is_log_concave[sides] = _LOG_CONCAVE_IF[family.name](*shapes)
    return is_log_concave


def _is_past_only_peak(tails: Tails, y: Floats) -> Mask:
    """Whether each density is known to be unimodal, and has begun to fall before y."""
    is_past = tails.where_family(lambda family: family.name in _UNIMODAL)
    sides = np.flatnonzero(is_past)
    further_in = tails.at_risk(np.sqrt(tails.risk(y[sides], sides)), sides)
    is_past[sides] = tails.density(y[sides], sides) < tails.density(further_in, sides)
    return is_past


def _shape_key(tails: Tails, side: int) -> Hashable:
    """A key that is equal for sides that differ only in location and scale."""
    family = tails.family_of(side)
    return id(family), family.shape_key(tails.entry[side]), tails.sign[side]


def _distinct_sides(tails: Tails, wanted: Mask) -> Iterator[int]:
    """The wanted sides, less those that differ from an earlier one only in location and scale."""
    seen = set()
    for side in np.flatnonzero(wanted).tolist():
        key = _shape_key(tails, side)
        if key not in seen:
            seen.add(key)
            yield side


@dataclass(frozen=True)
class _DensityGrid:
    """Points y of one side, with the risk and the density at each."""

    y: Floats
    risk: Floats
    density: Floats

    @classmethod
    def evaluated(cls, tails: Tails, side: int, y: Floats) -> "_DensityGrid":
        risk, density = tails.risk_and_density(y, np.full(y.size, side))
        return cls(y, risk, density)

    def take(self, which: Ints | Mask | slice) -> "_DensityGrid":
        return _DensityGrid(self.y[which], self.risk[which], self.density[which])

    def followed_by(self, later: "_DensityGrid") -> "_DensityGrid":
        return _DensityGrid(
            np.append(self.y, later.y),
            np.append(self.risk, later.risk),
            np.append(self.density, later.density),
        )


def _survey(tails: Tails, side: int, start: float, allowed_risk: float) -> _DensityGrid:
    """An increasing grid from ``start`` on, which misses no mass that matters beside the risk."""
    harmless_mass = _HARMLESS * allowed_risk + LAST_DIGITS
    grid = _walk_outward(tails, side, start, harmless_mass)
    grid = _refined(tails, side, grid, harmless_mass)
    _, in_order = np.unique(grid.y, return_index=True)
    return grid.take(in_order)


def _walk_outward(
    tails: Tails, side: int, start: float, harmless_mass: float, growth: float = 1.3, batch: int = 8
) -> _DensityGrid:
    """Take growing steps up from ``start``, a batch at a time, until the risk left is harmless."""
    grid = _DensityGrid.evaluated(tails, side, np.array([start]))
    distance = abs(tails.at_risk(0.8 * grid.risk[0], np.array([side]))[0] - start)
    if not 0 < distance < np.inf:
        _, scale = tails.loc_and_scale()
        distance = _FIRST_STEP * max(abs(start), scale[side])
    step = distance / 4
    while grid.risk[-1] > harmless_mass and step < _LAST_STEP:
        y = grid.y[-1] + step * np.cumsum(growth ** np.arange(batch))
        further = _DensityGrid.evaluated(tails, side, y)
        step *= growth**batch
        # Some of SciPy's far tails are noise; a risk that rises again marks where that begins.
        is_sound = np.diff(further.risk, prepend=grid.risk[-1]) <= 10 * harmless_mass
        is_needed = np.append(True, further.risk[:-1] > harmless_mass)
        grid = grid.followed_by(further.take(np.logical_and.accumulate(is_sound & is_needed)))
        if not is_sound.all():
            break
    return grid


def _refined(
    tails: Tails,
    side: int,
    grid: _DensityGrid,
    harmless_mass: float,
    most_depth: int = 60,
    most_splits: int = 64,
    crowded_size: int = 2000,
) -> _DensityGrid:
    """Append midpoints to the grid, until the density explains the mass of every interval.

    A hump or a gap that is too narrow for the grid still shows as a mismatch between an interval's
    mass and Simpson's rule for the density. The intervals with the worst mismatch are split.
    """
    left = grid.take(slice(None, -1))
    right = grid.take(slice(1, None))
    for _ in range(most_depth):
        if not left.y.size:
            break
        middle = _DensityGrid.evaluated(tails, side, (left.y + right.y) / 2)
        grid = grid.followed_by(middle)
        simpson = (right.y - left.y) * (left.density + 4 * middle.density + right.density) / 6
        mismatch = abs(left.risk - right.risk - simpson)
        cannot_be_split = (middle.y <= left.y) | (middle.y >= right.y)
        mismatch[cannot_be_split] = 0.0
        split_count = min(int(np.count_nonzero(mismatch > harmless_mass)), most_splits)
        worst = np.argsort(-mismatch)[:split_count]
        left = left.take(worst).followed_by(middle.take(worst))
        right = middle.take(worst).followed_by(right.take(worst))
        if grid.y.size > crowded_size:
            # The density is noisy or has many kinks, so follow only the halves of the worst four.
            halves = np.arange(2 * split_count)
            followed = np.append(halves[:4], halves[split_count : split_count + 4])
            left = left.take(followed)
            right = right.take(followed)
    return grid


def _density_rises(tails: Tails, side: int, start: float, level: float) -> bool:
    """Whether the side's density rises, by enough to matter, anywhere above ``start``."""
    grid = _survey(tails, side, start, 1 - level)
    return _harmful_rise(grid, grid.density, 1 - level) is not None


def _harmful_rise(grid: _DensityGrid, slope: Floats, allowed_risk: float) -> _Interval | None:
    """Where a slope that should never rise along the grid does so by enough to matter.

    The harm in an interval is the area by which the slope exceeds its running minimum, but no more
    than the interval's mass.
    """
    y = grid.y
    excess = np.maximum(slope - (1 + _SLOPE_NOISE) * np.minimum.accumulate(slope), 0.0)
    width = np.diff(y)
    mass = -np.diff(grid.risk)
    harm = np.minimum(np.maximum(excess[1:], excess[:-1]) * width, np.maximum(mass, 0.0))
    # An atom is mass that no density accounts for, however small the interval.
    mass_matters = mass > 10 * _HARMLESS * allowed_risk + 10 * LAST_DIGITS
    holds_atom = mass_matters & (mass > _ATOM_RATIO * width * slope.max())
    harm[holds_atom] = mass[holds_atom]
    if harm.sum() <= _HARMLESS * allowed_risk + LAST_DIGITS:
        return None

    worst = int(np.argmax(harm))
    if holds_atom[worst]:
        return y[worst], y[worst + 1]
    dip = int(np.argmin(slope[: worst + 1]))
    end = dip + int(np.argmax(slope[dip:]))
    if y[end] - y[dip] < _JUMP * abs(y[end]):
        # The interval is extended for as long as the slope stays too high after the jump.
        is_still_high = np.append(excess[end + 1 :], 0.0) > 0
        end += int(np.argmin(is_still_high))
    return y[dip], y[end]


def _rise_in_left_tail(tails: Tails, side: int, level: float, count: int = 200) -> _Interval | None:
    """Where ``f / F`` rises between the quantiles at a small level and at `SMALL_LEVEL`.

    Masses there are too small to show in a risk, so the grid is evenly spaced in the load.
    """
    loads = np.linspace(-np.log(level), -np.log(SMALL_LEVEL), count)
    y = tails.at_load(loads, np.full(count, side))
    support_start = tails.ends()[0, side]
    y = y[~(y - support_start < _RESOLVED * abs(y))]
    sides = np.full(y.size, side)
    slope = tails.density(y, sides) * np.exp(tails.load(y, sides))
    rising = np.flatnonzero(slope > (1 + _LEFT_TAIL_SLOPE_NOISE) * np.fmin.accumulate(slope))
    return (y[rising[0] - 1], y[rising[-1]]) if rising.size else None


def _log_convex_stretch(y: Floats, density: Floats) -> _Interval | None:
    """The chord under which the log density dips furthest, if any. Long chords are tried first."""
    positive = np.flatnonzero(density > 0)
    support = slice(positive[0], positive[-1] + 1)
    y = y[support]
    height = np.log(np.maximum(density[support], TINY))
    for stride in (64, 16, 4, 1):
        left = slice(None, -2 * stride)
        middle = slice(stride, -stride)
        right = slice(2 * stride, None)
        rise = (height[right] - height[left]) * (y[middle] - y[left]) / (y[right] - y[left])
        dip = height[left] + rise - height[middle]
        if dip.size and dip.max() > _DIP_NOISE:
            deepest = np.argmax(dip)
            return y[deepest], y[deepest + 2 * stride]
    return None
