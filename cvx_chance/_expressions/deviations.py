"""The standard deviations of rows whose draws are normal, as convex expressions of the variables.

A row ``a(x) @ draws``, whose draws have the covariance R'R, has the standard deviation

    ||R a(x)||_2,

which is a second-order cone if a(x) is affine. Three things keep these cones cheap. Rows that are
constant multiples of one another share a cone. Rows with equally many terms are handled by one
CVXPY atom. And if the variables move R a(x) in only a few directions, the cone has only those.
"""

import cvxpy as cp
import numpy as np
from scipy import sparse

from .._arrays import covariance_root, positions_by_key
from .._distributions import RandomVector
from .._doubles import SUM_ROUNDING
from .._types import Floats, Ints
from .graph import stacked
from .linear import Matrix
from .terms import Terms

#: The search for a low rank takes a dense SVD, so it is skipped beyond this many numbers.
_MOST_DENSE_ENTRIES = 20_000_000
#: Rows are multiples if their ratios at random points agree to this, which allows for round-off.
_RATIO_TOLERANCE = 1e-11


def deviations(terms: Terms, normal: Ints, draws: RandomVector) -> cp.Expression:
    """For each row, the standard deviation of the sum of its normal terms, or zero if it has none.

    ``normal`` lists the numbers of the terms to be counted, in order.
    """
    reference_row, ratio = proportional_rows(terms, normal)
    normal_rows = terms.row[normal]
    tables = _tables_of_like_rows(terms, normal[reference_row[normal_rows] == normal_rows])
    if not tables:
        return cp.Constant(np.zeros(terms.row_count))
    norms = [_norms(terms, _covariance_roots(terms, table, draws), len(table)) for table in tables]

    # Each row's deviation is a multiple of its reference row's norm.
    rows_with_norms = np.concatenate([terms.row[table[:, 0]] for table in tables])
    norm_index = np.zeros(terms.row_count, dtype=np.intp)
    norm_index[rows_with_norms] = np.arange(rows_with_norms.size)
    rows = np.unique(normal_rows)
    positions = (rows, norm_index[reference_row[rows]])
    scales = Matrix((abs(ratio[rows]), positions), shape=(terms.row_count, rows_with_norms.size))
    return scales @ stacked(norms)


def proportional_rows(terms: Terms, chosen: Ints) -> tuple[Ints, Floats]:
    """Find the rows that are constant multiples of earlier rows, counting only the chosen terms.

    Returns ``(reference_row, ratio)``, such that row i is ``ratio[i]`` times row
    ``reference_row[i]``, whatever the variables and the draws. A row that is no multiple of an
    earlier row is its own reference.

    The rows are compared at three random values of the factors and the draws.
    """
    rng = np.random.default_rng(0)
    factors = rng.uniform(1, 2, (terms.matrix.shape[1], 3))
    draws = rng.uniform(1, 2, (terms.draw.max(initial=0) + 1, 3))
    coefficients = terms.constant[:, None] + terms.matrix @ factors
    term_values = (coefficients * draws[terms.draw])[chosen]
    row_values = np.array(
        [np.bincount(terms.row[chosen], trial, terms.row_count) for trial in term_values.T]
    )
    scale = row_values[0]
    with np.errstate(all="ignore"):
        # Multiples have equal signatures. Candidates are matched in single precision, then checked.
        signatures = np.nan_to_num(row_values[1:] / scale)
        rounded = signatures[0].astype(np.float32)
        _, first_rows, match = np.unique(rounded, return_index=True, return_inverse=True)
        candidate = first_rows[match]
        agrees = abs(signatures - signatures[:, candidate]) <= _RATIO_TOLERANCE * abs(signatures)
        is_multiple = agrees.all(axis=0) & (scale != 0)
        reference_row = np.where(is_multiple, candidate, np.arange(terms.row_count))
        ratio = np.where(is_multiple, scale / scale[candidate], 1.0)
    return reference_row, ratio


def _tables_of_like_rows(terms: Terms, chosen: Ints) -> list[Ints]:
    """Arrange the numbers of the chosen terms in tables, with a line for each row that has any.

    The rows of one table have equally many terms, and all or none of them depend on the variables.
    """
    rows = terms.row[chosen]
    term_counts = np.bincount(rows, minlength=terms.row_count)
    varies = np.bincount(rows, terms.varies[chosen], terms.row_count) > 0
    table_keys = np.where(varies, 2 * term_counts + 1, 2 * term_counts)
    return [
        chosen[members].reshape(-1, term_counts[rows[members[0]]])
        for members in positions_by_key(table_keys[rows])
    ]


def _covariance_roots(terms: Terms, table: Ints, draws: RandomVector) -> Matrix:
    """The matrix that takes all the coefficients to R a(x) for each line of a table, end to end."""
    entries = terms.draw[table]
    outputs = np.arange(table.size).reshape(table.shape)
    if table.shape[1] > 1 and draws.correlated[entries].any():
        # Lines that read the same draws share one factorisation.
        draw_sets, draw_set_index = np.unique(entries, axis=0, return_inverse=True)
        covariances = [draws.covariance[used][:, used].toarray() for used in draw_sets]
        # A triangular root has half the entries.
        roots = np.linalg.qr([covariance_root(covariance) for covariance in covariances], mode="r")
        weights, rows, columns = np.broadcast_arrays(
            roots[draw_set_index.ravel()], outputs[..., None], table[:, None]
        )
    else:
        weights = np.sqrt(draws.variance[entries])
        rows = outputs
        columns = table
    positions = (rows.ravel(), columns.ravel())
    matrix = Matrix((weights.ravel(), positions), shape=(table.size, terms.row.size))
    matrix.eliminate_zeros()
    return matrix


def _norms(terms: Terms, roots: Matrix, count: int) -> cp.Expression:
    """The norms of the ``count`` equally long pieces of the vector ``roots @ coefficients``."""
    matrix = Matrix(roots @ terms.matrix)
    constant = (roots @ terms.constant).reshape(count, -1)
    if not matrix.nnz:
        return cp.Constant(np.linalg.norm(constant, axis=1))
    matrix, constant = _reduce_dimension(matrix, constant)
    vector = matrix @ terms.factor_vector + constant.ravel()
    dimension = constant.shape[1]
    if dimension == 1:
        return cp.abs(vector)
    return cp.norm2(cp.reshape(vector, (dimension, count), order="F"), axis=0)


def _reduce_dimension(matrix: Matrix, constant: Floats) -> tuple[Matrix, Floats]:
    """Shorten the vectors ``B_i @ z + c_i`` without changing their norms, if the B_i have low rank.

    ``matrix`` is the blocks B_i one above another, and ``constant`` has the rows c_i. With U an
    orthonormal basis of the range of B, from its singular value decomposition,

        ||B z + c|| = ||(U'B z + U'c, ||c - U U'c||)||.

    Returns the new matrix and constant, or the old ones if nothing is gained.
    """
    count, dimension = constant.shape
    used_columns = np.unique(matrix.indices)
    is_dense = matrix.nnz > 2 * constant.size
    is_affordable = constant.size * used_columns.size <= _MOST_DENSE_ENTRIES
    if not (dimension > 2 and is_dense and is_affordable):
        return matrix, constant

    # The columns are scaled to length 1, so that the rank does not depend on the variables' units.
    blocks = matrix[:, used_columns].toarray().reshape(count, dimension, -1)
    column_norms = np.linalg.norm(blocks, axis=1, keepdims=True)
    bases, singular_values, _ = np.linalg.svd(
        blocks / np.where(column_norms > 0, column_norms, 1.0), full_matrices=False
    )
    is_significant = singular_values > SUM_ROUNDING * singular_values[:, :1]
    rank = np.count_nonzero(is_significant, axis=1).max()
    if rank + 1 >= dimension:
        return matrix, constant
    bases = bases[:, :, :rank]
    projections = bases.transpose(0, 2, 1)

    in_range = projections @ constant[..., None]
    residual_norms = np.linalg.norm(constant - (bases @ in_range)[..., 0], axis=1)
    new_constant = np.column_stack([in_range[..., 0], residual_norms])
    constant_norms = np.linalg.norm(constant, axis=1, keepdims=True)
    new_constant[abs(new_constant) <= SUM_ROUNDING * constant_norms] = 0.0

    new_blocks = projections @ blocks
    new_blocks[abs(new_blocks) <= SUM_ROUNDING * column_norms] = 0.0
    new_blocks = np.pad(new_blocks, ((0, 0), (0, 1), (0, 0)))  # a row of zeros for the residual
    to_all_columns = sparse.eye_array(matrix.shape[1], format="csr")[used_columns]
    return Matrix(new_blocks.reshape(-1, used_columns.size)) @ to_all_columns, new_constant
