"""What is known of each solver that is reached through CVXPY."""

from typing import Any, ClassVar

import cvxpy as cp
import numpy as np

from ..program import Effort, Program
from .clarabel import Clarabel
from .conic import Conic, Settings, seconds


def _interrupt_if(interrupted: bool) -> None:
    """These solvers catch Ctrl-C themselves, and CVXPY takes their report for a failure."""
    if interrupted:
        raise KeyboardInterrupt


class Ecos(Conic):
    """It has no time limit of its own."""

    interior = True
    tolerances: ClassVar = {"abstol": 1e-10, "reltol": 1e-10, "feastol": 1e-10, "max_iters": 200}

    def status(self, raw: Any) -> None:
        _interrupt_if(raw["info"]["exitFlag"] == -4)


class Scs(Conic):
    tolerances: ClassVar = {"eps_abs": 1e-9, "eps_rel": 1e-9, "max_iters": 20_000}

    def limits(self, program: Program, effort: Effort) -> Settings:
        return seconds("time_limit_secs", effort)

    def status(self, raw: Any) -> None:
        _interrupt_if(raw["info"]["status_val"] == -5)


class Osqp(Conic):
    blocks_threads = True
    tolerances: ClassVar = {"eps_abs": 1e-9, "eps_rel": 1e-9, "max_iter": 20_000}

    def limits(self, program: Program, effort: Effort) -> Settings:
        return seconds("time_limit", effort)

    def status(self, raw: Any) -> None:
        _interrupt_if(raw.info.status == "interrupted")


class QuadraticHighs(Conic):
    """HiGHS on a quadratic objective. Linear programs go to it directly."""

    tolerances: ClassVar = {"qp_regularization_value": 1e-12, "qp_iteration_limit": 20_000}

    def limits(self, program: Program, effort: Effort) -> Settings:
        return seconds("time_limit", effort)


class Scip(Conic):
    # CVXPY reads multipliers from it only for linear programs, and then not those of bounds.
    gives_multipliers, gives_bound, nest = False, True, "scip_params"
    blocks_threads = True
    tolerances: ClassVar = {"numerics/feastol": 1e-7}
    _SAFEGUARDS: ClassVar = {
        # It can cut off a whole-numbered point on a cone's boundary, once it has substituted into
        # the cone, or if its bound tightening leaves round-off no room.
        "presolving/donotaggr": True,
        "constraints/nonlinear/conssiderelaxamount": 1e-7,
        # Its nonlinear heuristics call METIS, which in PySCIPOpt's wheels can corrupt the heap.
        "nlp/disable": True,
    }

    def limits(self, program: Program, effort: Effort) -> Settings:
        gaps = {"limits/gap": effort.relative_gap, "limits/absgap": effort.absolute_gap}
        limits = seconds("limits/time", effort) | effort.nodes("limits/totalnodes", program)
        return gaps | limits | ({} if program.is_linear else self._SAFEGUARDS)

    def status(self, raw: Any) -> str | None:
        status = raw["scip_status"]
        _interrupt_if(status == "userinterrupt")
        if status == "gaplimit":
            return cp.OPTIMAL
        return cp.USER_LIMIT if status.endswith("limit") else None

    def bound(self, raw: Any) -> float:
        if raw is None or raw["model"].isInfinity(abs(bound := raw["model"].getDualbound())):
            return -np.inf
        return float(bound)


class Scipy(Conic):
    accuracy, gives_bound, nest = 1e-9, True, "scipy_options"

    def limits(self, program: Program, effort: Effort) -> Settings:
        if program.integer.any():
            limits = seconds("time_limit", effort) | effort.nodes("node_limit", program)
            return {"mip_rel_gap": effort.relative_gap} | limits
        tight = {f"{side}_feasibility_tolerance": self.accuracy for side in ("primal", "dual")}
        return {"method": "highs"} | tight | seconds("time_limit", effort)

    def status(self, raw: Any) -> str | None:
        return cp.USER_LIMIT if raw["status"] == 1 else None

    def bound(self, raw: Any) -> float:
        bound = None if raw is None else raw.get("mip_dual_bound")
        return -np.inf if bound is None else float(bound)


class Gurobi(Conic):
    gives_bound = interior = True

    def limits(self, program: Program, effort: Effort) -> Settings:
        gaps = {"MIPGap": effort.relative_gap, "MIPGapAbs": effort.absolute_gap}
        return gaps | seconds("TimeLimit", effort) | effort.nodes("NodeLimit", program)

    def status(self, raw: Any) -> str | None:
        _interrupt_if(raw["model"].Status == 11)
        return cp.USER_LIMIT if raw["model"].Status in (7, 8, 9, 10) else None

    def bound(self, raw: Any) -> float:
        return -np.inf if raw is None else float(getattr(raw["model"], "ObjBound", -np.inf))


ADAPTERS: dict[str, type[Conic]] = {
    cp.CLARABEL: Clarabel,
    cp.ECOS: Ecos,
    cp.SCS: Scs,
    cp.OSQP: Osqp,
    cp.HIGHS: QuadraticHighs,
    cp.SCIP: Scip,
    cp.SCIPY: Scipy,
    cp.GUROBI: Gurobi,
}
