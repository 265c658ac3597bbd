"""Moves the optimum on a sample to just inside the levels, as a `Calibration` measures them.

The sample that was optimised on is too small for that, and flatters its own optimum. So its models
keep their gradients, but take their values from the calibration samples.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ..._expressions.sampler import Sampler
from ..._loop.progress import Outcome
from ..._loop.run import without_noise
from ..._types import Point
from ..search import Search, outcome_between
from .approximation import (
    ATOM_MARGIN,
    on_fresh_draws,
)
from .calibration import Calibration
from .model import ScenarioModel
from .quantile import QuantileModel
from .stage import Stage
from .steps import QuantileSteps

#: In row scales. A plan that needed a wider margin than this may be worth improving.
_FINE_MARGIN = 0.01


class BoundaryFinder:
    """Draws the calibration samples about a point, with one of the ``samplers`` for each model."""

    def __init__(
        self,
        search: Search,
        steps: QuantileSteps,
        samplers: Sequence[Sampler],
        point: Point,
        failed_checks: int,
    ):
        self._search = search
        self._steps = steps
        self._samplers = samplers
        #: A goal has no level, and so none.
        self.calibrations: dict[QuantileModel, Calibration] = {}
        for model, sampler in zip(steps.models, samplers, strict=True):
            if model not in steps.goal_models:
                calibration = Calibration(
                    search, model.approximation, sampler, point, failed_checks
                )
                model.shift(calibration.values(point, model.centre.units))
                self.calibrations[model] = calibration

    def by_steps(self, outcome: Outcome, most_attempts: int = 6) -> Outcome | None:
        """Take steps until a point passes on the calibration samples, and return it if one does.

        A margin grows while the points miss, as they do near an atom or under poor models.
        """
        search = self._search
        if not self.calibrations:
            return without_noise(outcome)
        passing_start = outcome if self._passes(outcome) else None
        margin = 0.0 if search.has_integers else ATOM_MARGIN
        damping = 1.0 if search.has_integers else 4.0
        for attempt in range(2 if passing_start else most_attempts):
            if not search.goes_on():
                break
            stepped = self._steps.step(outcome.point, damping, margin)
            if not stepped.point:
                break
            previous, outcome = outcome, without_noise(stepped)
            if self._passes(outcome):
                if search.has_goal:
                    return outcome
                if search.has_integers or margin > _FINE_MARGIN:
                    return self._improved(outcome)
                return outcome if passing_start else self._step_to_boundary(previous, outcome)
            self._add_calibrated_cuts(outcome.point, recentre=True)
            if attempt > 0:
                miss = max(model.centre.values.max() for model in self.calibrations)
                margin = 2 * margin + np.clip(miss, 10**attempt * ATOM_MARGIN, 1.0)
        if passing_start and search.has_integers and not search.has_goal:
            return self._improved(passing_start)
        return passing_start

    def from_safe_point(self, bold: Outcome, best: Outcome | None) -> Outcome | None:
        """Try to beat the best point on the way from a bold one to one at which many draws hold.

        This is for rows that tangents describe badly, as near a pole or the edge of a domain.
        """
        search = self._search
        stages = self._steps.finite_stages()
        for model, sampler in zip(self._steps.models, self._samplers, strict=True):
            method = model.approximation.method
            count = method.affordable(20 * sampler.variance(model.approximation.risks).max())
            sample = on_fresh_draws(model.approximation, sampler, count, search)
            stages.append(Stage.holding(sample, sample.hopeless_groups))
        safe = without_noise(ScenarioModel(search, search.task).hold(stages, bold.point).outcome)
        if not (safe.point and self._passes(safe)):
            return best
        safe = self._step_to_boundary(bold, safe)
        return safe if best is None or self._is_cheaper(safe, best) else best

    def _step_to_boundary(self, bold: Outcome, safe: Outcome, most_bisections: int = 12) -> Outcome:
        """Move a point that passes towards one that does not, while it has risk to spare."""
        search = self._search
        if search.has_integers or search.task.chance_constraints:
            return safe
        for _ in range(most_bisections):
            if not all(sample.has_room_at(safe.point) for sample in self.calibrations.values()):
                break
            middle = outcome_between(search, bold, safe, 0.5)
            bold, safe = (bold, middle) if self._passes(middle) else (middle, safe)
        return safe

    def _improved(self, best: Outcome, most_trials: int = 12) -> Outcome:
        """Seek cheaper points that pass, with less damping whenever the models see none."""
        self._add_calibrated_cuts(best.point, recentre=True)
        damping = 1.0
        for _ in range(most_trials):
            if damping < 0.05 or self._search.limit_reached():
                break
            trial = without_noise(self._steps.step(best.point, damping))
            if not trial.point or not self._is_cheaper(trial, best):
                damping /= 5
                continue
            passes = self._passes(trial)
            self._add_calibrated_cuts(trial.point, recentre=passes)
            if passes:
                best = trial
            else:
                best = self._step_to_boundary(trial, best)
                damping *= 1.5
        return best

    def _passes(self, outcome: Outcome) -> bool:
        return all(sample.is_passed_by(outcome.point) for sample in self.calibrations.values())

    def _add_calibrated_cuts(self, point: Point, recentre: bool) -> None:
        for model in self._steps.models:
            expansion = model.expansion_at(point)
            if calibration := self.calibrations.get(model):
                expansion = replace(expansion, values=calibration.values(point, expansion.units))
            model.add_cuts(expansion)
            if recentre:
                model.move_centre(expansion)

    def _is_cheaper(self, outcome: Outcome, other: Outcome) -> bool:
        cost = self._search.cost(other.point)
        return self._search.cost(outcome.point) < cost - self._search.tolerance_at(cost)
