"""The units in which a program is given to a solver.

Solvers' tolerances are absolute, and HiGHS drops tiny entries, so a model in millionths or
billions can be solved wrongly without complaint. No one scaling suits every model, so there are
four: `as_written`, `by_data`, `by_costs` and `by_point`. No answer rests on any of them, because a
reply is taken back to the user's units before it is checked.

`by_data` is Curtis-Reid scaling. It multiplies row i by 2^r_i and column j by 2^c_j, choosing the
exponents by conjugate gradients to

    minimise  the sum over the entries of  (log2 |A_ij| + r_i + c_j)^2.

Here the limits b also count a little, negligible entries are left out, and the rows of a cone
take only such exponents as leave it a cone of the same kind.
"""

from dataclasses import replace

import cvxpy as cp
import numpy as np
from scipy import sparse

from .._arrays import max_by_key, min_by_key, rows_of
from .._doubles import HUGE, LAST_DIGITS, TINY
from .._types import Floats, Ints, Mask
from .cones import Cones
from .program import Duals, Effort, Program, Reply

#: A cost of more than this many times the least cost may be a penalty.
_ORDINARY_COSTS = 1e3
#: Solvers are given no larger cost.
_LARGEST_COST = 1e9
#: No unit shrinks by more in one step, lest a column whose terms are all round-off lose its scale.
_MOST_SHRINKING = 1e-12
#: A limit below this fraction of its row's terms is round-off, and sets no scale.
_NEGLIGIBLE_LIMIT = 1e-14
#: An entry below this fraction of its row and its column has no say in their exponents.
_NEGLIGIBLE_ENTRY = 1e-8
#: Limits are often far from binding, so they weigh little, and settle only what entries do not.
_LIMIT_WEIGHT = 0.05
#: Keeps the exponent of an empty row at zero.
_RIDGE = 1e-9
#: Conjugate gradients stop at this squared residual, since exponents are rounded to integers.
_CONVERGED = 1e-4


class Scaling:
    """A change of units: each row is divided by a size, and x and the objective by their units.

    The sizes and units that are passed in are rounded to powers of two.
    """

    def __init__(self, cones: Cones, rows: Floats, columns: Floats, unit: float):
        #: The unit of each column, and that of the objective.
        self.columns = _power_of_two(columns)
        self.unit = float(_power_of_two(unit))
        self.row_sizes = cones.compatible_row_sizes(_power_of_two(rows))
        self._row_map = _row_map(cones, self.row_sizes)
        #: The program that `apply` was last given, and one that holds its scaled A, P and c.
        self._cache: tuple[Program, Program] | None = None

    def apply(self, program: Program) -> Program:
        """The program as a solver gets it: in these units, and with its margins taken off b.

        If A or c is the same object as in the last call, so is its scaled form. A solver knows by
        this that it may start warm.
        """
        previous, scaled = self._cache or (None, program)
        columns = self.columns
        if previous is None or previous.A is not program.A:
            matrix = self._row_map @ program.A
            matrix.data *= columns[matrix.indices]
            scaled = replace(scaled, A=matrix)
        if previous is None or previous.c is not program.c:
            quadratic = program.P
            if quadratic is not None:
                quadratic = sparse.csr_array(quadratic * columns * columns[:, None] / self.unit)
            scaled = replace(scaled, P=quadratic, c=program.c * columns / self.unit)
        self._cache = (program, scaled)
        return replace(
            program,
            P=scaled.P,
            c=scaled.c,
            offset=program.offset / self.unit,
            A=scaled.A,
            b=self._row_map @ (program.b - program.margin),
            margin=np.zeros(program.b.size),
            lower=program.lower / columns,
            upper=program.upper / columns,
        )

    def effort(self, effort: Effort) -> Effort:
        """The effort, with its absolute gap and its cutoff in the scaled objective's units."""
        return replace(
            effort, absolute_gap=effort.absolute_gap / self.unit, cutoff=effort.cutoff / self.unit
        )

    def undo(self, reply: Reply) -> Reply:
        """A reply to the scaled program, in the units of the original."""
        if reply.x is not None and np.isnan(reply.x).any():
            return Reply(cp.SOLVER_ERROR, iterations=reply.iterations)
        x = None if reply.x is None else reply.x * self.columns
        duals = None if reply.duals is None else self.undo_duals(reply.duals)
        return replace(reply, x=x, duals=duals, bound=self.unit * reply.bound)

    def undo_duals(self, duals: Duals) -> Duals:
        row_duals, cut_duals = duals
        return self.unit * row_duals @ self._row_map, self.unit * cut_duals

    def resembles(self, scaling: "Scaling") -> bool:
        """Whether all the sizes and units of the two scalings agree within a factor of four."""
        ratios = np.r_[
            self.columns / scaling.columns,
            self.row_sizes / scaling.row_sizes,
            self.unit / scaling.unit,
        ]
        return bool(abs(np.log2(ratios)).max() <= 2)


def _power_of_two(values: Floats | float) -> Floats:
    return 2.0 ** np.round(np.log2(np.clip(values, TINY**0.5, HUGE**0.5)))


def _row_map(cones: Cones, sizes: Floats) -> sparse.csr_array:
    """The matrix that divides each row by its size.

    In ``y exp(x / y) <= z``, z can have a size of its own if x is shifted by a multiple of y, so
    the matrix makes that shift too.
    """
    x, y, z = cones.exponential_rows
    diagonal = np.arange(sizes.size)
    entries = np.append(1 / sizes, np.log(sizes[y] / sizes[z]) / sizes[y])
    positions = (np.append(diagonal, x), np.append(diagonal, y))
    matrix = sparse.csr_array((entries, positions), shape=(sizes.size, sizes.size))
    matrix.eliminate_zeros()
    return matrix


def as_written(program: Program) -> Scaling:
    """The user's own units for the rows and columns. Only the objective is scaled."""
    columns = np.ones(program.c.size)
    unit = _objective_unit(program, columns)
    return Scaling(program.cones, np.ones(program.b.size), columns, unit)


def by_data(program: Program, harmless_exponent: int = 6) -> Scaling:
    """Curtis-Reid scaling, which brings the entries near 1 and so undoes any choice of units.

    A program that needs no exponent beyond ``harmless_exponent`` is left as it is written.
    """
    pinned = program.pooled | program.integer
    row_exponents, column_exponents = curtis_reid_exponents(
        program.A, program.finite_b, program.cones, pinned
    )
    widest = max(abs(row_exponents).max(initial=0), abs(column_exponents).max(initial=0))
    if widest <= harmless_exponent:
        return as_written(program)
    columns = 2.0**column_exponents
    return Scaling(program.cones, 2.0**-row_exponents, columns, _objective_unit(program, columns))


def by_costs(program: Program, base: Scaling) -> Scaling:
    """The scaling ``base``, with each penalised column in a unit whose cost is ordinary."""
    costs = abs(program.c) * base.columns / base.unit
    shrinkage = np.maximum(costs / _ORDINARY_COSTS, 1.0)
    return Scaling(program.cones, base.row_sizes, base.columns / shrinkage, base.unit)


def by_point(program: Program, x: Floats, base: Scaling) -> Scaling:
    """A scaling in which the rough point x, and the terms of each row at x, are near 1.

    Penalties, remote limits and round-off mislead any rule that reads only the data, but do no
    harm here. A column of which x says nothing keeps its unit from ``base``.
    """
    sizes = natural_sizes(program, x, base.columns)
    sizes = np.maximum(sizes, _MOST_SHRINKING * base.columns)
    rows = abs(program.finite_b) + abs(program.A) @ sizes
    columns = np.where(program.pooled | program.integer, 1.0, sizes)
    unit = program.magnitude(x) / 16 or _objective_unit(program, columns)
    return Scaling(program.cones, np.where(rows > 0, rows, 1.0), columns, unit)


def natural_sizes(program: Program, x: Floats, defaults: Floats) -> Floats:
    """For each column, the greater of |x| and the least size at which it would begin to matter.

    A column matters once its term rivals the other terms of some row, or of the objective. Where
    that gives no size, the column's entry of ``defaults`` is used.
    """
    matrix = abs(program.A)
    b = abs(program.b)
    x = abs(x)
    row = rows_of(matrix)
    column = matrix.indices
    entry = matrix.data

    terms = b + matrix @ x
    has_limit = (b > _NEGLIGIBLE_LIMIT * max_by_key(row, entry * defaults[column], b.size))[row]
    threshold = min_by_key(column[has_limit], terms[row[has_limit]] / entry[has_limit], x.size)
    magnitude = program.magnitude(x)
    if magnitude:
        with np.errstate(divide="ignore", invalid="ignore"):
            threshold = np.fmin(threshold, magnitude / abs(program.c))
            if program.P is not None:
                threshold = np.fmin(threshold, np.sqrt(magnitude / program.P.diagonal()))
    threshold = np.minimum(threshold, np.maximum(abs(program.lower), abs(program.upper)))
    threshold = np.where((threshold > 0) & (threshold < np.inf), threshold, defaults)
    sizes = np.maximum(x, np.where(program.pooled, 1.0, threshold))

    # In a linear row with no limit, a column matters once it is as large as the other terms can
    # be. Their sizes depend on each other, so a few passes are made.
    has_other_terms = (np.diff(matrix.indptr) > 1)[row]
    tied = ~has_limit & (row < program.cones.linear) & has_other_terms & ~program.pooled[column]
    row = row[tied]
    column = column[tied]
    entry = entry[tied]
    for _ in range(4):
        all_terms = (matrix @ sizes)[row]
        other_terms = np.maximum(all_terms - entry * sizes[column], _MOST_SHRINKING * all_terms)
        sizes = np.maximum(x, np.minimum(sizes, min_by_key(column, other_terms / entry, x.size)))
    return sizes


def _objective_unit(program: Program, columns: Floats) -> float:
    """The least cost of a unit of a column, so that no penalty hides that cost from a solver."""
    costs = abs(program.c) * columns
    if program.P is not None:
        costs = np.append(costs, program.P.diagonal() * columns**2)
    costs = costs[costs > LAST_DIGITS * costs.max()]
    return float(max(costs.min(), costs.max() / _LARGEST_COST)) if costs.size else 1.0


def curtis_reid_exponents(
    matrix: sparse.csr_array, b: Floats, cones: Cones, pinned: Mask
) -> tuple[Floats, Floats]:
    """The exponents of two, for the rows and for the columns, that bring the entries near 1.

    The ``pinned`` columns keep the exponent 0. Which entries are negligible depends on the
    scaling, so the fit is repeated if it changes them.
    """
    row = rows_of(matrix)
    column = matrix.indices
    logs = np.log2(abs(matrix.data))
    basis = _row_exponent_basis(cones)
    row_exponents = np.zeros(b.size)
    column_exponents = np.zeros(pinned.size)
    fitted = None
    for _ in range(3):
        scaled_logs = logs + row_exponents[row] + column_exponents[column]
        counted = ~_is_negligible(row, column, scaled_logs)
        if fitted is not None and np.array_equal(fitted, counted):
            break
        row_exponents, column_exponents = _fit_exponents(
            row[counted], column[counted], logs[counted], b, basis, pinned
        )
        fitted = counted
    return row_exponents, column_exponents


def _is_negligible(row: Ints, column: Ints, logs: Floats) -> Mask:
    """Marks the entries, given by their log2, that are lost beside their row and their column."""
    if not logs.size or np.ptp(logs) < -np.log2(_NEGLIGIBLE_ENTRY):
        return np.zeros(logs.size, dtype=bool)
    row_largest = max_by_key(row, logs, row.max() + 1, -np.inf)[row]
    column_largest = max_by_key(column, logs, column.max() + 1, -np.inf)[column]
    return logs - (row_largest + column_largest) / 2 < np.log2(_NEGLIGIBLE_ENTRY)


def _row_exponent_basis(cones: Cones) -> sparse.csr_array:
    """The matrix that gives the rows' exponents from those that can be chosen freely.

    Each cone has one free exponent for all its rows. Some have a second: p may grow as q shrinks
    in ``p^a q^(1 - a) >= |r|``, and z may grow as x shifts in ``y exp(x / y) <= z``.
    """
    count = cones.cone_of_row.size
    z = cones.exponential_rows[2]
    rows = [np.arange(count), z]
    columns = [cones.cone_of_row, count + z]
    entries = [np.ones(count), np.ones(z.size)]
    for (p, q, *_), a in cones.geometric_means:
        rows += [p, q]
        columns += [count + p, count + p]
        entries += [1 - a, -a]
    positions = (np.concatenate(rows), np.concatenate(columns))
    return sparse.csr_array((np.concatenate(entries), positions), shape=(count, 2 * count))


def _fit_exponents(
    row: Ints, column: Ints, logs: Floats, b: Floats, basis: sparse.csr_array, pinned: Mask
) -> tuple[Floats, Floats]:
    """Solve the least-squares problem for the exponents of the rows and of the columns.

    The entries are given by their row, column and log2. The rows' exponents are ``basis @ free``.
    The columns' exponents are eliminated from the normal equations, which are then solved for
    ``free`` by conjugate gradients with a diagonal preconditioner.
    """
    movable = ~pinned[column]
    pattern = sparse.csr_array(
        (np.ones(movable.sum()), (row[movable], column[movable])), (b.size, pinned.size)
    )
    has_limit = b != 0
    limit_weights = np.where(has_limit, _LIMIT_WEIGHT, 0.0)
    limit_logs = np.log2(np.where(has_limit, abs(b), 1.0))
    row_weights = np.bincount(row, minlength=b.size) + limit_weights + _RIDGE
    row_sums = np.bincount(row, logs, b.size) + _LIMIT_WEIGHT * limit_logs
    column_weights = np.maximum(np.bincount(column[movable], minlength=pinned.size), 1)
    column_sums = np.bincount(column[movable], logs[movable], pinned.size)

    pattern_transposed = sparse.csr_array(pattern.T)
    basis_transposed = sparse.csr_array(basis.T)
    preconditioner = abs(basis_transposed) @ row_weights + _RIDGE
    free = np.zeros(preconditioner.size)
    residual = basis_transposed @ (pattern @ (column_sums / column_weights) - row_sums)
    direction = residual / preconditioner
    squared_norm = residual @ direction
    for _ in range(100):
        if squared_norm < _CONVERGED:
            break
        row_move = basis @ direction
        column_move = pattern_transposed @ row_move / column_weights
        image = basis_transposed @ (row_weights * row_move - pattern @ column_move)
        step = squared_norm / (direction @ image)
        free += step * direction
        residual -= step * image
        previous_norm = squared_norm
        squared_norm = residual @ (residual / preconditioner)
        direction = residual / preconditioner + squared_norm / previous_norm * direction

    row_exponents = basis @ free
    return row_exponents, -(column_sums + pattern_transposed @ row_exponents) / column_weights
