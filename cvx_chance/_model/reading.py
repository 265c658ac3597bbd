"""What has been worked out about an event's inequalities, kept until its Parameters change."""

from collections.abc import Sequence

import cvxpy as cp
import numpy as np

from .. import _cvxpy
from .._laws.base import Accuracy
from .._laws.joint import Estimate
from .._laws.marginals import marginal_laws
from .._laws.structure import joint_law
from .._types import Floats
from .coefficients import RandomCoefficients
from .graph import Evaluator, leaves, of_kind
from .names import row_labels, row_names
from .outcomes import Outcomes
from .random import Random, source_of
from .rows import Limit, RandomLimits, Rows, SeparateLimits
from .split import Splitter
from .values import check_values, same_values, snapshot

_RISK_TOL = 0.005  # how well a probability is integrated when it is asked for outside a solve


class Reading:
    def __init__(self, inequalities: Sequence[cp.Constraint], separate: bool = False):
        self._inequalities, self._separate = inequalities, separate
        self._expressions = [inequality.expr for inequality in inequalities]
        self.leaves = leaves(inequalities)
        self.variables = of_kind(cp.Variable, self.leaves)
        self.randoms = of_kind(Random, self.leaves)
        self.parameters = [
            p for p in of_kind(cp.Parameter, self.leaves) if not isinstance(p, Random)
        ]
        #: The names of the draws, which are shorter than the formula.
        self.title = ", ".join(dict.fromkeys(r.name() for r in self.randoms)) or "certain rows"
        self._limits: list[Limit] = []
        #: The Parameters that multiply a draw.
        self._factors: list[cp.Parameter] = []
        self._rows: tuple[list[Floats], Rows] | None = None
        self._estimate: tuple[Rows, Floats, Estimate] | None = None

    def rows(self, splitter: Splitter | None = None) -> Rows:
        """The rows at the Parameters' current values. Events that share a splitter share work."""
        splitter = splitter or Splitter()
        if not self._limits:
            factors = (splitter.dependence(e).factors.values() for e in self._expressions)
            self._factors = of_kind(cp.Parameter, (p for own in factors for p in own))
            self._limits = [Limit.of(inequality, splitter) for inequality in self._inequalities]
        check_values(self._factors)
        given = snapshot(self._factors)
        if not (self._rows and same_values(given, self._rows[0])):
            self._rows = given, self._read(splitter)
        return self._rows[1]

    def labels(self) -> tuple[str, ...]:
        return row_labels(Splitter().matrix(self._expressions, self.randoms), self.randoms)

    def outcomes(self) -> Outcomes:
        if unset := self._unset():
            raise ValueError(f"{unset[0]} has no value. Solve the problem first, or set its value.")
        return Outcomes(self._inequalities, self.randoms)

    def values(self, evaluate: Evaluator | None = None) -> Floats | None:
        """The rows' `values` at the current point, if there is one."""
        return None if self._unset() else self.rows().values(evaluate or Evaluator())

    def estimate_at(self, values: Floats) -> Estimate:
        return self.rows().estimate(values, Accuracy(_RISK_TOL, np.random.default_rng(0)))

    def estimate(self) -> Estimate | None:
        """That of the current point, if there is one."""
        if (values := self.values()) is None:
            return None
        known = self._estimate
        if not (known and known[0] is self.rows() and np.array_equal(known[1], values)):
            known = self._estimate = self.rows(), values, self.estimate_at(values)
        return known[2]

    def remember(self, estimate: Estimate, evaluate: Evaluator) -> None:
        """Keep an estimate made elsewhere as that of the current point."""
        values = self.values(evaluate)
        self._estimate = None if values is None else (self.rows(), values, estimate)

    def _read(self, splitter: Splitter) -> Rows:
        matrix = splitter.matrix(self._expressions, self.randoms)
        if any(splitter.dependence(expression).bilinear for expression in self._expressions):
            return RandomCoefficients(self._limits, self._expressions, self.randoms, splitter)
        names = row_names(row_labels(matrix, self.randoms))
        sources = [*map(source_of, self.randoms)]
        if self._separate:
            return SeparateLimits(self._limits, marginal_laws(matrix, sources, names))
        return RandomLimits(self._limits, joint_law(matrix, sources, names))

    def _unset(self) -> list[str]:
        """The names of the variables and Parameters that have no value."""
        every = self.variables + self.parameters
        return [leaf.name() for leaf in every if not _cvxpy.has_value(leaf)]
