"""Checks and copies of the numbers that a user may change between solves."""

from collections.abc import Sequence
from numbers import Real
from typing import Any

import cvxpy as cp
import numpy as np

from .. import _cvxpy
from .._types import Floats


def checked_level(level: Any) -> float:
    if isinstance(level, np.ndarray) and level.ndim == 0:
        level = level.item()
    if isinstance(level, bool) or not isinstance(level, Real):
        raise TypeError(
            f"The level must be one number or a cp.Parameter, not {type(level).__name__}. For a "
            "level on each row, write one chance constraint a row."
        )
    value = float(level)
    if not 0 < value < 1:
        cure = ""
        if value == 1:
            cure = " For certainty, write an ordinary constraint against the worst case."
        elif 1 < value < 100:
            cure = f" For {value:g}%, write {value / 100:g}."
        raise ValueError(f"The level must lie strictly between 0 and 1, not {value:g}.{cure}")
    return value


def check_values(parameters: Sequence[cp.Parameter]) -> None:
    for parameter in parameters:
        if not _cvxpy.has_value(parameter):
            raise cp.error.ParameterError(
                f"The Parameter {parameter.name()} has no value. Set its value before solving."
            )


def snapshot(parameters: Sequence[cp.Parameter]) -> list[Floats]:
    """Copies of the values, since a user may change them in place."""
    return [np.array(_cvxpy.dense_value(parameter)) for parameter in parameters]


def same_values(new: Sequence[Floats], old: Sequence[Floats]) -> bool:
    return len(new) == len(old) and all(map(np.array_equal, new, old))
