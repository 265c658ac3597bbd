"""A pension fund buys three bonds, and must stay solvent in all 15 years with probability 0.95."""

import cvxpy as cp
import numpy as np
from scipy import stats

import cvx_chance as cc

price = np.array([980, 970, 1050])
income = np.zeros((15, 3))
income[1:5, 0], income[1:11, 1], income[1:14, 2] = 60, 65, 75
income[5, 0], income[11, 1], income[14, 2] = 1060, 1060, 1075
expected = 1000 * np.array([11, 12, 14, 15, 16, 18, 20, 21, 22, 24, 25, 30, 31, 31, 31])
payments = cc.Random(stats.norm(expected, 500 * np.arange(1, 16)), name="payments")

bonds = cp.Variable(3, nonneg=True)
funds = 250_000 + (income.cumsum(axis=0) - price) @ bonds
solvent = cc.prob(funds >= cp.cumsum(payments)) >= 0.95
problem = cp.Problem(cp.Maximize(funds[-1] - expected.sum()), [solvent])

problem.solve(method="chance", verbose=True)
print(f"\nbonds to buy: {bonds.value.round(1)}\n")
print(cc.compare(problem, solvent))
