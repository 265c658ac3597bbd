"""Joins the compiled model to the pool, and solves the result as the loop asks."""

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
from .checks import FEASIBILITY
from .cones import Cones
from .continuous import Continuous
from .integer import Integers
from .program import Effort, Finding, Program
from .round_off import without_round_off
from .solvers.adapters import Clarabel
from .solvers.choice import Choice


@dataclass(frozen=True)
class Links:
    """Each random row's stand-in column is ``constant + factor * v[source]``, v being the pool."""

    columns: Ints
    source: Ints
    factor: Floats
    constant: Floats


@dataclass(frozen=True)
class Answer:
    """A master's outcome, in the user's units, with the objective minimised."""

    status: str
    iterations: int = 0
    #: The point, or None where the solver gave none, and the pool's part of it.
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
    #: The rows' multipliers, and the cost per unit of each random row and of each cut.
    duals: Floats | None = None
    row_prices: Floats | None = None
    cut_prices: Floats | None = None


class Master:
    def __init__(self, model: Compiled, links: Links, pool: Pool, choice: Choice):
        self._model, self._pool, self._links, self._choice = model, pool, links, choice
        self._kept = np.setdiff1d(np.arange(model.c.size), links.columns, assume_unique=True)
        program, self._round_off = without_round_off(self._assemble())
        self._program = program
        self.has_integers = bool(program.integer.any())
        solvers = choice.for_master(program)
        if self.has_integers:
            self._continuous = Continuous(program, choice.helpers(program), named=False)
            self._integers = Integers(program, solvers, self._continuous, choice.helpers(program))
        else:
            self._continuous = Continuous(program, solvers, named=choice.solver is not None)
        self._first = solvers[0]
        #: The solver that last took the master.
        self.solver_name = self._first.name
        #: Whether that solver's word on an integer master includes a bound.
        self.gives_bound = self._first.gives_bound or not self.has_integers
        #: A cost that is small in the user's units and in ours, for an optimum of zero.
        self.least_cost = self._continuous.least_cost

    @property
    def complaint(self) -> str:
        return self._first.complaint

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
        program, continuous = self._current(margins, cover), self._continuous
        if integer and self.has_integers:
            finding = self._integers.solve(program, effort)
            self.solver_name = finding.solver
            return self._answer(replace(finding, bound=-np.inf) if margins.any() else finding)
        whole = program.integer & (fix is not None)
        if fix is not None and fix.x is not None:
            program, continuous = self._integers.restriction(program, fix.x), self._integers.fixed
        program = program.relaxed()
        if curvature:
            bent = self._bent(program, *curvature, continuous.scaling.unit)
            return self._answer(
                continuous.attempt(bent, effort, whole, Clarabel(cp.CLARABEL, {}, False))
            )
        # Only the master itself can show the problem to be infeasible.
        prove = not margins.any() and cover is None and fix is None
        finding = continuous.solve(program, effort, whole, prove)
        if not self.has_integers:
            self.solver_name = finding.solver or self.solver_name
        return self._answer(finding)

    def switch_solver(self) -> bool:
        """Give up on the first solver for continuous masters, if another may take its place."""
        return self._continuous.switch_solver()

    def drop_objective(self) -> None:
        """From now on, only look for a feasible point."""
        self._program = self._program.without_objective()

    def deterministic_part_is_feasible(self, effort: Effort) -> bool | None:
        """Whether the user's other constraints can hold by themselves; None if no solver says."""
        b = self._program.b.copy()
        b[self._by_margin.indices] = np.inf
        program = replace(self._program.without_objective(), b=b)
        program = replace(program, integer=program.integer & ~program.pooled)
        continuous = Continuous(program, self._choice.helpers(program), named=False)
        if program.integer.any():
            helpers = self._choice.helpers(program)
            finding = Integers(program, self._integers.solvers, continuous, helpers).solve(
                program, effort
            )
        else:
            finding = continuous.solve(program, effort, program.integer)
        return finding.admissible or {cp.INFEASIBLE: False}.get(finding.status)

    def unpack(self, answer: Answer, duals: bool) -> tuple[dict, dict]:
        """The user's variable values and constraint duals, by id."""
        assert answer.x is not None
        x = np.zeros(self._model.c.size)
        x[self._kept] = answer.x[: self._kept.size]
        if answer.duals is None or not duals:
            return self._model.unpack(x)
        return self._model.unpack(x, answer.duals @ self._program.cones.turn(1.0))

    def basis(self) -> Any:
        return self._continuous.solvers[0].basis()

    def start_from(self, basis: Any) -> None:
        self._continuous.solvers[0].start_from(basis)

    def _assemble(self) -> Program:
        model, pool, kept, links = self._model, self._pool, self._kept, self._links
        numbers = [model.c, model.A.data, [model.offset], [] if model.P is None else model.P.data]
        numbers.append(model.b[model.zero + model.nonneg :])
        limits = np.r_[model.b, model.lower, model.upper]
        if np.isnan(limits).any() or not all(np.isfinite(part).all() for part in numbers):
            raise ValueError("The problem's data hold NaN or infinity; check its constants.")
        by_column, count = sparse.csc_array(model.A), links.columns.size
        #: How each row's limit falls with each random row's margin.
        self._by_margin = linked = by_column[:, links.columns]
        through = sparse.csc_array(
            (links.factor, (np.arange(count), links.source)), shape=(count, pool.lower.size)
        )
        matrix = sparse.csr_array(sparse.hstack([by_column[:, kept], linked @ through]))
        b = model.b - linked @ links.constant
        cones = Cones(
            model.zero, model.nonneg, model.second_order, np.zeros(len(model.second_order), bool),
            model.semidefinite, model.exponential, model.power,
        ).with_rotations(matrix)  # fmt: skip
        if cones.rotated.any():
            matrix, b = cones.turn(1.0) @ matrix, cones.turn(1.0) @ b
        matrix.eliminate_zeros()

        size, square = matrix.shape[1], None
        if model.P is not None and model.P.count_nonzero():
            square = model.P[kept][:, kept]
            square.resize((size, size))
            square.eliminate_zeros()
        integer = np.append(model.integer[kept], pool.integer)
        lower = np.append(model.lower[kept], pool.lower)
        upper = np.append(model.upper[kept], pool.upper)
        return Program(
            P=square,
            c=np.append(model.c[kept], np.zeros(pool.lower.size)),
            offset=model.offset,
            A=matrix,
            b=b,
            margin=np.zeros(b.size),
            cones=cones,
            cuts=sparse.csr_array((0, size)),
            at_least=np.zeros(0),
            touches=np.zeros(0),
            lower=np.where(integer, np.ceil(lower - 1e-9), lower),
            upper=np.where(integer, np.floor(upper + 1e-9), upper),
            integer=integer,
            pooled=np.arange(size) >= kept.size,
        )

    def _current(self, margins: Floats, cover: tuple[Ints, Floats] | None) -> Program:
        program, own = self._program, self._kept.size
        lower = program.lower.copy()
        if cover is not None:
            lower[own + cover[0]] = np.maximum(lower[own + cover[0]], cover[1])
        return replace(
            program,
            margin=self._by_margin @ margins,
            cuts=self._pool.matrix(own),
            at_least=self._pool.at_least,
            touches=self._pool.touches,
            lower=lower,
        )

    def _bent(
        self, program: Program, models: Sequence[Curvature], priced: Answer, unit: float
    ) -> Program:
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
            hessian = max(cost / model.fall, 1e-6 * unit) * model.hessian
            columns = self._kept.size + model.columns
            where = (columns.repeat(columns.size), np.tile(columns, columns.size))
            square = square + sparse.csr_array((hessian.ravel(), where), shape=(size, size))
            c[columns] -= hessian @ model.centre
        return replace(program, P=square, c=c)

    def _answer(self, finding: Finding) -> Answer:
        x, doubt = finding.x, self._pool.doubt
        sure_bound = -np.inf if doubt.any() else finding.bound
        answer = Answer(
            finding.status, finding.iterations, bound=finding.bound, sure_bound=sure_bound
        )
        if x is None:
            return answer
        magnitude, at_stake = self._program.magnitude(x), 0.0
        if finding.duals is not None:
            duals, cut_prices = finding.duals[0], np.maximum(finding.duals[1], 0.0)
            row_prices = np.maximum(duals @ self._by_margin, 0.0)
            at_stake = 100 * float(row_prices @ self._links.factor)
            answer = replace(
                answer,
                sure_bound=finding.bound - float(cut_prices @ doubt),
                duals=duals,
                row_prices=row_prices,
                cut_prices=cut_prices,
            )
        return replace(
            answer,
            x=x,
            v=x[self._kept.size :],
            admissible=finding.admissible and self._ignores_round_off(x),
            value=self._program.objective(x),
            # Terms that cancel, such as a large mean, limit accuracy less than those at stake do.
            magnitude=float(np.clip(at_stake, 1e-4 * magnitude, magnitude)),
        )

    def _ignores_round_off(self, x: Floats) -> bool:
        """Whether the entries that were taken for zeros make no difference at this point."""
        if not self._round_off.nnz:
            return True
        terms = abs(self._program.finite_b) + self._continuous.entries.sizes @ abs(x)
        return bool((self._round_off @ abs(x) <= 100 * FEASIBILITY * (1 + terms)).all())
