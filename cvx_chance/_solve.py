"""The entry point: check the problem, run it, and publish the answer."""

from typing import Any
from weakref import WeakKeyDictionary

import cvxpy as cp

from . import _cvxpy
from ._errors import warn
from ._result import Result, completed
from ._rewriting.memo import Memo
from ._solving.instance import Memory
from ._solving.options import Options
from ._solving.run import Outcome
from ._ticker import ticking
from ._vocabulary.problem import Written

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
        Seeds the integration and any sampling.
    scenarios : int, optional
        How many draws a sampled event is optimised on. By default, by its level and size.
    **options
        CVXPY's ``ignore_dpp``, ``enforce_dpp``, ``canon_backend`` and ``solver_verbose`` work as
        they do there. Any other option goes to the solver.

    Returns
    -------
    Result
    """
    settings = Options.read(options)
    check_problem(problem)
    for constraint in constraints:
        if not isinstance(constraint, cp.Constraint):
            raise TypeError(
                f"Expected a constraint like prob(...) >= 0.95, not {type(constraint).__name__}. "
                "Unpack a list with *, and give options by name."
            )
    every, fresh = [*problem.constraints, *constraints], (Memory(), Memo())
    memory, memo = _MEMORIES.setdefault(problem, fresh) if settings.warm_start else fresh
    written = Written(problem.objective, every, memo)
    talks = settings.verbose or settings.solver_verbose
    with ticking(False if talks and settings.progress is None else settings.progress) as ticker:
        outcome = written.solve(settings.showing(ticker), memory)
    result = completed(outcome.result, outcome.point, outcome.relaxation)
    # Warnings come first: one that is turned into an error must leave everything as it was.
    written.warn_about_levels()
    _warn_about_status(outcome)

    _cvxpy.assign(written.variables, outcome.point)
    _cvxpy.assign_duals(every, outcome.duals)
    written.remember()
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


def _warn_about_status(outcome: Outcome) -> None:
    result = outcome.result
    if result.status not in (cp.OPTIMAL, cp.INFEASIBLE, cp.UNBOUNDED):
        found = "the point meets the level" if outcome.point else "no feasible point was found"
        warn(
            f"{result.message} The status is {result.status}: the optimum is between "
            f"{result.lower_bound:.8g} and {result.upper_bound:.8g}, and {found}."
        )
