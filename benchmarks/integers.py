"""Integer models that take a search, and what a time limit leaves of them.

python -m benchmarks.integers
"""

import warnings

import cvxpy as cp
import numpy as np
from scipy import stats

import cvx_chance as cc

from . import models
from .discrete import GAP, scenarios


def lot_sizing(periods=20):
    """Set-up 500, holding 1, capacity 600. The stock must last through all the periods."""
    mean = np.random.default_rng(0).uniform(50, 150, periods)
    made, set_up = cp.Variable(periods, nonneg=True), cp.Variable(periods, boolean=True)
    stock = cp.cumsum(made - cc.Random(stats.norm(mean, mean / 5)))
    cost = 500 * cp.sum(set_up) + cp.sum(cp.cumsum(made - mean))
    return cp.Minimize(cost), [made <= 600 * set_up], cc.prob(stock >= 0)


def whole_transport(suppliers, customers):
    model = models.transport(customers, suppliers=suppliers)
    x = cp.Variable(model.cost.size, integer=True)
    event = cc.prob(model.rows @ x >= cc.Random(stats.norm(model.mean, model.deviation)))
    return cp.Minimize(model.cost @ x), [x >= 0, model.usage @ x <= model.capacity], event


def many_scenarios(rows=20):
    model = models.transport(rows)
    x, objective, constraints = model.build()
    demand = cc.Random.from_samples(scenarios(model, 100_000))
    return objective, constraints, cc.prob(model.rows @ x >= demand)


CASES = [
    ("lot sizing", lot_sizing, (2, 10, 60)),
    *(
        (f"whole transport, {a} by {b}", lambda a=a, b=b: whole_transport(a, b), (60,))
        for a, b in ((40, 30), (20, 60), (12, 100))
    ),
    ("20 rows, 100,000 scenarios", many_scenarios, (5,)),
]


def main():
    print("| model | time limit, s | seconds | status | bounds apart | cost / Bonferroni's |")
    print("|---" * 6 + "|")
    warnings.simplefilter("ignore")
    for name, build, limits in CASES:
        objective, constraints, event = build()
        safe = cp.Problem(objective, constraints + event.bonferroni(models.LEVEL)).solve(cp.HIGHS)
        for limit in limits:
            problem = cp.Problem(objective, [*constraints, event >= models.LEVEL])
            result = cc.solve(problem, gap=GAP, time_limit=limit, progress=False)
            apart = 1 - result.lower_bound / result.upper_bound
            cells = f"{result.seconds:.1f} | {result.status} | {100 * apart:.2g}%"
            print(f"| {name} | {limit} | {cells} | {result.value / safe:.3f} |", flush=True)


if __name__ == "__main__":
    main()
