"""Scales that bring a program's numbers near 1, whatever units the user chose.

Solvers' tolerances are absolute, and HiGHS drops tiny entries, so an unscaled model in millionths
or billions can be solved wrongly without complaint.
"""

import numpy as np
from scipy import sparse

from .._types import Floats, Ints, Mask

_LIMIT_WEIGHT = 0.05  # limits are often far from binding, so they only settle what entries do not
_QUIET = 6  # a model that is within this many powers of two is left as it is


def equilibrate(
    matrix: sparse.csr_array, b: Floats, blocks: Ints, pinned: Mask
) -> tuple[Floats, Floats]:
    """Row and column factors, powers of two, that least-squares the entries' logarithms to 0.

    Rows of one block share a factor, and pinned columns keep the factor 1.
    """
    count = int(blocks.max(initial=-1)) + 1
    entries = sparse.coo_array(matrix)
    row, column = blocks[entries.row], entries.col
    size = np.log2(abs(entries.data))
    limits = np.flatnonzero(b)
    free = ~pinned[column]
    links = sparse.csr_array((np.ones(free.sum()), (row[free], column[free])), (count, pinned.size))
    row_weight = np.bincount(row, minlength=count) + 1e-9
    row_weight += _LIMIT_WEIGHT * np.bincount(blocks[limits], minlength=count)
    row_size = np.bincount(row, size, count) + _LIMIT_WEIGHT * np.bincount(
        blocks[limits], np.log2(abs(b[limits])), count
    )
    column_weight = np.maximum(np.bincount(column[free], minlength=pinned.size), 1)
    column_size = np.bincount(column[free], size[free], pinned.size)

    # Conjugate gradients on the rows, with the columns eliminated.
    back = sparse.csr_array(links.T)
    rows = np.zeros(count)
    residual = links @ (column_size / column_weight) - row_size
    direction = residual / row_weight
    progress = residual @ direction
    for _ in range(100):
        if progress < 1e-4:
            break
        image = row_weight * direction - links @ (back @ direction / column_weight)
        step = progress / (direction @ image)
        rows += step * direction
        residual -= step * image
        progress, before = residual @ (residual / row_weight), progress
        direction = residual / row_weight + progress / before * direction
    columns = -(column_size + back @ rows) / column_weight
    if max(abs(rows).max(initial=0), abs(columns).max(initial=0)) <= _QUIET:
        return np.ones(blocks.size), np.ones(pinned.size)
    return 2.0 ** np.round(rows)[blocks], 2.0 ** np.round(columns)


def objective_unit(costs: Floats) -> float:
    """A typical cost, as a power of two, raised if the largest would otherwise be unwieldy."""
    costs = abs(costs[costs != 0])
    if not costs.size:
        return 1.0
    return float(2.0 ** np.round(np.log2(max(np.quantile(costs, 0.25), 1e-9 * costs.max()))))
