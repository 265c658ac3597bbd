"""What the library assumes about undocumented CVXPY."""

import cvxpy as cp
import numpy as np
import pytest

from cvx_chance import _cvxpy


def test_the_cone_form_is_the_problem():
    x, n = cp.Variable(2, bounds=[1, 4]), cp.Variable(boolean=True)
    equal, below = x[0] + n == 2, 3 * x[1] <= 9
    form = _cvxpy.Compiled(cp.Problem(cp.Maximize(cp.sum(x) + 5), [below, equal]), [], {})
    own = form.first_column(x) + np.arange(2)
    assert (form.zero, form.nonneg, form.offset) == (1, 1, -5)
    assert form.c[own].tolist() == [-1, -1]
    assert form.A.toarray()[:, own].tolist() == [[1, 0], [0, 3]]
    assert form.b.tolist() == [2, 9]
    assert (form.lower[own].tolist(), form.upper[own].tolist()) == ([1, 1], [4, 4])
    assert form.integer.tolist() == (np.arange(3) == form.first_column(n)).tolist()
    point = np.zeros(3)
    point[own] = 2, 3
    primal, dual = form.unpack(point, np.array([7.0, 8.0]))
    assert (primal[x.id].tolist(), dual[equal.id], dual[below.id]) == ([2, 3], 7, 8)


def test_atoms_are_told_apart():
    a, b = cp.Variable((2, 2)), cp.Variable((2, 2))
    for linear in (a + b, -a, a.T, cp.cumsum(a), cp.hstack([a, b]), cp.vstack([a, b]), cp.sum(a)):
        assert _cvxpy.is_linear(linear)
    for product in (a @ b, cp.multiply(a, b), cp.kron(np.eye(2), b), a / b):
        assert not _cvxpy.is_linear(product)
        assert _cvxpy.is_linear_in(product, 0)
    for curved, position in ((a / b, 1), (cp.exp(a), 0), (cp.cumprod(a), 0)):
        assert not _cvxpy.is_linear_in(curved, position)


def test_values_come_back_after_an_error():
    x = cp.Variable(value=1.0)
    with pytest.raises(KeyError), _cvxpy.values_kept([x]):
        _cvxpy.assign([x], {x.id: 2.0})
        assert x.value == 2
        raise KeyError
    assert x.value == 1


def test_ids_can_be_skipped_but_never_rewound():
    ahead = _cvxpy.next_id() + 1000
    _cvxpy.skip_ids_to(ahead)
    _cvxpy.skip_ids_to(1)
    assert cp.Variable().id >= ahead
