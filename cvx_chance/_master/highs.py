"""Linear masters on one HiGHS model, which keeps its basis as cuts are appended.

A new ``cp.Problem`` would compile again and start cold, so each round's changes go straight to the
model that HiGHS already holds.
"""

from dataclasses import dataclass
from typing import Any

import cvxpy as cp
import highspy
import numpy as np
from scipy import sparse

from .._laws.families import rank_among_equals
from .._types import Floats, Ints
from .program import INFEASIBLE_OR_UNBOUNDED, Effort, Program, Reply

_STATUSES = {
    "kOptimal": cp.OPTIMAL,
    "kModelEmpty": cp.OPTIMAL,
    "kInfeasible": cp.INFEASIBLE,
    "kUnbounded": cp.UNBOUNDED,
    "kUnboundedOrInfeasible": INFEASIBLE_OR_UNBOUNDED,
    "kTimeLimit": cp.USER_LIMIT,
    "kIterationLimit": cp.USER_LIMIT,
    "kSolutionLimit": cp.USER_LIMIT,
}
_SETTINGS = {
    "output_flag": False,
    "small_matrix_value": 1e-12,
    "primal_feasibility_tolerance": 1e-9,
    "dual_feasibility_tolerance": 1e-9,
    "mip_feasibility_tolerance": 1e-7,
}


@dataclass(frozen=True)
class Basis:
    """A basis from an earlier solve. It is only ever a starting guess."""

    basis: Any
    shape: tuple[int, int]
    keys: Ints


class Highs:
    name = cp.HIGHS

    def __init__(self, options: dict[str, Any], warm_start: bool):
        self._options = {**options, **options.get("highs_options", {})}
        self._options.pop("highs_options", None)
        self._warm_start = warm_start
        self._highs = self._new_model()
        self._loaded: Program | None = None
        self._hint: tuple[Basis, Ints] | None = None

    def basis(self, keys: Ints) -> Basis | None:
        basis = self._highs.getBasis()
        if self._loaded is None or not basis.valid:
            return None
        return Basis(basis, self._loaded.A.shape, keys[: self._loaded.at_least.size])

    def start_from(self, basis: Basis, keys: Ints) -> None:
        self._hint = basis, keys

    def solve(self, program: Program, effort: Effort) -> Reply:
        if program.integer.any():
            # Branching leaves no useful basis, so it gets a model of its own.
            highs = self._new_model()
            _load(highs, program)
            return self._run(highs, program, effort)
        warm = self._warm_start and self._loaded is not None
        if warm:
            self._update(program)
        else:
            _load(self._highs, program)
            warm = self._use_hint(program)
        self._loaded = program
        reply = self._run(self._highs, program, effort)
        if warm and reply.status not in (cp.OPTIMAL, cp.USER_LIMIT):
            # An old basis can be ill-conditioned, so bad news is confirmed from a cold start.
            self._highs.clearSolver()
            reply = self._run(self._highs, program, effort)
        return reply

    def _new_model(self) -> Any:
        highs = highspy.Highs()
        for name, value in {**_SETTINGS, **self._options}.items():
            if highs.setOptionValue(name, value) == highspy.HighsStatus.kError:
                raise ValueError(
                    f"{name}={value!r} is not an option of cvx_chance, and HiGHS does not accept "
                    "it either. help(cvx_chance.solve) lists the options."
                )
        return highs

    def _update(self, new: Program) -> None:
        highs, old = self._highs, self._loaded
        assert old is not None
        assert new.A is old.A
        known = old.at_least.size
        if new.at_least.size > known:
            added = new.cuts[known:]
            count = added.shape[0]
            lower, upper = new.at_least[known:], np.full(count, np.inf)
            highs.addRows(count, lower, upper, added.nnz, added.indptr, added.indices, added.data)
        lower, upper = _row_bounds(new)
        rows = np.flatnonzero(np.append(new.b != old.b, new.at_least[:known] != old.at_least))
        if rows.size:
            highs.changeRowsBounds(rows.size, rows, lower[rows], upper[rows])
        columns = np.flatnonzero((new.lower != old.lower) | (new.upper != old.upper))
        if columns.size:
            highs.changeColsBounds(columns.size, columns, new.lower[columns], new.upper[columns])
        if new.c is not old.c:
            highs.changeColsCost(new.c.size, np.arange(new.c.size), new.c)

    def _use_hint(self, program: Program) -> bool:
        hint, self._hint = self._hint, None
        if hint is None or hint[0].shape != program.A.shape:
            return False
        (old, keys), own = hint, program.b.size
        # The k-th cut on a column takes the place of the k-th cut on it before; new cuts are slack.
        statuses = old.basis.row_status
        before = dict(zip(_places(old.keys), statuses[own:], strict=True))
        slack = highspy.HighsBasisStatus.kBasic
        basis = highspy.HighsBasis()
        basis.col_status = old.basis.col_status
        basis.row_status = statuses[:own] + [before.get(place, slack) for place in _places(keys)]
        return self._highs.setBasis(basis) == highspy.HighsStatus.kOk

    def _run(self, highs: Any, program: Program, effort: Effort) -> Reply:
        limits = {
            "time_limit": highs.getRunTime() + effort.seconds,
            "mip_rel_gap": effort.relative_gap,
            "mip_abs_gap": effort.absolute_gap,
        }
        for name in limits.keys() - self._options.keys():
            highs.setOptionValue(name, limits[name])
        highs.run()
        status = _STATUSES.get(highs.getModelStatus().name, cp.SOLVER_ERROR)
        info, solution = highs.getInfo(), highs.getSolution()
        iterations = max(info.simplex_iteration_count, 0)
        if program.integer.any() and status in (cp.OPTIMAL, cp.USER_LIMIT):
            x = np.array(solution.col_value) if info.primal_solution_status == 2 else None
            return Reply(status, x, bound=info.mip_dual_bound, iterations=iterations)
        if status != cp.OPTIMAL:
            return Reply(status, iterations=iterations)
        duals, own = np.array(solution.row_dual), program.b.size
        x = np.array(solution.col_value)
        return Reply(status, x, -duals[:own], duals[own:], iterations=iterations)


def _places(keys: Ints) -> list[int]:
    return (keys * 2**24 + rank_among_equals(keys)).tolist()


def _row_bounds(program: Program) -> tuple[Floats, Floats]:
    zero = program.cones.zero
    lower = np.concatenate([program.b[:zero], np.full(program.b.size - zero, -np.inf)])
    upper = np.append(program.b, np.full(program.at_least.size, np.inf))
    return np.append(lower, program.at_least), upper


def _load(highs: Any, program: Program) -> None:
    matrix = sparse.vstack([program.A, program.cuts], format="csr")
    highs.passModel(
        *matrix.shape[::-1],
        matrix.nnz,
        int(highspy.MatrixFormat.kRowwise),
        int(highspy.ObjSense.kMinimize),
        program.offset,
        program.c,
        program.lower,
        program.upper,
        *_row_bounds(program),
        matrix.indptr,
        matrix.indices,
        matrix.data,
        program.integer.astype(np.int32),
    )
