"""The labels along one axis: how two sets of them pair up, and how they read."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from .._types import Ints

Labels = tuple[Any, ...] | None
_MOST_LISTED = 5


def text(label: Any) -> str:
    """A label on one line."""
    if isinstance(label, tuple):
        return ", ".join(map(text, label))
    return " ".join(str(label).removesuffix(" 00:00:00").split())


def listed(labels: Sequence[Any]) -> str:
    more = len(labels) - _MOST_LISTED
    shown = ", ".join(
        repr(label if isinstance(label, str) else text(label)) for label in labels[:_MOST_LISTED]
    )
    return shown + f" and {more:,} more" * (more > 0)


def are_positions(labels: Labels) -> bool:
    """Whether the labels, if there are any, only count the entries as pandas does by default."""
    return labels is None or all(
        type(label) is int and label == i for i, label in enumerate(labels)
    )


def order(given: Labels, wanted: Labels, what: str, whose: str) -> Ints | None:
    """Where each wanted label stands among those given, or None if the positions will do.

    Labels that are given and not wanted are left out. ``what`` and ``whose`` name the two sides.
    """
    if given is None or wanted is None or given == wanted:
        return None
    places = {label: place for place, label in enumerate(given)}
    missing = [label for label in wanted if label not in places]
    if len(missing) == len(wanted) and (are_positions(given) or are_positions(wanted)):
        return None
    cure = "Give both the same labels, or pair them by position with .to_numpy()."
    if missing:
        needed = set(wanted)
        others = [label for label in given if label not in needed]
        instead = f", and have {listed(others)} instead" if others else ""
        raise ValueError(f"The labels of {what} lack {listed(missing)} of {whose}{instead}. {cure}")
    if len(places) < len(given) or len(set(wanted)) < len(wanted):
        raise ValueError(
            f"The labels of {what} differ from those of {whose}, and some repeat, so they cannot "
            f"be paired. {cure}"
        )
    return np.array([places[label] for label in wanted], dtype=np.intp)


def entry_names(axes: Sequence[Labels], shape: tuple[int, ...]) -> list[str] | None:
    """A name for each entry, column by column; None if no axis has labels that say anything."""
    if all(map(are_positions, axes)):
        return None
    named = [
        (axis, [text(label) for label in labels or range(size)])
        for axis, (labels, size) in enumerate(zip(axes, shape, strict=True))
        if size > 1 or not are_positions(labels)
    ]
    places = (place[::-1] for place in np.ndindex(shape[::-1]))
    return [", ".join(names[place[axis]] for axis, names in named) for place in places]
