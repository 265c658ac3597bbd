"""What has been worked out about an event, kept until its Parameters change."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from math import prod

import cvxpy as cp
import numpy as np

from .. import _cvxpy
from .._arrays import groups, join, plain
from .._laws.base import Accuracy
from .._laws.joint import Estimate
from .._model.any_rows import AnyRows, confidence_of
from .._model.graph import Evaluator, broadcast, flat, leaves, of_kind
from .._model.names import row_labels, row_names
from .._model.normal_rows import NormalBands
from .._model.outcomes import Outcomes
from .._model.random import Random
from .._model.reading import AnyReading, Reading
from .._model.rows import PairedLimits, Rows
from .._model.split import Splitter
from .._model.values import check_values, same_values, snapshot
from .._types import Floats, Ints, Names, Numbers
from .form import Form, Statement, form_of

_RISK_TOL = 0.005  # how well a probability is integrated when it is asked for outside a solve


@dataclass(eq=False)
class Part:
    """Some of an event's rows. What is said of them is one number, or if separate, one a row."""

    reading: Reading
    rows: Ints
    #: The event's entry that each of those numbers belongs to.
    places: Ints
    _known: tuple[Rows, Floats, Estimate] | None = None

    def own(self, every: Numbers) -> Numbers:
        """Its share of what is given for each entry."""
        return every[self.places] if self.reading.separate else every[int(self.places[0])]

    def estimate_at(self, values: Floats) -> Estimate:
        return self.reading.rows().estimate(values, Accuracy(_RISK_TOL, np.random.default_rng(0)))

    def estimate(self, evaluate: Evaluator) -> Estimate:
        rows, known = self.reading.rows(), self._known
        values = rows.values(evaluate)
        if not (known and known[0] is rows and np.array_equal(known[1], values)):
            known = self._known = rows, values, self.estimate_at(values)
        return known[2]

    def remember(self, estimate: Estimate, evaluate: Evaluator) -> None:
        """Keep an estimate made elsewhere as that of the current point."""
        self._known = self.reading.rows(), self.reading.rows().values(evaluate), estimate


class Event:
    """One event, or an array of them."""

    def __init__(self, statements: Sequence[Statement], shape: tuple[int, ...]):
        self.statements, self.shape, self.size = statements, shape, prod(shape)
        self.leaves = leaves(own.inequality for own in statements)
        self.variables = of_kind(cp.Variable, self.leaves)
        self.randoms = of_kind(Random, self.leaves)
        self.parameters = [
            p for p in of_kind(cp.Parameter, self.leaves) if not isinstance(p, Random)
        ]
        self._form: tuple[Form, list[Floats]] | None = None
        self._parts: dict[tuple[bytes, ...], Part] = {}

    @classmethod
    def of(
        cls, inequalities: Sequence[cp.Constraint], joint: bool = True, strict: bool = False
    ) -> "Event":
        shape = () if joint else np.broadcast_shapes(*(row.shape for row in inequalities))
        statements = []
        for row in inequalities:
            if not joint and row.shape != shape:
                row = broadcast(row.args[0], shape) <= row.args[1]
            statements.append(Statement(row, np.arange(row.size) * (not joint), strict))
        return cls(statements, shape)

    def form(self, splitter: Splitter | None = None) -> Form:
        if self._form and not self._form[0].is_numeric:
            return self._form[0]
        splitter = splitter or Splitter()
        if any(own.strict or not splitter.is_plain(own.inequality.expr) for own in self.statements):
            check_values(self.parameters)
        given = snapshot(self.parameters)
        if not (self._form and same_values(given, self._form[1])):
            self._form, self._parts = (form_of(self.statements, splitter), given), {}
            vars(self).pop("_sides", None)
        return self._form[0]

    def parts(self, splitter: Splitter | None = None, levels: Floats | None = None) -> list[Part]:
        """As few as can be, for these levels if they are to be solved."""
        places, parts = self.form(splitter).places, []
        surely = np.zeros(places.size, dtype=bool) if levels is None else levels[places] == 1
        if surely.any():
            parts.append(self._part(np.flatnonzero(surely), self.shape != (), surely=True))
        rest = np.flatnonzero(~surely)
        if self.shape and rest.size and (separate := self.separately(splitter, rest)):
            rows = separate.reading.rows()
            if (
                levels is None
                or not isinstance(rows, PairedLimits)
                or rows.has_convex_tails(separate.own(levels))
            ):
                return [*parts, separate]
        if not self.shape or not rest.size:
            return parts + self.each_entry(rest)
        # The entries that have no exact method share their draws, and so stay together.
        if not (self.form().is_bent or confidence_of(self.randoms)):
            splitter = splitter or Splitter()
            exact = [
                p
                for p in self.each_entry(rest)
                if not isinstance(p.reading.rows(splitter), AnyRows)
            ]
            parts, rest = parts + exact, np.setdiff1d(rest, join([part.rows for part in exact]))
        return parts + ([self._part(rest, separate=True, general=True)] if rest.size else [])

    def as_any(self) -> Part:
        """All the rows, with no use made of what else is known of them."""
        return self._part(np.arange(self.form().places.size), self.shape != (), general=True)

    def each_entry(self, rows: Ints | None = None) -> list[Part]:
        """These rows, or all, in a part for each entry."""
        places = self.form().places
        rows = np.arange(places.size) if rows is None else rows
        return [self._part(rows[own], separate=False) for own in groups(places[rows])]

    def separately(self, splitter: Splitter | None, rows: Ints | None = None) -> Part | None:
        """These rows, or all, as events of their own, if each entry has one draw at most."""
        places = self.form(splitter).places
        part = self._part(np.arange(places.size) if rows is None else rows, separate=True)
        if isinstance(own := part.reading.rows(splitter), AnyRows):
            return None
        alone = np.bincount(part.places[own.random]).max(initial=0) <= 1
        return part if alone or isinstance(own, PairedLimits | NormalBands) else None

    def combined(self, parts: Sequence[Part], numbers: Sequence[Numbers]) -> Numbers:
        """For each entry, the sum of what its parts say."""
        places = np.concatenate([part.places for part in parts])
        total = np.bincount(places, np.concatenate([*map(np.ravel, numbers)]), self.size)
        return plain(total.reshape(self.shape, order="F"))

    def estimate_from(self, parts: Sequence[Part], found: Sequence[Estimate]) -> Estimate:
        errors = [np.broadcast_to(own.error, np.shape(own.load)) for own in found]
        return Estimate(
            self.combined(parts, [own.load for own in found]), self.combined(parts, errors)
        )

    def has_point(self) -> bool:
        return not self._unset()

    def estimate(self) -> Estimate | None:
        """That of the current point, if there is one."""
        if not self.has_point():
            return None
        splitter, evaluate = Splitter(), Evaluator()
        parts = self.parts(splitter)
        for part in parts:
            part.reading.rows(splitter)
        return self.estimate_from(parts, [part.estimate(evaluate) for part in parts])

    def row_risks(self) -> Floats | None:
        if not self.has_point():
            return None
        splitter, evaluate, risks = Splitter(), Evaluator(), np.empty(self.form().places.size)
        for part in self.parts(splitter):
            rows = part.reading.rows(splitter)
            risks[part.rows] = rows.risks(rows.values(evaluate))
        return risks

    def labels(self) -> tuple[str, ...]:
        expressions = [row.expr for row in self.form().shown]
        return row_labels(Splitter().pattern(expressions, self.randoms), self.randoms)

    def outcomes(self) -> Outcomes:
        if unset := self._unset():
            raise ValueError(f"{unset[0]} has no value. Solve the problem first, or set its value.")
        return Outcomes(self.form().shown, self.randoms)

    def each_row(self, levels: Floats, shared: bool = False) -> list[cp.Constraint]:
        """Each row alone at its entry's level, or if ``shared``, at an equal share of its risk."""
        splitter, constraints = Splitter(), []
        for part in self.parts(splitter, levels):
            rows = part.reading.rows(splitter)
            own = part.own(levels)
            if shared:
                places = self.form().places[part.rows]
                count = np.maximum(np.bincount(places, rows.random), 1)[part.places]
                own = np.where(count > 1, 1 - (1 - own) / count, own).reshape(np.shape(own))[()]
            constraints += rows.each_at(own)
        return constraints

    def _part(
        self, rows: Ints, separate: bool, surely: bool = False, general: bool = False
    ) -> Part:
        assert self._form is not None
        form, key = self._form[0], (rows.tobytes(), bytes([separate, surely, general]))
        if key not in self._parts:
            own, names = form.rows, None
            if rows.size < form.places.size:
                own, names = self._taken(rows, self._sides[0]), self._sides[2][rows]
            elif any(new is not old for new, old in zip(own, form.shown, strict=True)):
                names = row_names(self.labels())
            places = form.places[rows if separate else rows[:1]]
            reading = (AnyReading if general else Reading)(
                own, places if separate else None, surely, names, partial(self._shown, rows)
            )
            self._parts[key] = Part(reading, rows, places)
        return self._parts[key]

    def _shown(self, rows: Ints) -> list[cp.Constraint]:
        shown = self.form().shown
        return shown if rows.size == self.form().places.size else self._taken(rows, _vectors(shown))

    def _taken(self, rows: Ints, sides: list[list[cp.Expression]]) -> list[cp.Constraint]:
        starts = self._sides[1]
        within = np.searchsorted(starts, rows, side="right") - 1
        taken = []
        for own in groups(within):
            (low, high), at = sides[within[own[0]]], rows[own] - starts[within[own[0]]]
            taken.append(low[at] <= high[at])
        return taken

    @cached_property
    def _sides(self) -> tuple[list[list[cp.Expression]], Ints, Names]:
        """Each inequality's sides as vectors, its first row, and the rows' names."""
        rows = self.form().rows
        return _vectors(rows), np.cumsum([0] + [row.size for row in rows]), row_names(self.labels())

    def _unset(self) -> list[str]:
        """The names of the variables and Parameters that have no value."""
        every = self.variables + self.parameters
        return [leaf.name() for leaf in every if not _cvxpy.has_value(leaf)]


def _vectors(rows: Sequence[cp.Constraint]) -> list[list[cp.Expression]]:
    return [[flat(broadcast(side, row.shape)) for side in row.args] for row in rows]
