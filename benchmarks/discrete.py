"""Sampled and Poisson transport, to a gap of 1e-4.

python -m benchmarks.discrete
"""

from functools import partial

import cvxpy as cp
import numpy as np
from scipy import stats

import cvx_chance as cc

from . import methods, models
from .measure import measure

GAP = 1e-4


def scenarios(model, count):
    return np.random.default_rng(1).normal(model.mean, model.deviation, (count, model.mean.size))


def sampled(model, data):
    x, problem = methods.chance_problem(model, cc.Random.from_samples(data))
    result = cc.solve(problem, gap=GAP)
    return result.status, result.value, (model.rows @ x.value >= data).all(axis=1).mean()


def big_m(model, data):
    """One indicator a scenario, with the scenario's own demand as its M."""
    x, objective, constraints = model.build()
    y, failed = cp.Variable(model.mean.size), cp.Variable(len(data), boolean=True)
    covered = [y >= demand * (1 - failed[index]) for index, demand in enumerate(data)]
    few = cp.sum(failed) <= np.floor((1 - model.level) * len(data) + 1e-9)
    problem = cp.Problem(objective, [*constraints, model.rows @ x == y, *covered, few])
    problem.solve(cp.HIGHS, mip_rel_gap=GAP)
    return problem.status, problem.value, (model.rows @ x.value >= data).all(axis=1).mean()


def poisson(model):
    law = stats.poisson(model.mean)
    x, problem = methods.chance_problem(model, cc.Random(law))
    result = cc.solve(problem, gap=GAP)
    return result.status, result.value, law.cdf(model.rows @ x.value).prod()


def main():
    small, large = models.transport(20), models.transport(100)
    cases = {
        "20 rows, 200 scenarios": partial(sampled, small, scenarios(small, 200)),
        "the same, by big-M": partial(big_m, small, scenarios(small, 200)),
        "100 rows, 2,000 scenarios": partial(sampled, large, scenarios(large, 2000)),
        "200 Poisson rows": partial(poisson, models.transport(200)),
    }
    print("| model | seconds | MB | status | cost | true probability |\n" + "|---" * 6 + "|")
    seconds = []
    for name, call in cases.items():
        run = measure(call, limit=300)
        seconds.append(run.seconds)
        outcome = run.failure or "{} | {:.1f} | {:.4f}".format(*run.value)
        print(f"| {name} | {run.seconds:.3g} | {run.megabytes:.0f} | {outcome} |", flush=True)
    print(f"\nbig-M takes {seconds[1] / seconds[0]:.0f} times as long")


if __name__ == "__main__":
    main()
