"""The values of expressions under many draws at once, at one point.

CVXPY evaluates an expression for one value of each leaf. Here each node's value is instead a matrix
with a row for each entry and a column for each draw, and an atom is applied to all the columns in
one NumPy call. Only an atom with no such form is evaluated draw by draw.

A value is NaN where an atom's argument is outside its domain, and may be complex.
"""

import weakref
from collections.abc import Mapping
from functools import partial, reduce
from typing import Any

import cvxpy as cp
import numpy as np
from scipy import sparse

from .. import _cvxpy
from .._types import Floats, Mask, Point
from .domains import DomainEvaluator, outside_domain
from .graph import Evaluator, Fold
from .linear import broadcast_sources, jacobian, product_pairs, reduction_inputs
from .random import Random
from .split import Splitter


class BatchEvaluator:
    """Evaluates expressions under all the given draws, with the variables at ``point``.

    ``draws`` has an array of the shape ``(count, *random.shape)`` for each `Random`. A variable
    that is not in ``point`` has no value. Parameters are read at their current values.
    """

    def __init__(self, draws: Mapping[Random, Floats], point: Point | None = None):
        self._draws = {
            random.id: values.reshape(len(values), random.size, order="F").T
            for random, values in draws.items()
        }
        #: The number of draws, which is 1 if nothing is random.
        self.count = next((values.shape[1] for values in self._draws.values()), 1)
        self._evaluate: Evaluator = DomainEvaluator(point)
        self._splitter = Splitter()
        # A bound method would make a reference cycle, and the values would outlive the evaluator.
        proxy: Any = weakref.proxy(self)
        visit = partial(BatchEvaluator._values_from, proxy)
        self._fold: Fold[Floats | None] = Fold(visit, self._splitter.operands)

    def __call__(self, expression: cp.Expression) -> Floats:
        """A read-only matrix of values, with a row for each entry and a column for each draw."""
        with np.errstate(all="ignore"):
            values = self._or_fixed_value(expression, self._fold(expression))
        return np.broadcast_to(values, (len(values), self.count))

    def _values_from(self, node: cp.Expression, operands: list[Floats | None]) -> Floats | None:
        """The values of a node, given the values of its operands.

        A node without draws gives None. It may be a large sparse matrix, so it is made dense only
        if the atom above it needs that.
        """
        if not operands:
            return self._draws[node.id] if isinstance(node, Random) else None
        random_positions = [index for index, values in enumerate(operands) if values is not None]
        position = random_positions[0]
        if len(random_positions) == 1 and _is_map_set_by_factors(node, position):
            return self._apply_factors(node, position, operands[position])
        arguments = [
            self._or_fixed_value(argument, values)
            for argument, values in zip(node.args, operands, strict=True)
        ]
        if _cvxpy.acts_entry_by_entry(node):
            return self._apply_entrywise(node, arguments)
        if _cvxpy.is_linear(node):
            return self._apply_linear(node, arguments)
        if _cvxpy.is_product(node):
            left, right = product_pairs(node, np.arange(node.size))
            return (arguments[0][left] * arguments[1][right]).sum(axis=1)
        values = self.apply_nonlinear(node, arguments, random_positions)
        return self._nan_outside_domain(node, arguments, values)

    def _or_fixed_value(self, node: cp.Expression, values: Floats | None) -> Floats:
        """The values, or if they are None, the value of the node as a single column."""
        return self._evaluate.column(node) if values is None else values

    def _apply_factors(self, atom: cp.Expression, position: int, values: Any) -> Floats:
        """The values of an atom whose other arguments map the random one, as in ``A @ z``."""
        if _cvxpy.is_product(atom) and all(argument.ndim in (1, 2) for argument in atom.args):
            factor = self._evaluate.as_stored(atom.args[1 - position])
            # A dense product would turn zero times infinity into NaN.
            if not sparse.issparse(factor) and np.isfinite(values.sum()):
                return _dense_product(factor, position, values)
        return jacobian(atom, position, self._evaluate) @ values

    def _apply_entrywise(self, atom: cp.Expression, arguments: list[Floats]) -> Floats:
        arguments = [
            _broadcast_rows(values, argument, atom)
            for values, argument in zip(arguments, atom.args, strict=True)
        ]
        values = atom.numeric(arguments)
        if _cvxpy.is_linear(atom) or _cvxpy.is_product(atom):
            return values
        return self._nan_outside_domain(atom, arguments, values)

    def _apply_linear(self, atom: cp.Expression, arguments: list[Floats]) -> Floats:
        # The matrix of a cumulative sum would be a full triangle.
        if isinstance(atom, cp.cumsum) and _runs_along_an_axis(atom):
            return _accumulate(np.add, atom, arguments[0])
        return sum(
            jacobian(atom, position, self._evaluate) @ values
            for position, values in enumerate(arguments)
        )

    def apply_nonlinear(
        self, atom: cp.Expression, arguments: list[Floats], random_positions: list[int]
    ) -> Floats:
        """The values of a nonlinear atom that mixes entries, such as a norm or a determinant."""
        if isinstance(atom, cp.quad_over_lin):
            squares = np.square(abs(arguments[0]))
            return squares[reduction_inputs(atom)].sum(axis=0) / arguments[1]
        if random_positions == [0]:
            reduce_columns = _cvxpy.numeric_reduction(atom, self._evaluate)
            if reduce_columns is not None:
                inputs = reduction_inputs(atom)
                columns = arguments[0][inputs].reshape(len(inputs), atom.size * self.count)
                return reduce_columns(columns).reshape(atom.size, self.count)
        if isinstance(atom, cp.cumprod | cp.cummax) and _runs_along_an_axis(atom):
            ufunc = np.multiply if isinstance(atom, cp.cumprod) else np.maximum
            return _accumulate(ufunc, atom, arguments[0])
        by_draw = [_value_under_one_draw(atom, arguments, draw) for draw in range(self.count)]
        return np.array(by_draw).reshape(self.count, atom.size).T

    def _nan_outside_domain(
        self, atom: cp.Expression, arguments: list[Floats], values: Floats
    ) -> Floats:
        """The values of an atom, with NaN wherever the atom is not defined at its arguments."""
        undefined = outside_domain(atom, self)
        if _cvxpy.is_elementwise_function(atom):  # a few atoms turn NaN into a number
            undefined = undefined | _any_nan(arguments)
        divides = _cvxpy.is_quotient(atom) or (_cvxpy.exponent(atom) or 0) < 0
        if divides:
            undefined = undefined | (arguments[-1] == 0)
        return np.where(undefined, np.nan, values) if undefined.any() else values


class BestCaseEvaluator(BatchEvaluator):
    """Finds the draws under which an expression is NaN or infinite, whatever the variables are.

    The finite values mean nothing, since every variable, and every nonlinear function of variables
    and draws, is taken to be 1.
    """

    def __init__(self, draws: Mapping[Random, Floats]):
        super().__init__(draws)
        self._evaluate = _OnesEvaluator()

    def _nan_outside_domain(
        self, atom: cp.Expression, arguments: list[Floats], values: Floats
    ) -> Floats:
        if _cvxpy.is_quotient(atom) or not self._splitter.dependence(atom).variable:
            return super()._nan_outside_domain(atom, arguments, values)
        # The variables might bring the arguments into the domain, unless one is NaN already.
        if not _cvxpy.is_elementwise_function(
            atom
        ):  # a NaN in any entry then spoils the whole atom
            arguments = [argument.sum(axis=0, keepdims=True) for argument in arguments]
        return np.where(_any_nan(arguments), np.nan, np.ones(values.shape))


class _OnesEvaluator(Evaluator):
    """Takes 1 for each variable, and for each entry of an atom that then has no finite value."""

    def value_from(self, node: cp.Expression, operands: list[Any]) -> Any:
        if isinstance(node, cp.Variable):
            return np.ones(node.shape)
        value = super().value_from(node, operands)
        if not operands or sparse.issparse(value):
            return value
        return np.where(np.isfinite(value), value, 1.0)


def _is_map_set_by_factors(atom: cp.Expression, position: int) -> bool:
    """Whether the other arguments define a linear map that mixes entries, as in ``A @ z``."""
    if not _cvxpy.is_linear_in(atom, position):
        return False
    return not (_cvxpy.is_linear(atom) or _cvxpy.acts_entry_by_entry(atom))


def _dense_product(factor: Floats, random_position: int, values: Floats) -> Floats:
    """The values of ``factor @ z`` if the random position is 1, or of ``z @ factor`` if it is 0."""
    count = values.shape[1]
    if random_position == 1:
        columns_of_z = values.reshape(-1, factor.shape[-1], count)
        return (np.atleast_2d(factor) @ columns_of_z).reshape(-1, count)
    return (factor.T @ values.reshape(len(factor), -1)).reshape(-1, count)


def _any_nan(arguments: list[Floats]) -> Mask:
    """Where any of the arguments, broadcast together, is NaN."""
    return reduce(np.logical_or, map(np.isnan, arguments))


def _broadcast_rows(values: Floats, argument: cp.Expression, atom: cp.Expression) -> Floats:
    """An argument's values with a row for each entry of the atom, or with one row for them all."""
    if argument.size in (1, atom.size):
        return values
    return values[broadcast_sources(argument.shape, atom.shape)]


def _runs_along_an_axis(atom: cp.Expression) -> bool:
    """Whether a cumulative atom follows one axis of its argument, rather than flattening it."""
    return atom.ndim > 0 and (atom.axis is not None or atom.args[0].ndim == 1)


def _accumulate(ufunc: np.ufunc, atom: cp.Expression, values: Floats) -> Floats:
    """The values of a cumulative sum, product or maximum, from the values of its argument."""
    count = values.shape[1]
    arrays = values.reshape((*atom.shape, count), order="F")
    axis = (atom.axis or 0) % atom.ndim  # a negative axis would count the axis of the draws
    return ufunc.accumulate(arrays, axis).reshape(atom.size, count, order="F")


def _value_under_one_draw(atom: cp.Expression, arguments: list[Floats], draw: int) -> Floats:
    """The entries of an atom under one draw, by CVXPY's own formula; NaN if it has no value."""
    arrays = []
    for values, argument in zip(arguments, atom.args, strict=True):
        column = 0 if values.shape[1] == 1 else draw
        arrays.append(values[:, column].reshape(argument.shape, order="F"))
    if not all(np.isfinite(array).all() for array in arrays):
        return np.full(atom.size, np.nan)
    try:
        return np.broadcast_to(np.ravel(atom.numeric(arrays), order="F"), atom.size)
    except np.linalg.LinAlgError:  # a matrix is singular, or is not positive definite
        return np.full(atom.size, np.nan)
