"""The gradients of random rows in chosen scenarios, by reverse-mode differentiation.

A row depends on the variables through its *features*: the variables themselves, and any nonlinear
functions of them that contain no draw, such as ``square(x)``. Gradients are taken in the features,
so a row like ``draws @ square(x)`` equals its tangent, and ``square`` is left for CVXPY to model.

One pass from the rows down to the features serves many pairs of a row and a scenario. Each node
gets an *adjoint*, a sparse matrix with the derivative of each pair in each entry of the node.
Linear atoms and products pass it on exactly, and any other atom by a central difference in its own
argument. For a complex node z, an adjoint a means that the pair changes by ``Re(a @ dz)``.
"""

from collections.abc import Callable, Sequence
from functools import cached_property

import cvxpy as cp
import numpy as np
from scipy import sparse

from .. import _cvxpy
from .._doubles import LAST_DIGITS
from .._errors import NotConvexError
from .._types import Floats, Ints, Mask, Point
from .batch import BatchEvaluator
from .graph import Evaluator, Fold, flat, is_integer, stacked
from .linear import Matrix, broadcast_sources, jacobian, product_pairs, reduction_inputs
from .outcomes import Draws
from .split import Splitter
from .text import brief

#: The step of a central difference, as a fraction of the argument.
_RELATIVE_STEP = 1e-6
#: An argument counts as no smaller than this fraction of the mean, so that zero has a step too.
_LEAST_SIZE = 1e-3
#: A difference of fewer than this many units in the last digits is mostly round-off.
_LEAST_DIFFERENCE = 1e4 * LAST_DIGITS


class Differentiator:
    """Gives the gradients of the entries of some expressions, which are numbered as rows."""

    def __init__(self, expressions: Sequence[cp.Expression]):
        self._expressions = expressions
        self._dependence = Splitter().dependence
        #: The nodes with variables, down to the features. Each comes after its arguments.
        self._nodes: list[cp.Expression] = []
        walk = Fold(lambda node, _: self._nodes.append(node), self._arguments_with_variables)
        for expression in expressions:
            if self._dependence(expression).variable:
                walk(expression)
        self.features = [node for node in self._nodes if self._is_feature(node)]
        #: The Jacobians that are the same at every point, by the atom's `id` and the position.
        self._constant_jacobians: dict[tuple[int, int], Matrix] = {}

    @cached_property
    def is_affine(self) -> bool:
        """Whether every row is affine in real variables, and so equals its tangent at any point."""
        return all(
            (isinstance(node, cp.Variable) and node.is_real()) or self._is_affine_atom(node)
            for node in self._nodes
        )

    @cached_property
    def vector(self) -> cp.Expression:
        """The real parts of the features, end to end. Gradients have an entry for each."""
        return stacked([flat(part) for part in self._real_parts] or [cp.Constant(np.zeros(1))])

    @cached_property
    def is_integer(self) -> Mask:
        """Marks the entries of `vector` that depend on whole numbers alone."""
        marks = [all(map(is_integer, part.variables())) for part in self._real_parts]
        return np.repeat(marks or [False], [part.size for part in self._real_parts] or [1])

    def links_to(self, stand_in: cp.Expression) -> list[cp.Constraint]:
        """Return the constraints under which a variable may stand in for `vector` in a tangent.

        A convex row rises with its convex features and falls with its concave ones, so a bound on
        one side is enough for those.
        """
        constraints = []
        start = 0
        for part in self._real_parts:
            entries = stand_in[start : start + part.size]
            start += part.size
            if part.is_affine():
                constraints.append(entries == flat(part))
            elif part.is_convex():
                constraints.append(entries >= flat(part))
            elif part.is_concave():
                constraints.append(entries <= flat(part))
            else:
                raise NotConvexError(f"{brief(part)} is neither convex nor concave by DCP rules.")
        return constraints

    def slopes(self, draws: Draws, point: Point, scenarios: Ints, rows: Ints) -> Matrix:
        """Return the gradient of row ``rows[k]`` in scenario ``scenarios[k]``, for each k."""
        distinct, draw_of_pair = np.unique(scenarios, return_inverse=True)
        values = BatchEvaluator({random: draws[random][distinct] for random in draws}, point)
        backward = _BackwardStep(values, draw_of_pair)
        evaluator = Evaluator(point)

        adjoints: dict[int, Matrix] = {}

        def accumulate(node: cp.Expression, adjoint: Matrix) -> None:
            adjoints[id(node)] = adjoints[id(node)] + adjoint if id(node) in adjoints else adjoint

        first_row = 0
        for expression in self._expressions:
            entries = rows - first_row
            pairs = np.flatnonzero((entries >= 0) & (entries < expression.size))
            shape = (rows.size, expression.size)
            accumulate(expression, Matrix((np.ones(pairs.size), (pairs, entries[pairs])), shape))
            first_row += expression.size

        for node in reversed(self._nodes):
            if self._is_feature(node):
                continue
            adjoint = adjoints.pop(id(node))
            for position, argument in enumerate(node.args):
                if not self._dependence(argument).variable:
                    continue
                if _cvxpy.is_linear_elementwise(node):
                    accumulate(argument, _through_conjugation(node, adjoint))
                elif self._has_one_jacobian(node, position):
                    accumulate(argument, adjoint @ self._jacobian(node, position, evaluator))
                else:
                    accumulate(argument, backward(node, position, adjoint))

        blocks = []
        for feature in self.features:
            adjoint = adjoints[id(feature)]
            blocks += [adjoint.real, -adjoint.imag] if feature.is_complex() else [adjoint.real]
        slopes = sparse.hstack(blocks or [Matrix((rows.size, 1))], format="csr")
        # A pair on the edge of a domain has no slope. Leaving it out only bends a local model.
        slopes.data[~np.isfinite(slopes.data)] = 0.0
        slopes.eliminate_zeros()
        return slopes

    @cached_property
    def _real_parts(self) -> list[cp.Expression]:
        parts = []
        for feature in self.features:
            parts += [cp.real(feature), cp.imag(feature)] if feature.is_complex() else [feature]
        return parts

    def _is_feature(self, node: cp.Expression) -> bool:
        return not (self._dependence(node).random or self._is_affine_atom(node))

    def _is_affine_atom(self, node: cp.Expression) -> bool:
        """Whether an atom is linear in those of its arguments that have variables, together."""
        if not _cvxpy.operands(node) or _cvxpy.hidden_parts(node):
            return False
        positions = [i for i, part in enumerate(node.args) if self._dependence(part).variable]
        if _cvxpy.is_linear(node):
            return True
        return len(positions) == 1 and _cvxpy.is_linear_in(node, positions[0])

    def _arguments_with_variables(self, node: cp.Expression) -> list[cp.Expression]:
        if self._is_feature(node):
            return []
        return [argument for argument in node.args if self._dependence(argument).variable]

    def _has_one_jacobian(self, atom: cp.Expression, position: int) -> bool:
        """Whether an atom is linear in this argument, with the same matrix under every draw."""
        if _cvxpy.is_linear(atom):
            return True
        factors = [argument for index, argument in enumerate(atom.args) if index != position]
        has_random_factor = any(self._dependence(factor).random for factor in factors)
        return _cvxpy.is_linear_in(atom, position) and not has_random_factor

    def _jacobian(self, atom: cp.Expression, position: int, evaluator: Evaluator) -> Matrix:
        if not self._is_affine_atom(atom):
            return jacobian(atom, position, evaluator)
        key = (id(atom), position)
        if key not in self._constant_jacobians:
            self._constant_jacobians[key] = jacobian(atom, position, evaluator)
        return self._constant_jacobians[key]


def _through_conjugation(atom: cp.Expression, adjoint: Matrix) -> Matrix:
    """The adjoint of the argument of a negation, a conjugate, or a real or imaginary part."""
    if isinstance(atom, cp.real):
        return adjoint.real
    if isinstance(atom, cp.imag):
        return -1j * adjoint.real
    return adjoint.conj() if isinstance(atom, cp.conj) else -adjoint


class _BackwardStep:
    """Takes an adjoint through an atom whose derivative differs from draw to draw."""

    def __init__(self, values: BatchEvaluator, draw_of_pair: Ints):
        self._values = values
        self._draw_of_pair = draw_of_pair

    def __call__(self, atom: cp.Expression, position: int, adjoint: Matrix) -> Matrix:
        nonzeros = sparse.coo_array(adjoint)
        draws = self._draw_of_pair[nonzeros.row]
        # For each nonzero: the entries of the argument that it reads, and its derivative in each.
        with np.errstate(all="ignore"):
            if _cvxpy.is_product(atom):
                tables = product_pairs(atom, nonzeros.col)
                inputs = tables[position]
                cofactor = self._values(atom.args[1 - position])
                derivatives = cofactor[tables[1 - position], draws[:, None]]
            elif _cvxpy.acts_entry_by_entry(atom):
                inputs, derivatives = self._entrywise(atom, position, nonzeros.col, draws)
            else:
                inputs, derivatives = self._mixing(atom, position, nonzeros.col, draws)
            weights = nonzeros.data if atom.is_complex() else nonzeros.data.real
            entries = weights[:, None] * derivatives
        positions = (nonzeros.row.repeat(inputs.shape[1]), inputs.ravel())
        return Matrix((entries.ravel(), positions), (adjoint.shape[0], atom.args[position].size))

    def _entrywise(
        self, atom: cp.Expression, position: int, entries: Ints, draws: Ints
    ) -> tuple[Ints, Floats]:
        sources = [broadcast_sources(argument.shape, atom.shape)[entries] for argument in atom.args]
        arguments = [
            self._values(argument)[source, draws]
            for argument, source in zip(atom.args, sources, strict=True)
        ]

        def value_at(moved: Floats) -> Floats:
            return atom.numeric([*arguments[:position], moved, *arguments[position + 1 :]])

        derivatives = _derivative(atom, position, value_at, arguments[position])
        return sources[position][:, None], derivatives[:, None]

    def _mixing(
        self, atom: cp.Expression, position: int, entries: Ints, draws: Ints
    ) -> tuple[Ints, Floats]:
        arguments = [self._values(argument) for argument in atom.args]
        is_linear = _cvxpy.is_linear_in(atom, position)
        centre = 0 * arguments[position] if is_linear else arguments[position]
        # Each line of `inputs` is moved at once. A reduction has an input there for each output.
        if position == 0 and _cvxpy.is_reduction(atom):
            inputs = reduction_inputs(atom)
        else:
            inputs = np.arange(len(centre))[:, None]

        derivatives = []
        for moved_entries in inputs:

            def value_at(moved: Floats, moved_entries: Ints = moved_entries) -> Floats:
                arguments[position] = centre.copy()
                arguments[position][moved_entries] = moved
                return self._values.apply_nonlinear(atom, arguments, [position])

            by_output = _derivative(atom, position, value_at, centre[moved_entries])
            derivatives.append(by_output[entries, draws])
        inputs_of_entries = np.broadcast_to(inputs, (len(inputs), atom.size))[:, entries]
        return inputs_of_entries.T, np.transpose(derivatives)


def _derivative(
    atom: cp.Expression, position: int, value_at: Callable[[Floats], Floats], centre: Floats
) -> Floats:
    """The derivative of an atom's values in these entries of one of its arguments."""
    if _cvxpy.is_linear_in(atom, position):
        return value_at(np.ones(centre.shape))
    sizes = np.nan_to_num(abs(centre), posinf=0.0)
    step = _RELATIVE_STEP * np.maximum(sizes, _LEAST_SIZE * sizes.sum() / max(sizes.size, 1))

    def along(direction: complex) -> Floats:
        above = value_at(centre + direction * step)
        difference = above - value_at(centre - direction * step)
        is_resolved = abs(difference) > _LEAST_DIFFERENCE * abs(above)
        if is_resolved.all():
            return difference / (2 * step)
        # An argument that is nearly zero, as in exp(0 * draw), says nothing of the atom's scale.
        wide = np.maximum(step, _RELATIVE_STEP)
        wide_difference = value_at(centre + direction * wide) - value_at(centre - direction * wide)
        return np.where(is_resolved, difference / step, wide_difference / wide) / 2

    return along(1) - 1j * along(1j) if np.iscomplexobj(centre) else along(1)
