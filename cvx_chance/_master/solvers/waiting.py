"""Runs a solver so that Ctrl-C is prompt and the deadline holds, whatever the solver does.

Python handles signals only between its own steps, so a long call is made beside the main thread.
"""

import atexit
import multiprocessing
import os
import signal
import sys
import threading
import time
from collections.abc import Callable
from concurrent.futures import Future, wait
from contextlib import suppress
from typing import TypeVar

from ..program import Effort, Program

T = TypeVar("T")
_QUICK_ENTRIES = 5000  # with no more, the steps of any method are over before anyone notices
_GRACE = 0.05, 0.1  # in seconds and as a share of its time: how late a solver may stop by itself
_POLL, _LAST_WAIT = 0.02, 5.0


def is_small(program: Program) -> bool:
    return program.A.nnz + program.cuts.nnz <= _QUICK_ENTRIES


def in_thread(
    call: Callable[[], T], effort: Effort, stop: Callable[[], None] | None = None
) -> T | None:
    """The result, or None if it is overdue. Without ``stop``, the call is then left to finish."""
    future: Future[T] = Future()

    def run() -> None:
        try:
            future.set_result(call())
        except BaseException as error:
            future.set_exception(error)

    thread, overdue = threading.Thread(target=run, daemon=True), _overdue(effort)
    try:
        thread.start()
        while not wait([future], timeout=_POLL).done and time.perf_counter() < overdue:
            _tick(effort)
            # Some solvers take Ctrl-C for themselves, and then look for it only now and then.
            with suppress(ValueError, TypeError):  # not the main thread, or not Python's handler
                signal.signal(signal.SIGINT, signal.getsignal(signal.SIGINT))
    finally:
        if not future.done() and stop is not None:
            stop()
        if not future.done() and (stop is not None or overdue < float("inf")):
            atexit.register(thread.join, _LAST_WAIT)  # ending while Python does would abort it
    return future.result() if future.done() else None


def in_process(call: Callable[[], T], effort: Effort) -> T | None:
    """The same for a solver that lets no other thread run. Only Linux can fork it safely."""
    if sys.platform != "linux":
        return call()
    (reader, writer), overdue = multiprocessing.Pipe(duplex=False), _overdue(effort)
    if not (child := os.fork()):
        try:
            writer.send((call(), None))
        except Exception as error:
            writer.send((None, error))
        finally:
            os._exit(0)
    try:
        writer.close()
        while not reader.poll(_POLL):
            _tick(effort)
            if time.perf_counter() >= overdue:
                return None
        result, failure = reader.recv()
    finally:
        # In a program that ignores SIGCHLD, a child that has ended is gone at once.
        with suppress(ProcessLookupError, ChildProcessError):
            if not os.waitpid(child, os.WNOHANG)[0]:
                os.kill(child, signal.SIGKILL)
                os.waitpid(child, 0)
        reader.close()
    if failure is not None:
        raise failure
    return result


def _tick(effort: Effort) -> None:
    if effort.tick is not None:
        effort.tick()


def _overdue(effort: Effort) -> float:
    return effort.deadline + _GRACE[0] + _GRACE[1] * effort.seconds
