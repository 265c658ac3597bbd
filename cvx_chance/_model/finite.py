"""All that some draws can be, where that is a finite list."""

from collections.abc import Sequence
from dataclasses import dataclass
from math import prod

import numpy as np

from .._laws.atoms import atoms_from
from .._laws.samples import Samples
from .._laws.sources import Independent
from .._types import Floats, Ints, Mask
from .random import Random, source_of

#: Independent finite draws are combined into no more scenarios than this.
MOST_COMBINATIONS = 100_000
Table = tuple[Floats, Floats]


@dataclass(frozen=True)
class ScenarioSet:
    """Each `Random`'s value in each scenario, one a row, and weights that sum to 1."""

    draws: dict[Random, Floats]
    weights: Floats

    def take(self, which: Ints | Mask | slice) -> dict[Random, Floats]:
        return {random: values[which] for random, values in self.draws.items()}


def tables_of(random: Random) -> list[Table] | None:
    """For each independent group of its entries, their values, one set a row, and the masses."""
    source = source_of(random)
    if isinstance(source, Samples):
        return [(source.values, source.weights)]
    if not isinstance(source, Independent):
        return None
    tails, ends = source.tails, source.tails.ends()
    fixed = ends[0] == ends[1]
    if not (np.isfinite(ends).all() and (tails.discrete | fixed).all()):
        return None
    tables = []
    for side, first in enumerate(ends[0]):
        if fixed[side]:
            tables.append((np.array([[first]]), np.ones(1)))
        else:
            atoms = atoms_from(tails, side, first, 0.0, side)
            tables.append((atoms.values[atoms.masses > 0, None], atoms.masses[atoms.masses > 0]))
    return tables


def enumerated(randoms: Sequence[Random]) -> ScenarioSet | None:
    """Every combination of their values; None if one is not finite, or if they are too many."""
    every = [own for random in randoms if (own := tables_of(random)) is not None]
    counts = [masses.size for own in every for _, masses in own]
    if len(every) < len(randoms) or prod(counts) > max([MOST_COMBINATIONS, *counts]):
        return None
    rest, weights, draws = np.arange(prod(counts)), np.ones(prod(counts)), {}
    for random, own in zip(randoms, every, strict=True):
        columns = []
        for values, masses in own:
            rest, at = np.divmod(rest, masses.size)
            weights *= masses[at]
            columns.append(values[at])
        draws[random] = np.hstack(columns).reshape((weights.size, *random.shape), order="F")
    return ScenarioSet(draws, weights)
