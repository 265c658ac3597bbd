"""The library as a guest in its process: pickles, threads, forks and signals."""

import sys
import warnings

import cvxpy as cp
import pytest
from scipy import stats

import cvx_chance as cc

from .support import on_linux, printed_by


def test_pickled_problem_has_the_same_answer_in_a_fresh_process(tmp_path):
    """As under joblib, Dask or a spawned pool. New variables there must not take its ids."""
    printed_by(
        """
        import pickle
        x = cp.Variable(3, nonneg=True)
        met = cc.prob(x >= cc.Random(stats.norm([1, 2, 3], 1)))
        with open(sys.argv[1], "wb") as file:
            pickle.dump(cp.Problem(cp.Maximize(met), [cp.sum(x) <= 9]), file)
        """,
        tmp_path / "problem",
    )
    told = printed_by(
        """
        import pickle
        with open(sys.argv[1], "rb") as file:
            print(cc.solve(pickle.load(file)).value)
        """,
        tmp_path / "problem",
    )
    assert float(told) == pytest.approx(stats.norm.cdf(1) ** 3, rel=1e-5)


@on_linux
def test_frontier_in_forked_processes_after_a_large_cone_solve():
    """Clarabel's threads would not survive a fork, and the child would wait for them."""
    told = printed_by(
        """
        import multiprocessing
        from concurrent.futures import ProcessPoolExecutor
        A, x = np.random.default_rng(0).normal(size=(400, 400)), cp.Variable(400)
        met = cc.prob(x[0] >= cc.Random(stats.norm())) >= 0.9
        problem = cp.Problem(cp.Minimize(cp.norm(A @ x - 1) + cp.norm(x)), [met])
        value = cc.solve(problem).value
        with ProcessPoolExecutor(1, multiprocessing.get_context("fork")) as pool:
            print(cc.frontier(problem, met, [0.9], executor=pool).values[0] / value)
        """,
        seconds=30,
    )
    assert float(told) == pytest.approx(1, rel=1e-5)


def test_solves_in_threads_leave_warnings_and_the_recursion_limit_alone():
    """Saving and restoring either of them is not safe across threads."""
    told = printed_by(
        """
        from concurrent.futures import ThreadPoolExecutor
        def solve(mean):
            x = cp.Variable(3)
            met = cc.prob(x >= cc.Random(stats.norm(np.full(3, mean)))) >= 0.9
            return cc.solve(cp.Problem(cp.Minimize(cp.norm(x)), [met])).value
        solve(1.0)
        filters, limit = list(warnings.filters), sys.getrecursionlimit()
        sys.setswitchinterval(1e-4)
        with ThreadPoolExecutor(4) as pool:
            list(pool.map(solve, np.arange(40.0)))
        added = [new for new in warnings.filters if new not in filters]
        print(added, sys.getrecursionlimit() - limit)
        """
    )
    assert told == "[] 0"


@on_linux
def test_scip_in_a_program_that_ignores_its_children():
    """Daemons ignore SIGCHLD, and the child that ran SCIP is then gone when waited for."""
    pytest.importorskip("pyscipopt")
    told = printed_by(
        """
        import signal
        signal.signal(signal.SIGCHLD, signal.SIG_IGN)
        A, x = np.random.default_rng(0).integers(1, 100, (60, 120)), cp.Variable(120, boolean=True)
        fits = cc.prob(A @ x <= cc.Random(stats.norm(np.full(60, 12_000), 10)), joint=False) >= 0.9
        print(cc.solve(cp.Problem(cp.Maximize(cp.sum(x)), [fits]), solver="SCIP").value)
        """
    )
    assert float(told) == 120


def test_an_unpickled_problem_takes_new_constraints(tmp_path):
    """The new variable is made before any solve, and must not pass for the old one."""
    printed_by(
        """
        import pickle
        x = cp.Variable()
        problem = cp.Problem(cp.Minimize(x), [cc.prob(x >= cc.Random(stats.norm())) >= 0.9])
        with open(sys.argv[1], "wb") as file:
            pickle.dump(problem, file)
        """,
        tmp_path / "problem",
    )
    told = printed_by(
        """
        import pickle
        with open(sys.argv[1], "rb") as file:
            problem = pickle.load(file)
        print(cc.solve(problem, *[cp.Variable() >= 5 for _ in range(3)]).value)
        """,
        tmp_path / "problem",
    )
    assert float(told) == pytest.approx(stats.norm.ppf(0.9))


@pytest.mark.parametrize("solver", [None, "SCS", "ECOS"])
def test_a_solve_touches_neither_warning_filters_nor_the_recursion_limit(solver, monkeypatch):
    def forbidden(*arguments, **options):
        raise AssertionError("this changes the whole process")

    x = cp.Variable(2)
    covered = cc.prob(cp.abs(x - cc.Random(stats.logistic([3, 4]))) <= 6) >= 0.9
    with monkeypatch.context() as patched:
        patched.setattr(warnings, "catch_warnings", forbidden)
        patched.setattr(sys, "setrecursionlimit", forbidden)
        result = cc.solve(cp.Problem(cp.Minimize(cp.norm(x)), [covered]), solver=solver)
    assert result.status == cp.OPTIMAL
