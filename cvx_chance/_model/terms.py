"""The coefficients of the draws in some rows, where those may depend on the variables."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import cvxpy as cp
import numpy as np
from scipy import sparse

from .._arrays import groups, rows_of
from .._laws.sources import root
from .._laws.structure import Draws
from .._types import Floats, Ints, Mask
from .graph import flat, stacked
from .linear import Matrix


@dataclass(frozen=True, eq=False)
class Terms:
    """Term k adds ``(constant + matrix @ factors)[k] * draws[entry[k]]`` to row ``row[k]``.

    The terms are in the order of the rows. The factors stand end to end.
    """

    count: int
    row: Ints
    entry: Ints
    constant: Floats
    matrix: Matrix
    factors: Sequence[cp.Expression]

    @property
    def varies(self) -> Mask:
        return np.diff(self.matrix.indptr) > 0

    @cached_property
    def signs(self) -> Floats:
        """Of each coefficient, where CVXPY knows those of its factors; otherwise zero."""
        own = [1.0 if f.is_nonneg() else -1.0 * f.is_nonpos() for f in self.factors]
        signs = np.repeat(own, np.array([f.size for f in self.factors], dtype=int))
        parts, rows = np.sign(self.matrix.data) * signs[self.matrix.indices], rows_of(self.matrix)
        total = np.sign(self.constant) + np.bincount(rows, parts, self.row.size)
        return np.sign(total) * (abs(total) == np.diff(self.matrix.indptr) + (self.constant != 0))

    @cached_property
    def vector(self) -> cp.Expression:
        return stacked([flat(factor) for factor in self.factors])

    def mapped(self, weights: Matrix) -> cp.Expression:
        """``weights @ coefficients``."""
        matrix, constant = Matrix(weights @ self.matrix), weights @ self.constant
        matrix.eliminate_zeros()
        if not matrix.nnz:
            return cp.Constant(constant)
        return matrix @ self.vector + constant if constant.any() else matrix @ self.vector

    def each(self, terms: Ints, weights: Floats | float = 1.0) -> cp.Expression:
        """The coefficients of these terms, each times its weight."""
        entries = np.broadcast_to(weights, terms.shape), (np.arange(terms.size), terms)
        return self.mapped(Matrix(entries, shape=(terms.size, self.row.size)))

    def by_row(self, weights: Floats) -> cp.Expression:
        """For each row, the weighted sum of its coefficients."""
        where = self.row, np.arange(self.row.size)
        return self.mapped(Matrix((weights, where), shape=(self.count, self.row.size)))

    def into_rows(self, terms: Ints, values: cp.Expression) -> cp.Expression:
        """For each row, the sum of the values that go with its own among these terms."""
        entries = np.ones(terms.size), (self.row[terms], np.arange(terms.size))
        return Matrix(entries, shape=(self.count, terms.size)) @ values

    def roots(self, terms: Ints, draws: Draws) -> Matrix:
        """Weights that turn these normal terms into as many with independent standard draws.

        Each row is turned by itself, so what rows have in common is lost.
        """
        parts: list[Sequence[Floats]] = []
        for own in self.tables(terms):
            entries = self.entry[own]
            if not draws.correlated[entries].any():
                parts.append((np.sqrt(draws.variance[entries]), own, own))
                continue
            patterns, pattern = np.unique(entries, axis=0, return_inverse=True)
            blocks = np.array([root(draws.covariance[at][:, at].toarray()) for at in patterns])
            parts.append(np.broadcast_arrays(blocks[pattern.ravel()], own[..., None], own[:, None]))
        weights, *where = (np.concatenate([part[i].ravel() for part in parts]) for i in range(3))
        return sparse.csr_array((weights, tuple(where)), shape=(self.row.size, self.row.size))

    def tables(self, terms: Ints) -> list[Ints]:
        """These terms, with one row's in each line, in one table for each length of line."""
        counts = np.bincount(self.row[terms])[self.row[terms]]
        return [terms[own].reshape(-1, counts[own[0]]) for own in groups(counts)]
