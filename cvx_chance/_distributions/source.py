"""The protocol of a distribution: how a `Random` is read and sampled, and what else is known of it.

The entries of a matrix are numbered column by column, as CVXPY numbers them.
"""

from collections.abc import Iterable
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy import sparse

from .._data.labels import Labels
from .._types import Floats
from .law import Law

if TYPE_CHECKING:
    from .gaussian.reading import KroneckerCovariance
    from .univariate.tails import Tails

#: The values that a group of entries can take, one combination a row, and the mass of each row.
FiniteTable = tuple[Floats, Floats]


class Source:
    """What a `Random` draws from. Different sources are independent of one another.

    A subclass sets `shape` and defines `accepts`, `read` and `draw`, which is enough for its chance
    constraints to be solved by sampling. If it also defines `law_of_rows`, then rows that read no
    other source are solved exactly. Everything else has a default.
    """

    shape: tuple[int, ...]
    #: The advice that ends an error about a shape that does not fit the model.
    shape_cure = "Give the distribution one entry for each row."
    #: For data: the confidence with which a level must hold for the population behind the data.
    #: Zero means that the level need hold only for this source itself.
    confidence: float = 0.0
    #: Set this if `law_of_rows` never gives None, so that no law is built only to find that out.
    has_law_for_all_rows = False

    # Rows can combine the entries of several sources exactly if those have one of two structures.
    #: If the entries are independent scalar draws, their distribution functions.
    tails: "Tails | None" = None
    #: If the entries are jointly normal, their covariance.
    covariance: "KroneckerCovariance | None" = None

    @classmethod
    def accepts(cls, distribution: Any) -> bool:
        """Whether this class can read the object that the user passed to `Random`."""
        raise NotImplementedError

    @classmethod
    def read(cls, distribution: Any) -> "Source":
        """Check the parameters of an accepted object, and make a source of it."""
        raise NotImplementedError

    def draw(self, count: int, rng: np.random.Generator) -> Floats:
        """Independent draws, as an array with ``count`` rows and a column for each entry."""
        raise NotImplementedError

    @property
    def size(self) -> int:
        return int(np.prod(self.shape))

    @property
    def mean(self) -> Floats:
        """The mean of each entry, as a flat array; NaN where there is none or it is unknown."""
        return np.full(self.size, np.nan)

    @cached_property
    def axes(self) -> tuple[Labels, ...]:
        """The user's labels along each axis, or None for an axis that has none."""
        return (None,) * len(self.shape)

    @property
    def has_atoms(self) -> bool:
        """Whether some single value has a positive probability, so that a row can tie."""
        return False

    @property
    def slow_entries(self) -> int:
        """How many entries take milliseconds to draw, so that samples must be kept small."""
        return 0

    @property
    def normal_count(self) -> int:
        """How many standard normals `from_normals` takes for one draw, or 0 if it is undefined."""
        return 0

    def from_normals(self, normals: Floats) -> Floats:
        """A draw for each row of independent standard normals. Importance sampling needs this."""
        raise NotImplementedError

    def finite_tables(self) -> Iterable[FiniteTable] | None:
        """A table for each independent group of entries, in order; None if any is not finite."""
        return None

    def shaping_half(self) -> "Source":
        """For a source with a `confidence`: the half of its data that will not test the plan."""
        raise NotImplementedError

    def law_of_rows(self, matrix: sparse.csr_array) -> Law | None:
        """The law of ``matrix @ draws <= y``, with a side for each row; None if it is not known.

        The matrix has a column for each entry of this source, and no row of zeros.
        """
        return None

    @property
    def can_only_be_sampled(self) -> bool:
        """Whether no row at all that reads this source has a known distribution."""
        defines_law = type(self).law_of_rows is not Source.law_of_rows
        return self.tails is None and self.covariance is None and not defines_law


def unknown_distribution_error(distribution: Any) -> TypeError:
    return TypeError(
        f"Random takes a univariate SciPy distribution, a list of them, or one frozen "
        f"multivariate distribution, not {type(distribution).__name__}. For data or simulations "
        "use Random.from_samples; for a constant in a list use stats.norm(value, 0)."
    )
