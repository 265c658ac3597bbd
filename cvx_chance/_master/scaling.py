"""The units in which a program is put to a solver.

Solvers' tolerances are absolute, and HiGHS drops tiny entries, so a model in millionths or
billions can be solved wrongly without complaint. No one scaling suits every model, and no answer
rests on one: a reply is taken back to the user's units before it is checked.
"""

from dataclasses import replace

import numpy as np
from scipy import sparse

from .._types import Floats, Ints, Mask
from .cones import Cones
from .entries import Entries, largest, rows_of, smallest
from .program import Effort, Program, Reply

_LIMIT_WEIGHT = 0.05  # limits are often far from binding, so they only settle what entries do not
_QUIET = 6  # a model that is within this many powers of two is left as it is
_FAINT = 1e-8  # an entry this small beside its row and its column has no say in the scales
_WIDEST_COSTS = 1e9  # the largest cost that solvers are given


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
        return replace(effort, absolute_gap=effort.absolute_gap / self.unit)

    def undo(self, reply: Reply) -> Reply:
        duals = reply.duals and (self.unit * reply.duals[0] @ self._rows, self.unit * reply.duals[1])
        x = None if reply.x is None else reply.x * self.columns
        return replace(reply, x=x, duals=duals, bound=self.unit * reply.bound)

    def resembles(self, other: "Scaling") -> bool:
        ratios = np.r_[self.columns / other.columns, self._sizes / other._sizes]
        return bool(abs(np.log2(np.append(ratios, self.unit / other.unit))).max() <= 2)


def as_written(program: Program, entries: Entries) -> Scaling:
    """The user's own rows and columns."""
    columns = np.ones(program.c.size)
    return Scaling(program.cones, np.ones(program.b.size), columns, _unit(program, entries, columns))


def by_data(program: Program, entries: Entries) -> Scaling:
    """Scales that bring the entries near 1, which undoes any choice of units."""
    pinned, factors = program.pooled | program.integer, _row_factors(program.cones)
    matrix = entries.data
    row, column, size = rows_of(matrix), matrix.indices, np.log2(abs(matrix.data))
    rows, columns, voting = np.zeros(program.b.size), np.zeros(pinned.size), None
    for _ in range(3):
        before, voting = voting, ~_faint(row, column, size + rows[row] + columns[column])
        if before is not None and np.array_equal(before, voting):
            break
        votes = (row[voting], column[voting], size[voting])
        rows, columns = _least_squares(*votes, program.finite_b, factors, pinned)
    if max(abs(rows).max(initial=0), abs(columns).max(initial=0)) <= _QUIET:
        return as_written(program, entries)
    columns = 2.0**columns
    return Scaling(program.cones, 2.0**-rows, columns, _unit(program, entries, columns))


def by_point(program: Program, entries: Entries, x: Floats, before: Scaling) -> Scaling:
    """Scales in which a rough point, and the terms of each row there, are near 1.

    Penalties, remote limits and round-off, which mislead any rule that reads only the data, are
    harmless in these.
    """
    sizes = natural_sizes(program, entries, x, before.columns)
    sizes = np.maximum(sizes, 1e-12 * before.columns)
    rows = abs(program.finite_b) + abs(entries.data) @ sizes
    columns = np.where(program.pooled | program.integer, 1.0, sizes)
    unit = program.magnitude(x) / 16 or _unit(program, entries, columns)
    return Scaling(program.cones, np.where(rows > 0, rows, 1.0), columns, unit)


def natural_sizes(program: Program, entries: Entries, x: Floats, otherwise: Floats) -> Floats:
    """For each column, its size at x, or if more, the least at which it would begin to matter."""
    matrix, b, x = abs(entries.data), abs(program.b), abs(x)
    row, column, entry = rows_of(matrix), matrix.indices, matrix.data
    terms = b + matrix @ x
    limited = (b > 1e-14 * largest(row, entry * otherwise[column], b.size))[row]
    reach = smallest(column[limited], terms[row[limited]] / entry[limited], x.size)
    with np.errstate(divide="ignore", invalid="ignore"):
        if magnitude := program.magnitude(x):
            reach = np.fmin(reach, magnitude / abs(program.c * ~entries.round_off_costs))
            if program.P is not None:
                reach = np.fmin(reach, np.sqrt(magnitude / program.P.diagonal()))
    reach = np.minimum(reach, np.maximum(abs(program.lower), abs(program.upper)))
    reach = np.where(program.pooled, 1.0, np.where((reach > 0) & (reach < np.inf), reach, otherwise))
    sizes = np.maximum(x, reach)
    # In a row with no limit, a column matters once it is as large as the rest of the row can be.
    tied = ~limited & (row < program.cones.linear) & (np.diff(matrix.indptr) > 1)[row]
    tied &= ~program.pooled[column]
    row, column, entry = row[tied], column[tied], entry[tied]
    for _ in range(4):
        total = (matrix @ sizes)[row]
        rest = np.maximum(total - entry * sizes[column], 1e-12 * total)
        sizes = np.maximum(x, np.minimum(sizes, smallest(column, rest / entry, x.size)))
    return sizes


def _unit(program: Program, entries: Entries, columns: Floats) -> float:
    """The least cost, so that no penalty pushes it under a solver's tolerance."""
    costs = abs(program.c * ~entries.round_off_costs) * columns
    if program.P is not None:
        costs = np.append(costs, program.P.diagonal() * columns**2)
    costs = costs[costs > 0]
    return float(max(costs.min(), costs.max() / _WIDEST_COSTS)) if costs.size else 1.0


def _power_of_two(values: Floats | float) -> Floats:
    return 2.0 ** np.round(np.log2(np.clip(values, 1e-150, 1e150)))


def _faint(row: Ints, column: Ints, size: Floats) -> Mask:
    """Which entries, given as logarithms, are lost beside the others of their row and column."""
    if not size.size or np.ptp(size) < -np.log2(_FAINT):
        return np.zeros(size.size, dtype=bool)
    tops = [largest(keys, size, keys.max() + 1, -np.inf)[keys] for keys in (row, column)]
    return size - (tops[0] + tops[1]) / 2 < np.log2(_FAINT)


def _row_factors(cones: Cones) -> sparse.csr_array:
    """Each row's exponent in terms of those that are free to choose.

    The rows of a cone share one, and most curved cones have a second to spare, since p may grow
    as q shrinks, and z as x shifts.
    """
    count, z = cones.blocks.size, cones.triple_rows[0][2]
    rows, columns, entries = [np.arange(count), z], [cones.blocks, count + z], [np.ones(count + z.size)]
    for (p, q, *_), a in cones.means:
        rows, columns, entries = [*rows, p, q], [*columns, count + p, count + p], [*entries, 1 - a, -a]
    where = np.concatenate(rows), np.concatenate(columns)
    return sparse.csr_array((np.concatenate(entries), where), shape=(count, 2 * count))


def _least_squares(
    row: Ints, column: Ints, size: Floats, b: Floats, factors: sparse.csr_array, pinned: Mask
) -> tuple[Floats, Floats]:
    """The exponents of the rows and columns that bring the entries' logarithms closest to 0."""
    free, limited = ~pinned[column], b != 0
    links = sparse.csr_array((np.ones(free.sum()), (row[free], column[free])), (b.size, pinned.size))
    row_weight = np.bincount(row, minlength=b.size) + _LIMIT_WEIGHT * limited + 1e-9
    row_size = np.bincount(row, size, b.size) + _LIMIT_WEIGHT * np.log2(abs(b) + ~limited)
    column_weight = np.maximum(np.bincount(column[free], minlength=pinned.size), 1)
    column_size = np.bincount(column[free], size[free], pinned.size)

    # Conjugate gradients on the rows' exponents, with the columns' eliminated.
    back, gather = sparse.csr_array(links.T), sparse.csr_array(factors.T)
    diagonal = abs(gather) @ row_weight + 1e-9
    exponents = np.zeros(diagonal.size)
    residual = gather @ (links @ (column_size / column_weight) - row_size)
    direction = residual / diagonal
    progress = residual @ direction
    for _ in range(100):
        if progress < 1e-4:
            break
        rows = factors @ direction
        image = gather @ (row_weight * rows - links @ (back @ rows / column_weight))
        step = progress / (direction @ image)
        exponents += step * direction
        residual -= step * image
        progress, before = residual @ (residual / diagonal), progress
        direction = residual / diagonal + progress / before * direction
    rows = factors @ exponents
    return rows, -(column_size + back @ rows) / column_weight
