"""Cones ``p >= sqrt(c + w)``, where w is a weighted sum of binaries, as with independent weights.

The root is concave in w, so its chords lie under it, and a few more binaries choose the chord.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from ..._types import Floats, Ints
from ..extended import Extension
from ..program import Program

_BROKEN = 1e-7  # of the root: a point that is under it by less needs no new chord
_NEAR = np.array([0.5, 0.75, 1.0, 1.3, 2.0])


@dataclass
class _Norm:
    head: int
    columns: Ints
    weights: Floats
    constant: float
    #: The values of w that the chords join, and slopes that bound the root for any binaries.
    knots: list[float]
    slopes: list[Floats]

    def root(self, w: Floats | float) -> Floats:
        return np.sqrt(self.constant + w)


class BinaryNorms:
    def __init__(self, program: Program):
        self._program, self._norms = program, []
        binary = program.integer & (program.lower >= 0) & (program.upper <= 1)
        counts = np.diff(program.A.indptr)
        for rows in (own for table in program.cones.second_order_rows(False) for own in table.T):
            tail = program.A[rows[1:]]
            if counts[rows[1:]].max() != 1 or not binary[tail.indices].all():
                continue
            limits, used = program.b[rows[1:]], counts[rows[1:]] > 0
            gains = (limits[used] - tail.data) ** 2 - limits[used] ** 2
            columns, column = np.unique(tail.indices, return_inverse=True)
            if ((weights := np.bincount(column, gains)) > 0).all():
                knots = [0.0, float(weights.sum())]
                self._norms.append(_Norm(rows[0], columns, weights, limits @ limits, knots, []))

    def __bool__(self) -> bool:
        return bool(self._norms)

    def separate(self, x: Floats, is_whole: bool) -> bool:
        """Cut off a point, by a chord or else by Edmonds' greedy slopes; whether any was new."""
        program, found = self._program, False
        for norm in self._norms:
            head = (program.b[norm.head] - program.A[[norm.head]] @ x[: program.c.size]).item()
            order = np.argsort(-x[norm.columns], kind="stable")
            slopes = np.empty(order.size)
            slopes[order] = np.diff(norm.root(np.cumsum(np.append(0.0, norm.weights[order]))))
            if head < (1 - _BROKEN) * (norm.root(0.0) + slopes @ x[norm.columns]):
                w = float(norm.weights @ np.round(x[norm.columns]))
                norm.slopes.append(slopes)
                found |= not (is_whole and w in norm.knots)
                norm.knots = sorted({*norm.knots, w}) if is_whole else norm.knots
        return found

    def add_knots_near(self, x: Floats) -> None:
        for norm in self._norms:
            own = _NEAR * float(norm.weights @ x[norm.columns])
            norm.knots = sorted({*norm.knots, *own[(own > 0) & (own < norm.knots[-1])].tolist()})

    def restricted(self, linear: Program, x: Floats) -> Program:
        """The same with a tangent to each root at x, under which the cones surely hold."""
        more, program = Extension(linear), self._program
        for norm in self._norms:
            w = max(float(norm.weights @ x[norm.columns]), norm.weights.min())
            row, slope = program.A[[norm.head]], 1 / (2 * norm.root(w))
            rows = more.total(row.indices, -row.data) - more.total(
                norm.columns, slope * norm.weights
            )
            more.not_negative(rows, program.b[norm.head] - norm.root(w) + slope * w)
        return more.program()

    def added_to(self, linear: Program) -> Program:
        """``linear`` has the program's columns first."""
        more, program, whole = Extension(linear), self._program, []
        filled = [more.columns(len(norm.knots) - 1, 0.0, 1.0) for norm in self._norms]
        passed = [more.columns(own.size - 1, 0.0, 1.0) for own in filled]
        for norm, fill, past in zip(self._norms, filled, passed, strict=True):
            row, knots = program.A[[norm.head]], np.array(norm.knots)
            head, limit = more.total(row.indices, -row.data), program.b[norm.head] - norm.root(0.0)
            for slopes in norm.slopes:
                more.not_negative(head - more.total(norm.columns, slopes), limit)
            more.not_negative(head - more.total(fill, np.diff(norm.root(knots))), limit)
            unit = norm.weights.mean()
            more.not_negative(
                more.total(fill, np.diff(knots) / unit)
                - more.total(norm.columns, norm.weights / unit)
            )
            more.not_negative(
                sparse.vstack(
                    [
                        more.matrix((fill[:-1], 1.0), (past, -1.0)),
                        more.matrix((past, 1.0), (fill[1:], -1.0)),
                    ],
                    format="csr",
                )
            )
            whole += past.tolist()
        wider = more.program()
        return replace(wider, integer=wider.integer | np.isin(np.arange(wider.c.size), whole))
