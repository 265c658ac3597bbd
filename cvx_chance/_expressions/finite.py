"""Sets of scenarios for some `Random` objects: all their values if finite, or else fresh draws."""

import math
import time
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from .._distributions import FiniteTable
from .._sizes import MOST_ENTRIES
from .._types import Floats, Ints, Mask
from .random import Random, source_of

#: Independent finite draws are combined into no more scenarios than this.
MOST_COMBINATIONS = 100_000


@dataclass(frozen=True)
class ScenarioSet:
    """The values of each `Random`, with one scenario a row, and weights that sum to 1."""

    draws: dict[Random, Floats]
    weights: Floats

    @classmethod
    def equally_likely(cls, draws: dict[Random, Floats]) -> "ScenarioSet":
        count = len(next(iter(draws.values())))
        return cls(draws, np.full(count, 1 / count))

    @classmethod
    def joined(cls, batches: Sequence["ScenarioSet"]) -> "ScenarioSet":
        """The scenarios of all the batches, with their weights as they are."""
        draws = {
            random: np.concatenate([batch.draws[random] for batch in batches])
            for random in batches[0].draws
        }
        return cls(draws, np.concatenate([batch.weights for batch in batches]))

    def take(self, which: Ints | Mask | slice) -> dict[Random, Floats]:
        """The values of each `Random` in the selected scenarios."""
        return {random: values[which] for random, values in self.draws.items()}

    def by_column(self) -> "ScenarioSet":
        """The same scenarios, laid out in memory as a `BatchEvaluator` reads them."""
        draws = {random: np.asfortranarray(values) for random, values in self.draws.items()}
        return ScenarioSet(draws, self.weights)

    def batches(self, most: int) -> Iterator["ScenarioSet"]:
        """Yield the scenarios in order, at most so many at a time. Weights are not rescaled."""
        for start in range(0, self.weights.size, most):
            span = slice(start, start + most)
            yield ScenarioSet(self.take(span), self.weights[span])


def fresh_draws(
    randoms: Sequence[Random],
    count: int,
    rng: np.random.Generator,
    most_at_once: int,
    deadline: float = np.inf,
) -> Iterator[dict[Random, Floats]]:
    """Yield ``count`` draws of each `Random` in batches, or as many as the deadline allows."""
    for size in batch_sizes(count, most_at_once, deadline):
        yield {random: random.sample(size, rng) for random in randoms}


def batch_sizes(
    count: int, most_at_once: int, deadline: float, first_batch: int = 16, growth: int = 8
) -> Iterator[int]:
    """Yield sizes that add up to ``count``, or to as many as the deadline allows.

    The deadline is a `time.perf_counter` value. Batches start small, in case the sampler is slow.
    The caller's work on each is timed, to judge whether the next will end in time.
    """
    remaining = count
    size = min(first_batch, most_at_once, remaining)
    while size > 0:
        began = time.perf_counter()
        yield size
        now = time.perf_counter()
        affordable = size * (deadline - now) / (now - began) if now > began else np.inf
        remaining -= size
        size = min(growth * size, most_at_once, remaining)
        if affordable < size:  # one last batch fills the time that is left
            size = max(int(affordable), 0)
            remaining = size


def drawn_scenarios(
    randoms: Sequence[Random], count: int, rng: np.random.Generator, deadline: float = np.inf
) -> ScenarioSet:
    """``count`` fresh, equally likely scenarios, or as many as the deadline allows."""
    batches = list(fresh_draws(randoms, count, rng, count, deadline))
    return ScenarioSet.equally_likely(
        {random: np.concatenate([batch[random] for batch in batches]) for random in randoms}
    )


def tables_of(random: Random) -> list[FiniteTable] | None:
    """Values and masses for each independent group of entries, or None unless all are finite."""
    tables = source_of(random).finite_tables()
    return None if tables is None else list(tables)


def enumerated(randoms: Sequence[Random]) -> ScenarioSet | None:
    """Every combination of the randoms' values, or None if they are infinite or too many."""
    tables = _tables_if_few_combinations(randoms)
    if tables is None:
        return None
    count = math.prod(masses.size for random in randoms for _, masses in tables[random])
    # A scenario's number has a digit for each table, in mixed radix, which picks that table's row.
    higher_digits = np.arange(count)
    weights = np.ones(count)
    draws = {}
    for random in randoms:
        columns = []
        for values, masses in tables[random]:
            higher_digits, row = np.divmod(higher_digits, masses.size)
            weights *= masses[row]
            columns.append(values[row])
        draws[random] = np.hstack(columns).reshape((count, *random.shape), order="F")
    return ScenarioSet(draws, weights)


def _tables_if_few_combinations(
    randoms: Sequence[Random],
) -> dict[Random, list[FiniteTable]] | None:
    """The tables of each `Random`; None if one has none, or their combinations are too many."""
    # A source may build its tables one by one, so all are asked before any table is read.
    unread = {}
    for random in randoms:
        source_tables = source_of(random).finite_tables()
        if source_tables is None:
            return None
        unread[random] = source_tables

    entry_count = sum(random.size for random in randoms)
    tables: dict[Random, list[FiniteTable]] = {random: [] for random in randoms}
    combinations = 1
    longest_table = 1
    for random in randoms:
        for values, masses in unread[random]:
            tables[random].append((values, masses))
            combinations *= masses.size
            longest_table = max(longest_table, masses.size)
            too_many = combinations > MOST_COMBINATIONS or combinations * entry_count > MOST_ENTRIES
            # A single table, such as the user's samples, may have any length.
            if too_many and combinations > longest_table:
                return None
    return tables
