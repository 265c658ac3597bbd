"""Operations on NumPy arrays and sparse matrices that several layers need."""

from collections.abc import Sequence

import numpy as np
from scipy import sparse

from ._doubles import TINY
from ._types import Floats, Ints, Numbers


def join(parts: Sequence[Floats]) -> Floats:
    """Vectors end to end, as floats. Unlike `np.concatenate`, this accepts an empty list."""
    return np.concatenate([np.zeros(0), *parts])


def float_if_scalar(numbers: Numbers) -> Numbers:
    """A scalar as a Python float, and an array unchanged."""
    return numbers if np.ndim(numbers) else float(numbers)


def positions_by_key(keys: Ints) -> list[Ints]:
    """For each distinct key, in increasing order, the positions at which it occurs."""
    if keys.size == 0:
        return []
    if (keys == keys[0]).all():
        return [np.arange(keys.size)]
    order = np.argsort(keys, kind="stable")
    group_starts = np.flatnonzero(np.diff(keys[order])) + 1
    return np.split(order, group_starts)


def rank_among_equals(keys: Ints) -> Ints:
    """For each key, how many equal keys stand before it."""
    order = np.argsort(keys, kind="stable")
    sorted_keys = keys[order]
    rank = np.empty(keys.size, dtype=np.intp)
    rank[order] = np.arange(keys.size) - np.searchsorted(sorted_keys, sorted_keys)
    return rank


def max_by_key(keys: Ints, values: Floats, count: int, least: float = 0.0) -> Floats:
    """For each key in ``range(count)``, the maximum of ``least`` and the values with that key."""
    maxima = np.full(count, least)
    np.maximum.at(maxima, keys, values)
    return maxima


def min_by_key(keys: Ints, values: Floats, count: int) -> Floats:
    """For each key in ``range(count)``, the minimum of the values with that key, or infinity."""
    return -max_by_key(keys, -values, count, -np.inf)


def argmax_by_key(keys: Ints, values: Floats) -> Ints:
    """For each distinct key, the position of the greatest of its values."""
    maxima = max_by_key(keys, values, keys.max(initial=0) + 1, -np.inf)
    greatest = np.flatnonzero(values == maxima[keys])
    return greatest[np.unique(keys[greatest], return_index=True)[1]]


def summing_matrix(keys: Ints, count: int, factors: Numbers = 1.0) -> sparse.csr_array:
    """The matrix that takes a vector v to the sum of ``factors * v`` over each key's entries."""
    positions = (keys, np.arange(keys.size))
    return sparse.csr_array((np.broadcast_to(factors, keys.size), positions), (count, keys.size))


def max_in_groups(values: Floats, group_of_column: Ints) -> Floats:
    """Reduce the columns of a matrix to the greatest in each of the groups 0, 1, 2 and so on."""
    group_count = group_of_column.max() + 1
    if group_count == 1:
        return values.max(axis=1, keepdims=True)
    order = np.argsort(group_of_column, kind="stable")
    starts = np.searchsorted(group_of_column[order], np.arange(group_count))
    return np.maximum.reduceat(values[:, order], starts, axis=1)


def mean_deviations(values: Floats) -> Floats:
    """Each column's mean absolute deviation, over the entries that are finite."""
    is_finite = np.isfinite(values)
    counts = np.maximum(is_finite.sum(axis=0), 1)
    finite = np.where(is_finite, values, 0.0)
    finite -= finite[is_finite.argmax(axis=0), np.arange(counts.size)]  # lest an offset round
    finite -= finite.sum(axis=0, where=is_finite) / counts
    return abs(finite).sum(axis=0, where=is_finite) / counts


def worst_first(values: Floats, weights: Floats, masses: Numbers) -> Ints:
    """For each column, the rows of its greatest values in falling order, to more than its mass.

    Each row of the matrix has a weight. Sorting only as many as are needed saves most of the time.
    """
    count = len(values)
    needed = int(min(np.max(masses) / max(weights.min(), TINY) + 2, count))
    by_column = -np.ascontiguousarray(values.T)
    if needed > count / 4:
        return np.argsort(by_column).T
    greatest = np.argpartition(by_column, needed)[:, :needed]
    order = np.argsort(np.take_along_axis(by_column, greatest, axis=1))
    return np.take_along_axis(greatest, order, axis=1).T


def upper_quantiles(values: Floats, weights: Floats, masses: Numbers) -> Floats:
    """For each column, the least value above which lies no more than its mass of weighted rows."""
    order = worst_first(values, weights, masses)
    ranks = (np.cumsum(weights[order], axis=0) <= masses).sum(axis=0)
    columns = np.arange(values.shape[1])
    return values[order[np.minimum(ranks, len(order) - 1), columns], columns]


def worst_rows(values: Floats, rows_of_groups: list[Ints], draws: Ints, groups: Ints) -> Ints:
    """For each listed draw and group, the row of that group with the greatest value in the draw.

    ``values`` is indexed by draw and then by row.
    """
    rows = np.zeros_like(draws)
    for members in positions_by_key(groups):
        candidates = rows_of_groups[groups[members[0]]]
        rows[members] = candidates[values[np.ix_(draws[members], candidates)].argmax(axis=1)]
    return rows


def rows_of(matrix: sparse.csr_array) -> Ints:
    """The row of each stored entry."""
    return np.repeat(np.arange(matrix.shape[0]), np.diff(matrix.indptr))


def keep_entries(matrix: sparse.csr_array, kept: Floats) -> sparse.csr_array:
    """A copy of a matrix with only those stored entries for which the mask ``kept`` is true."""
    filtered = matrix.copy()
    filtered.data[~kept] = 0.0
    filtered.eliminate_zeros()
    return filtered


def covariance_root(covariance: Floats) -> Floats:
    """A matrix R with R'R equal to a covariance, which may be singular or unevenly scaled.

    The eigenvectors are those of the correlation matrix, so that small variances keep their digits.
    """
    deviations = np.sqrt(abs(np.diag(covariance)))
    units = np.where(deviations > 0, deviations, 1.0)
    eigenvalues, eigenvectors = np.linalg.eigh(covariance / np.outer(units, units))
    return (eigenvectors * np.sqrt(np.maximum(eigenvalues, 0.0))).T * deviations


def by_inequality(values: Floats, shapes: Sequence[tuple[int, ...]]) -> list[Floats]:
    """Split a vector with one value a row into one array for each inequality, of these shapes.

    The rows of an inequality are its entries in column-major order, as in CVXPY.
    """
    sizes = [int(np.prod(shape)) for shape in shapes]
    vectors = np.split(values, np.cumsum(sizes)[:-1])
    return [vector.reshape(shape, order="F") for vector, shape in zip(vectors, shapes, strict=True)]
