"""Draw a tiny model from a seed: two or three decisions in a box, and one or two draws.

The constant of each constraint is the least whole number at which a random point of the box, the
anchor, meets it. That makes most models feasible, and gives many ties. A few are then tightened.
"""

from dataclasses import dataclass
from functools import partial

import numpy as np

from .forms import (
    Bound,
    ChanceConstraint,
    CostObjective,
    Event,
    Expectation,
    Inequality,
    ProbabilityObjective,
    Quantile,
)
from .integration import continuous_size, discrete_table
from .laws import FINITE, LAWS, Units
from .rows import RECIPES, ZERO, Ingredients, are_finite, pick
from .terms import Constant, Decision, Draw, Parameter, as_array, call

RISKS = [0.05, 0.1, 0.1, 0.2, 0.25, 0.25, 0.3, 0.4, 0.5]
SCALES = [1e-6, 1e-3, 2.0**-16, 1e3, 2.0**16, 1e6]
OFFSETS = [1e3, 1e5, 1e6]
#: A model is drawn again if its anchor needs more than this, as it does outside a domain.
LARGEST_CONSTANT = 200
#: The most combinations of discrete outcomes in a model, by its number of continuous coordinates.
MOST_OUTCOMES = {0: 300, 1: 25, 2: 5}


@dataclass
class Model:
    """A description of a problem, and the names of the forms that it uses."""

    decisions: list
    parameters: list
    draws: list
    objective: CostObjective | ProbabilityObjective
    constraints: list
    forms: set

    def __str__(self):
        lines = [
            f"{decision} = Variable({decision.size}, {decision.attribute or 'continuous'})"
            f" in [{decision.lowest}, {decision.highest}]"
            for decision in self.decisions
        ]
        lines += [f"{symbol} = Parameter, set to {symbol.settings}" for symbol in self.parameters]
        lines += [f"{draw} = {draw.law.text}" for draw in self.draws]
        lines += [str(self.objective), *(f"  {constraint}" for constraint in self.constraints)]
        return "\n".join(lines)

    @property
    def solve_count(self):
        return 2 if self.parameters else 1

    @property
    def is_finite(self):
        return are_finite(self.draws)

    def settings(self, solve):
        """Return the NumPy value of each parameter in the first (0) or second (1) solve."""
        return {parameter: as_array(parameter.settings[solve]) for parameter in self.parameters}


class Builder:
    """The random choices behind one model."""

    def __init__(self, rng):
        self.rng = rng
        self.forms = set()
        self.decisions, self.parameters, self.anchor = [], [], {}
        self.has_odd_units = self.sometimes(0.3)
        self.has_parameters = self.sometimes(0.2)
        self.may_sample = self.sometimes(0.35)
        self.tightening = pick(rng, [4, 12, 30]) if self.sometimes(0.12) else 0
        self.is_at_zero = self.sometimes(0.3)
        self.is_suitable = True
        self.spread = None
        if self.has_parameters:
            settings = pick(rng, [[1, 0], [1, 0], [0, 1], [1, 2], [1, -1]])
            self.spread = self.parameter("spread", settings)
        self.draws = self.choose_draws()
        self.used_draws = []
        self.choose_decisions()

    def sometimes(self, probability):
        return self.rng.random() < probability

    def choose(self, weights):
        """Return a key of a dict of weights."""
        shares = np.array(list(weights.values()), dtype=float)
        return list(weights)[self.rng.choice(len(shares), p=shares / shares.sum())]

    def units(self, may_scale=True, may_shift=True):
        units = Units()
        if self.has_odd_units and may_scale and self.sometimes(0.4):
            units = Units(scale=pick(self.rng, SCALES))
            self.forms.add("odd scale")
        elif self.has_odd_units and may_shift and self.sometimes(0.3):
            units = Units(offset=pick(self.rng, OFFSETS))
            self.forms.add("offset")
        return units

    def parameter(self, name, settings):
        self.parameters.append(Parameter(f"{name}{len(self.parameters)}", settings))
        self.forms.add("parameters")
        return self.parameters[-1]

    def choose_draws(self):
        """Return one or two draws that the judge can integrate, each with the name of its law."""
        weights = {name: weight for name, (weight, _) in LAWS.items()}
        while True:
            draws = {}
            for symbol in ("z", "w")[: pick(self.rng, [1, 1, 2])]:
                name = self.choose(weights)
                law = LAWS[name][1](self.rng, pick(self.rng, [1, 2]), self.units())
                draws[Draw(symbol, law)] = name
            most = MOST_OUTCOMES.get(continuous_size(draws), 0)
            finite = tuple(draw for draw in draws if draw.law.kind == FINITE)
            is_small = len(discrete_table(tuple(draws)).weights) <= most
            if is_small and len(discrete_table(finite).weights) <= 32:
                return draws

    def choose_decisions(self):
        """Set `x`, a pair of decisions, and `t`, a third that loosens rows, or None."""
        attributes = pick(
            self.rng,
            [["integer"], ["integer", "boolean"], [None, "nonneg"], [None, "nonneg", "integer"]],
        )
        if self.sometimes(0.6):
            self.x, self.x_anchor = self.decision("x", 2, pick(self.rng, attributes))
            self.entries = [self.x[0], self.x[1]]
        else:
            pairs = [self.decision(name, 1, pick(self.rng, attributes)) for name in "xy"]
            self.entries = [term for term, _ in pairs]
            self.x = call("hstack", *self.entries)
            self.x_anchor = np.concatenate([anchor for _, anchor in pairs])
        self.t = None
        if self.sometimes(0.65):
            attribute = "integer" if "integer" in attributes and self.sometimes(0.8) else None
            self.t, _ = self.decision("t", 1, attribute, is_slack=True)

    def decision(self, name, size, attribute, is_slack=False):
        """Add a decision, and return it in natural units with its value at the anchor."""
        boxes = {"boolean": [(0, 1)], "nonneg": [(0, 3)]}.get(attribute, [(-3, 3), (0, 6)])
        lowest, highest = (-6, 6) if is_slack else pick(self.rng, boxes)
        units = self.units(attribute in (None, "nonneg"), attribute in (None, "integer"))
        anchor = self.rng.integers(lowest, highest + 1, size)
        if self.is_at_zero or is_slack:
            anchor = np.zeros(size)
        decision = Decision(name, size, units.stored(lowest), units.stored(highest), attribute)
        self.decisions.append(decision)
        self.anchor[decision] = as_array(units.stored(anchor))
        self.forms.add(attribute if decision.is_whole else "continuous")
        return units.natural(decision), anchor

    def pool(self):
        """Return the draws of one event: any, or else a set that needs no sampling."""
        draws = list(self.draws)
        first = pick(self.rng, draws)
        if self.may_sample:
            return draws
        if first.law.kind == FINITE:
            return [draw for draw in draws if draw.law.kind == FINITE]
        return [first]

    def row(self, pool, accepts=lambda recipe: True, may_leave_domain=True):
        """Return a recipe that `accepts` allows, and an inequality made by it."""
        kinds = {draw.law.kind for draw in pool}
        is_free = self.may_sample or kinds == {FINITE}
        weights = {
            name: recipe.weight * (3 if recipe.ties_at_zero and self.is_at_zero else 1)
            for name, recipe in RECIPES.items()
            if accepts(recipe) and (is_free or kinds <= set(recipe.exact_for))
        }
        name = self.choose(weights)
        self.forms.add(name)
        parts = Ingredients(
            self.rng,
            self.x,
            self.entries,
            self.x_anchor,
            pool,
            self.spread,
            may_leave_domain=may_leave_domain and is_free,
        )
        return RECIPES[name], Inequality(*RECIPES[name].build(parts))

    def scalar_row(self, pool, accepts=lambda recipe: True, may_leave_domain=True):
        """Return a scalar inequality, which is sometimes the sum of two."""

        def is_suitable(recipe):
            return accepts(recipe) and not recipe.is_vector

        _, row = self.row(pool, is_suitable, may_leave_domain)
        if are_finite(pool) and self.sometimes(0.25):
            _, other = self.row(pool, is_suitable, may_leave_domain)
            return Inequality(_add(row.smaller, other.smaller), _add(row.larger, other.larger))
        return row

    def joint_rows(self, pool):
        """Return one inequality or two, to hold together."""
        recipe, row = self.row(pool)
        kinds = {draw.law.kind for draw in pool}
        if self.sometimes(0.6) or not (self.may_sample or kinds <= set(recipe.joins_for)):
            return [row]
        self.forms.add("several inequalities")
        if self.sometimes(0.2):
            return [row, Inequality(self.entries[0], Constant(self.x_anchor[0]))]
        _, other = self.row(pool, lambda other: self.may_sample or kinds <= set(other.joins_for))
        return [row, other]

    def at_anchor(self, statistic):
        """Return the values of a statistic at the anchor, one for each solve."""
        estimates = []
        for solve in range(2):
            settings = {symbol: as_array(symbol.settings[solve]) for symbol in self.parameters}
            estimates.append(statistic.estimate(self.anchor | settings).item())
        return np.array(estimates)

    def limit(self, needed, is_strict=False, may_use_t=True):
        """Return a term that is just at least, or just over, what the anchor needs."""
        if not abs(needed) < LARGEST_CONSTANT:
            self.is_suitable &= self.tightening > 0
            needed = self.tightening
        needed = round(needed, 6)
        whole = np.floor(needed) + 1 if is_strict else np.ceil(needed)
        limit = Constant(int(whole) - self.tightening)
        if self.has_parameters and self.sometimes(0.3):
            limit = self.parameter("limit", [limit.value + 1, limit.value])
        return _add(self.t, limit) if may_use_t and self.t and self.sometimes(0.75) else limit

    def event(self, rows, risk, is_bad=False, is_joint=True, may_use_t=True):
        """Return an event of these rows, loosened until the anchor fails at most at this risk."""
        worst = call("max", rows[0].smaller - rows[0].larger)
        for row in rows[1:]:
            worst = call("maximum", worst, call("max", row.smaller - row.larger))
        limit = self.limit(self.at_anchor(Quantile(worst, 1 - risk)).max(), is_bad, may_use_t)
        inequalities = []
        for row in rows:
            units = self.units()
            sides = units.stored(row.smaller), units.stored(_add(row.larger, limit))
            inequalities.append(Inequality(*sides, units.scale))
        event = Event(inequalities, is_bad, is_joint)
        self.used_draws += event.draws
        return event

    def risk(self, pool):
        """Return a risk, which can be 0 only if all the draws are bounded."""
        if all(draw.law.is_bounded for draw in pool) and continuous_size(pool) < 2:
            if self.sometimes(0.12):
                self.forms.add("level 1")
                return 0.0
            if continuous_size(pool) == 0 and self.sometimes(0.1):
                return 0.75
        return pick(self.rng, RISKS)

    def quantile(self, is_concave, units):
        """Return a quantile in these units.

        A concave one has no function of a draw alone that leaves its domain, since an affine
        expression has no one worst value.
        """
        pool = self.pool()
        row = self.scalar_row(pool, may_leave_domain=not is_concave)
        risk = self.risk(pool)
        level = (risk or 0.1) if is_concave else round(1 - risk, 2)
        return self.statistic(partial(Quantile, level=level), row, is_concave, units)

    def expectation(self, is_concave, units):
        """Return a mean in these units, of a term that has an exact one."""
        pool = self.pool()
        is_finite = are_finite(pool)

        def has_mean(recipe):
            return recipe.is_affine or (is_finite and not recipe.has_domain)

        row = self.scalar_row(pool, has_mean, may_leave_domain=False)
        return self.statistic(Expectation, row, is_concave, units)

    def statistic(self, make, row, is_concave, units):
        if is_concave:
            term = _subtract(row.larger, row.smaller)
        else:
            term = _subtract(row.smaller, row.larger)
        statistic = make(units.stored(term), is_concave=is_concave)
        self.used_draws += statistic.draws
        return statistic

    def cost(self):
        """Return a linear cost in natural units, which rises with `t`."""
        cost = Constant(self.rng.choice([-3, -2, -1, 1, 2, 3], 2).tolist()) @ self.x
        if not self.t:
            return cost
        if self.has_parameters and self.sometimes(0.3):
            return cost + self.parameter("price", [2, 1]) * self.t
        return cost + self.t * pick(self.rng, [1, 2, 5])


def _add(left, right):
    if left is ZERO or right is ZERO:
        return right if left is ZERO else left
    return left + right


def _subtract(left, right):
    return left if right is ZERO else left - right


def _chance_constraint(builder, is_bad=False, is_complement=False, is_joint=True):
    pool = builder.pool()
    risk = builder.risk(pool)
    if not is_joint:
        rows = [builder.row(pool, lambda recipe: recipe.is_vector)[1]]
    elif is_bad:
        rows = [builder.scalar_row(pool)]
    else:
        rows = builder.joint_rows(pool)
    event = builder.event(rows, risk, is_bad, is_joint)
    risks = np.array([risk, max(risk, pick(builder.rng, RISKS))])
    limits = (risks if is_bad or is_complement else 1 - risks).round(2).tolist()
    if not is_joint and builder.sometimes(0.6):
        builder.forms.add("array of levels")
        return ChanceConstraint(event, Constant(limits), is_complement)
    if builder.has_parameters and builder.sometimes(0.4):
        return ChanceConstraint(event, builder.parameter("level", limits[::-1]), is_complement)
    return ChanceConstraint(event, Constant(limits[0]), is_complement)


def _bound(builder, make_statistic, is_concave):
    units = builder.units()
    statistic = make_statistic(builder, is_concave, units)
    needed = units.natural(builder.at_anchor(statistic))
    if is_concave:
        return Bound(statistic, units.stored(ZERO - builder.limit(-needed.min())))
    return Bound(statistic, units.stored(builder.limit(needed.max())))


def _cost_objective(builder, is_maximised, make_statistic=None):
    units = builder.units()
    linear = ZERO - builder.cost() if is_maximised else builder.cost()
    if not make_statistic:
        return CostObjective(units.stored(linear), is_maximised, None, units.scale)
    statistic = make_statistic(builder, is_maximised, units)
    if not np.all(abs(units.natural(builder.at_anchor(statistic))) < LARGEST_CONSTANT):
        builder.is_suitable = False
    return CostObjective(linear * (0.25 * units.scale), is_maximised, statistic, units.scale)


def _probability_objective(builder, is_maximised, is_bad=False):
    """Return an objective whose event leaves out `t`, which would often make it certain."""
    pool = builder.pool()
    rows = [builder.scalar_row(pool)] if is_bad else builder.joint_rows(pool)
    event = builder.event(rows, pick(builder.rng, [0.4, 0.7, 0.9]), is_bad, may_use_t=False)
    return ProbabilityObjective(event, is_maximised)


#: Each form's name, how often it is drawn beside the others, and its maker.
CONSTRAINTS = {
    "prob >= level": (5, _chance_constraint),
    "prob(bad) <= risk": (4, partial(_chance_constraint, is_bad=True)),
    "1 - prob <= risk": (1.5, partial(_chance_constraint, is_complement=True)),
    "joint=False": (1.5, partial(_chance_constraint, is_joint=False)),
    "joint=False, bad": (1, partial(_chance_constraint, is_bad=True, is_joint=False)),
    "quantile <=": (1.5, partial(_bound, make_statistic=Builder.quantile, is_concave=False)),
    "quantile >=": (1.5, partial(_bound, make_statistic=Builder.quantile, is_concave=True)),
    "expectation <=": (0.7, partial(_bound, make_statistic=Builder.expectation, is_concave=False)),
    "expectation >=": (0.7, partial(_bound, make_statistic=Builder.expectation, is_concave=True)),
}
_minimise = partial(_cost_objective, is_maximised=False)
_maximise = partial(_cost_objective, is_maximised=True)
OBJECTIVES = {
    "Minimize(linear)": (6, _minimise),
    "Maximize(linear)": (3, _maximise),
    "Minimize(quantile)": (2, partial(_minimise, make_statistic=Builder.quantile)),
    "Maximize(quantile)": (1.5, partial(_maximise, make_statistic=Builder.quantile)),
    "Minimize(expectation)": (1, partial(_minimise, make_statistic=Builder.expectation)),
    "Maximize(expectation)": (1, partial(_maximise, make_statistic=Builder.expectation)),
    "Maximize(prob)": (1.5, partial(_probability_objective, is_maximised=True)),
    "Minimize(prob)": (1, partial(_probability_objective, is_maximised=False, is_bad=True)),
    "Minimize(1 - prob)": (0.8, partial(_probability_objective, is_maximised=False)),
}
FORMS = [
    *(*OBJECTIVES, *CONSTRAINTS, *RECIPES, *LAWS),
    *("level 1", "array of levels", "several inequalities", "shared draw", "parameters"),
    *("integer", "boolean", "continuous", "odd scale", "offset"),
]


def draw_model(seed):
    """Return the model of a seed. Seeds take turns to require a form, so that none is rare."""
    rng = np.random.default_rng(seed)
    required_form = FORMS[seed % len(FORMS)]
    while True:
        builder = Builder(rng)
        with np.errstate(all="ignore"):
            model = _build(builder)
        if builder.is_suitable and required_form in model.forms:
            return model


def _build(builder):
    def make(table):
        name = builder.choose({name: weight for name, (weight, _) in table.items()})
        builder.forms.add(name)
        return table[name][1](builder)

    objective = make(OBJECTIVES)
    counts = [0, 1, 1] if builder.used_draws else [1, 1, 2]
    constraints = [make(CONSTRAINTS) for _ in range(pick(builder.rng, counts))]
    draws = list(dict.fromkeys(builder.used_draws))
    forms = builder.forms | {builder.draws[draw] for draw in draws}
    if len(draws) < len(builder.used_draws):
        forms.add("shared draw")
    return Model(builder.decisions, builder.parameters, draws, objective, constraints, forms)
