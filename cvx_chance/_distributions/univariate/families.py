"""One vectorised interface to SciPy's several kinds of univariate distribution.

A SciPy call costs about the same for one number as for a thousand. So draws of one family, with
whatever parameters, are held together and evaluated in one call.
"""

from collections.abc import Hashable, Sequence
from typing import Any, Literal

import numpy as np
from scipy import integrate, special, stats

from ..._arrays import rank_among_equals
from ..._types import Floats, Ints

#: A function of a distribution, under its name in SciPy's older API.
FunctionName = Literal["cdf", "sf", "pdf", "pmf", "ppf", "isf"]
_NAMES_IN_NEWER_API = {"sf": "ccdf", "isf": "iccdf", "ppf": "icdf"}

# What `stats.norm` computes, without its checks, which take fifty times as long on a few entries.
_STANDARD_NORMAL = {
    "cdf": special.ndtr,
    "sf": lambda t: special.ndtr(-t),
    "pdf": lambda t: np.exp(-(t**2) / 2) / np.sqrt(2 * np.pi),
    "ppf": special.ndtri,
    "isf": lambda chance: -special.ndtri(chance),
}
#: With less than this mass on one side, SciPy's integral of a bare density is not trusted.
_UNTRUSTED_TAIL = 1e-3
#: Tolerances of quadrature that suffice for the least risk that a level can allow.
_QUADRATURE = {"epsabs": 1e-16, "epsrel": 1e-9}


class Family:
    """Scalar draws ``loc + scale * standard`` that one SciPy call evaluates together.

    The draws are called entries. A method that takes ``entries`` evaluates entry ``entries[k]`` at
    the k-th element of its other argument. The standard draws of a discrete family are integers.
    """

    discrete = False
    #: SciPy's name for the family if it is built in, and otherwise empty.
    name = ""
    loc: Floats
    scale: Floats

    @property
    def is_slow(self) -> bool:
        """Whether SciPy samples the family by solving ``F(x) = u`` for each draw."""
        return False

    @property
    def inverts_slowly(self) -> bool:
        """Whether SciPy finds each quantile by solving ``F(x) = u``, one entry at a time."""
        return False

    def standard(self, function: FunctionName, entries: Ints, argument: Floats) -> Floats:
        """Evaluate a function of the standard draws, which have no location or scale."""
        raise NotImplementedError

    def standard_draws(self, count: int, rng: np.random.Generator) -> Floats:
        """``count`` rows of standard draws, with a column for each entry."""
        raise NotImplementedError

    def standard_mean(self) -> Floats:
        raise NotImplementedError

    def standard_support(self) -> Sequence[Any]:
        """The least and the greatest values of the standard draws."""
        raise NotImplementedError

    def shape_key(self, entry: int) -> Hashable:
        """A key that is equal for entries that differ only in location and scale."""
        return entry

    def from_standard(self, values: Floats) -> Floats:
        """``loc + scale * values``. An entry of zero scale is constant, whatever its value."""
        return self.loc + np.where(self.scale == 0, 0.0, self.scale * values)

    def ends(self) -> Floats:
        """The least and the greatest value of each draw, in two rows."""
        with np.errstate(invalid="ignore"):
            ends = [np.ravel(end, order="F") for end in self.standard_support()]
            return self.from_standard(np.array(ends, dtype=float))

    def above(self, entries: Ints, x: Floats) -> Floats:
        """P(draw > x)."""
        t = self._standardise(entries, x)
        return self.standard("sf", entries, np.floor(t) if self.discrete else t)

    def below(self, entries: Ints, x: Floats) -> Floats:
        """P(draw < x)."""
        t = self._standardise(entries, x)
        return self.standard("cdf", entries, np.ceil(t) - 1 if self.discrete else t)

    def at_most(self, entries: Ints, x: Floats) -> Floats:
        """P(draw <= x)."""
        t = self._standardise(entries, x)
        return self.standard("cdf", entries, np.floor(t) if self.discrete else t)

    def at_least(self, entries: Ints, x: Floats) -> Floats:
        """P(draw >= x)."""
        t = self._standardise(entries, x)
        return self.standard("sf", entries, np.ceil(t) - 1 if self.discrete else t)

    def density(self, entries: Ints, x: Floats) -> Floats:
        """The density at x, or the mass of the atom at x."""
        t = self._standardise(entries, x)
        if self.discrete:
            return self.standard("pmf", entries, np.round(t))
        density = self.standard("pdf", entries, t) / self.scale[entries]
        if self.name == "vonmises":  # SciPy repeats this circular density along the whole line
            return np.where(abs(t) > np.pi, 0.0, density)
        return density

    def upper_quantile(self, entries: Ints, tail_probability: Floats) -> Floats:
        """The x that the draw exceeds with this probability."""
        return self.loc[entries] + self.scale[entries] * self.standard(
            "isf", entries, tail_probability
        )

    def lower_quantile(self, entries: Ints, tail_probability: Floats) -> Floats:
        """The x that the draw falls short of with this probability."""
        return self.loc[entries] + self.scale[entries] * self.standard(
            "ppf", entries, tail_probability
        )

    def _standardise(self, entries: Ints, x: Floats) -> Floats:
        return (x - self.loc[entries]) / self.scale[entries]


class Parametric(Family):
    """An ``rv_continuous`` or ``rv_discrete``, the generator, with parameters for each entry."""

    def __init__(self, generator: Any, shapes: Sequence[Floats], loc: Floats, scale: Floats):
        self.generator = generator
        self.shapes = list(shapes)
        self.loc = loc
        self.scale = scale
        self.discrete = isinstance(generator, stats.rv_discrete)
        self.name = built_in_name(generator)

    @classmethod
    def concatenate(cls, families: Sequence["Parametric"]) -> "Parametric":
        """The entries of several families that have the same generator, end to end."""
        by_parameter = zip(*(family.shapes for family in families), strict=True)
        shapes = [np.concatenate(values) for values in by_parameter]
        loc = np.concatenate([family.loc for family in families])
        scale = np.concatenate([family.scale for family in families])
        return cls(families[0].generator, shapes, loc, scale)

    @property
    def is_slow(self) -> bool:
        base = stats.rv_discrete if self.discrete else stats.rv_continuous
        return self.inverts_slowly and type(self.generator)._rvs is base._rvs

    @property
    def inverts_slowly(self) -> bool:
        base = stats.rv_discrete if self.discrete else stats.rv_continuous
        return type(self.generator)._ppf is base._ppf

    def standard(self, function: FunctionName, entries: Ints, argument: Floats) -> Floats:
        if self.name == "norm":
            return _STANDARD_NORMAL[function](argument)
        shapes = [shape[entries] for shape in self.shapes]
        has_only_density = type(self.generator)._cdf is stats.rv_continuous._cdf
        if has_only_density and function in ("sf", "cdf"):
            cases = zip(argument, *shapes, strict=True)
            return np.array([self._integrate_density(function, *case) for case in cases])
        return getattr(self.generator, function)(argument, *shapes)

    def standard_draws(self, count: int, rng: np.random.Generator) -> Floats:
        shapes = self.shapes
        if self.discrete:  # some discrete samplers insist on an integer type for their counts
            shapes = [shape if (shape % 1).any() else shape.astype(int) for shape in shapes]
        return self.generator.rvs(*shapes, size=(count, self.loc.size), random_state=rng)

    def standard_mean(self) -> Floats:
        return self.generator.mean(*self.shapes)

    def standard_support(self) -> Sequence[Any]:
        return np.broadcast_arrays(*self.generator.support(*self.shapes))

    def shape_key(self, entry: int) -> Hashable:
        return tuple(shape[entry] for shape in self.shapes)

    def _integrate_density(self, function: FunctionName, t: float, *shapes: float) -> float:
        """The ``cdf`` or ``sf`` at t of a generator that defines only its density.

        SciPy integrates from the left end, and misses all the mass when t is far to the right. So
        where its answer is near 0 or 1, the right tail is integrated too, and used if it is small.
        """
        low, high = self.generator.support(*shapes)
        left_mass = float(self.generator.cdf(t, *shapes))
        if low < t < high and not _UNTRUSTED_TAIL < left_mass < 1 - _UNTRUSTED_TAIL:
            unit = max(1.0, abs(t))

            def scaled_density(v: float) -> float:
                return unit * self.generator.pdf(t + unit * v, *shapes)

            # With the full output, `quad` does not warn.
            right_mass, *_ = integrate.quad(
                scaled_density, 0.0, (high - t) / unit, full_output=True, **_QUADRATURE
            )
            is_small = right_mass < 2 * _UNTRUSTED_TAIL
            if is_small and (left_mass > 0.5 or t > self.generator.median(*shapes)):
                return right_mass if function == "sf" else 1 - right_mass
        return 1 - left_mass if function == "sf" else left_mass


class Unindexable(Family):
    """A distribution object that evaluates all its entries at once, as in SciPy's newer API."""

    def __init__(self, distribution: Any, shape: tuple[int, ...], discrete: bool, loc: Any = 0.0):
        self.distribution = distribution
        self.shape = shape
        self.discrete = discrete
        self.loc = np.broadcast_to(np.asarray(loc, dtype=float), shape).ravel("F")
        self.scale = np.ones(self.loc.size)

    def standard(self, function: FunctionName, entries: Ints, argument: Floats) -> Floats:
        name = function if hasattr(self.distribution, function) else _NAMES_IN_NEWER_API[function]
        evaluator = getattr(self.distribution, name)
        if not self.shape:
            return np.asarray(evaluator(argument), dtype=float)
        # The arguments go into a stack of arrays of the object's shape. Each repeat of an entry
        # takes a further layer, and the cells that are left over hold a harmless value.
        layer = rank_among_equals(entries)
        cells = (layer, *np.unravel_index(entries, self.shape, order="F"))
        stack = np.full((layer.max() + 1, *self.shape), 0.0 if self.discrete else 0.5)
        stack[cells] = argument
        return np.asarray(evaluator(stack), dtype=float)[cells]

    def standard_draws(self, count: int, rng: np.random.Generator) -> Floats:
        if hasattr(self.distribution, "rvs"):
            draws = self.distribution.rvs(size=(count, *self.shape), random_state=rng)
        else:
            draws = self.distribution.sample(count, rng=rng)
        return draws.reshape(count, -1, order="F")

    def standard_mean(self) -> Floats:
        return np.ravel(self.distribution.mean(), order="F")

    def standard_support(self) -> Sequence[Any]:
        return np.broadcast_arrays(*self.distribution.support())


class Table(Family):
    """A finite distribution that is given by a list of values, which need not be integers."""

    discrete = True

    def __init__(self, values: Floats, masses: Floats, loc: Floats):
        order = np.argsort(values)
        order = order[masses[order] > 0]
        self.values = values[order]
        self.masses = masses[order] / masses.sum()
        self.loc = loc
        self.scale = np.ones(loc.size)
        #: The ends of the support. A table that leaves out negligible tails sets them wider.
        self.support = self.values[[0, -1]].tolist()
        # For each k, the mass of ``values[:k]`` and that of ``values[k:]``.
        self._mass_before = np.append(0.0, np.cumsum(self.masses))
        self._mass_from = np.append(np.cumsum(self.masses[::-1])[::-1], 0.0)

    def standard_draws(self, count: int, rng: np.random.Generator) -> Floats:
        return rng.choice(self.values, (count, self.loc.size), p=self.masses)

    def standard_mean(self) -> Floats:
        return self.masses @ self.values

    def standard_support(self) -> Sequence[Any]:
        return self.support

    def above(self, entries: Ints, x: Floats) -> Floats:
        return self._mass_from[np.searchsorted(self.values, x - self.loc[entries], side="right")]

    def at_least(self, entries: Ints, x: Floats) -> Floats:
        return self._mass_from[np.searchsorted(self.values, x - self.loc[entries], side="left")]

    def below(self, entries: Ints, x: Floats) -> Floats:
        return self._mass_before[np.searchsorted(self.values, x - self.loc[entries], side="left")]

    def at_most(self, entries: Ints, x: Floats) -> Floats:
        return self._mass_before[np.searchsorted(self.values, x - self.loc[entries], side="right")]


def built_in_name(generator: Any) -> str:
    """SciPy's name for one of its own families; empty for histograms and users' subclasses."""
    built_in: Any = getattr(stats, str(generator.name), None)
    if type(built_in) is not type(generator):
        return ""
    # An instance of a built-in class may have another support, or another parameterization.
    is_unchanged = all(
        getattr(built_in, field, None) == getattr(generator, field, None)
        for field in ("a", "b", "parameterization")
    )
    return generator.name if is_unchanged else ""
