"""An event read as rows, ``random part <= value``."""

from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, replace

import cvxpy as cp
import numpy as np

from .._errors import NotConvexError
from .._laws.base import CERTAIN_ROUNDING, LEAST_SPREAD, Accuracy, Law, as_load
from .._laws.concavity import rises_beyond
from .._laws.independent import Continuous
from .._laws.joint import Estimate, Joint
from .._types import Floats, Ints, Mask, Numbers
from .graph import Evaluator, broadcast, flat, stacked
from .split import Splitter
from .text import brief

_LEAST_LOAD = 1e-12  # at less, SciPy's quantiles no longer tell a row's spread
_VANISHED = 1e-11  # of the largest row's terms: a row with less has only a solver's round-off
_MOST_TRACE = 1e-4  # in the row's units: beside a large offset, more than this is a real deviation


@dataclass(frozen=True, eq=False)
class Limit:
    """The fixed part of one inequality. Its rows have the values ``high - low``; None is zero."""

    shape: tuple[int, ...]
    low: cp.Expression | None
    high: cp.Expression | None

    @classmethod
    def of(cls, inequality: cp.Constraint, splitter: Splitter) -> "Limit":
        return cls(inequality.shape, *map(splitter.fixed, inequality.args))

    def constraint(self, y: cp.Expression) -> cp.Constraint:
        """``y <= value``."""
        low = y if self.low is None else y + self.low
        constraint = low <= (0 if self.high is None else self.high)
        if not constraint.is_dcp():
            low, high = ("0" if side is None else brief(side) for side in (self.low, self.high))
            raise NotConvexError(
                f"The row {low} <= {high} (shown without its random part) is not convex by "
                "CVXPY's DCP rules. Write it so that they show its smaller side to be convex in "
                "the variables, and its larger side concave."
            )
        return constraint


def measure(limits: Sequence[Limit], evaluate: Evaluator) -> tuple[Floats, Floats]:
    """Each row's value and the size of its terms, once every variable has a value."""
    values, sizes = [], []
    for limit in limits:
        low, high = (0.0 if side is None else evaluate(side) for side in (limit.low, limit.high))
        values.append(np.broadcast_to(high - low, limit.shape).ravel("F"))
        sizes.append(np.broadcast_to(abs(high) + abs(low), limit.shape).ravel("F"))
    return np.concatenate(values, dtype=float), np.concatenate(sizes, dtype=float)


def certain_tolerance(sizes: Floats) -> Floats:
    """How far rows of these sizes may be broken, if nothing in them is random."""
    sizes = np.where(np.isfinite(sizes), sizes, 0.0)
    return CERTAIN_ROUNDING * np.where(
        sizes > _VANISHED * sizes.max(), sizes, min(sizes.max(), 1.0)
    )


def vanishing_limit(sizes: Floats) -> Floats:
    """The most that a solver leaves of draws that the variables cancel, in rows of these sizes."""
    return np.minimum(certain_tolerance(sizes), _MOST_TRACE)


def joined(limits: Sequence[Limit]) -> Limit:
    """The rows of several limits as one vector."""
    sides: list[cp.Expression | None] = []
    for every in ([own.low for own in limits], [own.high for own in limits]):
        parts = [
            flat(broadcast(cp.Constant(0.0) if side is None else side, own.shape))
            for side, own in zip(every, limits, strict=True)
        ]
        sides.append(None if all(side is None for side in every) else stacked(parts))
    return Limit((sum(part.size for part in parts),), *sides)


def raised(limits: Sequence[Limit], added: cp.Expression, where: Mask) -> list[Limit]:
    """The limits with a vector added to their low sides. It is zero but for the rows marked."""
    rows = by_inequality(np.arange(where.size), [own.shape for own in limits])
    touched = [index for index, own in enumerate(rows) if where[own].any()]
    if len(touched) > 1:  # CVXPY would compile the vector once for each
        return raised([joined(limits)], added, where)
    limits = list(limits)
    for index in touched:
        own, at = limits[index], rows[index].ravel("F")
        part = added if at.size == where.size else added[at[0] : at[-1] + 1]
        part = broadcast(part, own.shape)
        limits[index] = replace(own, low=part if own.low is None else part + own.low)
    return limits


def by_inequality(values: Floats, shapes: Sequence[tuple[int, ...]]) -> list[Floats]:
    """One number a row, as one array an inequality."""
    parts = np.split(values, np.cumsum([int(np.prod(shape)) for shape in shapes])[:-1])
    return [part.reshape(shape, order="F") for part, shape in zip(parts, shapes, strict=True)]


class Rows:
    """What can be said of an event's rows without solving."""

    #: The fixed part of each inequality.
    limits: Sequence[Limit]
    #: Which rows are random.
    random: Mask
    #: Under this level the rows cannot be solved.
    least_level = 0.0
    #: What must be unchanged for one solve's cuts to guide the next.
    structure: Hashable = None
    #: Gives the same rows as `AnyRows`, for when their own method refuses them.
    as_any: Callable[[], "Rows"]

    def values(self, evaluate: Evaluator) -> Floats:
        """Everything about the current point that its probability depends on."""
        raise NotImplementedError

    def estimate(self, values: Floats, accuracy: Accuracy) -> Estimate:
        raise NotImplementedError

    def risks(self, values: Floats) -> Floats:
        """Each row's own chance of failing."""
        raise NotImplementedError

    def each_at(self, level: Numbers) -> list[cp.Constraint]:
        """Ordinary constraints that make each row, alone, meet the level."""
        raise NotImplementedError

    def spreads(self, level: Numbers) -> Floats:
        """For each row, a rise that matters to its risk; zero for a certain row."""
        raise NotImplementedError

    def from_row_values(self, y: Floats) -> Floats | None:
        """The `values` if the rows had the values y; None if those do not settle them."""
        return None

    def warn_about(self, level: float) -> None:
        """Warn if the level says less than it seems to."""


class ExactRows(Rows):
    """Rows that meet a level just where some ordinary convex constraints hold."""

    def limits_at(self, level: Numbers) -> Sequence[Limit]:
        """The limits with the level written in, so that each must simply not be negative."""
        raise NotImplementedError

    def level_multiplier(self, of_links: Floats, level: Numbers) -> Numbers:
        """How fast the optimum rises with the level, given the multipliers of those limits."""
        raise NotImplementedError

    def each_at(self, level: Numbers) -> list[cp.Constraint]:
        return [own.constraint(cp.Constant(np.zeros(own.shape))) for own in self.limits_at(level)]


class RandomLimits(Rows):
    """Rows whose random part does not involve the variables, with their joint law."""

    def __init__(self, limits: Sequence[Limit], joint: Joint):
        self.limits, self.joint = limits, joint
        law = joint.law
        self.random = law.per_side([own.parts > 0 for own in law.laws])[joint.side] > 0
        self.structure = tuple((type(own), own.size) for own in law.laws)

    def values(self, evaluate: Evaluator) -> Floats:
        return self.joint.forgiving(*measure(self.limits, evaluate))

    def estimate(self, values: Floats, accuracy: Accuracy) -> Estimate:
        return Estimate.of(self.joint.law, self.joint.sides(values), accuracy)

    def risks(self, values: Floats) -> Floats:
        return self.joint.row_risks(values)

    def each_at(self, level: Numbers) -> list[cp.Constraint]:
        floors = self.joint.rows(self.joint.law.floors(level))
        parts = by_inequality(floors, [limit.shape for limit in self.limits])
        return [own.constraint(cp.Constant(y)) for own, y in zip(self.limits, parts, strict=True)]

    def spreads(self, level: Numbers) -> Floats:
        spreads = []
        for law in self.joint.law.laws:
            load = max(min(-np.log(level), 0.7) / max(law.parts, 1), _LEAST_LOAD)
            spreads.append(_spreads(law, load) * (law.parts > 0))
        return self.joint.unit * np.concatenate(spreads)[self.joint.side]

    def from_row_values(self, y: Floats) -> Floats:
        return y

    def warn_about(self, level: float) -> None:
        self.joint.law.warn_about(level)


class SeparateLimits(RandomLimits):
    """The same rows, each an event of its own, at a level of its own."""

    def estimate(self, values: Floats, accuracy: Accuracy) -> Estimate:
        return Estimate(self.joint.row_loads(values))

    def each_at(self, level: Numbers) -> list[cp.Constraint]:
        return super().each_at(self._by_side(level))

    def spreads(self, level: Numbers) -> Floats:
        law, load = self.joint.law, np.clip(-np.log(self._by_side(level)), _LEAST_LOAD, 0.7)
        return self.joint.unit * _spreads(law, load)[self.joint.side]

    def _by_side(self, level: Numbers) -> Floats:
        return np.broadcast_to(level, self.joint.row.shape)[self.joint.row]


class PairedLimits(SeparateLimits):
    """The same, where the random rows come in pairs that limit one continuous draw both ways.

    A pair is one event, whose load is given for its first row.
    """

    def __init__(self, limits: Sequence[Limit], joint: Joint, pairs: Ints):
        super().__init__(limits, joint)
        self.pairs = pairs

    def estimate(self, values: Floats, accuracy: Accuracy) -> Estimate:
        loads, both = self.joint.row_loads(values), self.risks(values)[self.pairs].sum(axis=1)
        loads[self.pairs] = np.column_stack([as_load(both), 0 * both])
        return Estimate(loads)

    def has_convex_tails(self, level: Floats) -> bool:
        law, level = self.joint.law, self._by_side(level)
        every = zip(law.laws, law.spans, strict=True)
        return not any(
            rises_beyond(own.tails, level[at]).any()
            for own, at in every
            if isinstance(own, Continuous)
        )


def _spreads(law: Law, load: Numbers) -> Floats:
    near, far = law.rough_floors(2 * load), law.rough_floors(load / 2)
    spread = np.fmax(far - near, LEAST_SPREAD * abs(far))
    return np.where((spread > 0) & (spread < np.inf), spread, 1.0)
