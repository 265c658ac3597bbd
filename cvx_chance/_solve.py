"""The entry point: check the problem, run it, and publish the answer."""

from dataclasses import replace
from typing import Any
from weakref import WeakKeyDictionary

import cvxpy as cp
import numpy as np

from . import _cvxpy
from ._errors import UnsupportedEventError, warn
from ._model.graph import Evaluator, leaves
from ._model.probability import ChanceConstraint, Probability, contents, level_of, reading_of
from ._model.random import Random
from ._model.values import check_values
from ._result import Result, completed
from ._rewriting.memo import Memo
from ._rewriting.rewritten import Rewritten
from ._solving.best import maximise
from ._solving.instance import Memory
from ._solving.options import Options
from ._solving.run import Outcome, probabilities, run
from ._ticker import ticking

_MEMORIES: WeakKeyDictionary[cp.Problem, tuple[Memory, Memo]] = WeakKeyDictionary()


def solve(problem: cp.Problem, *constraints: cp.Constraint, **options: Any) -> Result:
    """Solve a problem with chance constraints, as ``problem.solve(method="chance")`` does.

    The loop stops when it holds a point that meets every level and a bound within ``gap`` of it.
    The status, value, variables and duals are then set. Bad input raises and changes nothing;
    numerical trouble is a status, with a warning.

    Parameters
    ----------
    problem : cp.Problem
        Any DCP problem, with chance constraints or with the objective ``cp.Maximize(prob(...))``.
    *constraints
        Constraints to add for this solve only.
    solver : str, optional
        Any CVXPY solver. By default HiGHS takes linear masters and Clarabel the others, and
        another installed solver steps in if they fail. It does so for a named solver too, unless
        that was given options.
    cuts : {"auto", "ray"}
        A cut a row, or the one cut a round of the 1969 algorithm.
    gap : float, optional
        The relative gap to close: 1e-6, or 1e-4 where a probability is integrated numerically.
    risk_tol : float, default 0.01
        The integration error allowed, at three standard errors, as a share of the risk (or of
        the probability, if that is the smaller).
    max_rounds : int, default 2000
    time_limit : float, optional
        In seconds. At either limit the status is ``user_limit``, and the bounds hold.
    assume_convex : bool, default False
        With ``cuts="ray"``, skip the concavity check, on your word that the set is convex.
    warm_start : bool, default True
        Keep the basis between rounds, and the cuts and basis between solves.
    verbose : bool, default False
        Print each round as it ends.
    progress : bool, optional
        Whether to show the bounds in one updating line on stderr. By default, in a terminal or
        notebook, once the solve has taken a few seconds.
    callback : callable, optional
        Called with each round's record. Raise StopIteration in it to stop as at a limit.
    rng : int or numpy.random.Generator, default 0
        Seeds the integration.
    **options
        CVXPY's ``ignore_dpp``, ``enforce_dpp``, ``canon_backend`` and ``solver_verbose`` work as
        they do there. Any other option goes to the solver.

    Returns
    -------
    Result
    """
    settings = Options.read(options)
    whole = _checked_problem(problem, constraints)
    fresh = Memory(), Memo()
    memory, memo = _MEMORIES.setdefault(problem, fresh) if settings.warm_start else fresh
    rewritten = Rewritten(whole, settings, memo)
    method = maximise if isinstance(whole.objective.expr, Probability) else run
    talks = settings.verbose or settings.solver_verbose
    with ticking(False if talks and settings.progress is None else settings.progress) as ticker:
        outcome = method(rewritten.problem, rewritten.options.showing(ticker), memory)
    outcome = rewritten.restored(outcome)
    result = replace(outcome.result, probabilities=probabilities(outcome.estimates))
    result = completed(result, outcome.point, outcome.relaxation)
    # Warnings come first: one that is turned into an error must leave everything as it was.
    _warn_about_levels(rewritten.problem)
    _warn_about_status(outcome)

    _cvxpy.assign(contents(whole)[0], outcome.point)
    originals = [*problem.constraints, *constraints]
    _cvxpy.assign_duals(originals, outcome.duals)
    evaluate = Evaluator()
    for event, estimate in outcome.estimates:
        if estimate.error:  # any other is cheap to work out again, and comes out the same
            reading_of(event).remember(estimate, evaluate)
    _cvxpy.publish(problem, result, outcome.point, outcome.duals)
    if settings.verbose:
        print(result)
    return result


def solve_method(problem: cp.Problem, solver: Any = None, **options: Any) -> float | None:
    """What ``problem.solve(method="chance")`` calls."""
    return solve(problem, solver=solver, **options).value


def check_problem(problem: Any) -> None:
    if not isinstance(problem, cp.Problem):
        raise TypeError(f"The first argument must be a cp.Problem, not {type(problem).__name__}.")


def _checked_problem(problem: cp.Problem, extra: tuple[cp.Constraint, ...] = ()) -> cp.Problem:
    """A new problem with the extra constraints, once nothing in it is misplaced."""
    check_problem(problem)
    for constraint in extra:
        if not isinstance(constraint, cp.Constraint):
            raise TypeError(
                f"Expected a constraint like prob(...) >= 0.95, not {type(constraint).__name__}. "
                "Unpack a list with *, and give options by name."
            )
    constraints = {c.id: as_chance(c) for c in (*problem.constraints, *extra)}.values()
    others = [c for c in constraints if not isinstance(c, ChanceConstraint)]
    objective = problem.objective
    if not (isinstance(objective, cp.Maximize) and isinstance(objective.expr, Probability)):
        others.append(objective)
    for part in others if _holds(others, Probability | Random) else ():
        if _holds([part], Probability):
            raise UnsupportedEventError(
                f"A probability can stand only in prob(...) >= level or as the whole of "
                f"cp.Maximize(prob(...)), not in: {part}"
            )
        if _holds([part], Random):
            raise UnsupportedEventError(
                f"A Random stands outside prob(...), in: {part}. Wrap a constraint as "
                "prob(...) >= level. In an objective, use the mean, or minimise a variable t under "
                "prob(cost <= t) >= level."
            )
    whole = cp.Problem(objective, list(constraints))
    check_values(contents(whole)[1])
    return whole


def _holds(parts: list[Any], kind: Any) -> bool:
    return any(isinstance(leaf, kind) for leaf in leaves(parts))


def as_chance(constraint: cp.Constraint) -> cp.Constraint:
    """``parameter <= prob(...)`` reaches us as CVXPY's own inequality."""
    if isinstance(constraint, cp.constraints.Inequality):
        level, event = constraint.args
        if isinstance(event, Probability):
            return ChanceConstraint(event, level, constraint.id)
    return constraint


def _warn_about_levels(problem: cp.Problem) -> None:
    for constraint in problem.constraints:
        if isinstance(constraint, ChanceConstraint):
            levels = level_of(constraint)
            if (level := np.min(levels)) < 0.5:
                warn(
                    f"The level {level:g} is the chance of success, not of failure. To fail at "
                    f"most {level:g} of the time, write prob(...) >= {1 - level:g}."
                )
            reading_of(constraint.event).rows().warn_about(np.max(levels))


def _warn_about_status(outcome: Outcome) -> None:
    result = outcome.result
    if result.status not in (cp.OPTIMAL, cp.INFEASIBLE, cp.UNBOUNDED):
        found = "the point meets the level" if outcome.point else "no feasible point was found"
        warn(
            f"{result.message} The status is {result.status}: the optimum is between "
            f"{result.lower_bound:.8g} and {result.upper_bound:.8g}, and {found}."
        )
