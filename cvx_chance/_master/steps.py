"""The master with a local model in place of each curve's tangents.

Such a *step* is no relaxation. But its multipliers say which tangents the master would need, and
once those are in the pool, the same multipliers prove a bound on the master, which is never solved.
"""

from collections.abc import Sequence
from dataclasses import replace

import cvxpy as cp
import numpy as np
from scipy import sparse

from .._cuts.base import Bends
from .._types import Floats, Mask
from . import checks
from .entries import Entries
from .program import Effort, Program, Reply, Solution
from .routes import SHARE_OF_GAP, Route
from .sharing import with_shared_sums
from .solvers.segments import Segments

#: Solvers take this many second-order cones in fewer iterations than one exponential cone, and
#: they can follow a normal tail more closely.
_SQUARINGS = 3
#: The range of the model's third derivative, beside an exponential's: from that of an eighth power
#: to the most at which the model still falls all the way to zero.
_THIRDS = 6 / 7, 0.97


def step(route: Route, program: Program, bends: Sequence[Bends], effort: Effort) -> Solution:
    """The point and the multipliers, unchecked. The tangents' multipliers are zero.

    An interior-point solver is given cones. Any other is given each curve's centre alone.
    """
    plain, rows, size = np.isnan(program.touches), program.b.size, program.c.size
    scaled = route.scaling.apply(_with_cuts(program, plain))
    curves = Bends.join(bends, indent=size - int(program.pooled.sum()))
    model, own = _at_centres(scaled, curves), np.arange(rows)
    if route.solver.interior:
        shared = with_shared_sums(scaled)
        model, own = _with_cones(shared, curves), own + shared.b.size - rows
        own[own >= _first_added_row(shared)] += model.b.size - shared.b.size
    reply = route.solver.solve(model, route.scaling.effort(effort), keep=True)
    found = Solution(reply.status, iterations=reply.iterations, solver=route.solver.name)
    if reply.x is None or reply.duals is None or not abs(reply.x).max() < checks.DIVERGED:
        return found
    duals = reply.duals[0][own], np.zeros(plain.size)
    duals[1][plain] = reply.duals[1][: plain.sum()]
    reply = route.scaling.undo(Reply(reply.status, reply.x[:size], duals))
    return replace(found, x=reply.x, duals=reply.duals)


def costs(program: Program, duals: tuple[Floats, Floats]) -> Floats:
    """What the multipliers make each column cost, but for those of the cuts that came later."""
    return duals[0] @ program.A - _padded(duals[1], program) @ program.cuts


def checked(
    program: Program, entries: Entries, found: Solution, effort: Effort, route: Route
) -> Solution:
    """A step's point as one of the master, and the bound that its multipliers prove there."""
    assert found.x is not None and found.duals is not None
    x, segments = np.clip(found.x, *entries.box(program)), Segments(program)
    duals = found.duals[0], _padded(found.duals[1], program)
    duals[1][segments.cuts] = segments.cut_duals(costs(program, duals))
    tolerance = effort.tolerance(program, x, SHARE_OF_GAP)
    bound = checks.dual_bound(program, entries, x, duals, route.solver.accuracy, tolerance / 4)
    # A step is solved less accurately than a master, so its point is held to more.
    admissible = (
        checks.admits(program, entries, x, program.integer)
        and checks.is_tight(program, entries, x, route.scaling.columns)
        and checks.gain_from_breaking(program, x, duals[0]) <= tolerance / 4
        and program.objective(x) >= bound - tolerance / 4
    )
    status = cp.OPTIMAL if admissible else found.status
    return replace(found, status=status, x=x, admissible=admissible, bound=bound, duals=duals)


def _padded(multipliers: Floats, program: Program) -> Floats:
    return np.append(multipliers, np.zeros(program.at_least.size - multipliers.size))


def _with_cuts(program: Program, kept: Mask) -> Program:
    cuts = program.cuts[np.flatnonzero(kept)]
    return replace(
        program, cuts=cuts, at_least=program.at_least[kept], touches=program.touches[kept]
    )


def _first_added_row(program: Program) -> int:
    return program.cones.linear + sum(program.cones.second_order)


def _at_centres(program: Program, curves: Bends) -> Program:
    lower, upper = program.lower.copy(), program.upper.copy()
    lower[curves.columns] = upper[curves.columns] = curves.centre
    upper[curves.shares] = 0.0
    return replace(program, lower=lower, upper=upper)


def _with_cones(program: Program, curves: Bends) -> Program:
    """``share >= height + slope * f``, where f is the move towards risk, squared again and again.

    Each squaring is ``f' >= f + k f^2``, which stays well scaled however straight the curve is.
    """
    count, size = curves.columns.size, program.c.size
    more = _SQUARINGS * count
    # The move itself is `(centre - u) / length`, and each squaring of it has a column.
    columns = np.vstack([curves.columns, size + np.arange(more).reshape(-1, count)])
    factors, constants = np.ones(columns.shape), np.zeros(columns.shape)
    factors[0], constants[0] = -1 / curves.length, curves.centre / curves.length
    # The k grow by the factor that gives the third derivative.
    mean = (3 / np.clip(curves.third, *_THIRDS) - 1) / 2
    weights = (mean + np.sqrt(mean**2 - 1)) ** np.arange(_SQUARINGS)[:, None]
    root = np.sqrt(curves.rate * curves.length / 2 * weights / weights.sum(axis=0))
    first = 3 * np.arange(more).reshape(-1, count)
    entries = -np.array([factors[1:], -factors[:-1], root * factors[:-1]])
    where = np.ravel([first, first, first + 2]), np.ravel([columns[1:], columns[:-1], columns[:-1]])
    rows = sparse.csr_array((entries.ravel(), where), shape=(3 * more, size + more))
    limits = np.dstack([-constants[:-1], np.ones(root.shape), root * constants[:-1]])
    where = np.tile(np.arange(count), 2), np.append(curves.shares, columns[-1])
    entries = np.append(np.ones(count), -curves.slope * curves.length)
    cuts = sparse.csr_array((entries, where), shape=(count, size + more))

    wide, cones, at = program.widened(more), program.cones, _first_added_row(program)
    b = np.concatenate([wide.b[:at], limits.ravel(), wide.b[at:]])
    return replace(
        wide,
        A=sparse.vstack([wide.A[:at], rows, wide.A[at:]], format="csr"),
        b=b,
        margin=np.zeros(b.size),
        cones=replace(
            cones,
            second_order=[*cones.second_order, *[3] * more],
            rotated=np.append(cones.rotated, np.ones(more, dtype=bool)),
        ),
        cuts=sparse.vstack([wide.cuts, cuts], format="csr"),
        at_least=np.append(wide.at_least, curves.height),
        touches=np.full(wide.at_least.size + count, np.nan),
    )
