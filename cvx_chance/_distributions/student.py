"""SciPy's multivariate t, which is ``loc + normals / sqrt(chi-squared / df)``.

A weighted sum of its entries is a univariate t, whose scale is the deviation of the same sum of the
normals. So one row is solved as a normal row is, with Student's quantile for the normal one.
"""

from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse, stats

from .._doubles import SUM_ROUNDING
from .._types import Floats
from .gaussian.reading import Gaussian, KroneckerCovariance
from .law import Law
from .simulated import Simulated
from .univariate.continuous import Continuous
from .univariate.families import Parametric
from .univariate.from_normals import FromNormals
from .univariate.tails import Tails

_MULTIVARIATE_T = type(stats.multivariate_t([0.0]))


class MultivariateT(Simulated):
    @classmethod
    def accepts(cls, distribution: Any) -> bool:
        return isinstance(distribution, _MULTIVARIATE_T)

    @classmethod
    def read(cls, distribution: Any) -> "MultivariateT":
        if not (np.isfinite(distribution.loc).all() and np.isfinite(distribution.shape).all()):
            raise ValueError("The location and shape must be finite; they hold NaN or infinity.")
        # SciPy draws one of a single entry as a scalar.
        return cls((distribution.dim,) if distribution.dim > 1 else (), distribution)

    @property
    def df(self) -> float:
        return float(self.frozen.df)

    @cached_property
    def normal_part(self) -> Gaussian:
        """The normal distribution with the same location, whose covariance is the shape matrix."""
        covariance = KroneckerCovariance(np.asarray(self.frozen.shape, float), np.ones((1, 1)))
        return Gaussian(np.asarray(self.frozen.loc, float), covariance)

    def draw(self, count: int, rng: np.random.Generator) -> Floats:
        # SciPy's own sampler would factorise the shape matrix again for every batch.
        centred = self.normal_part.covariance.correlate(rng.standard_normal((count, self.size)))
        centred /= np.sqrt(rng.chisquare(self.df, (count, 1)) / self.df)
        return self.normal_part.mean + centred

    @property
    def mean(self) -> Floats:
        return self.normal_part.mean if self.df > 1 else np.full(self.size, np.nan)

    def law_of_rows(self, matrix: sparse.csr_array) -> Law | None:
        if matrix.shape[0] > 1:  # their joint law is not known, so such an event is sampled
            return None
        weights = matrix.toarray()[0]
        covariance = self.normal_part.covariance
        variance = weights @ covariance.times(weights)
        if variance <= SUM_ROUNDING * weights**2 @ covariance.diagonal():
            return None
        loc = matrix @ self.normal_part.mean
        row = Parametric(stats.t, [np.array([self.df])], loc, np.sqrt([variance]))
        return Continuous(Tails.of(row))

    @property
    def normal_count(self) -> int:
        return self.size + 1

    def from_normals(self, normals: Floats) -> Floats:
        centred = self.normal_part.covariance.correlate(normals[:, :-1])
        centred /= self._divisor(normals[:, -1:])
        return self.normal_part.mean + centred

    @cached_property
    def _divisor(self) -> FromNormals:
        df = np.array([self.df])
        return FromNormals(Tails.of(Parametric(stats.chi, [df], np.zeros(1), df**-0.5)))
