"""The powers of two that bring a matrix's entries near 1, which undo any choice of units."""

import numpy as np
from scipy import sparse

from .._arrays import largest, rows_of
from .._types import Floats, Ints, Mask
from .cones import Cones

_LIMIT_WEIGHT = 0.05  # limits are often far from binding, so they only settle what entries do not
_FAINT = 1e-8  # an entry this small beside its row and its column has no say
_RIDGE = 1e-9  # keeps the exponent of an empty row at zero
_CONVERGED = 1e-4  # exponents are rounded to whole numbers, so they need be no better


def balance(
    matrix: sparse.csr_array, b: Floats, cones: Cones, pinned: Mask
) -> tuple[Floats, Floats]:
    """The exponents of the rows and of the columns. Pinned columns keep their unit."""
    row, column, size = rows_of(matrix), matrix.indices, np.log2(abs(matrix.data))
    rows, columns, voting = np.zeros(b.size), np.zeros(pinned.size), None
    for _ in range(3):
        before, voting = voting, ~_faint(row, column, size + rows[row] + columns[column])
        if before is not None and np.array_equal(before, voting):
            break
        votes = (row[voting], column[voting], size[voting])
        rows, columns = _least_squares(*votes, b, _row_factors(cones), pinned)
    return rows, columns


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
    rows, columns, entries = (
        [np.arange(count), z],
        [cones.blocks, count + z],
        [np.ones(count + z.size)],
    )
    for (p, q, *_), a in cones.means:
        rows, columns, entries = (
            [*rows, p, q],
            [*columns, count + p, count + p],
            [*entries, 1 - a, -a],
        )
    where = np.concatenate(rows), np.concatenate(columns)
    return sparse.csr_array((np.concatenate(entries), where), shape=(count, 2 * count))


def _least_squares(
    row: Ints, column: Ints, size: Floats, b: Floats, factors: sparse.csr_array, pinned: Mask
) -> tuple[Floats, Floats]:
    """The exponents of the rows and columns that bring the entries' logarithms closest to 0."""
    free, limited = ~pinned[column], b != 0
    links = sparse.csr_array(
        (np.ones(free.sum()), (row[free], column[free])), (b.size, pinned.size)
    )
    row_weight = np.bincount(row, minlength=b.size) + _LIMIT_WEIGHT * limited + _RIDGE
    row_size = np.bincount(row, size, b.size) + _LIMIT_WEIGHT * np.log2(abs(b) + ~limited)
    column_weight = np.maximum(np.bincount(column[free], minlength=pinned.size), 1)
    column_size = np.bincount(column[free], size[free], pinned.size)

    # Conjugate gradients on the rows' exponents, with the columns' eliminated.
    back, gather = sparse.csr_array(links.T), sparse.csr_array(factors.T)
    diagonal = abs(gather) @ row_weight + _RIDGE
    exponents = np.zeros(diagonal.size)
    residual = gather @ (links @ (column_size / column_weight) - row_size)
    direction = residual / diagonal
    progress = residual @ direction
    for _ in range(100):
        if progress < _CONVERGED:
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
