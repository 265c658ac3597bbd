"""Awkward units, levels and shapes."""

import cvxpy as cp
import numpy as np
import pytest
from scipy import stats

import cvx_chance as cc

from ..support import (
    RULES,
    SOLVERS,
    YIELDS,
    assert_certified,
    assert_meets,
    joint_risk,
    refinery,
    refinery_optimum,
    split_optimum,
)

pytestmark = [pytest.mark.parametrize("cuts", RULES), pytest.mark.parametrize("solver", SOLVERS)]


@pytest.mark.parametrize(
    ("rows", "variables", "money"),
    [
        (1e-6, 1e-6, 1e-6),
        (1e9, 1e9, 1e9),
        (1e7, 1, 1),
        (1, 1e9, 1e-6),
        (1e9, 1e-6, 1),
        ([1e-6, 1e9], 1, 1),
        ([1e9, 1e-3], [1e-6, 1e6], 1e9),
    ],
)
def test_units_do_not_matter(rows, variables, money, solver, cuts):
    rows, variables = np.broadcast_to(rows, 2), np.broadcast_to(variables, 2)
    x, demand = cp.Variable(2, nonneg=True), stats.norm(rows * [180, 162], rows * [12, 9])
    matrix = rows[:, None] * YIELDS / variables
    holds = cc.prob(matrix @ x >= cc.Random(demand)) >= 0.95
    objective = cp.Minimize(money * np.array([2, 3]) / variables @ x)
    result = cc.solve(
        cp.Problem(objective, [(1 / variables) @ x <= 100, holds]), solver=solver, cuts=cuts
    )
    assert_certified(result, money * refinery_optimum(0.95))
    assert result.value == pytest.approx(money * refinery_optimum(0.95), rel=1e-6, abs=0)
    assert_meets(joint_risk(demand.sf(matrix @ x.value)), 0.95)


@pytest.mark.parametrize("unit", [1e-6, 1e9])
def test_units_do_not_matter_to_a_quadratic(unit, solver, cuts):
    x = cp.Variable(2)
    holds = cc.prob(x >= cc.Random(stats.norm([5 * unit] * 2, unit))) >= 0.81
    result = cc.solve(cp.Problem(cp.Minimize(cp.sum_squares(x)), [holds]), solver=solver, cuts=cuts)
    assert result.status == cp.OPTIMAL
    assert result.value == pytest.approx(2 * (unit * stats.norm(5).ppf(0.9)) ** 2, rel=1e-6, abs=0)


@pytest.mark.parametrize("unit", [1e-6, 1e9])
def test_units_do_not_matter_to_cones(unit, solver, cuts):
    solver, x = None if solver == "HIGHS" else solver, cp.Variable(2)
    root = np.sqrt(unit)
    holds = cc.prob(cp.sqrt(x) >= cc.Random(stats.norm([5 * root] * 2, root))) >= 0.81
    problem = cp.Problem(cp.Minimize(cp.sum(x) / unit), [cp.sum_squares(x) <= 1e4 * unit**2, holds])
    assert_certified(cc.solve(problem, solver=solver, cuts=cuts), 2 * stats.norm(5).ppf(0.9) ** 2)


@pytest.mark.parametrize("unit", [1e-6, 1e9])
@pytest.mark.parametrize(
    "utility", [cp.log, cp.sqrt, lambda x: -cp.inv_pos(x), lambda x: cp.power(x, 0.3, approx=False)]
)
def test_units_do_not_matter_to_a_concave_objective(utility, unit, solver, cuts):
    x = cp.Variable(2)
    holds = cc.prob(x <= cc.Random(stats.norm([5 * unit] * 2, unit))) >= 0.81
    best = utility(cp.Constant(unit * stats.norm(5).isf(0.9))).value
    problem = cp.Problem(cp.Maximize(cp.sum(utility(x)) / abs(best)), [holds])
    result = cc.solve(problem, solver=solver if solver == "CLARABEL" else None, cuts=cuts)
    assert_certified(result, 2 * np.sign(best))


@pytest.mark.parametrize("offset", [0, 3e6])
def test_a_mean_a_million_deviations_from_zero(offset, solver, cuts):
    x, laws = cp.Variable(2), [stats.norm(1e6), stats.norm(1e6)]
    holds = cc.prob(x >= cc.Random(laws)) >= 0.95
    result = cc.solve(
        cp.Problem(cp.Minimize([1, 2] @ x - offset), [holds]), solver=solver, cuts=cuts
    )
    expected = split_optimum([stats.norm()] * 2, [1, 2], 0.95) + 3e6 - offset
    assert_certified(result, expected)
    assert_meets(joint_risk(laws[0].sf(x.value)), 0.95)


@pytest.mark.filterwarnings("ignore:The level")
@pytest.mark.parametrize("level", [0.01, 0.3, 0.5, 1 - 1e-6, 1 - 1e-9])
@pytest.mark.parametrize("law", [stats.norm(10, 2), stats.uniform(1, 2), stats.lognorm(1.0)])
def test_extreme_levels(law, level, solver, cuts):
    x = cp.Variable(2)
    holds = cc.prob(x >= cc.Random([law, law])) >= level
    result = cc.solve(cp.Problem(cp.Minimize([1, 2] @ x), [holds]), solver=solver, cuts=cuts)
    assert_certified(result, split_optimum([law, law], [1, 2], level))
    assert_meets(joint_risk(law.sf(x.value)), level)


def test_a_slack_constraint_has_no_price(solver, cuts):
    case = refinery()
    result = cc.solve(case.problem, case.x >= 45, solver=solver, cuts=cuts)
    assert_certified(result, 225.0)
    assert case.service.dual_value == pytest.approx(0, abs=1e-5)


@pytest.mark.parametrize("kind", ["cancelling", "slack", "square"])
def test_an_optimum_of_zero(kind, solver, cuts):
    case = refinery()
    objective = {
        "cancelling": [2, 3] @ case.x - refinery_optimum(0.95),
        "slack": cp.pos(case.x[0] - 90),
        "square": cp.sum_squares(case.x - 40),
    }[kind]
    result = cc.solve(
        cp.Problem(cp.Minimize(objective), case.problem.constraints), solver=solver, cuts=cuts
    )
    assert result.status == cp.OPTIMAL
    assert result.lower_bound - 1e-8 <= 0 <= result.upper_bound + 1e-8 < 1e-6


@pytest.mark.parametrize("law", [stats.norm(), stats.t(3), stats.uniform()])
def test_rows_that_cost_nothing(law, solver, cuts):
    x = cp.Variable(4)
    holds = cc.prob(x >= cc.Random([stats.norm(5), law, law, law])) >= 0.9
    result = cc.solve(cp.Problem(cp.Minimize(x[0]), [holds]), solver=solver, cuts=cuts)
    assert_certified(result, stats.norm(5).ppf(0.9))


@pytest.mark.parametrize("room", [1e-3, 1e-6, 0.0])
def test_almost_no_interior(room, solver, cuts):
    x, cap = cp.Variable(2), stats.norm(5).ppf(0.9) + room
    holds = cc.prob(x >= cc.Random(stats.norm([5, 5]))) >= 0.81
    result = cc.solve(
        cp.Problem(cp.Minimize([1, 2] @ x), [x <= cap, holds]), solver=solver, cuts=cuts
    )
    assert_certified(
        result, cap + 2 * stats.norm(5).ppf(0.81 / stats.norm(5).cdf(cap)), known_to=1e-7
    )


def test_a_constant_objective(solver, cuts):
    case = refinery(capacity=59.3)
    result = cc.solve(
        cp.Problem(cp.Minimize(7), case.problem.constraints), solver=solver, cuts=cuts
    )
    assert_certified(result, 7.0)
    assert_meets(1 - case.service.probability, 0.95)


def test_a_huge_unused_penalty_and_a_huge_idle_limit(solver, cuts):
    x, short = cp.Variable(2, nonneg=True), cp.Variable(2, nonneg=True)
    holds = cc.prob(YIELDS @ x + short >= cc.Random(stats.norm([180, 162], [12, 9]))) >= 0.95
    problem = cp.Problem(cp.Minimize([2, 3] @ x + 1e7 * cp.sum(short)), [x <= 1e9, holds])
    assert_certified(cc.solve(problem, solver=solver, cuts=cuts), refinery_optimum(0.95))
