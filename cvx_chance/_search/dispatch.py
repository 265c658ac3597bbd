"""Sends a task to the loop, or if some of it is not convex, to a search."""

from dataclasses import replace

import numpy as np

from .. import _cvxpy
from .._errors import UnsupportedEventError
from .._model.graph import Evaluator
from .._model.normal_rows import NormalBands, NormalRows
from .._model.reading import Reading
from .._model.task import Requirement, Task
from .._solving.best import maximise
from .._solving.instance import Memory
from .._solving.options import Options
from .._solving.run import Outcome, run
from .campaign import Campaign
from .normal.search import NormalSearch

_ROUGH_GAP = 0.1


def solve_task(task: Task, goal: Reading | None, options: Options, memory: Memory) -> Outcome:
    """With a goal, its probability is maximised, and its estimate follows the requirements'."""
    every = task.requirements + ([Requirement(0, goal.rows(), None)] if goal else [])
    hard = [own for own in every if type(own.rows) is NormalRows]
    _measure_bands(task, every, options)
    if not hard:
        return run(task, options, memory) if goal is None else maximise(goal, task, options, memory)
    if goal and every[-1] not in hard:
        raise UnsupportedEventError("That goal cannot stand beside such rows.")
    with _cvxpy.values_kept(task.variables):
        return NormalSearch(Campaign(task, hard, options)).run()


def _measure_bands(task: Task, every: list[Requirement], options: Options) -> None:
    """The loop counts a band's cuts in its deviation, which only a solve can tell."""
    bands = [(own.rows, own.level) for own in every if isinstance(own.rows, NormalBands)]
    if not bands:
        return
    alone = [
        row
        for rows, level in bands
        for row in rows.each_at(np.fmax(np.array(level, dtype=float), 0.5))
    ]
    rough = replace(task, requirements=[]).with_more(task.objective, alone)
    quick = replace(
        options,
        gap=_ROUGH_GAP,
        callback=None,
        verbose=False,
        time_limit=options.time_limit and options.time_limit / 4,
    )
    point = run(rough, quick, Memory()).point or {v.id: np.ones(v.shape) for v in task.variables}
    for rows, _ in bands:
        rows.measure_at(Evaluator(point))
