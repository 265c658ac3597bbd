"""Quantiles and means."""

import itertools

import cvxpy as cp
import numpy as np
import pytest
from scipy import stats

import cvx_chance as cc

from ..support import assert_reaches, optimum, solved

DATA = np.random.default_rng(0).lognormal(size=(20, 3))


@pytest.mark.parametrize("level", [0.25, 0.5, 0.9])
@pytest.mark.parametrize("sense", [cp.Minimize, cp.Maximize])
@pytest.mark.parametrize(
    ("draw", "oracle"),
    [
        (lambda: cc.Random(stats.gamma(3)), stats.gamma(3).ppf),
        (lambda: cc.Random(stats.binom(2, 0.5)), stats.binom(2, 0.5).ppf),
        (lambda: cc.Random(stats.poisson(4)), stats.poisson(4).ppf),
        (
            lambda: cc.Random.from_samples(DATA[:, 0]),
            lambda q: np.quantile(DATA[:, 0], q, method="inverted_cdf"),
        ),
    ],
)
def test_a_quantile_is_the_same_from_either_side(draw, oracle, sense, level):
    x = cp.Variable()
    quantile = cc.quantile(draw() + x, level)
    assert quantile.value is None
    assert optimum(sense(quantile), x == 1) == pytest.approx(oracle(level) + 1, rel=1e-9)
    assert quantile.value == pytest.approx(oracle(level) + 1, rel=1e-9)


def test_the_quantile_of_a_maximum():
    x = cp.Variable(3)
    worst = cc.quantile(cp.max(cc.Random(stats.expon(np.zeros(3))) - x), 0.9)
    assert optimum(cp.Minimize(2 * worst + 1), cp.sum(x) <= 3) == pytest.approx(
        2 * stats.expon.ppf(0.9 ** (1 / 3)) - 1
    )


def portfolio():
    w, mean, deviation = cp.Variable(3, nonneg=True), np.array([1, 2, 3.0]), np.array([1, 2, 4.0])
    gain = cc.Random(stats.norm(mean, deviation)) @ w
    return (
        w,
        gain,
        lambda level: mean @ w + stats.norm.ppf(level) * cp.norm(cp.multiply(deviation, w)),
    )


def test_value_at_risk_as_an_objective_and_its_analyses():
    w, gain, by_hand = portfolio()
    best = [cp.Problem(cp.Maximize(by_hand(q)), [cp.sum(w) == 1]).solve() for q in (0.05, 0.2)]
    quantile = cc.quantile(gain, 0.05)
    problem = cp.Problem(cp.Maximize(quantile), [cp.sum(w) == 1])
    assert cc.frontier(problem, quantile, [0.05, 0.2]).values == pytest.approx(best, abs=1e-6)
    table = cc.compare(problem, quantile)
    assert [table[name].value for name in ("mean value", "exact")] == pytest.approx(
        [3, best[0]], abs=1e-6
    )
    assert cc.solve(problem).value == pytest.approx(best[0], abs=1e-6)
    assert cc.validate(quantile, rng=0).probability == pytest.approx(0.05, abs=0.003)


def test_a_bound_on_a_quantile_has_an_ordinary_dual():
    w, gain, by_hand = portfolio()
    cone, bound = by_hand(0.05) >= -2, cc.quantile(-gain, 0.95) <= 2
    best = cp.Problem(cp.Maximize([1, 2, 3] @ w), [cp.sum(w) == 1, cone]).solve()
    assert optimum(cp.Maximize(cc.expectation(gain)), cp.sum(w) == 1, bound) == pytest.approx(best)
    assert bound.dual_value == pytest.approx(cone.dual_value, rel=1e-3)
    assert cc.validate(bound, rng=0).probability == pytest.approx(0.95, abs=0.003)


def test_a_quantile_in_neither_direction_is_refused():
    x = cp.Variable()
    with pytest.raises(cc.UnsupportedEventError, match="either minimised or maximised"):
        cc.solve(cp.Problem(cp.Minimize(cp.square(cc.quantile(cc.Random(stats.norm()) + x, 0.9)))))
    with pytest.raises(ValueError, match="scalar"):
        cc.quantile(cc.Random(stats.norm([0, 0])), 0.9)


@pytest.mark.parametrize(
    "write",
    [
        lambda z, x: z @ x + z[0],
        lambda z, x: cp.pos(z - x),
        lambda z, x: cp.sum(cp.maximum(2 * (z - x), x - z, 1)) + cp.square(x[0]),
        lambda z, x: cp.square(z @ x - 1),
        lambda z, x: cp.sum_squares(cp.multiply(z, x)),
        lambda z, x: cp.norm(z - x) + cp.norm1(z - x) + cp.norm_inf(z - x) + cp.norm(z - x, 3),
        lambda z, x: cp.max(cp.vstack([z - x, x - 2 * z]), axis=0),
        lambda z, x: cp.log_sum_exp(cp.hstack([z + x, z[0]])),
        lambda z, x: cp.quad_form(z - x, np.eye(3) + 1),
        lambda z, x: cp.sum_largest(z - x, 2),
        lambda z, x: -cp.log(z @ x + 10),
        lambda z, x: cp.exp(z) @ cp.square(x),
        lambda z, x: cp.abs(np.ones((2, 3)) @ cp.cumsum(z - x)),
        lambda z, x: cp.huber(x / z - 1),
        lambda z, x: cp.abs(cp.outer(z, x) - z[0] * z[1]),
        lambda z, x: cp.lambda_max(cp.diag(z - x)),
    ],
)
def test_a_mean_over_samples_is_the_mean_of_the_scenarios(write):
    x, weights = cp.Variable(3, value=[0.5, 1.0, 2.0]), np.arange(1.0, 21)
    mean = cc.expectation(write(cc.Random.from_samples(DATA, weights), x))
    each = [write(cp.Constant(row), x).value for row in DATA]
    assert mean.value == pytest.approx(np.average(each, axis=0, weights=weights))
    assert mean.is_convex()


def test_the_newsvendor_is_an_ordinary_problem():
    """Forty binomial demands have far too many combinations, but each term reads only one."""
    law, x = stats.binom(np.arange(5, 45), 0.4), cp.Variable(40)
    cost = cc.expectation(cp.sum(x + 5 * cp.pos(cc.Random(law) - x)))
    cp.Problem(cp.Minimize(cost)).solve(cp.HIGHS)
    assert x.value == pytest.approx(law.ppf(0.8))


def test_independent_finite_draws_are_combined():
    a, b, x = (
        cc.Random(stats.bernoulli([0.5, 0.5])),
        cc.Random.from_samples([1, 5]),
        cp.Variable(value=2),
    )
    each = [abs(i + j + k - 2) for i, j, k in itertools.product([0, 1], [0, 1], [1, 5])]
    assert cc.expectation(cp.abs(cp.sum(a) + b - x)).value == pytest.approx(np.mean(each))
    assert cc.expectation(b * cc.Random(stats.norm(4))).value == pytest.approx(12)


def test_a_mean_follows_its_parameters():
    price, x = cp.Parameter(nonneg=True), cp.Variable(value=1.0)
    mean = cc.expectation(cp.pos(price * cc.Random.from_samples([0, 2]) - x))
    price.value = 3.0
    assert mean.value == pytest.approx(2.5)


@pytest.mark.parametrize(
    ("write", "words"),
    [
        (lambda x: cp.pos(cc.Random(stats.norm()) - x), "from_samples"),
        (lambda x: cc.Random(stats.cauchy()) + x, "no mean"),
    ],
)
def test_means_that_are_refused(write, words):
    with pytest.raises(cc.UnsupportedEventError, match=words):
        cc.expectation(write(cp.Variable()))


def test_a_quantile_of_several_rows_is_bounded_from_below_at_an_atom():
    # The lesser of two coins is 0 with chance exactly 0.75, so that quantile is 0, and x <= 0.
    x, coins = cp.Variable(), cc.Random(stats.bernoulli([0.5, 0.5]))
    assert_reaches(solved(cp.Maximize(x), cc.quantile(cp.min(coins) - x, 0.75) >= 0), 0)


def test_the_quantile_at_one_is_the_end_of_the_support():
    # A beta draw ends at 1.
    x = cp.Variable(nonneg=True)
    assert_reaches(solved(cp.Minimize(cc.quantile(cc.Random(stats.beta(2, 30)) + x, 1))), 1)


def test_a_quantile_may_need_integration():
    # By symmetry x = 0, and SciPy gives P(both draws <= 1.57699) = 0.9.
    x, z = cp.Variable(2), cc.Random(stats.multivariate_normal([0, 0], [[1, 0.5], [0.5, 1]]))
    result = solved(cp.Minimize(cc.quantile(cp.max(z - x), 0.9)), cp.sum(x) == 0)
    assert_reaches(result, 1.57699, near=0.02)


def test_a_mean_keeps_the_sign_of_its_own_entry():
    # The mean is 3 (x - 1)^2 - 2 x, which is least at x = 4 / 3.
    x, z = cp.Variable(), cc.Random.from_samples([[2, -1], [4, -3]])
    assert_reaches(solved(cp.Minimize(cc.expectation(z[0] * cp.square(x - 1) + z[1] * x))), -7 / 3)


def test_a_quantile_that_needs_no_sampling_takes_few_draws():
    counts = []

    class Counted(stats.rv_continuous):
        def _cdf(self, x):
            return -np.expm1(-x)

        def _pdf(self, x):
            return np.exp(-x)

        def _ppf(self, q):
            return -np.log1p(-q)

        def _rvs(self, size=None, random_state=None):
            counts.append(np.prod(size))
            return random_state.exponential(size=size)

    reserve = cp.Variable()
    shortfall = cc.quantile(cc.Random(Counted(a=0)()) - reserve, 0.9)
    assert_reaches(solved(cp.Minimize(shortfall), reserve <= 1), np.log(10) - 1)
    assert sum(counts) <= 100
