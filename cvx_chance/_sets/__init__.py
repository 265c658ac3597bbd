"""The set of points that meet one chance constraint, as the loop sees it.

`base` has the protocol. `SETS` pairs each way of reading an event with its set.
"""

from typing import Any

from .._model.coefficients import RandomCoefficients
from .._model.rows import RandomLimits, Rows, SeparateLimits
from .cone import ConeSet
from .monotone import MonotoneSet
from .separate import SeparateSet

SETS: dict[type[Rows], Any] = {
    RandomLimits: MonotoneSet,
    SeparateLimits: SeparateSet,
    RandomCoefficients: ConeSet,
}
