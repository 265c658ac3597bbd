"""Which solvers take a master, in the order in which they are tried."""

from typing import Any

import cvxpy as cp

from .. import _cvxpy
from .._errors import ChanceError
from .conic import Conic
from .highs import Highs
from .program import Program

Engine = Highs | Conic
_CONTINUOUS = (cp.CLARABEL, cp.ECOS, cp.SCS)
_INTEGER_CONIC = (cp.GUROBI, cp.SCIP, cp.MOSEK, cp.CPLEX, cp.XPRESS, cp.COPT)


class NoSolverError(ChanceError, cp.SolverError):
    """No solver fits: a bad value to this library, and a `SolverError` to CVXPY."""


def checked_solver(solver: Any) -> Any:
    if solver is None or _cvxpy.is_solver(solver):
        return solver
    if not isinstance(solver, str):
        raise TypeError(f"solver must be the name of a CVXPY solver, not {type(solver).__name__}.")
    if solver.upper() not in _cvxpy.installed_solvers():
        raise NoSolverError(
            f"The solver {solver} is not installed. Leave out solver=, or choose one of "
            f"{', '.join(_cvxpy.installed_solvers())}."
        )
    return solver.upper()


def choose(
    program: Program, solver: Any, options: dict[str, Any], warm_start: bool
) -> tuple[list[Engine], list[Engine]]:
    """The engines for continuous masters and for integer ones.

    The user's options are meant for the first solver, so those that stand in for it get none.
    """

    def build(names: list[Any], options: dict[str, Any]) -> list[Engine]:
        own = [options] + [{}] * len(names)
        return [
            Highs(given, warm_start)
            if name == cp.HIGHS and program.is_linear
            else Conic(name, given)
            for name, given in zip(names, own, strict=False)
        ]

    linear = [cp.HIGHS] if program.is_linear else []
    continuous = linear + [name for name in _CONTINUOUS if name in _cvxpy.installed_solvers()]
    if not program.integer.any():
        return build(continuous if solver is None else [solver], options), []
    if solver is None:
        integer = linear + [name for name in _INTEGER_CONIC if name in _cvxpy.installed_solvers()]
    else:
        integer = [solver] if not isinstance(solver, str) or _cvxpy.takes_integers(solver) else []
    if not integer or (solver == cp.HIGHS and not linear):
        cure = (
            "Leave out solver=, and HiGHS will take it."
            if linear
            else "It also has a quadratic or conic part, which HiGHS cannot take with integers: "
            "install SCIP (pip install pyscipopt), Gurobi or MOSEK."
        )
        raise NoSolverError(
            f"The problem has integer variables, or discrete or sampled rows, which need them, and "
            f"{'no installed solver can' if solver is None else f'{solver} cannot'} "
            f"solve it. {cure}"
        )
    # Relaxations need multipliers, which integer solvers often do not give.
    return build(continuous, {}), build(integer, options)
