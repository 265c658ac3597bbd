"""Several rows with normal coefficients, each as a slack and a deviation.

Row i holds if ``w_i * deviation_i(x) <= slack_i(x)`` for a standard normal w_i. Its z is the
threshold that w_i must stay under. The w_i may be correlated. A row whose right side alone is
random may instead have a continuous draw of its own. Its w is then that draw, and its deviation is
the draw's constant coefficient.
"""

import cvxpy as cp
import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from ..._distributions import (
    CONSTANT,
    MOST_SIDES,
    NORMAL,
    UNIVARIATE,
    Accuracy,
    Estimate,
    Tails,
    joint_law,
    load_from_risk,
)
from ..._errors import TooLargeError
from ..._expressions.deviations import deviations, proportional_rows
from ..._expressions.fixed import (
    deterministic_tolerance,
    slacks_and_sizes,
    solver_noise_limit,
    with_terms_added,
)
from ..._expressions.graph import Evaluator
from ..._expressions.linear import Matrix
from ..._model.event import Event, once_per_event
from ..._types import Floats, Ints, Numbers
from ..coefficients import coefficient_rows, random_rows
from ..exact_form import not_negative

_MOST_ROWS = 2000
_MOST_TERMS = 1_000_000
#: Rows that together have less than this fraction of the greatest risk are added, not integrated.
_NEGLIGIBLE_FRACTION = 1e-5


@once_per_event
def standardised_rows(event: Event) -> "StandardisedRows | None":
    """Return the rows as slacks and deviations, if they are normal and several hold together."""
    if event.terms is None or not event.has_known_draws:
        return None
    if event.most_in_a_group(random_rows(event)) <= 1:
        return None
    if not _other_draws_stand_alone(event):
        return None
    if event.is_joint:
        _check_size(event)
    are_affine = all(factor.is_affine() for factor in event.terms.factors)
    return StandardisedRows(event) if are_affine else None


class StandardisedRows:
    """The slack and the deviation of each row of one event, and the rows' probability."""

    def __init__(self, event: Event):
        assert event.terms is not None
        self.event = event
        self.terms = terms = event.terms
        self.draws = draws = event.draws
        self.random = random_rows(event)
        kinds = draws.kind[terms.draw]
        self._normal_terms = np.flatnonzero(kinds == NORMAL)
        other_terms = np.flatnonzero(kinds == UNIVARIATE)
        #: The rows whose draw is not normal.
        self.other_rows = terms.row[other_terms]

        mean = terms.by_row(np.where(kinds == UNIVARIATE, 0.0, draws.mean[terms.draw]))
        has_terms = np.isin(np.arange(terms.row_count), terms.row)
        self.slacks = with_terms_added(event.fixed, mean, has_terms)
        other_scales = np.bincount(
            self.other_rows, abs(terms.constant[other_terms]), terms.row_count
        )
        self.deviation = deviations(terms, self._normal_terms, draws) + other_scales
        #: The rows whose deviation depends on the variables.
        self.varies = np.bincount(terms.row, terms.varies & (kinds == NORMAL), terms.row_count) > 0
        #: The distribution of each row's w.
        self.tails = self._tails_of_rows(other_terms)
        #: Rows of different components are independent.
        self.component = self._components(np.flatnonzero(kinds != CONSTANT))
        #: For each row, the first whose random part it is a fixed multiple of, and that multiple.
        self.reference_row, self.ratio = proportional_rows(terms, self._normal_terms)

    @property
    def are_independent(self) -> bool:
        return np.unique(self.component).size == self.terms.row_count

    def z_at(self, evaluator: Evaluator) -> Floats:
        """Return each row's slack in deviations."""
        slack, sizes = slacks_and_sizes(self.slacks, evaluator)
        sizes = sizes + slacks_and_sizes(self.event.fixed, evaluator)[1]
        deviation = evaluator(self.deviation)
        # A row whose deviation has vanished is deterministic, whatever round-off is left of it.
        noise = np.where(self.varies, solver_noise_limit(sizes), 0.0)
        has_vanished = ~(deviation > noise)
        if_deterministic = np.where(slack + deterministic_tolerance(sizes) >= 0, np.inf, -np.inf)
        with np.errstate(all="ignore"):
            z = np.where(has_vanished, if_deterministic, slack / deviation)
        return np.where(np.isnan(z), -np.inf, z)

    def normal_coefficients(self, factors: Floats) -> Matrix:
        """Return each row's coefficients of the normal draws, at these values of the factors."""
        terms = self.terms
        normal = self._normal_terms
        coefficients = (terms.constant + terms.matrix @ factors)[normal]
        positions = terms.row[normal], terms.draw[normal]
        return Matrix((coefficients, positions), shape=(terms.row_count, self.draws.kind.size))

    def row_risks(self, evaluator: Evaluator) -> Floats:
        return self.tails.risk(self.z_at(evaluator))

    def each_row(self, level: Numbers) -> list[cp.Constraint]:
        """Return the constraints that each row alone holds at the level."""
        return not_negative(
            coefficient_rows(self.event).slacks_at(self.event.repeat_for_rows(level))
        )

    def joint_probability(self, evaluator: Evaluator, accuracy: Accuracy) -> Estimate:
        """Return the chance that all the rows hold. Risky correlated rows are integrated."""
        z = self.z_at(evaluator)
        loads = self.tails.load(z)
        risks = -np.expm1(-loads)
        correlated = np.flatnonzero(np.bincount(self.component)[self.component] > 1)
        correlated = correlated[np.argsort(risks[correlated], kind="stable")]
        matters = np.cumsum(risks[correlated]) > _NEGLIGIBLE_FRACTION * risks.max()
        risky = correlated[matters][-MOST_SIDES:]
        if not risky.size or loads.max() == np.inf:
            return Estimate(float(loads.sum()))

        coefficients = self.normal_coefficients(evaluator(self.terms.factor_vector))[risky]
        deviation = np.sqrt(self.draws.row_variances(coefficients))
        laws = joint_law(coefficients, self.draws, self.event.names[risky])
        limits = coefficients @ self.draws.mean + deviation * z[risky]
        integral = Estimate.of(laws.product, laws.side_limits(limits), accuracy)

        # The correlated rows that were left out add anything from none of their risk to all of it.
        half_left_out = float(risks[np.setdiff1d(correlated, risky)].sum()) / 2
        load = integral.load
        if integral.risk < 0.5:
            load = float(load_from_risk(integral.risk + half_left_out))
        independent_load = float(np.delete(loads, correlated).sum())
        error = (integral.error + half_left_out) * float(np.exp(-independent_load))
        return Estimate(load + independent_load, error)

    def _tails_of_rows(self, other_terms: Ints) -> Tails:
        terms, draws = self.terms, self.draws
        tails = [Tails.normal(np.zeros(1), np.ones(1))]
        tail_of_row = np.zeros(terms.row_count, dtype=np.intp)
        if other_terms.size:
            entries = draws.tail_index[terms.draw[other_terms]]
            tails.append(draws.tails.take(entries, np.sign(terms.constant[other_terms])))
            tail_of_row[self.other_rows] = 1 + np.arange(other_terms.size)
        return Tails.join(tails).take(tail_of_row)

    def _components(self, random_terms: Ints) -> Ints:
        """Return the components of the graph that joins each row to the draws that it reads."""
        terms = self.terms
        positions = terms.row[random_terms], self.draws.blocks()[terms.draw[random_terms]]
        shape = (terms.row_count, 2 * self.draws.kind.size)
        reads = Matrix((np.ones(random_terms.size), positions), shape=shape)
        _, components = connected_components(sparse.block_array([[None, reads], [reads.T, None]]))
        return components[: terms.row_count]


def _other_draws_stand_alone(event: Event) -> bool:
    """Whether each draw that is not normal is continuous, and is the right side of just one row."""
    terms, draws = event.terms, event.draws
    assert terms is not None
    kinds = draws.kind[terms.draw]
    others = np.flatnonzero((kinds != NORMAL) & (kinds != CONSTANT))
    if not others.size:
        return True
    draws_in_row = np.bincount(terms.row[kinds != CONSTANT], minlength=terms.row_count)[terms.row]
    rows_of_draw = np.bincount(terms.draw)[terms.draw]
    stands_alone = (kinds == UNIVARIATE) & ~terms.varies & (draws_in_row == 1) & (rows_of_draw == 1)
    if not stands_alone[others].all():
        return False
    return not draws.tails.take(draws.tail_index[terms.draw[others]]).discrete.any()


def _check_size(event: Event) -> None:
    """Refuse too large an event. Two rows may be a band, and other coefficients are sampled."""
    terms = event.terms
    assert terms is not None
    row_count = np.count_nonzero(random_rows(event))
    coefficient_kinds = event.draws.kind[terms.draw[terms.varies]]
    are_normal = np.isin(coefficient_kinds, (NORMAL, CONSTANT)).all()
    if are_normal and row_count > 2 and (row_count > _MOST_ROWS or terms.row.size > _MOST_TERMS):
        raise TooLargeError(
            f"Rows with normal coefficients that hold together are limited to {_MOST_ROWS:,}, with "
            f"{_MOST_TERMS:,} random coefficients. Keep the rows that can bind, split the event, "
            "or give each row its own level with joint=False."
        )
