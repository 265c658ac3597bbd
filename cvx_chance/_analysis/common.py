"""What the analyses share: setting one chance constraint apart from the rest of a problem."""

from typing import Any

import cvxpy as cp

from .._model.probability import ChanceConstraint
from .._solving.solve import check_problem


def check_constraint(constraint: Any) -> None:
    if not isinstance(constraint, ChanceConstraint):
        raise TypeError(
            f"Expected a chance constraint, prob(...) >= level, not {type(constraint).__name__}."
        )


def all_but(problem: cp.Problem, constraint: ChanceConstraint) -> list[cp.Constraint]:
    """The problem's other constraints."""
    check_problem(problem)
    check_constraint(constraint)
    return [other for other in problem.constraints if other is not constraint]
