"""A cut a row: tangents to ``-log F`` of each independent one-sided row."""

import numpy as np

from .._laws.base import FAINT
from .._laws.independent import Continuous
from .._types import Floats, Ints, Names
from .base import NEGLIGIBLE, STEEPEST, Budget, Cut, Cutter

_SEED_SHARES = np.append(np.geomspace(8.0, 0.05, 11), [1e-2, 1e-3, 1e-4])
_FAN = np.linspace(-1.0, 1.0, 9)
_FAR = np.array([-1.0, -0.5, 0.0, 0.5, 1.0, 2.0, 3.5, 6.0, 10.0])
_COARSE = 2e-7  # times the rows: the least error, in shares, of a fan worth remembering
_INSIDE = 1e-8  # spreads
_REMEMBERED = 18  # tangents a row
_FLATTEST = 1e-20  # shares a spread: no weight could make a solver keep a smaller slope
_BALANCED_ENTRY = 1e-4  # a small slope is weighted up to this times its root


class Tangents(Cutter):
    """``share_i >= -log F_i(y_i)``, cut row by row."""

    def __init__(self, law: Continuous, budget: Budget, rows: Names):
        law.check_convex(budget.level, rows)
        self._tails, self._budget = law.tails, budget
        self._frame(law, budget)
        if budget.level < FAINT:  # the tangent at the floor may be too steep to stand for it
            self._add_floors(law, budget)
        self.shares = budget.pool.columns(law.size)
        self._sides, self._points = np.zeros(0, dtype=np.intp), np.zeros(0)

    def start(self, earlier: tuple[Ints, Floats] | None) -> list[Cut]:
        every = np.arange(len(self._tails))
        shares = _SEED_SHARES[self._budget.parts > _SEED_SHARES]
        shares = shares if earlier is None else shares[::2]
        sides = np.tile(every, shares.size)
        seeds = self._tails.at_load(self._budget.unit * shares.repeat(every.size), sides)
        # The tangent at the floor, with the budget, keeps the row above the floor.
        cuts = self._touch(np.append(every, sides), np.append(self._floors, seeds))
        if earlier is not None:
            self._sides, self._points = earlier
            cuts += self._touch(*earlier)
        return cuts

    def memory(self) -> tuple[Ints, Floats]:
        latest = slice(-_REMEMBERED * len(self._tails), None)
        return self._sides[latest], self._points[latest]

    def cut(self, y: Floats, v: Floats) -> list[Cut]:
        y = np.maximum(y, self._floors)
        share, fall = self._curve(y, np.arange(y.size))
        # At the very end of a support the curve is too steep to touch; a cut further in serves.
        steep = np.flatnonzero(~(fall * self.spread < STEEPEST))
        if steep.size:
            y[steep] += _INSIDE * self.spread[steep]
            share[steep], fall[steep] = self._curve(y[steep], steep)
        missed = np.maximum(share - v[self.shares], 0.0)
        if not missed.max() > NEGLIGIBLE:
            return []
        # A row that is modelled well now will move when the others do, so it is cut too.
        typical = min(missed.mean(), 0.5)
        sides = np.flatnonzero(share > 0.1 * typical)
        y, share, fall, missed = y[sides], share[sides], fall[sides], missed[sides]
        with np.errstate(divide="ignore", invalid="ignore"):
            # The share falls about exponentially over this length, and the nearest tangents touch
            # about this many lengths away.
            length, reach = share / fall, np.sqrt(2 * np.maximum(missed / share, typical))
            # Past the last tangent the model charges nothing, so the next ones reach further out.
            steps = np.where(reach > 1.4, _FAR[:, None], np.outer(_FAN, reach))
            points = y + np.where(steps == 0, 0.0, steps * length)
        sides, points = np.tile(sides, _FAN.size), points.ravel()
        # Finer fans only cost pivots once the answer has moved, and more so with more rows.
        if typical > _COARSE * y.size:
            self._sides, self._points = (
                np.append(self._sides, sides),
                np.append(self._points, points),
            )
        return self._touch(sides, points)

    def _curve(self, y: Floats, sides: Ints) -> tuple[Floats, Floats]:
        """The share at y, and how fast it falls."""
        load, unit = self._tails.load(y, sides), self._budget.unit
        with np.errstate(all="ignore"):
            return load / unit, self._tails.density(y, sides) * np.exp(load) / unit

    def _touch(self, sides: Ints, points: Floats) -> list[Cut]:
        known = np.isfinite(points) & (points >= self._floors[sides])
        sides, points = sides[known], points[known]
        share, fall = self._curve(points, sides)
        slope = fall * self.spread[sides]
        useful = (
            (share > NEGLIGIBLE) & (slope > _FLATTEST) & (slope < STEEPEST) & np.isfinite(share)
        )
        sides, points, share, fall, slope = (a[useful] for a in (sides, points, share, fall, slope))
        touches = (points - self.shift[sides]) / self.spread[sides]
        # Far out in a heavy tail the slope is small enough for a solver to drop it.
        weight = np.maximum(1.0, _BALANCED_ENTRY / np.sqrt(slope))
        self._budget.pool.add(
            np.column_stack([self.columns[sides], self.shares[sides]]),
            np.column_stack([weight * slope, weight]),
            weight * share + weight * slope * touches,
            touches=touches,
        )
        unit = self._budget.unit
        return [Cut(unit * fall, unit * (share + fall * points), sides)] if sides.size else []
