"""Checks of points, bounds and verdicts, in the user's units.

Each row and each column is judged against its own terms, so the checks give the same answer
however a program is scaled, and share nothing with the scaling that a solver was given.
"""

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import spsolve

from .._arrays import largest, rows_of, smallest
from .._doubles import HUGE, LAST_DIGITS, SUM_ROUNDING, TINY
from .._types import Floats, Mask
from .entries import Entries
from .program import Program
from .scaling import natural_sizes

#: How far a row may be broken, as a share of its terms.
FEASIBILITY = 1e-9
#: How far a row whose terms all vanish may be broken: this share of what they would naturally be,
#: and at most this much.
_VANISHING = 1e-9
#: How far a row on whole numbers alone may be broken, as a share of its least coefficient.
_WHOLE = 1e-6
#: A solver that returns such numbers has failed, and their squares would overflow.
DIVERGED = 1e100
_TIGHT = 1e-7  # of a unit of each of its columns: a row that is broken by more can be mended
_MOST_REPAIRS = 12
_WORST_FIRST = 1e-4  # a repair disturbs other columns, so lesser charges than this share wait
_EMPTY_ROW = 1e-3  # the natural size of a row that has no entries
_RIDGE = 1e-10  # of its diagonal: lets a singular quadratic term be solved with
_SPENT = 1e-9  # a multiplier that is reduced to less than this share of itself is zero


def tolerance(program: Program, entries: Entries, x: Floats, whole: Mask) -> Floats:
    """How far each row may be broken at x. ``whole`` marks the columns that hold whole numbers."""
    limits = program.finite_b - program.A @ (x * whole)
    allowed = FEASIBILITY * (abs(limits) + entries.sizes @ abs(x * ~whole))
    return allowed + whole_tolerance(entries, x, whole) if whole.any() else allowed


def admits(program: Program, entries: Entries, x: Floats, whole: Mask) -> bool:
    """Whether x meets the rows."""
    slack, allowed = program.b - program.A @ x, tolerance(program, entries, x, whole)
    if program.cones.contain(slack, allowed):
        return True
    if not program.cones.contain(slack, allowed + _VANISHING):
        return False
    natural = entries.sizes @ natural_sizes(program.without_objective(), x, np.ones(x.size))
    floor = _VANISHING * np.where(natural > 0, np.minimum(natural, 1.0), _EMPTY_ROW)
    return program.cones.contain(slack, allowed + floor)


def is_tight(program: Program, entries: Entries, x: Floats, units: Floats) -> bool:
    """Whether x meets the rows as well as it could, were the columns counted from nearby.

    A large offset in a variable swells a row's terms, and so what `admits` lets pass.
    """
    allowed = _TIGHT * (entries.sizes @ units) + SUM_ROUNDING * (entries.sizes @ abs(x))
    return program.cones.contain(program.b - program.A @ x, allowed + _VANISHING)


def gain_from_breaking(program: Program, x: Floats, multipliers: Floats) -> float:
    """About how much lower the objective is for the rows that x breaks."""
    by_cone = np.bincount(program.cones.blocks, multipliers * (program.finite_b - program.A @ x))
    return -float(by_cone[by_cone < 0].sum())


def is_contradictory(program: Program, entries: Entries) -> bool:
    """Whether a limit that no point meets, or a column's own bounds, settle the matter."""
    cones, (lower, upper) = program.cones, entries.box(program)
    b = program.b[: cones.linear]
    unmet = np.where(np.arange(b.size) < cones.zero, b != 0, b < 0)
    fixed = (np.diff(program.A.indptr) == 0)[: b.size] | np.isinf(b)
    crossed = lower > upper + FEASIBILITY * np.minimum(abs(upper), HUGE)
    return bool((unmet & fixed).any() or crossed.any())


def whole_tolerance(entries: Entries, x: Floats, whole: Mask) -> Floats:
    """How far the columns that hold whole numbers excuse a row.

    They are exact, so their terms, a big-M among them, excuse no more than round-off. A row with
    no other column has the slack that integer solvers give it.
    """
    sizes = entries.sizes
    step = smallest(rows_of(sizes), sizes.data, sizes.shape[0])
    alone = np.where((sizes @ ~whole == 0) & (step < np.inf), _WHOLE * step, 0.0)
    return alone + LAST_DIGITS * (sizes @ abs(x * whole))


def is_ray(recession: Program, direction: Floats, accuracy: float) -> bool:
    """Whether the objective falls for ever along a direction, given the recession program."""
    entries = Entries(recession)
    direction = np.clip(direction, *entries.box(recession))
    if not recession.c @ direction < -10 * accuracy * recession.magnitude(direction):
        return False
    allowed = accuracy * (entries.sizes @ abs(direction))
    return recession.cones.contain(recession.b - recession.A @ direction, allowed)


def proves_infeasible(
    program: Program, entries: Entries, x: Floats, duals: tuple[Floats, Floats], accuracy: float
) -> bool:
    """Whether the multipliers add the rows up to a contradiction (Farkas)."""
    rounding = SUM_ROUNDING * abs(duals[0]) @ (abs(program.finite_b) + entries.sizes @ abs(x))
    return dual_bound(program.without_objective(), entries, x, duals, accuracy, 0.0) > rounding


def dual_bound(
    program: Program,
    entries: Entries,
    x: Floats,
    duals: tuple[Floats, Floats],
    accuracy: float,
    negligible: float,
) -> float:
    """A lower bound from a solver's multipliers, taking nothing else that it says on trust.

    The Lagrangian is bounded below by its tangent at x. What the multipliers leave of a column's
    cost, its residual, is charged as though the column ran to its bound, however far that is.
    Only a residual within ``accuracy`` of the column's own terms counts as round-off. Where the
    other charges are not ``negligible``, multipliers are reduced until those columns balance.
    """
    cones, cuts = program.cones, program.cuts
    y, w = np.where(np.isfinite(program.b), duals[0], 0.0), np.maximum(duals[1], 0.0)
    y[entries.singletons[entries.singletons < cones.linear]] = 0.0  # the box stands for them
    y, box, cut_sizes = cones.into_dual(y), entries.box(program), abs(cuts)
    curvature, coupled = program.curvature, program.coupled
    best, row_terms = -np.inf, abs(program.finite_b) + entries.sizes @ abs(x)
    for repairs in range(_MOST_REPAIRS):
        residual = program.c + y @ program.A - w @ cuts
        terms = abs(program.c) + cones.dual_sizes(y) @ entries.sizes + w @ cut_sizes
        if program.P is not None:
            residual, terms = residual + program.P @ x, terms + abs(program.P) @ abs(x)
        end = np.where(residual > 0, box[0], box[1])
        balanced = abs(residual) <= accuracy * terms
        with np.errstate(invalid="ignore", divide="ignore"):
            charge = np.where(residual == 0, 0.0, residual * (end - x))
            charge = np.fmax(charge, -(residual**2) / (2 * curvature))
        charge = np.where(balanced, np.maximum(charge, -3 * abs(residual * x)), charge)
        slackness = y @ (program.finite_b - program.A @ x) + w @ (cuts @ x - program.at_least)
        slackness += LAST_DIGITS * abs(y) @ row_terms  # huge multipliers magnify the last digits
        best = max(best, float(program.objective(x) - slackness + charge.sum()))

        loose = ~balanced & (charge < -negligible / x.size)
        if -charge[loose].sum() <= negligible:
            break
        short = loose & program.pooled & (residual < 0)
        loose &= charge <= _WORST_FIRST * charge[loose].min()
        if not repairs:
            box, more = entries.implied_box(program), _additions(program, short, residual)
            y = y + more * (more * row_terms < negligible)
        elif (loose & coupled).any() and repairs in (1, _MOST_REPAIRS - 2):
            x = x + _newton_step(program, coupled & (loose | balanced), residual)
        else:
            shares = _reductions(program, y, w, loose & ~coupled, residual)
            if repairs > _MOST_REPAIRS // 2:  # a cycle of idle rows would shrink for ever
                shares[shares < 0.999] = 0.0
            y = y * smallest(cones.blocks, shares[: y.size], y.size)[cones.blocks]
            w = w * shares[y.size :]
    return best


def _newton_step(program: Program, columns: Mask, residual: Floats) -> Floats:
    """Move these columns to where the quadratic term balances their residuals."""
    assert program.P is not None
    square = sparse.csc_array(program.P[columns][:, columns])
    ridge = sparse.diags_array(_RIDGE * square.diagonal() + TINY, format="csc")
    step = np.zeros(residual.size)
    step[columns] = -spsolve(square + ridge, residual[columns])
    return np.nan_to_num(step)


def _additions(program: Program, short: Mask, residual: Floats) -> Floats:
    """What each row's multiplier lacks to balance these columns.

    A cut's tiniest entries fall below a solver's notice, and to reduce the cut's own multiplier on
    their account would throw the whole cut away.
    """
    rows = sparse.coo_array(program.A[:, short])
    usable = (rows.data > 0) & (rows.row < program.cones.linear) & np.isfinite(program.b)[rows.row]
    lack = -residual[short][rows.col[usable]] / rows.data[usable]
    return largest(rows.row[usable], lack, program.b.size)


def _reductions(program: Program, y: Floats, w: Floats, loose: Mask, residual: Floats) -> Floats:
    """The share of each row's and cut's multiplier to keep, for the loose columns to balance."""
    terms = sparse.coo_array(sparse.vstack([program.A[:, loose], -program.cuts[:, loose]]))
    excess = residual[loose]
    push = terms.data * np.append(y, w)[terms.row] * np.sign(excess)[terms.col]
    row, column = terms.row[push > 0], terms.col[push > 0]
    total = np.bincount(column, push[push > 0], excess.size)
    kept = 1 - abs(excess[column]) / total[column]
    return np.minimum(smallest(row, np.where(kept > _SPENT, kept, 0.0), y.size + w.size), 1.0)
