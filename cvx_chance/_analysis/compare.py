"""The exact answer beside the usual shortcuts."""

from collections.abc import Callable
from dataclasses import astuple, dataclass
from typing import Any

import cvxpy as cp

from .._errors import UnsupportedEventError
from .._model.probability import ChanceConstraint, Probability, level_of
from .._solve import solve
from .._tables import Tabular
from .common import all_but, checked_constraint, left_as_it_was


@dataclass(frozen=True)
class Entry:
    """One model's optimum, and the true joint probability at its point."""

    model: str
    value: float | None
    probability: float | None
    status: str


@dataclass(frozen=True, repr=False)
class Comparison(Tabular):
    """Index it by "mean value", "each row", "Bonferroni" or "exact"."""

    entries: tuple[Entry, ...]

    def __getitem__(self, model: str) -> Entry:
        return {entry.model: entry for entry in self.entries}[model]

    def _table(self) -> tuple[list[str], list[tuple[Any, ...]]]:
        return ["model", "value", "joint probability", "status"], [*map(astuple, self.entries)]


def compare(problem: cp.Problem, constraint: ChanceConstraint, **options: Any) -> Comparison:
    """Solve four versions of one chance constraint, and leave the problem as it was.

    They are: every draw at its mean; each row at the level; each row at an equal share of the risk
    (Bonferroni); and the joint constraint itself. ``options`` are as for `solve`.
    """
    constraint = checked_constraint(constraint)
    others, level = all_but(problem, constraint), level_of(constraint)
    event = Probability(constraint.event.inequalities)

    def entry(model: str, version: cp.Constraint) -> Entry:
        result = solve(cp.Problem(problem.objective, [*others, version]), **options)
        return Entry(model, result.value, event.value, result.status)

    def shortcut(model: str, rows: Callable[[], list[cp.Constraint]]) -> Entry:
        try:
            # As the certain rows of an event, they lose no atom to a solver's round-off.
            return entry(model, Probability(rows()) >= 0.5)
        except UnsupportedEventError:
            return Entry(model, None, None, "undefined")

    whole = cp.Problem(problem.objective, [*others, constraint])
    with left_as_it_was(whole):
        exact = entry("exact", event >= level)
        shortcuts = (
            shortcut("mean value", event.at_mean),
            shortcut("each row", lambda: event.each_row(level)),
            shortcut("Bonferroni", lambda: event.bonferroni(level)),
        )
    return Comparison((*shortcuts, exact))
