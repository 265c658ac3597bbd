"""Find the best point of a model that is surely feasible, without the library.

Whole decisions are enumerated. Continuous ones are put on a grid, which is then refined round the
best point. The grid is screened with estimates, and a point counts only once its brackets pass.
"""

from dataclasses import dataclass

import numpy as np

from .forms import WEIGHT_TOLERANCE
from .integration import continuous_size


@dataclass
class Reference:
    """A feasible point, an objective value that it surely attains, and that value's round-off."""

    point: dict
    value: float
    error: float


def values_at(point):
    """Return the NumPy value of each decision at one point."""
    return {decision: np.reshape(value, (1, 1, -1)) for decision, value in point.items()}


def find_reference(model, settings, refinements=3):
    """Return the best Reference for these parameter values, or None if no grid point passes."""
    scalars = [decision for decision in model.decisions for _ in range(decision.size)]
    axes = [_first_axis(decision) for decision in scalars]
    best = _best_on_grid(model, settings, axes)
    if best is None or all(decision.is_whole for decision in scalars):
        return best
    sign = -1 if model.objective.is_maximised else 1
    for _ in range(refinements):
        centre = np.concatenate(list(best.point.values()))
        axes = list(map(_finer_axis, scalars, axes, centre))
        finer = _best_on_grid(model, settings, axes, to_beat=sign * best.value)
        if finer and sign * finer.value < sign * best.value:
            best = finer
    return best


def _first_axis(decision):
    if decision.is_whole:
        return np.arange(decision.lowest, decision.highest + 1.0)
    return np.linspace(decision.lowest, decision.highest, 13)


def _finer_axis(decision, axis, centre):
    if decision.is_whole:
        return np.array([centre])
    axis = centre + np.diff(axis).max() * np.linspace(-1, 1, 9)
    return np.unique(axis.clip(decision.lowest, decision.highest))


def _best_on_grid(model, settings, axes, to_beat=np.inf, attempts=8):
    """Return the first point that passes, trying them in order of estimated cost.

    After a failure, only points that leave more probability unused are tried.
    """
    grid = np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1).reshape(-1, len(axes))
    ends = np.cumsum([decision.size for decision in model.decisions])
    columns = dict(zip(model.decisions, np.split(grid, ends[:-1], axis=1), strict=True))
    values = settings | {decision: column[:, None] for decision, column in columns.items()}
    sign = -1 if model.objective.is_maximised else 1
    costs = np.broadcast_to(sign * model.objective.estimate(values), len(grid))
    spare = np.full(len(grid), np.inf)
    for constraint in model.constraints:
        spare = np.minimum(spare, _estimate_spare(constraint, values))
    required = -0.005 if to_beat == np.inf else 0.0
    for index in np.lexsort((-spare, costs)):
        if attempts == 0 or not costs[index] < to_beat:
            break
        if spare[index] < required - WEIGHT_TOLERANCE:
            continue
        point = {decision: column[index] for decision, column in columns.items()}
        if reference := _verify(model, settings, point):
            return reference
        attempts -= 1
        if np.isfinite(spare[index]):
            required = spare[index] + 0.003
    return None


def _estimate_spare(constraint, values):
    """Return each point's unused probability, as plus or minus infinity if that is exact."""
    spare = constraint.estimate_spare(values)
    if continuous_size(constraint.draws):
        return spare
    return np.where(spare >= -WEIGHT_TOLERANCE, np.inf, -np.inf)


def _verify(model, settings, point):
    values = settings | values_at(point)
    if not all(constraint.surely_holds(values) for constraint in model.constraints):
        return None
    least, greatest, error = model.objective.bracket(values, clear_ties=True)
    value = least if model.objective.is_maximised else greatest
    return Reference(point, float(value), float(error)) if np.isfinite(value) else None
