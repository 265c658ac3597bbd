"""Whole numbers beside squares and cones, by cuts on HiGHS, against enumeration."""

import itertools

import cvxpy as cp
import numpy as np
import pytest
from scipy import stats

import cvx_chance as cc
from cvx_chance import _cvxpy

from ..support import assert_certified, quietly

COST, MIX = np.array([1.3, 2.1, 1.7]), np.random.default_rng(0).normal(size=(3, 3))
OBJECTIVES = {
    "squares": lambda x: cp.sum_squares(MIX @ x - 9),
    "separable": lambda x: COST @ cp.square(x - 3.3),
    "norm": lambda x: cp.norm(MIX @ x - 5) + 0.1 * COST @ x,
    "logarithm": lambda x: COST @ x - 12 * cp.sum(cp.log(x)),
    "entropy": lambda x: -cp.sum(cp.entr(x)) - COST @ x,
    "power": lambda x: cp.sum(cp.power(x, 1.7, approx=False)) - 3 * COST @ x,
    "mean": lambda x: COST @ x - 7 * cp.geo_mean(x),
    "reciprocal": lambda x: COST @ x + 40 * cp.sum(cp.inv_pos(x)),
    "eigenvalue": lambda x: cp.lambda_max(cp.diag(x) + MIX + MIX.T) - 0.2 * COST @ x,
}


@pytest.fixture(autouse=True)
def plain_install(monkeypatch):
    monkeypatch.setattr(_cvxpy, "installed_solvers", lambda: ["CLARABEL", "HIGHS", "SCS", "SCIPY"])


@pytest.mark.parametrize("name", OBJECTIVES)
def test_counts_beside_every_cone(name):
    law, x = stats.poisson([1.5, 2, 2.5]), cp.Variable(3, integer=True)
    grid = np.array(list(itertools.product(range(2, 8), repeat=3)), dtype=float)
    best = min(OBJECTIVES[name](cp.Constant(g)).value for g in grid[law.cdf(grid).prod(1) >= 0.8])
    problem = cp.Problem(
        cp.Minimize(OBJECTIVES[name](x)), [x <= 7, cc.prob(x >= cc.Random(law)) >= 0.8]
    )
    result = cc.solve(problem)
    assert_certified(result, best, known_to=1e-7)
    assert result.solver == "HIGHS"


@pytest.mark.parametrize("seed", range(6))
@pytest.mark.parametrize("unit", [1.0, 1e6])
def test_a_knapsack_with_normal_weights(seed, unit):
    rng, x = np.random.default_rng(seed), cp.Variable(11, boolean=True)
    profit, mean, root = (
        rng.uniform(1, 9, 11),
        rng.uniform(1, 9, 11),
        np.diag(rng.uniform(1, 4, 11)),
    )
    root += (seed % 2) * rng.normal(size=(11, 11)) / 2
    every = np.array(list(itertools.product([0, 1], repeat=11)))
    fits = every @ mean + stats.norm.ppf(0.95) * np.linalg.norm(every @ root, axis=1) <= 30
    weights = cc.Random(stats.multivariate_normal(unit * mean, unit**2 * root @ root.T))
    problem = cp.Problem(cp.Maximize(profit @ x), [cc.prob(weights @ x <= 30 * unit) >= 0.95])
    assert_certified(cc.solve(problem), (every @ profit)[fits].max())


def test_continuous_decisions_beside_the_whole_ones():
    """Each choice of plants leaves a cone program, which CVXPY solves."""
    opened, made = cp.Variable(4, boolean=True), cp.Variable(4, nonneg=True)
    fixed, yields = np.array([9, 4, 6, 2]), np.array([0.9, 0.6, 0.8, 0.5])

    def cost(own):
        return cp.Minimize(fixed @ own + cp.sum(made) + cp.sum_squares(made) / 20)

    cone = yields @ made - stats.norm.ppf(0.9) * 0.2 * cp.norm(made) >= 15
    choices = map(np.array, itertools.product([0, 1], repeat=4))
    best = min(
        cp.Problem(cost(own), [made <= 12 * own, cone]).solve(cp.CLARABEL) for own in choices
    )
    enough = cc.prob(cc.Random(stats.norm(yields, 0.2)) @ made >= 15) >= 0.9
    result = cc.solve(cp.Problem(cost(opened), [made <= 12 * opened, enough]))
    assert_certified(result, best, known_to=1e-7)


def test_a_ball_that_holds_no_whole_point():
    x = cp.Variable(2, integer=True)
    assert (
        cc.solve(cp.Problem(cp.Minimize(cp.sum(x)), [cp.norm(x - 0.5) <= 0.7])).status
        == cp.INFEASIBLE
    )


def test_a_time_limit_leaves_a_plan_and_bounds():
    rng, x = np.random.default_rng(0), cp.Variable(400, boolean=True)
    mean, deviation = rng.uniform(1, 20, 400), rng.uniform(9, 10, 400)
    fits = cc.prob(cc.Random(stats.norm(mean, deviation)) @ x <= 300) >= 0.9999
    result = quietly(cp.Problem(cp.Maximize((mean + 10) @ x), [fits]), time_limit=2)
    assert 0 < result.lower_bound == result.value <= result.upper_bound < np.inf
    assert mean @ x.value + stats.norm.ppf(0.9999) * np.linalg.norm(deviation * x.value) <= 300
