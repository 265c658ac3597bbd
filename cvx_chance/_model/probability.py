"""The probability of an event, and the constraint on it."""

from collections.abc import Mapping, Sequence
from numbers import Real
from typing import Any, NoReturn

import cvxpy as cp
import numpy as np

from .._errors import UnsupportedEventError, warn
from .._types import Floats, Mask, Numbers
from .graph import leaves, of_kind, substitute
from .random import Random
from .reading import Reading
from .values import check_values, checked_level

_HINT = '[solve with method="chance"]'


def prob(*inequalities: cp.Constraint) -> "Probability":
    """P(every entry of every inequality holds).

    Write ``prob(...) >= level`` for a constraint, or ``cp.Maximize(prob(...))`` for an objective.

    Parameters
    ----------
    *inequalities
        CVXPY inequalities, convex in the variables and affine in the `Random` objects, which may
        stand on either side.
    """
    if not inequalities:
        raise TypeError("prob needs at least one inequality, as in prob(A @ x >= demand).")
    event = Probability([_as_inequality(inequality) for inequality in inequalities])
    if any(isinstance(leaf, Probability) for leaf in reading_of(event).leaves):
        raise UnsupportedEventError("One prob(...) cannot stand inside another; list the rows.")
    if not event.randoms:
        warn(
            "There is no Random in this prob(...), so its rows must all hold for certain, whatever "
            "the level. If an array holds scenarios, wrap it as Random.from_samples(array)."
        )
    return event


def _as_inequality(given: Any) -> cp.Constraint:
    if isinstance(given, cp.constraints.Equality | cp.Zero):
        raise UnsupportedEventError(
            f"prob takes inequalities, not the equality {given}, which a continuous draw meets "
            "with probability zero. Write a band, prob(low <= y + w, y + w <= high), or move an "
            "equality with no random part out to the problem's constraints."
        )
    if isinstance(given, cp.NonNeg):
        return given.args[0] >= 0
    if not isinstance(given, cp.constraints.Inequality):
        cure = " Unpack a list as prob(*rows)." if isinstance(given, list | tuple) else ""
        raise TypeError(
            f"prob takes CVXPY inequalities such as A @ x >= demand, not {type(given).__name__}."
            + cure
        )
    return given


def reading_of(event: "Probability") -> Reading:
    if event._reading is None:
        event._reading = Reading(event.inequalities, separate=isinstance(event, SeparateRows))
    return event._reading


def level_of(constraint: "ChanceConstraint") -> Numbers:
    """The level as a number, at the Parameters' current values."""
    if not isinstance(constraint.level, cp.Expression):
        return constraint.level
    check_values(constraint.level.parameters())
    return checked_level(np.asarray(constraint.level.value).item())


def contents(problem: cp.Problem) -> tuple[list[cp.Variable], list[cp.Parameter]]:
    """A problem's variables and ordinary Parameters, with those of its events and levels."""
    found, levels = [], [c.level for c in problem.constraints if isinstance(c, ChanceConstraint)]
    for leaf in leaves([problem, *levels]):
        found += reading_of(leaf).leaves if isinstance(leaf, Probability) else [leaf]
    parameters = [p for p in of_kind(cp.Parameter, found) if not isinstance(p, Random)]
    return of_kind(cp.Variable, found), parameters


def _never(self: Any, *args: Any, **kwargs: Any) -> bool:
    return False


class Probability(cp.Expression):
    """The expression that `prob` returns. CVXPY sees no curvature in it, and so refuses it."""

    def __init__(self, inequalities: Sequence[cp.Constraint]):
        self.inequalities = tuple(inequalities)
        self.args: list[cp.Expression] = []
        self._reading: Reading | None = None
        super().__init__()

    @property
    def value(self) -> float | None:
        """The probability at the variables' current values; None while one has no value."""
        estimate = reading_of(self).estimate()
        return None if estimate is None else estimate.chance

    def at(self, y: Any) -> float:
        """The probability if the rows had the values y: for ``A @ x >= b``, those of ``A @ x``."""
        reading, y = reading_of(self), np.asarray(y, dtype=float)
        count = sum(inequality.size for inequality in self.inequalities)
        values = reading.rows().from_row_values(y)
        if values is None or y.shape != (count,):
            raise ValueError(
                f"at takes one value for each of the {count} rows, and no row may have random "
                "coefficients."
            )
        return reading.estimate_at(values).chance

    @property
    def randoms(self) -> list[Random]:
        """The `Random` objects in the inequalities."""
        return list(reading_of(self).randoms)

    def rows_hold(self, draws: Mapping[Random, Floats]) -> Mask:
        """For each given draw and each row, whether the row holds at the current values."""
        return reading_of(self).outcomes()(draws)

    def at_mean(self) -> list[cp.Constraint]:
        """The inequalities as ordinary constraints, with each `Random` at its mean."""
        means = {random.id: random.expected_value for random in self.randoms}
        if not all(np.isfinite(mean).all() for mean in means.values()):
            raise UnsupportedEventError("A distribution has no mean; use each_row(0.5) instead.")
        sides = substitute((side for row in self.inequalities for side in row.args), means)
        return [low <= high for low, high in zip(sides[::2], sides[1::2], strict=True)]

    def each_row(self, level: float) -> list[cp.Constraint]:
        """Ordinary constraints that make each row, taken alone, meet the level."""
        return reading_of(self).rows().each_at(checked_level(level))

    def bonferroni(self, level: float) -> list[cp.Constraint]:
        """Ordinary constraints that meet the level safely, by sharing its risk equally."""
        return self.each_row(
            1 - (1 - checked_level(level)) / max(reading_of(self).rows().random_rows, 1)
        )

    def __ge__(self, level: Any) -> "ChanceConstraint":
        return ChanceConstraint(self, level)

    def __le__(self, other: Any) -> NoReturn:
        level = f"{1 - other:.12g}" if isinstance(other, Real) else "1 - risk"
        raise UnsupportedEventError(
            f"A probability can only be bounded from below. State what should hold, and write "
            f"prob(...) >= {level}: for example prob(supply >= demand) >= {level} in place of "
            f"prob(supply <= demand) <= {other}."
        )

    def __eq__(self, other: object) -> NoReturn:
        raise UnsupportedEventError("A probability cannot be fixed; write prob(...) >= level.")

    __hash__ = cp.Expression.__hash__

    def __getstate__(self) -> dict[str, Any]:
        # What was read is keyed by CVXPY ids, which a copy renews.
        return vars(self) | {"_reading": None}

    # What CVXPY asks of an expression.

    @property
    def shape(self) -> tuple[int, ...]:
        return ()

    @property
    def grad(self) -> dict[cp.Variable, None]:
        return dict.fromkeys(self.variables())

    @property
    def domain(self) -> list[cp.Constraint]:
        return []

    def name(self) -> str:
        return f"{self._formula()} {_HINT}"

    def _formula(self) -> str:
        return f"prob({', '.join(str(inequality) for inequality in self.inequalities)})"

    def __repr__(self) -> str:
        return self._formula()

    def variables(self) -> list[cp.Variable]:
        return list(reading_of(self).variables)

    def parameters(self) -> list[cp.Parameter]:
        """The ordinary Parameters. Listing a `Random` would make CVXPY ask for its value."""
        return list(reading_of(self).parameters)

    def copy(self, args: Any = None, id_objects: Any = None) -> "Probability":
        return self

    def get_bounds(self) -> tuple[Floats, Floats]:
        return np.zeros(()), np.ones(())

    def is_nonneg(self) -> bool:
        return True

    is_constant = is_convex = is_concave = is_nonpos = is_complex = is_imag = is_dpp = _never
    is_log_log_convex = is_log_log_concave = _never
    is_linearizable_convex = is_linearizable_concave = _never


class SeparateRows(Probability):
    """The probability of each row by itself. Only the library makes these."""

    @property
    def shape(self) -> tuple[int]:
        return (sum(inequality.size for inequality in self.inequalities),)


class ChanceConstraint(cp.Constraint):
    """``prob(...) >= level``, for a problem that is solved with ``method="chance"``.

    After a solve, ``dual_value`` is how fast the optimum worsens per unit of level. It is never
    negative, and is None where the solve needed integer variables.
    """

    def __init__(self, event: Probability, level: Any, constr_id: int | None = None):
        if not isinstance(event, Probability):
            raise TypeError("Make a ChanceConstraint by writing prob(...) >= level.")
        super().__init__([event], constr_id)
        self.level = level

    @property
    def event(self) -> Probability:
        """The left side, ``prob(...)``."""
        return self.args[0]

    @property
    def level(self) -> Any:
        """The required probability, as given: a number or a Parameter. It may be set."""
        return self._level

    @level.setter
    def level(self, level: Any) -> None:
        if isinstance(self.event, SeparateRows):
            pass
        elif not isinstance(level, cp.Expression):
            level = checked_level(level)
        elif level.size != 1 or level.variables() or not level.is_constant():
            raise TypeError("The level must be a number or a scalar cp.Parameter.")
        elif any(isinstance(p, Random) for p in level.parameters()):
            raise TypeError("The level cannot be random; use a number or a cp.Parameter.")
        self._level = level

    @property
    def probability(self) -> float | None:
        """The probability of the event at the variables' current values."""
        return self.event.value

    @property
    def probability_error(self) -> float | None:
        """Its integration error, at three standard errors; zero where it is exact."""
        estimate = reading_of(self.event).estimate()
        return None if estimate is None else estimate.error

    @property
    def row_risks(self) -> Floats | None:
        """Each row's own chance of failing: inequality by inequality, column by column."""
        reading = reading_of(self.event)
        values = reading.values()
        return None if values is None else reading.rows().risks(values)

    @property
    def row_labels(self) -> tuple[str, ...]:
        """In the same order, each row's label from the data, or its number if it has none."""
        return reading_of(self.event).labels()

    @property
    def residual(self) -> float | None:
        """How far the probability is below the level."""
        probability = self.probability
        return None if probability is None else max(level_of(self) - probability, 0.0)

    def name(self) -> str:
        return f"{self!r} {_HINT}"

    def __repr__(self) -> str:
        return f"{self.event!r} >= {self._level}"

    def parameters(self) -> list[cp.Parameter]:
        level = self._level.parameters() if isinstance(self._level, cp.Expression) else []
        return self.event.parameters() + level

    def get_data(self) -> list[Any]:
        return [self._level, self.id]

    # Were any of these true, a bare solve() would silently drop the constraint.
    is_dcp = is_dgp = is_dqcp = is_dnlp = _never
