"""Weighted draws of some `Random` objects, and the estimates of risk that they give.

A `Sampler` draws plainly, with equal weights, unless it has been `aimed` at the failures of some
rows. It then draws by importance sampling, under which a risk of 1e-9 takes about as many draws as
one of 5%. That needs every draw to be a function of standard normals.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np
from scipy import special, stats

from .._distributions import Proposal, fit_proposal
from .._types import Floats, Ints, Mask
from .finite import ScenarioSet, batch_sizes
from .outcomes import NUMBERS_AT_ONCE, Draws
from .random import Random, source_of

#: The chance of being off by three standard errors in one direction.
THREE_SIGMA_TAIL = float(special.ndtr(-3))
#: Fitting a proposal takes time in the square of the number of normals.
_MOST_NORMALS = 1000
#: Importance sampling is used if it needs this many times fewer draws, since each is dearer.
_LEAST_GAIN = 3
#: A batch of this many numbers stays in the processor's cache.
_NUMBERS_IN_CACHE = 2**17


@dataclass(frozen=True)
class Sampler:
    """Draws the randoms from their own distributions, or through a proposal for their normals."""

    randoms: Sequence[Random]
    proposal: Proposal | None = None
    #: Under a proposal, the relative variance of one draw's estimate of each group's risk.
    variances: Floats | None = None

    @property
    def can_be_aimed(self) -> bool:
        if sum(random.size for random in self.randoms) > _MOST_NORMALS:
            return False
        return all(source_of(random).normal_count for random in self.randoms)

    def aimed(
        self,
        excess_under: Callable[[Draws], Floats],
        group_of_row: Ints,
        risks: Floats | None,
        rng: np.random.Generator,
    ) -> "Sampler":
        """Return a sampler for each group's worst draws, which is plain if that does as well.

        ``excess_under`` gives an array by draw and row, which is positive where the row fails. The
        worst draws are those with the mass ``risks``, or without it, those that fail.
        """
        plain = Sampler(self.randoms)
        most_variance = np.inf if risks is None else plain.variance(risks).max() / _LEAST_GAIN
        # The groups share the draws, and no proposal does much better than this.
        least_variance = 2 * (group_of_row.max() + 2)
        if most_variance < least_variance or not self.can_be_aimed:
            return plain

        def excess_under_normals(normals: Floats) -> Floats:
            return excess_under(self._from_normals(normals))

        dimension = self._normal_count
        fit = fit_proposal(excess_under_normals, dimension, group_of_row, risks, most_variance, rng)
        return plain if fit is None else Sampler(self.randoms, *fit)

    def variance(self, risks: Floats) -> Floats:
        """Return the variance of one draw's estimate of each risk, over the square of that risk."""
        return (1 - risks) / risks if self.variances is None else self.variances

    def batches(
        self, count: int, rng: np.random.Generator, most_at_once: int, deadline: float = np.inf
    ) -> Iterator[ScenarioSet]:
        """Yield so many draws, or as many as there is time for, weighted by likelihood ratios."""
        if self.proposal is not None:
            most_at_once = min(most_at_once, NUMBERS_AT_ONCE // len(self.proposal.shares))
        for size in batch_sizes(count, most_at_once, deadline):
            if self.proposal is None:
                draws = {random: random.sample(size, rng) for random in self.randoms}
                yield ScenarioSet(draws, np.ones(size))
            else:
                normals, ratios = self.proposal.draw(size, rng)
                yield ScenarioSet(self._from_normals(normals), ratios)

    def sample(self, count: int, rng: np.random.Generator, deadline: float = np.inf) -> ScenarioSet:
        """Return so many draws in random order, with weights that add up to about 1."""
        sample = ScenarioSet.joined(list(self.batches(count, rng, count, deadline)))
        order = rng.permutation(sample.weights.size)
        return ScenarioSet(sample.take(order), sample.weights[order] / order.size)

    def stretched(
        self, count: int, factor: float, most: float, rng: np.random.Generator
    ) -> ScenarioSet:
        """Return equally likely scenarios, from normals times a factor, cut off at ``most``."""
        normals = np.clip(factor * rng.standard_normal((count, self._normal_count)), -most, most)
        return ScenarioSet.equally_likely(self._from_normals(normals))

    @property
    def _normal_count(self) -> int:
        return sum(source_of(random).normal_count for random in self.randoms)

    def _from_normals(self, normals: Floats) -> dict[Random, Floats]:
        draws = {}
        start = 0
        for random in self.randoms:
            source = source_of(random)
            columns = normals[:, start : start + source.normal_count]
            start += source.normal_count
            blocks = np.array_split(columns, columns.size // _NUMBERS_IN_CACHE + 1)
            values = np.concatenate([source.from_normals(block) for block in blocks])
            draws[random] = values.reshape((len(normals), *random.shape), order="F")
        return draws


class Tally:
    """Sums the failures of some groups over a sampler's batches."""

    def __init__(self, sampler: Sampler, group_count: int):
        self._sampler = sampler
        self.count = 0
        self.failures = np.zeros(group_count)
        self._total = np.zeros(group_count)
        self._total_of_squares = np.zeros(group_count)

    def add(self, failed: Mask, ratios: Floats) -> None:
        """Count a batch, given which groups fail under each draw, and its likelihood ratios."""
        self.count += ratios.size
        self.failures += failed.sum(axis=0)
        self._total += ratios @ failed
        self._total_of_squares += ratios**2 @ failed

    @property
    def risks(self) -> Floats:
        return np.minimum(self._total / self.count, 1.0)

    @property
    def chances(self) -> Floats:
        return np.maximum(self.count - self._total, 0.0) / self.count

    def interval(self, tail: float, least_risks: Floats | float = 0.0) -> tuple[Floats, Floats]:
        """Return bounds on each risk, each of which is wrong with the chance ``tail``.

        Plain draws get the exact binomial interval of Clopper and Pearson. Weighted ones get a
        normal interval, whose upper end also allows for a few failures that did not occur. Those
        have the weight that is usual at the observed risk, or at ``least_risks`` if that is more.
        """
        failures, count = self.failures, self.count
        if self._sampler.variances is None:
            # SciPy gives NaN for the lower end if none failed, and for the upper if all did.
            least = np.nan_to_num(stats.beta.ppf(tail, failures, count - failures + 1), nan=0.0)
            most = np.nan_to_num(stats.beta.isf(tail, failures + 1, count - failures), nan=1.0)
            return least, most
        risks = self.risks
        variances = np.maximum(self._total_of_squares / count - risks**2, 0.0)
        errors = -special.ndtri(tail) * np.sqrt(variances / count)
        usual_weights = (1 + self._sampler.variances) * np.maximum(risks, least_risks) / count
        unseen = -np.log(tail) * usual_weights
        return np.maximum(risks - errors, 0.0), np.minimum(risks + errors + unseen, 1.0)
