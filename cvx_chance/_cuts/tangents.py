"""A cut a row: tangents to ``-log F`` of each independent one-sided row."""

import numpy as np

from .._laws.base import as_load
from .._laws.independent import Continuous
from .._types import Floats, Ints
from .base import NEGLIGIBLE, Budget, Cut, Cutter, Iterate

_SEED_SHARES = np.array([4.0, 1.6, 0.7, 0.25, 0.03])
_FAN = np.array([-0.5, 0.0, 0.5])
_MOST_REMEMBERED = 60  # tangents a row


class Tangents(Cutter):
    """``share_i >= -log F_i(y_i)``, cut row by row."""

    def __init__(self, law: Continuous, budget: Budget, rows: Ints):
        law.check_convex(budget.level, rows)
        self._tails, self._budget = law.tails, budget
        self._floors = law.floors(budget.level)
        self._frame(law, budget, self._floors)
        self.shares = budget.pool.columns(law.size)
        self._sides: list[Ints] = []
        self._points: list[Floats] = []

    def start(self, earlier: tuple[Ints, Floats] | None) -> list[Cut]:
        # The tangent at the floor, with the budget, keeps the row above the floor.
        every = np.arange(len(self._tails))
        cuts = self._touch(every, self._floors, remember=False)
        if earlier is not None and earlier[0].size <= _MOST_REMEMBERED * every.size:
            return cuts + self._touch(*earlier)
        shares = _SEED_SHARES[self._budget.parts > _SEED_SHARES]
        sides = np.tile(every, shares.size)
        risks = -np.expm1(-self._budget.unit * np.repeat(shares, every.size))
        return cuts + self._touch(sides, self._tails.guess(risks, sides))

    def memory(self) -> tuple[Ints, Floats]:
        return np.concatenate(self._sides), np.concatenate(self._points)

    def refine(self, iterate: Iterate) -> list[Cut]:
        y = np.maximum(iterate.y, self._floors)
        share, fall = self._curve(y, np.arange(y.size))
        missed = share - iterate.v[self.shares]
        sides = np.flatnonzero(missed > max(0.1 * np.maximum(missed, 0).mean(), NEGLIGIBLE))
        y, share, fall, missed = y[sides], share[sides], fall[sides], missed[sides]
        with np.errstate(divide="ignore", invalid="ignore"):
            # The share falls about exponentially over this length, and the nearest tangents touch
            # about this many lengths away.
            length, reach = share / fall, np.sqrt(2 * missed / share)
            best = np.log(fall * self._budget.unit / iterate.break_even[sides])
            best = np.clip(np.nan_to_num(best, nan=0.0), -reach, np.where(reach > 1.3, 4, reach))
            fan = np.vstack([np.outer(_FAN, reach), best]) * length
        fan[1] = 0.0
        return self._touch(np.tile(sides, len(fan)), (y + fan).ravel())

    def _curve(self, y: Floats, sides: Ints) -> tuple[Floats, Floats]:
        """The share at y, and how fast it falls."""
        risk, unit = self._tails.risk(y, sides), self._budget.unit
        return as_load(risk) / unit, self._tails.density(y, sides) / ((1 - risk) * unit)

    def _touch(self, sides: Ints, points: Floats, remember: bool = True) -> list[Cut]:
        known = np.isfinite(points)
        sides, points = sides[known], np.maximum(points[known], self._floors[sides[known]])
        share, fall = self._curve(points, sides)
        slope = fall * self.spread[sides]
        useful = (share > NEGLIGIBLE) & (slope > 1e-20) & np.isfinite(slope)
        sides, points, share, fall, slope = (a[useful] for a in (sides, points, share, fall, slope))
        if remember:
            self._sides.append(sides)
            self._points.append(points)
        # Far out in a heavy tail the slope is small enough for a solver to drop it.
        weight = np.maximum(1.0, 1e-4 / np.sqrt(slope))
        self._budget.pool.add_each(
            [(self.columns[sides], weight * slope), (self.shares[sides], weight)],
            weight * (share + fall * (points - self.shift[sides])),
        )
        unit = self._budget.unit
        return [Cut(unit * fall, unit * (share + fall * points), sides)] if sides.size else []
