"""Feasible points from a master's point that is not one."""

from collections.abc import Callable, Iterator

import numpy as np

from .._master.master import Answer
from .._types import Floats, Ints
from .instance import Instance, Trial
from .margins import Margins


def seek_feasible(
    instance: Instance,
    margins: Margins,
    trial: Trial,
    solve: Callable[..., Answer],
    tries: int,
    any_will_do: bool,
) -> Iterator[Trial]:
    """Yield points until one is feasible: the cheapest cover, then masters with margins.

    While any point will do, one that shares the risk equally is tried in between.
    """
    for balanced in (False, True):
        cover = _cover(instance, trial, balanced)
        answer = None if cover is None else solve(margins.at(0.0), cover=cover)
        if answer is not None and answer.x is not None:
            yield (found := instance.examine(answer))
            if found.feasible:
                return
        if not any_will_do:
            break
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


def _cover(instance: Instance, trial: Trial, balanced: bool) -> tuple[Ints, Floats] | None:
    """Lower bounds that hold every smooth side at or above a point that meets its level."""
    columns, lowest = [], []
    for event, y in zip(instance.events, trial.sides, strict=True):
        z = event.inner_point(event.finite(y, trial.answer.v), balanced)
        if z is None:
            return None
        smooth = event.smooth
        columns.append(event.columns[smooth])
        lowest.append((z - event.shift)[smooth] / event.spread[smooth])
    return (np.concatenate(columns), np.concatenate(lowest)) if columns else None
