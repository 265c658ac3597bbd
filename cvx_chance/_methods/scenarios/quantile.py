"""A local model of a sampled chance constraint, from tangents to a quantile.

With g(x, draws) the scaled excess of a group's worst row, the constraint says that q(x) <= 0,
where q is the quantile of g at the level. Its gradient is the mean of g's gradient at the quantile:

    grad q(x) = E[ grad g(x, draws) | g(x, draws) = q(x) ].

Both are estimated from a *band* of draws around the quantile, weighted by a kernel on their ranks.
If the tail of g is exponential, the Hessian of q is about the covariance of those gradients over
the *spread*, the rise in g that cuts the risk e-fold. So the master problem holds

    q + grad q @ d + damping * d' Hessian d / 2 <= 0,    with d the move from a centre,

and the tangents at earlier points, however many draws there are. Since q need not be convex, these
are no relaxation, and lead only to a local optimum.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import cvxpy as cp
import numpy as np
from scipy import sparse

from ..._arrays import max_by_key, rank_among_equals, summing_matrix, worst_first, worst_rows
from ..._doubles import TINY
from ..._expressions.graph import Evaluator
from ..._expressions.linear import Matrix
from ..._types import Floats, Ints, Point
from .approximation import MOST_DIVISOR, SampleApproximation, evened_out

#: The most entries that the gradients of all the bands may have, if they are dense.
_MOST_GRADIENT_ENTRIES = 3_000_000
#: In row scales. A smaller spread shows an atom, or a row whose draws have vanished.
_LEAST_SPREAD = 1e-6
#: A gradient whose variance is under this fraction of its square is the same under every draw.
_CONSTANT = 1e-10
#: A covariance of more features than this is reduced to a few factors and a diagonal.
_MOST_DENSE = 150
#: Noise of this many row scales decides which of several tied rows is the worst.
_TIE_NOISE = 1e-9
#: A feature has not moved if it went less than this fraction as far as another.
_SOLVER_NOISE = 1e-6
#: In one step, a row's risk may grow by this factor, or to one of so many shares of the whole.
_MOST_GROWTH = 4
_MOST_SHARES = 50
#: A square is modelled by its chords between points that grow threefold. The first is this far from
#: zero, over the root of the number of squares that are summed.
_FIRST_CHORD = 0.03
_CHORD_COUNT = 9


class Cuts(NamedTuple):
    """The inequalities ``intercepts + gradients @ features <= 0``, each for some group."""

    groups: Ints
    intercepts: Floats
    gradients: Matrix


@dataclass(frozen=True)
class QuantileExpansion:
    """Each group's quantile to the second order, about the point with these features."""

    features: Floats
    values: Floats
    gradients: Matrix
    #: Each group's spread, or 1 if it has none.
    units: Floats
    #: A group's Hessian is R'R, where R has the rows of ``roots`` that belong to it.
    roots: Matrix
    group_of_root: Ints
    #: By group and feature, the diagonal of the Hessian in the whole numbers, which R leaves out.
    integer_curvatures: Matrix
    #: The rank of a group's Hessian over the number of draws in its band, at its greatest. A step
    #: that followed the noise in the gradient would have a second-order term of half as many
    #: spreads.
    parameters_per_draw: float
    #: Tangents to the quantiles of single rows of a joint event. The cuts are for the rows that
    #: alone fail too often. The caps are a trust region, which holds only for a step from here.
    row_cuts: Cuts
    row_caps: Cuts

    @property
    def violation(self) -> float:
        """The greatest quantile, in its unit."""
        return float((self.values / self.units).max())

    def second_order_terms(self, features: Floats) -> Floats:
        """Return each group's second-order term at these features."""
        move = features - self.features
        squares = np.bincount(self.group_of_root, (self.roots @ move) ** 2, self.values.size)
        return (squares + self.integer_curvatures @ abs(move)) / 2


class _Band(NamedTuple):
    """The draws around the quantile of each column of some values."""

    draws: Ints
    columns: Ints
    #: By column and draw of the band, weights that add up to 1 for each column.
    averaging: Matrix
    values: Floats
    spreads: Floats


class QuantileModel:
    """The cuts and the centre of one constraint, on one sample.

    The band has the fraction ``bandwidth`` of the risk on either side of the quantile. A wide one
    is smooth, and a narrow one has little bias.
    """

    def __init__(self, approximation: SampleApproximation, bandwidth: float, point: Point):
        self.approximation = approximation
        self._bandwidth = bandwidth
        # Where the variables cancel a row's draws, another point must say which draws are worst.
        self._ranking_elsewhere = None
        if approximation.is_flat[~approximation.deterministic].any():
            elsewhere = evened_out(approximation.method.variables, point)
            values = np.nan_to_num(approximation.scaled(elsewhere), posinf=0.0, neginf=0.0)
            values -= values.mean(axis=0)
            values *= _TIE_NOISE / np.maximum(abs(values).mean(axis=0), TINY)
            self._ranking_elsewhere = values.astype(np.float32)
        self.centre = self.expansion_at(point)
        self._cuts: list[Cuts] = []
        self._row_cuts: list[Cuts] = []
        self.add_cuts(self.centre)
        #: How far each feature may move from the centre.
        self._reach = np.full(self.centre.features.size, np.inf)

    @property
    def step_error(self) -> float:
        """In spreads, about the error that noise leaves in a step, once that step is damped."""
        ratio = self.centre.parameters_per_draw
        return ratio / (1 + ratio) ** 2

    def add_cuts(self, expansion: QuantileExpansion) -> None:
        groups = np.flatnonzero(np.isfinite(expansion.values))
        gradients = expansion.gradients[groups]
        intercepts = expansion.values[groups] - gradients @ expansion.features
        self._cuts.append(Cuts(groups, intercepts, gradients))
        self._row_cuts.append(expansion.row_cuts)

    def shift(self, values: Floats) -> None:
        """Raise each group's cuts alike, so that the centre has these values."""
        rises = np.nan_to_num(values - self.centre.values, posinf=0.0, neginf=0.0)
        self.centre = replace(self.centre, values=values)
        self._cuts = [
            cuts._replace(intercepts=cuts.intercepts + rises[cuts.groups]) for cuts in self._cuts
        ]

    def limit_moves(self, most_spreads: float = 10.0) -> None:
        """Let no feature by itself change a quantile or a row by more than so many spreads."""
        with np.errstate(divide="ignore"):
            self._reach = most_spreads / self._steepest_slopes(self._cuts_at_centre())

    def _steepest_slopes(self, cuts: Cuts) -> Floats:
        """Return the most that any of the cuts changes with each feature, in spreads."""
        slopes = Matrix(abs(cuts.gradients) / self.centre.units[cuts.groups, None])
        return max_by_key(slopes.indices, slopes.data, self.centre.features.size)

    def halve_moves(self, features: Floats) -> None:
        """Let the features that moved to these values go only half as far from now on."""
        moves = abs(features - self.centre.features)
        has_moved = moves > _SOLVER_NOISE * moves.max()
        self._reach = np.where(has_moved, moves / 2, self._reach)

    def move_centre(self, expansion: QuantileExpansion) -> None:
        """Take a step that went well, after which any limit on the moves is twice as wide."""
        self.centre = expansion
        self._reach = 2 * self._reach

    def predicted(self, features: Floats) -> Floats:
        """Return the value that the tangents give to each group's quantile at these features."""
        cuts = self._cuts_at_centre(self._cuts)
        moved = cuts.intercepts + cuts.gradients @ (features - self.centre.features)
        return max_by_key(cuts.groups, moved, self.centre.values.size, -np.inf)

    def constraints(
        self, damping: float, margin: float, slack: cp.Expression | float
    ) -> list[cp.Constraint]:
        """Return the model, in which each quantile plus ``margin`` is at most ``slack`` units."""
        centre = self.centre
        cuts = self._cuts_at_centre()
        move: cp.Expression = cp.Variable(centre.features.size)
        # Features that must move very far are counted in large units, lest their slopes vanish.
        steepest = self._steepest_slopes(cuts).max(initial=0.0)
        if 0 < steepest < 1 / MOST_DIVISOR:
            move = move / steepest
        constraints = self.approximation.differentiator.links_to(centre.features + move)
        constraints += self.approximation.deterministic_constraints()
        limited = np.flatnonzero(np.isfinite(self._reach))
        if limited.size:
            constraints.append(cp.abs(move[limited]) <= self._reach[limited])

        if cuts.groups.size:
            tangents = cuts.intercepts + margin + cuts.gradients @ move
            constraints.append(cp.multiply(1 / centre.units[cuts.groups], tangents) <= slack)
        groups = np.flatnonzero(np.isfinite(centre.values))
        if groups.size and (centre.roots.nnz or centre.integer_curvatures.nnz):
            tangents = centre.values[groups] + margin + centre.gradients[groups] @ move
            terms, definitions = self._second_order_terms(move)
            in_units = (
                cp.multiply(1 / centre.units[groups], tangents)
                + (damping + centre.parameters_per_draw) * terms[groups]
            )
            constraints += [*definitions, in_units <= slack]
        return constraints

    def _second_order_terms(self, move: cp.Expression) -> tuple[cp.Expression, list[cp.Constraint]]:
        """Return each group's second-order term in its unit, and the constraints that define it.

        Both are linear, so that a linear problem stays one, for any solver and with any integers.
        """
        centre = self.centre
        terms = cp.Constant(np.zeros(centre.values.size))
        if centre.integer_curvatures.nnz:
            terms += Matrix(centre.integer_curvatures / (2 * centre.units[:, None])) @ cp.abs(move)
        if not centre.roots.nnz:
            return terms, []
        groups = centre.group_of_root
        z = Matrix(centre.roots / np.sqrt(2 * centre.units[groups, None])) @ move
        squares, definition = _squares_by_chords(z, _FIRST_CHORD / np.bincount(groups).max() ** 0.5)
        return terms + summing_matrix(groups, terms.size) @ squares, [definition]

    def _cuts_at_centre(self, chosen: list[Cuts] | None = None) -> Cuts:
        """Return the chosen cuts, or all, as functions of the move from the centre.

        Since the quantile need not be convex, a cut may overstate it there, and is then lowered.
        """
        all_cuts = chosen or [*self._cuts, *self._row_cuts, self.centre.row_caps]
        groups = np.concatenate([cuts.groups for cuts in all_cuts])
        gradients = sparse.vstack([cuts.gradients for cuts in all_cuts], format="csr")
        at_centre = np.concatenate([cuts.intercepts for cuts in all_cuts])
        at_centre = at_centre + gradients @ self.centre.features
        ceilings = np.maximum(self.centre.values[groups], 0.0)
        return Cuts(groups, np.minimum(at_centre, ceilings), gradients)

    # Expanding the quantile

    def expansion_at(self, point: Point) -> QuantileExpansion:
        approximation = self.approximation
        approximation.rescale(point)
        features = Evaluator(point)(approximation.differentiator.vector)
        scaled = approximation.scaled(point)
        band = self._band(approximation.worst_scaled(point), approximation.risks)

        in_band, positions = np.unique(band.draws, return_inverse=True)
        tie_breaker = _TIE_NOISE * np.random.default_rng(0).random((in_band.size, scaled.shape[1]))
        rows_of_groups = approximation.ranked_rows(point)
        rows = worst_rows(scaled[in_band] + tie_breaker, rows_of_groups, positions, band.columns)
        slopes = self._slopes(point, band.draws, rows)

        gradients = Matrix(band.averaging @ slopes)
        has_tail = band.spreads > _LEAST_SPREAD
        units = np.where(has_tail, band.spreads, 1.0)
        # The square of a move in whole numbers would slow an integer solver far more than it would
        # help. Its size stands in for it, which is the same for a binary, and cross terms are lost.
        is_integer = approximation.differentiator.is_integer
        variances = _variances(band, slopes) * np.where(has_tail, 1 / units, 0.0)[:, None]
        in_integers = Matrix(variances * is_integer)
        in_integers.eliminate_zeros()
        roots, group_of_root = _hessian_roots(band, slopes, Matrix(variances * ~is_integer))
        draw_counts = np.maximum(np.bincount(band.columns, minlength=units.size), 1)
        ranks = np.bincount(group_of_root, minlength=units.size)
        cuts_and_caps = self._cuts_and_caps(point, features, band.values)
        return QuantileExpansion(
            features,
            band.values,
            gradients,
            units,
            roots,
            group_of_root,
            in_integers,
            float((ranks / draw_counts).max()),
            *cuts_and_caps,
        )

    def _cuts_and_caps(self, point: Point, features: Floats, values: Floats) -> tuple[Cuts, Cuts]:
        """Return cuts and a trust region for the single rows of a joint event.

        The band shows nothing of a row that is seldom the worst, so a step could let that row fail
        always. With r the group's risk, and r_i the mass in which row i exceeds the group's
        quantile, which is in ``values``, the trust region lets the row's own risk be at most

            min(2 r, max(4 r_i, r / the number of rows)).

        A row that already fails with more than 2 r also gets a lasting cut.
        """
        approximation = self.approximation
        group = approximation.group_of_row
        is_random = ~approximation.deterministic & approximation.method.has_variables
        row_counts = np.bincount(group, is_random)[group]
        rows = np.flatnonzero(is_random & (row_counts > 1))
        scaled = approximation.scaled(point)[:, rows]
        most_rows = _MOST_GRADIENT_ENTRIES // (5 * approximation.gradient_size) + 1
        if rows.size > most_rows:
            nearest = np.sort(np.argsort(-scaled.max(axis=0))[:most_rows])
            rows, scaled = rows[nearest], scaled[:, nearest]

        risks = approximation.risks[group[rows]]
        most_risks = np.minimum(2 * risks, (1 + risks) / 2)
        even_shares = risks / np.minimum(row_counts[rows], _MOST_SHARES)
        row_risks = approximation.weights @ (scaled > values[group[rows]])
        caps = np.clip(_MOST_GROWTH * row_risks, even_shares, most_risks)
        fails = approximation.weights @ (scaled > 0) > most_risks
        return (
            self._row_tangents(point, features, rows[fails], most_risks[fails]),
            self._row_tangents(point, features, rows, caps),
        )

    def _row_tangents(self, point: Point, features: Floats, rows: Ints, risks: Floats) -> Cuts:
        """Return the tangents to the quantiles of these rows at these risks."""
        group = self.approximation.group_of_row
        scaled = self.approximation.scaled(point)
        if not rows.size:
            return Cuts(rows, np.zeros(0), Matrix((0, features.size)))
        values = scaled[:, rows]
        if self._ranking_elsewhere is not None:
            values += self._ranking_elsewhere[:, rows]
        band = self._band(values, risks)
        gradients = Matrix(band.averaging @ self._slopes(point, band.draws, rows[band.columns]))
        finite = np.flatnonzero(np.isfinite(band.values))
        intercepts = band.values - gradients @ features
        return Cuts(group[rows][finite], intercepts[finite], gradients[finite])

    def _slopes(self, point: Point, draws: Ints, rows: Ints) -> Matrix:
        approximation = self.approximation
        slopes = approximation.differentiator.slopes(
            approximation.scenarios.draws, point, draws, rows
        )
        return Matrix(slopes / approximation.scale[rows, None])

    def _band(self, values: Floats, risks: Floats) -> _Band:
        """Find the band of each column, given the mass that is to lie above its quantile."""
        weights = self.approximation.weights
        outside = weights @ (values == np.inf)
        # No band or spread reaches beyond twice the risk.
        order = worst_first(values, weights, 2.1 * risks)
        ranked = np.take_along_axis(values, order, axis=0)

        # The band stays clear of the draws that are outside a domain.
        half_widths = self._bandwidth * np.minimum(abs(risks - outside), 1 - risks)
        kernel = _kernel(weights[order], risks, half_widths)
        columns, ranks = np.nonzero(((kernel > 0) & np.isfinite(ranked)).T)
        most_draws = max(_MOST_GRADIENT_ENTRIES // self.approximation.gradient_size, 5 * risks.size)
        is_used = rank_among_equals(columns) % (columns.size // most_draws + 1) == 0
        columns, ranks = columns[is_used], ranks[is_used]

        draws = order[ranks, columns]
        shares = kernel[ranks, columns] * weights[draws]
        totals = np.bincount(columns, shares, risks.size)
        averaging = summing_matrix(columns, risks.size, shares / totals[columns])
        quantiles = np.where(totals > 0, averaging @ ranked[ranks, columns], -np.inf)
        quantiles[outside >= risks] = np.inf
        spreads = _spreads(ranked, weights[order], risks, outside)
        return _Band(draws, columns, averaging, quantiles, spreads)


def _kernel(weights: Floats, risks: Floats, half_widths: Floats) -> Floats:
    """Return Epanechnikov's kernel on the mass above each draw, centred at each column's risk.

    ``weights`` has each column's draws from the worst down. The kernel is not positive outside the
    band, which always has the draw at the quantile.
    """
    mass_above = np.cumsum(weights, axis=0)
    with np.errstate(all="ignore"):
        kernel = 1 - ((mass_above - weights / 2 - risks) / half_widths) ** 2
    at_quantile = np.minimum((mass_above < risks).sum(axis=0), len(weights) - 1)
    kernel[at_quantile, np.arange(risks.size)] = 1.0
    return kernel


def _spreads(ranked: Floats, weights: Floats, risks: Floats, outside: Floats) -> Floats:
    """Return ``(q(risk / 2) - q(2 risk)) / log 4``, with q(m) the value that has the mass m above.

    Both masses are kept under 1, and above the mass that is ``outside`` a domain.
    """
    masses = np.array([(risks + outside) / 2, np.minimum(2 * risks, (1 + risks) / 2)])
    mass_above = np.cumsum(weights, axis=0)
    ranks = np.minimum((mass_above[:, None] < masses).sum(axis=0), len(ranked) - 1)
    with np.errstate(all="ignore"):
        high, low = np.take_along_axis(ranked, ranks, axis=0)
        return np.nan_to_num((high - low) / np.log(masses[1] / masses[0]), posinf=0.0)


def _variances(band: _Band, slopes: Matrix) -> Matrix:
    """Return the variance of the gradients in each band, with none where it is only round-off."""
    mean_squares = Matrix(band.averaging @ slopes**2)
    variances = Matrix(mean_squares - (band.averaging @ slopes) ** 2)
    return Matrix(variances * (variances > _CONSTANT * mean_squares))


def _hessian_roots(band: _Band, slopes: Matrix, diagonals: Matrix) -> tuple[Matrix, Ints]:
    """Return the roots of the groups' Hessians, one above another, and the group of each row.

    Only the features that have an entry in ``diagonals`` are included.
    """
    diagonals.eliminate_zeros()
    roots = [Matrix((0, slopes.shape[1]))]
    groups = [np.zeros(0, dtype=np.intp)]
    for group in np.flatnonzero(np.diff(diagonals.indptr)):
        features = diagonals[[group]].indices
        in_band = band.averaging[[group]]
        block = slopes[in_band.indices][:, features].toarray()
        block = _without_outliers(block)
        deviations = block - in_band.data @ block
        root = _covariance_root(deviations * np.sqrt(in_band.data / band.spreads[group])[:, None])
        shape = (root.shape[0], slopes.shape[1])
        roots.append(Matrix((root.data, features[root.indices], root.indptr), shape))
        groups.append(np.full(root.shape[0], group))
    return sparse.vstack(roots, format="csr"), np.concatenate(groups)


def _without_outliers(slopes: Floats) -> Floats:
    """Cut each column off at four times its ninth decile, counting only sizes that are not zero.

    Under heavy tails one draw would otherwise make the curvature so great that no step could move.
    """
    sizes = -np.sort(-abs(slopes), axis=0)
    deciles = sizes[np.count_nonzero(sizes, axis=0) // 10, np.arange(sizes.shape[1])]
    return np.clip(slopes, -4 * deciles, 4 * deciles)


def _covariance_root(deviations: Floats, most_draws: int = 500) -> Matrix:
    """Return R with ``R'R = deviations' deviations``; or with few draws, factors and a diagonal."""
    count, size = deviations.shape
    if size <= min(_MOST_DENSE, count / 3):
        return Matrix(np.linalg.qr(deviations, mode="r"))
    lengths = np.linalg.norm(deviations, axis=0)
    standardised = deviations[:: count // most_draws + 1] / lengths
    standardised *= np.sqrt(size) / np.linalg.norm(standardised)
    variances, mixes = np.linalg.eigh(standardised @ standardised.T)
    # A factor must stand above what noise alone would show (Marchenko and Pastur).
    factors = mixes[:, variances > (1 + np.sqrt(size / len(standardised))) ** 2].T @ standardised
    remainders = np.sqrt(np.maximum(1 - (factors**2).sum(axis=0), 0.0))
    return Matrix(sparse.vstack([Matrix(factors), sparse.diags_array(remainders)]) * lengths)


def _squares_by_chords(z: cp.Expression, first: float) -> tuple[cp.Expression, cp.Constraint]:
    """Return about ``z**2``, and the equation that splits z into a bounded part for each chord."""
    ends = first * 3.0 ** np.arange(_CHORD_COUNT)
    starts = np.append(0.0, ends[:-1])
    widths = np.append((ends - starts)[:-1], np.inf)
    shape = (z.size, _CHORD_COUNT)
    up, down = (cp.Variable(shape, bounds=[0, np.broadcast_to(widths, shape)]) for _ in range(2))
    return (up + down) @ (starts + ends), z == cp.sum(up - down, axis=1)
