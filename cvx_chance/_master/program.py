"""A cone program as solvers are given it, and the checks that their answers must pass."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import spsolve

from .._types import Floats, Ints, Mask

INFEASIBLE_OR_UNBOUNDED = "infeasible_or_unbounded"
_FEASIBILITY = 1e-7


@dataclass(frozen=True)
class Cones:
    """The cones that ``b - Ax`` lies in, in this order."""

    zero: int
    nonneg: int
    second_order: list[int]
    semidefinite: list[int]
    exponential: int
    power: list[float]

    @property
    def linear(self) -> int:
        return self.zero + self.nonneg

    @property
    def curved(self) -> list[int]:
        """The number of rows of each cone that is not linear."""
        triples = self.exponential + len(self.power)
        return [*self.second_order, *(n * n for n in self.semidefinite), *[3] * triples]

    def blocks(self) -> Ints:
        """For each row, its cone. The rows of a cone can only be scaled together."""
        sizes = np.append(np.ones(self.linear, dtype=int), self.curved).astype(int)
        return np.repeat(np.arange(sizes.size), sizes)

    def second_order_rows(self) -> list[Ints]:
        """For each size of second-order cone, a matrix with one cone's rows in each column."""
        sizes = np.array(self.second_order, dtype=int)
        starts = self.linear + np.cumsum(sizes) - sizes
        return [starts[sizes == size] + np.arange(size)[:, None] for size in np.unique(sizes)]

    def semidefinite_rows(self) -> list[Ints]:
        start, found = self.linear + sum(self.second_order), []
        for n in self.semidefinite:
            found.append(start + np.arange(n * n).reshape(n, n, order="F"))
            start += n * n
        return found

    def triple_rows(self) -> tuple[Ints, Ints]:
        """The rows of the exponential and of the power cones, one cone in each column."""
        count = self.exponential + len(self.power)
        rows = self.linear + sum(self.curved) - 3 * count + np.arange(3 * count).reshape(-1, 3).T
        return rows[:, : self.exponential], rows[:, self.exponential :]

    def contain(self, slack: Floats, tolerance: Floats) -> bool:
        """Whether the slack lies in the cones once each entry may move by its tolerance."""
        raised = slack + tolerance
        shrunk = np.maximum(abs(slack) - tolerance, 0.0)
        inside = [not shrunk[: self.zero].any(), (raised[self.zero : self.linear] >= 0).all()]
        for rows in self.second_order_rows():
            inside.append((np.linalg.norm(shrunk[rows[1:]], axis=0) <= raised[rows[0]]).all())
        for rows in self.semidefinite_rows():
            least = np.linalg.eigvalsh(slack[rows] + slack[rows].T)[0] / 2
            inside.append(least >= -tolerance[rows].max())
        if self.exponential or self.power:
            (x, y, z), (a, b, c) = self.triple_rows()
            weight = np.array(self.power)
            with np.errstate(all="ignore"):
                entropy = raised[y] * np.log(raised[z] / raised[y])
                inside.append((slack[x] - 2 * tolerance[x] <= entropy).all())
                inside.append((shrunk[c] <= raised[a] ** weight * raised[b] ** (1 - weight)).all())
        return all(inside)


@dataclass(frozen=True)
class Program:
    """``min x'Px/2 + c'x + offset`` with ``b - Ax`` in the cones and ``cuts @ x >= at_least``."""

    P: sparse.csr_array | None
    c: Floats
    offset: float
    A: sparse.csr_array
    b: Floats
    cones: Cones
    cuts: sparse.csr_array
    at_least: Floats
    #: For a cut that is a tangent to a curve in two columns, where it touches; otherwise NaN.
    touches: Floats
    lower: Floats
    upper: Floats
    integer: Mask

    @property
    def is_linear(self) -> bool:
        return self.P is None and not self.cones.curved

    @property
    def squared(self) -> Ints:
        """The columns that the quadratic term involves."""
        return np.zeros(0, dtype=np.intp) if self.P is None else np.unique(self.P.indices)

    def objective(self, x: Floats) -> float:
        return float(self.c @ x + self.offset + (0.0 if self.P is None else x @ (self.P @ x) / 2))

    def magnitude(self, x: Floats) -> float:
        """The size of the objective's terms, which limits how well their sum is known."""
        return float(abs(self.c) @ abs(x) + (0.0 if self.P is None else x @ (self.P @ x) / 2))

    def admits(self, x: Floats) -> bool:
        """Whether x meets the user's own constraints, relative to the size of their terms."""
        sizes = 1 + np.where(np.isfinite(self.b), abs(self.b), 0.0) + abs(self.A) @ abs(x)
        return self.cones.contain(self.b - self.A @ x, _FEASIBILITY * sizes)

    def dual_bound(self, x: Floats, duals: Floats, cut_duals: Floats) -> float:
        """A lower bound from a solver's multipliers, taking nothing else that it says on trust.

        Weak duality gives the bound. What the multipliers leave of the gradient is charged as
        though x could move by three times its size, and too large a remainder voids the bound.
        """
        signed = slice(self.cones.zero, self.cones.linear)
        duals, cut_duals = duals.copy(), np.maximum(cut_duals, 0.0)
        duals[signed] = np.maximum(duals[signed], 0.0)
        bend = np.zeros_like(x) if self.P is None else self.P @ x
        left = self.c + bend + duals @ self.A - cut_duals @ self.cuts
        sizes = abs(self.c) + abs(bend) + abs(duals) @ abs(self.A) + cut_duals @ abs(self.cuts)

        def charges(left: Floats) -> Floats:
            # Nothing holds back a column whose terms are all too small for the solver to balance.
            reach = 3 * (1 + np.where(abs(left) > 1e-3 * sizes, 10 * abs(x).max(), abs(x)))
            move = np.clip(-np.sign(left) * reach, self.lower - x, self.upper - x)
            void = (abs(move) >= reach) & (abs(left) > 1e-5 * (1 + sizes))
            return np.where(void, -np.inf, left * move)

        charge = charges(left)
        total = charge.sum()
        if self.P is not None:
            # Curvature absorbs a remainder at second order: expand about x + step instead.
            used = self.squared
            square = sparse.csc_array(self.P[used][:, used])
            ridge = sparse.diags_array(1e-10 * square.diagonal() + 1e-300, format="csc")
            loose = np.where(charge < -1e-3 * abs(left), left, 0.0)
            step = np.zeros_like(x)
            step[used] = -spsolve(square + ridge, loose[used])
            total = np.fmax(total, charges(left + self.P @ step).sum() - step @ (self.P @ step) / 2)
        slack = np.where(np.isfinite(self.b), self.b - self.A @ x, 0.0)
        return float(
            self.objective(x) + total - duals @ slack - cut_duals @ (self.cuts @ x - self.at_least)
        )

    def about(self, centre: Floats) -> "Program":
        """The same program in ``x - centre``."""
        return replace(
            self,
            c=self.c if self.P is None else self.c + self.P @ centre,
            offset=self.objective(centre),
            b=self.b - self.A @ centre,
            at_least=self.at_least - self.cuts @ centre,
            lower=self.lower - centre,
            upper=self.upper - centre,
        )

    def recession(self) -> "Program":
        """The directions, within a unit box, along which x may go on for ever."""
        flat = self.A[:0] if self.P is None else self.P[self.squared]
        return replace(
            self,
            P=None,
            offset=0.0,
            A=sparse.vstack([flat, self.A], format="csr"),
            b=np.append(np.zeros(flat.shape[0]), np.where(np.isfinite(self.b), 0.0, np.inf)),
            cones=replace(self.cones, zero=self.cones.zero + flat.shape[0]),
            at_least=0 * self.at_least,
            lower=np.where(np.isfinite(self.lower), 0.0, -1.0),
            upper=np.where(np.isfinite(self.upper), 0.0, 1.0),
        )

    def without_objective(self) -> "Program":
        return replace(self, P=None, c=np.zeros_like(self.c), offset=0.0)


@dataclass(frozen=True)
class Effort:
    """How long a solver may take, and the gaps at which an integer solve may stop."""

    seconds: float
    relative_gap: float
    absolute_gap: float


@dataclass(frozen=True)
class Reply:
    """What a solver said. The multipliers of inequalities are not negative."""

    status: str
    x: Floats | None = None
    duals: Floats | None = None
    cut_duals: Floats | None = None
    #: The solver's own lower bound, for an answer that has no multipliers.
    bound: float = -np.inf
    iterations: int = 0
