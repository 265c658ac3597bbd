"""A program's columns, bounds, cuts and cones as CVXPY objects.

Both the master that goes to a solver through CVXPY, and the relaxation that a user may hold, are
built from these.
"""

from collections.abc import Sequence
from typing import Any

import cvxpy as cp
import numpy as np

from .._types import Floats, Ints, Mask
from .program import Program

#: A constraint, with the rows that each of its arguments holds and their factors.
Placed = tuple[cp.Constraint, list[tuple[Ints, Floats | float]]]


def variable(integer: Mask, name: str | None = None) -> cp.Variable:
    index = np.flatnonzero(integer)
    return cp.Variable(integer.size, name, integer=(index,) if index.size else False)


def bounds(x: cp.Variable, lower: Floats, upper: Floats) -> list[cp.Constraint]:
    """Finite bounds only, since ECOS answers infinite ones wrongly; and equal ones as such."""
    fixed = lower == upper
    low, high = np.isfinite(lower) & ~fixed, np.isfinite(upper) & ~fixed
    found = [x[fixed] == lower[fixed]] if fixed.any() else []
    found += [(x if low.all() else x[low]) >= lower[low]] if low.any() else []
    return found + ([x[high] <= upper[high]] if high.any() else [])


def cuts(terms: Sequence[tuple[Any, cp.Variable]], at_least: Floats) -> list[cp.Constraint]:
    """All the cuts in one constraint, given as a sum of matrices times variables."""
    if not at_least.size:
        return []
    first, *others = (matrix @ x for matrix, x in terms)
    return [sum(others, first) >= at_least]


def objective(program: Program, x: cp.Variable) -> tuple[cp.Minimize, list[cp.Constraint]]:
    value, fixed = program.c @ x, []
    if program.P is not None:
        used = program.squared
        value += cp.quad_form(x[used], cp.psd_wrap(program.P[used][:, used])) / 2
    if program.integer.any() and program.offset:
        # CVXPY keeps a constant from the solver, whose gap and bound must count it.
        constant = cp.Variable()
        value, fixed = value + program.offset * constant, [constant == 1]
    return cp.Minimize(value), fixed


def cones(program: Program, x: cp.Variable) -> list[Placed]:
    """Each constraint, with the rows that each of its arguments holds and their factors."""

    def slack(rows: Ints) -> cp.Expression:
        flat = rows.ravel("F")
        return cp.reshape(program.b[flat] - program.A[flat] @ x, rows.shape, order="F")

    def plain(constraint: cp.Constraint, *places: Ints) -> Placed:
        return constraint, [(rows, 1.0) for rows in places]

    own, found = program.cones, []
    # Several solvers stumble over a row that has no entries.
    needed = np.isfinite(program.b) & ((np.diff(program.A.indptr) > 0) | (program.b < 0))
    rows = np.flatnonzero(needed[: own.zero])
    if rows.size:
        found.append(plain(program.A[rows] @ x == program.b[rows], rows))
    rows = own.zero + np.flatnonzero(needed[own.zero : own.linear])
    if rows.size:
        found.append(plain(program.A[rows] @ x <= program.b[rows], rows))
    for rows in own.second_order_rows():
        found.append(plain(cp.SOC(slack(rows[0]), slack(rows[1:])), rows[0], rows[1:]))
    for rows, factors in own.semidefinite_rows:
        found.append((slack(rows) / factors >> 0, [(rows, factors)]))
    exponential, power = own.triple_rows
    if exponential.size:
        found.append(plain(cp.ExpCone(*map(slack, exponential)), *exponential))
    if power.size:
        found.append(plain(cp.PowCone3D(*map(slack, power), np.array(own.power)), *power))
    return found


def duals(
    program: Program, placed: list[Placed], of_cuts: list[cp.Constraint]
) -> tuple[Floats, Floats] | None:
    found = np.zeros(program.b.size)
    for constraint, places in placed:
        for dual, (rows, factors) in zip(constraint.dual_variables, places, strict=False):
            if dual.value is None:
                return None
            found[rows] = np.reshape(dual.value, rows.shape) * factors
    if of_cuts and of_cuts[0].dual_value is None:
        return None
    cut_duals = np.atleast_1d(of_cuts[0].dual_value) if of_cuts else np.zeros(0)
    return (found, cut_duals) if np.isfinite(np.append(found, cut_duals)).all() else None
