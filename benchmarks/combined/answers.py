"""Solve a generated model with the library, and copy out all that it claims."""

import warnings
from dataclasses import dataclass, field

import cvxpy as cp
import numpy as np

import cvx_chance as cc

from .forms import ChanceConstraint, Quantile

#: The error that the library may make in sampling or integrating, as a share of the risk.
RISK_TOLERANCE = 0.05


@dataclass
class Answer:
    """The claims of one solve. `probabilities` has a value and an error for each constraint."""

    status: str
    value: float | None
    lower_bound: float
    upper_bound: float
    plan: dict | None = None
    probabilities: dict = field(default_factory=dict)
    quantiles: dict = field(default_factory=dict)
    is_sampled: bool = False
    is_integrated: bool = False
    message: str = ""

    @property
    def is_estimated(self):
        return self.is_sampled or self.is_integrated

    def __str__(self):
        lines = [f"{self.status} at {self.value} in [{self.lower_bound}, {self.upper_bound}]"]
        if self.plan:
            lines.append(f"plan {describe_point(self.plan)}")
        for probability, error in self.probabilities.values():
            lines.append(f"probability {probability} within {error}")
        lines += [f"quantile {value}" for value in self.quantiles.values()]
        if self.message:
            lines.append(self.message)
        return "\n  ".join(lines)


def describe_point(point):
    return ", ".join(f"{decision} = {value.tolist()}" for decision, value in point.items())


def solve_model(model, rng=0):
    """Yield the Answer of each solve of one Problem, with the parameters changed in between."""
    symbols = {decision: _variable(decision) for decision in model.decisions}
    symbols |= {parameter: cp.Parameter(name=parameter.name) for parameter in model.parameters}
    _set_parameters(model, symbols, 0)
    with warnings.catch_warnings(action="ignore"):
        symbols |= {draw: draw.law.make_random() for draw in model.draws}
        constraints = [constraint.write(symbols) for constraint in model.constraints]
        for decision in model.decisions:
            variable = symbols[decision]
            constraints += [variable >= decision.lowest, variable <= decision.highest]
        problem = cp.Problem(model.objective.write(symbols), constraints)
    for solve in range(model.solve_count):
        _set_parameters(model, symbols, solve)
        with warnings.catch_warnings(action="ignore"):
            result = cc.solve(problem, rng=rng, risk_tol=RISK_TOLERANCE, time_limit=10)
            answer = _read(model, symbols, result)
        yield answer


def _variable(decision):
    attributes = {decision.attribute: True} if decision.attribute else {}
    return cp.Variable(decision.size if decision.size > 1 else (), decision.name, **attributes)


def _set_parameters(model, symbols, solve):
    for parameter in model.parameters:
        symbols[parameter].value = parameter.settings[solve]


def _read(model, symbols, result):
    answer = Answer(result.status, result.value, result.lower_bound, result.upper_bound)
    answer.message = result.message
    answer.is_sampled = result.scenarios > 0
    answer.is_integrated = bool(result.integration_gap > 0)
    if any(symbols[decision].value is None for decision in model.decisions):
        return answer
    answer.plan = {
        decision: np.array(symbols[decision].value, dtype=float, ndmin=1)
        for decision in model.decisions
    }
    for form, written in symbols.items():
        if isinstance(form, ChanceConstraint):
            answer.probabilities[form] = written.probability, written.probability_error
            answer.is_integrated |= bool(np.any(written.probability_error))
        elif isinstance(form, Quantile):
            answer.quantiles[form] = float(written.value)
    return answer
