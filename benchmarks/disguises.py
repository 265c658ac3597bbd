"""A generated model as a user might write it: the same optimum, in awkward numbers."""

from dataclasses import dataclass

import cvxpy as cp
import numpy as np

from . import forms

DISGUISES = (
    *("row units", "column units", "money", "penalties", "round-off", "big-M", "shifts"),
    *("redundant rows", "large integers"),
)


@dataclass
class Written:
    """The problem, and how its variable holds the model's: ``x = unit * (variable - shift)``."""

    problem: cp.Problem
    variable: cp.Variable
    unit: np.ndarray
    shift: np.ndarray
    #: The objective is the model's times this, which is negative for Maximize.
    money: float
    #: How well the disguised data give the model's x and its optimum.
    blur: float
    form: str

    def point(self):
        return self.unit * (self.variable.value - self.shift)


def write(rng, model, disguises, form=None):
    size = model.cost.size
    # In other units round-off cannot be told from data, so there it must not change the answer
    # even if taken at its word: it fills no empty row, and only columns that have a limit.
    any_units = bool({"row units", "column units"} & {*disguises})
    endless = (np.arange(size) >= size - 2) & (model.status == cp.UNBOUNDED)

    def powers(name, most, count=None):
        return 10.0 ** (rng.uniform(-most, most, count) * (name in disguises))

    def written(matrix, units):
        if "round-off" in disguises:
            zeros = (matrix == 0) & (~endless & matrix.any(axis=1)[:, None] | (not any_units))
            matrix = np.where(zeros, 1e-17 * rng.normal(size=matrix.shape), matrix)
        return units[:, None] * matrix * unit

    unit = np.where(model.integer, 1.0, powers("column units", 5, size))
    shift, whole, blur = np.zeros(size), model.integer.copy(), 0.0
    if "shifts" in disguises:
        shift = np.round(10 ** rng.uniform(1, 5, size)) * rng.choice([-1, 0, 1], size) / unit
    # Doubles cannot hold a big-M times a shift, and a plant's output beside it.
    switches = np.isin(np.arange(size), [j for _, j in model.switches])
    shift[switches] = np.sign(shift[switches]) * ("big-M" not in disguises)
    if "large integers" in disguises and model.kind == "linear" and not model.totals.size:
        # Steps this fine cost next to nothing, provided that the rows leave room to round.
        whole = rng.random(size) < 0.7
        if _has_room(model):
            unit, blur = np.where(whole, 10 ** rng.uniform(-8.5, -7.5, size), unit), 1e-7
            shift *= ~whole
        else:
            whole = model.integer
    elif "large integers" in disguises:
        shift = np.where(whole & ~switches, -np.round(10 ** rng.uniform(5, 8, size)), shift)
    blur += 2e-15 * abs(unit * shift).max()

    index = (np.flatnonzero(whole),) if whole.any() else False
    if rng.random() < 0.5:
        variable = cp.Variable(size, integer=index, bounds=[shift, None])
        constraints = []
    else:
        variable = cp.Variable(size, integer=index)
        constraints = [variable >= shift]
    x = variable - shift
    if any_units and "round-off" in disguises:
        constraints.append(x[~endless] <= np.round(1e4 / unit[~endless]) + 1)

    rows, limits = model.rows, model.limits
    if "redundant rows" in disguises:
        mix = rng.uniform(0, 1, (3, len(rows))) * (rng.random((3, len(rows))) < 0.5)
        rows = np.vstack([rows, rows[:1], mix @ rows])
        limits = np.r_[limits, limits[:1], mix @ limits + [0, 1, 10 ** rng.uniform(6, 10)]]
        if model.status != cp.UNBOUNDED:
            constraints.append(x <= np.round(10 ** rng.uniform(6, 10) / unit))
    money, penalty, give = powers("money", 5), 0.0, 0.0
    if "penalties" in disguises:
        price = 10 ** rng.uniform(5, 9)
        if model.status != cp.UNBOUNDED:  # limits that never bind
            soft = rng.uniform(0, 3, (rng.integers(5, 40), size))
            over = cp.Variable(len(soft), nonneg=True)
            constraints.append(
                written(soft, np.ones(len(soft))) @ x <= soft @ model.point + 500 + over
            )
            penalty = price * cp.sum(over)
        if model.status == cp.OPTIMAL and not model.integer.any():  # dearer than any multiplier
            give = cp.Variable(len(rows))
            constraints.append(give >= 0)
            penalty += price * cp.sum(give)
    units = powers("row units", 5, len(rows))
    constraints.append(written(rows, units) @ x <= cp.multiply(units, limits + give))
    if model.totals.size:
        units = powers("row units", 5, model.totals.size)
        constraints.append(written(model.equations, units) @ x == units * model.totals)
    if model.radius:
        units = np.full(len(model.ball), powers("row units", 5))
        constraints.append(cp.norm2(written(model.ball, units) @ x) <= units[0] * model.radius)
    big = 10 ** rng.uniform(6, 12) if "big-M" in disguises else 200
    constraints += [x[i] <= big / unit[i] * x[j] for i, j in model.switches]

    units = powers("row units", 5, len(model.supply))
    supply = written(model.supply, units) @ x

    cost = (model.cost * unit) @ x + penalty
    if (used := model.squares > 0).any():
        cost += (model.squares * unit**2)[used] @ cp.square(x[used])
    if (used := model.logs > 0).any():
        cost -= model.logs[used] @ cp.log(1 + cp.multiply(unit[used], x[used]))
    money *= rng.choice([-1, 1])
    objective = (cp.Minimize if money > 0 else cp.Maximize)(money * cost)
    form = form or forms.choose(rng, model)
    constraints += forms.constraints(form, model, supply, units)
    return Written(cp.Problem(objective, constraints), variable, unit, shift, money, blur, form)


def _has_room(model):
    """Whether raising every column that is in use breaks no row that binds."""
    binding = model.limits - model.rows @ model.point < 1e-9
    return bool((model.rows[binding] <= 0).all())
