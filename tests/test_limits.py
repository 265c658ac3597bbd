"""Input past a limit on size is refused before its memory is spent."""

import cvxpy as cp
import numpy as np
import pytest
from scipy import stats

import cvx_chance as cc

from .support import assert_reaches, on_linux, printed_by, solved


@on_linux
@pytest.mark.parametrize(
    "row",
    [
        "cc.Random(stats.matrix_normal(np.zeros((150, 150)), alike, alike)) <= stock((150, 150))",
        "cp.cumsum(cc.Random(stats.norm(np.zeros(35_040)))) <= stock(35_040)",
        "cc.Random(stats.norm(np.ones((10_000, 1000)))) @ stock(1000) >= 1",
    ],
)
def test_a_large_event_is_refused_within_four_gigabytes(row):
    told = printed_by(
        f"""
        import resource
        resource.setrlimit(resource.RLIMIT_AS, (4 * 2**30, 4 * 2**30))
        alike, stock = 0.5 * np.eye(150) + 0.5, cp.Variable
        for joint in (True, False):
            try:
                cc.solve(cp.Problem(cp.Minimize(0), [cc.prob({row}, joint=joint) >= 0.9]))
            except cc.UnsupportedEventError as error:
                print("which is the limit" in str(error))
        """
    )
    assert told.split() == ["True", "True"]


def test_a_large_matrix_normal_can_be_drawn_and_summed():
    """The sum of all its entries has the variance sum(rows) * sum(columns)."""
    rows, columns = 0.5 * np.eye(150) + 0.5, np.diag(np.linspace(1, 2, 140))
    draws, limit = cc.Random(stats.matrix_normal(np.ones((150, 140)), rows, columns)), cp.Variable()
    total = stats.norm(draws.size, np.sqrt(rows.sum() * columns.sum()))
    assert_reaches(
        solved(cp.Minimize(limit), cc.prob(cp.sum(draws) <= limit) >= 0.9), total.ppf(0.9), 0.1
    )
    assert draws.sample(200, rng=0).sum(axis=(1, 2)).std() == pytest.approx(total.std(), rel=0.2)


@on_linux
@pytest.mark.parametrize(
    ("cost", "row"),
    [
        ("cp.sum(x)", "x >= draws @ rng.normal(size=(2, 2000))"),
        ("cp.sum(x) + cc.expectation(cp.sum(cp.pos(draws[0] - x)))", "x >= draws[1]"),
    ],
    ids=["factors", "mean"],
)
def test_small_data_under_many_rows_are_refused_within_four_gigabytes(cost, row):
    told = printed_by(
        f"""
        import resource
        resource.setrlimit(resource.RLIMIT_AS, (4 * 2**30, 4 * 2**30))
        rng, x = np.random.default_rng(0), cp.Variable(2000)
        draws = cc.Random.from_samples(rng.normal(size=(300_000, 2)))
        try:
            cc.solve(cp.Problem(cp.Minimize({cost}), [cc.prob({row}) >= 0.9]))
        except cc.UnsupportedEventError as error:
            print(error)
        """
    )
    assert "which is the limit" in told
