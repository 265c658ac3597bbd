"""One line on stderr that shows how a long solve is getting on."""

import shutil
import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager

from ._result import Round, describe_round

#: How long a run may go on before it says anything.
QUIET_SECONDS = 3.0
_REFRESH_SECONDS = 0.5
_NOTEBOOKS = ("ipykernel", "marimo")


class Ticker:
    def __init__(self, wait: float):
        self._began = time.perf_counter()
        self._due, self._width = self._began + wait, 0
        self._state = "round 1"

    def note(self, record: Round) -> None:
        self._state = describe_round(record)
        self.tick()

    def tick(self) -> None:
        if time.perf_counter() >= self._due:
            self._show()

    def close(self) -> None:
        if self._width:
            self._show(end="\n")

    def _show(self, end: str = "") -> None:
        now = time.perf_counter()
        # A line that wrapped could not be written over.
        room = shutil.get_terminal_size().columns - 1
        line = f"solving, {now - self._began:.0f} s: {self._state}"[:room]
        print(f"\r{line:{self._width}}", end=end, file=sys.stderr, flush=True)
        self._due, self._width = now + _REFRESH_SECONDS, len(line)


@contextmanager
def ticking(wanted: bool | None) -> Iterator[Ticker]:
    """By default the line is shown after a few seconds, and only where someone can see it."""
    stream = sys.stderr
    watched = type(stream).__module__.startswith(_NOTEBOOKS) or _is_terminal(stream)
    wait = 0.0 if wanted else QUIET_SECONDS if wanted is None and watched else float("inf")
    ticker = Ticker(wait)
    try:
        yield ticker
    finally:
        ticker.close()


def _is_terminal(stream: object) -> bool:
    try:
        return bool(stream.isatty())  # type: ignore[attr-defined]
    except (AttributeError, ValueError):  # there is none, or it is closed
        return False
