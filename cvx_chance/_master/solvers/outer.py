"""Whole numbers beside squares and cones, on HiGHS (Coey, Lubin and Vielma).

HiGHS solves a linear program that encloses the cones, which gives the bound. At its whole numbers
Clarabel solves the cone program, which gives a point, and multipliers that are the next cuts.
"""

from collections import Counter
from dataclasses import replace
from typing import Any

import cvxpy as cp
import numpy as np

from ..._types import Floats
from ..extended import Extension
from ..program import INFEASIBLE_OR_UNBOUNDED, Effort, Program, Reply
from .base import Solver
from .binary_norms import BinaryNorms
from .clarabel import Clarabel
from .highs import Highs
from .polyhedron import Polyhedron

_MOST_ROOT_ROUNDS = 25
_LEAST_ROOT_GAIN = 1e-3  # of the bound: a round on the relaxation that gains less is the last
_FIRST_GAP = 1e-2  # until the cuts are near the optimum, a closer answer would be wasted
_SLIGHTLY = 1e-6  # of the objective: how far under the relaxation's optimum a floor is put


class OuterApproximation(Solver):
    name, gives_bound, gives_multipliers = cp.HIGHS, True, False

    def __init__(self, options: dict[str, Any], verbose: bool):
        super().__init__(options, verbose)
        self._linear, self._conic = (
            Highs(options, verbose, False),
            Clarabel(cp.CLARABEL, {}, verbose),
        )
        self._polyhedron: Polyhedron | None = None

    def takes(self, program: Program) -> bool:
        return bool(program.integer.any())

    def solve(self, program: Program, effort: Effort, keep: bool) -> Reply:
        if not (self._polyhedron and self._polyhedron.fits(program)):
            self._polyhedron = Polyhedron(program)
        return _Search(program, effort, self._polyhedron, self._linear, self._conic).run()


class _Search:
    def __init__(
        self,
        program: Program,
        effort: Effort,
        polyhedron: Polyhedron,
        linear: Solver,
        conic: Solver,
    ):
        self._program, self._effort, self._polyhedron = program, effort, polyhedron
        self._linear, self._conic, self._norms = linear, conic, BinaryNorms(program)
        self._best: Floats | None = None
        self._value, self._bound, self._iterations = np.inf, -np.inf, 0

    def run(self) -> Reply:
        program, effort = self._program, self._effort
        relaxed = self._conic.solve(program.relaxed(), effort, False)
        if relaxed.x is None and relaxed.status in (cp.INFEASIBLE, cp.UNBOUNDED, cp.USER_LIMIT):
            return Reply(relaxed.status)
        if relaxed.x is not None and relaxed.duals is not None:
            self._polyhedron.cut_by_duals(
                program, relaxed.x, relaxed.duals[0], not self._polyhedron.is_placed
            )
        if self._norms:
            self._tighten()
        seen: Counter[bytes] = Counter()
        gap = max(_FIRST_GAP, effort.relative_gap / 2)
        while True:
            reply = self._ask(self._enclosure(), replace(effort, relative_gap=gap))
            if reply.status in (cp.UNBOUNDED, INFEASIBLE_OR_UNBOUNDED) and relaxed.x is not None:
                reply = self._ask(_above(self._enclosure(), program.objective(relaxed.x)), effort)
            self._bound = max(self._bound, reply.bound)
            if reply.x is None:
                return self._reply(
                    cp.INFEASIBLE if reply.status == INFEASIBLE_OR_UNBOUNDED else reply.status
                )
            whole = np.round(reply.x[: program.c.size][program.integer]) + 0.0
            is_new = whole.tobytes() not in seen
            seen[whole.tobytes()] += gap <= effort.relative_gap / 2
            if is_new:
                self._fix(whole)
            if self._best is not None and self._value - self._bound <= effort.tolerance(
                program, self._best
            ):
                return self._reply(cp.OPTIMAL)
            if reply.status == cp.USER_LIMIT or effort.spent:
                return self._reply(cp.USER_LIMIT)
            own = reply.x[: self._polyhedron.values(program)[0].shape[1]]
            has_cut = self._polyhedron.separate(program, own) | self._norms.separate(reply.x, True)
            if seen[whole.tobytes()] > 1 + has_cut:
                # What is left is within HiGHS's tolerances, so the caller's checks must decide.
                return Reply(
                    cp.OPTIMAL, reply.x[: program.c.size], None, self._bound, self._iterations
                )
            left = (self._value - self._bound) / max(abs(self._value), abs(self._bound), 1.0)
            gap = max(min(gap, np.nan_to_num(left, nan=gap) / 10) * is_new, effort.relative_gap / 2)

    def _enclosure(self) -> Program:
        linear = self._polyhedron.linear(self._program)
        return self._norms.added_to(linear) if self._norms else linear

    def _ask(self, linear: Program, effort: Effort) -> Reply:
        reply = self._linear.solve(linear, effort, False)
        self._iterations += reply.iterations
        return reply

    def _tighten(self) -> None:
        """Cuts that need the binaries raise the relaxation's bound, and tangents give a point."""
        before, x = -np.inf, None
        for _ in range(_MOST_ROOT_ROUNDS):
            linear = self._enclosure().relaxed()
            if (x := self._ask(linear, self._effort).x) is None:
                return
            gain, before = linear.objective(x) - before, linear.objective(x)
            if not self._norms.separate(x, False) or gain < _LEAST_ROOT_GAIN * abs(before):
                break
        assert x is not None
        self._norms.add_knots_near(x)
        inner = self._norms.restricted(self._polyhedron.linear(self._program), x)
        if (x := self._ask(inner, replace(self._effort, relative_gap=_FIRST_GAP)).x) is not None:
            self._fix(np.round(x[: self._program.c.size][self._program.integer]))

    def _fix(self, whole: Floats) -> None:
        program = self._program
        lower, upper = program.lower.copy(), program.upper.copy()
        lower[program.integer] = upper[program.integer] = whole
        fixed = replace(program.relaxed(), lower=lower, upper=upper)
        effort = self._effort if self._best is not None else replace(self._effort, deadline=np.inf)
        reply = self._conic.solve(fixed, effort, False)
        if reply.x is not None and reply.status != cp.USER_LIMIT:
            x = np.clip(reply.x, lower, upper)
            if reply.status == cp.OPTIMAL and program.objective(x) < self._value:
                self._best, self._value = x, program.objective(x)
            if reply.duals is not None:
                self._polyhedron.cut_by_duals(program, x, reply.duals[0], False)
        elif (reply := self._conic.solve(fixed.elastic(), self._effort, False)).duals is not None:
            assert reply.x is not None
            self._polyhedron.cut_by_duals(
                program, reply.x[:-1], reply.duals[0][program.cones.zero :], False
            )

    def _reply(self, status: str) -> Reply:
        if self._best is not None and status == cp.INFEASIBLE:  # only by a tolerance
            status = cp.OPTIMAL
        return Reply(status, self._best, None, min(self._bound, self._value), self._iterations)


def _above(linear: Program, least: float) -> Program:
    """The same, with the objective kept from falling under the relaxation's optimum."""
    more = Extension(linear)
    costs, offset = more.objective
    more.not_negative(costs, offset - least + _SLIGHTLY * (1 + abs(least)))
    return more.program()
