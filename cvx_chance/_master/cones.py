"""The cones of a program: where each stands among the rows, and what lies in it and in its dual."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import sparse

from .._types import Floats, Ints, Mask

_ZERO_DIAGONAL = 1e-8  # of the largest root: the unit of a row and column that are zero


@dataclass(frozen=True, eq=False)
class Cones:
    """The cones that ``b - Ax`` lies in, in this order.

    A second-order cone is ``p >= |r|``, or if it is rotated, ``p q >= |r|^2``. An exponential
    cone is ``y exp(x / y) <= z``, and a power cone ``p^a q^(1 - a) >= |r|``.
    """

    zero: int
    nonneg: int
    second_order: list[int]
    rotated: Mask
    semidefinite: list[int]
    exponential: int
    power: list[float]

    @property
    def linear(self) -> int:
        return self.zero + self.nonneg

    @cached_property
    def curved(self) -> list[int]:
        """The number of rows of each cone that is not linear."""
        triples = self.exponential + len(self.power)
        return [*self.second_order, *(n * (n + 1) // 2 for n in self.semidefinite), *[3] * triples]

    @cached_property
    def blocks(self) -> Ints:
        """For each row, its cone."""
        sizes = np.append(np.ones(self.linear, dtype=int), self.curved).astype(int)
        return np.repeat(np.arange(sizes.size), sizes)

    def second_order_rows(self, rotated: bool | None = None) -> list[Ints]:
        """For each size of second-order cone, a matrix with one cone's rows in each column."""
        sizes = np.array(self.second_order, dtype=int)
        starts = self.linear + np.cumsum(sizes) - sizes
        if rotated is not None:
            sizes, starts = sizes[self.rotated == rotated], starts[self.rotated == rotated]
        return [starts[sizes == size] + np.arange(size)[:, None] for size in np.unique(sizes)]

    @cached_property
    def semidefinite_rows(self) -> list[tuple[Ints, Floats]]:
        """For each matrix, the row of each entry, and the factor that it has in that row."""
        start, found = self.linear + sum(self.second_order), []
        for n in self.semidefinite:
            i, j = np.indices((n, n))
            column = np.maximum(i, j)
            rows = start + column * (column + 1) // 2 + np.minimum(i, j)
            found.append((rows, np.where(i == j, 1.0, np.sqrt(2))))
            start += n * (n + 1) // 2
        return found

    @cached_property
    def triple_rows(self) -> tuple[Ints, Ints]:
        """The rows of the exponential and of the power cones, one cone in each column."""
        count = self.exponential + len(self.power)
        rows = self.linear + sum(self.curved) - 3 * count + np.arange(3 * count).reshape(-1, 3).T
        return rows[:, : self.exponential], rows[:, self.exponential :]

    @cached_property
    def means(self) -> list[tuple[Ints, Floats]]:
        """The rotated and power cones, both ``p^a q^(1 - a) >= |r|``: their rows, and each a."""
        groups = [(rows, np.full(rows.shape[1], 0.5)) for rows in self.second_order_rows(True)]
        return groups + [(self.triple_rows[1], np.array(self.power))] * bool(self.power)

    @cached_property
    def signed(self) -> Mask:
        """The rows that cannot be negative."""
        signed = np.zeros(self.blocks.size, dtype=bool)
        signed[self.zero : self.linear] = signed[self.triple_rows[0][1:]] = True
        for rows in self.second_order_rows(False):
            signed[rows[0]] = True
        for rows, _ in self.means:
            signed[rows[:2]] = True
        for rows, _ in self.semidefinite_rows:
            signed[rows.diagonal()] = True
        return signed

    def with_rotations(self, matrix: sparse.csr_array) -> "Cones":
        """Mark the cones whose first two rows are ``p + q`` and ``p - q``, as CVXPY writes them.

        In that form, a q far smaller than p is lost to round-off and cannot be checked.
        """
        if not self.second_order:
            return self
        sizes = np.array(self.second_order)
        top = (self.linear + np.cumsum(sizes) - sizes)[sizes > 2]
        upper, lower = abs(matrix[top]), abs(matrix[top + 1])
        rotated = np.zeros(sizes.size, dtype=bool)
        rotated[sizes > 2] = (abs(upper - lower).sum(axis=1) == 0) & (upper.sum(axis=1) > 0)
        return replace(self, rotated=rotated)

    def turn(self, factor: float) -> sparse.csr_array:
        """The map from each rotated cone's first two rows to this times their sum and difference.

        It takes CVXPY's form to ours with the factor 1, and back with 1/2.
        """
        first = np.concatenate([[], *(rows[0] for rows in self.second_order_rows(True))])
        first, every = first.astype(np.intp), np.arange(self.blocks.size)
        diagonal = np.ones(every.size)
        diagonal[first], diagonal[first + 1] = factor, -factor
        where = np.r_[every, first, first + 1], np.r_[every, first + 1, first]
        entries = np.append(diagonal, np.full(2 * first.size, factor))
        return sparse.csr_array((entries, where), shape=(every.size, every.size))

    def centre(self) -> Floats:
        """A point inside every cone but the zero cone."""
        centre = self.signed.astype(float)
        centre[self.triple_rows[0][0]] = -1.0
        return centre

    def contain(self, slack: Floats, tolerance: Floats) -> bool:
        """Whether the slack lies in the cones once each entry may move by its tolerance."""
        raised = slack + tolerance
        shrunk = np.maximum(abs(slack) - tolerance, 0.0)
        if shrunk[: self.zero].any() or not (raised[self.signed] >= 0).all():
            return False
        if not self.curved:
            return True
        inside = [
            _norm(shrunk[rows[1:]]) <= raised[rows[0]] for rows in self.second_order_rows(False)
        ]
        inside += [_norm(shrunk[rows[2:]]) <= _mean(raised, rows, a) for rows, a in self.means]
        for rows, factors in self.semidefinite_rows:
            matrix = (slack[rows] + np.diag(tolerance[rows.diagonal()])) / factors
            unit = _diagonal_units(matrix)
            least = np.linalg.eigvalsh(matrix / unit)[0]
            inside.append(least >= -(tolerance[rows] / unit).sum(axis=1).max())
        x, y, z = self.triple_rows[0]
        # The most that x may be is not monotone in y, so y moves either way.
        most = np.fmax(_entropy(raised[y], raised[z]), _entropy(shrunk[y], raised[z]))
        inside.append(slack[x] - tolerance[x] <= most)
        return all(np.all(part) for part in inside)

    def into_dual(self, duals: Floats) -> Floats:
        """Multipliers close to these that lie in the dual cones."""
        duals = duals.copy()
        x, y, z = self.triple_rows[0]
        own = duals[y]  # the one signed row whose multiplier has no sign
        duals[self.signed] = np.maximum(duals[self.signed], 0.0)
        duals[x] = np.where(duals[z] > 0, np.minimum(duals[x], 0.0), 0.0)
        duals[y] = np.maximum(own, duals[x] - _entropy(-duals[x], duals[z]))
        for rows in self.second_order_rows(False):
            _shrink(duals, rows[1:], duals[rows[0]])
        for rows, a in self.means:
            _shrink(duals, rows[2:], _dual_mean(duals, rows, a))
        for rows, factors in self.semidefinite_rows:
            unit = _diagonal_units(duals[rows])
            values, axes = np.linalg.eigh(duals[rows] / factors / unit)
            if values[0] < 0:
                duals[rows] = (axes * np.maximum(values, 0.0)) @ axes.T * unit * factors
        return duals

    def dual_sizes(self, duals: Floats) -> Floats:
        """The size by which each multiplier's accuracy goes. Those that can be turned share one."""
        sizes = abs(duals)
        for rows in self.second_order_rows(False):
            sizes[rows[1:]] = sizes[rows[0]]
        for rows, a in self.means:
            sizes[rows[2:]] = _dual_mean(sizes, rows, a)
        for rows, _ in self.semidefinite_rows:
            sizes[rows] = sizes[rows].max()
        return sizes

    def balanced(self, sizes: Floats) -> Floats:
        """Row sizes close to these, by which the rows can be divided and still fill their cones.

        For an exponential cone this holds once x is shifted by a multiple of y.
        """
        sizes = sizes.copy()
        for rows in self.second_order_rows(False):
            sizes[rows] = sizes[rows].max(axis=0)
        for rows, a in self.means:
            sizes[rows[2:]] = _mean(sizes, rows, a)
        for rows, _ in self.semidefinite_rows:
            sizes[rows] = _diagonal_units(sizes[rows])
        x, y, _ = self.triple_rows[0]
        sizes[x] = sizes[y]
        return sizes


def _norm(rows: Floats) -> Floats:
    return np.linalg.norm(rows, axis=0)


def _mean(values: Floats, rows: Ints, a: Floats) -> Floats:
    return values[rows[0]] ** a * values[rows[1]] ** (1 - a)


def _dual_mean(duals: Floats, rows: Ints, a: Floats) -> Floats:
    return _mean(duals, rows, a) / (a**a * (1 - a) ** (1 - a))


def _entropy(y: Floats, z: Floats) -> Floats:
    """``y log(z / y)``, which is 0 at y = 0."""
    with np.errstate(all="ignore"):
        return np.where(y > 0, y * (np.log(z) - np.log(y)), 0.0)


def _shrink(values: Floats, rows: Ints, most: Floats) -> None:
    norm = _norm(values[rows])
    values[rows] *= np.divide(most, norm, out=np.ones_like(norm), where=norm > most)


def _diagonal_units(matrix: Floats) -> Floats:
    root = np.sqrt(abs(matrix.diagonal()))
    root = np.where(root > 0, root, _ZERO_DIAGONAL * root.max() or 1.0)
    return np.outer(root, root)
