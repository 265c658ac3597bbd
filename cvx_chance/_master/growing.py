"""A linear program that stays in HiGHS while rows and columns are added to it.

Each solve resumes from the last basis, so a change costs only the pivots that it calls for. The
replies are unchecked: a caller that wants to use a point passes it to `Master.checked_point`.
"""

from dataclasses import replace

import numpy as np
from scipy import sparse

from .._arrays import max_by_key, rows_of
from .._types import Floats, Ints, Numbers
from .extension import Extension
from .program import Effort, Program, Reply
from .scaling import by_data
from .solvers.highs import Highs


class GrowingProgram:
    """A continuous linear program, with further columns and further rows ``matrix @ x <= limits``.

    Everything is given in the caller's units. ``example`` is a pair (matrix, limits) like the rows
    that are to come, from which the units of the program's own columns are chosen. The new columns
    are not scaled, so their values should be of the order of 1.
    """

    def __init__(self, program: Program, example: tuple[sparse.csr_array, Floats], verbose: bool):
        extension = Extension(program)
        extension.add_inequalities(-example[0], example[1])
        scaling = by_data(extension.program())
        scaled = scaling.apply(extension.program())
        original_rows = extension.row_positions[: program.b.size]
        scaled = replace(
            scaled, A=scaled.A[original_rows], b=scaled.b[original_rows], cones=program.cones
        )

        self._highs = Highs({}, verbose, warm_start=True)
        self._model = self._highs.load(scaled)
        self._costs = scaled.c
        self._column_units = scaling.columns
        #: What each row was divided by. The program's own rows are never changed.
        self._row_sizes = np.ones(program.b.size)

    @property
    def column_count(self) -> int:
        return self._column_units.size

    @property
    def nonzero_count(self) -> int:
        return self._model.getNumNz()

    def add_columns(self, count: int) -> Ints:
        """Add columns that are in no row, with no cost and no bounds, and return their indices."""
        self._model.addVars(count, np.full(count, -np.inf), np.full(count, np.inf))
        self._column_units = np.append(self._column_units, np.ones(count))
        return np.arange(self.column_count - count, self.column_count)

    def add_rows(self, matrix: sparse.csr_array, limits: Floats) -> Ints:
        """Add the rows ``matrix @ x <= limits``, and return their indices."""
        count = limits.size
        rows = rows_of(matrix)
        entries = matrix.data * self._column_units[matrix.indices]
        is_original = matrix.indices < self._costs.size
        sizes = max_by_key(rows[is_original], abs(entries[is_original]), count)
        sizes[sizes == 0] = 1.0
        self._model.addRows(
            count,
            np.full(count, -np.inf),
            limits / sizes,
            matrix.nnz,
            matrix.indptr,
            matrix.indices,
            entries / sizes[rows],
        )
        self._row_sizes = np.append(self._row_sizes, sizes)
        return np.arange(self._row_sizes.size - count, self._row_sizes.size)

    def set_entries(self, rows: Ints, columns: Ints, entries: Floats) -> None:
        """Change entries of the added rows, in the added columns."""
        scaled = entries / self._row_sizes[rows]
        for row, column, entry in zip(rows.tolist(), columns.tolist(), scaled, strict=True):
            self._model.changeCoeff(row, column, entry)

    def set_limits(self, rows: Ints, limits: Floats) -> None:
        """Change the limits of added rows."""
        no_limit = np.full(rows.size, -np.inf)
        self._model.changeRowsBounds(rows.size, rows, no_limit, limits / self._row_sizes[rows])

    def set_bounds(self, columns: Ints, lower: Floats, upper: Floats) -> None:
        """Change the bounds of added columns."""
        self._model.changeColsBounds(columns.size, columns, lower, upper)

    def solve(self, effort: Effort, costs: Numbers = None) -> Reply:
        """Minimise the program's own objective, or these ``costs`` of all the columns."""
        if costs is None:
            costs = np.pad(self._costs, (0, self.column_count - self._costs.size))
        else:
            costs = costs * self._column_units
        self._model.changeColsCost(costs.size, np.arange(costs.size), costs)
        reply = self._highs.resume(self._model, effort)
        return reply if reply.x is None else replace(reply, x=reply.x * self._column_units)
