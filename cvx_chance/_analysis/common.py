"""What the analyses share: setting one chance constraint apart from the rest of a problem."""

from typing import Any

import cvxpy as cp

from .._model.probability import ChanceConstraint


def check_constraint(constraint: Any) -> None:
    if not isinstance(constraint, ChanceConstraint):
        raise TypeError(
            f"Expected a chance constraint, prob(...) >= level, not {type(constraint).__name__}."
        )


def all_but(problem: cp.Problem, constraint: ChanceConstraint) -> list[cp.Constraint]:
    """The problem's other constraints."""
    if not isinstance(problem, cp.Problem):
        raise TypeError(f"The first argument must be a cp.Problem, not {type(problem).__name__}.")
    check_constraint(constraint)
    return [other for other in problem.constraints if other is not constraint]
