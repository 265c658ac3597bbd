"""The point from which a sampled search starts: the end of a descent on a small sample.

That sample has some tens of failures, so it cannot show a small risk. It is solved at an ordinary
one, on draws that are stretched to make up for it.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import special

from ..._expressions.sampler import Sampler
from ..._loop.progress import Outcome
from ..._loop.stops import UNBOUNDED_STATUSES
from ..._types import Point
from ..search import Search
from .approximation import (
    SampleApproximation,
    on_fresh_draws,
)
from .descent import Descent
from .general import GeneralMethod
from .stage import Stage

#: The start is found at no smaller risk, and draws are stretched by no smaller factor.
_START_RISK = 0.025
_LEAST_STRETCH = 1.5


class Start(NamedTuple):
    outcome: Outcome
    #: For each constraint on finite scenarios, the stage that holds those that the start kept.
    finite_stages: list[Stage]


def start_count(method: GeneralMethod, search: Search, most_numbers: int = 200_000) -> int:
    """Return how many draws give each group a few failures for each of its variables."""
    risk = 0.1 if method.level is None else max(1 - np.max(method.level), _START_RISK)
    groups = method.event.group_count
    variable_count = sum(variable.size for variable in method.variables)
    in_all = 10 if search.has_integers else np.clip(2 * variable_count / groups, 30, 100)
    failures = max(in_all / np.sqrt(groups), 2)
    most = most_numbers / method.numbers_per_draw
    wanted = min(failures / min(risk, 0.25), most)
    return method.affordable(wanted)


def find_start(
    search: Search, approximations: Sequence[SampleApproximation], caution: float = 1.0
) -> Start:
    """Solve the sample approximations, with the risks on draws divided by ``caution``."""
    samples = [
        _at_ordinary_risk(approximation, caution, search.rng) for approximation in approximations
    ]
    outcome = Descent(search, samples).best_point()
    if outcome.status in UNBOUNDED_STATUSES:  # so few draws may have missed a rare loss
        samples = [_at_true_risk(approximation, search) for approximation in approximations]
        outcome = Descent(search, samples).best_point()
    search.record("local")
    if not outcome.point:
        return Start(outcome, [])
    finite = [approximation for approximation in approximations if not approximation.is_drawn]
    return Start(outcome, [_stage_kept_at(part, outcome.point) for part in finite])


def _at_ordinary_risk(
    approximation: SampleApproximation, caution: float, rng: np.random.Generator
) -> SampleApproximation:
    """Return a constraint on draws at the risk for a start, divided by ``caution``.

    If its own risk is far smaller, its normals are stretched by the ratio of the two quantiles.
    What was as rare as that risk then happens about as often as the start allows.
    """
    risks = approximation.risks
    if not approximation.is_drawn or (caution == 1 and risks.min() >= _START_RISK):
        return approximation
    scenarios = approximation.scenarios
    sampler = Sampler(approximation.method.randoms)
    stretch = special.ndtri(risks.min()) / special.ndtri(_START_RISK)
    if stretch > _LEAST_STRETCH and sampler.can_be_aimed:
        # Far beyond the risk, a heavy tail would give numbers that no solver could hold together.
        most = -special.ndtri(risks.min() / 30)
        scenarios = sampler.stretched(approximation.scenario_count, stretch, most, rng).by_column()
    for_start = approximation.with_scenarios(scenarios)
    for_start.risks = np.maximum(risks, _START_RISK) / caution
    return for_start


def _at_true_risk(
    approximation: SampleApproximation, search: Search, failures: int = 300
) -> SampleApproximation:
    """Return a constraint on draws on a sample in which about so many may fail."""
    if not approximation.is_drawn:
        return approximation
    method, risks = approximation.method, approximation.risks
    point = approximation.arbitrary_point
    sampler = method.sampler_for(point, risks, search.options.risk_tol, search.rng)
    count = method.affordable(failures * (1 + sampler.variance(risks).max()))
    return on_fresh_draws(approximation, sampler, count, search)


def _stage_kept_at(approximation: SampleApproximation, point: Point) -> Stage:
    """Discard the worst scenarios at a point; for a goal, those that fail there."""
    if approximation.method.level is None:
        return Stage.holding(approximation, approximation.worst_at(point) > 0)
    worst = approximation.worst_scaled(point)
    return Stage.holding(approximation, approximation.worst_scenarios(worst, approximation.risks))
