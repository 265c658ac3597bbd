"""Events that have no exact method, but whose probability is known in closed form all the same."""

import time

import cvxpy as cp
import numpy as np
import pytest
from scipy import optimize, stats

import cvx_chance as cc

from ...support import quietly, solved

ROUGH = {"risk_tol": 0.03}


def assert_near(result, best, share):
    assert result.status == cp.OPTIMAL_INACCURATE
    assert result.lower_bound <= best <= result.upper_bound
    assert result.value == pytest.approx(best, rel=share)


@pytest.mark.parametrize("level", [0.3, 0.9, 0.999])
def test_a_sum_of_exponentials_is_a_gamma(level):
    x = cp.Variable()
    covered = cc.prob(cp.sum(cc.Random(stats.expon(np.zeros(3)))) <= x) >= level
    result = quietly(cp.Problem(cp.Minimize(x), [covered]), **ROUGH)
    assert_near(result, stats.gamma(3).ppf(level), 0.04)
    assert stats.gamma(3).cdf(x.value) >= level
    assert covered.probability - covered.probability_error >= level
    assert covered.probability == pytest.approx(
        stats.gamma(3).cdf(x.value), abs=2 * covered.probability_error
    )


@pytest.mark.parametrize(
    "rows",
    [
        lambda a, x: cp.norm(cp.multiply(a, x[None, :]), axis=1) <= 10,
        lambda a, x: cp.square(a) @ cp.square(x) <= 100,
        lambda a, x: [cp.sum_squares(cp.multiply(a[i], x)) <= 100 for i in range(3)],
    ],
)
def test_draws_inside_a_norm(rows):
    """Hong, Yang and Zhang's problem, in three dimensions."""
    x, best = cp.Variable(3, nonneg=True), 30 / np.sqrt(stats.chi2(3).ppf(0.9 ** (1 / 3)))
    holds = cc.prob(rows(cc.Random(stats.norm(np.zeros((3, 3)))), x)) >= 0.9
    assert_near(quietly(cp.Problem(cp.Maximize(cp.sum(x)), [holds]), **ROUGH), best, 0.02)
    assert (
        np.random.default_rng(0).chisquare(1, (10**6, 3)) @ x.value**2 <= 100
    ).mean() ** 3 >= 0.9


def test_the_result_says_that_it_was_sampled_and_follows_its_seed():
    x = cp.Variable(2, nonneg=True)
    problem = cp.Problem(
        cp.Maximize(cp.sum(x)), [cc.prob(cc.Random(stats.gamma([2, 5])) @ x <= 9) >= 0.9]
    )
    with pytest.warns(cc.ChanceWarning, match="sampled"):
        first = cc.solve(problem, rng=1, scenarios=500, **ROUGH)
    again, other = (quietly(problem, rng=seed, scenarios=500, **ROUGH) for seed in (1, 2))
    assert (first.value, first.upper_bound) == (again.value, again.upper_bound)
    assert first.value != other.value
    assert first.scenarios == 500
    assert "500 draws" in str(first)


def test_risk_is_allotted_among_rows_in_mixed_units():
    """Each row is a gamma, so the best split can be searched for."""
    y, draws = cp.Variable(2), cc.Random(stats.expon(np.zeros((2, 2))))
    covered = cc.prob(cp.sum(draws[0]) <= y[0], 1e6 * cp.sum(draws[1]) <= y[1], y[0] >= 1) >= 0.9
    law = stats.gamma(2)
    best = optimize.minimize_scalar(
        lambda p: law.ppf(p) + 8 * law.ppf(0.9 / p), bounds=(0.9, 1)
    ).fun
    assert_near(
        quietly(cp.Problem(cp.Minimize(y[0] + 8e-6 * y[1]), [covered]), **ROUGH), best, 0.025
    )
    assert law.cdf(y.value / [1, 1e6]).prod() >= 0.9


@pytest.mark.parametrize("integer", [False, True])
def test_a_sum_of_counts_lands_on_its_atom(integer):
    x = cp.Variable(integer=integer)
    covered = cc.prob(cp.sum(cc.Random(stats.poisson([2, 3]))) <= x) >= 0.9
    assert quietly(cp.Problem(cp.Minimize(x), [covered]), **ROUGH).value == pytest.approx(
        8, abs=1e-4
    )
    assert x.value >= 8


def test_a_knapsack_with_skewed_weights():
    shapes, profit = np.arange(1, 7), np.array([2, 3, 5, 6, 8, 9.5])
    every, x = np.array(list(np.ndindex(*[2] * 6)))[1:], cp.Variable(6, boolean=True)
    best = (every @ profit)[stats.gamma(every @ shapes).cdf(15) >= 0.9].max()
    result = quietly(
        cp.Problem(
            cp.Maximize(profit @ x), [cc.prob(cc.Random(stats.gamma(shapes)) @ x <= 15) >= 0.9]
        ),
        **ROUGH,
    )
    assert 0.95 * best <= result.value <= best <= result.upper_bound


def test_each_entry_is_checked_by_itself():
    x, levels = cp.Variable(4), np.array([0.8, 0.9, 0.95, 0.99])
    each = cc.prob(cp.cumsum(cc.Random(stats.expon(np.zeros(4)))) <= x, joint=False) >= levels
    law = stats.gamma([1, 2, 3, 4])
    assert_near(
        quietly(cp.Problem(cp.Minimize(cp.sum(x)), [each]), **ROUGH), law.ppf(levels).sum(), 0.02
    )
    assert (law.cdf(x.value) >= levels).all()
    assert x.value[0] == pytest.approx(law.ppf(levels)[0], rel=1e-4)


def test_a_second_hump_beside_a_count_is_sampled_and_checked_exactly():
    humps = stats.Mixture(
        [stats.Normal(mu=0, sigma=1), stats.Normal(mu=8, sigma=1)], weights=[0.93, 0.07]
    )
    y, count = cp.Variable(2), stats.poisson(3)
    covered = cc.prob(y >= cc.Random([humps, count])) >= 0.9
    result = quietly(cp.Problem(cp.Minimize(cp.sum(y)), [covered]), **ROUGH)
    second = np.arange(5, 20)
    assert (
        result.lower_bound <= (second + humps.icdf(0.9 / count.cdf(second))).min() <= result.value
    )
    assert covered.probability == pytest.approx(humps.cdf(y.value[0]) * count.cdf(y.value[1]))
    assert covered.probability >= 0.9


def test_a_quantile_and_the_best_probability():
    w, draws = cp.Variable(2, nonneg=True), cc.Random(stats.expon([0, 0]))
    cost, law = cc.quantile(draws @ w, 0.9), stats.gamma(2, scale=0.5)
    assert_near(
        quietly(cp.Problem(cp.Minimize(cost), [cp.sum(w) == 1]), **ROUGH), law.ppf(0.9), 0.03
    )
    assert cost.value == pytest.approx(law.ppf(0.9), rel=0.02)
    result = quietly(cp.Problem(cp.Maximize(cc.prob(draws @ w <= 2)), [cp.sum(w) == 1]), **ROUGH)
    assert result.lower_bound <= law.cdf(2) <= result.upper_bound
    assert result.value == pytest.approx(law.cdf(2), abs=0.005)


def test_compounded_returns():
    """A product of lognormals is one too."""
    x, growth = cp.Variable(), cc.Random(stats.lognorm(np.full(4, 0.1)))
    for worth in (cp.prod(growth), cp.cumprod(growth)[-1]):
        quietly(cp.Problem(cp.Minimize(x), [cc.prob(worth * x >= 1) >= 0.9]), **ROUGH)
        assert 0.9 <= stats.lognorm(0.2).sf(1 / x.value) <= 0.912


def test_a_draw_outside_a_domain_counts_as_a_failure():
    x = cp.Variable()
    quietly(
        cp.Problem(cp.Minimize(x), [cc.prob(cp.sqrt(cc.Random(stats.norm(2))) <= x) >= 0.9]),
        **ROUGH,
    )
    assert 0.9 <= stats.norm(2).cdf(x.value**2) - stats.norm(2).cdf(0) <= 0.91


def test_verdicts_are_not_overstated():
    x, total = cp.Variable(), cp.sum(cc.Random(stats.expon([0, 0])))
    covered = cc.prob(total <= x) >= 0.9
    assert quietly(cp.Problem(cp.Minimize(x), [covered, x <= 3.9]), **ROUGH).status == cp.USER_LIMIT
    assert x.value is None
    assert (
        quietly(cp.Problem(cp.Minimize(x), [covered, x <= 3.5])).status == cp.INFEASIBLE_INACCURATE
    )
    assert quietly(cp.Problem(cp.Minimize(x), [covered, x <= 1, x >= 2])).status == cp.INFEASIBLE
    assert quietly(cp.Problem(cp.Maximize(x), [covered])).status == cp.UNBOUNDED_INACCURATE
    assert quietly(cp.Problem(cp.Minimize(x), [covered, x >= 30]), **ROUGH).status == cp.OPTIMAL


def test_the_shortcuts_are_sampled_too():
    y = cp.Variable(2)
    covered = cc.prob(cp.sum(cc.Random(stats.expon(np.zeros((2, 2)))), axis=1) <= y) >= 0.9
    with pytest.warns(cc.ChanceWarning, match="sampled"):
        table = cc.compare(cp.Problem(cp.Minimize(cp.sum(y)), [covered]), covered, **ROUGH)
    expected = [4, 2 * stats.gamma(2).ppf(0.9), 2 * stats.gamma(2).ppf(0.95)]
    assert [
        table[name].value for name in ("mean value", "each row", "Bonferroni")
    ] == pytest.approx(expected, rel=0.03)
    assert table["CVaR"].value > table["exact"].value


@pytest.mark.parametrize(
    ("law", "risk"), [(stats.dirichlet([1, 2, 3]), 1e-8), (stats.expon([0, 0]), 1e-11)]
)
def test_a_risk_too_small_to_check_is_refused(law, risk):
    x, draws = cp.Variable(), cc.Random(law)
    with pytest.raises(cc.UnsupportedEventError, match="the limit"):
        solved(cp.Minimize(x), cc.prob(draws[0] + draws[1] <= x) >= 1 - risk)


def test_a_sampled_model_of_three_variables_takes_few_steps():
    # x = 0 and t = -2 hold for every draw.
    x, t = cp.Variable(2, nonneg=True), cp.Variable()
    m = cc.Random(stats.poisson([[1, 1.2], [0.8, 1]]))
    event = cc.prob(cp.multiply(m, x[:, None]) <= 2 + t, -m.T @ x <= 2 + t)
    box = [x <= [3, 4], t >= -4, t <= 12]
    result = solved(cp.Minimize([-3, 3] @ x + 2 * t), event >= 0.9, *box, **ROUGH)
    assert result.value <= -4 + 1e-5
    assert result.rounds <= 25


def test_sampled_entries_whose_risks_add_up_to_over_a_half():
    """The bound then holds no scenario, and one variable stands in nothing."""
    share, reserve = cp.Variable(bounds=[0, 1]), cp.Variable(6)
    first, second = (cc.Random(stats.expon(np.zeros(6))) for _ in range(2))
    each = cc.prob(share * first + (1 - share) * second <= reserve, joint=False) >= 0.9
    result = quietly(cp.Problem(cp.Minimize(cp.sum(reserve)), [each]), risk_tol=0.05)
    optimum = 6 * stats.gamma.ppf(0.9, 2) / 2
    assert result.lower_bound <= optimum <= result.value <= 1.1 * optimum


def test_finite_draws_with_too_many_combinations_are_sampled():
    """Each has ten million values, of which some 20,000 carry any risk."""
    x, trials = cp.Variable(2, nonneg=True), 10**7
    loads = cc.Random(stats.binom(np.full(2, trials), 0.5))
    fits = cc.prob(loads @ x <= trials / 2) >= 0.9
    result = quietly(cp.Problem(cp.Maximize(cp.sum(x)), [fits]), risk_tol=0.1)
    assert result.value == pytest.approx(1 / (1 + stats.norm.ppf(0.9) / (2 * trials) ** 0.5), 2e-4)


def test_same_rng_gives_the_same_sampled_plan_on_a_slower_machine(monkeypatch):
    """A clock that runs fast stands for a slow or busy machine. There is no time_limit."""

    def plan():
        reserve, claims = cp.Variable(), cc.Random(stats.expon(np.zeros(3)))
        covered = cc.prob(cp.sum(claims) <= reserve) >= 0.95
        return quietly(cp.Problem(cp.Minimize(reserve), [covered]), rng=0).value

    usual, clock = plan(), time.perf_counter
    monkeypatch.setattr(time, "perf_counter", lambda: 1000 * clock())
    assert plan() == usual


def test_time_limit_holds_with_a_slow_sampler(monkeypatch):
    """Only the sampler moves the clock, by a millisecond a draw."""
    drawn = [0]

    class Slow(stats.rv_continuous):
        def _cdf(self, x):
            return -np.expm1(-x)

        def _rvs(self, size=None, random_state=None):
            drawn[0] += np.prod(size)
            return random_state.exponential(size=size)

    reserve, claims = cp.Variable(), cc.Random([Slow(a=0)(), Slow(a=0)()])
    monkeypatch.setattr(time, "perf_counter", lambda: drawn[0] / 1000)
    result = solved(cp.Minimize(reserve), cc.prob(cp.sum(claims) <= reserve) >= 0.9, time_limit=20)
    assert drawn[0] / 1000 <= 1.2 * 20 + 1
    assert stats.gamma(2).cdf(result.value) >= 0.9


def test_draws_that_need_root_finding_are_few_without_a_time_limit():
    class Bare(stats.rv_continuous):
        def _cdf(self, x):
            return -np.expm1(-x)

        def rvs(self, size, random_state):
            counts.append(np.prod(size))
            return random_state.exponential(size=size)

    counts, reserve, claims = [], cp.Variable(), cc.Random([Bare(a=0)(), Bare(a=0)()])
    result = solved(cp.Minimize(reserve), cc.prob(cp.sum(claims) <= reserve) >= 0.9)
    assert sum(counts) <= 100_000
    assert 0.9 <= stats.gamma(2).cdf(result.value) <= 0.95


def test_the_probability_and_its_error_come_from_one_estimate():
    """Reading the probability must not change which estimate is read next."""
    whole, wait = cc.Random.from_samples([0.0, 1.0]), cc.Random(stats.expon())
    radius = cp.Variable()
    within = cc.prob(cp.norm1(cp.hstack([whole, wait])) <= radius) >= 0.7
    solved(cp.Minimize(radius), within, risk_tol=0.05)
    first, error = within.probability, within.probability_error
    assert within.probability == first
    assert first == pytest.approx(stats.expon.cdf(radius.value - np.arange(2)).mean(), abs=error)
