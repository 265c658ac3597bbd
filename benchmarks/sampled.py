"""Sampled events and small risks, against problems whose answers are known.

python -m benchmarks.sampled [student] [yields] [norms] [coverage]
"""

from functools import partial

import cvxpy as cp
import numpy as np
from scipy import optimize, signal, special, stats

import cvx_chance as cc

from .measure import measure, print_header, print_row, run_parts

LEVEL = 0.95


# One row with Student's t coefficients


def market(assets):
    """Return the mean and the shape matrix of returns that load on three factors."""
    rng = np.random.default_rng(0)
    loadings = np.c_[rng.uniform(0.4, 1.4, assets), rng.normal(0, 0.3, (assets, 2))]
    mean = rng.uniform(0, 0.2, assets)
    return mean, loadings @ loadings.T + np.diag(rng.uniform(0.7, 2, assets) ** 2)


def least_value_at_risk(mean, shape, as_cone):
    weights = cp.Variable(mean.size, nonneg=True)
    loss = cp.Variable()
    if as_cone:
        scale = cp.norm(np.linalg.cholesky(shape).T @ weights)
        safe = stats.t.ppf(LEVEL, 4) * scale - mean @ weights <= loss
    else:
        returns = cc.Random(stats.multivariate_t(mean, shape, df=4))
        safe = cc.prob(-returns @ weights <= loss) >= LEVEL
    problem = cp.Problem(cp.Minimize(loss), [cp.sum(weights) == 1, safe])
    return problem.solve(cp.CLARABEL) if as_cone else cc.solve(problem).value


def student():
    print_header("assets", "value / cone's - 1", "seconds", "time / cone's")
    for assets in (20, 100):
        ours, cone = (
            measure(
                partial(least_value_at_risk, *market(assets), as_cone),
                partial(least_value_at_risk, *market(3), as_cone),
            )
            for as_cone in (False, True)
        )
        error = f"{ours.value / cone.value - 1:.0e}"
        print_row(assets, error, f"{ours.seconds:.3f}", f"{ours.seconds / cone.seconds:.1f}")


# Lognormal yields


class Suppliers:
    """Orders from suppliers with independent lognormal yields, of which 100 must arrive."""

    def __init__(self, count):
        rng = np.random.default_rng(0)
        self.shapes = rng.uniform(0.15, 0.5, count)
        self.prices = (1.3 - self.shapes) * rng.uniform(0.95, 1.05, count)

    def risk(self, orders, cells=20_000):
        """Return the chance of a shortfall, by convolution on a grid."""
        edges = (np.arange(cells + 1) + 0.5) * 100 / cells
        masses = np.ones(1)
        for order, shape in zip(np.maximum(orders, 1e-9), self.shapes, strict=True):
            chances = special.ndtr(np.log(edges / order) / shape)
            masses = signal.fftconvolve(masses, np.diff(chances, prepend=0))[: cells + 1]
        return masses[:-1].sum() + masses[-1] / 2

    def by_sampling(self, risk):
        orders = cp.Variable(self.prices.size, nonneg=True)
        enough = cc.prob(cc.Random(stats.lognorm(self.shapes)) @ orders >= 100) >= 1 - risk
        result = cc.solve(cp.Problem(cp.Minimize(self.prices @ orders), [enough]))
        return orders.value, result.lower_bound

    def by_convolution(self, risk):
        """Return the orders that SLSQP finds on a coarse grid. It counts in hundreds."""

        def room(hundreds):
            return np.log(risk / max(self.risk(100 * hundreds, 2000), 1e-14))

        count = self.prices.size
        solution = optimize.minimize(
            lambda hundreds: self.prices @ hundreds,
            np.full(count, (1 + 0.12 * stats.norm.isf(risk)) / count),
            method="SLSQP",
            bounds=[(0, None)] * count,
            constraints={"type": "ineq", "fun": room},
            options={"eps": 1e-6},
        )
        return 100 * solution.x


def yields():
    columns = ["cost over the optimum", "bound under it", "true risk / allowed", "seconds"]
    print_header("risk", *columns, "time / convolution's", "MB")
    suppliers = Suppliers(10)
    for risk in (5e-2, 1e-3, 1e-5, 1e-9):
        ours = measure(partial(suppliers.by_sampling, risk), partial(Suppliers(2).by_sampling, 0.1))
        exact = measure(partial(suppliers.by_convolution, risk))
        orders, bound = ours.value
        best = suppliers.prices @ exact.value
        print_row(
            f"{risk:.0e}",
            f"{suppliers.prices @ orders / best - 1:.2%}",
            f"{1 - bound / best:.0%}",
            f"{suppliers.risk(orders) / risk:.3f}",
            f"{ours.seconds:.1f}",
            f"{ours.seconds / exact.seconds:.1f}",
            f"{ours.megabytes:.0f}",
        )


# Draws inside norms


def largest_within_norms(size, risk):
    x = cp.Variable(size, nonneg=True)
    draws = cc.Random(stats.norm(np.zeros((size, size))))
    holds = cc.prob(cp.norm(cp.multiply(draws, x[None, :]), axis=1) <= 10) >= 1 - risk
    result = cc.solve(cp.Problem(cp.Maximize(cp.sum(x)), [holds]))
    return result.value, result.upper_bound


def norms(size=10):
    """The problem of Hong, Yang and Zhang, whose optimum has equal entries."""
    print_header("risk", "value under the optimum", "bound over it", "seconds", "MB")
    for risk in (1e-1, 1e-6):
        best = 10 * size / np.sqrt(stats.chi2(size).ppf((1 - risk) ** (1 / size)))
        ours = measure(
            partial(largest_within_norms, size, risk), partial(largest_within_norms, 2, 0.1)
        )
        value, bound = ours.value
        errors = f"{1 - value / best:.2%}", f"{bound / best - 1:.0%}"
        print_row(f"{risk:.0e}", *errors, f"{ours.seconds:.1f}", f"{ours.megabytes:.0f}")


# Coverage. Each model returns its problem, its optimum, and a function for the risk of its plan.


def one_limit(risk):
    """A sum of gamma draws is a gamma draw."""
    limit = cp.Variable()
    total = stats.gamma(9)
    covered = cc.prob(cp.sum(cc.Random(stats.gamma([2, 3, 4]))) <= limit) >= 1 - risk
    return cp.Problem(cp.Minimize(limit), [covered]), total.isf(risk), lambda: total.sf(limit.value)


def three_limits(risk):
    """Each row is a sum of two exponential draws. The optimum shares out the risk."""
    costs = np.array([1.0, 2.0, 5.0])
    total = stats.gamma(2)
    limits = cp.Variable(3)
    totals = cp.sum(cc.Random(stats.expon(np.zeros((3, 2)))), axis=1)
    problem = cp.Problem(cp.Minimize(costs @ limits), [cc.prob(totals <= limits) >= 1 - risk])

    def cost(logits):
        loads = -np.log1p(-risk) * special.softmax(logits)
        return costs @ total.isf(-np.expm1(-loads))

    best = optimize.minimize(cost, np.log(costs)).fun
    return problem, best, lambda: -np.expm1(total.logcdf(limits.value).sum())


def coefficients(risk):
    """Normal coefficients over one shared chi draw make a t, which the library cannot see."""
    mean, shape = market(4)
    weights = cp.Variable(4, nonneg=True)
    loss = cp.Variable()
    noise = cc.Random(stats.multivariate_normal(cov=shape))
    factor = cp.sqrt(cc.Random(stats.invgamma(3, scale=3)))
    safe = cc.prob((factor * noise - mean) @ weights <= loss) >= 1 - risk
    problem = cp.Problem(cp.Minimize(loss), [cp.sum(weights) == 1, safe])

    scale = cp.norm(np.linalg.cholesky(shape).T @ weights)
    quantile = stats.t(6).isf(risk) * scale - mean @ weights
    best = cp.Problem(cp.Minimize(quantile), [cp.sum(weights) == 1]).solve(cp.CLARABEL)
    return problem, best, lambda: stats.t(6).sf((loss.value + mean @ weights.value) / scale.value)


def coverage(seeds=200):
    columns = ["no plan", "level missed", "bound beyond the optimum"]
    print_header("model", "risk", *columns, "true risk / allowed", "most cost over the optimum")
    for model in (one_limit, three_limits, coefficients):
        for risk in (5e-2, 1e-6):
            problem, best, true_risk = model(risk)
            results = []
            risks = []
            for seed in range(seeds):
                result = cc.solve(problem, rng=seed, risk_tol=0.03)
                if result.value is not None:
                    results.append(result)
                    risks.append(true_risk() / risk)
            print_row(
                model.__name__.replace("_", " "),
                f"{risk:.0e}",
                seeds - len(results),
                sum(fraction > 1 for fraction in risks),
                sum(result.lower_bound > best for result in results),
                f"{min(risks):.3f} to {max(risks):.3f}",
                f"{max(result.value for result in results) / best - 1:.2%}",
            )


if __name__ == "__main__":
    run_parts([student, yields, norms, coverage], __doc__)
