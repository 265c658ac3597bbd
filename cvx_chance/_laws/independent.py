"""Laws of rows that do not depend on one another."""

import numpy as np

from .._types import Floats, Ints
from . import concavity
from .atoms import first_atoms
from .base import ATOM_ROUNDING, CERTAIN_ROUNDING, Law, allowed_risk, as_load
from .tails import Tails


class Certain(Law):
    """Sides with no random part: ``0 <= y``, to a solver's tolerance like any constraint."""

    parts = 0
    rounding = CERTAIN_ROUNDING

    def __init__(self, size: int):
        self.size = size

    def load(self, y: Floats) -> float:
        return 0.0 if (y >= 0).all() else np.inf

    def risks(self, y: Floats, sides: Ints) -> Floats:
        return np.where(y >= 0, 0.0, 1.0)

    def floors(self, level: float) -> Floats:
        return np.zeros(self.size)


class Sides(Law):
    """Independent draws, each with one limit or with two.

    With two, the first half of the sides limit the draws from above and the second half limit
    the same draws from below.
    """

    limits = 1

    def __init__(self, tails: Tails):
        self.tails, self.size, self.parts = tails, len(tails), len(tails) // self.limits

    def part_risks(self, y: Floats) -> Floats:
        return self.tails.risk(y).reshape(self.limits, -1).sum(axis=0)

    def load(self, y: Floats) -> float:
        return float(as_load(self.part_risks(y)).sum())

    def risks(self, y: Floats, sides: Ints) -> Floats:
        return self.tails.risk(y, sides)


class Continuous(Sides):
    """``draw <= y`` for draws with a density."""

    smooth = True

    def floors(self, level: float) -> Floats:
        return self.tails.quantile(1 - level)

    def rough_floors(self, risk: float) -> Floats:
        return self.tails.guess(risk)

    def densities(self, y: Floats) -> Floats:
        return self.tails.density(y)

    def gradient(self, y: Floats) -> Floats:
        chance = np.maximum(1 - self.part_risks(y), 1e-16)
        return self.tails.density(y) / np.tile(chance, self.limits)

    def check_convex(self, level: float, rows: Ints) -> None:
        concavity.check_one_sided(self.tails, level, rows)


class ContinuousBands(Continuous):
    """``lower <= draw <= upper`` for draws with a density."""

    limits = 2

    def check_convex(self, level: float, rows: Ints) -> None:
        concavity.check_two_sided(self.tails, level, rows)


class Discrete(Sides):
    """``draw <= y`` for draws with atoms."""

    rounding = ATOM_ROUNDING

    def floors(self, level: float) -> Floats:
        return first_atoms(self.tails, allowed_risk(level))


class DiscreteBand(Discrete):
    """``lower <= draw <= upper`` for one draw with atoms."""

    limits = 2
