"""validate, frontier, compare and the plots."""

import multiprocessing
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor

import cvxpy as cp
import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from scipy import stats

import cvx_chance as cc
from benchmarks import methods, models
from cvx_chance._laws.families import Family

from .support import DEMAND, RULES, YIELDS, cash_matching, refinery, refinery_optimum

LEVELS = [0.9, 0.99, 0.8]


@pytest.fixture
def solved():
    case = refinery()
    cc.solve(case.problem)
    return case


def test_validate_needs_no_distribution_function(solved, monkeypatch):
    for name in ("above", "below", "density"):
        monkeypatch.delattr(Family, name)
    check = cc.validate(solved.service, 1_200_000, rng=1)
    assert check.interval[0] < 0.95 < check.interval[1] < check.interval[0] + 1e-3
    assert check.row_risks == pytest.approx(DEMAND.sf(YIELDS @ solved.x.value), abs=1e-3)
    assert (
        cc.validate(solved.service, rng=2).probability
        == cc.validate(solved.service, rng=2).probability
    )


@pytest.mark.parametrize(
    "law",
    [
        stats.binom([9, 12], 0.3),
        [stats.gamma(2), stats.Uniform(a=0, b=6)],
        [stats.rv_discrete(values=([1.5, 4, 7], [0.5, 0.3, 0.2])), stats.poisson(2, loc=1)],
        stats.multivariate_normal([3, 2], [[1, -1], [-1, 4]]),
    ],
)
def test_validate_agrees_with_the_exact_probability(law):
    event = cc.prob(cp.Variable(2, value=np.full(2, 4.0)) >= cc.Random(law))
    low, high = cc.validate(event, rng=0, confidence=0.9999).interval
    assert low < event.value < high


def test_validate_counts_held_out_data(solved):
    data = pd.DataFrame([[0, 0]] * 17 + [[999, 0]] * 2 + [[999, 999]])
    check = cc.validate(solved.service, data)
    assert (check.probability, check.row_risks.tolist()) == (0.85, [0.15, 0.05])
    assert check.interval == pytest.approx(
        (stats.beta.ppf(0.025, 17, 4), stats.beta.isf(0.025, 18, 3))
    )
    with pytest.raises(ValueError, match="transposed"):
        cc.validate(solved.service, data.T)


def test_held_out_data_for_several_randoms():
    x, first, second = cp.Variable(value=1.0), cc.Random(stats.norm()), cc.Random(stats.expon())
    event = cc.prob(x >= first + second)
    assert cc.validate(event, {first: [0, 1, 1, 0], second: [1, 1, 0, 0]}).probability == 0.75
    with pytest.raises(ValueError, match="dict"):
        cc.validate(event, [0, 1])


def test_validate_explains_bad_input(solved):
    with pytest.raises(ValueError, match="Solve the problem first"):
        cc.validate(refinery().service)
    with pytest.raises(ValueError, match="samples"):
        cc.validate(solved.service, 0)
    with pytest.raises(TypeError, match="chance constraint"):
        cc.validate(solved.problem)


def state(case):
    duals = [float(constraint.dual_value) for constraint in case.problem.constraints]
    return (
        case.problem.value,
        case.x.value.tolist(),
        duals,
        case.service.level,
        case.service.probability,
    )


def test_frontier_leaves_the_problem_as_it_was(solved, capsys):
    before = state(solved)
    curve = cc.frontier(solved.problem, solved.service, LEVELS, progress=True)
    assert curve.values == pytest.approx([refinery_optimum(level) for level in LEVELS], rel=1e-6)
    assert [2, 3] @ curve.results[1].value_of(solved.x) == pytest.approx(curve.values[1])
    assert state(solved) == before
    assert "3 of 3" in capsys.readouterr().err


def test_frontier_marks_infeasible_levels():
    case = refinery(capacity=60)
    curve = cc.frontier(case.problem, case.service, [0.9, 0.999, 0.95])
    assert (curve.feasible.tolist(), curve.values[1]) == ([True, False, True], np.inf)
    assert "infeasible" in str(curve)
    assert (case.x.value, case.problem.status) == (None, None)


def test_frontier_reuses_cuts():
    problem = methods.chance_problem(models.covering(40))[1]

    def work(**options):
        curve = cc.frontier(
            problem, problem.constraints[-1], np.linspace(0.95, 0.951, 4), **options
        )
        return sum(result.rounds for result in curve.results)

    assert work() < work(warm_start=False)


def assert_parallel_frontier(executor):
    case = refinery()
    curve = cc.frontier(case.problem, case.service, LEVELS, executor=executor)
    assert curve.values == pytest.approx([refinery_optimum(level) for level in LEVELS], rel=1e-6)
    assert [2, 3] @ curve.results[0].value_of(case.x) == pytest.approx(curve.values[0])
    assert case.x.value is None


def test_frontier_on_threads():
    with ThreadPoolExecutor(3) as executor:
        assert_parallel_frontier(executor)


def test_frontier_on_fresh_processes():
    with ProcessPoolExecutor(2, multiprocessing.get_context("spawn")) as executor:
        assert_parallel_frontier(executor)


def test_frontier_on_a_dask_cluster():
    from dask.distributed import Client, LocalCluster

    settings = {
        "host": "127.0.0.1",
        "dashboard_address": None,
        "worker_dashboard_address": "127.0.0.1:0",
    }
    settings["scheduler_kwargs"] = {"dashboard_address": "127.0.0.1:0"}
    with (
        LocalCluster(n_workers=2, threads_per_worker=2, **settings) as cluster,
        Client(cluster) as client,
    ):
        assert_parallel_frontier(client.get_executor())


def test_compare_on_cash_matching():
    case = cash_matching()
    table = cc.compare(case.problem, case.service)
    published = {
        "mean value": (127331.97, 0.1928),
        "each row": (103997.55, 0.8643),
        "Bonferroni": (86409.13, 0.9909),
    }
    for model, (value, probability) in published.items():
        assert table[model].value == pytest.approx(value, abs=0.1)
        assert table[model].probability == pytest.approx(
            probability, abs=0.01 * (1 - probability) + 1e-4
        )
    assert table["exact"].value == pytest.approx(99212.67, rel=0.0015)
    assert (case.x.value, case.problem.status) == (None, None)


def test_compare_with_atoms_and_without_a_mean():
    x, laws = cp.Variable(2), [stats.poisson(4), stats.cauchy()]
    holds = cc.prob(0.7 * x >= cc.Random(laws)) >= 0.9
    table = cc.compare(cp.Problem(cp.Minimize(0.7 * cp.sum(x)), [holds]), holds)
    assert table["mean value"].status == "undefined"
    assert table["each row"].value == pytest.approx(7 + stats.cauchy.ppf(0.9))
    assert table["each row"].probability == pytest.approx(laws[0].cdf(7) * 0.9)
    assert "Bonferroni" in table._repr_html_()


@pytest.fixture
def ax():
    return Figure().subplots()


def test_plot_bounds(ax):
    result = cc.solve(refinery().problem, cuts="ray")
    assert cc.plot_bounds(result, ax) is ax
    assert ax.lines[1].get_ydata().tolist() == [record.lower_bound for record in result.history]


def test_plot_frontier(ax):
    case = refinery(capacity=60)
    assert cc.plot_frontier(cc.frontier(case.problem, case.service, [0.999, 0.9]), ax) is ax
    assert [line.get_xdata().tolist() for line in ax.lines] == [[0.9], [0.999]]


def test_plot_risks(solved, ax):
    assert cc.plot_risks(solved.service, ax, labels=["$\\petrol$", "oil"]) is ax
    assert [bar.get_height() for bar in ax.patches] == pytest.approx(
        DEMAND.sf(YIELDS @ solved.x.value)
    )
    ax.figure.draw_without_rendering()


@pytest.mark.parametrize("cuts", RULES)
def test_plot_boundary(cuts, ax):
    case = refinery()
    result = cc.solve(case.problem, cuts=cuts)
    assert cc.plot_boundary(case.service, result, ax) is ax
    boundary = ax.collections[1].get_paths()[0].vertices
    assert DEMAND.cdf(boundary).prod(axis=1) == pytest.approx(0.95, abs=1e-3)
    with pytest.raises(ValueError, match="two rows"):
        cc.plot_boundary(cash_matching().service, result, ax)
