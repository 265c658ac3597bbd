"""Data as coefficients, beside what one would otherwise write.

python -m benchmarks.scenarios FOLDER [knapsacks] [value_at_risk] [confidence]

FOLDER holds cases.json, with reference values, and data/scenario_knapsacks.
"""

import json
from functools import partial

import cvxpy as cp
import numpy as np
from scipy import stats

import cvx_chance as cc

from .measure import measure, run_parts


def read_knapsack(path):
    lines = [
        np.array(line.strip(", ").split(","), dtype=float) for line in path.read_text().split()
    ]
    items, rows, count = lines[0].astype(int)
    return lines[1], np.reshape(lines[2:-1], (count, rows, items)), lines[-1]


def knapsack(data, level, binary, by_big_m):
    """The textbook's constant is the most that a row can exceed its capacity over the box."""
    profit, weights, capacity = data
    x = cp.Variable(profit.size, boolean=binary)
    constraints = [x >= 0, x <= 1]
    if not by_big_m:
        fits = cc.prob(cc.Random.from_samples(weights) @ x <= capacity) >= level
        result = cc.solve(cp.Problem(cp.Maximize(profit @ x), [*constraints, fits]))
        return result.value if result.status == cp.OPTIMAL else np.nan
    count, fails = len(weights), cp.Variable(len(weights), boolean=True)
    most, limits = (
        (weights.clip(0).sum(axis=2) - capacity).clip(0).ravel(),
        np.tile(capacity, count),
    )
    excused = cp.multiply(most, fails[np.arange(count).repeat(capacity.size)])
    constraints += [weights.reshape(-1, profit.size) @ x <= limits + excused]
    constraints += [cp.sum(fails) <= round((1 - level) * count)]
    return cp.Problem(cp.Maximize(profit @ x), constraints).solve(cp.HIGHS, mip_rel_gap=1e-6)


def knapsacks(folder):
    print(
        "| instance | decisions | value / known - 1 | seconds | big-M's time / ours |\n"
        + "|---" * 5
        + "|"
    )
    ratios, tiny = [], (np.ones(2), np.arange(1.0, 11).reshape(5, 1, 2), np.array([9.0]))
    for name, level, *known in json.loads((folder / "cases.json").read_text())[
        "scenario_knapsacks"
    ]["values"]:
        data = read_knapsack(folder / "data" / "scenario_knapsacks" / f"ccmknap-{name}.csv")
        for binary, best in zip((False, True), known, strict=True):
            ours, theirs = (
                measure(
                    partial(knapsack, data, level, binary, way),
                    partial(knapsack, tiny, 0.8, binary, way),
                )
                for way in (False, True)
            )
            ratios.append(theirs.seconds / ours.seconds)
            cells = f"{ours.value / best - 1:.0e} | {ours.seconds:.2f} | {ratios[-1]:.1f}"
            print(f"| {name} | {'binary' if binary else 'continuous'} | {cells} |", flush=True)
    print(f"\nGeometric mean: {stats.gmean(ratios):.1f}")


def returns(days, assets=20):
    rng = np.random.default_rng(0)
    beta, noise, drift = (rng.uniform(*ends, assets) for ends in ((0.4, 1.4), (0.7, 2), (0, 0.1)))
    return (
        drift + np.outer(rng.standard_t(4, days), beta) + noise * rng.standard_t(4, (days, assets))
    )


def least_value_at_risk(table, **options):
    w = cp.Variable(table.shape[1], nonneg=True)
    loss = cc.quantile(-cc.Random.from_samples(table) @ w, 0.95)
    result = cc.solve(cp.Problem(cp.Minimize(loss), [cp.sum(w) == 1]), **options)
    return (
        np.quantile(-table @ w.value, 0.95, method="inverted_cdf"),
        result.lower_bound,
        result.status,
    )


def least_cvar(table):
    w = cp.Variable(table.shape[1], nonneg=True)
    cp.Problem(cp.Minimize(cp.cvar(-table @ w, 0.95)), [cp.sum(w) == 1]).solve(cp.CLARABEL)
    return np.quantile(-table @ w.value, 0.95, method="inverted_cdf")


def value_at_risk(folder):
    print(
        "| days by assets | time limit | status | value at risk | bound | CVaR plan's "
        "| seconds | time / CVaR's | MB |"
    )
    print("|---" * 9 + "|")
    tiny = returns(20, 2)
    for days, assets, limit in ((150, 20, None), (1000, 20, 10), (10_000, 50, None)):
        table = returns(days, assets)
        ours = measure(
            partial(least_value_at_risk, table, time_limit=limit),
            partial(least_value_at_risk, tiny),
        )
        theirs = measure(partial(least_cvar, table), partial(least_cvar, tiny))
        value, bound, status = ours.value
        cells = f"{limit or 'none'} | {status} | {value:.6f} | {bound:.3f} | {theirs.value:.6f}"
        cells += (
            f" | {ours.seconds:.1f} | {ours.seconds / theirs.seconds:.0f} | {ours.megabytes:.0f}"
        )
        print(f"| {days:,} by {assets} | {cells} |", flush=True)


def confidence(folder, sets=200):
    """Five normal assets, whose true value at risk and optimum are known."""
    mean, deviation = np.linspace(0.5, 1.5, 5), np.linspace(1, 3, 5)
    w, t = cp.Variable(5, nonneg=True), cp.Variable()

    def solved(gain):
        cc.solve(
            cp.Problem(cp.Minimize(t), [cp.sum(w) == 1, cc.prob(-gain @ w <= t) >= 0.9]),
            gap=1e-3,
            time_limit=0.3 if gain.shape and plain else None,
        )
        return t.value, stats.norm(-mean @ w.value, np.linalg.norm(deviation * w.value)).cdf(
            t.value
        )

    plain = False
    best, spread = (
        solved(cc.Random(stats.norm(mean, deviation)))[0],
        np.linalg.norm(deviation * w.value),
    )
    print(
        "| scenarios | confidence | data sets that meet 0.9 | mean true probability "
        "| mean cost over the optimum, in deviations |"
    )
    print("|---" * 5 + "|")
    for count, asked in ((200, None), (200, 0.95), (2000, 0.95)):
        tables, plain = (
            (
                np.random.default_rng(seed).normal(mean, deviation, (count, 5))
                for seed in range(sets)
            ),
            asked is None,
        )
        costs, chances = np.array(
            [solved(cc.Random.from_samples(table, confidence=asked)) for table in tables]
        ).T
        cells = f"{(chances >= 0.9).mean():.1%} | {chances.mean():.3f}"
        cells += f" | {(costs.mean() - best) / spread:.2f}"
        print(f"| {count:,} | {asked or 'none'} | {cells} |", flush=True)


if __name__ == "__main__":
    run_parts([knapsacks, value_at_risk, confidence], __doc__, takes_folder=True)
