"""Expressions under many draws at once: a matrix with a row an entry and a column a draw."""

from collections.abc import Mapping
from typing import Any

import cvxpy as cp
import numpy as np

from .. import _cvxpy
from .._types import Floats
from .graph import Evaluator, Fold, flat, stacked
from .linear import Matrix, matrix_of, numbered, product_terms, spread_over
from .random import Random
from .split import Splitter


class Batch:
    """With ``at_point``, variables and Parameters count as their values, and all is numbers.

    Otherwise what involves them is a CVXPY expression, of about as many atoms as the original.
    What is not random has a single column.
    """

    def __init__(self, draws: Mapping[Random, Floats], at_point: bool):
        """Each `Random` has its draws one a row, as `Random.sample` gives them."""
        self._draws = {r.id: own.reshape(len(own), -1, order="F").T for r, own in draws.items()}
        self.count = next((own.shape[1] for own in self._draws.values()), 1)
        self._at_point, self._evaluate = at_point, Evaluator()
        splitter = Splitter()
        self._dependence, self._fold = splitter.dependence, Fold(self._visit, splitter.operands)

    def __call__(self, expression: cp.Expression) -> Any:
        with np.errstate(all="ignore"):
            return self._wide(self._fold(expression))

    def _visit(self, node: cp.Expression, operands: list[Any]) -> Any:
        if isinstance(node, Random):
            return self._draws[node.id]
        if not operands:
            own = self._dependence(node)
            if self._at_point or not (own.variable or own.parameters):
                return _Constant(node, self._evaluate)
            return cp.reshape(node, (node.size, 1), order="F")
        if _cvxpy.is_sum(node) or _cvxpy.is_elementwise(node):
            pairs = zip(operands, node.args, strict=True)
            return self._entrywise(node, [_spread(own, a.shape, node.shape) for own, a in pairs])
        if _cvxpy.is_linear(node):
            parts = [
                matrix_of(node, at, self._evaluate) @ _dense(o) for at, o in enumerate(operands)
            ]
            return self._total(parts)
        for at in range(2 * (len(operands) == 2)):
            if isinstance(operands[1 - at], _Constant) and _cvxpy.is_linear_in(node, at):
                return matrix_of(node, at, self._evaluate) @ _dense(operands[at])
        operands = [_dense(own) for own in operands]
        if _cvxpy.is_quotient(node):
            top, bottom = (
                _spread(o, a.shape, node.shape) for o, a in zip(operands, node.args, strict=True)
            )
            return (
                top / bottom if _are_numbers(top, bottom) else self._wide(top) / self._wide(bottom)
            )
        if _cvxpy.is_product(node):
            return self._product(node, operands)
        reduced = self._reduced(node, operands)
        return self._one_by_one(node, operands) if reduced is None else reduced

    def _wide(self, own: Any) -> Any:
        own = _dense(own)
        if isinstance(own, np.ndarray):
            return np.broadcast_to(own, (own.shape[0], self.count))
        return own if own.shape[1] == self.count else own @ np.ones((1, self.count))

    def _total(self, parts: list[Any]) -> Any:
        parts = parts if _are_numbers(*parts) else [self._wide(part) for part in parts]
        return sum(parts[1:], parts[0])

    def _entrywise(self, node: cp.Expression, operands: list[Any]) -> Any:
        if _cvxpy.is_sum(node):
            return self._total(operands)
        wide = [self._wide(own) for own in operands]
        return node.numeric(wide) if _are_numbers(*wide) else node.copy([*map(_cast, wide)])

    def _product(self, node: cp.Expression, operands: list[Any]) -> Any:
        terms = product_terms(node, np.arange(node.size))
        if _are_numbers(*operands):
            return (operands[0][terms[0]] * operands[1][terms[1]]).sum(axis=1)
        for at, other in enumerate(node.args[::-1]):
            if isinstance(operands[at], np.ndarray) and not self._dependence(other).random:
                entries = operands[at][terms[at]].transpose(2, 0, 1)
                starts = entries.shape[2] * np.arange(self.count * node.size + 1)
                parts = entries.ravel(), np.tile(terms[1 - at].ravel(), self.count), starts
                matrix = Matrix(parts, shape=(starts.size - 1, other.size))
                return cp.reshape(matrix @ flat(other), (node.size, self.count), order="F")
        pairs = zip(operands, terms, strict=True)
        each = cp.multiply(*(self._wide(own[at.ravel()]) for own, at in pairs))
        owner = np.arange(node.size).repeat(terms[0].shape[1])
        return Matrix((np.ones(owner.size), (owner, np.arange(owner.size)))) @ each

    def _reduced(self, node: cp.Expression, operands: list[Any]) -> Any:
        """An atom that reduces its first argument along some axes, applied to columns."""
        if not all(isinstance(own, np.ndarray) and own.shape[1] == 1 for own in operands[1:]):
            return None
        if (reduction := _cvxpy.column_form(node, _are_numbers(operands[0]))) is None:
            return None
        lines = _cvxpy.reduced_entries(node, numbered(node.args[0].shape))
        shape = (len(lines), node.size * self.count)
        own = self._wide(operands[0])[lines.ravel("F")].reshape(shape, order="F")
        return reduction(own).reshape((node.size, self.count), order="F")

    def _one_by_one(self, node: cp.Expression, operands: list[Any]) -> Any:
        numbers, columns = _are_numbers(*operands), []
        for draw in range(self.count):
            arguments = [
                own[:, draw % own.shape[1]].reshape(argument.shape, order="F")
                for own, argument in zip(operands, node.args, strict=True)
            ]
            if numbers:
                columns.append(np.ravel(node.numeric(arguments), order="F"))
            else:
                columns.append(flat(node.copy([*map(_cast, arguments)])))
        whole = np.concatenate(columns) if numbers else stacked(columns)
        return whole.reshape((node.size, self.count), order="F")


class _Constant:
    """A constant, which is made dense only if it must be."""

    def __init__(self, node: cp.Expression, evaluate: Evaluator):
        self._node, self._evaluate = node, evaluate

    def column(self) -> Floats:
        return self._evaluate(self._node).reshape(-1, 1, order="F")


def _dense(own: Any) -> Any:
    return own.column() if isinstance(own, _Constant) else own


def _are_numbers(*operands: Any) -> bool:
    return all(isinstance(own, np.ndarray) for own in operands)


def _cast(own: Any) -> cp.Expression:
    return cp.Constant(own) if isinstance(own, np.ndarray) else own


def _spread(own: Any, shape: tuple[int, ...], to: tuple[int, ...]) -> Any:
    return _dense(own) if shape == to else _dense(own)[spread_over(shape, to)]
