"""Every atom of CVXPY with a draw in its argument, against CVXPY on each scenario."""

import cvxpy as cp
import numpy as np
import pytest

import cvx_chance as cc

from ..support import assert_reaches, solved
from .catalogue import CURVED, LINEAR
from .test_any_dcp import M, V


def test_quad_over_lin_may_divide_by_a_variable():
    # Three of the four must lie within sqrt(t) of x: x = 2 and t = 1.
    x, t, z = cp.Variable(), cp.Variable(), cc.Random.from_samples([1, 2, 3, 10])
    near = cc.prob(cp.quad_over_lin(z - x, t) <= 1) >= 0.75
    assert_reaches(solved(cp.Minimize(t), near, x >= 0, x <= 10, t >= 0.01, t <= 100), 1)


def test_a_draw_may_be_the_kernel_of_a_convolution():
    # With the last given up, [2, 1] binds: 2 y0 <= 3 and y0 + 2 y1 <= 3, so y = (1.5, 0.75).
    y, kernel = (
        cp.Variable(2, nonneg=True),
        cc.Random.from_samples([[1, 0], [1, 1], [2, 1], [9, 9]]),
    )
    result = solved(cp.Maximize(cp.sum(y)), cc.prob(cp.convolve(kernel, y) <= 3) >= 0.75)
    assert_reaches(result, 2.25)


def test_cumprod_without_an_axis_runs_over_all_entries():
    # CVXPY's own value on the one scenario; its greatest entry is 24.
    data = np.array([[1.0, 2], [3, 4]])
    right = cp.max(cp.cumprod(cp.Constant(data), axis=None)).value
    assert (
        cc.expectation(cp.max(cp.cumprod(cc.Random.from_samples([data]), axis=None))).value == right
    )


ATOMS = LINEAR | CURVED
#: These hold a problem of their own, and refuse a draw in it.
INNER_PROBLEMS = {"perspective", "suppfunc", "indicator", "partial_optimize"}


@pytest.mark.filterwarnings(
    "ignore::UserWarning:cvxpy", "ignore::DeprecationWarning", "ignore::FutureWarning"
)
@pytest.mark.parametrize("name", ATOMS)
def test_an_atom_of_a_draw_and_a_variable_has_cvxpys_values(name):
    data, x = np.array([0.1, 0.4, 0.25]), cp.Variable(nonneg=True, value=0.8)

    def total(z):
        return cp.sum(ATOMS[name]((z + x) * V, (z + x) * M))

    drawn = total(cc.Random.from_samples(data))
    if name in INNER_PROBLEMS:
        with pytest.raises(cc.UnsupportedEventError, match="inner problem"):
            cc.expectation(drawn)
        return
    values = [total(cp.Constant(scenario)).value for scenario in data]
    assert cc.quantile(drawn, 0.5).value == pytest.approx(np.median(values))
    assert cc.expectation(drawn).value == pytest.approx(np.mean(values))
