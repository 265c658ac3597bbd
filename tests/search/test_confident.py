"""A level that holds for the population, on seeded data sets whose law is known."""

import cvxpy as cp
import numpy as np
import pytest
from scipy import stats

import cvx_chance as cc

from ..support import quietly


@pytest.mark.parametrize(("count", "rank"), [(59, 59), (93, 92), (200, 196)])
def test_one_row_takes_the_order_statistic_of_wilks(count, rank):
    """The least rank at which a binomial(count, 0.95) is smaller 95% of the time."""
    data, x = np.random.default_rng(0).normal(size=count), cp.Variable()
    assert stats.binom.cdf(rank - 1, count, 0.95) >= 0.95 > stats.binom.cdf(rank - 2, count, 0.95)
    covered = cc.prob(cc.Random.from_samples(data, confidence=0.95) <= x) >= 0.95
    with pytest.warns(cc.ChanceWarning, match="population"):
        result = cc.solve(cp.Problem(cp.Minimize(x), [covered]))
    assert result.value == pytest.approx(np.sort(data)[rank - 1])
    assert result.lower_bound <= stats.norm.ppf(0.95)


def cover(draws):
    y = cp.Variable(3)
    return cp.Problem(cp.Minimize(cp.sum(y)), [cc.prob(y >= draws) >= 0.8]), lambda: stats.norm.cdf(
        y.value
    ).prod()


def pack(draws, integer=False):
    x = cp.Variable(3, integer=integer)
    fits = cc.prob((3 + draws) @ x <= 40) >= 0.8
    return cp.Problem(cp.Maximize(cp.sum(x)), [x >= 0, fits]), lambda: stats.norm.cdf(
        (40 - 3 * x.value.sum()) / np.linalg.norm(x.value)
    )


@pytest.mark.parametrize(("model", "sets"), [(cover, 12), (pack, 12), (lambda d: pack(d, True), 2)])
def test_the_level_is_met_on_most_data_sets_and_not_by_far(model, sets):
    chances = []
    for seed in range(sets):
        problem, chance = model(
            cc.Random.from_samples(
                np.random.default_rng(seed).normal(size=(300, 3)), confidence=0.95
            )
        )
        quietly(problem)
        chances.append(chance())
    assert np.sum(np.array(chances) < 0.8) <= stats.binom.isf(0.02, sets, 0.05)
    assert np.median(chances) < (0.88 if sets > 2 else 0.97)


def test_sorted_data_are_shuffled_and_other_draws_are_added():
    data, x = np.sort(np.random.default_rng(0).normal(size=2000)), cp.Variable()
    total = cc.Random.from_samples(data, confidence=0.99) + cc.Random(stats.norm())
    quietly(cp.Problem(cp.Minimize(cc.quantile(total - x, 0.9) + 2 * cp.abs(x))))
    covered = cc.prob(total <= x) >= 0.9
    quietly(cp.Problem(cp.Minimize(x), [covered]))
    assert 0.9 <= stats.norm(0, 2**0.5).cdf(x.value) <= 0.95


@pytest.mark.parametrize(("columns", "needed"), [(1, 59), (2, 69)])
def test_too_few_scenarios_are_told_how_many_are_needed(columns, needed):
    y, data = cp.Variable(columns), np.random.default_rng(0).normal(size=(needed, columns))
    problems = [
        cp.Problem(
            cp.Minimize(cp.sum(y)),
            [cc.prob(y >= cc.Random.from_samples(own, confidence=0.95)) >= 0.95],
        )
        for own in (data[1:], data)
    ]
    with pytest.raises(cc.ChanceError, match=f"at least {needed} are needed"):
        cc.solve(problems[0])
    assert np.isfinite(quietly(problems[1]).value)


@pytest.mark.parametrize(
    ("given", "words"),
    [({"confidence": 95}, "between"), ({"confidence": 0.9, "weights": [1, 2]}, "weights")],
)
def test_bad_confidences(given, words):
    with pytest.raises(ValueError, match=words):
        cc.Random.from_samples([1, 2], **given)
