"""A problem in the loop's terms, with what it takes to put an outcome in the user's."""

from dataclasses import replace
from typing import Any

import cvxpy as cp
import numpy as np

from .._laws.joint import Estimate
from .._model.probability import ChanceConstraint
from .._result import Round
from .._solving.options import Options
from .._solving.run import Outcome
from .gathering import gathered
from .memo import Memo


class Rewritten:
    def __init__(self, problem: cp.Problem, options: Options, memo: Memo):
        memo.turn()
        self._written = [c for c in problem.constraints if isinstance(c, ChanceConstraint)]
        #: For each constraint that was gathered, by id: the one that holds it, and its row there.
        self._places: dict[int, tuple[ChanceConstraint, int]] = {}
        groups = gathered(self._written, memo) if options.cuts == "auto" else []
        for whole, members in groups:
            self._places |= {member.id: (whole, row) for row, member in enumerate(members)}
        kept = [c for c in problem.constraints if c.id not in self._places]
        self.problem = cp.Problem(problem.objective, kept + [whole for whole, _ in groups])
        callback = options.callback
        self.options = replace(
            options, callback=callback and (lambda record: callback(self._round(record)))
        )

    def restored(self, outcome: Outcome) -> Outcome:
        duals, estimates = dict(outcome.duals), {id(e): found for e, found in outcome.estimates}
        own: list[tuple[Any, Estimate]] = []
        for constraint in self._written:
            whole, row = self._places.get(constraint.id, (constraint, None))
            if (found := estimates.get(id(whole.event))) is not None:
                own.append((constraint.event, found if row is None else Estimate(found.load[row])))
            if row is not None and whole.id in duals:
                duals[constraint.id] = float(duals[whole.id][row])
        for whole, _ in self._places.values():
            duals.pop(whole.id, None)
        goal = self.problem.objective.expr
        own = [(goal, estimates[id(goal)])] * 1 + own if id(goal) in estimates else own
        history = tuple(map(self._round, outcome.result.history))
        result = replace(outcome.result, history=history)
        return replace(outcome, result=result, duals=duals, estimates=own)

    def _round(self, record: Round) -> Round:
        if not (self._places and record.steps):
            return record
        steps, own = {step.source: step for step in record.steps}, []
        for constraint in self._written:
            whole, row = self._places.get(constraint.id, (constraint, None))
            step = steps[whole.id]
            if row is not None:
                chance = float(np.take(step.probability, row))
                step = replace(step, source=constraint.id, y=step.y[[row]], probability=chance)
            own.append(step)
        return replace(record, steps=tuple(own))
