"""What the tests of the analyses share."""

import pytest
from matplotlib.figure import Figure

import cvx_chance as cc

from ..support import refinery


@pytest.fixture
def solved():
    case = refinery()
    cc.solve(case.problem)
    return case


@pytest.fixture
def ax():
    return Figure().subplots()
