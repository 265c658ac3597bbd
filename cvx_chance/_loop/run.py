"""One whole solve of a convex task: set up, loop, check the point, and report."""

import time
from dataclasses import replace

import cvxpy as cp
import numpy as np

from .._arrays import join
from .._distributions import OutOfTimeError
from .._master import Effort, Solution
from .._model.task import Task
from . import stops, verdicts
from .curve_steps import curve_steps_for
from .instance import Instance, Iterate, WarmStart
from .integer import IntegerSolve
from .kelley import cutting_planes
from .margins import Margins
from .options import Options
from .placement import Placement, placement_for
from .progress import Outcome
from .state import LoopState
from .stops import Stop
from .subproblem import Subproblem

#: Few continuous programs take longer than this many seconds for each entry of their matrix.
_SLOWEST_SOLVE = 1e-3
_MOST_BONFERRONI_SOLVES = 4


class ContinuousSolve:
    """Steps on local models while they gain, and then the loop on the master itself."""

    def __init__(self, state: LoopState, placement: Placement):
        self._state = state
        self._placement = placement

    def run(self) -> Stop:
        state = self._state
        curve_steps = None if state.history else curve_steps_for(state)
        if curve_steps is not None:
            stop = cutting_planes(state, curve_steps)
            if stop is not stops.MOVE_ON:
                return stop
        state.needed_cuts = True
        return cutting_planes(state, Subproblem(state, self._placement))

    def seek_any_point(self, near: Iterate) -> None:
        """Look for a feasible point, since the run is ending without one."""
        Subproblem(self._state, self._placement).seek_feasible_point(near, tries=6)

    def finish(self) -> None:
        """Nothing is left to do, since the multipliers have already widened the bound."""


def run(task: Task, options: Options, warm_start: WarmStart) -> Outcome:
    """Solve a task that has no goal, and whose methods can all `formulate` their sets."""
    started = time.perf_counter()
    placement = placement_for(options)
    instance = Instance(task, options, warm_start, placement.wants_one_cut)
    state = LoopState(instance, options, started)
    has_integers = instance.master.has_integers
    solve: IntegerSolve | ContinuousSolve
    solve = (IntegerSolve if has_integers else ContinuousSolve)(state, placement(state))

    bonferroni_first = _may_run_out_of_time(state)
    if bonferroni_first:
        # An integer search could take all the time, and has a point long before it ends.
        fraction = 0.3 if has_integers else 1.0
        deadline = started + fraction * (state.deadline - started) + _grace_seconds(options)
        _offer_bonferroni_point(state, replace(state.effort(), deadline=deadline))

    stop = None
    while stop is None:
        try:
            stop = solve.run()
            if stop.status in (cp.USER_LIMIT, cp.SOLVER_ERROR):
                stop = _salvage(state, solve, stop, bonferroni_first)
        except OutOfTimeError:
            stop = stops.at_limit("time_limit", options.time_limit)
        stop = verdicts.confirmed(state, stop)

    if state.incumbent is not None:
        solve.finish()
    instance.leave_hints(state.margins.depth, state.needed_cuts)
    return _outcome(state, stop)


def without_noise(outcome: Outcome) -> Outcome:
    """Round off the solver's noise in a plan, such as 1e-12 for zero, if the constraints allow.

    A row whose draws are multiplied by zero holds surely, and so does a tie. Noise spoils both.
    """
    if outcome.instance is None or outcome.x is None:
        return outcome
    rounded = outcome.instance.without_noise(Solution(cp.OPTIMAL, outcome.x))
    if rounded is None:
        return outcome
    estimates = outcome.instance.estimates(rounded.point)
    return replace(outcome, point=rounded.point, estimates=estimates)


def _grace_seconds(options: Options) -> float:
    """Return how long a last look for a point may take, beyond the time limit."""
    return 0.1 + 0.2 * (options.time_limit or 0.0)


def _may_run_out_of_time(state: LoopState) -> bool:
    """Whether a time limit might leave no room to find Bonferroni's point afterwards."""
    instance = state.instance
    needs_cuts = any(chance_set.unit.any() for chance_set in instance.sets)
    if state.deadline == np.inf or not needs_cuts:
        return False
    is_large = _SLOWEST_SOLVE * instance.master.nonzero_count > _grace_seconds(state.options)
    return instance.master.has_integers or is_large


def _salvage(
    state: LoopState, solve: IntegerSolve | ContinuousSolve, stop: Stop, has_tried_bonferroni: bool
) -> Stop:
    """Look once more for a point and a bound, since the run must end with the gap open."""
    last_deadline = time.perf_counter() + _grace_seconds(state.options)
    is_wanted = state.options.cutoff == np.inf  # with a cutoff, the caller has a point already
    if is_wanted and state.deadline <= time.perf_counter() and not state.unbounded:
        effort = replace(state.effort(), deadline=last_deadline)
        if not has_tried_bonferroni:
            _offer_bonferroni_point(state, effort)
        if state.lower == -np.inf and state.has_point:
            _bound_by_each_row(state, effort)

    if stop is stops.STALLED and state.last is not None:
        state.consider(state.instance.without_noise(state.last.solution) or state.last)
    state.take_reserve()
    if is_wanted and state.incumbent is None:
        state.deadline = max(state.deadline, last_deadline)
        if state.last is not None:
            solve.seek_any_point(state.last)
            state.take_reserve()
    return state.finished() or stop


def _offer_bonferroni_point(state: LoopState, effort: Effort) -> None:
    """Solve with the risk shared equally among the rows. That restriction needs no cuts."""
    instance = state.instance
    by_set = [chance_set.safe_values() for chance_set in instance.sets]
    if any(values is None for values in by_set):
        return
    safe_values = join([values for values in by_set if values is not None])
    if not np.isfinite(safe_values).all():
        return

    margins = Margins(instance.spreads)
    for _ in range(_MOST_BONFERRONI_SOLVES):
        solution = instance.master.solve_at(effort, safe_values + margins.at(margins.depth))
        if solution.x is None:
            return
        iterate = instance.evaluate(solution, at_safe_values=True)
        state.consider(iterate, margins)
        if not margins.clear_atoms(iterate) and (iterate.feasible or not margins.deepen()):
            return


def _bound_by_each_row(state: LoopState, effort: Effort) -> None:
    """Solve with each row alone at the level. That relaxation is quicker than the master."""
    by_set = [chance_set.least_values() for chance_set in state.instance.sets]
    if any(values is None for values in by_set):
        return
    least_values = join([values for values in by_set if values is not None])
    bound = state.instance.master.solve_at(effort, least_values).bound
    state.take_bound(Solution(cp.USER_LIMIT, bound=bound, loosened_bound=bound))


def _outcome(state: LoopState, stop: Stop) -> Outcome:
    instance = state.instance
    outcome = state.outcome(
        stop,
        integration_gap=float(state.integration_gap),
        solver=instance.master.solver_name,
        relaxation=instance.relaxation(),
        instance=instance,
    )
    incumbent = state.incumbent
    if incumbent is None:
        return outcome
    duals, level_duals = instance.duals(incumbent.point, state.with_multipliers)
    return replace(
        outcome,
        point=incumbent.point,
        gap=np.inf if state.crossed else outcome.gap,
        value=incumbent.value + incumbent.approximation_error,
        estimates=state.estimates,
        level_duals=level_duals,
        duals=duals,
        x=incumbent.solution.x,
    )
