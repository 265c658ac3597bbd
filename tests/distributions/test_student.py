"""One row of a multivariate t, against its cone and against SciPy's univariate t."""

import cvxpy as cp
import numpy as np
import pytest
from scipy import stats

import cvx_chance as cc

from ..support import assert_certified, optimum, solved

LOC = np.array([1.0, 2.0, 0.5])
SHAPE = np.array([[1, 0.5, 0], [0.5, 2, -0.3], [0, -0.3, 0.7]])


def student(df=4):
    return cc.Random(stats.multivariate_t(LOC, SHAPE, df=df))


def law_of(weights, df=4):
    return stats.t(df, LOC @ weights, np.sqrt(weights @ SHAPE @ weights))


@pytest.mark.parametrize(("df", "level"), [(4, 0.95), (1, 0.6), (2.5, 1 - 1e-7), (np.inf, 0.9)])
def test_the_least_value_at_risk_is_that_of_the_cone(df, level):
    w, loss = cp.Variable(3, nonneg=True), cp.Variable()
    spread = cp.norm(np.linalg.cholesky(SHAPE).T @ w)
    by_cone = cp.Problem(cp.Minimize(stats.t(df).ppf(level) * spread - LOC @ w), [cp.sum(w) == 1])
    best = by_cone.solve(cp.CLARABEL)
    safe = cc.prob(-student(df) @ w <= loss) >= level
    result = cc.solve(cp.Problem(cp.Minimize(loss), [cp.sum(w) == 1, safe]))
    assert_certified(result, best, known_to=1e-7)
    assert 1 - safe.probability == pytest.approx(law_of(w.value, df).cdf(-loss.value), rel=1e-6)


def test_the_dual_of_the_level_is_the_slope_of_the_optimum():
    w, draws = cp.Variable(3, nonneg=True), student()
    fits = [cc.prob(draws @ w <= 10) >= level for level in (0.8999, 0.9001, 0.9)]
    below, above, _ = (optimum(cp.Maximize(cp.sum(w)), fit, gap=1e-9) for fit in fits)
    assert fits[2].dual_value == pytest.approx((below - above) / 2e-4, rel=1e-3)


def test_whole_numbers_match_enumeration():
    x, profit = cp.Variable(3, integer=True), np.array([2, 3.3, 1.4])
    points = np.array(list(np.ndindex(6, 6, 6)))[1:]
    best = max(profit @ point for point in points if law_of(point).cdf(14) >= 0.9)
    fits = cc.prob(student() @ x <= 14) >= 0.9
    assert optimum(cp.Maximize(profit @ x), fits, x >= 0, x <= 5) == pytest.approx(best)


def test_each_entry_has_its_own_quantile():
    y, weights = cp.Variable(2), np.array([[1.0, 1, 1], [2, 0, -1]])
    optimum(cp.Minimize(cp.sum(y)), cc.prob(weights @ student() <= y, joint=False) >= [0.6, 0.99])
    assert y.value == pytest.approx([law_of(weights[0]).ppf(0.6), law_of(weights[1]).ppf(0.99)])


def test_a_quantile_and_the_best_probability():
    w, draws = cp.Variable(3), cc.Random(stats.multivariate_t(np.zeros(3), SHAPE, df=5))
    least_scale = 1 / np.sqrt(np.linalg.inv(SHAPE).sum())
    least = optimum(cp.Minimize(cc.quantile(draws @ w, 0.9)), cp.sum(w) == 1)
    assert least == pytest.approx(stats.t(5).ppf(0.9) * least_scale)
    best = optimum(cp.Maximize(cc.prob(draws @ w <= 1)), cp.sum(w) == 1)
    assert best == pytest.approx(stats.t(5).cdf(1 / least_scale))


def test_two_independent_ts_are_sampled():
    """Their sum is no t, unless both are Cauchy."""
    x = cp.Variable(nonneg=True)
    fits = cc.prob((student(1)[0] + student(1)[0]) * x <= 1) >= 0.9
    result = solved(cp.Maximize(x), fits, risk_tol=0.05)
    assert result.status == cp.OPTIMAL_INACCURATE
    assert 0.9 <= stats.cauchy(2, 2).cdf(1 / x.value) <= 0.915


def test_draws_have_the_law_of_scipy():
    weights = np.array([1, -2, 0.5])
    assert (
        stats.kstest(student().sample(20_000, rng=0) @ weights, law_of(weights).cdf).pvalue > 0.01
    )
