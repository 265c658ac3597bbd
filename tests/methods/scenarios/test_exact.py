"""Scenarios and finite laws in any convex role, against enumeration."""

import itertools
import time

import cvxpy as cp
import numpy as np
import pytest
from scipy import optimize, stats

import cvx_chance as cc
from cvx_chance._methods.scenarios import exact

from ...support import assert_certified, assert_reaches, optimum, quietly, solved


def by_enumeration(objective, constraints, rows, data, weights, level):
    """Solve for each largest set of scenarios that may be given up."""
    best, every = [], range(len(data))
    weights = np.ones(len(data)) / len(data) if weights is None else weights / weights.sum()
    for count in range(len(data)):
        for lost in itertools.combinations(every, count):
            left, kept = 1 - level + 1e-12 - weights[[*lost]].sum(), np.setdiff1d(every, lost)
            if 0 <= left < weights[kept].min():
                holding = [row for at in kept for row in rows(cp.Constant(data[at]))]
                problem = cp.Problem(objective, [*constraints, *holding])
                best.append(problem.solve(cp.HIGHS if problem.is_mixed_integer() else cp.CLARABEL))
    return (min if isinstance(objective, cp.Minimize) else max)(best)


def packing(x, t):
    return cp.Maximize([3, 2, 4] @ x), [x >= 0, x <= 2], lambda a: [a @ x <= [4, 5]]


def covering(x, t):
    return cp.Minimize([3, 2, 4] @ x), [x >= 0], lambda a: [a @ x >= 4, x[0] <= 1 + a[0, 0]]


def value_at_risk(x, t):
    return cp.Minimize(t), [x >= 0, cp.sum(x) == 1], lambda a: [(a[0] - a[1]) @ x <= t]


def short_sales(x, t):
    return cp.Minimize(t), [cp.norm1(x) <= 2, cp.sum(x) == 1], lambda a: [(a[0] - a[1]) @ x <= t]


def ball(x, t):
    return cp.Minimize(t), [], lambda a: [cp.norm(x - a[0]) <= t]


def regression(x, t):
    return cp.Minimize(t), [x[2] == 0], lambda a: [cp.abs(a[0] @ x - a[1, 0]) <= t]


def squares(x, t):
    return cp.Maximize(cp.sum(x)), [], lambda a: [cp.square(a) @ cp.square(x) <= 9]


def shortage(x, t):
    return cp.Minimize(cp.sum_squares(x)), [], lambda a: [cp.sum(cp.pos(a - x[None, :])) <= 2]


def logarithm(x, t):
    return cp.Maximize(t), [x >= 0, cp.sum(x) <= 3], lambda a: [cp.log(a @ x) >= t]


def speeds(x, t):
    return cp.Minimize(t), [cp.sum(x) <= 3], lambda a: [a @ cp.inv_pos(x) <= t]


def mixed_units(x, t):
    return (
        cp.Maximize(1e5 * cp.sum(x)),
        [x >= 0],
        lambda a: [1e6 * a[0] @ x <= 4e6, a[1] @ x / 1e5 <= 5e-5, x[0] <= 1],
    )


@pytest.mark.parametrize("seed", range(2))
@pytest.mark.parametrize(
    "model",
    [
        packing,
        covering,
        value_at_risk,
        short_sales,
        ball,
        regression,
        squares,
        shortage,
        logarithm,
        speeds,
        mixed_units,
    ],
)
def test_small_models_match_enumeration(model, seed):
    rng = np.random.default_rng(seed)
    data, weights = rng.lognormal(0, 0.6, (9, 2, 3)), rng.uniform(1, 3, 9) if seed else None
    objective, constraints, rows = model(cp.Variable(3), cp.Variable())
    best = by_enumeration(objective, constraints, rows, data, weights, 0.75)
    holds = cc.prob(rows(cc.Random.from_samples(data, weights))) >= 0.75
    assert_certified(cc.solve(cp.Problem(objective, [*constraints, holds])), best, known_to=2e-7)
    held = [all(row.violation().max() <= 0 for row in rows(cp.Constant(own))) for own in data]
    assert np.average(held, weights=weights) >= 0.75
    assert holds.probability == pytest.approx(np.average(held, weights=weights))


@pytest.mark.parametrize("model", [packing, covering])
def test_whole_numbers_that_land_on_their_limits(model):
    data = np.random.default_rng(0).integers(1, 4, (8, 2, 3))
    objective, constraints, rows = model(cp.Variable(3, integer=True), None)
    best = round(by_enumeration(objective, constraints, rows, data, None, 0.7), 12)
    assert (
        optimum(objective, *constraints, cc.prob(rows(cc.Random.from_samples(data))) >= 0.7) == best
    )


def test_two_rows_with_discrete_coefficients():
    """The joint example of the GAMS EMP manual, with its published optimum."""
    x = cp.Variable(2, nonneg=True)
    a = cc.Random.from_samples(list(itertools.product([1, 2, 3, 4], [1, 2, 3])))
    finite = [cc.Random(stats.randint(1, 5)), cc.Random(stats.randint(1, 4))]
    for own in (a, finite):
        event = cc.prob(own[0] * x[0] + x[1] >= 7, own[1] * x[0] + 3 * x[1] >= 12)
        assert optimum(cp.Minimize(cp.sum(x)), event >= 0.6) == pytest.approx(5.2)


def test_quantile_of_a_simulated_cost_with_whole_numbers():
    costs = np.random.default_rng(0).lognormal(0, np.linspace(0.2, 1, 6), (400, 6))
    best = min(np.sort(costs[:, s].sum(1))[299] for s in itertools.combinations(range(6), 3))
    chosen = cp.Variable(6, boolean=True)
    cost = cc.quantile(cc.Random.from_samples(costs) @ chosen, 0.75)
    assert optimum(cp.Minimize(cost), cp.sum(chosen) == 3) == pytest.approx(best)


def test_any_99_of_100_constraints():
    rng, x = np.random.default_rng(0), cp.Variable(4)
    rows, cost = rng.normal(size=(100, 4)), rng.normal(size=4)
    each = [
        optimize.linprog(cost, np.delete(rows, i, 0), np.ones(99), bounds=(None, None))
        for i in range(100)
    ]
    found = optimum(cp.Minimize(cost @ x), cc.prob(cc.Random.from_samples(rows) @ x <= 1) >= 0.99)
    assert found == pytest.approx(min(own.fun for own in each))


def test_each_entry_and_a_second_constraint_have_their_own_scenarios_to_spare():
    data, x = np.random.default_rng(0).lognormal(size=(10, 2, 2)), cp.Variable(2, nonneg=True)
    draws, kept = cc.Random.from_samples(data), list(itertools.combinations(range(10), 9))
    best = min(
        optimize.linprog([-1, -1], np.r_[data[a, 0], data[b, 1]], np.ones(18)).fun
        for a in kept
        for b in kept
    )
    together = [cc.prob(draws @ x <= 1, joint=False) >= 0.9]
    for constraints in (together, [cc.prob(draws[i] @ x <= 1) >= 0.9 for i in range(2)]):
        assert optimum(cp.Maximize(cp.sum(x)), *constraints) == pytest.approx(-best)
    assert together[0].row_risks.shape == together[0].probability.shape == (2,)


def test_the_best_probability_and_a_level_beyond_it():
    data, x = np.random.default_rng(0).normal(0.3, 1, (14, 2)), cp.Variable(2, nonneg=True)
    first = np.linspace(0, 1, 10_001)
    best = (data @ [first, 1 - first] >= 0.2).mean(axis=0).max()
    event = cc.prob(cc.Random.from_samples(data) @ x >= 0.2)
    assert optimum(cp.Maximize(event), cp.sum(x) == 1) == pytest.approx(best)
    assert optimum(cp.Minimize(0), cp.sum(x) == 1, event >= best) == 0
    assert (
        quietly(cp.Problem(cp.Minimize(x[0]), [cp.sum(x) == 1, event >= best + 0.01])).status
        == cp.INFEASIBLE
    )


def test_a_tie_with_the_limit_counts_as_bad():
    data, x = np.array([[1, 2], [2, 1], [2, 2], [5, 5]]), cp.Variable(2, integer=True)
    over = cc.prob(cc.Random.from_samples(data) @ x >= 8) <= 0.25
    assert optimum(cp.Maximize(cp.sum(x)), x >= 0, over) == 3


def test_certainty_with_a_draw_inside_a_norm():
    x, t = cp.Variable(2), cp.Variable()
    corners = cc.Random.from_samples([[0, 0], [2, 0], [0, 2], [1, 1]])
    assert optimum(cp.Minimize(t), cc.prob(cp.norm(x - corners) <= t) >= 1) == pytest.approx(2**0.5)


def test_a_variable_that_needs_a_bound_is_named():
    x, table = cp.Variable(4, name="position"), np.random.default_rng(0).normal(size=(60, 4))
    loss = cc.quantile(cc.Random.from_samples(table) @ x, 0.75)
    with pytest.warns(cc.ChanceWarning, match="position needs a"):
        result = cc.solve(cp.Problem(cp.Minimize(loss), [cp.sum(x) == 1]))
    assert result.value == pytest.approx(np.sort(table @ x.value)[44])
    assert result.lower_bound == -np.inf


def test_a_descent_may_find_that_the_problem_is_unbounded():
    x, table = cp.Variable(4), np.random.default_rng(0).normal(size=(14, 4))
    rows = np.c_[table, -np.ones(14)]
    statuses = [
        optimize.linprog(
            np.eye(5)[4], rows[[*kept]], np.zeros(11), [[1, 1, 1, 1, 0]], [1], bounds=(None, None)
        ).status
        for kept in itertools.combinations(range(14), 11)
    ]
    assert 3 in statuses  # which is SciPy's "unbounded"
    loss = cc.quantile(cc.Random.from_samples(table) @ x, 0.75)
    assert solved(cp.Minimize(loss), cp.sum(x) == 1).status == cp.UNBOUNDED


def portfolio(days):
    rng, w = np.random.default_rng(0), cp.Variable(10, nonneg=True)
    table = rng.standard_t(4, (days, 10)) + rng.standard_t(4, (days, 1))
    loss = cc.quantile(-cc.Random.from_samples(table) @ w, 0.95)
    return table, w, loss, cp.Problem(cp.Minimize(loss), [cp.sum(w) == 1])


@pytest.mark.parametrize("options", [{"time_limit": 0.01}, {"max_rounds": 1}, {}])
def test_a_model_too_large_to_close_leaves_a_plan_and_bounds(options, monkeypatch):
    monkeypatch.setattr(exact, "_DEFAULT_SECONDS", 1.0)
    table, w, _, problem = portfolio(2000)
    with pytest.warns(cc.ChanceWarning):
        result = cc.solve(problem, **options)
    assert result.status == (cp.USER_LIMIT if options else cp.OPTIMAL_INACCURATE)
    assert result.lower_bound <= result.value == pytest.approx(np.sort(-table @ w.value)[1899])
    assert cp.sum(w).value == pytest.approx(1)


def test_compare_has_the_cvar_plan():
    table, w, loss, problem = portfolio(60)
    cvar = cp.Problem(cp.Minimize(cp.cvar(-table @ w, 0.95)), [cp.sum(w) == 1]).solve(cp.CLARABEL)
    found = cc.compare(problem, loss)
    assert (found["CVaR"].value, found["CVaR"].status) == (pytest.approx(cvar), cp.OPTIMAL)
    assert found["mean value"].value < found["exact"].value < cvar
    assert found["CVaR"].probability >= found["exact"].probability == pytest.approx(0.95)


def test_a_row_that_is_not_convex_for_each_draw():
    x = cp.Variable(2, value=[1, 1])
    with pytest.raises(cc.NotConvexError, match="for each draw"):
        cc.solve(
            cp.Problem(
                cp.Maximize(cp.sum(x)),
                [cc.prob(cp.norm(x - cc.Random.from_samples(np.eye(2))) >= 1) >= 0.5],
            )
        )
    assert x.value.tolist() == [1, 1]


def test_a_solver_without_integers_still_gives_a_plan():
    """The bound must cover the best plan that uses one variable alone."""
    data, x = np.random.default_rng(0).uniform(1, 2, (60, 2)), cp.Variable(2, nonneg=True)
    fits = cc.prob(cc.Random.from_samples(data) @ x <= 1) >= 0.9
    result = quietly(cp.Problem(cp.Maximize(cp.sum(x)), [fits]), solver=cp.CLARABEL)
    assert result.status == cp.OPTIMAL_INACCURATE
    assert "Leave out solver=" in result.message
    assert (data @ x.value <= 1).sum() >= 54
    assert result.value <= quietly(cp.Problem(cp.Maximize(cp.sum(x)), [fits])).value + 1e-6
    assert result.upper_bound >= 1 / np.sort(data, axis=0)[-7].min()


def test_scenarios_far_from_zero_are_not_taken_for_one_number():
    # Six of the eight sums must be covered, and the sixth is 0.51 past the offset.
    starts, delays, x = 1e9 + np.array([0, 0.25, 0.5, 0.75]), [0, 0.01], cp.Variable()
    result = solved(
        cp.Minimize(x - 1e9),
        cc.prob(cc.Random.from_samples(starts) + cc.Random.from_samples(delays) <= x) >= 0.75,
    )
    assert np.mean(np.add.outer(starts, delays) <= x.value + 1e-5) >= 0.75
    assert_reaches(result, 0.51, near=1e-2)


def test_scenarios_that_hold_only_with_equality_get_a_plan():
    # At (1, 2) all but the third row of data is met exactly, and no other point meets enough.
    x = cp.Variable(2)
    z = cc.Random.from_samples(
        [[1, 0, 1], [-2, 1, 0], [0, -2, 3], [3, -2, -1]], weights=[1, 3, 1, 1]
    )
    fits = cc.prob(cp.abs(z[:2] @ x - z[2]) <= 0) >= 0.8
    assert_reaches(solved(cp.Maximize(x[1]), fits, x >= -3, x <= [3, 4]), 2)


def test_four_scenarios_are_not_too_many_to_prove_a_bad_outcome():
    # By enumerating the whole numbers in the box; (3, 2) with t = 1 is one optimum.
    x, t = cp.Variable(2, integer=True), cp.Variable(integer=True)
    far = cc.prob(cp.norm(cc.Random.from_samples([[2, 2], [2, 3], [3, 2], [3, 3]]) - x) >= 1 + t)
    box = [x >= -3, x <= [3, 4], t >= -4, t <= 12]
    result = solved(cp.Minimize([-3, 2] @ x + 2 * t), far <= 0.3, *box)
    assert_reaches(result, -3)
    assert result.status == cp.OPTIMAL, result.message


def test_the_best_probability_on_scenarios_may_be_zero():
    # A norm is never negative.
    x, z = cp.Variable(), cc.Random.from_samples([[1, 2], [3, 1], [2, 5]])
    assert_reaches(solved(cp.Maximize(cc.prob(cp.norm(z * x) <= -1)), x >= 0, x <= 1), 0)


def test_an_event_on_scenarios_needs_no_variable():
    # Five of the six sums are at most 3.
    x, total = cp.Variable(), cc.Random.from_samples([1, 2, 3]) + cc.Random.from_samples([0, 1])
    assert solved(cp.Minimize(x), x >= 1, cc.prob(total <= 3) >= 0.9).status == cp.INFEASIBLE


def test_the_answer_on_scenarios_does_not_depend_on_the_clock(monkeypatch):
    monkeypatch.setattr(exact, "_DEFAULT_SECONDS", 1.0)
    usual, clock = quietly(portfolio(400)[-1]), time.perf_counter
    monkeypatch.setattr(time, "perf_counter", lambda: 1000 * clock())
    slower = quietly(portfolio(400)[-1])
    assert (slower.value, slower.lower_bound) == (usual.value, usual.lower_bound)
    assert usual.status == cp.OPTIMAL_INACCURATE


def test_draws_beside_a_large_offset_keep_their_deviation():
    x, limit = cp.Variable(2, value=[1, 1]), cp.Variable(value=1e9 + 0.25)
    event = cc.prob(1e9 + cc.Random(stats.norm(0, [0.3, 0.4])) @ x <= limit)
    assert event.value == pytest.approx(stats.norm.cdf(0.5), abs=1e-5)
    assert cc.validate(event, rng=0).probability == pytest.approx(stats.norm.cdf(0.5), abs=0.01)


def test_a_draw_may_multiply_a_convex_function_beside_an_affine_one():
    x, data = cp.Variable(2), np.array([[1.0, 1], [2, 1], [1, 3], [6, 1]])

    def rows(z):
        return [z[0] * cp.square(x[0] - 1) <= z[1] * x[1]]

    objective = cp.Maximize(x[0] - x[1])
    best = by_enumeration(objective, [], rows, data, None, 0.75)
    holds = cc.prob(rows(cc.Random.from_samples(data))) >= 0.75
    assert_reaches(solved(objective, holds, x >= 0, x <= 5), best)


def test_a_goal_whose_certain_row_cannot_hold_has_the_probability_zero():
    x, z = cp.Variable(2), cc.Random.from_samples([[1, 2], [2, 1], [3, 3]])
    result = solved(cp.Maximize(cc.prob(z @ x <= 4, x[0] <= -1)), x >= 0, x <= 1)
    assert (result.status, result.value) == (cp.OPTIMAL, 0)
    assert solved(cp.Maximize(cc.prob(z @ x <= 4)), x >= 1, x <= 0).status == cp.INFEASIBLE


@pytest.mark.parametrize("base", [1e5, 1e6])
def test_a_tie_beside_an_offset_in_a_scenario_without_the_variable(base):
    """At 4 the values are 9, -10 and 0, so two of three are bad."""
    count = cp.Variable(integer=True, bounds=[-3, 4])
    draws = cc.Random.from_samples([[2, base + 1], [-2, base - 2], [0, base]])
    bad = cc.prob(draws[0] * count + draws[1] - base >= 0)
    assert_reaches(solved(cp.Maximize(count), bad <= 2 / 3), 4)


@pytest.mark.parametrize("base", [1e4, 1e6, 1e9])
@pytest.mark.parametrize(
    ("slopes", "ends", "risk", "best"),
    [
        ([1, 0], [0, -4], 0.25, 0),  # below 0, only the slope 0 with the end 0 is bad
        ([-1, 3, 3, 0], [2, 0], 0.75, 4),  # at 4 the values are -2, -4, 14, 12, 14, 12, 2 and 0
    ],
)
def test_ties_of_two_data_sets_beside_an_offset(slopes, ends, risk, best, base):
    x, samples = cp.Variable(bounds=[-3, 4]), cc.Random.from_samples
    bad = cc.prob(samples(slopes) * x + samples(base + np.array(ends)) - base >= 0)
    assert solved(cp.Maximize(x), bad <= risk).value == pytest.approx(best, abs=1e-3)


def test_the_least_probability_beside_a_timestamp():
    """At 0.75 only the slope 0 with the end 3 reaches 2, which is one scenario in eight."""
    slopes, ends = [-1, 0, -2, 0, -2, 2, -2, -1], np.array([2, -1, 1, 3, 0, 0, 0, -2])
    x, draws = cp.Variable(bounds=[-3, 4]), cc.Random.from_samples(np.c_[slopes, 1.7e9 + ends])
    result = solved(cp.Minimize(cc.prob(draws[0] * x + draws[1] - 1.7e9 >= 2)))
    assert result.lower_bound <= 0.125 + 1e-6
    assert result.value >= 0.125


@pytest.mark.filterwarnings("error::RuntimeWarning")
@pytest.mark.parametrize("shape", [lambda load: load, cp.square], ids=["affine", "square"])
def test_a_row_with_an_infinite_limit_holds_or_fails_in_every_scenario(shape):
    data = np.random.default_rng(0).uniform(1, 2, (20, 2))
    x, draws = cp.Variable(nonneg=True), cc.Random.from_samples(data)

    def result(limit):
        return solved(cp.Maximize(x), cc.prob(shape(draws * x) <= np.array([1, limit])) >= 0.9)

    assert_reaches(result(np.inf), 1 / np.sort(data[:, 0])[17])
    assert result(-np.inf).status == cp.INFEASIBLE


def test_the_best_probability_is_proved_even_if_descent_finds_no_plan():
    """The limit holds only near one corner of the box."""
    x, draw = cp.Variable(2, integer=True), cc.Random(stats.randint(-2, 2))
    aim = cc.prob(draw + cp.abs(x[1] - 1) <= draw * x[0] + 1)
    limited = cc.prob((draw * [1, 2]) @ x >= -6) <= 0.5
    chances = [
        np.mean(np.arange(-2, 2) * (1 - first) + abs(second - 1) <= 1)
        for first, second in itertools.product(range(-3, 4), repeat=2)
        if np.mean(np.arange(-2, 2) * (first + 2 * second) >= -6) <= 0.5
    ]
    assert_reaches(solved(cp.Maximize(aim), limited, x >= -3, x <= 3), max(chances))


@pytest.mark.parametrize("offset", [0, 100, 1000])
def test_a_row_that_is_huge_far_from_the_box_still_bounds_the_objective(offset):
    """The quantile is at the greatest draw, and is least at the top of the box."""
    x, draw = cp.Variable(), cc.Random.from_samples([-1.0, 0.0, 4.0])
    cost = cc.quantile(cp.exp((draw - x + offset) / 2) + cp.square(draw) * (x - offset) / 100, 0.75)
    result = solved(cp.Minimize(cost), x >= offset - 3, x <= offset + 3)
    assert_reaches(result, np.exp(0.5) + 16 * 3 / 100)


@pytest.mark.parametrize(("sense", "value"), [(cp.Minimize, np.inf), (cp.Maximize, -np.inf)])
def test_an_infeasible_search_has_the_value_of_its_own_objective(sense, value):
    x = cp.Variable(2, nonneg=True)
    chance = cc.prob(cc.Random.from_samples([[1.0, 2.0], [2.0, 1.0]]) @ x <= 1, x[0] <= -1) >= 0.4
    result = quietly(cp.Problem(sense(cp.sum(x)), [chance]))
    assert result.status == cp.INFEASIBLE
    assert (result.value, result.lower_bound, result.upper_bound) == (value, value, value)
