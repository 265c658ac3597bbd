"""One run of the loop, from a problem to an outcome that has touched nothing of the user's."""

import time
from dataclasses import dataclass, field
from typing import Any

import cvxpy as cp
import numpy as np

from .. import _cvxpy
from .._laws.joint import Estimate
from .._model.probability import Probability, contents
from .._result import Result
from .instance import Instance, Memory
from .loop import Loop
from .options import Options

# The value, when minimising, that goes with each verdict.
_VERDICTS = {
    cp.INFEASIBLE: np.inf,
    cp.INFEASIBLE_INACCURATE: np.inf,
    cp.UNBOUNDED: -np.inf,
    cp.UNBOUNDED_INACCURATE: -np.inf,
}


@dataclass(frozen=True)
class Outcome:
    result: Result
    duals: dict[int, Any] = field(default_factory=dict)
    estimates: list[tuple[Probability, Estimate]] = field(default_factory=list)


def run(problem: cp.Problem, options: Options, memory: Memory) -> Outcome:
    began = time.perf_counter()
    with _cvxpy.values_kept(contents(problem)[0]):
        instance = Instance(problem, options, memory)
        loop = Loop(instance, options, began)
        stop = loop.run()
        instance.remember(loop.margins.depth)
        best, (lower, upper), gap = loop.bracket.best, loop.bounds(), loop.bracket.gap
        gap = np.inf if loop.bracket.crossed else gap
        value, duals, estimates, widening = None, {}, [], loop.bracket.integration_gap
        if best is not None:
            value = instance.sign * (best.value + best.excess)
            instance.assign(best.primal)
            duals = instance.duals(loop.priced) if loop.priced else {}
            events = [chance.constraint.event for chance in instance.chances]
            estimates = list(zip(events, loop.estimates, strict=True))
        elif stop.status in _VERDICTS:
            value = instance.sign * _VERDICTS[stop.status]
            if stop.status in (cp.INFEASIBLE, cp.UNBOUNDED):
                lower, upper, gap = value, value, 0.0
    result = Result(
        *(stop.status, value, float(lower), float(upper), float(gap), tuple(loop.history)),
        integration_gap=float(widening),
        message=stop.reason,
        probabilities=tuple((event._title(), estimate.chance) for event, estimate in estimates),
        solver=instance.master.solver_name,
        seconds=time.perf_counter() - began,
        _point={} if best is None else best.primal,
    )
    return Outcome(result, duals, estimates)
