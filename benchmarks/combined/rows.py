"""Recipes for random inequalities that are convex in the decisions for each draw.

A recipe takes Ingredients and returns two terms, the convex smaller side and the concave larger
side. Both are in natural units, and the caller adds the constant that makes the row bind.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from .laws import CONTINUOUS, COUNT, FINITE, NORMAL
from .terms import OPERATIONS, Constant, Parameter, Term, call

ZERO = Constant(0)
EVERY_KIND = (FINITE, COUNT, NORMAL, CONTINUOUS)


def pick(rng, options):
    """Return one item of a sequence, with equal chances."""
    return options[rng.integers(len(options))]


def are_finite(draws):
    return all(draw.law.kind == FINITE for draw in draws)


@dataclass
class Ingredients:
    """What a row may be made of.

    `anchor` is a whole-numbered value of `decisions` at which the model is meant to be feasible.
    `spread`, if given, sometimes multiplies a draw.
    """

    rng: np.random.Generator
    decisions: Term
    entries: list
    anchor: np.ndarray
    draws: list
    spread: Parameter | None
    may_leave_domain: bool

    def decision(self):
        return pick(self.rng, self.entries)

    def affine(self):
        """Return a scalar that is linear in the decisions."""
        if self.rng.random() < 0.5:
            return self.decision()
        return Constant(self.rng.choice([-2, -1, 1, 2], 2).tolist()) @ self.decisions

    def plain_draw(self):
        """Return one entry of a draw, and its least value."""
        draw = pick(self.rng, self.draws)
        index = self.rng.integers(draw.law.size)
        entry = draw[index] if draw.law.size > 1 else draw
        return draw.law.units.natural(entry), draw.law.lowest()[index]

    def draw(self):
        return self._with_spread(self.plain_draw()[0])

    def draw_vector(self):
        draw = pick(self.rng, self.draws)
        if draw.law.size > 1:
            return self._with_spread(draw.law.units.natural(draw))
        if len(self.draws) > 1:
            return call("hstack", self.draw(), self.draw())
        return self.draw() * pick(self.rng, [[1, -1], [1, 2], [1, 1]])

    def _with_spread(self, term):
        return self.spread * term if self.spread and self.rng.random() < 0.7 else term


@dataclass
class Recipe:
    """How to build a row, and where it may be used.

    `exact_for` lists the kinds of law that the library solves without sampling, and `joins_for`
    those for which that stays so beside a second such row. A row that `has_domain` may be
    undefined for some decisions, so it has no mean. One that `ties_at_zero` often reads 0 <= 0
    where the decisions are zero.
    """

    build: Callable
    weight: float = 1
    exact_for: tuple = (FINITE,)
    joins_for: tuple = (FINITE,)
    is_vector: bool = False
    is_affine: bool = False
    has_domain: bool = False
    ties_at_zero: bool = False


def _right_side(parts):
    if parts.rng.random() < 0.7:
        return parts.draw(), parts.affine()
    return parts.affine(), parts.draw()


def _right_sides(parts):
    return parts.draw_vector(), parts.decisions


def _sum_of_draws(parts):
    return parts.draw() + parts.draw(), parts.affine()


def _draws_alone(parts):
    return parts.draw() + parts.draw(), ZERO


def _coefficient(parts):
    return parts.draw() * parts.decision(), parts.affine() if parts.rng.random() < 0.5 else ZERO


def _coefficients(parts):
    return parts.draw_vector() @ parts.decisions, parts.draw() if parts.rng.random() < 0.3 else ZERO


def _coefficient_rows(parts):
    return parts.draw_vector() * parts.decisions, ZERO


def _cancelled_draw(parts):
    index = parts.rng.integers(2)
    exposure = Constant(parts.anchor[index]) - parts.entries[index]
    return parts.draw() * exposure, parts.entries[1 - index] if parts.rng.random() < 0.6 else ZERO


def _difference(parts):
    return parts.draw() - parts.affine()


def _inner_scalar(parts):
    """Return a scalar that holds a draw and a decision, as a product only if that stays exact."""
    if are_finite(parts.draws) and parts.rng.random() < 0.35:
        return parts.draw() * parts.decision()
    return _difference(parts)


def _inner_vector(parts):
    if are_finite(parts.draws) and parts.rng.random() < 0.35:
        return parts.draw_vector() * parts.decisions
    return parts.draw_vector() - parts.decisions


def _convex(name, *arguments):
    return lambda parts: (call(name, *(argument(parts) for argument in arguments)), ZERO)


def _concave(name, *arguments):
    return lambda parts: (ZERO, call(name, *(argument(parts) for argument in arguments)))


def _halved(parts):
    return _difference(parts) * 0.5


def _mostly_positive(parts):
    if parts.rng.random() < 0.25:
        return parts.draw() * parts.decision() + pick(parts.rng, [0, 1, 2])
    return parts.affine() - parts.draw() + pick(parts.rng, [0, 2, 4])


def _logarithms(parts):
    return ZERO, call("sum", call("log", parts.decisions - parts.draw_vector() + 3))


def _function_of_draw(parts):
    """Return a function of a draw alone, which is never taken at the open end of its domain."""
    draw, lowest = parts.plain_draw()
    name = pick(parts.rng, ["sqrt", "sqrt", "log", "inv_pos", "exp", "square", "power 1.5"])
    domain = OPERATIONS[name].domain
    if name == "exp":
        return call(name, draw * 0.5)
    if domain == "all":
        return call(name, draw)
    leaves_domain = parts.may_leave_domain and parts.rng.random() < 0.6
    shift = 0.0 if leaves_domain else max(0.0, -np.floor(lowest))
    if domain == "positive":
        shift += 0.375
    return call(name, draw + shift if shift else draw)


def _function_as_right_side(parts):
    if parts.rng.random() < 0.7:
        return _function_of_draw(parts), parts.affine()
    return parts.affine(), _function_of_draw(parts)


def _function_as_coefficient(parts):
    return _function_of_draw(parts) * parts.decision(), parts.affine()


def _weighted_convex(parts):
    """Return a convex function of a decision times a nonnegative draw, or plus any other draw."""
    draw, lowest = parts.plain_draw()
    curved = call(pick(parts.rng, ["square", "abs"]), parts.decision() - 1)
    has_known_sign = lowest >= 0 and not any(source.law.units.offset for source in parts.draws)
    return draw * curved if has_known_sign else draw + curved, parts.draw() * parts.decision()


_LINEAR = {"exact_for": EVERY_KIND, "is_affine": True}
_NORMAL = {"exact_for": (FINITE, NORMAL), "is_affine": True}

RECIPES = {
    "right side": Recipe(_right_side, 3, joins_for=EVERY_KIND, **_LINEAR),
    "right sides": Recipe(_right_sides, 2, joins_for=EVERY_KIND, is_vector=True, **_LINEAR),
    "sum of draws": Recipe(_sum_of_draws, 1.5, **_NORMAL),
    "draws alone": Recipe(_draws_alone, **_NORMAL),
    "coefficient": Recipe(_coefficient, 2, ties_at_zero=True, **_LINEAR),
    "coefficients": Recipe(_coefficients, 2, ties_at_zero=True, **_NORMAL),
    "coefficient rows": Recipe(_coefficient_rows, 2, is_vector=True, ties_at_zero=True, **_NORMAL),
    "cancelled draw": Recipe(_cancelled_draw, 2.5, **_LINEAR),
    "abs": Recipe(_convex("abs", _inner_scalar), exact_for=EVERY_KIND),
    "abs of a vector": Recipe(_convex("abs", _inner_vector), exact_for=EVERY_KIND, is_vector=True),
    "pos": Recipe(_convex("pos", _inner_scalar), exact_for=EVERY_KIND),
    "max": Recipe(_convex("max", _inner_vector), exact_for=EVERY_KIND),
    "maximum": Recipe(_convex("maximum", _inner_scalar, _inner_scalar), exact_for=EVERY_KIND),
    "min": Recipe(_concave("min", _inner_vector), exact_for=EVERY_KIND),
    "minimum": Recipe(_concave("minimum", _inner_scalar, _inner_scalar), exact_for=EVERY_KIND),
    "norm_inf": Recipe(_convex("norm_inf", _inner_vector), exact_for=EVERY_KIND),
    "norm1": Recipe(_convex("norm1", _inner_vector), 1.5),
    "2-norm": Recipe(_convex("norm", _inner_vector), 1.5),
    "square": Recipe(_convex("square", _halved), 1.5),
    "exp": Recipe(_convex("exp", _halved), 1.5),
    "sqrt": Recipe(_concave("sqrt", _mostly_positive), 2, has_domain=True),
    "log": Recipe(_concave("log", _mostly_positive), 1.5, has_domain=True),
    "sum of logs": Recipe(_logarithms, 1.5, has_domain=True),
    "inv_pos": Recipe(_convex("inv_pos", _mostly_positive), 2, has_domain=True),
    "power": Recipe(_convex("power 1.5", _mostly_positive), 1.5, has_domain=True),
    "function as right side": Recipe(_function_as_right_side, 4, EVERY_KIND),
    "function as coefficient": Recipe(_function_as_coefficient, 1.5),
    "draw times convex": Recipe(_weighted_convex, 1.5, is_affine=True),
}
