"""Clarabel, which takes a program's matrices as they stand, with no second compiling."""

from functools import partial
from typing import Any, ClassVar

import cvxpy as cp
import numpy as np
from scipy import sparse

from ... import _cvxpy
from ..._types import Ints
from ..program import Effort, Program, Reply
from .conic import Conic, Settings, seconds

# Refining its linear solves takes a third of its time. A step needs that only to this accuracy, and
# not at all if it asks for no more than the second, unless some cone is large.
_REFINED, _UNREFINED = 1e-10, 5e-9


class Clarabel(Conic):
    interior = True
    tolerances: ClassVar = {"tol_gap_abs": 1e-10, "tol_gap_rel": 1e-10, "tol_feas": 1e-10}

    def limits(self, program: Program, effort: Effort) -> Settings:
        # Its pool of threads does not survive a fork, and a child would wait for it for ever.
        settings = seconds("time_limit", effort) | {"max_threads": 1}
        if effort.enough:
            settings |= dict.fromkeys(self.tolerances, effort.enough)
            large = max(program.cones.curved, default=0) > 4
            settings["iterative_refinement_enable"] = large or effort.enough < _UNREFINED
            settings |= {f"iterative_refinement_{kind}tol": _REFINED for kind in ("abs", "rel")}
        return settings

    def reply(self, program: Program, effort: Effort, settings: Settings) -> Reply:
        data, cones, order = _cone_form(program)
        call = partial(_cvxpy.call_clarabel, data, cones, self.verbose, settings)
        try:
            if (raw := self.wait_for(call, program, effort)) is None:
                return Reply(cp.USER_LIMIT)
        except Exception as error:
            self.note(error, has_run=False)
            return Reply(cp.SOLVER_ERROR)
        status, x = _cvxpy.clarabel_status(raw), np.array(raw.x)
        if status == cp.SOLVER_ERROR:
            self.complaint = f"It ended with {raw.status}. Try another solver."
            # A step is not repeated, and what it has reached is often enough.
            status = cp.OPTIMAL_INACCURATE if effort.enough else status
        solved = status in (cp.OPTIMAL, cp.OPTIMAL_INACCURATE, cp.USER_LIMIT)
        if not (solved and np.isfinite(x).all()):
            return Reply(status, iterations=raw.iterations)
        rows, cuts = program.b.size, program.at_least.size
        every = np.zeros(rows + cuts + 2 * x.size)
        every[order] = raw.z
        duals = (every[:rows], every[rows : rows + cuts]) if np.isfinite(every).all() else None
        return Reply(status, x, duals, iterations=raw.iterations)


def _cone_form(program: Program) -> tuple[dict[str, Any], dict[str, Any], Ints]:
    """The data and the cones, and each row's place among the rows, cuts, and both bounds."""
    cones, size, fixed = program.cones, program.c.size, program.lower == program.upper
    each = sparse.eye_array(size, format="csr")
    matrix = sparse.vstack([program.A, -program.cuts, -each, each], format="csr")
    upper = np.where(fixed, np.inf, program.upper)
    b = np.concatenate([program.b, -program.at_least, -program.lower, upper])
    every = np.arange(b.size)
    equal = every < cones.zero
    equal[b.size - 2 * size : b.size - size] = fixed
    curved = (every >= cones.linear) & (every < program.b.size)
    needed = np.isfinite(b) & ((np.diff(matrix.indptr) > 0) | (b < 0)) & ~curved
    parts = [np.flatnonzero(rows) for rows in (needed & equal, needed & ~equal, curved)]
    order = np.concatenate(parts)
    data = {"c": program.c, "A": matrix[order].tocsc(), "b": b[order]}
    sizes = {
        **{"zero": parts[0].size, "nonneg": parts[1].size, "soc": cones.second_order},
        **{"psd": cones.semidefinite, "exp": cones.exponential, "p3d": cones.power},
    }
    return data if program.P is None else data | {"P": program.P}, sizes, order
