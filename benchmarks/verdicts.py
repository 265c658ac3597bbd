"""Generated models in disguise, against their known answers.

python -m benchmarks.verdicts [--models 5000] [--first 0] [--solver NAME] [--processes 2]

Each seed gives one model, a form and a set of disguises. Every fault is listed with its seed.
"""

import argparse
import multiprocessing
import sys
import warnings
from collections import Counter
from dataclasses import dataclass
from functools import partial

import cvxpy as cp
import numpy as np

import cvx_chance as cc

from . import generator
from .disguises import DISGUISES, write

RIGHT, UNSOLVED, WRONG = "right", "unsolved", "wrong"


@dataclass
class Judged:
    seed: int
    kind: str
    expected: str
    disguises: list
    outcome: str
    detail: str


def case(seed, form=None):
    rng = np.random.default_rng(seed)
    model = generator.draw(rng, generator.KINDS[seed % len(generator.KINDS)])
    share = rng.choice([0.15, 0.35, 0.6])
    disguises = [name for name in DISGUISES if rng.random() < share]
    return model, disguises, write(rng, model, disguises, form)


def judge(seed, form=None, **options):
    model, disguises, written = case(seed, form)
    judged = partial(Judged, seed, model.kind, str(model.status), [written.form, *disguises])
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", cc.ChanceWarning)
            result = cc.solve(written.problem, **options)
    except Exception as error:
        return judged(UNSOLVED, f"{type(error).__name__}: {error}")
    told = f"{result.status} at {result.value}, not {written.money * model.optimum}"
    if fault := _fault(model, written, result):
        return judged(WRONG, f"{fault}: {told}")
    return judged(RIGHT if result.status == model.status else UNSOLVED, told)


def _fault(model, written, result):
    if result.status in (cp.OPTIMAL, cp.INFEASIBLE, cp.UNBOUNDED) and result.status != model.status:
        return "the verdict"
    terms = abs(model.cost) @ model.point
    slack = 1e-8 * terms + 1e-7 + 100 * written.blur
    for each in (*result.history, result):
        low, high = sorted(np.array([each.lower_bound, each.upper_bound]) / written.money)
        if not low - slack <= model.optimum <= high + slack + 1e-7 * terms:
            return f"the bounds {low:.9g} and {high:.9g}"
    if written.variable.value is None:
        return ""
    x = written.point()
    if model.violation(x) > 1e-6 + 10 * written.blur:
        return f"a constraint, by {model.violation(x):.2g}"
    if model.risk(x, 1e-12 + 10 * written.blur) > (1 - model.level) * (1 + 1e-6):
        return "the level"
    off = abs(result.value / written.money - model.optimum)
    return "the value" * bool(
        result.status == cp.OPTIMAL and off > 1.1e-6 * abs(model.optimum) + slack
    )


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--models", type=int, default=5000)
    parser.add_argument("--first", type=int, default=0, help="the first seed")
    parser.add_argument("--solver", help="name this solver, and leave out what it cannot take")
    parser.add_argument("--processes", type=int, default=2)
    arguments = parser.parse_args()
    seeds = range(arguments.first, arguments.first + arguments.models)
    counts = Counter()
    with multiprocessing.get_context("spawn").Pool(arguments.processes) as pool:
        for each in pool.imap(partial(judge, solver=arguments.solver, time_limit=20), seeds, 7):
            if arguments.solver and each.detail.startswith("NoSolverError"):
                continue
            for group in (each.kind, each.expected, "all"):
                counts[group, each.outcome] += 1
            if each.outcome != RIGHT:
                print(each.seed, each.kind, each.outcome, each.disguises, each.detail, flush=True)
    print("\n| models | right | unsolved | wrong |\n|---|---|---|---|")
    for group in (*generator.KINDS, cp.OPTIMAL, cp.INFEASIBLE, cp.UNBOUNDED, "all"):
        cells = " | ".join(f"{counts[group, outcome]:,}" for outcome in (RIGHT, UNSOLVED, WRONG))
        print(f"| {group} | {cells} |")
    sys.exit(bool(counts["all", WRONG]))


if __name__ == "__main__":
    main()
