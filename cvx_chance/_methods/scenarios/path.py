"""A path of plans from the most cautious to the boldest, for `confident` to test in order.

The plans solve one stage with a budget, under different margins. Those are read from the excess at
the *centre*, the plan with no margin. The first margins lie beyond the worst scenario, and the last
lets a little more than the risk fail. Only the scenarios that shape the plans are read here.
"""

from collections.abc import Iterator, Mapping
from dataclasses import replace

import cvxpy as cp
import numpy as np

from ..._errors import NotConvexError
from ..._expressions.finite import ScenarioSet
from ..._loop.progress import Outcome
from ..._loop.run import without_noise
from ..._types import Floats, Ints, Point
from ..search import Search, outcome_between
from .approximation import ATOM_MARGIN, SampleApproximation
from .descent import Descent, stage_at
from .model import ScenarioModel, Solved
from .stage import Stage

#: The first margins lie beyond the worst scenario, by these multiples of its distance from the last
#: margin. The later ones let these fractions of the risk fail.
_DISTANCES_BEYOND = np.array([8.0, 2.0, 0.5])
_FAILING_FRACTIONS = np.array([0.0, 0.2, 0.45, 0.75, 1.1])
_STEPS_BETWEEN = 24


def path_of_plans(
    search: Search, descent: Descent, tested: Mapping[SampleApproximation, Floats], start: Outcome
) -> Iterator[Outcome]:
    """Yield the plans, as the margins of the ``tested`` constraints fall together.

    ``tested`` has the fraction of its risk that each discards at the ``start``.
    """
    stages = [
        stage_at(approximation, start.point, tested.get(approximation, 1.0))
        for approximation in descent.approximations
    ]
    centre = _solved_with(descent, stages, {}, start).outcome
    if not centre.point:
        centre = start
    # Where all else is convex, points between two plans are plans too, and need no solve.
    has_untested = len(tested) < len(descent.approximations)
    is_convex = not (search.has_integers or descent.task.chance_constraints or has_untested)
    schedules = [
        _margin_schedule(approximation, centre, 1 if is_convex else 3) for approximation in tested
    ]
    widest = {
        approximation: schedule[0]
        for approximation, schedule in zip(tested, schedules, strict=True)
    }
    previous = _most_cautious_plan(search, descent, widest, centre)
    if previous is not None:
        yield previous
    atom_margin = 0.0 if search.has_integers else ATOM_MARGIN
    for all_margins in zip(*schedules, strict=True):
        margins = {
            approximation: margin + atom_margin
            for approximation, margin in zip(tested, all_margins, strict=True)
        }
        plan, fell_short, _ = _solved_with(descent, stages, margins, previous or centre)
        if not plan.point:
            return
        if previous is not None:
            if fell_short:
                continue  # it has only the least violation on the scenarios, and is fitted to them
            if is_convex:
                for fraction in np.linspace(0, 1, _STEPS_BETWEEN + 1)[1:-1]:
                    yield outcome_between(search, previous, plan, fraction)
        yield plan
        previous = plan
        if search.limit_reached():
            return


def _solved_with(
    descent: Descent,
    stages: list[Stage],
    margins: Mapping[SampleApproximation, Floats],
    previous: Outcome,
) -> Solved:
    stages = [
        replace(stage, margins=margins.get(stage.approximation, stage.margins)) for stage in stages
    ]
    return descent.model.hold(stages, previous.point)


def _margin_schedule(
    approximation: SampleApproximation, centre: Outcome, subdivisions: int
) -> Floats:
    """Return the falling margins, by step and group, with each interval cut into equal parts."""
    worst = np.nan_to_num(approximation.worst_at(centre.point), posinf=0.0, neginf=0.0)
    quantiles = np.column_stack(
        [
            np.quantile(excess, 1 - np.minimum(_FAILING_FRACTIONS * risk, 1))
            for excess, risk in zip(worst.T, approximation.risks, strict=True)
        ]
    )
    distance = np.maximum(quantiles[0] - quantiles[-1], 0.5)
    knots = np.vstack([quantiles[0] + _DISTANCES_BEYOND[:, None] * distance, quantiles])
    intervals = len(knots) - 1
    steps = np.linspace(0, intervals, intervals * subdivisions + 1)
    return np.column_stack([np.interp(steps, np.arange(len(knots)), column) for column in knots.T])


def _most_cautious_plan(
    search: Search, descent: Descent, margins: dict[SampleApproximation, Floats], centre: Outcome
) -> Outcome | None:
    """Return the plan that clears the scenarios and some corners of their box, or comes nearest.

    A few scenarios leave directions in which a large plan looks safe. The corners do not, so this
    plan does nothing if nothing else is safe. ``margins`` has those of the tested constraints.
    """
    stages = []
    for approximation in descent.approximations:
        if approximation in margins:
            corners = _with_box_corners(approximation.scenarios, search.rng)
            widened = approximation.with_scenarios(corners)
            stage = _EvenStage.holding(widened, widened.hopeless_groups)
            stages.append(replace(stage, margins=margins[approximation]))
        else:  # an untested constraint keeps the scenarios that hold at the centre
            stages.append(Stage.holding(approximation, approximation.worst_at(centre.point) > 0))
    try:
        outcome = ScenarioModel(search, descent.task).hold(stages, centre.point).outcome
    except NotConvexError:  # a row that is convex for each scenario need not be so at a corner
        return None
    return without_noise(outcome) if outcome.point else None


class _EvenStage(Stage):
    """A stage that, if it is infeasible, makes its worst pair as good as it can be."""

    _shortfall: cp.Variable | None = None

    def violations(self, scenarios: Ints, rows: Ints) -> tuple[cp.Expression, cp.Expression]:
        self._shortfall = cp.Variable(nonneg=True)
        return self._shortfall, self._shortfall

    def margins_at(self, point: Point) -> Floats:
        return self.margins - (0.0 if self._shortfall is None else point[self._shortfall.id])


def _with_box_corners(scenarios: ScenarioSet, rng: np.random.Generator) -> ScenarioSet:
    """Return the scenarios, and random pairs of opposite corners of the box that holds them."""
    entries = sum(random.size for random in scenarios.draws)
    pair_count = int(np.clip(entries, 20, 200))
    draws = {}
    for random, values in scenarios.draws.items():
        is_high = rng.random((pair_count, *random.shape)) < 0.5
        is_high = np.concatenate([is_high, ~is_high])
        corners = np.where(is_high, values.max(axis=0), values.min(axis=0))
        draws[random] = np.concatenate([values, corners])
    return ScenarioSet.equally_likely(draws)
