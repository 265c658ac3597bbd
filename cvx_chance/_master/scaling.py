"""Scales that bring a program's numbers near 1, whatever units the user chose.

Solvers' tolerances are absolute, and HiGHS drops tiny entries, so an unscaled model in millionths
or billions can be solved wrongly without complaint.
"""

import numpy as np
from scipy import sparse

from .._types import Floats, Ints, Mask
from .program import Cones

_LIMIT_WEIGHT = 0.05  # limits are often far from binding, so they only settle what entries do not
_QUIET = 6  # a model that is within this many powers of two is left as it is


def equilibrate(
    matrix: sparse.csr_array, b: Floats, cones: Cones, pinned: Mask
) -> tuple[sparse.csr_array, sparse.csr_array, Floats]:
    """A map of the rows that keeps every cone, and factors for the columns that are not pinned.

    The map comes as ``outer @ inner``. Multiplied out, it would lose small entries to round-off.
    """
    b = np.where(np.isfinite(b), b, 0.0)
    count, first = b.size, _rotated_cones(matrix, cones)
    (x, y, z), (left, right, _) = cones.triple_rows()
    weight = np.array(cones.power)

    def square(entries: Floats, rows: Ints, columns: Ints) -> sparse.csr_array:
        return sparse.csr_array((entries, (rows, columns)), shape=(count, count))

    # The rows of a cone share one factor, and most curved cones have a second to spare:
    # p q >= |r|^2 and p^a q^(1-a) >= |r| let p grow as q shrinks, and y exp(x/y) <= z lets z grow
    # as x shifts. CVXPY writes the first with the rows p + q and p - q, which are taken apart here.
    shared = square(np.ones(count), np.arange(count), cones.blocks())
    apart = same = sparse.eye_array(count, format="csr")
    factors = shared
    if cones.curved:
        one = np.ones(first.size)
        spare = square(
            np.r_[one, -one, np.ones(z.size), 1 - weight, -weight],
            np.r_[first, first + 1, z, left, right],
            np.r_[first, first, z, left, left],
        )
        factors = sparse.hstack([shared, spare], format="csr")
        where = np.r_[first, first + 1, first + 1], np.r_[first + 1, first, first + 1]
        apart = same + square(np.r_[one, one, -2 * one], *where)
        matrix, b = apart @ matrix, apart @ b
    rows, columns = _least_squares(matrix, b, factors, pinned)
    if max(abs(rows).max(initial=0), abs(columns).max(initial=0)) <= _QUIET:
        return same, same, np.ones(pinned.size)
    scale = 2.0 ** (factors @ np.round(rows))
    scale[np.r_[first, first + 1]] /= 2  # putting the rows back together doubles them
    shift = same + square(np.log(scale[z] / scale[y]), x, y)
    return shift @ apart @ sparse.diags_array(scale), apart, 2.0 ** np.round(columns)


def _rotated_cones(matrix: sparse.csr_array, cones: Cones) -> Ints:
    """The first row of each second-order cone whose first two rows differ only in signs."""
    first = [rows[0] for rows in cones.second_order_rows() if len(rows) > 2]
    if not first:
        return np.zeros(0, dtype=np.intp)
    top = np.concatenate(first)
    upper, lower = abs(matrix[top]), abs(matrix[top + 1])
    return top[(abs(upper - lower).sum(axis=1) == 0) & (upper.sum(axis=1) > 0)]


def _least_squares(
    matrix: sparse.csr_array, b: Floats, factors: sparse.csr_array, pinned: Mask
) -> tuple[Floats, Floats]:
    """Exponents that bring the entries' logarithms closest to 0; ``factors`` gives each row's."""
    entries = sparse.coo_array(matrix)
    row, column, size = entries.row, entries.col, np.log2(abs(entries.data))
    free, limited = ~pinned[column], b != 0
    links = sparse.csr_array((np.ones(free.sum()), (row[free], column[free])), matrix.shape)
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
    return exponents, -(column_size + back @ (factors @ exponents)) / column_weight


def objective_unit(costs: Floats) -> float:
    """A typical cost, as a power of two, raised if the largest would otherwise be unwieldy."""
    costs = abs(costs[costs != 0])
    if not costs.size:
        return 1.0
    return float(2.0 ** np.round(np.log2(max(np.quantile(costs, 0.25), 1e-9 * costs.max()))))
