"""What some ways of writing a model cost, each beside its plainest form.

python -m benchmarks.ratios
"""

from functools import partial

import cvxpy as cp
import numpy as np
from scipy import stats

import cvx_chance as cc

from . import methods, models
from .measure import measure


def solved(problem):
    result = cc.solve(problem)
    assert result.status == cp.OPTIMAL
    return result


def two_limits(model, width):
    """The surplus too must stay within ``width``, unless that is None."""
    x, objective, constraints = model.build()
    supply, demand = model.rows @ x, cc.Random(stats.norm(model.mean, model.deviation))
    rows = [supply >= demand] if width is None else [supply >= demand, supply <= demand + width]
    return solved(cp.Problem(objective, [*constraints, cc.prob(*rows) >= model.level])).value


def separate(model, by_hand):
    """A constraint a row, in a list."""
    x, objective, constraints = model.build()
    law, supply = stats.norm(model.mean, model.deviation), cp.Variable(model.mean.size)
    constraints.append(supply == model.rows @ x)
    if by_hand:
        rows = [supply[i] >= quantile for i, quantile in enumerate(law.ppf(model.level))]
        return cp.Problem(objective, constraints + rows).solve(cp.HIGHS)
    demand = cc.Random(law)
    rows = [cc.prob(supply[i] >= demand[i]) >= model.level for i in range(supply.size)]
    return solved(cp.Problem(objective, constraints + rows)).value


def entry_by_entry(draw_is, by_hand, count=2000, level=0.95):
    """One vector of constraints, each with a right side, a factor or five normal coefficients."""
    rng, x = np.random.default_rng(0), cp.Variable(count, nonneg=True)
    mean, z = rng.uniform(1, 2, count), stats.norm.ppf(level)
    if draw_is == "right side":
        hand, row = x <= mean * (1 - 0.1 * z), x <= cc.Random(stats.norm(mean, 0.1 * mean))
    elif draw_is == "factor":
        law = stats.lognorm(0.2, scale=mean)
        hand, row = cp.multiply(law.ppf(level), x) <= 1, cp.multiply(cc.Random(law), x) <= 1
    else:
        x, mean = cp.Variable(5, nonneg=True), rng.uniform(1, 2, (count, 5))
        hand = mean @ x + z * cp.norm(cp.multiply(0.1 * mean, x[None, :]), axis=1) <= 1
        row = cc.Random(stats.norm(mean, 0.1 * mean)) @ x <= 1
    if by_hand:
        return cp.Problem(cp.Maximize(cp.sum(x)), [hand]).solve()
    return solved(cp.Problem(cp.Maximize(cp.sum(x)), [cc.prob(row, joint=False) >= level])).value


def given_as(model, distribution):
    return solved(methods.chance_problem(model, cc.Random(distribution))[1]).value


def resolve_share(model):
    """A re-solve's time over the first solve's, after each mean moves by up to 1%: the median."""
    rng, shares = np.random.default_rng(0), []
    for _ in range(9):
        shift = cp.Parameter(model.mean.size, value=0 * model.mean)
        demand = cc.Random(stats.norm(model.mean, model.deviation)) + shift
        problem = methods.chance_problem(model, demand)[1]
        first = solved(problem).seconds
        shift.value = model.mean * rng.uniform(-0.01, 0.01, model.mean.size)
        shares.append(solved(problem).seconds / first)
    return np.median(shares)


def main():
    def row(name, slower, faster):
        times = [
            measure(call, partial(methods.default, models.covering(3))) for call in (slower, faster)
        ]
        print(f"| {name} | {times[0].seconds / times[1].seconds:.2f} |", flush=True)

    print("| what | ratio |\n|---|---|")
    for family in ("transport", "covering", "quadratic"):
        model = getattr(models, family)(1000)
        for name, width in (("300", 300.0), ("12 deviations", 12 * model.deviation)):
            pair = (partial(two_limits, model, own) for own in (width, None))
            row(f"{family} 1,000, with a surplus of at most {name}, over one limit", *pair)
    model = models.transport(1000, suppliers=4)
    pair = (partial(separate, model, by_hand) for by_hand in (False, True))
    row("1,000 chance constraints over their quantiles by hand", *pair)
    for draw_is in ("right side", "factor", "matrix"):
        pair = (partial(entry_by_entry, draw_is, by_hand) for by_hand in (False, True))
        row(
            f"`joint=False` on 2,000 entries with a random {draw_is}, over quantiles by hand", *pair
        )
    model = models.transport(1000)
    listed = [stats.norm(*pair) for pair in zip(model.mean, model.deviation, strict=True)]
    pair = (
        partial(given_as, model, own) for own in (listed, stats.norm(model.mean, model.deviation))
    )
    row("a list of 1,000 distributions over one with arrays", *pair)
    for family, size in (("transport", 1000), ("covering", 100), ("quadratic", 400)):
        share = resolve_share(getattr(models, family)(size))
        print(f"| re-solve over first solve, {family} {size:,} | {share:.2f} |", flush=True)


if __name__ == "__main__":
    main()
