"""Feasible points from a master's point that is not one."""

from collections.abc import Callable, Iterator

import numpy as np

from .._master.master import Answer
from .instance import Instance, Trial
from .margins import Margins


def seek_feasible(
    instance: Instance, margins: Margins, trial: Trial, solve: Callable[..., Answer], tries: int
) -> Iterator[Trial]:
    """Yield points until one is feasible: the cheapest cover, then masters with margins."""
    cover = _cover(instance, trial)
    if cover is not None:
        answer = solve(margins.at(0.0), cover=cover)
        if answer.x is not None:
            yield (found := instance.examine(answer))
            if found.feasible:
                return
    # Capacities can make that point impossible to cover, while others nearby are not.
    pairs = zip(trial.loads, instance.events, strict=True)
    excess = max((load / event.budget.total for load, event in pairs), default=1.0)
    depth = max(2 * np.log(np.clip(excess, 1.0, 10.0)), margins.depth, 1e-8)
    shallow, deep = 0.0, np.inf
    for _ in range(tries):
        answer = solve(margins.at(depth))
        if answer.x is None:
            deep = depth
        else:
            yield (found := instance.examine(answer))
            if found.feasible:
                return
            shallow = depth
        depth = min(8 * depth, (shallow + deep) / 2)


def _cover(instance: Instance, trial: Trial) -> tuple[np.ndarray, np.ndarray] | None:
    """Lower bounds that hold every smooth side at or above a point that meets its level."""
    columns, lowest = [], []
    for event, y in zip(instance.events, trial.sides, strict=True):
        z = event.inner_point(event.finite(y, trial.answer.v))
        if z is None:
            return None
        smooth = event.smooth
        columns.append(event.columns[smooth])
        lowest.append((z - event.shift)[smooth] / event.spread[smooth])
    return (np.concatenate(columns), np.concatenate(lowest)) if columns else None
