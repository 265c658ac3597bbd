"""The optimum by level."""

import multiprocessing
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor

import numpy as np
import pytest

import cvx_chance as cc
from benchmarks import methods, models

from ..support import refinery, refinery_optimum
from .common import LEVELS, state


def test_frontier_leaves_the_problem_as_it_was(solved, capsys):
    before = state(solved)
    curve = cc.frontier(solved.problem, solved.service, LEVELS, progress=True)
    assert curve.values == pytest.approx([refinery_optimum(level) for level in LEVELS], rel=1e-6)
    assert [2, 3] @ curve.results[1].value_of(solved.x) == pytest.approx(curve.values[1])
    assert state(solved) == before
    assert "3 of 3" in capsys.readouterr().err


def test_frontier_marks_infeasible_levels():
    case = refinery(capacity=60)
    curve = cc.frontier(case.problem, case.service, [0.9, 0.999, 0.95])
    assert (curve.feasible.tolist(), curve.values[1]) == ([True, False, True], np.inf)
    assert "infeasible" in str(curve)
    assert (case.x.value, case.problem.status) == (None, None)


def test_frontier_reuses_cuts():
    problem = methods.chance_problem(models.covering(40))[1]

    def work(**options):
        curve = cc.frontier(
            problem, problem.constraints[-1], np.linspace(0.95, 0.951, 4), **options
        )
        return sum(result.rounds for result in curve.results)

    assert work() < work(warm_start=False)


def assert_parallel_frontier(executor):
    case = refinery()
    curve = cc.frontier(case.problem, case.service, LEVELS, executor=executor)
    assert curve.values == pytest.approx([refinery_optimum(level) for level in LEVELS], rel=1e-6)
    assert [2, 3] @ curve.results[0].value_of(case.x) == pytest.approx(curve.values[0])
    assert case.x.value is None


def test_frontier_on_threads():
    with ThreadPoolExecutor(3) as executor:
        assert_parallel_frontier(executor)


def test_frontier_on_fresh_processes():
    with ProcessPoolExecutor(2, multiprocessing.get_context("spawn")) as executor:
        assert_parallel_frontier(executor)


def test_frontier_on_a_dask_cluster():
    from dask.distributed import Client, LocalCluster

    settings = {
        "host": "127.0.0.1",
        "dashboard_address": None,
        "worker_dashboard_address": "127.0.0.1:0",
    }
    settings["scheduler_kwargs"] = {"dashboard_address": "127.0.0.1:0"}
    with (
        LocalCluster(n_workers=2, threads_per_worker=2, **settings) as cluster,
        Client(cluster) as client,
    ):
        assert_parallel_frontier(client.get_executor())
