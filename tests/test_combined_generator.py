"""A slice of the generated models that combine forms, and checks of their judge."""

from dataclasses import replace

import cvxpy as cp
import numpy as np
import pytest
from scipy import stats

import cvx_chance as cc
from benchmarks.combined import judge
from benchmarks.combined.answers import Answer
from benchmarks.combined.forms import ChanceConstraint, CostObjective, Event, Inequality, Quantile
from benchmarks.combined.judging import CRASHED, RIGHT, UNSOLVED, WRONG, assess
from benchmarks.combined.laws import FINITE, NORMAL, Law, Units
from benchmarks.combined.models import FORMS, Model, draw_model
from benchmarks.combined.reference import find_reference
from benchmarks.combined.terms import Constant, Decision, Draw, as_array, call

SEEDS = [
    *range(100),
    100889,  # a step that a solver calls infeasible
    200382,  # a trace beside a tie
    501351,  # a cone program on which SCIP's nonlinear heuristics abort the process
    800007,  # a goal with no variable
    800057,  # an integer program that crashes HiGHS if it is scaled about its optimum
    810968,  # a solver's point that is not finite
    812479,  # a tie margin that was guessed from variables in tiny units
    812915,  # a point that is rounded after more cuts were added
]
STOCK = Decision("stock", 1, 0, 6, "integer")


def equally_likely(*numbers):
    outcomes, weights = (
        np.array(numbers, dtype=float)[:, None],
        np.ones(len(numbers)) / len(numbers),
    )
    law = Law("", None, FINITE, Units(), weights @ outcomes, outcomes=outcomes, weights=weights)
    return Draw("z", law)


def standard_normals(size):
    return Draw("z", Law("", None, NORMAL, Units(), np.zeros(size), from_uniform=stats.norm.ppf))


def least_stock(need, limit, is_bad=False):
    """Return the model that minimises the stock under `prob(need <= stock)`, or its reverse."""
    constraint = ChanceConstraint(Event([Inequality(need, STOCK)], is_bad), Constant(limit))
    objective = CostObjective(STOCK, is_maximised=False)
    return Model([STOCK], [], list(constraint.draws), objective, [constraint], set())


def optimal_at(model, stock, probability):
    probabilities = {model.constraints[0]: (probability, 0.0)}
    return Answer(cp.OPTIMAL, stock, stock, stock, {STOCK: np.array([stock])}, probabilities)


def outcome_of(model, answer):
    return assess(model, {}, answer, find_reference(model, {})).outcome


@pytest.mark.parametrize("seed", SEEDS)
def test_a_generated_model_gets_no_wrong_answer(seed):
    judgement = judge(seed)
    assert judgement.outcome not in (WRONG, CRASHED), "\n".join(
        [judgement.reason, *judgement.account]
    )


def test_every_form_occurs_in_the_slice():
    assert set().union(*(draw_model(seed).forms for seed in SEEDS)) == set(FORMS)


def test_a_seed_always_gives_the_same_model():
    assert str(draw_model(7)) == str(draw_model(7))


@pytest.mark.parametrize(
    ("stock", "probability", "changes", "expected"),
    [
        pytest.param(3, 0.75, {}, RIGHT, id="the optimum"),
        pytest.param(2, 0.5, {}, WRONG, id="a plan under the level"),
        pytest.param(4, 1.0, {}, WRONG, id="a bound past the optimum"),
        pytest.param(4, 1.0, {"lower_bound": 3}, WRONG, id="a worse plan called optimal"),
        pytest.param(3, 0.7501, {}, WRONG, id="a false probability"),
        pytest.param(3, 0.75, {"value": 2.9, "lower_bound": 2.9}, WRONG, id="a false value"),
        pytest.param(3, 0.75, {"status": cp.INFEASIBLE, "plan": None}, WRONG, id="infeasible"),
        pytest.param(3, 0.75, {"status": cp.USER_LIMIT, "plan": None}, UNSOLVED, id="no plan"),
        pytest.param(
            4, 1.0, {"status": cp.OPTIMAL_INACCURATE, "lower_bound": 0}, UNSOLVED, id="a poor plan"
        ),
        pytest.param(
            7, 1.0, {"status": cp.OPTIMAL_INACCURATE, "lower_bound": 0}, WRONG, id="out of the box"
        ),
        pytest.param(
            3.5, 0.75, {"status": cp.OPTIMAL_INACCURATE, "lower_bound": 0}, WRONG, id="a fraction"
        ),
    ],
)
def test_the_judge_catches_a_planted_answer(stock, probability, changes, expected):
    model = least_stock(equally_likely(1, 2, 3, 4), 0.75)
    assert outcome_of(model, replace(optimal_at(model, stock, probability), **changes)) == expected


def test_the_judge_counts_a_tie_as_bad():
    model = least_stock(equally_likely(1, 2, 3, 4), 0.25, is_bad=True)
    assert outcome_of(model, optimal_at(model, 3, 0.25)) == WRONG
    assert outcome_of(model, optimal_at(model, 4, 0.25)) == RIGHT


def test_the_judge_counts_a_draw_outside_the_domain_as_a_failure():
    model = least_stock(call("inv_pos", equally_likely(-1, 0.25, 0.5, 1)), 0.75)
    assert outcome_of(model, optimal_at(model, 2, 0.75)) == WRONG
    assert outcome_of(model, optimal_at(model, 4, 0.75)) == RIGHT


def test_the_judge_catches_a_false_quantile():
    model = least_stock(equally_likely(1, 2, 3, 4), 0.75)
    median = Quantile(call("sqrt", equally_likely(-1, 1, 4, 9)), 0.5)
    answer = optimal_at(model, 3, 0.75)
    assert outcome_of(model, replace(answer, quantiles={median: 1.0})) == WRONG
    assert outcome_of(model, replace(answer, quantiles={median: 2.0})) == RIGHT


@pytest.mark.parametrize(
    ("error", "expected"), [(cc.ChanceError("refused"), UNSOLVED), (ValueError("broken"), CRASHED)]
)
def test_only_a_chance_error_is_a_refusal(monkeypatch, error, expected):
    def fail(*arguments, **options):
        raise error

    monkeypatch.setattr(cc, "solve", fail)
    assert judge(0).outcome == expected


@pytest.mark.parametrize(("size", "width"), [(1, 1e-9), (2, 1e-3)])
def test_the_judge_brackets_a_continuous_risk(size, width):
    event = Event([Inequality(call("norm", standard_normals(size)), STOCK)])
    [least], [greatest] = event.bracket_risk({STOCK: as_array(2)})
    assert least <= stats.chi2(size).sf(4) <= greatest < least + width
