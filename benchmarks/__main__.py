"""The library against its alternatives: one table, the ratios that matter, and the scaling plot.

python -m benchmarks [--quick] [--plot FILE]
"""

import argparse
import time
from functools import partial

import cvxpy as cp
import numpy as np
from matplotlib.figure import Figure
from scipy import stats

import cvx_chance as cc

from . import methods, models
from .measure import measure

SIZES = {
    "transport": (10, 100, 1000, 10000),
    "covering": (10, 100, 400, 1000),
    "quadratic": (100,),
    "cone": (100,),
    "correlated": (50, 100),
}
HEADLINE = [("covering", 100), ("covering", 400), ("transport", 100), ("transport", 1000)]


def contenders(family, size):
    if family == "correlated":
        return ["default", "slsqp", "bonferroni", "deterministic"]
    small = ["slsqp"] * (size <= (100 if family in ("covering", "quadratic") else 10))
    return [
        "default",
        *["ray"] * (size <= 1000),
        "ipopt",
        *small,
        "log_normcdf",
        "bonferroni",
        "deterministic",
    ]


def table(most_rows):
    print(
        "| model | method | seconds | MB | rounds | cost | true probability |\n" + "|---" * 7 + "|"
    )
    runs = {}
    for family, sizes in SIZES.items():
        for size in (size for size in sizes if size <= most_rows):
            model, tiny = (
                getattr(models, family)(size),
                models.correlated(3) if family == "correlated" else models.covering(3),
            )
            for name in contenders(family, size):
                method = getattr(methods, name)
                run = runs[family, size, name] = measure(
                    partial(method, model), partial(method, tiny)
                )
                x, rounds = run.value or (None, None)
                cells = (
                    [run.failure, "", ""]
                    if run.failure
                    else [f"{run.seconds:.3g}", f"{run.megabytes:.0f}", rounds or ""]
                )
                cells += (
                    ["", ""]
                    if x is None
                    else [f"{model.objective(x):.8g}", f"{model.probability(x):.6f}"]
                )
                print(
                    f"| {family} {size} | {name} | " + " | ".join(map(str, cells)) + " |",
                    flush=True,
                )
    return runs


def resolve_share(model):
    """A re-solve's time over the first solve's, after each mean moves by up to 1%: the median."""
    rng, shares = np.random.default_rng(0), []
    for _ in range(9):
        shift = cp.Parameter(model.mean.size, value=0 * model.mean)
        demand = cc.Random(stats.norm(model.mean, model.deviation)) + shift
        problem = methods.chance_problem(model, demand)[1]
        first = cc.solve(problem).seconds
        shift.value = model.mean * rng.uniform(-0.01, 0.01, model.mean.size)
        shares.append(cc.solve(problem).seconds / first)
    return np.median(shares)


def list_ratio(model):
    """The time with a list of scalar distributions over that with one array-valued one."""

    def seconds(distribution):
        began = time.perf_counter()
        cc.solve(methods.chance_problem(model, cc.Random(distribution))[1])
        return time.perf_counter() - began

    listed = [stats.norm(*pair) for pair in zip(model.mean, model.deviation, strict=True)]
    whole = stats.norm(model.mean, model.deviation)
    return min(seconds(listed) for _ in range(3)) / min(seconds(whole) for _ in range(3))


def ratios(runs):
    def over(case, slower, faster):
        return runs[*case, slower].seconds / runs[*case, faster].seconds

    def row(name, value):
        print(f"| {name} | {value:.2f} |", flush=True)

    print("\n| ratio | value |\n|---|---|")
    speedups = [over(case, "ipopt", "default") for case in HEADLINE]
    for (family, size), speedup in zip(HEADLINE, speedups, strict=True):
        row(f"IPOPT's time over ours, {family} {size}", speedup)
    row("their geometric mean", stats.gmean(speedups))
    for case in (("transport", 10), ("covering", 10), ("transport", 1000)):
        row(
            "ours over one deterministic solve, {} {}".format(*case),
            over(case, "default", "deterministic"),
        )
    for size in SIZES["correlated"]:
        row(
            f"SLSQP's time over ours, correlated {size}",
            over(("correlated", size), "slsqp", "default"),
        )
    if ("transport", 10000, "default") in runs:
        large, small = (runs["transport", size, "default"].megabytes for size in (10000, 1000))
        row("memory, transport 10000 over 1000", large / small)
    for family, size in (("transport", 10), *HEADLINE):
        row(
            f"re-solve over first solve, {family} {size}",
            resolve_share(getattr(models, family)(size)),
        )
    row("list over array of distributions, transport 1000", list_ratio(models.transport(1000)))


def plot(runs, path):
    figure = Figure(figsize=(9, 3.8), layout="constrained")
    labels = {"default": "cvx_chance", "ipopt": "IPOPT", "deterministic": "one deterministic solve"}
    for ax, family in zip(
        figure.subplots(1, 2, sharey=True), ("transport", "covering"), strict=True
    ):
        for name, label in labels.items():
            sizes = [size for size in SIZES[family] if (family, size, name) in runs]
            ax.loglog(
                sizes, [runs[family, size, name].seconds for size in sizes], "o-", label=label
            )
        ax.set(title=family, xlabel="random rows")
        ax.grid(alpha=0.3)
    figure.axes[0].set_ylabel("seconds, model building included")
    figure.axes[0].legend()
    figure.savefig(path, dpi=110)


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--quick", action="store_true", help="leave out 10,000 rows")
    parser.add_argument("--plot", default="scaling.png", help="where to save the plot")
    arguments = parser.parse_args()
    runs = table(1000 if arguments.quick else 10000)
    ratios(runs)
    plot(runs, arguments.plot)


if __name__ == "__main__":
    main()
