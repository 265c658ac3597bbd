"""Reference models and oracles. Nothing here uses the library's probability code."""

import os
import signal
import subprocess
import sys
import textwrap
import warnings
from dataclasses import dataclass
from pathlib import Path

import cvxpy as cp
import numpy as np
import pytest
from scipy import optimize, stats

import cvx_chance as cc


def needing(solver):
    missing = solver not in cp.installed_solvers()
    return pytest.param(solver, marks=pytest.mark.skipif(missing, reason=f"needs {solver}"))


SOLVERS = [needing(name) for name in ("HIGHS", "ECOS", "CLARABEL")]
CONE_SOLVERS = SOLVERS[1:]
RULES = ["auto", "ray"]

YIELDS = np.array([[2.0, 6.0], [3.0, 3.0]])
DEMAND = stats.norm([180, 162], [12, 9])
REFINERY_OPTIMUM = 140.58404

LEVEL = 0.9
#: Two i.i.d. rows at equal cost each sit at the quantile of the level's square root.
Q = float(stats.norm(1, 0.5).ppf(LEVEL**0.5))


def covers(y):
    return cc.prob(y >= cc.Random(stats.norm([1.0, 1.0], 0.5)))


def quietly(problem, **options):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return cc.solve(problem, **options)


def optimum(objective, *constraints, **options):
    result = cc.solve(cp.Problem(objective, list(constraints)), **options)
    assert result.status == cp.OPTIMAL
    return result.value


def solved(objective, *constraints, **options):
    return quietly(cp.Problem(objective, list(constraints)), **options)


def assert_reaches(result, optimum, near=1e-5):
    """A plan within this of the optimum, and bounds that enclose it."""
    told = f"{result.status} at {result.value} in [{result.lower_bound}, {result.upper_bound}]"
    assert result.status in (cp.OPTIMAL, cp.OPTIMAL_INACCURATE), told
    assert result.value == pytest.approx(optimum, abs=near, rel=0), told
    slack = min(near, 1e-5)
    assert result.lower_bound - slack <= optimum <= result.upper_bound + slack, told


on_linux = pytest.mark.skipif(sys.platform != "linux", reason="forks, or limits its memory")
IMPORTS = """
import sys, warnings
import cvxpy as cp, numpy as np
from scipy import stats
import cvx_chance as cc
"""


def printed_by(code, *arguments, seconds=60):
    """What a fresh interpreter prints."""
    child = subprocess.Popen(
        [sys.executable, "-c", IMPORTS + textwrap.dedent(code), *map(str, arguments)],
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        text=True,
        process_group=0,
        cwd=Path(__file__).parents[1],
        env=os.environ | {"OMP_NUM_THREADS": "1"},
    )
    try:
        out, errors = child.communicate(timeout=seconds)
    except subprocess.TimeoutExpired:
        os.killpg(child.pid, signal.SIGKILL)
        child.communicate()
        pytest.fail(f"no answer in {seconds} s", pytrace=False)
    assert child.returncode == 0, f"exit {child.returncode}: {errors[-300:]}"
    return out.strip()


@dataclass
class Case:
    x: cp.Variable
    service: cc.ChanceConstraint
    problem: cp.Problem


def refinery(level=0.95, capacity=100):
    x = cp.Variable(2, nonneg=True)
    service = cc.prob(cc.Random(DEMAND, name="demand") <= YIELDS @ x) >= level
    problem = cp.Problem(cp.Minimize([2, 3] @ x), [cp.sum(x) <= capacity, service])
    return Case(x, service, problem)


def refinery_optimum(level):
    """With spare capacity the two rows have the prices 1/4 and 1/2, by LP duality."""
    return split_optimum([stats.norm(180, 12), stats.norm(162, 9)], [0.25, 0.5], level)


def split_optimum(laws, prices, level, signs=(1, 1)):
    """min prices @ y with P(sign * draw <= y) >= level for two rows, by a search over the split."""

    def cost(logit):
        shares = np.array([1 / (1 + np.exp(-logit)), 1 / (1 + np.exp(logit))])
        risks = -np.expm1(shares * np.log(level))
        y = [d.isf(r) if s > 0 else -d.ppf(r) for d, r, s in zip(laws, risks, signs, strict=True)]
        return np.dot(prices, y)

    grid = np.linspace(-22, 22, 45)
    best = grid[np.nanargmin([cost(t) for t in grid])]
    found = optimize.minimize_scalar(cost, bounds=(best - 1, best + 1), options={"xatol": 1e-8})
    return found.fun


def slsqp_optimum(cost, log_probability, level, start, bounds=None):
    """The least cost by SLSQP, with finite differences on SciPy's own distribution functions."""
    scale = abs(cost(start)) or 1.0
    found = optimize.minimize(
        lambda x: cost(x) / scale,
        start,
        method="SLSQP",
        jac="3-point",
        bounds=bounds,
        constraints={"type": "ineq", "fun": lambda x: 1 - log_probability(x) / np.log(level)},
        options={"ftol": 1e-13, "maxiter": 500},
    )
    assert log_probability(found.x) >= np.log(level) * (1 + 1e-7)
    return cost(found.x)


def assert_certified(result, optimum, gap=1e-6, known_to=1e-8):
    """The bounds enclose an optimum that is known to this relative accuracy, and have met."""
    slack = known_to * abs(optimum) + 1e-12
    assert result.status == cp.OPTIMAL
    assert result.lower_bound - slack <= optimum <= result.upper_bound + slack
    assert result.lower_bound <= result.value <= result.upper_bound
    assert result.upper_bound - result.lower_bound <= gap * abs(result.value) + 1e-8


def assert_meets(risk, level):
    assert risk <= (1 - level) * (1 + 1e-6)


def joint_risk(row_risks):
    return -np.expm1(np.log1p(-np.asarray(row_risks)).sum())


def cash_matching():
    price = np.array([980, 970, 1050])
    mean = 1000 * np.array([11, 12, 14, 15, 16, 18, 20, 21, 22, 24, 25, 30, 31, 31, 31])
    yields = np.zeros((15, 3))
    yields[1:5, 0], yields[1:11, 1], yields[1:14, 2] = 60, 65, 75
    yields[5, 0], yields[11, 1], yields[14, 2] = 1060, 1060, 1075
    gain = yields.cumsum(axis=0) - price
    x = cp.Variable(3, nonneg=True)
    payments = cc.Random(stats.norm(mean, 500 * np.arange(1, 16)))
    solvent = cc.prob(gain @ x >= cp.cumsum(payments) - 250_000) >= 0.95
    objective = cp.Maximize(gain[-1] @ x - (mean.sum() - 250_000))
    return Case(x, solvent, cp.Problem(objective, [solvent]))
