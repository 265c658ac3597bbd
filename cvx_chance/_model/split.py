"""Takes an expression apart into what is fixed and what is random.

CVXPY treats a `Random` as a constant, and so calls ``exp(random)`` affine. The dependence on the
draws is therefore checked here, atom by atom.
"""

from collections.abc import Sequence
from typing import Any

import cvxpy as cp
import numpy as np
from scipy import sparse

from .. import _cvxpy
from .._errors import UnsupportedEventError
from .random import Random, randoms_in


def substitute(expression: cp.Expression, values: dict[int, Any]) -> cp.Expression:
    """The expression with constants in place of the variables and parameters of these ids."""
    if expression.args:
        return expression.copy([substitute(argument, values) for argument in expression.args])
    known = isinstance(expression, cp.Variable | cp.Parameter) and expression.id in values
    return cp.Constant(values[expression.id]) if known else expression


def fixed_part(expression: cp.Expression) -> cp.Expression | None:
    """The expression with every draw at zero, or None where nothing is left."""
    if isinstance(expression, Random):
        return None
    if not randoms_in(expression):
        return expression
    parts = [fixed_part(argument) for argument in expression.args]
    if not _cvxpy.is_linear(expression) and any(part is None for part in parts):
        return None
    return _rebuild(expression, parts)


class RandomPart:
    """What the draws add to some expressions, as ``matrix @ draws`` plus products with variables.

    Each draw and each product is replaced by a stand-in variable, so that CVXPY's own gradient
    gives the matrices for any of its linear atoms.
    """

    def __init__(self, expressions: Sequence[cp.Expression]):
        self.randoms = randoms_in(*expressions)
        self._draws = {random.id: _stand_in(random.shape) for random in self.randoms}
        #: For each product of a random and a variable factor: its stand-in, the atom, the
        #: position of the random factor, and that factor's own random part.
        self.products: list[tuple[cp.Variable, cp.Expression, int, cp.Expression]] = []
        self.sizes = [expression.size for expression in expressions]
        self.parts = [self._isolate(expression) for expression in expressions]

    def parameters(self) -> list[cp.Parameter]:
        """The ordinary Parameters on which the matrices depend."""
        parts = [part for part in self.parts if part is not None]
        parts += [factor for *_, factor in self.products]
        return list({p.id: p for part in parts for p in part.parameters()}.values())

    def matrix(self) -> sparse.csr_array:
        """One row for each entry of the expressions, one column for each entry of the draws."""
        return jacobian(self.parts, self.sizes, list(self._draws.values()))

    def coefficients(self, index: int) -> cp.Expression:
        """The vector, affine in the variables, that multiplies the draws in one scalar row."""
        draws, row = list(self._draws.values()), [self.parts[index]]
        total = cp.Constant(jacobian(row, [1], draws).toarray().ravel())
        for stand_in, atom, position, factor in self.products:
            weight = jacobian(row, [1], [stand_in]).toarray().reshape(atom.shape, order="F")
            adjoint = cp.vec(_adjoint(atom, position, weight), order="F")
            total = total + jacobian([factor], [factor.size], draws).T @ adjoint
        return total

    def _isolate(self, node: cp.Expression) -> cp.Expression | None:
        if isinstance(node, Random):
            return self._draws[node.id]
        if not randoms_in(node):
            return None
        known = len(self.products)
        parts = [self._isolate(argument) for argument in node.args]
        if _cvxpy.is_linear(node):
            return _rebuild(node, parts)
        position, *more = [index for index, part in enumerate(parts) if part is not None]
        if more or not _cvxpy.is_linear_in(node, position):
            raise UnsupportedEventError(
                f"{node} is not affine in its random part. Write a maximum, minimum or absolute "
                "value as several inequalities of one prob(...); for any other transformation give "
                "Random the transformed distribution, or transform samples."
            )
        arguments = list(node.args)
        arguments[position] = parts[position]
        others = [argument for index, argument in enumerate(node.args) if index != position]
        if not any(other.variables() for other in others):
            return node.copy(arguments)
        if not (_cvxpy.is_product(node) and others[0].is_affine() and len(self.products) == known):
            raise UnsupportedEventError(
                f"{node} multiplies random data by variables in a way that has no exact form. "
                "Write random coefficients as a @ x or cp.multiply(a, x), with x affine."
            )
        self.products.append((_stand_in(node.shape), node, position, parts[position]))
        return self.products[-1][0]


def jacobian(
    parts: Sequence[cp.Expression | None], sizes: Sequence[int], variables: Sequence[cp.Variable]
) -> sparse.csr_array:
    """The matrix of linear expressions, stacked, in these variables."""
    starts = np.cumsum([0] + [variable.size for variable in variables])
    column = {variable.id: start for variable, start in zip(variables, starts, strict=False)}
    rows, columns, entries = [np.zeros(0, int)], [np.zeros(0, int)], [np.zeros(0)]
    for part, top in zip(parts, np.cumsum([0, *sizes]), strict=False):
        for variable, gradient in ({} if part is None else part.grad).items():
            if variable.id in column:
                block = sparse.coo_array(gradient if sparse.issparse(gradient) else [[gradient]])
                rows.append(top + block.col)
                columns.append(column[variable.id] + block.row)
                entries.append(block.data)
    where = (np.concatenate(rows), np.concatenate(columns))
    matrix = sparse.csr_array((np.concatenate(entries), where), shape=(sum(sizes), starts[-1]))
    if not np.isfinite(matrix.data).all():
        raise ValueError("A coefficient of a Random is NaN or infinite; check its constants.")
    return matrix


def _stand_in(shape: tuple[int, ...]) -> cp.Variable:
    variable = cp.Variable(shape)
    variable.value = np.zeros(shape)
    return variable


def _rebuild(node: cp.Expression, parts: list[cp.Expression | None]) -> cp.Expression | None:
    """A linear atom applied to new arguments, where None stands for zero."""
    present = [part for part in parts if part is not None]
    if not present:
        return None
    if _cvxpy.is_sum(node) and all(part.shape == node.shape for part in present):
        return sum(present[1:], present[0])
    pairs = zip(parts, node.args, strict=True)
    return node.copy([cp.Constant(np.zeros(a.shape)) if p is None else p for p, a in pairs])


def _adjoint(atom: cp.Expression, position: int, weight: np.ndarray) -> cp.Expression:
    """The coefficient of each entry of the random factor in ``sum(weight * atom)``."""
    factor, other = atom.args[position], atom.args[1 - position]
    if isinstance(atom, cp.multiply):
        terms = cp.multiply(weight, other)
        return cp.sum(terms) if factor.size == 1 else terms
    inner = atom.args[0].shape[-1] if atom.args[0].ndim else 1
    if position == 0:
        other = cp.reshape(other, (inner, other.size // inner), order="F")
        return weight.reshape(factor.size // inner, -1, order="F") @ other.T
    other = cp.reshape(other, (other.size // inner, inner), order="F")
    return other.T @ weight.reshape(-1, factor.size // inner, order="F")
