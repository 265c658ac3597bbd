"""A program's entries, and the bounds that its rows imply."""

from dataclasses import replace
from functools import cached_property

import numpy as np
from scipy import sparse

from .._arrays import rows_of
from .._doubles import SUM_ROUNDING
from .._types import Floats, Ints
from .program import Program, round_up

_PROPAGATIONS = 6


class Entries:
    """Serves every program that has the same matrix and cones."""

    def __init__(self, program: Program):
        self._matrix, self._cones = program.A, program.cones
        self.sizes = abs(program.A)

    @cached_property
    def singletons(self) -> Ints:
        """The rows that only bound one column."""
        signed = self._cones.signed | (np.arange(self._cones.signed.size) < self._cones.zero)
        return np.flatnonzero(signed & (np.diff(self._matrix.indptr) == 1))

    def box(self, program: Program) -> tuple[Floats, Floats]:
        """The columns' bounds, with those that are written as rows; whole for integers."""
        lower, upper, rows = program.lower.copy(), program.upper.copy(), self.singletons
        at = self._matrix.indptr[rows]
        column, entry = self._matrix.indices[at], self._matrix.data[at]
        limit, equal = program.b[rows] / entry, rows < self._cones.zero
        np.minimum.at(upper, column[equal | (entry > 0)], limit[equal | (entry > 0)])
        np.maximum.at(lower, column[equal | (entry < 0)], limit[equal | (entry < 0)])
        whole = program.integer
        lower[whole], upper[whole] = round_up(lower[whole]), -round_up(-upper[whole])
        return lower, upper

    def implied_box(self, program: Program, cutoff: float = np.inf) -> tuple[Floats, Floats]:
        """Bounds that hold at every point of the program that costs no more than ``cutoff``."""
        cones, A, b = self._cones, self._matrix, program.b
        zero, signed = slice(cones.zero), np.flatnonzero(cones.signed)
        parts = [(A[zero], b[zero]), (-A[zero], -b[zero]), (A[signed], b[signed])]
        for rows in cones.second_order_rows(rotated=False):  # no entry exceeds the length
            head, tail = np.broadcast_to(rows[0], rows[1:].shape).ravel(), rows[1:].ravel()
            parts += [(A[head] + sign * A[tail], b[head] + sign * b[tail]) for sign in (1, -1)]
        parts.append((-program.cuts, -program.at_least))
        parts.append((sparse.csr_array(program.c[None]), np.array([cutoff - program.offset])))
        matrix = sparse.vstack([part[0] for part in parts], format="csr")
        matrix.eliminate_zeros()
        limit, curvature = np.concatenate([part[1] for part in parts]), program.curvature
        row, column, entry = rows_of(matrix), matrix.indices, matrix.data
        (lower, upper), rising = self.box(program), entry > 0
        for _ in range(_PROPAGATIONS):
            least = entry * np.where(rising, lower[column], upper[column])
            endless = ~np.isfinite(least)
            least[endless] = 0.0
            room = limit - np.bincount(row, least, limit.size)
            room = room + SUM_ROUNDING * (abs(limit) + np.bincount(row, abs(least), limit.size))
            known = np.bincount(row, endless, limit.size)[row] == endless
            bound = (room[row] + least) / entry
            np.minimum.at(upper, column[known & rising], bound[known & rising])
            np.maximum.at(lower, column[known & ~rising], bound[known & ~rising])
            if curvature.any() and cutoff < np.inf and not endless[row == limit.size - 1].any():
                with np.errstate(divide="ignore", invalid="ignore"):
                    reach = np.sqrt(2 * max(room[-1], 0.0) / curvature)
                lower, upper = np.fmax(lower, -reach), np.fmin(upper, reach)
        return lower, upper

    def tightened(self, program: Program, cutoff: float) -> Program:
        """The program with each big-M cut down to what points that cost at most ``cutoff`` need."""
        lower, upper = self.implied_box(program, cutoff)
        # An integer column is measured from the bound that the solver is given.
        lower, upper = np.where(program.integer, self.box(program), (lower, upper))
        matrix, count = self._matrix.copy(), program.b.size
        row, column, entry = rows_of(matrix), matrix.indices, matrix.data
        end = np.where(entry > 0, upper[column], lower[column])
        with np.errstate(invalid="ignore"):
            excess = np.bincount(row, entry * end, count) - program.b + program.margin
            excess = excess + SUM_ROUNDING * np.bincount(row, abs(entry * end), count)
        needed = 2 * np.maximum(excess, 0.0)[row]
        inequality = (row >= self._cones.zero) & (row < self._cones.linear)
        big = program.integer[column] & inequality & (abs(entry) > 2 * needed)
        # A row on one integer column is the very bound from which the others are measured.
        big &= np.diff(matrix.indptr)[row] > 1
        b = program.b - np.bincount(row[big], entry[big] * end[big], count)
        entry[big] = np.sign(entry[big]) * needed[big]
        b += np.bincount(row[big], entry[big] * end[big], count)
        matrix.eliminate_zeros()
        return replace(program, A=matrix, b=b)
