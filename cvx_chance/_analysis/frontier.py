"""The optimum as a function of the level."""

import pickle
import sys
import time
from collections.abc import Iterable, Iterator
from concurrent.futures import Executor
from dataclasses import dataclass
from typing import Any

import cvxpy as cp
import numpy as np

from .._result import Result
from .._solve import solve
from .._tables import Tabular
from .._ticker import QUIET_SECONDS
from .._types import Floats, Mask
from .._vocabulary.levels import checked_numbers
from .._vocabulary.statistics import Quantile
from .common import (
    all_but,
    checked_constraint,
    left_as_it_was,
    quantile_in,
    replaced,
    with_constraint,
    with_own_event,
)

#: A problem, the Parameter that is its level, and the options.
_Job = tuple[cp.Problem, cp.Parameter, dict[str, Any]]


@dataclass(frozen=True, repr=False)
class Frontier(Tabular):
    """One `Result` for each level, in the order given."""

    levels: Floats
    results: tuple[Result, ...]
    #: Whether each is a "level" or a "risk".
    word: str = "level"

    @property
    def values(self) -> Floats:
        """The optima: infinite where a level is infeasible, NaN where a limit left no point."""
        return np.array([result.value for result in self.results], dtype=float)

    @property
    def feasible(self) -> Mask:
        """Whether a point was found that meets each level."""
        return np.isfinite(self.values)

    def _table(self) -> tuple[list[str], list[tuple[Any, ...]]]:
        pairs = zip(self.levels, self.results, strict=True)
        rows = [(float(level), each.value, each.status, each.rounds) for level, each in pairs]
        return [self.word, "value", "status", "rounds"], rows


def frontier(
    problem: cp.Problem,
    constraint: Any,
    levels: Iterable[float],
    *,
    executor: Executor | None = None,
    progress: bool | None = None,
    **options: Any,
) -> Frontier:
    """Solve the problem at each level of one chance constraint, and leave it as it was.

    Parameters
    ----------
    problem, constraint
        The constraint is added to the problem if it is not already part of it. A `quantile` of the
        problem may stand in its place.
    levels : iterable of float
        For ``prob(...) <= risk``, they are risks.
    executor : concurrent.futures.Executor, optional
        Solves the levels side by side, each on a pickled copy. Without one they are solved in turn,
        each starting from the cuts and basis of the last.
    progress : bool, optional
        Whether to report each level on stderr. By default, once the run has taken a few seconds.
    **options
        As for `solve`.
    """
    level = cp.Parameter()
    if quantile := quantile_in(constraint):
        own, word = Quantile(quantile.expression, level), "level"
        copy = replaced(with_constraint(problem, constraint), quantile, own)
    else:
        constraint = checked_constraint(constraint)
        own = with_own_event(constraint)
        copy = cp.Problem(problem.objective, [*all_but(problem, constraint), own])
        own.level, word = level, "risk" if constraint.at_most else "level"
    if not np.iterable(levels):
        raise TypeError("levels must be a list of levels, such as [0.9, 0.95, 0.99].")
    wanted = [checked_numbers(each, word) for each in levels]
    if not wanted:
        raise ValueError("levels is empty; give at least one.")
    if executor is not None and not hasattr(executor, "submit"):
        raise TypeError("executor must be a concurrent.futures executor, with a submit method.")
    if executor is not None or progress is not None:
        options["progress"] = False
    began = time.perf_counter()
    results = []
    with left_as_it_was(copy):
        if executor is None:
            solved: Iterator[Result] = (_solve_at((copy, level, options), each) for each in wanted)
        else:
            solved = _side_by_side(executor, (copy, level, options), wanted)
        for each, result in zip(wanted, solved, strict=True):
            results.append(result)
            if progress or (progress is None and time.perf_counter() - began > QUIET_SECONDS):
                done = f"{len(results)} of {len(wanted)}"
                print(f"frontier {done}: {word} {each:g} is {result.status}", file=sys.stderr)
    return Frontier(np.array(wanted), tuple(results), word)


def _solve_at(job: _Job, level: float) -> Result:
    problem, parameter, options = job
    parameter.value = level
    return solve(problem, **options)


def _side_by_side(executor: Executor, job: _Job, levels: list[float]) -> Iterator[Result]:
    parcel = _pickled(job)
    futures = [executor.submit(_solve_parcel, parcel, level) for level in levels]
    try:
        yield from (future.result() for future in futures)
    finally:
        for future in futures:
            future.cancel()


def _pickled(contents: Any) -> bytes:
    try:
        import cloudpickle as pickler
    except ImportError:
        pickler = pickle
    try:
        return pickler.dumps(contents)
    except (pickle.PicklingError, AttributeError, TypeError) as error:
        raise TypeError(
            f"The problem or its options cannot be pickled for the executor ({error}). "
            "make_distribution objects and local functions need cloudpickle: install it, use a "
            "frozen distribution, or leave out executor=."
        ) from error


def _solve_parcel(parcel: bytes, level: float) -> Result:
    return _solve_at(pickle.loads(parcel), level)
