"""The source of independent entries, read and checked from SciPy's univariate distributions.

The user may give a frozen distribution of SciPy's older API, an object of its newer API, or a
nested list of those. Parameters may be arrays, and their labels are kept.
"""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import special, stats

from ..._data import labelled, labels
from ..._data.labels import Labels
from ..._types import Floats
from ..source import FiniteTable, Source, unknown_distribution_error
from .discrete import MOST_ATOMS, atoms_from
from .families import Family, Parametric, Table, Unindexable, built_in_name
from .from_normals import FromNormals
from .tails import Tails


@dataclass(frozen=True)
class IndependentSource(Source):
    """Entries that are independent scalar draws. Entry i is the draw of side i of ``tails``."""

    shape: tuple[int, ...]
    tails: Tails
    axes: tuple[Labels, ...]

    @classmethod
    def accepts(cls, distribution: Any) -> bool:
        return (
            _is_list(distribution)
            or _is_generator(distribution)
            or _is_frozen(distribution)
            or _is_of_newer_api(distribution)
        )

    @classmethod
    def read(cls, distribution: Any) -> "IndependentSource":
        source = _read_unchecked(distribution)
        if not len(source.tails):
            raise ValueError("The distribution has no entries; give it at least one.")
        _check_parameters(source)
        return source

    def draw(self, count: int, rng: np.random.Generator) -> Floats:
        return self._in_entry_order(
            [
                family.from_standard(family.standard_draws(count, rng))
                for family in self.tails.families
            ]
        )

    @property
    def mean(self) -> Floats:
        return self._in_entry_order(
            [family.from_standard(family.standard_mean()) for family in self.tails.families]
        )

    @property
    def has_atoms(self) -> bool:
        return bool(self.tails.discrete.any())

    @property
    def slow_entries(self) -> int:
        return sum(family.loc.size for family in self.tails.families if family.is_slow)

    @property
    def normal_count(self) -> int:
        return self.size if self._transform.is_usable else 0

    def from_normals(self, normals: Floats) -> Floats:
        return self._transform(normals)

    @cached_property
    def _transform(self) -> FromNormals:
        return FromNormals(self.tails)

    def finite_tables(self) -> Iterable[FiniteTable] | None:
        least, greatest = self.tails.ends()
        if not np.isfinite([least, greatest]).all():
            return None
        is_constant = least == greatest
        is_table = self.tails.where_family(lambda family: isinstance(family, Table))
        has_few_atoms = self.tails.discrete & (is_table | (greatest - least < MOST_ATOMS))
        if not (is_constant | has_few_atoms).all():
            return None
        return self._entry_tables(least, greatest)

    def _entry_tables(self, least: Floats, greatest: Floats) -> Iterator[FiniteTable]:
        """Yield a table for each entry. The caller may stop early, if they grow too many."""
        for entry in range(len(self.tails)):
            if least[entry] == greatest[entry]:
                yield np.array([[least[entry]]]), np.ones(1)
            else:
                atoms = atoms_from(self.tails, entry, least[entry], negligible=0.0, row=entry)
                is_possible = atoms.masses > 0
                yield atoms.values[is_possible, None], atoms.masses[is_possible]

    def _in_entry_order(self, by_family: Sequence[Floats]) -> Floats:
        """Merge arrays whose last axes run over each family's entries into one for this source."""
        starts = np.cumsum([0] + [family.loc.size for family in self.tails.families])
        positions = starts[self.tails.family] + self.tails.entry
        return np.concatenate(by_family, axis=-1)[..., positions]


def _is_series(distribution: Any) -> bool:
    """Whether this is a pandas Series of objects."""
    dtype = getattr(distribution, "dtype", None)
    return hasattr(distribution, "iloc") and dtype == np.dtype(object)


def _is_list(distribution: Any) -> bool:
    """Whether this is a container that may hold distributions."""
    if isinstance(distribution, np.ndarray):
        return distribution.dtype == object
    return isinstance(distribution, list | tuple) or _is_series(distribution)


def _is_generator(distribution: Any) -> bool:
    """Whether this is a family of the older API, such as ``stats.norm``, or a histogram."""
    return isinstance(distribution, stats.rv_continuous | stats.rv_discrete)


def _is_frozen(distribution: Any) -> bool:
    return _is_generator(getattr(distribution, "dist", None))


def _is_of_newer_api(distribution: Any) -> bool:
    return hasattr(distribution, "iccdf") and not isinstance(distribution, type)


def _read_unchecked(distribution: Any) -> IndependentSource:
    """Read a distribution, or an element of a list of them, whatever values its parameters have."""
    if _is_series(distribution):
        return _read_list(distribution.tolist(), tuple(distribution.index.tolist()))
    if _is_list(distribution):
        return _read_list(distribution, None)
    if _is_generator(distribution):
        if distribution.numargs or built_in_name(distribution):
            raise TypeError(
                f"stats.{distribution.name} is a family, not a distribution. Call it with its "
                f"parameters, as in Random(stats.{distribution.name}(...))."
            )
        return _read_frozen(distribution())
    if _is_frozen(distribution):
        return _read_frozen(distribution)
    if _is_of_newer_api(distribution):
        return _read_newer_api(distribution)
    raise unknown_distribution_error(distribution)


def _read_list(distributions: Any, index: Labels) -> IndependentSource:
    """Stack distributions of one shape along a new first axis, whose labels are ``index``."""
    count = len(distributions)
    if count == 0:
        raise ValueError("The list of distributions is empty; give at least one.")
    if family := _as_one_family(distributions):
        return IndependentSource((count,), Tails.of(family), (index,))

    elements = [_read_unchecked(distribution) for distribution in distributions]
    first = elements[0]
    aligned = [_aligned_tails(element, first, number) for number, element in enumerate(elements)]
    # Entries are numbered column by column, so the new axis varies fastest.
    order = np.arange(count * len(aligned[0])).reshape(count, -1).ravel("F")
    return IndependentSource(
        (count, *first.shape), Tails.join(aligned).take(order), (index, *first.axes)
    )


def _aligned_tails(element: IndependentSource, first: IndependentSource, number: int) -> Tails:
    """The entries of element ``number`` of a list, in the order of the first element's labels."""
    if element.shape != first.shape:
        raise ValueError(
            f"Distribution {number} of the list has shape {element.shape}, but the first has "
            f"{first.shape}. Make a Random of each and join them with cp.hstack."
        )
    entries = np.arange(len(element.tails)).reshape(element.shape, order="F")
    aligned = labelled.Labelled(entries, element.axes).aligned(
        first.axes, f"distribution {number} of the list", "the first"
    )
    return element.tails.take(aligned.values.ravel("F"))


def _as_one_family(distributions: Any) -> Parametric | None:
    """Read a list in one step, if it holds only scalar distributions of one built-in family."""
    if not all(_is_frozen(distribution) for distribution in distributions):
        return None
    generator = distributions[0].dist
    name = built_in_name(generator)
    if not name or any(built_in_name(frozen.dist) != name for frozen in distributions):
        return None
    table = [_parameters_of(frozen) for frozen in distributions]
    if not all(isinstance(value, int | float) for row in table for value in row):
        return None
    *shapes, loc, scale = np.array(table, dtype=float).T
    return _parametric_family(generator, shapes, loc, scale)


def _read_frozen(frozen: Any) -> IndependentSource:
    generator = frozen.dist
    family: Family
    if generator.name == "poisson_binom":  # its one shape parameter is itself a vector
        shape = np.shape(frozen.mean())
        chances, loc, _ = _parameters_of(frozen)
        family = Unindexable(generator(chances, loc=np.zeros(shape)), shape, discrete=True, loc=loc)
        return IndependentSource(shape, Tails.of(family), (None,) * len(shape))

    arrays, axes = _broadcast_parameters(_parameters_of(frozen), f"stats.{generator.name}")
    *shapes, loc, scale = (array.ravel("F") for array in arrays)
    if hasattr(generator, "xk"):  # made by ``rv_discrete(values=(xk, pk))``
        family = Table(np.asarray(generator.xk, float), generator.pk, loc)
    else:
        family = _parametric_family(generator, shapes, loc, scale)
    return IndependentSource(arrays[0].shape, Tails.of(family), axes)


def _parameters_of(frozen: Any) -> list[Any]:
    """A frozen distribution's shape parameters, and then its location and scale."""
    shape_names = (frozen.dist.shapes or "").replace(",", " ").split()
    names = [*shape_names, "loc", "scale"]
    positional = dict(zip(names, frozen.args, strict=False))
    values = {"loc": 0.0, "scale": 1.0, **positional, **frozen.kwds}
    return [values[name] for name in names]


def _parametric_family(
    generator: Any, shapes: list[Floats], loc: Floats, scale: Floats
) -> Parametric:
    """Bring a SciPy family with these parameters to the form ``loc + scale * standard``."""
    if getattr(generator, "parameterization", None) == "S1":
        # In this parameterization, the scale of a stable law of index 1 also shifts it.
        index, skew = shapes
        loc = loc + np.where(index == 1, 2 / np.pi * skew * special.xlogy(scale, scale), 0.0)
    return Parametric(generator, shapes, loc, scale)


def _broadcast_parameters(
    parameters: list[Any], name: str
) -> tuple[list[Floats], tuple[Labels, ...]]:
    """Pair the parameters of the family ``name`` by their labels, and broadcast them.

    Returns the arrays and the labels of their axes.
    """
    mismatch = ValueError(
        f"The parameters of {name} must be numbers or arrays of matching shapes. To vary one "
        "between solves or to make it a decision, keep it outside the distribution: write "
        "mean + cp.multiply(deviation, Random(stats.norm())), with CVXPY Parameters or Variables."
    )
    if any(hasattr(parameter, "curvature") for parameter in parameters):  # a CVXPY expression
        raise mismatch
    tables = [labelled.read(parameter, f"the parameters of {name}") for parameter in parameters]

    # Each axis takes the labels of the first parameter that has any along it.
    axes: list[Labels] = [None] * max(table.values.ndim for table in tables)
    arrays = []
    for table in tables:
        aligned = table.aligned(axes, f"one parameter of {name}", "another")
        if aligned.values.shape != table.values.shape:
            raise mismatch
        arrays.append(aligned.values)
        for axis in range(-table.values.ndim, 0):
            axes[axis] = axes[axis] or table.axes[axis]
    try:
        arrays = list(np.broadcast_arrays(*arrays))
    except ValueError as error:
        raise mismatch from error

    # A single label does not name the entries to which its value was broadcast.
    for axis, size in enumerate(arrays[0].shape):
        if len(axes[axis] or ()) != size:
            axes[axis] = None
    return arrays, tuple(axes)


def _read_newer_api(distribution: Any) -> IndependentSource:
    """Read an object of SciPy's newer API, which keeps no labels."""
    shape = np.shape(distribution.support()[0])
    family: Family | None = _as_built_in_family(distribution)
    if family is None:
        base_names = [base.__name__ for base in type(distribution).__mro__]
        family = Unindexable(distribution, shape, discrete="DiscreteDistribution" in base_names)
    return IndependentSource(shape, Tails.of(family), (None,) * len(shape))


def _as_built_in_family(distribution: Any) -> Parametric | None:
    """A normal or uniform of the newer API as a built-in family, which can merge with others."""
    is_shifted = type(distribution).__name__ == "ShiftedScaledDistribution"
    if isinstance(distribution, stats.Normal):
        return _location_scale_family(stats.norm, distribution.mu, distribution.sigma)
    if isinstance(distribution, stats.Uniform):
        width = distribution.b - distribution.a
        return _location_scale_family(stats.uniform, distribution.a, width)
    if is_shifted and isinstance(getattr(distribution, "_dist", None), stats.Normal):
        mean = distribution.mean()
        return _location_scale_family(stats.norm, mean, distribution.standard_deviation())
    return None


def _location_scale_family(generator: Any, loc: Any, scale: Any) -> Parametric:
    loc, scale = np.broadcast_arrays(np.array(loc, float), np.array(scale, float))
    return Parametric(generator, [], loc.ravel("F"), scale.ravel("F"))


def _check_parameters(source: IndependentSource) -> None:
    """Refuse invalid parameters now, since SciPy would silently answer them with NaN later."""
    tails = source.tails
    loc, scale = tails.loc_and_scale()
    is_valid = np.isfinite(loc) & np.isfinite(scale) & (scale >= 0)
    for family, sides in tails.by_family():
        if not isinstance(family, Table):
            with np.errstate(all="ignore"):
                trial = family.standard("cdf", tails.entry[sides], np.ones(sides.size))
            is_valid[sides] &= np.isfinite(trial)
    if is_valid.all():
        return

    entry = int(np.argmin(is_valid))
    position = [int(i) for i in np.unravel_index(entry, source.shape, order="F")]
    where = f" at entry {position}" if position else ""
    if names := labels.entry_names(source.axes, source.shape):
        where += f" ({names[entry]})"
    raise ValueError(
        f"The distribution has invalid parameters{where}. They must be finite and not masked, "
        "the scale must not be negative, and the shape parameters must be in their range. "
        "For a zero deviation use stats.norm: stats.Normal discards the mean there."
    )
