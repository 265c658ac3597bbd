"""Any solver, through CVXPY, with the cuts stacked in one sparse CVXPY constraint."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, ClassVar

import cvxpy as cp
import numpy as np

from ... import _cvxpy
from .. import formulation
from ..program import Effort, Program, Reply
from .base import Solver
from .waiting import in_process, in_thread, is_small

Settings = dict[str, Any]


def seconds(option: str, effort: Effort) -> Settings:
    return {option: effort.seconds} if np.isfinite(effort.deadline) else {}


class Conic(Solver):
    """A solver of which nothing is known but what CVXPY says. Subclasses add what is."""

    #: Settings that are tight enough to close a gap of 1e-6.
    tolerances: ClassVar[Settings] = {}
    #: The option in which CVXPY wants this solver's own options, if any.
    nest = ""
    #: Whether other threads must wait while it works.
    blocks_threads = False

    def __init__(self, solver: Any, options: Settings, verbose: bool):
        super().__init__(options, verbose)
        self._solver = solver
        self.name = solver if isinstance(solver, str) else solver.name()

    @property
    def replaceable(self) -> bool:
        return super().replaceable and isinstance(self._solver, str)

    def limits(self, program: Program, effort: Effort) -> Settings:
        """The settings for the time limit and the gap."""
        return {}

    def status(self, raw: Any) -> str | None:
        """The status of the solver's own result, where CVXPY's reading of it will not do."""
        return None

    def bound(self, raw: Any) -> float:
        """The bound that was proved on an integer program."""
        return -np.inf

    def takes(self, program: Program) -> bool:
        cones = program.cones
        kinds = {
            cp.SOC: cones.second_order,
            cp.PSD: cones.semidefinite,
            cp.ExpCone: cones.exponential,
            cp.PowCone3D: cones.power,
        }
        integer = bool(program.integer.any())
        needed = {kind for kind, present in kinds.items() if present}
        return _cvxpy.can_solve(self._solver, needed, program.P is not None, integer)

    def solve(self, program: Program, effort: Effort, keep: bool) -> Reply:
        def call() -> tuple[Reply, str]:
            reply = self._attempt(program, effort, self.tolerances)
            again = self.tolerances and not (effort.spent or effort.enough)
            if reply.status == cp.SOLVER_ERROR and again:
                reply = self._attempt(program, effort, {})
            return reply, self.complaint

        try:
            apart = self.blocks_threads and not is_small(program)
            with np.errstate(all="ignore"):  # accuracy is judged by the master
                answer = in_process(call, effort) if apart else call()
        except EOFError:
            answer = Reply(cp.SOLVER_ERROR), "It crashed."
        reply, self.complaint = answer or (Reply(cp.USER_LIMIT), "")
        return reply

    def reply(self, program: Program, effort: Effort, settings: Settings) -> Reply:
        """One call, by the steps of `Problem.solve`, taken singly to see the solver's result."""
        x = formulation.variable(program.integer)
        (objective, fixed), cones = formulation.objective(program, x), formulation.cones(program, x)
        cuts = formulation.cuts([(program.cuts, x)], program.at_least)
        bounds = formulation.bounds(x, program.lower, program.upper)
        problem = cp.Problem(
            objective, [constraint for constraint, _ in cones] + cuts + bounds + fixed
        )
        status, raw, iterations = None, None, 0
        try:
            data, chain, inverse = problem.get_problem_data(self._solver, solver_opts=self.options)
            call = partial(chain.solve_via_data, problem, data, False, self.verbose, settings)
            if (raw := self.wait_for(call, program, effort)) is None:
                return Reply(cp.USER_LIMIT)
            status = self.status(raw)
            iterations = _cvxpy.unpack_quietly(problem, raw, chain, inverse)
            status = status or problem.status
        except Exception as error:  # solvers raise every kind, even a bare Exception
            self.note(error, has_run=raw is not None)
            status = cp.USER_LIMIT if status == cp.USER_LIMIT else cp.SOLVER_ERROR
        integer = program.integer.any()
        bound = self.bound(raw) if integer and status in (cp.OPTIMAL, cp.USER_LIMIT) else -np.inf
        if x.value is None or not np.isfinite(x.value).all():
            return Reply(status, bound=bound, iterations=iterations)
        wanted = self.gives_multipliers and not integer
        duals = formulation.duals(program, cones, cuts) if wanted else None
        return Reply(status, np.asarray(x.value, dtype=float), duals, bound, iterations)

    def wait_for(self, call: Callable[[], Any], program: Program, effort: Effort) -> Any:
        """The solver's own result, or None if it is overdue."""
        quick = is_small(program) and not program.integer.any()
        return call() if quick or self.blocks_threads else in_thread(call, effort)

    def note(self, error: Exception, has_run: bool) -> None:
        """Keep a failure's words, or raise if the user's options are at fault."""
        if self.options and not has_run and not self._is_numerical(error):
            raise ValueError(
                f"{', '.join(self.options)} went to {self.name}, not being among the options "
                f"that help(cvx_chance.solve) lists, and it answered: {error}"
            ) from error
        self.complaint = str(error)

    def _attempt(self, program: Program, effort: Effort, tolerances: Settings) -> Reply:
        settings = self._settings(tolerances | self.limits(program, effort))
        if not program.cones.rotated.any():
            return self.reply(program, effort, settings)
        turn = program.cones.turn(0.5)
        turned = replace(program, A=turn @ program.A, b=turn @ program.b)
        reply = self.reply(turned, effort, settings)
        return replace(reply, duals=reply.duals and (reply.duals[0] @ turn, reply.duals[1]))

    def _is_numerical(self, error: Exception) -> bool:
        return isinstance(error, cp.SolverError) and not isinstance(error.__context__, ValueError)

    def _settings(self, own: Settings) -> Settings:
        """Ours under the user's, in new dicts, since CVXPY changes those that it is given."""
        if not self.nest:
            return own | self.options
        own = {name: value for name, value in own.items() if name not in self.options}
        return self.options | {self.nest: own | self.options.get(self.nest, {})}
