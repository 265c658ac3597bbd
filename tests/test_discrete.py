"""Counts, scenarios and integer decisions, against enumeration."""

import itertools

import cvxpy as cp
import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats

import cvx_chance as cc
from benchmarks import models

from .support import RULES, SOLVERS, assert_certified, assert_meets

pytestmark = pytest.mark.filterwarnings("ignore:There are too few")


def cheapest_cover(cost, matrix, y, integer=False):
    found = optimize.milp(
        cost,
        constraints=optimize.LinearConstraint(matrix, y),
        integrality=np.full(len(cost), int(integer)),
        bounds=optimize.Bounds(0, 40),
        options={"mip_rel_gap": 0},
    )
    return found.fun if found.success else np.inf


def assert_matches(result, expected):
    if np.isfinite(expected):
        assert_certified(result, expected, known_to=1e-7)
    else:
        assert result.status == cp.INFEASIBLE


@pytest.mark.parametrize("solver", [None, "SCIPY"])
def test_redundancy(solver):
    n = cp.Variable(4, integer=True)
    works = cc.prob(n >= cc.Random(stats.geom([0.8, 0.7, 0.75, 0.85]))) >= 0.99
    assert_certified(
        cc.solve(cp.Problem(cp.Minimize([1.2, 2.3, 3.4, 4.5] @ n), [works]), solver=solver), 44.6
    )
    assert n.value.tolist() == [5, 5, 4, 3]
    assert works.probability == pytest.approx(0.9900026927, abs=1e-10)
    assert works.dual_value is None


def test_nine_scenarios():
    scenarios = [
        [0.75, 1.25],
        [0.5, 1.5],
        [0.5, 1.25],
        [0.25, 1.75],
        [0.25, 1.5],
        [0.25, 1.25],
        [0, 2],
        [0, 1.5],
        [0, 1.25],
    ]
    weights = np.array([0.2, 0.14, 0.06, 0.06, 0.06, 0.3, 0.04, 0.04, 0.1])
    x, matrix = cp.Variable(2, nonneg=True), np.array([[2, -1], [1, 2]])
    holds = cc.prob(matrix @ x >= cc.Random.from_samples(scenarios, weights)) >= 0.6
    assert_certified(cc.solve(cp.Problem(cp.Minimize(cp.sum(x)), [holds])), 0.9)
    assert x.value == pytest.approx([0.55, 0.35])
    assert weights @ (matrix @ x.value >= scenarios).all(axis=1) >= 0.6


def some_count(rng):
    values = np.sort(rng.choice(40, 5, replace=False)) / 4
    return [
        stats.poisson(rng.uniform(0.5, 4)),
        stats.binom(8, rng.uniform(0.2, 0.8)),
        stats.nbinom(3, rng.uniform(0.5, 0.8)),
        stats.geom(rng.uniform(0.4, 0.8), loc=-0.5),
        stats.poisson(2, loc=3),
        stats.betabinom(7, 0.4, 0.6),
        stats.randint(-2, 5),
        stats.rv_discrete(values=(values, rng.dirichlet(np.full(5, 0.6)))),
    ][rng.integers(8)]


def atoms_of(law):
    return law.xk if hasattr(law, "xk") else np.arange(law.support()[0], law.isf(1e-10) + 1)


def masses_of(law):
    return np.diff(law.cdf(atoms_of(law)), prepend=0)


@pytest.mark.parametrize("seed", range(40))
def test_discrete_rows_agree_with_enumeration(seed):
    rng = np.random.default_rng(seed)
    laws, signs = [some_count(rng) for _ in range(3)], rng.choice([1, 1, -1], 3)
    matrix, cost = signs[:, None] * rng.uniform(0.1, 1, (3, 3)) ** 3, rng.uniform(1, 3, 3)
    level, integer = rng.choice([0.55, 0.8, 0.95]), seed % 2 == 1
    shift = np.where(signs < 0, -8, 0)
    x = cp.Variable(3, integer=integer)
    holds = cc.prob(matrix @ x >= cp.multiply(signs, cc.Random(laws)) + shift) >= level
    result = cc.solve(cp.Problem(cp.Minimize(cost @ x), [x >= 0, x <= 40, holds]))

    values = [sign * atoms_of(law) + s for sign, law, s in zip(signs, laws, shift, strict=True)]

    def chance(row, y):
        return masses_of(laws[row]) @ (values[row][:, None] <= y)

    best = np.inf
    first, second, third = (chance(row, values[row]) for row in range(3))
    for i, j in itertools.product(np.flatnonzero(first >= level), np.flatnonzero(second >= level)):
        enough = values[2][first[i] * second[j] * third >= level - 1e-13]
        y = [values[0][i], values[1][j], enough.min(initial=np.inf)]
        if enough.size and cheapest_cover(cost, matrix, y) < best:
            best = min(best, cheapest_cover(cost, matrix, y, integer))
    assert_matches(result, best)
    if np.isfinite(best):
        assert_meets(1 - np.prod([chance(row, y) for row, y in enumerate(matrix @ x.value)]), level)


@pytest.mark.parametrize("seed", range(30))
def test_scenarios_agree_with_enumeration(seed):
    rng = np.random.default_rng(seed)
    data = rng.integers(0, 6, (8, 2)) / rng.choice([1, 3, 7])
    weights = rng.integers(0, 4, 8) + 0.5 * (seed % 3) * rng.random(8) + np.eye(8)[0]
    mapping = np.array([[1, 0], [1, 1], [-1, 0.5]])
    matrix, cost = rng.uniform(0.1, 1, (3, 3)), rng.uniform(1, 3, 3)
    level, integer, room = rng.choice([0.5, 0.75]), seed % 2 == 1, rng.uniform(2, 5)
    x, draws = cp.Variable(3, integer=integer), cc.Random.from_samples(data, weights)
    holds = cc.prob(matrix @ x >= mapping @ draws, matrix[0] @ x <= draws[0] + room) >= level
    result = cc.solve(cp.Problem(cp.Minimize(cost @ x), [x >= 0, x <= 40, holds]))

    rows, needs = (
        np.vstack([matrix, -matrix[0]]),
        np.column_stack([data @ mapping.T, -data[:, 0] - room]),
    )
    subsets = np.array([*itertools.product([False, True], repeat=8)])
    enough = subsets[subsets @ weights >= level * weights.sum() - 1e-12]
    covers = {tuple(needs[kept].max(axis=0)) for kept in enough}
    best = min(cheapest_cover(cost, rows, y, integer) for y in covers)
    assert_matches(result, best)
    if np.isfinite(best):
        assert_meets(weights @ (rows @ x.value < needs).any(axis=1) / weights.sum(), level)


@pytest.mark.parametrize("seed", range(5))
def test_a_hundred_scenarios_agree_with_enumeration(seed):
    x, data = cp.Variable(4), np.random.default_rng(seed).lognormal(size=(100, 4))
    holds = cc.prob(x >= cc.Random.from_samples(data)) >= 0.9
    plans = np.array([*itertools.product(*np.sort(data, axis=0)[-11:].T)])
    enough = (data <= plans[:, None]).all(axis=2).sum(axis=1) >= 90
    result = cc.solve(cp.Problem(cp.Minimize(cp.sum(x)), [holds]))
    assert_certified(result, plans[enough].sum(axis=1).min())


@pytest.mark.parametrize("seed", range(12))
def test_every_kind_of_law_in_one_event(seed):
    rng = np.random.default_rng(seed)
    count, band, smooth = some_count(rng), some_count(rng), stats.gumbel_r(3, 2)
    data, cost, level = rng.normal(size=(15, 2)).round(1), rng.uniform(1, 3, 6), 0.7
    x, drawn = cp.Variable(6), cc.Random(band)
    holds = (
        cc.prob(
            x[0] >= cc.Random(count),
            x[1] >= drawn,
            x[2] >= -drawn,
            x[3:5] >= cc.Random.from_samples(data),
            x[5] >= cc.Random(smooth),
        )
        >= level
    )
    result = cc.solve(cp.Problem(cp.Minimize(cost @ x), [holds]))

    atoms, masses = atoms_of(band), masses_of(band)
    choices = [
        [(cost[0] * a, count.cdf(a)) for a in atoms_of(count)],
        [
            (cost[1] * hi - cost[2] * lo, masses @ ((atoms >= lo) & (atoms <= hi)))
            for lo in atoms
            for hi in atoms
        ],
        [(cost[3:5] @ y, (data <= y).all(axis=1).mean()) for y in itertools.product(*data.T)],
    ]
    spent, chance = np.zeros(1), np.ones(1)
    for choice in map(np.array, choices):
        spent, chance = (
            np.add.outer(spent, choice[:, 0]).ravel(),
            np.outer(chance, choice[:, 1]).ravel(),
        )
        spent, chance = spent[chance > level], chance[chance > level]
    assert_certified(result, (spent + cost[5] * smooth.ppf(level / chance)).min())


@pytest.mark.parametrize("cuts", RULES)
@pytest.mark.parametrize("seed", range(8))
def test_integers_with_continuous_rows_agree_with_enumeration(seed, cuts):
    rng = np.random.default_rng(seed)
    matrix, cost = rng.uniform(0.2, 2, (3, 3)), rng.uniform(1, 3, 4)
    law = stats.logistic(rng.uniform(3, 8, 3), rng.uniform(0.3, 1.5, 3))
    n, switch, top_up = (
        cp.Variable(2, integer=True),
        cp.Variable(boolean=True),
        cp.Variable(nonneg=True),
    )
    holds = (
        cc.prob(matrix[:, :2] @ n + 3 * matrix[:, 2] * switch + 0.3 * top_up >= cc.Random(law))
        >= 0.9
    )
    objective = cp.Minimize(cost[:2] @ n + cost[2] * switch + cost[3] * top_up)
    result = cc.solve(cp.Problem(objective, [n >= 0, n <= 9, holds]), cuts=cuts)

    points = np.array([*itertools.product(range(10), range(10), range(2))])
    y, low, high = (
        (points * [1, 1, 3]) @ matrix.T,
        np.zeros(len(points)),
        np.full(len(points), 99.0),
    )
    for _ in range(60):
        middle = (low + high) / 2
        enough = law.cdf(y + 0.3 * middle[:, None]).prod(axis=1) >= 0.9
        low, high = np.where(enough, low, middle), np.where(enough, middle, high)
    assert_certified(result, (points @ cost[:3] + cost[3] * high).min())
    assert result.history[0].stage == "relaxed"
    assert (n.value == np.round(n.value)).all()


@pytest.mark.parametrize("spare", [False, True])
def test_integers_with_correlated_rows(spare):
    loadings = np.array([0.8, 0.7, -0.5])
    covariance = 9 * (np.outer(loadings, loadings) + np.diag(1 - loadings**2))
    n, extra = cp.Variable(3, integer=True), cp.Variable(bounds=[0, spare * 1.0])
    holds = (
        cc.prob(n + extra >= cc.Random(stats.multivariate_normal(np.zeros(3), covariance))) >= 0.9
    )
    result = cc.solve(cp.Problem(cp.Minimize([1, 1.3, 2.1] @ n + 3 * extra), [holds]))

    def cost(point):
        def excess(t):
            return models.one_factor((np.array(point) + t) / 3, loadings)[0] - 0.9

        if excess(spare * 1.0) < 0:
            return np.inf
        return np.dot([1, 1.3, 2.1], point) + (
            0 if excess(0) >= 0 else 3 * optimize.brentq(excess, 0, 1)
        )

    best = min(map(cost, itertools.product(range(3, 9), repeat=3)))
    assert result.status == cp.OPTIMAL
    assert result.lower_bound - 1e-9 <= best <= result.upper_bound + 1e-9 <= best * 1.01


@pytest.mark.parametrize("rows", [1, 2])
def test_eighteen_of_twenty_meets_ninety_percent(rows):
    x, data = cp.Variable(rows), np.tile(np.arange(1.0, 21)[:, None], rows)
    holds = cc.prob(x >= cc.Random.from_samples(data)) >= 0.9
    assert_certified(cc.solve(cp.Problem(cp.Minimize(cp.sum(x)), [holds])), 18.0 * rows)
    assert x.value.tolist() == [18] * rows
    assert holds.probability == pytest.approx(0.9)


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize("gain", [0.1, 0.7, 1 / 3, 49.0, 1e-7 / 3])
def test_round_off_never_loses_an_atom(gain, solver):
    x, law = cp.Variable(), stats.poisson(7)
    holds = cc.prob(gain * x >= cc.Random(law)) >= 0.95
    assert_certified(
        cc.solve(cp.Problem(cp.Minimize(x), [holds]), solver=solver), law.ppf(0.95) / gain
    )
    assert gain * x.value >= law.ppf(0.95)


@pytest.mark.parametrize("outlier", [1e3, 1e12])
def test_an_outlier_that_is_given_up_costs_no_accuracy(outlier):
    x, data = cp.Variable(2), np.tile(np.arange(20)[:, None] / 7, 2)
    data[-1] = outlier
    holds = cc.prob(x >= cc.Random.from_samples(data)) >= 0.8
    assert_certified(cc.solve(cp.Problem(cp.Minimize(cp.sum(x)), [holds])), 30 / 7)


def test_equality_counts_and_almost_does_not():
    x, law = cp.Variable(value=5.0), stats.poisson(3)
    assert cc.prob(x >= cc.Random(law)).value == pytest.approx(law.cdf(5))
    assert cc.prob(x <= cc.Random(law)).value == pytest.approx(law.sf(4))
    x.value = 4.9999999
    assert cc.prob(x >= cc.Random(law)).value == pytest.approx(law.cdf(4))


def test_an_integer_plan_that_almost_covers_is_not_taken():
    n = cp.Variable(integer=True)
    holds = cc.prob(0.99999998 * n >= cc.Random(stats.randint(0, 6))) >= 0.9
    assert_certified(cc.solve(cp.Problem(cp.Minimize(n), [holds])), 6.0)


def test_a_capacity_equal_to_the_atoms_is_enough():
    x = cp.Variable(2)
    holds = cc.prob(3 * x >= cc.Random(stats.randint(0, np.array([6, 8])))) >= 0.9
    assert_certified(cc.solve(cp.Problem(cp.Minimize(x[0]), [cp.sum(x) <= 4, holds])), 5 / 3)


@pytest.mark.parametrize(
    "law",
    [
        stats.zipf(2.5),
        stats.poisson(1e6),
        stats.nbinom(0.5, 0.02),
        stats.dlaplace(0.4),
        stats.yulesimon(3),
    ],
    ids=lambda law: law.dist.name,
)
def test_long_and_heavy_counts(law):
    x = cp.Variable(2)
    result = cc.solve(
        cp.Problem(cp.Minimize([1, 2] @ x), [cc.prob(x >= cc.Random([law, law])) >= 0.9])
    )
    first = np.arange(law.ppf(0.9), law.ppf(0.99) + 1)
    assert_certified(result, (first + 2 * law.ppf(0.9 / law.cdf(first))).min())


@pytest.mark.skipif(not hasattr(stats, "Binomial"), reason="needs SciPy 1.16")
def test_the_newer_discrete_api():
    x = cp.Variable(2)
    holds = cc.prob(x >= cc.Random(stats.Binomial(n=[2, 3], p=0.5))) >= 0.8
    assert_certified(cc.solve(cp.Problem(cp.Minimize(cp.sum(x)), [holds])), 4.0)


def test_integer_statuses():
    n, free = cp.Variable(2, integer=True), cp.Variable()
    holds = cc.prob(n >= cc.Random(stats.norm([0, 0]))) >= 0.9
    assert cc.solve(cp.Problem(cp.Minimize(free), [n <= 2, holds])).status == cp.UNBOUNDED
    assert cc.solve(cp.Problem(cp.Minimize(free), [n <= 1.9, holds])).status == cp.INFEASIBLE


def test_a_limit_in_the_relaxation_still_gives_an_integer_point():
    n, law = cp.Variable(3, integer=True), stats.norm([5, 6, 7], 3)
    with pytest.warns(cc.ChanceWarning):
        cc.solve(
            cp.Problem(cp.Minimize(cp.sum(n)), [cc.prob(n >= cc.Random(law)) >= 0.9]), max_rounds=1
        )
    assert law.cdf(np.round(n.value)).prod() == law.cdf(n.value).prod() >= 0.9


def test_an_integer_cone_master_is_solved_or_names_a_solver():
    n = cp.Variable(2, integer=True)
    problem = cp.Problem(
        cp.Minimize(cp.sum_squares(n)), [cc.prob(n >= cc.Random(stats.poisson([2, 2]))) >= 0.85]
    )
    with pytest.raises(cp.SolverError, match="CLARABEL"):
        cc.solve(problem, solver="CLARABEL")
    if {"SCIP", "GUROBI", "MOSEK", "CPLEX", "XPRESS", "COPT"} & {*cp.installed_solvers()}:
        assert_certified(cc.solve(problem), 32.0)
    else:
        with pytest.raises(cp.SolverError, match="pip install pyscipopt"):
            cc.solve(problem)


def test_the_ray_refuses_atoms():
    x = cp.Variable(2)
    with pytest.raises(cc.UnsupportedEventError, match="cuts='auto'"):
        cc.solve(
            cp.Problem(cp.Minimize(cp.sum(x))),
            cc.prob(x >= cc.Random(stats.poisson([1, 2]))) >= 0.9,
            cuts="ray",
        )


@pytest.mark.parametrize(
    "wrap", [np.array, list, pd.DataFrame, lambda d: pd.DataFrame(d).astype("Int64")]
)
def test_samples_in_any_container(wrap):
    x = cp.Variable(2, value=np.array([2.0, 3.0]))
    draws = cc.Random.from_samples(wrap([[1, 3], [1, 3], [2, 4], [5, 0]]), [1, 2, 3, 4])
    assert (cc.prob(x >= draws) >= 0.5).row_risks == pytest.approx([0.4, 0.3])
    assert cc.prob(x >= draws).value == pytest.approx(0.3)


@pytest.mark.parametrize(
    ("samples", "weights", "words"),
    [
        ([[1, 2], [3, np.nan]], None, "row 1, column 1"),
        ([[1, None], [3, 4]], None, "missing.*row 0, column 1"),
        (np.ma.masked_equal([[1, 2], [-9, 4]], -9), None, "row 1, column 0"),
        (
            pd.DataFrame({"a": [1, 2], "b": [1, None]}, index=["x", "y"]),
            None,
            r"row 1 \(y\), column 'b'",
        ),
        (
            pd.DataFrame({"a": pd.array([1, None], "Int64"), "b": [1, 2]}),
            None,
            "missing.*column 'a'",
        ),
        (pd.DataFrame({"a": [1, 2], "site": ["x", "y"]}), None, "column 'site'"),
        (pd.DataFrame({"day": pd.to_datetime(["2020-01-01"]), "a": [1]}), None, "column 'day'"),
        ([[1, 2], [3, "x"]], None, "row 1, column 1"),
        ([[1, 2], [3]], None, "Scenario 1"),
        ([], None, "empty"),
        ([1, 2, 3], [1, -1, 1], "Weight 1"),
        ([1, 2, 3], [0, 0, 0], "all zero"),
        (np.ones((2, 5)), np.ones(5), "transposed"),
    ],
)
def test_bad_samples_name_the_place(samples, weights, words):
    with pytest.raises(ValueError, match=words):
        cc.Random.from_samples(samples, weights)


@pytest.mark.parametrize("row", [lambda x, d: x >= d, lambda x, d: d - x >= 0])
def test_transposed_samples_are_recognised(row):
    with pytest.raises(ValueError, match="transposed"):
        row(cp.Variable(3), cc.Random.from_samples(np.ones((3, 50))))


def test_too_few_scenarios_warn():
    x = cp.Variable()
    holds = cc.prob(x >= cc.Random.from_samples(np.arange(30))) >= 0.99
    with pytest.warns(cc.ChanceWarning, match="at least 100"):
        assert_certified(cc.solve(cp.Problem(cp.Minimize(x), [holds])), 29.0)
