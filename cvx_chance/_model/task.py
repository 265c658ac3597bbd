"""A problem in the loop's terms."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import cvxpy as cp

from .._types import Floats, Numbers
from .graph import leaves, of_kind
from .rows import Limit, Rows


@dataclass(frozen=True, eq=False)
class Decided:
    """A level that the model decides, by an allowance for the load or else for the risk."""

    allowance: Limit
    #: For an allowance of risk, the least level that each row can have.
    least: Floats | None = None


@dataclass(frozen=True, eq=False)
class Requirement:
    """Rows that must meet a level. ``source`` names them in the history."""

    source: int
    rows: Rows
    level: Numbers | Decided


@dataclass(frozen=True)
class Task:
    objective: cp.Minimize | cp.Maximize
    certain: list[cp.Constraint]
    requirements: list[Requirement]
    #: All that are to be given a value, and all whose values are read.
    variables: list[cp.Variable]
    parameters: list[cp.Parameter]

    def with_more(
        self,
        objective: cp.Minimize | cp.Maximize,
        certain: Sequence[cp.Constraint] = (),
        requirements: Sequence[Requirement] = (),
    ) -> "Task":
        """With another objective. Any new variable must be in that or in ``certain``."""
        return replace(
            self,
            objective=objective,
            certain=[*self.certain, *certain],
            requirements=[*self.requirements, *requirements],
            variables=of_kind(cp.Variable, [*self.variables, *leaves([objective, *certain])]),
        )
