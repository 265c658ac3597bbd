"""A cone program, the programs that follow from it, and what is asked and said of a solver."""

import time
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import sparse

from .._doubles import SUM_ROUNDING
from .._types import Floats, Ints, Mask
from .cones import Cones

INFEASIBLE_OR_UNBOUNDED = "infeasible_or_unbounded"
_NEARLY_WHOLE = 1e-6  # a bound this close to a whole number is that number, as it is to solvers
_LEAST_SECONDS = 1e-3  # some solvers read a time limit of zero as none
_SECONDS_A_NODE, _SECONDS_AN_ENTRY = 5e-5, 6e-8  # about what HiGHS takes on models of scenarios


def round_up(values: Floats) -> Floats:
    return np.ceil(values - _NEARLY_WHOLE)


@dataclass(frozen=True, eq=False)
class Program:
    """``min x'Px/2 + c'x + offset`` with ``b - Ax`` in the cones and ``cuts @ x >= at_least``."""

    P: sparse.csr_array | None
    c: Floats
    offset: float
    A: sparse.csr_array
    b: Floats
    #: Solvers are given ``b - margin``, while points and bounds are judged by b.
    margin: Floats
    cones: Cones
    cuts: sparse.csr_array
    at_least: Floats
    #: For a cut that is a tangent to a curve in two columns, where it touches; otherwise NaN.
    touches: Floats
    lower: Floats
    upper: Floats
    integer: Mask
    #: The pool's columns. Only they are in the cuts, and their units are our own and stay so.
    pooled: Mask

    @property
    def is_linear(self) -> bool:
        return self.P is None and not self.cones.curved

    @property
    def squared(self) -> Ints:
        """The columns that the quadratic term involves."""
        return np.zeros(0, dtype=np.intp) if self.P is None else np.unique(self.P.indices)

    @property
    def coupled(self) -> Mask:
        """Those of them that it multiplies by another."""
        return np.zeros(self.c.size, dtype=bool) if self.P is None else np.diff(self.P.indptr) > 1

    @property
    def curvature(self) -> Floats:
        """The second derivative of each of the rest, and zero for any other column."""
        return np.zeros(self.c.size) if self.P is None else self.P.diagonal() * ~self.coupled

    @property
    def finite_b(self) -> Floats:
        return np.where(np.isfinite(self.b), self.b, 0.0)

    def objective(self, x: Floats) -> float:
        return float(self.c @ x + self.offset + (0.0 if self.P is None else x @ (self.P @ x) / 2))

    def magnitude(self, x: Floats) -> float:
        """The size of the objective's terms, which limits how well their sum is known."""
        return float(abs(self.c) @ abs(x) + (0.0 if self.P is None else x @ (self.P @ x) / 2))

    def about(self, centre: Floats) -> "Program":
        """The same program in ``x - centre``."""
        moved = centre[self.pooled].any()
        return replace(
            self,
            c=self.c if self.P is None else self.c + self.P @ centre,
            offset=self.objective(centre),
            b=self.b - self.A @ centre,
            at_least=self.at_least - self.cuts @ centre,
            touches=np.full(self.touches.size, np.nan) if moved else self.touches,
            lower=self.lower - centre,
            upper=self.upper - centre,
        )

    def within(self, reach: Floats | float) -> "Program":
        """The program with no column further than this from 0, or from its nearest bound."""
        centre = np.clip(0.0, self.lower, self.upper)
        lower, upper = (
            np.maximum(self.lower, centre - reach),
            np.minimum(self.upper, centre + reach),
        )
        # Limits that are then out of reach are left out, since remote ones upset most solvers.
        rows = np.arange(self.b.size)
        idle = (rows >= self.cones.zero) & (rows < self.cones.linear)
        idle &= abs(self.A) @ np.maximum(abs(lower), abs(upper)) < self.b - self.margin
        return replace(self, b=np.where(idle, np.inf, self.b), lower=lower, upper=upper)

    def recession(self) -> "Program":
        """The directions along which the user's columns may go on for ever."""
        cones, constant = self.cones, np.diff(self.A.indptr) == 0
        flat = [self.A[:0] if self.P is None else self.P[self.squared]]
        # A cone leaves solvers no interior here if p or q is constant; r is then simply zero.
        for rows, _ in cones.means:
            flat.append(self.A[rows[2:, constant[rows[:2]].any(axis=0)].ravel()])
        count = sum(part.shape[0] for part in flat)
        return replace(
            self.without_cuts(),
            P=None,
            offset=0.0,
            A=sparse.vstack([*flat, self.A], format="csr"),
            b=np.append(np.zeros(count), np.where(np.isfinite(self.b), 0.0, np.inf)),
            margin=np.zeros(count + self.b.size),
            cones=replace(cones, zero=cones.zero + count),
            lower=np.where(np.isfinite(self.lower) | self.pooled, 0.0, -np.inf),
            upper=np.where(np.isfinite(self.upper) | self.pooled, 0.0, np.inf),
        )

    def elastic(self) -> "Program":
        """The least t, in a new last column, by which the rows must give way for a point to exist.

        Each equation becomes two inequalities, of which the negated ones come first.
        """
        zero = self.cones.zero
        cones = replace(self.cones, zero=0, nonneg=self.cones.linear + zero)
        rows = sparse.vstack([-self.A[:zero], self.A])
        wide = self.without_objective().widened(1)
        return replace(
            wide,
            c=np.append(np.zeros(self.c.size), 1.0),
            A=sparse.hstack([rows, sparse.csr_array(-cones.centre()[:, None])], format="csr"),
            b=np.append(-self.b[:zero], self.b),
            margin=np.append(-self.margin[:zero], self.margin),
            cones=cones,
            lower=np.append(self.lower, 0.0),
        )

    def widened(self, count: int) -> "Program":
        """With more columns at the end, which are free and in nothing yet."""
        size, no = self.c.size + count, np.zeros(count, dtype=bool)

        def wide(matrix: sparse.csr_array, more_rows: int = 0) -> sparse.csr_array:
            starts = np.pad(matrix.indptr, (0, more_rows), mode="edge")
            return sparse.csr_array((matrix.data, matrix.indices, starts), (starts.size - 1, size))

        return replace(
            self,
            P=None if self.P is None else wide(self.P, count),
            c=np.append(self.c, np.zeros(count)),
            A=wide(self.A),
            cuts=wide(self.cuts),
            lower=np.append(self.lower, np.full(count, -np.inf)),
            upper=np.append(self.upper, np.full(count, np.inf)),
            integer=np.append(self.integer, no),
            pooled=np.append(self.pooled, no),
        )

    def relaxed(self) -> "Program":
        return replace(self, integer=np.zeros_like(self.integer))

    def without_objective(self) -> "Program":
        return replace(self, P=None, c=np.zeros_like(self.c), offset=0.0)

    def without_cuts(self) -> "Program":
        return replace(self, cuts=self.cuts[:0], at_least=np.zeros(0), touches=np.zeros(0))


@dataclass
class NodeLimit:
    """A limit on the integer programs of one solve that does not depend on the clock."""

    #: About how long each may take on an ordinary core.
    seconds: float
    #: Whether one has been stopped by it, after which no more are begun.
    is_reached: bool = False

    def nodes(self, program: Program) -> int:
        entries = program.A.nnz + program.cuts.nnz
        return max(int(self.seconds / (_SECONDS_A_NODE + _SECONDS_AN_ENTRY * entries)), 1)


@dataclass(frozen=True)
class Effort:
    """When a solver must stop, by `time.perf_counter`, and the gaps at which it may."""

    deadline: float
    relative_gap: float
    absolute_gap: float
    #: The relative accuracy that will do, where that is less than the solver is usually asked for.
    enough: float = 0.0
    #: Called now and then while a solver works.
    tick: Callable[[], None] | None = None
    #: An objective that some point of an integer program is known to reach, so that the work is
    #: all in the proof.
    cutoff: float = np.inf
    node_limit: NodeLimit | None = None

    @property
    def seconds(self) -> float:
        """The time left."""
        return max(self.deadline - time.perf_counter(), _LEAST_SECONDS)

    @property
    def spent(self) -> bool:
        return time.perf_counter() >= self.deadline

    def nodes(self, option: str, program: Program) -> dict[str, int]:
        """A solver's option for the most nodes of an integer program, if they are limited."""
        if self.node_limit is None or not program.integer.any():
            return {}
        return {option: self.node_limit.nodes(program)}

    def tolerance(self, program: Program, x: Floats, share: float = 1.0) -> float:
        """The gap at a point in the objective's units, with this share of the relative gap."""
        relative = share * self.relative_gap * abs(program.objective(x))
        return relative + self.absolute_gap + SUM_ROUNDING * program.magnitude(x)


@dataclass(frozen=True)
class Reply:
    """What a solver said. The multipliers of inequalities are not negative."""

    status: str
    x: Floats | None = None
    #: The multipliers of the rows, and of the cuts.
    duals: tuple[Floats, Floats] | None = None
    #: An integer solver's own lower bound.
    bound: float = -np.inf
    iterations: int = 0


@dataclass
class Solution:
    """What is known of a program once the solvers' replies have been checked, in its own units."""

    status: str
    x: Floats | None = None
    #: Whether x meets the rows.
    admissible: bool = False
    #: A lower bound on the program without its margins, and any multipliers that prove it.
    bound: float = -np.inf
    duals: tuple[Floats, Floats] | None = None
    iterations: int = 0
    solver: str = ""

    # The master adds the rest.
    value: float = np.nan
    #: The size of those of the objective's terms that limit how well it is known.
    magnitude: float = 0.0
    #: The bound with every cut moved out by its integration error.
    widened_bound: float = -np.inf
    #: The cost of a unit of margin on each linked value.
    link_multipliers: Floats | None = None


@dataclass(frozen=True)
class Links:
    """Ties the user's model to the pool: the links' values are ``offset + unit * v[columns]``."""

    links: list[Any]
    columns: Ints
    offset: Floats
    unit: Floats
