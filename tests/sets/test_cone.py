"""One row with normal coefficients."""

import cvxpy as cp
import numpy as np
import pytest
from scipy import stats

import cvx_chance as cc

from ..support import (
    CONE_SOLVERS,
    assert_certified,
    assert_meets,
)


@pytest.mark.parametrize("solver", [None, *CONE_SOLVERS])
def test_cattle_feed(solver):
    x, level = cp.Variable(4, nonneg=True), cp.Parameter(value=0.95)
    mean, deviation = np.array([12, 11.9, 41.8, 52.1]), np.sqrt([0.28, 0.19, 20.5, 0.62])
    enough = cc.prob(cc.Random(stats.norm(mean, deviation)) @ x >= 21) >= level
    others = [cp.sum(x) == 1, [2.3, 5.6, 11.1, 1.3] @ x >= 5]
    problem = cp.Problem(cp.Minimize([24.55, 26.75, 39, 40.5] @ x), [*others, enough])
    assert_certified(cc.solve(problem, solver=solver), 29.894291, known_to=1e-7)
    risk = stats.norm(mean @ x.value, np.linalg.norm(deviation * x.value)).cdf(21)
    assert_meets(risk, 0.95)
    assert enough.row_risks == pytest.approx([risk])
    dual, level.value = enough.dual_value, 0.9501
    assert dual == pytest.approx((cc.solve(problem).value - 29.894291) / 1e-4, rel=0.01)
    level.value = 0.4
    with pytest.raises(cc.UnsupportedEventError, match=r"0\.5"):
        cc.solve(problem)


@pytest.mark.parametrize(
    "row",
    [
        lambda a, x: a @ x,
        lambda a, x: x @ a,
        lambda a, x: cp.sum(cp.multiply(a, x)),
        lambda a, x: (a[::-1] + 1) @ x[::-1] - cp.sum(x),
        lambda a, x: a[0] * x[0] + x[1] * a[1],
        lambda a, x: (cp.vstack([a, 2 * a]) @ x)[1] / 2,
        lambda a, x: cp.sum(a[0] * x) + (a[1] - a[0]) * x[1],
        lambda a, x: cp.trace(x[:, None] @ a[None, :]),
    ],
)
def test_random_coefficients_however_written(row):
    mean, covariance = np.array([1.0, 2.0]), np.array([[1, -0.3], [-0.3, 2]])
    x = cp.Variable(2, value=np.array([3.0, 1.0]))
    a, d = cc.Random(stats.multivariate_normal(mean, covariance)), cc.Random(stats.norm(1, 2))
    event = cc.prob(row(a, x) >= d, x >= 0)
    expected = stats.norm(mean @ x.value - 1, np.sqrt(x.value @ covariance @ x.value + 4)).sf(0)
    assert event.value == pytest.approx(expected)
    assert cc.validate(event, rng=0).probability == pytest.approx(expected, abs=0.005)


def test_random_coefficients_at_the_tip_of_the_cone():
    x = cp.Variable(2, nonneg=True)
    holds = cc.prob(cc.Random(stats.norm([0.1, 0.1])) @ x >= 0) >= 0.9
    assert_certified(cc.solve(cp.Problem(cp.Maximize(cp.sum(x)), [x <= 1, holds])), 0.0)
    assert holds.probability >= 0.9
