"""Rows with normal coefficients, beside what one would otherwise do.

python -m benchmarks.coefficients FOLDER [independent] [dispatch] [knapsacks]

FOLDER holds cases.json, with reference values, and data/grids.json and data/normal_knapsacks.json.
"""

import json
from functools import partial

import cvxpy as cp
import numpy as np
from scipy import stats

import cvx_chance as cc

from .measure import measure, run_parts

LEVEL = 0.95
SIMULATED = 1_000_000


def packing_data(rows, items, spread):
    rng = np.random.default_rng(0)
    mean, profit = rng.uniform(1, 10, (rows, items)), rng.uniform(1, 10, items)
    return mean, spread * mean * rng.uniform(0.5, 1.5, (rows, items)), profit, 0.3 * mean.sum(1)


def pack(data, until_plan=False, **options):
    """With ``until_plan``, the search for a bound is called off."""
    mean, deviation, profit, capacity = data
    x = cp.Variable(profit.size, bounds=[0, 1])
    fits = cc.prob(cc.Random(stats.norm(mean, deviation)) @ x <= capacity) >= LEVEL

    def stop_at_plan(record):
        if until_plan and np.isfinite(record.lower_bound):
            raise StopIteration

    result = cc.solve(cp.Problem(cp.Maximize(profit @ x), [fits]), callback=stop_at_plan, **options)
    z = (capacity - mean @ x.value) / np.linalg.norm(deviation * x.value, axis=1)
    assert stats.norm.cdf(z).prod() >= LEVEL - (1 - LEVEL) * 1e-6
    return result.value, result.upper_bound / result.value - 1, result.seconds


def pack_by_ipopt(data):
    """From Bonferroni's plan, whose cone program is part of the time."""
    import casadi

    mean, deviation, profit, capacity = data
    start, z = cp.Variable(profit.size, bounds=[0, 1]), stats.norm.isf((1 - LEVEL) / len(mean))
    lengths = cp.norm(cp.multiply(deviation, start[None, :]), axis=1)
    cp.Problem(cp.Maximize(profit @ start), [mean @ start + z * lengths <= capacity]).solve(
        cp.CLARABEL
    )
    x = casadi.MX.sym("x", profit.size)
    z = (capacity - casadi.DM(mean) @ x) / casadi.sqrt(casadi.DM(deviation**2) @ x**2)
    load = -casadi.sum1(casadi.log((1 + casadi.erf(z / np.sqrt(2))) / 2))
    settings = {"print_time": False, "ipopt": {"print_level": 0, "sb": "yes", "tol": 1e-8}}
    solver = casadi.nlpsol("s", "ipopt", {"x": x, "f": -casadi.dot(profit, x), "g": load}, settings)
    return -float(solver(x0=start.value, lbx=0, ubx=1, ubg=-np.log(LEVEL))["f"])


def independent(folder):
    print(
        "| rows by items | plan / best known - 1 | plan's time / IPOPT's "
        "| bounds apart | seconds | in 20 s |"
    )
    print("|---" * 6 + "|")
    cases = json.loads((folder / "cases.json").read_text())["several_normal_rows"]["values"]
    tiny = packing_data(2, 3, 0.1)
    for rows, items, spread, _, best, _ in cases:
        data = packing_data(rows, items, spread)
        ours = measure(partial(pack, data, True), partial(pack, tiny, True))
        theirs = measure(partial(pack_by_ipopt, data), partial(pack_by_ipopt, tiny))
        (_, apart, seconds), (_, later, _) = pack(data), pack(data, time_limit=20)
        cells = f"{ours.value[0] / best - 1:.0e} | {ours.seconds / theirs.seconds:.1f}"
        print(
            f"| {rows} by {items} | {cells} | {apart:.1e} | {seconds:.1f} | {later:.1e} |",
            flush=True,
        )


class Grid:
    """DC dispatch, in which the generators share the deviations of the largest loads."""

    def __init__(self, data, count):
        vars(self).update({name: np.array(values) for name, values in data.items()})
        buses = np.eye(self.load.size)
        branches = (buses[self.line_from] - buses[self.line_to]) / self.reactance[:, None]
        admittance = (buses[self.line_from] - buses[self.line_to]).T @ branches
        self.shift = np.c_[
            np.zeros(len(branches)), np.linalg.solve(admittance[1:, 1:], branches[:, 1:].T).T
        ]
        self.uncertain = np.argsort(-self.load, kind="stable")[:count]
        deviation = 0.1 * self.load[self.uncertain]
        self.covariance = (0.3 + 0.7 * np.eye(count)) * np.outer(deviation, deviation)

    def model(self):
        power, share = cp.Variable(self.cost.size), cp.Variable(self.cost.size, nonneg=True)
        balance = [cp.sum(power) == self.load.sum(), cp.sum(share) == 1]
        return power, share, cp.Minimize(self.cost @ power), balance

    def flows(self, output, noise):
        shift = self.shift
        return shift[:, self.generator_bus] @ output - shift[:, self.uncertain] @ noise

    def simulate(self, power, share, count, seed, forgiven=0.0):
        rng, held, base = np.random.default_rng(seed), 0, (self.shift @ self.load)[:, None]
        for _ in range(count // 10_000):
            noise = rng.multivariate_normal(0 * self.uncertain, self.covariance, 10_000).T
            output = power[:, None] + np.outer(share, noise.sum(axis=0))
            within = (output >= self.lowest[:, None] - forgiven) & (
                output <= self.highest[:, None] + forgiven
            )
            carried = abs(self.flows(output, noise) - base) <= self.rating[:, None] + forgiven
            held += (within.all(axis=0) & carried.all(axis=0)).sum()
        return held / count

    def joint(self):
        power, share, objective, balance = self.model()
        noise = cc.Random(stats.multivariate_normal(cov=self.covariance))
        output = power + share * cp.sum(noise)
        flows = self.flows(output, noise) - self.shift @ self.load
        safe = cc.prob(self.lowest <= output, output <= self.highest, cp.abs(flows) <= self.rating)
        result = cc.solve(cp.Problem(objective, [*balance, safe >= LEVEL]))
        return result.value, result.lower_bound, power.value, share.value

    def tuned(self):
        """One level for all rows, by ten bisections, each a cone program and 100,000 draws."""
        power, share, objective, balance = self.model()
        z, root = cp.Parameter(nonneg=True), np.linalg.cholesky(self.covariance)
        swing = z * (np.linalg.norm(root.sum(axis=0)) * share)
        spread = cp.norm(self.flows(cp.outer(share, root.sum(axis=0)), root), axis=1)
        flows = self.shift[:, self.generator_bus] @ power - self.shift @ self.load
        limits = [self.lowest + swing <= power, power + swing <= self.highest]
        problem = cp.Problem(
            objective, [*balance, *limits, cp.abs(flows) + z * spread <= self.rating]
        )
        low, high, best = stats.norm.ppf(LEVEL), 3.5, None
        for _ in range(10):
            z.value = (low + high) / 2
            problem.solve(cp.CLARABEL)
            if power.value is None:
                high = z.value
            elif self.simulate(power.value, share.value, 100_000, 0, forgiven=1e-3) >= LEVEL:
                high, best = z.value, problem.value
            else:
                low = z.value
        return best


def dispatch(folder):
    print("| grid | cost | bound | tuned cost | simulated probability | time / tuning's | MB |")
    print("|---" * 7 + "|")
    grids = json.loads((folder / "data" / "grids.json").read_text())
    tiny = Grid(grids["case14_ieee"], 2)
    for name, count, *_ in json.loads((folder / "cases.json").read_text())["dispatch"]["values"]:
        grid = Grid(grids[name], count)
        ours, theirs = measure(grid.joint, tiny.joint), measure(grid.tuned, tiny.tuned)
        cost, bound, *plan = ours.value
        cells = f"{cost:,.0f} | {bound:,.0f} | {theirs.value:,.0f}"
        cells += (
            f" | {grid.simulate(*plan, SIMULATED, 1):.4f} | {ours.seconds / theirs.seconds:.2f}"
        )
        print(
            f"| {grid.load.size} buses | {cells} | {ours.megabytes:.0f} |",
            flush=True,
        )


def knapsacks(folder):
    print(
        "| instance | published | on HiGHS | seconds | cone model on SCIP | seconds |\n"
        + "|---" * 6
        + "|"
    )
    for name, case in json.loads((folder / "data" / "normal_knapsacks.json").read_text()).items():
        if "optimum" not in case:
            continue
        x, deviation = cp.Variable(len(case["profit"]), boolean=True), np.sqrt(case["variance"])
        weight, objective = (
            cc.Random(stats.norm(case["mean"], deviation)) @ x,
            cp.Maximize(case["profit"] @ x),
        )
        fits = cc.prob(weight <= case["capacity"]) >= stats.norm.cdf(case["deviations"])
        cone = (
            case["mean"] @ x + case["deviations"] * cp.norm(cp.multiply(deviation, x))
            <= case["capacity"]
        )
        cells = []
        for constraint, solver in ((fits, cp.HIGHS), (cone, cp.SCIP)):
            result = cc.solve(cp.Problem(objective, [constraint]), solver=solver, time_limit=20)
            cells += [
                f"{result.value:.0f}{'' if result.status == cp.OPTIMAL else ', unproved'}",
                f"{result.seconds:.1f}",
            ]
        print(f"| {name} | {case['optimum']} | {' | '.join(cells)} |", flush=True)


if __name__ == "__main__":
    run_parts([independent, dispatch, knapsacks], __doc__, takes_folder=True)
