"""Importance sampling of rare failures, for draws that are functions of standard normals u.

The normals are drawn from a *proposal* q that fails often, and each draw is weighted by the
likelihood ratio ``phi(u) / q(u)``. The weighted failures then estimate the risk without bias. The
proposal is a mixture of normal distributions of three kinds:

- the standard one, which keeps every ratio under ``1 / _LEAST_SHARE``;
- for each of the riskiest rows, one that is fitted to the draws in which that row is the worst; and
  one that is wide in all directions;
- shifts in fixed directions: both ways along each axis, which is how a heavy tail fails, and along
  each row's linear regression on u. A row that fails in several ways also needs *learned*
  directions, which are those of the fitted normals and the heaviest draws of all earlier rounds.

The last mixture also has a narrow copy of the first fitted normal, which lowers the variance.

The proposal is fitted by the cross-entropy method (Rubinstein): each round aims at a rarer tail,
and fits the next proposal to the weighted draws in that tail. The shares are fitted by EM steps.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy import special

from .._arrays import max_in_groups, mean_deviations, positions_by_key, worst_first, worst_rows
from .._doubles import TINY
from .._types import Floats, Ints

#: No rarer tail is aimed at.
LEAST_MASS = 1e-12
#: The mass of the first tail, and the factor by which it falls in each round.
_FIRST_MASS = 0.1
_MASS_FACTOR = 0.03
#: The least share of each of the three kinds.
_LEAST_SHARE = 0.08
#: The most rows that get a direction, and that get a fitted normal.
_MOST_DIRECTIONS = 1000
_MOST_FITTED = 32
#: The heavy draws that give directions in one round have about so many numbers in all. The more
#: dimensions there are, the less the direction of one draw tells.
_HEAVY_NUMBERS = 400
#: Learned directions are dropped if the variance is at most this many times as great without them.
_LEAST_HELP = 2.0
#: A smaller deviation is taken to be 1.
_LEAST_WIDENING = 1.03
#: A tail holds at least this many draws.
_FEWEST_IN_TAIL = 30
#: A proposal is trusted once each tail is worth so many equally weighted draws. Until then the
#: rounds grow, up to so many draws and so many numbers.
_FEWEST_EFFECTIVE = 200
_MOST_DRAWS = 300_000
_MOST_NUMBERS = 25_000_000
#: A greater logarithm of a density ratio could overflow in a sum, and leaves no weight anyway.
_MOST_LOG_RATIO = 70.0


@dataclass(frozen=True)
class _Normal:
    """The normal ``mean + scales * z``, where z has these deviations along some orthonormal axes.

    In all other directions z is standard.
    """

    mean: Floats
    scales: Floats
    #: One axis a column.
    axes: Floats
    deviations: Floats

    def widen(self, normals: Floats) -> None:
        """Give standard normals this covariance, in place."""
        normals += (normals @ self.axes * (self.deviations - 1)) @ self.axes.T
        normals *= self.scales

    def narrowed(self, deviation: float = 0.4) -> "_Normal":
        """Return a normal that is thin along this one's mean, as a rare tail usually is."""
        axes = _unit_rows((self.mean / self.scales)[None]).T
        return _Normal(self.mean, self.scales, axes, np.full(axes.shape[1], deviation))

    def log_gain(self, normals: Floats) -> Floats:
        """Return the logarithm of its density, over that with the same mean and unit variance."""
        wide = np.flatnonzero((self.scales > 1) | self.axes.any(axis=1))
        z = (normals[:, wide] - self.mean[wide]) / self.scales[wide]
        gain = z**2 @ (self.scales[wide] ** 2 - 1)
        gain += (z @ self.axes[wide]) ** 2 @ (1 - self.deviations**-2)
        return gain / 2 - np.log(self.scales).sum() - np.log(self.deviations).sum()


@dataclass(frozen=True)
class Proposal:
    """A mixture of normals. The first are the ``fitted`` ones, and the rest have unit variance."""

    #: One row for each normal of the mixture.
    means: Floats
    shares: Floats
    fitted: tuple[_Normal, ...] = ()

    @classmethod
    def standard(cls, dimension: int) -> "Proposal":
        return cls(np.zeros((1, dimension)), np.ones(1))

    def draw(self, count: int, rng: np.random.Generator) -> tuple[Floats, Floats]:
        """Return so many rows of normals, not shuffled, and their likelihood ratios."""
        normals = rng.standard_normal((count, self.means.shape[1]))
        counts = rng.multinomial(count, self.shares)
        blocks = np.split(normals, np.cumsum(counts[: len(self.fitted)]))
        for normal, block in zip(self.fitted, blocks, strict=False):
            normal.widen(block)
        normals += self.means.repeat(counts, axis=0)
        return normals, self.ratios(normals)

    def ratios(self, normals: Floats) -> Floats:
        """Return the likelihood ratio of each row of normals."""
        densities = self.relative_densities(normals) @ self.shares.astype(np.float32)
        return 1 / densities.astype(float)

    def relative_densities(self, normals: Floats) -> Floats:
        """Return, by draw and normal of the mixture, its density over the standard one."""
        # Single precision is ample for a weight, and several times faster.
        logarithms = normals.astype(np.float32) @ self.means.T.astype(np.float32)
        logarithms -= (self.means**2).sum(axis=1, dtype=np.float32) / 2
        for index, normal in enumerate(self.fitted):
            logarithms[:, index] += normal.log_gain(normals)
        np.clip(logarithms, -_MOST_LOG_RATIO, _MOST_LOG_RATIO, out=logarithms)
        return np.exp(logarithms, out=logarithms)


def fit_proposal(
    excess_under: Callable[[Floats], Floats],
    dimension: int,
    group_of_row: Ints,
    risks: Floats | None,
    most_variance: float,
    rng: np.random.Generator,
) -> tuple[Proposal, Floats] | None:
    """Return a proposal for each group's worst draws, and its relative variance for each group.

    ``excess_under`` takes rows of normals to an array by draw and row, which is positive where the
    row fails. The worst draws are those with the mass ``risks``, or without it, those that fail.
    The estimate of that mass from n draws has the variance ``relative variance * mass**2 / n``.

    Returns None if that exceeds ``most_variance``, or if a few draws keep carrying most of the
    weight. The variance would then be a guess, and so would the error of any estimate.
    """
    count = int(np.clip(100 * dimension, 8000, 20_000))
    proposal = Proposal.standard(dimension)
    normals, ratios = proposal.draw(count, rng)
    excess = excess_under(normals)
    scales = mean_deviations(excess)
    directions = _fixed_directions(normals, excess, scales)
    learned = np.zeros((0, dimension))

    mass = _FIRST_MASS
    radius = 0.0
    is_fitted_to_target = False
    while True:
        # A row that no draw has moved is of no use in ranking the draws, unless it fails.
        with np.errstate(divide="ignore", invalid="ignore"):
            scaled = np.nan_to_num(excess / scales, nan=-np.inf, posinf=np.inf, neginf=-np.inf)
        worst = max_in_groups(scaled, group_of_row)
        targets = ratios @ (worst > 0) / count if risks is None else risks
        masses = np.maximum(targets, max(mass, LEAST_MASS))
        tail = _Tail.of(normals, worst, ratios / count, masses)

        if is_fitted_to_target:
            variances = tail.second_moments(proposal)
            if variances.max() > most_variance:
                return None
            # A group that no draw comes near failing has no tail to measure.
            if (count / variances >= _FEWEST_EFFECTIVE).all(where=targets >= LEAST_MASS):
                proposal = _leanest(proposal, radius * directions, tail)
                return proposal, tail.second_moments(proposal) - 1
            count *= 2
            if count * (dimension + group_of_row.size) > _MOST_NUMBERS or count > _MOST_DRAWS:
                return None

        learned = np.vstack([learned, _directions_to_learn(proposal, tail)])
        radius = -special.ndtri(min(masses.min(), 0.5) / 4)
        rows = worst_rows(scaled, positions_by_key(group_of_row), tail.draws, tail.groups)
        fitted = _fitted_normals(tail, rows, radius)
        proposal = _mixed(fitted, radius * np.vstack([learned, directions]), tail)

        is_fitted_to_target = bool(np.all(mass <= np.maximum(targets, LEAST_MASS)))
        mass *= _MASS_FACTOR
        normals, ratios = proposal.draw(count, rng)
        excess = excess_under(normals)


class _Tail(NamedTuple):
    """Each group's worst draws of one round. A draw is listed once for each group that has it."""

    draws: Ints
    groups: Ints
    normals: Floats
    #: They add up to 1 in each group.
    weights: Floats
    #: By group.
    masses: Floats

    @classmethod
    def of(cls, normals: Floats, worst: Floats, weights: Floats, masses: Floats) -> "_Tail":
        order = worst_first(worst, weights, np.maximum(masses, _FEWEST_IN_TAIL * weights.min()))
        is_in_tail = np.cumsum(weights[order], axis=0) <= masses
        is_in_tail[:_FEWEST_IN_TAIL] = True
        ranks, groups = np.nonzero(is_in_tail)
        draws = order[ranks, groups]
        totals = np.maximum(np.bincount(groups, weights[draws]), TINY)
        return cls(draws, groups, normals[draws], weights[draws] / totals[groups], totals)

    def second_moments(self, proposal: Proposal) -> Floats:
        """Return the mean square of one draw's estimate of each mass, over that mass squared."""
        return np.bincount(self.groups, self.weights * proposal.ratios(self.normals)) / self.masses


def _directions_to_learn(proposal: Proposal, tail: _Tail) -> Floats:
    """Return unit vectors towards the proposal's fitted normals, and the draws it weighted most.

    Those draws show where it fell short. A way of failing that has once been seen then stays in the
    mixture, though a later round may miss it.
    """
    count = _HEAVY_NUMBERS // max(tail.normals.shape[1], 6)
    heaviest = tail.normals[np.argsort(-tail.weights)[:count]]
    return _unit_rows(np.vstack([proposal.means[: len(proposal.fitted)], heaviest]))


def _leanest(proposal: Proposal, fixed_shifts: Floats, tail: _Tail) -> Proposal:
    """Drop the learned shifts, which cost time in every draw, unless they clearly help."""
    lean = _mixed((*proposal.fitted, proposal.fitted[0].narrowed()), fixed_shifts, tail)
    is_as_good = tail.second_moments(lean) <= _LEAST_HELP * tail.second_moments(proposal)
    return lean if is_as_good.all() else proposal


def _fixed_directions(normals: Floats, excess: Floats, scales: Floats) -> Floats:
    """Return unit vectors along the axes, and along the regressions of the rows nearest failing."""
    medians = np.median(excess, axis=0)
    rows = np.flatnonzero((scales > 0) & np.isfinite(medians))
    rows = rows[np.argsort(-medians[rows] / scales[rows])[:_MOST_DIRECTIONS]]
    # The clipping keeps a heavy tail, or a draw outside a domain, from deciding the fit.
    responses = np.clip((excess[:, rows] - medians[rows]) / scales[rows], -5, 5)
    slopes = np.linalg.solve(normals.T @ normals, normals.T @ responses).T
    axes = np.eye(normals.shape[1])
    return np.vstack([_unit_rows(slopes), axes, -axes])


def _unit_rows(vectors: Floats) -> Floats:
    lengths = np.linalg.norm(vectors, axis=1)
    return vectors[lengths > 0] / lengths[lengths > 0, None]


def _fitted_normals(tail: _Tail, rows: Ints, radius: float) -> tuple[_Normal, ...]:
    """Fit a normal to each of the riskiest rows' weighted draws, and add one that is wide.

    ``rows`` has the worst row in each draw, and the tail begins about ``radius`` from the origin.
    """
    normals, weights = tail.normals, tail.weights
    row_weights = np.bincount(rows, weights)
    riskiest = np.argsort(-row_weights)[: min(_MOST_FITTED, np.count_nonzero(row_weights))]
    fitted = [_fitted_normal(normals[rows == row], weights[rows == row]) for row in riskiest]
    dimension = normals.shape[1]
    scales = np.full(dimension, np.sqrt(1 + radius**2 / dimension))
    return *fitted, _Normal(np.zeros(dimension), scales, np.zeros((dimension, 0)), np.zeros(0))


def _mixed(fitted: tuple[_Normal, ...], shifts: Floats, tail: _Tail) -> Proposal:
    """Mix the fitted normals, the shifts and the standard normal, in shares fitted to the draws."""
    means = np.vstack([[normal.mean for normal in fitted], shifts, np.zeros(shifts.shape[1])])
    proposal = Proposal(means, np.full(len(means), 1 / len(means)), fitted)

    # Under too many draws the EM steps would take longer than all else.
    step = max(tail.draws.size // 4000, 1)
    densities = proposal.relative_densities(tail.normals[::step]).astype(float)
    shares = proposal.shares
    for _ in range(10):
        shares = shares * ((tail.weights[::step] / (densities @ shares)) @ densities)
        shares /= shares.sum()
    shares *= 1 - 3 * _LEAST_SHARE
    shares[: len(fitted)] += _LEAST_SHARE / len(fitted)
    shares[len(fitted) : -1] += _LEAST_SHARE / len(shifts)
    shares[-1] += _LEAST_SHARE
    return replace(proposal, shares=shares)


def _fitted_normal(normals: Floats, weights: Floats) -> _Normal:
    """Fit a mean to weighted draws, and widen the axes along which they clearly spread further.

    No axis is narrowed, since the next round must reach further than these draws do.
    """
    # A fit to one heavy draw would lead the next round astray, so the heaviest are cut down.
    weights = np.minimum(weights, np.sqrt(weights.size) * weights.mean() / 3)
    weights /= weights.sum()
    effective_count = 1 / float(weights @ weights)
    mean = weights @ normals
    variances = weights @ (normals - mean) ** 2
    mean = _shrunk(mean, variances.mean() / effective_count)
    log_variances = np.log(np.maximum(weights @ (normals - mean) ** 2, 0.25))
    scales = np.exp(np.maximum(_shrunk(log_variances, 2 / effective_count), 0.0) / 2)
    scales[scales < _LEAST_WIDENING] = 1.0

    z = (normals - mean) / scales
    variances, vectors = np.linalg.eigh(z.T * weights @ z)
    # The greatest variance that noise alone would show (Marchenko and Pastur), and some more.
    is_wide = variances > _LEAST_WIDENING**4 * (1 + np.sqrt(mean.size / effective_count)) ** 2
    return _Normal(mean, scales, vectors[:, is_wide], np.sqrt(variances[is_wide]))


def _shrunk(estimates: Floats, noise_variance: float) -> Floats:
    """Pull estimates towards a common value as far as noise explains their spread (James-Stein).

    One that stands out by three standard errors is left as it is.
    """
    is_ordinary = (estimates - np.median(estimates)) ** 2 <= 9 * noise_variance
    if is_ordinary.sum() < 4:
        return estimates
    centre = estimates[is_ordinary].mean()
    fraction = max(1 - noise_variance / max(estimates[is_ordinary].var(), TINY), 0.0)
    return np.where(is_ordinary, centre + fraction * (estimates - centre), estimates)
