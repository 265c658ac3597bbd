"""Correlated rows with one factor, whose true probability is a one-dimensional integral.

python -m benchmarks.correlated [accuracy | speed]
"""

import sys
from functools import partial
from itertools import product

import numpy as np
from scipy import stats

import cvx_chance as cc

from . import methods, models
from .measure import measure

SEEDS = {5: 40, 20: 12, 50: 5, 100: 3}


def accuracy():
    print(
        "| rows | solves | not optimal | level missed | most risk unused | optimum outside bounds "
        "| stated error exceeded | most rounds |\n" + "|---" * 8 + "|"
    )
    for size, seeds in SEEDS.items():
        found = []
        for level, least, seed in product((0.9, 0.99, 0.999), (0.3, -0.9), range(seeds)):
            model = models.correlated(size, seed, level, least)
            x, problem = methods.chance_problem(model)
            result, service = cc.solve(problem, rng=seed), problem.constraints[-1]
            truth = model.probability(x.value)
            optimum = model.objective(methods.exact_one_factor(model)[0])
            found.append(
                [
                    result.status != "optimal",
                    truth < level,
                    (truth - level) / (1 - level),
                    not result.lower_bound <= optimum <= result.upper_bound,
                    abs(service.probability - truth) > service.probability_error,
                    result.rounds,
                ]
            )
        total, most = np.sum(found, axis=0), np.max(found, axis=0)
        print(
            f"| {size} | {len(found)} | {total[0]:.0f} | {total[1]:.0f} | {most[2]:.1%} | "
            f"{total[3]:.0f} | {total[4]:.0f} | {most[5]:.0f} |",
            flush=True,
        )


def speed():
    print("| rows | level | solve, s | MB | one SciPy cdf, s | ratio |\n" + "|---" * 6 + "|")
    for size, level in product((50, 100), (0.9, 0.999)):
        model = models.correlated(size, level=level)
        ours = measure(partial(methods.default, model))
        law = stats.multivariate_normal(model.mean, model.covariance())
        theirs = measure(partial(law.cdf, model.rows @ ours.value[0]), limit=600)
        print(
            f"| {size} | {level} | {ours.seconds:.2f} | {ours.megabytes:.0f} | "
            f"{theirs.seconds:.1f} | {ours.seconds / theirs.seconds:.3f} |",
            flush=True,
        )


if __name__ == "__main__":
    for part in (accuracy, speed):
        if part.__name__ in sys.argv[1:] or not sys.argv[1:]:
            part()
