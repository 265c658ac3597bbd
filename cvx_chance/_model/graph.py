"""Walks over expressions.

A model built in a loop shares subexpressions, and may be thousands of atoms deep. CVXPY's own
methods walk it as a tree, by recursion. These visit each node once, and do not recurse.
"""

import warnings
from collections.abc import Callable, Iterable
from typing import Any, Generic, TypeVar

import cvxpy as cp
import numpy as np
from scipy import sparse

from .. import _cvxpy

T = TypeVar("T")


class Fold(Generic[T]):
    """A function of a node and of its operands' results, remembered for every node it has met."""

    def __init__(
        self,
        visit: Callable[[Any, list[T]], T],
        operands: Callable[[Any], list[Any]] = _cvxpy.operands,
    ):
        self._visit, self._operands = visit, operands
        # The node is kept beside its result, so that its id is not given to another.
        self._known: dict[int, tuple[Any, T]] = {}

    def __call__(self, root: Any) -> T:
        known, stack = self._known, [root]
        while stack:
            node = stack.pop()
            if id(node) in known:
                continue
            operands = self._operands(node)
            if waiting := [operand for operand in operands if id(operand) not in known]:
                stack += [node, *reversed(waiting)]
            else:
                known[id(node)] = node, self._visit(node, [known[id(o)][1] for o in operands])
        return known[id(root)][1]


def leaves(roots: Iterable[Any]) -> list[Any]:
    """What expressions, constraints or objectives are made of, in order of appearance."""
    found, seen, stack = [], set(), [*roots][::-1]
    while stack:
        node = stack.pop()
        if id(node) not in seen:
            seen.add(id(node))
            if parts := _cvxpy.operands(node) + _cvxpy.hidden_parts(node):
                stack += reversed(parts)
            else:
                found.append(node)
    return found


def of_kind(kind: Any, items: Iterable[Any]) -> list[Any]:
    """The distinct variables or parameters of one class."""
    return list({item.id: item for item in items if isinstance(item, kind)}.values())


class Evaluator:
    """The values of expressions, for as long as no variable or Parameter changes."""

    def __init__(self) -> None:
        self._fold = Fold(_cvxpy.value_from)

    def __call__(self, expression: cp.Expression) -> Any:
        """A dense array, or None while a leaf has no value. Outside a domain it is quietly NaN."""
        value = self.as_stored(expression)
        if value is None:
            return None
        return np.asarray(value.toarray() if sparse.issparse(value) else value, dtype=float)

    def as_stored(self, expression: cp.Expression) -> Any:
        """The same, but a sparse or complex value stays so."""
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", RuntimeWarning)
            return self._fold(expression)


def substitute(expressions: Iterable[cp.Expression], values: dict[int, Any]) -> list[cp.Expression]:
    """The expressions with constants in place of the variables and parameters of these ids."""

    def visit(node: cp.Expression, operands: list[cp.Expression]) -> cp.Expression:
        if isinstance(node, cp.Variable | cp.Parameter) and node.id in values:
            return cp.Constant(values[node.id])
        same = all(new is old for new, old in zip(operands, _cvxpy.operands(node), strict=True))
        return node if same else node.copy(operands)

    return list(map(Fold(visit), expressions))
