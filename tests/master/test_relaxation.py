"""The cuts as a CVXPY problem that users can hold."""

import pickle

import cvxpy as cp
import numpy as np
import pytest
from scipy import stats

import cvx_chance as cc
from benchmarks import methods, models

from ..support import DEMAND, RULES, YIELDS, cash_matching, needing, refinery, refinery_optimum

SOLVERS = [None, *map(needing, ("HIGHS", "CLARABEL", "ECOS", "SCS", "OSQP", "SCIP", "SCIPY"))]


def relaxed_value(result):
    problem = result.relaxation()
    assert type(problem) is cp.Problem and problem.is_dcp()
    if problem.is_lp():
        return problem.solve(cp.HIGHS, mip_rel_gap=0)
    return problem.solve(cp.CLARABEL)


@pytest.mark.parametrize("cuts", RULES)
@pytest.mark.parametrize("solver", SOLVERS)
def test_its_optimum_is_the_bound(solver, cuts):
    case = refinery()
    result = cc.solve(case.problem, solver=solver, cuts=cuts)
    assert result.lower_bound - 1e-6 <= relaxed_value(result) <= refinery_optimum(0.95) + 1e-6
    relaxation = result.relaxation()
    assert relaxation.objective is case.problem.objective
    assert relaxation.constraints[0] is case.problem.constraints[0]


def test_the_cuts_are_on_the_row_values_and_are_those_of_the_history():
    case = refinery()
    with pytest.warns(cc.ChanceWarning):
        result = cc.solve(case.problem, cuts="ray", max_rounds=3)
    relaxation = result.relaxation()
    y, cuts = relaxation.var_dict["y"], relaxation.constraints[-1]
    y.value = DEMAND.ppf(0.95)
    assert cuts.expr.value[:2] == pytest.approx(0, abs=1e-9)
    for row, record in enumerate(result.history, start=2):
        y.value = record.z
        assert cuts.expr.value[row] == pytest.approx(0, abs=1e-9)
        assert cuts.expr.value.max() <= 1e-9
        y.value = record.y
        assert cuts.expr.value[row] > 0


def test_a_cut_added_by_hand_raises_it_and_keeps_it_a_bound():
    case = refinery()
    with pytest.warns(cc.ChanceWarning):
        relaxation = cc.solve(case.problem, cuts="ray", max_rounds=1).relaxation()
    before = relaxation.solve(cp.HIGHS)
    y = YIELDS @ case.x.value
    normal, excess = DEMAND.pdf(y) / DEMAND.cdf(y), np.log(0.95) - DEMAND.logcdf(y).sum()
    tangent = normal @ (relaxation.var_dict["y"] - y) >= excess
    after = cp.Problem(relaxation.objective, [*relaxation.constraints, tangent]).solve(cp.HIGHS)
    assert before + 1e-4 < after < refinery_optimum(0.95)


def _events():
    x, data = cp.Variable(3), np.random.default_rng(0).normal(5, 1, (40, 3))
    normal = cc.Random(stats.norm([4, 5, 6], [1, 2, 0.5]))
    yield "one row", x, [x[0] >= normal[0], x >= 0]
    yield "shared draw", x, [x >= normal, 2 * x[0] >= 3 * normal[0] - 1]
    yield "two limits", x, [x >= normal, normal >= 9 - 1.5 * x]
    yield "concave", x, [cp.sqrt(x) >= normal]
    yield "matrix", x, [cp.vstack([x, 2 * x[::-1]]) >= cc.Random(stats.expon(np.ones((2, 3))))]
    yield "counts", x, [x >= cc.Random(stats.poisson([4, 5, 6]))]
    yield "steps", x, [x >= cc.Random(stats.zipfian([1.1, 1.2, 1.3], 30))]
    yield "scenarios", x, [x >= cc.Random.from_samples(data)]
    yield "mixed", x, [x[:2] >= cc.Random.from_samples(data[:, :2]), x[2] >= normal[2]]
    yield "coefficients", x, [normal @ x >= 10, x >= 0]
    yield "millionths", x, [1e-6 * x >= 1e-6 * normal]
    yield "billions", x, [1e9 * x >= 1e9 * normal]


@pytest.mark.parametrize(("x", "rows"), [pytest.param(*case[1:], id=case[0]) for case in _events()])
def test_every_kind_of_event_has_one(x, rows):
    result = cc.solve(cp.Problem(cp.Minimize([1, 2, 3] @ x), [cc.prob(*rows) >= 0.9]))
    assert result.status == cp.OPTIMAL
    assert relaxed_value(result) == pytest.approx(result.lower_bound, rel=1e-6)


def test_integrated_cuts_give_the_widened_bound_of_a_maximum():
    result = cc.solve(cash_matching().problem)
    assert 99212.67 <= relaxed_value(result) <= result.upper_bound + 1e-3


def test_many_rows_on_the_direct_path():
    result = cc.solve(methods.chance_problem(models.transport(200))[1])
    assert relaxed_value(result) == pytest.approx(result.lower_bound, rel=1e-6)


def test_an_infeasible_problem_has_an_infeasible_relaxation():
    assert relaxed_value(cc.solve(refinery(capacity=58.8).problem)) == np.inf


def test_it_outlives_later_solves_and_pickling():
    level = cp.Parameter(value=0.9)
    problem = refinery(level).problem
    first = cc.solve(problem)
    level.value = 0.99
    cc.solve(problem)
    for result in (first, pickle.loads(pickle.dumps(first))):
        assert relaxed_value(result) == pytest.approx(refinery_optimum(0.9), rel=1e-6)


def test_a_result_still_pickles_where_its_problem_does_not():
    x, price = cp.Variable(), cp.CallbackParam(lambda: 2.0)
    holds = cc.prob(x >= cc.Random(stats.norm())) >= 0.9
    copy = pickle.loads(pickle.dumps(cc.solve(cp.Problem(cp.Minimize(price * x), [holds]))))
    assert copy.value == pytest.approx(2 * stats.norm.ppf(0.9))
    with pytest.raises(ValueError, match="pickled"):
        copy.relaxation()


def test_the_best_probability_has_none():
    x = cp.Variable()
    result = cc.solve(cp.Problem(cp.Maximize(cc.prob(x >= cc.Random(stats.norm()))), [x <= 1]))
    with pytest.raises(ValueError, match="Maximize"):
        result.relaxation()
