"""Any solver, through CVXPY, with the cuts stacked in one sparse CVXPY constraint."""

import warnings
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


class Conic(Solver):
    """A solver of which nothing is known but what CVXPY says. Subclasses add what is."""

    #: Settings that are tight enough to close a gap of 1e-6.
    tolerances: ClassVar[dict[str, Any]] = {}
    #: The option in which CVXPY wants this solver's own options, if any.
    nest = ""
    #: Whether other threads must wait while it works.
    blocks_threads = False

    def __init__(self, solver: Any, options: dict[str, Any], verbose: bool):
        super().__init__(options, verbose)
        self._solver = solver
        self.name = solver if isinstance(solver, str) else solver.name()

    @property
    def replaceable(self) -> bool:
        return super().replaceable and isinstance(self._solver, str)

    def limits(self, program: Program, effort: Effort) -> dict[str, Any]:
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
            if reply.status == cp.SOLVER_ERROR and self.tolerances and not effort.spent:
                reply = self._attempt(program, effort, {})
            return reply, self.complaint

        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # accuracy is judged by the master
            try:
                apart = self.blocks_threads and not is_small(program)
                answer = in_process(call, effort) if apart else call()
            except EOFError:
                answer = Reply(cp.SOLVER_ERROR), "It crashed."
        reply, self.complaint = answer or (Reply(cp.USER_LIMIT), "")
        return reply

    def _attempt(self, program: Program, effort: Effort, tolerances: dict[str, Any]) -> Reply:
        turn = program.cones.turn(0.5) if program.cones.rotated.any() else None
        if turn is not None:
            program = replace(program, A=turn @ program.A, b=turn @ program.b)
        x = formulation.variable(program.integer)
        (objective, fixed), cones = formulation.objective(program, x), formulation.cones(program, x)
        cuts = formulation.cuts([(program.cuts, x)], program.at_least)
        bounds = formulation.bounds(x, program.lower, program.upper)
        problem = cp.Problem(
            objective, [constraint for constraint, _ in cones] + cuts + bounds + fixed
        )
        status, raw = self._run(problem, program, effort, tolerances)
        integer = program.integer.any()
        bound = self.bound(raw) if integer and status in (cp.OPTIMAL, cp.USER_LIMIT) else -np.inf
        iterations = int((problem.solver_stats and problem.solver_stats.num_iters) or 0)
        if x.value is None or not np.isfinite(x.value).all():
            return Reply(status, bound=bound, iterations=iterations)
        duals = (
            formulation.duals(program, cones, cuts)
            if self.gives_multipliers and not integer
            else None
        )
        if duals is not None and turn is not None:
            duals = duals[0] @ turn, duals[1]
        return Reply(status, np.asarray(x.value, dtype=float), duals, bound, iterations)

    def _run(
        self, problem: cp.Problem, program: Program, effort: Effort, tolerances: dict[str, Any]
    ) -> tuple[str, Any]:
        """The steps of `Problem.solve`, taken one by one to see the solver's own result."""
        status, raw = None, None
        try:
            data, chain, inverse = problem.get_problem_data(self._solver, solver_opts=self.options)
            settings = self._settings(tolerances | self.limits(program, effort))
            call = partial(chain.solve_via_data, problem, data, False, self.verbose, settings)
            quick = is_small(program) and not program.integer.any()
            raw = call() if quick or self.blocks_threads else in_thread(call, effort)
            if raw is None:
                return cp.USER_LIMIT, None
            status = self.status(raw)
            problem.unpack_results(raw, chain, inverse)
        except Exception as error:  # solvers raise every kind, even a bare Exception
            if self.options and raw is None and not self._is_numerical(error):
                raise ValueError(
                    f"{', '.join(self.options)} went to {self.name}, not being among the options "
                    f"that help(cvx_chance.solve) lists, and it answered: {error}"
                ) from error
            self.complaint = str(error)
            return cp.USER_LIMIT if status == cp.USER_LIMIT else cp.SOLVER_ERROR, raw
        return status or problem.status, raw

    def _is_numerical(self, error: Exception) -> bool:
        return isinstance(error, cp.SolverError) and not isinstance(error.__context__, ValueError)

    def _settings(self, own: dict[str, Any]) -> dict[str, Any]:
        """Ours under the user's, in new dicts, since CVXPY changes those that it is given."""
        if not self.nest:
            return own | self.options
        own = {name: value for name, value in own.items() if name not in self.options}
        return self.options | {self.nest: own | self.options.get(self.nest, {})}
