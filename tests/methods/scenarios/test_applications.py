"""Models cut from applications, with the work that they take counted."""

import itertools
import warnings

import cvxpy as cp
import numpy as np
import pytest
from scipy import optimize, stats

import cvx_chance as cc
from cvx_chance._methods import search
from cvx_chance._methods.scenarios.persistent import PersistentModel

from ...support import solved


@pytest.fixture
def compiled(monkeypatch):
    """The number of matrix entries of each convex problem that a search compiles."""
    entries, run = [], search.run

    def counted(*arguments):
        outcome = run(*arguments)
        entries.append(outcome.instance.master.nonzero_count)
        return outcome

    monkeypatch.setattr(search, "run", counted)
    return entries


def test_a_reliability_index_of_three_on_a_deflection(compiled):
    """By symmetry both entries are equal; the load is then Rice, integrated over the stiffness."""
    points, weights = np.polynomial.hermite_e.hermegauss(40)

    def risk(give):
        return weights @ stats.rice.sf((16 + 0.8 * points) / give, 200**0.5) / weights.sum()

    best = optimize.brentq(lambda give: risk(give) - stats.norm.sf(3), 0.5, 1.5)
    give = cp.Variable(2)
    loads, stiffness = cc.Random(stats.norm([10, 10], 1)), cc.Random(stats.norm(16, 0.8))
    holds = cc.prob(cp.norm(cp.multiply(loads, give)) <= stiffness) >= stats.norm.cdf(3)
    assert 0.998 * best <= solved(cp.Maximize(cp.geo_mean(give)), holds).value <= best
    assert len(compiled) <= 40
    assert max(compiled) <= 5000


def test_a_quantile_of_saturating_responses_on_posterior_draws(compiled):
    """Against a grid of 501 splits of the budget."""
    rng = np.random.default_rng(0)
    top = rng.lognormal([2, 2.2], [0.1, 0.4], (2000, 2))
    half = rng.lognormal([1, 1.2], 0.2, (2000, 2))
    splits = np.linspace([0, 5], [5, 0], 501)[:, None]
    responses = (top * splits / (half + splits)).sum(axis=2)
    best = np.quantile(responses, 0.05, axis=1, method="inverted_cdf").max()
    spend, draw = cp.Variable(2, nonneg=True), cc.Random.from_samples(np.stack([top, half], axis=1))
    unreached = cp.multiply(cp.multiply(draw[0], draw[1]), cp.inv_pos(draw[1] + spend))
    result = solved(cp.Maximize(cc.quantile(cp.sum(draw[0] - unreached), 0.05)), cp.sum(spend) == 5)
    assert result.value == pytest.approx(best, rel=0.005)
    assert len(compiled) <= 200


def test_one_row_whose_draws_meet_no_variable_has_close_bounds():
    """A sum of gammas of one scale is a gamma."""
    y, claims = cp.Variable(), cc.Random(stats.gamma([2, 3, 4]))
    result = solved(cp.Minimize(y), cc.prob(cp.sum(claims) <= y) >= 0.95)
    assert result.lower_bound <= stats.gamma(9).ppf(0.95) <= result.value
    assert result.value <= 1.01 * result.lower_bound


@pytest.mark.parametrize(("periods", "rate", "level"), [(6, 8, 0.9), (5, 3, 0.99)])
def test_running_totals_of_counts_against_whole_numbers(periods, rate, level):
    """Only the total costs anything, so the best plan orders it all at once."""
    orders, demand = cp.Variable(periods, integer=True), stats.poisson(np.full(periods, rate))
    met = cc.prob(cp.cumsum(cc.Random(demand)) <= cp.cumsum(orders)) >= level
    result = solved(cp.Minimize(cp.sum(orders)), met, orders >= 0, risk_tol=0.03)
    best = stats.poisson(periods * rate).ppf(level)
    assert result.lower_bound <= best <= result.value <= best + 1


def test_more_draws_put_no_more_in_the_solver(compiled):
    x, yields = cp.Variable(5, nonneg=True), cc.Random(stats.gamma(np.full(5, 2)))
    for scenarios in (2000, 200_000):
        compiled.clear()
        enough = cc.prob(yields @ x >= 10) >= 0.9
        result = solved(cp.Minimize(cp.sum(x)), enough, scenarios=scenarios, risk_tol=0.03)
        assert result.value == pytest.approx(50 / stats.gamma(10).ppf(0.1), rel=0.03)
        assert max(compiled) <= 1000


def test_a_domain_that_binds_still_gives_a_plan_near_the_optimum():
    """The rows hold wherever they have a value, so the level is on the rates alone."""
    rates, law = cp.Variable(2), stats.gamma(3)
    arrivals = cc.Random(stats.gamma([3, 3]))
    stable = cc.prob(cp.sum(cp.sqrt(rates - arrivals)) >= 0) >= 0.9
    result = solved(cp.Minimize(cp.sum(rates)), stable, risk_tol=0.03)
    assert law.cdf(rates.value).prod() >= 0.9
    assert result.value == pytest.approx(2 * law.ppf(0.9**0.5), rel=0.05)


def shared_reserve(errors, units=12, lines=40):
    """Units share out a total error. Most are at a limit and take none, so their rows are flat."""
    rng = np.random.default_rng(0)
    prices, flows = np.linspace(10, 40, units), rng.normal(0, 0.3, (lines, units))
    power, share = cp.Variable(units), cp.Variable(units, nonneg=True)
    output = power - share * cp.sum(errors)
    safe = cc.prob(output >= 0, output <= 10, cp.abs(flows @ output) <= 22) >= 0.95
    constraints = [cp.sum(power) == 59, cp.sum(share) == 1, safe]

    def risk(totals):
        outputs = power.value - np.outer(totals, share.value)
        slacks = np.c_[outputs, 10 - outputs, 22 - abs(outputs @ flows.T)]
        return (slacks.min(axis=1) < -1e-9).mean()

    def with_margins(low, high):
        """The least cost that is safe for every total error between two."""
        ends = [power - share * low, power - share * high]
        rows = [row for end in ends for row in (end >= 0, end <= 10, cp.abs(flows @ end) <= 22)]
        return cp.Problem(cp.Minimize(prices @ power), [*constraints[:2], *rows]).solve(cp.HIGHS)

    return cp.Minimize(prices @ power), constraints, risk, with_margins


def test_dispatch_on_scenarios_keeps_one_model_of_few_pairs(compiled, monkeypatch):
    """The event is that the total lies in an interval, so the best of those is the optimum."""
    history, sizes, solve = (
        np.random.default_rng(1).standard_t(5, (400, 3)),
        [],
        PersistentModel.solve,
    )

    def measured(model, stages, elastic):
        sizes.append(stages[0].active.mean())
        return solve(model, stages, elastic)

    monkeypatch.setattr(PersistentModel, "solve", measured)
    objective, constraints, risk, with_margins = shared_reserve(cc.Random.from_samples(history))
    result = solved(objective, *constraints)
    totals = np.sort(history.sum(axis=1))
    assert risk(totals) <= 0.05
    best = min(with_margins(totals[low], totals[low + 379]) for low in range(21))
    assert result.lower_bound <= best * (1 + 1e-9) <= result.value * (1 + 2e-9) <= 1.002 * best
    assert max(sizes) <= 0.05


def test_dispatch_on_a_law_whose_deviations_vanish():
    law = stats.gamma(6, -6)
    objective, constraints, risk, with_margins = shared_reserve(cc.Random(stats.gamma([2] * 3, -2)))
    result = solved(objective, *constraints, risk_tol=0.05)
    assert risk(law.ppf(np.arange(0.5, 20_000) / 20_000)) <= 0.05
    best = min(with_margins(*law.ppf([p, p + 0.95])) for p in np.linspace(1e-4, 0.0499, 11))
    assert result.value == pytest.approx(best, rel=0.003)


def value_at_risk(days):
    rng, w = np.random.default_rng(0), cp.Variable(20, nonneg=True)
    table = rng.standard_t(4, (days, 20)) + rng.standard_t(4, (days, 1))
    loss = cc.quantile(-cc.Random.from_samples(table) @ w, 0.95)
    return cp.Problem(cp.Minimize(loss), [cp.sum(w) == 1])


def test_a_bound_that_is_not_closing_is_given_up():
    with pytest.warns(cc.ChanceWarning):
        result = cc.solve(value_at_risk(500))
    assert result.status == cp.OPTIMAL_INACCURATE
    assert [record.stage for record in result.history].count("integer") <= 2


def test_the_end_of_a_search_warns_once_in_a_loop():
    limit, scale = cp.Variable(), cp.Parameter(nonneg=True)
    covered = cc.prob(scale * cp.sum(cc.Random(stats.expon([0, 0]))) <= limit) >= 0.9
    problem, messages = cp.Problem(cp.Minimize(limit), [covered]), set()
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("default")
        for seed in range(3):
            scale.value = 1 + seed
            messages.add(cc.solve(problem, rng=seed, risk_tol=0.05).message)
    assert len(messages) > 1
    assert [str(warning.message)[:26] for warning in caught] == ["The point meets the level,"]


@pytest.mark.parametrize("seed", [1, 8])
def test_a_sampled_knapsack_matches_enumeration(seed):
    """The weights are gamma draws of one scale, so that any subset's sum is one too."""
    rng = np.random.default_rng(seed)
    means = rng.uniform(5, 30, 8)
    profits = means * rng.uniform(0.7, 1.3, 8)
    subsets = np.array(list(itertools.product([0, 1], repeat=8)))[1:]
    fits = stats.gamma(subsets @ means / 3, scale=3).sf(80) <= 0.05
    x = cp.Variable(8, boolean=True)
    holds = cc.prob(cc.Random(stats.gamma(means / 3, scale=3)) @ x <= 80) >= 0.95
    result = solved(cp.Maximize(profits @ x), holds)
    assert result.value == pytest.approx((subsets @ profits)[fits].max())


def test_short_sales_that_a_small_sample_flatters():
    """gennorm(2) is the normal law, which the library cannot see. The optimum is very sensitive."""
    rng = np.random.default_rng(20)
    mean = rng.uniform(0.02, 0.12, 20)
    deviation = mean * rng.uniform(1, 2, 20)
    x = cp.Variable(20)
    objective = cp.Maximize(mean @ x)

    def best_at(risk):
        quantile = mean @ x - stats.norm.isf(risk) * cp.norm(cp.multiply(deviation, x))
        return cp.Problem(objective, [cp.sum(x) == 1, quantile >= -0.05]).solve()

    returns = cc.Random(stats.gennorm(2, mean, deviation * np.sqrt(2)))
    result = solved(objective, cp.sum(x) == 1, cc.prob(returns @ x >= -0.05) >= 0.95)
    assert best_at(0.046) <= result.value <= best_at(0.05)


def test_heavy_tails_do_not_hold_the_plan_in_the_wrong_asset():
    """The quantile of Cauchy returns is linear in the sizes, so the best has one asset."""
    x = cp.Variable(3)
    returns = cc.Random(stats.cauchy([5, 6, 7], [1, 2, 3]))
    solved(cp.Maximize(cc.quantile(returns @ x, 0.05)), cp.sum(x) == 1, rng=1)
    assert x.value == pytest.approx([1, 0, 0], abs=0.03)
