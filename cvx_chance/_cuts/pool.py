"""The columns and cuts that the chance constraints add to the user's problem."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from .._types import Floats, Ints

Numbers = Floats | float


@dataclass(frozen=True)
class _Batch:
    row: Ints
    column: Ints
    entry: Floats


class Pool:
    """Columns v, all declared before the first solve, and cuts ``matrix @ v >= at_least``."""

    def __init__(self) -> None:
        self.lower, self.upper = np.zeros(0), np.zeros(0)
        self.integer = np.zeros(0, dtype=bool)
        self.at_least = np.zeros(0)
        #: How fast each cut's right side rises with the level of the constraint that owns it.
        self.rate = np.zeros(0)
        #: How far each right side may be too high, through integration error.
        self.doubt = np.zeros(0)
        #: The last column of each cut, which ties it to the same cut of an earlier solve.
        self.key = np.zeros(0, dtype=np.intp)
        self._batches: list[_Batch] = []

    def __len__(self) -> int:
        return self.at_least.size

    def columns(
        self, count: int, lower: Numbers = 0.0, upper: Numbers = np.inf, integer: bool = False
    ) -> Ints:
        first = self.lower.size
        self.lower = np.append(self.lower, np.broadcast_to(lower, count))
        self.upper = np.append(self.upper, np.broadcast_to(upper, count))
        self.integer = np.append(self.integer, np.full(count, integer))
        return np.arange(first, first + count)

    def add_each(
        self, terms: list[tuple[Ints, Numbers]], at_least: Numbers, rate: Numbers = 0.0
    ) -> None:
        """Add a cut for each position: the sum over the terms of ``entry * v[column]``."""
        count = terms[0][0].size
        column = np.concatenate([columns for columns, _ in terms])
        entry = np.concatenate([np.broadcast_to(entries, count) for _, entries in terms])
        self._add(count, np.tile(np.arange(count), len(terms)), column, entry, at_least, rate, 0.0)

    def add_one(
        self, columns: Ints, entries: Numbers, at_least: float, rate: float = 0.0, doubt: float = 0.0
    ) -> None:
        """Add the single cut ``entries @ v[columns] >= at_least``."""
        entry = np.broadcast_to(entries, columns.size)
        self._add(1, np.zeros(columns.size, dtype=np.intp), columns, entry, at_least, rate, doubt)

    def matrix(self) -> sparse.csr_array:
        batches = [_Batch(*np.zeros((3, 0), dtype=np.intp)), *self._batches]
        row, column, entry = map(np.concatenate, zip(*(vars(b).values() for b in batches), strict=True))
        return sparse.csr_array((entry * 1.0, (row, column)), shape=(len(self), self.lower.size))

    def loosen(self) -> None:
        """Give every cut the benefit of its doubt, so that it holds for the exact law."""
        self.at_least = self.at_least - self.doubt
        self.doubt = np.zeros(len(self))

    def _add(
        self,
        count: int,
        row: Ints,
        column: Ints,
        entry: Floats,
        at_least: Numbers,
        rate: Numbers,
        doubt: Numbers,
    ) -> None:
        key = np.zeros(count, dtype=np.intp)
        np.maximum.at(key, row, column)
        self._batches.append(_Batch(row + len(self), column, entry))
        self.key = np.append(self.key, key)
        self.rate = np.append(self.rate, np.broadcast_to(rate, count))
        self.doubt = np.append(self.doubt, np.broadcast_to(doubt, count))
        self.at_least = np.append(self.at_least, np.broadcast_to(at_least, count))
