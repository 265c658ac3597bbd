"""A program's entries, with round-off told from data, and the bounds that its rows imply."""

from dataclasses import replace
from functools import cached_property

import numpy as np
from scipy import sparse

from .._types import Floats, Ints, Mask
from .program import SUM_ROUNDING, Program

#: An entry is round-off if it is under this share of two of: its row's largest entry, its
#: column's, and 1. Any matrix that came from a linear solve has such entries for zeros.
_ROUND_OFF = 1e-14
_PROPAGATIONS = 6


def largest(keys: Ints, values: Floats, count: int, least: float = 0.0) -> Floats:
    """The largest of the values that go with each key."""
    found = np.full(count, least)
    np.maximum.at(found, keys, values)
    return found


def smallest(keys: Ints, values: Floats, count: int) -> Floats:
    return -largest(keys, -values, count, -np.inf)


def rows_of(matrix: sparse.csr_array) -> Ints:
    """The row of each stored entry."""
    return np.repeat(np.arange(matrix.shape[0]), np.diff(matrix.indptr))


class Entries:
    """Serves every program that has the same matrix and cones, and the same costs or none."""

    def __init__(self, program: Program):
        self.sizes = abs(program.A)
        matrix, costs = self.sizes, abs(program.c)
        row, column, size = rows_of(matrix), matrix.indices, matrix.data
        self._matrix, self._cones = program.A, program.cones
        #: The sizes of the entries that are round-off, and the other entries.
        self.round_off, self.data = sparse.csr_array(matrix.shape), program.A
        self.round_off_costs = np.zeros(costs.size, dtype=bool)
        every = np.append(size, costs[costs > 0])
        if every.min(initial=np.inf) >= _ROUND_OFF * every.max(initial=1.0):
            return
        in_row, in_column = largest(row, size, matrix.shape[0]), largest(column, size, costs.size)
        tiny = _is_round_off(size, in_row[row], in_column[column])
        self.round_off, self.data = _only(matrix, tiny), _only(program.A, ~tiny)
        self.round_off_costs = _is_round_off(costs, costs.max(), in_column)

    @cached_property
    def singletons(self) -> Ints:
        """The rows that only bound one column."""
        signed = self._cones.signed | (np.arange(self._cones.signed.size) < self._cones.zero)
        alone = (np.diff(self._matrix.indptr) == 1) & (np.diff(self.data.indptr) == 1)
        return np.flatnonzero(signed & alone)

    def box(self, program: Program) -> tuple[Floats, Floats]:
        """The columns' bounds, with those that are written as rows."""
        lower, upper, rows = program.lower.copy(), program.upper.copy(), self.singletons
        at = self.data.indptr[rows]
        column, entry = self.data.indices[at], self.data.data[at]
        limit, equal = program.b[rows] / entry, rows < self._cones.zero
        np.minimum.at(upper, column[equal | (entry > 0)], limit[equal | (entry > 0)])
        np.maximum.at(lower, column[equal | (entry < 0)], limit[equal | (entry < 0)])
        return lower, upper

    def implied_box(self, program: Program, cutoff: float = np.inf) -> tuple[Floats, Floats]:
        """Bounds that hold at every point of the program that costs no more than ``cutoff``."""
        zero, signed = self._cones.zero, np.flatnonzero(self._cones.signed)
        cost = sparse.csr_array(np.where(self.round_off_costs, 0.0, program.c)[None])
        parts = [self.data[:zero], -self.data[:zero], self.data[signed], -program.cuts, cost]
        matrix = sparse.vstack(parts, format="csr")
        matrix.eliminate_zeros()
        b = program.b
        limit = np.r_[b[:zero], -b[:zero], b[signed], -program.at_least, cutoff - program.offset]
        row, column, entry = rows_of(matrix), matrix.indices, matrix.data
        (lower, upper), rising = self.box(program), entry > 0
        for _ in range(_PROPAGATIONS):
            least = entry * np.where(rising, lower[column], upper[column])
            endless = ~np.isfinite(least)
            least[endless] = 0.0
            room = limit - np.bincount(row, least, limit.size)
            room += SUM_ROUNDING * (abs(limit) + np.bincount(row, abs(least), limit.size))
            known = np.bincount(row, endless, limit.size)[row] == endless
            bound = (room[row] + least) / entry
            np.minimum.at(upper, column[known & rising], bound[known & rising])
            np.maximum.at(lower, column[known & ~rising], bound[known & ~rising])
        return lower, upper

    def tightened(self, program: Program, cutoff: float) -> Program:
        """The program with each big-M cut down to what points that cost at most ``cutoff`` need."""
        lower, upper = self.implied_box(program, cutoff)
        # An integer column is measured from the bound that the solver is given.
        own_lower, own_upper = self.box(program)
        lower = np.where(program.integer, np.ceil(own_lower - 1e-6), lower)
        upper = np.where(program.integer, np.floor(own_upper + 1e-6), upper)
        matrix, count = self.data.copy(), program.b.size
        row, column, entry = rows_of(matrix), matrix.indices, matrix.data
        end = np.where(entry > 0, upper[column], lower[column])
        with np.errstate(invalid="ignore"):
            excess = np.bincount(row, entry * end, count) - program.b + program.margin
            excess += SUM_ROUNDING * np.bincount(row, abs(entry * end), count)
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


def _is_round_off(size: Floats, in_row: Floats | float, in_column: Floats) -> Mask:
    return sum((size < _ROUND_OFF * scale).astype(int) for scale in (in_row, in_column, 1.0)) >= 2


def _only(matrix: sparse.csr_array, kept: Mask) -> sparse.csr_array:
    part = matrix.copy()
    part.data[~kept] = 0.0
    part.eliminate_zeros()
    return part
