"""Splits an expression that is affine in the draws into its fixed part and its random part:

    vec(expression) = fixed(x) + A(x) @ draws

The fixed part is the expression with every draw set to zero. The random part is built from the
leaves upwards as a constant sparse matrix, by the chain rule of `linear.py`. A product of a random
factor and a variable factor has no constant matrix, so its entries get columns of their own, as
though they were further draws. `Splitter.terms` multiplies those products out afterwards.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import cvxpy as cp
import numpy as np
from scipy import sparse

from .. import _cvxpy
from .._sizes import MOST_PRODUCTS, MOST_TERMS, check_entries
from .._types import Ints, Mask
from .dependence import Dependence, dependence_from, not_affine_error
from .graph import Evaluator, Fold, broadcast, rebuilt
from .linear import Matrix, broadcast_sources, chain_rule, jacobian, pairs_per_entry, product_pairs
from .random import Random
from .terms import Monomials, Terms, collect_terms


class NotFiniteError(ValueError):
    """A draw is multiplied by NaN or infinity."""


@dataclass(frozen=True, eq=False)
class _BilinearProduct:
    """A product of a random factor, which has no variable, and a factor that has variables."""

    atom: cp.Expression
    random_position: int

    @property
    def random_factor(self) -> cp.Expression:
        return self.atom.args[self.random_position]

    @property
    def variable_factor(self) -> cp.Expression:
        return self.atom.args[1 - self.random_position]


class Splitter:
    """Splits any number of expressions, and shares the work on their common subexpressions.

    Parameters are read at their current values and the results are cached, so make a new splitter
    when a Parameter changes. If an evaluator ``at_point`` is passed, variables that multiply a draw
    are read at its point too, so that a bilinear expression has a constant `matrix`.

    Where a method takes ``expressions`` and ``randoms``, the rows are the entries of the
    expressions end to end, and the draws are the entries of the randoms end to end.
    """

    def __init__(self, at_point: Evaluator | None = None):
        self._variables_are_fixed = at_point is not None
        self._evaluate = at_point or Evaluator()
        #: Gives what an expression depends on.
        self.dependence: Fold[Dependence] = Fold(
            partial(dependence_from, self._variables_are_fixed)
        )
        #: Gives an expression with every draw at zero, or None if nothing is left.
        self.fixed = Fold(self._fixed_part_from, self.operands)
        #: Gives the matrix of an expression's random part, or None if it has no draws.
        self._random_part = Fold(self._random_part_from, self.operands)
        #: The columns of each `Random` and each bilinear product in those matrices, by CVXPY id.
        self._columns: dict[int, Ints] = {}
        #: How many columns have been given out so far.
        self._width = 0
        self._products: list[_BilinearProduct] = []

    def operands(self, node: Any) -> list[Any]:
        """A node's operands if it has draws, so that a `Fold` stops where nothing is random."""
        return _cvxpy.operands(node) if self.dependence(node).random else []

    def is_plain(self, expression: cp.Expression) -> bool:
        """Whether an expression is a fixed part plus a constant matrix times the draws."""
        dependence = self.dependence(expression)
        return not (dependence.nonlinear or dependence.bilinear)

    def has_finite_coefficients(self, expressions: Sequence[cp.Expression]) -> bool:
        """Whether `matrix` can be called on the expressions without raising `NotFiniteError`."""
        matrices = [self._random_part(expression) for expression in expressions]
        return all(np.isfinite(matrix.data).all() for matrix in matrices if matrix is not None)

    def matrix(self, expressions: Sequence[cp.Expression], randoms: Sequence[Random]) -> Matrix:
        """The constant coefficients of the draws, by row and draw. Bilinear terms are left out."""
        return self._columns_of_draws(self._stacked_random_parts(expressions), randoms)

    def terms(self, expressions: Sequence[cp.Expression], randoms: Sequence[Random]) -> Terms:
        """All the coefficients of the draws, including those that depend on the variables."""
        random_part = self._stacked_random_parts(expressions)
        check_entries(random_part.nnz, "The terms of the draws", MOST_TERMS)
        constant_part = self._columns_of_draws(random_part, randoms)
        monomials = [Monomials.without_factors(constant_part)]

        by_column = sparse.csc_array(random_part)
        is_column_used = np.diff(by_column.indptr) > 0
        factors: list[cp.Expression] = []
        factor_starts: dict[int, int] = {}
        next_start = 1  # entry 0 of the factors is the constant 1
        pair_count = 0
        for product in self._products:
            columns = self._columns[product.atom.id]
            entries = np.flatnonzero(is_column_used[columns])
            if not entries.size:
                continue
            pair_count += entries.size * pairs_per_entry(product.atom)
            check_entries(pair_count, "The products of draws and variables", MOST_PRODUCTS)
            factor = product.variable_factor
            if id(factor) not in factor_starts:
                factors.append(factor)
                factor_starts[id(factor)] = next_start
                next_start += factor.size
            weights = by_column[:, columns[entries]]
            start = factor_starts[id(factor)]
            monomials.append(self._multiply_out(product, entries, weights, randoms, start))
        return collect_terms(monomials, constant_part.shape, factors)

    def entry_count(self, expressions: Sequence[cp.Expression]) -> int:
        """How many draws and products the rows read in all, before any is multiplied out."""
        return self._stacked_random_parts(expressions).nnz

    def pattern(self, expressions: Sequence[cp.Expression], randoms: Sequence[Random]) -> Matrix:
        """A matrix by row and draw whose nonzeros say which draws a row reads, for labelling rows.

        The expressions may be nonlinear. Draws are followed through linear and elementwise atoms,
        but not through others, such as a norm.
        """
        plain_version = Fold(
            self._plain_version_from, lambda node: [] if self.is_plain(node) else node.args
        )
        for random in randoms:  # even one that drops out of every row needs its columns
            self._identity_on_columns(random)
        return self.matrix([plain_version(expression) for expression in expressions], randoms)

    def reads_draws(self, expressions: Sequence[cp.Expression]) -> Mask:
        """For each row, whether any draw may move it. The expressions may be nonlinear."""
        random_entries = Fold(self._random_entries_from, self.operands)
        masks = [
            random_entries(expression)
            if self.dependence(expression).nonlinear
            else self._has_coefficient(expression)
            for expression in expressions
        ]
        return np.concatenate(masks)

    # The fixed part.

    def _fixed_part_from(
        self, node: Any, operands: list[cp.Expression | None]
    ) -> cp.Expression | None:
        """The fixed part of a node, given the fixed parts of its operands. None stands for zero."""
        if not operands:
            return None if isinstance(node, Random) else node
        nonzero = [operand for operand in operands if operand is not None]
        has_zero_factor = len(nonzero) < len(operands) and not _cvxpy.is_linear(node)
        if not nonzero or has_zero_factor:
            return None
        # A sum can drop its zeros, unless it owes its shape to one of them.
        if _cvxpy.is_sum(node) and any(operand.shape == node.shape for operand in nonzero):
            return nonzero[0] if len(nonzero) == 1 else node.copy(nonzero)
        arguments = [
            cp.Constant(np.zeros(argument.shape)) if operand is None else operand
            for operand, argument in zip(operands, node.args, strict=True)
        ]
        return node.copy(arguments)

    # The random part.

    def _random_part_from(self, node: Any, operands: list[Matrix | None]) -> Matrix | None:
        """The matrix of a node's random part, given those of its operands. None stands for zero."""
        if not operands:
            return self._identity_on_columns(node) if isinstance(node, Random) else None
        matrices = [None if matrix is None else self._widened(matrix) for matrix in operands]
        if _cvxpy.is_linear(node):
            return chain_rule(node, matrices, [None] * len(matrices))
        if self.dependence(node).nonlinear:
            raise not_affine_error(node)
        return self._random_part_with_factors(node, matrices)

    def _random_part_with_factors(self, atom: Any, matrices: list[Matrix | None]) -> Matrix:
        """The matrix of an atom, such as a product, that is linear in its one random argument."""
        (position,) = [index for index, matrix in enumerate(matrices) if matrix is not None]
        factors = [argument for index, argument in enumerate(atom.args) if index != position]
        has_variable_factor = any(self.dependence(factor).variable for factor in factors)
        if has_variable_factor and not self._variables_are_fixed:
            self._products.append(_BilinearProduct(atom, position))
            return self._identity_on_columns(atom)
        constants = [self._evaluate.as_stored(factor) for factor in factors]
        constants.insert(position, None)
        return chain_rule(atom, matrices, constants)

    def _identity_on_columns(self, node: cp.Expression) -> Matrix:
        """The matrix of a `Random` or a bilinear product, which is given columns if it has none."""
        if node.id not in self._columns:
            self._columns[node.id] = self._width + np.arange(node.size)
            self._width += node.size
        row_starts = np.arange(node.size + 1)
        shape = (node.size, self._width)
        return Matrix((np.ones(node.size), self._columns[node.id], row_starts), shape=shape)

    def _widened(self, matrix: Matrix) -> Matrix:
        """The matrix with zeros for the columns that were given out after it was built."""
        shape = (matrix.shape[0], self._width)
        if matrix.shape == shape:
            return matrix
        return Matrix((matrix.data, matrix.indices, matrix.indptr), shape=shape)

    def _stacked_random_parts(self, expressions: Sequence[cp.Expression]) -> Matrix:
        """The matrices of the expressions, one above another, with all the columns."""
        # The width is final only once all the expressions have been walked.
        matrices = [self._random_part(expression) for expression in expressions]
        blocks = [
            Matrix((expression.size, self._width)) if matrix is None else self._widened(matrix)
            for expression, matrix in zip(expressions, matrices, strict=True)
        ]
        stack = blocks[0] if len(blocks) == 1 else sparse.vstack(blocks, format="csr")
        if not np.isfinite(stack.data).all():
            raise NotFiniteError(
                "A coefficient of a Random is NaN or infinite; check its constants."
            )
        return stack

    def _columns_of_draws(self, matrix: Matrix, randoms: Sequence[Random]) -> Matrix:
        """A copy of the columns that belong to ``randoms``, in their order."""
        no_columns = np.zeros(0, dtype=np.intp)
        columns = np.concatenate([no_columns, *(self._columns[random.id] for random in randoms)])
        is_whole_matrix = np.array_equal(columns, np.arange(self._width))
        selected = matrix.copy() if is_whole_matrix else matrix[:, columns]
        selected.sum_duplicates()
        return selected

    def _multiply_out(
        self,
        product: _BilinearProduct,
        entries: Ints,
        weights: sparse.csc_array,
        randoms: Sequence[Random],
        factor_start: int,
    ) -> Monomials:
        """Expand the random part of ``weights @ vec(product)[entries]`` into monomials.

        Each monomial is a number times one entry of the variable factor times one draw. The entries
        of that factor are numbered from ``factor_start``.
        """
        draw_count = sum(random.size for random in randoms)
        pairs = product_pairs(product.atom, entries)
        random_entry_of_pair = pairs[product.random_position].ravel()
        factor_entry_of_pair = pairs[1 - product.random_position].ravel()

        # In each pair, write the entry of the random factor in terms of the draws.
        random_matrix = self.matrix([product.random_factor], randoms)
        by_pair = sparse.coo_array(random_matrix[random_entry_of_pair])

        # Sum the pairs of each entry of the product, with a column for each distinct combination of
        # a factor's entry and a draw. A key encodes such a combination as one integer.
        keys = factor_entry_of_pair[by_pair.row].astype(np.int64) * draw_count + by_pair.col
        keys, columns = np.unique(keys, return_inverse=True)
        rows = by_pair.row // pairs_per_entry(product.atom)
        by_entry = Matrix((by_pair.data, (rows, columns)), shape=(entries.size, keys.size))

        by_row = sparse.coo_array(weights @ by_entry)
        factor_entry, draw = np.divmod(keys[by_row.col], draw_count)
        return Monomials(by_row.row, draw, factor_start + factor_entry, by_row.data)

    # Which draws a row reads.

    def _plain_version_from(
        self, node: cp.Expression, operands: list[cp.Expression]
    ) -> cp.Expression:
        """A plain expression that reads the draws of a node, given such versions of its operands.

        An elementwise atom becomes the sum of its random operands. Any other atom that is still not
        plain becomes zero.
        """
        if not operands or _cvxpy.is_linear(node):
            return rebuilt(node, operands)
        if _cvxpy.is_elementwise_function(node) or isinstance(node, cp.multiply):
            summands = [operand for operand in operands if self.dependence(operand).random]
            total = sum(summands[1:], summands[0]) if summands else cp.Constant(0)
            return broadcast(total, node.shape)
        node = rebuilt(node, operands)
        return node if self.is_plain(node) else cp.Constant(np.zeros(node.shape))

    def _random_entries_from(self, node: cp.Expression, operands: list[Mask]) -> Mask:
        """Which entries of a node a draw may move, given which entries of its operands one may."""
        if not operands:
            return np.full(node.size, isinstance(node, Random))
        if _cvxpy.acts_entry_by_entry(node):
            masks = [
                is_random[broadcast_sources(argument.shape, node.shape)]
                for is_random, argument in zip(operands, node.args, strict=True)
            ]
            return np.any(masks, axis=0)
        if _cvxpy.is_linear(node):
            weight_on_draws = sum(
                abs(jacobian(node, position, self._evaluate)) @ is_random
                for position, is_random in enumerate(operands)
            )
            return weight_on_draws > 0
        return np.full(node.size, any(is_random.any() for is_random in operands))

    def _has_coefficient(self, expression: cp.Expression) -> Mask:
        """Which entries of a plain or bilinear expression have a coefficient on some draw."""
        random_part = self._stacked_random_parts([expression]).copy()
        random_part.sum_duplicates()
        is_random_column = np.ones(self._width, dtype=bool)
        columns_in_use = set(random_part.indices.tolist())
        for product in self._products:
            columns = self._columns[product.atom.id]
            if not columns_in_use.isdisjoint(columns.tolist()):
                pairs = product_pairs(product.atom, np.arange(columns.size))
                is_random_entry = self._has_coefficient(product.random_factor)
                is_random_pair = is_random_entry[pairs[product.random_position]]
                is_random_column[columns] = is_random_pair.any(axis=1)
        return abs(random_part) @ is_random_column > 0
