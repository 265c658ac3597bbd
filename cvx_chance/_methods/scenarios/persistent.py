"""The stages of a linear problem, in one model that stays in the solver.

Each active pair is a row ``slopes @ x + offset <= scale * e``, with one column e for each scenario
and group that has any. Rows and columns are only added. From stage to stage there change just the
bounds on e, the rows that sum the violations, and the costs, so the simplex method resumes from its
last basis. The column e stands for the violation less the margin, which makes a margin a bound.
"""

from collections.abc import Sequence
from dataclasses import replace

import cvxpy as cp
import numpy as np
from scipy import sparse

from ..._loop.instance import Instance, WarmStart
from ..._loop.progress import Outcome
from ..._master import GrowingProgram
from ..._model.task import Task
from ..._types import Floats, Ints
from ..search import Search
from .approximation import SampleApproximation, listed
from .stage import Stage


def persistent_model(
    search: Search, task: Task, approximations: Sequence[SampleApproximation]
) -> "PersistentModel | None":
    """Return the persistent model, if the problem is a continuous linear program for HiGHS."""
    options = search.options
    suits_highs = options.solver in (None, cp.HIGHS) and not options.for_solver
    if not (suits_highs and options.warm_start) or search.has_integers or task.chance_constraints:
        return None
    if not all(part.is_linear and part.method.variables for part in approximations):
        return None

    copies = []
    constraints = []
    for approximation in approximations:
        copies.append(cp.Variable(approximation.differentiator.vector.size))
        constraints += approximation.differentiator.links_to(copies[-1])
        constraints += approximation.deterministic_constraints()
    with_copies = task.with_more(task.objective, constraints)
    instance = Instance(with_copies, options, WarmStart(), wants_one_cut=False)
    if not instance.master.is_linear or instance.master.has_integers:
        return None
    return PersistentModel(search, instance, approximations, copies)


class PersistentModel:
    """``copies`` has a variable of the instance for each constraint, equal to its features."""

    def __init__(
        self,
        search: Search,
        instance: Instance,
        approximations: Sequence[SampleApproximation],
        copies: Sequence[cp.Variable],
    ):
        self._search = search
        self._instance = instance
        program = instance.master.program()
        self._width = program.c.size
        self._blocks = [
            _PairRows(approximation, instance.master.columns_of(copy))
            for approximation, copy in zip(approximations, copies, strict=True)
        ]
        examples = [block.example_rows(self._width) for block in self._blocks]
        matrix = sparse.vstack([matrix for matrix, _ in examples], format="csr")
        limits = np.concatenate([limits for _, limits in examples])
        self._program = GrowingProgram(program, (matrix, limits), search.options.solver_verbose)

    def solve(self, stages: Sequence[Stage], elastic: Sequence[Stage]) -> Outcome:
        """Minimise the violation of the ``elastic`` stages, or if there are none, the cost.

        A point meets the user's constraints. Any other status is only the solver's word.
        """
        program = self._program
        for block, stage in zip(self._blocks, stages, strict=True):
            block.update(program, stage, is_elastic=stage in elastic)
        costs = None
        if elastic:
            costs = np.zeros(program.column_count)
            for block, stage in zip(self._blocks, stages, strict=True):
                if stage in elastic:
                    costs[block.columns] = block.factors

        master = self._instance.master
        reply = program.solve(self._search.effort(), costs)
        self._search.count_solve(
            master, program.nonzero_count, reply.iterations, is_persistent=True
        )
        unsolved = Outcome(reply.status, "", -np.inf, np.inf, np.inf)
        if reply.x is None:
            return unsolved
        solution = master.checked_point(reply.x[: self._width])
        if not solution.admissible:
            return replace(unsolved, status=cp.SOLVER_ERROR)
        point, _ = master.unpack(solution, duals=False)
        return replace(
            unsolved, status=cp.OPTIMAL, point=point, instance=self._instance, x=solution.x
        )


class _PairRows:
    """One chance constraint's rows and columns in the program."""

    def __init__(self, approximation: SampleApproximation, feature_columns: Ints):
        self._approximation = approximation
        self._feature_columns = feature_columns
        self._has_row = np.zeros(
            (approximation.scenario_count, approximation.row_count), dtype=bool
        )
        #: By scenario and group, the column e, or -1 if there is none yet.
        self._column_of = np.full((approximation.scenario_count, approximation.group_count), -1)
        #: For each pair in the program: its row there, its column e, and its row of the event.
        self._pairs = np.zeros((3, 0), dtype=np.intp)
        #: The row scales that the program has.
        self._scale = approximation.scale
        #: For each group, the row that sums its violation.
        self._budget_rows: Ints | None = None
        #: All the columns e, and their factors in the violation.
        self.columns = np.zeros(0, dtype=np.intp)
        self.factors = np.zeros(0)
        self._factor_of = np.zeros(self._column_of.shape)

    def example_rows(self, width: int, count: int = 200) -> tuple[sparse.csr_array, Floats]:
        """Return some rows like those to come, without their columns e."""
        approximation = self._approximation
        rng = np.random.default_rng(0)
        scenarios = rng.integers(approximation.scenario_count, size=count)
        rows = rng.integers(approximation.row_count, size=count)
        has_value = ~approximation.hopeless[scenarios, rows]
        return self._rows(scenarios[has_value], rows[has_value], width)

    def update(self, program: GrowingProgram, stage: Stage, is_elastic: bool) -> None:
        """Bring the program to this stage. The stage then counts all its rows as active."""
        approximation = self._approximation
        group_count = approximation.group_count
        if self._budget_rows is None:
            empty = sparse.csr_array((group_count, program.column_count))
            self._budget_rows = program.add_rows(empty, np.full(group_count, np.inf))
        if self._scale is not approximation.scale:
            self._scale = approximation.scale
            program.set_entries(self._pairs[0], self._pairs[1], -self._scale[self._pairs[2]])
        self._add_pairs(program, *listed(stage.active & stage.kept & ~self._has_row))
        stage.active |= self._has_row

        scenarios, groups = np.nonzero(self._column_of >= 0)
        is_discarded = stage.discarded[scenarios, groups]
        self.columns = self._column_of[scenarios, groups]
        self.factors = np.where(is_discarded, 0.0, stage.violation_factors(scenarios, groups))
        changed = self.factors != self._factor_of[scenarios, groups]
        budget_rows = self._budget_rows[groups[changed]]
        program.set_entries(budget_rows, self.columns[changed], self.factors[changed])
        self._factor_of[scenarios, groups] = self.factors

        margins = stage.margins + stage.round_off_margin
        must_hold = stage.holds and not is_elastic
        upper = np.where(must_hold & ~is_discarded, -margins[groups], np.inf)
        program.set_bounds(self.columns, -margins[groups], upper)
        limits = stage.budgets - margins * self._factor_of.sum(axis=0)
        program.set_limits(self._budget_rows, np.where(must_hold or is_elastic, np.inf, limits))

    def _add_pairs(self, program: GrowingProgram, scenarios: Ints, rows: Ints) -> None:
        if not rows.size:
            return
        groups = self._approximation.group_of_row[rows]
        lacks_column = np.zeros(self._column_of.shape, dtype=bool)
        lacks_column[scenarios, groups] = self._column_of[scenarios, groups] < 0
        self._column_of[lacks_column] = program.add_columns(int(lacks_column.sum()))
        columns = self._column_of[scenarios, groups]

        matrix, limits = self._rows(scenarios, rows, program.column_count)
        matrix -= sparse.csr_array(
            (self._scale[rows], (np.arange(rows.size), columns)), matrix.shape
        )
        added_rows = program.add_rows(matrix, limits)
        self._pairs = np.hstack([self._pairs, [added_rows, columns, rows]])
        self._has_row[scenarios, rows] = True

    def _rows(self, scenarios: Ints, rows: Ints, width: int) -> tuple[sparse.csr_array, Floats]:
        """Return the listed pairs as ``matrix @ x <= limits``, in a program of this width."""
        slopes, offsets = self._approximation.coefficients(scenarios, rows)
        parts = (slopes.data, self._feature_columns[slopes.indices], slopes.indptr)
        return sparse.csr_array(parts, shape=(rows.size, width)), -offsets
