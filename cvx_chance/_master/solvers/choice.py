"""Which solvers take a master, in the order in which they are tried."""

from dataclasses import dataclass, field
from typing import Any

import cvxpy as cp
import numpy as np

from ... import _cvxpy
from ..._errors import ChanceError
from ..program import Program
from .adapters import ADAPTERS
from .base import Solver
from .conic import Conic
from .highs import Highs
from .outer import OuterApproximation

#: The adapters that hold a linear program themselves, rather than going through CVXPY.
_DIRECT = {cp.HIGHS: Highs}
_CONTINUOUS = (cp.CLARABEL, cp.ECOS, cp.SCS)
_INTEGER = (cp.GUROBI, cp.SCIP, cp.MOSEK, cp.CPLEX, cp.XPRESS, cp.COPT)
_MANY_ROWS = 300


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


@dataclass(frozen=True)
class Choice:
    """What the user asked for. The options are meant for the first solver alone."""

    solver: Any = None
    options: dict[str, Any] = field(default_factory=dict)
    warm_start: bool = True
    verbose: bool = False

    def for_master(self, program: Program) -> list[Solver]:
        """A named solver, or else the defaults. Continuous programs get helpers after either."""
        integer = program.integer.any()
        defaults = self._defaults(program, _INTEGER if integer else _CONTINUOUS)
        first = self.solver or next(iter(defaults), None)
        solver = None if first is None else self._adapter(first, program, self.options)
        if solver is None or not solver.takes(program):
            raise NoSolverError(_refusal(program, solver, defaults))
        others = [] if integer and self.solver else [name for name in defaults if name != first]
        return [solver, *(self._adapter(name, program, {}) for name in others)]

    def helpers(self, program: Program) -> list[Solver]:
        """The solvers of an integer program's continuous parts, which need multipliers."""
        names = self._defaults(program.relaxed(), _CONTINUOUS)
        return [self._adapter(name, program, {}) for name in names]

    def for_steps(self, program: Program, first: Solver, rows: int, priced: bool) -> Solver:
        """The first solver, unless that is our own choice of the simplex method, and slow.

        Sparse columns that are no network fill in its bases, and each round then costs many
        pivots. Many long columns would slow an interior-point method more. Where risk is
        ``priced``, the optimum is flat, and a vertex places it poorly.
        """
        if self.solver or self.options or first.interior:
            return first
        columns, entries = np.count_nonzero(~program.pooled), program.A.nnz - rows
        fills = 4 * columns < entries < 50 * columns and columns < 10 * rows
        return self.for_models() if priced or (fills and rows >= _MANY_ROWS) else first

    def for_models(self) -> Solver:
        """The solver of the curved programs that place cuts."""
        return ADAPTERS[cp.CLARABEL](cp.CLARABEL, {}, self.verbose)

    def _defaults(self, program: Program, names: tuple[str, ...]) -> list[str]:
        installed = [name for name in names if name in _cvxpy.installed_solvers()]
        able = [name for name in installed if self._adapter(name, program, {}).takes(program)]
        if program.is_linear:
            return [*_DIRECT, *able]
        return able + [cp.HIGHS] * bool(program.integer.any())

    def _adapter(self, solver: Any, program: Program, options: dict[str, Any]) -> Solver:
        if program.is_linear and solver in _DIRECT:
            return _DIRECT[solver](options, self.verbose, self.warm_start)
        if solver == cp.HIGHS and program.integer.any():
            return OuterApproximation(options, self.verbose)
        return ADAPTERS.get(solver, Conic)(solver, options, self.verbose)


def _refusal(program: Program, solver: Solver | None, defaults: list[str]) -> str:
    who = "no installed solver can" if solver is None else f"{solver.name} cannot"
    cure = (
        f"Leave out solver=, and {defaults[0]} will take it." if defaults else "Install Clarabel."
    )
    if not program.integer.any():
        return f"The problem has a quadratic or conic part, and {who} solve it. {cure}"
    return (
        "The problem has integer variables, or discrete or sampled rows, which need them, and "
        f"{who} solve it. {cure}"
    )
