"""The columns and cuts that the chance constraints add to the user's problem."""

import numpy as np
from scipy import sparse

from .._types import Floats, Ints

Numbers = Floats | float


class Pool:
    """Columns v, all declared before the first solve, and cuts ``matrix @ v >= at_least``."""

    def __init__(self) -> None:
        self.lower, self.upper = np.zeros(0), np.zeros(0)
        self.integer = np.zeros(0, dtype=bool)
        self._starts, self._columns = np.zeros(1, dtype=np.intp), np.zeros(0, dtype=np.intp)
        self._entries, self.at_least = np.zeros(0), np.zeros(0)
        #: How fast each cut's right side rises with the level of the constraint that owns it.
        self.rate = np.zeros(0)
        #: How far each right side may be too high, through integration error.
        self.doubt = np.zeros(0)
        #: Where each tangent touches its curve; NaN for other cuts.
        self.touches = np.zeros(0)

    def __len__(self) -> int:
        return self.at_least.size

    def columns(
        self, count: int, lower: Numbers = 0.0, upper: Numbers = np.inf, integer: bool = False
    ) -> Ints:
        first = self.lower.size
        self.lower = _extended(self.lower, lower, count)
        self.upper = _extended(self.upper, upper, count)
        self.integer = _extended(self.integer, integer, count)
        return np.arange(first, first + count)

    def add(
        self,
        columns: Ints,
        entries: Numbers,
        at_least: Numbers,
        *,
        rate: Numbers = 0.0,
        doubt: Numbers = 0.0,
        touches: Numbers = np.nan,
    ) -> None:
        """Add the cut ``entries @ v[columns] >= at_least``, or one for each row of ``columns``.

        Give ``touches`` for tangents to a convex curve, with the columns (u, r), where r is not
        negative and no later cut of another kind involves u or r.
        """
        columns = np.atleast_2d(columns)
        count, width = columns.shape
        self._starts = np.append(self._starts, self._starts[-1] + width * np.arange(1, count + 1))
        self._columns = np.append(self._columns, columns)
        self._entries = np.append(self._entries, np.broadcast_to(entries, columns.shape))
        self.at_least = _extended(self.at_least, at_least, count)
        self.rate = _extended(self.rate, rate, count)
        self.doubt = _extended(self.doubt, doubt, count)
        self.touches = _extended(self.touches, touches, count)

    def matrix(self, indent: int) -> sparse.csr_array:
        """The cuts, with this many empty columns in front."""
        shape = (len(self), indent + self.lower.size)
        return sparse.csr_array((self._entries.copy(), indent + self._columns, self._starts), shape)

    def on_columns(self, columns: range) -> Ints:
        """The cuts that involve these columns."""
        first = self._columns[self._starts[:-1]]
        return np.flatnonzero((first >= columns.start) & (first < columns.stop))

    def loosen(self) -> None:
        """Give every cut the benefit of its doubt, so that it holds for the exact law."""
        self.at_least = self.at_least - self.doubt
        self.doubt = np.zeros(len(self))


def _extended(array: Floats, more: Numbers, count: int) -> Floats:
    longer = np.empty(array.size + count, dtype=array.dtype)
    longer[: array.size], longer[array.size :] = array, more
    return longer
