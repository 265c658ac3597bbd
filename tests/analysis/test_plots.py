"""The pictures."""

import cvxpy as cp
import numpy as np
import pytest

import cvx_chance as cc

from ..support import DEMAND, RULES, YIELDS, cash_matching, covers, refinery


def test_plot_bounds(ax):
    result = cc.solve(refinery().problem, cuts="ray")
    assert cc.plot_bounds(result, ax) is ax
    assert ax.lines[1].get_ydata().tolist() == [record.lower_bound for record in result.history]


def test_plot_frontier(ax):
    case = refinery(capacity=60)
    assert cc.plot_frontier(cc.frontier(case.problem, case.service, [0.999, 0.9]), ax) is ax
    assert [line.get_xdata().tolist() for line in ax.lines] == [[0.9]]
    assert ax.collections[0].get_segments()[0].tolist() == [[0.999, 0], [0.999, 1]]
    assert ax.get_xlim()[1] > 0.999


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


def test_a_row_with_an_infinite_limit_has_no_boundary(ax):
    y = cp.Variable(2, nonneg=True)
    covered = covers(y + np.array([np.inf, 0])) >= 0.9
    result = cc.solve(cp.Problem(cp.Minimize(cp.sum(y)), [covered]))
    with pytest.raises(ValueError, match="no finite value"):
        cc.plot_boundary(covered, result, ax)
