"""Joins the compiled model to the pool, scales it, solves it, and checks what comes back."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import cvxpy as cp
import numpy as np
from scipy import sparse

from .._cuts.base import Curvature
from .._cuts.pool import Pool
from .._cvxpy import Compiled
from .._types import Floats, Ints
from . import engines
from .conic import Conic
from .highs import Basis, Highs
from .program import INFEASIBLE_OR_UNBOUNDED, Cones, Effort, Program, Reply
from .scaling import equilibrate, objective_unit


@dataclass(frozen=True)
class Links:
    """Each random row's stand-in column is ``constant + factor * v[source]``, v being the pool."""

    columns: Ints
    source: Ints
    factor: Floats
    constant: Floats


@dataclass(frozen=True)
class Answer:
    """A master's outcome, in the units of the user's objective, which is here minimised."""

    status: str
    iterations: int = 0
    #: The scaled point, or None where the solver gave none, and the pool's part of it.
    x: Floats | None = None
    v: Floats = field(default_factory=lambda: np.zeros(0))
    #: Whether the point meets the user's deterministic constraints.
    admissible: bool = False
    value: float = np.nan
    #: The size of the objective's terms at the point.
    magnitude: float = 0.0
    #: A lower bound with no margins, and the same with every cut given the benefit of its doubt.
    bound: float = -np.inf
    sure_bound: float = -np.inf
    #: Scaled multipliers, and the cost per unit of each random row and of each cut.
    duals: Floats | None = None
    row_prices: Floats | None = None
    cut_prices: Floats | None = None


class Master:
    def __init__(
        self,
        model: Compiled,
        links: Links,
        pool: Pool,
        solver: Any,
        options: dict[str, Any],
        warm_start: bool,
    ):
        self._model, self._pool, self._links = model, pool, links
        self._kept = np.setdiff1d(np.arange(model.c.size), links.columns, assume_unique=True)
        self._program = self._assemble(links)
        self.has_integers = bool(self._program.integer.any())
        self._continuous, self._integer = engines.choose(self._program, solver, options, warm_start)
        #: The solver that last took the master.
        self.solver_name = (self._integer or self._continuous)[0].name
        #: A cost that is small in the user's units and in ours, for an optimum of zero.
        self.least_cost = min(self._unit, 1.0)

    @property
    def complaint(self) -> str:
        tried = self._continuous + self._integer
        return " ".join(e.complaint for e in tried if isinstance(e, Conic) and e.complaint)

    def solve(
        self,
        effort: Effort,
        margins: Floats,
        *,
        integer: bool = False,
        fix: Answer | None = None,
        cover: tuple[Ints, Floats] | None = None,
        curvature: tuple[Sequence[Curvature], Answer] | None = None,
    ) -> Answer:
        """Solve with each random row held above its side by a margin.

        Integers are relaxed unless ``integer`` is set or they are fixed at an earlier answer.
        ``cover`` raises the lower bounds of pool columns, and ``curvature`` adds quadratic terms
        at an answer's prices. With any of the last three the bound is not one on the whole problem.
        """
        program = self._current(margins, integer, fix, cover)
        effort = replace(effort, absolute_gap=effort.absolute_gap / self._unit)
        if curvature:
            program = self._bent(program, *curvature)
            return self._check(program, Conic(cp.CLARABEL, {}).attempt(program, effort), margins)
        tried = self._integer if integer and self.has_integers else self._continuous
        answers = []
        for engine in tried:
            answers.append(self._check(program, engine.solve(program, effort), margins))
            last = answers[-1]
            if integer or not self.has_integers:
                self.solver_name = engine.name
            verdict = last.status in (cp.INFEASIBLE, cp.UNBOUNDED, INFEASIBLE_OR_UNBOUNDED)
            settled = verdict or (last.admissible and (last.bound > -np.inf or integer))
            if settled or (last.status == cp.USER_LIMIT and np.isfinite(effort.seconds)):
                return last
        return max(
            answers, key=lambda answer: (answer.x is not None, answer.status != cp.SOLVER_ERROR)
        )

    def switch_solver(self) -> bool:
        """Give up on the first solver for continuous masters, if another may take its place."""
        if len(self._continuous) == 1:
            return False
        del self._continuous[0]
        return True

    def drop_objective(self) -> None:
        """From now on, only look for a feasible point."""
        self._program = self._program.without_objective()

    def deterministic_part_is_feasible(self, effort: Effort) -> bool | None:
        """Whether the user's other constraints can hold by themselves; None if no solver says."""
        program, own = self._program, self._kept.size
        b = program.b.copy()
        b[self._by_margin.indices] = np.inf
        program = replace(
            program.without_objective(),
            b=b,
            integer=program.integer & (np.arange(program.c.size) < own),
        )
        engine = (self._integer if program.integer.any() else self._continuous)[0]
        reply = (Highs({}, False) if isinstance(engine, Highs) else engine).solve(program, effort)
        return {cp.OPTIMAL: True, cp.INFEASIBLE: False}.get(reply.status)

    def unpack(self, answer: Answer, duals: bool) -> tuple[dict, dict]:
        """The user's variable values and constraint duals, by id."""
        assert answer.x is not None
        x = np.zeros(self._model.c.size)
        x[self._kept] = (answer.x * self._columns)[: self._kept.size]
        if answer.duals is None or not duals:
            return self._model.unpack(x)
        return self._model.unpack(x, answer.duals @ self._outer @ self._inner * self._unit)

    def basis(self) -> Basis | None:
        engine = self._continuous[0]
        return engine.basis() if isinstance(engine, Highs) else None

    def start_from(self, basis: Basis | None) -> None:
        if isinstance(self._continuous[0], Highs):
            self._continuous[0].hint = basis

    def _assemble(self, links: Links) -> Program:
        model, pool, kept = self._model, self._pool, self._kept
        numbers = [model.c, model.A.data, [model.offset], [] if model.P is None else model.P.data]
        if np.isnan(model.b).any() or not all(np.isfinite(part).all() for part in numbers):
            raise ValueError("The problem's data hold NaN or infinity; check its constants.")
        cones = Cones(
            model.zero, model.nonneg, model.second_order, model.semidefinite, model.exponential,
            model.power,
        )  # fmt: skip
        by_column, count = sparse.csc_array(model.A), links.columns.size
        linked = by_column[:, links.columns]
        through = sparse.csc_array(
            (links.factor, (np.arange(count), links.source)), shape=(count, pool.lower.size)
        )
        matrix = sparse.csr_array(sparse.hstack([by_column[:, kept], linked @ through]))
        matrix.eliminate_zeros()
        b = model.b - linked @ links.constant

        pinned = np.append(model.integer[kept], np.ones(pool.lower.size, dtype=bool))
        outer, inner, columns = equilibrate(matrix, b, cones, pinned)
        self._outer, self._inner, self._columns = outer, inner, columns
        matrix.data *= columns[matrix.indices]
        #: How each row's limit falls with each random row's margin.
        self._by_margin = sparse.csc_array(outer @ linked)

        c = np.append(model.c[kept], np.zeros(pool.lower.size)) * columns
        square = None
        if model.P is not None and model.P.count_nonzero():
            square = model.P[kept][:, kept]
            square.resize((c.size, c.size))
            square = sparse.csr_array(square * columns * columns[:, None])
        self._unit = objective_unit(c if square is None else np.append(c, square.diagonal()))
        return Program(
            P=None if square is None else square / self._unit,
            c=c / self._unit,
            offset=model.offset / self._unit,
            A=sparse.csr_array(outer @ (inner @ matrix)),
            b=outer @ (inner @ b),
            cones=cones,
            cuts=sparse.csr_array((0, c.size)),
            at_least=np.zeros(0),
            touches=np.zeros(0),
            lower=np.append(model.lower[kept], pool.lower) / columns,
            upper=np.append(model.upper[kept], pool.upper) / columns,
            integer=np.append(model.integer[kept], pool.integer),
        )

    def _current(
        self, margins: Floats, integer: bool, fix: Answer | None, cover: tuple[Ints, Floats] | None
    ) -> Program:
        program, own = self._program, self._kept.size
        lower, upper = program.lower.copy(), program.upper.copy()
        if fix is not None and fix.x is not None:
            lower[program.integer] = upper[program.integer] = fix.x[program.integer]
        if cover is not None:
            lower[own + cover[0]] = np.maximum(lower[own + cover[0]], cover[1])
        return replace(
            program,
            b=program.b - self._by_margin @ margins,
            cuts=self._pool.matrix(own),
            at_least=self._pool.at_least,
            touches=self._pool.touches,
            lower=lower,
            upper=upper,
            integer=program.integer & integer,
        )

    def _bent(self, program: Program, models: Sequence[Curvature], priced: Answer) -> Program:
        size = program.c.size
        square = sparse.csr_array((size, size)) if program.P is None else program.P
        c = program.c.copy()
        for model in models:
            # At the optimum, the rows' prices are the budget's price times the fall in its shares.
            rows = np.isin(self._links.source, model.columns)
            cost = (
                0.0
                if priced.row_prices is None
                else priced.row_prices[rows] @ self._links.factor[rows]
            )
            # With a slack budget any positive weight keeps the step near the centre.
            hessian = max(cost / model.fall / self._unit, 1e-6) * model.hessian
            columns = self._kept.size + model.columns
            where = (columns.repeat(columns.size), np.tile(columns, columns.size))
            square = square + sparse.csr_array((hessian.ravel(), where), shape=(size, size))
            c[columns] -= hessian @ model.centre
        return replace(program, P=square, c=c)

    def _check(self, program: Program, reply: Reply, margins: Floats) -> Answer:
        unit, plain = self._unit, self._program
        exact = not margins.any()
        bound = unit * reply.bound if exact else -np.inf
        sure_bound = -np.inf if self._pool.doubt.any() else bound
        if reply.x is None or abs(reply.x).max() > 1e100:
            return Answer(reply.status, reply.iterations, bound=bound, sure_bound=sure_bound)
        x = np.clip(
            np.where(program.integer, np.round(reply.x) + 0.0, reply.x),
            program.lower,
            program.upper,
        )
        answer = Answer(
            reply.status,
            reply.iterations,
            x=x,
            v=x[self._kept.size :],
            admissible=plain.admits(x),
            value=unit * plain.objective(x),
            magnitude=unit * plain.magnitude(x),
            bound=bound,
            sure_bound=sure_bound,
        )
        if reply.duals is None or reply.cut_duals is None:
            return answer
        # Multipliers stay valid when right sides move, so they bound the master without margins.
        bound = unit * replace(program, b=plain.b).dual_bound(x, reply.duals, reply.cut_duals)
        cut_prices = unit * np.maximum(reply.cut_duals, 0.0)
        row_prices = unit * np.maximum(reply.duals @ self._by_margin, 0.0)
        # Terms that cancel, such as a large mean, do not limit accuracy where the risk has a price.
        at_stake = 100 * float(row_prices @ self._links.factor)
        if at_stake > 1e-7 * answer.magnitude:
            answer = replace(
                answer,
                magnitude=float(np.clip(at_stake, 1e-4 * answer.magnitude, answer.magnitude)),
            )
        return replace(
            answer,
            bound=bound,
            sure_bound=bound - float(cut_prices @ self._pool.doubt),
            duals=reply.duals,
            row_prices=row_prices,
            cut_prices=cut_prices,
        )
