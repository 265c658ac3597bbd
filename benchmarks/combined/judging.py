"""Judge the library's answer to a generated model.

An answer is wrong if a claim is false: its plan, its value, a bound, its status, or a reported
probability or quantile. It is unsolved if every claim is true but a plan is missing, or a finite
model's plan is clearly worse than the reference. An exception is a crash, unless it is a refusal.
"""

from dataclasses import dataclass, field

import cvxpy as cp
import numpy as np

import cvx_chance as cc

from .answers import RISK_TOLERANCE, describe_point, solve_model
from .forms import Bound, ChanceConstraint, ProbabilityObjective, row_allowance
from .models import draw_model
from .reference import find_reference, values_at
from .rows import are_finite
from .terms import ROUNDOFF

RIGHT, UNSOLVED, WRONG, CRASHED = OUTCOMES = ("right", "unsolved", "wrong", "crashed")
#: The share by which a plan may exceed its risk, if exact and if sampled or integrated.
EXACT_EXCESS, ESTIMATED_EXCESS = 1e-6, 0.01
#: The error allowed in a probability that the library calls exact.
PROBABILITY_TOLERANCE = 1e-8
#: The error allowed in the level of `quantile.value`, which may be sampled and states no error.
QUANTILE_LEVEL_ERROR = 0.005
#: The error allowed in a value or a bound, as a share of the value and its unit.
VALUE_TOLERANCE = 2e-6


@dataclass
class Fault:
    """A false claim. It `may_be_chance` if an estimate could be this far off by bad luck."""

    reason: str
    may_be_chance: bool = False


@dataclass
class Verdict:
    outcome: str
    reason: str = ""
    may_be_chance: bool = False


@dataclass
class Judgement:
    """The worst verdict on the solves of one seed, and a printable account of them all."""

    seed: int
    outcome: str
    reason: str
    forms: set
    account: list = field(default_factory=list)


def judge(seed):
    """Draw the model of a seed, solve it, and return the Judgement.

    A fault that sampling could cause by chance counts only if it repeats with other draws.
    """
    model = draw_model(seed)
    with np.errstate(all="ignore"):
        references = [
            find_reference(model, model.settings(solve)) for solve in range(model.solve_count)
        ]
    judgement, verdict = _judge_solves(seed, model, references, rng=0)
    if verdict.may_be_chance:
        judgement, _ = _judge_solves(seed, model, references, rng=1)
    return judgement


def _judge_solves(seed, model, references, rng):
    forms, account, verdicts = set(model.forms), [str(model)], []
    if None in references:
        forms.add("no feasible grid point")
    answers = solve_model(model, rng)
    for solve, reference in enumerate(references):
        if reference:
            account.append(f"judge: {reference.value} at {describe_point(reference.point)}")
        else:
            account.append("judge: no feasible grid point")
        try:
            answer = next(answers)
        except Exception as error:
            outcome = UNSOLVED if isinstance(error, cc.ChanceError) else CRASHED
            verdicts.append(Verdict(outcome, f"{type(error).__name__}: {error}"))
            break
        account.append(f"library: {answer}")
        if answer.is_sampled:
            forms.add("sampled")
        verdicts.append(assess(model, model.settings(solve), answer, reference))
    worst = max(verdicts, key=lambda item: (OUTCOMES.index(item.outcome), not item.may_be_chance))
    reason = " ".join(worst.reason.split())
    if worst is not verdicts[0]:
        reason = f"in the second solve, {reason}"
    return Judgement(seed, worst.outcome, reason, forms, account), worst


def assess(model, settings, answer, reference):
    """Return the Verdict on one Answer, given the best Reference or None."""
    with np.errstate(all="ignore"):
        faults = list(_status_faults(model, answer, reference))
        if answer.plan:
            values = settings | values_at(answer.plan)
            faults += _box_faults(answer)
            for constraint in model.constraints:
                faults += CONSTRAINT_CHECKS[type(constraint)](constraint, values, answer)
            faults += _value_faults(model, values, answer)
            faults += _quantile_faults(values, answer)
    if faults:
        reasons = "; ".join(fault.reason for fault in faults)
        may_be_chance = answer.is_estimated and all(fault.may_be_chance for fault in faults)
        return Verdict(WRONG, f"{answer.status}: {reasons}", may_be_chance)
    if shortcoming := _shortcoming(model, answer, reference):
        return Verdict(UNSOLVED, f"{answer.status}: {shortcoming}. {answer.message}")
    return Verdict(RIGHT)


def _tolerance(value, unit, error):
    size = abs(value) if np.isfinite(value) else 0.0
    return VALUE_TOLERANCE * (size + unit) + 2 * row_allowance(error)


def _level_error(answer, level):
    """Return the error allowed in an estimated probability: six standard errors."""
    if answer.is_estimated:
        return 2 * RISK_TOLERANCE * max(min(level, 1 - level), 0.01)
    return 0.0


def _status_faults(model, answer, reference):
    if answer.status == cp.UNBOUNDED:
        yield Fault("every decision is in a box")
    if answer.status in (cp.OPTIMAL, cp.OPTIMAL_INACCURATE) and not answer.plan:
        yield Fault("there is no plan")
    if reference is None:
        return
    if answer.status == cp.INFEASIBLE:
        yield Fault(f"{describe_point(reference.point)} is feasible")
        return
    sign = -1 if model.objective.is_maximised else 1
    tolerance = _tolerance(reference.value, model.objective.unit, reference.error)
    bound = answer.upper_bound if model.objective.is_maximised else answer.lower_bound
    if not sign * (bound - reference.value) <= tolerance:
        yield Fault(f"the bound {bound:.9g} passes the feasible {reference.value:.9g}", True)
    elif answer.status == cp.OPTIMAL and answer.plan:
        if answer.is_integrated:
            tolerance += abs(answer.upper_bound - answer.lower_bound)
        if sign * (answer.value - reference.value) > tolerance:
            yield Fault(f"{answer.value:.9g} is worse than the feasible {reference.value:.9g}")


def _box_faults(answer):
    for decision, value in answer.plan.items():
        for excess, end in (
            (decision.lowest - value, decision.lowest),
            (value - decision.highest, decision.highest),
        ):
            if not np.all(excess <= row_allowance(ROUNDOFF * (abs(value) + abs(end)))):
                yield Fault(f"{decision} = {value.tolist()} is outside its box")
        if decision.is_whole and np.any(value != value.round()):
            yield Fault(f"{decision} = {value.tolist()} is not whole")


def _chance_faults(constraint, values, answer):
    least, greatest = constraint.event.bracket_risk(values)
    allowed = constraint.allowed_risk(values)
    excess = ESTIMATED_EXCESS if answer.is_estimated else EXACT_EXCESS
    if np.any(least > allowed * (1 + excess) + 1e-11):
        is_slight = bool(np.all(least <= allowed * (1 + 2 * RISK_TOLERANCE)))
        yield Fault(f"the plan's risk is {least.tolist()}, over {allowed.round(9)}", is_slight)
    if not constraint.event.is_bad:
        least, greatest = 1 - greatest, 1 - least
    reported, error = answer.probabilities[constraint]
    distance = np.maximum(least - reported, reported - greatest)
    if not np.all(distance <= 2 * error + PROBABILITY_TOLERANCE):
        truth = ((least + greatest) / 2).tolist()
        is_slight = bool(np.all(distance <= 4 * error))
        yield Fault(f"the probability is {truth}, not {reported}", is_slight)


def _bound_faults(constraint, values, answer):
    level = getattr(constraint.statistic, "level", 1)
    least, _, error = constraint.bracket_excess(values, _level_error(answer, level) / 10)
    if not least <= row_allowance(error):
        name = type(constraint.statistic).__name__.lower()
        yield Fault(f"the plan's {name} passes its limit by {least:.3g}", bool(np.isfinite(least)))


CONSTRAINT_CHECKS = {ChanceConstraint: _chance_faults, Bound: _bound_faults}


def _value_faults(model, values, answer):
    objective, value = model.objective, answer.value
    is_probability = isinstance(objective, ProbabilityObjective)
    level = value if is_probability else getattr(objective.statistic, "level", 1)
    least, greatest, error = objective.bracket(values, level_error=_level_error(answer, level))
    tolerance = _tolerance(value, objective.unit, error)
    is_too_low, is_too_high = value < least - tolerance, value > greatest + tolerance
    if answer.is_estimated and level < 1 and not is_probability:
        is_false = is_too_high if objective.is_maximised else is_too_low
    else:
        is_false = is_too_low or is_too_high
    if is_false or np.isnan(value):
        yield Fault(f"the objective is in [{least:.9g}, {greatest:.9g}], not {value:.9g}", True)
    if not answer.lower_bound - tolerance <= value <= answer.upper_bound + tolerance:
        yield Fault(f"the bounds leave out the value {value:.9g}")


def _quantile_faults(values, answer):
    for quantile, reported in answer.quantiles.items():
        level_error = _level_error(answer, quantile.level)
        if not are_finite(quantile.draws):
            level_error = max(level_error, QUANTILE_LEVEL_ERROR)
        least, greatest, error = quantile.bracket(values, level_error)
        tolerance = _tolerance(reported, 0, error)
        if not least - tolerance <= reported <= greatest + tolerance:
            yield Fault(f"the quantile is in [{least:.9g}, {greatest:.9g}], not {reported:.9g}")


def _shortcoming(model, answer, reference):
    """Return what a truthful answer lacks, or an empty string."""
    if answer.plan and reference and model.is_finite:
        sign = -1 if model.objective.is_maximised else 1
        tolerance = _tolerance(reference.value, model.objective.unit, reference.error)
        clearly = tolerance + 1e-3 * (abs(reference.value) + model.objective.unit)
        if sign * (answer.value - reference.value) > clearly:
            return f"{answer.value:.9g} is worse than the feasible {reference.value:.9g}"
    if answer.plan:
        return ""
    if reference:
        return f"no plan, though {describe_point(reference.point)} is feasible"
    if answer.status in (cp.INFEASIBLE, cp.INFEASIBLE_INACCURATE):
        return ""
    if answer.status == cp.USER_LIMIT and not model.is_finite:
        return ""
    return "neither a plan nor a verdict of infeasible"
