"""HiGHS, called directly on linear programs with or without integers.

A new `cp.Problem` would compile again and start cold in every round. Here one HiGHS model is kept,
and each round's new cuts, bounds and costs go straight into it, so that the simplex method resumes
from its last basis. In the kept model, tangents to curves are columns (see `segments.py`).
"""

from dataclasses import dataclass, replace
from typing import Any

import cvxpy as cp
import highspy
import numpy as np
from scipy import sparse

from ..._arrays import rank_among_equals
from ..._pool import LEAST_KEPT_ENTRY, with_entries_raised
from ..._types import Floats, Ints
from ..program import INFEASIBLE_OR_UNBOUNDED, Effort, Program, Reply
from .base import Solver
from .segments import Segments
from .waiting import in_thread

_STATUSES = {
    "kOptimal": cp.OPTIMAL,
    "kModelEmpty": cp.OPTIMAL,
    "kInfeasible": cp.INFEASIBLE,
    "kUnbounded": cp.UNBOUNDED,
    "kUnboundedOrInfeasible": INFEASIBLE_OR_UNBOUNDED,
    "kTimeLimit": cp.USER_LIMIT,
    "kIterationLimit": cp.USER_LIMIT,
    "kSolutionLimit": cp.USER_LIMIT,
    "kObjectiveBound": cp.USER_LIMIT,
    "kObjectiveTarget": cp.USER_LIMIT,
}
_DEFAULT_SETTINGS = {
    "small_matrix_value": 1e-12,
    "primal_feasibility_tolerance": 1e-9,
    "dual_feasibility_tolerance": 1e-9,
    "mip_feasibility_tolerance": 1e-7,
    # Presolving again in mid-search can cut off the optimum, and gains little.
    "mip_allow_restart": False,
}
#: For an integer program with a known incumbent, where only the proof remains. Heuristics, and cuts
#: below the root, would then take most of the time, for little gain.
_PROOF_SETTINGS = {
    "mip_heuristic_run_rins": False,
    "mip_heuristic_run_rens": False,
    "mip_heuristic_run_root_reduced_cost": False,
    "mip_heuristic_run_feasibility_jump": False,
    "mip_heuristic_effort": 0.0,
    "mip_detect_symmetry": False,
    "mip_allow_cut_separation_at_nodes": False,
}
#: A matrix with no more entries than this gets through many nodes, where strong branching pays. A
#: larger one gets most of its bound from cuts at the root.
_MOST_FOR_STRONG_BRANCHING = 20_000
_SMALL_PROOF_SETTINGS = {"mip_pscost_minreliable": 1, "mip_pool_soft_limit": 10}
_LARGE_PROOF_SETTINGS = {"mip_pscost_minreliable": 0, "mip_pool_soft_limit": 200}
#: The presolve of an integer program can crash on a matrix with entries smaller than this.
_LEAST_SAFE_ENTRY = 1e-6
#: A solve with no more pivots than this is over before anyone would interrupt it.
_MOST_QUICK_PIVOTS = 2000
#: With any of these options, HiGHS may reach the optimum without the simplex method.
_OPTIONS_THAT_BYPASS_SIMPLEX = ("solver", "presolve", "icrash")


@dataclass(frozen=True)
class Basis:
    """An optimal basis, described so that a later solve with other cuts can use it as a guess."""

    #: The shape of the program's matrix A.
    shape: tuple[int, int]
    basic_columns: Ints
    basic_rows: Ints
    #: The basic pieces of curves, by `Segments.locations`.
    basic_pieces: tuple[Ints, Floats]
    #: The other cuts that were binding, by `_HighsForm.cut_keys`.
    binding_cuts: Ints


class _HighsForm:
    """A program as HiGHS holds it: ``row_lower <= matrix @ x <= row_upper``, with bounds on x.

    The rows are the program's, followed by the cuts that are not tangents. The columns are the
    program's, followed by the pieces of the curves, which ``matrix`` leaves out.
    """

    def __init__(self, program: Program, previous: "_HighsForm | None" = None):
        """``previous`` is the form of a program with the same A, whose matrix may be reused."""
        self.program = program
        self.segments = Segments(program)
        self.lower, self.upper = self.segments.bounds(program)
        #: The cuts that are held as rows.
        self.row_cuts = np.flatnonzero(np.isnan(program.touches))

        equation_count = program.cones.zero
        no_lower_limit = np.full(program.b.size - equation_count, -np.inf)
        at_least = program.at_least[self.row_cuts]
        self.row_lower = np.concatenate([program.b[:equation_count], no_lower_limit, at_least])
        self.row_upper = np.append(program.b, np.full(at_least.size, np.inf))

        self.matrix: sparse.csc_array
        if previous is not None and previous.row_cuts.size == self.row_cuts.size:
            self.matrix = previous.matrix
        else:
            rows = sparse.vstack([program.A, program.cuts[self.row_cuts]], format="csr")
            self.matrix = rows.tocsc()

    def cut_keys(self) -> Ints:
        """A key for each cut that is a row, by which to match it with a cut of another solve.

        The key combines the cut's last column with the number of earlier cuts that end there.
        """
        cuts = self.program.cuts
        last_column = cuts.indices[cuts.indptr[self.row_cuts + 1] - 1].astype(np.int64)
        return last_column * 2**24 + rank_among_equals(last_column)


class _OverdueError(Exception):
    """HiGHS is still running after the deadline, so its model must not be touched."""


class Highs(Solver):
    """HiGHS on linear programs. With ``warm_start``, the kept model is updated, not reloaded."""

    name = cp.HIGHS
    accuracy = 1e-9
    gives_bound = True

    def __init__(self, options: dict[str, Any], verbose: bool, warm_start: bool):
        options = {**options, **options.get("highs_options", {})}
        options.pop("highs_options", None)
        super().__init__(options, verbose)
        self._warm_start = warm_start
        # Making the model now reports a bad option at once.
        self._kept_model = self._new_model() if options else None
        self._kept_form: _HighsForm | None = None
        self._starting_basis: Basis | None = None
        #: Whether some solve has taken long enough for a user to want to interrupt the next.
        self._is_slow = False

    def takes(self, program: Program) -> bool:
        return program.is_linear

    def basis(self) -> Basis | None:
        model = self._kept_model
        form = self._kept_form
        if form is None or model is None or model.getModelStatus().name != "kOptimal":
            return None
        # Asking for the basic variables crashes unless the simplex method has found them.
        if not form.matrix.nnz or any(
            name in self.options for name in _OPTIONS_THAT_BYPASS_SIMPLEX
        ):
            return None
        return _read_basis(model, form)

    def start_from(self, basis: Any) -> None:
        self._starting_basis = basis

    def solve(self, program: Program, effort: Effort, keep: bool) -> Reply:
        try:
            if keep:
                return self._solve_on_kept_model(program, effort)
            return self._solve_on_new_model(program, effort)
        except _OverdueError:
            self._kept_model = None
            self._kept_form = None
            return Reply(cp.USER_LIMIT)

    def load(self, program: Program) -> Any:
        """A new HiGHS model of a continuous program, for a caller to change and to `resume`."""
        model = self._new_model()
        _pass_model(model, _HighsForm(program))
        return model

    def resume(self, model: Any, effort: Effort) -> Reply:
        """Solve a model from `load` from its last basis. The reply has no multipliers."""
        try:
            pivots = self._run(model, effort, presolve="off")
        except _OverdueError:
            return Reply(cp.USER_LIMIT)
        status = _read_status(model)
        x = np.array(model.getSolution().col_value) if status == cp.OPTIMAL else None
        return Reply(status, x, iterations=pivots)

    def _solve_on_new_model(self, program: Program, effort: Effort) -> Reply:
        """Solve from a cold start, with every cut as a row."""
        model = self._new_model()
        if program.integer.any():
            if _has_unsafe_entries(program):
                # Have HiGHS drop tiny entries, and raise the cuts' clear of that. Doing so for
                # every program would make some searches several times slower.
                model.setOptionValue("small_matrix_value", LEAST_KEPT_ENTRY)
                cuts, at_least = with_entries_raised(
                    program.cuts, program.at_least, program.lower, 2 * LEAST_KEPT_ENTRY
                )
                program = replace(program, cuts=cuts, at_least=at_least)
            if effort.cutoff < np.inf:
                is_small = program.A.nnz <= _MOST_FOR_STRONG_BRANCHING
                by_size = _SMALL_PROOF_SETTINGS if is_small else _LARGE_PROOF_SETTINGS
                cutoff = {"objective_bound": effort.cutoff}
                self._set_defaults(model, _PROOF_SETTINGS | by_size | cutoff)
            self._set_defaults(model, effort.nodes("mip_max_nodes", program))
        form = _HighsForm(replace(program, touches=np.full(program.touches.size, np.nan)))
        _pass_model(model, form)
        pivots = self._run(model, effort)
        return _read_reply(model, form, pivots)

    def _solve_on_kept_model(self, program: Program, effort: Effort) -> Reply:
        """Solve from the last basis if the kept model has the same matrix A, or else reload it."""
        if self._kept_model is None:
            self._kept_model = self._new_model()
        model = self._kept_model
        previous = self._kept_form
        if previous is not None and previous.program.A is not program.A:
            previous = None
        form = _HighsForm(program, previous)
        self._kept_form = form

        pivots = 0
        if self._warm_start and previous is not None:
            _update(model, previous, form)
        else:
            pivots += self._pass_model_with_basis(model, form, effort)
        pivots += self._run(model, effort, presolve="off")
        if _read_status(model) not in (cp.OPTIMAL, cp.USER_LIMIT):
            # An old basis can be ill-conditioned, so bad news is confirmed from a cold start.
            model.clearSolver()
            pivots += self._run(model, effort)
        return _read_reply(model, form, pivots)

    def _new_model(self) -> Any:
        model = highspy.Highs()
        settings = {"output_flag": self.verbose, **_DEFAULT_SETTINGS, **self.options}
        for name, value in settings.items():
            if model.setOptionValue(name, value) == highspy.HighsStatus.kError:
                raise ValueError(
                    f"{name}={value!r} is not an option of cvx_chance, and HiGHS does not accept "
                    "it either. help(cvx_chance.solve) lists the options."
                )
        return model

    def _set_defaults(self, model: Any, settings: dict[str, Any]) -> None:
        """Apply settings to a model, except for those that the user has chosen."""
        for name, value in settings.items():
            if name not in self.options:
                model.setOptionValue(name, value)

    def _pass_model_with_basis(self, model: Any, form: _HighsForm, effort: Effort) -> int:
        """Give HiGHS a whole program and a good starting basis. Returns the pivots spent."""
        basis = self._starting_basis
        self._starting_basis = None
        _pass_model(model, form)
        pivots = 0
        if basis is not None and basis.shape == form.program.A.shape:
            _add_pieces(model, form, start=0)
            _set_basis(model, form, basis)
        elif form.segments.size:
            # Without the pieces, every curve is held at its anchor. That model is sparse, and so
            # quick to solve, and its basis is close to the one wanted.
            pivots = self._run(model, effort, presolve="off")
            _add_pieces(model, form, start=0)
        return pivots

    def _run(self, model: Any, effort: Effort, presolve: str = "choose") -> int:
        """Run HiGHS on a model, and return the number of pivots. May raise `_OverdueError`."""
        settings = {
            "time_limit": model.getRunTime() + effort.seconds,
            "mip_rel_gap": effort.relative_gap,
            "mip_abs_gap": effort.absolute_gap,
            "presolve": presolve,
        }
        self._set_defaults(model, settings)
        pivots = 0
        # A thread would cost a short solve a fifth of its time, so the first pivots have none.
        if presolve == "off" and not self.options and not self._is_slow:
            model.setOptionValue("simplex_iteration_limit", _MOST_QUICK_PIVOTS)
            model.run()
            model.setOptionValue("simplex_iteration_limit", highspy.kHighsIInf)
            pivots = _read_pivots(model)
            if model.getModelStatus().name != "kIterationLimit":
                return pivots
            self._is_slow = True
        # To be interruptible, HiGHS calls back into Python. An exception from a signal would crash
        # it there, so callbacks are on only outside the main thread, which gets the signals.
        model.HandleUserInterrupt = True
        if in_thread(model.run, effort, stop=model.cancelSolve) is None:
            raise _OverdueError
        model.HandleUserInterrupt = False
        return pivots + _read_pivots(model)


def _has_unsafe_entries(program: Program) -> bool:
    sizes = abs(np.append(program.A.data, program.cuts.data))
    return bool(sizes[sizes > 0].min(initial=1.0) < _LEAST_SAFE_ENTRY)


# Writing to a HiGHS model.


def _pass_model(model: Any, form: _HighsForm) -> None:
    """Replace the model's contents with a program, all but the pieces of its curves."""
    program = form.program
    matrix = form.matrix
    row_count, column_count = matrix.shape
    model.passModel(
        column_count,
        row_count,
        matrix.nnz,
        int(highspy.MatrixFormat.kColwise),
        int(highspy.ObjSense.kMinimize),
        program.offset,
        program.c,
        form.lower[:column_count],
        form.upper[:column_count],
        form.row_lower,
        form.row_upper,
        matrix.indptr,
        matrix.indices,
        matrix.data,
        program.integer.astype(np.int32),
    )


def _add_pieces(model: Any, form: _HighsForm, start: int) -> None:
    """Append a column for each piece of a curve, from piece ``start`` on."""
    count = form.segments.size - start
    if count:
        columns = form.segments.columns(form.matrix, start)
        costs = np.zeros(count)
        model.addCols(count, costs, form.lower[-count:], form.upper[-count:], *_packed(columns))


def _update(model: Any, old: _HighsForm, new: _HighsForm) -> None:
    """Bring a model from ``old`` to ``new``: append the new cuts, and change bounds and costs."""
    row_count = old.row_lower.size
    if new.row_lower.size > row_count:  # such cuts never involve the columns of a curve
        cuts = new.program.cuts[new.row_cuts[old.row_cuts.size :]]
        model.addRows(
            cuts.shape[0], new.row_lower[row_count:], new.row_upper[row_count:], *_packed(cuts)
        )
    _add_pieces(model, new, start=old.segments.size)

    rows = np.flatnonzero(
        (new.row_lower[:row_count] != old.row_lower) | (new.row_upper[:row_count] != old.row_upper)
    )
    model.changeRowsBounds(rows.size, rows, new.row_lower[rows], new.row_upper[rows])

    column_count = old.lower.size
    columns = np.flatnonzero(
        (new.lower[:column_count] != old.lower) | (new.upper[:column_count] != old.upper)
    )
    model.changeColsBounds(columns.size, columns, new.lower[columns], new.upper[columns])

    costs = new.program.c
    if costs is not old.program.c:
        model.changeColsCost(costs.size, np.arange(costs.size), costs)
        model.changeObjectiveOffset(new.program.offset)


def _packed(matrix: sparse.csr_array | sparse.csc_array) -> tuple[Any, ...]:
    """A compressed sparse matrix, as the last arguments of HiGHS's `addRows` or `addCols`."""
    return matrix.nnz, matrix.indptr, matrix.indices, matrix.data


def _set_basis(model: Any, form: _HighsForm, basis: Basis) -> None:
    """Start a model from the basis of an earlier solve, with any unmatched cuts slack."""
    row_count, column_count = basis.shape
    pieces = form.segments.pieces_at(*basis.basic_pieces)
    slack_cuts = np.flatnonzero(~np.isin(form.cut_keys(), basis.binding_cuts))
    basic_columns = np.append(basis.basic_columns, column_count + pieces)
    basic_rows = np.append(basis.basic_rows, row_count + slack_cuts)
    highs_basis = highspy.HighsBasis()
    highs_basis.col_status = _basis_statuses(form.lower.size, basic_columns)
    highs_basis.row_status = _basis_statuses(form.row_lower.size, basic_rows)
    model.setBasis(highs_basis)


def _basis_statuses(count: int, basic: Ints) -> list[Any]:
    statuses = [highspy.HighsBasisStatus.kNonbasic] * count
    for index in basic.tolist():
        statuses[index] = highspy.HighsBasisStatus.kBasic
    return statuses


# Reading from a HiGHS model.


def _read_status(model: Any) -> str:
    return _STATUSES.get(model.getModelStatus().name, cp.SOLVER_ERROR)


def _read_pivots(model: Any) -> int:
    return max(model.getInfo().simplex_iteration_count, 0)


def _read_basis(model: Any, form: _HighsForm) -> Basis:
    row_count, column_count = form.program.A.shape
    _, basic_variables = model.getBasicVariables()
    basic = np.array(basic_variables, dtype=np.intp)
    columns = basic[basic >= 0]
    rows = -1 - basic[basic < 0]  # HiGHS lists row i as -1 - i
    return Basis(
        shape=(row_count, column_count),
        basic_columns=columns[columns < column_count],
        basic_rows=rows[rows < row_count],
        basic_pieces=form.segments.locations(columns[columns >= column_count] - column_count),
        binding_cuts=np.delete(form.cut_keys(), rows[rows >= row_count] - row_count),
    )


def _read_reply(model: Any, form: _HighsForm, pivots: int) -> Reply:
    """The result of the last run, in terms of the program's own columns, rows and cuts."""
    program = form.program
    status = _read_status(model)
    solution = model.getSolution()
    if program.integer.any() and status in (cp.OPTIMAL, cp.USER_LIMIT):
        info = model.getInfo()
        has_point = info.primal_solution_status == highspy.kSolutionStatusFeasible
        x = np.array(solution.col_value) if has_point else None
        return Reply(status, x, bound=info.mip_dual_bound, iterations=pivots)
    if status == cp.OPTIMAL and len(solution.row_dual) != form.matrix.shape[0]:
        status = cp.SOLVER_ERROR  # HiGHS refused the numbers, and solved an empty model
    if status != cp.OPTIMAL:
        return Reply(status, iterations=pivots)

    row_count = program.b.size
    duals = np.array(solution.row_dual)
    cut_duals = np.empty(program.at_least.size)
    cut_duals[form.row_cuts] = duals[row_count:]
    cut_duals[form.segments.cuts] = form.segments.cut_duals(-(duals @ form.matrix))
    x = form.segments.point(np.array(solution.col_value))
    return Reply(status, x, (-duals[:row_count], cut_duals), iterations=pivots)
