"""Keeps what was made for one solve until the next, so that CVXPY need not compile it again."""

from collections.abc import Callable, Sequence
from typing import Any, TypeVar

T = TypeVar("T")


class Memo:
    def __init__(self) -> None:
        # The objects are kept beside what was made of them, so that their ids stay theirs.
        self._earlier: dict[tuple[int, ...], tuple[Any, Any]] = {}
        self._made: dict[tuple[int, ...], tuple[Any, Any]] = {}

    def get(self, objects: Sequence[Any], make: Callable[[], T]) -> T:
        """What was made of these very objects, in this solve or the last."""
        key = tuple(map(id, objects))
        if key not in self._made:
            self._made[key] = self._earlier.get(key) or (objects, make())
        return self._made[key][1]

    def turn(self) -> None:
        """Begin another solve."""
        self._earlier, self._made = self._made, {}
