"""The entry point: check the problem, run it, and publish the answer."""

import time
from typing import Any
from weakref import WeakKeyDictionary

import cvxpy as cp

from . import _cvxpy
from ._errors import warn
from ._loop.instance import WarmStart
from ._loop.options import Options
from ._loop.placement import placement_for
from ._loop.progress import Outcome
from ._loop.stops import VALUE_OF_VERDICT
from ._model.task import Sense
from ._result import Result
from ._solving.memo import Memo
from ._ticker import ticking
from ._vocabulary.problem import ChanceProblem

#: What is kept of each problem between solves.
_KEPT: WeakKeyDictionary[cp.Problem, tuple[WarmStart, Memo]] = WeakKeyDictionary()


def solve(problem: cp.Problem, *constraints: cp.Constraint, **options: Any) -> Result:
    """Solve a problem with chance constraints, and return the result with bounds on the optimum.

    ``problem.solve(method="chance", **options)`` does the same, and returns only the value.

    The solve goes in rounds. It stops when it holds a solution that meets every level, and a bound
    within `gap` of that solution's value. The problem's status and value, the variables and the
    duals are then set, as in CVXPY. Bad input raises an error and changes nothing; numerical
    trouble is reported as a status, with a warning.

    Parameters
    ----------
    problem : cp.Problem
        Any DCP problem, with or without integer variables. It may also have chance constraints,
        `quantile` and ``cp.log(prob(...))`` terms, or a probability as its whole objective.
    *constraints : cp.Constraint
        Constraints to add for this solve only.
    solver : str, optional
        Any CVXPY solver, for the ordinary problems that each round solves. By default HiGHS takes
        the linear ones and Clarabel the others, and another installed solver steps in if they fail.
        It does so for a named solver too, unless that was given options.
    cuts : {"auto", "ray"}, default "auto"
        "auto" adds a cutting plane for each row of an event. "ray" adds one a round, by the
        algorithm of Bochkareva [1]_, which suits a few rows.
    gap : float, optional
        The relative gap to close: 1e-6, or 1e-4 where a probability is integrated numerically.
    risk_tol : float, default 0.01
        The error allowed in integrating or sampling a probability, at three standard errors, as a
        share of the risk (or of the probability, if that is the smaller).
    max_rounds : int, default 2000
        The most rounds to take. At this limit the status is ``user_limit``, and the bounds hold.
    time_limit : float, optional
        In seconds, with the same status at the limit. A problem that is not convex may use all of
        this time to narrow its bounds.
    assume_convex : bool, default False
        With ``cuts="ray"``, skip the concavity check, on your word that the feasible set is convex.
    warm_start : bool, default True
        Keep the solver's basis between rounds, and the cuts and basis between solves.
    verbose : bool, default False
        Print each round as it ends, and then the result.
    progress : bool, optional
        Whether to show the bounds in one updating line on stderr. By default, in a terminal or
        notebook, once the solve has taken a few seconds.
    callback : callable, optional
        Called with each round's record, as found in ``Result.history``. Raise `StopIteration` in it
        to stop as at a limit.
    rng : int or numpy.random.Generator, default 0
        Seeds the integration and any sampling.
    scenarios : int, optional
        How many draws a sampled event is optimised on. By default, chosen by its level and size.
    **options
        CVXPY's ``ignore_dpp``, ``enforce_dpp``, ``canon_backend`` and ``solver_verbose`` work as
        they do there. Any other option goes to the solver.

    Returns
    -------
    Result
        The status, the value, the bounds, each event's probability, and a record of each round.

    Raises
    ------
    NotConvexError
        If an inequality in `prob` is not convex for each draw, or a distribution lacks a concavity
        that the model needs.
    UnsupportedEventError
        If a `Random` or a probability stands where it cannot, or an event is too large.
    TypeError, ValueError
        If an argument or an option is invalid.

    Warns
    -----
    ChanceWarning
        If the status is not ``optimal``, ``infeasible`` or ``unbounded``, or if the model seems
        mistaken, as with a level under 0.5.

    See Also
    --------
    validate : Check the solution by simulation, or on held-out data.
    frontier : Solve at several levels.
    compare : Solve with the usual shortcuts too.

    Notes
    -----
    Where the points that meet a level form a convex set, cutting planes approach it from outside,
    and the optimum is found. That covers most random right sides, and one row with normal or
    multivariate t coefficients. Scenarios, and independent right sides with a second hump, are
    solved to the optimum with binary variables, given time. Several rows with normal coefficients
    get a locally best solution, and any other event is sampled, down to a risk of 1e-9. In those
    cases the solution still meets the level, but the bounds may stay apart, and the status is then
    ``optimal_inaccurate``.

    References
    ----------
    .. [1] I. I. Bochkareva, "An algorithm for one class of stochastic programming problems with
       probabilistic constraints", 1969 (in Russian).

    Examples
    --------
    A refinery buys two crude oils, and must meet two uncertain demands together 95% of the time:

    >>> import cvxpy as cp
    >>> import numpy as np
    >>> import cvx_chance as cc
    >>> from scipy import stats
    >>> crude = cp.Variable(2, nonneg=True)
    >>> yields = np.array([[2, 6], [3, 3]])
    >>> demand = cc.Random(stats.norm([180, 162], [12, 9]))
    >>> service = cc.prob(yields @ crude >= demand) >= 0.95
    >>> problem = cp.Problem(cp.Minimize([2, 3] @ crude), [cp.sum(crude) <= 100, service])
    >>> result = cc.solve(problem)
    >>> print(result.status, f"{result.value:.2f}, {service.probability:.3f}")
    optimal 140.58, 0.950

    The same through CVXPY's own method, and then with a further constraint for one solve:

    >>> print(f"{problem.solve(method='chance'):.2f}")
    140.58
    >>> print(cc.solve(problem, cp.sum(crude) <= 55).status)
    infeasible
    """
    started = time.perf_counter()
    settings = Options.read(options)
    placement_for(settings)  # raises if the cuts are not known
    check_problem(problem)
    for constraint in constraints:
        if not isinstance(constraint, cp.Constraint):
            raise TypeError(
                f"Expected a constraint like prob(...) >= 0.95, not {type(constraint).__name__}. "
                "Unpack a list with *, and give options by name."
            )
    all_constraints = [*problem.constraints, *constraints]
    kept = (WarmStart(), Memo())
    warm_start, memo = _KEPT.setdefault(problem, kept) if settings.warm_start else kept
    chance_problem = ChanceProblem(problem.objective, all_constraints, memo)

    shows_progress = settings.progress
    if shows_progress is None and (settings.verbose or settings.solver_verbose):
        shows_progress = False
    with ticking(shows_progress) as ticker:
        checked = chance_problem.solve(settings.showing(ticker), warm_start)
    outcome = checked.outcome
    probabilities = chance_problem.probabilities(checked)
    result = _result(outcome, chance_problem.sense, probabilities, time.perf_counter() - started)

    # Warnings come first: one that is turned into an error must leave everything as it was.
    chance_problem.warn_about_levels(checked)
    _warn_about_status(result, outcome)
    _cvxpy.assign(chance_problem.variables, outcome.point)
    _cvxpy.assign_duals(all_constraints, outcome.duals)
    chance_problem.remember(checked)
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


def _result(
    outcome: Outcome, sense: Sense, probabilities: tuple[tuple[str, float], ...], seconds: float
) -> Result:
    """Put an outcome in the terms of the user's objective. No `Result` is made anywhere else."""
    value = None
    lower = outcome.lower
    if outcome.value is not None:
        value = sense.objective_at(outcome.value)
        lower = min(lower, outcome.value)
    elif outcome.status in VALUE_OF_VERDICT:
        value = sense.sign * VALUE_OF_VERDICT[outcome.status]
    lower_bound, upper_bound = sense.bounds(lower, outcome.upper)
    if outcome.status in (cp.INFEASIBLE, cp.UNBOUNDED):
        lower_bound = upper_bound = sense.sign * VALUE_OF_VERDICT[outcome.status]
    return Result(
        status=outcome.status,
        value=value,
        lower_bound=lower_bound,
        upper_bound=upper_bound,
        gap=outcome.gap,
        history=outcome.history,
        message=outcome.message,
        probabilities=probabilities,
        solver=outcome.solver,
        seconds=seconds,
        _point=outcome.point,
        integration_gap=outcome.integration_gap,
        _relaxation=outcome.relaxation,
        scenarios=outcome.scenarios,
    )


def _warn_about_status(result: Result, outcome: Outcome) -> None:
    if outcome.fixed_words:
        warn(
            "The point meets the level, and the optimum is between the bounds, which have not met: "
            f"the status is {result.status}. {outcome.fixed_words} "
            "The figures are in result.message."
        )
    elif result.status not in (cp.OPTIMAL, cp.INFEASIBLE, cp.UNBOUNDED):
        plan = "the point meets the level" if outcome.point else "no feasible point was found"
        warn(
            f"{result.message} The status is {result.status}: the optimum is between "
            f"{result.lower_bound:.8g} and {result.upper_bound:.8g}, and {plan}."
        )
