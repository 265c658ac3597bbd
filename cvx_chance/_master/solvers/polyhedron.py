"""A linear program that encloses a cone program, and the cuts that draw it in.

Each cut is a member of a dual cone, so it holds whatever the rows and their limits are.
"""

from dataclasses import replace

import numpy as np
from scipy import sparse

from ..._arrays import join
from ..._types import Floats, Ints
from ..cones import Cones
from ..extended import square_root
from ..program import Program

_BROKEN = 1e-9  # of its terms: a cone that is broken by less is not cut
_STEEPEST = 1e4  # no tangent to a square has a greater slope, beside its value at 1
_MOST_EXPONENT = 16.0
_FAINT = 1e-9  # of a cut's largest entry: a solver would drop a smaller
_AROUND = (1.0, 0.7, 1.4, 0.0, -1.0)
_MOST_EIGENVECTORS = 5


class Polyhedron:
    """``p q >= |r|^2`` is split into ``sum(t) <= p`` and ``t q >= r^2``, cut entry by entry.

    A plain second-order cone has q = p. A quadratic objective has q = 1, and pays for each t.
    A cut is a weighted sum of the *values*: the slacks, the objective's roots, the t, and 1.
    """

    def __init__(self, program: Program):
        cones, self._rows = program.cones, program.b.size
        self._cones, self._root = cones, None if program.P is None else square_root(program.P)
        roots = 0 if self._root is None else self._root.shape[0]
        heads, bottoms, entries, counts = [], [], [], []
        for rotated in (False, True):
            for rows in cones.second_order_rows(rotated):
                heads.append(rows[0])
                bottoms.append(rows[int(rotated)])
                entries.append(rows[1 + rotated :].ravel("F"))
                counts.append(np.full(rows.shape[1], len(rows) - 1 - rotated))
        self._p, self._q, self._r, sizes = (
            join(own).astype(np.intp) for own in (heads, bottoms, entries, counts)
        )
        count = self._r.size + roots
        self._t, self._one = self._rows + roots + np.arange(count), self._rows + roots + count
        #: For each square, its cone, where the objective comes last; its r; and its q.
        self._cone = np.append(np.repeat(np.arange(sizes.size), sizes), np.full(roots, sizes.size))
        self._r = np.append(self._r, self._rows + np.arange(roots))
        self._under = np.append(self._q, self._one)[self._cone]
        self._cuts: list[sparse.csr_array] = []
        inside = self._cone < sizes.size
        self._add(
            np.append(np.arange(sizes.size), self._cone[inside]),
            np.append(self._p, self._t[inside]),
            np.append(np.ones(sizes.size), -np.ones(inside.sum())),
        )
        signed = cones.linear + np.flatnonzero(cones.signed[cones.linear :])
        self._add(np.arange(signed.size), signed, 1.0)
        #: Whether any cut has been placed by a point.
        self.is_placed = False

    def fits(self, program: Program) -> bool:
        same = self._root is None if program.P is None else self._root is not None
        if same and program.P is not None and self._root is not None:
            root = square_root(program.P)
            same, self._root = root.shape == self._root.shape, root
        return same and program.cones.curved == self._cones.curved and program.b.size == self._rows

    def values(self, program: Program) -> tuple[sparse.csr_array, Floats]:
        """The values, as a matrix on the program's columns and the t, and a constant."""
        size = program.c.size
        own = [-program.A, *[self._root] * (self._root is not None)]
        parts = [sparse.vstack(own), sparse.eye_array(self._t.size), sparse.csr_array((1, 0))]
        matrix = sparse.csr_array(
            sparse.block_diag(parts, format="csr"), shape=(self._one + 1, size + self._t.size)
        )
        constant = np.zeros(self._one + 1)
        constant[: self._rows], constant[-1] = program.finite_b, 1.0
        return matrix, constant

    def linear(self, program: Program) -> Program:
        (matrix, constant), cones = self.values(program), program.cones
        cuts = sparse.vstack(self._cuts, format="csr")
        wide, linear = program.widened(self._t.size), slice(cones.linear)
        wide.c[program.c.size :] = (self._under == self._one) / 2
        wide.lower[program.c.size :] = 0.0
        b = np.append(program.b[linear], cuts @ constant)
        flat = Cones(cones.zero, b.size - cones.zero, [], np.zeros(0, dtype=bool), [], 0, [])
        rows = sparse.vstack([wide.A[linear], -(cuts @ matrix)], format="csr")
        rows.eliminate_zeros()
        return replace(wide, P=None, A=rows, b=b, margin=np.zeros(b.size), cones=flat)

    def cut_by_duals(self, program: Program, x: Floats, duals: Floats, widely: bool) -> None:
        """The cuts that give the linear program the same optimum as the cone program there."""
        self.is_placed, duals = True, self._cones.into_dual(duals)
        weights, values = np.append(duals[self._p], 1.0), self._at(program, x)
        rotated = np.append(self._p != self._q, False)[self._cone]
        with np.errstate(all="ignore"):
            by_duals = (
                -np.append(duals, np.zeros(self._one))[self._r]
                / weights[self._cone]
                / (1 + rotated)
            )
            by_point = values[self._r] / values[self._under]
        priced = (weights > _FAINT * abs(duals).max(initial=0.0))[self._cone]
        slopes = np.where(priced & (self._under != self._one), by_duals, by_point)
        for factor in _AROUND[: len(_AROUND) if widely else 1]:
            self._touch(np.arange(slopes.size), factor * slopes)
        # One cut for a whole cone is held to one tolerance, and that in the objective's units.
        curved = self._cones.linear + np.flatnonzero(duals[self._cones.linear :])
        self._add(self._cones.blocks[curved], curved, duals[curved], least=1.0)
        if (own := self._under == self._one).any():
            entries = np.r_[np.ones(own.sum()), -2 * slopes[own], slopes[own] @ slopes[own]]
            self._add(
                np.zeros(entries.size, dtype=np.intp),
                np.r_[self._t[own], self._r[own], self._one],
                entries,
            )
        if widely:
            self._cut_curves(values, np.linspace(-3.0, 3.0, 9), everywhere=True)

    def separate(self, program: Program, x: Floats) -> bool:
        """Cut off a point of the linear program; whether any cone was broken there."""
        before, values = len(self._cuts), self._at(program, x)
        r, q, t = values[self._r], values[self._under], values[self._t]
        lengths = np.sqrt(np.bincount(self._cone, r**2, self._p.size + 1))
        plain = np.append(self._p == self._q, False)[self._cone]
        with np.errstate(all="ignore"):
            # The second cuts the square at the point, and the first, with the others, the cone.
            tops = np.append(values[self._p], np.inf)[self._cone]
            by_cone = np.where(plain, r / lengths[self._cone], r * tops / lengths[self._cone] ** 2)
            slopes = np.where(plain | ~(abs(r) < _STEEPEST * q), by_cone, r / q)
            needed = 2 * slopes * r - slopes**2 * q
        broken = np.flatnonzero(needed - t > _BROKEN * (1 + abs(needed)))
        self._touch(broken, slopes[broken])
        self._cut_curves(values, np.zeros(1), everywhere=False)
        return len(self._cuts) > before

    def _at(self, program: Program, x: Floats) -> Floats:
        matrix, constant = self.values(program)
        return matrix @ np.pad(x, (0, matrix.shape[1] - x.size)) + constant

    def _touch(self, squares: Ints, slopes: Floats) -> None:
        """``t >= 2 slope r - slope^2 q``."""
        useful = np.isfinite(slopes) & (abs(slopes) > _FAINT**0.5)
        squares, slopes = squares[useful], np.clip(slopes[useful], -_STEEPEST, _STEEPEST)
        where = np.r_[self._t[squares], self._r[squares], self._under[squares]]
        entries = np.r_[np.ones(squares.size), -2 * slopes, slopes**2]
        self._add(np.tile(np.arange(squares.size), 3), where, entries)

    def _cut_curves(self, values: Floats, moves: Floats, everywhere: bool) -> None:
        """Tangents to the exponential, power and semidefinite cones."""
        (exponential, power), cones = self._cones.triple_rows, self._cones
        tangents = []
        with np.errstate(all="ignore"):
            x, y, z = values[exponential]
            for centre in (x / y, np.log(z / y)):
                for own in np.clip(centre + moves[:, None], -_MOST_EXPONENT, _MOST_EXPONENT):
                    tangents.append((exponential, np.array([0 * own - 1, own - 1, np.exp(-own)])))
            (p, q, r), a = (
                np.maximum(values[power], [[0.0], [0.0], [-np.inf]]),
                np.array(cones.power),
            )
            for centre in (np.log(abs(r) / q) / a, np.log(p / abs(r)) / (1 - a)):
                for own in np.exp(
                    np.clip(centre + moves[:, None], -_MOST_EXPONENT, _MOST_EXPONENT)
                ):
                    tangents.append(
                        (power, np.array([a * own ** (a - 1), (1 - a) * own**a, -np.sign(r)]))
                    )
        for rows, weights in tangents:
            terms = weights * values[rows]
            broken = terms.sum(axis=0) < -_BROKEN * (1 + abs(terms).sum(axis=0))
            wanted = np.isfinite(weights).all(axis=0) & (broken | everywhere)
            self._add(
                np.tile(np.arange(wanted.sum()), 3),
                rows[:, wanted].ravel(),
                weights[:, wanted].ravel(),
            )
        for rows, factors in cones.semidefinite_rows:
            heights, axes = np.linalg.eigh(values[rows] / factors)
            broken = heights < -_BROKEN * (1 + abs(heights).max())
            for axis in axes.T[broken | everywhere][:_MOST_EIGENVECTORS]:
                self._add(
                    np.zeros(rows.size, dtype=np.intp),
                    rows.ravel(),
                    (np.outer(axis, axis) / factors).ravel(),
                )

    def _add(self, cut: Ints, where: Ints, entries: Floats | float, least: float = 0.0) -> None:
        """Cuts, numbered in any way, each scaled up until its largest entry is ``least``."""
        if not cut.size:
            return
        cut, entries = np.unique(cut, return_inverse=True)[1], np.broadcast_to(entries, cut.shape)
        matrix = sparse.csr_array((entries, (cut, where)), shape=(cut.max() + 1, self._one + 1))
        if least:
            tops = abs(matrix).max(axis=1).toarray().ravel()
            kept = np.flatnonzero(tops > _FAINT * tops.max())
            matrix = sparse.diags_array(np.maximum(least / tops[kept], 1.0)) @ matrix[kept]
        self._cuts.append(sparse.csr_array(matrix))
