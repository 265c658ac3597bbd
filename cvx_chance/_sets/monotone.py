"""Rows with random limits, whose probability rises with each row: a cutter a law, on one budget."""

from dataclasses import replace
from typing import Any

import numpy as np

from .._cuts.bands import Bands
from .._cuts.base import Bends, Budget, Curvature, Cut, Cutter, Lattice
from .._cuts.correlated import Planes
from .._cuts.counts import Counts
from .._cuts.floors import Atom, Quantile
from .._cuts.mixing import BandMixing, Mixing
from .._cuts.ray import Ray, step_to_boundary
from .._cuts.tangents import Tangents
from .._cuts.two_tails import TwoTails, has_convex_tails
from .._errors import UnsupportedEventError
from .._laws.base import Law
from .._laws.independent import Continuous, ContinuousBands, Discrete, DiscreteBand
from .._laws.joint import Estimate
from .._laws.normal import Integrated
from .._laws.product import Product
from .._laws.scenarios import Scenarios
from .._model.graph import Evaluator
from .._model.rows import RandomLimits, measure
from .._types import Floats, Ints
from .base import ChanceSet, Context, Evaluation, Step

CUTTERS: dict[type[Law], type[Cutter]] = {
    Continuous: Tangents,
    ContinuousBands: Bands,
    Integrated: Planes,
    Discrete: Counts,
    DiscreteBand: BandMixing,
    Scenarios: Mixing,
}
_INSIDE = 1e-8  # of the budget: a cover aims this far inside, lest a solver's round-off leave it
_FAR = 100  # spreads: where a side that has no limit is taken to stand


def _cutter(law: Law, level: float) -> type[Cutter]:
    quick = isinstance(law, ContinuousBands) and has_convex_tails(law, level)
    return TwoTails if quick else CUTTERS[type(law)]


class MonotoneSet(ChanceSet):
    def __init__(self, rows: RandomLimits, level: float, context: Context):
        super().__init__(rows, level, context)
        self.links = self._limits = rows.limits
        self._joint = joint = rows.joint
        self._law = law = joint.law.prepared(level, context.accuracy)
        self._budget, pool = Budget(level, law.parts, context.pool), context.pool
        first_column = pool.lower.size
        self._cutters = self._choose()
        self._own_columns = np.arange(first_column, pool.lower.size)
        self.patience = max(cutter.patience for cutter, _ in self._cutters)
        self.integrated = law.integrated
        counts = [own for cutter, _ in self._cutters if (own := cutter.curve_counts) is not None]
        self.curve_counts = sum(counts, ()) if len(counts) == len(self._cutters) else None

        # Each side is ``shift + spread * v[column]``, and each row follows from its side.
        self._smooth = law.per_side([own.smooth for own in law.laws])
        self._columns = self._gather("columns").astype(np.intp)
        self._shift, self._spread = self._gather("shift"), self._gather("spread")
        self.columns, self.offset = self._columns[joint.side], joint.rows(self._shift)
        self.unit = joint.unit * self._spread[joint.side]
        self.spreads = self.unit * self._smooth[joint.side]

        shares = np.concatenate([cutter.shares for cutter, _ in self._cutters])
        self._budget_cut = len(pool)
        if shares.size:
            pool.add(shares, -1.0, -law.parts, rate=1 / (level * self._budget.unit))
        self._safe: Floats | None = None
        self._new_cuts: list[Cut] = []

    def start(self, lattice: Lattice) -> None:
        joint, earlier = self._joint, self.context.earlier
        origin = ((lattice.origin - joint.offset) / joint.unit)[joint.row]
        step = (lattice.step / joint.unit)[joint.row] * (np.bincount(joint.side) == 1)
        for index, (cutter, sides) in enumerate(self._cutters):
            own = Lattice(origin[sides], step[sides])
            self._note(cutter.start(earlier[index] if earlier else None, own), sides)

    def evaluate(self, evaluate: Evaluator, columns: Floats) -> Evaluation:
        joint, (values, sizes) = self._joint, measure(self._limits, evaluate)
        atoms = np.full(self._law.size, -np.inf)
        for cutter, sides in self._cutters:
            atoms[sides] = cutter.atoms_reached(columns)
        with np.errstate(invalid="ignore"):
            clearance = values - joint.rows(atoms)
        load = self._law.load(joint.sides(joint.forgiving(values, sizes)))
        return Evaluation(values, columns, load, clearance, sizes + abs(joint.offset))

    def cut(self, at: Evaluation) -> None:
        y = self._sides(at)
        for cutter, sides in self._cutters:
            self._note(cutter.cut(y[sides], at.columns), sides)

    def cut_on_boundary(self, at: Evaluation) -> None:
        y = self._sides(at)
        for cutter, sides in self._cutters:
            self._note(cutter.cut_on_boundary(y[sides], at.columns), sides)

    def curvatures(self) -> list[Curvature]:
        return [model for cutter, _ in self._cutters if (model := cutter.curvature())]

    def bends(self) -> list[Bends]:
        return [own for cutter, _ in self._cutters for own in cutter.bends()]

    def cut_at_costs(self, columns: Floats, costs: Floats) -> None:
        for cutter, sides in self._cutters:
            self._note(cutter.cut_at_costs(columns, costs), sides)

    def cut_at_cheapest(self, costs: Floats, multipliers: Floats) -> None:
        for cutter, sides in self._cutters:
            if cutter.curve_counts:
                multipliers[self._budget_cut], cuts = cutter.cut_at_cheapest(costs)
                self._note(cuts, sides)

    def cover(self, at: Evaluation, evenly: bool) -> tuple[Ints, Floats] | None:
        """Raise all smooth sides from the last boundary point, or from equal shares of the risk."""
        y, smooth, spread = self._sides(at), self._smooth, self._spread
        y = np.where(smooth, self._shift, y) if evenly else self._on_boundary(y)
        total = self._budget.total * (1 - _INSIDE)
        if self._law.load(y) > total:
            step = step_to_boundary(self._law.load, y, spread * smooth, spread, total)
            if step is None:
                return None
            y = y + step * spread * smooth
        return self._columns[smooth], (y - self._shift)[smooth] / spread[smooth]

    def safe_values(self) -> Floats:
        """Bonferroni's."""
        if self._safe is None:
            sides = sum(law.size for law in self._law.laws if law.parts)
            level = 1 - (1 - self.level) / sides if sides > 1 else self.level
            self._safe = self._joint.rows(self._law.floors(level))
        return self._safe

    def least_values(self) -> Floats:
        return self._joint.rows(self._law.floors(self.level))

    def evaluate_safe(self, evaluate: Evaluator, columns: Floats) -> Evaluation:
        joint, (values, sizes) = self._joint, measure(self._limits, evaluate)
        load = self._law.most_load(joint.sides(joint.forgiving(values, sizes)))
        with np.errstate(invalid="ignore"):
            clearance = np.where(self._smooth[joint.side], np.inf, values - self.safe_values())
        return Evaluation(values, columns, load, clearance, sizes + abs(joint.offset))

    def estimate(self, evaluate: Evaluator) -> Estimate:
        y = self._joint.sides(self.rows.values(evaluate))
        return Estimate.of(self._law, y, self.context.accuracy)

    def sharpen(self, at: Evaluation) -> None:
        self._law.sharpen(self._sides(at))

    def level_multiplier(self, of_links: Floats, of_cuts: Floats) -> float:
        return self.context.pool.rate_of(of_cuts, self._own_columns)

    def memory(self) -> list[Any]:
        return [cutter.memory() for cutter, _ in self._cutters]

    def report(self, source: int, at: Evaluation) -> Step:
        step = next((cutter.step for cutter, _ in self._cutters if cutter.step is not None), None)
        z = (
            None
            if step is None
            else self._joint.rows(self._on_boundary(self._joint.sides(at.values)))
        )
        cuts, self._new_cuts = tuple(self._new_cuts), []
        return replace(super().report(source, at), step=step, z=z, cuts=cuts)

    def _sides(self, at: Evaluation) -> Floats:
        """Outside a row's domain the master's value stands in, and for no limit a far one."""
        assert at.sizes is not None
        y = self._joint.sides(self._joint.forgiving(at.values, at.sizes - abs(self._joint.offset)))
        own = self._shift + self._spread * (at.columns[self._columns] + _FAR * (y == np.inf))
        return np.where(np.isfinite(y), y, own)

    def _on_boundary(self, y: Floats) -> Floats:
        y = y.copy()
        for cutter, sides in self._cutters:
            if cutter.boundary is not None:
                y[sides] = cutter.boundary
        return y

    def _choose(self) -> list[tuple[Cutter, Ints]]:
        sides = [np.arange(span.start, span.stop) for span in self._law.spans]
        pairs, names = list(zip(self._law.laws, sides, strict=True)), self._joint.names
        names, whole = names[self._joint.row], self.context.whole
        plan: list[tuple[type[Cutter], Law, Ints]] = [(Atom, *p) for p in pairs if not p[0].parts]
        random = [pair for pair in pairs if pair[0].parts]
        single = sum(law.size for law, _ in random) == 1
        if whole and random and all(law.smooth for law, _ in random):
            product, own = Product([law for law, _ in random]), np.hstack([s for _, s in random])
            if not (self.context.assume_convex or single):
                product.check_convex(self.level, names[own])
            plan.append((Ray, product, own))
        elif single:
            plan.append((Quantile if random[0][0].smooth else Atom, *random[0]))
        elif whole and random:
            raise UnsupportedEventError(
                "cuts='ray' follows the gradient of the probability, which discrete and sampled "
                "rows do not have. Use the default, cuts='auto', which solves them exactly."
            )
        else:
            plan += [(_cutter(law, self.level), law, own) for law, own in random]
        return [(kind(law, self._budget, names[own]), own) for kind, law, own in plan]

    def _gather(self, field: str) -> Floats:
        every = np.empty(self._law.size)
        for cutter, sides in self._cutters:
            every[sides] = getattr(cutter, field)
        return every

    def _note(self, cuts: list[Cut], sides: Ints) -> None:
        """Keep cuts for the history, turned from a law's sides to the user's rows."""
        joint = self._joint
        for cut in cuts:
            rows = joint.row[sides if cut.rows is None else sides[cut.rows]]
            normal = cut.normal / joint.unit[rows]
            if cut.rows is None:
                dense = np.bincount(rows, normal, minlength=joint.side.size)
                self._new_cuts.append(Cut(dense, float(cut.offset + dense @ joint.offset)))
            else:
                offset = cut.offset + normal * joint.offset[rows]
                self._new_cuts.append(replace(cut, normal=normal, offset=offset, rows=rows))
