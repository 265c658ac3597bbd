"""The distributions of generated draws, each described for the library and for the judge.

An entry of LAWS takes a generator, a size (1 for a scalar, 2 for a vector) and units, and returns
a Law. Natural values are small and often whole, so that they tie with whole decisions.
"""

import itertools
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import special, stats

import cvx_chance as cc

FINITE, COUNT, NORMAL, CONTINUOUS = "finite", "count", "normal", "continuous"
#: The probability that the judge leaves out of each unbounded tail.
TAIL = 1e-13


@dataclass(frozen=True)
class Units:
    """A stored number is `scale * natural + offset`."""

    scale: float = 1.0
    offset: float = 0.0

    def stored(self, natural):
        scaled = natural if self.scale == 1 else natural * self.scale
        return scaled + self.offset if self.offset else scaled

    def natural(self, stored):
        shifted = stored - self.offset if self.offset else stored
        return shifted if self.scale == 1 else shifted / self.scale


@dataclass(eq=False)
class Law:
    """A distribution, as weighted outcomes or as a map from the unit cube, one draw a row."""

    text: str
    make_random: Callable
    kind: str
    units: Units
    mean: np.ndarray
    is_bounded: bool = True
    outcomes: np.ndarray | None = None
    weights: np.ndarray | None = None
    from_uniform: Callable | None = None

    @property
    def size(self):
        return len(self.mean)

    @property
    def is_continuous(self):
        return self.outcomes is None

    def lowest(self):
        """Return the least natural value of each entry."""
        if self.is_continuous:
            return self.units.natural(self.from_uniform(np.full((1, self.size), TAIL))[0])
        return self.units.natural(self.outcomes.min(axis=0))


def _samples(is_weighted):
    def make(rng, size, units):
        count = rng.choice([3, 4, 5, 8, 10])
        natural = rng.integers(rng.choice([-3, -1, 0, 1]), 5, (count, size)).astype(float)
        if rng.random() < 0.25:
            natural += rng.random((count, size)).round(2)
        outcomes = units.stored(natural)
        samples = outcomes if size > 1 else outcomes[:, 0]
        given = rng.integers(1, 5, count).tolist() if is_weighted else None
        weights = np.array(given) / sum(given) if is_weighted else np.full(count, 1 / count)
        return Law(
            f"from_samples({samples.tolist()}, weights={given})",
            lambda: cc.Random.from_samples(samples, weights=given),
            FINITE,
            units,
            mean=weights @ outcomes,
            outcomes=outcomes,
            weights=weights,
        )

    return make


def _choose_parameters(rng, size, choices):
    shape = size if size > 1 else None
    return {name: rng.choice(options, shape).tolist() for name, options in choices.items()}


def _freeze(family, parameters):
    return family(**{name: np.array(value)[()] for name, value in parameters.items()})


def _call_text(name, parameters):
    return f"{name}({', '.join(f'{key}={value}' for key, value in parameters.items())})"


def _discrete(family, **choices):
    """Independent entries from a SciPy family on the integers, which can only be shifted."""

    def make(rng, size, units):
        parameters = _choose_parameters(rng, size, choices) | {"loc": int(units.offset)}
        frozen = _freeze(family, parameters)
        lowest, highest = frozen.support()
        is_bounded = bool(np.isfinite(highest).all())
        last = np.atleast_1d(highest if is_bounded else frozen.isf(TAIL))
        ranges = map(np.arange, np.atleast_1d(lowest), last + 1)
        outcomes = np.array(list(itertools.product(*ranges)), dtype=float)
        weights = frozen.pmf(outcomes).prod(axis=1)
        return Law(
            _call_text(family.name, parameters),
            lambda: cc.Random(frozen),
            FINITE if is_bounded else COUNT,
            Units(offset=units.offset),
            mean=weights @ outcomes,
            is_bounded=is_bounded,
            outcomes=outcomes,
            weights=weights,
        )

    return make


def _listed_values(rng, size, units):
    """A scalar `rv_discrete`, whatever size was asked for."""
    values = units.stored(np.sort(rng.choice(np.arange(-2.0, 6), 4, replace=False)))
    weights = rng.permutation([0.1, 0.15, 0.25, 0.5])
    return Law(
        f"rv_discrete(values=({values.tolist()}, {weights.tolist()}))()",
        lambda: cc.Random(stats.rv_discrete(values=(values, weights))()),
        FINITE,
        units,
        mean=np.atleast_1d(weights @ values),
        outcomes=values[:, None],
        weights=weights,
    )


def _continuous(family, kind=CONTINUOUS, **choices):
    """Independent entries from a continuous SciPy family."""

    def make(rng, size, units):
        parameters = _choose_parameters(rng, size, choices)
        parameters["loc"] = units.stored(np.array(parameters["loc"])).tolist()
        parameters["scale"] = (units.scale * np.array(parameters["scale"])).tolist()
        frozen = _freeze(family, parameters)
        is_bounded = bool(np.isfinite(frozen.support()).all())
        return Law(
            _call_text(family.name, parameters),
            lambda: cc.Random(frozen),
            kind,
            units,
            mean=np.atleast_1d(frozen.mean()),
            is_bounded=is_bounded,
            from_uniform=frozen.ppf,
        )

    return make


def _correlated_normal(rng, size, units):
    """A pair of correlated normals, whatever size was asked for."""
    mean = units.stored(rng.integers(0, 3, 2).astype(float))
    correlation = rng.choice([-0.6, 0.3, 0.8])
    covariance = units.scale**2 * np.array([[1, correlation], [correlation, 1]])
    factor = np.linalg.cholesky(covariance)
    return Law(
        f"multivariate_normal({mean.tolist()}, {covariance.tolist()})",
        lambda: cc.Random(stats.multivariate_normal(mean, covariance)),
        NORMAL,
        units,
        mean=mean,
        is_bounded=False,
        from_uniform=lambda uniform: mean + special.ndtri(uniform) @ factor.T,
    )


#: Each law's name, how often it is drawn beside the others, and its maker.
LAWS = {
    "samples": (8, _samples(is_weighted=False)),
    "weighted samples": (5, _samples(is_weighted=True)),
    "bernoulli": (2, _discrete(stats.bernoulli, p=[0.1, 0.25, 0.5, 0.8])),
    "binom": (2, _discrete(stats.binom, n=[2, 3, 4], p=[0.3, 0.5])),
    "randint": (2, _discrete(stats.randint, low=[-2, -1, 0], high=[2, 3])),
    "rv_discrete": (2, _listed_values),
    "poisson": (2.5, _discrete(stats.poisson, mu=[0.5, 1, 2])),
    "norm": (6, _continuous(stats.norm, NORMAL, loc=[0, 1, 2], scale=[0.3, 1, 2])),
    "multivariate_normal": (1.5, _correlated_normal),
    "uniform": (2, _continuous(stats.uniform, loc=[-2, 0, 1], scale=[1, 2, 4])),
    "expon": (1.5, _continuous(stats.expon, loc=[-1, 0, 0], scale=[0.5, 1])),
    "lognorm": (2.5, _continuous(stats.lognorm, s=[0.25, 0.5], loc=[0], scale=[1, 2])),
    "beta": (1.5, _continuous(stats.beta, a=[1, 2], b=[2, 30], loc=[0, -1], scale=[4])),
}
