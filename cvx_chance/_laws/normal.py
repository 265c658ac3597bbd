"""The law of a block of correlated normal sides."""

import numpy as np
from scipy.special import ndtr, ndtri

from .._types import Floats, Ints
from .base import Law, as_risk
from .integrator import Integral, Integrator, most_points

MOST_SIDES = 500
_FEWEST_POINTS = 2048


class Correlated(Law):
    """``draw <= y`` for jointly normal draws, of which no two are perfectly alike."""

    smooth = True

    def __init__(self, mean: Floats, deviation: Floats, correlation: Floats):
        self.mean, self.deviation, self.correlation = mean, deviation, correlation
        self.size = mean.size

    def risks(self, y: Floats, sides: Ints) -> Floats:
        return ndtr((self.mean[sides] - y) / self.deviation[sides])

    def floors(self, level: float) -> Floats:
        return self.mean - self.deviation * ndtri(1 - level)

    def densities(self, y: Floats) -> Floats:
        return np.exp(-(self._standard(y) ** 2) / 2) / (np.sqrt(2 * np.pi) * self.deviation)

    def prepared(self, level: float, tolerance: float, rng: np.random.Generator) -> "Integrated":
        return Integrated(self, level, tolerance, rng)

    def estimate(
        self, y: Floats, tolerance: float, rng: np.random.Generator
    ) -> tuple[float, float]:
        _, integral = self._integrate_to(y, tolerance, 2 * _FEWEST_POINTS, rng)
        return integral.load, integral.error

    def _standard(self, y: Floats) -> Floats:
        return (y - self.mean) / self.deviation

    def _integrate_to(
        self, y: Floats, tolerance: float, points: int, rng: np.random.Generator
    ) -> tuple[Integrator, Integral]:
        """Take more points until the error is this share of the load, or no more fit."""
        most = most_points(self.size)
        while True:
            integrator = Integrator(self.correlation, min(points, most), rng)
            integral = integrator(self._standard(y))
            # Far outside the event no point holds, and more points would say the same.
            if integral.error <= tolerance * integral.load or points >= most or integral.load > 40:
                return integrator, integral
            excess = integral.error / (tolerance * integral.load)
            points *= 2 ** int(np.clip(np.ceil(1.3 * np.log2(excess)), 1, 5))


class Integrated(Correlated):
    """A correlated block on one fixed point set, with its error counted against it."""

    def __init__(self, law: Correlated, level: float, tolerance: float, rng: np.random.Generator):
        super().__init__(law.mean, law.deviation, law.correlation)
        self._tolerance, self._rng = tolerance, rng
        #: A point near the boundary, where the risk is shared equally.
        self.start = self._equal_shares(level)
        self._caution = 0.0
        self._last: tuple[Floats, Integral]
        self._choose_points(self.start, _FEWEST_POINTS)

    def integral(self, y: Floats) -> Integral:
        """The cautious load and its derivatives, in the units of y."""
        if not np.array_equal(y, self._last[0]):
            self._last = y.copy(), self._integrator(self._standard(y))
        plain, factor = self._last[1], 1 + self._caution
        return Integral(
            factor * plain.load,
            self._caution * plain.load + 1.5 * plain.error,
            factor * plain.gradient / self.deviation,
            factor * plain.hessian / np.outer(self.deviation, self.deviation),
        )

    def load(self, y: Floats) -> float:
        return self.integral(y).load

    def gradient(self, y: Floats) -> Floats:
        return -self.integral(y).gradient

    def doubt(self, y: Floats) -> float:
        return self.integral(y).error

    def estimate(
        self, y: Floats, tolerance: float, rng: np.random.Generator
    ) -> tuple[float, float]:
        _, integral = self._integrate_to(y, tolerance, 2 * self._integrator.points, rng)
        return integral.load, integral.error

    def sharpen(self, y: Floats) -> None:
        self._choose_points(y, 2 * self._integrator.points)

    def _choose_points(self, y: Floats, fewest: int) -> None:
        self._integrator, plain = self._integrate_to(y, 0.7 * self._tolerance, fewest, self._rng)
        self._last = y.copy(), plain
        # Room for this set's error and for that of the fresh set which checks the answer.
        relative = plain.error / plain.load if plain.load > 0 else 0.0
        self._caution = max(1.9 * relative, min(1.3 * self._caution, 1.2 * self._tolerance))

    def _equal_shares(self, level: float) -> Floats:
        rough = Integrator(self.correlation, 256, self._rng)
        own = 1 - level ** (1 / self.size)
        for _ in range(3):
            load = rough(np.full(self.size, -ndtri(own))).load
            own = min(as_risk(np.log1p(-own) * np.log(level) / load), 1 - level)
        return self.mean - self.deviation * ndtri(own)
