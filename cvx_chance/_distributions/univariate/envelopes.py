"""Piecewise linear functions that lie under the loads ``-log F`` of continuous sides.

Each side has a grid from its quantile outward. Between two neighbours the load is convex, concave
or nearly straight, and so it lies above the two lines that run from them to a point under the
middle of their chord. That point is as low as the tangents at the two ends make it. *Knots* divide
the grid into pieces, and a piece's *envelope* is the lower convex hull of all these points.

With no knot the envelope bridges any hump. Refining the grid, and adding knots where it bridges,
brings it as near to the load as is wanted, and only where that is wanted.
"""

from typing import NamedTuple

import numpy as np

from ..._types import Floats, Ints, Mask
from .concavity import grids_beyond_quantiles
from .tails import Tails

#: An interval that is refined is cut into this many.
_SUBDIVISIONS = 6


class Vertices(NamedTuple):
    """The corners of all the envelopes, side by side and piece by piece."""

    side: Ints
    #: The pieces are numbered through all the sides.
    piece: Ints
    y: Floats
    load: Floats


class _Grid(NamedTuple):
    y: Floats
    load: Floats
    #: How fast the load falls.
    slope: Floats
    is_knot: Mask


class LoadEnvelopes:
    """The envelopes of some sides, wherever each alone meets the level."""

    def __init__(self, tails: Tails, level: float):
        self._tails = tails
        starts = grids_beyond_quantiles(tails, level)
        nothing = np.zeros(0)
        self._grids = [_Grid(nothing, nothing, nothing, nothing.astype(bool)) for _ in starts]
        self._add({side: (y, np.zeros(y.size, dtype=bool)) for side, y in enumerate(starts)})

    def vertices(self) -> Vertices:
        columns = []
        piece = 0
        for side, grid in enumerate(self._grids):
            y, load = _points_under(grid)
            ends = np.unique([0, *(2 * np.flatnonzero(grid.is_knot)), y.size - 1])
            for start, end in zip(ends, ends[1:] if ends.size > 1 else ends, strict=False):
                hull = start + _lower_hull(y[start : end + 1], load[start : end + 1])
                columns.append(
                    (np.full(hull.size, side), np.full(hull.size, piece), y[hull], load[hull])
                )
                piece += 1
        return Vertices(*(np.concatenate(column) for column in zip(*columns, strict=True)))

    def refine(self, vertices: Vertices, weights: Floats, tolerance: float) -> bool:
        """Tighten the envelopes where these weights on the vertices understate a load.

        Returns whether any did so by more than the tolerance, and could be tightened.
        """
        count = len(self._grids)
        y = np.bincount(vertices.side, weights * vertices.y, count)
        claimed = np.bincount(vertices.side, weights * vertices.load, count)
        shortfalls = self._tails.load(y) - claimed
        additions = {}
        for side in np.flatnonzero(shortfalls > tolerance).tolist():
            grid = self._grids[side]
            # Two vertices span the point, though an interior-point method gives some weight to all.
            of_side = np.flatnonzero((vertices.side == side) & (weights > 0))
            heaviest = of_side[np.argsort(-weights[of_side])[:2]]
            near = np.append(vertices.y[heaviest], y[side])
            finer = _subdivisions_around(grid.y, near)
            knots = np.zeros(0)
            is_bridged = (
                np.interp(y[side], *_points_under(grid)) - claimed[side] > shortfalls[side] / 2
            )
            if is_bridged:  # one knot goes here, and one where the load is what was claimed
                knots = np.array([y[side], np.interp(-claimed[side], -grid.load, grid.y)])
            additions[side] = (
                np.append(finer, knots),
                np.arange(finer.size + knots.size) >= finer.size,
            )
        return bool(additions) and self._add(additions)

    def _add(self, additions: dict[int, tuple[Floats, Mask]]) -> bool:
        """Add points to the grids, each perhaps a knot, and say whether any grid has changed."""
        counts = [y.size for y, _ in additions.values()]
        sides = np.repeat(list(additions), counts)
        all_y = np.concatenate([y for y, _ in additions.values()])
        loads = self._tails.load(all_y, sides)
        slopes = self._tails.density(all_y, sides) * np.exp(loads)
        has_changed = False
        for side, (y, is_knot) in additions.items():
            old = self._grids[side]
            new = _Grid(y, loads[sides == side], slopes[sides == side], is_knot)
            merged = _Grid(*(np.append(*pair) for pair in zip(old, new, strict=True)))
            y, first = np.unique(merged.y, return_index=True)
            is_knot = np.isin(y, merged.y[merged.is_knot])
            self._grids[side] = _Grid(y, merged.load[first], merged.slope[first], is_knot)
            has_changed |= y.size > old.y.size or is_knot.sum() > old.is_knot.sum()
        return has_changed


def _points_under(grid: _Grid) -> tuple[Floats, Floats]:
    """Return the grid's points, with one between each pair, on a line that lies under the load."""
    widths = np.diff(grid.y)
    drops = -np.diff(grid.load)
    # The tangents at the ends pass the middle this far under the chord, if at all.
    depths = np.maximum(grid.slope[:-1] * widths - drops, drops - grid.slope[1:] * widths) / 2
    falls = drops / 2 + np.maximum(depths, 0.0)
    # The load never rises, so the first line may stop where it has fallen as far as the load does.
    is_cut_short = falls > drops
    fractions = np.divide(drops, falls, out=np.ones(drops.size), where=is_cut_short & (falls > 0))
    y = np.empty(2 * grid.y.size - 1)
    load = np.empty(y.size)
    y[::2], y[1::2] = grid.y, grid.y[:-1] + np.maximum(fractions, 0.0) * widths / 2
    load[::2], load[1::2] = grid.load, grid.load[:-1] - np.minimum(falls, drops)
    load[-1] = 0.0  # the last point stands for all those beyond it
    return y, load


def _lower_hull(y: Floats, load: Floats) -> Ints:
    """Return the corners of the lower convex hull of points in increasing order of y."""
    points = list(zip(y.tolist(), load.tolist(), strict=True))
    hull: list[int] = []
    for index, (next_y, next_load) in enumerate(points):
        while len(hull) > 1:
            (first_y, first_load), (last_y, last_load) = points[hull[-2]], points[hull[-1]]
            rise_to_last = (last_load - first_load) * (next_y - first_y)
            if rise_to_last < (next_load - first_load) * (last_y - first_y):
                break
            hull.pop()
        hull.append(index)
    return np.array(hull)


def _subdivisions_around(grid: Floats, points: Floats) -> Floats:
    """Return the points that subdivide the intervals that hold these, and their neighbours."""
    intervals = np.searchsorted(grid, points)[:, None] + np.array([-2, -1, 0])
    intervals = np.unique(intervals[(intervals >= 0) & (intervals < grid.size - 1)])
    return np.linspace(grid[intervals], grid[intervals + 1], _SUBDIVISIONS + 1)[1:-1].ravel()
