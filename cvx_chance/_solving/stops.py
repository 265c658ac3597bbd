"""The ways in which the loop ends, and what each tells the user."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import cvxpy as cp


@dataclass(frozen=True)
class Stop:
    status: str
    reason: str = ""


CLOSED = Stop(cp.OPTIMAL)
#: One run of the loop has done its part in a larger search.
MOVE_ON = Stop("")
STALLED = Stop(
    cp.SOLVER_ERROR,
    "The loop stalled: its cuts no longer move the bounds, within the accuracy of the solver. Try "
    "a larger gap, another solver, or better scaled data.",
)
CALLED_OFF = Stop(cp.USER_LIMIT, "Stopped by the callback.")
OUT_OF_NODES = Stop(cp.USER_LIMIT, "The integer search has used the nodes that it was given.")
UNCONFIRMED = Stop(cp.SOLVER_ERROR, "No point passed the final check; try another solver or rng.")
TOO_CLOSE_TO_CALL = Stop(
    cp.INFEASIBLE_INACCURATE,
    "The level is out of reach, or within the integration error of the best attainable. Lower the "
    "level or risk_tol; cp.Maximize(prob(...)) finds the best.",
)


def at_limit(option: str, value: float | None) -> Stop:
    return Stop(cp.USER_LIMIT, f"Stopped at {option}={value:g}; raise it to go on.")


def without_bound(solver: str) -> Stop:
    return Stop(
        cp.OPTIMAL_INACCURATE,
        f"There is no integer bound, since cvx_chance cannot read one from {solver}; the bound "
        "given is that of the problem without whole numbers. Use HiGHS, SCIP, SciPy or Gurobi.",
    )


def infeasible(status: str, rest_is_feasible: bool | None) -> Stop:
    """Say whether the level or the deterministic part is at fault."""
    if rest_is_feasible is False:
        return Stop(status, "The deterministic constraints cannot hold, whatever the level.")
    fault = "The level is out of reach, though the other constraints can hold."
    return Stop(
        status,
        f"{fault if rest_is_feasible else 'No point meets the level and the other constraints.'} "
        "Solve with the objective cp.Maximize(prob(...)) to find the best attainable level.",
    )


def with_point(stop: Stop, crossed: bool, errors: Sequence[float], risk_tol: float) -> Stop:
    """The final status, given a checked point and its integration errors as shares of the risk."""
    if stop.status == cp.SOLVER_ERROR:
        return replace(stop, status=cp.OPTIMAL_INACCURATE)
    if stop.status == cp.OPTIMAL and crossed:
        return Stop(cp.OPTIMAL_INACCURATE, "A feasible point undercuts the solver's bound.")
    if stop.status == cp.OPTIMAL and max(errors, default=0.0) > risk_tol:
        return Stop(
            cp.OPTIMAL_INACCURATE,
            f"The integration error reached {max(errors):.2g} of the risk, short of "
            f"risk_tol={risk_tol:g}, with the most points that fit in memory and time. It is "
            "counted against the point and in the bounds. Raise risk_tol to accept it.",
        )
    return stop
