"""Every atom, constraint class and variable attribute of the installed CVXPY, against CVXPY itself.

Two independent rows at equal cost each sit at the quantile Q, so ``sum(y) >= 2 Q`` is their twin.
"""

import inspect

import cvxpy as cp
import numpy as np
import pytest
from scipy import stats

import cvx_chance as cc

from . import catalogue
from .catalogue import ATTRIBUTES, CONSTRAINTS, CURVED, LINEAR, NOT_DCP

pytestmark = pytest.mark.filterwarnings(
    "ignore::UserWarning:cvxpy", "ignore::DeprecationWarning", "ignore::FutureWarning"
)
LAW = stats.norm([1.0, 1.0], 0.5)
Q = float(LAW.ppf(0.9**0.5)[0])
V, M = np.array([1.0, 1.5, 2.0]), np.eye(4) + 0.1 * np.cos(np.add.outer(range(4), range(4)))


def solve_plainly(problem):
    if problem.is_mixed_integer() or cp.FiniteSet in map(type, problem.constraints):
        return problem.solve(cp.HIGHS, mip_rel_gap=0)
    return problem.solve(cp.CLARABEL, tol_gap_abs=1e-9, tol_gap_rel=1e-9, tol_feas=1e-9)


def plain_form(rule):
    """No installed solver takes the operator cone, but of scalars it is a relative entropy."""
    if isinstance(rule, cp.OpRelEntrConeQuad):
        return cp.rel_entr(*rule.args[:2]) <= rule.args[2]
    return rule


def assert_agrees(build, rel=2e-6):
    """``build`` takes a scalar that the chance constraint holds at 1 or more."""
    y = cp.Variable(2)
    cost, rules = build(cp.sum(y) / (2 * Q))
    objective = cp.Minimize(cost + 50 * cp.sum(y))
    twin = cp.Problem(objective, [*map(plain_form, rules), cp.sum(y) >= 2 * Q, y[0] == y[1]])
    expected = solve_plainly(twin)
    assert twin.status in (cp.OPTIMAL, cp.OPTIMAL_INACCURATE)
    result = cc.solve(cp.Problem(objective, [*rules, cc.prob(y >= cc.Random(LAW)) >= 0.9]))
    assert (result.status, result.value) == (cp.OPTIMAL, pytest.approx(expected, rel=rel))


def variables(scale):
    """The vector and the matrix, with a cost that holds them near a multiple of V and M."""
    v, matrix = cp.Variable(3, nonneg=True), cp.Variable((4, 4), symmetric=True)
    pull = cp.sum(cp.abs(v - scale * V)) + cp.sum(cp.abs(matrix - scale * M)) / 2
    return v, matrix, pull


def convex(expression):
    return expression if expression.is_convex() else -expression


def test_the_catalogue_is_complete():
    def concrete(kind):
        below = {each for sub in kind.__subclasses__() for each in concrete(sub)}
        own = kind.__module__.startswith("cvxpy") and not inspect.isabstract(kind)
        return below | ({kind} if own else set())

    atoms = {name for name, value in vars(cp.atoms).items() if callable(value) and name[0] != "_"}
    assert atoms <= {*LINEAR, *CURVED, *NOT_DCP, *catalogue.ALIASES}
    assert concrete(cp.Constraint) - {cp.Constraint, cp.Cone} == set(CONSTRAINTS)
    assert cp.Variable().attributes.keys() == ATTRIBUTES.keys()


@pytest.mark.parametrize("name", NOT_DCP)
def test_an_atom_that_is_not_dcp_is_refused(name):
    v, matrix, _ = variables(1.0)
    holds = cc.prob(v >= cc.Random(stats.norm(np.zeros(3)))) >= 0.9
    with pytest.raises(cp.error.DCPError):
        cc.solve(cp.Problem(cp.Minimize(cp.sum(NOT_DCP[name](v, matrix))), [holds]))


@pytest.mark.parametrize("name", [*LINEAR, *CURVED])
def test_an_atom_in_the_objective(name):
    def build(scale):
        v, matrix, pull = variables(scale)
        atom = convex((LINEAR | CURVED)[name](v, matrix))
        # CVXPY cannot compile an inner problem beside a square in the objective.
        squares = (
            3 * cp.sum_squares(v) + cp.sum_squares(matrix) if name != "partial_optimize" else 0
        )
        return cp.sum(atom) / atom.size + 4 * pull + squares, []

    assert_agrees(build)


@pytest.mark.parametrize("name", [*LINEAR, *(name for name in CURVED if name != "indicator")])
def test_an_atom_in_a_random_row(name):
    """Rows that share one draw hold together at its quantile."""
    v, matrix, pull = variables(1.0)
    atom, most = convex((LINEAR | CURVED)[name](v, matrix)), cp.Variable()
    objective = cp.Minimize(most + 4 * pull + 3 * cp.sum_squares(v) + cp.sum_squares(matrix))
    law = stats.logistic(3, 2)
    expected = solve_plainly(cp.Problem(objective, [atom + law.ppf(0.9) <= most]))
    result = cc.solve(cp.Problem(objective, [cc.prob(atom + cc.Random(law) <= most) >= 0.9]))
    assert (result.status, result.value) == (cp.OPTIMAL, pytest.approx(expected, rel=2e-6))


@pytest.mark.parametrize("name", LINEAR)
def test_a_linear_atom_of_the_draws(name):
    """CVXPY's value of the same atom of constants says which scenarios hold."""
    data = np.random.default_rng(0).normal(size=(9, 19))
    draws = cc.Random.from_samples(data)

    def atom(entries):
        return LINEAR[name](entries[:3], cp.reshape(entries[3:], (4, 4), order="F"))

    values = np.array([np.ravel(atom(cp.Constant(row)).value, order="F") for row in data])
    limit = np.sort(values, axis=0)[4] + 1e-6
    rows = cp.vec(atom(draws), order="F")
    holds = cc.prob(rows <= limit).rows_hold({draws: data})
    assert holds.tolist() == (values <= limit).tolist()


@pytest.mark.parametrize("kind", CONSTRAINTS, ids=lambda kind: kind.__name__)
def test_a_constraint_class(kind):
    def build(scale):
        v, matrix, pull = variables(scale)
        rule = CONSTRAINTS[kind](v, matrix)
        assert type(rule) is kind
        return pull, [rule]

    assert_agrees(build)


@pytest.mark.parametrize("shape", [(3, 3), (2, 3, 3)])
@pytest.mark.parametrize("name", ATTRIBUTES)
def test_a_variable_attribute(name, shape):
    if len(shape) > 2 and name in ("diag", "sparsity", "hermitian", "bounds"):
        shape = (3, 3)  # CVXPY has these for matrices only

    def build(scale):
        x = cp.Variable(shape, **ATTRIBUTES[name])
        target = 2 * np.cos(np.arange(x.size) ** 2).reshape(shape)
        target = target * (1 + 1j) if x.is_complex() else target
        return cp.sum(cp.abs(x - scale * target)), []

    assert_agrees(build)


@pytest.mark.parametrize("name", [name for name in ATTRIBUTES if name not in ("boolean", "imag")])
def test_a_variable_attribute_in_a_random_row(name):
    x, law = cp.Variable((3, 3), **ATTRIBUTES[name]), stats.norm(0.1, 0.2)
    row = (-1 if name in ("nonpos", "neg", "NSD") else 1) * cp.real(x[0, 0] + 0j)
    objective = cp.Minimize(cp.sum(cp.abs(x)))
    expected = solve_plainly(cp.Problem(objective, [row >= law.ppf(0.9)]))
    result = cc.solve(cp.Problem(objective, [cc.prob(row >= cc.Random(law)) >= 0.9]))
    assert (result.status, result.value) == (cp.OPTIMAL, pytest.approx(expected, rel=2e-6))


def test_logic_on_binaries():
    def build(scale):
        a, b = cp.Variable(2, boolean=True), cp.Variable(2, boolean=True)
        rules = [cp.logic.Xor(a, b) == 1, cp.logic.implies(b, a)[0] == 1]
        return [1, 3] @ (a & ~b) + [2, 5] @ b + scale, rules

    assert_agrees(build)


def test_a_constraint_of_an_unknown_class_is_refused_not_dropped():
    class Ball(cp.SOC):
        pass

    x = cp.Variable(2)
    holds = cc.prob(x >= cc.Random(LAW)) >= 0.9
    with pytest.raises(cc.ChanceError, match=r"does not know \(Ball"):
        cc.solve(cp.Problem(cp.Minimize(cp.sum(x)), [holds, Ball(cp.Constant(1.0), x)]))
