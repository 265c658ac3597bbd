"""Gradients in chosen scenarios, against differences of CVXPY's own values."""

import cvxpy as cp
import numpy as np
import pytest
from scipy import sparse

import cvx_chance as cc
from cvx_chance._expressions.graph import Evaluator
from cvx_chance._expressions.slopes import Differentiator

DATA = np.random.default_rng(0).uniform(1, 2, (4, 3, 3))
MIX = np.arange(6.0).reshape(2, 3) - 2

AFFINE = {
    "coefficients": lambda a, x: a @ x - 1,
    "transposed": lambda a, x: x @ a,
    "shared error": lambda a, x: MIX @ (x - x[::-1] * cp.sum(a)) + MIX @ a[0],
    "sparse": lambda a, x: sparse.csr_array(MIX) @ cp.multiply(a[1], x),
    "running": lambda a, x: cp.cumsum(cp.multiply(cp.exp(a), x[None, :]), axis=0),
    "quotient": lambda a, x: x / a[0] + x[0] / 3,
    "kron": lambda a, x: cp.kron(a, cp.reshape(x, (3, 1), order="F")),
    "complex draws": lambda a, x: cp.imag(cp.conj(a[0] + 1j * a[1]) @ x),
}
NONLINEAR = {
    "norm": lambda a, x: cp.norm(cp.multiply(a, x[None, :]), axis=1),
    "squares": lambda a, x: cp.sum_squares(a @ x - 1),
    "queue": lambda a, x: a[0] @ cp.inv_pos(a[1] + x),
    "pieces": lambda a, x: cp.maximum(a[0] - 2 * x, cp.huber(x - a[1], 0.3)),
    "eigenvalue": lambda a, x: cp.lambda_max(cp.diag(x) + a + a.T),
    "form": lambda a, x: cp.quad_form(x - a[0], MIX.T @ MIX + np.eye(3)),
    "ratio": lambda a, x: cp.quad_over_lin(a[0] - x, x[0] + a[1, 1]),
    "at zero": lambda a, x: cp.exp(a[0] * (x[0] - 0.7)),
    "modulus": lambda a, x: cp.abs((a[0] + 1j * a[1]) @ x - 2j),
}


def by_differences(rows, scenario, at, step=1e-5):
    def values(x):
        return np.ravel(rows(cp.Constant(DATA[scenario]), cp.Constant(x)).value, order="F")

    return np.transpose([values(at + move) - values(at - move) for move in step * np.eye(3)]) / (
        2 * step
    )


@pytest.mark.parametrize("name", [*AFFINE, *NONLINEAR])
def test_gradients_match_differences(name):
    rows, x, draws = (AFFINE | NONLINEAR)[name], cp.Variable(3), cc.Random.from_samples(DATA)
    expression, at = rows(draws, x), np.array([0.7, 0.4, 0.9])
    differentiator = Differentiator([2 * x[0], expression])
    scenarios = np.repeat([3, 1], expression.size)
    entries = 1 + np.tile(np.arange(expression.size), 2)
    slopes = differentiator.slopes({draws: DATA}, {x.id: at}, scenarios, entries)
    expected = np.vstack([by_differences(rows, 3, at), by_differences(rows, 1, at)])
    np.testing.assert_allclose(slopes.toarray(), expected, atol=1e-6, rtol=1e-6)
    assert differentiator.is_affine == (name in AFFINE)


def test_a_function_of_variables_alone_is_a_feature():
    x, draws = cp.Variable(3), cc.Random.from_samples(DATA)
    differentiator = Differentiator([draws[0] @ cp.square(x)])
    point = {x.id: np.array([1.0, 2, 3])}
    assert Evaluator(point)(differentiator.vector).tolist() == [1, 4, 9]
    slopes = differentiator.slopes({draws: DATA}, point, np.array([2]), np.array([0]))
    np.testing.assert_array_equal(slopes.toarray()[0], DATA[2, 0])


def test_a_complex_variable_has_a_slope_for_each_part():
    z, draws = cp.Variable(3, complex=True), cc.Random.from_samples(DATA)
    differentiator = Differentiator([cp.real((draws[0] + 1j * draws[1]) @ z)])
    point = {z.id: np.ones(3, dtype=complex)}
    slopes = differentiator.slopes({draws: DATA}, point, np.array([0]), np.array([0]))
    np.testing.assert_allclose(slopes.toarray()[0], np.r_[DATA[0, 0], -DATA[0, 1]])
