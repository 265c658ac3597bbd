"""Models built step by step, against the same models with their margins written by hand.

python -m benchmarks.loops
"""

from functools import partial

import cvxpy as cp
import numpy as np
from scipy import stats

import cvx_chance as cc

from .measure import measure

A, B = np.array([[0.9, 0.1], [0.0, 0.8]]), np.array([[0.0], [1.0]])
LEVEL = 0.95


def control(steps, every=1, one_random=True):
    """A state of two entries under normal noise, whose second must stay above 1."""
    u, noise = cp.Variable((steps, 1)), cc.Random(stats.norm(np.zeros((steps, 2)), 0.1))
    each = stats.norm(np.zeros(2), 0.1)
    state, constraints = np.zeros(2), []
    for t in range(steps):
        state = A @ state + B @ u[t] + (noise[t] if one_random else cc.Random(each))
        if (t + 1) % every == 0:
            constraints.append(cc.prob(state[1] >= 1) >= LEVEL)
    return cp.Problem(cp.Minimize(cp.sum_squares(u)), constraints)


def control_by_hand(steps, every=1):
    u, state, covariance, constraints = cp.Variable((steps, 1)), np.zeros(2), np.zeros((2, 2)), []
    for t in range(steps):
        state, covariance = A @ state + B @ u[t], A @ covariance @ A.T + 0.01 * np.eye(2)
        if (t + 1) % every == 0:
            constraints.append(state[1] >= stats.norm.ppf(LEVEL, 1, np.sqrt(covariance[1, 1])))
    return cp.Problem(cp.Minimize(cp.sum_squares(u)), constraints)


def inventory(steps, by_hand=False):
    """Stock that must not run out in any one period, with prices that vary."""
    order, stock, constraints = cp.Variable(steps, nonneg=True), 0, []
    demand = np.full(steps, 10.0) if by_hand else cc.Random(stats.norm(np.full(steps, 10.0), 2))
    for t in range(steps):
        stock = stock + order[t] - demand[t]
        if by_hand:
            constraints.append(stock >= stats.norm.ppf(LEVEL, 0, 2 * np.sqrt(t + 1)))
        else:
            constraints.append(cc.prob(stock >= 0) >= LEVEL)
    return cp.Problem(cp.Minimize((2 + np.cos(np.arange(steps))) @ order), constraints)


PAIRS = {
    "control": (control, control_by_hand),
    "control, a Random a step": (partial(control, one_random=False), control_by_hand),
    "inventory": (inventory, partial(inventory, by_hand=True)),
}


def main():
    print("| model | steps | seconds | by hand | ratio |\n|---|---|---|---|---|")
    for name, (with_chances, by_hand) in PAIRS.items():
        solvers = (
            lambda steps, build=with_chances: cc.solve(build(steps)).value,
            lambda steps, build=by_hand: build(steps).solve(cp.CLARABEL),
        )
        for steps in (10, 20, 50, 150):
            ours, theirs = (measure(partial(s, steps), partial(s, 3)) for s in solvers)
            assert abs(ours.value / theirs.value - 1) < 1e-5
            print(
                f"| {name} | {steps} | {ours.seconds:.3g} | {theirs.seconds:.3g} | "
                f"{ours.seconds / theirs.seconds:.1f} |"
            )


if __name__ == "__main__":
    main()
