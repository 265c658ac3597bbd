"""A problem at its current Parameter values, set up for the loop."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import cvxpy as cp
import numpy as np

from .. import _cvxpy
from .._cuts.event import Event
from .._cuts.pool import Pool
from .._laws.joint import Estimate
from .._master.master import Answer, Links, Master
from .._model.graph import Evaluator, Fold, leaves, of_kind
from .._model.probability import ChanceConstraint, contents
from .._model.rows import Limit, Rows, measure
from .._model.split import Splitter
from .._model.values import same_values, snapshot
from .._types import Floats
from .options import Options, generator

#: The share by which a returned point's risk may exceed its allowance: half the promise.
RISK_SLACK = 5e-7


@dataclass(frozen=True)
class Hints:
    """Where an earlier solve put its cuts, and its basis. Cuts are made afresh at those points."""

    layout: list[Any]
    points: list[list[Any]]
    basis: Any
    depth: float


@dataclass
class Memory:
    """What is kept of a problem between solves. None of it can make an answer wrong."""

    parts: list[Any] = field(default_factory=list)
    keywords: dict[str, Any] = field(default_factory=dict)
    model: cp.Problem | None = None
    stand_ins: list[cp.Variable] = field(default_factory=list)
    inputs: list[Floats] = field(default_factory=list)
    given: Hints | None = None
    left: Hints | None = None


@dataclass(frozen=True)
class Chance:
    """One chance constraint of the instance."""

    constraint: ChanceConstraint
    level: float
    rows: Rows
    limits: Sequence[Limit]
    event: Event
    #: Where its rows stand among all the random rows.
    span: slice


@dataclass(frozen=True)
class Trial:
    """A master's point, evaluated on the user's own expressions."""

    answer: Answer
    primal: dict[int, Any]
    #: The objective, as minimised.
    value: float
    #: What the user's expression comes to beyond that, where CVXPY approximates an atom in it.
    excess: float
    #: For each chance constraint: the row values, the sides and the load.
    values: list[Floats]
    sides: list[Floats]
    loads: list[float]
    #: For each row: how far it is above the atom it is meant to reach, and the size of its terms.
    clearance: Floats
    sizes: Floats
    #: Whether it keeps the promise of `optimal`, and whether it does so with no tolerance at all.
    acceptable: bool
    feasible: bool


class Instance:
    def __init__(self, problem: cp.Problem, options: Options, memory: Memory):
        self._problem, self._options, self._memory = problem, options, memory
        self.sign = -1.0 if isinstance(problem.objective, cp.Maximize) else 1.0
        self._accuracy = options.accuracy(generator(options.rng))
        self._variables, self._parameters = contents(problem)
        constraints = [c for c in problem.constraints if isinstance(c, ChanceConstraint)]
        levels = [constraint._level_value() for constraint in constraints]
        splitter = Splitter()
        readings = [constraint.event._rows(splitter) for constraint in constraints]
        limits = [rows.limits(level) for rows, level in zip(readings, levels, strict=True)]
        # Values left by an earlier solve slow CVXPY's compiler, and make it fail on `cp.cvar`.
        self.assign({})
        self._approximated = Fold(lambda node, inner: any(inner) or _cvxpy.is_approximated(node))(
            problem.objective.expr
        )
        model = self._compile([limit for own in limits for limit in own])

        kinds = [[(type(law), law.size) for law in rows.joint.laws] for rows in readings]
        self._layout = [options.cuts, kinds]
        hints = self._recall([*snapshot(self._parameters), np.array(levels)])
        self.pool, self.chances, top = Pool(), [], 0
        for index, (rows, level) in enumerate(zip(readings, levels, strict=True)):
            laws = [law.prepared(level, self._accuracy) for law in rows.joint.laws]
            earlier = hints.points[index] if hints else None
            event = Event(
                rows.joint, laws, level, self.pool, options.cuts, options.assume_convex, earlier
            )
            span = slice(top, top := top + rows.joint.side.size)
            self.chances.append(Chance(constraints[index], level, rows, limits[index], event, span))
        self.events = [chance.event for chance in self.chances]
        self.integrated = any(
            a is not b for e in self.events for a, b in zip(e.laws, e.joint.laws, strict=True)
        )
        #: For each row, the rise that cuts its risk about e-fold; zero for a row with atoms.
        self.spreads = _join(
            [e.joint.unit * (e.spread * e.smooth)[e.joint.side] for e in self.events]
        )
        self.master = Master(model, self._links(model), self.pool, options.choice)
        self.master.start_from(hints.basis if hints else None)
        self.earlier_depth = hints.depth if hints else 0.0

    def remember(self, depth: float) -> None:
        points = [event.memory() for event in self.events]
        self._memory.left = Hints(self._layout, points, self.master.basis(), depth)

    def examine(self, answer: Answer) -> Trial:
        primal, _ = self.master.unpack(answer, duals=False)
        self.assign(primal)
        evaluate = Evaluator()
        value = self.sign * float(evaluate(self._problem.objective.expr).item())
        excess = value - answer.value if self._approximated else 0.0
        values, sides, loads, clearance, sizes = [], [], [], [], []
        for chance in self.chances:
            event, joint = chance.event, chance.event.joint
            measured = measure(chance.limits, evaluate)
            assert measured is not None
            values.append(measured[0])
            sizes.append(measured[1] + abs(joint.offset))
            sides.append(joint.sides(joint.forgiving(*measured)))
            loads.append(event.load(sides[-1]))
            with np.errstate(invalid="ignore"):
                clearance.append(measured[0] - joint.rows(event.promised(answer.v)))
        sound = answer.admissible and np.isfinite(value)
        pairs = [
            (Estimate(load, 0.0), c.level) for load, c in zip(loads, self.chances, strict=True)
        ]
        return Trial(
            *(
                answer,
                primal,
                value - excess,
                excess,
                values,
                sides,
                loads,
                _join(clearance),
                _join(sizes),
            ),
            acceptable=bool(sound and all(e.meets(level, RISK_SLACK) for e, level in pairs)),
            feasible=bool(sound and all(e.meets(level) for e, level in pairs)),
        )

    def refine(self, trial: Trial) -> None:
        for event, y in zip(self.events, trial.sides, strict=True):
            event.refine(y, trial.answer.v)

    def assign(self, primal: dict[int, Any]) -> None:
        _cvxpy.assign(self._variables, primal)

    def final_estimates(self, trial: Trial) -> list[Estimate]:
        """Each event's risk at the trial's point, on fresh points where it is integrated."""
        self.assign(trial.primal)
        estimates, evaluate = [], Evaluator()
        for chance in self.chances:
            values, laws = chance.rows.values(evaluate), chance.event.laws
            assert values is not None
            estimates.append(chance.rows.estimate(values, self._accuracy, laws))
        return estimates

    def duals(self, answer: Answer) -> dict[int, Any]:
        """The duals of all the user's constraints, by id, with the point already assigned."""
        if answer.cut_prices is None or answer.row_prices is None or self.master.has_integers:
            return {}
        _, duals = self.master.unpack(answer, duals=True)
        for chance in self.chances:
            through_rows = answer.row_prices[chance.span] * chance.rows.level_rates(chance.level)
            price = chance.event.level_price(answer.cut_prices) + float(through_rows.sum())
            duals[chance.constraint.id] = max(price, 0.0)
        return duals

    def _compile(self, limits: list[Limit]) -> _cvxpy.Compiled:
        """Compile the deterministic part with a stand-in variable under each random row."""
        problem, memory = self._problem, self._memory
        certain = [c for c in problem.constraints if not isinstance(c, ChanceConstraint)]
        parts = [problem.objective, *certain, *limits]
        keywords = self._options.for_compiler
        same = list(map(id, parts)) == list(map(id, memory.parts)) and keywords == memory.keywords
        if memory.model is None or not same:
            stand_ins = [cp.Variable(limit.shape) for limit in limits]
            links = [limit.at_least(y) for limit, y in zip(limits, stand_ins, strict=True)]
            model = cp.Problem(problem.objective, certain + links)
            # A variable may appear only where a draw is multiplied by zero, yet needs a value.
            seen = {variable.id for variable in of_kind(cp.Variable, leaves([model]))}
            idle = [0 * cp.real(cp.sum(v)) for v in self._variables if v.id not in seen]
            if idle or not seen:
                model = cp.Problem(
                    model.objective, [*model.constraints, sum(idle) <= cp.Variable()]
                )
            memory.parts, memory.model, memory.stand_ins = parts, model, stand_ins
            memory.keywords = keywords
        return _cvxpy.Compiled(memory.model, self._parameters, keywords)

    def _recall(self, inputs: list[Floats]) -> Hints | None:
        memory = self._memory
        # A solve of unchanged data starts as the last one did, and so gives the same digits.
        if not same_values(inputs, memory.inputs):
            memory.inputs, memory.given = inputs, memory.left
        return memory.given if memory.given and memory.given.layout == self._layout else None

    def _links(self, model: _cvxpy.Compiled) -> Links:
        columns = [model.first_column(y) + np.arange(y.size) for y in self._memory.stand_ins]
        events = self.events
        return Links(
            columns=_join(columns).astype(np.intp),
            source=_join([e.columns[e.joint.side] for e in events]).astype(np.intp),
            factor=_join([e.joint.unit * e.spread[e.joint.side] for e in events]),
            constant=_join([e.joint.rows(e.shift) for e in events]),
        )


def _join(parts: Sequence[Floats]) -> Floats:
    return np.concatenate([np.zeros(0), *parts])
