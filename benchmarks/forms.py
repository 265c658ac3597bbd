"""A generated model's chance constraint, in each of the forms that say the same."""

import cvxpy as cp
import numpy as np
from scipy import stats

import cvx_chance as cc

#: For each family, the one whose logarithm has it.
_EXPONENTIALS = {
    "norm": stats.lognorm,
    "logistic": stats.fisk,
    "gumbel_r": stats.invweibull,
    "laplace": stats.loglaplace,
}
ANY = ("generator", "complement", "bad outcome", "minimum", "positive part", "quantile", "function")
CONTINUOUS = ("logarithm", "logarithms")
ONE_ROW = ("entries", "decided level", "coefficient")


def choose(rng, model):
    """Half of the models keep the plain form."""
    continuous = model.scenarios is None
    forms = ANY + CONTINUOUS * continuous + ONE_ROW * (continuous and len(model.supply) == 1)
    return str(rng.choice(forms)) if rng.random() < 0.5 else "plain"


def constraints(form, model, supply, units):
    """``prob(supply >= demand) >= level``, where the rows are in these units."""
    level, demand = model.level, _demand(form, model, units)
    if form == "decided level":
        risk = cp.Variable()
        return [cc.prob(demand >= supply) <= risk, risk <= 1 - level]
    if form == "coefficient":
        one = cp.Variable()
        return [cc.prob(supply >= demand * one) >= level, one == 1]
    short = (demand - supply) / units
    written = {
        "generator": lambda: cc.prob(supply[i] >= demand[i] for i in range(units.size)) >= level,
        "complement": lambda: 1 - cc.prob(supply >= demand) <= 1 - level,
        "bad outcome": lambda: cc.prob(cp.max(demand - supply) >= 0) <= 1 - level,
        "minimum": lambda: cc.prob(cp.min(supply - demand) >= 0) >= level,
        "positive part": lambda: cc.prob(cp.pos(demand - supply) <= 0) >= level,
        "quantile": lambda: cc.quantile(cp.max(short), level) <= 0,
        "logarithm": lambda: cp.log(cc.prob(supply >= demand)) >= np.log(level),
        "logarithms": lambda: (
            cp.sum(cp.log(cc.prob(supply >= demand, joint=False))) >= np.log(level)
        ),
        "entries": lambda: cc.prob(supply >= demand, joint=False) >= [level],
    }
    return [written.get(form, lambda: cc.prob(supply >= demand) >= level)()]


def _demand(form, model, units):
    if model.scenarios is not None:
        if form == "function":
            return cp.sqrt(cc.Random.from_samples((units * model.scenarios) ** 2))
        return cc.Random.from_samples(units * model.scenarios)
    if form == "function":
        draws = cc.Random(_EXPONENTIALS[model.family.name](np.ones(units.size)))
        return units * model.loc + cp.multiply(units * model.scale, cp.log(draws))
    return cc.Random(model.family(units * model.loc, units * model.scale))
