"""What the master needs of a solver."""

import atexit
import threading
import time
from collections.abc import Callable
from concurrent.futures import Future, wait
from typing import Any, TypeVar

from ..program import Effort, Program, Reply

T = TypeVar("T")
_QUICK_ENTRIES = 5000  # a continuous program this small is over before anyone could interrupt it
_GRACE = 0.05, 0.1  # in seconds and as a share of its time: how late a solver may stop by itself


class Solver:
    name: str
    #: How well its multipliers balance a column, as a share of that column's terms.
    accuracy = 1e-7
    gives_multipliers = True
    #: Whether it reports the bound that it has proved on an integer program.
    gives_bound = False
    #: Why the last solve failed, in the solver's words.
    complaint = ""

    def __init__(self, options: dict[str, Any], verbose: bool):
        self.options, self.verbose = options, verbose

    @property
    def replaceable(self) -> bool:
        """Whether another may step in. Not for one that the user has tuned, or has written."""
        return not self.options

    def takes(self, program: Program) -> bool:
        raise NotImplementedError

    def solve(self, program: Program, effort: Effort, keep: bool) -> Reply:
        """``keep`` says that the next such program will differ only in its cuts and limits."""
        raise NotImplementedError

    def basis(self) -> Any:
        """Whatever `start_from` can use in a later solve."""
        return None

    def start_from(self, basis: Any) -> None:
        """Take a guess for the first solve."""


def watched(
    call: Callable[[], T], program: Program, effort: Effort, stop: Callable[[], None] | None = None
) -> T | None:
    """Run a solver so that Ctrl-C is prompt and the deadline holds; None if it is overdue.

    Python handles signals only between its own steps, so a long call gets a thread. A solver that
    has no ``stop`` is left to finish there, and its answer is dropped.
    """
    if program.A.nnz + program.cuts.nnz <= _QUICK_ENTRIES and not program.integer.any():
        return call()
    future: Future[T] = Future()

    def run() -> None:
        try:
            future.set_result(call())
        except BaseException as error:
            future.set_exception(error)

    thread = threading.Thread(target=run, daemon=True)
    overdue = effort.deadline + _GRACE[0] + _GRACE[1] * effort.seconds
    try:
        thread.start()
        while not future.done() and time.perf_counter() < overdue:
            wait([future], timeout=0.02)
    finally:
        if not future.done() and stop is not None:
            stop()
            atexit.register(thread.join, 5.0)  # native code must not outlive the interpreter
    return future.result() if future.done() else None
