"""The library against a general nonlinear solver and the shortcuts, family by family.

python -m benchmarks [FAMILY ...] [--saved]

Every run goes to results.csv beside this file. The tables that are printed, and the plots in
docs/plots, are made from that file.
"""

import argparse
import csv
from functools import partial
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from scipy import stats

from . import methods, models
from .measure import measure

RESULTS = Path(__file__).with_name("results.csv")
PLOTS = Path(__file__).parents[1] / "docs" / "plots"
SIZES = {
    "transport": (10, 100, 1000, 10000),
    "covering": (10, 100, 400, 1000),
    "quadratic": (100, 400, 1000),
    "logistic": (100, 400, 1000),
    "cone": (100, 400, 1000),
    "portfolio": (100, 400, 1000),
    "semidefinite": (30, 100),
    "correlated": (20, 50, 100),
}
NAMES = {"ipopt": "IPOPT", "slsqp": "SLSQP"}


def rival(family):
    """IPOPT has no way to integrate a correlated probability."""
    return "slsqp" if family == "correlated" else "ipopt"


def contenders(family, size):
    shortcuts = ["bonferroni", "deterministic"]
    if family in ("transport", "covering") and size <= 1000:
        shortcuts += ["log_normcdf", *["ray"] * (size <= 100)]
    return ["default", rival(family), *shortcuts]


def run(family, size, name):
    method, build = getattr(methods, name), getattr(models, family)
    model, tiny = build(size), models.correlated(3) if name == "slsqp" else models.covering(3)
    found = measure(partial(method, model), partial(method, tiny))
    x, rounds = found.value or (None, None)
    record = {
        **{"family": family, "rows": size, "method": name},
        **{"seconds": f"{found.seconds:.4g}", "MB": f"{found.megabytes:.0f}", "rounds": rounds},
        "cost": found.failure or ("infeasible" if x is None else f"{model.objective(x):.8g}"),
        "probability": None if x is None else f"{model.probability(x):.6f}",
    }
    print(*record.values(), flush=True)
    return record


def column(records, family, method, field="seconds"):
    own = [r for r in records if (r["family"], r["method"]) == (family, method)]
    return np.array([float(record[field]) for record in own])


def table(records, family):
    """Print one family's table, and return its rival's times over ours."""
    other = rival(family)
    ours, theirs, plain = (column(records, family, m) for m in ("default", other, "deterministic"))
    memory = zip(*(column(records, family, m, "MB") for m in ("default", other)), strict=True)
    name = NAMES[other]
    print(
        f"\n{family}\n\n| rows | ours, s | {name}, s | {name} / ours | ours / deterministic |",
        end="",
    )
    print(f" MB, ours and {name}'s |\n" + "|---" * 6 + "|")
    for size, a, b, c, (own, its) in zip(SIZES[family], ours, theirs, plain, memory, strict=True):
        print(
            f"| {size:,} | {a:.3g} | {b:.3g} | {b / a:.2f} | {a / c:.1f} | {own:.0f}, {its:.0f} |"
        )
    return {f"{family} {size}": r for size, r in zip(SIZES[family], theirs / ours, strict=True)}


def plot(records, family):
    figure = Figure(figsize=(5.2, 2.8), layout="constrained")
    ax, other, sizes = figure.subplots(), rival(family), SIZES[family]
    labels = {
        "default": "cvx_chance",
        other: NAMES[other],
        "deterministic": "one deterministic solve",
    }
    for name, label in labels.items():
        ax.loglog(sizes, column(records, family, name), "o-", label=label)
    ax.set(title=family, xlabel="random rows", ylabel="seconds, with model building")
    ax.set_xticks(sizes, [f"{size:,}" for size in sizes])
    ax.set_xticks([], minor=True)
    ax.grid(alpha=0.3)
    ax.legend(fontsize="small")
    PLOTS.mkdir(exist_ok=True)
    figure.savefig(PLOTS / f"{family}.png", dpi=90)


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("families", nargs="*", help=f"any of {', '.join(SIZES)}; all by default")
    parser.add_argument("--saved", action="store_true", help="run nothing, and report the file")
    arguments = parser.parse_args()
    chosen = [] if arguments.saved else arguments.families or [*SIZES]
    saved = csv.DictReader(RESULTS.read_text().splitlines()) if RESULTS.exists() else []
    records = [record for record in saved if record["family"] not in chosen]
    for family in chosen:
        records += [run(family, n, name) for n in SIZES[family] for name in contenders(family, n)]
    with RESULTS.open("w", newline="") as file:
        writer = csv.DictWriter(file, [*records[0]], lineterminator="\n")
        writer.writeheader()
        writer.writerows(records)

    ratios = {}
    for family in (family for family in SIZES if column(records, family, "default").size):
        ratios |= table(records, family)
        plot(records, family)
    print(f"\nGeometric mean over {len(ratios)} models: {stats.gmean([*ratios.values()]):.2f}")
    for word, pick in (("Best", max), ("Worst", min)):
        name = pick(ratios, key=ratios.get)
        print(f"{word}: {name}, {ratios[name]:.2f}")


if __name__ == "__main__":
    main()
