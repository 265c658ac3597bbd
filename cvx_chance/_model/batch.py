"""The values of expressions under many draws at once: a row an entry, and a column a draw."""

from collections.abc import Mapping

import cvxpy as cp
import numpy as np

from .. import _cvxpy
from .._types import Floats
from .graph import Evaluator, Fold
from .linear import matrix_of, numbered, product_terms, spread_over
from .random import Random
from .split import Splitter


class Batch:
    """Variables and Parameters count as their values. What is not random has a single column."""

    def __init__(self, draws: Mapping[Random, Floats], evaluate: Evaluator | None = None):
        """Each `Random` has its draws one a row, as `Random.sample` gives them."""
        self._draws = {r.id: own.reshape(len(own), -1, order="F").T for r, own in draws.items()}
        self.count = next((own.shape[1] for own in self._draws.values()), 1)
        self._evaluate = evaluate or Evaluator()
        self._fold: Fold[Floats | None] = Fold(self._visit, Splitter().operands)

    def __call__(self, expression: cp.Expression) -> Floats:
        with np.errstate(all="ignore"):
            return self._wide(self._dense(expression, self._fold(expression)))

    def _visit(self, node: cp.Expression, found: list[Floats | None]) -> Floats | None:
        """None for what is not random, which is made dense only if it must be."""
        if not found:
            return self._draws[node.id] if isinstance(node, Random) else None
        random = [at for at, own in enumerate(found) if own is not None]
        entrywise = _cvxpy.is_elementwise(node) or _cvxpy.is_quotient(node)
        entrywise = entrywise or _cvxpy.is_sum(node) or isinstance(node, cp.multiply)
        if not (entrywise or _cvxpy.is_linear(node) or random[1:]) and _cvxpy.is_linear_in(
            node, random[0]
        ):
            return matrix_of(node, random[0], self._evaluate) @ found[random[0]]
        operands = [self._dense(*pair) for pair in zip(node.args, found, strict=True)]
        if entrywise:
            pairs = zip(operands, node.args, strict=True)
            return node.numeric(
                [
                    own
                    if a.size == node.size or a.size == 1
                    else own[spread_over(a.shape, node.shape)]
                    for own, a in pairs
                ]
            )
        if _cvxpy.is_linear(node):
            return sum(matrix_of(node, at, self._evaluate) @ own for at, own in enumerate(operands))
        if _cvxpy.is_product(node):
            left, right = product_terms(node, np.arange(node.size))
            return (operands[0][left] * operands[1][right]).sum(axis=1)
        if random == [0] and (reduction := _cvxpy.column_form(node, numeric=True)):
            lines = _cvxpy.reduced_entries(node, numbered(node.args[0].shape))
            columns = operands[0][lines].reshape(len(lines), -1)
            return reduction(columns).reshape(node.size, -1)
        if isinstance(node, cp.cumprod | cp.cummax) and node.shape == node.args[0].shape:
            every = operands[0].reshape((*node.shape, -1), order="F")
            ufunc = np.multiply if isinstance(node, cp.cumprod) else np.maximum
            return ufunc.accumulate(every, (node.axis or 0) % node.ndim).reshape(
                node.size, -1, order="F"
            )
        return np.column_stack([self._one(node, operands, draw) for draw in range(self.count)])

    def _dense(self, node: cp.Expression, own: Floats | None) -> Floats:
        return self._evaluate(node).reshape(-1, 1, order="F") if own is None else own

    def _wide(self, own: Floats) -> Floats:
        return np.broadcast_to(own, (own.shape[0], self.count))

    def _one(self, node: cp.Expression, operands: list[Floats], draw: int) -> Floats:
        pairs = zip(operands, node.args, strict=True)
        values = [own[:, draw % own.shape[1]].reshape(a.shape, order="F") for own, a in pairs]
        return np.ravel(node.numeric(values), order="F")
