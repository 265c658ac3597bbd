"""Independent right sides that are not log-concave, against scans along the boundary."""

import itertools

import cvxpy as cp
import numpy as np
import pytest
from scipy import stats

import cvx_chance as cc
from cvx_chance._distributions import LoadEnvelopes, read_distribution

from ...support import assert_certified, assert_meets, solved

MEANS, DEVIATIONS, WEIGHTS = np.array([5, 30]), np.array([1, 2]), np.array([0.96, 0.04])
HUMPS = stats.Mixture(
    [stats.Normal(mu=mu, sigma=sigma) for mu, sigma in zip(MEANS, DEVIATIONS, strict=True)],
    weights=WEIGHTS,
)
HISTOGRAM = stats.rv_histogram(([60, 9, 0, 0, 4, 1, 7, 0, 2], np.arange(10.0)), density=False)()
LAWS = {
    "humps": (HUMPS, HUMPS.icdf),
    "histogram": (HISTOGRAM, HISTOGRAM.ppf),
    "arcsine": (stats.arcsine(0, 9), stats.arcsine(0, 9).ppf),
    "cauchy": (stats.cauchy(), stats.cauchy.ppf),
    "normal": (stats.norm(), stats.norm.ppf),
}


def by_scanning(cost, level):
    """The least ``cost(p, q)`` with ``p * q = level``, on finer and finer grids."""
    shares = np.linspace(0, 1, 2001)
    for _ in range(5):
        costs = cost(level**shares, level ** (1 - shares))
        best = np.argmin(costs)
        shares = np.linspace(shares[max(best - 1, 0)], shares[min(best + 1, shares.size - 1)], 41)
    return costs[best]


@pytest.mark.parametrize("level", [0.6, 0.95])
@pytest.mark.parametrize(
    ("first", "second"),
    [("humps", "humps"), ("histogram", "normal"), ("arcsine", "arcsine"), ("histogram", "cauchy")],
)
def test_two_rows_reach_the_global_optimum(first, second, level):
    (one, one_inverse), (other, other_inverse) = LAWS[first], LAWS[second]
    y = cp.Variable(2)
    result = solved(cp.Minimize([2, 1] @ y), cc.prob(y >= cc.Random([one, other])) >= level)
    best = by_scanning(lambda p, q: 2 * one_inverse(p) + other_inverse(q), level)
    assert_certified(result, best, known_to=1e-7)
    assert_meets(1 - one.cdf(y.value[0]) * other.cdf(y.value[1]), level)


def test_an_optimum_where_the_load_is_concave():
    """The arcsine density rises all the way, and one limit for both keeps them off the ends."""
    law, inverse = LAWS["arcsine"]
    y = cp.Variable()
    result = solved(cp.Minimize(y), cc.prob(y >= cc.Random([law, law])) >= 0.8)
    assert_certified(result, inverse(0.8**0.5))


def test_a_quadratic_cost():
    y = cp.Variable(2)
    result = solved(cp.Minimize(cp.sum_squares(y)), cc.prob(y >= cc.Random([HUMPS] * 2)) >= 0.95)
    best = by_scanning(lambda p, q: HUMPS.icdf(p) ** 2 + HUMPS.icdf(q) ** 2, 0.95)
    assert_certified(result, best, known_to=1e-7)


def test_a_tiny_cost_is_bounded_to_its_own_precision():
    law, y = stats.fatiguelife(29), cp.Variable(2)
    result = solved(cp.Minimize([1, 2] @ y), cc.prob(y >= -cc.Random([law, law])) >= 0.9)
    best = by_scanning(lambda p, q: -law.isf(p) - 2 * law.isf(q), 0.9)
    assert result.status == cp.OPTIMAL
    assert result.lower_bound <= best <= result.value <= best + 1e-6 * abs(best)


def test_lower_limits_units_offsets_and_a_certain_row():
    y = cp.Variable(2)
    draws = cc.Random([HUMPS, HUMPS])
    event = cc.prob(-1e-4 * y[0] <= -draws[0], 1e6 + 3 * draws[1] <= y[1], y[0] >= 1)
    result = solved(cp.Minimize(2e-4 * y[0] + (y[1] - 1e6) / 3), event >= 0.95)
    best = by_scanning(lambda p, q: 2 * HUMPS.icdf(p) + HUMPS.icdf(q), 0.95)
    assert result.status == cp.OPTIMAL
    assert result.value == pytest.approx(best, rel=1e-4)


def test_whole_numbers_match_enumeration():
    y, costs = cp.Variable(3, integer=True), np.array([3, 2, 1.5])
    points = np.array(list(itertools.product(range(1, 10), repeat=3)))
    best = (points @ costs)[HISTOGRAM.cdf(points).prod(axis=1) >= 0.7].min()
    result = solved(cp.Minimize(costs @ y), cc.prob(y >= cc.Random([HISTOGRAM] * 3)) >= 0.7)
    assert_certified(result, best)


def test_verdicts_are_proved():
    y, free = cp.Variable(2), cp.Variable()
    covered = cc.prob(y >= cc.Random([HUMPS, HUMPS])) >= 0.95
    # Each row alone could stay under its second hump, but not both.
    assert solved(cp.Minimize(cp.sum(y)), covered, y <= 20).status == cp.INFEASIBLE
    assert solved(cp.Minimize(free), covered, y <= 20).status == cp.INFEASIBLE
    assert solved(cp.Minimize(free), covered, y[0] <= 20).status == cp.UNBOUNDED


def test_a_solver_without_integers_is_helped_out():
    y = cp.Variable(2)
    covered = cc.prob(y >= cc.Random([HUMPS, HUMPS])) >= 0.95
    result = solved(cp.Minimize([2, 1] @ y), covered, solver=cp.CLARABEL)
    best = by_scanning(lambda p, q: 2 * HUMPS.icdf(p) + HUMPS.icdf(q), 0.95)
    assert_certified(result, best, known_to=1e-7)


@pytest.mark.parametrize("name", ["humps", "histogram", "arcsine", "cauchy"])
def test_an_envelope_lies_under_its_load(name):
    law, _ = LAWS[name]
    vertices = LoadEnvelopes(read_distribution(law).tails, 0.6).vertices()
    y = np.linspace(vertices.y[:-1], vertices.y[1:], 20).ravel()
    loads = -np.log1p(-(law.ccdf if name == "humps" else law.sf)(y))
    assert (np.interp(y, vertices.y, vertices.load) <= loads * (1 + 1e-9) + 1e-15).all()


def test_a_distribution_function_that_is_flat_at_just_the_level():
    """Of 100 observations, 95 lie below a gap. The other row must then hold for certain."""
    gapped = stats.rv_histogram(([50, 30, 15, 0, 0, 5], np.arange(7.0)), density=False)()
    y = cp.Variable(2)
    covered = cc.prob(y >= cc.Random([gapped, stats.uniform(9, 2)])) >= 0.95
    assert_certified(solved(cp.Minimize(cp.sum(y)), covered), 3 + 11, known_to=1e-7)
