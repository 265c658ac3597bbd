"""The units in which a program is put to a solver.

Solvers' tolerances are absolute, and HiGHS drops tiny entries, so a model in millionths or
billions can be solved wrongly without complaint. No one scaling suits every model, and no answer
rests on one: a reply is taken back to the user's units before it is checked.
"""

from dataclasses import replace

import numpy as np
from scipy import sparse

from .._arrays import largest, rows_of, smallest
from .._doubles import HUGE, LAST_DIGITS, TINY
from .._types import Floats
from .balance import balance
from .cones import Cones
from .program import Effort, Program, Reply

_QUIET = 6  # a model that is within this many powers of two is left as it is
_ORDINARY_COSTS = 1e3  # times the least cost: any that is greater may be a penalty
_WIDEST_COSTS = 1e9  # the largest cost that solvers are given
_MOST_SHRINKING = 1e-12  # in one step, lest a column whose terms are all round-off lose its scale
_NO_LIMIT = 1e-14  # of its row's terms: a smaller limit is round-off, and sets no scale


class Scaling:
    """Rows divided by their sizes, and columns and the objective counted in units of their own."""

    def __init__(self, cones: Cones, rows: Floats, columns: Floats, unit: float):
        self.columns, self.unit = _power_of_two(columns), float(_power_of_two(unit))
        self._sizes = sizes = cones.balanced(_power_of_two(rows))
        # y exp(x / y) <= z lets z change its unit as x shifts by a multiple of y.
        (x, y, z), every = cones.triple_rows[0], np.arange(sizes.size)
        entries = np.append(1 / sizes, np.log(sizes[y] / sizes[z]) / sizes[y])
        where = np.append(every, x), np.append(every, y)
        self._rows = sparse.csr_array((entries, where), shape=(sizes.size, sizes.size))
        self._rows.eliminate_zeros()
        self._last: tuple[Program, Program] | None = None

    def apply(self, program: Program) -> Program:
        """The program as a solver gets it. A matrix or costs that have not changed are the same
        objects as last time, by which a solver knows that it may start warm."""
        given, scaled = self._last or (None, program)
        columns = self.columns
        if given is None or given.A is not program.A:
            matrix = self._rows @ program.A
            matrix.data *= columns[matrix.indices]
            scaled = replace(scaled, A=matrix)
        if given is None or given.c is not program.c:
            square = program.P
            if square is not None:
                square = sparse.csr_array(square * columns * columns[:, None] / self.unit)
            scaled = replace(scaled, P=square, c=program.c * columns / self.unit)
        self._last = program, scaled
        return replace(
            program,
            P=scaled.P,
            c=scaled.c,
            offset=program.offset / self.unit,
            A=scaled.A,
            b=self._rows @ (program.b - program.margin),
            margin=np.zeros(program.b.size),
            lower=program.lower / columns,
            upper=program.upper / columns,
        )

    def effort(self, effort: Effort) -> Effort:
        return replace(
            effort, absolute_gap=effort.absolute_gap / self.unit, cutoff=effort.cutoff / self.unit
        )

    def undo(self, reply: Reply) -> Reply:
        duals = reply.duals and (
            self.unit * reply.duals[0] @ self._rows,
            self.unit * reply.duals[1],
        )
        x = None if reply.x is None else reply.x * self.columns
        return replace(reply, x=x, duals=duals, bound=self.unit * reply.bound)

    def resembles(self, other: "Scaling") -> bool:
        ratios = np.r_[self.columns / other.columns, self._sizes / other._sizes]
        return bool(abs(np.log2(np.append(ratios, self.unit / other.unit))).max() <= 2)


def as_written(program: Program) -> Scaling:
    """The user's own rows and columns."""
    columns = np.ones(program.c.size)
    return Scaling(program.cones, np.ones(program.b.size), columns, _unit(program, columns))


def by_data(program: Program) -> Scaling:
    """Scales that bring the entries near 1, which undoes any choice of units."""
    pinned = program.pooled | program.integer
    rows, columns = balance(program.A, program.finite_b, program.cones, pinned)
    if max(abs(rows).max(initial=0), abs(columns).max(initial=0)) <= _QUIET:
        return as_written(program)
    columns = 2.0**columns
    return Scaling(program.cones, 2.0**-rows, columns, _unit(program, columns))


def by_costs(program: Program, before: Scaling) -> Scaling:
    """The same rows, with each penalised column in units that cost no more than the others do."""
    costs = abs(program.c) * before.columns / before.unit
    shrink = np.maximum(costs / _ORDINARY_COSTS, 1.0)
    return Scaling(program.cones, before._sizes, before.columns / shrink, before.unit)


def by_point(program: Program, x: Floats, before: Scaling) -> Scaling:
    """Scales in which a rough point, and the terms of each row there, are near 1.

    Penalties, remote limits and round-off, which mislead any rule that reads only the data, are
    harmless in these.
    """
    sizes = natural_sizes(program, x, before.columns)
    sizes = np.maximum(sizes, _MOST_SHRINKING * before.columns)
    rows = abs(program.finite_b) + abs(program.A) @ sizes
    columns = np.where(program.pooled | program.integer, 1.0, sizes)
    unit = program.magnitude(x) / 16 or _unit(program, columns)
    return Scaling(program.cones, np.where(rows > 0, rows, 1.0), columns, unit)


def natural_sizes(program: Program, x: Floats, otherwise: Floats) -> Floats:
    """For each column, its size at x, or if more, the least at which it would begin to matter."""
    matrix, b, x = abs(program.A), abs(program.b), abs(x)
    row, column, entry = rows_of(matrix), matrix.indices, matrix.data
    terms = b + matrix @ x
    limited = (b > _NO_LIMIT * largest(row, entry * otherwise[column], b.size))[row]
    reach = smallest(column[limited], terms[row[limited]] / entry[limited], x.size)
    with np.errstate(divide="ignore", invalid="ignore"):
        if magnitude := program.magnitude(x):
            reach = np.fmin(reach, magnitude / abs(program.c))
            if program.P is not None:
                reach = np.fmin(reach, np.sqrt(magnitude / program.P.diagonal()))
    reach = np.minimum(reach, np.maximum(abs(program.lower), abs(program.upper)))
    reach = np.where(
        program.pooled, 1.0, np.where((reach > 0) & (reach < np.inf), reach, otherwise)
    )
    sizes = np.maximum(x, reach)
    # In a row with no limit, a column matters once it is as large as the rest of the row can be.
    tied = ~limited & (row < program.cones.linear) & (np.diff(matrix.indptr) > 1)[row]
    tied &= ~program.pooled[column]
    row, column, entry = row[tied], column[tied], entry[tied]
    for _ in range(4):
        total = (matrix @ sizes)[row]
        rest = np.maximum(total - entry * sizes[column], _MOST_SHRINKING * total)
        sizes = np.maximum(x, np.minimum(sizes, smallest(column, rest / entry, x.size)))
    return sizes


def _unit(program: Program, columns: Floats) -> float:
    """The least cost, so that no penalty pushes it under a solver's tolerance."""
    costs = abs(program.c) * columns
    if program.P is not None:
        costs = np.append(costs, program.P.diagonal() * columns**2)
    costs = costs[costs > LAST_DIGITS * costs.max()]
    return float(max(costs.min(), costs.max() / _WIDEST_COSTS)) if costs.size else 1.0


def _power_of_two(values: Floats | float) -> Floats:
    return 2.0 ** np.round(np.log2(np.clip(values, TINY**0.5, HUGE**0.5)))
