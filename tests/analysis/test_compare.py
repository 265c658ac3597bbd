"""The exact answer beside the shortcuts."""

import cvxpy as cp
import pytest
from scipy import stats

import cvx_chance as cc

from ..support import cash_matching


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
