"""Expression trees that can be written in CVXPY, evaluated in NumPy, and printed.

A term is a scalar or a vector. Its NumPy value has the axes (points, draws, entries), any of
which may have length one, and is NaN wherever an argument is outside its function's domain.
"""

import operator
from collections.abc import Callable
from dataclasses import dataclass

import cvxpy as cp
import numpy as np

#: The relative error allowed in each number of a term: a few units in the last place.
ROUNDOFF = 4 * np.finfo(float).eps


class Term:
    """A node of an expression tree. Arithmetic on terms and numbers gives further terms."""

    def __add__(self, other):
        return call("add", self, other)

    def __sub__(self, other):
        return call("subtract", self, other)

    def __mul__(self, other):
        return call("multiply", self, other)

    def __truediv__(self, other):
        return call("divide", self, other)

    def __matmul__(self, other):
        return call("dot", self, other)

    def __getitem__(self, index):
        return call(("first", "second")[index], self)


@dataclass(eq=False)
class Constant(Term):
    value: float | list

    def __str__(self):
        return str(np.asarray(self.value).tolist())


@dataclass(eq=False)
class Symbol(Term):
    """A leaf whose value is looked up: a decision, a parameter or a draw."""

    name: str

    def __str__(self):
        return self.name


@dataclass(eq=False)
class Decision(Symbol):
    size: int
    lowest: float
    highest: float
    attribute: str | None = None

    @property
    def is_whole(self):
        return self.attribute in ("integer", "boolean")


@dataclass(eq=False)
class Parameter(Symbol):
    """A number with one value for each solve."""

    settings: list


@dataclass(eq=False)
class Draw(Symbol):
    law: object


@dataclass(eq=False)
class Call(Term):
    name: str
    arguments: list

    def __str__(self):
        texts = [str(argument) for argument in self.arguments]
        if pattern := OPERATIONS[self.name].pattern:
            return pattern.format(*texts)
        return f"{self.name}({', '.join(texts)})"


@dataclass
class Operation:
    """One function in both languages. `error(values, errors)` carries round-off through it."""

    cvxpy: Callable
    numpy: Callable
    error: Callable
    pattern: str = ""
    domain: str = "all"


def call(name, *arguments):
    """Return the term that applies an entry of OPERATIONS to terms or numbers."""
    terms = [term if isinstance(term, Term) else Constant(term) for term in arguments]
    return Call(name, terms)


def _total(array):
    return array.sum(axis=-1, keepdims=True)


def _largest(array):
    return array.max(axis=-1, keepdims=True)


def _stack(*arrays):
    return np.concatenate(np.broadcast_arrays(*arrays), axis=-1)


def _multiply(left, right):
    return left * right if left.is_scalar() or right.is_scalar() else cp.multiply(left, right)


def _product_error(values, errors):
    return abs(values[0]) * errors[1] + abs(values[1]) * errors[0]


def _entrywise(cvxpy, numpy, pattern=""):
    return Operation(cvxpy, numpy, lambda values, errors: sum(errors), pattern)


def _reduction(cvxpy, numpy):
    return Operation(cvxpy, numpy, lambda values, errors: _total(errors[0]))


def _selection(cvxpy, numpy, pattern=""):
    return Operation(cvxpy, numpy, lambda values, errors: numpy(*errors), pattern)


def _smooth(cvxpy, numpy, domain="all", pattern=""):
    def error(values, errors):
        exact = numpy(values[0])
        return abs(numpy(values[0] + errors[0]) - exact) + ROUNDOFF * abs(exact)

    return Operation(cvxpy, numpy, error, pattern, domain)


def _power(exponent):
    pattern = f"power({{}}, {exponent})"
    return _smooth(lambda a: cp.power(a, exponent), lambda a: a**exponent, "nonnegative", pattern)


OPERATIONS = {
    "add": _entrywise(operator.add, np.add, "({} + {})"),
    "subtract": _entrywise(operator.sub, np.subtract, "({} - {})"),
    "multiply": Operation(_multiply, np.multiply, _product_error, "{} * {}"),
    "divide": Operation(
        operator.truediv, np.divide, lambda values, errors: 2 * errors[0] / values[1], "({} / {})"
    ),
    "dot": Operation(
        operator.matmul,
        lambda a, b: _total(a * b),
        lambda values, errors: _total(_product_error(values, errors)),
        "(({}) @ ({}))",
    ),
    "first": _selection(lambda a: a[0], lambda a: a[..., :1], "({})[0]"),
    "second": _selection(lambda a: a[1], lambda a: a[..., 1:], "({})[1]"),
    "hstack": _selection(lambda a, b: cp.hstack([a, b]), _stack, "hstack([{}, {}])"),
    "abs": _entrywise(cp.abs, np.abs),
    "pos": _entrywise(cp.pos, lambda a: np.maximum(a, 0)),
    "maximum": _entrywise(cp.maximum, np.maximum),
    "minimum": _entrywise(cp.minimum, np.minimum),
    "sum": _reduction(cp.sum, _total),
    "max": _reduction(cp.max, _largest),
    "min": _reduction(cp.min, lambda a: -_largest(-a)),
    "norm_inf": _reduction(cp.norm_inf, lambda a: _largest(abs(a))),
    "norm1": _reduction(cp.norm1, lambda a: _total(abs(a))),
    "norm": _reduction(cp.norm, lambda a: np.sqrt(_total(a * a))),
    "exp": _smooth(cp.exp, np.exp),
    "square": _smooth(cp.square, np.square),
    "sqrt": _smooth(cp.sqrt, np.sqrt, "nonnegative"),
    "log": _smooth(cp.log, np.log, "positive"),
    "inv_pos": _smooth(cp.inv_pos, lambda a: 1 / a, "positive"),
    "power 1.5": _power(1.5),
    "power 3": _power(3),
}


def walk(term):
    """Yield every node of a term."""
    yield term
    if isinstance(term, Call):
        for argument in term.arguments:
            yield from walk(argument)


def draws_in(*terms):
    """Return the distinct draws of some terms, in order of appearance."""
    nodes = (node for term in terms for node in walk(term))
    return tuple(dict.fromkeys(node for node in nodes if isinstance(node, Draw)))


def write(term, symbols):
    """Return a term as a CVXPY expression, given the CVXPY object of each symbol."""
    if isinstance(term, Constant):
        return cp.Constant(np.asarray(term.value, dtype=float))
    if isinstance(term, Symbol):
        return symbols[term]
    return OPERATIONS[term.name].cvxpy(*(write(argument, symbols) for argument in term.arguments))


def as_array(value):
    """Return a number or a vector with the three axes of a term's value."""
    return np.asarray(value, dtype=float).reshape(1, 1, -1)


def evaluate(term, values):
    """Return the NumPy value of a term, given that of each symbol."""
    if isinstance(term, Constant):
        return as_array(term.value)
    if isinstance(term, Symbol):
        return values[term]
    operation = OPERATIONS[term.name]
    arguments = [evaluate(argument, values) for argument in term.arguments]
    return operation.numpy(*_within_domain(operation, arguments))


def evaluate_with_error(term, values):
    """Return the value of a term and a bound on its round-off.

    The bound is infinite where round-off decides whether an argument is in its domain.
    """
    if not isinstance(term, Call):
        value = evaluate(term, values)
        return value, ROUNDOFF * abs(value)
    operation = OPERATIONS[term.name]
    pairs = [evaluate_with_error(argument, values) for argument in term.arguments]
    arguments, errors = zip(*pairs, strict=True)
    doubtful = False
    if operation.domain == "nonnegative":
        doubtful = (arguments[0] != 0) & (abs(arguments[0]) <= errors[0])
        arguments = [np.where(doubtful, 0, arguments[0])]
    arguments = _within_domain(operation, arguments)
    error = operation.error(arguments, errors)
    return operation.numpy(*arguments), np.where(doubtful | np.isnan(error), np.inf, error)


def _within_domain(operation, arguments):
    if operation.domain == "all":
        return arguments
    [argument] = arguments
    inside = argument > 0 if operation.domain == "positive" else argument >= 0
    return [np.where(inside, argument, np.nan)]
