"""Entries that stand for zeros, as in any matrix that came from a linear solve.

Solvers ignore them, and users mean them to be ignored. Taken at their word, they would make a
difference only where some variable is 1e14 times its natural size.
"""

from dataclasses import replace

import numpy as np
from scipy import sparse

from .._arrays import largest, only, rows_of
from .._doubles import TINY
from .._types import Floats, Mask
from .balance import balance
from .entries import Entries
from .program import Program

_SHARE = 1e-14  # of its row and of its column: how small an entry must be
_MOST = 1e-9  # no larger entry is round-off, whatever stands beside it
_COUNTS = 1e-3  # of its row: an entry that can come to this much is data


def without_round_off(program: Program) -> tuple[Program, sparse.csr_array]:
    """The program without such entries and costs, and the sizes of the entries that it lost."""
    sizes, costs = abs(program.A), abs(program.c)
    if min(sizes.data.min(initial=1.0), costs[costs > 0].min(initial=1.0)) >= _MOST:
        return replace(program, b=_spared(program, sizes.data == 0)), sparse.csr_array(sizes.shape)
    row, column, size = rows_of(sizes), sizes.indices, sizes.data
    shared = np.diff(sizes.indptr)[row] > 1  # a row that only bounds a column does not scale it

    def in_column(entries: Floats) -> Floats:
        return largest(column[shared], entries[shared], costs.size)

    # A column that the other rows let run so far that the entry would count is taken at its word.
    plain = replace(program, A=only(program.A, size >= _MOST), b=_spared(program, size < _MOST))
    ends = abs(np.array(Entries(plain).implied_box(plain)))
    reach = np.where(np.isfinite(ends), ends, 0.0).max(axis=0)
    unit = min(costs.max(), 1.0)
    lost_costs = (costs < _SHARE * unit) & (costs * reach < _MOST * unit)
    lost_costs &= (costs < _SHARE * in_column(size)) | (in_column(size) == 0) | (costs == 0)

    beside = np.maximum(in_column(size), np.minimum(costs, 1.0))
    beside[(beside < _SHARE) & lost_costs] = 1.0
    in_row = largest(row, size * ~program.integer[column], sizes.shape[0], 1.0)[row]
    shares = size / np.array([in_row, np.maximum(beside, TINY)[column]])
    small = (size < _MOST) & (size * reach[column] < _COUNTS * in_row) & ~program.pooled[column]
    lost = small & (shares.max(axis=0) < _SHARE)
    # Units can hide either share, and then the balanced matrix decides.
    if (unsure := small & ~lost & (shares.min(axis=0) < _SHARE)).any():
        kept = only(sizes, ~lost & ~unsure)
        rows, columns = balance(kept, program.finite_b, program.cones, program.pooled)
        scaled = size * 2.0 ** (rows[row] + columns[column])
        tops = np.minimum(largest(row, scaled, rows.size)[row], in_column(scaled)[column])
        lost |= unsure & (scaled < _SHARE * tops)
    cleaned = replace(program, A=only(program.A, ~lost), c=program.c * ~lost_costs)
    return replace(cleaned, b=_spared(program, lost)), only(sizes, lost)


def _spared(program: Program, lost: Mask) -> Floats:
    """The limits, without those that are round-off themselves once these entries are lost."""
    row, b = rows_of(program.A), program.b
    emptied = np.bincount(row, ~lost, b.size) == 0
    # A constant in `matrix @ (x - shift)` is made of the same entries.
    carried = abs(b) < np.bincount(row, abs(program.A.data) * lost, b.size) / _MOST
    return np.where((emptied | carried) & (abs(b) < _MOST), 0.0, b)
