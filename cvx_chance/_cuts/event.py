"""One chance constraint as the loop sees it: its cutters, their budget, and its sides."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from .._errors import UnsupportedEventError
from .._laws.base import Law
from .._laws.independent import Continuous, ContinuousBands, Discrete, DiscreteBand
from .._laws.joint import Joint
from .._laws.normal import Integrated
from .._laws.scenarios import Scenarios
from .._types import Floats, Ints
from .bands import Bands
from .base import Budget, Curvature, Cut, Cutter
from .correlated import Planes
from .counts import Counts
from .floors import Atom, Quantile
from .mixing import BandMixing, Mixing
from .pool import Pool
from .ray import Product, Ray, step_to_boundary
from .tangents import Tangents

CUTTERS: dict[type[Law], type[Cutter]] = {
    Continuous: Tangents,
    ContinuousBands: Bands,
    Integrated: Planes,
    Discrete: Counts,
    DiscreteBand: BandMixing,
    Scenarios: Mixing,
}


@dataclass(frozen=True)
class Step:
    """What one round did for one chance constraint, in the values of its rows.

    For ``A @ x >= b`` these are ``A @ x``; for ``A @ x <= b`` they are ``-A @ x``.
    """

    #: The id of the chance constraint.
    source: int
    #: The row values at the round's point, and the probability there.
    y: Floats
    probability: float
    #: Under ``cuts="ray"``: lambda, and the boundary point ``z = y + lambda * grad log F(y)``.
    step: float | None
    z: Floats | None
    #: The cuts added for one-sided continuous and correlated rows.
    cuts: tuple[Cut, ...]


class Event:
    """Adds a joint law's columns and starting cuts to the pool, and refines them."""

    def __init__(
        self,
        joint: Joint,
        laws: list[Law],
        level: float,
        pool: Pool,
        rule: str,
        assume_convex: bool,
        earlier: list[Any] | None,
    ):
        self.joint, self.laws = joint, laws
        self.budget = Budget(level, sum(law.parts for law in laws), pool)
        first_column = pool.lower.size
        self._cutters = self._choose(rule, assume_convex)
        self._own_columns = range(first_column, pool.lower.size)
        self.patience = max(cutter.patience for cutter, _ in self._cutters)
        self.smooth = np.concatenate([np.full(law.size, law.smooth) for law in laws])
        self.columns = self._gather("columns").astype(np.intp)
        self.shift, self.spread = self._gather("shift"), self._gather("spread")

        shares = np.concatenate([cutter.shares for cutter, _ in self._cutters])
        if shares.size:
            pool.add(shares, -1.0, -self.budget.parts, rate=1 / (level * self.budget.unit))
        self._fresh: list[Cut] = []
        for index, (cutter, sides) in enumerate(self._cutters):
            self._note(cutter.start(earlier[index] if earlier else None), sides)

    def memory(self) -> list[Any]:
        return [cutter.memory() for cutter, _ in self._cutters]

    def load(self, y: Floats) -> float:
        return sum(law.load(y[s]) for law, s in zip(self.laws, self.joint.spans, strict=True))

    def finite(self, y: Floats, v: Floats) -> Floats:
        """The sides, with the master's value outside a row's domain, and far off for no limit."""
        own = self.shift + self.spread * (v[self.columns] + 100 * (y == np.inf))
        return np.where(np.isfinite(y), y, own)

    def level_price(self, cut_prices: Floats) -> float:
        """How fast the optimum rises with the level, through the budget and the floors."""
        mine = self.budget.pool.on_columns(self._own_columns)
        mine = mine[mine < cut_prices.size]
        return float(cut_prices[mine] @ self.budget.pool.rate[mine])

    def sharpen(self, y: Floats) -> None:
        for law, span in zip(self.laws, self.joint.spans, strict=True):
            law.sharpen(y[span])

    def refine(self, y: Floats, v: Floats) -> None:
        y = self.finite(y, v)
        for cutter, sides in self._cutters:
            self._note(cutter.refine(y[sides], v), sides)

    def promised(self, v: Floats) -> Floats:
        """The atom that each side is meant to reach; minus infinity where there is none."""
        atoms = np.full(self.joint.size, -np.inf)
        for cutter, sides in self._cutters:
            if (own := cutter.promised(v)) is not None:
                atoms[sides] = own
        return atoms

    def curvatures(self) -> list[Curvature]:
        return [model for cutter, _ in self._cutters if (model := cutter.curvature())]

    def inner_point(self, y: Floats, balanced: bool) -> Floats | None:
        """Sides that meet the level, found by raising the ray's z, y itself, or equal shares."""
        y = np.where(self.smooth, self.shift, y) if balanced else self._on_boundary(y)
        # Aim a hair inside, so that a solver's round-off leaves the point feasible.
        direction, total = self.spread * self.smooth, self.budget.total * (1 - 1e-8)
        if self.load(y) <= total:
            return y
        step = step_to_boundary(self.load, y, direction, self.spread, total)
        return None if step is None else y + step * direction

    def report(self, source: int, values: Floats, load: float) -> Step:
        """The record of a round that ended at these row values."""
        step = next((cutter.step for cutter, _ in self._cutters if cutter.step is not None), None)
        z = None if step is None else self.joint.rows(self._on_boundary(self.joint.sides(values)))
        cuts, self._fresh = tuple(self._fresh), []
        return Step(source, values, float(np.exp(-load)), step, z, cuts)

    def _on_boundary(self, y: Floats) -> Floats:
        y = y.copy()
        for cutter, sides in self._cutters:
            if cutter.boundary is not None:
                y[sides] = cutter.boundary
        return y

    def _choose(self, rule: str, assume_convex: bool) -> list[tuple[Cutter, Ints]]:
        sides = [np.arange(span.start, span.stop) for span in self.joint.spans]
        pairs, names = list(zip(self.laws, sides, strict=True)), self.joint.names[self.joint.row]
        plan: list[tuple[type[Cutter], Law, Ints]] = [(Atom, *p) for p in pairs if not p[0].parts]
        random = [pair for pair in pairs if pair[0].parts]
        single = sum(law.size for law, _ in random) == 1
        if rule == "ray" and random and all(law.smooth for law, _ in random):
            product, own = Product([law for law, _ in random]), np.hstack([s for _, s in random])
            if not (assume_convex or single):
                product.check_convex(self.budget.level, names[own])
            plan.append((Ray, product, own))
        elif single:
            plan.append((Quantile if random[0][0].smooth else Atom, *random[0]))
        elif rule == "ray" and random:
            raise UnsupportedEventError(
                "cuts='ray' follows the gradient of the probability, which discrete and sampled "
                "rows do not have. Use the default, cuts='auto', which solves them exactly."
            )
        else:
            plan += [(CUTTERS[type(law)], law, own) for law, own in random]
        return [(kind(law, self.budget, names[own]), own) for kind, law, own in plan]

    def _gather(self, field: str) -> Floats:
        every = np.empty(self.joint.size)
        for cutter, sides in self._cutters:
            every[sides] = getattr(cutter, field)
        return every

    def _note(self, cuts: list[Cut], sides: Ints) -> None:
        """Keep cuts for the history, turned from a law's sides to the user's rows."""
        joint = self.joint
        for cut in cuts:
            rows = joint.row[sides if cut.rows is None else sides[cut.rows]]
            normal = cut.normal / joint.unit[rows]
            if cut.rows is None:
                dense = np.bincount(rows, normal, minlength=joint.side.size)
                self._fresh.append(Cut(dense, float(cut.offset + dense @ joint.offset)))
            else:
                offset = cut.offset + normal * joint.offset[rows]
                self._fresh.append(replace(cut, normal=normal, offset=offset, rows=rows))
