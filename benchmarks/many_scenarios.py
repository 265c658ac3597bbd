"""Plans and bounds under a time limit, on more scenarios than a proof could cover.

python -m benchmarks.many_scenarios FOLDER [plans] [bounds] [dispatch]

FOLDER holds data/grids.json and data/large_grids.json, which only the last part reads.
"""

import json
from functools import partial

import cvxpy as cp
import numpy as np
from scipy import stats

import cvx_chance as cc

from . import also_x
from .also_x import RISK, ScenarioProgram
from .measure import measure, print_header, print_row, run_parts

# Linear programs. Each function returns a program, and a way to get its big-M constants.


def packing(items, rows, count):
    """After Song, Luedtke and Kucukyavuz: weights vary by a tenth, and some items do not appear."""
    rng = np.random.default_rng(0)
    mean = rng.uniform(1, 100, (rows, items))
    profit = mean.mean(axis=0) + rng.uniform(0, 50, items)
    appears = rng.random((count, 1, items)) > rng.uniform(0, 0.2, items)
    weights = appears * rng.normal(mean, 0.1 * mean, (count, rows, items))
    shares = weights / (0.3 * mean.sum(axis=1, keepdims=True))
    program = ScenarioProgram(-profit, np.zeros(items), np.ones(items), shares, 1.0)
    return program, also_x.constants_in_unit_box


def covering(items, rows, count):
    rng = np.random.default_rng(0)
    mean = rng.uniform(1, 10, (rows, items))
    yields = mean * rng.uniform(0.2, 1.8, (count, rows, items))
    shares = yields / (0.2 * mean.sum(axis=1, keepdims=True))
    cost = rng.uniform(1, 10, items)
    program = ScenarioProgram(cost, np.zeros(items), np.ones(items), -shares, -1.0)
    return program, also_x.constants_in_unit_box


def value_at_risk(assets, rows, count):
    """The variables are the weights, and last the value at risk."""
    rng = np.random.default_rng(0)
    market = np.outer(rng.standard_t(4, count), rng.uniform(0.4, 1.4, assets))
    noise = rng.uniform(0.7, 2, assets) * rng.standard_t(4, (count, assets))
    losses = market + noise - rng.uniform(0, 0.1, assets)
    is_last = np.eye(assets + 1)[-1]
    A = np.c_[losses, -np.ones(count)].reshape(count, rows, -1)
    program = ScenarioProgram(is_last, -100 * is_last, 1 + 99 * is_last, A, 0.0, 1 - is_last)
    return program, also_x.constants_for_value_at_risk


#: Each model, with its variables, rows and scenarios.
MODELS = [
    (packing, 20, 10, 100),
    (packing, 20, 10, 1000),
    (packing, 20, 10, 3000),
    (packing, 40, 30, 500),
    (covering, 20, 1, 500),
    (covering, 50, 10, 1000),
    (value_at_risk, 20, 1, 500),
    (value_at_risk, 50, 1, 1000),
    (value_at_risk, 100, 1, 2500),
]


def solve(program, time_limit):
    """Return the cost of our plan, and our bound."""
    if program.simplex is None:
        x = cp.Variable(program.cost.size, bounds=[0, 1])
        holds = cc.prob(cc.Random.from_samples(program.A) @ x <= program.limit) >= 1 - RISK
        problem = cp.Problem(cp.Minimize(program.cost @ x), [holds])
    else:
        weights = cp.Variable(program.cost.size - 1, nonneg=True)
        loss = cc.quantile(cc.Random.from_samples(program.A[:, 0, :-1]) @ weights, 1 - RISK)
        problem = cp.Problem(cp.Minimize(loss), [cp.sum(weights) == 1])
    result = cc.solve(problem, time_limit=time_limit)
    return result.value, result.lower_bound


def warm_up():
    solve(covering(3, 1, 20)[0], None)


def label(model, variables, rows, count):
    return f"{model.__name__.replace('_', ' ')}, {variables} by {rows} by {count:,}"


def plans(folder):
    """We get four times as long as ALSO-X+ takes."""
    print_header("model", "ALSO-X+, s", "our time / its", "our cost over its")
    for model, *sizes in MODELS:
        program, _ = model(*sizes)
        rival = measure(partial(also_x.by_also_x, program))
        ours = measure(partial(solve, program, 4 * rival.seconds), warm_up)
        rival_cost = program.cost @ rival.value
        print_row(
            label(model, *sizes),
            f"{rival.seconds:.2f}",
            f"{ours.seconds / rival.seconds:.1f}",
            f"{(ours.value[0] - rival_cost) / abs(rival_cost):+.2%}",
        )


def bounds(folder, seconds=10):
    """Both bounds are measured from our plan."""
    print_header("model", "our bound's distance", "big-M's", "MB, ours and big-M's")
    for model, *sizes in MODELS:
        program, constants = model(*sizes)
        rival = measure(partial(also_x.bound_by_big_m, program, constants, seconds))
        ours = measure(partial(solve, program, seconds), warm_up)
        cost, bound = ours.value
        distances = [f"{abs(1 - end / cost):.1%}" for end in (bound, rival.value)]
        print_row(label(model, *sizes), *distances, f"{ours.megabytes:.0f}, {rival.megabytes:.0f}")


# Dispatch


class WindDispatch:
    """DC dispatch, in which the generators share the errors of wind farms at the largest loads.

    Each output and each flow is ``by_power @ output + by_wind @ error``, between two limits.
    """

    def __init__(self, data, farms, count):
        self.grid = grid = {name: np.array(values) for name, values in data.items()}
        rng = np.random.default_rng(0)
        load = grid["load"]
        incidence = np.eye(load.size)[grid["line_from"]] - np.eye(load.size)[grid["line_to"]]
        branches = incidence / grid["reactance"][:, None]
        shift = np.linalg.solve((incidence.T @ branches)[1:, 1:], branches[:, 1:].T).T
        shift = np.c_[np.zeros(len(shift)), np.where(abs(shift) > 1e-9, shift, 0.0)]

        sites = rng.choice(np.argsort(-load, kind="stable")[: 2 * farms], farms, replace=False)
        wind = 0.1 * load.sum() * load[sites] / load[sites].sum()
        covariance = (0.3 + 0.7 * np.eye(farms)) * np.outer(0.2 * wind, 0.2 * wind)
        self.root = np.linalg.cholesky(covariance)
        self.errors = rng.standard_t(5, (count, farms)) * np.sqrt(0.6) @ self.root.T
        self.demand = load.sum() - wind.sum()

        units = grid["cost"].size
        self.by_power = np.vstack([np.eye(units), shift[:, grid["generator_bus"]]])
        self.by_wind = np.vstack([np.zeros((units, farms)), shift[:, sites]])
        base = np.append(np.zeros(units), shift[:, sites] @ wind - shift @ load)
        self.low = np.append(grid["lowest"], -grid["rating"]) - base
        self.high = np.append(grid["highest"], grid["rating"]) - base

    def model(self):
        grid = self.grid
        power = cp.Variable(grid["cost"].size)
        share = cp.Variable(power.size, nonneg=True)
        constraints = [cp.sum(power) == self.demand, cp.sum(share) == 1]
        constraints += [grid["lowest"] <= power, power <= grid["highest"]]
        return power, share, cp.Minimize(grid["cost"] @ power), constraints

    def joint(self, time_limit):
        power, share, objective, constraints = self.model()
        error = cc.Random.from_samples(self.errors)
        moved = self.by_power @ (power - share * cp.sum(error)) + self.by_wind @ error
        safe = cc.prob(self.low <= moved, moved <= self.high) >= 1 - RISK
        result = cc.solve(cp.Problem(objective, [*constraints, safe]), time_limit=time_limit)
        first_plan = next(step for step in result.history if step.upper_bound < np.inf)
        return result.value, result.lower_bound, first_plan.seconds

    def responses(self, share):
        return self.by_wind - (self.by_power @ share)[:, None]

    def with_margins(self, deviations, has_cone):
        """Keep every row so many deviations from its limits. Rows gain a cone as they need one."""
        while True:
            power, share, objective, constraints = self.model()
            by_power = self.by_power[has_cone]
            taken = cp.Variable(len(by_power))
            margins = cp.Variable(len(by_power))
            response = self.by_wind[has_cone] @ self.root - cp.outer(taken, self.root.sum(axis=0))
            constraints += [
                taken == by_power @ share,
                deviations * cp.norm(response, axis=1) <= margins,
                self.low[has_cone] + margins <= by_power @ power,
                by_power @ power + margins <= self.high[has_cone],
            ]
            cp.Problem(objective, constraints).solve(cp.CLARABEL)
            if power.value is None:
                return None
            means = self.by_power @ power.value
            needed = deviations * np.linalg.norm(self.responses(share.value) @ self.root, axis=1)
            is_broken = ~has_cone & (np.minimum(self.high - means, means - self.low) < needed)
            if not is_broken.any():
                return power.value, share.value
            has_cone |= is_broken

    def risk(self, power, share):
        moved = self.by_power @ power + self.errors @ self.responses(share).T
        return ((moved > self.high + 1e-4) | (moved < self.low - 1e-4)).any(axis=1).mean()

    def tuned(self, bisections=8):
        """Return the cost under the least common number of deviations that meets the level."""
        has_cone = np.arange(self.low.size) < self.grid["cost"].size
        too_few, enough = stats.norm.isf(RISK), 3.7
        cost = np.nan
        for _ in range(bisections):
            deviations = (too_few + enough) / 2
            plan = self.with_margins(deviations, has_cone)
            if plan is not None and self.risk(*plan) > RISK:
                too_few = deviations
                continue
            enough = deviations
            if plan is not None:
                cost = self.grid["cost"] @ plan[0]
        return cost


def dispatch(folder, seconds=12):
    print_header("buses", "cost", "bound", "tuned cost", "first plan, s", "tuning, s", "MB")
    grids = {}
    for name in ("grids", "large_grids"):
        grids |= json.loads((folder / "data" / f"{name}.json").read_text())
    for name, farms in (("case118_ieee", 10), ("case300_ieee", 20), ("case1354_pegase", 30)):
        model = WindDispatch(grids[name], farms, 1000)
        ours = measure(partial(model.joint, seconds), warm_up)
        tuned = measure(model.tuned)
        cost, bound, first_plan = ours.value
        costs = [f"{value:,.0f}" for value in (cost, bound, tuned.value)]
        times = [f"{value:.1f}" for value in (first_plan, tuned.seconds)]
        print_row(f"{model.grid['load'].size:,}", *costs, *times, f"{ours.megabytes:.0f}")


if __name__ == "__main__":
    run_parts([plans, bounds, dispatch], __doc__, takes_folder=True)
