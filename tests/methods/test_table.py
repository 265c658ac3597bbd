"""Each kind of event gets its method, and no method touches the variables while it works."""

import cvxpy as cp
import numpy as np
import pytest
from scipy import stats

import cvx_chance as cc
from cvx_chance._evaluation.probability import methods_of
from cvx_chance._model.written import WrittenEvent

from ..support import quietly

x = cp.Variable(2)
DATA = np.random.default_rng(0).uniform(1, 2, (40, 2))
normal = cc.Random(stats.norm([1.0, 2.0]))
matrix = cc.Random(stats.norm(np.ones((2, 2))))
uniform = cc.Random(stats.uniform([1.0, 2.0]))
two_humps = cc.Random(
    [stats.Mixture([stats.Normal(), stats.Normal(mu=9)], weights=[0.97, 0.03])] * 2
)


@pytest.mark.parametrize(
    ("inequalities", "joint", "level", "expected"),
    [
        ([x >= normal], True, 0.9, ["JointRightSides"]),
        ([x >= normal], False, 0.9, ["SeparateRightSides"]),
        ([cp.abs(x - normal) <= 3], False, 0.9, ["PairedRightSides"]),
        ([x >= uniform], True, 1.0, ["WorstCase"]),
        ([x >= uniform], False, [1.0, 0.9], ["WorstCase", "SeparateRightSides"]),
        ([normal @ x <= 1], True, 0.9, ["RandomCoefficients"]),
        ([cp.abs(normal @ x) <= 1], True, 0.9, ["NormalBand"]),
        ([matrix @ x <= 1], True, 0.9, ["NormalRows"]),
        ([matrix @ x <= 1, x >= normal], False, 0.9, ["NormalRows", "NormalRows"]),
        ([cc.Random.from_samples(DATA) @ x <= 1], True, 0.9, ["FiniteScenarios"]),
        ([x >= cc.Random.from_samples(DATA, confidence=0.9)], True, 0.9, ["WithConfidence"]),
        ([uniform @ x <= 1], True, 0.9, ["Sampling"]),
        # These are of an exact method's kind, but it objects to the level.
        ([x >= two_humps], True, 0.9, ["NonconcaveRightSides"]),
        ([normal @ x <= 1], True, 0.3, ["Sampling"]),
        ([matrix @ x <= 1], True, 0.3, ["Sampling"]),
        ([matrix @ x <= 1], False, [0.9, 0.3], ["RandomCoefficients", "Sampling"]),
    ],
)
def test_the_first_method_that_accepts_is_chosen(inequalities, joint, level, expected):
    written = WrittenEvent.of(inequalities, joint)
    methods = methods_of(written, np.full(written.size, level))
    assert [type(method).__name__ for method in methods] == expected


@pytest.mark.parametrize(
    "problem",
    [
        cp.Problem(cp.Minimize(cp.sum(x)), [cc.prob(x >= normal) >= 0.9]),
        cp.Problem(cp.Maximize(cc.prob(x >= normal)), [cp.sum(x) <= 6]),
        cp.Problem(cp.Maximize(cp.sum(x)), [cc.prob(matrix @ x <= 1) >= 0.9, x >= 0]),
        cp.Problem(
            cp.Maximize(cp.sum(x)), [cc.prob(cc.Random.from_samples(DATA) @ x <= 1) >= 0.9, x >= 0]
        ),
    ],
    ids=["loop", "levels", "normal rows", "scenarios"],
)
def test_the_variables_keep_their_values_until_the_solve_ends(problem):
    x.value = np.array([-7.0, 7.0])
    seen = []
    result = quietly(problem, callback=lambda record: seen.append(x.value.tolist()))
    assert seen == [[-7.0, 7.0]] * result.rounds
    assert result.rounds > 0
    assert x.value == pytest.approx(result.value_of(x))


def test_one_low_level_does_not_break_up_the_other_groups():
    factors = cc.Random(stats.norm(np.full(50, 3.0), 0.3))
    written = WrittenEvent.of([cp.multiply(factors, cp.Variable(50)) >= 5], joint=False)
    methods = methods_of(written, np.array([0.3] + [0.9] * 49))
    assert [method.event.group_count for method in methods] == [49, 1]
