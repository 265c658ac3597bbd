"""What a problem asks of one event."""

from dataclasses import dataclass
from enum import Enum, auto
from typing import Any

from .event import Event


class Kind(Enum):
    """What a demand's limit is: a level, the same for CVaR, or the most risk or load."""

    LEVEL, CVAR, RISK, LOAD = auto(), auto(), auto(), auto()


@dataclass(frozen=True, eq=False)
class Demand:
    #: The id under which its dual and its steps are reported.
    key: int
    event: Event
    kind: Kind
    #: A vector with a value for each entry: numbers for a level, and otherwise an expression.
    limit: Any
