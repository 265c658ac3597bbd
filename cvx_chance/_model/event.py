"""An event as the methods see it, read once at the Parameters' current values.

Where the rows are affine in the vector of draws, row i holds if

    sum_j coefficient_ij(x) * draw_j  <=  fixed_i(x).

The coefficients are the constant ``matrix`` for random right sides, and ``terms`` otherwise.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, wraps
from typing import Any, TypeVar

import cvxpy as cp
import numpy as np

from .._arrays import positions_by_key
from .._distributions import RandomVector, can_only_be_sampled
from .._expressions.finite import ScenarioSet, enumerated
from .._expressions.fixed import FixedPart
from .._expressions.graph import broadcast, flat, leaves, of_kind
from .._expressions.linear import Matrix
from .._expressions.random import Random, confidence_of, source_of
from .._expressions.split import Splitter
from .._expressions.terms import Terms
from .._expressions.text import row_labels, row_names
from .._types import Floats, Ints, Mask, Names, Numbers

T = TypeVar("T")
#: Beyond this, multiplying out the rows could take more memory than the whole search.
_MOST_UNUSED_MONOMIALS = 1_000_000


@dataclass(frozen=True, eq=False)
class Event:
    """Rows ``low <= high``, in groups. Each group's rows must hold together."""

    #: The rows as they are solved. A function of a draw may have become a `Random` of its own.
    inequalities: Sequence[cp.Constraint]
    #: The same rows, on the `Random` objects that the user made.
    on_given_draws: Sequence[cp.Constraint]
    #: For each row, its group. A joint event has one, and its probability is a plain number.
    group: Ints
    is_joint: bool

    #: The fixed part of each inequality, and the constant coefficients of the draws. There are none
    #: if the rows are not affine in their draws, or are to be searched just as they were written.
    fixed: Sequence[FixedPart] = ()
    matrix: Matrix | None = None
    #: All the coefficients, if any depends on the variables.
    terms: Terms | None = None

    #: By how much each strict row was tightened, to make it an ordinary one.
    tie_margins: Floats = field(default_factory=lambda: np.zeros(0))
    #: The Parameters whose values went into the reading, and those values.
    parameters: Sequence[cp.Parameter] = ()
    parameter_values: Sequence[Floats] = ()
    #: If these rows were taken from a larger event: that event, and their numbers in it.
    taken_from: "tuple[Event, Ints] | None" = None
    #: What `take` and the functions marked `once_per_event` have made of it.
    derived: dict[Any, Any] = field(default_factory=dict, init=False)

    @classmethod
    def of(
        cls,
        inequalities: Sequence[cp.Constraint],
        on_given_draws: Sequence[cp.Constraint],
        group: Ints,
        is_joint: bool,
        splitter: Splitter,
    ) -> "Event":
        """Split the rows into their fixed parts and the coefficients of their draws."""
        expressions = [inequality.expr for inequality in inequalities]
        dependences = [splitter.dependence(expression) for expression in expressions]
        if any(dependence.nonlinear for dependence in dependences):
            return cls(inequalities, on_given_draws, group, is_joint)

        randoms = of_kind(Random, leaves(inequalities))
        is_bilinear = any(dependence.bilinear for dependence in dependences)
        if is_bilinear and is_joint and _has_many_unused_terms(expressions, randoms, splitter):
            return cls(inequalities, on_given_draws, group, is_joint)

        matrix = splitter.matrix(expressions, randoms)
        fixed = [FixedPart.of(inequality, splitter) for inequality in inequalities]
        terms = None
        if is_bilinear:
            terms = splitter.terms(expressions, randoms)
        if terms is not None and not terms.varies.any():
            terms = None
        return cls(inequalities, on_given_draws, group, is_joint, fixed, matrix, terms)

    # The distributions

    @cached_property
    def randoms(self) -> list[Random]:
        """The `Random` objects whose entries, end to end, are the vector of draws."""
        return of_kind(Random, leaves(self.inequalities))

    @cached_property
    def given_randoms(self) -> list[Random]:
        return of_kind(Random, leaves(self.on_given_draws))

    @cached_property
    def has_known_draws(self) -> bool:
        """Whether the rows are affine in draws whose distribution functions are known."""
        sources = [source_of(random) for random in self.randoms]
        return self.matrix is not None and not can_only_be_sampled(sources)

    @cached_property
    def draws(self) -> RandomVector:
        return RandomVector([source_of(random) for random in self.randoms])

    @cached_property
    def scenarios(self) -> ScenarioSet | None:
        """Every value that the user's draws can take, if those can be listed."""
        return enumerated(self.given_randoms)

    @property
    def confidence(self) -> float:
        """The confidence that any samples in it ask for, or zero."""
        return confidence_of(self.randoms)

    # The rows and their groups

    @property
    def row_count(self) -> int:
        return self.group.size

    @cached_property
    def group_count(self) -> int:
        return int(self.group.max()) + 1

    def repeat_for_rows(self, by_group: Numbers) -> Floats:
        """Give each row the number of its group. One number serves for all the groups."""
        return np.broadcast_to(by_group, self.group_count)[self.group]

    def sum_by_group(self, by_row: Floats) -> Numbers:
        if self.is_joint:
            return float(by_row.sum())
        return np.bincount(self.group, by_row, self.group_count)

    def most_in_a_group(self, rows: Mask) -> int:
        """Return the greatest number of the marked rows that any one group has."""
        return int(np.bincount(self.group[rows]).max(initial=0))

    def pairs_in_groups(self, rows: Mask) -> Ints | None:
        """Return the marked rows two by two, if each group has two of them or none."""
        marked = np.flatnonzero(rows)
        if set(np.bincount(self.group[marked])) - {0} != {2}:
            return None
        return marked[np.argsort(self.group[marked], kind="stable")].reshape(-1, 2)

    @cached_property
    def labels(self) -> tuple[str, ...]:
        """Each row's label from the data, or its number if it has none."""
        expressions = [inequality.expr for inequality in self.on_given_draws]
        draws_in_rows = Splitter().pattern(expressions, self.given_randoms)
        return row_labels(draws_in_rows, self.given_randoms)

    @cached_property
    def names(self) -> Names:
        """What a message calls each row."""
        if self.taken_from:
            whole, rows = self.taken_from
            return whole.names[rows]
        if self.matrix is not None and self.on_given_draws is self.inequalities:
            return row_names(row_labels(self.matrix, self.randoms))
        return row_names(self.labels)

    # Parts of an event

    @property
    def rows_in_whole(self) -> Ints:
        """The number of each row in the event that it was taken from."""
        return self.taken_from[1] if self.taken_from else np.arange(self.row_count)

    @cached_property
    def groups_in_whole(self) -> Ints:
        """The number of each group in the event that it was taken from."""
        if not self.taken_from:
            return np.arange(self.group_count)
        whole, rows = self.taken_from
        return np.unique(whole.group[rows])

    def take_groups(self, chosen: Mask, splitter: Splitter) -> "Event":
        """Return the vector of events of the chosen groups."""
        return self._take(np.flatnonzero(chosen[self.group]), False, splitter)

    def each_group(self, chosen: Mask, splitter: Splitter) -> list["Event"]:
        """Return a joint event for each of the chosen groups."""
        rows = np.flatnonzero(chosen[self.group])
        return [
            self._take(rows[members], True, splitter)
            for members in positions_by_key(self.group[rows])
        ]

    def _take(self, rows: Ints, is_joint: bool, splitter: Splitter) -> "Event":
        if rows.size == self.row_count and is_joint == self.is_joint:
            return self
        key = (rows.tobytes(), is_joint)
        if key not in self.derived:
            inequalities = on_given_draws = self._solved_rows.take(rows)
            if self.on_given_draws is not self.inequalities:
                on_given_draws = self._given_rows.take(rows)
            group = np.unique(self.group[rows], return_inverse=True)[1]
            part = Event.of(inequalities, on_given_draws, group, is_joint, splitter)
            self.derived[key] = replace(part, taken_from=(self, rows))
        return self.derived[key]

    @cached_property
    def _solved_rows(self) -> "_RowVectors":
        return _RowVectors(self.inequalities)

    @cached_property
    def _given_rows(self) -> "_RowVectors":
        return _RowVectors(self.on_given_draws)


def _has_many_unused_terms(
    expressions: Sequence[cp.Expression], randoms: Sequence[Random], splitter: Splitter
) -> bool:
    """Whether these are several rows with many terms, which a search by their draws cannot use."""
    sources = [source_of(random) for random in randoms]
    if any(source.tails is not None or source.covariance is not None for source in sources):
        return False
    if np.count_nonzero(splitter.reads_draws(expressions)) <= 1:
        return False
    draw_count = sum(random.size for random in randoms)
    return splitter.entry_count(expressions) * draw_count > _MOST_UNUSED_MONOMIALS


def once_per_event(function: Callable[[Event], T]) -> Callable[[Event], T]:
    """Keep a function's result with the event, so that later calls and solves can reuse it."""

    @wraps(function)
    def cached(event: Event) -> T:
        if function not in event.derived:
            event.derived[function] = function(event)
        return event.derived[function]

    return cached


class _RowVectors:
    """Inequalities with both sides as vectors, so that any of their rows can be picked out."""

    def __init__(self, inequalities: Sequence[cp.Constraint]):
        self._inequalities = inequalities
        self._first_rows = np.cumsum([0] + [inequality.size for inequality in inequalities])
        self._sides = [
            [flat(broadcast(side, inequality.shape)) for side in inequality.args]
            for inequality in inequalities
        ]

    def take(self, rows: Ints) -> list[cp.Constraint]:
        if rows.size == self._first_rows[-1]:
            return list(self._inequalities)
        inequality_of_row = np.searchsorted(self._first_rows, rows, side="right") - 1
        taken = []
        for members in positions_by_key(inequality_of_row):
            index = inequality_of_row[members[0]]
            low, high = self._sides[index]
            entries = rows[members] - self._first_rows[index]
            taken.append(low[entries] <= high[entries])
        return taken
