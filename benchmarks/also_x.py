"""Linear programs on equally likely scenarios, by the methods that an expert would write on HiGHS.

The problem is to minimise ``cost @ x`` in a box, with ``A[s] @ x <= limit`` in all but a few
scenarios s.
"""

import time
from dataclasses import dataclass

import highspy
import numpy as np
from scipy import sparse

RISK = 0.05
TOLERANCE = 1e-7


@dataclass
class ScenarioProgram:
    cost: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    #: By scenario, row and variable.
    A: np.ndarray
    limit: float
    #: If some variables must add up to 1, a row that has ones for them.
    simplex: np.ndarray | None = None

    @property
    def allowed_failures(self):
        return int(RISK * len(self.A) + 1e-9)

    def excess(self, x):
        return self.A @ x - self.limit

    def is_met_by(self, x):
        return (self.excess(x).max(axis=1) > TOLERANCE).sum() <= self.allowed_failures

    def highs_model(self, lower, upper):
        """Return a model whose columns are x, and then some with these bounds."""
        model = highspy.Highs()
        model.silent()
        lower = np.append(self.lower, lower)
        model.addVars(lower.size, lower, np.append(self.upper, upper))
        set_costs(model, self.cost)
        if self.simplex is not None:
            add_rows(model, self.simplex[None], [1.0], [1.0])
        return model


def set_costs(model, costs):
    model.changeColsCost(costs.size, np.arange(costs.size), costs)


def add_rows(model, matrix, upper, lower=None):
    matrix = sparse.csr_array(matrix)
    lower = np.full(len(upper), -np.inf) if lower is None else lower
    bounds = np.array([lower, upper], dtype=float)
    model.addRows(len(upper), *bounds, matrix.nnz, matrix.indptr, matrix.indices, matrix.data)


class HingeModel:
    """Has the columns x, a threshold, and each scenario's excess over that threshold.

    A row enters for a scenario only when a solution breaks it.
    """

    def __init__(self, program, lowest_threshold):
        self.program = program
        count = len(program.A)
        lower = np.append(lowest_threshold, np.zeros(count))
        self.highs = program.highs_model(lower, np.append(0.0, np.full(count, np.inf)))

    def solve(self):
        program = self.program
        count, row_count, size = program.A.shape
        while True:
            self.highs.run()
            if self.highs.getModelStatus() != highspy.HighsModelStatus.kOptimal:
                return None
            x, threshold, hinges = np.split(self.highs.getSolution().col_value, [size, size + 1])
            broken_by = program.excess(x) - threshold - hinges[:, None]
            worst = np.argsort(-broken_by.max(axis=1))[: count // 10]
            scenarios = np.append(worst, broken_by.argmax(axis=0))
            rows = np.append(broken_by[worst].argmax(axis=1), np.arange(row_count))
            pairs = np.c_[scenarios, rows][broken_by[scenarios, rows] > 10 * TOLERANCE]
            if not pairs.size:
                return x
            scenarios, rows = np.unique(pairs, axis=0).T
            in_x = sparse.csr_array(np.c_[program.A[scenarios, rows], -np.ones(rows.size)])
            in_hinges = -sparse.eye_array(count, format="csr")[scenarios]
            limits = np.full(rows.size, program.limit)
            add_rows(self.highs, sparse.hstack([in_x, in_hinges]), limits)


def by_cvar(program):
    count = len(program.A)
    model = HingeModel(program, lowest_threshold=-np.inf)
    add_rows(model.highs, np.r_[0 * program.cost, RISK * count, np.ones(count)][None], [0.0])
    return model.solve()


def by_also_x(program, bisections=13):
    """ALSO-X+ of Jiang and Xie: bisect on the cost, and at each cost seek a plan."""
    best = by_cvar(program)
    model = HingeModel(program, lowest_threshold=0.0)
    cost_row = model.highs.getNumRow()
    add_rows(model.highs, program.cost[None], [np.inf])
    too_low = program.cost @ best - 0.6 * abs(program.cost @ best)
    for _ in range(bisections):
        cost = (too_low + program.cost @ best) / 2
        model.highs.changeRowBounds(cost_row, -np.inf, cost)
        plan = _plan_by_alternating(model)
        if plan is None:
            too_low = cost
        else:
            best = plan
    return best


def _plan_by_alternating(model):
    """Minimise the excess of all scenarios but the worst, until that gives a plan or stalls."""
    program = model.program
    is_counted = np.ones(len(program.A), dtype=bool)
    earlier_total = np.inf
    while True:
        set_costs(model.highs, np.r_[0 * program.cost, 0.0, is_counted])
        x = model.solve()
        if x is None or program.is_met_by(x):
            return x
        hinges = np.maximum(program.excess(x).max(axis=1), 0.0)
        is_counted[:] = True
        is_counted[np.argsort(-hinges)[: program.allowed_failures]] = False
        total = hinges[is_counted].sum()
        if total > 0.99 * earlier_total:
            return None
        earlier_total = total


def bound_by_big_m(program, big_m_constants, seconds):
    """Return the bound of the model with binaries, started from the plan of ALSO-X+."""
    deadline = time.perf_counter() + seconds
    count, _, size = program.A.shape
    plan = by_also_x(program)
    big_m = big_m_constants(program, plan)
    # A row whose constant is negative follows from others, and is needed only if it may bind.
    big_m = np.where(program.excess(plan) > -0.02, np.maximum(big_m, 1e-6), big_m)
    scenarios, rows = np.nonzero(big_m > 0)

    model = program.highs_model(np.zeros(count), np.ones(count))
    model.changeColsIntegrality(count, size + np.arange(count), np.ones(count, np.uint8))
    positions = (np.arange(rows.size), scenarios)
    in_binaries = sparse.csr_array((-big_m[scenarios, rows], positions), (rows.size, count))
    matrix = sparse.hstack([sparse.csr_array(program.A[scenarios, rows]), in_binaries])
    add_rows(model, matrix, np.full(rows.size, program.limit))
    add_rows(model, np.append(0 * plan, np.ones(count))[None], [program.allowed_failures])

    start = np.append(plan, program.excess(plan).max(axis=1) > TOLERANCE)
    model.setSolution(start.size, np.arange(start.size), start)
    model.setOptionValue("time_limit", max(deadline - time.perf_counter(), 1.0))
    model.run()
    return model.getInfo().mip_dual_bound


def constants_in_unit_box(program, plan, multipliers=(0.5, 0.8, 0.9, 1, 1.1, 1.3, 2)):
    """Of any k + 1 scenarios one holds, and a multiple of its row bounds another's in the box."""
    failures = program.allowed_failures
    big_m = np.empty(program.A.shape[:2])
    for row in range(big_m.shape[1]):
        slopes = program.A[:, row].astype(np.float32)
        bounds = []
        for held in slopes[np.argsort(-slopes @ plan)[: 2 * failures + 1]]:
            by_multiplier = [
                np.maximum(slopes - u * held, 0).sum(axis=1) + (u - 1) * program.limit
                for u in multipliers
            ]
            bounds.append(np.min(by_multiplier, axis=0))
        big_m[:, row] = np.partition(bounds, failures, axis=0)[failures] + 1e-5
    return big_m


def constants_for_value_at_risk(program, plan):
    """On the simplex, one day's loss exceeds another's by no more than its worst asset's does."""
    losses = program.A[:, 0, :-1]
    failures = program.allowed_failures
    bounds = [np.partition((day - losses).max(axis=1), failures)[failures] for day in losses]
    return np.array(bounds)[:, None]
