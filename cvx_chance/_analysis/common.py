"""What the analyses share: setting one chance constraint apart from the rest of a problem."""

from contextlib import AbstractContextManager
from typing import Any

import cvxpy as cp

from .. import _cvxpy
from .._model.probability import ChanceConstraint, contents
from .._solve import as_chance, check_problem


def checked_constraint(constraint: Any) -> ChanceConstraint:
    chance = as_chance(constraint)
    if not isinstance(chance, ChanceConstraint):
        raise TypeError(
            f"Expected a chance constraint, prob(...) >= level, not {type(constraint).__name__}."
        )
    return chance


def all_but(problem: cp.Problem, constraint: ChanceConstraint) -> list[cp.Constraint]:
    """The problem's other constraints."""
    check_problem(problem)
    return [other for other in problem.constraints if other.id != constraint.id]


def left_as_it_was(problem: cp.Problem) -> AbstractContextManager[None]:
    """Put back everything that a solve writes to: the variables and the duals."""
    return _cvxpy.values_kept(contents(problem)[0] + _cvxpy.dual_variables(problem.constraints))
