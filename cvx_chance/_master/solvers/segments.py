"""A row's tangents as bounded columns, which the simplex method crosses many at a time.

The cuts ``r >= height_k - slope_k * u`` on one pair of columns form a convex piecewise linear
curve. As rows, each kink that u passes costs a pivot. So u and r are held at one point of the
curve, and each tangent becomes a column that moves both along its own piece. The two forms have
the same solutions, and the multipliers of the cuts follow from the reduced costs of u and r.
"""

import numpy as np
from scipy import sparse

from ..._types import Floats, Ints
from ..program import Program

_LONGEST_UNIT = 1e9  # spreads: a longer one would be too large an entry
_SAME_TOUCH = 1e-10  # a touch point that has only been rounded must find its own piece


class Segments:
    """One level piece for each curve, where r is zero, then one piece for each tangent."""

    def __init__(self, program: Program):
        self.cuts = np.flatnonzero(~np.isnan(program.touches))
        first = program.cuts.indptr[self.cuts]
        columns, entries = program.cuts.indices, program.cuts.data
        self._weight = entries[first + 1]
        self._r, own, curve = np.unique(columns[first + 1], return_index=True, return_inverse=True)
        self._u, count = columns[first][own], self._r.size
        self._curve = np.append(np.arange(count), curve)
        self._slope = np.append(np.zeros(count), entries[first] / self._weight)
        height = np.append(np.zeros(count), program.at_least[self.cuts] / self._weight)
        self.touch = np.append(np.full(count, np.inf), program.touches[self.cuts])
        self.size = self._curve.size

        self._order = order = np.lexsort((self.touch, self._curve))
        slope, touch, last = self._slope[order], self.touch[order], order < count
        with np.errstate(all="ignore"):
            kink = (height[order] - np.roll(height[order], -1)) / (slope - np.roll(slope, -1))
        # Near-equal slopes meet anywhere, by round-off; the true kink is between their touches.
        kink = np.where(last, np.inf, np.fmin(np.fmax(kink, touch), np.roll(touch, -1)))
        begin, end = np.empty((2, self.size))
        begin[order], end[order] = np.where(np.roll(last, 1), -np.inf, np.roll(kink, 1)), kink
        least = program.lower[self._u]
        self._anchor = np.maximum(least, 0.0)
        at = self._anchor[self._curve]
        begin, end = (np.maximum(ends, least[self._curve]) - at for ends in (begin, end))
        # Far out in a heavy tail, pieces are so long and flat that they need a unit of their own.
        self._unit = np.clip(
            np.where(np.isfinite(self.touch), self.touch, 0.0) / 64, 1.0, _LONGEST_UNIT
        )
        self._lower = (np.minimum(begin, 0) - np.minimum(end, 0)) / self._unit
        self._upper = (np.maximum(end, 0) - np.maximum(begin, 0)) / self._unit
        self._height = np.zeros(count)
        np.maximum.at(self._height, self._curve, height - self._slope * at)

    def bounds(self, program: Program) -> tuple[Floats, Floats]:
        """The bounds of the program's columns, with u and r held, and then of the pieces."""
        lower, upper = np.append(program.lower, self._lower), np.append(program.upper, self._upper)
        lower[self._u] = upper[self._u] = self._anchor
        lower[self._r] = upper[self._r] = self._height
        return lower, upper

    def columns(self, matrix: sparse.csc_array, start: int) -> sparse.csc_array:
        """The columns of the pieces from ``start`` on, in a matrix of the other rows."""
        curve, count = self._curve[start:], self.size - start
        entries = np.column_stack([self._unit, -self._unit * self._slope])[start:].ravel()
        rows = np.column_stack([self._u[curve], self._r[curve]]).ravel()
        shape = (matrix.shape[1], count)
        return matrix @ sparse.csc_array((entries, rows, 2 * np.arange(count + 1)), shape=shape)

    def point(self, values: Floats) -> Floats:
        """The program's columns, from those that the solver holds."""
        x, moves = np.split(values, [values.size - self.size])
        moves = moves * self._unit
        x[self._u] += np.bincount(self._curve, moves, self._r.size)
        x[self._r] -= np.bincount(self._curve, self._slope * moves, self._r.size)
        return x

    def cut_duals(self, reduced_costs: Floats) -> Floats:
        """Share each r's multiplier between the two tangents whose slopes enclose its u's."""
        order, count = self._order, self._r.size
        for_u, for_r = reduced_costs[self._u], np.maximum(reduced_costs[self._r], 0.0)
        steeper = self._slope * for_r[self._curve] > np.maximum(for_u, 0.0)[self._curve]
        start = np.searchsorted(self._curve[order], np.arange(count))
        after = start + np.bincount(self._curve, steeper, count).astype(int)
        steep, flat = order[np.maximum(after - 1, start)], order[after]
        span = self._slope[steep] - self._slope[flat]
        excess = for_u - for_r * self._slope[flat]
        share = np.clip(np.divide(excess, span, out=np.zeros(count), where=span > 0), 0.0, for_r)
        duals = np.zeros(self.size)
        duals[steep] += share
        duals[flat] += for_r - share
        return duals[count:] / self._weight

    def names(self, pieces: Ints) -> tuple[Ints, Floats]:
        """Each piece's curve and touch point, by which a later solve can find its like."""
        return self._curve[pieces], self.touch[pieces]

    def nearest(self, curves: Ints, touches: Floats) -> Ints:
        """The piece of each named curve that touches at, or next after, each named point."""
        known = curves < self._r.size

        def place(curve: Ints, touch: Floats) -> Floats:
            return 4.0 * curve + np.arctan(touch)

        places = place(self._curve, self.touch)[self._order]
        return self._order[np.searchsorted(places, place(curves, touches)[known] - _SAME_TOUCH)]
