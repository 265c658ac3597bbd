"""A check of a chance constraint by counting."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from numbers import Integral, Real
from typing import Any

import numpy as np
from scipy import stats

from .._laws.samples import read_samples
from .._model.probability import ChanceConstraint, Probability
from .._model.random import Random
from .._solving.options import check_number, generator
from .._tables import Tabular
from .._types import Floats
from .common import checked_constraint

_NUMBERS_AT_ONCE = 2**21


@dataclass(frozen=True, repr=False)
class Validation(Tabular):
    """How often an event held, with an exact (Clopper-Pearson) interval, and each row failed."""

    probability: float
    interval: tuple[float, float]
    row_risks: Floats
    samples: int
    confidence: float

    def _table(self) -> tuple[list[str], list[tuple[str, Any]]]:
        worst = int(np.argmax(self.row_risks))
        return [], [
            ("probability", self.probability),
            (f"{100 * self.confidence:g}% interval", "{:.6g} to {:.6g}".format(*self.interval)),
            ("samples", self.samples),
            ("riskiest row", f"{worst} (fails {self.row_risks[worst]:.4g})"),
        ]


def validate(
    constraint: ChanceConstraint,
    samples: Any = 100_000,
    *,
    rng: Any = None,
    confidence: float = 0.95,
) -> Validation:
    """Count how often the event holds at the variables' current values.

    Draws come from SciPy's samplers, in batches of bounded size; none of the solver's probability
    code is used.

    Parameters
    ----------
    constraint : ChanceConstraint
        Or ``prob(...)`` itself.
    samples : int, data, or dict
        How many draws to simulate; or held-out data, one scenario a row; or, for an event with
        several `Random` objects, a dict from each of them to its data.
    rng : int or numpy.random.Generator, optional
    confidence : float, default 0.95
        The confidence of the interval.
    """
    event = constraint if isinstance(constraint, Probability) else checked_constraint(constraint).event
    check_number("confidence", confidence, Real, 0, 1)
    width = sum(item.size for item in (*event.inequalities, *event.randoms))
    batch = max(_NUMBERS_AT_ONCE // width, 2)
    if isinstance(samples, float) and samples.is_integer():
        samples = int(samples)
    if np.isscalar(samples):
        check_number("samples", samples, Integral, 0, np.inf)
        batches = _simulated(event.randoms, int(samples), batch, generator(rng))  # type: ignore[arg-type]
    else:
        batches = _held_out(event.randoms, samples, batch)
    outcomes, count, held = event._outcomes(), 0, 0
    failed = np.zeros(sum(inequality.size for inequality in event.inequalities))
    for size, draws in batches:
        holds = np.broadcast_to(outcomes(draws), (size, failed.size))
        count, held = count + size, held + int(holds.all(axis=1).sum())
        failed += (~holds).sum(axis=0)
    low, high = stats.binomtest(held, count).proportion_ci(confidence, method="exact")
    return Validation(held / count, (float(low), float(high)), failed / count, count, confidence)


def _simulated(
    randoms: list[Random], count: int, batch: int, rng: np.random.Generator
) -> Iterator[tuple[int, dict[Random, Floats]]]:
    for start in range(0, count, batch):
        size = min(batch, count - start)
        yield size, {random: random.sample(size, rng) for random in randoms}


def _held_out(
    randoms: list[Random], given: Any, batch: int
) -> Iterator[tuple[int, dict[Random, Floats]]]:
    if not isinstance(given, Mapping) and len(randoms) == 1:
        given = {randoms[0]: given}
    if not isinstance(given, Mapping) or set(map(id, given)) != set(map(id, randoms)):
        raise ValueError(
            f"The event has {len(randoms)} Random objects. Give held-out data as a dict with each "
            "of them as a key."
        )
    data = {}
    for random in randoms:
        read = read_samples(given[random])
        if read.shape != random.shape and not read.values.shape[1] == random.size == 1:
            raise ValueError(
                f"Each held-out scenario has shape {read.shape}, but {random.name()} has "
                f"{random.shape}. Give one scenario a row; if transposed, pass samples.T."
            )
        data[random] = read.values
    counts = {len(values) for values in data.values()}
    if len(counts) != 1:
        raise ValueError(f"The held-out data have {sorted(counts)} scenarios; give each as many.")
    count = counts.pop()
    for start in range(0, count, batch):
        yield min(batch, count - start), {r: v[start : start + batch] for r, v in data.items()}
