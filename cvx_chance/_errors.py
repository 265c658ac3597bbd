"""What the library raises and warns with."""

import sys
import warnings
from types import FrameType


class ChanceError(ValueError):
    """A model that the library cannot solve with its guarantee."""


class NotConvexError(ChanceError):
    """The set of points that meet the level may not be convex, so cuts could remove the optimum."""


class UnsupportedEventError(ChanceError):
    """An event for which the library has no exact method."""


class TooLargeError(UnsupportedEventError):
    """An event that is past one of the stated limits on size."""


class ChanceWarning(UserWarning):
    """The solve went ahead, but its answer needs a second look."""


def warn(message: str) -> None:
    """Warn at the first line of the call stack that is the user's own."""
    frame: FrameType | None = sys._getframe()
    depth = 1
    while frame and frame.f_globals.get("__name__", "").split(".")[0] in ("cvx_chance", "cvxpy"):
        frame, depth = frame.f_back, depth + 1
    warnings.warn(message, ChanceWarning, stacklevel=depth)
