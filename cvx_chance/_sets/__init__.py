"""The set of points that meet one chance constraint, as the loop sees it.

`base` has the protocol. `SETS` pairs each way of reading an event with its set.
"""

from typing import Any

from .._model.coefficients import RandomCoefficients
from .._model.normal_rows import NormalBands
from .._model.rows import PairedLimits, RandomLimits, Rows, SeparateLimits
from .._model.task import Decided, Requirement
from .._model.worst import WorstCase
from .base import ChanceSet, Context
from .decided import DecidedSet
from .exact import ExactSet
from .monotone import MonotoneSet
from .paired import PairedSet
from .separate import SeparateSet
from .wedge import WedgeSet

SETS: dict[type[Rows], Any] = {
    RandomLimits: MonotoneSet,
    SeparateLimits: SeparateSet,
    PairedLimits: PairedSet,
    RandomCoefficients: ExactSet,
    WorstCase: ExactSet,
    NormalBands: WedgeSet,
}


def set_for(requirement: Requirement, context: Context) -> ChanceSet:
    rows, level = requirement.rows, requirement.level
    kind: Any = DecidedSet if isinstance(level, Decided) else SETS[type(rows)]
    return kind(rows, level, context)
