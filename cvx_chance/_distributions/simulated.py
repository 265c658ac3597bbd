"""SciPy's multivariate distributions that can only be sampled, such as the Dirichlet."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import stats

from .._types import Floats
from .source import Source

_MULTIVARIATE_MODULE = type(stats.dirichlet).__module__


@dataclass(frozen=True)
class Simulated(Source):
    """A frozen multivariate SciPy distribution that draws real arrays."""

    shape: tuple[int, ...]
    frozen: Any

    @classmethod
    def accepts(cls, distribution: Any) -> bool:
        # These distributions have no base class in common, but SciPy defines them in one module.
        is_multivariate = any(
            base.__module__ == _MULTIVARIATE_MODULE and base.__name__.endswith("_frozen")
            for base in type(distribution).__mro__
        )
        if not is_multivariate:
            return False
        try:
            draws = _two_trial_draws(distribution)
        except (AttributeError, TypeError):  # a few have no sampler, or one with other arguments
            return False
        return isinstance(draws, np.ndarray) and not np.iscomplexobj(draws)

    @classmethod
    def read(cls, distribution: Any) -> "Simulated":
        draws = _two_trial_draws(distribution)
        if not np.isfinite(draws).all() or draws.ndim > 3:
            raise ValueError(
                "The distribution must draw finite numbers, as a vector or a matrix. Check its "
                "parameters."
            )
        return cls(draws.shape[1:], distribution)

    def draw(self, count: int, rng: np.random.Generator) -> Floats:
        draws = np.reshape(self.frozen.rvs(size=count, random_state=rng), (count, *self.shape))
        return draws.reshape(count, -1, order="F").astype(float)

    @property
    def mean(self) -> Floats:
        stated = getattr(self.frozen, "mean", np.nan)
        mean = np.array(stated() if callable(stated) else stated, dtype=float)
        if not self.shape:
            mean = mean.squeeze()
        return np.broadcast_to(mean, self.shape).ravel("F")

    @property
    def has_atoms(self) -> bool:
        return hasattr(self.frozen, "pmf")


def _two_trial_draws(frozen: Any) -> Any:
    return frozen.rvs(size=2, random_state=np.random.default_rng(0))
