"""Each solver's time limit, interruption, statuses and bound."""

import signal
import subprocess
import sys
import textwrap
import time
import warnings

import cvxpy as cp
import numpy as np
import pytest
from scipy import stats

import cvx_chance as cc

from ..support import LEVEL, Q, assert_certified, covers, needing, quietly

NAMED = ("HIGHS", "CLARABEL", "ECOS", "SCIP", "SCS", "OSQP", "SCIPY")


# Solvers, in a process of their own where they may crash or hang.

PRELUDE = """
import signal, warnings
import cvxpy as cp, numpy as np
from scipy import sparse, stats
import cvx_chance as cc

warnings.simplefilter("ignore")
signal.signal(signal.SIGINT, signal.default_int_handler)

def market_split(exact=False):
    '''Proving the least miss takes very long, and so does finding a point with none.'''
    weights = np.random.default_rng(0).integers(0, 100, (6, 50))
    x, miss = cp.Variable(50, boolean=True), cp.Variable(6)
    off = weights @ x - weights.sum(axis=1) // 2
    room = cc.prob(cp.sum(x) <= cc.Random(stats.norm(45, 2))) >= 0.9
    rules = [off <= miss, -off <= miss, room] + [miss == 0] * exact
    return cp.Problem(cp.Minimize(cp.sum(miss)), rules)

def dense_factors():
    '''A sparse program whose factors fill in, so that even one step of a solver is long.'''
    n, rng = 12_000, np.random.default_rng(0)
    where = np.repeat(np.arange(n), 6), rng.integers(0, n, 6 * n)
    A = sparse.csr_array((rng.uniform(0.5, 1.5, 6 * n), where), shape=(n, n))
    x = cp.Variable(n, nonneg=True)
    service = cc.prob(x[:2] >= cc.Random(stats.norm([1.0, 1.0], 0.5))) >= 0.9
    return cp.Problem(cp.Minimize(cp.sum(x)), [A @ x >= 1, service])
"""


def run_apart(code, interrupt=False):
    """The exit code and last line of a script, which prints "ready" before it solves."""
    command = [sys.executable, "-u", "-c", PRELUDE + textwrap.dedent(code)]
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as child:
        try:
            assert child.stdout.readline().strip() == "ready"
            if interrupt:
                time.sleep(1.5)  # for the solver to have begun
                child.send_signal(signal.SIGINT)
            child.wait(timeout=90)
        except subprocess.TimeoutExpired:
            return None, "it hangs"
        finally:
            child.kill()
        return child.returncode, child.stdout.read().strip().rpartition("\n")[2]


@pytest.mark.parametrize(
    "options", [{"solver": "ipm"}, {"solver": "ipm", "run_crossover": "off"}, {"presolve": "on"}]
)
def test_no_method_of_highs_crashes(options):
    """Two i.i.d. rows cost 2Q, whichever method HiGHS uses."""
    code = f"""
        y = cp.Variable(2)
        service = cc.prob(y >= cc.Random(stats.norm([1.0, 1.0], 0.5))) >= 0.9
        problem = cp.Problem(cp.Minimize(cp.sum(y)), [service])
        print("ready")
        problem.solve(method="chance", solver="HIGHS", highs_options={options})
        print(problem.status, format(problem.value, ".3f"))
    """
    assert run_apart(code) == (0, f"optimal {2 * Q:.3f}")


def test_time_limit_holds_beside_scip_params():
    """Without the limit this would not end."""
    code = """
        problem = market_split()
        print("ready")
        options = {"scip_params": {"randomization/randomseedshift": 1}}
        print(cc.solve(problem, solver="SCIP", time_limit=1, **options).status)
    """
    assert run_apart(code) == (0, "user_limit")


def test_time_limit_holds_beside_scipy_options():
    """Without the limit this would not end."""
    code = """
        problem = market_split()
        print("ready")
        options = {"scipy_options": {"presolve": True}}
        print(cc.solve(problem, solver="SCIPY", time_limit=1, **options).status)
    """
    assert run_apart(code) == (0, "user_limit")


@pytest.mark.parametrize("solver", [needing(name) for name in NAMED])
def test_time_limit_holds_on_a_continuous_master(solver):
    """Without the limit this would not end."""
    code = f"""
        problem = dense_factors()
        print("ready")
        print(cc.solve(problem, solver="{solver}", time_limit=0.5).status)
    """
    assert run_apart(code) == (0, "user_limit")


def test_scip_out_of_time_with_no_point_is_a_user_limit():
    """The guide's table gives user_limit for a limit, with a point only if one was found."""
    code = """
        problem = market_split(exact=True)
        print("ready")
        print(cc.solve(problem, solver="SCIP", time_limit=1).status)
    """
    assert run_apart(code) == (0, "user_limit")


@pytest.mark.parametrize(
    ("model", "solver"),
    [
        *(("market_split", name) for name in ("HIGHS", "SCIP", "SCIPY")),
        *(("dense_factors", name) for name in ("HIGHS", "SCS", "OSQP")),
    ],
)
def test_ctrl_c_stops_a_long_solve(model, solver):
    """The errors page says that Ctrl-C is an error that leaves the problem as it was."""
    code = f"""
        problem = {model}()
        print("ready")
        try:
            cc.solve(problem, solver="{solver}")
        except KeyboardInterrupt:
            print("interrupted", problem.status, problem.variables()[0].value)
    """
    assert run_apart(code, interrupt=True) == (0, "interrupted None None")


# The bound of an integer master.


def knapsack():
    """A problem with one random capacity, and its optimum in plain CVXPY at that row's quantile."""
    rng = np.random.default_rng(0)
    weights = rng.integers(20, 100, (3, 25)).astype(float)
    worth, room = weights.mean(axis=0) + rng.integers(0, 15, 25), weights.sum(axis=1) / 2
    x, capacity = cp.Variable(25, boolean=True), stats.norm(room[0], 5)
    objective, certain = cp.Maximize(worth @ x), weights[1:] @ x <= room[1:]
    by_hand = cp.Problem(objective, [certain, weights[0] @ x <= capacity.ppf(1 - LEVEL)])
    best = by_hand.solve(solver=cp.HIGHS, mip_rel_gap=0)
    service = cc.prob(weights[0] @ x <= cc.Random(capacity)) >= LEVEL
    return cp.Problem(objective, [certain, service]), best


def test_bound_is_not_assumed_of_a_solver_that_was_given_its_own_gap():
    """The optimum is that of the same knapsack in plain CVXPY, and the bounds must enclose it."""
    pytest.importorskip("ecos")
    problem, best = knapsack()
    result = quietly(problem, solver=cp.ECOS_BB, gap=2e-3, mi_rel_eps=0.2)
    assert result.lower_bound - 1e-6 <= best <= result.upper_bound + 1e-6


def test_scip_stopping_at_the_gap_asked_for_is_optimal():
    """The optimum is that of the same knapsack in plain CVXPY; SCIP's "gaplimit" is a success."""
    problem, best = knapsack()
    result = quietly(problem, solver=cp.SCIP, gap=0.01)
    assert result.status == cp.OPTIMAL
    assert 0.99 * best <= result.value <= best + 1e-6 <= result.upper_bound + 2e-6


def test_scip_bound_is_kept_when_it_stops_at_a_limit():
    """The bound wanted is the one that SCIP proves for the same model in plain CVXPY."""
    x = cp.Variable(25, boolean=True)
    i, j = np.triu_indices(25, 1)
    clash = (i * j + i + j) % 3 > 0
    weights = np.random.default_rng(0).integers(0, 100, (4, 30))
    z, miss = cp.Variable(30, boolean=True), cp.Variable(4)
    off = weights @ z - weights.sum(axis=1) // 2
    rules = [x[i[clash]] + x[j[clash]] <= 1, off <= miss, -off <= miss]
    service = cc.prob(cp.sum(x) <= cc.Random(stats.norm(30, 2))) >= LEVEL
    objective = cp.Maximize(100 * cp.sum(x) - cp.sum(miss))
    options = {"solver": cp.SCIP, "scip_params": {"limits/nodes": 5}}
    by_hand = cp.Problem(objective, rules)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        by_hand.solve(**options)
    proved = -by_hand.solver_stats.extra_stats["model"].getDualbound()
    result = quietly(cp.Problem(objective, [*rules, service]), **options)
    assert result.upper_bound <= 1.1 * proved


def test_a_solver_without_an_adapter_says_that_it_gives_no_integer_bound():
    pytest.importorskip("ecos")
    problem, best = knapsack()
    with pytest.warns(cc.ChanceWarning, match="no integer bound.*ECOS_BB"):
        result = cc.solve(problem, solver=cp.ECOS_BB)
    assert result.status == cp.OPTIMAL_INACCURATE
    assert result.value <= best + 1e-6 < result.upper_bound


@pytest.mark.parametrize("solver", ["HIGHS", "SCIP", "SCIPY", needing("GUROBI")])
def test_an_integer_bound_counts_the_objective_s_constant(solver):
    problem, best = knapsack()
    shifted = cp.Problem(cp.Maximize(problem.objective.expr - best + 1), problem.constraints)
    assert_certified(cc.solve(shifted, solver=solver), 1.0)


@pytest.mark.parametrize("solver", [needing(name) for name in NAMED])
@pytest.mark.parametrize("squared", [False, True])
def test_every_named_solver_gives_the_optimum(solver, squared):
    y = cp.Variable(2)
    cost = cp.sum_squares(y) if squared and solver != "SCIPY" else cp.sum(y)
    result = cc.solve(cp.Problem(cp.Minimize(cost), [covers(y) >= LEVEL]), solver=solver)
    assert_certified(result, 2 * Q if cost.is_affine() else 2 * Q**2)


@pytest.mark.parametrize("solver", ["HIGHS", needing("SCIP")])
@pytest.mark.parametrize("centre", [1, 2])
def test_whole_numbers_at_the_tip_of_a_cone(solver, centre):
    """At the optimum the square is zero, and its limit is met with equality."""
    count, limit = cp.Variable(integer=True), cp.Variable(integer=True)
    noise = cc.Random(stats.norm(-centre / 2))
    mean = cc.expectation(noise + cp.square(count - centre) + count / 2)
    rows = [mean <= limit + 1, count >= 0, count <= 6, limit >= -6, limit <= 6]
    result = cc.solve(cp.Problem(cp.Minimize(2 * count + 5 * limit), rows), solver=solver)
    assert result.value == pytest.approx(2 * centre - 5)


@pytest.mark.parametrize("solver", ["HIGHS", needing("SCIP")])
def test_whole_numbers_on_the_boundary_of_a_cone(solver):
    """At the corner (-3, 3), the draws (1, 3) tie. Only (2, 3) and (any, 4) fail, which is 2.7%."""
    x, draws = cp.Variable(2, integer=True), cc.Random(stats.binom([2, 4], [0.5, 0.3]))
    fits = cc.prob(draws[1] * cp.square(x[0] - 1) <= draws[0] * x[0] + 51, draws <= x + 51)
    problem = cp.Problem(cp.Minimize([2, -1] @ x), [fits >= 0.95, x >= -3, x <= 3])
    assert cc.solve(problem, solver=solver).value == pytest.approx(-9)
