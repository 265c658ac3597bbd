"""An event read as rows, ``random part <= value``, with their joint law."""

from collections.abc import Sequence
from dataclasses import dataclass

import cvxpy as cp
import numpy as np

from .._errors import NotConvexError
from .._laws.base import Accuracy, Law
from .._laws.joint import Estimate, Joint
from .._types import Floats
from .graph import Evaluator
from .split import Splitter


@dataclass(frozen=True, eq=False)
class Limit:
    """The fixed part of one inequality. Its rows have the values ``high - low``; None is zero."""

    shape: tuple[int, ...]
    low: cp.Expression | None
    high: cp.Expression | None

    @classmethod
    def of(cls, inequality: cp.Constraint, splitter: Splitter) -> "Limit":
        return cls(inequality.shape, *map(splitter.fixed, inequality.args))

    def at_least(self, y: cp.Expression) -> cp.Constraint:
        """The constraint ``y <= value``."""
        constraint = (y if self.low is None else y + self.low) <= (
            0 if self.high is None else self.high
        )
        if not constraint.is_dcp():
            raise NotConvexError(
                f"The row {self.low or 0} <= {self.high or 0} (shown without its random part) is "
                "not convex by CVXPY's DCP rules. Its smaller side must be convex in the "
                "variables and its larger side concave."
            )
        return constraint


def measure(limits: Sequence[Limit], evaluate: Evaluator) -> tuple[Floats, Floats] | None:
    """Each row's value and the size of its terms, or None while something has no value."""
    values, sizes = [], []
    for limit in limits:
        low, high = (0.0 if side is None else evaluate(side) for side in (limit.low, limit.high))
        if low is None or high is None:
            return None
        values.append(np.broadcast_to(high - low, limit.shape).ravel("F"))
        sizes.append(np.broadcast_to(abs(high) + abs(low), limit.shape).ravel("F"))
    return np.concatenate(values, dtype=float), np.concatenate(sizes, dtype=float)


def by_inequality(values: Floats, shapes: Sequence[tuple[int, ...]]) -> list[Floats]:
    """One number a row, as one array an inequality."""
    parts = np.split(values, np.cumsum([int(np.prod(shape)) for shape in shapes])[:-1])
    return [part.reshape(shape, order="F") for part, shape in zip(parts, shapes, strict=True)]


class Rows:
    """The rows of an event whose random part does not involve the variables."""

    #: Under this level the rows cannot be solved.
    least_level = 0.0

    def __init__(self, limits: Sequence[Limit], joint: Joint):
        self._limits, self.joint = limits, joint

    def limits(self, level: float) -> Sequence[Limit]:
        """The fixed parts that a solve at this level must keep above the law's sides."""
        return self._limits

    def random_rows(self) -> int:
        spans = [
            span for law, span in zip(self.joint.laws, self.joint.spans, strict=True) if law.parts
        ]
        counts = np.bincount(self.joint.side)
        return int(sum(counts[span].sum() for span in spans))

    def each_at(self, level: float) -> list[cp.Constraint]:
        """Ordinary constraints that make each row, alone, meet the level."""
        floors = self.joint.rows(np.concatenate([law.floors(level) for law in self.joint.laws]))
        limits = self.limits(level)
        parts = by_inequality(floors, [limit.shape for limit in limits])
        return [limit.at_least(cp.Constant(y)) for limit, y in zip(limits, parts, strict=True)]

    def level_rates(self, level: float) -> Floats | float:
        """How fast each row's value falls as the level rises, at the current point."""
        return 0.0

    def spreads(self, level: float) -> Floats:
        """For each row, a rise that matters to its risk; zero for a certain row."""
        spreads = []
        for law in self.joint.laws:
            load = max(min(-np.log(level), 0.7) / max(law.parts, 1), 1e-12)
            near, far = law.rough_floors(2 * load), law.rough_floors(load / 2)
            spread = np.fmax(far - near, 1e-5 * abs(far))
            spreads.append(
                np.where((spread > 0) & (spread < np.inf), spread, 1.0) * (law.parts > 0)
            )
        return self.joint.unit * np.concatenate(spreads)[self.joint.side]

    def values(self, evaluate: Evaluator) -> Floats | None:
        """Everything about the current point that its probability depends on."""
        measured = measure(self._limits, evaluate)
        return None if measured is None else self.joint.forgiving(*measured)

    def estimate(
        self, values: Floats, accuracy: Accuracy, laws: Sequence[Law] | None = None
    ) -> Estimate:
        return self.joint.estimate(values, accuracy, laws)

    def risks(self, values: Floats) -> Floats:
        return self.joint.row_risks(values)
