"""`Random`, the random leaf of a CVXPY expression, and what the package may ask of one.

A `Random` is a CVXPY Parameter that never has a value. All that is known of its distribution is in
its `Source`. The functions below the class keep that out of the public interface.
"""

from collections.abc import Iterable
from functools import cached_property
from typing import Any

import cvxpy as cp
import numpy as np

from .._cvxpy import KeepsIdsApart
from .._data import labelled, labels
from .._distributions import Source, read_distribution, read_samples
from .._types import Floats


class Random(KeepsIdsApart, cp.Parameter):
    """A random scalar, vector or matrix, for use in the inequalities of `prob`.

    Entries are independent unless the distribution is multivariate. Two `Random` objects are
    independent; one used twice is the same draw.

    Parameters
    ----------
    distribution : SciPy distribution, or a list of them
        A univariate SciPy distribution of either API, with scalar or array parameters; a list of
        them; or a frozen multivariate one, which is sampled unless it is normal or t. An entry with
        zero scale is a constant.
    name : str, optional
        The name shown in expressions and errors.

    Raises
    ------
    TypeError
        If `distribution` is none of these, such as a family that has not been given its parameters.
    ValueError
        If the parameters are invalid, or their shapes or labels do not match.

    See Also
    --------
    Random.from_samples : A draw from data or from simulated scenarios.

    Examples
    --------
    The least stock that meets two independent demands together 90% of the time:

    >>> import cvxpy as cp
    >>> import cvx_chance as cc
    >>> from scipy import stats
    >>> demand = cc.Random(stats.norm([100, 50], 10), name="demand")
    >>> stock = cp.Variable(2)
    >>> problem = cp.Problem(cp.Minimize(cp.sum(stock)), [cc.prob(stock >= demand) >= 0.9])
    >>> result = cc.solve(problem)
    >>> print(f"{result.value:.1f}")
    182.6

    Entries may come from different families, or be correlated:

    >>> cc.Random([stats.poisson(4), stats.gamma(2), stats.uniform(0, 5)]).shape
    (3,)
    >>> cc.Random(stats.multivariate_normal([0, 0], [[1, 0.5], [0.5, 1]])).shape
    (2,)
    """

    #: Higher than a DataFrame's, so that pandas leaves ``series >= random`` to this class.
    __pandas_priority__ = 5000
    #: Whether `for_shaping` has handed out half of the samples, which then cannot test a plan.
    _shaping_half_was_read = False

    def __init__(self, distribution: Any, name: str | None = None):
        self._init_from_source(read_distribution(distribution), name)

    @classmethod
    def from_samples(
        cls,
        samples: Any,
        weights: Any = None,
        name: str | None = None,
        *,
        confidence: float | None = None,
    ) -> "Random":
        """A draw of one scenario from a given set.

        Without `confidence`, a level is met on these scenarios alone.

        Parameters
        ----------
        samples : array, nested list or DataFrame
            One scenario a row. Column names label the rows of an event, and pair held-out data.
        weights : array, optional
            Each scenario's relative weight; equal by default. A Series is paired by its index.
        name : str, optional
            The name shown in expressions and errors.
        confidence : float, optional
            Take the scenarios as independent draws from a population, and meet the level for that
            population, with this confidence. It does not hold for a series in which each value
            follows the last; a solve warns if the scenarios plainly do. Half of them are kept to
            test the plan, so take means from this object, and not from the data.

        Returns
        -------
        Random
            It has the shape of one scenario.

        Raises
        ------
        TypeError
            If `samples` is a distribution or a single number, or `confidence` is not a number.
        ValueError
            If the samples are empty or have missing values, if the weights are negative or do not
            match the scenarios, or if `confidence` is not strictly between 0 and 1 or is given
            together with `weights`.

        Examples
        --------
        The least stock that would have met both demands on four days out of five:

        >>> import cvxpy as cp
        >>> import cvx_chance as cc
        >>> demand = cc.Random.from_samples([[3, 5], [4, 4], [9, 2], [5, 6], [2, 7]])
        >>> stock = cp.Variable(2)
        >>> problem = cp.Problem(cp.Minimize(cp.sum(stock)), [cc.prob(stock >= demand) >= 0.8])
        >>> result = cc.solve(problem)
        >>> print(stock.value.round(2).tolist())
        [5.0, 7.0]
        """
        random = cls.__new__(cls)
        random._init_from_source(read_samples(samples, weights, confidence), name)
        if labelled.is_labelled(samples) and not random.shape:
            random._series_name = getattr(samples, "name", None)
        return random

    def _init_from_source(self, source: Source, name: str | None) -> None:
        if name is not None and not isinstance(name, str):
            raise TypeError(f"A Random's name must be a string, not {type(name).__name__}.")
        self._source = source
        self._given_name = name
        #: The name of the Series that a scalar's samples came from.
        self._series_name: Any = None
        super().__init__(source.shape, name=name or "random")

    def sample(self, count: int, rng: Any = None) -> Floats:
        """Draw independent values.

        Parameters
        ----------
        count : int
            The number of draws.
        rng : int or numpy.random.Generator, optional
            A seed or a generator, as for `numpy.random.default_rng`. By default the draws differ
            from call to call.

        Returns
        -------
        numpy.ndarray
            One draw a row, with the shape ``(count, *self.shape)``.

        Examples
        --------
        >>> import cvx_chance as cc
        >>> from scipy import stats
        >>> draws = cc.Random(stats.norm([100, 50], 10)).sample(10_000, rng=0)
        >>> draws.shape
        (10000, 2)
        >>> print(draws.mean(axis=0).round().tolist())
        [100.0, 50.0]
        """
        draws = self._source.draw(count, np.random.default_rng(rng))
        return draws.reshape((count, *self.shape), order="F")

    @property
    def expected_value(self) -> Floats:
        """The mean of each entry.

        Of samples with `confidence`, it reads only the half that does not test the plan.

        Returns
        -------
        numpy.ndarray
            It has the shape of this object, and is NaN or infinite where there is no mean.

        Examples
        --------
        >>> import cvx_chance as cc
        >>> from scipy import stats
        >>> print(cc.Random([stats.poisson(4), stats.uniform(0, 5)]).expected_value.tolist())
        [4.0, 2.5]
        >>> print(f"{cc.Random.from_samples([10, 20], weights=[3, 1]).expected_value:.1f}")
        12.5
        """
        return mean_of(for_shaping(self))

    @property
    def value(self) -> None:
        """Always None: a draw has no single value."""

    @value.setter
    def value(self, value: Any) -> None:
        raise ValueError(
            f"{self.name()} is random and cannot be given a value. Use a cp.Parameter for a known "
            "quantity, or validate(constraint, samples) to try out data."
        )

    def __repr__(self) -> str:
        return f"Random({self.shape}, {self.name()})"

    @cached_property
    def _entry_names(self) -> list[str] | None:
        if self._series_name not in (None, ""):
            return [labels.text(self._series_name)]
        return labels.entry_names(self._source.axes, self.shape)

    def _aligned(self, operand: Any, self_axis: int | None = None, operand_axis: int = -1) -> Any:
        """Turn a Series or frame into an array, reordered to match this object's labels.

        An axis that has no label in common with this object keeps its order. For a matrix product,
        give the axis of each factor that is summed over, and only those two are paired.
        """
        if not labelled.is_labelled(operand):
            return operand
        table = labelled.read(operand, "the constants")
        wanted = list(self._source.axes)
        if self_axis is not None and wanted:
            wanted = [None] * table.values.ndim
            wanted[operand_axis] = self._source.axes[self_axis]
        for axis in range(-min(len(wanted), table.values.ndim), 0):
            if set(wanted[axis] or ()).isdisjoint(table.axes[axis] or ()):
                wanted[axis] = None
        return table.aligned(wanted, "the constants", self.name()).values

    def __le__(self, other: Any) -> cp.Constraint:
        return super().__le__(self._aligned(other))

    def __ge__(self, other: Any) -> cp.Constraint:
        return super().__ge__(self._aligned(other))

    def __radd__(self, other: Any) -> cp.Expression:
        if isinstance(other, cp.Parameter):
            # Python asks a subclass first, and CVXPY's reply of ``other + self`` would come back.
            return NotImplemented
        return super().__radd__(self._aligned(other))

    def __sub__(self, other: Any) -> cp.Expression:
        return super().__sub__(self._aligned(other))

    def __rsub__(self, other: Any) -> cp.Expression:
        if isinstance(other, cp.Parameter):
            return NotImplemented
        return super().__rsub__(self._aligned(other))

    def __truediv__(self, other: Any) -> cp.Expression:
        return super().__truediv__(self._aligned(other))

    def __matmul__(self, other: Any) -> cp.Expression:
        return super().__matmul__(self._aligned(other, self_axis=-1, operand_axis=0))

    def __rmatmul__(self, other: Any) -> cp.Expression:
        return super().__rmatmul__(self._aligned(other, self_axis=0, operand_axis=-1))

    def __add__(self, other: Any) -> cp.Expression:
        other = self._aligned(other)
        # `x >= random` forms `random + (-x)`, so this is the place to explain a mismatch.
        shape = getattr(other, "shape", ())
        try:
            np.broadcast_shapes(self.shape, shape)
        except ValueError:
            raise ValueError(
                f"{self.name()} has shape {self.shape}, which cannot broadcast with shape "
                f"{shape}. {self._source.shape_cure}"
            ) from None
        return super().__add__(other)


def random_from(source: Source) -> Random:
    """A nameless `Random` that draws from this source."""
    random = Random.__new__(Random)
    random._init_from_source(source, None)
    return random


def source_of(random: Random) -> Source:
    return random._source


def name_of(random: Random) -> str | None:
    """The name that the user gave, if any."""
    return random._given_name


def entry_names_of(random: Random) -> list[str] | None:
    """The label of each entry, column by column, if the data had any."""
    return random._entry_names


def columns_of(random: Random) -> labels.Labels:
    """The columns of the frame that the draws came from, or the name of the Series."""
    if random._series_name is not None:
        return (random._series_name,)
    axes = random._source.axes
    return axes[0] if len(axes) == 1 else None


def mean_of(random: Random) -> Floats:
    """The mean of each entry. Unlike `Random.expected_value`, it reads all of any samples."""
    with np.errstate(invalid="ignore"):
        return random._source.mean.reshape(random.shape, order="F").copy()


def has_atoms(random: Random) -> bool:
    """Whether some single value of the draw has a positive probability."""
    return random._source.has_atoms


def slow_entries(randoms: Iterable[Random]) -> int:
    """How many entries SciPy draws by root-finding, which takes some milliseconds a draw."""
    return sum(random._source.slow_entries for random in randoms)


def confidence_of(randoms: Iterable[Random]) -> float:
    """The greatest confidence that any of the randoms asks for, or zero if none does."""
    return max((random._source.confidence for random in randoms), default=0.0)


def for_shaping(random: Random) -> Random:
    """The draws that a mean or a shortcut may read, since they will not test the plan.

    For samples with a confidence these are half of the scenarios, and `shaping_half_was_read` is
    true from then on. Any other `Random` is returned as it is.
    """
    if not random._source.confidence:
        return random
    random._shaping_half_was_read = True
    return random_from(random._source.shaping_half())


def shaping_half_was_read(random: Random) -> bool:
    """Whether `for_shaping` has handed out half of the samples, which then cannot test a plan."""
    return random._shaping_half_was_read
