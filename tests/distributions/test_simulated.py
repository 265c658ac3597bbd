"""SciPy's multivariate distributions, against the known law of a sum of their entries."""

import cvxpy as cp
import numpy as np
import pytest
from scipy import stats

import cvx_chance as cc

from ..support import optimum, quietly

SHAPE = np.array([[1, 0.5], [0.5, 2]])
STUDENT = stats.multivariate_t([1, 2], SHAPE, df=5)
MIDDLE = np.arange(6.0).reshape(2, 3)


@pytest.mark.parametrize(
    ("joint", "part", "law"),
    [
        (stats.dirichlet([2, 3, 4]), lambda draw: draw[0] + draw[1], stats.beta(5, 4)),
        (stats.dirichlet([2, 3]), lambda draw: cp.sqrt(cp.square(draw[0])), stats.beta(2, 3)),
        (stats.multinomial(20, [0.2, 0.3, 0.5]), lambda draw: draw[1], stats.binom(20, 0.3)),
        (stats.wishart(4, SHAPE), lambda draw: draw[1, 1], stats.chi2(4, scale=2)),
    ],
)
def test_a_limit_on_part_of_a_joint_draw(joint, part, law):
    x = cp.Variable()
    holds = cc.prob(part(cc.Random(joint)) <= x) >= 0.9
    result = quietly(cp.Problem(cp.Minimize(x), [holds]), risk_tol=0.03)
    assert result.scenarios
    assert law.cdf(x.value) >= 0.9
    assert result.lower_bound <= law.ppf(0.9)
    assert result.value == pytest.approx(law.ppf(0.9), rel=0.03)


def test_a_matrix_normal_is_exact():
    columns = np.diag([1.0, 4, 9])
    draws, x = cc.Random(stats.matrix_normal(MIDDLE, SHAPE, columns)), cp.Variable()
    least = optimum(cp.Minimize(x), cc.prob(draws[0, 1] + draws[1, 1] <= x) >= 0.9)
    assert least == pytest.approx(stats.norm(1 + 4, np.sqrt(4 * SHAPE.sum())).ppf(0.9))
    assert draws.sample(20_000, rng=0).mean(axis=0) == pytest.approx(MIDDLE, abs=0.15)


@pytest.mark.parametrize(
    ("joint", "mean"),
    [
        (STUDENT, [1, 2]),
        (stats.multivariate_t([1], df=5), 1),
        (stats.dirichlet([1, 3]), [0.25, 0.75]),
        (stats.multivariate_t([1, 2], df=1), [np.nan, np.nan]),
    ],
)
def test_means_and_single_draws(joint, mean):
    draw = cc.Random(joint)
    np.testing.assert_allclose(draw.expected_value, mean)
    assert draw.sample(1, rng=0).shape == (1, *np.shape(mean))


def test_a_level_of_one_is_refused():
    x = cp.Variable(2)
    with pytest.raises(cc.UnsupportedEventError, match="under 1"):
        cc.solve(
            cp.Problem(
                cp.Minimize(cp.sum(x)), [cc.prob(cc.Random(stats.dirichlet([1, 2])) <= x) >= 1]
            )
        )


@pytest.mark.skipif(not hasattr(stats, "matrix_t"), reason="it came with SciPy 1.17")
def test_frozen_multivariate_distribution_of_another_base_class_is_sampled():
    mean = np.arange(6.0).reshape(2, 3)
    draws = cc.Random(stats.matrix_t(mean, df=8)).sample(2000, rng=0)
    assert draws.mean(axis=0) == pytest.approx(mean, abs=0.1)
