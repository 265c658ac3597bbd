"""Risks too small for plain draws, against closed forms and quadrature."""

import cvxpy as cp
import numpy as np
import pytest
from scipy import optimize, special, stats

import cvx_chance as cc
from cvx_chance._expressions.random import source_of

from ...support import solved

ROUGH = {"risk_tol": 0.05}


def total(law):
    return lambda: cp.sum(cc.Random(law))


def product_survival(count, limit):
    """The chance that a product of standard normals exceeds a limit, by convolving logarithms."""
    logs, step = np.linspace(-12, 3.2, 1001, retstep=True)
    masses = one = 2 * stats.norm.pdf(np.exp(logs)) * np.exp(logs) * step
    for _ in range(count - 2):
        masses = np.convolve(masses, one)
    sizes = np.exp((count - 1) * logs[0] + step * np.arange(masses.size))
    return masses @ stats.norm.sf(limit / sizes)


#: Each quantity, with its survival function.
TAILS = {
    "light": (total(stats.gamma([2, 3, 4])), stats.gamma(9).sf),
    "one big jump": (total(stats.cauchy(np.zeros(8))), stats.cauchy(0, 8).sf),
    "beyond 1e18": (total(stats.levy(np.zeros(2))), stats.levy(0, 4).sf),
    "in large units": (total(stats.cauchy(np.zeros(2), 1e4)), stats.cauchy(0, 2e4).sf),
    "bounded": (total(stats.uniform(np.zeros(3))), lambda t: (3 - t) ** 3 / 6),
    "every direction": (
        lambda: cp.sum_squares(cc.Random(stats.norm(np.zeros(30)))),
        stats.chi2(30).sf,
    ),
    "opposite directions": (
        lambda: cp.prod(cc.Random(stats.norm(np.zeros(2)))),
        lambda t: special.k0(np.linspace(t, t + 40, 400_001)).sum() * 1e-4 / np.pi,
    ),
    "sixteen directions": (
        lambda: cp.prod(cc.Random(stats.norm(np.zeros(5)))),
        lambda t: product_survival(5, t),
    ),
    "student": (
        lambda: cp.sum_squares(cc.Random(stats.multivariate_t(np.zeros(3), df=5))) / 3,
        stats.f(3, 5).sf,
    ),
}


@pytest.mark.parametrize("risk", [1e-4, 1e-9])
@pytest.mark.parametrize("name", TAILS)
def test_a_limit_uses_most_of_a_small_risk_and_no_more(name, risk):
    quantity, survival = TAILS[name]
    limit = cp.Variable()
    result = solved(cp.Minimize(limit), cc.prob(quantity() <= limit) >= 1 - risk, **ROUGH)
    assert 0.8 * risk <= survival(limit.value) <= risk <= survival(result.lower_bound) <= 1.2 * risk


def test_a_sum_of_counts_lands_on_its_atom():
    limit = cp.Variable()
    covered = cc.prob(cp.sum(cc.Random(stats.poisson([2, 30]))) <= limit) >= 1 - 1e-9
    assert solved(cp.Minimize(limit), covered).value == pytest.approx(stats.poisson(32).isf(1e-9))


def test_a_rare_jump_that_the_usual_draws_hide():
    """One time in a million, 50 is added. The risk is too small to ignore that."""
    limit = cp.Variable()
    loss = cp.sum(cc.Random(stats.expon([0, 0]))) + 50 * cc.Random(stats.bernoulli(1e-6))
    solved(cp.Minimize(limit), cc.prob(loss <= limit) >= 1 - 1e-7, **ROUGH)
    assert 0.8e-7 <= 1e-6 * stats.gamma(2).sf(limit.value - 50) <= 1e-7


@pytest.mark.parametrize("seed", range(8, 12))
def test_a_loss_that_a_small_sample_misses_still_bounds_the_problem(seed):
    x = cp.Variable(nonneg=True)
    loss = cp.sum(cc.Random(stats.uniform([0, 0]))) - 1.935
    result = solved(cp.Maximize(x), cc.prob(loss * x <= 1) >= 0.9983, rng=seed)
    best = 1 / (0.065 - np.sqrt(2 * 0.0017))
    assert 0.85 * best <= result.value <= best <= result.upper_bound


def test_a_small_risk_is_shared_among_rows():
    y, costs, law = cp.Variable(4), np.array([1, 2, 5, 9]), stats.gamma(2)
    sums = cp.sum(cc.Random(stats.expon(np.zeros((4, 2)))), axis=1)
    result = solved(cp.Minimize(costs @ y), cc.prob(sums <= y) >= 1 - 1e-6, **ROUGH)
    assert law.sf(y.value).sum() <= 1e-6
    # In an exponential tail, the best shares are in proportion to the costs.
    assert result.value == pytest.approx(costs @ law.isf(1e-6 * costs / costs.sum()), rel=0.015)


def member():
    """A Gumbel and a normal load on a lognormal strength; its risk is by Gauss-Hermite."""
    points, weights = np.polynomial.hermite_e.hermegauss(60)
    wind, weights = stats.gumbel_r(100, 10), weights / weights.sum()
    area, strength = cp.Variable(nonneg=True), cc.Random(stats.lognorm(0.1, scale=30))
    holds = cc.prob(cc.Random(wind) + cc.Random(stats.norm(50, 5)) <= strength * area)

    def risk(size):
        spare = size * 30 * np.exp(0.1 * points)[:, None] - 50 - 5 * points
        return weights @ wind.sf(spare) @ weights

    return area, holds, risk


def test_a_failure_probability_of_one_in_a_million():
    area, holds, risk = member()
    best = optimize.brentq(lambda size: risk(size) - 1e-6, 5, 20)
    assert best <= solved(cp.Minimize(area), holds >= 1 - 1e-6).value <= 1.003 * best


def test_validate_confirms_a_small_risk():
    area, holds, risk = member()
    constraint = holds >= 1 - 1e-8
    solved(cp.Minimize(area), constraint, **ROUGH)
    check = cc.validate(constraint, rng=1, confidence=0.999)
    assert check.is_weighted
    assert 1 - 1e-8 <= check.interval[0] <= 1 - risk(area.value) <= check.interval[1]
    assert check.row_risks == pytest.approx([risk(area.value)], rel=0.05)
    assert not cc.validate(holds >= 0.99, rng=1).is_weighted


def test_a_small_risk_is_read_at_any_point():
    area, holds, risk = member()
    area.value = 12
    assert 1 - holds.value == pytest.approx(risk(12), rel=0.02)
    highest = cc.quantile(cp.sum(cc.Random(stats.gamma([2, 3]))), 1 - 1e-8)
    assert stats.gamma(5).sf(highest.value) == pytest.approx(1e-8, rel=0.02)


@pytest.mark.parametrize(
    "law",
    [
        stats.t(2, 5, 3),
        stats.beta(0.5, 2),
        stats.binom(40, 0.2),
        stats.rv_discrete(values=([0.5, 2, 7], [0.7, 0.2999, 0.0001]))(),
        stats.rv_histogram(([5, 0, 0, 1], np.arange(5.0)), density=False)(),
    ],
)
def test_draws_from_normals_are_the_quantiles(law):
    normals = np.linspace(-5, 5, 2001) + 1e-3
    source = source_of(cc.Random([stats.norm(3, 0), law]))
    assert source.normal_count == 2
    constant, draws = source.from_normals(np.c_[normals, normals]).T
    assert (constant == 3).all()
    assert (law.ppf(special.ndtr(normals - 2e-4)) <= draws).all()
    assert (draws <= law.ppf(special.ndtr(normals + 2e-4))).all()
